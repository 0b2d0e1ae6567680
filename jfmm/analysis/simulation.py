"""Responses drawn from a fitted model: every level's curves afresh, and then the noise or the family."""

from collections.abc import Iterator

import numpy as np

from jfmm.analysis.state import State
from jfmm.arrays import correlated_noise
from jfmm.model import Linked


def fixed_part(state: State) -> np.ndarray:
    """Each fitted row's population curve, on the link's scale and without the offset."""
    coefficients = state.design.fixed_basis(state.rows.time) @ state.solution.theta.T
    return np.sum(state.rows.x * coefficients, axis=1)


def responses(state: State, link: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """`[count, rows]` responses, of which `link` is the population curve."""
    drawn = _noise(state, rng, (count, len(link)))
    for level, unit in enumerate(state.units.T):
        units = len(state.grouping.labels[level])
        for loading in _loadings(state, level):
            drawn += rng.normal(size=(count, units))[:, unit] * loading
    drawn += link + state.rows.offsets
    family = state.family
    if not isinstance(family, Linked):
        return drawn
    return family.draw(rng, family.link.mean(drawn), state.rows.totals).astype(float)


def _noise(state: State, rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
    family = state.family
    if isinstance(family, Linked):
        return np.zeros(size)
    if family.is_gaussian:
        return np.array(correlated_noise(state.design, state.solution, rng.normal(size=size)))
    return family.draw(rng, np.zeros(size), state.rows.weights)


def _loadings(state: State, level: int) -> Iterator[np.ndarray]:
    """The columns of z B Ω^½, each of which a unit's own standard normal multiplies."""
    basis = state.design.random_basis(state.rows.time)
    omegas = state.solution.parameters.omega[state.grouping.curves(level)]
    for column, omega in zip(state.grouping.z[level], omegas):
        values, vectors = np.linalg.eigh(omega)
        root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
        yield from (state.rows.z[:, column, None] * basis @ root).T
