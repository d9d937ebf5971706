"""What the live loop asks of hardware, and the names that the two exchange."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from recede.control import MPC
from recede.control.access import regulator_of
from recede.estimation import Estimator
from recede.estimation.access import statement_of
from recede.loop.wiring import check_estimator
from recede.model.names import listing, unknown
from recede.model.variables import element_labels, numbers
from recede.problem.goals import Goals
from recede.problem.signals import Signal

AUTOMATIC, HEARTBEAT, SETPOINT = "automatic", "heartbeat", "setpoint."
BEATS = 2**15  # the heartbeat wraps here, so that it fits a 16-bit integer

Values = dict[str, np.ndarray]  # a vector for each name, with NaN for what is missing


class Device(Protocol):
    """A plant that can be read and written. Both calls must return or raise well within a sample.

    A device may also have a `name`, which ties a checkpoint to it, and a method
    `representable(name, values, lower, upper)` that rounds an input to what it can hold within those limits.
    """

    def read(self) -> Mapping[str, Any]:
        """The readings and the inputs now applied, by the model's names. None or NaN is a missing value.

        It may add measured parameters, `"setpoint.NAME"`, `"automatic"` and `"heartbeat"`. The first call
        settles the names. In place of None, an exception object says why the value is missing.
        """

    def write(self, values: Mapping[str, Any]) -> None:
        """Sets some of the names that `read` returns. It raises if any is refused."""


@dataclass(frozen=True)
class Channel:
    name: str
    role: str  # "reading", "input", "parameter", "setpoint" or "signal"
    size: int = 1
    needed: bool = False

    @property
    def labels(self) -> list[str]:
        return element_labels(self.name, self.size, self.size == 1)


def plain(values: np.ndarray) -> Any:
    """As users get it: a number, or an array of their own."""
    return values.item() if values.size == 1 else values.copy()


def setpoints(goals: Goals) -> dict[str, Signal]:
    """By the names that `MPC.update` knows them under."""
    tracked = {c.name: c.setpoint for c in goals.costs if c.kind == "track" and c.setpoint and not c.follows}
    return tracked | {aim.quantity.name: aim.setpoint for aim in goals.aims}


def offered(mpc: Any, estimator: Any) -> dict[str, Channel]:
    """All that a device may supply to this controller and estimator."""
    if not isinstance(mpc, MPC):
        raise TypeError(f"A live loop needs a controller made by MPC(...), not {mpc!r}.")
    system = regulator_of(mpc).system
    systems, estimated = [system], []
    sensors = {name: variable.size for name, variable in system.x.variables.items()}
    if estimator is not None:
        _check_pair(mpc, estimator)
        statement = statement_of(estimator)
        sensors = {name: quantity.size for name, quantity in statement.sensors.quantities.items()}
        estimated = statement.estimated_names
        systems.append(statement.system)
    elif system.disturbances:
        raise ValueError(f"{listing(system.disturbances)} cannot be measured. Give an estimator.")
    channels = [Channel(name, "reading", size, needed=True) for name, size in sensors.items()]
    channels += [Channel(name, "input", v.size, needed=True) for name, v in system.u.variables.items()]
    found = {channel.name: channel for channel in channels}
    for each in systems:
        for name, variable in each.p.variables.items():
            if name not in estimated:
                found.setdefault(name, Channel(name, "parameter", variable.size))
        for name in [*each.x.variables, *each.z.variables, *each.outputs]:
            if name not in found:
                found[name] = Channel(name, "reading", each.quantity(name).size)
    own = [
        Channel(SETPOINT + name, "setpoint", s.size) for name, s in setpoints(regulator_of(mpc).goals).items()
    ]
    for channel in (*own, Channel(AUTOMATIC, "signal"), Channel(HEARTBEAT, "signal")):
        if found.setdefault(channel.name, channel) is not channel:
            raise ValueError(f"A live loop uses the name {channel.name!r} itself. Rename it in the model.")
    return found


def _check_pair(mpc: MPC, estimator: Any) -> None:
    check_estimator(estimator, mpc.dt)
    known, wanted = statement_of(estimator).system, regulator_of(mpc).system
    for name in known.u.variables.keys() - wanted.u.variables.keys():
        raise ValueError(f"The estimator needs the input {name}, which the controller does not have.")
    for name in wanted.x.variables.keys() - {*known.x.variables, *known.z.variables, *known.outputs}:
        if name not in statement_of(estimator).estimated_names:
            raise ValueError(f"The controller needs the state {name}, which the estimator does not have.")


class Channels:
    """The names that one device supplies."""

    def __init__(self, mpc: MPC, estimator: Estimator | None, names: Iterable[str]) -> None:
        possible, names = offered(mpc, estimator), list(names)
        for name in names:
            if name not in possible:
                raise unknown(name, possible, "reading, input, measured parameter or set point")
        if lacking := [repr(c.name) for c in possible.values() if c.needed and c.name not in names]:
            read = "each sensor of the estimator" if estimator else "each state, as there is no estimator"
            raise ValueError(
                f"Nothing supplies {listing(lacking)}. The loop reads {read}, and each input as now applied."
            )
        self.all = {name: channel for name, channel in possible.items() if name in names}
        self.sensors = [name for name in self.named("reading") if self.all[name].needed]
        self.inputs = list(regulator_of(mpc).system.u.variables)
        self.told = [*self.named("setpoint"), *self.named("parameter")]
        keys = [name for name in self.told if name.startswith(SETPOINT)]
        regulator_of(mpc).goals.updated(
            setpoints={key.removeprefix(SETPOINT): 0.0 for key in keys}
        )  # if ambiguous

    def named(self, role: str) -> list[str]:
        return [name for name, channel in self.all.items() if channel.role == role]

    def missing(self) -> Values:
        return {name: np.full(channel.size, np.nan) for name, channel in self.all.items()}

    def sift(self, read: Mapping[str, Any], strict: bool = False) -> tuple[Values, list[str]]:
        """The values that can be used, and a remark on each that cannot."""
        values, remarks = self.missing(), []
        for name, channel in self.all.items():
            value = read.get(name)
            reason = str(value) if isinstance(value, Exception) else ""
            if value is not None and not isinstance(value, Exception):
                try:
                    values[name] = _vector(value, channel)
                except (TypeError, ValueError) as error:
                    if strict:
                        raise
                    reason = str(error).rstrip(".")
            if np.isnan(values[name]).any():
                remarks.append(f"{name} is missing{f' ({reason})' if reason else ''}.")
        return values, remarks


def _vector(value: Any, channel: Channel) -> np.ndarray:
    if isinstance(value, list | tuple):
        value = [np.nan if item is None else item for item in value]
    array = numbers(value, f"The value of {channel.name}").ravel()
    if array.size != channel.size and not (array.size == 1 and np.isnan(array[0])):
        raise ValueError(f"{channel.name} needs {channel.size} value(s), not {array.size}.")
    usable = np.isin(array, (0, 1)) if channel.name == AUTOMATIC else np.isfinite(array)
    return np.where(usable, array, np.full(channel.size, np.nan))
