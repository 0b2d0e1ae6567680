"""The built-in covariances. Their derivatives are in closed form, so that they need no tracing."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jfmm.backend import Array, diagonal, pick, take, xp
from jfmm.design import Spline
from jfmm.model.covariances.interface import Expansion, Structure

RIDGE = 0.001  # keeps a logarithm finite where the data would send it to infinity
NOISE_OFF_ZERO = 2.0  # the weight on −log σ². With a few clustered visits, nothing else tells noise from curve.
TAIL_TERMS = 200  # beyond the basis. A spectrum that needs more is at its cap long before.
FREE_COLUMNS = 4  # of K. Freeing them all overfits.


class _Places(NamedTuple):
    """Where each parameter of a `Spectral` covariance goes, and its penalty of linear·σ + quadratic·σ²."""

    start: np.ndarray
    in_log_sd: np.ndarray  # [g, L]: the slope of each log standard deviation, the decay aside
    in_corner: np.ndarray  # [g]: picks f2
    in_decay: np.ndarray  # [g]: picks f4
    in_K: np.ndarray  # [g, L, L]
    linear: np.ndarray
    quadratic: np.ndarray


@functools.cache
def _places(size: int, periodic: bool, shrunk: bool) -> _Places:
    rows, columns = np.tril_indices(size, m=FREE_COLUMNS)
    # A periodic basis has no slope, and so no f1 or f2.
    used = np.r_[True, not periodic, not periodic, True, np.full(1 + len(rows), shrunk)]
    unit, index = np.eye(len(used)), np.arange(size)
    in_K = np.zeros((len(used), size, size))
    in_K[5 + np.arange(len(rows)), rows, columns] = 1.0
    off_zero = np.r_[-1.0, -1.0, 0.0, -1.0, np.zeros(1 + len(rows))] * shrunk  # intervals collapse at zero variance
    toward_spline = np.r_[4.0, 6 * np.maximum(1, (rows + 1) / 4) * np.where(rows == columns, 2, 1)]
    places = _Places(
        np.r_[-0.5, -1.0, 0.0, -0.8, np.zeros(1 + len(rows))],
        unit[:, np.where(index < 2 - periodic, index, 3)],
        unit[2],
        unit[4],
        in_K,
        off_zero,
        np.r_[np.full(4, RIDGE), toward_spline],
    )
    return _Places(*(each[used] for each in places))


def _log_decay(basis: Spline) -> Array:
    """log d^(−1/2)."""
    return -xp.log(xp.maximum(diagonal(basis.roughness()), 1.0)) / 2


def _times(sd: Array, corner: Array, matrix: Array, transposed: bool = False) -> Array:
    """ΛM or Λ'M, where Λ has `sd` on its diagonal and `corner` below the first of those."""
    row, source = (0, 1) if transposed else (1, 0)
    in_row = np.eye(sd.shape[-1])[:, row, None] * matrix[..., source : source + 1, :]
    return sd[..., None] * matrix + corner[..., None, None] * in_row


class Scales(NamedTuple):
    """The logarithm w = linear σ + of_decay e^(decay σ) of what multiplies each free entry of K, or f2, in F.

    Off the diagonal that entry `is_ratio`, and w is relative to its column's diagonal.
    """

    linear: np.ndarray
    of_decay: Array
    decay: np.ndarray
    is_ratio: np.ndarray
    prior: np.ndarray  # the penalty's curvature


