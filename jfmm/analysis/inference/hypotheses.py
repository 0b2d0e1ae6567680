"""Tests that a term's curve is zero, or constant."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import chdtrc

from jfmm.analysis import simulation
from jfmm.analysis.curves import Points
from jfmm.analysis.progress import progress
from jfmm.analysis.state import State, design_of
from jfmm.analysis.storage import saved_fit
from jfmm.arrays import (
    PredictOptions,
    Solution,
    SolveOptions,
    checked_options,
    chosen_covariance,
    predict_on_host,
    solve_on_host,
)
from jfmm.backend import inner, warn
from jfmm.reading import Schema, frames


@dataclasses.dataclass(frozen=True)
class TestResult:
    """The result of `Fit.test`.

    Attributes:
        statistic: For the bootstrap, the curves' mean squared z-score over time. Else twice the log ratio.
        p_value: The chance of so large a statistic, were the null true.
        degrees_of_freedom: Of the likelihood-ratio test's chi-square, and None for the bootstrap.
    """

    statistic: float
    p_value: float
    degrees_of_freedom: int | None = None


def columns_of_term(schema: Schema, name: str) -> list[int]:
    """The columns of x that a name stands for: a term, the column inside C(), or one level."""
    terms, names = schema.terms, schema.names("x")
    found = {term: columns for term, columns in schema.term_columns.items() if columns}
    # Where names collide, the later ones win: a column of the table comes before the intercept or a call.
    choices: dict[str, list[int]] = {}
    for spell in (
        lambda factor: factor.plain,
        lambda factor: f"`{factor.label}`" if factor.is_column else factor.label,
    ):
        choices |= {terms.label(term, spell): columns for term, columns in reversed(found.items())}
    choices |= {terms.label(term): columns for term, columns in found.items()}
    choices |= {column: [j] for j, column in enumerate(names)}
    for term, columns in found.items():
        if len(term.factors) == 1 and any(factor.is_column for factor in terms.factors_of([term])):
            choices[terms.label(term)] = columns
    if name not in choices:
        raise ValueError(f"The model has no term {name!r}. {frames.suggest(name, choices)}")
    return choices[name]


def run_test(state: State, term: str, null: str, method: str, replicates: int, seed: int) -> TestResult:
    if null not in ("zero", "constant") or method not in ("bootstrap", "lrt"):
        raise ValueError(f'null is "zero" or "constant", and method "bootstrap" or "lrt"; got {null!r} and {method!r}.')
    columns = columns_of_term(state.schema, term)
    if null == "constant" and columns[0] in state.schema.constant_columns:
        raise ValueError(f"{term!r} is constant by the model. Take it out of constant= to test that.")
    if state.options["covariance"] == saved_fit.UNSAVED:
        raise ValueError("A test refits the model, and a file cannot hold a Covariance of your own. Fit again.")
    if method == "lrt":
        return _likelihood_ratio(state, columns, null)
    return _bootstrap(state, columns, null, replicates, seed)


def _bootstrap(state: State, columns: list[int], null: str, replicates: int, seed: int) -> TestResult:
    """Refit responses drawn from the fitted model, with the null imposed on its mean.

    The variances are the full fit's. Those of a null fit would grow with the effect, and cost power.
    """
    if not isinstance(replicates, int | np.integer) or replicates < 19:
        raise ValueError(f"replicates must be an integer of at least 19, not {replicates!r}.")
    design, solution, rows, size = state.design, state.solution, state.rows, 25
    grid = np.quantile(rows.time, (np.arange(size) + 0.5) / size)
    points = Points.of_coefficients(grid, rows.x.shape[1], columns)
    # Each level, the reference included, is set against the levels' mean. Its shape is what is left after the
    # mean over time, and is known far better than its height, so "zero" looks at both.
    levels = np.eye(len(columns) + 1, len(columns)) - 1 / (len(columns) + 1)
    shape = np.eye(size) - 1 / size
    departure = shape if null == "constant" else np.vstack([shape, np.eye(size)])
    targets = state.curves.targets(points).combined(np.kron(levels, departure))
    targets = dataclasses.replace(targets, has_population=False)  # no interval is taken, so skip Student's t

    def statistic(solution: Solution) -> np.ndarray:
        found = predict_on_host(design, solution, targets, PredictOptions("second_order", True))
        return np.mean(np.asarray(found.estimate) ** 2 / np.maximum(np.asarray(found.mse), 1e-300), axis=-1)

    removed = design.fixed_basis(rows.time) @ solution.theta[columns].T
    if null == "constant":
        removed = removed - (design.fixed_basis(grid) @ solution.theta[columns].T).mean(axis=0)
    # The intercept's curve keeps what the term adds to the average row, unless it is itself under test.
    origin = inner(design).columns.origin[columns]
    mean = simulation.fixed_part(state) - np.sum((rows.x[:, columns] - origin) * removed, axis=1)

    observed, rng, extreme, failed = float(statistic(solution)), np.random.default_rng(seed), 0, 0
    given = state.options
    optimizer = None if given["optimizer"] == saved_fit.UNSAVED else given["optimizer"]
    options = _options(state, given["covariance"], given["method"], optimizer, given["max_steps"])
    extra = {"offset": rows.offset, "trials": rows.trials, "start": solution if options.revision.restarts else None}
    chunk = max(8, min(512, 10_000_000 // design.n_rows))
    with progress("Bootstrap") as stage:
        for start in range(0, replicates, chunk):
            stage(f"{start} of {replicates} refits")
            y = simulation.responses(state, mean, rng, min(chunk, replicates - start))
            refits = solve_on_host(design, y, options, given["lam"], given["eta"], **extra)
            extreme += int(np.sum(~(statistic(refits) < observed)))  # NaN counts against rejecting
            failed += int(np.sum(~np.asarray(refits.converged)))
    if failed:
        warn(f"{failed} of {replicates} bootstrap fits did not converge, so the p-value is uncertain.")
    return TestResult(observed, (1 + extreme) / (1 + replicates))


def _options(state: State, covariance: Any, method: str, optimizer: Any = None, max_steps: Any = None) -> SolveOptions:
    """A refit has the fit's kinds of noise and its estimator, which for an old file is that of its release."""
    options = checked_options(covariance, method, optimizer, max_steps, state.noise_model or "white", state.family)
    return options._replace(revision=state.revision)


