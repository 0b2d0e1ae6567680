"""Averaging the candidates. The result is one Gaussian model, with the candidates' disagreement in its V."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jfmm.backend import Array, diagonal, join_diagonal, lower_triangle, outer, scan, special, square_root, xp
from jfmm.estimation.adaptive.candidates import CANDIDATES, Candidate, CandidateProblem, Choice, fit_candidate
from jfmm.estimation.chart import Focus
from jfmm.estimation.optimize import Search
from jfmm.estimation.problem import Problem
from jfmm.estimation.reml import Estimate, by_reml
from jfmm.estimation.spread import Spread
from jfmm.estimation.status import Status
from jfmm.model import (
    SHRUNK,
    TAIL_SHARE,
    Averaged,
    Components,
    LowRank,
    Reweighted,
    Sensitivity,
    Variances,
    family_of,
    noise_of,
    noise_sizes,
)

# A candidate's weight is exp(−score/2), where the score is its deviance, plus these. All were chosen by simulation.
PER_DEGREE = 3.0
LOW_RANK_HANDICAP = 60.0  # over the level's units: few curves always look as if they had few components
MODULATED_HANDICAP = 12.0
MOST_STEPS = 100  # a candidate that suits the data takes about ten
LOST = 500.0  # an objective this far above the best deviance leaves no weight, whatever its penalty and its degrees
JITTER = 1e-6  # on a correlation's diagonal, so that V can be inverted


class _First(NamedTuple):
    """The shrunk fit's `Estimate`, without its whitened blocks, which take as much memory as the design."""

    variances: Variances
    data: Reweighted
    sensitivity: Sensitivity
    status: Array
    steps: Array
    spread: Spread | None

    @classmethod
    def of(cls, found: Estimate) -> "_First":
        return cls(found.variances, found.point.data, *found[2:])


class _Averages(NamedTuple):
    """What the loop over the curves carries."""

    noise: Float[Array, ""]
    omega: Float[Array, "curve L L"]


class _Found(NamedTuple):
    """What it reports of each curve."""

    weights: Float[Array, " candidate"]
    covariance: Float[Array, "entry entry"]  # of σ² and Ω's lower triangle
    tails: Float[Array, " candidate"]
    modulation: Float[Array, " mode"]


def by_averaging(problem: Problem, eta: Array | None, search: Search, units: Float[Array, " curve"]) -> Estimate:
    """Fit the shrunk covariance, and then replace each curve's in turn. `units` has each one's number of units."""
    problem = dataclasses.replace(problem, structure=SHRUNK)
    first = _First.of(by_reml(problem, eta, search))
    assert first.sensitivity.sigma is not None
    curves = len(units)
    is_family = family_of(problem.rows) is not None
    basis = problem.model.basis
    # Serial noise is held as it was fitted, beside all the shapes. It hides the loss of some, but cannot replace them.
    noise = noise_of(problem.rows)
    is_serial = noise is not None and noise.serial
    is_allowed = np.array([name != "low rank" or not is_serial for name in CANDIDATES])
    own_search = search._replace(optimizer=None, max_steps=MOST_STEPS)
    stand_in = None if problem.rough is None else problem.rough.likelihood(first.variances).data.working

    def of_curve(held: _Averages, curve: tuple[Array, Array, Array]) -> tuple[_Averages, _Found]:
        picked, sigma, count = curve
        low_rank = LowRank.near(SHRUNK.spectrum(sigma, basis), xp.tensordot(picked, held.omega, 1))

        def of_candidate(best: Array, candidate: tuple[Array, Array]) -> tuple[Array, Candidate]:
            which, is_wanted = candidate
            own = CandidateProblem(
                model=problem.model._replace(blocks=first.data.blocks),
                response=first.data.response,
                stand_in=stand_in,
                structure=Choice(which, sigma, low_rank),
                lam=first.variances.lam,
                focus=Focus(picked, held.omega),
                noise=None if is_family else held.noise,
                prior=problem.spread_prior,
            )
            fit = fit_candidate(own, own_search, xp.where(is_wanted, best + LOST, -np.inf))
            return xp.where(fit.converged, xp.minimum(best, fit.deviance), best), fit

        no_best: Array = xp.array(np.inf)
        _, fits = scan(of_candidate, no_best, (np.arange(len(CANDIDATES)), is_allowed))
        weights = _weights(fits, count, is_allowed & (first.status <= Status.ZERO_VARIANCE))
        omega = xp.where(picked[:, None, None] > 0, xp.tensordot(weights, fits.omega, 1), held.omega)
        found = _Found(weights, _pooled(fits, weights), fits.tail, fits.modulation[-1])
        return _Averages(weights @ fits.noise, omega), found

    start = _Averages(first.variances.noise, first.variances.omega)
    by_curve = (np.eye(curves), first.sensitivity.sigma[1:].reshape(curves, -1), units)
    averages, found = scan(of_curve, start, by_curve)

    variances = first.variances._replace(noise=averages.noise, omega=averages.omega)
    point = problem.likelihood(variances, first.data.link)
    sensitivity = _sensitivity(first, found, TAIL_SHARE * sum(noise_sizes(variances)))
    if first.spread is not None:
        sensitivity = sensitivity._replace(theta_slopes=first.spread.theta_slopes(point, sensitivity.directions))
    status = xp.where(xp.isfinite(point.value), first.status, xp.maximum(first.status, Status.STALLED))
    return Estimate(variances, point, sensitivity, status, first.steps)


