"""The REML deviance, log|Σ| + log|H| − log|Δβ|₊ + Y'PY at η = 0, and its derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jfmm.backend import (
    Array,
    Scalar,
    Tree,
    block_diagonal,
    block_sum,
    counted,
    diagonal,
    diagonal_blocks,
    kronecker_sum,
    log_det,
    outer,
    row_products,
    sum_blocks,
    trace_form,
    transform,
    xp,
)
from jfmm.design import Fixed, Model, Response
from jfmm.model.gaussian.elimination import Regression
from jfmm.model.gaussian.marginal import Marginal, marginal
from jfmm.model.variances import Components, Variances


class Deviance(NamedTuple):
    """The deviance at one point, with what its derivatives share. Build it with `deviance`.

    The curvatures mix the expected information E and the average information A, with `share` on A. A share
    of 0 is E. A share up to 1 is positive semi-definite, and takes safe steps from far away. A share of 2 is
    close to the Hessian.
    """

    value: Float[Array, ""]
    model: Model
    variances: Variances
    marginal: Marginal
    regression: Regression
    leverage: Float[Array, "block row row"]  # the diagonal blocks of the whitened hat matrix
    spare_leverage: Float[Array, ""]  # σ² times the part of its trace that they leave out
    informations: list[tuple[Array, Array]]  # each outer unit's U'Σ⁻¹U and U'PU
    scatter: Float[Array, "block row row"] | None  # the response's, whitened

    def gradient(self) -> Components:
        """In σ² and Ω. The latter is Σ_i (Z_i − C_i), with Z_i = U_i'Σ_i⁻¹U_i and C_i = E(u_iu_i' | Y)."""
        noise = self.variances.noise

        def sums(root: Array, U: Array, expected: Array, found: Array, leverage: Array) -> tuple[Array, Array]:
            gap = expected - found - leverage
            return xp.sum(gap * (root @ root.mT)), block_sum(U, gap @ U)

        in_noise, innermost = self._sum(sums)
        scores = () if self.regression.outer is None else self.regression.outer.scores
        outers = [(M - u @ u.mT).sum(axis=0) for (_, M), u in zip(self.informations, scores)]
        in_omega = self.model.blocks.levels.collect([innermost, *outers])
        spare = self.regression.spare_squares[0] + self.spare_leverage
        return Components(in_noise + (self.model.blocks.spare_rows - spare / noise) / noise, in_omega)

    def curvature(self, share: Scalar) -> Float[Array, "entry entry"]:
        """For one level, in the packed σ² and Ω. In Ω it is Σ Z_i ⊗ Z_i at share 0, and Σ (2C_i − Z_i) ⊗ Z_i at 2."""
        noise, (q, size, _) = self.variances.noise, self.variances.omega.shape

        def sums(root: Array, U: Array, expected: Array, found: Array, leverage: Array) -> tuple[Array, ...]:
            weight = (1 - share) * expected + share * found + xp.where(share > 1, share, 0.0) * leverage
            precision, weighted = root @ root.mT, weight @ U
            mixed = diagonal_blocks(block_sum(weighted, precision @ U), q)
            return xp.sum(weight @ precision * precision), mixed, kronecker_sum(U.mT @ weighted, U.mT @ U, q)

        in_noise, mixed, in_omega = self._sum(sums)
        spare = self.regression.spare_squares[0] + xp.where(share > 1, self.spare_leverage, 0.0)
        in_noise += ((1 - share) * self.model.blocks.spare_rows + share * spare / noise) / noise**2
        first = Components(in_noise, (mixed + mixed.mT) / 2).packed_gradient()
        return xp.vstack([first, xp.hstack([first[1:, None], trace_form(in_omega, size)])])

    def theta_moments(self, directions: Components) -> Float[Array, "P g"]:
        """For one level, W'Σ⁻¹(∂Σ/∂σ)Py: how each direction would move θ. Along Σ itself it is Δβθ."""
        (_, U, W), relative = self.marginal.random.whitened, directions.noise / self.variances.noise

        def sums(U: Array, W: Fixed, residual: Array) -> Array:
            u, R = (U.mT @ residual)[..., 0], U.mT @ W.B
            return (u if W.x is None else row_products(W.x, u)).T @ R.reshape(len(R), -1)

        r, size = U.shape[2], W.B.shape[2]
        total = sum_blocks(sums, U, W, self.regression.residual).reshape(-1, r * r, size)
        in_omega = block_diagonal(directions.omega - relative[:, None, None, None] * self.variances.omega)
        in_noise = self.marginal.penalty[:, None] * self.regression.theta * relative
        return (in_omega.reshape(-1, r * r) @ total).mT.reshape(W.width, -1) + in_noise

    def _sum(self, function: Callable[..., Tree]) -> Tree:
        """Over the whitened blocks, with the scatter that their residuals would have at a known fit, and have."""

        def sums(root: Array, U: Array, residual: Array, leverage: Array, count: Any, scatter: Any) -> Tree:
            found = outer(residual) if scatter is None else outer(residual) + scatter
            return function(root, U, counted(np.eye(U.shape[1]), count), found, leverage)

        (root, U, _), residual = self.marginal.random.whitened, self.regression.residual[..., 0]
        return sum_blocks(sums, root, U, residual, self.leverage, self.model.blocks.copies, self.scatter)

    def smoothing_gradient(self) -> Float[Array, " p"]:
        """In log λ."""
        fit, theta = self.marginal, self.regression.theta[:, 0]
        return self.model.penalised @ (fit.penalty * (theta**2 + diagonal(fit.inverse)) - 1)

    def smoothing_curvature(self, share: Scalar) -> Float[Array, "p p"]:
        """In log λ. At share 2 it is the Hessian."""
        fit, penalised, theta = self.marginal, self.model.penalised, self.regression.theta[:, 0]
        kept = np.eye(len(theta)) - fit.inverse * fit.penalty  # I − S
        weight = (1 - share) * kept.T + share * (fit.penalty * theta)[:, None] * theta
        bend = xp.where(share > 1, self.smoothing_gradient(), 0.0) * np.eye(len(penalised))
        return penalised @ (weight * kept) @ penalised.T - bend

    def smoothing_cross(self, theta_slopes: Float[Array, "P x"]) -> Float[Array, "p x"]:
        """The Hessian between log λ and other parameters, from minus θ's slope in those.

        The factor is 2 for Y'PY alone, and 1 along the directions where log|H| offsets it most.
        """
        return -1.5 * self.model.penalised * (self.marginal.penalty * self.regression.theta[:, 0]) @ theta_slopes

    def smoothing_slopes(self, moves: Float[Array, "p move"]) -> Float[Array, "p move"]:
        """The gradient in each log λ once it has moved, were H diagonal, as in these bases it nearly is."""
        fit, penalised = self.marginal, self.model.penalised
        factor, shrunk = xp.exp(moves).T @ penalised, fit.penalty * diagonal(fit.inverse)
        spread = 1 - shrunk + factor * shrunk
        return penalised @ (factor / spread * (fit.penalty * self.regression.theta[:, 0] ** 2 / spread + shrunk) - 1).T


