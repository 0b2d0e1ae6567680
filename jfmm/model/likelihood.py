"""The deviance of any model: that of its working problem, with what a noise model or a family adds."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jfmm.backend import (
    Array,
    Scalar,
    block_sum,
    counted,
    diagonal,
    join_diagonal,
    kronecker_sum,
    lower_triangle,
    outer,
    pick,
    square_root,
    sum_blocks,
    trace_form,
    transform,
    xp,
)
from jfmm.design import Blocks, Model, Response
from jfmm.model.families.laplace import FamilyRows, Solver, at_mode, first_link
from jfmm.model.gaussian.deviance import Deviance, deviance
from jfmm.model.gaussian.elimination import Elimination, Regression
from jfmm.model.gaussian.marginal import marginal
from jfmm.model.gaussian.working import Slopes, Working
from jfmm.model.noise.model import Noise, NoisyRows
from jfmm.model.variances import Components, Variances


class Reweighted(NamedTuple):
    """Rows as the white Gaussian problem that stands in for them. Build it with `reweight`."""

    blocks: Blocks
    response: Response
    rows: NoisyRows | FamilyRows | None  # None if they are that already

    @property
    def working(self) -> Working:
        return Working(self.blocks, self.response)

    @property
    def link(self) -> Float[Array, "tile slot 1"] | None:
        return self.rows.link if isinstance(self.rows, FamilyRows) else None

    def pseudo_responses(self, random: Elimination, fit: Regression, directions: Components) -> tuple[Response, Array]:
        """The columns v = (∂Σ/∂x)Py for σ and then φ, and their cross-products in the spare rows.

        The fit's slope in a parameter is minus the fit to its column, and v'Pv is the average information.
        """
        levels, noise = self.blocks.levels, random.noise
        moves = xp.zeros(())
        for stage, moved in enumerate(moved_effects(random, fit, directions)):
            moves = moves + (levels.loaded(pick(moved, levels.units[stage - 1])) if stage else moved)
        blocks = self.blocks.U @ moves + random.whitened.root.mT @ fit.residual * directions.noise
        if self.rows is None:
            moment = (self.response.spare_moment - self.blocks.spare_gram @ fit.theta) / noise
            gram = outer(directions.noise) * fit.spare_squares / noise**2
            return Response(blocks, moment * directions.noise, diagonal(gram)), gram
        residuals = self.working.residuals(random, fit)
        columns = xp.concatenate([residuals / noise, self.rows.pseudo_responses(residuals)], axis=-1)
        own, spare = self.working.rows.split(columns)
        spare = 0 * columns if spare is None else spare
        mixing = join_diagonal(directions.noise[None], np.eye(own.shape[2] - 1))
        moment, gram = self.working.rows.tiles.W.moment(spare) @ mixing, transform(mixing.T, block_sum(spare, spare))
        return Response(xp.concatenate([blocks, own[..., 1:]], axis=-1), moment, diagonal(gram)), gram


def moved_effects(random: Elimination, fit: Regression, directions: Components) -> list[Float[Array, "unit r g"]]:
    """(∂Ω/∂σ)u, at each stage."""
    slopes = (random.blocks.levels.omega(directions.omega, stage).T for stage in itertools.count())
    return [xp.tensordot(u[..., 0], slope, 1) for u, slope in zip(random.scores(fit), slopes)]


def reweight(
    blocks: Blocks,
    response: Response,
    variances: Variances,
    link: Array | None,
    fit: Solver | None = None,
) -> Reweighted:
    """For a family, `link` is the mode, or with a `fit` of working problems where the search for it starts."""
    if (model := variances.rows) is None:
        return Reweighted(blocks, response, None)
    assert blocks.rows is not None and response.rows is not None
    if isinstance(model, Noise):
        noisy = model.on(blocks.rows.tiles)
        return Reweighted(*noisy.working(blocks, response.rows), noisy)
    rows = FamilyRows(model, blocks, response.rows, first_link(model, response.rows) if link is None else link)
    rows = rows if fit is None else at_mode(rows, fit)
    return Reweighted(*rows.working(), rows)


class Likelihood(NamedTuple):
    """Build it with `likelihood`."""

    value: Float[Array, ""]
    white: Deviance
    data: Reweighted
    restricted: bool

    @property
    def is_plain(self) -> bool:
        """One level and white Gaussian noise, for which the information has a cheaper form."""
        return self.data.rows is None and not self.white.informations

    def slopes(self) -> Slopes:
        if self.data.rows is None:
            return Slopes(self.white.gradient(), xp.zeros(0), self.white.smoothing_gradient())
        return self.data.rows.slopes(self.data.working, self.white, self.restricted)

    def information(self, directions: Components, slopes: Slopes) -> Float[Array, "x x"]:
        """In σ and φ: the expected one for the plain model, and else the average one. V comes from it."""
        return along(directions, self.white.curvature(0.0)) if self.is_plain else self._average(directions, slopes)[0]

    def curvature(self, directions: Components, slopes: Slopes, share: Scalar) -> tuple[Array, Float[Array, "P x"]]:
        """For a step in σ and φ, with `share` as in `Deviance`; and minus the slope of θ in them."""
        white, g = self.white, len(directions.noise)
        if self.is_plain:
            moments = white.theta_moments(directions)
            theta = white.marginal.inverse @ moments * self.restricted
            return along(directions, white.curvature(share)) - share * moments.T @ theta, theta
        average, theta = self._average(directions, slopes)
        excess = self._excess(directions, theta[:, :g], slopes.pulls)
        if self.data.rows is None:  # in σ² it is about minus the slope, which matters only far away
            excess -= outer(directions.noise) * slopes.components.noise / white.variances.noise * (share < 1)
        of_phi = np.eye(len(slopes.phi)) * xp.abs(slopes.phi * slopes.phi_bend)
        return average + join_diagonal((share - 1) * (excess + excess.T) / 2, of_phi), theta

    def _average(self, directions: Components, slopes: Slopes) -> tuple[Float[Array, "x x"], Float[Array, "P x"]]:
        """v'Pv for the pseudo-responses v, and θ's fit to them."""
        fit, g = self.white.marginal, len(directions.noise)
        v, spare = self.data.pseudo_responses(fit.random, self.white.regression, directions)
        on_v = fit.regress(v) if self.restricted else fit.random.regress(v, 0 * v.spare_moment)
        average = block_sum(fit.random.whitened.root @ v.blocks, on_v.residual)
        average += (spare - v.spare_moment.T @ on_v.theta) / fit.random.noise
        if len(average) > g and slopes.phi_information is not None:  # keep the correlations, and take the better size
            resized = square_root(slopes.phi_information)[0].T @ square_root(average[g:, g:])[1]
            average = transform(join_diagonal(np.eye(g), resized), average)
        return (average + average.T) / 2, on_v.theta

    def _excess(
        self, directions: Components, theta: Float[Array, "P g"], pulls: Sequence[Array]
    ) -> Float[Array, "g g"]:
        """The average less the expected information, within each stage: Σ uu' ⊗ Z − M ⊗ M, less what θ takes up.

        Z is a unit's U'Σ⁻¹U, and M its U'PU. `theta` is the fit to the pseudo-responses.
        """
        white, levels = self.white, self.data.blocks.levels
        fit, total = white.marginal, xp.zeros(())
        _, U, W = fit.random.whitened
        M = U.mT @ (U - white.leverage @ U)
        innermost = M + W.map(lambda B: U.mT @ B).forms(fit.root) * self.restricted, M
        taken = theta.T @ (fit.random.gram() @ theta + fit.penalty[:, None] * theta)

        def sums(u: Array, other: Array, Z: Array, M: Array, count: Array | None) -> Array:
            average = kronecker_sum((u @ other.mT + other @ u.mT) / 2, Z, levels.q)
            return average - kronecker_sum(counted(M, count), M, levels.q)

        for stage, (u, pair) in enumerate(zip(fit.random.scores(white.regression), [innermost, *white.informations])):
            slopes = lower_triangle(levels.place(directions.omega, stage)).reshape(len(directions.noise), -1)
            count = None if stage else self.data.blocks.copies
            products = sum_blocks(sums, u, u - pulls[stage] if pulls else u, *pair, count)
            own = slopes @ trace_form(products, directions.omega.shape[-1]) @ slopes.T
            total = total + own - taken * outer(xp.any(slopes != 0, axis=1))
        return total


def along(directions: Components, curvature: Float[Array, "entry entry"]) -> Float[Array, "g g"]:
    """A curvature in σ² and Ω, along each pair of directions."""
    packed = directions.packed()
    return packed @ curvature @ packed.T


def likelihood(
    model: Model, response: Response, variances: Variances, restricted: bool = True, link: Array | None = None
) -> Likelihood:
    """The deviance in the inner units. `link` is where a family's search for the mode starts."""

    def fit(working: Working) -> tuple[Elimination, Regression, Array]:
        found = marginal(model._replace(blocks=working.blocks), variances)
        return found.random, found.regress(working.response), found.root * restricted

    data = reweight(model.blocks, response, variances, link, fit)
    white = deviance(model._replace(blocks=data.blocks), data.response, variances, restricted)
    return Likelihood(
        white.value if data.rows is None else data.rows.value(data.working, white), white, data, restricted
    )
