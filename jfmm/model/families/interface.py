"""The distributions of a response, given its link η. A new one is a subclass here, and a line in `FAMILIES`."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jfmm.backend import Array, Scalar, special, xp
from jfmm.model.covariances.spectral import NOISE_OFF_ZERO


class Density(NamedTuple):
    """Each row's log density around its η. The last three fields have an axis for the family's parameters φ."""

    deviance: Array  # −2 log p
    score: Array  # ∂ log p/∂η
    weight: Array  # the information that the Laplace approximation uses
    log_weight_slope: Scalar  # in η
    deviance_slopes: Scalar = 0.0
    score_slopes: Scalar = 0.0
    log_weight_slopes: Scalar = 0.0


@dataclasses.dataclass(frozen=True)
class Family:
    phi: Float[Array, " f"]
    name: ClassVar[str]
    is_gaussian: ClassVar[bool] = False
    is_count: ClassVar[bool] = True
    first: ClassVar[tuple[float, ...]] = ()  # where φ starts, and where its penalty is centred
    spread: ClassVar[tuple[float, ...]] = ()  # the penalty's weights
    tolerance: ClassVar[float] = 1e-9  # on the mode's last step, Σ wΔη². Newton's next would be its square.

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(cls, ["phi"], [])

    def density(self, eta: Array, y: Array, trials: Any) -> Density:
        """`eta` has a second column, its posterior sd, if `first_link` has."""
        raise NotImplementedError

    def first_link(self, y: Array, trials: Any) -> Array:
        return xp.log(y + 0.5)

    def penalty(self) -> tuple[Scalar, Array, Array]:
        """Its value, gradient and the diagonal of its Hessian."""
        weights, away = np.array(self.spread), self.phi - np.array(self.first)
        return weights @ away**2, 2 * weights * away, 2 * weights

    def rescale(self, factor: Scalar) -> "Family":
        return self

    def adopt(self, other: Any) -> Float[Array, " f"]:
        return other.phi if type(other) is type(self) else self.phi

    def reported(self) -> tuple[Array, Array | None]:
        """The `noise_variance` and the `shape` of `Parameters`."""
        return xp.ones(()), None

    @classmethod
    def from_reported(cls, noise_variance: Array, shape: Any) -> "Family":
        return cls(np.zeros(0))

    def noise_variance(self) -> Scalar:
        """What an observation adds on the link's scale."""
        return 0.0


class Binomial(Family):
    name = "binomial"

    def density(self, eta: Array, y: Array, trials: Any) -> Density:
        p, q = special.expit(eta), special.expit(-eta)
        ways = special.gammaln(trials + 1) - special.gammaln(y + 1) - special.gammaln(trials - y + 1)
        deviance = 2 * (y * xp.logaddexp(0.0, -eta) + (trials - y) * xp.logaddexp(0.0, eta) - ways)
        return Density(deviance, y * q - (trials - y) * p, trials * p * q, q - p)

    def first_link(self, y: Array, trials: Any) -> Array:
        return xp.log((y + 0.5) / (trials - y + 0.5))


class Poisson(Family):
    name = "poisson"

    def density(self, eta: Array, y: Array, trials: Any) -> Density:
        mean = xp.exp(eta)
        return Density(2 * (mean - y * eta + special.gammaln(y + 1)), y - mean, mean, 1.0)


class NegativeBinomial(Family):
    """The variance is μ + μ²/k, and φ is log k. Its penalty keeps k finite for counts that are Poisson's."""

    name, first, spread = "negative_binomial", (1.0,), (0.02,)

    def density(self, eta: Array, y: Array, trials: Any) -> Density:
        k, odds = xp.exp(self.phi), eta - self.phi
        p, q, log_q = special.expit(odds), special.expit(-odds), -xp.logaddexp(0.0, odds)
        ways = special.gammaln(y + k) - special.gammaln(k) - special.gammaln(y + 1)
        score, weight = y * q - k * p, (y + k) * p * q
        in_shape = k * (special.digamma(y + k) - special.digamma(k) + log_q) - score
        deviance = -2 * (ways + y * odds + (y + k) * log_q)
        return Density(deviance, score, weight, q - p, -2 * in_shape, weight - k * p, k / (y + k) - (q - p))

    def reported(self) -> tuple[Array, Array | None]:
        return xp.ones(()), xp.exp(self.phi[0])

    @classmethod
    def from_reported(cls, noise_variance: Array, shape: Any) -> Family:
        return cls(xp.log(shape)[None])


class Student(Family):
    """φ is log s² and log(ν − 2), so that the variance is finite.

    A Laplace approximation at the mode rewards curves that pass through some rows exactly, so on sparse data s
    collapses or the mode jumps. Here each e² gains c times the curve's posterior variance, which is the variational
    bound for c = 1. With c = (ν + 1)/(ν + 3) the weights, all positive, average to the expected information, and ν
    loses the bound's bias toward the normal.
    """

    name, is_count, first, spread = "student", False, (-1.5, 1.0), (0.0, 0.25)
    tolerance = 1e-13  # its search is EM's, not Newton's

    def _scale_and_degrees(self) -> tuple[Array, Array]:
        return xp.exp(self.phi[0]), 2 + xp.exp(self.phi[1])

    def density(self, eta: Array, y: Array, trials: Any) -> Density:
        (scale, nu), e, variance = self._scale_and_degrees(), y - eta[..., :1], eta[..., 1:] ** 2
        c = (nu + 1) / (nu + 3)
        far = (e**2 + c * variance) / (nu * scale)
        near, log_far = 1 / (1 + far), xp.log1p(far)
        constant = xp.log(np.pi * nu * scale) + 2 * (special.gammaln(nu / 2) - special.gammaln((nu + 1) / 2))
        pull, in_scale = (nu + 1) / (nu * scale) * near, 1 - (nu + 1) * far * near
        in_nu = special.digamma(nu / 2) - special.digamma((nu + 1) / 2) + in_scale / nu + log_far
        slopes = xp.concatenate([in_scale, (nu - 2) * (in_nu + pull * variance * 2 / (nu + 3) ** 2)], axis=-1)
        score_slopes = pull * e * xp.concatenate([-near, (nu - 2) * (1 / (nu + 1) - near / nu)], axis=-1)
        return Density(
            constant + (nu + 1) * log_far - c * pull * variance, pull * e, c * pull, 0.0, slopes, score_slopes
        )

    def first_link(self, y: Array, trials: Any) -> Array:
        return 0 * y + np.array([0.0, 1.0])

    def penalty(self) -> tuple[Scalar, Array, Array]:
        value, gradient, hessian = super().penalty()
        return value - NOISE_OFF_ZERO * self.phi[0], gradient - NOISE_OFF_ZERO * np.eye(2)[0], hessian

    def rescale(self, factor: Scalar) -> Family:
        return Student(self.phi + xp.log(factor) * np.eye(2)[0])

    def reported(self) -> tuple[Array, Array | None]:
        return self._scale_and_degrees()

    @classmethod
    def from_reported(cls, noise_variance: Array, shape: Any) -> Family:
        return cls(xp.log(xp.stack([noise_variance, shape - 2])))

    def noise_variance(self) -> Scalar:
        scale, nu = self._scale_and_degrees()
        return scale * nu / (nu - 2)


FAMILIES: dict[str, type[Family]] = {each.name: each for each in (Binomial, Poisson, NegativeBinomial, Student)}
