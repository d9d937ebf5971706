"""A study as a page."""

import os

import numpy as np
import pandas as pd

from recede.display.charts import Chart, Series, colours, titled
from recede.display.page import Section, write_page
from recede.loop.summary import sample_time_note
from recede.studies.envelope import Envelope
from recede.studies.outline import Outline
from recede.studies.plot import envelope_charts
from recede.studies.summary import details, figures, overview

_MOST_SCATTERS = 12


def write_report(
    frame: pd.DataFrame, outline: Outline, envelopes: list[Envelope], path: str | os.PathLike[str], title: str
) -> None:
    sample = envelopes[0].sample
    note = "The range is that of all runs."
    note += f" The median and the middle 90 % are those of the first {sample}." * (
        len(frame) > sample * len(outline.clocks)
    )
    sections = [
        Section("Summary", overview(frame, outline)),
        Section("Envelopes", charts=[*envelope_charts(outline, envelopes).values()], note=note, linked=True),
        Section("Each run", charts=_scatters(frame, outline), note="Point at a run to see its number."),
        Section("Runs to look at", details(frame, outline)),
        Section(
            "Step times",
            charts=[_timings(frame, outline)],
            note=sample_time_note(outline.clocks[0].time_unit),
        ),
    ]
    write_page(path, title, sections)


def _by_outcome(chart: Chart, frame: pd.DataFrame, x: np.ndarray, y: np.ndarray) -> Chart:
    failed = ~frame["ok"].to_numpy()
    broke = (frame["violation"] > 0).to_numpy() & ~failed
    groups = (
        ("run", "dots", ~failed & ~broke),
        ("broke a limit", "broken", broke),
        ("failed", "failed", failed),
    )
    for label, style, rows in groups:
        colour = colours(1)[0] if style == "dots" else None
        chart.add(Series(label, x[rows], y[rows], style, colour=colour, runs=frame.index[rows]))
    return chart


def _scatters(frame: pd.DataFrame, outline: Outline) -> list[Chart]:
    names = [name for name in outline.given if frame[outline.column(name)].dtype.kind in "if"]
    units = outline.units
    across = {titled(name, units.get(name, "")): frame[outline.column(name)] for name in names}
    across = across or {"run": frame.index}
    results = [name for name in figures(frame, outline) if name != "violation" or frame[name].any()]
    charts = [
        _by_outcome(
            Chart(f"{name} against {label}", label), frame, x.to_numpy(float), frame[name].to_numpy(float)
        )
        for name in results
        for label, x in across.items()
    ]
    if len(across) > 1:  # A run that stopped has no cost, but it has a place here.
        (first, x), (second, y), *_ = across.items()
        charts.insert(
            0,
            _by_outcome(
                Chart(f"{second} against {first}", first), frame, x.to_numpy(float), y.to_numpy(float)
            ),
        )
    for chart in charts[_MOST_SCATTERS:]:
        chart.hidden = True
    return charts


def _timings(frame: pd.DataFrame, outline: Outline) -> Chart:
    chart, runs = Chart("step time (ms)", "run", log=True), frame.index.to_numpy(float)
    for label, colour in zip(("median", "worst"), colours(2), strict=True):
        times = 1e3 * frame[f"{label}_step_time"].to_numpy()
        chart.add(Series(label, runs, times, "dots", colour=colour, runs=frame.index))
    for sample in {clock.dt * (clock.time_unit or 1.0) for clock in outline.clocks}:
        chart.add(Series("sample time", [runs[0] - 0.5, runs[-1] + 0.5], [1e3 * sample] * 2, "deadline"))
    return chart
