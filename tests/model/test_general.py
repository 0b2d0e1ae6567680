"""Levels, noise models and families against full matrices and finite differences."""

import dataclasses

import general
import numpy as np
import oracle
import pytest
from general import LAYOUTS, Dense, case_of, new_rows
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp

import jfmm
from jfmm.arrays import checked_response
from jfmm.arrays.options import first_rows
from jfmm.backend import inner, using_numpy
from jfmm.estimation import Problem
from jfmm.model import BUILT_IN

pytestmark = pytest.mark.filterwarnings("ignore:.*not in the design")
NOISES = [(), ("varying",), ("serial",), ("varying", "serial")]
MODELS = [(name, noise) for name in LAYOUTS for noise in NOISES if name != "one row a cell" or "serial" not in noise]
SHAPES = {"binomial": {}, "poisson": {}, "negative_binomial": {"shape": 2.5}, "student": {"shape": 5.0}}


@pytest.mark.parametrize(("name", "noise"), MODELS)
def test_gaussian_models_equal_full_matrices(name, noise):
    case = case_of(name)
    design, parameters, new = case.design(), case.parameters(noise), new_rows(case)
    dense, solution, targets = (
        Dense(case, parameters),
        jfmm.evaluate(design, case.y, parameters),
        case.targets(design, new),
    )
    assert_allclose(jfmm.reml(design, case.y, parameters), dense.deviance(), rtol=1e-10)
    assert_allclose(np.ravel(solution.theta), dense.theta, atol=1e-8)
    assert_allclose(jfmm.marginal_covariance(design, parameters).to_dense(), dense.Sigma, atol=1e-10)
    assert_allclose(jfmm.projection(design, parameters).to_dense(), dense.P, atol=1e-8)
    for observation in (False, True):
        found = jfmm.predict(design, solution, targets, mse="known_variance", observation=observation)
        estimate, _, m1 = dense.predict(new, observation)
        assert_allclose(found.estimate, estimate, atol=1e-8)
        assert_allclose(found.mse, np.diag(m1), rtol=1e-8)
    weights = np.random.default_rng(0).normal(size=(3, len(new.time)))
    found = jfmm.predict(design, solution, targets.combined(weights), mse="known_variance")
    assert_allclose(found.mse, np.diag(weights @ dense.predict(new)[2] @ weights.T), rtol=1e-8)


@pytest.mark.parametrize("name", ["nested", "crossed", "nested and crossed"])
def test_effects_add_up_to_the_fitted_curves(name):
    case = case_of(name)
    design, parameters, rows = case.design(), case.parameters(), case.rows
    solution, dense = jfmm.evaluate(design, case.y, parameters), Dense(case, parameters)
    units, total = inner(design).grouping.units(rows.labels.T.tolist()), 0.0
    for alpha, unit, columns in zip((solution.alpha, *solution.effects), units.T, case.random):
        total += np.einsum("nq,nk,nqk->n", rows.z[:, columns], general.RANDOM(rows.time), np.asarray(alpha)[unit])
    assert_allclose(total, dense.G @ dense.P @ case.y, atol=1e-8)


@pytest.mark.parametrize("name", ["long curves", "nested", "crossed"])
def test_a_history_equals_full_matrices(name):
    whole = case_of(name)
    kept = (whole.rows.labels[:, 0] != 1) & (np.arange(len(whole.y)) % 4 > 0)
    case, parameters = dataclasses.replace(whole, rows=whole.rows[kept], y=whole.y[kept]), whole.parameters(NOISES[3])
    design, rows, new = case.design(), whole.rows, whole.rows[:30]
    new.time = new.time**2
    history = inner(design).history(rows.labels.T.tolist(), (rows.time, rows.x, rows.z, rows.weights), whole.y)
    units = history[0].units(new.labels.T.tolist())
    targets = inner(design).targets(new.time, units, new.x, new.z, 0, new.weights, history)
    solution = jfmm.evaluate(design, case.y, parameters)
    found = jfmm.predict(design, solution, targets, mse="known_variance", observation=True)
    estimate, _, m1 = Dense(case, parameters).predict(new, True, Dense(whole, parameters))
    assert_allclose(found.estimate, estimate, atol=1e-8)
    assert_allclose(found.mse, np.diag(m1), rtol=1e-8)


