"""Predictions of curves for rows of a table: with a history, as contrasts, and with simultaneous bands."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from jfmm.analysis.frames import TimeAxis
from jfmm.analysis.schema import Rows
from jfmm.core import checks
from jfmm.core.arrays import Array
from jfmm.core.basis import ROUNDING
from jfmm.core.design import Design, look_up
from jfmm.core.predictor import predict
from jfmm.core.quantile import two_sided
from jfmm.core.solution import Solution
from jfmm.core.targets import History, Targets


class Points(NamedTuple):
    """Points on curves. Population curves have no `subject`, `block` or `z`."""

    time: Array
    x: Array
    z: Array = None
    subject: Array = None  # a number for each label
    block: Array = None  # where the subject's rows are, or -1

    @classmethod
    def of_coefficients(cls, time: Array, p: int, columns: Sequence[int]) -> "Points":
        """The curves of these columns of x, one after another, each at every time."""
        return cls(np.tile(time, len(columns)), np.repeat(np.eye(p)[list(columns)], len(time), axis=0))

    def take(self, rows: Any) -> "Points":
        return Points(*(None if field is None else field[rows] for field in self))


class Estimates(NamedTuple):
    estimate: Array
    mse: Array
    degrees: Array

    def frame(self, quantile: Array) -> pd.DataFrame:
        estimate, se = self.estimate, np.sqrt(self.mse)
        return pd.DataFrame(
            {"estimate": estimate, "se": se, "lower": estimate - quantile * se, "upper": estimate + quantile * se}
        )


@dataclasses.dataclass(frozen=True)
class Curves:
    """A fit, and one call's options."""

    design: Design
    solution: Solution
    derivative: int = 0
    mse: str = "second_order"
    corrected: bool = True
    history: History | None = None

    def at(self, points: Points) -> Estimates:
        chunks = [self._predict(self.targets(points.take(rows))) for rows in self._chunks(len(points.time), 1)]
        return Estimates(*map(np.concatenate, zip(*chunks)))

    def sums(self, points: Points, weights: Array) -> Estimates:
        return self._predict(self.targets(points)._combined(weights, points.subject))

    def table(self, points: Points, level: float, simultaneous: bool, added_variance: Array = 0.0) -> pd.DataFrame:
        found = self.at(points)
        quantile = two_sided(level, found.degrees)
        if simultaneous:
            quantile = _tube_quantile(level, self._lengths(points), found.degrees, quantile)
        return found._replace(mse=found.mse + added_variance).frame(quantile)

    def targets(self, points: Points) -> Targets:
        targets = self.design._targets(points.time, points.block, points.x, points.z, self.derivative)
        return dataclasses.replace(targets, _history=self.history)

    def _chunks(self, count: int, cost: int) -> list[slice]:
        """Each call passes once over the subjects, so chunks grow with them to keep the whole linear."""
        size = max(1, max(1 << 16, 2 * self.design.n_subjects) // cost)
        return [slice(start, start + size) for start in range(0, max(count, 1), size)]

    def _predict(self, targets: Targets) -> Estimates:
        found = predict(self.design, self.solution, targets, mse=self.mse, corrected=self.corrected)
        if found._conditioning is not None and not float(found._conditioning) > 0.2:
            checks.warn(
                'The Jacobian D is nearly singular, so mse="theorem3" may be far too large. Use mse="second_order".'
            )
        degrees = np.full(len(targets._fixed), np.inf) if found._degrees is None else found._degrees
        return Estimates(*map(np.asarray, (found.estimate, found.mse, degrees)))

    def _lengths(self, points: Points) -> Array:
        """The length of the path that each point's curve, standardised, traces on the unit sphere.

        It is taken over the whole domain, so a band does not depend on which times were asked for.
        """
        fixed, random = self.design.fixed_basis, self.design.random_basis
        breaks = np.unique(np.r_[fixed.domain, fixed.knots, random.knots])
        grid = np.interp(np.linspace(0, 1, 4 * len(breaks)), np.linspace(0, 1, len(breaks)), breaks)
        keys = np.column_stack([field for field in points[1:] if field is not None])
        _, first, curve = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        lengths = []
        for rows in self._chunks(len(first), len(grid)):
            along = points.take(np.repeat(first[rows], len(grid)))._replace(time=np.tile(grid, len(first[rows])))
            targets, place = self.targets(along), np.arange(len(along.time)).reshape(-1, len(grid))
            left, right = place[:, :-1].ravel(), place[:, 1:].ravel()
            se, step = (np.sqrt(self._predict(targets).mse), self._predict(targets._differences(left, right)).mse)
            chords = (step - (se[left] - se[right]) ** 2) / np.maximum(se[left] * se[right], 1e-300)
            angles = 2 * np.arcsin(np.sqrt(np.clip(chords, 0, 4)) / 2)
            lengths.append(angles.reshape(-1, len(grid) - 1).sum(axis=1))
        return np.concatenate(lengths)[curve.ravel()]


def _tube_quantile(level: float, length: Array, degrees: Array, pointwise: Array) -> Array:
    """c, such that the tube formula's bound on P(max |T| > c) is 1 − level. It needs no simulation."""
    # The formula takes one variance estimate for the whole curve, but each time has its own, and λ is
    # estimated too. In simulations, halving the degrees of freedom makes up for that.
    normal, degrees = np.isinf(degrees), np.where(np.isinf(degrees), 1.0, np.maximum(degrees / 2, 1.0))
    low, high = np.log(pointwise), np.log(pointwise) + 8
    for _ in range(50):
        c = np.exp((low + high) / 2)
        tail = np.where(normal, ndtr(-c), stdtr(degrees, -c))
        crossing = np.exp(np.where(normal, -(c**2) / 2, -degrees / 2 * np.log1p(c**2 / degrees)))
        too_narrow = 2 * tail + length / np.pi * crossing > 1 - level
        low, high = np.where(too_narrow, np.log(c), low), np.where(too_narrow, high, np.log(c))
    return np.exp(high)


def require_in_domain(time: Array, domain: tuple[float, float], periodic: bool, axis: TimeAxis) -> None:
    slack = ROUNDING * (domain[1] - domain[0])
    outside = time[(time < domain[0] - slack) | (time > domain[1] + slack)]
    if outside.size and not periodic:
        value, start, end = axis.decode(np.array([outside[0], *domain]))
        raise ValueError(
            f"{axis.name!r} is {value}, outside the domain from {start} to {end}. "
            "Fit with a domain=(start, end) that holds it."
        )


def locate(design: Design, fitted: Rows, rows: Rows, visits: Rows | None) -> tuple[Points, History | None]:
    """The points of `rows`, and the history that their blocks refer to if there are `visits`."""
    if rows.subject is None:
        return Points(rows.time, rows.x), None
    number = {label: i for i, label in enumerate(dict.fromkeys(rows.subject))}
    in_fit = design._blocks(number)
    subject, block, history = look_up(rows.subject, number), in_fit, None
    if visits is not None and (new := look_up(visits.subject, number) >= 0).any():
        old = look_up(fitted.subject, number) >= 0
        time, who, x, z, y, weights = (np.concatenate([a[old], b[new]]) for a, b in zip(fitted[2:], visits[2:]))
        seen = set(zip(time[: old.sum()], who, y))
        if repeats := sum(row in seen for row in zip(time[old.sum() :], who[old.sum() :], y[old.sum() :])):
            checks.warn(f"{repeats} rows of history repeat fitted rows, and count twice. Pass only the new ones.")
        known, codes = np.unique(look_up(who, number), return_inverse=True)
        history, block = (design._history(time, codes, x, z, y, weights, in_fit[known]), np.full(len(number), -1))
        block[known] = np.arange(len(known))
    if unseen := [label for label, place in zip(number, block) if place < 0]:
        checks.warn(
            f"{len(unseen)} subject(s) were not in the fit and have no history, such as {unseen[0]!r}. They get "
            "the population curve and a subject's spread. Check the ids, or pass history=."
        )
    return Points(rows.time, rows.x, rows.z, subject, block[subject]), history
