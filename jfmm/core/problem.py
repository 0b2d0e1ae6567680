"""One estimation problem: the map from a vector of free parameters to the variances, and its objective."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfmm.core.arrays import Array
from jfmm.core.compress import Response
from jfmm.core.covariance import BUILT_IN, RIDGE, Covariance
from jfmm.core.linalg import diagonal, join_diagonal, pseudo_inverse
from jfmm.core.model import Components, Model, Variances
from jfmm.core.optimize import Evaluation, minimize
from jfmm.core.reml import Deviance, deviance
from jfmm.core.solution import Sensitivity

NOISE_FLOOR = 1e-10
LEAP_BLOCKS = 16_384  # with fewer, leaps take longer to compile than they save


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
        noise, factors = self._factors(sigma)
        return Components(noise, factors @ factors.mT)

    def _factors(self, sigma: Array) -> tuple[Array, Float[Array, "q L m"]]:
        factors = [self.covariance._factor(curve, self.model.basis) for curve in self._curves(sigma)]
        return NOISE_FLOOR + jnp.exp(sigma[0]), jnp.stack(factors)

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
        factors = self._factors(sigma)[1]
        pulled = gradient.noise, 2 * gradient.omega @ factors

        def first(sigma: Array) -> tuple[Any, Array, Array]:
            values, pull_back = jax.vjp(self._factors, sigma)
            return values, pull_back(pulled)[0], jax.grad(self.penalty)(sigma)

        slopes = jax.vmap(lambda direction: jax.jvp(first, (sigma,), (direction,))[1])
        (noise, moves), bend, of_penalty = slopes(jnp.eye(len(sigma)))
        # The product FF' is differentiated by hand, which takes three matrix products in place of nine.
        half = jnp.einsum("gqam,qbm->gqab", moves, factors)
        bend += 2 * jnp.einsum("gqam,hqam->gh", jnp.einsum("qab,gqbm->gqam", gradient.omega, moves), moves)
        return Components(noise, half + half.mT), bend, of_penalty

    def smoothing_gradient(self, log_lam: Array, point: Deviance) -> Array:
        return point.smoothing_gradient() + 2 * RIDGE * log_lam if self.lam is None else log_lam

    def smoothing_curvature(self, point: Deviance, share: Array) -> Array:
        if self.lam is not None:
            return jnp.zeros((0, 0))
        return point.smoothing_curvature(share) + 2 * RIDGE * jnp.eye(len(point.variances.lam))

    def rounding(self, point: Deviance) -> Array:
        """The error in the deviance, which grows as the noise vanishes."""
        return self.model.n_rows * (1e-13 + 1e-15 / point.variances.noise)

    def hessian(self, sigma: Array, gradient: Components, curvature: Array, near: Array) -> Float[Array, "g g"]:
        """A gradient and a curvature in σ² and Ω as a Hessian in σ, with the penalty's added."""
        directions, bend, of_penalty = self.differentiate(sigma, gradient)
        return along(directions, curvature) + jnp.where(near, bend, 0.0) + of_penalty

    def objective(self, x: Array, near: Array) -> Evaluation:
        """The penalised deviance."""
        (sigma, log_lam), point = self.split(x), self.deviance(self.variances(x))
        gradient = point.gradient()
        # Without the default's penalty, a leap could take a variance to zero and never bring it back.
        leaps = len(self.model.U) > LEAP_BLOCKS and self.covariance is BUILT_IN["shrunk"]
        # Far from the minimum, a leap lands best with the expected information.
        curvature = point.curvature(jnp.where(near, 2.0, 0.0)) if leaps else None

        def hessian() -> Array:
            in_omega = curvature if leaps else point.curvature(jnp.where(near, 2.0, 0.5))
            in_lam = self.smoothing_curvature(point, jnp.where(near, 2.0, 0.75))  # it has farther to go
            return join_diagonal(self.hessian(sigma, gradient, in_omega, near), in_lam)

        def leap(newton: Array, decrement: Array) -> Array:
            return jnp.concatenate([self.leap(sigma, gradient, curvature, decrement / 50), self.split(newton)[1]])

        return Evaluation(
            point.value + self.penalty(sigma) + RIDGE * log_lam @ log_lam,
            jnp.concatenate([self.pull_back(sigma, gradient), self.smoothing_gradient(log_lam, point)]),
            hessian() if leaps else hessian,
            self.rounding(point),
            leap if leaps else None,
        )

    def leap(self, start: Array, gradient: Components, curvature: Array, pull: Array) -> Float[Array, " g"]:
        """The σ that minimises the penalty plus the deviance's quadratic expansion in σ² and Ω.

        Many σ give the same Ω, so with many subjects the deviance has narrow, curved valleys in σ. This
        follows them without a pass over the data. A `pull` toward the start keeps it from overshooting a small
        variance to zero.
        """
        origin, unpack = jax.vjp(Components.packed, self.components(start))
        slope = gradient.packed_gradient()

        def objective(sigma: Array, near: Array) -> Evaluation:
            move = self.components(sigma).packed() - origin
            noise, lower = unpack(slope + curvature @ move)[0]
            moved = Components(noise, (lower + lower.mT) / 2)
            value = (
                (slope + curvature @ move / 2) @ move + self.penalty(sigma) + pull * jnp.sum((sigma - start) ** 2) / 2
            )
            hessian = self.hessian(sigma, moved, curvature, near) + pull * jnp.eye(len(start))
            return Evaluation(
                value, self.pull_back(sigma, moved) + pull * (sigma - start), hessian, 1e-13 * self.model.n_rows
            )

        return minimize(objective, start, max_steps=200).x


def along(directions: Components, curvature: Float[Array, "entry entry"]) -> Float[Array, "g g"]:
    """A curvature in σ² and Ω, along each pair of directions."""
    packed = directions.packed()
    return packed @ curvature @ packed.T


def covariance_of(information: Float[Array, "g g"]) -> tuple[Float[Array, "g g"], Float[Array, " g"]]:
    """V = 2 information⁻¹ without the directions that carry none, and each parameter's information given the rest."""
    floor = 1e-6 + 1e-13 * diagonal(information)  # far below any real information, and above the rounding
    inverse, floored = pseudo_inverse(information, floor)
    return 2 * inverse, 1 / diagonal(floored)


def multiplier_sensitivity(point: Deviance) -> Sensitivity:
    """For variances that came from no map: σ is one multiplier for the noise and one for each block of Ω."""
    noise, omega, lam, _ = point.variances
    unit = jnp.eye(1 + len(omega))
    directions = Components(unit[0] * noise, unit[:, 1:, None, None] * omega)
    covariance, _ = covariance_of(along(directions, point.curvature(0.0)))
    return Sensitivity(directions, covariance, jnp.zeros((len(lam), len(lam))), jnp.zeros_like(unit))
