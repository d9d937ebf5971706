"""Integrating disturbances: states that stand still in the model, and that an estimator moves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from recede.model.names import unknown
from recede.model.scaling import typical_change
from recede.model.system import System
from recede.model.variables import numbers

if TYPE_CHECKING:
    from recede.model.model import Model


@dataclass(frozen=True, eq=False)
class Disturbance:
    """`gain` times the state of this disturbance is added to `subject`."""

    kind: str  # "output", "input" or "parameter"
    subject: str
    gain: np.ndarray


def add_disturbances(model: Model, system: System, requests: Mapping[str, Any]) -> None:
    """Changes `model`, a copy of the one that `system` was made from. `requests` are by kind."""
    wanted = [each for kind, names in requests.items() for each in _read(system, kind, names)]
    if not wanted:
        raise ValueError("Name at least one disturbance, as in with_disturbances(inputs=[...]).")
    for disturbance in wanted:
        subject, gain = disturbance.subject, disturbance.gain
        name, quantity = f"{subject}_disturbance", system.quantity(subject)
        if name in model._disturbances:
            raise ValueError(f"{subject!r} has a disturbance already.")
        state = model.state(
            name,
            0.0 if quantity.scalar else np.zeros(quantity.size),
            unit=quantity.unit if (gain == 1).all() else "",
            scale=typical_change(system, system.expression(quantity), parameters=True) / abs(gain),
        )
        _apply(model, disturbance, ca.DM(gain) * state)
        model._set_rates(state, state if model.discrete else ca.SX.zeros(quantity.size))
        model._disturbances[name] = disturbance


def _apply(model: Model, disturbance: Disturbance, shift: ca.SX) -> None:
    subject = disturbance.subject
    if subject in model._outputs:
        expression, unit = model._outputs[subject]
        model._outputs[subject] = (expression + shift, unit)
        return
    # A measured variable keeps its name and so includes its disturbance; the equations see it without.
    measured, symbol = disturbance.kind == "output", model[subject]

    def moved(expressions: list[ca.SX]) -> list[ca.SX]:
        return ca.substitute(expressions, [symbol], [symbol - shift if measured else symbol + shift])

    model._rates = dict(zip(model._rates, moved(list(model._rates.values())), strict=True))
    model._equations = moved(model._equations) if model._equations else []
    if not measured:
        model._outputs = {name: (moved([value])[0], unit) for name, (value, unit) in model._outputs.items()}
    elif model.discrete and subject in model._variables and model._variables[subject].kind == "x":
        for label, element in zip(model._variables[subject].labels, ca.vertsplit(shift), strict=True):
            model._rates[label] = model._rates[label] + element


def _read(system: System, kind: str, names: Any) -> list[Disturbance]:
    if names is None:
        return []
    if isinstance(names, str | ca.SX):
        names = [names]
    if not isinstance(names, Mapping | list | tuple):
        raise TypeError(f"{kind}s must be a list of names, or a dict of {{name: gain}}, not {names!r}.")
    choices = {
        "output": [*system.outputs, *system.x.variables, *system.z.variables],
        "input": list(system.u.variables),
        "parameter": list(system.p.variables),
    }[kind]
    found = []
    for what, value in names.items() if isinstance(names, Mapping) else ((each, 1.0) for each in names):
        name = system.name_of(what)
        if name not in choices or name in system.disturbances:
            if name.rpartition("[")[0] in choices:
                raise ValueError(
                    f"A disturbance acts on a whole variable, not on {name}. For one element of a measured "
                    "vector, name it with model.output first."
                )
            raise unknown(name, [each for each in choices if each not in system.disturbances], kind)
        size, gain = system.quantity(name).size, numbers(value, f"The gain of the disturbance on {name}")
        if gain.shape not in ((), (size,)) or not (np.isfinite(gain) & (gain != 0)).all():
            raise ValueError(
                f"The gain of the disturbance on {name} must be a finite number other than 0"
                f"{f', or {size} of them' if size > 1 else ''}, not {value!r}."
            )
        found.append(Disturbance(kind, name, np.broadcast_to(gain, size).copy()))
    return found
