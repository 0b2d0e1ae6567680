"""Functional linear mixed models on JAX. The names in `__all__`, and in `jfmm.study.__all__`, are public."""

from jfmm.core.basis import BSpline
from jfmm.core.covariance import Covariance
from jfmm.core.design import Design
from jfmm.core.formulas import estimating_equations, marginal_covariance, projection, reml
from jfmm.core.model import Parameters
from jfmm.core.predictor import Prediction, predict
from jfmm.core.solution import Solution, Status
from jfmm.core.solver import evaluate, solve

__version__ = "0.1.0"

__all__ = [
    "BSpline",
    "Covariance",
    "Design",
    "Parameters",
    "Prediction",
    "Solution",
    "Status",
    "estimating_equations",
    "evaluate",
    "marginal_covariance",
    "predict",
    "projection",
    "reml",
    "solve",
]
