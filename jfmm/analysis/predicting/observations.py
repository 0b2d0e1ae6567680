"""A future observation that is not Gaussian: its family's distribution, mixed over the normal error of its curve."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jfmm.analysis.curves import Estimates
from jfmm.analysis.families import LOG, WIDE_LINK, Counts, normal_nodes
from jfmm.backend import warn

MAX_SHARPNESS = 64  # nodes for each sd of the curve; past it, an end is off by under a hundredth of that sd
CHUNK = 4096


def of_counts(family: Counts, shape: Any, found: Estimates, trials: np.ndarray, level: float) -> pd.DataFrame:
    """The mean, the sd, and the counts that cut off at most (1 − level) / 2 in each tail."""
    link, spread, inverse = found.estimate, found.mse, family.link.mean
    whole_mean = inverse(link, spread)
    if family.link is LOG and (wide := np.sum(spread > WIDE_LINK**2)):
        warn(
            f"In {wide} row(s) the log of the count's mean has an sd above {WIDE_LINK:g}, as after a run of zeros. "
            f"Their estimate and se take it as {WIDE_LINK:g}, and are rough. Rely on their lower and upper."
        )
        spread = np.minimum(spread, WIDE_LINK**2)
    mean = inverse(link, spread)
    # Each family's variance is quadratic in its mean, so two moments of the mean give the average variance.
    square = inverse(2 * link, 4 * spread) if family.link is LOG else mean - inverse(link, spread, 1)
    between = np.maximum(square - mean**2, 0.0)
    bend = family.variance(1.0, trials, shape) + family.variance(-1.0, trials, shape)
    se = np.sqrt(np.maximum(family.variance(mean, trials, shape) + (bend / 2 + trials**2) * between, 0.0))

    # A large count pins its link, so its cdf is steep in the curve's error, and needs close nodes.
    sd, steepest = np.sqrt(found.mse), np.minimum(link + 3 * np.sqrt(found.mse), 30.0 if family.link is LOG else 0.0)
    information = (trials * inverse(steepest, 0.0, 1)) ** 2 / (
        family.variance(inverse(steepest), trials, shape) + 1e-300
    )
    sharpness = 2 ** np.ceil(np.log2(np.clip(np.hypot(1, sd * np.sqrt(1 + information)), 1, MAX_SHARPNESS)))
    ends, tail = np.full((2, len(link)), np.nan), (1 - level) / 2
    for steps in np.unique(sharpness[np.isfinite(sharpness)]):
        (nodes, weights), group = normal_nodes(1 / steps, 5.0), np.flatnonzero(sharpness == steps)
        for rows in np.array_split(group, -(-len(group) // CHUNK)):
            means, n = inverse(link[rows, None] + sd[rows, None] * nodes), trials[rows, None]

            def cdf(y: np.ndarray, at: np.ndarray, means: Any = means, n: Any = n, weights: Any = weights) -> Any:
                return family.cdf(y[:, None], means[at], n[at], shape) @ weights

            # No quantile lies past Markov's bound, nor past the trials.
            most = np.minimum(trials[rows] * whole_mean[rows] / tail, 2.0**52 if family.link is LOG else trials[rows])
            ends[:, rows] = [_least_count(cdf, chance, np.ceil(most)) for chance in (tail, 1 - tail)]
    return pd.DataFrame({"estimate": trials * mean, "se": se, "lower": ends[0], "upper": ends[1]})


def _least_count(cdf: Callable[[np.ndarray, np.ndarray], np.ndarray], chance: float, high: np.ndarray) -> np.ndarray:
    low = np.full(len(high), -1.0)
    while (open_ := np.flatnonzero(high - low > 1)).size:
        middle = (low[open_] + high[open_]) // 2
        enough = cdf(middle, open_) >= chance
        high[open_[enough]], low[open_[~enough]] = middle[enough], middle[~enough]
    return high


def of_student(degrees: float, found: Estimates, squared_scale: np.ndarray, level: float) -> pd.DataFrame:
    """Student's t is a normal with a random variance, and so is its sum with the curve's error."""
    nodes, weights = normal_nodes(0.4)
    precision = special.gammaincinv(degrees / 2, special.ndtr(nodes)) / (degrees / 2)
    sd = np.sqrt(np.maximum(found.mse - found.noise, 0.0)[:, None] + squared_scale[:, None] / precision)
    half = np.zeros(len(sd))
    for _ in range(100):  # the cdf is concave above the centre, so Newton's steps rise to the root
        z = half[:, None] / sd
        step = ((1 + level) / 2 - special.ndtr(z) @ weights) / (np.exp(-(z**2) / 2) / sd @ weights / (2 * np.pi) ** 0.5)
        half += step
        if not np.any(step > 1e-12 * half):
            break
    return found.frame(half / np.sqrt(found.mse))
