"""Models for Ω, the covariance of one random curve."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jfmm.core.arrays import Array
from jfmm.core.basis import Spline
from jfmm.core.linalg import diagonal

RIDGE = 0.001  # keeps a logarithm finite where the data would send it to infinity


@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """A model for the covariance Ω of one random curve. Every random curve gets its own parameters.

    It works in scaled units: the response has a residual standard deviation of 1, and `basis` is
    orthonormal on [0, 1], starts with the constant and the straight line, and has a diagonal roughness.
    The functions are traced, so write them with `jax.numpy`. Reuse the object to reuse its compiled code.

    Attributes:
        start: The parameters' starting values, or a function of `basis` that returns them.
        factor: `factor(sigma, basis)` returns F, with `basis.size` rows, such that Ω = FF'.
        penalty: `penalty(sigma)` or `penalty(sigma, basis)` is added to the deviance.

    Example:
        >>> lines = Covariance([0.0, 0.0], lambda sigma, basis: jnp.eye(basis.size, 2) * jnp.exp(sigma))
    """

    start: Any
    factor: Callable[[Array, Spline], Array]
    penalty: Callable[..., Array] | None = None

    def _start(self, basis: Spline) -> Array:
        return jnp.asarray(self.start(basis) if callable(self.start) else self.start, dtype=float).ravel()

    def _factor(self, sigma: Array, basis: Spline) -> Array:
        factor = jnp.asarray(self.factor(sigma, basis), dtype=float)
        if factor.ndim != 2 or len(factor) != basis.size:
            raise ValueError(f"factor must return a matrix with {basis.size} rows, not shape {factor.shape}.")
        return factor

    def _penalty(self, sigma: Array, basis: Spline) -> Array:
        if self.penalty is None:
            return 0.0
        arguments = inspect.signature(self.penalty).parameters.values()
        required = sum(argument.default is argument.empty for argument in arguments)
        return self.penalty(sigma, basis) if required > 1 else self.penalty(sigma)


def _fill(values: Array, rows: Array, columns: Array) -> Array:
    """A matrix with `values` at the given places. A product compiles and differentiates better than a scatter."""
    places = np.zeros((len(rows), rows.max() + 1, columns.max() + 1))
    places[np.arange(len(rows)), rows, columns] = 1.0
    return (values @ places.reshape(len(rows), -1)).reshape(places.shape[1:])


def _spectrum(f: Array, decay: Array, first: Array, basis: Spline) -> Array:
    """ΛK, where K is the identity but for its `first` columns.

    Λ has a free intercept and slope (f0, f1, f2), then standard deviations e^f3 · d^(−decay/2).
    """
    index = np.arange(basis.size)[:, None]
    roughness = jnp.maximum(diagonal(basis.roughness()), 1.0)[:, None]
    is_slope = (index == 1) & (not basis.periodic)
    sd = jnp.exp(jnp.where(index == 0, f[0], jnp.where(is_slope, f[1], f[3] - decay / 2 * jnp.log(roughness))))
    return jnp.hstack([sd * first + f[2] * is_slope * first[0], sd * np.eye(basis.size)[:, first.shape[1] :]])


def _spread(sigma: Array, basis: Spline) -> Array:
    """f0 to f3. A periodic basis has no slope, and so no f1 or f2."""
    return sigma[np.array([0, 0, 0, 1])] * np.array([1, 0, 0, 1]) if basis.periodic else sigma[:4]


def _spread_start(basis: Spline) -> Array:
    return np.array([-0.5, -0.8] if basis.periodic else [-0.5, -1.0, 0.0, -0.8])


def _free_entries(basis: Spline) -> tuple[Array, Array]:
    """The free entries of K: its first four columns. Freeing them all overfits."""
    return np.tril_indices(basis.size, m=4)


def _shrunk_factor(sigma: Array, basis: Spline) -> Array:
    """ΛK, from σ = (f0, …, f3, log of the decay, the free entries of K with the diagonal as logarithms)."""
    rows, columns = _free_entries(basis)
    K = _fill(sigma[-len(rows) :], rows, columns)
    K = jnp.where(np.eye(*K.shape) == 1, jnp.exp(K), K)
    return _spectrum(_spread(sigma, basis), jnp.exp(sigma[-len(rows) - 1]), K, basis)


def _shrunk_penalty(sigma: Array, basis: Spline) -> Array:
    rows, columns = _free_entries(basis)
    weights = 6 * np.maximum(1, (rows + 1) / 4) * np.where(rows == columns, 2, 1)
    f = _spread(sigma, basis)
    toward_spline = np.r_[4.0, weights] @ sigma[-len(rows) - 1 :] ** 2
    off_zero = -f @ np.array([1.0, 1.0, 0.0, 1.0])  # intervals collapse at a variance of zero
    return toward_spline + off_zero + RIDGE * f @ f


def _unstructured_factor(sigma: Array, basis: Spline) -> Array:
    """A symmetric square root. A Cholesky factor is ill-conditioned when an early pivot nears zero."""
    lower = _fill(sigma, *np.tril_indices(basis.size))
    return lower + lower.T


def _unstructured_start(basis: Spline) -> Array:
    rows, columns = np.tril_indices(basis.size)
    return np.where(rows == columns, 0.25 / (1 + rows), 0.0)


BUILT_IN = {
    "shrunk": Covariance(
        lambda basis: np.r_[_spread_start(basis), np.zeros(1 + len(_free_entries(basis)[0]))],
        _shrunk_factor,
        _shrunk_penalty,
    ),
    "smooth": Covariance(
        _spread_start,
        lambda sigma, basis: _spectrum(_spread(sigma, basis), 1.0, np.eye(basis.size, 1), basis),
        lambda sigma: RIDGE * sigma @ sigma,
    ),
    "unstructured": Covariance(_unstructured_start, _unstructured_factor),
}
