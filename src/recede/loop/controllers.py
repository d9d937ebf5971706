"""The controller of a simulated loop: an MPC, or any object that steps like one."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from recede.control import MPC, Move, Status
from recede.control.access import regulator_of, repeatable
from recede.model import Model


class Controller(Protocol):
    """What `simulate` and `study` take in place of an `MPC`. They work on a deep copy.

    `mpc` gives the model, the sample time and the clock, and the cost and limits that the run is judged by.
    `step` returns a move, or just a dict of inputs. A move's `columns`, if it has such a dict of numbers or
    text, are added to `run.moves`. If the controller has `sensors`, a list of names, `step` is also passed
    `readings={name: value}`, and `noise` is about those.
    """

    @property
    def mpc(self) -> MPC: ...

    def step(self, x: Any, *, time: float, parameters: Any) -> Move | Mapping[str, Any]: ...


def is_controller(value: Any) -> bool:
    if isinstance(value, MPC | type):
        return isinstance(value, MPC)
    return hasattr(value, "step") and isinstance(getattr(value, "mpc", None), MPC)


def mpc_of(controller: Any) -> MPC:
    """The MPC that states the controller's problem."""
    if is_controller(controller):
        return controller if isinstance(controller, MPC) else controller.mpc
    advice = "One of your own needs a method step, and an MPC as its attribute mpc."
    if controller is None or isinstance(controller, Model):
        advice = "To simulate a model under inputs that you choose, use replay(model, Log(time, inputs))."
    raise TypeError(f"simulate needs a controller made by MPC(...), not {controller!r}. {advice}")


@dataclass
class _BareMove:
    u: Any
    time: float
    feedback_time: float
    ok = contracting = True
    status, message, refresh_reason = Status.SOLVED, "", ""
    iterations, refreshed, cost, prepare_time = 0, False, math.nan, 0.0
    plan = target = terminal = None


class Stepper:
    """Steps a copy of either kind of controller."""

    def __init__(self, controller: Any) -> None:
        self._is_mpc = isinstance(controller, MPC)
        self._controller = repeatable(controller) if self._is_mpc else copy.deepcopy(controller)
        sensors = () if self._is_mpc else getattr(controller, "sensors", ())
        self.sensors: list[str] = [sensors] if isinstance(sensors, str) else list(sensors)
        self._states = regulator_of(mpc_of(controller)).system.x

    def move(self, x: Any, time: float, parameters: Any, readings: dict[str, Any]) -> Any:
        """`x` is a vector of states, or an estimate."""
        controller = self._controller
        if self._is_mpc:
            controller.prepare(time=time, parameters=parameters)
            return controller.feedback(x)
        x = self._states.unpack(x.copy()) if isinstance(x, np.ndarray) else x
        more = {"readings": {name: readings[name] for name in self.sensors}} if self.sensors else {}
        started = perf_counter()
        move = controller.step(x, time=time, parameters=parameters, **more)
        return move if hasattr(move, "u") else _BareMove(move, time, perf_counter() - started)

    def followed(self, time: float) -> dict[int, np.ndarray]:
        """The set points that the target gave, by cost term."""
        setpoints = regulator_of(mpc_of(self._controller)).course.setpoints
        return {index: signal.sample([time])[0] for index, signal in setpoints.items()}
