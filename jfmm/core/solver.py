"""`solve` and `evaluate`: from a design and a response to a `Solution`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jfmm.core import batch
from jfmm.core.arrays import Array, is_traced, namespace, resize
from jfmm.core.compress import Response
from jfmm.core.covariance import BUILT_IN, Covariance
from jfmm.core.design import Design
from jfmm.core.estimators import Estimate, Search, by_em, by_equations, by_reml
from jfmm.core.marginal import marginal
from jfmm.core.model import Components, Model, Parameters, checked_parameters, checked_penalty
from jfmm.core.problem import Problem, multiplier_sensitivity
from jfmm.core.reml import deviance
from jfmm.core.solution import Inner, Solution, Status

METHODS = ("reml", "equations", "em")


class Options(NamedTuple):
    method: str  # one of METHODS, or "likelihood" for the likelihood-ratio test
    covariance: Covariance
    search: Search


def solve(
    design: Design,
    y: Any,
    *,
    covariance: str | Covariance | None = None,
    method: str = "reml",
    optimizer: Any = None,
    lam: Any = None,
    eta: Any = None,
    max_steps: int | None = None,
) -> Solution:
    """Estimate the variances and the penalties, and fit the curves. Failure is a status in the result.

    Args:
        design: The times, subjects and covariates.
        y: `[rows]`, or `[replicates, rows]` for a batch.
        covariance: "shrunk" (the default), "smooth", "unstructured", or a `Covariance`.
        method: "reml"; "equations", for the root of the paper's estimating equations; or "em", for the
            paper's recipe, which takes only "unstructured" and cannot be differentiated.
        optimizer: Any optax optimizer, in place of damped Newton.
        lam: Fixes λ, with one value or one for each fixed curve.
        eta: Fixes η. The default is 0 for "reml", and the paper's rule otherwise.
        max_steps: The default is 500, or 5000 with an optimizer of your own.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> time, subject = rng.uniform(size=200), np.repeat(np.arange(40), 5)
        >>> y = np.sin(6 * time) + rng.normal(size=40)[subject] + 0.3 * rng.normal(size=200)
        >>> solution = solve(Design.from_arrays(time, subject, np.ones((200, 1))), y)
        >>> bool(solution.converged), solution.alpha.shape
        (True, (40, 1, 8))
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, not {method!r}.")
    if method == "em" and (covariance not in (None, "unstructured") or optimizer is not None):
        raise ValueError('method="em" takes only covariance="unstructured", and no optimizer.')
    return estimate(design, y, covariance, method, optimizer, lam, eta, max_steps)


def chosen_covariance(covariance: Any, method: str) -> Any:
    """The covariance given, or the method's default."""
    if covariance is not None:
        return covariance
    return "unstructured" if method == "em" else "shrunk"


def estimate(
    design: Design, y: Any, covariance: Any, method: str, optimizer: Any, lam: Any, eta: Any, max_steps: Any
) -> Solution:
    """`solve`, with the private method "likelihood" as well."""
    covariance = chosen_covariance(covariance, method)
    if not isinstance(covariance, Covariance):
        if covariance not in tuple(BUILT_IN):
            raise ValueError(f"covariance must be one of {tuple(BUILT_IN)} or a Covariance, not {covariance!r}.")
        covariance = BUILT_IN[covariance]
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimizer, such as optax.lbfgs(), not {optimizer!r}.")
    if max_steps is not None and not (isinstance(max_steps, int | np.integer) and max_steps > 0):
        raise ValueError(f"max_steps must be a positive integer, not {max_steps!r}.")
    model, response = design._staged(design._response(y))

    def per_replicate(values: Any, count: int, name: str) -> Array | None:
        if values is None:
            return None
        values = checked_penalty(values, count, name)
        if values.shape[:-1] not in ((), response.rest.shape):
            raise ValueError(f"{name} has {len(values)} rows, which is not the number of replicates in y.")
        return namespace(values).broadcast_to(values, (*response.rest.shape, count))

    lam, eta = (per_replicate(lam, len(model.roughness), "lam"), per_replicate(eta, len(model.units.eta), "eta"))
    _require_identified(design, lam)
    options = Options(
        method, covariance, Search(optimizer, None if max_steps is None else int(max_steps), not batch.is_top_level())
    )
    return _trimmed(design, batch.run(_solve, options, model, (response, lam, eta), response.rest.ndim == 1))


def evaluate(design: Design, y: Any, parameters: Parameters) -> Solution:
    """Fit the curves at given parameters. Nothing is estimated.

    Either `y` or `parameters`, or both, may have a leading axis of replicates. For the MSE, σ is taken to be
    the noise variance and one multiplier for each block of Ω, and λ is taken as known.
    """
    model, response, parameters = paired(design, y, parameters)
    return _trimmed(design, batch.run(_evaluate, None, model, (response, parameters), response.rest.ndim == 1))


