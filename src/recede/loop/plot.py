"""One run, or several on the same axes, against time."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from recede.display.charts import PALETTE
from recede.display.figures import LIMIT, SETPOINT, add_legend, new_figure, style_panel
from recede.loop.fan import draw_plans, has_scenarios, spaced_plans
from recede.loop.panels import Panel, is_stepped, plotted
from recede.loop.run import Run
from recede.loop.summary import failed_rows, time_label
from recede.problem.options import check_flag

_DASHES = ("-", (0, (5, 1.5)), (0, (1.2, 1.2)), (0, (5, 1.5, 1.2, 1.5)))
_READING: dict[str, Any] = {"color": "0.55", "linestyle": "", "marker": ".", "markersize": 3}
_PLANT: dict[str, Any] = {"color": "0.1", "linewidth": 1.0, "zorder": 3.5}
_ESTIMATE: dict[str, Any] = {"color": "#e69f00", "linestyle": (0, (3, 1.2)), "linewidth": 1.3}
_TARGET: dict[str, Any] = {"color": "#009e73", "linestyle": "-.", "linewidth": 1.1}
_FAILED: dict[str, Any] = {"color": "#c0392b", "linestyle": "", "marker": "x", "markersize": 7, "mew": 1.6}


def plot_runs(
    runs: Mapping[str, Run],
    names: str | Sequence[str] | None = None,
    path: str | os.PathLike[str] | None = None,
    title: str | None = None,
    plans: bool | None = None,
) -> Figure:
    """Draw the runs over each other. The longest one gives the set points, limits and default panels.

    `plans` adds some of its plans. By default that is done for a single run whose plans have scenarios.
    """
    longest = max(runs.values(), key=lambda run: len(run.time))
    panels = plotted(longest, names)
    plans = len(runs) == 1 and has_scenarios(longest) if plans is None else plans
    check_flag(plans, "plans")
    shown = spaced_plans(longest) if plans else []
    columns = 1 if len(panels) <= 4 else 2 if len(panels) <= 10 else 3
    rows = math.ceil(len(panels) / columns)
    size = ((7.5, 11.5, 15.0)[columns - 1], 1.0 + 1.9 * rows)
    with new_figure(size, path) as figure:
        grid = figure.add_gridspec(rows, columns)
        legend: dict[str, Line2D] = {}
        for number, panel in enumerate(panels):
            column, row = divmod(number, rows)
            # The last panel reaches the bottom: its time labels would push two rows apart.
            place = grid[row:, column] if number == len(panels) - 1 else grid[row, column]
            axes = figure.add_subplot(place, sharex=figure.axes[0] if number else None)
            legend |= draw_plans(axes, longest, shown, panel.name, panel.index)
            legend |= _draw(axes, panel, runs, longest)
            if row == rows - 1 or number == len(panels) - 1:
                axes.set_xlabel(time_label(longest._notes["time_unit"]))
            else:
                axes.tick_params(labelbottom=False)
        if len(runs) > 1:
            legend = {label: Line2D([], [], **_style(i)) for i, label in enumerate(runs)} | legend
        add_legend(figure, legend)
        if title:
            figure.suptitle(title, parse_math=False)
    return figure


def _style(number: int) -> dict[str, Any]:
    """Dashes differ as well as colours, because the curves of two good controllers lie on each other."""
    return {"color": PALETTE[number % len(PALETTE)], "linestyle": _DASHES[number % len(_DASHES)]}


def _draw(axes: Axes, panel: Panel, runs: Mapping[str, Run], longest: Run) -> dict[str, Line2D]:
    """Fill one panel, and return what it adds to the legend."""
    legend: dict[str, Any] = {}
    kind, alone = panel.kind, len(runs) == 1
    # Estimators without a controller all watch the same plant, so it is their estimates that differ.
    watching = not alone and all(run.estimates and not run.costs for run in runs.values())
    if watching and kind != "estimate" and (truth := panel.pick(longest, "values")) is not None:
        legend["plant"] = axes.plot(longest.time, truth, **_PLANT)[0]
    for number, run in enumerate(runs.values()):
        time, values = run.time, panel.pick(run, "estimates" if watching else "values")
        if values is None:
            continue
        if (readings := panel.pick(run, "readings")) is not None and alone:
            legend["reading"] = axes.plot(time, readings, **_READING)[0]
        if failed := failed_rows(run):
            legend["failed solve"] = axes.plot(
                time[failed], values[failed], zorder=4, clip_on=False, **_FAILED
            )[0]
        time, values = panel.as_applied(run, values)
        steps = "steps-post" if panel.held else "default"
        style = _ESTIMATE if alone and kind == "estimate" else {"linewidth": 1.6, **_style(number)}
        lines = axes.plot(time, values, drawstyle=steps, zorder=3, **style)
        if alone and run.estimates:
            legend["estimate" if kind == "estimate" else "plant"] = Line2D([], [], **style)
        if len(lines) > 1:
            _tell_apart(axes, lines, recolour=alone)
    if (setpoints := panel.pick(longest, "setpoints")) is not None:
        legend["set point"] = _draw_signal(axes, longest.time, setpoints, SETPOINT)
    # Among many elements, their estimates and targets could not be told apart.
    single = alone and not panel.length
    estimates = panel.pick(longest, "estimates") if single else None
    if estimates is not None and kind != "estimate":
        legend["estimate"] = axes.plot(longest.time, estimates, zorder=3.5, **_ESTIMATE)[0]
    if single and (targets := panel.pick(longest, "targets")) is not None:
        legend["target"] = axes.plot(longest.time, targets, drawstyle="steps-post", **_TARGET)[0]
    _calm_scale(axes)
    if estimates is not None and (deviations := panel.pick(longest, "std")) is not None:
        sides = (estimates + 2 * np.array([-1, 1]) * deviations).T
        band = axes.fill_between(longest.time, *sides, color=_ESTIMATE["color"], alpha=0.15, linewidth=0)
        legend["± 2 std"] = band
    # A limit far from the curves would flatten them, so it is drawn only when it is near.
    low, high = axes.get_ylim()
    for side in ("lower", "upper"):
        if (limits := panel.pick(longest, side)) is not None:
            near = limits[(limits > low - 0.6 * (high - low)) & (limits < high + 0.6 * (high - low))]
            if near.size:
                legend["limit"] = _draw_signal(axes, longest.time, limits, LIMIT)
                bottom, top = axes.get_ylim()
                margin = 0.05 * (high - low)
                axes.set_ylim(min(bottom, near.min() - margin), max(top, near.max() + margin))
    style_panel(axes, panel.title)
    return legend


def _draw_signal(axes: Axes, time: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Line2D:
    drawstyle = "steps-post" if is_stepped(values) else "default"
    return axes.plot(time, values, drawstyle=drawstyle, zorder=2, **style)[0]


def _tell_apart(axes: Axes, lines: list[Line2D], recolour: bool) -> None:
    """Colour the elements of a vector by their index."""
    colours = mpl.colormaps["viridis"].resampled(len(lines))
    for index, line in enumerate(lines):
        line.set_linewidth(1.0)
        if recolour:
            line.set_color(colours(index))
    if recolour:
        scale = mpl.cm.ScalarMappable(mpl.colors.Normalize(-0.5, len(lines) - 0.5), colours)
        bar = axes.inset_axes((1.01, 0.0, 0.015, 1.0))
        axes.figure.colorbar(scale, cax=bar, ticks=MaxNLocator(4, integer=True), label="element")


def _calm_scale(axes: Axes) -> None:
    """Fix the vertical range, and keep a constant curve from being magnified into its rounding errors."""
    low, high = axes.get_ylim()
    least = 1e-6 * max(abs(low), abs(high))
    axes.set_ylim((low, high) if high - low > least else (low - 1e4 * least, high + 1e4 * least))
