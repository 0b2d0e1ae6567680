"""The marginal model at given variances: Σ*, H and the penalised least-squares fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jfmm.backend import Array, block_diagonal, block_sum, diagonal, inverse_cholesky, xp
from jfmm.design import Model, Response
from jfmm.model.gaussian.elimination import Elimination, Regression, eliminate
from jfmm.model.variances import Variances

SEPARATION_RIDGE = 1e-8  # keeps a separated term finite, at about 20 on the link's scale


class Marginal(NamedTuple):
    """H = W'Σ*⁻¹W + Δβ, and what it is made of."""

    random: Elimination  # of Σ*
    excess: Float[Array, "r r"] | None  # Ω − Ω*, or None at η = 0
    penalty: Float[Array, " P"]  # the diagonal of Δβ
    root: Float[Array, "P P"]  # C, where C'C = H⁻¹
    inverse: Float[Array, "P P"]  # H⁻¹

    def theta(self, y: Response, whitened: Array | None = None) -> Float[Array, "P m"]:
        """θ~. `whitened` is Ty, if that is at hand."""
        root, _, W = self.random.whitened
        moment = W.moment(root @ y.blocks if whitened is None else whitened)
        return self.root.T @ (self.root @ (moment + y.spare_moment / self.random.noise))

    def regress(self, y: Response) -> Regression:
        whitened = self.random.whitened.root @ y.blocks
        return self.random.regress(y, self.theta(y, whitened), whitened)

    def products(
        self, v: Response, spare: Float[Array, "m m"], restricted: bool = True
    ) -> tuple[Float[Array, "m m"], Float[Array, "P m"]]:
        """v'Pv and θ's fit to v, or unless `restricted` v'Σ⁻¹v and zero. `spare` is v'v in the spare rows."""
        random = self.random
        root, U, W = random.whitened
        whitened = root @ v.blocks
        total = block_sum(whitened, whitened) + spare / random.noise
        if random.outer is not None:
            total -= random.outer.explained(U.mT @ whitened)
        half = self.root @ (W.moment(whitened) + v.spare_moment / random.noise) * restricted
        return total - half.T @ half, self.root.T @ half

    def leverage(self) -> tuple[Float[Array, "block row row"], Float[Array, ""]]:
        """What θ adds to the diagonal blocks of the whitened hat matrix, and σ² times its trace in the spare rows."""
        in_blocks = self.random.whitened.W.forms(self.root)
        return in_blocks, xp.sum(self.inverse * self.random.blocks.spare_gram)


def shrink(model: Model, variances: Variances) -> tuple[Float[Array, "q L L"], Float[Array, "q L L"] | None]:
    """Ω* = (Ω⁻¹ + Δν)⁻¹, in a form that holds for a singular Ω, and A such that ∂Ω* = A ∂Ω A'."""
    if variances.eta is None:
        return variances.omega, None
    penalty = variances.eta[:, None, None] * diagonal(model.basis.roughness())
    carry = xp.linalg.inv(np.eye(model.basis.size) + variances.omega * penalty)
    star = carry @ variances.omega
    return (star + star.mT) / 2, carry


def marginal(model: Model, variances: Variances) -> Marginal:
    star, _ = shrink(model, variances)
    random = eliminate(model.blocks, variances.noise, star)
    excess = None if variances.eta is None else block_diagonal(variances.omega) - random.omega
    penalty = variances.lam @ model.roughness
    if variances.is_count:
        penalty += SEPARATION_RIDGE * (penalty == 0)
    root = inverse_cholesky(random.gram() + penalty * np.eye(len(penalty)))
    return Marginal(random, excess, penalty, root, root.T @ root)
