"""The curve of the difference between two conditions, and where it is not zero."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jfmm.analysis.curves import Curves, Estimates, Points, path_lengths, tube_quantile
from jfmm.analysis.families import IDENTITY, Link
from jfmm.analysis.predicting.new_rows import checked_kind, locate, parts_for, read
from jfmm.analysis.predicting.response_scale import Scale
from jfmm.analysis.state import State
from jfmm.prediction import two_sided
from jfmm.reading import Rows, columns_of, frames

Conditions = tuple[Mapping[Any, Any], Mapping[Any, Any]]
SEARCH = 201  # times at which the ends of the stretches are looked for, beside those asked for
CHUNK = 512


def table(
    state: State,
    curves: Curves,
    conditions: Conditions,
    times: Any,
    link: Link,
    marginal: bool,
    history: Any,
    level: float,
    simultaneous: bool,
) -> pd.DataFrame:
    _require_comparable(state, conditions, link)
    kind = "subject" if state.schema.names_units(conditions[0], "first") else "population"
    kind, (asked, labels), grid = checked_kind(kind, history, marginal), state.times(times), curves.grid
    if not len(asked):
        raise ValueError("times is empty. Leave it out for 101 times across the domain.")
    search = np.union1d(asked, np.linspace(asked.min(), asked.max(), SEARCH))
    time = np.r_[search, grid]
    rows = _paired(state, conditions, time, link, parts_for(kind, link, marginal))
    points, known = locate(state, rows, kind, history)
    curves, offset = dataclasses.replace(curves, history=known), rows.offsets * (not curves.derivative)

    def at(places: np.ndarray) -> tuple[Estimates, Any, Points]:
        both = np.r_[places, places + len(time)]
        pairs, signs = points.take(both), np.kron([1.0, -1.0], np.eye(len(places)))
        return *Scale.at(state, pairs, link, marginal).sums(curves, pairs, offset[both], signs), pairs

    chunks = np.array_split(np.arange(len(search)), -(-len(search) // CHUNK))
    found = Estimates(*map(np.concatenate, zip(*(at(places)[0] for places in chunks))))
    quantile = two_sided(level, found.degrees)
    if simultaneous:
        _, weights, pairs = at(len(search) + np.arange(len(grid)))
        smooth = curves.targets(pairs).smooth()
        mse, steps = (curves.predict(smooth.combined(each)).mse for each in (weights, np.diff(weights, axis=0)))
        quantile = tube_quantile(level, path_lengths(mse[None], steps[None]), found.degrees, quantile)
    whole = found.frame(quantile)
    result = whole.iloc[np.searchsorted(search, asked)].reset_index(drop=True)
    result.insert(0, "time", labels)
    result.attrs["excludes_zero"] = _stretches(state.schema.time.decode(search).tolist(), whole)
    return result


def _stretches(times: list[Any], band: pd.DataFrame) -> list[tuple[Any, Any]]:
    """The first and the last time of each run on one side of zero."""
    side = (band.lower > 0).to_numpy(int) - (band.upper < 0).to_numpy(int)
    runs = np.split(np.arange(len(side)), np.flatnonzero(np.diff(side)) + 1)
    return [(times[run[0]], times[run[-1]]) for run in runs if side[run[0]]]


def _covariates(state: State) -> list[Any]:
    terms = state.schema.terms
    names = terms.columns_of(term for part, each in terms.parts.items() if part != "y" for term in each)
    return [name for name in names if name != state.schema.time.name]


def _offset_column(state: State) -> list[str]:
    source = state.schema.roles.in_new_rows("offset")
    return [source] if isinstance(source, str) else []


def _require_comparable(state: State, conditions: Conditions, link: Link) -> None:
    choices = [*_covariates(state), *state.schema.roles.label_columns, *_offset_column(state)]
    for condition in conditions:
        if not isinstance(condition, Mapping) or any(map(pd.api.types.is_list_like, condition.values())):
            raise TypeError(f"A condition is a dict with one value for each column that it names, not {condition!r}.")
        for name, value in condition.items():
            if name not in choices:
                raise ValueError(
                    f"A condition names {name!r}, which is no covariate or level of the model. "
                    f"{frames.suggest(name, choices)}"
                )
            if frames.as_series([value], name).isna().any():
                raise ValueError(f"A condition's value for {name!r} is missing. Give one.")
    first, second = map(set, conditions)
    if first != second or not first:
        raise ValueError(f"Both conditions must name the same columns, but name {[*map(list, conditions)]}.")
    if link is not IDENTITY and (needed := [name for name in _covariates(state) if name not in first]):
        raise ValueError(
            f"On the response's scale, the difference depends on {needed} too. Give them a value in both "
            'conditions, or pass scale="link".'
        )


def _paired(state: State, conditions: Conditions, time: np.ndarray, link: Link, parts: str) -> Rows:
    """The first condition at every time, and then the second."""
    roles = ["offset"] if link is not IDENTITY or set(_offset_column(state)) & set(conditions[0]) else []
    first, second = (_averaged(state, condition, time, parts, roles) for condition in conditions)
    return first.then(second)


def _averaged(state: State, condition: Mapping[Any, Any], time: np.ndarray, parts: str, roles: list[str]) -> Rows:
    """A condition's row at each time: its columns, averaged over the fitted values of what it does not name.

    If it names a fitted unit, those values are the unit's own.
    """
    schema, own = state.schema, np.ones(len(state.rows.time), bool)
    for level, labels in zip(schema.level_columns, state.rows.labels):
        if set(names := columns_of(level)) <= set(condition) and not set(names) <= set(schema.covariates):
            label = tuple(condition[name] for name in names) if isinstance(level, list) else condition[level]
            own &= np.array([each == label for each in labels])
    free = [name for name in _covariates(state) if name not in condition]
    fitted = schema.table.loc[own if own.any() else slice(None), free]
    kinds = fitted.groupby(free, observed=True, sort=False).ngroup().to_numpy() if free else np.zeros(1, int)
    _, first, counts = np.unique(kinds, return_index=True, return_counts=True)
    others, shares = {name: fitted[name].iloc[first] for name in free}, counts / counts.sum()

    def at(moment: Any) -> Rows:
        rows = read(state, {**others, **condition, schema.time.name: moment}, "a condition", parts, roles)
        return rows.take([0])._replace(x=shares[None] @ rows.x, z=None if rows.z is None else shares[None] @ rows.z)

    if schema.time.name in schema.covariates:
        return functools.reduce(Rows.then, map(at, schema.time.decode(time)))._replace(time=time)
    return at(schema.time.decode(time)[0]).take(np.zeros(len(time), int))._replace(time=time)
