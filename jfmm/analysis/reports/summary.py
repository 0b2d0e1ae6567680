"""A fit in words and small tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jfmm.analysis.curves import Points
from jfmm.analysis.families import COUNTS
from jfmm.analysis.state import State
from jfmm.arrays import chosen_covariance, effective_degrees, needed_fall, separated_columns
from jfmm.estimation import Status
from jfmm.model import NOISE_KINDS

OUTCOMES = {
    Status.CONVERGED: "Converged in {steps} steps.",
    Status.ZERO_VARIANCE: "Converged in {steps} steps, on the boundary: a variance between subjects is zero.",
    Status.NOISE_FLOOR: "Converged in {steps} steps, with the noise variance at its floor: the curves pass "
    "through the data, and their intervals may be too narrow.",
    Status.MAX_STEPS: "The fit did not converge in {steps} steps, so its results are not reliable. Raise max_steps.",
    Status.STALLED: "The fit did not converge: it stalled after {steps} steps, so its results are not reliable. "
    "Try fewer terms or a smaller random_size.",
    Status.NO_ROOT: "The fit did not converge: the estimating equations have no root inside the parameter "
    'space, so its results are not reliable. Try method="reml".',
    Status.SEPARATION: "The fit did not converge: {terms} separates the response, so its curve runs off to infinity "
    "and the results are not reliable. {advice}",
}


def outcome(state: State) -> str:
    status = Status(int(state.solution.status))
    terms = " with ".join(map(repr, _separating(state))) if status == Status.SEPARATION else ""
    advice = "Remove the term, or merge its levels." if terms else "Leave out the times at which it never varies."
    terms = terms or f"the time {state.schema.time.name!r}"
    return OUTCOMES[status].format(steps=int(state.solution.steps), terms=terms, advice=advice)


def _separating(state: State) -> list[str]:
    """Complete separation leaves every term undetermined, so name only those that carry the link away."""
    x, curves = state.rows.x, state.design.fixed_basis(state.rows.time) @ state.solution.theta.T
    reach, of_time = np.ptp((x - x.mean(axis=0)) * curves, axis=0), np.ptp(curves @ x.mean(axis=0))
    columns = separated_columns(state.design, state.solution)
    return [state.schema.names("x")[j] for j in columns if reach[j] > max(of_time, *reach[columns]) / 2]


def _needed(state: State, kind: str) -> float:
    return needed_fall(kind, [each for each in state.falls or () if each in state.noise_model])


def unfitted_noise(state: State) -> list[str]:
    return [
        f"The data show {kind} noise, which lowers the deviance by at least {fall:.0f}, but its fit did not converge. "
        f"It is left out, so the intervals may not hold. Raise max_steps, or pass noise={(*state.noise_model, kind)} "
        "with fewer terms or a smaller random_size."
        for kind, fall in (state.falls or {}).items()
        if fall > _needed(state, kind) and kind not in state.noise_model
    ]


def failures(checks: pd.DataFrame) -> list[str]:
    return [
        f"The check {row.Index!r} failed. {row.finding} {row.advice}" for row in checks[~checks.passed].itertuples()
    ]


def summary(state: State, checks: pd.DataFrame) -> str:
    schema, rows, design, solution, options = state.schema, state.rows, state.design, state.solution, state.options
    basis = design.fixed_basis
    start, end = (f"{t:g}" if isinstance(t, float) else str(t) for t in schema.time.decode(np.array(basis.domain)))
    method = options.get("method", "reml")
    covariance = chosen_covariance(options.get("covariance"), method)
    dropped = f"; {(~rows.complete).sum()} dropped for missing values" if not rows.complete.all() else ""
    lines = [
        f"Functional linear mixed model: {schema.terms.formula}",
        f"Rows: {design.n_rows}{dropped}",
        *_sizes(state),
        f"Time ({schema.time.name}): {start} to {end}{', periodic' if basis.periodic else ''}",
        f"Method: {method}, covariance {covariance if isinstance(covariance, str) else 'of your own'}",
        *_family(state),
        *([] if state.family in COUNTS else _noise(state)),
    ]

    names, constant, edf = schema.names("x"), schema.constant_columns, effective_degrees(design, solution)
    if varying := [(name, f"{edf[j]:.2f}") for j, name in enumerate(names) if j not in constant]:
        simplest = "a constant has 1 degree" if basis.periodic else "a straight line has 2 degrees"
        title = f"Coefficient curves ({basis.size} B-splines each; {simplest} of freedom)"
        lines += _table(title, ("term", "effective degrees of freedom (edf)"), varying)
    if constant:
        points = Points.of_coefficients(np.array(basis.domain[:1]), len(names), constant)
        found = state.curves.table(points, 0.95, simultaneous=False).to_numpy()
        body = [(names[j], *(f"{value:.4g}" for value in row)) for j, row in zip(constant, found)]
        lines += _table("Constant terms", ("term", "estimate", "se", "95% lower", "95% upper"), body)

    verdicts = failures(checks) or [f"All {len(checks)} checks passed."]
    return "\n".join([*lines, *_spread(state), *_shares(state), "", *verdicts, *unfitted_noise(state), outcome(state)])


def _sizes(state: State) -> list[str]:
    nested, named = len(state.schema.roles.nested), len(state.schema.level_columns)
    lines = []
    for level, (name, units) in enumerate(zip(state.grouping.names, state.units.T)):
        kind = "Subjects" if not level else "Nested" if level <= nested else "Crossed" if level < named else "Cells"
        counts = np.bincount(units)
        lines.append(f"{kind} ({name}): {len(counts)}, with {counts.min()} to {counts.max()} rows each")
    return lines


def _family(state: State) -> list[str]:
    roles, response = state.schema.roles, state.response_name
    parts = [f"Family: {state.family}, {state.link.name} link"]
    if state.family == "binomial":
        labels = [each.levels for each in state.schema.covariates.values() if each.is_outcome]
        success = repr(labels[0][1]) if labels else "1 (True)"  # type: ignore[index]
        parts.append(f"a success is {response} = {success}" if roles.trials is None else f"{response} counts successes")
    elif state.family == "negative_binomial":
        parts.append(f"shape {state.shape:.4g}, in a variance of mean + mean²/shape")
    elif state.family == "student":
        parts.append(f"{state.shape:.3g} degrees of freedom, scale {state.solution.parameters.noise_variance**0.5:.4g}")
    for role in ("trials", "offset"):
        if (source := getattr(roles, role)) is not None:
            parts.append(f"{role}: {f'{source:g}' if isinstance(source, float) else source or 'given row by row'}")
    return ["; ".join(parts)] if len(parts) > 1 or state.family != "gaussian" else []


def _noise(state: State) -> list[str]:
    kinds, falls, lines = state.noise_model, state.falls, []
    if falls is not None:
        why = "chosen from the data"
        for kind in NOISE_KINDS:
            needed = _needed(state, kind)
            evidence = (
                f"lowers the deviance by {falls[kind]:.1f}, and {needed:.3g} is needed" if kind in falls else None
            )
            lines.append(f"  {kind.capitalize()} noise {evidence or 'leaves no clear sign in the residuals'}.")
    elif state.options.get("noise") == "auto":
        why = "the only kind that is chosen with this method, covariance or family"
    else:
        why = "as given"
    if "varying" in kinds:
        sd = np.sqrt(state.noise_variances(state.rows.time))
        lines.append(f"  The sd runs from {sd.min():.4g} to {sd.max():.4g} over time.")
    if (serial := state.solution.parameters.serial) is not None:
        share, reach = serial
        unit = "" if state.schema.time.origin is None else " days"
        lines += [
            f"  {share:.0%} of its variance is serial, with a correlation of exp(-gap / {reach:.4g}{unit}).",
            "  That is an assumption: no data can tell serial noise from a rough curve.",
            '  noise="white" counts the rough part as curve.',
        ]
    return [f"Noise sd: {state.noise_sd:.4g}", f"Noise model: {' and '.join(kinds) or 'white'}, {why}", *lines]


def _spread(state: State) -> list[str]:
    design, grouping = state.design, state.grouping
    values = design.random_basis(np.linspace(*design.fixed_basis.domain, 101))
    variance = np.maximum(np.einsum("ta,qab,tb->qt", values, state.solution.parameters.omega, values), 0.0)
    spread, several = np.sqrt(np.column_stack([variance.mean(axis=1), variance[:, ::50]])), len(grouping.keys) > 1
    terms = [(name, term) for level, name in enumerate(grouping.names) for term in state.random_terms(level)]
    body = [(": ".join(term[not several :]), *(f"{sd:.4g}" for sd in row)) for term, row in zip(terms, spread)]
    title = f"Spread between {'units' if several else 'subjects'} (sd; {design.random_basis.size} B-splines each)"
    return _table(title, ("level: term" if several else "term", "overall", "start", "middle", "end"), body)


def _shares(state: State) -> list[str]:
    names, variances = list(state.grouping.names), list(state.level_variances(state.rows.time, state.rows.z).mean(0))
    if state.family not in COUNTS:
        names.append("noise")
        variances.append(np.mean(state.noise_variances(state.rows.time) / state.rows.weights))
    total = sum(variances) or 1.0
    body = [(name, f"{variance:.4g}", f"{variance / total:.1%}") for name, variance in zip(names, variances)]
    title = f"Variance over the fitted rows{f', on the {state.link.name} scale' if state.family in COUNTS else ''}"
    return _table(title, ("level", "variance", "share"), body) if len(body) > 1 else []


def _table(title: str, header: Sequence[str], body: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(header, *body)]
    aligned = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in (header, *body))
    return ["", title, *("  " + "  ".join(row) for row in aligned)]
