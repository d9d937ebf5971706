"""Derivatives of an optimal plan and its cost, in the user's names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from recede.methods.converged import Converged
from recede.methods.runner import Runner
from recede.methods.sensitivity import Derivatives
from recede.model.names import unknown
from recede.model.variables import Variable, numbers
from recede.problem.tree import Branches


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of a move's `cost`, and of its `plan` by the name of a state or an input.

    Each is shaped like the move's own. A derivative to a vector variable has a further, last axis.
    """

    plan: dict[str, np.ndarray]
    cost: Any


def derivatives_of(runner: Runner, solved: bool) -> Derivatives:
    """`solved` says that the runner still holds the solution of a successful move."""
    if not isinstance(runner, Converged):
        raise ValueError("Sensitivities need a converged plan: use SQP, InteriorPoint or Ipopt.")
    if not solved:
        raise ValueError("Sensitivities belong to a successful move. Ask for them before the next prepare.")
    derivatives = Derivatives(runner.horizon)
    if not derivatives.exist:
        raise ValueError(
            "This optimum is not unique or not strict, so it has no derivatives. "
            "Give every input some weight."
        )
    return derivatives


def sensitivity(derivatives: Derivatives, to: str | Mapping[str, Any]) -> Sensitivity:
    t, branches = derivatives.horizon.transcription, derivatives.horizon.goals.branches
    system = t.system
    known = {**system.x.variables, **system.p.variables}
    if not isinstance(to, str | Mapping):
        raise TypeError(f"Give the name of a state or parameter, or a dict of their changes, not {to!r}.")
    for name in [to] if isinstance(to, str) else to:
        if name not in known:
            raise unknown(name, known, "state or parameter")

    def along(change: Mapping[str, Any]) -> tuple[dict[str, np.ndarray], float]:
        state, parameters = np.zeros(system.x.size), np.zeros((len(branches.values), system.p.size))
        for name, value in change.items():
            target = state if known[name].kind == "x" else parameters
            target[..., known[name].slice] = _checked(known[name], value, branches)
        z, cost = derivatives.along(state, parameters)
        plan = system.x.unpack(z[t.all_states[..., : system.x.size]] * system.x.scale)
        plan |= system.u.unpack(z[t.all_inputs] * system.u.scale)
        return {name: np.moveaxis(v, 0, -1) if branches.names else v[0] for name, v in plan.items()}, cost

    if not isinstance(to, str):
        return Sensitivity(*along(to))
    if known[to].scalar:
        return Sensitivity(*along({to: 1.0}))
    plans, costs = zip(*(along({to: unit}) for unit in np.eye(known[to].size)), strict=True)
    return Sensitivity(
        {name: np.stack([plan[name] for plan in plans], -1) for name in plans[0]}, np.array(costs)
    )


def _checked(variable: Variable, change: Any, branches: Branches) -> np.ndarray:
    """One change, or for an uncertain parameter a row for each branch."""
    if variable.name not in branches.names:
        return variable.check(change)
    values, count = numbers(change, f"The change of {variable.name}"), len(branches.values)
    if values.ndim < (1 if variable.scalar else 2):
        return variable.check(change)
    if len(values) != count:
        raise ValueError(f"Give one change of {variable.name}, or one for each of the {count} branches.")
    return np.array([variable.check(row) for row in values])
