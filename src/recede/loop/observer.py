"""An estimator that watches a simulated plant."""

import copy
from typing import Any

import numpy as np

from recede.control import SolveError
from recede.estimation import Estimate, Estimator
from recede.loop.instruments import Instruments
from recede.loop.trace import Noted, Trace
from recede.model.system import System


class Observer:
    def __init__(self, estimator: Estimator, plant: System, noise: Any) -> None:
        self._estimator = copy.deepcopy(estimator)
        self.instruments = Instruments.of(estimator, plant, noise)
        self._wiring = self.instruments.wiring
        self.count = 0  # of the readings it was given
        self._estimates: list[Noted] = []

    def estimate(self, reading: np.ndarray, time: float, held: np.ndarray, told: Any) -> Estimate:
        """`held` is the plant's mean input since the last sample, and `told` has new parameters."""
        parameters = {name: value for name, value in told.items() if name in self._wiring.model.p.variables}
        self.count += 1
        try:
            estimate = self._estimator.step(reading, self._wiring.model_input(held), time, parameters or None)
        except SolveError as failure:
            self._estimates.append(Noted.of(failure.estimate))
            raise
        self._estimates.append(Noted.of(estimate))
        return estimate

    def record(self, trace: Trace) -> list[str]:
        """Returns the names of the disturbances and parameters that are estimated."""
        model = self._wiring.model
        trace.add_estimates(model, self._estimates)
        return [
            name for name in trace.groups["std"] if name in model.disturbances or name in model.p.variables
        ]
