"""What compiled code sees of a design, and the parameters in the user's units and in its own.

Inside, the bases are orthonormal and the covariates are centred and scaled. The response keeps its units,
except while an estimator runs.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jfmm.core.arrays import Array, as_floats, is_traced, namespace, resize
from jfmm.core.basis import Spline
from jfmm.core.compress import Factors, Response
from jfmm.core.linalg import lower_triangle, transform, weighted_sum


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parameters:
    """The variance and smoothing parameters, in plain B-spline coefficients and the data's units.

    Attributes:
        noise_variance: σ², the variance of the noise in a row of weight 1.
        omega: Ω, the covariance of each random curve's coefficients. It may be singular.
        lam: λ, the roughness penalty of each fixed curve.
        eta: η, the roughness penalty of each random curve.
    """

    noise_variance: Float[Array, ""]
    omega: Float[Array, "q L L"]
    lam: Float[Array, " p"]
    eta: Float[Array, " q"]


class Variances(NamedTuple):
    """`Parameters` in the inner units. `eta=None` is η = 0, known at compile time."""

    noise: Float[Array, ""]
    omega: Float[Array, "q L L"]
    lam: Float[Array, " p"]
    eta: Float[Array, " q"] | None = None

    def rescale(self, factor: Array) -> "Variances":
        """The same model for a response whose variance is `factor` times as large."""
        eta = None if self.eta is None else self.eta / factor
        return Variances(self.noise * factor, self.omega * factor, self.lam / factor, eta)


class Components(NamedTuple):
    """A value for σ² and one for Ω: a gradient, or with a leading axis the derivatives in each parameter."""

    noise: Float[Array, "*g"]
    omega: Float[Array, "*g q L L"]

    def dot(self, other: "Components") -> Float[Array, "*g"]:
        return self.noise * other.noise + jnp.tensordot(self.omega, other.omega, 3)

    def packed(self) -> Float[Array, "*g entry"]:
        """σ², and then the lower triangle of each block of Ω."""
        return jnp.concatenate([self.noise[..., None], lower_triangle(self.omega).reshape(*self.noise.shape, -1)], -1)

    def packed_gradient(self) -> Float[Array, " entry"]:
        """A gradient, as one in the `packed` entries. Each of those below a diagonal stands for two."""
        return self._replace(omega=self.omega * (2 - np.eye(self.omega.shape[-1]))).packed()


class Units(NamedTuple):
    """The linear maps between the inner units and the user's."""

    theta: Float[Array, "p size P"]  # inner θ to the user's
    alpha: Float[Array, "q L L"]  # inner α to the user's
    alpha_inverse: Float[Array, "q L L"]
    lam: Float[Array, " p"]  # the inner λ, for a user's λ of 1
    eta: Float[Array, " q"]
    deviance: Float[Array, ""]  # the user's deviance, less the inner one
    log_det_penalty: Float[Array, " p"]  # the part of log|Δβ|₊ that λ leaves out, in the user's units

    def inward(self, parameters: Parameters) -> Variances:
        omega = transform(self.alpha_inverse, parameters.omega)
        return Variances(parameters.noise_variance, omega, parameters.lam * self.lam, parameters.eta * self.eta)

    def outward(self, variances: Variances) -> Parameters:
        eta = jnp.zeros_like(self.eta) if variances.eta is None else variances.eta / self.eta
        return Parameters(variances.noise, transform(self.alpha, variances.omega), variances.lam / self.lam, eta)


class Model(NamedTuple):
    """The compressed design. A block of zeros changes no result, so padding is free."""

    U: Float[Array, "block row r"]
    W: Float[Array, "block row P"]
    factors: Factors | None  # of W, where it has them and they save work
    extra_gram: Float[Array, "P P"]  # W'W in the extra blocks
    is_subject: Float[Array, " block"]
    n_rows: Float[Array, ""]
    roughness: Float[Array, "p P"]  # row k is the diagonal of Δ in curve k, and zero elsewhere
    line_inverse: Float[Array, "P P"]  # (W'W)⁻¹ in the unpenalised columns, and zero elsewhere
    basis: Spline  # of the random curves
    units: Units

    @property
    def spare_rows(self) -> Array:
        """The rows that lie in no block, less the blocks' rows of padding."""
        return self.n_rows - self.U.shape[0] * self.U.shape[1]

    @property
    def penalised(self) -> Float[Array, "p P"]:
        """Row k marks the columns that λ_k penalises."""
        return (self.roughness > 0).astype(float)

    def resized(self, blocks: int) -> Self:
        each = {name: getattr(self, name) for name in ("U", "W", "factors", "is_subject")}
        return self._replace(**jax.tree.map(lambda array: resize(array, blocks), each))

    def detrend(self, response: Response) -> tuple[Response, Float[Array, " P"]]:
        """The response less its least-squares straight lines, so that an offset costs no digits."""
        line = self.line_inverse @ weighted_sum(response.blocks, self.W)
        return response._replace(blocks=response.blocks - self.W @ line), line


def checked_penalty(values: Any, count: int, name: str) -> Array:
    """λ or η, with one value for each of `count` curves."""
    values = as_floats(values, name)
    if values.ndim > 2 or values.shape[-1:] not in ((), (count,)):
        raise ValueError(f"{name} needs one value, or one for each of {count} curves; got shape {values.shape}.")
    if not is_traced(values) and np.any((values < 0) | np.isinf(values)):
        raise ValueError(f"{name} must be finite and not negative, but is {values}.")
    return values + namespace(values).zeros(count)


def checked_parameters(model: Model, parameters: Parameters) -> Parameters:
    """`parameters` as arrays of the model's shapes, all with one leading axis if any has it."""
    if not isinstance(parameters, Parameters):
        raise TypeError(f"Expected jfmm.Parameters, not {type(parameters).__name__}.")
    noise = as_floats(parameters.noise_variance, "noise_variance")
    omega = as_floats(parameters.omega, "omega")
    lam = checked_penalty(parameters.lam, len(model.roughness), "lam")
    eta = checked_penalty(parameters.eta, len(model.units.eta), "eta")
    if omega.shape[-3:] != model.units.alpha.shape or omega.ndim > 4:
        raise ValueError(f"omega must have shape [q, L, L] = {model.units.alpha.shape}, not {omega.shape}.")
    if not is_traced(noise) and (noise.ndim > 1 or np.any(noise <= 0)):
        raise ValueError(f"noise_variance must be a positive number, but is {noise}.")
    if not is_traced(omega) and np.isfinite(omega).all():
        slack = 1e-8 * np.abs(omega).max(axis=(-2, -1), keepdims=True)
        if np.any(np.abs(omega - omega.mT) > slack) or np.any(np.linalg.eigvalsh(omega) < -slack[..., 0]):
            raise ValueError("omega must be a covariance: symmetric and positive semi-definite.")
    batch = np.broadcast_shapes(noise.shape, omega.shape[:-3], lam.shape[:-1], eta.shape[:-1])
    fields = ((noise, ()), (omega, omega.shape[-3:]), (lam, lam.shape[-1:]), (eta, eta.shape[-1:]))
    return Parameters(*(namespace(field).broadcast_to(field, batch + shape) for field, shape in fields))
