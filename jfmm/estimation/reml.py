"""Penalised REML, and what any estimator reports: the variances, their uncertainty and a status."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jfmm.backend import Array, diagonal, join_diagonal, pseudo_inverse, xp
from jfmm.estimation.chart import NOISE_FLOOR
from jfmm.estimation.optimize import Outcome, Search, implicit
from jfmm.estimation.problem import Problem, row_penalty
from jfmm.estimation.status import Status
from jfmm.model import Components, Deviance, Likelihood, Sensitivity, Variances

# A parameter with less information than this has a standard error above 20: its variance has collapsed.
NO_INFORMATION = 0.005
# Only its ridge holds a separated term, which then has a variance in the millions and a link past any real one.
SEPARATED_VARIANCE, SEPARATED_LINK = 1e4, 10.0


class Estimate(NamedTuple):
    variances: Variances
    point: Likelihood
    sensitivity: Sensitivity
    status: Array
    steps: Array


def by_reml(problem: Problem, eta: Array | None, search: Search) -> Estimate:
    """Minimise the penalised deviance. A given η enters the predictor only."""
    outcome = implicit(
        lambda x: problem.objective(x, True).gradient,
        problem.start,
        lambda start: problem.minimize(start, search),
        search.differentiable,
    )
    return conclude(problem, outcome, problem.variances(outcome.x)._replace(eta=eta))


def conclude(problem: Problem, outcome: Outcome, variances: Variances, gradient: Components | None = None) -> Estimate:
    """`gradient` is that of the equations that were solved, if they are not the deviance's."""
    at, point = problem.chart(outcome.x), problem.likelihood(variances, outcome.memory)
    directions, slopes = at.directions(), point.slopes()
    bend, of_penalty = at.bends(slopes.components if gradient is None else gradient)
    information = point.information(directions, slopes) + join_diagonal(of_penalty, row_penalty(variances)[2])
    covariance, own_information = _covariance_of(information)
    sensitivity = Sensitivity(directions, covariance, log_lam_covariance(problem, point.white), -bend - of_penalty)
    if problem.revision.counts_tail:
        # The fit has taken the tail for noise, so it is at most a share of that. A family has no such noise.
        tail = xp.minimum(xp.stack([each.tail() for each in at.curves]), at.noise_slope / 2)
        sensitivity = sensitivity._replace(tail=tail, sigma=problem.split(outcome.x)[0])
    collapsed = own_information[1 : len(bend)] < NO_INFORMATION
    at_floor = (information[0, 0] < NO_INFORMATION) | (variances.noise < 2 * NOISE_FLOOR)
    flag = xp.where(at_floor, Status.NOISE_FLOOR, xp.where(collapsed.any(), Status.ZERO_VARIANCE, Status.CONVERGED))
    status = xp.where(outcome.status == Status.CONVERGED, flag, outcome.status)
    if (link := point.data.link) is not None and variances.rows is not None and variances.rows.is_count:
        separated = (diagonal(point.white.marginal.inverse).max() > SEPARATED_VARIANCE) & (
            xp.abs(link).max() > SEPARATED_LINK
        )
        status = xp.where(separated, Status.SEPARATION, status)
    return Estimate(variances, point, sensitivity, status, outcome.steps)


def log_lam_covariance(problem: Problem, point: Deviance) -> Float[Array, "p p"]:
    if problem.lam is not None:
        return xp.zeros((len(problem.lam), len(problem.lam)))
    return _covariance_of(problem.smoothing_curvature(point, 0.0))[0]


def multiplier_sensitivity(point: Likelihood) -> Sensitivity:
    """For variances that came from no map: σ is one multiplier for the noise and one for each block of Ω."""
    variances = point.white.variances
    unit, p = np.eye(1 + len(variances.omega)), len(variances.lam)
    in_noise = unit[0] * variances.noise * (point.data.link is None)
    directions = Components(in_noise, unit[:, 1:, None, None] * variances.omega)
    penalty = join_diagonal(0 * unit, row_penalty(variances)[2])
    covariance, _ = _covariance_of(point.information(directions, point.slopes()) + penalty)
    return Sensitivity(directions, covariance, xp.zeros((p, p)), xp.zeros_like(unit))


def _covariance_of(information: Float[Array, "g g"]) -> tuple[Float[Array, "g g"], Float[Array, " g"]]:
    """V = 2 information⁻¹ without the directions that carry none, and each parameter's information given the rest."""
    floor = 1e-6 + 1e-13 * diagonal(information)  # far below any real information, and above the rounding
    inverse, floored = pseudo_inverse(information, floor)
    return 2 * inverse, 1 / diagonal(floored)
