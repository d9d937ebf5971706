"""A run, summed up for people."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from recede.display.charts import titled
from recede.display.tables import Table, by_name, duration, number
from recede.loop.panels import FEW_ELEMENTS, shown
from recede.loop.run import Run

_TIME_UNITS = {1e-3: "ms", 1: "s", 60: "min", 3600: "h", 86400: "d"}


class FailedSolve(NamedTuple):
    time: float
    who: str
    status: str
    message: str


def failed_solves(run: Run) -> list[FailedSolve]:
    """In order of time."""
    logs = {"estimator": run.estimator, "controller": run.moves}
    failed = [
        FailedSolve(float(log["time"][k]), who, str(log["status"][k]), str(log["message"][k]))
        for who, log in logs.items()
        for k in (np.flatnonzero(~log["ok"]) if log else ())
    ]
    return sorted(failed, key=lambda failure: failure.time)


def failed_rows(run: Run) -> list[int]:
    return np.searchsorted(run.time, [failure.time for failure in failed_solves(run)]).tolist()


def stop_reason(run: Run) -> str | None:
    """Why it ended early, if it did."""
    return run._notes.get("stopped")


def has_ending(run: Run) -> bool:
    """Whether it was given `until`."""
    return "reached_at" in run._notes


def step_times(run: Run, phases: tuple[str, ...] = ("prepare", "feedback")) -> tuple[np.ndarray, np.ndarray]:
    """The samples with a solve, and the seconds that the estimator and the controller took for each."""
    seconds, solved = np.zeros(len(run.time)), np.zeros(len(run.time), bool)
    for log in filter(None, (run.moves, run.estimator)):
        rows = np.searchsorted(run.time, log["time"])
        seconds[rows] += sum(log[f"{phase}_time"] for phase in phases)
        solved[rows] = True
    return run.time[solved], seconds[solved]


def sample_time(run: Run) -> float:
    """In seconds."""
    return (
        float(np.median(np.diff(run.time))) * (run._notes["time_unit"] or 1) if len(run.time) > 1 else np.nan
    )


def time_label(time_unit: float | None) -> str:
    return titled("time", _TIME_UNITS.get(time_unit or 0))


def sample_time_note(time_unit: float | None) -> str:
    return "" if time_unit else "The model's time is taken to be in seconds. If it is not, give time_unit."


def _figures(run: Run) -> dict[str, str]:
    seconds = step_times(run)[1]
    rows = {"steps": f"{len(run.time) - 1}{' (stopped)' * ('stopped' in run._notes)}"}
    if has_ending(run):
        rows["until met at"] = "never" if run.reached_at is None else number(run.reached_at)
    if run.costs:
        rows |= {"cost": number(run.cost), "limits broken": str(len(run.violations))}
    if len(seconds):
        rows["failed solves"] = str(run.failures)
        rows["step time, median"] = duration(float(np.median(seconds)))
        rows["step time, worst"] = duration(seconds.max())
        rows["sample time"] = duration(sample_time(run))
        rows["steps longer than that"] = str(np.count_nonzero(seconds > sample_time(run)))
    return rows


def overview(runs: Mapping[str, Run]) -> list[Table]:
    """A column for each run."""
    figures = {label: _figures(run) for label, run in runs.items()}
    names = {name: None for each in figures.values() for name in each}
    rows = [(name, *(each.get(name, "") for each in figures.values())) for name in names]
    tables = [Table("", ("", *runs) if len(runs) > 1 else (), rows)]
    for run in runs.values() if len(runs) == 1 else ():
        names = {panel.name: None for panel in shown(run) if run[panel.name][0].size <= FEW_ELEMENTS}
        groups = {"set point": run.setpoints, "estimate": run.estimates}
        columns = {"first": {n: run[n][0] for n in names}, "last": {n: run[n][-1] for n in names}}
        columns |= {
            key: {name: values[-1] for name, values in group.items()} for key, group in groups.items()
        }
        tables.append(by_name("", columns | {"unit": run.units}))
        if len(run.costs) > 1:
            tables.append(by_name("", {"cost": {name: values[-1] for name, values in run.costs.items()}}))
    return tables


def troubles(runs: Mapping[str, Run], most: int = 200) -> tuple[Table, Table]:
    """The limits that were broken, and the solves that failed."""
    first = 0 if len(runs) > 1 else 1  # A lone run needs no column for its label.
    broken = [(label, name, number(by)) for label, run in runs.items() for name, by in run.violations.items()]
    failed = [(label, *map(number, each)) for label, run in runs.items() for each in failed_solves(run)]
    notes = [f"The first {most} of {len(failed)}."] if len(failed) > most else []
    notes += [
        f"{label if len(runs) > 1 else 'The run'} stopped at time {run.time[-1]:g}. {run._notes['stopped']}"
        for label, run in runs.items()
        if "stopped" in run._notes
    ]
    return (
        Table(
            "Violations",
            ("run", "limit", "largest excess")[first:],
            [row[first:] for row in broken],
            "" if broken else "None at the samples.",
        ),
        Table(
            "Failures",
            ("run", "time", "of the", "status", "cause")[first:],
            [row[first:] for row in failed[:most]],
            "\n".join(notes) or ("" if failed else "None."),
        ),
    )
