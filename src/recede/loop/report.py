"""One run, or several on the same axes, as a page."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from recede.display.charts import Chart, Series, colours
from recede.display.page import Section, write_page
from recede.loop import summary
from recede.loop.panels import Panel, is_stepped, plotted
from recede.loop.run import Run, excess_over

_PLAN_BUDGET = 400_000  # numbers, for the plots that are open and again for the others
_MOST_SCENARIOS = 30  # a wider fan is drawn as its two edges
_GUIDES = (("setpoints", "set point", "setpoint"), ("lower", "limit", "limit"), ("upper", "limit", "limit"))


def write_report(
    runs: Mapping[str, Run],
    path: str | os.PathLike[str],
    title: str,
    names: str | Sequence[str] | None = None,
) -> None:
    longest = max(runs.values(), key=lambda run: len(run.time))
    shown = plotted(longest, names)
    others = [panel for name in longest if _is_extra(panel := Panel.of(longest, name), longest, shown)]
    charts = {panel: _chart(panel, runs, longest) for panel in (*shown, *others)}
    for panel in others:
        charts[panel].hidden = True
    stride = _add_plans({panel: charts[panel] for panel in shown}, runs)
    cheap = [panel for panel in others if panel.kind in ("state", "input")]
    if sum(_plan_size(cheap, run) for run in runs.values()) <= _PLAN_BUDGET * stride:
        _add_plans({panel: charts[panel] for panel in cheap}, runs, stride)
    some = stride > 1 or any(0 < len(run.plans) < len(run.moves["time"]) for run in runs.values())
    note = "An even share of the plans is kept, to limit the size." if some else ""
    unit = longest._notes["time_unit"]
    sections = [
        Section("Summary", summary.overview(runs)),
        Section("Trajectories", charts=list(charts.values()), note=note, linked=True),
        Section(
            "Violations and failures", summary.troubles(runs) if longest.costs or longest.estimator else ()
        ),
        Section(
            "Step times", charts=_timings(runs, longest), note=summary.sample_time_note(unit), linked=True
        ),
    ]
    write_page(path, title, sections)


def _is_extra(panel: Panel, run: Run, shown: list[Panel]) -> bool:
    if panel.kind == "parameter" and not np.ptp(run[panel.name], axis=0).any():
        return False
    return panel not in shown and any(element not in shown for element in panel.elements)


def _columns(panel: Panel, run: Run, group: str) -> Any:
    values = panel.pick(run, group)
    return () if values is None else values.T


def _chart(panel: Panel, runs: Mapping[str, Run], longest: Run) -> Chart:
    chart, alone = Chart(panel.title, summary.time_label(longest._notes["time_unit"])), len(runs) == 1
    for group, label, style in _GUIDES:
        for column in _columns(panel, longest, group):
            chart.add(Series(label, longest.time, column, style, step=is_stepped(column)))
    for (label, run), colour in zip(runs.items(), colours(len(runs)), strict=True):
        if (values := panel.pick(run, "values")) is None:
            continue
        if values.shape[1] == 1:
            _add_beliefs(chart, panel, run, None if alone else colour)
        time, drawn = panel.as_applied(run, values)
        columns, held = drawn.T, panel.held
        if alone and len(columns) > 1:
            for k, (column, shade) in enumerate(
                zip(columns, colours(len(columns), graded=True), strict=True)
            ):
                chart.add(Series(f"{panel.name}[{k}]", time, column, "element", colour=shade, step=held))
        elif panel.kind != "estimate" or len(columns) > 1:
            for column in columns:
                chart.add(Series("plant" if alone else label, time, column, colour=colour, step=held))
        _add_marks(chart, panel, run, values)
    return chart


def _add_beliefs(chart: Chart, panel: Panel, run: Run, colour: str | None) -> None:
    """Readings, estimates and targets. Among several runs, which have a `colour`, only the estimates."""
    for estimate in _columns(panel, run, "estimates"):
        for std in _columns(panel, run, "std") if colour is None else ():
            chart.add(Series("± 2 std", run.time, estimate - 2 * std, "doubt", estimate + 2 * std))
        chart.add(Series("estimate", run.time, estimate, "estimate", colour=colour))
    for group, style in (("readings", "reading"), ("targets", "target")) if colour is None else ():
        for column in _columns(panel, run, group):
            chart.add(Series(style, run.time, column, style, step=style == "target"))


def _add_marks(chart: Chart, panel: Panel, run: Run, values: np.ndarray) -> None:
    if run.violations:
        limits = (panel.pick(run, side) for side in ("lower", "upper"))
        beyond = excess_over(values, *(np.nan if limit is None else limit for limit in limits)) > 0
        chart.add(Series("beyond a limit", run.time[np.nonzero(beyond)[0]], values[beyond], "broken"))
    rows = summary.failed_rows(run)
    chart.add(Series("failed solve", run.time[rows], values[rows, 0], "failed"))


def _planned(panel: Panel, run: Run, plan: Any) -> np.ndarray:
    """A row for each curve: of an element, in a scenario."""
    values = plan.get(panel.name)
    if values is None or (panel.name not in run) or values[0].size % run[panel.name][0].size:
        return np.empty((0, 0))
    values = values.reshape(len(values), run[panel.name][0].size, -1)
    values = values if panel.index is None else values[:, [panel.index]]
    if values.shape[2] > _MOST_SCENARIOS:
        values = np.stack([values.min(axis=2), values.max(axis=2)], axis=2)
    curves = values.reshape(len(values), -1).T
    return curves if len(values) == len(plan.time) else np.column_stack([curves, curves[:, -1]])


def _plan_size(panels: Sequence[Panel], run: Run) -> int:
    first: Any = next(iter(run.plans.values()), {})
    return len(run.plans) * sum(2 * _planned(panel, run, first).size + 16 for panel in panels)


def _add_plans(charts: Mapping[Panel, Chart], runs: Mapping[str, Run], stride: int = 0) -> int:
    """Adds every `stride`th plan, by default as many as fit. Returns the stride."""
    size = sum(_plan_size(list(charts), run) for run in runs.values())
    stride = stride or max(1, math.ceil(size / _PLAN_BUDGET))
    for run, colour in zip(runs.values(), colours(len(runs)), strict=True):
        rows = list(run.plans)[::stride]
        ends = [*run.time[rows[1:]].tolist(), float(np.nextafter(run.time[-1], np.inf))]
        for row, end in zip(rows, ends, strict=False):
            plan, during = run.plans[row], (run.time[row].item(), end)
            for panel, chart in charts.items():
                if len(curves := _planned(panel, run, plan)):
                    x = np.tile(np.append(plan.time, np.nan), len(curves))
                    y = np.pad(curves, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
                    own = colour if len(runs) > 1 else None
                    chart.add(Series("plan", x, y, "plan", colour=own, step=panel.held, during=during))
    return stride


def _timings(runs: Mapping[str, Run], longest: Run) -> list[Chart]:
    axis = summary.time_label(longest._notes["time_unit"])
    times, iterations = Chart("step time (ms)", axis, log=True), Chart("iterations", axis)
    for (label, run), colour in zip(runs.items(), colours(len(runs)), strict=True):
        label, (time, seconds) = label if len(runs) > 1 else "whole step", summary.step_times(run)
        times.add(Series(label, time, 1e3 * seconds, "dots", colour=colour))
        iterations.add(Series(label, run.moves["time"], run.moves["iterations"], "dots", colour=colour))
    if len(runs) == 1 and longest.moves["prepare_time"].any():
        moves = longest.moves
        times.add(
            Series("feedback", moves["time"], 1e3 * moves["feedback_time"], "dots", colour=colours(2)[1])
        )
    if times.series:
        times.add(
            Series("sample time", longest.time[[0, -1]], [1e3 * summary.sample_time(longest)] * 2, "deadline")
        )
    varies = len({count for series in iterations.series for count in series.y}) > 1
    return [times, iterations] if varies else [times]
