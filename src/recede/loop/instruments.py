"""Sensors on a simulated plant."""

from collections.abc import Mapping
from typing import Any, Self

import casadi as ca
import numpy as np

from recede.estimation import Estimator
from recede.estimation.access import statement_of
from recede.loop.noise import Noise
from recede.loop.trace import Trace
from recede.loop.wiring import Wiring
from recede.model.numeric import evaluate
from recede.model.system import Quantity, System


class Instruments:
    """Reads some of a model's quantities from the plant, and remembers the readings."""

    def __init__(
        self, wiring: Wiring, quantities: Mapping[str, Quantity], noise: Any, correlation: Any = None
    ) -> None:
        self.wiring, self.quantities = wiring, quantities
        parts, self._places, start = [], {}, 0
        for name, quantity in quantities.items():
            parts.append(wiring.required(name, quantity))
            self._places[name] = slice(start, start := start + quantity.size)
        self._read = ca.Function("sensors", [*wiring.symbols, wiring.told], [ca.densify(ca.vertcat(*parts))])
        self._noise, self._correlation = Noise(self._places, noise, "sensor"), correlation
        self._truth: list[np.ndarray] = []
        self._readings: list[np.ndarray] = []

    @classmethod
    def of(cls, estimator: Estimator, plant: System, noise: Any) -> Self:
        """The estimator's sensors, by default with the noise that it expects of them."""
        statement = statement_of(estimator)
        wiring, sensors = Wiring(statement.system, plant, "estimator", reads_states=False), statement.sensors
        noise = estimator.sensors if noise is None else noise
        return cls(wiring, sensors.quantities, noise, sensors.correlation)

    def draw(self, generator: np.random.Generator, samples: int) -> None:
        """Starts anew, with the errors of that many samples."""
        self._noise.draw(generator, samples, self._correlation)
        self._truth, self._readings = [], []

    def read(self, point: tuple[Any, ...], sample: int) -> np.ndarray:
        """From the plant's (x, z, u, p, t). A sample is read once, and none may be left out."""
        if sample == len(self._readings):
            (truth,) = evaluate(self._read, *point, self.wiring.model.p.value)
            self._truth.append(truth)
            self._readings.append(self._noise.read(truth, sample))
        return self._readings[sample]

    def by_name(self, reading: np.ndarray) -> dict[str, Any]:
        return {
            name: reading[place].item() if self.quantities[name].scalar else reading[place].copy()
            for name, place in self._places.items()
        }

    def record(self, trace: Trace) -> list[str]:
        """Returns the names of the sensors."""
        for name, values in trace.stacked([self.by_name(row) for row in self._truth]).items():
            if name not in trace.values:
                trace.add(name, values, "expression", self.quantities[name].unit)
        trace.add_readings(trace.stacked([self.by_name(row) for row in self._readings]))
        return list(trace.groups["readings"])
