"""What went wrong with a fit, in the sentences that its warnings and its summary share."""

from typing import Any

import numpy as np
import pandas as pd

from jfmm.analysis.predicting.profiles import distinct_rows
from jfmm.analysis.state import State
from jfmm.arrays import needed_fall, separated_columns
from jfmm.estimation import CANCELLATION, ROUGHEST, Status

OUTCOMES = {
    Status.CONVERGED: "Converged in {steps} steps.",
    Status.ZERO_VARIANCE: "Converged in {steps} steps, on the boundary: a variance between subjects is zero.",
    Status.NOISE_FLOOR: (
        "Converged in {steps} steps, with the noise variance at its floor: the curves pass through the "
        "data, and their intervals may be too narrow."
    ),
    Status.MAX_STEPS: ("The fit did not converge in {steps} steps, so its results are not reliable. Raise max_steps."),
    Status.STALLED: (
        "The fit did not converge: it stalled after {steps} steps, so its results are not reliable. "
        "Try fewer terms or a smaller random_size."
    ),
    Status.NO_ROOT: (
        "The fit did not converge: the estimating equations have no root inside the parameter space, "
        'so its results are not reliable. Try method="reml".'
    ),
}
HUGE_TOTAL = ROUGHEST / CANCELLATION / 10  # of the counts, from which their rounding can stall the search
LISTED = 5  # levels named in a message


def outcome(state: State) -> str:
    status = Status(int(state.solution.status))
    if status == Status.SEPARATION:
        return _separation(state)
    sizes = state.rows.y + state.rows.totals
    if status == Status.STALLED and state.family.is_count and sizes.sum() > HUGE_TOTAL:
        return (
            f"The fit did not converge: its values reach {sizes.max():.0e}, and rounding in the likelihood of such "
            "huge counts hides the best fit. Its results are not reliable. Fit their logarithm, or the log odds, "
            'with family="gaussian".'
        )
    return OUTCOMES[status].format(steps=int(state.solution.steps))


def failures(checks: pd.DataFrame) -> list[str]:
    failed = checks[~checks.passed].itertuples()
    return [f"The check {row.Index!r} failed. {row.finding} {row.advice}" for row in failed]


def fall_needed(state: State, kind: str) -> float:
    """The fall in deviance at which this kind of noise is kept, beside those that were."""
    kept = [each for each in state.falls or () if each in state.noise_model]
    return needed_fall(kind, kept)


def unfitted_noise(state: State) -> list[str]:
    return [
        f"The data show {kind} noise, which lowers the deviance by at least {fall:.0f}, but its fit did not "
        "converge. It is left out, so the intervals may not hold. Raise max_steps, or pass "
        f"noise={(*state.noise_model, kind)} with fewer terms or a smaller random_size."
        for kind, fall in (state.falls or {}).items()
        if fall > fall_needed(state, kind) and kind not in state.noise_model
    ]


def _separation(state: State) -> str:
    cause = " with ".join(map(repr, _separating_columns(state)))
    advice = "Remove the term, or merge its levels."
    empty = _empty_levels(state)
    if empty:
        cause = " and ".join(empty[:LISTED])
        advice = "The response never varies there. Leave out those rows, or merge that level with another."
    elif not cause:
        cause = f"the time {state.schema.time.name!r}"
        advice = "Leave out the times at which it never varies."
    return (
        f"The fit did not converge: {cause} separates the response, so its curve runs off to infinity "
        f"and the results are not reliable. {advice}"
    )


def _separating_columns(state: State) -> list[str]:
    """Complete separation leaves every term undetermined, so name only those that carry the link away."""
    x = state.rows.x
    curves = state.design.fixed_basis(state.rows.time) @ state.solution.theta.T
    reach = np.ptp((x - x.mean(axis=0)) * curves, axis=0)
    reach_of_time = np.ptp(curves @ x.mean(axis=0))
    columns = separated_columns(state.design, state.solution)
    furthest = max([reach_of_time, *reach[columns]])
    return [state.schema.names("x")[j] for j in columns if reach[j] > furthest / 2]


def _empty_levels(state: State) -> list[str]:
    """The levels, or an interaction's cells, with only zeros or only successes.

    A reference has no column to name.
    """
    schema = state.schema
    ends = [state.rows.y == 0]
    if state.family.takes_trials:
        ends.append(state.rows.y == state.rows.totals)
    found = []
    explained = np.zeros(len(state.rows.y), bool)
    for term in sorted(schema.terms.fixed, key=lambda term: term.degree):
        if not _is_grouping(state, term):
            continue
        table = schema.table[schema.terms.columns_of([term])]
        first, cell = distinct_rows(table)
        is_empty = np.any([np.bincount(cell, ~end) == 0 for end in ends], axis=0)
        is_new = np.bincount(cell, ~explained) > 0
        for row in first[is_empty & is_new]:
            levels = [f"{table[name].iloc[[row]].tolist()[0]!r} of {name!r}" for name in table]
            found.append("the level " + " with ".join(levels))
        explained |= is_empty[cell]
    return found


def _is_grouping(state: State, term: Any) -> bool:
    """Whether the term gives each combination of its columns' values a coefficient."""
    schema = state.schema
    factors = schema.terms.factors_of([term])
    for factor in factors:
        if not factor.is_column and factor.marked is None:
            return False
        name = factor.reads[factor.marked or factor.tree]
        is_factor = factor.marked is not None or not schema.covariates[name].is_number
        if not is_factor and schema.table[name].nunique() > 2:
            return False
    return bool(factors)
