"""The readings that a controller has gathered, and the parameter values that they leave."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from recede.bounding import ParameterBounds, bound_parameters
from recede.bounding.statement import Statement
from recede.data import Log
from recede.estimation.sensors import Sensors
from recede.learning.extension import restated
from recede.model.names import as_dict, listing, unknown
from recede.problem.goals import Goals


class Evidence:
    """`prior` has the rows low and high, for the columns of the branches."""

    def __init__(self, goals: Goals, dt: float, steps: int, errors: Any, x0: Any, tol: Any, outliers: Any):
        system, branches = goals.system, goals.branches
        self._system, self._model, self._tol, self._outliers = system, restated(system), tol, outliers
        self._columns = branches.columns
        self.prior = np.array([branches.values.min(axis=0), branches.values.max(axis=0)])
        errors, x0 = as_dict(errors, "errors"), as_dict(x0, "x0")
        for name in (name for name in errors if not isinstance(name, str)):
            raise TypeError(f"The keys of errors must be names in quotes, but one is {name!r}.")
        for name in (name for name in x0 if name not in system.x.variables):
            raise unknown(name, system.x.variables, "state")
        ends = np.zeros((2, system.p.size))
        ends[:, branches.columns] = self.prior
        self._box = {name: tuple(system.p.unpack(ends)[name]) for name in branches.names} | x0
        self._errors, self._uncertain = errors, branches.names
        if not errors:
            raise ValueError('errors is empty. Write, for example, {"level": 0.01}.')
        self._meters = Sensors(system, dict.fromkeys(errors, 1.0))
        for name in (name for name in errors if system.reaches_input(system.quantity(name)).any()):
            raise ValueError(
                f"{name} jumps when an input does, so a reading of it at a sample is ambiguous. "
                "Give the sensor its lag, as a state, or leave it out of errors."
            )
        # A trial log, so that what cannot be bounded is refused now and not after the experiment.
        self.clear()
        for k in range(steps + 1):
            self.add(k * dt, system.x.value, system.u.value, system.p.value, np.zeros(self._meters.size))
        statement = Statement(system, self.log(), self._box, errors, tol, outliers)
        self.sensors = system.quantity(list(errors))
        self.half_widths = statement.half_widths
        self.clear()

    def clear(self) -> None:
        self.times: list[float] = []
        self._inputs: list[np.ndarray] = []
        self._parameters: list[np.ndarray] = []
        self._readings: list[np.ndarray] = []
        self._start = self._system.x.value

    def checked(self, readings: Any) -> np.ndarray:
        """All sensors in one row, with NaN where a reading is missing."""
        if not isinstance(readings, Mapping):
            raise TypeError(f"readings must be a dict by name, not {readings!r}.")
        row = self._meters.pack(readings)
        if absent := [repr(name) for name in self._errors if name not in readings]:
            raise ValueError(f"readings has no {listing(absent)}. Give None for a missing reading.")
        return row

    def add(self, time: float, x: np.ndarray, held: np.ndarray, p: np.ndarray, readings: np.ndarray) -> None:
        """`held` is the input since the last row. The first row gives the start, and no readings."""
        if self.times:
            self._inputs[-1] = held
        else:
            self._start, readings = x, np.full(len(readings), np.nan)
        self.times.append(time)
        self._inputs.append(held)  # no reading depends on the last row's
        self._parameters.append(p)
        self._readings.append(readings)

    def log(self) -> Log:
        system = self._system
        columns = system.u.unpack(np.array(self._inputs)) | system.p.unpack(np.array(self._parameters))
        known = {name: column for name, column in columns.items() if name not in self._uncertain}
        tables = {name: np.array(self._readings)[:, where] for name, where in self._meters.slices.items()}
        read = {name: table[:, 0] if table.shape[1] == 1 else table for name, table in tables.items()}
        return Log(self.times, known | read)

    def bounds(self, previous: ParameterBounds | None, time_limit: float | None) -> ParameterBounds | None:
        """None while there are too few readings to exclude anything."""
        if np.isfinite(self._readings).sum() <= self._outliers:
            return None
        model = self._model.replace(self._system.x.unpack(self._start))
        return bound_parameters(
            model,
            self.log(),
            self._box,
            self._errors,
            self._tol,
            time_limit,
            outliers=self._outliers,
            previous=previous,
            hull_only=True,
        )

    def hull(self, bounds: ParameterBounds) -> np.ndarray:
        """Shaped like `prior`."""
        return np.hstack([np.reshape(bounds.hull[name], (2, -1)) for name in self._uncertain])
