"""The levels above the innermost curves: a chain of nested ones, and then one dense block of crossed ones.

Given the levels above it, a unit's α has the variance K = (Ω⁻¹ + Z)⁻¹, where Z = U'Σ⁻¹U is summed over its children
with the levels below in Σ. It passes Z − ZKZ up to its parent. So cost is linear in the units of the chain.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jfmm.backend import (
    Array,
    block_sum,
    combine,
    join_diagonal,
    log_det,
    pick,
    segment_sum,
    square_root,
    take,
    transform,
    xp,
)
from jfmm.design import Levels, Part
from jfmm.model.gaussian.whitening import inverse_root


class Effects(NamedTuple):
    """The outer stages' fit to some columns y."""

    scores: tuple[Float[Array, "unit r m"], ...]  # u = U'Σ⁻¹y
    alphas: tuple[Float[Array, "unit r m"], ...]  # Ωu
    total: Float[Array, "block r m"]  # each block's sum of those

    def penalty(self) -> Float[Array, "m m"]:
        """Σ α'Ω⁻¹α."""
        total = functools.reduce(operator.add, map(block_sum, self.scores, self.alphas))
        return (total + total.T) / 2


class Stage(NamedTuple):
    Z: Float[Array, "unit r r"]
    K: Float[Array, "unit r r"]
    M: Float[Array, "unit r crossed"]  # as Z, but against the crossed block's columns, of which there may be none


