"""The loop that drives any optimizer, and implicit derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jfmm.core.arrays import Array
from jfmm.core.newton import Local, NewtonState, damped_step, newton
from jfmm.core.solution import Status

TOLERANCE = 1e-10  # on the decrement g'H⁻¹g, which is twice the decrease still to come
NEAR = 30.0  # a decrement below which the Hessian is a good guide


class Evaluation(NamedTuple):
    """A `Local` whose Hessian, if it is costly, is a function to be called only when it is wanted."""

    value: Float[Array, ""]
    gradient: Float[Array, " g"]
    hessian: Float[Array, "g g"] | Callable[[], Array]
    rounding: Float[Array, ""]
    leap: Callable[[Array, Array], Array] | None = None  # from Newton's next point and decrement to a better point

    def local(self, last: NewtonState | None = None) -> Local:
        """With the last Hessian in place of a costly one, if that will do."""
        hessian = self.hessian
        if callable(hessian):
            hessian = hessian() if last is None else lax.cond(last.settled, lambda: last.best.hessian, hessian)
        return Local(self.value, self.gradient, hessian, self.rounding)


Objective = Callable[[Array, Array], Evaluation]


class Outcome(NamedTuple):
    x: Float[Array, " g"]
    status: Array
    steps: Array


def _newton_step(found: Evaluation, old: NewtonState, x: Array) -> tuple[Array, NewtonState]:
    """Newton's update, or a leap in its place."""
    update, new = newton().update(found.gradient, old, x, local=found.local(old))
    if (leap := found.leap) is None:
        return update, new
    # A failure damps Newton and not the leap, so after a few Newton goes on alone.
    promising = (new.failures == old.failures) & (new.failures < 5)
    return lax.cond(promising, lambda: leap(x + update, new.decrement) - x, lambda: update), new


def minimize(objective: Objective, start: Array, optimizer: Any = None, max_steps: int | None = None) -> Outcome:
    """Minimise `objective(x, near)` in one compiled loop. `near` says that the minimum is close."""
    transformation = newton()
    if optimizer is not None:
        import optax

        transformation = optax.with_extra_args_support(optimizer)
    limit = max_steps or (500 if optimizer is None else 5000)

    def step(carry: tuple[Outcome, Any]) -> tuple[Outcome, Any]:
        (x, _, steps), state = carry
        if optimizer is None:
            update, state = _newton_step(objective(x, state.decrement < NEAR), state, x)
            local, decrement, fallback, stalled = state.best, state.decrement, state.x, state.damping > 1e12
            answer = x + update
        else:
            local = objective(x, True).local()
            update, state = transformation.update(
                local.gradient, state, x, value=local.value, grad=local.gradient, value_fn=value
            )
            decrement = damped_step(local, 0.0, jnp.zeros(()), 0.0)[2]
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
        return Evaluation(residual @ residual / 2, residual @ jacobian, jacobian.T @ jacobian, jnp.zeros(()))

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
