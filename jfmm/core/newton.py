"""Damped Newton, in the form of an optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jfmm.core.arrays import Array
from jfmm.core.linalg import diagonal, outer

LONGEST_STEP = 4.0


class Local(NamedTuple):
    """An objective around one point."""

    value: Float[Array, ""]
    gradient: Float[Array, " g"]
    hessian: Float[Array, "g g"]  # an approximation will do
    rounding: Float[Array, ""]  # how far off the value may be


class NewtonState(NamedTuple):
    x: Float[Array, " g"]  # the best point so far
    best: Local
    correction: Float[Array, "g g"]  # what the gradients have shown the approximate Hessian to lack
    damping: Float[Array, ""]
    decrement: Float[Array, ""]
    settled: Array  # the decrement is small and falling fast, so the last Hessian will do
    failures: Array  # steps that were taken back


class Transformation(NamedTuple):
    """Stands in for optax's class, so that a default fit does not wait to import it."""

    init: Callable[[Array], Any]
    update: Callable[..., tuple[Array, Any]]


def newton() -> Transformation:
    """Levenberg-Marquardt steps. A step that fails is taken back by the next, so each costs one evaluation."""

    def init(x: Array) -> NewtonState:
        zeros, infinity = jnp.zeros((len(x), len(x))), jnp.array(jnp.inf)
        best = Local(infinity, zeros[0], zeros, jnp.zeros(()))
        return NewtonState(x, best, zeros, jnp.array(2.0), infinity, jnp.array(False), jnp.array(0))

    def update(gradient: Array, state: NewtonState, x: Array, *, local: Local, **_: Any) -> tuple[Array, Any]:
        better = (local.value <= state.best.value + local.rounding) & jnp.isfinite(local.hessian @ gradient).all()
        correction = jnp.where(better & (state.decrement < 0.5), _secant(state, x, local), 0.0)
        base, best = jax.tree.map(lambda a, b: jnp.where(better, a, b), (x, local), (state.x, state.best))
        damping = jnp.where(better, state.damping / 10, jnp.maximum(state.damping * 10, 0.3))
        step, damping, decrement = damped_step(best, correction, damping, jnp.minimum(state.decrement, 0.03))
        step /= jnp.maximum(1.0, jnp.abs(step).max() / LONGEST_STEP)
        settled = better & (decrement < jnp.minimum(0.05, state.decrement / 4))
        return base + step - x, NewtonState(
            base, best, correction, damping, decrement, settled, state.failures + ~better
        )

    return Transformation(init, update)


def _secant(state: NewtonState, x: Array, local: Local) -> Float[Array, "g g"]:
    """The Dennis-Gay-Welsch update: make the Hessian explain the change in the gradient over the last step."""
    step, change = x - state.x, local.gradient - state.best.gradient
    miss = change - ((local.hessian + state.best.hessian) / 2 + state.correction) @ step
    unit = change / (change @ step)
    half = jnp.outer(miss - (miss @ step) / 2 * unit, unit)
    correction, size = state.correction + half + half.T, jnp.abs(diagonal(local.hessian))
    # A correction as large as the Hessian is noise, and would take many steps to unlearn.
    return jnp.where((change @ step > 0) & jnp.all(correction**2 <= outer(size)), correction, 0.0)


def damped_step(local: Local, correction: Array, damping: Array, least: Array) -> tuple[Array, Array, Array]:
    """The step, the damping that made the Hessian positive definite, and the decrement."""
    identity = jnp.eye(len(local.gradient))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        damping, _, tries = carry
        damping = jnp.where(tries < 2, damping, jnp.maximum(4 * damping, least + 1e-8))
        matrix = local.hessian + jnp.where(tries == 0, correction, 0.0)
        # A negative diagonal entry is mirrored. Damping alone would cancel it, and leave a wild step.
        size = jnp.abs(local.hessian)
        matrix += identity * (size - local.hessian + damping * (size + 1e-4) + 1e-10)
        return damping, lax.linalg.cholesky(matrix, symmetrize_input=False), tries + 1

    start = (damping, jnp.full_like(identity, jnp.nan), 0)
    damping, factor, _ = lax.while_loop(lambda c: jnp.isnan(c[1][0, 0]) & (c[2] < 40), attempt, start)
    half = lax.linalg.triangular_solve(factor, local.gradient[:, None], left_side=True, lower=True)
    step = lax.linalg.triangular_solve(factor, -half, left_side=True, lower=True, transpose_a=True)[:, 0]
    # Heavy damping shortens the step, and must not pass for convergence.
    return step, damping, jnp.sum(half**2) * (1 + damping)
