"""The tables that `recede run` prints."""

from typing import Any

import numpy as np
from rich.table import Table

from recede.display.tables import duration
from recede.loop import Run
from recede.loop.panels import FEW_ELEMENTS, Panel

_MOST_FINAL = 12  # rows of final values
_TIMES = {"step_time": "step", "feedback_time": "feedback"}

Summary = dict[str, Any]


def runs_table(title: str, summaries: dict[str, Summary], runs: dict[str, Run]) -> Table:
    """One run in detail, or a row for each of several."""
    table = Table(title=title, title_justify="left", box=None, header_style="bold", pad_edge=False)
    table.collapse_padding = True
    table.add_column("", overflow="fold")
    if len(summaries) == 1 and runs:
        ((label, summary),) = summaries.items()
        table.add_column(label, justify="right", overflow="fold")
        for name, text in _details(summary, runs[label]).items():
            table.add_row(name, text)
        return table
    rows = {label: _figures(summary) for label, summary in summaries.items()}
    headings = list(dict.fromkeys(heading for row in rows.values() for heading in row))
    headings.sort(key=lambda heading: heading == "\noutcome")
    table.caption, table.caption_justify = "Times are median/worst, in ms.", "left"
    for heading in headings:
        table.add_column(heading, justify="right", overflow="fold")
    for label, row in rows.items():
        style = None if summaries[label]["error"] is None else "red"
        table.add_row(label, *(row.get(heading, "-") for heading in headings), style=style)
    return table


def _figures(summary: Summary) -> dict[str, str]:
    """A row of a comparison, by heading."""
    if "steps" not in summary:
        return {"\noutcome": "stopped"}
    if summary["cost"] is not None:
        row = {"\ncost": f"{summary['cost']:.7g}", "worst\nviolation": f"{summary['violation']:.3g}"}
    else:
        errors = {name: np.subtract(x, summary["final"][name]) for name, x in summary["estimates"].items()}
        row = {f"error in\nlast {name}": f"{abs(error).max():.3g}" for name, error in errors.items()}
    if "reached_at" in summary:
        row["until\nmet at"] = _when(summary["reached_at"])
    row["failed\nsolves"] = str(summary["failures"])
    for key, name in _TIMES.items():
        row[f"{name}\ntime"] = "/".join(_digits(1e3 * time) for time in summary[key].values())
    if summary["refreshed"] is not None:
        row["\nrefreshed"] = f"{summary['refreshed']:.0%}"
    if summary["error"]:
        row["\noutcome"] = f"stopped after {summary['steps']} steps"
    return row


def _when(time: float | None) -> str:
    return "never" if time is None else f"{time:.5g}"


def _digits(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.0f}" if value >= 10 else f"{value:.2g}"


def _details(summary: Summary, run: Run) -> dict[str, str]:
    rows = {"steps": f"{summary['steps']}{' (stopped)' if summary['error'] else ''}"}
    if summary["cost"] is not None:
        rows["cost"] = f"{summary['cost']:.7g}"
    if "reached_at" in summary:
        rows["until met at"] = _when(summary["reached_at"])
    rows["failed solves"] = str(summary["failures"])
    if summary["not_contracting"]:
        rows["steps not contracting"] = str(summary["not_contracting"])
    rows |= {f"limit on {name} broken by": f"{by:.3g}" for name, by in summary["violations"].items()}
    rows |= {f"iterations, {which}": f"{count:g}" for which, count in (summary["iterations"] or {}).items()}
    for key, name in _TIMES.items():
        rows |= {f"{name} time, {which}": duration(time) for which, time in summary[key].items()}
    if summary["refreshed"] is not None:
        rows["samples refreshed"] = f"{summary['refreshed']:.0%}"
    estimates = _by_element(run, summary["estimates"])
    for label, value in list(_by_element(run, summary["final"]).items())[:_MOST_FINAL]:
        rows[f"final {label}"] = f"{value:.6g}"
        if label in estimates:
            rows[f"estimated {label}"] = f"{estimates[label]:.6g}"
    return rows


def _by_element(run: Run, finals: dict[str, Any]) -> dict[str, float]:
    values: dict[str, float] = {}
    for name, final in finals.items():
        if len(elements := Panel.of(run, name).elements) <= FEW_ELEMENTS:
            values |= {each.title: value for each, value in zip(elements, np.ravel(final), strict=True)}
    return values
