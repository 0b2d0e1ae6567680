"""One estimation problem: the objective as a function of the free parameters."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jfmm.backend import Array, Scalar, diagonal, join_diagonal, outer, xp
from jfmm.design import Model, Response
from jfmm.estimation.chart import Chart, chart, sigma_start
from jfmm.estimation.newton import Newton
from jfmm.estimation.optimize import Evaluation, Outcome, Search, minimize
from jfmm.estimation.revisions import CURRENT, Revision
from jfmm.estimation.valleys import Valleys
from jfmm.model import (
    NOISE_OFF_ZERO,
    RIDGE,
    SHRUNK,
    Deviance,
    Family,
    Likelihood,
    Noise,
    Structure,
    Variances,
    first_link,
    likelihood,
)

LOOK_AHEAD = np.arange(1, 33) / 8  # moves of log λ, up to the longest step
NEAR_LOG_LAM = 0.3  # from where Newton's step does better than that grid
# The scale of a half-normal prior on a curve's sd, for counts. Where most subjects have only zeros, the Laplace
# approximation overstates that sd severalfold. At an sd of 1 the prior is worth a twenty-fifth of a subject.
LINK_SPREAD = 5.0
SMOOTHEST_START = 3.0  # of log λ


class Start(NamedTuple):
    """An earlier fit's parameters, for a response of unit variance."""

    sigma: Float[Array, " g"]
    lam: Float[Array, " p"]
    rows: Noise | Family | None


