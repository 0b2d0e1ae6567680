"""`solve` and `evaluate`: from a design and a response to a `Solution`."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jfmm.arrays.options import (
    SolveOptions,
    checked_family,
    checked_options,
    checked_response,
    first_rows,
    require_plain,
)
from jfmm.arrays.solution import Inside, Solution
from jfmm.backend import (
    Array,
    Scalar,
    Tree,
    engine_for,
    inner,
    is_traced,
    repays_compiling,
    require_float64,
    resize,
    run,
    to_device,
    to_host,
    xp,
)
from jfmm.design import Design, Detrended, Layout, Model, Pool
from jfmm.estimation import Estimate, Problem, Start, Status, by_reml, multiplier_sensitivity
from jfmm.model import (
    Components,
    Covariance,
    Family,
    Noise,
    Parameters,
    Traced,
    checked_parameters,
    checked_penalty,
    inward,
    likelihood,
    marginal,
    noise_kinds,
    outward,
    reweight,
)
from jfmm.paper import by_em, by_equations
from jfmm.prediction import Fitted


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
    chunk_size: int | None = None,
    noise: str | Sequence[str] = "white",
    family: str = "gaussian",
    offset: Any = None,
    trials: Any = None,
    start: Solution | None = None,
) -> Solution:
    """Estimate the variances and the penalties, and fit the curves. Failure is a status in the result.

    Args:
        design: The times, subjects and covariates.
        y: `[rows]`, or `[replicates, rows]` for a batch.
        covariance: "shrunk" (the default), "smooth", "unstructured", or a `Covariance`.
        method: "reml"; "equations", for the root of the paper's estimating equations; or "em", for the
            paper's recipe, which takes only "unstructured" and cannot be differentiated.
        optimizer: An optax optimizer, in place of damped Newton. `lookahead`, `sophia` and `dpsgd` are refused.
        lam: Fixes λ, with one value or one for each fixed curve.
        eta: Fixes η. The default is 0 for "reml", and the paper's rule otherwise.
        max_steps: The default is 500, or 5000 with an optimizer of your own.
        chunk_size: The replicates of a batch to take at once. The default suits the device and its memory. It is
            halved if the memory runs out, and changes no result.
        noise: "white"; "varying", whose variance changes with time; "serial", which is correlated within an
            innermost curve; or a tuple of the last two.
        family: "gaussian", "binomial", "poisson", "negative_binomial" or "student".
        offset: Added to each row's link. Predictions leave it out.
        trials: For "binomial", the total that each count is out of. The default is 1.
        start: An earlier solution of the same terms and levels, whose parameters the search starts from. It may
            have a replicate for each of a batch. One from `evaluate` gives the default start.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> time, subject = rng.uniform(size=200), np.repeat(np.arange(40), 5)
        >>> y = np.sin(6 * time) + rng.normal(size=40)[subject] + 0.3 * rng.normal(size=200)
        >>> solution = solve(Design.from_arrays(time, subject, np.ones((200, 1))), y)
        >>> bool(solution.converged), solution.alpha.shape
        (True, (40, 1, 8))
    """
    options = checked_options(covariance, method, optimizer, max_steps, noise, family)
    given = {"offset": offset, "trials": trials, "start": start}
    return to_device(solve_on_host(design, y, options, lam, eta, chunk_size, **given, repeated=True))


def solve_on_host(
    design: Design,
    y: Any,
    options: SolveOptions,
    lam: Any = None,
    eta: Any = None,
    chunk_size: int | None = None,
    *,
    offset: Any = None,
    trials: Any = None,
    start: Solution | None = None,
    repeated: bool = False,
) -> Solution:
    """`solve`, with NumPy's arrays in the result. Only calls that may be `repeated` compile a large problem."""
    require_float64()
    layout = inner(design)
    if options.method in ("equations", "em"):
        require_plain(f'method="{options.method}"', 'Use method="reml".', layout, options.noise, options.family)
    if eta is not None:
        require_plain("eta", "Leave it out.", layout, options.noise, options.family)
    rows = first_rows(layout, options.noise, options.family)
    model = layout.model_with(rows is not None)
    response = checked_response(layout, y, options.family, bool(options.noise), offset, trials)

    def per_replicate(values: Any, count: int, name: str) -> Array | None:
        if values is None:
            return None
        values = checked_penalty(values, count, name)
        if values.shape[:-1] not in ((), response.batch_shape):
            raise ValueError(f"{name} has {len(values)} rows, which is not the number of replicates in y.")
        return values + np.zeros((*response.batch_shape, count))

    lam, eta = (per_replicate(lam, len(model.roughness), "lam"), per_replicate(eta, len(model.units.eta), "eta"))
    _require_identified(layout, lam)
    needs_jax = options.method in ("equations", "em") or options.search.optimizer is not None
    can_pool = options.method not in ("equations", "em") and options.family == "gaussian"
    pool = layout.pools[bool(options.noise)] if can_pool else None
    compiled = needs_jax or isinstance(options.structure, Traced)
    compiled |= repeated and repays_compiling((pool or model).blocks.U)
    item, batched = (response, lam, eta, _earlier(start, response)), bool(response.batch_shape)
    found = run(_solve, options, (model, rows, pool), item, batched=batched, compiled=compiled, chunk_size=chunk_size)
    return _trimmed(design, found)


