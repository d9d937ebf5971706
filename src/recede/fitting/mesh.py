"""The integration steps through the logs, and the segments that they are cut into."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recede.fitting.task import Task
from recede.lowering.schemes import RK4, Map, Radau, Scheme
from recede.model.linear import Slopes

_SEGMENTS = 32  # at least, if there are rows enough
_LONGEST_SEGMENT = 128  # steps
_SHORT_SEGMENT = 6  # rows
_GROWTH = 2.0  # the logarithm of what a segment may amplify by
_MOST_STEPS_AT_FIRST = 64  # in a row


class Mesh:
    """Row i takes `counts[i]` equal steps. Steps of no length fill the last segment of each log."""

    def __init__(self, task: Task, scheme: Scheme, counts: np.ndarray, segment: int) -> None:
        self.task, self.scheme, self.counts, self.segment = task, scheme, counts, segment
        last, padded = task.edges[1:] - 1, counts.copy()
        padded[last] += -np.add.reduceat(counts, task.edges[:-1]) % segment
        self.first_step = np.cumsum(padded) - padded  # of each row
        self.row = np.repeat(np.arange(len(counts)), padded)  # of each step
        self.length = (task.lengths / counts)[self.row]
        self.time = task.time[self.row] + (np.arange(len(self.row)) - self.first_step[self.row]) * self.length
        self.size = len(self.row) // segment
        self.first_nodes = self.first_step[task.edges[:-1]] // segment

    def shortened(self) -> Mesh:
        """Segments of a few rows."""
        rows = _SHORT_SEGMENT * self.counts.sum() // len(self.counts)
        return Mesh(self.task, self.scheme, self.counts, min(self.segment, int(rows)))

    def whole(self) -> Mesh:
        """One segment for each log, which is single shooting."""
        return Mesh(
            self.task, self.scheme, self.counts, int(np.add.reduceat(self.counts, self.task.edges[:-1]).max())
        )

    @property
    def is_whole(self) -> bool:
        return self.size == len(self.first_nodes)

    def halved(self) -> Mesh:
        """The same segments, in twice the steps."""
        return Mesh(self.task, self.scheme, 2 * self.counts, 2 * self.segment)

    def carried_from(self, other: Mesh, path: np.ndarray) -> np.ndarray:
        """The states at the nodes, from those before each step of another mesh."""
        known, wanted = other._places(), self._places()[:: self.segment]
        return np.column_stack([np.interp(wanted, known, column) for column in path.T])

    def _places(self) -> np.ndarray:
        """Where each step starts, counted in rows."""
        done = np.arange(len(self.row)) - self.first_step[self.row]
        return self.row + (self.length > 0) * done / self.counts[self.row]

    def at_nodes(self, rows: np.ndarray) -> np.ndarray:
        """Interpolates a table with a row for each of the logs'. It is NaN where a log has no value."""
        task, times = self.task, self.time[:: self.segment]
        values = np.full((self.size, rows.shape[1]), np.nan)
        for own, nodes in zip(
            task.rows_of_logs, np.split(np.arange(self.size), self.first_nodes[1:]), strict=True
        ):
            for k, column in enumerate(rows[own].T):
                if (known := ~np.isnan(column)).any():
                    values[nodes, k] = np.interp(times[nodes], task.time[own][known], column[known])
        return values


@dataclass(frozen=True)
class Pace:
    """From the eigenvalues of the model: the largest, and the largest rates of growth and of turning."""

    fastest: float
    rise: float
    turn: float

    @property
    def growth(self) -> float:
        """How fast a run can part from its neighbours."""
        return max(self.rise, self.turn)

    @classmethod
    def along(cls, task: Task, rows: np.ndarray, states: np.ndarray, parameters: np.ndarray) -> Pace:
        """At those rows, with these scaled states and parameters."""
        system, slopes, values = task.system, Slopes(task.system), [np.zeros(1)]
        for row, state in zip(rows, states, strict=True):
            x, u, p, t = state * system.x.scale, task.u[row], task.p[row].copy(), task.time[row]
            p[task.parameters] = parameters * system.p.scale[task.parameters]
            try:
                values.append(np.linalg.eigvals(slopes.scaled(x, system.consistent(x, u, p, t), u, p, t)[0]))
            except ValueError:  # the fit itself says what is wrong there
                continue
        rates = np.concatenate(values)
        if system.discrete:
            rates = np.log(rates[np.abs(rates) > 0.5].astype(complex)) / usual_length(task)
        lasting = np.abs(rates.imag) * (rates.real > -np.abs(rates.imag))
        return cls(np.abs(rates).max(initial=0.0), rates.real.max(initial=0.0), lasting.max(initial=0.0))


def usual_length(task: Task) -> float:
    lengths = task.lengths[task.lengths > 0]
    return float(np.median(lengths)) if len(lengths) else 1.0


def first_scheme(task: Task, pace: Pace) -> Scheme:
    if task.system.discrete:
        return Map()
    return Radau() if task.system.z.size or pace.fastest * usual_length(task) > 2 else RK4()


def plan(task: Task, scheme: Scheme, pace: Pace, most: int, least: np.ndarray | int = 1) -> Mesh | None:
    """Steps that suit the pace, and segments over which nothing grows much.

    Each row takes `least` steps or more. None if that makes over `most` in all.
    """
    usual = usual_length(task)
    rate = max(pace.fastest if isinstance(scheme, RK4) else pace.growth, 0.4 / usual)
    counts = np.ceil(task.lengths * rate)
    if isinstance(scheme, Radau):
        counts = np.minimum(counts, _MOST_STEPS_AT_FIRST)
    counts = np.maximum(counts * (not task.system.discrete), least)
    if counts.sum() > most:
        return None
    step = task.lengths.sum() / counts.sum()
    segment = min(
        np.ceil(counts.sum() / _SEGMENTS), _GROWTH / max(pace.growth * step, 1e-9), _LONGEST_SEGMENT
    )
    return Mesh(task, scheme, counts.astype(int), max(1, int(segment)))
