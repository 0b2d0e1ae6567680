"""The analyst's calls, against the array layer and against what they mean."""

import numpy as np
import oracle
import pandas as pd
import pytest
from cases import dense_of, fit, visits
from numpy.testing import assert_allclose
from scipy import stats

import jfmm

DATA = visits()
TIMES = np.linspace(0.1, 0.9, 5)


@pytest.fixture(scope="module")
def fitted():
    return fit(DATA)


def beyond_basis(fitted):
    """The variance that the fit takes for noise, though it is a curve's."""
    (tail,) = fitted._state.record["tail"]  # noqa: SLF001
    assert 0 < tail < fitted.noise_sd**2 / 2
    return tail


def test_both_layers_give_the_same_numbers(fitted):
    x = np.c_[np.ones(len(DATA)), DATA.x]
    design = jfmm.Design.from_arrays(DATA.t, DATA.id, x)
    found = jfmm.predict(design, jfmm.solve(design, DATA.y), design.targets(DATA.t, DATA.id, x))
    assert_allclose(fitted.predict().T, [found.estimate, found.mse**0.5, *found.interval()], rtol=1e-8)
    assert_allclose(fitted.fitted + fitted.residuals, DATA.y)


def test_the_three_kinds(fitted):
    subject, observation = (fitted.predict(DATA, kind=kind) for kind in ("subject", "observation"))
    assert_allclose(observation.se**2, subject.se**2 - beyond_basis(fitted) + fitted.noise_sd**2)
    population = fitted.predict({"t": TIMES, "x": 0.0}, kind="population")
    assert_allclose(population, fitted.coefficients(TIMES).iloc[:5, 2:])
    assert np.all((population.upper - population.estimate) / population.se > 1.961)  # Student's t


def test_summary(fitted):
    text = fitted.summary()
    assert all(part in text for part in ("Rows: 180", "30, with 6 to 6", f"{fitted.noise_sd:.4g}", "Converged in"))
    design, parameters = fitted.design, fitted.solution.parameters
    W = oracle.rows_of(np.c_[np.ones(180), DATA.x - DATA.x.mean()], design.fixed_basis(DATA.t))
    Sigma = fitted.covariance(DATA.t).to_numpy() * np.equal.outer(*[DATA.id.to_numpy()] * 2)
    gram = W.T @ np.linalg.solve(Sigma + fitted.noise_sd**2 * np.eye(180), W)
    hat = np.linalg.solve(gram + np.kron(np.diag(parameters.lam), design.fixed_basis.roughness()), gram)
    assert all(f"{edf:.2f}\n" in text for edf in np.diag(hat).reshape(2, -1).sum(axis=1))


def test_names_stay_text():
    fitted = fit(DATA.rename(columns={"x": "<b>$x^$"}), "y ~ `<b>$x^$`")
    assert "&lt;b&gt;&#36;x^&#36;" in fitted._repr_html_()
    figure = fitted.plot_coefficients()
    figure.canvas.draw()  # as mathematics, the title would not parse
    assert figure.axes[1].get_title() == "<b>$x^$"


def test_a_new_subject_with_a_fitted_subjects_rows_gets_their_curve(fitted):
    own = DATA[DATA.id == 4]
    assert_allclose(fitted.predict(own.assign(id="new"), history=own.assign(id="new")), fitted.predict(own))


def test_a_new_subject_without_rows(fitted):
    with pytest.warns(UserWarning, match="^2 subject") as caught:
        found = fitted.predict({"id": ["a", "b", "a", "b", "a"], "t": TIMES, "x": 1.0})
    population = fitted.predict({"t": TIMES, "x": 1.0}, kind="population")
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(found.estimate, population.estimate)
    assert_allclose(found.se**2, population.se**2 + np.diag(fitted.covariance(TIMES)) + beyond_basis(fitted))


