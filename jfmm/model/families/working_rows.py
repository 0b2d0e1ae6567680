"""A family on some rows: the Gaussian problem that stands in for them, the deviance, and its slopes.

A link with one column is the joint mode of θ and α, and the deviance is Laplace's approximation. With a second
column, the link is a normal posterior's mean and sd, and the deviance is a variational bound.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float

from jfmm.backend import Array, Tree, block_sum, xp
from jfmm.design import Blocks, Observed, Tiles
from jfmm.model.families.interface import Density, Derivatives, Family
from jfmm.model.gaussian import Deviance, Elimination, Regression, Slopes, Working, working_problem
from jfmm.model.variances import Components

LEAST_WEIGHT = 1e-30  # so that a row far out on the link can be divided by it
FIRST_SD = 1.0  # of a count's link

# Fits a working problem. The last result is C, where C'C is the variance of θ.
Solver = Callable[[Working], tuple[Elimination, Regression, Array]]


def first_link(family: Family, observed: Observed, averages: bool) -> Float[Array, "tile slot m"]:
    """Where the search starts. If it `averages`, a count's link gets an sd."""
    link = family.first_link(observed.y, observed.trials)
    link = link if observed.offset is None else link - observed.offset
    if averages and family.is_count:
        return xp.concatenate([link, xp.full_like(link, FIRST_SD)], axis=-1)
    return link


class FamilyRows(NamedTuple):
    """Build it with `FamilyRows.at`."""

    family: Family
    blocks: Blocks
    observed: Observed
    link: Float[Array, "tile slot m"]  # Wθ + Uα, without the offset
    derivatives: Derivatives
    density: Density | None = None  # the search does without it

    @classmethod
    def at(cls, family: Family, blocks: Blocks, observed: Observed, link: Array) -> "FamilyRows":
        derivatives = _on_rows(family.derivatives, family.averaged_derivatives, observed, link)
        return cls(family, blocks, observed, link, derivatives)

    def with_density(self) -> "FamilyRows":
        density = _on_rows(self.family.density, self.family.averaged_density, self.observed, self.link)
        return self._replace(density=density)

    @property
    def tiles(self) -> Tiles:
        assert self.blocks.rows is not None
        return self.blocks.rows.tiles

    @property
    def has_sd(self) -> bool:
        return self.link.shape[2] == 2

    @property
    def root_weight(self) -> Float[Array, "tile slot 1"]:
        return xp.sqrt(xp.maximum(self.derivatives.weight, LEAST_WEIGHT))

    def working(self) -> Working:
        """The Gaussian problem whose fit is the search's next step, or at its end the same link again."""
        root = self.root_weight
        real = self.tiles.real
        y = (root * self.link[..., :1] + self.derivatives.score / root) * real
        return working_problem(self.blocks, lambda x: x * (root * real), y)

    def value(self, working: Working, white: Deviance) -> Array:
        """The deviance: the working problem's, with the family's in place of its squared residuals."""
        random = white.marginal.random
        fit = white.regression
        assert self.density is not None
        squares = xp.sum(fit.residual**2) + fit.spare_squares[0]
        of_curves = xp.sum(random.scores(fit)[0] * random.effects(fit)[0])  # α'Ω⁻¹α
        # The next step's gain makes the value stationary in the link, so the search's error does not show in it.
        moved = self.tiles.fitted(fit.theta, random.total_effects(fit)) - self.link[..., :1]
        by_row = self.density.deviance - 2 * self.derivatives.score * moved
        if self.has_sd:  # the working problem's log|Σ| has paid for the posterior's spread already
            by_row -= self.derivatives.weight * self.link[..., 1:] ** 2
        return white.value - squares + of_curves + xp.sum(by_row * self.tiles.real)

    def slopes(self, working: Working, white: Deviance, restricted: bool) -> Slopes:
        """The working problem's gradient, and what the weights add as they change with the link.

        The slope of log|Σ| + log|H| in a row's link is its posterior variance times w'. One more regression, on that,
        carries it to every parameter. A variational bound is stationary in the weights, so there only log|H| counts.
        What that gains through the link's sd is left out, which puts the gradient slightly off the value's.
        """
        fit = white.marginal
        random = fit.random
        density = self.density
        assert density is not None
        real = self.tiles.real
        leverage = working.theta_leverage(random, fit.root * restricted) * real
        if not self.has_sd:
            leverage += working.curves_leverage(random) * real
        variance = leverage / self.root_weight**2
        adjoint = fit.regress(working.rows.response(variance * self.derivatives.weight_slope / self.root_weight))
        adjoints = random.scores(adjoint)

        products = [block_sum(a.mT, u.mT) for a, u in zip(adjoints, random.scores(white.regression))]
        in_omega = self.blocks.levels.collect([(each + each.T) / 2 for each in products])
        in_lam = white.model.penalised @ (fit.penalty * adjoint.theta[:, 0] * white.theta)
        moved = self.tiles.fitted(adjoint.theta, random.total_effects(adjoint))
        in_phi = density.deviance_slopes + variance * density.weight_slopes + moved * density.score_slopes
        in_phi = (in_phi * real)[..., : len(self.family.phi)]
        return Slopes(
            components=Components(xp.zeros(()), white.gradient().omega + in_omega),
            phi=in_phi.sum(axis=(0, 1)),
            log_lam=white.smoothing_gradient() - in_lam,
            phi_bend=1.0,
            phi_information=xp.tensordot(in_phi, in_phi, ((0, 1), (0, 1))) / 2,
            adjoints=adjoints,
        )

    def pseudo_responses(self, residuals: Array) -> Float[Array, "tile slot f"]:
        """The columns whose fit is minus the link's slope in φ."""
        assert self.density is not None
        columns = -self.density.score_slopes / self.root_weight * self.tiles.real
        return columns[..., : len(self.family.phi)]


def _on_rows(plain: Callable[..., Tree], averaged: Callable[..., Tree], observed: Observed, link: Array) -> Tree:
    y, offset, trials = observed
    eta = link[..., :1] if offset is None else link[..., :1] + offset
    return plain(eta, y, trials) if link.shape[2] == 1 else averaged(eta, link[..., 1:], y, trials)
