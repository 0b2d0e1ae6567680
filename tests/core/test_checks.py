import jax
import numpy as np
import pytest
from cases import design_of, random_case, random_parameters

import jfmm

CASE = random_case(0)
DESIGN = design_of(CASE)
ARRAYS = {"time": CASE.time, "subject": CASE.subject, "x": CASE.x}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": CASE.time[1:]}, "same length"),
        ({"x": CASE.x[1:]}, r"x must have shape \[63, columns\]"),
        ({"time": np.r_[np.nan, CASE.time[1:]]}, "time is nan in row 0"),
        ({"z": CASE.z * [1, np.inf]}, "z is -?inf"),
        ({"x": CASE.x.astype(str)}, "x must be an array of real numbers"),
        ({"subject": [None, *CASE.subject[1:]]}, "missing labels"),
        ({"subject": 0 * CASE.subject}, "one subject"),
        ({"time": 0 * CASE.time}, "one distinct"),
        ({"x": np.c_[CASE.x, CASE.time]}, "Collinear terms: column 0 of x, column 2 of x"),
        ({"z": np.ones((63, 2))}, "random terms"),
        ({"weights": CASE.weights - 1}, "weights must be positive"),
        ({"fixed_basis": jfmm.BSpline(5, (0, 0.5))}, "domain="),
        ({"x": np.ones((63, 101))}, "limit of 2000"),
    ],
)
def test_bad_design(change, message):
    with pytest.raises(ValueError, match=message):
        jfmm.Design.from_arrays(**ARRAYS | change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": CASE.y[1:]}, r"y must have shape \[63\]"),
        ({"method": "ml"}, "method must be"),
        ({"covariance": "diagonal"}, "covariance must be"),
        ({"method": "em", "covariance": "shrunk"}, "unstructured"),
        ({"lam": -1.0}, "not negative"),
        ({"lam": [1.0, 2.0, 3.0]}, "each of 2 curves"),
        ({"max_steps": 0}, "positive integer"),
        ({"covariance": jfmm.Covariance([0.0], lambda sigma, basis: sigma)}, "matrix with 4 rows"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jfmm.solve(DESIGN, **{"y": CASE.y} | options)


def test_bad_parameters():
    good = vars(random_parameters(0))
    for change, message in (("noise_variance", "positive number"), ("omega", "semi-definite")):
        with pytest.raises(ValueError, match=message):
            jfmm.evaluate(DESIGN, CASE.y, jfmm.Parameters(**good | {change: -good[change]}))


def test_bad_targets():
    with pytest.raises(ValueError, match=r"x must have shape \[2, 2\]"):
        DESIGN.targets([0.1, 0.2], None, np.ones((2, 3)))
    with pytest.warns(UserWarning, match="1 subject.*'0'"):
        DESIGN.targets([0.1, 0.2], ["0", 0.0], [1, 0], [1, 0])


def test_the_papers_formulas_need_full_rank():
    design = design_of(CASE, fixed_basis=jfmm.BSpline(40))
    solution = jfmm.evaluate(design, CASE.y, random_parameters(0))
    with pytest.raises(ValueError, match="full rank"):
        jfmm.predict(design, solution, design.targets(0.5, None, [1, 0]), mse="first_order")
    with pytest.raises(ValueError, match="another design"):
        jfmm.predict(DESIGN, solution, DESIGN.targets(0.5, None, [1, 0]))


def test_float32_is_refused_with_the_fix():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        jfmm.solve(DESIGN, CASE.y)
