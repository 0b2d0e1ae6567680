"""Damped Newton as an optax transformation, the loop that drives any optimizer, and implicit derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Float

from jfmm.core.arrays import Array
from jfmm.core.linalg import diagonal, outer
from jfmm.core.solution import Status

TOLERANCE = 1e-10  # on the decrement g'H⁻¹g, which is twice the decrease still to come
NEAR = 30.0  # a decrement below which the Hessian is a good guide
SETTLED = 0.05
FALL = 4.0
LONGEST_STEP = 4.0


class Local(NamedTuple):
    """An objective around one point."""

    value: Float[Array, ""]
    gradient: Float[Array, " g"]
    hessian: Float[Array, "g g"]  # an approximation will do
    rounding: Float[Array, ""]  # how far off the value may be


class Evaluation(NamedTuple):
    """A `Local` whose Hessian is computed only if it is wanted."""

    value: Float[Array, ""]
    gradient: Float[Array, " g"]
    hessian: Callable[[], Array]
    rounding: Float[Array, ""]
    leap: Callable[[Array], Array] | None = None  # from Newton's next point to one that should be better

    def local(self, hessian: Float[Array, "g g"]) -> Local:
        return Local(self.value, self.gradient, hessian, self.rounding)


Objective = Callable[[Array, Array], Evaluation]


class Outcome(NamedTuple):
    x: Float[Array, " g"]
    status: Array
    steps: Array


class NewtonState(NamedTuple):
    x: Float[Array, " g"]  # the best point so far
    best: Local
    correction: Float[Array, "g g"]  # what the gradients have shown the approximate Hessian to lack
    damping: Float[Array, ""]
    decrement: Float[Array, ""]
    settled: Array  # whether the minimum is so close that the last Hessian will do
    failures: Array


def newton() -> optax.GradientTransformationExtraArgs:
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
        step, damping, decrement = _damped_step(best, correction, damping, jnp.minimum(state.decrement, 0.03))
        step /= jnp.maximum(1.0, jnp.abs(step).max() / LONGEST_STEP)
        settled = better & (decrement < jnp.minimum(SETTLED, state.decrement / FALL))
        return base + step - x, NewtonState(
            base, best, correction, damping, decrement, settled, state.failures + ~better
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _secant(state: NewtonState, x: Array, local: Local) -> Float[Array, "g g"]:
    """The Dennis-Gay-Welsch update: make the Hessian explain the change in the gradient over the last step."""
    step, change = x - state.x, local.gradient - state.best.gradient
    miss = change - ((local.hessian + state.best.hessian) / 2 + state.correction) @ step
    unit = change / (change @ step)
    half = jnp.outer(miss - (miss @ step) / 2 * unit, unit)
    correction, size = state.correction + half + half.T, jnp.abs(diagonal(local.hessian))
    # A correction as large as the Hessian is noise, and would take many steps to unlearn.
    return jnp.where((change @ step > 0) & jnp.all(correction**2 <= outer(size)), correction, 0.0)


def _damped_step(local: Local, correction: Array, damping: Array, least: Array) -> tuple[Array, Array, Array]:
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


def _newton_step(found: Evaluation, old: NewtonState, x: Array) -> tuple[Array, NewtonState]:
    leap = found.leap
    hessian = found.hessian() if leap else lax.cond(old.settled, lambda: old.best.hessian, found.hessian)
    update, new = newton().update(found.gradient, old, x, local=found.local(hessian))
    if leap is None:
        return update, new
    # Leaps are not damped, so after a few failures Newton goes on alone.
    promising = (new.failures == old.failures) & (new.failures < 3)
    return lax.cond(promising, lambda: leap(x + update) - x, lambda: update), new


def minimize(objective: Objective, start: Array, optimizer: Any = None, max_steps: int | None = None) -> Outcome:
    """Minimise `objective(x, near)` in one compiled loop. `near` says that the minimum is close."""
    transformation = newton() if optimizer is None else optax.with_extra_args_support(optimizer)
    limit = max_steps or (500 if optimizer is None else 5000)

    def step(carry: tuple[Outcome, Any]) -> tuple[Outcome, Any]:
        (x, _, steps), state = carry
        if optimizer is None:
            update, state = _newton_step(objective(x, state.decrement < NEAR), state, x)
            local, decrement, fallback, stalled = state.best, state.decrement, state.x, state.damping > 1e12
            answer = x + update
        else:
            found = objective(x, True)
            local = found.local(found.hessian())
            update, state = transformation.update(
                local.gradient, state, x, value=local.value, grad=local.gradient, value_fn=value
            )
            decrement = _damped_step(local, 0.0, jnp.zeros(()), 0.0)[2]
            fallback, answer, stalled = x, x, ~jnp.isfinite(update).all()
        done = decrement < jnp.maximum(TOLERANCE, local.rounding**2)
        status = jnp.where(done, Status.CONVERGED, jnp.where(stalled, Status.STALLED, Status.MAX_STEPS))
        status = jnp.where(jnp.isfinite(local.value), status, Status.STALLED)
        going = (status == Status.MAX_STEPS) & (steps + 1 < limit)
        x = jnp.where(going, x + update, jnp.where(status == Status.CONVERGED, answer, fallback))
        return Outcome(x, status.astype(int), steps + 1), state

    @jax.custom_jvp
    def value(x: Array) -> Array:
        return objective(x, True).value

    @value.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        local = objective(*primals, True)
        return local.value, local.gradient @ tangents[0]

    first = Outcome(start, jnp.array(int(Status.MAX_STEPS)), jnp.array(0)), transformation.init(start)
    return lax.while_loop(lambda c: (c[0].status == Status.MAX_STEPS) & (c[0].steps < limit), step, first)[0]


def find_root(
    equations: Callable[[Array], Array], start: Array, optimizer: Any = None, max_steps: int | None = None
) -> Outcome:
    """Solve equations of about unit variance, by minimising their sum of squares."""

    def objective(x: Array, near: Array) -> Evaluation:
        jacobian, residual = jax.jacfwd(lambda x: (equations(x),) * 2, has_aux=True)(x)
        return Evaluation(residual @ residual / 2, residual @ jacobian, lambda: jacobian.T @ jacobian, jnp.zeros(()))

    outcome = minimize(objective, start, optimizer, max_steps)
    missed = ~(jnp.sum(equations(outcome.x) ** 2) < 1e3 * TOLERANCE) & (outcome.status != Status.MAX_STEPS)
    return outcome._replace(status=jnp.where(missed, Status.NO_ROOT, outcome.status))


def implicit(equations: Callable[[Array], Array], start: Array, search: Callable[[Array], Outcome]) -> Outcome:
    """`search(start)`, a root of `equations`, with derivatives from the implicit function theorem."""

    def solve(_: Any, start: Array) -> tuple[Array, Array]:
        x, status, steps = search(start)
        return x, jnp.array([status, steps], dtype=float)  # custom_root cannot carry integers

    def tangent_solve(linear: Callable[[Array], Array], target: Array) -> Array:
        # The ridge leaves out directions that nothing identifies, and that no result depends on.
        jacobian = jax.jacfwd(linear)(jnp.zeros_like(start))
        return jnp.linalg.solve(jacobian + 1e-10 * jnp.eye(len(start)), target)

    x, report = lax.custom_root(equations, start, solve, tangent_solve, has_aux=True)
    return Outcome(x, *report.astype(int))


@jax.custom_jvp
def trust_derivatives(x: Array, trusted: Array) -> Array:
    """`x`, whose derivatives are NaN unless `trusted`."""
    return x


@trust_derivatives.defjvp
def _trust_derivatives_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, trusted = primals
    return trust_derivatives(x, trusted), tangents[0] * jnp.where(trusted, 1.0, jnp.nan)
