"""From the link's scale to the one that was asked for: the typical subject's response, or the mean of all."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jfmm.analysis.curves import Curves, Estimates, Points
from jfmm.analysis.families import IDENTITY, LOG, WIDE_LINK, Link
from jfmm.analysis.state import State
from jfmm.backend import Array, warn


class Scale(NamedTuple):
    """The map at some points. An average over subjects depends on their variance, which is itself estimated."""

    link: Link
    variance: np.ndarray  # that the average is over
    slopes: np.ndarray  # of that variance in the variance parameters σ, [point, g]
    covariance: np.ndarray  # of σ

    @classmethod
    def at(cls, state: State, points: Points, link: Link, marginal: bool) -> "Scale":
        count = len(points.time)
        if not marginal or link is IDENTITY:
            return cls(link, np.zeros(count), np.zeros((count, 0)), np.zeros((0, 0)))
        omegas = [state.solution.parameters.omega, *state.record["omega_slopes"]]
        variance, *slopes = (state.level_variances(points.time, points.z, omega).sum(axis=1) for omega in omegas)
        if link is LOG and np.any(variance > WIDE_LINK**2):
            warn(
                f"Subjects' log means have an sd of up to {variance.max() ** 0.5:.2g}, as where many have only zeros. "
                "Their average then rests on the normal's far tail, and can be far too large. Use the typical "
                'subject, with kind="population", or average the fitted values.'
            )
        covariance = state.record["sigma_covariance"][: len(slopes), : len(slopes)]  # a family's shape comes after
        return cls(link, np.maximum(variance, 0.0), np.column_stack(slopes), covariance)

    def frame(self, found: Estimates, quantile: Array) -> pd.DataFrame:
        """The interval's ends are mapped, and the se is the delta method's."""
        slope, in_sigma = self._derivatives(found.estimate)
        added = self._mse(in_sigma / np.maximum(slope, 1e-300)[:, None])
        table = found._replace(mse=found.mse + added).frame(quantile)
        mapped = {
            name: self.link.mean(table[name].to_numpy(), self.variance) for name in ("estimate", "lower", "upper")
        }
        return table.assign(**mapped, se=table.se * slope)

    def sums(self, curves: Curves, points: Points, offset: np.ndarray, weights: np.ndarray) -> tuple[Estimates, Array]:
        """Weighted sums on this scale, and the weights of the sums of links that have the same error."""
        if self.link is IDENTITY:
            found = curves.sums(points, weights)
            return found._replace(estimate=found.estimate + weights @ offset), weights
        link = curves.at(points).estimate + offset
        slope, in_sigma = self._derivatives(link)
        found, estimate = curves.sums(points, weights * slope), weights @ self.link.mean(link, self.variance)
        return found._replace(estimate=estimate, mse=found.mse + self._mse(weights @ in_sigma)), weights * slope

    def _derivatives(self, link: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the link and in σ. A normal average's derivative in its variance is half its second in the mean."""
        slope, bend = (self.link.mean(link, self.variance, order) for order in (1, 2))
        return slope, bend[:, None] / 2 * self.slopes

    def _mse(self, in_sigma: np.ndarray) -> np.ndarray:
        return np.maximum(np.sum(in_sigma @ self.covariance * in_sigma, axis=1), 0.0)


def link_for(state: State, scale: str, marginal: bool, derivative: int) -> Link:
    """What maps a curve to `scale`, once the call's options are known to go together."""
    if scale not in ("response", "link"):
        raise ValueError(f'scale must be "response" or "link", not {scale!r}.')
    if state.link is not IDENTITY and scale == "link" and marginal:
        raise ValueError('marginal=True averages the subjects\' responses, not their links. Pass scale="response".')
    if state.link is not IDENTITY and scale == "response" and derivative:
        raise ValueError(f'With family="{state.family}", a derivative is of the link. Pass scale="link".')
    return state.link if scale == "response" else IDENTITY
