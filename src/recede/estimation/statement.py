"""An estimation problem as the user states it, checked: what is unknown, and what noise there is."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from recede.estimation.detectability import check_detectable
from recede.estimation.disturbances import default_noise, noise_map
from recede.estimation.noise import read_bounds, read_root, triangular
from recede.estimation.sensors import Sensors
from recede.estimation.vague import ordinary_width
from recede.model.scaling import typical_change
from recede.model.system import System
from recede.problem.options import check_positive

_DEFAULT_PRIOR = 0.1  # of a state's scale
_WIDEST_PRIOR = 1e50  # likewise; its square must not overflow
_MOST_VARIABLES = 5000


@dataclass(slots=True)
class Sample:
    """An instant, the inputs held up to it, and the parameters from then on."""

    time: float
    u: np.ndarray
    p: np.ndarray


class Statement:
    """The unknowns are the states and then the estimated parameters, scaled.

    Process noise is `noise` times sources of unit variance. Its rows are all states, parameters and inputs,
    in the user's units: on an unknown it is added after a sample, on the others it is held through one.
    """

    def __init__(self, system: System, dt: Any, sensors: Any, process: Any, prior: Any) -> None:
        self.system, self.dt = system, check_positive(dt, "dt")
        x, p = system.x, system.p
        _check_count(x.size, "states")
        self.sensors = Sensors(system, sensors)
        self.labels = [*x.labels, *p.labels, *system.u.labels]
        noise, has_noise = read_root(process, "process", len(self.labels), self._locate)
        spread, has_prior = read_root(prior, "prior", len(self.labels), self._locate)
        for k in np.flatnonzero(has_prior[x.size + p.size :]):
            raise ValueError(
                f"prior names the input {system.u.labels[k]}, but inputs are known. "
                "To estimate an offset, use model.with_disturbances(inputs=[...])."
            )
        self.estimated = np.flatnonzero(has_prior[x.size :])  # among the parameters
        self.estimated_names = [n for n, v in p.variables.items() if has_prior[x.size :][v.slice].any()]
        for name in self.estimated_names:
            if p.variables[name].signal is not None:
                raise ValueError(f"prior names {name}, which is a function of time. Declare it as a number.")
        self.unknowns = np.concatenate([np.arange(x.size), x.size + self.estimated])
        self.names = tuple(self.labels[k] for k in self.unknowns)
        self.size = len(self.unknowns)
        _check_count(self.size, "states and estimated parameters")
        self.scale = np.concatenate([x.scale, p.scale[self.estimated]])
        self.mean, self.lower, self.upper = (
            np.concatenate([getattr(x, name), getattr(p, name)[self.estimated]]) / self.scale
            for name in ("value", "lower", "upper")
        )

        measured = list(self.sensors.quantities.values())
        system.check_start(x.value, system.u.value, p.value, 0.0, measured)
        check_detectable(system, measured)
        covariance = noise[: x.size] @ noise[: x.size].T
        usual_noise, usual_prior = default_noise(
            system, self.dt, measured, self.sensors.deviations, covariance
        )
        if prior is None:
            usual_prior = np.where(usual_prior > 0, usual_prior, _DEFAULT_PRIOR * x.scale)
        self.stated_noise = _with_defaults(noise, has_noise, usual_noise)
        self.noise, spread = self.stated_noise.copy(), _with_defaults(spread, has_prior, usual_prior)
        for root in (self.noise, spread):
            root[: x.size] = noise_map(system) @ root[: x.size]
        spread = spread[self.unknowns]
        widths = abs(spread).max(axis=1, initial=0.0)
        self.root = triangular(spread / np.maximum(self.scale, widths / _WIDEST_PRIOR)[:, None])

    def _locate(self, key: Any) -> tuple[list[str], list[int]]:
        quantity = self.system.quantity(key)
        if not set(quantity.labels) <= set(self.labels):
            raise ValueError(
                f"{quantity.name} is not a state, a parameter or an input, so it has no noise or prior of "
                "its own. Name what it is computed from."
            )
        return quantity.labels, [self.labels.index(label) for label in quantity.labels]

    def noise_bounds(self, process_bounds: Any, sensor_bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        """For the rows of `stated_noise` and for the readings, in standard deviations."""
        deviations = np.linalg.norm(self.stated_noise, axis=1)
        return (
            read_bounds(process_bounds, "process_bounds", deviations, self._locate),
            read_bounds(sensor_bounds, "sensor_bounds", self.sensors.deviations, self.sensors.locate),
        )

    def by_name(self, states: np.ndarray, parameters: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
        """From arrays whose last axes hold all states and all parameters."""
        named = self.system.p.unpack(parameters) if self.estimated_names else {}
        return self.system.x.unpack(states), {name: named[name] for name in self.estimated_names}

    def _readings(self) -> ca.SX:
        return ca.vertcat(*map(self.system.expression, self.sensors.quantities.values()))

    @cached_property
    def finest(self) -> float:
        """The share of the variables' scales that the best sensor resolves."""
        return float((self.sensors.deviations / typical_change(self.system, self._readings())).min())

    @cached_property
    def round_off(self) -> float:
        """About the rounding error in the gradient of the cost."""
        return 1e-14 / self.finest**2

    @cached_property
    def ordinary_width(self) -> float:
        """Of a scaled prior. A wider one may be vague."""
        return ordinary_width(self.finest)

    @cached_property
    def results(self) -> ca.Function:
        """(x, z, u, p, t) -> the true values of the readings, then each output."""
        system = self.system
        columns = [self._readings(), *map(system.expression, system.outputs.values())]
        return ca.Function("results", system.arguments, [ca.densify(column) for column in columns])


def _check_count(count: int, what: str) -> None:
    if count > _MOST_VARIABLES:
        raise ValueError(
            f"An estimator is dense, so it takes up to {_MOST_VARIABLES:,} {what}, not {count:,}."
        )


def _with_defaults(root: np.ndarray, named: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """With a column more for each state that was not named and has a default."""
    places = np.flatnonzero((deviations > 0) & ~named[: len(deviations)])
    columns = np.zeros((len(root), len(places)))
    columns[places, np.arange(len(places))] = deviations[places]
    return np.hstack([root, columns])