def _earlier(start: Solution | None, response: Detrended) -> Start | None:
    if start is None:
        return None
    if not isinstance(start, Solution):
        raise TypeError(f"start must be a jfmm.Solution, not {type(start).__name__}.")
    (variances, y, sensitivity, _), batch = to_host(inner(start).fitted), response.batch_shape
    if y.batch_shape not in ((), batch):
        raise ValueError(f"start has {y.batch_shape[0]} replicates, which is not the number in y.")
    if sensitivity.sigma is None:
        return None
    with engine_for(start):
        rows = None if variances.rows is None else variances.rows.rescale(1 / y.variance[..., None])
        # From another basis's λ, detail that was hidden there would stay so. NaN stands for the default.
        lam = variances.lam * (y.variance[..., None] if y.line.shape[-1] == response.line.shape[-1] else np.nan)
        found = Start(sensitivity.sigma, lam, rows)
    return found if y.batch_shape else _spread(found, batch)


def _spread(tree: Tree, leading: tuple[int, ...]) -> Tree:
    with engine_for(tree):
        return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, leading + np.shape(leaf)), tree)


def evaluate(
    design: Design, y: Any, parameters: Parameters, *, family: str = "gaussian", offset: Any = None, trials: Any = None
) -> Solution:
    """Fit the curves at given parameters. Nothing is estimated.

    Either `y` or `parameters`, or both, may have a leading axis of replicates. For the MSE, σ is taken to be
    the noise's parameters and one multiplier for each block of Ω, and λ is taken as known. The last three
    arguments are those of `solve`.
    """
    return to_device(_trimmed(design, run_at(_evaluate, design, y, parameters, family, offset, trials)))


def run_at(
    kernel: Callable[[str, Model, Any], Tree],
    design: Design,
    y: Any,
    parameters: Parameters,
    family: str = "gaussian",
    offset: Any = None,
    trials: Any = None,
) -> Tree:
    """Run a kernel of the family, and of the checked response and parameters, with the same leading axis."""
    require_float64()
    layout = inner(design)
    parameters = checked_parameters(layout.model, parameters, checked_family(family))
    response = checked_response(layout, y, family, bool(noise_kinds(parameters)), offset, trials)
    _require_identified(layout, parameters.lam)
    of_y, of_parameters = response.batch_shape, parameters.noise_variance.shape
    if of_y and of_parameters and of_y != of_parameters:
        raise ValueError(f"y has {of_y[0]} replicates, but the parameters have {of_parameters[0]}.")
    item = (
        response if of_y else _spread(response, of_parameters),
        parameters if of_parameters else _spread(parameters, of_y),
    )
    model = layout.model_with(response.response.rows is not None)
    return run(kernel, family, model, item, batched=bool(of_y or of_parameters))


