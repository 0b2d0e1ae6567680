"""The noise of a family's working problem: white, with a precision w in each row, and any serial part K."""

from typing import NamedTuple

from jaxtyping import Float

from jfmm.backend import Array, Scalar, dot_rows, xp
from jfmm.design import Tiles
from jfmm.model.families.noisy import NoisyFamily
from jfmm.model.gaussian import Elimination, Regression, Working
from jfmm.model.noise import NoisyRows, kalman_filter
from jfmm.model.noise.serial import Filter
from jfmm.model.variances import RowModel

LEAST_WEIGHT = 1e-30  # so that a row far out on the link can be divided by it


class WorkingNoise(NamedTuple):
    """Build it with `working_noise`. A link here is the whole one: Wθ + Uα, and the serial part."""

    tiles: Tiles
    weight: Float[Array, "tile slot 1"]
    rows: NoisyRows | None  # None without a serial part

    @property
    def filter(self) -> Filter:
        assert self.rows is not None and self.rows.serial is not None
        return self.rows.serial

    def whiten(self, x: Float[Array, "tile slot m"]) -> Float[Array, "tile slot m"]:
        if self.rows is None:
            return x * (xp.sqrt(self.weight) * self.tiles.real)
        return self.rows.whiten(x * self.tiles.real)

    def whiten_back(self, z: Float[Array, "tile slot m"]) -> Float[Array, "tile slot m"]:
        """The transpose of `whiten`."""
        return self.whiten(z) if self.rows is None else self.rows.whiten_back(z)

    def log_det(self) -> Scalar:
        """Each row's part of log|I + K diag w|."""
        return 0.0 if self.rows is None else xp.log1p(self.filter.P / self.filter.white)

    def _solved(self, working: Working, random: Elimination, fit: Regression) -> Float[Array, "tile slot 1"]:
        """u = Σ⁻¹(y − Wθ), for rows that are divided by their size."""
        return self.filter.whiten_back(working.residuals(random, fit))

    def serial_fit(self, working: Working, random: Elimination, fit: Regression) -> tuple[Scalar, Scalar]:
        """The serial part's prediction s = Ku, and s'K⁻¹s."""
        if self.rows is None:
            return 0.0, 0.0
        u = self._solved(working, random, fit)
        s = self.filter.serial_times(u)
        return s * xp.exp(self.rows.log_variance / 2), xp.sum(s * u)

    def link(self, working: Working, random: Elimination, fit: Regression) -> Float[Array, "tile slot 1"]:
        serial, _ = self.serial_fit(working, random, fit)
        return self.tiles.fitted(fit.theta, random.total_effects(fit)) + serial

    def curves_variance(self, working: Working, random: Elimination) -> Float[Array, "tile slot 1"]:
        """The link's posterior variance, at a known θ."""
        A, B = working.curves_uncertainty(random)
        if self.rows is None:
            return dot_rows(A, B) / self.weight
        of_serial = self.filter.smoothed_variances() * xp.exp(self.rows.log_variance)
        return of_serial + dot_rows(self.rows.whiten_back(A), self.rows.whiten_back(B)) / self.weight**2

    def theta_variance(self, working: Working, random: Elimination, theta_root: Array) -> Float[Array, "tile slot 1"]:
        """What θ adds to it."""
        C = working.theta_uncertainty(random, theta_root)
        if self.rows is None:
            return dot_rows(C, C) / self.weight
        C = self.rows.whiten_back(C)
        return dot_rows(C, C) / self.weight**2

    def serial_products(
        self, random: Elimination, first: tuple[Working, Regression], second: tuple[Working, Regression]
    ) -> Float[Array, "tile slot 2"]:
        """Each row's part of a'(∂K)u, where a and u are those of two fits."""
        a, u = (self._solved(working, random, fit) for working, fit in (first, second))
        return a * self.filter.slopes_times(u)

    def pseudo_responses(self, sizes: Float[Array, "tile slot k"], residuals: Array) -> Float[Array, "tile slot k+2"]:
        """(∂K)u in the working rows: for k directions of the rows' log sizes, and then for log τ² and log ℓ."""
        serial = self.filter
        u = serial.whiten_back(residuals)
        if sizes.size:
            sizes = (sizes * serial.serial_times(u) + serial.serial_times(sizes * u)) / 2
        return serial.whiten(xp.concatenate([sizes, serial.slopes_times(u)], axis=-1) * self.tiles.real)


def working_noise(model: RowModel, tiles: Tiles, weight: Array, log_variance: Scalar) -> WorkingNoise:
    """`log_variance` is log v(t) in each row."""
    weight = xp.where(tiles.real, xp.maximum(weight, LEAST_WEIGHT), 1.0)
    if not (isinstance(model, NoisyFamily) and model.noise.serial):
        return WorkingNoise(tiles, weight, None)
    log_size = (model.family.log_scale + log_variance) * tiles.real
    serial = kalman_filter(tiles, model.noise.phi[-2], model.noise.reach, xp.exp(-log_size) / weight)
    return WorkingNoise(tiles, weight, NoisyRows(log_size, log_size, serial))