def _weights(fits: Candidate, units: Array, is_allowed: Array) -> Float[Array, " candidate"]:
    """A candidate that fails, or is not allowed, gets none. The shrunk one is then the first fit, and always counts."""
    handicaps = xp.stack([0.0, LOW_RANK_HANDICAP / units, MODULATED_HANDICAP])
    score = fits.deviance + PER_DEGREE * fits.degrees + handicaps
    counts = (fits.converged & is_allowed) | (np.arange(len(CANDIDATES)) == 0)
    return special.softmax(xp.where(counts, -score / 2, -np.inf))


def _pooled(fits: Candidate, weights: Float[Array, " candidate"]) -> Float[Array, "entry entry"]:
    """The variance within the candidates, and that between them."""
    entries = xp.hstack([fits.noise[:, None], lower_triangle(fits.omega)])
    between = outer(entries - weights @ entries)
    return xp.tensordot(weights, fits.covariance + between, 1)


def _sensitivity(first: _First, found: _Found, most_tail: Array | float) -> Sensitivity:
    """σ is now σ² and the entries of each Ω, each in units of its standard error."""
    curves, size, _ = first.variances.omega.shape
    covariance = _with_held(first, _joined(found.covariance))
    g = 1 + curves * size * (size + 1) // 2
    sd = xp.sqrt(diagonal(covariance)[:g] + np.finfo(float).tiny)
    scale = xp.concatenate([sd, xp.ones(len(covariance) - g)])
    covariance = covariance / outer(scale) + np.diag(JITTER * (np.arange(len(scale)) < g))
    in_noise, in_omega = _entries(curves, size)

    shrunk = found.weights[:, 0] * xp.minimum(found.tails[:, 0], most_tail)
    averaged = Averaged(found.weights, found.modulation, xp.where(most_tail > 0, found.tails[:, -1], 0.0))
    return first.sensitivity._replace(
        directions=Components(sd * in_noise, sd[:, None, None, None] * in_omega),
        covariance=covariance,
        bend=xp.zeros((g, g)),
        tail=shrunk,
        averaged=averaged,
    )


def _entries(curves: int, size: int) -> Components:
    """The direction of each packed entry."""
    rows, columns = np.tril_indices(size)
    of_one = np.zeros((len(rows), size, size))
    of_one[np.arange(len(rows)), rows, columns] = of_one[np.arange(len(rows)), columns, rows] = 1.0
    of_all = np.einsum("cd,eab->cedab", np.eye(curves), of_one).reshape(-1, curves, size, size)
    return Components(np.eye(1 + len(of_all))[0], np.pad(of_all, ((1, 0), (0, 0), (0, 0), (0, 0))))


def _joined(by_curve: Float[Array, "curve entry entry"]) -> Float[Array, "g g"]:
    """The curves' covariances as one. Each has estimated σ², whose variance is the mean of theirs."""
    curves = len(by_curve)
    with_noise = by_curve[:, 0, 1:].ravel() / np.sqrt(curves)
    first_row = xp.concatenate([by_curve[:, 0, 0].mean()[None], with_noise])
    other_rows = xp.hstack([with_noise[:, None], join_diagonal(*by_curve[:, 1:, 1:])])
    return xp.vstack([first_row, other_rows])


def _with_held(first: _First, covariance: Float[Array, "g g"]) -> Float[Array, "x x"]:
    """With the errors that the candidates take as known, from the first fit: φ's, and that of counts' weights."""
    V = first.sensitivity.covariance
    packed = first.sensitivity.directions.packed()
    g = len(packed)
    to_entries = join_diagonal(packed.T, np.eye(len(V) - g))
    shared: Array = xp.zeros((len(V), 0))
    if len(V) > g:
        _, inverse_root = square_root(V[g:, g:])
        shared = V[:, g:] @ inverse_root.T
    if first.spread is not None:
        shared = xp.hstack([shared, first.spread.excess[:, None]])
    shared = to_entries @ shared
    return xp.pad(covariance, (0, len(V) - g)) + shared @ shared.T
