"""A family on some rows: the joint mode of θ and α, and the Laplace approximation around it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Float

from jfmm.backend import Array, block_sum, in_numpy, while_loop, xp
from jfmm.design import Blocks, Observed, Tiles
from jfmm.model.families.interface import Density, Family
from jfmm.model.gaussian.deviance import Deviance
from jfmm.model.gaussian.elimination import Elimination, Regression
from jfmm.model.gaussian.working import Slopes, Working, working_problem
from jfmm.model.variances import Components

MAX_SEARCH = 1000  # steps to the mode. Newton takes about five, or thirty under separation, and EM tens.
LONGEST_MOVE = 2.0  # of a row's link in one step, beyond which its weight says nothing
LEAST_WEIGHT = 1e-30  # so that a row far out on the link can be divided by it


# Fits a working problem. The last result is C, where C'C is the variance of θ.
Solver = Callable[[Working], tuple[Elimination, Regression, Array]]


class FamilyRows(NamedTuple):
    """A family around a link. The link is Wθ + Uα, without the offset."""

    family: Family
    blocks: Blocks
    observed: Observed
    link: Float[Array, "tile slot m"]  # and its posterior sd, if the family asks for that

    @property
    def tiles(self) -> Tiles:
        assert self.blocks.rows is not None
        return self.blocks.rows.tiles

    def density(self) -> Density:
        y, offset, trials = self.observed
        return self.family.density(self.link if offset is None else self.link + offset, y, trials)

    def _root(self, weight: Array) -> Array:
        return xp.sqrt(xp.maximum(weight, LEAST_WEIGHT))

    def working(self) -> Working:
        """The Gaussian problem whose fit is the next step, or at the mode the mode again."""
        found, real = self.density(), self.tiles.real
        root = self._root(found.weight)
        y = (root * self.link[..., :1] + found.score / root) * real
        return working_problem(self.blocks, lambda x: x * (root * real), y)

    def value(self, working: Working, white: Deviance) -> Array:
        """The deviance: the working problem's, with the family's in place of its squared residuals."""
        random, fit = white.marginal.random, white.regression
        penalty = xp.sum(random.scores(fit)[0] * random.effects(fit)[0])
        squares = xp.sum(fit.residual**2) + fit.spare_squares[0]
        # The next step's gain makes the value stationary in the link, so the mode's error does not show in it.
        found, moved = self.density(), self.tiles.fitted(fit.theta, random.total_effects(fit)) - self.link[..., :1]
        return white.value - squares + penalty + xp.sum((found.deviance - 2 * found.score * moved) * self.tiles.real)

    def slopes(self, working: Working, white: Deviance, restricted: bool) -> Slopes:
        """The weights change with the mode. One more regression, on the log determinant's slope in each row's link,
        carries that to every parameter.
        """
        found, fit, real = self.density(), white.marginal, self.tiles.real
        leverage = working.leverage(fit.random, fit.root * restricted) * real
        adjoint = fit.regress(working.rows.response(leverage * found.log_weight_slope / self._root(found.weight)))
        products = map(
            block_sum, (u.mT for u in fit.random.scores(adjoint)), (u.mT for u in fit.random.scores(white.regression))
        )
        in_omega = self.blocks.levels.collect([(each + each.T) / 2 for each in products])
        in_lam = white.model.penalised @ (fit.penalty * (adjoint.theta * white.regression.theta)[:, 0])
        moved = self.tiles.fitted(adjoint.theta, fit.random.total_effects(adjoint))
        by_row = (found.deviance_slopes + leverage * found.log_weight_slopes + moved * found.score_slopes) * real
        by_row = by_row[..., : len(self.family.phi)]
        components = Components(xp.zeros(()), white.gradient().omega + in_omega)
        information = xp.tensordot(by_row, by_row, ((0, 1), (0, 1))) / 2
        return Slopes(
            components,
            by_row.sum(axis=(0, 1)),
            white.smoothing_gradient() - in_lam,
            1.0,
            information,
            fit.random.scores(adjoint),
        )

    def pseudo_responses(self, residuals: Array) -> Float[Array, "tile slot f"]:
        """The columns whose fit is minus the mode's slope in φ."""
        found = self.density()
        return (-found.score_slopes / self._root(found.weight) * self.tiles.real)[..., : len(self.family.phi)]


def first_link(family: Family, observed: Observed) -> Float[Array, "tile slot 1"]:
    link = family.first_link(observed.y, observed.trials)
    return link if observed.offset is None else link - observed.offset


def at_mode(start: FamilyRows, fit: Solver) -> FamilyRows:
    """Penalised iteratively reweighted least squares, where `fit` solves a working problem. NaN if it fails."""
    family, real = start.family, start.tiles.real

    def step(link: Array) -> Array:
        rows = start._replace(link=link)
        random, regression, theta_root = fit(working := rows.working())
        found = start.tiles.fitted(regression.theta, random.total_effects(regression))
        if link.shape[2] == 1:
            return found
        variance = xp.where(real, working.leverage(random, theta_root) / rows.density().weight, 1.0)
        return xp.concatenate([found, xp.sqrt(xp.maximum(variance, LEAST_WEIGHT))], axis=-1)

    def search(link: Array) -> Array:
        def once(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            link, _, steps = carry
            moved = step(link) - link
            change = xp.sum(start._replace(link=link).density().weight * real * moved**2)
            return link + (xp.clip(moved, -LONGEST_MOVE, LONGEST_MOVE) if family.is_count else moved), change, steps + 1

        first: tuple[Array, Array, Array] = link, xp.array(np.inf), xp.array(0)
        link, change, _ = while_loop(lambda c: (c[1] > family.tolerance) & (c[2] < MAX_SEARCH), once, first)
        return xp.where(change <= family.tolerance, link, np.nan)

    if in_numpy():
        return start._replace(link=search(start.link))
    link = lax.custom_root(lambda link: link - step(link), start.link, lambda _, link: search(link), _iterated)
    return start._replace(link=link)


def _iterated(linear: Callable[[Array], Array], target: Array) -> Array:
    """Solve with the Jacobian of link − step(link). It is the identity for Newton's step, and near it for others."""

    def solve(linear: Callable[[Array], Array], target: Array) -> Array:
        def once(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            left = target - linear(carry[0])
            return carry[0] + left, xp.abs(left).max(), carry[2] + 1

        small = 1e-9 * xp.abs(target).max()
        first: tuple[Array, Array, Array] = target, xp.array(np.inf), xp.array(0)
        return lax.while_loop(lambda c: (c[1] > small) & (c[2] < MAX_SEARCH), once, first)[0]

    return lax.custom_linear_solve(linear, target, solve, solve)
