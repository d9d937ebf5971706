"""A scenario's plant, simulated for as long as it is served."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from recede.control.access import regulator_of
from recede.live.device import SETPOINT, Values, offered, setpoints
from recede.loop.instruments import Instruments
from recede.loop.wiring import Wiring, by_name, parameter_histories, start_of
from recede.model.plant import Plant
from recede.model.system import System


class Rehearsal:
    """`loop` holds arguments of `simulate`. Set points that change with time stay with the controller."""

    def __init__(self, loop: Mapping[str, Any]) -> None:
        mpc, estimator = loop["mpc"], loop.get("estimator")
        offered(mpc, estimator)
        self._goals, model = regulator_of(mpc).goals, regulator_of(mpc).system
        self._given = None if loop.get("plant") is None else System.of(loop["plant"])
        self._signals = loop.get("disturbances"), loop.get("measured")
        plant = self._given or model
        self._wiring = Wiring(model, plant, reads_states=estimator is None)
        self._plant, self.dt, self.time, self.discrete = Plant(plant), mpc.dt, mpc.time, plant.discrete

        if estimator is None:
            states = {name: model.quantity(name) for name in model.x.variables}
            self._instruments = Instruments(self._wiring, states, loop.get("noise"))
        else:
            self._instruments = Instruments.of(estimator, plant, loop.get("noise"))
        self._random = np.random.default_rng(loop.get("seed"))

        self._x, u = start_of(plant, loop.get("x0")), regulator_of(mpc).last_input
        self._z, self._u = plant.z.value, self._wiring.plant_input(u)
        self.measured = list(by_name(loop.get("measured"), "measured"))
        self.inputs = {name: u[variable.slice] for name, variable in model.u.variables.items()}
        self.setpoints = {
            SETPOINT + name: signal.sample([0.0])[0]
            for name, signal in setpoints(self._goals).items()
            if signal.constant and _settable(self._goals, name)
        }

    def _parameters(self) -> tuple[np.ndarray, np.ndarray]:
        actual, told = parameter_histories(self._goals, self._given, *self._signals, np.array([self.time]))
        return actual[0], told[0]

    def advance(self, inputs: Values, duration: float) -> None:
        self._u = self._wiring.plant_input(np.concatenate([inputs[name] for name in self.inputs]))
        p = self._parameters()[0]
        self._x, self._z, _ = self._plant.advance(self._x, self._z, self._u, p, self.time, duration)
        self.time += duration

    def readings(self) -> Values:
        """Of the sensors, with new noise, and of the measured parameters."""
        (p, told), variables = self._parameters(), self._goals.system.p.variables
        self._z = self._wiring.plant.consistent(self._x, self._u, p, self.time, self._z)
        self._instruments.draw(self._random, 1)
        noisy = self._instruments.read((self._x, self._z, self._u, p, self.time), 0)
        read = {name: np.atleast_1d(value) for name, value in self._instruments.by_name(noisy).items()}
        return read | {name: told[variables[name].slice] for name in self.measured}


def _settable(goals: Any, name: str) -> bool:
    """Terms that share a name cannot be told apart."""
    try:
        goals.updated(setpoints={name: 0.0})
    except ValueError:
        return False
    return True
