"""A fit against its readings, with the residuals below."""

from __future__ import annotations

import os

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from recede.data.log import Log
from recede.display.charts import PALETTE, titled
from recede.display.figures import add_legend, new_figure, style_panel

_MOST_OUTPUTS, _MOST_LOGS = 6, 4


def plot_fit(measured: list[Log], predicted: list[Log], path: str | os.PathLike[str] | None) -> Figure:
    """A column for each log, and a pair of panels for each output."""
    names, columns = list(predicted[0])[:_MOST_OUTPUTS], min(len(measured), _MOST_LOGS)
    size = (3.5 + 4.0 * columns, 0.9 + 3.1 * len(names))
    with new_figure(size, path) as figure:
        grid = figure.subplots(
            2 * len(names),
            columns,
            sharex="col",
            sharey="row",
            squeeze=False,
            height_ratios=[2, 1] * len(names),
        )
        for number, panels in enumerate(grid.T):
            for name, above, below in zip(names, panels[::2], panels[1::2], strict=True):
                _draw(above, below, name, measured[number], predicted[number], labelled=number == 0)
            panels[-1].set_xlabel("time")
            if len(measured) > 1:
                panels[0].set_title(f"log {number}")
        if len(names) < len(predicted[0].keys()) or columns < len(measured):
            outputs = f"{len(names)} of {len(predicted[0].keys())} outputs"
            figure.suptitle(f"The first {outputs}, in {columns} of {len(measured)} logs")
        add_legend(figure, dict(zip(("reading", "model"), grid[0, 0].lines, strict=True)))
    return figure


def _draw(above: Axes, below: Axes, name: str, measured: Log, predicted: Log, labelled: bool) -> None:
    time, residuals = measured.time, measured[name] - predicted[name]
    unit, many = predicted.units[name], len(time) > 5000
    for axes, values, label in ((above, measured[name], titled(name, unit)), (below, residuals, "residual")):
        axes.plot(time, values, ".", color="0.55", markersize=1 if many else 3, rasterized=many)
        style_panel(axes, label if labelled else "")
    above.plot(time, predicted[name], color=PALETTE[0], linewidth=1.4)
    below.axhline(0.0, color=PALETTE[0], linewidth=1.0)
    if not np.isnan(residuals).all():
        rmse = f"RMSE {np.sqrt(np.nanmean(residuals**2)):.3g} {unit}"
        below.set_title(rmse, loc="right", fontsize="small", pad=2, parse_math=False)