@pytest.mark.parametrize(("name", "noise"), [("long curves", NOISES[3]), ("nested", ()), ("crossed", NOISES[2])])
def test_second_order_pays_for_the_slope_of_the_estimate(name, noise):
    case = case_of(name)
    design, base, new = case.design(), case.parameters(noise), new_rows(case)
    curves, shapes = len(base.omega), 5 * ("varying" in noise)

    def at(x):
        moved = {"varying": base.varying + x[1 + curves :][:5]} if shapes else {}
        moved |= {"serial": [expit(np.log(0.7 / 0.3) + x[-2]), 0.15 * np.exp(x[-1])]} if noise else {}
        omega = base.omega * np.exp(x[1 : 1 + curves, None, None])
        return Dense(case, dataclasses.replace(base, noise_variance=0.3 * np.exp(x[0]), omega=omega, **moved))

    def naive(dense):
        return general.fixed(new) @ dense.theta + case.curves(dense.parameters, new, case.rows) @ dense.P @ case.y

    zero = np.zeros(1 + curves + shapes + 2 * bool(noise))
    dense, J = at(zero), oracle.differences(lambda x: naive(at(x)), zero)
    v = oracle.differences(lambda x: at(x).Sigma @ dense.P @ case.y, zero)
    penalty = np.r_[np.zeros(1 + curves), [0.1, 4, 9, 16, 25][:shapes], [0.25] * 2 * bool(noise)]
    V = 2 * np.linalg.inv(v.T @ dense.P @ v + 2 * np.diag(penalty))
    found = jfmm.predict(design, jfmm.evaluate(design, case.y, base), case.targets(design, new))
    assert_allclose(found.mse, np.diag(dense.predict(new)[1] + 2 * J @ V @ J.T), rtol=1e-4)


def family_case(name, family):
    case, rng = case_of(name, weighted=False), np.random.default_rng(3)
    offset, trials = rng.normal(size=len(case.y)) / 3, rng.integers(1, 4, len(case.y))
    if family != "student":
        case.y = rng.binomial(trials, expit(case.y)) if family == "binomial" else rng.poisson(np.exp(case.y / 2))
    return case, {"offset": offset} | ({"trials": trials} if family == "binomial" else {})


@pytest.mark.parametrize("family", SHAPES)
@pytest.mark.parametrize("name", ["short curves", "long curves", "nested", "crossed"])
def test_families_equal_a_dense_laplace_approximation(name, family):
    case, given = family_case(name, family)
    design, parameters, new = case.design(), case.parameters(**SHAPES[family]), new_rows(case)
    deviance, working = general.laplace(case, parameters, family, **given)
    assert_allclose(jfmm.reml(design, case.y, parameters, family=family, **given), deviance, atol=1e-6, rtol=0)
    solution = jfmm.evaluate(design, case.y, parameters, family=family, **given)
    found = jfmm.predict(design, solution, case.targets(design, new), mse="known_variance")
    estimate, _, m1 = working.predict(new)
    assert_allclose(found.estimate, estimate, atol=1e-6)
    assert_allclose(found.mse, np.diag(m1), rtol=1e-6)


def test_laplace_is_close_to_quadrature_on_a_tiny_case():
    """Random intercepts and one constant mean, so that the integral has two nested dimensions."""
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(6), 8)
    y = rng.poisson(np.exp(2 + 0.5 * rng.normal(size=6))[subject])
    bases = {"fixed_basis": jfmm.BSpline(4), "random_basis": jfmm.BSpline(4)}
    design = jfmm.Design.from_arrays(rng.uniform(size=48), subject, np.ones(48), constant=[0], **bases)
    grid = np.linspace(-6, 8, 1401)
    by_subject = general.stats.poisson.logpmf(y.reshape(6, 8, 1), np.exp(grid)).sum(axis=1)

    def both(sd):
        prior = general.stats.norm.logpdf(grid, grid[500:1100, None], sd)
        exact = -2 * logsumexp(logsumexp(by_subject[:, None] + prior, axis=2).sum(axis=0))
        return exact, jfmm.reml(design, y, jfmm.Parameters(1.0, np.full((1, 4, 4), sd**2), 0.0, 0.0), family="poisson")

    exact, laplace = np.diff([both(sd) for sd in (0.15, 0.5, 1.0)], axis=0).T
    assert np.abs(exact).min() > 1
    assert_allclose(laplace, exact, atol=0.02)


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("kind", ["white", "varying", "both", *SHAPES])
@pytest.mark.parametrize("name", ["short curves", "long curves", "nested and crossed"])
def test_the_objective_has_its_gradient(name, kind, restricted):
    family, noise = (kind, ()) if kind in SHAPES else ("gaussian", NOISES[{"white": 0, "varying": 1, "both": 3}[kind]])
    case, given = family_case(name, family) if kind in SHAPES else (case_of(name), {})
    layout, rng = inner(case.design()), np.random.default_rng(0)
    response = checked_response(layout, case.y, family, True, **given).response
    model, rows = layout.model_with(rows=True), first_rows(layout, noise, family)
    problem = Problem(model, response, BUILT_IN["shrunk"], None, restricted, rows)
    with using_numpy():
        x = problem.start + 0.2 * rng.normal(size=len(problem.start))
        x[1:] += 1.0 * (kind == "student") * (np.arange(1, len(x)) == len(x) - 4)  # a scale with one mode
        directions = rng.normal(size=(3, len(x)))
        directions[:, len(x) - 2 :] *= restricted  # the plain likelihood has no λ
        slopes = oracle.differences(lambda c: problem.objective(x + c @ directions, True).value, np.zeros(3), 1e-4)
        assert_allclose(directions @ problem.objective(x, True).gradient, slopes, rtol=1e-4, atol=2e-3)