class Outer(NamedTuple):
    """Build it with `eliminate_outer`."""

    levels: Levels
    omegas: list[Float[Array, "r r"]]
    chain: list[Stage]
    Z: Float[Array, "crossed crossed"]
    K: Float[Array, "crossed crossed"]
    log_det: Float[Array, ""]

    def _by_crossed(self, values: Float[Array, "unit *shape"]) -> list[Array]:
        """The crossed block's units, cut into its stages."""
        return [values[start : start + size] for start, size in _crossed_ranges(self.levels)]

    def solve(self, moment: Float[Array, "block r m"]) -> Effects:
        """From each block's U'Σ⁻¹y with only the innermost curves in Σ: up the chain, and down again."""
        levels, (_, r, m), moment = self.levels, moment.shape, self.levels.loaded(moment)
        units, count = _crossed_units(levels), len(self.K) // r
        crossed: Array = _flat(sum((segment_sum(moment, unit, count) for unit in units), xp.zeros((count, r, m))))
        moments = []
        for (Z, K, M), parent in zip(self.chain, levels.parents):
            moments.append(segment_sum(moment, parent, len(Z)))
            own = K @ moments[-1]
            moment, crossed = moments[-1] - Z @ own, crossed - _flat(M).T @ _flat(own)
        alpha = self.K @ crossed
        scores, alphas = (self._by_crossed(each.reshape(-1, r, m)) for each in (crossed - self.Z @ alpha, alpha))
        above: Array = xp.zeros_like(moment)
        for (Z, K, M), parent, moment in reversed(list(zip(self.chain, levels.parents, moments))):
            moment = moment - (_flat(M) @ alpha).reshape(moment.shape) - Z @ above
            own = K @ moment
            scores, alphas, above = [moment - Z @ own, *scores], [own, *alphas], pick(above + own, parent)
        total = above + sum(pick(alpha.reshape(-1, r, m), unit) for unit in units)
        return Effects(tuple(scores), tuple(alphas), levels.loaded(total))

    def posterior(self) -> tuple[Float[Array, "block r r"], list[Float[Array, "unit r r"]]]:
        """At a known θ, the variance of each block's total effect, and each outer unit's U'Σ⁻¹U."""
        r, crossed = len(self.omegas[0]), _crossed_units(self.levels)
        count = len(self.K) // r
        own_blocks = (self.Z - self.Z @ self.K @ self.Z).reshape(count, r, count, r)[
            np.arange(count), :, np.arange(count)
        ]
        informations = self._by_crossed(own_blocks)
        # The chain's total effect down to a unit is `variance` of its own, less `pull` times the crossed block's α.
        variance: Array = xp.zeros_like(self.chain[-1].Z)
        pull: Array = xp.zeros_like(self.chain[-1].M)
        for stage in reversed(range(len(self.chain))):
            Z, K, M = self.chain[stage]
            variance, pull = transform(np.eye(r) - K @ Z, variance) + K, pull + K @ (M - Z @ pull)
            left = M - Z @ pull
            informations = [Z - Z @ variance @ Z - self._times_K(left) @ left.mT, *informations]
            if stage:
                variance, pull = (pick(each, self.levels.parents[stage]) for each in (variance, pull))
        parent, shared = self.levels.parents[0], self._times_K(pull)
        variance = pick(variance + shared @ pull.mT, parent)
        for unit in crossed:
            mixed = shared.reshape(-1, r, count, r)[parent, :, unit]
            variance += sum(self.K.reshape(count, r, count, r)[unit, :, other] for other in crossed) - mixed - mixed.mT
        return self.levels.loaded(variance, 2), informations

    def _times_K(self, rows: Float[Array, "unit r crossed"]) -> Array:
        return (_flat(rows) @ self.K).reshape(rows.shape)

    def variance(self, parts: Sequence[Part], load: Float[Array, "target part r"]) -> Float[Array, " target"]:
        """At a known θ, that of the outer parts of targets, plus `load` on the total effects of their blocks."""
        levels, below, (targets, _, r) = self.levels, parts[0].unit, load.shape
        total = xp.zeros(targets)

        def spread(load: Array, unit: Array) -> Float[Array, "target crossed"]:
            return ((unit[:, None, :] == np.arange(len(self.K) // r)[:, None]) @ load).reshape(targets, len(self.K))

        crossed = xp.zeros((targets, len(self.K)))
        for unit in _crossed_units(levels):
            crossed += spread(load, take(unit + 1, below) - 1)
        for (start, _), (d, unit) in zip(_crossed_ranges(levels), parts[len(self.chain) + 1 :]):
            crossed += spread(d, xp.where(unit < 0, -1, unit + start))
        for (Z, K, M), parent, (d, unit) in zip(self.chain, levels.parents, parts[1:]):
            is_parent = (unit[:, :, None] == take(parent, below)[:, None]) & (below >= 0)[:, None]
            load = is_parent @ load
            own = combine(load + d, take(K, unit))
            total += xp.sum(own * (load + d), axis=(1, 2))
            crossed -= combine(own, take(M, unit)).sum(axis=1)
            load, below = load - combine(own, take(Z, unit)), unit
        for omega, (d, unit) in zip(self.omegas, parts[1:]):  # a unit with no rows has its prior variance
            total += xp.sum(d @ omega * d * (unit < 0)[..., None], axis=(1, 2))
        return total + xp.sum(crossed @ self.K * crossed, axis=1)


def _flat(blocks: Float[Array, "unit r m"]) -> Float[Array, "unit*r m"]:
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])


def _crossed_ranges(levels: Levels) -> list[tuple[int, int]]:
    """Where each crossed stage's units start in the block, and their number."""
    sizes = levels.sizes[len(levels.parents) :]
    return list(zip(itertools.accumulate(sizes, initial=0), sizes))


def _crossed_units(levels: Levels) -> list[Int[Array, " block"]]:
    return [unit + start for unit, (start, _) in zip(levels.units[len(levels.parents) :], _crossed_ranges(levels))]


def _posterior(Z: Array, factor: Array) -> tuple[Array, Array]:
    """K = F(I + F'ZF)⁻¹F' and log|I + F'ZF|, from F'. It is the innermost step, with Z in the place of Ω."""
    root = inverse_root(factor, Z, 1.0)
    half = root @ factor
    return half.mT @ half, log_det(root)


def eliminate_outer(levels: Levels, Z: Float[Array, "block r r"], omega: Float[Array, "curve L L"]) -> Outer:
    r, crossed, ranges, Z = Z.shape[1], _crossed_units(levels), _crossed_ranges(levels), levels.loaded(Z, 2)
    omegas = [levels.omega(omega, stage) for stage in range(1, len(levels.order))]
    factors, count = [square_root(each)[0] for each in omegas], sum(size for _, size in ranges)

    def against_crossed(owner: Array, owners: int) -> Float[Array, "owner r crossed"]:
        sums = sum(
            (segment_sum(Z, owner * count + unit, owners * count) for unit in crossed), xp.zeros((owners * count, r, r))
        )
        return sums.reshape(owners, count, r, r).transpose(0, 2, 1, 3).reshape(owners, r, count * r)

    M = against_crossed(levels.parents[0], levels.sizes[0])
    dense = sum((_flat(against_crossed(unit, count)) for unit in crossed), xp.zeros((count * r, count * r)))
    chain: list[Stage] = []
    total = xp.zeros(())
    for parent, size, factor in zip(levels.parents, levels.sizes, factors):
        Z, M = segment_sum(Z, parent, size), segment_sum(M, parent, size) if chain else M
        K, own = _posterior(Z, factor)
        chain.append(Stage(Z, K, M))
        Z, M, dense, total = Z - transform(Z, K), M - Z @ (K @ M), dense - _flat(M).T @ _flat(K @ M), total + own
    if not crossed:
        return Outer(levels, omegas, chain, dense, dense, total)
    spread = [xp.kron(np.eye(size), factor) for (_, size), factor in zip(ranges, factors[len(chain) :])]
    K, own = _posterior(dense, join_diagonal(*spread))
    return Outer(levels, omegas, chain, dense, K, total + own)
