"""`Fit`: what an analyst does with a fitted model."""

import dataclasses
import functools
import html
import os
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import pandas as pd

from jfmm.analysis import frames, hypotheses, plots, store
from jfmm.analysis.components import PrincipalComponents, principal_components
from jfmm.analysis.curves import Curves, Points, locate, require_in_domain
from jfmm.analysis.schema import Rows, Schema
from jfmm.analysis.summary import summary
from jfmm.core import checks
from jfmm.core.arrays import Array, as_floats
from jfmm.core.design import Design
from jfmm.core.formulas import reml
from jfmm.core.linalg import transform
from jfmm.core.quantile import two_sided
from jfmm.core.record import from_record
from jfmm.core.solver import chosen_covariance

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
KINDS = ("subject", "population", "observation")


def in_float64(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(method)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True):
            return method(*args, **kwargs)

    return wrapped


class Fit:
    """A fitted model, from `fit` or `load`. Results are in the data's own units.

    Attributes:
        design (Design): The design, for the array layer. With dates as time, its times are days since the first.
        solution (Solution): The solution, for the array layer.
        converged (bool): Whether the fit can be used. `solution.status` tells more.
        noise_sd (float): The standard deviation of the noise in a row of weight 1.
        n_rows (int): The rows that were fitted.
        n_subjects (int): The subjects among them.
        n_dropped (int): The rows left out for missing values.
    """

    def __init__(
        self, schema: Schema, rows: Rows, design: Design, record: Mapping[str, Array], options: Mapping[str, Any]
    ) -> None:
        self._schema, self._rows, self._record, self._options = schema, rows, record, options
        # Built from the record that `save` writes, so a loaded fit predicts identically.
        self.design, self.solution = design, from_record(design, rows.y, record)
        self.converged = bool(self.solution.converged)
        self.noise_sd = float(np.sqrt(self.solution.parameters.noise_variance))
        self.n_rows, self.n_subjects, self.n_dropped = (design.n_rows, design.n_subjects, int((~rows.complete).sum()))

    @property
    def fitted(self) -> pd.Series:
        """Each row's subject curve, with the data's index, and NaN in the dropped rows."""
        return pd.Series(self._rows.align(self._fitted_values), self._rows.table_index, name="fitted")

    @property
    def residuals(self) -> pd.Series:
        """The response less `fitted`."""
        return pd.Series(self._rows.align(self._rows.y - self._fitted_values), self._rows.table_index, name="residual")

    @in_float64
    def summary(self) -> str:
        """The sizes, the noise, each curve's flexibility, the spread between subjects, and convergence."""
        return summary(self._schema, self._rows, Curves(self.design, self.solution), self._options)

    @in_float64
    def predict(
        self,
        new: Any = None,
        *,
        kind: str = "subject",
        history: Any = None,
        level: float = 0.95,
        derivative: int = 0,
        simultaneous: bool = False,
        mse: str = "second_order",
        corrected: bool = True,
        weights: Any = None,
    ) -> pd.DataFrame:
        """Each row's `estimate`, `se`, `lower` and `upper`, with the index of `new`. NaN where an input is missing.

        Args:
            new: Rows with the subject, the time and the covariates. The default is the fitted rows.
            kind: "subject" is the subject's curve, "population" the mean curve at the row's covariates, and
                "observation" a future measurement, noise included.
            history: Measurements that were not in the fit, of new subjects or of fitted ones. Nothing is refitted.
            level: The intervals' coverage.
            derivative: 1 or 2, per unit of time; per day for dates and timedeltas.
            simultaneous: Widen each interval into a band that covers the whole curve at once.
            mse: The formula for the squared `se`, as in `jfmm.predict`.
            corrected: Whether to correct for the smoothing bias.
            weights: The future measurements' weights, if they are not in the column that the fit used.
        """
        if kind == "observation" and (derivative or simultaneous):
            raise ValueError('Noise has no derivative and no simultaneous band. Use kind="subject".')
        rows, points, curves = self._locate(new, kind, history, weights, derivative, mse, corrected)
        noise = self.noise_sd**2 / rows.weights if kind == "observation" else 0.0
        table = curves.table(points, level, simultaneous, noise)
        return pd.DataFrame({name: rows.align(column) for name, column in table.items()}, rows.table_index)

    @in_float64
    def coefficients(
        self,
        times: Any = None,
        *,
        level: float = 0.95,
        derivative: int = 0,
        simultaneous: bool = False,
        mse: str = "second_order",
        corrected: bool = True,
    ) -> pd.DataFrame:
        """Each `term`'s curve at each `time`, with `estimate`, `se`, `lower` and `upper`.

        The default is 101 times across the domain. The options are those of `predict`.
        """
        (time, labels), names = self._times(times), self._schema.names("x")
        points = Points.of_coefficients(time, len(names), range(len(names)))
        table = Curves(self.design, self.solution, derivative, mse, corrected).table(points, level, simultaneous)
        table.insert(0, "time", labels[np.tile(np.arange(len(time)), len(names))])
        table.insert(0, "term", np.repeat(names, len(time)))
        return table

    @in_float64
    def contrast(
        self,
        rows: Any,
        weights: Any,
        *,
        kind: str | None = None,
        history: Any = None,
        level: float = 0.95,
        derivative: int = 0,
        mse: str = "second_order",
        corrected: bool = True,
    ) -> pd.DataFrame:
        """Weighted sums of the rows' curves, such as a difference or an average over time, one sum a row.

        Args:
            rows: As for `predict`, which also explains the options not listed here.
            weights: One for each row, or a matrix with one row for each sum.
            kind: "subject" or "population". The default is "subject" if `rows` has the subject's column.
        """
        if kind is None:
            kind = "subject" if self._schema.subject in frames.column_names(rows, "rows") else "population"
        if kind == "observation":
            raise ValueError('A contrast is of curves, so kind must be "subject" or "population".')
        read, points, curves = self._locate(rows, kind, history, None, derivative, mse, corrected)
        matrix = np.atleast_2d(as_floats(weights, "weights"))
        if matrix.ndim != 2 or matrix.shape[1] != len(read.table_index) or not np.isfinite(matrix).all():
            needed = f"weights needs a finite number for each of {len(read.table_index)} rows"
            raise ValueError(f"{needed}, but has shape {np.shape(weights)}.")
        found = curves.sums(points, matrix[:, read.complete])
        table = found.frame(two_sided(level, found.degrees))
        table.loc[matrix[:, ~read.complete].any(axis=1)] = np.nan
        return table.set_axis(weights.index) if isinstance(weights, pd.DataFrame) else table

    @in_float64
    def test(
        self, term: str, *, null: str = "zero", method: str = "bootstrap", replicates: int = 499, seed: int = 0
    ) -> hypotheses.TestResult:
        """Test that a term's curve is zero, or constant. A factor's levels are taken together.

        Args:
            term: As in the formula, or "Intercept".
            null: "zero" or "constant".
            method: "bootstrap" refits simulated responses. "lrt" is the paper's likelihood-ratio test, which
                needs many subjects for each B-spline.
            replicates: The bootstrap's size.
            seed: The bootstrap's seed.
        """
        if null not in ("zero", "constant") or method not in ("bootstrap", "lrt"):
            raise ValueError(
                f'null is "zero" or "constant", and method "bootstrap" or "lrt"; got {null!r} and {method!r}.'
            )
        columns, constant = hypotheses.columns_of_term(self._schema, term), self._schema.constant_columns
        if null == "constant" and columns[0] in constant:
            raise ValueError(f"{term!r} is constant by the model. Take it out of constant= to test that.")
        if self._options["covariance"] == store.UNSAVED:
            raise ValueError("A test refits the model, and a file cannot hold a Covariance of your own. Fit again.")
        if method == "lrt":
            covariance = chosen_covariance(self._options["covariance"], self._options["method"])
            return hypotheses.likelihood_ratio(self.design, self._rows, constant, columns, null, covariance)
        options = {**self._options, "optimizer": None} if self._options["optimizer"] == store.UNSAVED else self._options
        curves = Curves(self.design, self.solution)
        return hypotheses.bootstrap(curves, self._rows, columns, null, options, replicates, seed)

    def covariance(self, times: Any = None, *, term: str | None = None) -> pd.DataFrame:
        """The covariance of a subject's curve between each pair of times. `term` picks one of several curves."""
        time, labels = self._times(times)
        omega = self.solution.parameters.omega[self._random_curve(term)]
        return pd.DataFrame(transform(self.design.random_basis(time), omega), labels, labels)

    def components(self, times: Any = None, *, term: str | None = None) -> PrincipalComponents:
        """The principal components of `covariance`, with their shares and each subject's scores."""
        curve = self._random_curve(term)
        return principal_components(self.design, self.solution, curve, *self._times(times), self._schema.subject)

    def plot_coefficients(self, *, level: float = 0.95, simultaneous: bool = False) -> Any:
        """Draw each coefficient curve with its band, and return the matplotlib figure."""
        table = self.coefficients(level=level, simultaneous=simultaneous)
        return plots.coefficients(table, self._schema.time.name, self._response_name, _caption(level, simultaneous))

    @in_float64
    def plot_subjects(self, subjects: Any = None, *, level: float = 0.95, simultaneous: bool = False) -> Any:
        """Draw a panel for each subject, by default the first 12, and return the matplotlib figure.

        Covariates that change with time are interpolated between the subject's rows.
        """
        subjects = self.design.subjects[:12] if subjects is None else checks.as_labels(subjects)
        if not subjects or (unknown := [label for label in subjects if label not in self.design._index]):
            raise ValueError(f"subjects must list subjects of the fit, but has {unknown if subjects else 'none'}.")
        rows, (time, labels), points, observed = self._rows, self._times(None), [], []
        blocks = self.design._blocks(rows.subject)
        for label in subjects:
            own = np.flatnonzero(blocks == self.design._index[label])
            own, block = own[np.argsort(rows.time[own])], np.full(len(time), self.design._index[label])
            x, z = (np.column_stack([np.interp(time, rows.time[own], c) for c in a[own].T]) for a in (rows.x, rows.z))
            points.append(Points(time, x, z, block, block))
            observed.append(pd.Series(rows.y[own], self._schema.time.decode(self._in_period(rows.time[own]))))
        table = Curves(self.design, self.solution).table(
            Points(*map(np.concatenate, zip(*points))), level, simultaneous
        )
        curves = (curve.set_axis(labels) for _, curve in table.groupby(np.arange(len(table)) // len(time)))
        panels = list(zip((f"{self._schema.subject} {label}" for label in subjects), curves, observed))
        return plots.subjects(panels, self._schema.time.name, self._response_name, _caption(level, simultaneous))

    def plot_diagnostics(self) -> Any:
        """Draw the weighted residuals against the fit, time and normal quantiles; return the matplotlib figure."""
        residuals = (self._rows.y - self._fitted_values) * np.sqrt(self._rows.weights)
        return plots.diagnostics(
            self._schema.time.decode(self._rows.time), self._fitted_values, residuals, self._response_name
        )

    @in_float64
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file, for `load`. The file holds the fitted rows, ids included."""
        bases = self.design.fixed_basis, self.design.random_basis
        store.write(path, store.Saved(self._schema, self._rows, bases, self._options, self._record, self._deviance()))

    def __repr__(self) -> str:
        sizes = f"rows={self.n_rows}, subjects={self.n_subjects}"
        return f"Fit({self._schema.terms.formula!r}, {sizes}, converged={self.converged})"

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(self.summary()).replace("$", "&#36;")}</pre>'

    @functools.cached_property
    def _fitted_values(self) -> Array:
        return self.predict()["estimate"].to_numpy()

    @property
    def _response_name(self) -> str:
        return self._schema.names("y")[0]

    def _deviance(self) -> float:
        return float(reml(self.design, self._rows.y, self.solution.parameters))

    def _in_period(self, time: Array) -> Array:
        start, end = self.design.fixed_basis.domain
        outside = ((time < start) | (time > end)) & self.design.fixed_basis.periodic
        return np.where(outside, start + (time - start) % (end - start), time)

    def _times(self, times: Any) -> tuple[Array, pd.Index]:
        """Times as numbers, and in the data's units."""
        basis, axis = self.design.fixed_basis, self._schema.time
        time = np.linspace(*basis.domain, 101) if times is None else axis.encode_argument(times)
        require_in_domain(time, basis.domain, basis.periodic, axis)
        return time, axis.decode(time)

    def _random_curve(self, term: str | None) -> int:
        names = self._schema.names("z")
        if term is not None and term not in names:
            raise ValueError(f"There is no random term {term!r}. {frames.suggest(term, names)}")
        return 0 if term is None else names.index(term)

    def _read(self, data: Any, what: str, parts: str, weighted: bool, weights: Any = None) -> Rows:
        schema, basis = self._schema, self.design.fixed_basis
        if weighted and weights is None and schema.weights is not None:
            if schema.weights in frames.column_names(data, what):
                weights = schema.weights
            else:
                checks.warn(f"The fit has weights, but {what} has no column of them, so its rows get a weight of 1.")
        rows = schema.read(data, what, parts, weights)
        require_in_domain(rows.time, basis.domain, basis.periodic, schema.time)
        return rows

    def _locate(self, new: Any, kind: str, history: Any, weights: Any, *options: Any) -> tuple[Rows, Points, Curves]:
        if kind not in KINDS:
            raise ValueError(f"kind must be one of {KINDS}, not {kind!r}.")
        if history is not None and kind == "population":
            raise ValueError('A history does not change the population curve. Use kind="subject".')
        if weights is not None and (kind != "observation" or new is None):
            raise ValueError('weights are those of new measurements. Pass new rows, and kind="observation".')
        if new is None:
            rows = self._rows._replace(
                table_index=self._rows.table_index[self._rows.complete], complete=np.ones(self.n_rows, bool)
            )
            rows = rows._replace(subject=None) if kind == "population" else rows
        else:
            rows = self._read(new, "new", "x" if kind == "population" else "xz", kind == "observation", weights)
        visits = None if history is None else self._read(history, "history", "xzy", weighted=True)
        if visits is not None and not visits.complete.all():
            checks.warn(f"Dropped {(~visits.complete).sum()} rows of history with missing values.")
        points, blocks = locate(self.design, self._rows, rows, visits)
        return rows, points, dataclasses.replace(Curves(self.design, self.solution, *options), history=blocks)


def _caption(level: float, simultaneous: bool) -> str:
    return f"{100 * level:g}% {'simultaneous bands' if simultaneous else 'pointwise intervals'}"
