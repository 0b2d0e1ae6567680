"""For counts, how θ and the objective really change with the curves' total spread.

A larger spread flattens the mean over subjects, and θ must grow to make up for it. The working problem holds its
weights fixed, and so misses about half of that slope and overstates the information. One more fit of the link, a
little way along the likeliest path to a larger spread, measures both.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jfmm.backend import Array, diagonal, outer, resize, xp
from jfmm.estimation.problem import Problem
from jfmm.model import Likelihood, Sensitivity

PROBE = 0.1  # standard errors: short enough to be linear, and far above the search's error
LEAST_INFORMATION = 0.1  # of the working problem's. A flatter objective is no longer quadratic.


class _Path(NamedTuple):
    step: Float[Array, " x"]  # in σ and φ, one standard error long
    progress: Float[Array, " x"]  # from any change in those, how many such steps it makes


def _likeliest_path(sensitivity: Sensitivity) -> _Path:
    V = sensitivity.covariance
    slope = resize(diagonal(sensitivity.directions.omega).sum(axis=(1, 2)), len(V))
    sd = xp.sqrt(slope @ V @ slope + np.finfo(float).tiny)
    return _Path(V @ slope / sd, slope / sd)


def with_measured_spread(problem: Problem, x: Array, point: Likelihood, sensitivity: Sensitivity) -> Sensitivity:
    """With V and θ's slopes corrected along that path. `x` is the minimum, and `point` the likelihood there."""
    path = _likeliest_path(sensitivity)
    step = resize(path.step, len(x))
    probe, there = problem.evaluated(x + PROBE * step, True, point.data.link)

    # By the working problem, the objective's second derivative along the step is 2.
    information = xp.clip(probe.gradient @ step / (2 * PROBE), LEAST_INFORMATION, 1.0)
    covariance = sensitivity.covariance + (1 / information - 1) * outer(path.step)

    slopes = point.theta_slopes(sensitivity.directions)
    missed = (there.white.theta - point.white.theta) / PROBE - slopes @ path.step
    return sensitivity._replace(covariance=covariance, theta_slopes=slopes + missed[:, None] * path.progress)
