"""The values of a formula's factors in a table. Each call of a transform keeps its own state."""

import ast
import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping

from jfmm.reading.expressions.interpreter import Interpreter
from jfmm.reading.syntax import Factor, bound_names, dotted, rebuilt

# formulaic's exp10 is x**10.
NAMES = {**TRANSFORMS, "abs": abs, "exp10": functools.partial(np.power, 10.0)}
SPEC = ModelSpec(formula=[], output="numpy")


class Evaluation:
    """One table's factors. `states` is filled by the fitted table, and only read by later ones."""

    def __init__(self, table: pd.DataFrame, states: dict[Hashable, Any], trusted: bool) -> None:
        self._table = table
        self._states = states
        self._trusted = trusted
        self.levels: dict[Factor, Any] = {}  # those given in C(…, levels=)
        self.contrasts: dict[Factor, int] = {}  # how many were given in C() as numbers

    def value(self, factor: Factor) -> Any:
        if factor.is_column:
            return self._table[factor.reads[factor.tree]]
        if self._trusted:
            return self._run(factor)
        return self._interpreter.evaluate(factor, functools.partial(self._bind, factor))

    @functools.cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter(self._table, NAMES)

    def _bind(self, factor: Factor, node: ast.AST, function: Any) -> Any:
        """The function to call at `node`, with its state."""
        if function is TRANSFORMS["C"]:
            return functools.partial(self._categorical, factor)
        if not getattr(function, "__is_stateful_transform__", False):
            return function
        key = factor.state_keys.get(node, node)
        state = {} if key is None else self._states.setdefault(key, {})
        context = LayeredMapping(LayeredMapping(self._table, name="data"), factor.functions, NAMES)
        return functools.partial(function, _state=state, _spec=SPEC, _context=context)

    def _categorical(self, factor: Factor, data: Any, contrasts: Any = None, **keywords: Any) -> Any:
        self.levels[factor] = keywords.get("levels")
        if isinstance(contrasts, dict):
            self.contrasts[factor] = len(contrasts)
        else:
            self.contrasts[factor] = max(np.shape(contrasts), default=0)
        return TRANSFORMS["C"](data, contrasts, **keywords)

    def _run(self, factor: Factor) -> Any:
        """The caller's own formula, as Python. Columns get names that no text can spell."""
        names = {**NAMES, **factor.functions}
        bound = bound_names(factor.tree)

        def stand_in(value: Any) -> ast.Name:
            name = f"<{len(names)}>"
            names[name] = value
            return ast.Name(name, ast.Load())

        def change(node: ast.AST, copy: ast.AST) -> ast.AST:
            if node in factor.reads:
                column = self._table[factor.reads[node]]
                if not (isinstance(node, ast.Name) and node.id in bound):
                    return stand_in(column)
                names[node.id] = column  # Python's scopes tell it from a lambda's argument
            elif isinstance(copy, ast.Name):
                copy.id = str(dotted(copy))
            elif isinstance(copy, ast.Call):
                bind = stand_in(functools.partial(self._bind, factor, node))
                copy.func = ast.Call(bind, [copy.func], [])
            return copy

        code = ast.fix_missing_locations(ast.Expression(rebuilt(factor.tree, change)))
        return eval(compile(code, "<formula>", "eval"), names)
