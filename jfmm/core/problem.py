"""One estimation problem: the map from a vector of free parameters to the variances, and its objective."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfmm.core.arrays import Array
from jfmm.core.compress import Response
from jfmm.core.covariance import RIDGE, Covariance
from jfmm.core.linalg import diagonal, join_diagonal, pseudo_inverse
from jfmm.core.model import Components, Model, Variances
from jfmm.core.optimize import Local
from jfmm.core.reml import Deviance, deviance
from jfmm.core.solution import Sensitivity

NOISE_FLOOR = 1e-10


@dataclasses.dataclass(frozen=True)
class Problem:
    """Estimation from a response of unit variance.

    The free parameters are x = (σ, log λ unless `lam` is given), where σ holds the log of the noise variance
    and then each random curve's covariance parameters.
    """

    model: Model
    response: Response
    covariance: Covariance
    lam: Float[Array, " p"] | None
    restricted: bool = True

    @functools.cached_property
    def sigma_start(self) -> Float[Array, " g"]:
        one_curve = self.covariance._start(self.model.basis)
        return jnp.concatenate([jnp.array([-1.0]), *[one_curve] * len(self.model.units.eta)])

    @property
    def log_lam_start(self) -> Array:
        # Start rough. From the smooth side, a fast oscillation hides behind a local minimum at a straight line.
        return jnp.full(len(self.model.roughness) if self.lam is None else 0, -2.0)

    @property
    def start(self) -> Array:
        return jnp.concatenate([self.sigma_start, self.log_lam_start])

    def split(self, x: Array) -> tuple[Array, Array]:
        """σ and log λ."""
        g = len(self.sigma_start)
        return x[:g], x[g : g + len(self.log_lam_start)]

    def components(self, sigma: Array) -> Components:
        """σ² and Ω."""
        omega = [self.covariance._omega(curve, self.model.basis) for curve in self._curves(sigma)]
        return Components(NOISE_FLOOR + jnp.exp(sigma[0]), jnp.stack(omega))

    def penalty(self, sigma: Array) -> Float[Array, ""]:
        return sum(self.covariance._penalty(curve, self.model.basis) for curve in self._curves(sigma))

    def _curves(self, sigma: Array) -> list[Array]:
        size = (len(sigma) - 1) // len(self.model.units.eta)
        return [sigma[start : start + size] for start in range(1, len(sigma), size)]

    def variances(self, x: Array) -> Variances:
        sigma, log_lam = self.split(x)
        return Variances(*self.components(sigma), jnp.exp(log_lam) if self.lam is None else self.lam)

    def deviance(self, variances: Variances) -> Deviance:
        return deviance(self.model, self.response, variances, self.restricted)

    def pull_back(self, sigma: Array, gradient: Components) -> Float[Array, " g"]:
        """A gradient in σ² and Ω as one in σ, with the penalty's added."""
        return jax.grad(lambda sigma: self.components(sigma).dot(gradient) + self.penalty(sigma))(sigma)

    def differentiate(self, sigma: Array, gradient: Components) -> tuple[Components, Array, Array]:
        """The derivatives of σ² and Ω, their Hessian weighted by `gradient`, and the penalty's Hessian."""

        def first(sigma: Array) -> tuple[Components, Array, Array]:
            components, pull_back = jax.vjp(self.components, sigma)
            return components, pull_back(gradient)[0], jax.grad(self.penalty)(sigma)

        return jax.vmap(lambda direction: jax.jvp(first, (sigma,), (direction,))[1])(jnp.eye(len(sigma)))

    def smoothing_gradient(self, log_lam: Array, point: Deviance) -> Array:
        return point.smoothing_gradient() + 2 * RIDGE * log_lam if self.lam is None else log_lam

    def smoothing_curvature(self, point: Deviance, share: Array) -> Array:
        if self.lam is not None:
            return jnp.zeros((0, 0))
        return point.smoothing_curvature(share) + 2 * RIDGE * jnp.eye(len(point.variances.lam))

    def rounding(self, point: Deviance) -> Array:
        """The error in the deviance, which grows as the noise vanishes."""
        return self.model.n_rows * (1e-13 + 1e-15 / point.variances.noise)

    def objective(self, x: Array, near: Array) -> Local:
        """The penalised deviance."""
        (sigma, log_lam), point = self.split(x), self.deviance(self.variances(x))
        gradient = point.gradient()
        directions, bend, of_penalty = self.differentiate(sigma, gradient)
        in_sigma = point.curvature(directions, jnp.where(near, 2.0, 0.5)) + jnp.where(near, bend, 0.0) + of_penalty
        in_lam = self.smoothing_curvature(point, jnp.where(near, 2.0, 0.75))  # it has farther to go
        return Local(
            point.value + self.penalty(sigma) + RIDGE * log_lam @ log_lam,
            jnp.concatenate([self.pull_back(sigma, gradient), self.smoothing_gradient(log_lam, point)]),
            join_diagonal(in_sigma, in_lam),
            self.rounding(point),
        )


def information_floor(information: Float[Array, "g g"]) -> Float[Array, " g"]:
    """Far below any real information, and above the rounding."""
    return 1e-6 + 1e-13 * diagonal(information)


def covariance_of(information: Float[Array, "g g"]) -> Float[Array, "g g"]:
    """V = 2 information⁻¹, without the directions that carry none."""
    return 2 * pseudo_inverse(information, information_floor(information))


def multiplier_sensitivity(point: Deviance) -> Sensitivity:
    """For variances that came from no map: σ is one multiplier for the noise and one for each block of Ω."""
    noise, omega, lam, _ = point.variances
    unit = jnp.eye(1 + len(omega))
    directions = Components(unit[0] * noise, unit[:, 1:, None, None] * omega)
    covariance = covariance_of(point.curvature(directions, 0.0))
    return Sensitivity(directions, covariance, jnp.zeros((len(lam), len(lam))), jnp.zeros_like(unit))