@pytest.mark.parametrize("eta", [None, 0.001])
def test_history_adds_to_a_fitted_subjects_rows(eta):
    """The predictor is linear in the old and the new rows, so full matrices give its error's variance."""
    fitted = fit(DATA.assign(x=DATA.x - DATA.x.mean()), fixed_size=6, random_size=4, eta=eta)
    extra = pd.DataFrame({"id": 2, "t": [0.35, 0.8, 0.9], "x": [0.5, 0.1, 0.2], "y": [1.0, -1.0, 0.3]})
    both = pd.concat([DATA.assign(x=DATA.x - DATA.x.mean()), extra])
    case = oracle.Case(
        *(np.array(a) for a in (both.t, both.id, np.c_[np.ones(183), both.x], np.ones((183, 1)), both.y)),
        np.ones(183),
        6,
        4,
    )
    case.fixed, case.random = (
        oracle.splines(size, b.knots) for size, b in ((6, fitted.design.fixed_basis), (4, fitted.design.random_basis))
    )
    case.fixed_roughness, (case.W, case.U) = (
        oracle.roughness(case.fixed),
        case.targets(case.time, case.subject, case.x, case.z),
    )
    dense = dense_of(case, fitted.solution.parameters)
    l, d = (part[0] for part in case.targets([0.6], [2], [[1, 0.3]], [[1.0]]))
    s, a, _ = dense.weights(l, d)
    old = np.linalg.solve(dense.Sigma_star[:180, :180], case.W[:180])
    Hi = np.linalg.inv(case.W[:180].T @ old + dense.Delta)
    c = s + np.r_[old @ Hi @ (a + dense.Delta @ Hi @ a), np.zeros(3)]
    found = fitted.predict({"id": 2, "t": 0.6, "x": 0.3}, history=extra, mse="known_variance")
    assert_allclose(found.estimate, c @ case.y)
    assert_allclose(found.se**2, c @ dense.Sigma @ c - 2 * c @ case.U @ dense.Omega @ d + d @ dense.Omega @ d)


def test_history_that_repeats_fitted_rows_warns(fitted):
    with pytest.warns(UserWarning, match="6 rows of history repeat"):
        fitted.predict(DATA[:1], history=DATA[:12])


def test_derivatives_are_in_the_users_units():
    fitted = fit(DATA.assign(t=50 * DATA.t))
    for derivative in (1, 2):

        def curve(t, derivative):
            return fitted.predict({"id": 3, "t": t, "x": 1.0}, derivative=derivative).estimate

        expected = (curve(50 * TIMES + 1e-4, derivative - 1) - curve(50 * TIMES - 1e-4, derivative - 1)) / 2e-4
        assert_allclose(curve(50 * TIMES, derivative), expected, rtol=1e-5)


def test_contrasts(fitted):
    effect = fitted.coefficients(0.5).iloc[1:, 2:]
    assert_allclose(fitted.contrast({"t": 0.5, "x": [1, 0]}, [1, -1]), effect)
    assert_allclose(fitted.contrast({"id": 3, "t": 0.5, "x": [1, 0]}, [1, -1]), effect)  # the subject cancels
    assert_allclose(fitted.contrast(DATA[:9], np.eye(9)), fitted.predict(DATA[:9]))
    with pytest.warns(UserWarning, match="2 subject"):
        strangers = fitted.contrast({"id": ["a", "b"], "t": 0.5, "x": 0}, [1, -1])
    assert_allclose(strangers.se**2, 2 * (fitted.covariance(0.5).iloc[0] + beyond_basis(fitted)))
    gap = fitted.contrast({"t": [0.2, np.nan], "x": 0}, [[1, 0], [1, 1]])
    assert gap.estimate.isna().tolist() == [False, True]


def test_bands_match_a_simulated_maximum(fitted):
    grid = np.linspace(0, 1, 60)
    rows, i, j = {"id": 3, "t": grid, "x": 1.0}, *np.indices((60, 60)).reshape(2, -1)
    # The band follows the smooth part. What lies beyond the basis only adds to the se.
    se = np.sqrt(fitted.predict(rows).se.to_numpy() ** 2 - beyond_basis(fitted))
    gaps = fitted.contrast(rows, np.eye(60)[i] - np.eye(60)[j]).se.to_numpy()
    gaps = np.sqrt(gaps**2 - 2 * beyond_basis(fitted) * (i != j))
    correlation = ((se[i] ** 2 + se[j] ** 2 - gaps**2) / (2 * se[i] * se[j])).reshape(60, 60)
    paths = np.random.default_rng(0).multivariate_normal(np.zeros(60), correlation, 40_000, method="eigh")
    band = fitted.predict(rows, simultaneous=True)
    assert 0.947 < np.mean(np.abs(paths).max(axis=1) < (band.upper - band.estimate)[0] / band.se[0]) < 0.96
    assert_allclose(fitted.predict({**rows, "t": grid[7]}, simultaneous=True), band[7:8])


