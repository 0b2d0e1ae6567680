"""From a table to the model's arrays, in the same way for the fitted rows and for new ones."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd

from jfmm.analysis import formula as formulas
from jfmm.analysis import frames
from jfmm.core import checks
from jfmm.core.arrays import Array


class Rows(NamedTuple):
    """The complete rows of a table. What a call does not need is None."""

    index: pd.Index  # of the whole table
    complete: Array  # which of the table's rows these are
    time: Array
    subject: Array | None  # labels, as Python objects
    x: Array
    z: Array | None
    y: Array | None
    weights: Array | None

    def align(self, values: Array) -> Array:
        """One value for each row of the table, with NaN for the incomplete ones."""
        aligned = np.full(len(self.complete), np.nan)
        aligned[self.complete] = values
        return aligned


class Covariate(NamedTuple):
    """How a column of the formula is read."""

    levels: list[Any] | None  # None for a number
    is_number: bool  # true with levels for C(x) of a number, which other terms may use as a number

    def read(self, series: pd.Series, name: str) -> Any:
        if self.levels is None:
            return frames.as_numbers(series, name)
        values = series.astype(object)
        codes = values.map(
            lambda value, codes={level: i for i, level in enumerate(self.levels)}: codes.get(value, -1)
        )
        if (unseen := values[codes < 0]).size:
            raise ValueError(
                f"Column {name!r} has the level {unseen.iloc[0]!r}, which the fit did not see. "
                f"Use one of {self.levels[:20]}."
            )
        codes = codes.to_numpy(dtype=int)
        return (
            np.array(self.levels)[codes] if self.is_number else pd.Categorical.from_codes(codes, self.levels)
        )


@dataclasses.dataclass
class Terms:
    """The parsed formulas. `fixed` holds the constant terms too, so that factors are coded once."""

    formula: str
    random_formula: str
    constant_formula: str | None

    def __post_init__(self) -> None:
        parsed = formulas.parse(self.formula, "formula", two_sided=True)
        self.response, self.random = (
            list(parsed.lhs),
            list(formulas.parse(self.random_formula, "random", False)),
        )
        given = (
            []
            if self.constant_formula is None
            else list(formulas.parse(self.constant_formula, "constant", False))
        )
        self.constant = [term for term in given if term.degree] or given
        self.fixed = [*parsed.rhs, *(term for term in self.constant if term not in list(parsed.rhs))]
        if not (self.fixed and self.random):
            raise ValueError('The formula and random= each need a term. The least is "y ~ 1" and "~ 1".')

    @property
    def all(self) -> list[Any]:
        return [*self.response, *self.fixed, *self.random]


class Schema:
    """What the fitted table taught: the time axis, the levels and the state of the transforms."""

    def __init__(
        self,
        terms: Terms,
        subject: Any,
        time: frames.TimeAxis,
        weights: Any,
        covariates: Mapping[str, Covariate],
        table: pd.DataFrame,
        context: Mapping[str, Any],
    ) -> None:
        """`table` holds the covariates of the fitted rows, already read."""
        self.terms, self.subject, self.time, self.weights = terms, subject, time, weights
        self.covariates, self.table, self.context = covariates, table, context
        self._specs = {"y": terms.response, "x": terms.fixed, "z": terms.random}
        self.fitted = {}
        for part, source in self._specs.items():
            self.fitted[part], self._specs[part] = self._matrix(formulaic.SimpleFormula(source), table)
            self._require_row_by_row(part)
        if self.fitted["y"].shape[1] != 1:
            raise ValueError(f"The response must be one numeric column, but is {self.names('y')}.")

    def names(self, part: str) -> list[str]:
        """The names of the columns of "x", "z" or "y"."""
        return list(self._specs[part].column_names)  # type: ignore[attr-defined]

    @property
    def term_columns(self) -> dict[Any, list[int]]:
        """The columns of x that each term has."""
        return dict(self._specs["x"].term_indices)  # type: ignore[attr-defined]

    @property
    def constant_columns(self) -> list[int]:
        return [
            j for term, columns in self.term_columns.items() if term in self.terms.constant for j in columns
        ]

    def read(self, data: Any, what: str, parts: str, weights: Any = None) -> Rows:
        """New rows. `parts` names the arrays needed, of "x", "z" (with the subject) and "y"."""
        sources = {"x": self.terms.fixed, "z": self.terms.random, "y": self.terms.response}
        names = formulas.columns_of([term for part in parts for term in sources[part]], self.context)
        frame = frames.select(data, [self.time.name, *names, *([self.subject] if "z" in parts else [])], what)
        row_weights = read_weights(data, frame, weights, what)
        complete = frame.notna().all(axis=1).to_numpy() & ~np.isnan(row_weights)
        kept = frame[complete].reset_index(drop=True)
        table = pd.DataFrame(
            {name: self.covariates[name].read(kept[name], name) for name in names}, kept.index
        )
        found = {part: self._matrix(self._specs[part], table)[0] for part in parts}
        subject = labels(kept[self.subject]) if "z" in parts else None
        y = found["y"][:, 0] if "y" in parts else None
        time = self.time.encode(kept[self.time.name])
        return Rows(
            frame.index, complete, time, subject, found["x"], found.get("z"), y, row_weights[complete]
        )

    def _matrix(self, spec: Any, table: pd.DataFrame) -> tuple[Array, Any]:
        if table.empty and not len(table):
            return np.zeros((0, len(spec.column_names))), spec
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                # formulaic would code an unseen level as the reference.
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                matrix = spec.get_model_matrix(
                    table, context=dict(self.context), na_action="ignore", output="numpy"
                )
            values = np.array(matrix, dtype=float)
        except (formulaic.errors.FormulaicError, formulaic.errors.DataMismatchWarning, TypeError) as error:
            raise ValueError(f"Cannot evaluate the formula: {error}") from None
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(
                f"The term {matrix.model_spec.column_names[column]} is {values[row, column]} where the data are "
                f"{table.iloc[row].to_dict()}. Change the transform, or remove such rows."
            )
        return values, matrix.model_spec

    def _require_row_by_row(self, part: str) -> None:
        """A term such as I(x - x.mean()) would silently mean something else in each new table."""
        spec: Any = self._specs[part]
        if formulas.unsafe_part(spec.formula) is None:
            return
        for rows in (slice(1), slice(-1, None), slice(len(self.table) // 3)):
            alone, together = (
                self._matrix(spec, self.table[rows].reset_index(drop=True))[0],
                self.fitted[part][rows],
            )
            if (differs := ~np.isclose(alone, together, rtol=1e-9, atol=0).all(axis=0)).any():
                raise ValueError(
                    f"The term {spec.column_names[differs.argmax()]} depends on other rows than its own, so new "
                    "rows could not be predicted. Use center() or scale(), or add it to the data as a column."
                )


def learn(
    terms: Terms, data: Any, subject: Any, time: Any, weights: Any, missing: str, context: Mapping[str, Any]
) -> tuple[Schema, Rows]:
    """The schema of the table to be fitted, and its complete rows."""
    if subject == time:
        raise ValueError(f"subject and time are both {time!r}. Name two columns.")
    names = formulas.columns_of(terms.all, context)
    frame = frames.select(data, [*names, subject, time])
    _refuse_time_as_term(terms, time)
    row_weights = read_weights(data, frame, weights, "data")
    weights_name = weights if isinstance(weights, str) else None if weights is None else ""
    absent = frame.isna().assign(**{weights_name or "(weights)": np.isnan(row_weights)})
    complete = complete_rows(absent, missing, "data")
    for name in (
        formulas.columns_of(terms.response, context)
        if terms.response[0].factors[0].eval_method.value == "lookup"
        else ()
    ):
        frames.as_numbers(frame[name], name)
    kept = frame[complete].reset_index(drop=True)

    marked = {formulas.marked_categorical(factor) for term in terms.all for factor in term.factors}
    covariates = {name: _covariate(kept[name], name, name in marked) for name in names}
    for name in (name for name in names if covariates[name].levels is None):
        frames.as_numbers(
            frame[name], name
        )  # on the whole column, so that an error has the user's row number
    _refuse_too_many_levels(terms, covariates, len(kept))
    table = pd.DataFrame({name: covariates[name].read(kept[name], name) for name in names}, kept.index)
    axis = frames.TimeAxis.of(kept[time], time)
    schema = Schema(terms, subject, axis, weights_name, covariates, table, context)
    rows = fitted_rows(
        schema,
        frame.index,
        complete,
        axis.encode(frame[time])[complete],
        labels(kept[subject]),
        row_weights[complete],
    )
    if np.ptp(rows.y) == 0:
        raise ValueError(
            f"The response {schema.names('y')[0]!r} is constant ({schema.fitted['y'][0, 0]}), so there is nothing to fit."
        )
    for name, distinct in ((subject, len(set(rows.subject))), (time, len(np.unique(rows.time)))):  # type: ignore[arg-type]
        if distinct == 1:
            kind = "one subject" if name == subject else "one distinct time"
            raise ValueError(
                f"Column {name!r} has only {kind} ({kept[name].iloc[0]}). The model needs at least two."
            )
    return schema, rows


def fitted_rows(
    schema: Schema, index: pd.Index, complete: Array, time: Array, subject: Array, weights: Array
) -> Rows:
    x, z, y = (schema.fitted[part] for part in "xzy")
    return Rows(index, complete, time, subject, x, z, y[:, 0], weights)


def labels(series: pd.Series) -> Array:
    return pd.Series(series.tolist(), dtype=object).to_numpy()


def complete_rows(absent: pd.DataFrame, missing: str, what: str) -> Array:
    """Which rows have no missing value. One warning counts the others, by column."""
    if missing not in ("drop", "raise"):
        raise ValueError(f'missing must be "drop" or "raise", not {missing!r}.')
    if not len(absent):
        raise ValueError(f"{what} is empty: it has no rows.")
    counts, complete = absent.sum(), ~absent.any(axis=1).to_numpy()
    listed = ", ".join(f"{name}: {count}" for name, count in counts[counts > 0].items())
    if counts.max() == len(absent):
        raise ValueError(
            f"Column {counts.idxmax()!r} is empty: all its values are missing. Fill it or leave it out."
        )
    if not complete.any():
        raise ValueError(f"Every row of {what} has a missing value ({listed}). Leave out a column.")
    if listed and missing == "raise":
        raise ValueError(
            f'{(~complete).sum()} rows have missing values ({listed}). Fill them, or pass missing="drop".'
        )
    if listed:
        checks.warn(f"Dropped {(~complete).sum()} of {len(complete)} rows with missing values ({listed}).")
    return complete


def read_weights(data: Any, frame: pd.DataFrame, weights: Any, what: str) -> Array:
    """Each row's weight, from a column's name, an array or a number."""
    name = weights if isinstance(weights, str) else "weights"
    if isinstance(weights, str):
        weights = frames.select(data, [name], what)[name]
    elif not pd.api.types.is_list_like(weights):
        weights = np.full(len(frame), 1.0 if weights is None else weights)
    elif (
        isinstance(weights, pd.Series)
        and isinstance(data, pd.DataFrame)
        and not weights.index.equals(data.index)
    ):
        raise ValueError(f"weights has another index than {what}. Align them, or pass weights.to_numpy().")
    values = frames.as_numbers(frames.as_series(weights, name), name)
    if len(values) != len(frame):
        raise ValueError(f"weights has {len(values)} values, but {what} has {len(frame)} rows.")
    if (values <= 0).any():
        row = (values <= 0).argmax()
        raise ValueError(
            f"The weights must be positive, but {name!r} is {values[row]:g} in row {row}. Remove such rows."
        )
    return values


def _covariate(series: pd.Series, name: str, marked: bool) -> Covariate:
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    is_number = not declared and frames.is_numeric(series)
    if is_number and not marked:
        return Covariate(None, True)
    if declared:
        levels = series.cat.remove_unused_categories().cat.categories.tolist()
    else:
        levels = sorted(set(series.tolist()), key=None if is_number else str)
    if not (declared or marked) and (
        frames.numbers_held_as_text(levels) or not frames.holds(series, "", str)
    ):
        unread = [level for level in levels if not frames.NUMBER.fullmatch(str(level))]
        raise ValueError(
            f"Column {name!r} is not numeric: it holds numbers as text, or other values such as "
            f"{(unread or levels)[0]!r}, and would become {len(levels)} levels. Convert it with "
            f"pandas.to_numeric, or write C({name}) if it is a factor."
        )
    if len(levels) == 1:
        raise ValueError(f"Column {name!r} has only one level ({levels[0]!r}). Remove it from the formula.")
    folded = pd.Series([str(level).strip().casefold() for level in levels])
    if (alike := [levels[i] for i in np.flatnonzero(folded.duplicated(keep=False))]) and not declared:
        checks.warn(
            f"Column {name!r} has levels that differ only in case or spaces: {alike[:6]}. They stay apart."
        )
    return Covariate(levels, is_number)


def _refuse_time_as_term(terms: Terms, time: Any) -> None:
    for group in (terms.fixed, terms.random):
        has_curve = any(
            not term.degree and (group is terms.random or term not in terms.constant) for term in group
        )
        if has_curve and any([factor.expr for factor in term.factors] == [time] for term in group):
            raise ValueError(
                f"{time!r} is the time, which is already in the intercept's curve. Remove it from the formula: "
                "every term gets a curve over time, so x stands for x and its interaction with time."
            )


def _refuse_too_many_levels(terms: Terms, covariates: Mapping[str, Covariate], rows: int) -> None:
    """Before formulaic allocates a column for each level."""
    for term in terms.all:
        names = [formulas.marked_categorical(factor) or factor.expr for factor in term.factors]
        levels = [covariates[name].levels for name in names if name in covariates]
        columns = math.prod(len(found) - 1 for found in levels if found)
        if columns > checks.MAX_FIXED_COLUMNS // 4 or 32.0 * rows * columns > checks.available_memory():
            raise ValueError(
                f"The model is too large: the term {term} has {columns} columns, past the limit of "
                f"{checks.MAX_FIXED_COLUMNS // 4} or of the memory. Merge its levels, or remove it."
            )
