"""The marginal model at given variances: Σ*, H, P and the penalised least-squares fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from jfmm.core.arrays import Array
from jfmm.core.linalg import (
    block_diagonal,
    block_sum,
    diagonal,
    factored_forms,
    factored_gram,
    inverse_cholesky,
    map_blocks,
    sum_blocks,
    weighted_sum,
)
from jfmm.core.model import Model, Variances


class Whitened(NamedTuple):
    """Blocks multiplied by T_i, where T_i'T_i = Σ*_i⁻¹, so that their rows are independent.

    TU and TW are formed where they are used, since in a large fit that is faster than storing them.
    """

    root: Float[Array, "block row row"]  # T
    raw_U: Float[Array, "block row r"]
    raw_W: Float[Array, "block row P"]

    @property
    def U(self) -> Float[Array, "block row r"]:
        return self.root @ self.raw_U

    @property
    def W(self) -> Float[Array, "block row P"]:
        return self.root @ self.raw_W

    def apply(self, y: Float[Array, "block row"]) -> Float[Array, "block row"]:
        """Ty."""
        return (self.root @ y[..., None])[..., 0]

    def apply_transpose(self, y: Float[Array, "block row"]) -> Float[Array, "block row"]:
        """T'y."""
        return (y[:, None] @ self.root)[:, 0]


class Marginal(NamedTuple):
    """H = W'Σ*⁻¹W + Δβ, and what it is made of."""

    blocks: Whitened
    omega_star: Float[Array, "r r"]
    excess: Float[Array, "r r"] | None  # Ω − Ω*, or None at η = 0
    penalty: Float[Array, " P"]  # the diagonal of Δβ
    root: Float[Array, "P P"]  # C, where C'C = H⁻¹

    @property
    def inverse(self) -> Float[Array, "P P"]:
        """H⁻¹."""
        return self.root.T @ self.root

    @property
    def hat_factor(self) -> Float[Array, "block row P"]:
        """X = TWC', such that P = T'(I − XX')T."""
        return self.blocks.W @ self.root.T

    def leverage(self, model: Model) -> tuple[Float[Array, "block row row"], Float[Array, ""]]:
        """The diagonal blocks of XX', and σ² times the trace of any extra blocks that are given as zeros."""
        if model.factors is None:
            return map_blocks(lambda blocks: (X := blocks.W @ self.root.T) @ X.mT, self.blocks), jnp.zeros(())
        inverse = self.inverse
        own = map_blocks(lambda root, x, B: factored_forms(x, root @ B, inverse), self.blocks.root, *model.factors)
        return own, jnp.sum(inverse * model.extra_gram)

    def regress(self, y: Float[Array, "block row"]) -> tuple[Float[Array, " P"], Float[Array, "block row"]]:
        """θ~, and the whitened residual T(y − Wθ~)."""
        moment = sum_blocks(
            lambda blocks, y: weighted_sum(blocks.apply_transpose(blocks.apply(y)), blocks.raw_W), self.blocks, y
        )
        theta = (self.root @ moment) @ self.root
        return theta, map_blocks(lambda blocks, y: blocks.apply(y - blocks.raw_W @ theta), self.blocks, y)

    def scores(self, residual: Float[Array, "block row"]) -> Float[Array, "block r"]:
        """u_i = U_i'(PY)_i, from the whitened residual."""
        return (self.blocks.apply_transpose(residual)[:, None] @ self.blocks.raw_U)[:, 0]

    def true_covariance(self) -> Float[Array, "block row row"]:
        """TΣT', the covariance of the whitened rows. It is the identity at η = 0."""
        U = self.blocks.U
        identity = jnp.broadcast_to(jnp.eye(U.shape[1]), self.blocks.root.shape)
        return identity if self.excess is None else identity + U @ self.excess @ U.mT


def shrink(model: Model, variances: Variances) -> Float[Array, "q L L"]:
    """Ω* = (Ω⁻¹ + Δν)⁻¹, in a form that holds for a singular Ω."""
    if variances.eta is None:
        return variances.omega
    penalty = variances.eta[:, None, None] * diagonal(model.basis.roughness())
    star = jnp.linalg.solve(jnp.eye(model.basis.size) + variances.omega * penalty, variances.omega)
    return (star + star.mT) / 2


def whiten(U: Array, W: Array, noise: Array, omega_star: Float[Array, "r r"]) -> Whitened:
    root = map_blocks(lambda U: inverse_cholesky(U @ omega_star @ U.mT + noise * jnp.eye(U.shape[1])), U)
    return Whitened(root, U, W)


def gram(model: Model, blocks: Whitened, noise: Array) -> Float[Array, "P P"]:
    """W'Σ*⁻¹W."""
    if model.factors is None:
        return sum_blocks(lambda blocks: block_sum(W := blocks.W, W), blocks)
    own = sum_blocks(lambda root, x, B: factored_gram(x, root @ B), blocks.root, *model.factors)
    return own + model.extra_gram / noise


def marginal(model: Model, variances: Variances) -> Marginal:
    omega_star = block_diagonal(shrink(model, variances))
    excess = None if variances.eta is None else block_diagonal(variances.omega) - omega_star
    blocks = whiten(model.U, model.W, variances.noise, omega_star)
    penalty = variances.lam @ model.roughness
    root = inverse_cholesky(gram(model, blocks, variances.noise) + penalty * jnp.eye(len(penalty)))
    return Marginal(blocks, omega_star, excess, penalty, root)
