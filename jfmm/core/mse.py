"""The mean squared error of a prediction. Each formula prepares what the targets share, once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jfmm.core.arrays import Array
from jfmm.core.linalg import block_diagonal, block_sum, inverse_cholesky, map_blocks, sum_blocks
from jfmm.core.marginal import Marginal, Whitened, gram, marginal, shrink
from jfmm.core.model import Model
from jfmm.core.solution import Inner


class Target(NamedTuple):
    """One target A = l'θ + Σ_j d_j'α_j, whose parts j belong to different subjects."""

    l: Float[Array, " P"]
    d: Float[Array, "part r"]
    block: Int[Array, " part"]  # where the subject's rows are, or -1
    fitted: Int[Array, " part"]  # where those that were fitted are, or -1


class Weights(NamedTuple):
    """How a predictor uses the data: s = Σ*⁻¹UΩ*d on the subjects' own rows, and a = l − W's on θ."""

    s: Float[Array, "part row"]  # whitened
    raw_s: Float[Array, "part row"]
    a: Float[Array, " P"]
    e: Float[Array, "part r"]  # d − U's, the weight of α in the error


class Context(NamedTuple):
    model: Model
    inner: Inner
    fit: Marginal
    own: Whitened  # the rows of the targets' subjects: the fit's, unless the targets have a history
    theta: Float[Array, " P"]
    corrected: bool

    @property
    def shrinkage(self) -> Float[Array, "P P"]:
        """S = H⁻¹Δβ."""
        return self.fit.inverse * self.fit.penalty

    @property
    def correction(self) -> Float[Array, "P P"]:
        """What multiplies θ~ in the predictor: I + S, or I for the naive one."""
        identity = jnp.eye(len(self.theta))
        return identity + self.shrinkage if self.corrected else identity

    def weights(self, target: Target) -> Weights:
        root, U, W = (take(each, target.block) for each in self.own)
        s = jnp.sum(root * jnp.sum(U * (target.d @ self.fit.omega_star)[:, None], axis=-1)[:, None], axis=-1)
        raw = combine(s, root)
        return Weights(s, raw, target.l - combine(raw, W).sum(0), target.d - combine(raw, U))

    def star_directions(self) -> Float[Array, "g q L L"]:
        """∂Ω*/∂σ."""
        variances = self.inner.variances
        _, linear = jax.linearize(lambda omega: shrink(self.model, variances._replace(omega=omega)), variances.omega)
        return jax.vmap(linear)(self.inner.sensitivity.directions.omega)


Formula = Callable[[Target, Weights], Float[Array, ""]]


def take(blocks: Array, index: Int[Array, " part"]) -> Array:
    """The blocks at `index`, with zeros for -1."""
    found = blocks.at[jnp.maximum(index, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return found * (index >= 0).reshape(-1, *[1] * (blocks.ndim - 1))


def combine(weights: Float[Array, "part row"], rows: Float[Array, "part row m"]) -> Float[Array, "part m"]:
    """Each part's weighted sum of rows. Unlike a matrix product, it fuses with the gather of the rows."""
    return jnp.sum(weights[..., None] * rows, axis=1)


def _own_variance(context: Context, weights: Weights) -> Array:
    """Var(s'(Uα + e) − d'α) = σ²s's + e'Ωe. As a sum of squares it loses no digits when σ² is small."""
    variances = context.inner.variances
    return variances.noise * jnp.sum(weights.raw_s**2) + jnp.sum(
        weights.e @ block_diagonal(variances.omega) * weights.e
    )


def _theta_covariance(fit: Marginal) -> Float[Array, "P P"]:
    """Var(θ~) = H⁻¹W'Σ*⁻¹ΣΣ*⁻¹WH⁻¹."""
    if fit.excess is None:
        return fit.inverse - fit.inverse * fit.penalty @ fit.inverse
    return fit.inverse @ block_sum(fit.blocks.W, fit.true_covariance() @ fit.blocks.W) @ fit.inverse


def _overlap(fit: Marginal, blocks: Whitened, target: Target, weights: Weights, w: Array) -> Array:
    """w'W'Σ⁻¹U(Ω − Ω*)e, for the Σ that whitened `blocks`: how θ~ and the subject's own error covary."""
    if fit.excess is None:
        return 0.0
    rows = jnp.sum(take(blocks.U, target.fitted) * (weights.e @ fit.excess)[:, None], axis=-1)
    return combine(rows, take(blocks.W, target.fitted)).sum(0) @ w


def known_variance(context: Context, added: Array = 0.0) -> Formula:
    """m1 = c'Σc − 2c'UΩd + d'Ωd for the predictor c'Y, plus a'(added)a."""
    fit, correction = context.fit, context.correction
    shared, to_w = correction @ _theta_covariance(fit) @ correction.T + added, correction @ fit.inverse

    def formula(target: Target, weights: Weights) -> Array:
        overlap = _overlap(fit, fit.blocks, target, weights, weights.a @ to_w)
        return _own_variance(context, weights) + weights.a @ shared @ weights.a - 2 * overlap

    return formula


