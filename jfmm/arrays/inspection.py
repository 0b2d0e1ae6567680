"""What the analyst's layer asks of one concrete solution, besides predictions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jfmm.arrays.predictor import PredictOptions, predict_on_host
from jfmm.arrays.solution import Solution
from jfmm.backend import Array, Tree, diagonal, inner, run, to_host, using_numpy
from jfmm.design import Design, Model, Targets
from jfmm.estimation import SEPARATED_VARIANCE
from jfmm.model import Noise, Parameters, deviance, inward, reweight
from jfmm.prediction import Fitted, prepare


class RowFit(NamedTuple):
    """`residual / sqrt(1 - leverage)` is the standardised leave-one-out residual."""

    link: Float[Array, " rows"]  # Wθ~ + Uα~
    residual: Float[Array, " rows"]  # of the working problem, in units of its noise
    leverage: Float[Array, " rows"]


def _inspect(kernel: Callable[[None, Model, Fitted], Tree], design: Design, solution: Solution) -> Tree:
    return run(kernel, None, inner(design).model_with(rows=True), inner(solution).fitted)


def row_fit(design: Design, solution: Solution) -> RowFit:
    """The solution must come from `from_record`, which keeps the rows."""
    return _inspect(_row_fit, design, solution)


def _row_fit(_: None, model: Model, fitted: Fitted) -> RowFit:
    assert model.blocks.rows is not None
    tiles = model.blocks.rows.tiles
    variances = fitted.variances
    data = reweight(model.blocks, fitted.y.response, variances, fitted.link)
    point = deviance(model._replace(blocks=data.blocks), data.response, variances)
    random = point.marginal.random
    fit = point.regression
    link = tiles.fitted(fit.theta + fitted.y.line[:, None], random.total_effects(fit))
    residual = data.working.residuals(random, fit) / variances.noise**0.5
    leverage = data.working.leverage(random, point.marginal.root)
    return RowFit(
        link=tiles.in_rows(link[..., 0]) / tiles.in_rows(tiles.root_weights),
        residual=tiles.in_rows(residual[..., 0]),
        leverage=tiles.in_rows(leverage[..., 0]),
    )


def effective_degrees(design: Design, solution: Solution) -> Float[Array, " p"]:
    """Each fixed curve's effective degrees of freedom: its part of the trace of I − S."""
    shares, _ = _inspect(_theta_diagonals, design, solution)
    return np.bincount(inner(design).columns.kept // design.fixed_basis.size, shares)


def separated_columns(design: Design, solution: Solution) -> list[int]:
    """The columns of x whose coefficients no data hold back."""
    _, variances = _inspect(_theta_diagonals, design, solution)
    free = inner(design).columns.kept[variances > SEPARATED_VARIANCE]
    return np.unique(free // design.fixed_basis.size).tolist()


def tail_share(design: Design, solution: Solution, targets: Targets) -> float:
    """How much of the targets' total MSE is the variance beyond the random basis."""
    whole, smooth = (
        predict_on_host(design, solution, each, PredictOptions("second_order", True)).mse.sum()
        for each in (targets, targets.smooth())
    )
    return float(1 - smooth / whole)


def _theta_diagonals(_: None, model: Model, fitted: Fitted) -> tuple[Array, Array]:
    fit = prepare(model, fitted, None, True).fit
    return 1 - diagonal(fit.inverse) * fit.penalty, diagonal(fit.inverse)


@using_numpy()
def noise_variances(design: Design, parameters: Parameters, time: np.ndarray) -> np.ndarray:
    """σ² v(t), at weight 1."""
    layout = inner(design)
    parameters = to_host(parameters)
    rows = inward(layout.model, parameters).rows
    log_variance = rows.log_variance(layout.columns.unit_time(time)) if isinstance(rows, Noise) else 0 * time
    return np.asarray(parameters.noise_variance * np.exp(log_variance))


@using_numpy()
def correlated_noise(design: Design, solution: Solution, white: Float[Array, "count rows"]) -> np.ndarray:
    """The fitted model's Gaussian noise, from standard normals."""
    tiles = inner(design).compression.tiles
    variances = to_host(inner(solution).fitted.variances)
    if isinstance(variances.rows, Noise):
        in_tiles = white.T[tiles.source] * tiles.real
        white = tiles.in_rows(variances.rows.on(tiles).colour(in_tiles)).T
    return np.asarray(white * np.sqrt(variances.noise) / tiles.in_rows(tiles.root_weights))