def paired(design: Design, y: Any, parameters: Parameters) -> tuple[Model, Response, Parameters]:
    """The model, and the checked response and parameters with the same leading axis."""
    response, parameters = design._response(y), checked_parameters(design._model, parameters)
    _require_identified(design, parameters.lam)
    of_y, of_parameters = response.rest.shape, parameters.noise_variance.shape
    if of_y and of_parameters and of_y != of_parameters:
        raise ValueError(f"y has {of_y[0]} replicates, but the parameters have {of_parameters[0]}.")

    def spread(tree: Any, leading: tuple[int, ...]) -> Any:
        return jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, leading + leaf.shape), tree)

    model, response = design._staged(response if of_y else spread(response, of_parameters))
    return model, response, parameters if of_parameters else spread(parameters, of_y)


def _require_identified(design: Design, lam: Array | None) -> None:
    if lam is not None and not is_traced(lam) and not design._full_rank and np.any(lam == 0):
        raise ValueError(
            "lam=0 needs a fixed design of full rank, and these data do not determine every coefficient. "
            "Use a positive lam or a smaller fixed basis."
        )


def _solve(options: Options, model: Model, item: tuple[Response, Array | None, Array | None]) -> Solution:
    raw, lam, eta = item
    response, line = model.detrend(raw)
    squares = jnp.sum(response.blocks**2) + response.rest
    # A response that is all straight lines leaves only rounding. NaN then ends the search at once.
    valid = squares > 1e-28 * jnp.sum(raw.blocks**2)
    scale = jnp.where(valid, squares / model.n_rows, jnp.nan)

    scaled = Response(response.blocks / jnp.sqrt(scale), response.rest / scale)
    lam = None if lam is None else lam * model.units.lam * scale
    eta = None if eta is None else eta * model.units.eta * scale
    problem = Problem(model, scaled, options.covariance, lam, restricted=options.method != "likelihood")
    if options.method == "em":
        identity = model.units.alpha_inverse @ model.units.alpha_inverse.mT
        found = by_em(problem, eta, options.search, Components(1 / scale, identity / scale))
    else:
        found = (by_equations if options.method == "equations" else by_reml)(problem, eta, options.search)
    found = found._replace(status=jnp.where(valid, found.status, Status.INVALID_DATA))
    return _report(model, response, line, found, scale)


def _evaluate(_: None, model: Model, item: tuple[Response, Parameters]) -> Solution:
    (response, line), variances = model.detrend(item[0]), model.units.inward(item[1])
    point = deviance(model, response, variances)
    status = jnp.where(jnp.isfinite(point.value + item[1].eta.sum()), Status.CONVERGED, Status.INVALID_DATA)
    found = Estimate(variances, point, multiplier_sensitivity(point), status, jnp.array(0))
    return _report(model, response, line, found, 1.0)


def _report(model: Model, response: Response, line: Array, found: Estimate, scale: Array) -> Solution:
    """The solution, from an estimate for the response divided by √scale."""
    fit, theta, residual = found.point.marginal, found.point.theta, found.point.residual
    if found.variances.eta is not None:
        fit = marginal(model, found.variances)
        theta, residual = fit.regress(response.blocks / jnp.sqrt(scale))
    alpha = (fit.scores(residual) @ fit.omega_star * jnp.sqrt(scale)).reshape(-1, *model.units.alpha.shape[:2])
    variances = found.variances.rescale(scale)
    directions = jax.tree.map(lambda leaf: leaf * scale, found.sensitivity.directions)
    value = found.point.value + model.n_rows * jnp.log(scale)
    return Solution(
        model.units.outward(variances),
        model.units.theta @ (line + theta * jnp.sqrt(scale)),
        jnp.einsum("qab,nqb->nqa", model.units.alpha, alpha),
        found.status <= Status.NOISE_FLOOR,
        found.status.astype(int),
        found.steps,
        Inner(variances, response, line, found.sensitivity._replace(directions=directions), value),
    )


def _trimmed(design: Design, solution: Solution) -> Solution:
    """The solution without the blocks that are not subjects, and without padding."""
    response = solution._inner.response
    response = response._replace(blocks=resize(response.blocks, design._compression.blocks, axis=-2))
    alpha = resize(solution.alpha, design.n_subjects, axis=-3)
    return batch.to_device(
        dataclasses.replace(solution, alpha=alpha, _inner=solution._inner._replace(response=response))
    )
