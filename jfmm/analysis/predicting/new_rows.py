"""From the rows that a call names to points on the fit's curves, with any history."""

from collections.abc import Collection
from typing import Any

import numpy as np

from jfmm.analysis.curves import Points
from jfmm.analysis.families import IDENTITY, Link
from jfmm.analysis.state import State, require_in_domain
from jfmm.backend import inner, warn
from jfmm.design import ABSENT, Grouping
from jfmm.reading import Rows, frames

KINDS = ("subject", "population", "observation")
HINTS = {"offset": "An offset of 0 gives the rate for one unit of exposure.", "trials": "Give each row's total."}


def checked_kind(kind: str, history: Any, marginal: bool) -> str:
    """An average over subjects is a population curve, whatever ids the rows have."""
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}, not {kind!r}.")
    if marginal and (kind == "observation" or history is not None):
        raise ValueError('marginal=True averages over all subjects, so it takes no history and no kind="observation".')
    if history is not None and kind == "population":
        raise ValueError('A history does not change the population curve. Use kind="subject".')
    return "population" if marginal else kind


def parts_for(kind: str, link: Link, marginal: bool) -> str:
    """What `Schema.read` must find in the rows."""
    return "xzl" if kind != "population" else "xz" if marginal and link is not IDENTITY else "x"


def read(state: State, data: Any, what: str, parts: str, roles: Collection[str], weights: Any = None) -> Rows:
    """`roles` are those of the weights, the offset and the trials that matter to the call."""
    schema, basis, present = state.schema, state.design.fixed_basis, frames.column_names(data, what)
    given = {role: source for role in roles if (source := schema.roles.in_new_rows(role)) is not None}
    if weights is not None:
        given["weights"] = weights
    elif "weights" in given and given["weights"] not in present:
        warn(f"The fit has weights, but {what} has no column of them, so its rows get a weight of 1.")
        del given["weights"]
    for role, hint in HINTS.items():
        if isinstance(given.get(role), str) and given[role] not in present:
            raise ValueError(f"The fit has {role}=, so {what} needs a column {given[role]!r}. {hint}")
    rows = schema.read(data, what, parts, given)
    require_in_domain(rows.time, basis.domain, basis.periodic, schema.time)
    return rows


def locate(state: State, rows: Rows, kind: str, history: Any) -> tuple[Points, Any]:
    """The rows' points, and the history that their units refer to if there is one."""
    if kind == "population":
        return Points(rows.time, rows.x, rows.z), None
    known = None if history is None else _history(state, rows, history)
    grouping = state.grouping if known is None else known[0]
    units = state.units if rows.labels is state.rows.labels and known is None else grouping.units(rows.labels)
    _warn_of_unseen(state, grouping, rows, units)
    return Points(rows.time, rows.x, rows.z, units, rows.weights), known


def _history(state: State, rows: Rows, history: Any) -> Any:
    """The history's rows and the fit's that bear on the targets. A crossed level ties every row to them."""
    fitted, visits = state.rows, read(state, history, "history", "xzly", ("weights", "offset", "trials"))
    if not visits.complete.all():
        warn(f"Dropped {(~visits.complete).sum()} rows of history with missing values.")
    wanted = None if state.schema.roles.crossed or rows.subject is None else set(rows.subject)
    old, new = (np.array([wanted is None or who in wanted for who in each.subject], bool) for each in (fitted, visits))
    if not new.any():
        return None
    both = fitted.take(old).then(visits.take(new))
    keys = list(zip(both.time, both.y, *both.labels))
    seen = set(keys[: old.sum()])
    if repeats := sum(key in seen for key in keys[old.sum() :]):
        warn(f"{repeats} rows of history repeat fitted rows, and count twice. Pass only the new ones.")
    return inner(state.design).history(
        both.labels, (both.time, both.x, both.z, both.weights), both.y, both.offset, both.trials
    )


def _warn_of_unseen(state: State, grouping: Grouping, rows: Rows, units: np.ndarray) -> None:
    """A new subject's trials are new too, and a missing cell of crossed levels is ordinary: those go unsaid."""
    unseen = (units < 0) & (units != ABSENT)
    for level, name in enumerate(state.schema.roles.level_names):
        key = grouping.keys[level]
        outer = [other for other, each in enumerate(grouping.keys) if set(each) < set(key)]
        if (own := np.flatnonzero(unseen[:, level] & ~unseen[:, outer].any(axis=1))).size:
            label = tuple(rows.labels[column][own[0]] for column in key)
            noun, get = ("subject(s)", "the population curve and a subject's spread")
            if level:
                noun, get = f"unit(s) of {name!r}", "no curve of their own, and that level's spread"
            warn(
                f"{len(set(units[own, level]))} {noun} were not in the fit and have no history, such as "
                f"{label if len(key) > 1 else label[0]!r}. They get {get}. Check the ids, or pass history=."
            )