def _likelihood_ratio(state: State, columns: list[int], null: str) -> TestResult:
    """The paper's test: two maximum-likelihood fits with unpenalised B-splines."""
    design, rows, without = state.design, state.rows, columns if null == "zero" else []
    if not inner(design).full_rank:
        raise ValueError('method="lrt" needs data that determine every coefficient. Fit with a smaller fixed_size.')
    if len(without) == rows.x.shape[1]:
        raise ValueError('method="lrt" needs a term besides the one under test. Use method="bootstrap".')
    reduced = design_of(state.schema, rows, (design.fixed_basis, design.random_basis), without, columns)
    options = _options(state, chosen_covariance(state.options["covariance"], state.options["method"]), "reml")
    options, extra = options._replace(method="likelihood"), {"offset": rows.offset, "trials": rows.trials}
    fits = [solve_on_host(each, rows.y, options, lam=0.0, **extra) for each in (reduced, design)]
    if not all(fit.converged for fit in fits):
        warn("A maximum-likelihood fit did not converge, so the likelihood ratio is not reliable.")
    statistic = max(float(inner(fits[0]).deviance) - float(inner(fits[1]).deviance), 0.0)  # type: ignore[arg-type]
    degrees = len(inner(design).columns.kept) - len(inner(reduced).columns.kept)
    return TestResult(statistic, float(chdtrc(degrees, statistic)), degrees)
