"""Cost terms that no input can change within the horizon."""

from __future__ import annotations

import casadi as ca
import numpy as np

from recede.model.numeric import dependence
from recede.problem.bound_terms import Cost
from recede.problem.goals import Goals


def out_of_reach(goals: Goals, steps: int) -> list[Cost]:
    """By the structure of the equations alone. With a terminal cost, the horizon has no end."""
    system = goals.system
    passive = [cost for cost in goals.terms if not cost.reached]
    if not passive:
        return []
    variables = ca.vertcat(*system.arguments[:3])
    rates, equations = dependence(system.f, variables), dependence(system.g, variables)
    states, algebraic = slice(system.x.size), slice(system.x.size, system.x.size + system.z.size)
    reached = np.append(np.zeros(algebraic.stop), np.ones(system.u.size))
    for _ in range(steps if system.discrete and not goals.terminal else system.x.size + 1):
        before = reached.sum()
        reached[algebraic] = (equations @ reached).any()  # all at once, which errs towards silence
        reached[states] = rates @ reached > 0
        if reached.sum() == before:
            break
    reached[algebraic] = (equations @ reached).any()
    return [c for c in passive if not (dependence(system.expression(c.quantity), variables) @ reached).any()]
