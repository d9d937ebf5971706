"""What all Matplotlib figures share. Users' text is never typeset."""

import contextlib
import os
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

SETPOINT: dict[str, Any] = {"color": "0.15", "linestyle": "--", "linewidth": 1.0}
LIMIT: dict[str, Any] = {"color": "#c0392b", "linestyle": ":", "linewidth": 1.3}


@contextlib.contextmanager
def new_figure(size: tuple[float, float], path: str | os.PathLike[str] | None) -> Iterator[Figure]:
    """Once drawn, it is written to `path`. Without one, it is left open for `pyplot.show()`."""
    with mpl.rc_context({"text.usetex": False}):
        if path is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=size, layout="constrained")
        else:
            figure = Figure(figsize=size, layout="constrained")
        yield figure
        figure.align_ylabels()
        if path is not None:
            figure.savefig(path, dpi=130)


def style_panel(axes: Axes, label: str = "") -> None:
    """Of curves against time."""
    axes.set_ylabel(textwrap.fill(label, 22, max_lines=3), parse_math=False)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_xmargin(0.01)
    axes.set_axisbelow(True)
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)


def add_legend(figure: Figure, entries: Mapping[str, Any]) -> None:
    """Below the panels, with as many entries in a row as fit."""
    if not entries:
        return
    width, widths = figure.get_figwidth(), [0.62 + 0.075 * len(label) for label in entries]
    across = len(entries) if sum(widths) <= width else max(1, int(width / max(widths)))
    # The texts are set afterwards: a legend drops or typesets some labels that it is given.
    blank = [" "] * len(entries)
    box = figure.legend(entries.values(), blank, loc="outside lower center", ncols=across, frameon=False)
    for text, label in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)
