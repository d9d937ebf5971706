"""Goals whose roots are rounded at their bounds, so that a plan can go there."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from recede.model.roots import Rounding
from recede.problem.goals import Goals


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
            for side, tighter in (("lower", np.fmax), ("upper", np.fmin)):
                signal, declared = getattr(bound, side), getattr(layout, side)
                edge = np.where(declared / layout.scale == edges, declared, np.nan)[where]
                if signal.levels is not None and (tighter(signal.levels, edge) != signal.levels).any():
                    signal = replace(signal, levels=tighter(signal.levels, edge))
                    limits[index] = replace(limits[index], **{side: signal})
    return replace(goals, limits=tuple(limits))