def test_bootstrap_test():
    fitted = fit(DATA.assign(y=DATA.y + 2 * (DATA.group == "b")), "y ~ x + group")
    assert fitted.test("x", null="constant", replicates=39).p_value == 1 / 40
    assert fitted.test("group", replicates=39).p_value <= 0.05
    true_null = fitted.test("group", null="constant", replicates=39, seed=3)
    assert true_null.p_value > 0.05
    assert true_null == fitted.test("group", null="constant", replicates=39, seed=3)
    with pytest.raises(ValueError, match="Did you mean 'group'"):
        fitted.test("grup")


def test_likelihood_ratio_test():
    fitted = fit(DATA, fixed_size=6)
    result = fitted.test("x", null="constant", method="lrt")
    assert result.degrees_of_freedom == 5
    assert_allclose(result.p_value, stats.chi2.sf(result.statistic, 5))
    # At the same variances, the statistic would be the fall in the generalised sum of squares.
    Sigma = fitted.covariance(DATA.t).to_numpy() * np.equal.outer(*[DATA.id.to_numpy()] * 2)
    whiten, B = (
        np.linalg.inv(np.linalg.cholesky(Sigma + fitted.noise_sd**2 * np.eye(180))),
        fitted.design.fixed_basis(DATA.t),
    )
    null, full = (
        np.linalg.lstsq(whiten @ np.c_[B, W], whiten @ DATA.y)[1][0] for W in (DATA.x, B * DATA[["x"]].to_numpy())
    )
    assert 0.6 < result.statistic / (null - full) < 1.2


def test_constant_terms_are_generalised_least_squares():
    fitted = fit(DATA, "y ~ 1", constant="~ x + group", lam=0.0, fixed_size=6)
    W = np.c_[fitted.design.fixed_basis(DATA.t), DATA.x, DATA.group == "b", DATA.group == "c"]
    Sigma = fitted.covariance(DATA.t).to_numpy() * np.equal.outer(*[DATA.id.to_numpy()] * 2)
    scaled = np.linalg.solve(Sigma + fitted.noise_sd**2 * np.eye(180), W)
    variance = np.linalg.inv(W.T @ scaled)
    found = fitted.coefficients([0.1, 0.9]).iloc[2:]
    assert_allclose(found.estimate, (variance @ scaled.T @ DATA.y)[6:].repeat(2))
    assert_allclose(found.se, np.sqrt(np.diag(variance))[6:].repeat(2))
    assert f"{found.se.iloc[0]:.4g}" in fitted.summary()


def test_a_random_curve_for_a_covariate():
    rng, data = np.random.default_rng(1), visits(subjects=60, rows=8)
    data["dose"] = rng.normal(size=len(data))
    data["y"] += 2 * rng.normal(size=60)[data.id] * data.dose
    assert 1.5 < fit(data, random="~ 1 + dose").covariance(0.5, term="dose").iloc[0, 0] ** 0.5 < 2.5


def test_weights_scale_the_noise(fitted):
    weighted = fit(DATA.assign(w=4.0), weights="w")
    assert_allclose(weighted.noise_sd, 2 * fitted.noise_sd)
    assert_allclose(weighted.predict(DATA.assign(w=4.0), kind="observation"), fitted.predict(kind="observation"))
    with pytest.warns(UserWarning, match="weight of 1"):
        assert_allclose(
            weighted.predict(DATA, kind="observation"), weighted.predict(DATA, kind="observation", weights=1)
        )


def test_periodic_curves_repeat():
    fitted = fit(DATA, "y ~ 1", periodic=True, domain=(0, 1))
    for derivative in (0, 1):
        found = fitted.predict({"id": 2, "t": [1e-9, 1 - 1e-9, 3.0]}, derivative=derivative)
        assert_allclose(found, found.iloc[[0, 0, 0]], atol=1e-5)


