"""The figures. Names from the data are set as plain text, never as mathematics."""

from typing import Any

import numpy as np
import pandas as pd

from jfmm.analysis.curves import Points
from jfmm.analysis.families import IDENTITY, Link
from jfmm.analysis.predicting.response_scale import Scale
from jfmm.analysis.predicting.tables import on_scale
from jfmm.analysis.state import State
from jfmm.design import ABSENT, as_labels, innermost_curves

CURVE, DATA, MARK = "#1f6fb2", "#333333", "#c8501e"
CROWD = 100  # points in a panel
TEXT = {"parse_math": False, "usetex": False}


def panels(count: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, list[Any]]:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from None
    columns = min(columns, count)
    rows = -(-count // columns)
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(size[0] * columns + 0.6, size[1] * rows + 0.5),
        squeeze=False,
        layout="constrained",
        **options,
    )
    axes = list(grid.flat)
    for spare in range(count, len(axes)):
        axes[spare].remove()
        axes[spare - columns].tick_params(labelbottom=True)
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def drawable(times: Any, name: Any) -> tuple[Any, str]:
    """Times as matplotlib takes them, and their label. It has no axis for durations, so those become days."""
    times = pd.Index(times)
    return (times / pd.Timedelta(days=1), f"{name} (days)") if times.dtype.kind == "m" else (times, str(name))


def time_ticks(panel: Any, times: pd.Index) -> None:
    if times.dtype.kind == "M":
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=2, maxticks=6, tz=times.tz)
        panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, tz=times.tz))


def _band(panel: Any, times: pd.Index, curve: pd.DataFrame) -> None:
    panel.fill_between(times, curve["lower"], curve["upper"], color=CURVE, alpha=0.2, linewidth=0)
    panel.plot(times, curve["estimate"], color=CURVE)
    time_ticks(panel, times)


def _caption(level: float, simultaneous: bool) -> str:
    return f"{100 * level:g}% {'simultaneous bands' if simultaneous else 'pointwise intervals'}"


def _quantity(state: State, link: Link) -> str:
    """What a curve shows once `link` has mapped it."""
    if link is not state.link:
        return f"{state.link.name} of {state.response_name}"
    return f"share of {state.response_name}" if state.family == "binomial" else state.response_name


def coefficients(state: State, table: pd.DataFrame, level: float, simultaneous: bool) -> Any:
    time, response = state.schema.time.name, _quantity(state, IDENTITY)
    figure, axes = panels(table["term"].nunique(), 3, (3.8, 2.9))
    for panel, (term, curve) in zip(axes, table.groupby("term", sort=False)):
        times, label = drawable(curve["time"], time)
        _band(panel, times, curve)
        if term != "Intercept":
            panel.axhline(0, color=DATA, linewidth=0.7, linestyle=":")
        panel.set_title(term, **TEXT)
        panel.set_xlabel(label, **TEXT)
        panel.set_ylabel(response if term == "Intercept" else f"effect on {response}", **TEXT)
    figure.suptitle(_caption(level, simultaneous), fontsize="medium")
    return figure


def _in_period(state: State, time: np.ndarray) -> np.ndarray:
    start, end = state.design.fixed_basis.domain
    outside = ((time < start) | (time > end)) & state.design.fixed_basis.periodic
    return np.where(outside, start + (time - start) % (end - start), time)