def _unsmoothed(context: Context) -> Context:
    """The context at η = 0."""
    if context.fit.excess is None:
        return context
    inner = context.inner._replace(variances=context.inner.variances._replace(eta=None))
    fit = marginal(context.model, inner.variances)
    return context._replace(inner=inner, fit=fit, own=fit.blocks)


def bayes(context: Context) -> Formula:
    """d'(Ω − ΩU'Σ⁻¹UΩ)d + a'H⁻¹a, at η = 0."""
    plain = _unsmoothed(context)

    def formula(target: Target, _: Weights) -> Array:
        weights = plain.weights(target)
        return _own_variance(plain, weights) + weights.a @ plain.fit.inverse @ weights.a

    return formula


def first_order(context: Context) -> Formula:
    """The paper's formula, gathered: d'(Ω − ΩU'Σ⁻¹UΩ)d + a'Var(θ~)a − 2a'Δ1U(Ω − Ω*)e."""
    fit, plain = context.fit, _unsmoothed(context)
    shared = _theta_covariance(fit)
    unpenalised = inverse_cholesky(gram(context.model, plain.fit.blocks, context.inner.variances.noise))

    def formula(target: Target, weights: Weights) -> Array:
        a = weights.a
        overlap = _overlap(fit, fit.blocks, target, weights, fit.inverse @ a)
        overlap -= _overlap(fit, plain.own, target, weights, unpenalised @ a @ unpenalised)
        return _own_variance(plain, plain.weights(target)) + a @ shared @ a - 2 * overlap

    return formula


def squared_bias(context: Context) -> Float[Array, "P P"]:
    """b2, as a form in a: the bias's square averaged over the smoothing prior, S³H⁻¹ after correction."""
    S = context.shrinkage
    return (S @ S @ S if context.corrected else S) @ context.fit.inverse


def smoothing_error(context: Context) -> Float[Array, "P P"]:
    """gλ = (∂Â/∂log λ)'V_λ(∂Â/∂log λ), as a form in a."""
    S, theta, penalised = context.shrinkage, context.theta, context.model.penalised
    slopes = -(penalised * theta) @ S.T  # of θ~
    if context.corrected:
        slopes = (slopes - penalised * (S @ theta)) @ S.T
    return slopes.T @ context.inner.sensitivity.log_lam_covariance @ slopes


def variance_error(context: Context) -> Formula:
    """g3 = tr(B'ΣB V), where B_k = ∂s/∂σ_k = Σ*⁻¹UΓ_k e and Γ_k = σ² ∂(Ω*/σ²)/∂σ_k."""
    variances, sensitivity, excess = context.inner.variances, context.inner.sensitivity, context.fit.excess
    relative = (sensitivity.directions.noise / variances.noise)[:, None, None, None]
    gamma = context.star_directions() - relative * shrink(context.model, variances)
    pairs = jnp.tensordot(gamma, jnp.tensordot(sensitivity.covariance, gamma, 1), (0, 0))

    def form(blocks: Whitened) -> Float[Array, "block r r"]:
        Z = (U := blocks.U).mT @ U
        Z = Z if excess is None else Z + Z @ excess @ Z
        return jnp.einsum("kablcd,nkblc->nkald", pairs, Z.reshape(len(Z), *gamma.shape[1:3] * 2)).reshape(Z.shape)

    forms = map_blocks(form, context.own)
    return lambda target, weights: jnp.sum(combine(weights.e, take(forms, target.block)) * weights.e)


def second_order(context: Context) -> Formula:
    """m1 + b2 + 2 g3 + gλ. The g3 counts twice because the plug-in m1 is too small by about as much."""
    known = known_variance(context, squared_bias(context) + smoothing_error(context))
    g3 = variance_error(context)
    return lambda target, weights: known(target, weights) + 2 * g3(target, weights)


def degrees_of_freedom(context: Context) -> Callable[[Target], Array]:
    """Satterthwaite's 2v²/(∇v'V∇v) with v = l'H⁻¹l for a target with d = 0, and infinity for any other."""
    sensitivity, stars = context.inner.sensitivity, context.star_directions()

    def sums(blocks: Whitened) -> tuple[Array, Array]:
        weighted = blocks.root.mT @ blocks.W
        R = (blocks.raw_U.mT @ weighted).reshape(len(weighted), *stars.shape[1:3], -1)
        return block_sum(weighted, weighted), jnp.einsum("nkap,nkbq->kapbq", R, R)

    in_noise, in_omega = sum_blocks(sums, context.fit.blocks)
    falls = jnp.einsum("gkab,kapbq->gpq", stars, in_omega)  # −∂H/∂σ
    falls += sensitivity.directions.noise[:, None, None] * in_noise

    def formula(target: Target) -> Array:
        w = context.fit.inverse @ target.l
        slope = falls @ w @ w
        spread = slope @ sensitivity.covariance @ slope
        finite = (spread > 0) & jnp.all(target.d == 0)
        return jnp.where(finite, jnp.maximum(2 * (w @ target.l) ** 2 / jnp.where(finite, spread, 1.0), 1.0), jnp.inf)

    return formula
