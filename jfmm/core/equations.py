"""The paper's estimating equations Q_k = Y'G_kY − tr(G_kΣ), with G_k = P (∂Σ*/∂σ_k) P, and its rule for η."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfmm.core.arrays import Array
from jfmm.core.compress import Response
from jfmm.core.linalg import block_sum, diagonal, diagonal_blocks, outer
from jfmm.core.marginal import Marginal, marginal, shrink
from jfmm.core.model import Components, Model, Variances


def moments(model: Model, response: Response, variances: Variances) -> tuple[Components, Components]:
    """The two sides of Q, Y'GY and tr(GΣ), with σ² and the entries of Ω* as the parameters."""
    fit, noise = marginal(model, variances), variances.noise
    root, U, X, covariance = fit.blocks.root, fit.blocks.U, fit.hat_factor, fit.true_covariance()
    half = (X @ block_sum(X, covariance @ X) / 2 - covariance @ X) @ X.mT

    def collect(blocks: Array, spare: Array) -> Components:
        in_omega = diagonal_blocks(block_sum(U, blocks @ U), len(variances.omega))
        return Components(jnp.sum(blocks * (root @ root.mT)) + spare / noise, in_omega)

    observed = collect(outer(fit.regress(response.blocks)[1]), response.rest / noise)
    return observed, collect(covariance + half + half.mT, model.spare_rows)


def star_score(model: Model, response: Response, variances: Variances) -> Components:
    """Q, with σ² and the entries of Ω* as the parameters. The chain rule gives it for any others."""
    return jax.tree.map(jnp.subtract, *moments(model, response, variances))


def score(model: Model, response: Response, variances: Variances) -> Components:
    """Q, with σ² and the entries of Ω as the parameters."""
    in_noise, in_star = star_score(model, response, variances)
    _, pull_back = jax.vjp(lambda omega: shrink(model, variances._replace(omega=omega)), variances.omega)
    return Components(in_noise, *pull_back(in_star))


def random_moment(model: Model, response: Response, fit: Marginal, with_theta: bool) -> Float[Array, "q L L"]:
    """Σ_i (α~_iα~_i' + Var(α_i | Y)), block by block. The variance takes θ as known unless `with_theta`."""
    U, star = fit.blocks.U, fit.omega_star
    gap = outer(fit.regress(response.blocks)[1]) - jnp.eye(U.shape[1])
    if with_theta:
        gap += fit.leverage(model)[0]
    total = model.is_subject.sum() * star + star @ block_sum(U, gap @ U) @ star
    return diagonal_blocks((total + total.T) / 2, len(model.units.eta))


def eta_rule(model: Model, response: Response, variances: Variances) -> Float[Array, " q"]:
    """η_k = L / Σ_i (α~_ik'Δα~_ik + tr(M_i⁻¹Δ^(k))), where M_i⁻¹ is the variance of α_i given Y and θ."""
    moment = random_moment(model, response, marginal(model, variances), with_theta=False)
    roughness = diagonal(moment) @ diagonal(model.basis.roughness())
    return model.basis.size / (roughness + 1e-12)  # a covariance of straight lines has no roughness
