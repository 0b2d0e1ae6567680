"""A solution as plain arrays in the user's units, which do not depend on how this package computes."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jfmm.core import batch
from jfmm.core.arrays import Array
from jfmm.core.design import Design
from jfmm.core.linalg import diagonal, transform
from jfmm.core.marginal import marginal
from jfmm.core.model import Components, Model, Parameters, Variances
from jfmm.core.solution import Inner, Sensitivity, Solution, Status


def to_record(design: Design, solution: Solution) -> dict[str, Array]:
    directions, covariance, log_lam_covariance, bend = solution._inner.sensitivity
    record = {
        **vars(solution.parameters),
        "theta": solution.theta,
        "alpha": solution.alpha,
        "status": solution.status,
        "steps": solution.steps,
        "noise_slopes": directions.noise,
        "omega_slopes": transform(design._model.units.alpha, np.asarray(directions.omega)),
        "sigma_covariance": covariance,
        "log_lam_covariance": log_lam_covariance,
        "bend": bend,
    }
    return {name: np.asarray(array) for name, array in record.items()}


def from_record(design: Design, y: Array, record: Mapping[str, Array]) -> Solution:
    """The solution, in NumPy arrays: they keep their precision outside `jax.enable_x64`."""
    parameters = Parameters(*(record[name] for name in ("noise_variance", "omega", "lam", "eta")))
    units = design._model.units
    variances = units.inward(parameters)._replace(**{} if parameters.eta.any() else {"eta": None})
    directions = Components(record["noise_slopes"], transform(units.alpha_inverse, record["omega_slopes"]))
    sensitivity = Sensitivity(directions, record["sigma_covariance"], record["log_lam_covariance"], record["bend"])
    inner = Inner(variances, *design._model.detrend(design._response(y)), sensitivity, None)
    converged = record["status"] <= Status.NOISE_FLOOR
    return Solution(parameters, record["theta"], record["alpha"], converged, record["status"], record["steps"], inner)


def effective_degrees(design: Design, solution: Solution) -> Float[Array, " p"]:
    """Each fixed curve's effective degrees of freedom: its part of the trace of I − S."""
    model, _ = design._staged(solution._inner.response)
    shares = np.asarray(batch.run(_kept_shares, None, model, solution._inner.variances, batched=False))
    return np.bincount(design._columns.kept // design.fixed_basis.size, shares)


def _kept_shares(_: None, model: Model, variances: Variances) -> Array:
    fit = marginal(model, variances)
    return 1 - diagonal(fit.inverse) * fit.penalty
