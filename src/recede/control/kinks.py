"""Places on a plan where the problem has no slope, and solvers therefore stall."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from recede.control.plan import Plan
from recede.lowering.horizon import Solution
from recede.model.expressions import nodes, operands, text
from recede.problem.bound_terms import Bound, Cost

_AT_BOUND = 1e-3  # as a share of the variables' scales
_NEAR = 0.1  # to a kink, likewise; a plan that passes through one counts as this near
_SWITCHES = (ca.OP_FABS, ca.OP_SIGN, ca.OP_FMIN, ca.OP_FMAX, ca.OP_LT, ca.OP_LE)
_SMOOTH = (
    "Smooth it over a small width e: sqrt(a**2 + e**2) stands for abs(a), tanh(a / e) for a switch, and "
    "(a + b + sqrt((a - b)**2 + e**2)) / 2 for maximum(a, b). A table takes smooth=True. "
    "Write a saturation as a bound."
)
_LIFT = (
    "To minimise abs(a) exactly, minimise a further input s under Limit(s - a, lower=0) and "
    "Limit(s + a, lower=0); for maximum(a, b), limit s - a and s - b. "
    "Or smooth it: sqrt(a**2 + e**2) stands for abs(a)."
)
ROOT_ADVICE = (
    "If a root may reach 0, as when a tank runs empty, declare that bound, as in bounds=(0, None), and use "
    "Radau. Or smooth it: h / (h**2 + e**2) ** 0.25 stands for sqrt(h) above a small level e."
)


@dataclass(frozen=True, eq=False)
class _Switch:
    left: ca.SX
    right: ca.SX
    owner: str
    advice: str


def steep_bound(point: Solution, plan: Plan) -> str:
    """Solvers crawl beside a bound at which the model has no slope."""
    system = point.transcription.system
    near = plan._x - system.x.lower < _AT_BOUND * system.x.scale
    if not near.any():
        return ""
    x = np.where(near.any(axis=0), system.x.lower, plan._x[0])
    reason = system.explain(x, system.z.value, plan._u[0], plan._p[0], plan.time[0])
    if reason is None:
        return ""
    return f"The plan reaches a bound at which the model breaks down ({reason}). {ROOT_ADVICE}"


def kink(point: Solution, plan: Plan) -> str:
    """The kink or jump that is nearest to the plan, if any is near, and what to do about it."""
    system, switches = point.transcription.system, _switches(point)
    if not switches or not np.isfinite(point.z).all():
        return ""
    margins = ca.vertcat(*(switch.left - switch.right for switch in switches))
    scale = np.concatenate([system.x.scale, system.z.scale, system.u.scale])
    ranges = ca.fabs(ca.jacobian(margins, ca.vertcat(*system.arguments[:3]))) @ scale
    function = ca.Function("margins", system.arguments, [ca.densify(margins), ca.densify(ranges)])
    values, sizes = (each.T for each in plan._along(function, system.z.size > 0))
    with np.errstate(all="ignore"):
        distances = np.nan_to_num(abs(values) / sizes, nan=np.inf, posinf=np.inf)
    crosses = (np.roll(values, 1, axis=1) * values < 0) & (sizes > 0)
    crosses[:, 0] = False
    distances[crosses] = np.minimum(distances[crosses], _NEAR)
    index, step = np.unravel_index(distances.argmin(), distances.shape)
    if distances[index, step] > _NEAR:
        return ""
    switch = switches[index]
    return (
        f"At step {step} the plan meets a kink or a jump in {switch.owner}, where {text(switch.left)} = "
        f"{text(switch.right)}. Solvers stall if the optimum lies on one. {switch.advice}"
    )


def _switches(point: Solution) -> list[_Switch]:
    system, goals = point.transcription.system, point.goals
    rows = zip(ca.vertcat(system.f, system.g).nonzeros(), system.row_labels, strict=True)
    parts = [(row, label, _SMOOTH) for row, label in rows]
    terms: list[Cost | Bound] = [*goals.terms, *goals.limits]
    for term in terms:
        advice = _LIFT if term.kind == "minimize" else _SMOOTH
        parts += [(row, term.label, advice) for row in system.expression(term.quantity).nonzeros()]
    found: list[_Switch] = []
    seen: set[int] = set()
    for row, owner, advice in parts:
        graph = nodes([row], skip=seen)
        seen |= graph.keys()
        for node in (node for node in graph.values() if node.op() in _SWITCHES):
            left, right = sorted([*operands(node), ca.SX(0)][:2], key=ca.SX.is_constant)
            found.append(_Switch(left, right, owner, advice))
    return found
