"""The method's formulas as functions of the user's parameters: the deviance, Q, Σ* and P."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jfmm.core import batch
from jfmm.core.arrays import STATIC, Array, as_floats, require_float64
from jfmm.core.compress import Compression, Response
from jfmm.core.design import Design
from jfmm.core.equations import star_score
from jfmm.core.linalg import block_diagonal
from jfmm.core.marginal import marginal, shrink
from jfmm.core.model import Components, Model, Parameters, Variances, checked_parameters
from jfmm.core.reml import deviance
from jfmm.core.solver import paired


def reml(design: Design, y: Any, parameters: Parameters) -> Float[Array, "*replicate"]:
    """The REML deviance log|Σ| + log|H| − log|Δβ|₊ + Y'PY, taken at η = 0."""
    model, response, parameters = paired(design, y, parameters)
    return batch.to_device(batch.run(_reml, None, model, (response, parameters), response.rest.ndim == 1))


def _reml(_: None, model: Model, item: tuple[Response, Parameters]) -> Array:
    variances, units = model.units.inward(item[1]), model.units
    value = deviance(model, model.detrend(item[0])[0], variances).value
    return value + units.deviance - jnp.sum(jnp.where(variances.lam > 0, units.log_det_penalty, 0.0))


def estimating_equations(
    design: Design, y: Any, parameters_of: Callable[[Array], Parameters], sigma: Any
) -> Float[Array, "*replicate g"]:
    """Q_k = Y'G_kY − tr(G_kΣ), with G_k = P (∂Σ*/∂σ_k) P. `jax.jacfwd(..., argnums=3)` of it is D.

    `parameters_of` is any differentiable map from the vector `sigma` to `Parameters`.
    """
    require_float64()

    def inner(sigma: Array) -> tuple[Components, Parameters]:
        parameters = checked_parameters(design._model, parameters_of(sigma))
        variances = design._model.units.inward(parameters)
        return Components(variances.noise, shrink(design._model, variances)), parameters

    jacobian, parameters = jax.jacfwd(inner, has_aux=True)(jnp.asarray(as_floats(sigma, "sigma")))
    model, response, parameters = paired(design, y, parameters)
    in_noise, in_omega = batch.run(_star_score, None, model, (response, parameters), response.rest.ndim == 1)
    return jnp.tensordot(in_noise, jacobian.noise, 0) + jnp.tensordot(in_omega, jacobian.omega, 3)


def _star_score(_: None, model: Model, item: tuple[Response, Parameters]) -> Components:
    return star_score(model, model.detrend(item[0])[0], model.units.inward(item[1]))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Operator:
    """A symmetric rows-by-rows matrix that is never formed. `operator @ v` takes a vector or a matrix."""

    _compression: Compression
    _model: Model
    _variances: Variances
    _is_projection: bool = dataclasses.field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows by rows."""
        return (len(self._compression.order),) * 2

    def __matmul__(self, other: Any) -> Float[Array, "rows *columns"]:
        other = as_floats(other, "The right operand")
        if other.ndim not in (1, 2) or len(other) != self.shape[0]:
            raise ValueError(f"The right operand needs {self.shape[0]} rows, but has shape {other.shape}.")
        return _multiply(self, other.reshape(len(other), -1).T).T.reshape(other.shape)

    def to_dense(self) -> Float[Array, "rows rows"]:
        """The full matrix, for small problems."""
        return self @ jnp.eye(self.shape[0])


@jax.jit
def _multiply(operator: Operator, vectors: Float[Array, "column rows"]) -> Float[Array, "column rows"]:
    """Outside the blocks both matrices are multiples of the identity, so only the difference is expanded."""
    compression, model, variances = operator._compression, operator._model, operator._variances
    root_weights = compression.root_weights[compression.order.argsort()]
    if operator._is_projection:
        fit, blocks = marginal(model, variances), compression.apply(vectors).blocks
        inside = jnp.einsum("nji,cnj->cni", fit.blocks.root, jax.vmap(fit.regress)(blocks)[1])
        difference = compression.expand(inside - blocks / variances.noise)
        return root_weights * (difference + root_weights * vectors / variances.noise)
    blocks = compression.apply(vectors / root_weights**2).blocks
    inside = jnp.einsum("nij,cnj->cni", model.U @ block_diagonal(shrink(model, variances)) @ model.U.mT, blocks)
    return (compression.expand(inside) + variances.noise * vectors / root_weights) / root_weights


def marginal_covariance(design: Design, parameters: Parameters) -> Operator:
    """Σ* = UΩ*U' + σ²I, with Ω* = (Ω⁻¹ + Δν)⁻¹."""
    return _operator(design, parameters, is_projection=False)


def projection(design: Design, parameters: Parameters) -> Operator:
    """P = Σ*⁻¹ − Σ*⁻¹W H⁻¹ W'Σ*⁻¹, with H = W'Σ*⁻¹W + Δβ."""
    return _operator(design, parameters, is_projection=True)


def _operator(design: Design, parameters: Parameters, is_projection: bool) -> Operator:
    require_float64()
    parameters = checked_parameters(design._model, parameters)
    if parameters.noise_variance.ndim:
        raise ValueError("An operator takes one set of parameters. Use jax.vmap for a batch.")
    return Operator(design._compression, design._model, design._model.units.inward(parameters), is_projection)
