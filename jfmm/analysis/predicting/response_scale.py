"""From the link's scale to the one that was asked for: the typical subject's response, or the mean of all."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jfmm.analysis.curves import Curves, Estimates, Points
from jfmm.analysis.families import IDENTITY, LOG, WIDE_LINK, Link
from jfmm.analysis.numerics import TINY
from jfmm.analysis.predicting.query import Query
from jfmm.backend import Array, warn


class Scale(NamedTuple):
    """The map at some points.

    An average over subjects depends on their variance, which is itself estimated.
    """

    link: Link
    variance: np.ndarray  # that the average is over
    slopes: np.ndarray  # of that variance in the variance parameters σ, [point, g]
    covariance: np.ndarray  # of σ

    @classmethod
    def at(cls, query: Query, points: Points) -> "Scale":
        state = query.state
        link = query.link
        count = len(points.time)
        if not query.marginal or link is IDENTITY:
            return cls(link, np.zeros(count), np.zeros((count, 0)), np.zeros((0, 0)))

        def total(omega: Array) -> np.ndarray:
            return state.level_variances(points.time, points.z, omega).sum(axis=1)

        variance = total(state.solution.parameters.omega)
        slopes = np.column_stack([total(omega) for omega in state.record["omega_slopes"]])
        if link is LOG and np.any(variance > WIDE_LINK**2):
            warn(
                f"Subjects' log means have an sd of up to {variance.max() ** 0.5:.2g}, as where many have only "
                "zeros. Their average then rests on the normal's far tail, and can be far too large. Use the "
                'typical subject, with kind="population", or average the fitted values.',
            )
        g = slopes.shape[1]  # a family's shape comes after these
        return cls(
            link,
            np.maximum(variance, 0.0),
            slopes,
            state.record["sigma_covariance"][:g, :g],
        )

    def frame(self, found: Estimates, quantile: Array) -> pd.DataFrame:
        """The interval's ends are mapped, and the se is the delta method's."""
        slope, in_sigma = self._derivatives(found.estimate)
        added = self._mse(in_sigma / np.maximum(slope, TINY)[:, None])
        table = found._replace(mse=found.mse + added).frame(quantile)
        for name in ("estimate", "lower", "upper"):
            table[name] = self.link.mean(table[name].to_numpy(), self.variance)
        return table.assign(se=table.se * slope)

    def sums(
        self,
        curves: Curves,
        points: Points,
        offset: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[Estimates, Array]:
        """Weighted sums on this scale, and the weights of the sums of links that have the same error."""
        if self.link is IDENTITY:
            return curves.sums(points, weights).shifted(weights @ offset), weights
        link = curves.at(points).estimate + offset
        slope, in_sigma = self._derivatives(link)
        linearised = weights * slope
        found = curves.sums(points, linearised)
        estimate = weights @ self.link.mean(link, self.variance)
        mse = found.mse + self._mse(weights @ in_sigma)
        return found._replace(estimate=estimate, mse=mse), linearised

    def _derivatives(self, link: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the link and in σ. A normal average's derivative in its variance is half its second in the mean."""
        slope = self.link.mean(link, self.variance, 1)
        bend = self.link.mean(link, self.variance, 2)
        return slope, bend[:, None] / 2 * self.slopes

    def _mse(self, in_sigma: np.ndarray) -> np.ndarray:
        return np.maximum(np.sum(in_sigma @ self.covariance * in_sigma, axis=1), 0.0)
