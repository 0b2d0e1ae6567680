"""Successes out of some trials, with the logit link."""

from typing import Any

import numpy as np
import scipy.special

from jfmm.backend import Array, special, xp
from jfmm.model.families.interface import Counts, Density, Derivatives, Fault
from jfmm.model.families.links import LOGIT, log_logistic, logistic


class Binomial(Counts):
    name = "binomial"
    link = LOGIT
    takes_trials = True

    @classmethod
    def faults(cls, y: Array, trials: Any) -> list[Fault]:
        if trials is None:
            too_many = y > 1
            advice = "Code it as 0 and 1, or pass each row's total as trials=."
        else:
            too_many = y > trials
            advice = "Correct one of them."
        return [*super().faults(y, trials), Fault(too_many, "more successes than trials", advice)]

    def derivatives(self, eta: Array, y: Array, trials: Any) -> Derivatives:
        p, q = logistic(eta)
        weight = trials * p * q
        return Derivatives(y * q - (trials - y) * p, weight, weight * (q - p))

    def density(self, eta: Array, y: Array, trials: Any) -> Density:
        log_p, log_q = log_logistic(eta)
        failures = trials - y
        ways = special.gammaln(trials + 1) - special.gammaln(y + 1) - special.gammaln(failures + 1)
        return Density(-2 * (ways + y * log_p + failures * log_q))

    def first_link(self, y: Array, trials: Any) -> Array:
        return xp.log((y + 0.5) / (trials - y + 0.5))

    def variance(self, mean: Any, trials: Any) -> np.ndarray:
        return trials * mean * (1 - mean)

    def cdf(self, y: np.ndarray, mean: np.ndarray, trials: Any) -> np.ndarray:
        below_all = scipy.special.betainc(np.maximum(trials - y, 1), y + 1, 1 - mean)
        return np.where(y < trials, below_all, 1.0)

    def draw(self, rng: np.random.Generator, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return rng.binomial(np.asarray(size, int), mean)

    def overdispersion_advice(self, trials: np.ndarray) -> str | None:
        if np.max(trials) == 1:
            return None
        return (
            'For rare successes, pass family="negative_binomial" with the log of the trials as offset=. Otherwise '
            'fit log((successes + 0.5) / (failures + 0.5)) with family="gaussian".'
        )
