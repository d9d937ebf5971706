"""One run of the benchmarks: what it covers, and how a peer's best setting is found."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.environment import PeerError, Peers
from benchmarks.memory import in_new_process
from benchmarks.results import Row, Table
from benchmarks.timing import Contender, Timing, measure, measure_in_turns

AGREEMENT = 1e-4  # a larger difference between two solvers' answers, in their unit, is a mismatch
ROUNDS = 3
LONG = 3.0  # seconds; what takes longer outlasts a slow spell of the machine, and is timed once

Settings = Mapping[str, Mapping[str, Any]]
"""The settings to try, by what a table calls them."""


def best(rows: list[Row], goal: float) -> list[Row]:
    """The fastest of a peer's rows that has recede's answers; failing that, the fastest."""
    chosen = sorted(rows, key=lambda row: (row["mismatch"], row["ratio"]))[:1]
    return [row | {"goal": ["ratio", "at least", goal]} if goal else row for row in chosen]


@dataclass
class Task:
    """A problem, the samples that every solver gets, and recede's answers to them."""

    name: str
    description: Any
    samples: np.ndarray
    ours: Timing
    unit: np.ndarray  # in which a difference between answers is measured
    exact: Any = None  # the answers at a far tighter tolerance
    same: slice = field(default_factory=lambda: slice(None))  # the samples at which all solve one problem

    def distance(self, timing: Timing, answers: Any, samples: slice | None = None) -> float:
        return float((np.abs(np.subtract(timing.answers, answers)) / self.unit)[samples or self.same].max())

    def row(self, solver: str, timing: Timing) -> Row:
        row = {"problem": self.name, "solver": solver, **timing.cells()}
        if self.exact is not None:
            row["error"] = self.distance(timing, self.exact)
        return row

    def compared(self, solver: str, timing: Timing) -> Row:
        difference = self.distance(timing, self.ours.answers)
        row = self.row(solver, timing) | {"difference": difference, "mismatch": not difference <= AGREEMENT}
        row["ratio"] = timing.median() / self.ours.median()
        if self.same.stop is not None:
            row["later difference"] = self.distance(timing, self.ours.answers, slice(self.same.stop, None))
        if timing.feedback and self.ours.feedback:
            row["feedback ratio"] = timing.median("feedback") / self.ours.median("feedback")
        return row


@dataclass
class Bench:
    peers: Peers | None = None
    quick: bool = False  # few samples, and only the first setting of each peer
    only: tuple[str, ...] = ()  # problems; none means all
    progress: Callable[[str], None] = lambda _: None

    @property
    def seconds(self) -> float:
        """For which one solver repeats one loop."""
        return 0.05 if self.quick else 1.5

    def chosen(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if not self.only or name in self.only]

    def count(self, samples: int) -> int:
        return min(samples, 4) if self.quick else samples

    def time(self, contender: Contender, samples: np.ndarray) -> Timing:
        return measure(contender, samples, self.seconds)

    def time_in_turns(self, entries: list[tuple[Contender, np.ndarray]]) -> list[Timing]:
        return measure_in_turns(entries, self.seconds)

    def apart_in_turns(self, jobs: list[Callable[[], Row]], time: str) -> list[Row]:
        """Runs each job in new processes, in turns, and keeps the row whose `time` is in the middle."""
        rows: list[list[Row]] = [[] for _ in jobs]
        for _ in range(1 if self.quick else ROUNDS):
            for job, found in zip(jobs, rows, strict=True):
                if not found or found[0][time] < LONG:
                    found.append(in_new_process(job))
        return [sorted(found, key=lambda row: row[time])[len(found) // 2] for found in rows]

    def candidates(self, settings: Settings) -> list[tuple[str, Mapping[str, Any]]]:
        return list(settings.items())[: 0 if self.peers is None else 1 if self.quick else None]

    def race(self, table: Table, task: Task, peer: str, settings: Settings, goal: float = 0) -> list[Row]:
        """The row of the peer's best setting, or none and a note on why. `goal` is the ratio hoped for."""
        solver = peer.split()[0]
        rows, tried = [], {}
        for label, chosen in self.candidates(settings):
            self.progress(f"{task.name}: {solver}, {label}")
            try:
                timing = self.peers.run(peer, chosen, task.description, task.samples, self.seconds)
            except PeerError as error:
                tried[label] = str(error)
                continue
            rows.append(task.compared(solver, timing) | {"settings": label, "tried": tried})
            tried[label] = {name: rows[-1][name] for name in ("median", "feedback", "difference")}
        for reason in {outcome for outcome in tried.values() if isinstance(outcome, str)}:
            failed = "; ".join(label for label in tried if tried[label] == reason)
            table.notes.append(f"{solver} on {task.name} was not measured ({failed}): {reason}")
        return best(rows, goal)
