"""A study's envelopes, for a page and in Matplotlib."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from recede.display.charts import Chart, Series, colours, titled
from recede.display.figures import LIMIT, SETPOINT, add_legend, new_figure, style_panel
from recede.loop.summary import time_label
from recede.model.names import unknown
from recede.studies.envelope import Envelope
from recede.studies.outline import Outline

_MOST_BANDS, _MOST_ENTRIES = 7, 24  # with more points in a grid, only medians are drawn; or no legend
_GUIDES = (("set point", "setpoint"), ("limit", "limit"), ("limit", "limit"))


def envelope_charts(outline: Outline, envelopes: list[Envelope]) -> dict[str, Chart]:
    axis = time_label(outline.clocks[0].time_unit)
    charts = {label: Chart(titled(label, panel.unit), axis) for label, panel in outline.panels.items()}
    for point, (envelope, colour) in enumerate(zip(envelopes, colours(len(envelopes)), strict=True)):
        time, (below, median, above) = envelope.time, envelope.quantiles()
        for k, (label, chart) in enumerate(charts.items()):
            look: dict[str, Any] = {"colour": colour, "step": outline.panels[label].held}
            if len(envelopes) <= _MOST_BANDS:
                chart.add(Series("range", time, envelope.low[k], "band", envelope.high[k], **look))
            if len(envelopes) == 1:
                chart.add(Series("middle 90 %", time, below[k], "inner", above[k], **look))
            chart.add(Series(outline.labels[point] or "median", time, median[k], **look))
            for (name, style), values in zip(_GUIDES, envelope.guides[:, k], strict=True):
                chart.add(Series(name, time, values, style, step=True))
    return charts


def plot_envelopes(
    outline: Outline,
    envelopes: list[Envelope],
    names: str | Sequence[str] | None,
    path: str | os.PathLike[str] | None,
) -> Figure:
    charts = _chosen(envelope_charts(outline, envelopes), names)
    columns = 1 if len(charts) <= 4 else 2
    rows = math.ceil(len(charts) / columns)
    with new_figure((3.5 + 4 * columns, 1.0 + 1.9 * rows), path) as figure:
        legend: dict[str, Any] = {}
        for k, chart in enumerate(charts):
            axes = figure.add_subplot(rows, columns, k + 1, sharex=figure.axes[0] if k else None)
            legend = _draw(axes, chart) | legend
            axes.set_xlabel(chart.axis if k >= len(charts) - columns else "")
        add_legend(figure, legend if len(legend) <= _MOST_ENTRIES else {})
    return figure


def _chosen(charts: dict[str, Chart], names: str | Sequence[str] | None) -> list[Chart]:
    chosen = []
    for name in charts if names is None else [names] if isinstance(names, str) else names:
        if not (
            found := [each for label, each in charts.items() if name in (label, label.rpartition("[")[0])]
        ):
            advice = (
                "Envelopes are kept for the names in study(show=...). To write a file, say plot(path=...)."
            )
            raise ValueError(f"{unknown(name, charts, 'envelope')} {advice}")
        chosen += found
    if not chosen:
        raise ValueError("There is nothing to plot: names is empty.")
    return chosen


def _draw(axes: Axes, chart: Chart) -> dict[str, Any]:
    """Returns what it adds to the legend."""
    legend: dict[str, Any] = {}
    for series in sorted(chart.series, key=lambda series: series.style == "limit"):
        look = {"setpoint": SETPOINT, "limit": LIMIT}.get(series.style, {"color": series.colour})
        low, high = axes.get_ylim()
        if series.style == "limit" and not (np.abs(series.y - (low + high) / 2) < 1.1 * (high - low)).any():
            continue  # It would flatten the curves.
        if series.upper is None:
            drawn: Any = axes.plot(
                series.x, series.y, drawstyle="steps-post" if series.step else None, **look
            )[0]
        else:
            look |= {"alpha": 0.3 if series.style == "inner" else 0.15, "linewidth": 0}
            drawn = axes.fill_between(
                series.x, series.y, series.upper, step="post" if series.step else None, **look
            )
        legend.setdefault(series.label, drawn)
    style_panel(axes, chart.title)
    return legend
