"""Goals whose roots are rounded at their bounds, so that a plan can go there."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recede.model.roots import Rounding
from recede.problem.goals import Goals
from recede.problem.signals import Signal, check_limits


def with_rounded_roots(goals: Goals) -> Goals:
    """For the solvers alone: simulations and guarantees keep the model as it was written."""
    system, rounding = goals.system, Rounding(goals.system)

    def each(terms: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(replace(term, quantity=rounding.quantity(term.quantity)) for term in terms)

    costs, limits, aims = each(goals.costs), each(goals.limits), each(goals.aims)
    if (other := rounding.system()) is system:
        return goals
    steep = [
        rounding.found.get(symbol.element_hash(), np.nan) / scale
        for layout in (system.x, system.u)
        for symbol, scale in zip(layout.symbol.nonzeros(), layout.scale, strict=True)
    ]
    return replace(goals, system=other, costs=costs, limits=limits, aims=aims, steep=np.array(steep))


def within_roots(goals: Goals, steep: np.ndarray | float) -> Goals:
    """Keeps the bounds at which roots were rounded through an update, since beyond them that is no root."""
    if not isinstance(steep, np.ndarray):
        return goals
    system, limits = goals.system, list(goals.limits)
    parts = {"x": (system.x, steep[: system.x.size]), "u": (system.u, steep[system.x.size :])}
    for index, bound in enumerate(limits):
        if bound.kind == "declared" and bound.variable and bound.variable[0] in parts:
            (layout, edges), where = parts[bound.variable[0]], bound.variable[1]
            lower, upper = (
                np.where(side / layout.scale == edges, side, np.nan)[where]
                for side in (layout.lower, layout.upper)
            )
            low, high = _capped(bound.lower, np.fmax, lower), _capped(bound.upper, np.fmin, upper)
            if low is not bound.lower or high is not bound.upper:
                check_limits(low, high, bound.label)
                limits[index] = replace(bound, lower=low, upper=high)
    return replace(goals, limits=tuple(limits))


def _capped(signal: Signal, tighter: np.ufunc, edge: np.ndarray) -> Signal:
    """The very same signal if it never passes `edge`, which is NaN where there is none."""
    if signal.levels is not None:
        levels = tighter(signal.levels, edge)
        return signal if (levels == signal.levels).all() else replace(signal, levels=levels)
    if np.isnan(edge).all() or isinstance(signal.source, _Capped):
        return signal
    return replace(signal, source=_Capped(signal, tighter, edge))


@dataclass(frozen=True, eq=False)
class _Capped:
    """A class and not a closure, so that it can be pickled."""

    signal: Signal
    tighter: np.ufunc
    edge: np.ndarray

    def __call__(self, time: float) -> np.ndarray:
        return self.tighter(self.signal.sample([time])[0], self.edge)
