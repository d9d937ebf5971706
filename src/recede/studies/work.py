"""What a worker does: simulate runs, and reduce each to a row and a few curves."""

import copy
import math
import pickle
import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from recede.loop.closed_loop import Loop
from recede.loop.run import Run
from recede.loop.summary import failed_solves, step_times
from recede.loop.wiring import by_name
from recede.studies.envelope import curves_of, guides_of
from recede.studies.variation import Changes

# The row of a run that left nothing behind.
RESULTS: dict[str, Any] = {
    "cost": math.nan,
    "violation": math.nan,
    "failures": 1,
    "ok": False,
    "steps": 0,
    "reached_at": math.nan,
    "limit": "",
    "message": "",
    "median_step_time": math.nan,
    "worst_step_time": math.nan,
    "run_time": math.nan,
}

# A run catches warnings and limits BLAS threads, which belong to the whole process.
_ONE_AT_A_TIME = threading.Lock()


class Task(NamedTuple):
    number: int
    given: dict[str, Any]  # its values of the grid, and those that were drawn
    noise: np.random.SeedSequence
    changes: Changes
    guided: bool


class Outcome(NamedTuple):
    number: int
    given: dict[str, Any]
    row: dict[str, Any]
    curves: np.ndarray | None = None
    guides: np.ndarray | None = None


class Job(NamedTuple):
    scenario: dict[str, Any]
    metrics: dict[str, Any]
    panels: list[str]


@dataclass(frozen=True)
class Parcel:
    """A job, frozen. This process unpacks it as a worker does, so both compute with the same objects."""

    content: bytes | Job
    obstacle: str = ""  # why it cannot leave this process

    @classmethod
    def of(cls, scenario: dict[str, Any], metrics: dict[str, Any], panels: list[str]) -> "Parcel":
        import cloudpickle

        job = Job(scenario, metrics, panels)
        try:
            return cls(cloudpickle.dumps(job))
        except Exception as error:  # Each library refuses in its own way.
            return cls(copy.deepcopy(job), str(error).strip().split("\n")[0] or type(error).__name__)

    def open(self) -> Job:
        return _unpacked(self.content) if isinstance(self.content, bytes) else self.content


@lru_cache(maxsize=2)
def _unpacked(content: bytes) -> Job:
    return pickle.loads(content)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def work(parcel: Parcel, tasks: Sequence[Task]) -> list[Outcome]:
    with _ONE_AT_A_TIME:
        job = parcel.open()
        return [_outcome(job, task) for task in tasks]


def simulate_task(scenario: dict[str, Any], task: Task) -> Run:
    changed = {name: by_name(scenario.get(name), name) | new for name, new in task.changes.items()}
    with _thread_pools().limit(limits=1):  # A sum split over threads depends on their number.
        return Loop(**scenario | changed, seed=task.noise).run()


def lost(task: Task) -> Outcome:
    return Outcome(task.number, task.given, RESULTS | {"message": "The process that ran it died."})


def _outcome(job: Job, task: Task) -> Outcome:
    started, row, stopped = perf_counter(), dict(RESULTS), None
    with warnings.catch_warnings(record=True, action="always", category=RuntimeWarning) as caught:
        try:
            run = simulate_task(job.scenario, task)
        except Exception as error:
            stopped, run = _text(error), getattr(error, "run", None)  # type: ignore[assignment]
        if run is None:
            return Outcome(
                task.number, task.given, row | {"message": stopped, "run_time": perf_counter() - started}
            )
        messages = [failure.message for failure in failed_solves(run)[:1]]
        row |= _figures(run)
        if stopped is None:
            row |= {"ok": not run.failures, "cost": run.cost if run.costs else math.nan}
            for name, metric in job.metrics.items():
                try:
                    row[name] = float(metric(run))
                except Exception as error:
                    messages.append(f"The metric {name} failed. {_text(error)}")
        else:  # Its cost so far would look like a good one.
            row["failures"], messages = max(run.failures, 1), [stopped]
    messages += [str(each.message) for each in caught or () if each.category is RuntimeWarning][:1]
    row |= {"message": " ".join(messages), "run_time": perf_counter() - started}
    count = job.scenario["steps"] + 1
    guides = guides_of(run, job.panels, count) if task.guided else None
    return Outcome(task.number, task.given, row, curves_of(run, job.panels, count), guides)


def _figures(run: Run) -> dict[str, Any]:
    limit, violation = max(run.violations.items(), key=lambda item: item[1], default=("", 0.0))
    row = {"violation": violation, "limit": limit, "failures": run.failures, "steps": len(run.time) - 1}
    if run.reached_at is not None:
        row["reached_at"] = run.reached_at
    if len(times := step_times(run)[1]):
        row |= {"median_step_time": float(np.median(times)), "worst_step_time": float(times.max())}
    return row


def _text(error: Exception) -> str:
    own = isinstance(error, ValueError | RuntimeError)
    return str(error) if own else f"{type(error).__name__}: {error}"