def test_forecast_intervals_widen():
    se = fit(DATA, domain=(0, 1.5)).predict({"id": 2, "t": np.linspace(1, 1.5, 6), "x": 0}).se
    assert np.all(np.diff(se) > 0)


def test_components_rebuild_the_covariance_and_the_subjects(fitted):
    grid = (np.arange(2000) + 0.5) / 2000
    found = fitted.components(grid)
    assert_allclose(found.curves.T @ found.curves / 2000, np.eye(8), atol=1e-4)
    assert_allclose((found.curves * found.variances) @ found.curves.T, fitted.covariance(grid), atol=1e-10)
    assert_allclose(found.curves @ found.scores.loc[7], fitted.design.random_basis(grid) @ fitted.solution.alpha[7, 0])
    assert found.shares[:2].sum() > 0.95


def test_plots_show_the_fit(fitted):
    panel = fitted.plot_subjects([5, 2]).axes[1]
    assert panel.get_title() == "id 2"
    curve = fitted.predict({"id": 2, "t": panel.lines[0].get_xdata(), "x": DATA.x[12]})
    assert_allclose(panel.lines[0].get_ydata(), curve.estimate)
    assert_allclose(sorted(panel.lines[1].get_ydata()), sorted(DATA.y[12:18]))


def test_diagnostics_show_standardised_leave_one_out_residuals():
    fitted = fit(DATA, fixed_size=6, lam=0.0)
    B, same = fitted.design.fixed_basis(DATA.t), np.equal.outer(*[DATA.id.to_numpy()] * 2)
    W = np.c_[B, B * DATA[["x"]].to_numpy()]
    inverse = np.linalg.inv(fitted.covariance(DATA.t).to_numpy() * same + fitted.noise_sd**2 * np.eye(180))
    P = inverse - inverse @ W @ np.linalg.solve(W.T @ inverse @ W, W.T @ inverse)
    residuals, y = P @ DATA.y / np.sqrt(np.diag(P)), DATA.y.to_numpy()
    order, dots = np.argsort(residuals), fitted.plot_diagnostics().axes[0].lines[0]
    assert_allclose(dots.get_data(), [(y - P @ y / np.diag(P))[order], residuals[order]], atol=1e-8)


def test_theorem3_warns_when_the_jacobian_is_nearly_singular():
    with pytest.warns(UserWarning, match="nearly singular"):
        fit(DATA, covariance="unstructured", fixed_size=6, random_size=6).predict(DATA[:1], mse="theorem3")


def test_a_refit_on_other_rows_compiles_nothing(fitted, compilations):
    fitted.predict()
    before = compilations()
    fit(DATA[DATA.id > 3].sample(frac=0.9, random_state=0)).predict()
    assert compilations() == before


@pytest.mark.parametrize(
    ("ids", "message"), [(["3"], "'id' is '3', which is not 3"), ([3, "3"], "not 3"), ([8], "No row of the history")]
)
def test_a_history_that_is_not_used_is_named(fitted, ids, message):
    with pytest.warns(UserWarning, match=message):
        fitted.predict({"id": 3, "t": 0.2, "x": 0}, history={"id": ids, "t": 0.4, "x": 0, "y": 1.0})


def test_a_history_may_be_empty_or_hold_other_subjects(fitted):
    row = {"id": 3, "t": 0.2, "x": 0}
    history = DATA[12:24].assign(t=0.4)
    assert_allclose(fitted.predict(row, history=history), fitted.predict(row, history=history[6:]))
    assert_allclose(fitted.predict(row, history=history[:0]), fitted.predict(row))


def test_numpy_may_be_set_to_raise(fitted):
    expected = fitted.predict(simultaneous=True)
    with np.errstate(all="raise"):
        assert_allclose(fitted.predict(simultaneous=True), expected)
        fitted.plot_coefficients(simultaneous=True)
        fitted.plot_difference({"id": 1}, {"id": 2})
        assert set(np.geterr().values()) == {"raise"}
