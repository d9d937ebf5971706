"""What an estimator hands out at each sample."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from recede.display.tables import as_html, by_name
from recede.estimation.statement import Sample, Statement
from recede.methods.status import Status
from recede.model.names import UnknownName, unknown
from recede.model.numeric import evaluate


class Estimate:
    """The state of the plant at `time`, by name and in the user's units. Later steps do not change it.

    Unless `ok`, it is the fallback, a prediction that leaves out this instant's reading, and `message` says
    what failed; `status` is its kind. `solver` and `iterations` are as on a controller's move.
    `prepare_time` and `feedback_time` are in seconds; only the second delays the estimate.
    """

    ok = True
    status = Status.SOLVED
    message = ""
    solver, iterations = "kalman", 1
    cost = float("nan")
    """The sum that a moving-horizon estimator minimised."""
    prepare_time = feedback_time = 0.0

    # A root of the scaled covariance, or what to call to have it set.
    _root: np.ndarray | Callable[[], None]

    def __init__(
        self,
        statement: Statement,
        sample: Sample,
        reading: np.ndarray,
        path: np.ndarray,
        times: np.ndarray,
        algebraic: np.ndarray,
    ) -> None:
        """`path` has a row of scaled unknowns for each of `times`. `algebraic` is only a guess."""
        self.time = sample.time
        self._statement, self._sample, self._reading = statement, sample, reading
        self._path, self._times, self._guess = path, times, algebraic

    def _split(self, values: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All states and all parameters, from values of the unknowns."""
        statement = self._statement
        if not len(statement.estimated):
            return values, known
        size = statement.system.x.size
        parameters = np.tile(known, (*values.shape[:-1], 1))
        parameters[..., statement.estimated] = values[..., size:]
        return values[..., :size], parameters

    def _point(self) -> tuple[np.ndarray, np.ndarray]:
        return self._split(self._path[-1] * self._statement.scale, self._sample.p)

    @property
    def states(self) -> dict[str, Any]:
        """The states alone, by name."""
        return self._statement.system.x.unpack(self._point()[0])

    @property
    def parameters(self) -> dict[str, Any]:
        """Those that are estimated."""
        return self._statement.by_name(*self._point())[1]

    @cached_property
    def _results(self) -> tuple[np.ndarray, list[np.ndarray]]:
        system, sample = self._statement.system, self._sample
        x, p = self._point()
        try:
            z = system.consistent(x, sample.u, p, sample.time, self._guess)
        except ValueError:  # an estimate that ignores bounds, or a fallback, may lie outside the model
            z = np.full(system.z.size, np.nan)
        return z, evaluate(self._statement.results, x, z, sample.u, p, sample.time)

    @cached_property
    def x(self) -> dict[str, Any]:
        """States and estimated parameters, and the algebraic variables and outputs that belong to them."""
        system = self._statement.system
        states, parameters = self._statement.by_name(*self._point())
        values = states | parameters
        if system.z.size or system.outputs:
            z, (_, *outputs) = self._results
            values |= system.z.unpack(z)
            for (name, quantity), output in zip(system.outputs.items(), outputs, strict=True):
                values[name] = output.item() if quantity.scalar else output
        return values

    def __getitem__(self, name: str) -> Any:
        """The same as `x[name]`."""
        if name not in self.x:
            raise UnknownName(str(unknown(name, self.x, "estimated variable or output")))
        return self.x[name]

    def __contains__(self, name: object) -> bool:
        return name in self.x

    @cached_property
    def residuals(self) -> dict[str, Any]:
        """Each reading of this instant less its estimate; NaN where it was missing."""
        return self._statement.sensors.unpack(self._reading - self._results[1][0])

    def _scaled_root(self) -> np.ndarray:
        if callable(self._root):
            self._root()
        assert isinstance(self._root, np.ndarray)
        return self._root

    @cached_property
    def std(self) -> dict[str, Any]:
        """Standard deviations of states and estimated parameters, in the linearised model without bounds."""
        root = self._scaled_root()
        deviations = np.sqrt((root * root).sum(axis=1)) * self._statement.scale
        states, parameters = self._statement.by_name(*self._split(deviations, 0.0 * self._sample.p))
        return states | parameters

    @property
    def names(self) -> tuple[str, ...]:
        """Of the rows of `covariance`: each element of the states, then of the estimated parameters."""
        return self._statement.names

    @cached_property
    def covariance(self) -> np.ndarray:
        """The matrix behind `std`, in the order of `names`."""
        root = self._scaled_root() * self._statement.scale[:, None]
        return root @ root.T

    @cached_property
    def history(self) -> dict[str, np.ndarray]:
        """`time`, states and estimated parameters at each sample of the window, given all its readings."""
        values = self._split(self._path * self._statement.scale, self._sample.p)
        states, parameters = self._statement.by_name(*values)
        return {"time": self._times} | states | parameters

    def __getstate__(self) -> dict[str, Any]:
        self._scaled_root()
        return vars(self)

    def _repr_html_(self) -> str:
        title = f"Estimate at time {self.time:g}: {self.status.value}"
        return as_html([by_name(title, {"value": self.x, "std": self.std}, self.message)])

    def __repr__(self) -> str:
        return (
            f"Estimate(time={self.time:g}, x={self.states | self.parameters}, status={self.status.value!r})"
        )
