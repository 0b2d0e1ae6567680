"""Gaussian noise of covariance σ² S^½ C S^½, where S = diag(v(t) / weight) varies and C is serial."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jfmm.backend import STATIC, Array, Scalar, counted, xp
from jfmm.design import Blocks, Model, Observed, Tiles
from jfmm.model.gaussian.deviance import Deviance
from jfmm.model.gaussian.working import Slopes, Working, working_problem
from jfmm.model.noise.serial import Filter, kalman_filter

NOISE_KINDS = ("varying", "serial")
SERIAL_PENALTY = 0.25  # a prior sd of 2, on logit ρ and on log ℓ
# A line, and cosines of k = 2 to 5 half-periods, penalised by k². On a circle they are whole periods.
HALF_PERIODS = {False: np.array([0, 2, 3, 4, 5]), True: np.array([2, 2, 4, 4])}
LINE_PENALTY = 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Noise:
    """φ has the coefficients of log v, and then if `serial` logit ρ and log(ℓ / gap)."""

    phi: Float[Array, " f"]
    gap: Float[Array, ""]  # the median one
    serial: bool = dataclasses.field(metadata=STATIC)
    periodic: bool = dataclasses.field(metadata=STATIC)
    is_gaussian: ClassVar[bool] = True
    is_count: ClassVar[bool] = False

    @classmethod
    def start(cls, model: Model, kinds: Sequence[str], distinct_times: int) -> "Noise":
        periodic = model.basis.periodic
        shapes = min(len(HALF_PERIODS[periodic]), distinct_times - 1) * ("varying" in kinds)
        return cls(np.zeros(shapes + 2 * ("serial" in kinds)), model.units.gap, "serial" in kinds, periodic)

    @property
    def shapes(self) -> int:
        return self.phi.shape[-1] - 2 * self.serial

    def penalty(self) -> tuple[Scalar, Array, Array]:
        """Its value, gradient and the diagonal of its Hessian."""
        squares = HALF_PERIODS[self.periodic][: self.shapes] ** 2
        weights = np.r_[np.where(squares, squares, LINE_PENALTY), [SERIAL_PENALTY] * 2 * self.serial]
        return weights @ self.phi**2, 2 * weights * self.phi, 2 * weights

    def rescale(self, factor: Scalar) -> "Noise":
        return self

    def adopt(self, other: Any) -> Float[Array, " f"]:
        """φ, with the values of another fit's model where it has the same kind."""
        if not isinstance(other, Noise):
            return self.phi
        varying, serial = (
            other if same else self for same in (other.shapes == self.shapes, other.serial == self.serial)
        )
        return xp.concatenate([varying.phi[: self.shapes], serial.phi[serial.shapes :]])

    def shape_values(self, time: Float[Array, "*rows"]) -> Float[Array, "*rows shape"]:
        k, u = HALF_PERIODS[self.periodic][: self.shapes], time[..., None]
        phase = np.arange(self.shapes) % 2 * np.pi / 2 * self.periodic
        return xp.where(k > 0, np.sqrt(2) * xp.cos(np.pi * k * u - phase), np.sqrt(12) * (u - 0.5))

    def log_variance(self, time: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
        """log v."""
        return self.shape_values(time) @ self.phi[: self.shapes]

    def on(self, tiles: Tiles) -> "NoisyRows":
        shapes = self.shape_values(tiles.time) * tiles.real
        serial = kalman_filter(tiles, self.phi[-2], self.gap * xp.exp(self.phi[-1])) if self.serial else None
        return NoisyRows(shapes, shapes @ self.phi[: self.shapes, None], serial)


class NoisyRows(NamedTuple):
    """A noise model on some rows."""

    shapes: Float[Array, "tile slot shape"]
    log_variance: Float[Array, "tile slot 1"]
    serial: Filter | None

    def whiten(self, x: Float[Array, "tile slot m"]) -> Float[Array, "tile slot m"]:
        x = x * xp.exp(-self.log_variance / 2) if self.shapes.size else x
        return x if self.serial is None else self.serial.whiten(x)

    def colour(self, z: Float[Array, "tile slot m"]) -> Float[Array, "tile slot m"]:
        return (z if self.serial is None else self.serial.colour(z)) * xp.exp(self.log_variance / 2)

    def whiten_back(self, z: Float[Array, "tile slot m"]) -> Float[Array, "tile slot m"]:
        """The transpose of `whiten`."""
        return (z if self.serial is None else self.serial.whiten_back(z)) * xp.exp(-self.log_variance / 2)

    def times(self, x: Float[Array, "tile slot m"]) -> Float[Array, "tile slot m"]:
        """S^½ C S^½ x."""
        sd = xp.exp(self.log_variance / 2)
        return sd * (sd * x if self.serial is None else self.serial.times(sd * x))

    def working(self, blocks: Blocks, observed: Observed) -> Working:
        return working_problem(blocks, self.whiten, self.whiten(observed.y))

    def value(self, working: Working, white: Deviance) -> Array:
        """The deviance."""
        logs = self.log_variance + (0.0 if self.serial is None else xp.log(self.serial.F))
        return white.value + counted(logs, working.blocks.copies).sum()

    def slopes(self, working: Working, white: Deviance, restricted: bool) -> Slopes:
        """In φ it is the posterior mean of the slope that the noise's own density has."""
        random, theta_root = white.marginal.random, white.marginal.root * restricted
        residuals, noise = working.residuals(random, white.regression), white.variances.noise
        in_serial = residuals[..., :0]
        if self.serial is None:
            products = working.leverage(random, theta_root) + residuals**2 / noise
        else:
            A, B, C = working.uncertainty(random, theta_root)
            left, right = (xp.concatenate([each, C, residuals], axis=-1) for each in (A, B))
            products, in_serial = self.serial.gradient(left, right / noise)
        by_row = xp.concatenate([self.shapes * (1 - products), in_serial], axis=-1)
        phi = counted(by_row, working.blocks.copies).sum(axis=(0, 1))
        bend = 0.0 if self.serial is None else (1 - 2 * self.serial.share) * np.eye(len(phi))[-2]
        return Slopes(white.gradient(), phi, white.smoothing_gradient(), bend)

    def pseudo_responses(self, residuals: Float[Array, "tile slot 1"]) -> Float[Array, "tile slot f"]:
        """(∂Σ/∂φ)Py, in the working rows."""
        if (serial := self.serial) is None:
            return self.shapes * residuals
        solved = serial.whiten_back(residuals)
        varying = (
            self.shapes * serial.colour(residuals) + serial.times(self.shapes * solved)
            if self.shapes.size
            else self.shapes
        )
        return serial.whiten(xp.concatenate([varying / 2, serial.slopes_times(solved)], axis=-1))
