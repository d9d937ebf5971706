"""Connect a controller's model to a plant by name. The plant may have variables the model lacks."""

import math
from typing import Any

import casadi as ca
import numpy as np

from recede.estimation import Estimator
from recede.model.names import as_dict, unknown
from recede.model.system import Quantity, System
from recede.problem.goals import Goals
from recede.problem.signals import Signal


class Wiring:
    def __init__(
        self, model: System, plant: System, who: str = "controller", reads_states: bool = True
    ) -> None:
        self._who, verb = who, "sets" if who == "controller" else "needs"
        self.model, self.plant = model, plant
        self.symbols = [plant.x.symbol, plant.z.symbol, plant.u.symbol, plant.p.symbol, plant.t]
        self.told = ca.SX.sym("told", model.p.size)  # the controller's parameters, for those the plant lacks
        self._offered = {
            name: layout.symbol[variable.slice]
            for layout in (plant.x, plant.z, plant.u, plant.p)
            for name, variable in layout.variables.items()
        } | {name: output.function(*self.symbols) for name, output in plant.outputs.items()}

        self._inputs = np.zeros(model.u.size, dtype=int)
        for name, variable in model.u.variables.items():
            if name not in plant.u.variables:
                raise ValueError(f"The {who} {verb} {name}, but the plant has no input of that name.")
            self._named(name, variable.size)
            self._inputs[variable.slice] = np.arange(plant.u.size)[plant.u.variables[name].slice]
        for name in model.x.variables if reads_states else ():
            if name not in self._offered and name not in model.disturbances:
                raise self._unreadable(name)
        self._absent = ca.SX.sym("absent", model.x.size + model.z.size)
        states, algebraic = ca.vertsplit(self._absent, [0, model.x.size, self._absent.numel()])
        for name in model.disturbances:  # a plant without them is what the model is with none
            states[model.x.variables[name].slice] = 0
        self._arguments = [
            self._matched(model.x, states),
            self._matched(model.z, algebraic),
            self._matched(model.u, ca.SX(model.u.size, 1)),
            self._matched(model.p, self.told),
            plant.t,
        ]
        self._read = ca.Function("read", self.symbols, [self._arguments[0] if reads_states else ca.SX(0, 1)])
        self.reads_algebraic = bool(plant.z.size and ca.depends_on(self._arguments[0], plant.z.symbol))

    def plant_input(self, u: np.ndarray) -> np.ndarray:
        """Inputs that the controller does not set stay at their declared values."""
        full = self.plant.u.value.copy()
        full[self._inputs] = u
        return full

    def model_input(self, u: np.ndarray) -> np.ndarray:
        return u[self._inputs]

    def read(self, x: np.ndarray, z: np.ndarray, u: np.ndarray, p: np.ndarray, time: float) -> np.ndarray:
        """The true value of the controller's states."""
        return self._read(x, z, u, p, time).full().ravel()

    def expression(self, quantity: Quantity) -> ca.SX | None:
        """One of the controller's quantities in `symbols` and `told`, or None if the plant cannot give it."""
        if quantity.name in self._offered:
            return self._named(quantity.name, quantity.size)
        expression = quantity.function(*self._arguments)
        for row, label in enumerate(quantity.labels):
            if label in self._offered and self._offered[label].numel() == 1:
                expression[row] = self._offered[label]
        return None if ca.depends_on(expression, self._absent) else expression

    def required(self, name: str, quantity: Quantity) -> ca.SX:
        """The expression of a sensor."""
        if (expression := self.expression(quantity)) is None:
            raise self._unreadable(name)
        return expression

    def _unreadable(self, name: str) -> ValueError:
        return ValueError(f"The {self._who} reads {name}, but the plant has no state or output of that name.")

    def _matched(self, layout: Any, otherwise: ca.SX) -> ca.SX:
        parts = [
            self._named(name, variable.size) if name in self._offered else otherwise[variable.slice]
            for name, variable in layout.variables.items()
        ]
        return ca.vertcat(ca.SX(0, 1), *parts)

    def _named(self, name: str, size: int) -> ca.SX:
        found = self._offered[name]
        if found.numel() != size:
            raise ValueError(f"{name} has size {size} in the {self._who} but {found.numel()} in the plant.")
        return found


def parameter_histories(
    goals: Goals, plant: System | None, disturbances: Any, measured: Any, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The plant's parameters and the controller's, a row per time. With no plant, they start out alike."""
    model = goals.system
    disturbances, measured = by_name(disturbances, "disturbances"), by_name(measured, "measured")
    for name in disturbances.keys() & measured.keys():
        raise ValueError(f"{name} is in both disturbances and measured. Does the controller know it or not?")
    told = goals.parameter_values(times)
    actual = told.copy() if plant is None else np.tile(plant.p.value, (len(times), 1))
    own = {} if plant is None else {n: v.signal for n, v in plant.p.variables.items() if v.signal is not None}
    variables = (model if plant is None else plant).p.variables
    for name, signal in (own | disturbances | measured).items():
        if name in measured and name not in model.p.variables:
            raise unknown(name, list(model.p.variables), "parameter of the controller")
        if name not in variables:
            raise unknown(name, list(variables), "parameter of the plant")
        values = Signal.of(signal, variables[name].size, f"The parameter {name}").sample(times)
        actual[:, variables[name].slice] = values
        if name in measured:
            told[:, model.p.variables[name].slice] = values
    return actual, told


def by_name(values: Any, argument: str) -> dict[str, Any]:
    entries = as_dict(values, argument)
    if not all(isinstance(name, str) for name in entries):
        raise TypeError(f"{argument} must be a dict with names as keys, not {values!r}.")
    return entries


def start_of(plant: System, x0: Any) -> np.ndarray:
    """States that `x0` leaves out start at their declared values."""
    return plant.x.value if x0 is None else plant.x.pack(x0, default=plant.x.value)


def check_estimator(estimator: Any, dt: float | None) -> None:
    """`dt` is the controller's, if there is one."""
    if not isinstance(estimator, Estimator):
        raise TypeError(f"estimator must be made by EKF(...) or MHE(...), not {estimator!r}.")
    if dt is not None and not math.isclose(estimator.dt, dt):
        raise ValueError(f"The estimator has dt = {estimator.dt:g}, but the controller has dt = {dt:g}.")
