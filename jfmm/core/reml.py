"""The REML deviance, log|Σ| + log|H| − log|Δβ|₊ + Y'PY at η = 0, and its derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jfmm.core.arrays import Array
from jfmm.core.compress import Response
from jfmm.core.linalg import (
    block_sum,
    diagonal,
    diagonal_blocks,
    kronecker_sum,
    log_det,
    outer,
    sum_blocks,
    trace_form,
)
from jfmm.core.marginal import Marginal, Whitened, marginal
from jfmm.core.model import Components, Model, Variances


class Deviance(NamedTuple):
    """The deviance at one point, with what its derivatives share. Build it with `deviance`.

    The curvatures mix the expected information E and the average information A, with `share` on A. A share
    of 0 is E. A share up to 1 is positive semi-definite, and takes safe steps from far away. A share of 2 is
    close to the Hessian.
    """

    value: Float[Array, ""]
    model: Model
    variances: Variances
    rest: Float[Array, ""]
    marginal: Marginal
    theta: Float[Array, " P"]
    residual: Float[Array, "block row"]  # whitened
    leverage: Float[Array, "block row row"]  # the diagonal blocks of the whitened hat matrix
    spare_leverage: Float[Array, ""]  # σ² times the part of its trace that they leave out

    def gradient(self) -> Components:
        """In σ² and Ω. The latter is Σ_i (Z_i − C_i), with Z_i = U_i'Σ_i⁻¹U_i and C_i = E(u_iu_i' | Y)."""
        noise, q = self.variances.noise, len(self.variances.omega)

        def sums(blocks: Whitened, residual: Array, leverage: Array) -> tuple[Array, Array]:
            root, U = blocks.root, blocks.U
            gap = jnp.eye(U.shape[1]) - outer(residual) - leverage
            return jnp.sum(gap * (root @ root.mT)), diagonal_blocks(block_sum(U, gap @ U), q)

        in_noise, in_omega = self._sum(sums)
        return Components(
            in_noise + (self.model.spare_rows - (self.rest + self.spare_leverage) / noise) / noise, in_omega
        )

    def curvature(self, share: Array) -> Float[Array, "entry entry"]:
        """In the packed σ² and Ω. In Ω it is Σ_i Z_i ⊗ Z_i at share 0, and Σ_i (2C_i − Z_i) ⊗ Z_i at 2."""
        noise, (q, size, _) = self.variances.noise, self.variances.omega.shape

        def sums(blocks: Whitened, residual: Array, leverage: Array) -> tuple[Array, Array, Array]:
            root, U = blocks.root, blocks.U
            weight = (1 - share) * jnp.eye(U.shape[1]) + share * outer(residual)
            weight += jnp.where(share > 1, share, 0.0) * leverage
            precision, weighted = root @ root.mT, weight @ U
            mixed = diagonal_blocks(block_sum(weighted, precision @ U), q)
            return jnp.sum(weight @ precision * precision), mixed, kronecker_sum(U.mT @ weighted, U.mT @ U, q)

        in_noise, mixed, in_omega = self._sum(sums)
        spare = self.rest + jnp.where(share > 1, self.spare_leverage, 0.0)
        in_noise += ((1 - share) * self.model.spare_rows + share * spare / noise) / noise**2
        first = Components(in_noise, (mixed + mixed.mT) / 2).packed_gradient()
        return jnp.block([[first], [first[1:, None], trace_form(in_omega, size)]])

    def _sum(self, function: Callable[..., Any]) -> Any:
        return sum_blocks(function, self.marginal.blocks, self.residual, self.leverage)

    def smoothing_gradient(self) -> Float[Array, " p"]:
        """In log λ."""
        fit, penalised = self.marginal, self.model.penalised
        return penalised @ (fit.penalty * (self.theta**2 + diagonal(fit.inverse)) - 1)

    def smoothing_curvature(self, share: Array) -> Float[Array, "p p"]:
        """In log λ. At share 2 it is the Hessian."""
        fit, penalised = self.marginal, self.model.penalised
        kept = jnp.eye(len(self.theta)) - fit.inverse * fit.penalty  # I − S
        weight = (1 - share) * kept.T + share * jnp.outer(fit.penalty * self.theta, self.theta)
        bend = jnp.where(share > 1, self.smoothing_gradient(), 0.0) * jnp.eye(len(penalised))
        return penalised @ (weight * kept) @ penalised.T - bend


def deviance(model: Model, response: Response, variances: Variances, restricted: bool = True) -> Deviance:
    """The deviance in the inner units. Unless `restricted` it is the plain likelihood's, for λ = 0."""
    variances = variances._replace(eta=None)
    fit = marginal(model, variances)
    theta, residual = fit.regress(response.blocks)
    value = log_det(fit.blocks.root) + model.spare_rows * jnp.log(variances.noise)
    value += jnp.sum(residual**2) + response.rest / variances.noise + fit.penalty @ theta**2
    leverage = jnp.zeros_like(fit.blocks.root), jnp.zeros(())
    if restricted:
        log_lam = jnp.log(jnp.where(variances.lam > 0, variances.lam, 1.0))
        value += log_det(fit.root) - model.penalised.sum(axis=1) @ log_lam
        leverage = fit.leverage(model)
    return Deviance(value, model, variances, response.rest, fit, theta, residual, *leverage)
