"""The tables that `Fit` predicts: of rows, of coefficients, and of weighted sums."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jfmm.analysis.curves import Curves, Points
from jfmm.analysis.families import COUNTS, IDENTITY, Link
from jfmm.analysis.predicting import observations
from jfmm.analysis.predicting.new_rows import checked_kind, locate, parts_for, read
from jfmm.analysis.predicting.response_scale import Scale
from jfmm.analysis.state import State
from jfmm.backend import as_concrete
from jfmm.prediction import two_sided
from jfmm.reading import Rows, frames


def of_rows(
    state: State,
    curves: Curves,
    new: Any,
    kind: str,
    link: Link,
    marginal: bool,
    history: Any,
    weights: Any,
    level: float,
    simultaneous: bool,
) -> pd.DataFrame:
    kind = checked_kind(kind, history, marginal)
    if observed := kind == "observation":
        if curves.derivative or simultaneous:
            raise ValueError('Noise has no derivative and no simultaneous band. Use kind="subject".')
        if state.family in COUNTS and (link is not state.link or weights is not None):
            raise ValueError(f'An observation of family="{state.family}" is a count: it has no link and no weights.')
    if weights is not None and (not observed or new is None):
        raise ValueError('weights are those of new measurements. Pass new rows, and kind="observation".')
    if new is None:
        rows = state.rows
        rows = rows._replace(table_index=rows.table_index[rows.complete], complete=np.ones(len(rows.time), bool))
    else:
        roles = ["weights", "offset", "trials"] if observed else [] if curves.derivative else ["offset"]
        rows = read(state, new, "new", parts_for(kind, link, marginal), roles, weights)
    points, known = locate(state, rows, kind, history)
    curves = dataclasses.replace(curves, history=known, observation=observed)
    if observed and state.family != "gaussian":
        table = _observations(state, curves, rows, points, level)
    else:
        table = on_scale(curves, points, rows.offsets, Scale.at(state, points, link, marginal), level, simultaneous)
    return pd.DataFrame({name: rows.align(column) for name, column in table.items()}, rows.table_index)


def on_scale(curves: Curves, points: Points, offset: Any, scale: Scale, level: float, band: bool) -> pd.DataFrame:
    """The offset counts as constant in time, so a derivative has none."""
    found = curves.at(points)
    quantile = curves.quantile(points, found, level, band)
    return scale.frame(found if curves.derivative else found._replace(estimate=found.estimate + offset), quantile)


def _observations(state: State, curves: Curves, rows: Rows, points: Points, level: float) -> pd.DataFrame:
    two_sided(level)  # refuses a level that is no probability
    found = curves.at(points)
    found = found._replace(estimate=found.estimate + rows.offsets)
    if state.family in COUNTS:
        return observations.of_counts(COUNTS[state.family], state.shape, found, rows.totals, level)
    squared_scale = float(state.solution.parameters.noise_variance) / rows.weights
    return observations.of_student(state.shape, found, squared_scale, level)


def of_coefficients(state: State, curves: Curves, times: Any, level: float, simultaneous: bool) -> pd.DataFrame:
    (time, labels), names = state.times(times), state.schema.names("x")
    table = curves.table(Points.of_coefficients(time, len(names), range(len(names))), level, simultaneous)
    table.insert(0, "time", labels[np.tile(np.arange(len(time)), len(names))])
    table.insert(0, "term", np.repeat(names, len(time)))
    return table


def of_sums(
    state: State,
    curves: Curves,
    rows: Any,
    weights: Any,
    kind: str | None,
    link: Link,
    marginal: bool,
    history: Any,
    level: float,
) -> pd.DataFrame:
    if kind is None:
        kind = "subject" if state.schema.names_units(rows, "rows") else "population"
    if kind == "observation":
        raise ValueError('A contrast is of curves, so kind must be "subject" or "population".')
    kind, matrix = checked_kind(kind, history, marginal), np.atleast_2d(as_concrete(weights, "weights"))
    # An offset that all the rows share cancels from a difference of links, and need not be given.
    is_given = state.schema.roles.in_new_rows("offset") in frames.column_names(rows, "rows")
    cancels = link is IDENTITY and not is_given and np.all(np.abs(matrix.sum(-1)) <= 1e-12 * np.abs(matrix).sum(-1))
    found = read(
        state, rows, "rows", parts_for(kind, link, marginal), [] if cancels or curves.derivative else ["offset"]
    )
    if matrix.ndim != 2 or matrix.shape[1] != len(found.table_index) or not np.isfinite(matrix).all():
        needed = f"weights needs a finite number for each of {len(found.table_index)} rows"
        raise ValueError(f"{needed}, but has shape {np.shape(weights)}.")
    points, known = locate(state, found, kind, history)
    curves, scale = dataclasses.replace(curves, history=known), Scale.at(state, points, link, marginal)
    sums, _ = scale.sums(curves, points, found.offsets, matrix[:, found.complete])
    table = sums.frame(two_sided(level, sums.degrees))
    table.loc[matrix[:, ~found.complete].any(axis=1)] = np.nan
    return table.set_axis(weights.index) if isinstance(weights, pd.DataFrame) else table
