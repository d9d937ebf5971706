"""The set points of a steady-state target, as the user writes them and bound to a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import casadi as ca

from recede.model.names import unknown
from recede.model.system import Quantity
from recede.problem.bound_terms import Binder
from recede.problem.options import check_positive
from recede.problem.signals import Signal, as_source


@dataclass(frozen=True, eq=False)
class SteadyTarget:
    """The steady state that meets `setpoints`, found anew at every sample from the estimated disturbances.

    Every `Track` without a set point follows it. It keeps the controller's limits, and comes as near as it
    can to a set point that is out of reach. Among equally good ones it is the nearest to the last target.

    When not all set points can be met, each miss counts in proportion to its size, relative to the typical
    size of its quantity, times its entry in `priorities` (default 1).
    """

    setpoints: Mapping[Any, Any]
    _: KW_ONLY
    priorities: Mapping[Any, float] | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.setpoints, "items"):
            raise TypeError(f"SteadyTarget takes a dict of {{output: set point}}, not {self.setpoints!r}.")
        if not len(self.setpoints):
            raise ValueError("SteadyTarget needs at least one {output: set point} entry.")
        if not (self.priorities is None or hasattr(self.priorities, "items")):
            raise TypeError(f"priorities must be a dict of {{output: number}}, not {self.priorities!r}.")
        setpoints = {}
        for what, value in self.setpoints.items():
            if not isinstance(what, str | ca.SX):
                raise TypeError(f"The keys of a SteadyTarget are names or expressions, not {what!r}.")
            setpoints[what] = as_source(value, f"The target's set point of {what}")
        priorities = {}
        for what, value in ({} if self.priorities is None else self.priorities).items():
            if str(what) not in map(str, setpoints):
                raise unknown(what, map(str, setpoints), "set point of the target")
            priorities[str(what)] = check_positive(value, f"The priority of {what}")
        object.__setattr__(self, "setpoints", setpoints)
        object.__setattr__(self, "priorities", priorities)


@dataclass(frozen=True, eq=False)
class Aim:
    quantity: Quantity
    setpoint: Signal
    priority: float

    def with_setpoint(self, value: Any) -> Aim:
        return replace(self, setpoint=Signal.of(value, self.setpoint.size, self.setpoint.what))


def bind_target(binder: Binder, target: Any) -> tuple[Aim, ...]:
    if target is None:
        return ()
    if not isinstance(target, SteadyTarget):
        raise TypeError(f"target must be SteadyTarget({{output: set point}}), not {target!r}.")
    aims = []
    for what, value in target.setpoints.items():
        quantity = binder.system.quantity(what)
        binder.reached(quantity, "samples", f"The target's {quantity.name}")
        setpoint = Signal.of(value, quantity.size, f"The target's set point of {quantity.name}")
        aims.append(Aim(quantity, setpoint, (target.priorities or {}).get(str(what), 1.0)))
    return tuple(aims)
