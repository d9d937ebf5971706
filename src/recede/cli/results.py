"""Simulated runs as a command hands them out: as files, and as a table or JSON."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from recede.cli.output import complain, console, print_files, print_json
from recede.cli.tables import runs_table
from recede.control import MPC
from recede.loop import Run
from recede.loop.panels import Names, shown
from recede.loop.summary import failed_solves, has_ending, step_times
from recede.methods.options import RTI


class Result(NamedTuple):
    mpc: Any
    run: Run | None  # as far as it got
    error: str | None  # why it stopped early


class Results:
    def __init__(self, name: str, results: dict[str, Result], show: Names) -> None:
        self._name, self._show, self._files = name, show, list[Path]()
        self._runs = {label: each.run for label, each in results.items() if each.run is not None}
        self._summaries = {label: _summary(each, show) for label, each in results.items()}

    def write(self, save: Path | None, plot: Path | None, report: Path | None) -> None:
        if save:
            self._files += _save(self._runs, save)
        if plot and self._runs:
            from recede.loop.plot import plot_runs

            plot_runs(self._runs, self._show, plot, self._name)
            self._files.append(plot)
        if report and self._runs:
            from recede.loop.report import write_report

            write_report(self._runs, report, self._name, self._show)
            self._files.append(report)

    def print(self, as_json: bool) -> None:
        files = list(map(str, self._files))
        if as_json:
            print_json({"name": self._name, "runs": self._summaries, "files": files})
        else:
            console().print(runs_table(self._name, self._summaries, self._runs))
            print_files(files)
        for label, summary in self._summaries.items():
            if summary["error"] is not None:
                when = f" at time {self._runs[label].time[-1]:g}" if label in self._runs else ""
                complain(f"Error: {label} stopped{when}: {summary['error']}")
            elif summary["failures"]:
                first = failed_solves(self._runs[label])[0]
                complain(f"Warning: {label} used its fallback, first at time {first.time:g}: {first.message}")


def _save(runs: dict[str, Run], path: Path) -> list[Path]:
    """Several runs get their labels added to the file name."""
    files: list[Path] = []
    for label, run in runs.items():
        file = path if len(runs) == 1 else path.with_stem(f"{path.stem}-" + re.sub(r"[^\w.]+", "-", label))
        while file in files:
            file = file.with_stem(file.stem + "_")
        (run.to_csv if path.suffix.lower() == ".csv" else run.save)(file)
        files.append(file)
    return files


def _summary(result: Result, show: Names) -> dict[str, Any]:
    """Plain data. Times are in seconds."""
    mpc, run, error = result
    if run is None:
        return {"ok": False, "error": error}
    moves, names = run.moves, [panel.label for panel in shown(run, show)]
    stores_jacobians = (
        isinstance(mpc, MPC) and isinstance(mpc.method, RTI) and mpc.method.jacobians != "exact"
    )
    return {
        "ok": error is None and not run.failures,
        "error": error,
        "steps": len(run.time) - 1,
        **({"reached_at": run.reached_at} if has_ending(run) else {}),
        "cost": None if mpc is None else run.cost,
        "costs": {name: values[-1].item() for name, values in run.costs.items()},
        "failures": run.failures,
        "not_contracting": int((moves["ok"] & ~moves["contracting"]).sum()),
        "violations": run.violations,
        "violation": max(run.violations.values(), default=0.0),
        "iterations": None if mpc is None else _spread(moves["iterations"]),
        "step_time": _spread(step_times(run)[1]),
        "feedback_time": _spread(step_times(run, ("feedback",))[1]),
        "refreshed": float(moves["refreshed"].mean()) if stores_jacobians and len(moves["ok"]) else None,
        "final": {name: run[name][-1].tolist() for name in names},
        "estimates": {name: run.estimates[name][-1].tolist() for name in names if name in run.estimates},
    }


def _spread(values: np.ndarray) -> dict[str, float]:
    values = values if len(values) else np.array([np.nan])
    return {"median": float(np.median(values)), "worst": float(values.max())}