def _require_identified(layout: Layout, lam: Array | None) -> None:
    if lam is not None and not is_traced(lam) and not layout.full_rank and np.any(lam == 0):
        raise ValueError(
            "lam=0 needs a fixed design of full rank, and these data do not determine every coefficient. "
            "Use a positive lam or a smaller fixed basis."
        )


def _solve(
    options: SolveOptions,
    shared: tuple[Model, Noise | Family | None, Pool | None],
    item: tuple[Detrended, Array | None, Array | None, Start | None],
) -> Solution:
    (model, rows, pool), (y, lam, eta, earlier) = shared, item
    scale = y.variance  # NaN, for a response that is all straight lines, ends the search at once
    lam = None if lam is None else lam * model.units.lam * scale
    eta = None if eta is None else eta * model.units.eta * scale
    response, restricted = y.response.scaled(scale**-0.5), options.method != "likelihood"
    searched = (model, response) if pool is None else (model._replace(blocks=pool.blocks), pool.response(response))
    problem = Problem(*searched, options.structure, lam, restricted, rows, options.revision, earlier)
    if options.method == "em":
        identity = model.units.alpha_inverse @ model.units.alpha_inverse.mT
        found = by_em(problem, eta, options.search, Components(1 / scale, identity / scale))
    else:
        found = (by_equations if options.method == "equations" else by_reml)(problem, eta, options.search)
    found = found._replace(status=xp.where(xp.isnan(scale), Status.INVALID_DATA, found.status))
    return _report(model, y, found, scale)


def _evaluate(family: str, model: Model, item: tuple[Detrended, Parameters]) -> Solution:
    y, variances = item[0], inward(model, item[1], family)
    point = likelihood(model, y.response, variances)
    status = xp.where(xp.isfinite(point.value + item[1].eta.sum()), Status.CONVERGED, Status.INVALID_DATA)
    return _report(model, y, Estimate(variances, point, multiplier_sensitivity(point), status, xp.array(0)), 1.0)


def _report(model: Model, y: Detrended, found: Estimate, scale: Scalar) -> Solution:
    """The solution, from an estimate for the response divided by √scale."""
    white, link, sd = found.point.white, found.point.data.link, scale**0.5
    fit, regression = white.marginal, white.regression
    if found.variances.eta is not None or white.model.blocks.copies is not None:  # the search had no η, or a pool
        data = reweight(model.blocks, y.response.scaled(1 / sd), found.variances, None)
        fit = marginal(model._replace(blocks=data.blocks), found.variances)
        regression = fit.regress(data.response)
    levels, by_stage, alphas = model.blocks.levels, fit.random.effects(regression), []
    for level, (columns, end) in enumerate(zip(levels.z, itertools.accumulate(map(len, levels.z)))):
        alpha = (by_stage[levels.order.index(level)] * sd).reshape(-1, levels.q, model.basis.size).swapaxes(0, 1)
        alphas.append((alpha[np.array(columns)] @ model.units.alpha[end - len(columns) : end].mT).swapaxes(0, 1))
    variances, sensitivity = found.variances.rescale(scale), found.sensitivity
    directions, tail = jax.tree.map(lambda leaf: leaf * scale, (sensitivity.directions, sensitivity.tail))
    fitted = Fitted(
        variances, y, sensitivity._replace(directions=directions, tail=tail), None if link is None else link * sd
    )
    return Solution(
        outward(model.units, variances),
        model.units.theta @ (y.line + regression.theta[:, 0] * sd),
        alphas[0],
        found.status <= Status.NOISE_FLOOR,
        found.status.astype(int),
        found.steps,
        Inside(fitted, model.key, found.point.value + model.blocks.n_rows * xp.log(scale)),
        tuple(alphas[1:]),
    )


def _trimmed(design: Design, solution: Solution) -> Solution:
    """The solution without the curves that are padding."""
    counts = map(len, inner(design).grouping.labels)
    alpha, *effects = (resize(each, count, axis=-3) for each, count in zip((solution.alpha, *solution.effects), counts))
    return dataclasses.replace(solution, alpha=alpha, effects=tuple(effects))
