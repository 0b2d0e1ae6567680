"""A solution as plain arrays in the user's units, which do not depend on how this package computes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jfmm.arrays.options import checked_response
from jfmm.arrays.solution import Inside, Solution
from jfmm.backend import Array, inner, to_host, transform, using_numpy
from jfmm.design import Design, Detrended, Tiles
from jfmm.estimation import CURRENT, Status
from jfmm.model import OPTIONAL, Components, Parameters, Sensitivity, inward
from jfmm.prediction import Fitted


def to_record(design: Design, solution: Solution) -> dict[str, np.ndarray]:
    directions, covariance, log_lam_covariance, bend, tail, sigma = to_host(inner(solution).fitted.sensitivity)
    link, y, tiles = to_host((inner(solution).fitted.link, inner(solution).fitted.y, inner(design).compression.tiles))
    if link is not None:
        with using_numpy():
            link = tiles.in_rows(link + _lines(tiles, y, link)) / tiles.in_rows(tiles.root_weights)[:, None]
    record = {
        **vars(solution.parameters),
        "theta": solution.theta,
        "alpha": solution.alpha,
        "status": solution.status,
        "steps": solution.steps,
        "noise_slopes": directions.noise,
        "omega_slopes": transform(inner(design).model.units.alpha, np.asarray(directions.omega)),
        "sigma_covariance": covariance,
        "log_lam_covariance": log_lam_covariance,
        "bend": bend,
        "revision": CURRENT.number,
        "tail": tail,
        "sigma": sigma,
        "link": link,
        **{f"effects_{level}": each for level, each in enumerate(solution.effects, start=1)},
    }
    return {name: np.asarray(array) for name, array in record.items() if array is not None}


def _lines(tiles: Tiles, y: Detrended, link: Array) -> Array:
    """The straight lines that the inner link leaves out. A second column is the link's sd, which has none."""
    return tiles.W.times(y.line[:, None]) * np.eye(link.shape[-1])[0]


@using_numpy()
def from_record(
    design: Design,
    y: Array,
    record: Mapping[str, Array],
    family: str = "gaussian",
    offset: Any = None,
    trials: Any = None,
) -> Solution:
    """The solution, in NumPy arrays: they keep their precision outside `jax.enable_x64`."""
    required = (record[name] for name in ("noise_variance", "omega", "lam", "eta"))
    parameters, layout = Parameters(*required, *map(record.get, OPTIONAL)), inner(design)
    units, tiles, variances = layout.model.units, layout.compression.tiles, inward(layout.model, parameters, family)
    variances = variances if parameters.eta.any() else variances._replace(eta=None)
    directions = Components(record["noise_slopes"], transform(units.alpha_inverse, record["omega_slopes"]))
    matrices = record["sigma_covariance"], record["log_lam_covariance"], record["bend"]
    sensitivity = Sensitivity(directions, *matrices, record.get("tail"), record.get("sigma"))
    response, link = checked_response(layout, y, family, True, offset, trials), None
    if family != "gaussian":
        link = tiles.lay_out(record["link"]) - _lines(tiles, response, record["link"])
    inside = Inside(Fitted(variances, response, sensitivity, link), layout.model.key, None)
    effects = tuple(record[f"effects_{level}"] for level in range(1, len(layout.grouping.keys)))
    status = record["status"]
    return Solution(
        parameters,
        record["theta"],
        record["alpha"],
        status <= Status.NOISE_FLOOR,
        status,
        record["steps"],
        inside,
        effects,
    )
