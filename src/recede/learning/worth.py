"""What the uncertainty in each parameter costs a multi-stage controller."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from recede.control.regulator import Regulator

_STEP = 1e-3  # of a width, for a central difference


def cost_sensitivities(
    regulator: Regulator, x: np.ndarray, last: np.ndarray, columns: np.ndarray, relative: bool
) -> np.ndarray:
    """The slope of the last move's cost in the width of each of these parameters, about a fixed centre.

    With `relative`, a width is measured as a fraction of its centre. That move had the state `x` and
    followed the input `last`.
    """
    branches, parameters = regulator.goals.branches, regulator.system.p
    low, high = branches.values.min(axis=0), branches.values.max(axis=0)
    centre, slopes = (low + high) / 2, []
    for column in columns:
        own = branches.columns == column
        change = (branches.values - centre) * own  # that doubles the width
        spread = np.zeros((len(change), parameters.size))
        spread[:, branches.columns] = change
        by_name = parameters.unpack(spread)
        try:
            slope = regulator.sensitivity({name: by_name[name] for name in branches.names}).cost
        except ValueError:  # the plan is not unique, but its cost is
            wider, narrower = (_cost(regulator, x, last, sign * _STEP * change) for sign in (1, -1))
            slope = (wider - narrower) / (2 * _STEP)
        slopes.append(slope * (abs(centre[own]) if relative else 1) / (high - low)[own])
    return np.concatenate(slopes)


def _cost(regulator: Regulator, x: np.ndarray, last: np.ndarray, change: np.ndarray) -> float:
    other, branches, move = regulator.copy(on_failure="raise"), regulator.goals.branches, regulator.move
    assert move is not None
    other.pursue(replace(other.goals, branches=replace(branches, values=branches.values + change)))
    return other.step(x, last, move.time).cost