@dataclasses.dataclass(frozen=True)
class Problem:
    """Estimation from a response of unit variance. The free parameters are x = (σ, φ, log λ unless `lam` is given)."""

    model: Model
    response: Response
    structure: Structure
    lam: Float[Array, " p"] | None
    restricted: bool = True
    rows: Noise | Family | None = None  # with φ at its start
    revision: Revision = CURRENT
    earlier: Start | None = None

    @property
    def log_lam_start(self) -> Array:
        # Start rough. From the smooth side, a fast oscillation hides behind a local minimum at a straight line.
        return np.full(len(self.model.roughness) if self.lam is None else 0, -2.0)

    @functools.cached_property
    def start(self) -> Array:
        sigma, rows, earlier = sigma_start(self.model, self.structure), self.rows, self.earlier
        cold = xp.concatenate([sigma, np.zeros(0) if rows is None else rows.phi, self.log_lam_start])
        if earlier is None:
            return cold
        if (earlier.sigma.shape, earlier.lam.shape) != (sigma.shape, self.model.units.lam.shape):
            raise ValueError("start comes from a model with other terms, levels, random basis or covariance.")
        phi = np.zeros(0) if rows is None else rows.adopt(earlier.rows)
        # A λ that has made a straight line would stay there.
        log_lam = xp.minimum(xp.log(earlier.lam), SMOOTHEST_START)[: len(self.log_lam_start)]
        warm = xp.concatenate([earlier.sigma, phi, log_lam])
        return xp.where(xp.isfinite(warm), warm, cold)

    @functools.cached_property
    def valleys(self) -> Valleys | None:
        if self.structure != SHRUNK:
            return None
        return Valleys.of(SHRUNK.scales(self.model.basis), len(self.model.units.eta), len(self.start))

    @property
    def first_link(self) -> Array | None:
        observed = self.response.rows
        return first_link(self.rows, observed) if isinstance(self.rows, Family) and observed is not None else None

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """σ, log λ and φ."""
        smoothing = len(self.start) - len(self.log_lam_start)
        g = smoothing - (0 if self.rows is None else len(self.rows.phi))
        return x[:g], x[smoothing : len(self.start)], x[g:smoothing]

    def chart(self, x: Array) -> Chart:
        off_zero = NOISE_OFF_ZERO * (self.revision.keeps_noise_off_zero and self.structure == SHRUNK)
        return chart(self.model, self.structure, self.split(x)[0], None if isinstance(self.rows, Family) else off_zero)

    def variances(self, x: Array, at: Chart | None = None) -> Variances:
        _, log_lam, phi = self.split(x)
        rows = None if self.rows is None else dataclasses.replace(self.rows, phi=phi)
        return Variances(
            *(at or self.chart(x)).components, xp.exp(log_lam) if self.lam is None else self.lam, None, rows
        )

    def likelihood(self, variances: Variances, link: Array | None = None) -> Likelihood:
        return likelihood(self.model, self.response, variances, self.restricted, link)

    def smoothing_gradient(self, log_lam: Array, slope: Array) -> Array:
        return slope + 2 * RIDGE * log_lam if self.lam is None else log_lam

    def smoothing_curvature(self, point: Deviance, share: Scalar) -> Array:
        if self.lam is not None:
            return np.zeros((0, 0))
        return point.smoothing_curvature(share) + 2 * RIDGE * np.eye(len(point.variances.lam))

    def smoothing_hessian(self, point: Deviance, log_lam: Array, gradient: Array, near: Array | bool) -> Array:
        """The Hessian in log λ, or for one that has far to go the curvature that would take it there.

        Toward a straight line the deviance flattens like 1/λ, down which Newton's own steps have a length of 1.
        """
        if self.lam is not None or not self.revision.looks_ahead:
            return self.smoothing_curvature(point, xp.where(near, 2.0, 0.75))
        moves = -xp.sign(gradient)[:, None] * LOOK_AHEAD
        slopes = point.smoothing_slopes(moves) + 2 * RIDGE * (log_lam[:, None] + moves)
        distance = xp.where(slopes * moves < 0, LOOK_AHEAD[-1], LOOK_AHEAD - LOOK_AHEAD[0] / 2).min(axis=1)
        far = distance >= NEAR_LOG_LAM
        return self.smoothing_curvature(point, 2.0) * outer(~far) + np.eye(len(far)) * far * xp.abs(gradient) / distance

    def rounding(self, variances: Variances) -> Array:
        """The error in the deviance, which grows as the noise vanishes, or as counts and their log factorials grow."""
        rows, observed, n = variances.rows, self.response.rows, self.model.blocks.n_rows
        if not isinstance(rows, Family) or observed is None:
            return n * (1e-13 + 1e-15 / variances.noise)
        sizes = xp.abs(observed.y).sum() + (0.0 if observed.trials is None else observed.trials.sum())
        return 1e-8 + 1e-13 * (sizes + n * xp.exp(xp.abs(rows.phi)).sum())  # the first is the mode's own error

    def objective(self, x: Array, near: Array | bool, link: Array | None = None) -> Evaluation:
        """The penalised deviance."""
        log_lam, at = self.split(x)[1], self.chart(x)
        variances = self.variances(x, at)
        point = self.likelihood(variances, link)
        slopes, (penalty, in_phi, phi_bend) = point.slopes(), row_penalty(variances)
        gradient = slopes.components
        if self.rows is not None and self.rows.is_count and self.structure == SHRUNK:
            penalty += diagonal(variances.omega).sum() / LINK_SPREAD**2
            gradient = gradient._replace(omega=gradient.omega + np.eye(self.model.basis.size) / LINK_SPREAD**2)
        in_lam = self.smoothing_gradient(log_lam, slopes.log_lam)
        in_x = xp.concatenate([at.pull_back(gradient), slopes.phi + in_phi, in_lam])

        def hessian() -> Array:
            information, theta_slopes = point.curvature(at.directions(), slopes, xp.where(near, 2.0, 0.5))
            information += join_diagonal(at.bend(gradient, near), phi_bend)
            cross = point.white.smoothing_cross(theta_slopes)[: len(log_lam)] * near
            of_lam = self.smoothing_hessian(point.white, log_lam, in_lam, near)
            found = xp.vstack([xp.hstack([information, cross.T]), xp.hstack([cross, of_lam])])
            return found if self.valleys is None else found + xp.where(near, self.valleys.bend(x, in_x, found), 0.0)

        value = point.value + at.penalty + penalty + RIDGE * log_lam @ log_lam
        return Evaluation(value, in_x, hessian, self.rounding(variances), point.data.link)

    def minimize(self, start: Array, search: Search) -> Outcome:
        newton = Newton(self.valleys, is_rough=isinstance(self.rows, Family))
        return minimize(self.objective, start, search.optimizer, search.max_steps, self.first_link, newton)


def row_penalty(variances: Variances) -> tuple[Scalar, Array, Array]:
    """The penalty on φ, with its gradient and Hessian."""
    value, gradient, bend = (0.0, np.zeros(0), np.zeros(0)) if variances.rows is None else variances.rows.penalty()
    return value, gradient, np.diag(bend)
