"""What the checks and the diagnostic plots read: a fit's rows, on scales that suit every family."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from jfmm.analysis.families import COUNTS
from jfmm.analysis.state import State
from jfmm.arrays import noise_variances

CHANCE = 0.003  # of a false alarm from one check, so that all together stay under 2%
CLIP = 4.0  # robust sds at which a residual is cut off, so that one outlier fails no other check


class Verdict(NamedTuple):
    passed: bool
    finding: str
    advice: str = ""


def limit(tests: int = 1, chance: float = CHANCE) -> float:
    """The z-score that the largest of so many passes only with this chance."""
    return -float(special.ndtri(chance / max(tests, 1)))


def starts(*keys: np.ndarray) -> np.ndarray:
    """In sorted rows, whether each is the first with its keys."""
    return np.append(True, np.any([key[1:] != key[:-1] for key in keys], axis=0))


def constant_within(unit: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether each column has one value in every unit."""
    some_row = np.zeros(unit.max() + 1, dtype=int)
    some_row[unit] = np.arange(len(unit))
    return np.all(values == values[some_row[unit]], axis=0)


class Evidence:
    """Each array has one value for each fitted row."""

    def __init__(self, state: State) -> None:
        self.state, self.rows, self.family = state, state.rows, state.family
        self.parameters = state.solution.parameters
        self.link, self.residual, self.leverage = state.row_fit.link, state.row_fit.residual, state.row_fit.leverage
        # A row that alone determines a coefficient has a leverage of 1, and a residual that is only rounding.
        self.left = np.sqrt(np.maximum(1 - self.leverage, 1e-8))
        self.mean = state.link.mean(self.link + self.rows.offsets)  # for the binomial, of one trial
        if self.family == "negative_binomial":  # its working residual is skewed by weights that depend on the count
            self.residual = (self.rows.y - self.mean) / np.sqrt(self.mean + self.mean**2 / self.parameters.shape)
        self.standardised = self.residual / self.left
        self.time = state.phases
        if state.design.fixed_basis.periodic:  # the period's two ends are one time
            start, end = state.design.fixed_basis.domain
            self.time = np.where(self.time == end, start, self.time)

    @functools.cached_property
    def curve(self) -> np.ndarray:
        """The innermost curve, as a number that is unique to it."""
        curve = self.state.units[:, 0]
        for unit in self.state.units.T[1:]:
            curve = np.unique(curve * (unit.max() + 1) + unit, return_inverse=True)[1]
        return curve

    @functools.cached_property
    def order(self) -> np.ndarray:
        """Sorts the rows by subject, innermost curve and time."""
        return np.lexsort((self.time, self.curve))

    @functools.cached_property
    def scale(self) -> float:
        """The standardised residuals' sd, from their inner four fifths. One gross outlier makes it far less than 1."""
        found = np.quantile(np.abs(self.standardised), 0.8) / special.ndtri(0.9)
        return max(float(found), 1.0 if self.family in COUNTS else 1e-12)

    @functools.cached_property
    def clipped(self) -> np.ndarray:
        return np.clip(self.standardised / self.scale, -CLIP, CLIP)

    @property
    def held_out(self) -> np.ndarray:
        """The link that the other rows predict, which unlike the fitted one does not lean towards the row's noise."""
        lean = self.state.row_fit.residual * self.leverage / self.left**2 / np.sqrt(self.information)
        return self.link + self.rows.offsets - lean

    @functools.cached_property
    def information(self) -> np.ndarray:
        """The precision with which a row measures its link, as the fit takes it."""
        mean, shape = self.mean, self.state.shape
        if self.family == "binomial":
            return np.maximum(self.rows.totals * mean * (1 - mean), 1e-12)
        if self.family in COUNTS:
            return mean if self.family == "poisson" else (self.rows.y + shape) * shape * mean / (shape + mean) ** 2
        precision = self.rows.weights / noise_variances(self.state.design, self.parameters, self.rows.time)
        return precision * (shape + 1) / (shape + 3) if self.family == "student" else precision

    def quantile_residuals(self, uniform: np.ndarray | float) -> np.ndarray:
        """About standard normal under the model. `uniform` places a count within its step of the distribution."""
        y, mean, shape = self.rows.y, self.mean, self.parameters.shape
        if self.family == "gaussian":
            return self.standardised
        if self.family == "student":
            t = (y - mean) * np.sqrt(self.rows.weights / self.parameters.noise_variance) / self.left
            return -np.sign(t) * special.ndtri(np.maximum(special.stdtr(shape, -np.abs(t)), 1e-300))
        at, below = (COUNTS[self.family].cdf(k, mean, self.rows.totals, shape) for k in (y, np.maximum(y - 1, 0)))
        return special.ndtri(np.clip(uniform * at + (1 - uniform) * below * (y > 0), 1e-16, 1 - 1e-16)) / self.left

    def when(self, time: float) -> str:
        """A time in the user's units."""
        value = self.state.schema.time.decode(np.array([time]))[0]
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    def labels(self, rows: np.ndarray) -> list[object]:
        """These fitted rows' labels in the user's index."""
        return self.rows.table_index[np.flatnonzero(self.rows.complete)[rows]].tolist()
