"""The hard limits on the inputs, and an input brought within them."""

from __future__ import annotations

from typing import Any

import numpy as np

from recede.problem.bound_terms import Bound
from recede.problem.goals import Goals


def input_limits(goals: Goals) -> list[Bound]:
    """In the order to clip by: where they conflict, the later one wins."""
    hard = [b for b in goals.limits if b.soft == np.inf and b.variable and b.variable[0] == "u"]
    return [bound for kind in ("rate", "limit", "declared") for bound in hard if bound.kind == kind]


def limits_to_clip(goals: Goals) -> list[Bound]:
    """For a solver's input: none if it has only declared bounds, which solvers keep exactly."""
    bounds = input_limits(goals)
    return bounds if any(bound.kind != "declared" for bound in bounds) else []


def input_bounds(goals: Goals, times: Any) -> np.ndarray:
    """The lower and the upper declared bounds, each with a row for each time."""
    return np.concatenate([b.sample(times) for b in input_limits(goals) if b.kind == "declared"], axis=-1)


def clip_input(
    u: np.ndarray, previous: np.ndarray, bounds: list[Bound], time: float, spacing: float = 1.0
) -> None:
    """In place, in the user's units. `spacing` is the number of samples since `previous`."""
    values, before = u.tolist(), previous.tolist()
    for bound in bounds:
        for i, lower, upper in bound.by_variable(time):
            if bound.kind == "rate":
                lower, upper = before[i] + spacing * lower, before[i] + spacing * upper
            values[i] = min(max(values[i], lower), upper)
    u[:] = values
