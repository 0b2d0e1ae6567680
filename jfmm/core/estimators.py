"""The three estimators: penalised REML, the root of the estimating equations, and the paper's EM recipe."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jfmm.core.arrays import Array
from jfmm.core.covariance import RIDGE
from jfmm.core.equations import eta_rule, moments, random_moment, score
from jfmm.core.linalg import diagonal, inverse_cholesky, join_diagonal
from jfmm.core.marginal import marginal
from jfmm.core.model import Components, Variances
from jfmm.core.optimize import Evaluation, Outcome, find_root, implicit, minimize, trust_derivatives
from jfmm.core.problem import NOISE_FLOOR, Problem, along, covariance_of, multiplier_sensitivity
from jfmm.core.reml import Deviance
from jfmm.core.solution import Sensitivity, Status

# A parameter with less information than this has a standard error above 20: its variance has collapsed.
NO_INFORMATION = 0.005


class Search(NamedTuple):
    """How to look for the estimates. It is static: each value compiles its own program."""

    optimizer: Any
    max_steps: int | None
    differentiable: bool  # outside any transform, the derivative rule would only add tracing time

    def run(self, equations: Callable[[Array], Array], start: Array, search: Callable[..., Outcome]) -> Outcome:
        return implicit(equations, start, search) if self.differentiable else search(start)


class Estimate(NamedTuple):
    variances: Variances
    point: Deviance
    sensitivity: Sensitivity
    status: Array
    steps: Array


def by_reml(problem: Problem, eta: Array | None, search: Search) -> Estimate:
    """Minimise the penalised deviance. A given η enters the predictor only."""
    outcome = search.run(
        lambda x: problem.objective(x, True).gradient,
        problem.start,
        lambda start: minimize(problem.objective, start, search.optimizer, search.max_steps),
    )
    return _conclude(problem, outcome, lambda x: problem.variances(x)._replace(eta=eta), Deviance.gradient)


def by_equations(problem: Problem, eta: Array | None, search: Search) -> Estimate:
    """Solve Q = ∇penalty together with the rules for λ and η, from the REML fit. x ends with log η if free."""
    model, response, size = problem.model, problem.response, len(problem.start)

    def variances_at(x: Array) -> Variances:
        return problem.variances(x)._replace(eta=jnp.exp(x[size:]) if eta is None else eta)

    def minus_score(variances: Variances) -> Components:
        return jax.tree.map(jnp.negative, score(model, response, variances))

    def equations(x: Array) -> Array:
        (sigma, log_lam), variances = problem.split(x), variances_at(x)
        in_sigma = problem.pull_back(sigma, minus_score(variances))
        in_lam = problem.smoothing_gradient(log_lam, problem.deviance(variances))
        in_eta = x[size:] - jnp.log(eta_rule(model, response, variances)) if eta is None else x[size:]
        return jnp.concatenate([in_sigma, in_lam, in_eta])

    def from_reml(start: Array) -> Outcome:
        x = minimize(problem.objective, start[:size], search.optimizer).x
        point = problem.deviance(problem.variances(x))
        log_eta = jnp.log(eta_rule(model, response, point.variances)) if eta is None else start[size:]
        information = join_diagonal(problem.objective(x, False).local().hessian, jnp.eye(len(log_eta)))
        whiten = inverse_cholesky(information + 0.1 * jnp.eye(len(start)))
        x = jnp.concatenate([x, log_eta])
        outcome = find_root(lambda x: whiten @ equations(x), x, search.optimizer, search.max_steps)
        # Q also fades away as a log-variance runs off to minus infinity, and that is no root.
        slopes = problem.split(diagonal(jax.jacfwd(equations)(outcome.x)))[0]
        faded = (outcome.status == Status.CONVERGED) & (jnp.abs(slopes).min() < 1e-4)
        return outcome._replace(status=jnp.where(faded, Status.NO_ROOT, outcome.status))

    start = jnp.concatenate([problem.start, jnp.zeros(len(model.units.eta) if eta is None else 0)])
    outcome = search.run(equations, start, from_reml)
    estimate = _conclude(problem, outcome, variances_at, lambda _: minus_score(variances_at(outcome.x)))
    return estimate._replace(status=jnp.where(estimate.status == Status.NOISE_FLOOR, Status.NO_ROOT, estimate.status))


def _conclude(
    problem: Problem,
    outcome: Outcome,
    variances_at: Callable[[Array], Variances],
    gradient_at: Callable[[Deviance], Components],
) -> Estimate:
    converged = outcome.status == Status.CONVERGED
    x = trust_derivatives(outcome.x, converged)
    sigma, variances = problem.split(x)[0], variances_at(x)
    point = problem.deviance(variances)
    directions, bend, of_penalty = problem.differentiate(sigma, gradient_at(point))
    information = along(directions, point.curvature(0.0)) + of_penalty
    covariance, own_information = covariance_of(information)
    sensitivity = Sensitivity(directions, covariance, _log_lam_covariance(problem, point), -bend - of_penalty)
    collapsed = own_information[1:] < NO_INFORMATION
    at_floor = (information[0, 0] < NO_INFORMATION) | (variances.noise < 2 * NOISE_FLOOR)
    flag = jnp.where(at_floor, Status.NOISE_FLOOR, jnp.where(collapsed.any(), Status.ZERO_VARIANCE, Status.CONVERGED))
    status = jnp.where(converged, flag, outcome.status)
    return Estimate(variances, point, sensitivity, status, outcome.steps)


def _log_lam_covariance(problem: Problem, point: Deviance) -> Float[Array, "p p"]:
    if problem.lam is not None:
        return jnp.zeros((len(problem.lam), len(problem.lam)))
    return covariance_of(problem.smoothing_curvature(point, 0.0))[0]


def by_em(problem: Problem, eta: Array | None, search: Search, start: Components) -> Estimate:
    """Repeat: λ and η by their rules, σ² from Q = 0, then Ω as the mean second moment of the α_i."""
    model, response, limit = problem.model, problem.response, search.max_steps or 500

    def best_lam(variances: Variances) -> Array:
        def objective(log_lam: Array, near: Array) -> Evaluation:
            point = problem.deviance(variances._replace(lam=jnp.exp(log_lam)))
            gradient, curvature = (problem.smoothing_gradient(log_lam, point), problem.smoothing_curvature(point, 2.0))
            return Evaluation(point.value + RIDGE * log_lam @ log_lam, gradient, curvature, problem.rounding(point))

        return jnp.exp(minimize(objective, jnp.log(variances.lam)).x)

    def best_noise(variances: Variances) -> Outcome:
        def equation(log_noise: Array) -> Array:
            noise = NOISE_FLOOR + jnp.exp(log_noise[0])
            observed, expected = moments(model, response, variances._replace(noise=noise))
            return jnp.sqrt(model.n_rows) * jnp.log(observed.noise / expected.noise)[None]

        # The equation is flat near the floor, so a search that began there could never leave.
        return find_root(equation, jnp.log(jnp.maximum(variances.noise, 1e-3))[None])

    def step(carry: tuple[Variances, Array, Array, Array]) -> tuple[Variances, Array, Array, Array]:
        old, _, _, steps = carry
        new = old if problem.lam is not None else old._replace(lam=best_lam(old))
        new = new if eta is not None else new._replace(eta=eta_rule(model, response, new))
        root = best_noise(new)
        new = new._replace(noise=NOISE_FLOOR + jnp.exp(root.x[0]))
        moment = random_moment(model, response, marginal(model, new), with_theta=True)
        new = new._replace(omega=moment / model.is_subject.sum())
        change = jnp.abs(new.omega - old.omega).max() / jnp.abs(new.omega).max() + jnp.abs(new.noise / old.noise - 1)
        return new, change, root.status, steps + 1

    lam = jnp.exp(problem.log_lam_start) if problem.lam is None else problem.lam
    first = Variances(*start, lam, jnp.zeros_like(model.units.eta) if eta is None else eta)
    carry = (first, jnp.array(jnp.inf), jnp.array(0), jnp.array(0))
    variances, change, noise_status, steps = lax.while_loop(lambda c: (c[1] > 1e-7) & (c[3] < limit), step, carry)
    status = jnp.where(change <= 1e-7, Status.CONVERGED, jnp.where(change > 0, Status.MAX_STEPS, Status.STALLED))
    status = jnp.where(noise_status == Status.CONVERGED, status, Status.NO_ROOT)
    variances = jax.tree.map(_no_derivative, variances)
    point = problem.deviance(variances)
    sensitivity = multiplier_sensitivity(point)._replace(log_lam_covariance=_log_lam_covariance(problem, point))
    return Estimate(variances, point, sensitivity, status, steps)


@jax.custom_jvp
def _no_derivative(x: Array) -> Array:
    return x


@_no_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError('method="em" cannot be differentiated. Use method="reml" or method="equations".')
