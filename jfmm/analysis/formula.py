"""Formula text: what it names, what it gets wrong, and whether it is safe to evaluate from a file."""

import ast
import dataclasses
import re
from collections.abc import Iterable, Iterator
from typing import Any

import formulaic
from formulaic.utils.code import sanitize_variable_names

ELEMENTWISE = "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs sign sin cos tan tanh power minimum maximum"
SAFE_CALLS = {
    *"C I Q center scale standardize poly bs cr cc log log2 log10 exp exp2 exp10 abs Treatment Sum".split(),  # noqa: SIM905
    *(f"np.{name}" for name in (*ELEMENTWISE.split(), "clip", "where", "floor", "ceil")),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")),
}
SAFE_NODES = (ast.Constant, ast.Name, ast.List, ast.Tuple, ast.BinOp, ast.UnaryOp, ast.Compare)


@dataclasses.dataclass
class Terms:
    """The parsed formulas. `fixed` holds the constant terms too, so that factors are coded once."""

    formula: str
    random_formula: str
    constant_formula: str | None

    def __post_init__(self) -> None:
        parsed = parse(self.formula, "formula", two_sided=True)
        self.response, self.random = (list(parsed.lhs), list(parse(self.random_formula, "random", False)))
        given = [] if self.constant_formula is None else list(parse(self.constant_formula, "constant", False))
        self.constant = [term for term in given if term.degree] or given
        self.fixed = [*parsed.rhs, *(term for term in self.constant if term not in list(parsed.rhs))]
        if not (self.fixed and self.random):
            raise ValueError('The formula and random= each need a term. The least is "y ~ 1" and "~ 1".')

    @property
    def parts(self) -> dict[str, list[Any]]:
        return {"y": self.response, "x": self.fixed, "z": self.random}

    @property
    def all(self) -> list[Any]:
        return [*self.response, *self.fixed, *self.random]


def parse(text: Any, argument: str, two_sided: bool) -> Any:
    """The parsed formula, or an error that shows this package's spelling."""
    example = '"y ~ x"' if two_sided else f'{argument}="~ x"'
    if not isinstance(text, str):
        raise TypeError(f"{argument} must be text, such as {example}, not {text!r}.")
    bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", text)
    if lme4 := re.search(r"(?<![\w)])\(([^()|]*)\|+([^()]*)\)", bare):
        raise ValueError(
            f'{lme4[0]} is lme4\'s spelling. Leave it out and pass subject="{lme4[2].strip()}": each subject '
            'gets a whole curve. For more curves per subject, add random="~ 1 + x".'
        )
    if mgcv := re.search(r"(?<![\w.])(s|te|ti|t2)\([^)]*\)?", bare):
        raise ValueError(
            f'{mgcv[0]} is mgcv\'s spelling. Here every term is already a smooth curve in time: write "y ~ x" '
            'with time="t" for s(t) + s(t, by=x), and subject="id" for the subjects\' curves.'
        )
    try:
        parsed = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"Cannot read {argument} {text!r}. Put `backticks` around an odd name. {error}") from None
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")] if two_sided else [parsed]
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise ValueError(f"{argument} must look like {example}, not {text!r}.")
    return parsed


def _nodes(factor: Any) -> Iterator[tuple[ast.AST, dict[str, str]]]:
    """A factor as Python's syntax tree, with the names that stand in for quoted ones."""
    if factor.eval_method.value == "python":
        aliases: dict[str, str] = {}
        code = sanitize_variable_names(factor.expr, {}, aliases)
        yield ast.parse(code, mode="eval").body, aliases


def _columns(node: ast.AST, aliases: dict[str, str], known: Iterable[Any]) -> Iterator[str]:
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
        yield from (argument.value for argument in node.args if isinstance(argument, ast.Constant))  # type: ignore[misc]
    elif isinstance(node, ast.Name):
        yield aliases.get(node.id, node.id)
    elif not (isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id in known):
        called = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
        for child in ast.iter_child_nodes(node):
            yield from () if child is called else _columns(child, aliases, known)


def columns_of(terms: Iterable[Any], modules: Iterable[str] = ()) -> list[str]:
    """The columns that the terms read. A name such as `np` in `np.log` is none."""
    names = []
    for factor in (factor for term in terms for factor in term.factors):
        names += [factor.expr] if factor.eval_method.value == "lookup" else []
        names += [name for tree in _nodes(factor) for name in _columns(*tree, {"np", "contr", *modules})]
    return list(dict.fromkeys(name for name in names if name not in ("Sum", "Treatment")))


def marked_categorical(factor: Any) -> str | None:
    """The column x, if the factor is C(x, …)."""
    for node, aliases in _nodes(factor):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and node.args:
            return aliases.get(node.args[0].id, node.args[0].id) if isinstance(node.args[0], ast.Name) else None
    return None


def outer_names(terms: Iterable[Any]) -> set[str]:
    """The functions and modules that the terms use."""
    trees = [tree for term in terms for factor in term.factors for tree, _ in _nodes(factor)]
    used = [
        node.func if isinstance(node, ast.Call) else node.value
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.Call | ast.Attribute)
    ]
    return {node.id for node in used if isinstance(node, ast.Name)}


def unsafe_part(terms: Iterable[Any]) -> str | None:
    """The first factor that is more than arithmetic and known transforms of columns."""
    factors = (factor for term in terms for factor in term.factors)
    return next((factor.expr for factor in factors if not all(_is_safe(tree) for tree, _ in _nodes(factor))), None)


def _is_safe(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        return ast.unparse(node.func) in SAFE_CALLS and all(map(_is_safe, arguments))
    if isinstance(node, ast.Attribute):
        return ast.unparse(node) in {*SAFE_CALLS, "np.pi", "np.e"}
    if isinstance(node, ast.BinOp):
        # Arithmetic on literals alone, such as 9**9**9 or "a" * 9999999999, could hang or fill the memory.
        leaves = [leaf for leaf in ast.walk(node) if isinstance(leaf, ast.Name)]
        repeats = any(
            isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str | bytes)
            for side in (node.left, node.right)
        )
        if repeats or (not leaves and isinstance(node.op, ast.Pow | ast.LShift)):
            return False
    if isinstance(node, ast.Name) and node.id.startswith("__"):
        return False
    children = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    return isinstance(node, SAFE_NODES) and all(map(_is_safe, children))
