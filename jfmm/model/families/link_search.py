"""The search for a family's link: penalised iteratively reweighted least squares."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Float

from jfmm.backend import Array, Scalar, in_numpy, inverse_cholesky, while_loop, xp
from jfmm.model.families.working_noise import LEAST_WEIGHT
from jfmm.model.families.working_rows import FamilyRows, Solver

MAX_STEPS = 1000  # it takes about ten, or thirty under separation
LONGEST_MOVE = 2.0  # of a count's link in one step, beyond which its weight says nothing
# On the last step's Σ wΔη². After one of Newton's, what is left is its square; after any other, a share of it.
NEWTON_TOLERANCE = 1e-9
LINEAR_TOLERANCE = 1e-14
ROUNDING = 1e-14  # relative, below which a link cannot be placed
# Huge counts make the working problem ill-conditioned. Steps this small that no longer shrink are its rounding.
NEGLIGIBLE = 1e-4
PATIENCE = 10  # steps
TANGENT_TOLERANCE = 1e-9  # relative, for the link's derivative
MEMORY = 4  # earlier steps that Anderson's method extrapolates from
SHORT_MOVE = 0.3  # of any count's link. Within it the step is nearly linear, and can be extrapolated.
LONGEST_JUMP = 0.5  # of one curve, in the weights' norm
MIXING_RIDGE = 1e-9  # relative, for steps that repeat each other


class _Search(NamedTuple):
    link: Float[Array, "tile slot m"]
    moves: Float[Array, "tile memory entry"]  # the last steps, latest first, and where they ended
    ends: Float[Array, "tile memory entry"]
    usable: Array  # how many of those were short
    excess: Array  # the last step's size, less the tolerance
    steps: Array
    least: Array  # of the excesses so far
    idle: Array  # the steps since that one


def search_link(
    rows_at: Callable[[Array], FamilyRows], start: Array, fit: Solver, slack: Scalar = 0.0
) -> Float[Array, "tile slot m"]:
    """The link that its own working problem gives back, where `fit` solves those. NaN if the search fails.

    `slack` is an error in Σ wΔη² that the caller can bear.
    """
    is_newton = start.shape[2] == 1
    tolerance = NEWTON_TOLERANCE if is_newton else LINEAR_TOLERANCE + slack

    def once(last: _Search) -> _Search:
        rows = rows_at(last.link)
        move = _next_link(rows, fit) - last.link
        weight = rows.derivatives.weight * rows.tiles.real
        excess = xp.sum(weight * (move**2 - (ROUNDING * last.link) ** 2)) - tolerance
        if rows.family.is_count:
            move = xp.clip(move, -LONGEST_MOVE, LONGEST_MOVE)
        idle = xp.where(excess < last.least, 0, last.idle + 1)
        least = xp.minimum(excess, last.least)
        excess = xp.where((idle >= PATIENCE) & (excess < NEGLIGIBLE), 0.0, excess)
        found = last._replace(link=last.link + move, excess=excess, steps=last.steps + 1, least=least, idle=idle)
        return found if is_newton else _extrapolated(found, move, weight, rows)

    def search(link: Array) -> Array:
        empty = xp.zeros((len(link), 0 if is_newton else MEMORY, link[0].size))
        zero = xp.array(0)
        infinity = xp.array(np.inf)
        first = _Search(link, empty, empty, usable=zero, excess=infinity, steps=zero, least=infinity, idle=zero)
        last = while_loop(lambda now: (now.excess > 0) & (now.steps < MAX_STEPS), once, first)
        return xp.where(last.excess <= 0, last.link, np.nan)

    if in_numpy():
        return search(start)

    def gap(link: Array) -> Array:
        return link - _next_link(rows_at(link), fit)

    return lax.custom_root(gap, start, lambda _, link: search(link), _solve_tangent)


def _next_link(rows: FamilyRows, fit: Solver) -> Float[Array, "tile slot m"]:
    working = rows.working()
    random, regression, theta_root = fit(working)
    noise = rows.noise
    mean = noise.link(working, random, regression)
    if not rows.has_sd:
        return mean
    variance = noise.curves_variance(working, random)
    if not rows.family.is_count:  # a count's θ may be separated, and then has no variance to average over
        variance += noise.theta_variance(working, random, theta_root)
    sd: Array = xp.sqrt(xp.maximum(xp.where(rows.tiles.real, variance, 1.0), LEAST_WEIGHT))
    # A larger sd raises a rare event's weight, which lowers the next sd. Undamped, that swings ever wider.
    old = rows.link[..., 1:]
    log_weight_slope = rows.derivatives.weight_slope / noise.weight * rows.tiles.real
    sd = old + (sd - old) / (1 + (old * log_weight_slope / 2) ** 2)
    return xp.concatenate([mean, sd], axis=-1)


def _extrapolated(found: _Search, move: Array, weight: Array, rows: FamilyRows) -> _Search:
    """Anderson's method: the mix of the last steps whose moves cancel best, in the weights' norm.

    Counts share one mix. With heavy tails each curve has slow turns of its own, and so its own mix.
    """
    tiles = rows.tiles
    is_count = rows.family.is_count
    count = len(move)
    w = xp.broadcast_to(weight, move.shape).reshape(count, 1, -1)

    def products(a: Array, b: Array) -> Array:
        by_tile = a * w @ b.mT
        return by_tile.sum(axis=0, keepdims=True) if is_count else tiles.by_tile(tiles.by_curve(by_tile))

    def is_short(step: Array) -> Array:
        return xp.abs(step * (w > 0)).max() < (SHORT_MOVE if is_count else np.inf)

    step = move.reshape(count, 1, -1)
    end = found.link.reshape(count, 1, -1)
    usable = xp.where(is_short(step), found.usable, 0)
    changes = (step - found.moves) * (np.arange(MEMORY) < usable)[:, None]
    gram = products(changes, changes)
    root = inverse_cholesky(gram + np.eye(MEMORY) * (MIXING_RIDGE * gram + LEAST_WEIGHT))
    jump = products(step, changes) @ root.mT @ root @ (found.ends - end)
    if not is_count:
        # The plain steps descend. A mix that goes against them has found a saddle, so go as far the other way.
        jump = xp.where(products(step + jump, step) > 0, jump, -step - jump)
        jump = jump / xp.sqrt(xp.maximum(products(jump, jump) / LONGEST_JUMP**2, 1.0))
    is_safe = is_short(jump)
    return found._replace(
        link=found.link + xp.where(is_safe, jump, 0.0).reshape(move.shape),
        moves=xp.concatenate([step, found.moves[:, :-1]], axis=1),
        ends=xp.concatenate([end, found.ends[:, :-1]], axis=1),
        usable=xp.where(is_short(step) & is_safe, usable + 1, 0),
    )


def _solve_tangent(linear: Callable[[Array], Array], target: Array) -> Array:
    """Solve with the Jacobian of link − step(link), by iteration: the step is a contraction."""

    def solve(linear: Callable[[Array], Array], target: Array) -> Array:
        small = TANGENT_TOLERANCE * xp.abs(target).max()

        def going(carry: tuple[Array, Array, Array]) -> Array:
            _, miss, steps = carry
            return (miss > small) & (steps < MAX_STEPS)

        def once(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            guess, _, steps = carry
            left = target - linear(guess)
            return guess + left, xp.abs(left).max(), steps + 1

        first: tuple[Array, Array, Array] = (target, xp.array(np.inf), xp.array(0))
        found, _, _ = lax.while_loop(going, once, first)
        return found

    return lax.custom_linear_solve(linear, target, solve, solve)
