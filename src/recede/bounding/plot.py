"""The boxes of a paving, projected on pairs of unknowns."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from recede.bounding.inversion import hull_of
from recede.display.charts import PALETTE
from recede.display.figures import add_legend, new_figure

_INNER, _BOUNDARY = PALETTE[:2]
_HULL: dict[str, Any] = {"fill": False, "edgecolor": "0.35", "linestyle": "--", "linewidth": 1.0}


def plot_paving(
    inner: np.ndarray, boundary: np.ndarray, labels: list[str], path: str | os.PathLike[str] | None
) -> Figure:
    """A panel for each pair of unknowns, or a bar for a single one."""
    single, panels = len(labels) == 1, max(len(labels) - 1, 1)
    if single:
        inner, boundary = (np.insert(boxes, 1, (0.0, 1.0), axis=1) for boxes in (inner, boundary))
    size = (6.0, 1.8) if single else (3.4 + 2.6 * panels, 2.8 + 2.2 * panels)
    with new_figure(size, path) as figure:
        grid = figure.subplots(panels, panels, sharex="col", sharey="row", squeeze=False)
        for (row, column), axes in np.ndenumerate(grid):
            if column > row:
                axes.remove()
            else:
                _draw(axes, inner[:, [column, row + 1]], boundary[:, [column, row + 1]])
        for k in range(panels):
            grid[-1, k].set_xlabel(labels[k], parse_math=False)
            grid[k, 0].set_ylabel("" if single else labels[k + 1], parse_math=False)
        if single:
            grid[0, 0].set_yticks([])
            grid[0, 0].spines["left"].set_visible(False)
        colours = {"proven to fit": Patch(color=_INNER), "undecided": Patch(color=_BOUNDARY)}
        add_legend(figure, colours | {"hull": Patch(**_HULL)})
    return figure


def _draw(axes: Axes, inner: np.ndarray, boundary: np.ndarray) -> None:
    # Outlines keep boxes visible that are smaller than a pixel.
    for boxes, colour, outline in ((boundary, _BOUNDARY, 0.8), (inner, _INNER, 0.2)):
        boxes = np.unique(boxes, axis=0)
        corners = np.stack([boxes[:, 0, [0, 1, 1, 0]], boxes[:, 1, [0, 0, 1, 1]]], axis=2)
        shapes = PolyCollection(list(corners), color=colour, linewidth=outline)
        shapes.set_rasterized(len(boxes) > 2000)
        axes.add_collection(shapes)
    (left, right), (bottom, top) = hull_of(np.concatenate([inner, boundary]))
    axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, **_HULL))
    axes.autoscale_view()
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5)
    axes.spines[["top", "right"]].set_visible(False)
