"""What is to be fitted, checked and put into arrays. The rows of all logs stand one after the other."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from recede.data.log import Log
from recede.data.matching import match
from recede.data.unknowns import elements_of, unknowns
from recede.model.names import as_dict, listing, unknown
from recede.model.system import System
from recede.model.variables import checked_bounds
from recede.problem.values import as_vector, fit_size

_INSIDE = 1e-10  # of its scale: how far a start is kept from a bound, where a root has no finite slope


class Task:
    """A node is the states, then the `parameters`, scaled. The unknowns are those, then the `starts`."""

    def __init__(self, system: System, logs: Any, names: Any, bounds: Any, sensors: Any, x0: Any) -> None:
        self.system = system
        self.several = isinstance(logs, list | tuple)
        self.logs: list[Log] = list(logs) if self.several else [logs]
        if not self.logs:
            raise ValueError("The list of logs is empty.")
        self._stack_logs()
        self._choose_unknowns(names)
        self._set_starts(x0)
        self._set_bounds(as_dict(bounds, "bounds"))
        self._set_noise(as_dict(sensors, "sensors"))

    def _stack_logs(self) -> None:
        system = self.system
        experiments = self._experiments = [match(system, log) for log in self.logs]
        self.edges = np.cumsum([0, *map(len, self.logs)])
        self.time, self.u, self.p = (
            np.concatenate([getattr(each, part) for each in experiments]) for part in ("time", "u", "p")
        )
        self.lengths = np.concatenate([np.diff(each.time, append=each.time[-1]) for each in experiments])
        self.unused = list(dict.fromkeys(name for each in experiments for name in each.unused))
        present = (
            label for each in experiments for label, y in each.readings.items() if not np.isnan(y).all()
        )
        self.outputs = list(dict.fromkeys(present))
        if not self.outputs:
            raise ValueError(
                "The log has no readings to fit. Name a column after a state or an output, one of "
                f"{listing([*system.outputs, *system.x.variables])}: read_log(..., columns={{name: header}})."
            )
        self.readings = np.full((len(self.time), len(self.outputs)), np.nan)
        for rows, each in zip(self.rows_of_logs, experiments, strict=True):
            for k, label in enumerate(self.outputs):
                self.readings[rows, k] = each.readings.get(label, np.nan)
        self.counts = (~np.isnan(self.readings)).sum(axis=0)
        self.quantity = system.quantity(self.outputs)

    @property
    def rows_of_logs(self) -> list[slice]:
        return [slice(*pair) for pair in zip(self.edges[:-1], self.edges[1:], strict=True)]

    def _choose_unknowns(self, names: Any) -> None:
        system = self.system
        names = [names] if isinstance(names, str | ca.SX) else names
        if not isinstance(names, list | tuple) or not all(isinstance(name, str | ca.SX) for name in names):
            raise TypeError(f"parameters must be a list of names or symbols, not {names!r}.")
        names = [system.name_of(name) for name in names]
        if not names:
            raise ValueError("parameters is empty. Name a parameter to fit, or a state to fit its start.")
        self.named = unknowns(system, self._experiments, names, "parameters", "fitted")
        chosen = [label for labels in self.named.values() for label in labels]
        self.parameters, self.starts = (
            np.array([layout.labels.index(label) for label in chosen if label in layout.labels], int)
            for layout in (system.p, system.x)
        )
        starts = [system.x.labels[k] for k in self.starts]
        self.elements = [system.p.labels[k] for k in self.parameters] + starts * len(self.logs)
        self.labels = self.elements[: len(self.parameters)] + [
            f"{label} in log {number}" if self.several else label
            for number in range(len(self.logs))
            for label in starts
        ]
        self.scale = self._per_unknown("scale")

    def _per_unknown(self, field: str) -> np.ndarray:
        p, x = getattr(self.system.p, field), getattr(self.system.x, field)
        return np.concatenate([p[self.parameters], np.tile(x[self.starts], len(self.logs))])

    def _set_starts(self, x0: Any) -> None:
        x = self.system.x
        given = x0 if self.several and isinstance(x0, list | tuple) else [x0] * len(self.logs)
        if len(given) != len(self.logs):
            raise ValueError(f"x0 needs a dict for each of the {len(self.logs)} logs, not {len(given)}.")
        self.x0 = np.array([x.value if each is None else x.pack(each, x.value) for each in given])
        for start, row in zip(self.x0.copy(), self.edges, strict=False):
            start[self.starts] = np.clip(start, x.lower, x.upper)[self.starts]  # these are only guesses
            self.system.check_start(start, self.u[row], self.p[row], self.time[row], [self.quantity])
        margin = _INSIDE * x.scale
        self.first_states = self.x0 + margin * (self.x0 == x.lower) - margin * (self.x0 == x.upper)

    def _set_bounds(self, bounds: dict[str, Any]) -> None:
        self.lower, self.upper = self._per_unknown("lower"), self._per_unknown("upper")
        for name, pair in bounds.items():
            labels = elements_of(self.system, name)
            if not set(labels) <= set(self.elements):
                raise ValueError(f"bounds names {name!r}, which is not among the parameters to fit.")
            what = f"{'parameter' if labels[0] in self.system.p.labels else 'state'} {name!r}"
            for label, low, high in zip(labels, *checked_bounds(pair, labels, what), strict=True):
                places = np.array(self.elements) == label
                self.lower[places], self.upper[places] = low, high
        for k in np.flatnonzero(self.lower == self.upper):
            raise ValueError(f"The bounds of {self.labels[k]!r} are equal, so there is nothing to fit.")

    def _set_noise(self, sensors: dict[str, Any]) -> None:
        """`noise` is NaN where it is to be estimated, which never gives less than `least_noise`."""
        self.noise = np.full(len(self.outputs), np.nan)
        for name, value in sensors.items():
            labels, what = self.system.quantity(name).labels, f"The noise of {name} in sensors"
            if not set(labels) & set(self.outputs):
                raise unknown(name, self.outputs, "logged reading")
            for label, deviation in zip(
                labels, fit_size(as_vector(value, what), len(labels), what), strict=True
            ):
                if deviation <= 0:
                    raise ValueError(f"{what} is a standard deviation, so it cannot be {deviation:g}.")
                self.noise[np.array(self.outputs) == label] = deviation
        size = np.nanmax(np.abs(self.readings), axis=0)
        self.spread = np.maximum(np.nanstd(self.readings, axis=0), 1e-3 * np.where(size > 0, size, 1.0))
        self.least_noise = 1e-6 * self.spread
        for k in np.flatnonzero(np.isnan(self.noise) & (self.counts <= len(self.labels))):
            raise ValueError(
                f"{self.outputs[k]!r} has {self.counts[k]} reading(s), too few to tell its noise from "
                f"{len(self.labels)} unknown(s). Give its standard deviation in sensors=."
            )
