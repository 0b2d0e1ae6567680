"""Curves that run past their group's data. The penalty extends them as straight lines, which intervals trust."""

from typing import NamedTuple

import numpy as np

from jfmm.analysis.state import State
from jfmm.backend import warn
from jfmm.reading.frames import distinct_rows

PAST = 0.15  # of the fitted times' range. A smooth curve changes little in less.
CHANCE = 1e-3  # that a group's rows all miss the stretch by luck, as a small group's may


class Group(NamedTuple):
    """One whose rows start late or end early."""

    name: str
    columns: list[int]  # of x
    values: np.ndarray  # that its rows have there
    first: float
    last: float


def short_groups(state: State) -> list[Group]:
    schema = state.schema
    terms = schema.terms
    time = state.phases
    slack = PAST * np.ptp(time)
    grouping = [term for term in terms.fixed if schema.is_grouping(term) and term not in terms.constant]
    found = []
    for term in grouping:
        names = terms.columns_of([term])
        margins = [each for each in grouping if set(terms.columns_of([each])) <= set(names)]
        columns = [j for each in margins for j in schema.term_columns[each]]
        for row, own in _cells(state, names):
            first = time[own].min()
            last = time[own].max()
            missed = np.mean((time < first - slack) | (time > last + slack))
            if (1 - missed) ** len(own) < CHANCE:
                name = ", ".join(f"{each} = {schema.table[each].iloc[[row]].tolist()[0]!r}" for each in names)
                found.append(Group(name, columns, state.rows.x[row, columns], first, last))
    return found


def _cells(state: State, names: list[object]) -> list[tuple[int, np.ndarray]]:
    """One row of each, and all its rows."""
    first, cell = distinct_rows(state.schema.table[names])
    return list(zip(first, np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])))


def is_past(state: State, group: Group, time: np.ndarray, x: np.ndarray | None) -> np.ndarray:
    """Which points are the group's, and well past its rows. Without `x`, every point counts as the group's."""
    basis = state.design.fixed_basis
    if basis.periodic:
        start, end = basis.domain
        time = np.where(time == end, end, start + (time - start) % (end - start))
    slack = PAST * np.ptp(state.phases)
    past = (time < group.first - slack) | (time > group.last + slack)
    return past if x is None else past & np.all(x[:, group.columns] == group.values, axis=1)


def warn_past_groups(state: State, time: np.ndarray, x: np.ndarray | None = None) -> None:
    for group in short_groups(state):
        if is_past(state, group, time, x).any():
            warn(
                f"The rows with {group.name} run only from {state.schema.time.name} = {state.when(group.first)} to "
                f"{state.when(group.last)}. Past the data, that group's curve is extrapolated as a straight line, "
                "and its interval may not cover. Ask for times within that range."
            )
            return
