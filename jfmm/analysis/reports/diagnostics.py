"""The figure of a fit's standardised residuals. Those of a family are mapped to normal quantiles."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import ndtri

from jfmm.analysis.checks import Evidence
from jfmm.analysis.reports import drawing
from jfmm.analysis.reports.drawing import CURVE, DATA
from jfmm.analysis.simulation import fixed_part, responses
from jfmm.analysis.state import State
from jfmm.arrays import evaluate, to_record

MAX_POINTS = 20_000  # more dots only blacken a panel and slow it
MAX_LAG, MIN_PAIRS = 15, 20  # a correlation from fewer pairs has a standard error above 0.2
BINS, BIN_ROWS = 30, 30  # the most stretches of time, and the fewest rows in one, which give its sd to 13%
SIMULATED_ROWS, MAX_DRAWS = 50_000, 20  # either gives the expected correlation far better than the data give theirs
DOTS = {"color": DATA, "markersize": 2.5, "alpha": 0.4, "markeredgewidth": 0, "rasterized": True}


def plot(state: State, seed: int = 0) -> Any:
    figure, (on_fit, on_normal, spread, serial) = drawing.panels(4, 2, (4.0, 3.0))
    rng, evidence = np.random.default_rng(seed), Evidence(state)
    residuals = evidence.quantile_residuals(rng.uniform(size=len(evidence.link)))
    # Of many rows, a sample and the extremes: an outlier must never be thinned away.
    rank = np.argsort(residuals)
    place = np.arange(len(rank))
    place = place[(place % -(-len(rank) // MAX_POINTS) == 0) | (np.minimum(place, place[::-1]) < MAX_POINTS // 20)]
    shown, name = rank[place], state.response_name

    on_fit.plot(evidence.held_out[shown], residuals[shown], "o", **DOTS)
    on_fit.axhline(0, color=CURVE, linewidth=1)
    scale = {"gaussian": "", "student": "", "binomial": "logit of "}.get(state.family, "log of ")
    drawing.write(on_fit.set_xlabel, f"{scale}{name}, as the other rows predict it")
    on_normal.plot(ndtri((place + 0.5) / len(rank)), residuals[shown], "o", **DOTS)
    on_normal.axline((0, 0), slope=1, color=CURVE, linewidth=1)
    on_normal.set_xlabel("normal quantile")
    for panel in (on_fit, on_normal):
        panel.set_ylabel("standardised residual" if state.family == "gaussian" else "quantile residual")

    _spread(spread, evidence, residuals)
    observed, pairs = autocorrelation(evidence, residuals)
    lags = np.arange(1, len(pairs) + 1)
    expected = expected_autocorrelation(state, rng)
    _against(serial, lags, observed, expected, 2 / np.sqrt(pairs))
    serial.set(xlabel="rows apart within a curve", ylabel="autocorrelation", xticks=lags[:: 1 + len(lags) // 9])
    spread.legend(frameon=False, fontsize="small", loc="lower center", ncols=2)
    return figure


def _against(panel: Any, x: Any, observed: np.ndarray, expected: np.ndarray, margin: np.ndarray) -> None:
    panel.fill_between(x, expected - margin, expected + margin, color=CURVE, alpha=0.2, linewidth=0)
    panel.plot(x, expected, color=CURVE, linewidth=1, label="expected, ± 2 se")
    panel.plot(x, observed, "o", color=DATA, markersize=4, label="observed")


def _spread(panel: Any, evidence: Evidence, residuals: np.ndarray) -> None:
    time, axis = evidence.time, evidence.state.schema.time
    count = np.clip(len(time) // BIN_ROWS, 2, BINS)
    # By the rows before a time, so that tied rows stay together.
    stretch = np.unique(np.searchsorted(np.sort(time), time) * count // len(time), return_inverse=True)[1]
    rows = np.bincount(stretch)
    times = drawing.drawable(axis.decode(np.bincount(stretch, time) / rows))
    _against(panel, times, np.sqrt(np.bincount(stretch, residuals**2) / rows), np.ones(len(rows)), np.sqrt(2 / rows))
    drawing.time_ticks(panel, times)
    drawing.write(panel.set_xlabel, drawing.time_label(evidence.state))
    panel.set(ylabel="sd of the residuals", ylim=(0, None))


def autocorrelation(evidence: Evidence, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation of residuals 1, 2, … rows apart in an innermost curve, and the number of such pairs."""
    order = np.lexsort((evidence.rows.time, evidence.curve))  # noise runs in true time, across periods
    curve = evidence.curve[order]
    residuals = residuals[order]
    found = []
    for lag in range(1, MAX_LAG + 1):
        same = curve[lag:] == curve[:-lag]
        if same.sum() >= MIN_PAIRS:
            a, b = residuals[lag:][same], residuals[:-lag][same]
            found.append((a @ b / np.sqrt((a @ a) * (b @ b)), same.sum()))
    correlation, pairs = np.reshape(found, (-1, 2)).T
    return correlation, pairs


def expected_autocorrelation(state: State, rng: np.random.Generator) -> np.ndarray:
    """That of responses drawn from the fitted model. It is not zero: fitting a curve makes its residuals alternate."""
    design, rows, parameters, found = state.design, state.rows, state.solution.parameters, []
    for y in responses(state, fixed_part(state), rng, min(MAX_DRAWS, -(-SIMULATED_ROWS // design.n_rows))):
        record = state.record
        if state.family != "gaussian":  # the record holds the mode, which moves with the response
            at_mode = evaluate(design, y, parameters, family=state.family, offset=rows.offset, trials=rows.trials)
            record = {**record, "link": to_record(design, at_mode)["link"]}
        evidence = Evidence(dataclasses.replace(state, rows=rows._replace(y=y), record=record))
        found.append(autocorrelation(evidence, evidence.quantile_residuals(rng.uniform(size=len(y))))[0])
    return np.mean(found, axis=0)
