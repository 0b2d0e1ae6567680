"""From times and covariates to the model's columns: centred, scaled and in the orthonormal bases."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jfmm.core.arrays import Array, map_rows, namespace, row_products
from jfmm.core.basis import BSpline, Rotation, Spline, orthonormal
from jfmm.core.model import Units


class Columns(NamedTuple):
    """The map from times and covariates to the rows of W and U."""

    fixed_basis: BSpline
    random_basis: BSpline
    fixed_rotation: Float[Array, "size size"]
    random_rotation: Float[Array, "L L"]
    origin: Float[Array, " p"]  # what centring takes from x, for each unit of the intercept's column
    intercept: Float[Array, " p"]  # picks that column
    x_scale: Float[Array, " p"]
    z_scale: Float[Array, " q"]
    kept: Int[Array, " P"]  # a constant term keeps only its first column

    def scaled(self, x: Float[Array, "rows p"]) -> Float[Array, "rows p"]:
        return (x - (x @ self.intercept)[:, None] * self.origin) / self.x_scale

    def fixed(self, time: Array, x: Array, derivative: int = 0) -> Float[Array, "rows P"]:
        def rows(time: Array, x: Array) -> Array:
            W = row_products(self.scaled(x), self.fixed_basis(time, derivative) @ self.fixed_rotation)
            return W if len(self.kept) == W.shape[1] else namespace(W).asarray(W)[:, self.kept]

        return map_rows(rows, time, x)

    def random(self, time: Array, z: Array, derivative: int = 0) -> Float[Array, "rows r"]:
        def rows(time: Array, z: Array) -> Array:
            return row_products(z / self.z_scale, self.random_basis(time, derivative) @ self.random_rotation)

        return map_rows(rows, time, z)


def inner_columns(
    bases: tuple[BSpline, BSpline], x: Array, z: Array, weights: Array, center: bool, constant: Sequence[int]
) -> tuple[Columns, Units, Float[Array, "p P"], Spline]:
    """The map, the way back to the user's units, the fixed columns' roughness, and the random basis."""
    fixed, random = map(orthonormal, bases)
    is_curve = ~np.isin(np.arange(x.shape[1]), constant)
    origin, intercept = _centre(x, weights, is_curve) if center else np.zeros((2, x.shape[1]))
    x_scale, z_scale = _root_mean_square(x - (x @ intercept)[:, None] * origin, weights), _root_mean_square(z, weights)
    kept = np.flatnonzero(is_curve[:, None] | (np.arange(fixed.basis.size) == 0))
    columns = Columns(*bases, fixed.matrix, random.matrix, origin, intercept, x_scale, z_scale, kept)
    roughness = np.kron(np.eye(x.shape[1]), np.diag(fixed.basis.roughness()))[:, kept]
    return columns, _units(columns, fixed, random, is_curve, weights), roughness, random.basis


def _centre(x: Array, weights: Array, is_curve: Array) -> tuple[Array, Array]:
    origin, intercept = np.zeros((2, x.shape[1]))
    for j in np.flatnonzero(np.all(x == x[0], axis=0) & (x[0] != 0))[:1]:
        intercept[j] = 1 / x[0, j]
        # An intercept that is constant in time can take up only the constant terms' means.
        origin = np.average(x, axis=0, weights=weights) * (is_curve[j] | ~is_curve)
        # A second constant column is left whole, so that it is reported as collinear.
        origin[np.ptp(x, axis=0) <= 1e-13 * np.abs(x[0])] = 0.0
    return origin, intercept


def _root_mean_square(columns: Array, weights: Array) -> Array:
    scale = np.sqrt(weights @ columns**2 / len(weights))
    return np.where(scale > 0, scale, 1.0)


def _units(columns: Columns, fixed: Rotation, random: Rotation, is_curve: Array, weights: Array) -> Units:
    p, size = len(is_curve), len(fixed.matrix)
    uncentre = (np.eye(p) - np.outer(columns.intercept, columns.origin)) / columns.x_scale
    theta = np.kron(uncentre, fixed.matrix)[:, columns.kept].reshape(p, size, -1)
    alpha = random.matrix / columns.z_scale[:, None, None]
    lam, eta = fixed.unit / columns.x_scale**2, random.unit / columns.z_scale**2
    # log|H| gains the change of basis, and log|Σ| the weights.
    change = np.linalg.slogdet(fixed.matrix)[1] * is_curve - np.where(is_curve, size, 1) * np.log(columns.x_scale)
    rank = np.count_nonzero(fixed.basis.roughness())
    log_det = np.log(np.abs(np.linalg.eigvalsh(columns.fixed_basis.roughness())[-rank:])).sum()
    offset = -2 * change.sum() - np.log(weights).sum()
    return Units(theta, alpha, np.linalg.inv(alpha), lam, eta, offset, is_curve * (log_det - rank * np.log(lam)))
