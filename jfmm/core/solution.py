"""What a fit returns."""

import dataclasses
import enum
from typing import NamedTuple

import jax
from jaxtyping import Bool, Float, Int

from jfmm.core.arrays import Array
from jfmm.core.compress import Response
from jfmm.core.model import Components, Parameters, Variances


class Status(enum.IntEnum):
    """How a fit ended. The first three count as converged.

    Attributes:
        CONVERGED: The estimates lie inside the parameter space.
        ZERO_VARIANCE: A variance between subjects is zero, or the data say nothing about it.
        NOISE_FLOOR: The noise variance is zero, and is held at 1e-10 of the response's variance.
        MAX_STEPS: The steps ran out.
        STALLED: No step improves the objective, or it is not finite.
        NO_ROOT: The estimating equations have no root inside the parameter space.
        INVALID_DATA: The response or the parameters are not finite, or the response has no variation.
    """

    CONVERGED = 0
    ZERO_VARIANCE = 1
    NOISE_FLOOR = 2
    MAX_STEPS = 3
    STALLED = 4
    NO_ROOT = 5
    INVALID_DATA = 6


class Sensitivity(NamedTuple):
    """What the MSE needs to know of the estimated parameters σ, in place of the map from them."""

    directions: Components  # ∂σ²/∂σ and ∂Ω/∂σ
    covariance: Float[Array, "g g"]  # V
    log_lam_covariance: Float[Array, "p p"]  # V_λ
    bend: Float[Array, "g g"]  # what the map's curvature and the penalty add to D


class Inner(NamedTuple):
    """A fit in the inner units."""

    variances: Variances
    response: Response  # less its straight lines
    line: Float[Array, " P"]  # their part of θ
    sensitivity: Sensitivity
    deviance: Float[Array, ""] | None  # only a fresh fit has it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """A fit, in plain B-spline coefficients and the data's units. For a batch, each field has a leading axis.

    Attributes:
        parameters: The variances and penalties.
        theta: θ~, the coefficients of the fixed curves, before bias correction.
        alpha: α~, those of the random curves, with subjects in order of first appearance.
        converged: Whether the fit can be used. If not, its derivatives are NaN.
        status: A value of `Status`.
        steps: The optimizer's steps.
    """

    parameters: Parameters
    theta: Float[Array, "p size"]
    alpha: Float[Array, "subject q L"]
    converged: Bool[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    _inner: Inner = dataclasses.field(repr=False)
