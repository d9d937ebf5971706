"""The record of a closed loop."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, KeysView, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from recede.loop import storage
from recede.loop.plans import from_groups, to_groups
from recede.model.names import unknown

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def element_labels(name: str, values: np.ndarray) -> list[str]:
    return [name] if values.ndim == 1 else [f"{name}[{index}]" for index in range(values.shape[1])]


def excess_over(values: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """Of each value over its limits, which may be NaN. What a solver's tolerance explains counts as 0."""
    excess = np.fmax(lower - values, values - upper)
    return np.where(excess > 1e-7 * np.abs(values).max(axis=0), excess, 0.0)


class Run:
    """What happened in a closed loop, as returned by `simulate` and `load_run`.

    `run[name]` is a state, input, algebraic variable, output or parameter of the plant, with a row for each
    entry of `run.time`; `run["c[2]"]` is one element. A row's input is the one held up to the next row,
    and the last row keeps the input then in force. What only an estimator's model has is its estimate.
    """

    def __init__(self, groups: dict[str, dict[str, np.ndarray]], notes: dict[str, Any]) -> None:
        self._groups, self._notes = groups, notes
        self._plans: dict[int, Any] = {}

    @property
    def time(self) -> np.ndarray:
        """The instant of each row."""
        return self._groups["clocks"]["time"]

    @property
    def cost(self) -> float:
        """The controller's cost, with the whole run as its horizon and the plant's values in it."""
        return float(sum(values[-1] for values in self.costs.values()))

    @property
    def costs(self) -> Mapping[str, np.ndarray]:
        """What each cost term had added up to at each time."""
        return self._group("costs")

    @property
    def setpoints(self) -> Mapping[str, np.ndarray]:
        """By name, shaped like `run[name]`. Elements that are not tracked hold NaN."""
        return self._group("setpoints")

    @property
    def readings(self) -> Mapping[str, np.ndarray]:
        """What the estimator read from each sensor, or else the controller from each state with noise."""
        return self._group("readings")

    @property
    def estimates(self) -> Mapping[str, np.ndarray]:
        """What the estimator made of each row's reading: states, estimated parameters and outputs."""
        return self._group("estimates")

    @property
    def std(self) -> Mapping[str, np.ndarray]:
        """The estimator's standard deviations of states and estimated parameters."""
        return self._group("std")

    @property
    def estimator(self) -> Mapping[str, np.ndarray]:
        """Columns with a row per estimate: time, ok, status, message and timings."""
        return self._group("estimator")

    @property
    def targets(self) -> Mapping[str, np.ndarray]:
        """The steady-state target in force at each row: states, inputs and outputs."""
        return self._group("targets")

    @property
    def moves(self) -> Mapping[str, np.ndarray]:
        """Columns with a row per move: time, ok, status, message, iterations, cost, timings and delay."""
        return self._group("moves")

    @property
    def plans(self) -> Mapping[int, Any]:
        """`plans[k]` is the plan of the move at `time[k]`. A long run keeps an even share of them."""
        if not self._plans and "plans" in self._groups:
            self._plans = from_groups(self._groups)
        return MappingProxyType(self._plans)

    @property
    def reached_at(self) -> float | None:
        """When `until` was met, interpolated between samples for a level. None if it never was."""
        return self._notes.get("reached_at")

    @property
    def failures(self) -> int:
        """How many solves of the controller or the estimator failed."""
        return sum(int(np.count_nonzero(~log["ok"])) for log in (self.moves, self.estimator) if log)

    @property
    def violations(self) -> dict[str, float]:
        """The largest excess of each limit that the plant broke at a sample."""
        return dict(self._notes["violations"])

    @property
    def units(self) -> Mapping[str, str]:
        """The declared unit of each name."""
        return MappingProxyType(self._notes["units"])

    def keys(self) -> KeysView[str]:
        """The names that can be looked up."""
        return self._groups["values"].keys()

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __getitem__(self, name: str) -> np.ndarray:
        name, index = self._locate(name)
        values = self._groups["values"][name]
        return values if index is None else values[:, index]

    def __repr__(self) -> str:
        span = f"{len(self.time) - 1} steps from time {self.time[0]:g} to {self.time[-1]:g}"
        cost = f"cost {self.cost:.6g}, " if self.costs else ""
        return f"<Run: {span}, {cost}{self.failures} failed>"

    def plot(
        self,
        names: str | Sequence[str] | None = None,
        *,
        path: str | os.PathLike[str] | None = None,
        plans: bool | None = None,
    ) -> Figure:
        """Plot `names` against time, with set points, limits, estimates and targets. Returns the figure.

        The default is what the cost and the limits are about, the inputs, and the parameters that changed.
        With `path` the figure is written there; without, it is left open for `matplotlib.pyplot.show()`.
        `plans` adds some of the controller's plans; those with scenarios are shown by default.
        """
        from recede.loop.plot import plot_runs

        return plot_runs({"": self}, names, path, plans=plans)

    def report(self, path: str | os.PathLike[str], title: str = "Run") -> None:
        """Write one HTML page that opens offline: plots, plans, violations, failures and step times."""
        from recede.loop.report import write_report

        write_report({"": self}, path, title)

    def _repr_html_(self) -> str:
        from recede.display.tables import as_html
        from recede.loop.summary import overview, troubles

        bad = [table for table in troubles({"": self}, most=5) if table.rows or "stopped" in self._notes]
        return as_html([*overview({"": self}), *bad])

    def to_pandas(self) -> pd.DataFrame:
        """A table indexed by time, with a column per element, then `setpoint.*`, `move.*` and the like."""
        from recede.loop.table import to_frame

        return to_frame(self)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_pandas`, at full precision."""
        from recede.loop.table import write_csv

        write_csv(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to a NumPy archive (.npz) that `load_run` reads without pickle."""
        if os.fspath(path).lower().endswith((".csv", ".html", ".xlsx", ".png", ".pdf", ".svg")):
            raise ValueError(
                f"save writes a NumPy archive (.npz), so it refuses the name {os.fspath(path)!r}. "
                "Use to_csv, report or plot(path=) for other files."
            )
        storage.write(path, self._all_groups(), self._notes)

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self._all_groups(), self._notes)

    def _all_groups(self) -> storage.Groups:
        """With the plans as arrays, of the states, the inputs and what a plot shows."""
        if not self._plans or "plans" in self._groups:
            return self._groups
        shown = {self._locate(label)[0] for label in self._notes["show"]}
        names = [n for n, kind in self._notes["kinds"].items() if kind in ("state", "input") or n in shown]
        return self._groups | to_groups(self._plans, names)

    def _group(self, group: str) -> Mapping[str, np.ndarray]:
        """A copy, since pandas would read a read-only view as a list of its keys."""
        return dict(self._groups.get(group, {}))

    def _locate(self, label: str) -> tuple[str, int | None]:
        """Split "c[2]" into the name and the element."""
        values = self._groups["values"]
        if not isinstance(label, str):
            raise TypeError(f"A run is read by name, such as run[{next(iter(values))!r}], not by {label!r}.")
        if label in values:
            return label, None
        match = re.fullmatch(r"(.+)\[(-?\d+)\]", label)
        if not match or match[1] not in values or values[match[1]].ndim == 1:
            raise _UnknownName(str(unknown(label, list(values), "variable")))
        size = values[match[1]].shape[1]
        if not -size <= int(match[2]) < size:
            raise _UnknownName(f"There is no {label}: {match[1]} has {size} elements, counted from 0.")
        return match[1], int(match[2]) % size


class _UnknownName(KeyError, ValueError):
    """A KeyError as from any mapping, and a ValueError as for any other bad input."""

    __str__ = ValueError.__str__


def load_run(path: str | os.PathLike[str]) -> Run:
    """Read a file written by `Run.save`. Nothing in the file is executed."""
    return Run(*storage.read(path))