def _panels_of_units(state: State, chosen: Any, of: Any, level: float, band: bool) -> list[tuple[str, Any, Any]]:
    """For each unit a title, a curve indexed by time, and the observations indexed by time."""
    rows, keys, (time, labels), depth = state.rows, state.grouping.keys, state.times(None), state.level(of)
    index = state.unit_index(depth)
    number = {label: i for i, label in enumerate(index)}
    chosen = list(index[:12]) if chosen is None else as_labels(chosen)
    if not chosen or (unknown := [label for label in chosen if label not in number]):
        raise ValueError(
            f"subjects must list {'units' if depth else 'subjects'} of the fit, such as {index.tolist()[0]!r}, "
            f"but has {unknown if chosen else 'none'}."
        )
    has, innermost = [set(key) <= set(keys[depth]) for key in keys], innermost_curves(rows.labels)
    columns, found = np.c_[rows.x, rows.z, rows.offsets], []
    for label in chosen:
        own = np.flatnonzero(state.units[:, depth] == number[label])
        own = own[np.lexsort((rows.time[own], innermost[own]))]
        parts = np.split(own, np.flatnonzero(np.diff(innermost[own])) + 1)
        mean = np.mean([[np.interp(time, rows.time[part], each) for each in columns[part].T] for part in parts], axis=0)
        units = np.tile(np.where(has, state.units[own[0]], ABSENT), (len(time), 1))
        observed = pd.Series(state.observed[own], state.schema.time.decode(_in_period(state, rows.time[own])))
        title = ", ".join(map("{} {}".format, index.names, label if index.nlevels > 1 else [label]))
        found.append((title, observed, (time, *np.split(mean.T, [rows.x.shape[1], -1], axis=1), units)))
    titles, observations, fields = zip(*found)
    times, x, z, offset, units = map(np.concatenate, zip(*fields))
    points = Points(times, x, z, units)
    table = on_scale(state.curves, points, offset[:, 0], Scale.at(state, points, state.link, False), level, band)
    curves = (curve.set_axis(labels) for _, curve in table.groupby(np.arange(len(table)) // len(time)))
    return list(zip(titles, curves, observations))


def subjects(state: State, labels: Any, of: Any, level: float, simultaneous: bool) -> Any:
    found, time = _panels_of_units(state, labels, of, level, simultaneous), state.schema.time.name
    columns, width = int(np.ceil(np.sqrt(len(found)))), max(2.4, max(len(title) for title, *_ in found) / 12)
    figure, axes = panels(len(found), max(columns, 3), (min(width, 4.0), 1.9), sharex=True, sharey=True)
    for panel, (title, curve, observed) in zip(axes, found):
        times, label = drawable(curve.index, time)
        _band(panel, times, curve)
        style: dict[str, Any] = {"markersize": 3}
        if len(observed) > CROWD:  # faint, and behind the curve
            style = {"markersize": 2, "markeredgewidth": 0, "zorder": 0, "rasterized": True}
            style["alpha"] = max(0.03, 0.7 * (CROWD / len(observed)) ** 0.6)
        panel.plot(drawable(observed.index, time)[0], observed, "o", color=DATA, **style)
        panel.set_title(title, fontsize="medium", **TEXT)
    figure.supxlabel(label, fontsize="medium", **TEXT)
    figure.supylabel(_quantity(state, state.link), fontsize="medium", **TEXT)
    figure.suptitle(_caption(level, simultaneous), fontsize="medium")
    return figure


def difference(state: State, table: pd.DataFrame, conditions: Any, link: Link, level: float, simultaneous: bool) -> Any:
    figure, (panel,) = panels(1, 1, (5.4, 3.3))
    times, label = drawable(table["time"], state.schema.time.name)
    _band(panel, times, table)
    panel.axhline(0, color=DATA, linewidth=0.7, linestyle=":")
    for ends in table.attrs["excludes_zero"]:
        panel.plot(drawable(list(ends), "")[0], [0, 0], color=MARK, linewidth=4, solid_capstyle="butt", marker="|")
    names = (", ".join(f"{name} = {value}" for name, value in condition.items()) for condition in conditions)
    panel.set_title(" minus ".join(names), fontsize="medium", wrap=True, **TEXT)
    panel.set_xlabel(label, **TEXT)
    panel.set_ylabel(f"difference in {_quantity(state, link)}", **TEXT)
    caption = f"{100 * level:g}% {'simultaneous band' if simultaneous else 'pointwise intervals'}"
    figure.suptitle(f"{caption}; a bar marks where zero is excluded", fontsize="medium")
    return figure
