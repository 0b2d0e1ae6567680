"""Functional linear mixed models on JAX. The names in `__all__`, and in `jfmm.study.__all__`, are public."""

import importlib as _importlib
import typing as _typing

from jfmm.core.basis import BSpline
from jfmm.core.covariance import Covariance
from jfmm.core.design import Design
from jfmm.core.formulas import estimating_equations, marginal_covariance, projection, reml
from jfmm.core.model import Parameters
from jfmm.core.predictor import Prediction, predict
from jfmm.core.solution import Solution, Status
from jfmm.core.solver import evaluate, solve

if _typing.TYPE_CHECKING:
    from jfmm import study
    from jfmm.analysis.fitting import fit, load
    from jfmm.analysis.result import Fit

__version__ = "0.1.0"

__all__ = [
    "BSpline",
    "Covariance",
    "Design",
    "Fit",
    "Parameters",
    "Prediction",
    "Solution",
    "Status",
    "estimating_equations",
    "evaluate",
    "fit",
    "load",
    "marginal_covariance",
    "predict",
    "projection",
    "reml",
    "solve",
    "study",
]

# These need pandas and formulaic, which take a second to import.
_LAZY = {"fit": "analysis.fitting", "load": "analysis.fitting", "Fit": "analysis.result", "study": "study"}


def __getattr__(name: str) -> _typing.Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jfmm' has no attribute {name!r}")
    module = _importlib.import_module(f"jfmm.{_LAZY[name]}")
    return module if name == "study" else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