@dataclasses.dataclass(frozen=True)
class Spectral:
    """F = ΛK, from σ = (f0, …, f4, the free entries of K with its diagonal as logarithms).

    Λ has a free intercept and slope (e^f0; f2, e^f1), and then standard deviations e^f3 · d^(−κ/2), with κ = e^f4.
    Unless `shrunk`, κ = 1 and K = I.
    """

    shrunk: bool

    def start(self, basis: Spline) -> Array:
        return _places(basis.size, basis.periodic, self.shrunk).start

    def scales(self, basis: Spline) -> Scales:
        places = _places(basis.size, basis.periodic, self.shrunk)
        on_diagonal, below = np.diagonal(places.in_K, 0, 1, 2), np.tril(places.in_K, -1).sum(axis=1)
        sds = places.in_K.sum(axis=2) - below - np.outer(places.in_corner, np.eye(basis.size)[0])
        linear, is_ratio = sds @ places.in_log_sd.T - below @ on_diagonal.T, below.any(axis=1) | (places.in_corner > 0)
        prior = 2 * places.quadratic + 12 * places.in_corner  # f2 has none, so it takes that of the entry it adds to
        return Scales(linear, sds @ _log_decay(basis)[:, None], places.in_decay[None], is_ratio, prior)

    def expand(self, sigma: Array, basis: Spline) -> Expansion:
        places, identity = _places(basis.size, basis.periodic, self.shrunk), np.eye(basis.size)
        corner, log_kappa, log_sd, entries = (
            take(sigma, np.where(each.any(axis=0), each.argmax(axis=0), -1))
            for each in (places.in_corner, places.in_decay, places.in_log_sd, places.in_K)
        )
        decay = xp.exp(log_kappa) * _log_decay(basis)
        sd, log_slopes = xp.exp(log_sd + decay), places.in_log_sd + places.in_decay[:, None] * decay
        K, K_slopes = (xp.where(identity == 1, xp.exp(entries), other) for other in (entries, 1.0))
        Lambda, in_lambda = (sd, corner), (sd * log_slopes, places.in_corner)

        def hessians(weights: Array) -> tuple[Array, Array]:
            by_row, g = sd * xp.sum(weights * K, axis=1), len(sigma)
            of_lambda = log_slopes * by_row @ log_slopes.T + np.diag(places.in_decay) * (by_row @ decay)
            of_K = np.diagonal(places.in_K, 0, 1, 2) @ diagonal(_times(*Lambda, weights, transposed=True) * K)
            mixed, in_K = _times(*in_lambda, weights, transposed=True) * K_slopes, places.in_K.reshape(g, -1)
            mixed = pick(mixed.reshape(g, -1), in_K.argmax(axis=1), axis=1) * in_K.any(axis=1)
            return of_lambda + np.eye(g) * of_K + mixed + mixed.T, np.diag(2 * places.quadratic)

        def tail() -> Array:
            j = basis.size + 1 + np.arange(TAIL_TERMS)
            frequency = j // 2 if basis.periodic else (j - 1.5) / 1.5
            return sd[2] ** 2 * xp.sum(frequency ** (-4 * xp.exp(log_kappa)))

        moves = _times(*in_lambda, K) + _times(*Lambda, places.in_K * K_slopes)
        slope = places.linear + places.quadratic * sigma
        return Expansion(_times(*Lambda, K), moves, slope @ sigma, slope + places.quadratic * sigma, hessians, tail)


@dataclasses.dataclass(frozen=True)
class Unstructured:
    """F is a free symmetric matrix. A Cholesky factor is ill-conditioned when an early pivot nears zero."""

    def start(self, basis: Spline) -> Array:
        rows, columns = np.tril_indices(basis.size)
        return np.where(rows == columns, 0.25 / (1 + rows), 0.0)

    def expand(self, sigma: Array, basis: Spline) -> Expansion:
        lower, zeros = np.zeros((len(sigma), basis.size, basis.size)), np.zeros((len(sigma), len(sigma)))
        lower[np.arange(len(sigma)), *np.tril_indices(basis.size)] = 1.0
        moves = lower + lower.mT
        return Expansion(xp.tensordot(sigma, moves, 1), moves, 0.0, zeros[0], lambda weights: (zeros, zeros))


SHRUNK = Spectral(True)
BUILT_IN: dict[str, Structure] = {"shrunk": SHRUNK, "smooth": Spectral(False), "unstructured": Unstructured()}
