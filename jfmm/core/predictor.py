"""`predict`: from a `Solution` and targets to estimates, their MSE and intervals."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jfmm.core import batch, mse, theorem3
from jfmm.core.arrays import Array, namespace, require_float64, resize
from jfmm.core.design import Design
from jfmm.core.marginal import marginal, whiten
from jfmm.core.model import Model
from jfmm.core.quantile import two_sided
from jfmm.core.solution import Inner, Solution
from jfmm.core.targets import Targets

FORMULAS = {
    "second_order": mse.second_order,
    "known_variance": mse.known_variance,
    "first_order": mse.first_order,
    "theorem3": theorem3.theorem3,
    "bayes": mse.bayes,
}
TARGET_CHUNK = 1024


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prediction:
    """Predictions of targets. For a batch, each field has a leading axis of replicates.

    Attributes:
        estimate: The predictor of each target.
        mse: The estimate of its mean squared error.
    """

    estimate: Float[Array, " target"]
    mse: Float[Array, " target"]
    _degrees: Float[Array, " target"] | None = dataclasses.field(repr=False)
    _conditioning: Float[Array, ""] | None = dataclasses.field(repr=False)

    def interval(self, level: float = 0.95) -> tuple[Float[Array, " target"], Float[Array, " target"]]:
        """The lower and upper ends. A target with no subject part uses Student's t, and any other the normal."""
        xp = namespace(self, level)
        half = two_sided(level, self._degrees) * xp.sqrt(xp.asarray(self.mse))
        return batch.to_device((xp.asarray(self.estimate) - half, xp.asarray(self.estimate) + half))


class Options(NamedTuple):
    mse: str
    corrected: bool


def predict(
    design: Design, solution: Solution, targets: Targets, *, mse: str = "second_order", corrected: bool = True
) -> Prediction:
    """Predict the targets, and estimate each one's mean squared error.

    Args:
        design: The design that was fitted.
        solution: From `solve` or `evaluate`, for one response or a batch.
        targets: From `design.targets`.
        mse: "second_order" pays for estimating the variances and λ, and for the smoothing bias.
            "known_variance" does not. "first_order" and "theorem3" are the paper's; "bayes" is Guo's.
        corrected: Whether to correct the predictor for the smoothing bias.
    """
    require_float64()
    if mse not in FORMULAS:
        raise ValueError(f"mse must be one of {tuple(FORMULAS)}, not {mse!r}.")
    if mse in ("first_order", "theorem3") and not design._full_rank:
        raise ValueError(
            f'mse="{mse}" needs a fixed design W of full rank, and these data do not determine every '
            'coefficient. Use a smaller fixed basis, or mse="second_order".'
        )
    needs_fitted_rows = mse in ("first_order", "theorem3") or (
        mse == "bayes" and solution._inner.variances.eta is not None
    )
    if targets._history is not None and needs_fitted_rows:
        raise ValueError(f'mse="{mse}" is not defined with a history. Use "second_order" or "known_variance".')
    inner, (blocks, rows, P) = solution._inner, design._model.W.shape
    if inner.response.blocks.shape[-2:] != (blocks, rows) or {inner.line.shape[-1], targets._fixed.shape[-1]} != {P}:
        raise ValueError("The solution or the targets come from another design. Pass the design that was fitted.")
    if inner.line.ndim > 2:
        raise ValueError("The solution has more than one leading axis. Use jax.vmap for the others.")

    count, batched = len(targets._fixed), inner.line.ndim == 2
    model, response = design._staged(inner.response)
    if batch.is_top_level() and not batched:
        targets = targets._padded(batch.capacity(count if mse == "theorem3" else max(count, 256)))
    options, inner = Options(mse, bool(corrected)), inner._replace(response=response)
    each, conditioning = batch.run(_predict, options, (model, targets), inner, batched)
    estimate, error, degrees = jax.tree.map(lambda leaf: resize(leaf, count, axis=-1), each)
    return batch.to_device(Prediction(estimate, error, degrees, conditioning))


def _predict(options: Options, shared: tuple[Model, Targets], inner: Inner) -> tuple[Any, Array | None]:
    (model, targets), history = shared, shared[1]._history
    fit = marginal(model, inner.variances)
    own, y, fitted = fit.blocks, inner.response.blocks, targets._block
    theta = fit.regress(y)[0]
    if history is not None:
        own, y = (
            whiten(history.U, history.W, inner.variances.noise, fit.omega_star),
            history.y - history.W @ inner.line,
        )
        fitted = jnp.where(targets._block < 0, -1, history.fitted[targets._block])
    context = mse.Context(model, inner, fit, own, theta, options.corrected)
    theta, formula = context.correction @ theta, FORMULAS[options.mse](context)
    degrees = mse.degrees_of_freedom(context) if targets._has_population else lambda target: None

    def one(target: mse.Target) -> tuple[Array, Array, Array | None]:
        weights = context.weights(target)
        estimate = target.l @ inner.line + weights.a @ theta + jnp.sum(weights.raw_s * mse.take(y, target.block))
        return estimate, jnp.maximum(formula(target, weights), 0.0), degrees(target)

    each = mse.Target(targets._fixed, targets._random, targets._block, fitted)
    if options.mse == "theorem3":
        return lax.map(one, each), theorem3.conditioning(context)
    return jax.vmap(one)(each) if len(each.l) <= TARGET_CHUNK else lax.map(one, each, batch_size=TARGET_CHUNK), None
