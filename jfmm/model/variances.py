"""The parameters in the inner units, and their derivatives."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jfmm.backend import Array, Scalar, lower_triangle, square_root, xp

if TYPE_CHECKING:
    from jfmm.model.families.interface import Family
    from jfmm.model.noise.model import Noise


class Variances(NamedTuple):
    """`Parameters` in the inner units. `eta=None` is η = 0, known at compile time."""

    noise: Float[Array, ""]
    omega: Float[Array, "q L L"]
    lam: Float[Array, " p"]
    eta: Float[Array, " q"] | None = None
    rows: "Noise | Family | None" = None  # None for white Gaussian noise. Under a family, `noise` is 1.

    def rescale(self, factor: Scalar) -> "Variances":
        """The same model for a response whose variance is `factor` times as large."""
        eta = None if self.eta is None else self.eta / factor
        rows = None if self.rows is None else self.rows.rescale(factor)
        noise = self.noise * factor if self.rows is None or self.rows.is_gaussian else self.noise
        return Variances(noise, self.omega * factor, self.lam / factor, eta, rows)


class Components(NamedTuple):
    """A value for σ² and one for Ω: a gradient, or with a leading axis the derivatives in each parameter."""

    noise: Float[Array, "*g"]
    omega: Float[Array, "*g q L L"]

    def dot(self, other: "Components") -> Float[Array, "*g"]:
        return self.noise * other.noise + xp.tensordot(self.omega, other.omega, 3)

    def packed(self) -> Float[Array, "*g entry"]:
        """σ², and then the lower triangle of each block of Ω."""
        return xp.concatenate([self.noise[..., None], lower_triangle(self.omega).reshape(*self.noise.shape, -1)], -1)

    def packed_gradient(self) -> Float[Array, " entry"]:
        """A gradient, as one in the `packed` entries. Each of those below a diagonal stands for two."""
        return self._replace(omega=self.omega * (2 - np.eye(self.omega.shape[-1]))).packed()


class Sensitivity(NamedTuple):
    """What the MSE needs to know of the estimated parameters σ, in place of the map from them."""

    directions: Components  # ∂σ²/∂σ and ∂Ω/∂σ
    covariance: Float[Array, "x x"]  # V, of σ and then φ
    log_lam_covariance: Float[Array, "p p"]  # V_λ
    bend: Float[Array, "g g"]  # what the map's curvature and the penalty add to D
    # These two are None for given parameters and for fits of the first release, whose intervals pay for neither
    # the truncated basis nor the few subjects.
    tail: Float[Array, " curve"] | None = None  # each curve's variance beyond its basis
    sigma: Float[Array, " g"] | None = None  # for a response of unit variance, so that another fit can start here

    def given_rows(self) -> "Sensitivity":
        """With the V of σ alone, at a known φ."""
        V, g = self.covariance, len(self.bend)
        if len(V) == g:
            return self
        half = square_root(V[g:, g:])[1] @ V[g:, :g]
        return self._replace(covariance=V[:g, :g] - half.T @ half)