def deviance(model: Model, response: Response, variances: Variances, restricted: bool = True) -> Deviance:
    """The deviance in the inner units. Unless `restricted` it is the plain likelihood's, for λ = 0."""
    variances = variances._replace(eta=None)
    fit = marginal(model, variances)
    theta, residual, spare_squares, effects = regression = fit.regress(response)
    random = fit.random
    value = random.log_det() + xp.sum(residual**2) + spare_squares[0] / variances.noise
    value += fit.penalty @ theta[:, 0] ** 2
    leverage, spare = fit.leverage() if restricted else (xp.zeros_like(random.whitened.root), xp.zeros(()))
    if restricted:
        log_lam = xp.log(xp.where(variances.lam > 0, variances.lam, 1.0))
        value += log_det(fit.root) - model.penalised.sum(axis=1) @ log_lam
    scatter = None if response.scatter is None else transform(random.whitened.root, response.scatter)
    value += 0.0 if scatter is None else diagonal(scatter).sum()
    informations = []
    if random.outer is not None and random.outer_W is not None and effects is not None:
        variance, known = random.outer.posterior()
        value, leverage = value + effects.penalty()[0, 0], leverage + transform(random.whitened.U, variance)
        for Z, u in zip(known, random.outer_W.scores):
            informations.append((Z, Z - Fixed(None, u).forms(fit.root) if restricted else Z))
    return Deviance(value, model, variances, fit, regression, leverage, spare, informations, scatter)
