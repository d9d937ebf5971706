"""Which limits a solution breaks, where, and by how much."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from recede.control.plan import Plan
from recede.lowering.horizon import Solution
from recede.problem.bound_terms import Bound

_BROKEN = 1e-7  # scaled


@dataclass(frozen=True)
class Excess:
    bound: Bound
    label: str  # of the element
    side: str
    step: float  # with a fraction inside an interval
    limit: float
    amount: float
    node: int  # which tells the scenario


def _values_and_sides(solution: Solution, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return solution.rows[rows], solution.lower[rows], solution.upper[rows]


def excesses(solution: Solution, least: float = _BROKEN) -> list[Excess]:
    """For each limit that is broken: its first excess and its largest. Earliest first."""
    found = []
    for group in solution.transcription.limit_rows:
        values, lower, upper = _values_and_sides(solution, group.rows)
        gap = np.maximum(values - upper, lower - values)
        if not (broken := gap > least).any():
            continue
        bound, amounts = solution.goals.limits[group.limit], np.where(broken, gap * group.scale, 0.0)
        first = np.zeros_like(amounts)
        steps = group.places.steps
        earliest = steps == steps[broken.any(axis=(1, 2))][0]
        step = broken[earliest].any(axis=(0, 2)).argmax()
        first[earliest, step] = amounts[earliest, step]
        for among in (first, amounts):
            where, step, element = place = np.unravel_index(among.argmax(), among.shape)
            above, inside = values[place] > upper[place], 0.0
            if group.fraction is not None:
                begin, end = solution.edges[steps[where], step : step + 2]
                inside = begin + group.fraction * (end - begin)
            found.append(
                Excess(
                    bound,
                    bound.quantity.labels[group.elements[element]],
                    "upper" if above else "lower",
                    float(steps[where] + inside),
                    float((upper if above else lower)[place] * group.scale[element]),
                    float(amounts[place]),
                    int(group.places.owners[where]),
                )
            )
    return sorted(found, key=lambda excess: excess.step)


def evaluated(solution: Solution, plan: Plan) -> Solution:
    """With the true values of the limits at the samples, where a solver has only their linearisation."""
    rows = solution.rows.copy()
    for group in solution.transcription.limit_rows:
        bound = solution.goals.limits[group.limit]
        if group.fraction is None and (bound.variable is None or bound.variable[0] == "z"):
            scenarios = plan._scenarios(bool(bound.reached[group.elements].any()))
            values = np.array([each._values(bound.quantity) for each in scenarios])
            values = values[:, group.places.span][..., group.elements] / group.scale
            where = group.rows[group.places.grid, 0]
            rows[where] = np.where(np.isnan(values), rows[where], values)
    return replace(solution, rows=rows)


def penalties(solution: Solution) -> float:
    total = 0.0
    for group in solution.transcription.limit_rows:
        if (weight := solution.goals.limits[group.limit].soft) < np.inf:
            values, lower, upper = _values_and_sides(solution, group.rows)
            amounts = np.maximum(0, np.maximum(values - upper, lower - values)) * group.scale
            total += weight * float(solution.odds[group.places.owners] @ amounts.sum(axis=(1, 2)))
    return total


def violations(solution: Solution) -> dict[str, float]:
    largest: dict[str, float] = {}
    for excess in excesses(solution):
        largest[excess.bound.name] = max(excess.amount, largest.get(excess.bound.name, 0.0))
    return largest
