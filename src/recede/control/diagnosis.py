"""Why a solve failed, in the user's names."""

from __future__ import annotations

import numpy as np

from recede.control.excess import Excess, excesses
from recede.control.plan import plan_of
from recede.lowering.engine import Fault
from recede.lowering.horizon import Solution
from recede.lowering.native import Stop
from recede.lowering.schemes import RK4
from recede.methods.runner import Failure
from recede.methods.status import Status

_ROUND_OFF = 1e-10  # of a scaled limit
_BLOWN_UP = 1e3  # a scaled gap between a prediction and the next state
_NEAR = 1e-3  # to a bound, as a share of the state's scale
_MOST_CHECKED = 1000  # nodes
_UNFINISHED = {
    Stop.TIME_LIMIT: (Status.TIME_LIMIT, "The time limit ran out", "Allow more time, or use RTI."),
    Stop.ITERATION_LIMIT: (
        Status.ITERATION_LIMIT,
        "The iteration limit was reached",
        "Raise max_iterations, or look for kinks or jumps in the model.",
    ),
    Stop.NOT_CONTRACTING: (
        Status.NOT_CONTRACTING,
        "Gauss-Newton does not contract, as happens when the tracking errors stay large. It gave up",
        "The default method and InteriorPoint use second derivatives.",
    ),
    Stop.UNBOUNDED: (Status.UNBOUNDED, "The plan grew without bound", "Bound the inputs, or penalise them."),
    Stop.QP_FAILED: (
        Status.NO_PROGRESS,
        "The quadratic subproblem was too ill-conditioned to solve",
        "Give every input some weight, or shorten the horizon of an unstable plant.",
    ),
    Stop.NO_PROGRESS: (
        Status.NO_PROGRESS,
        "The solver made no more progress",
        "Look for kinks or jumps in the model, or loosen tol.",
    ),
}


def diagnose(failure: Failure, iterations: int) -> tuple[Status, str]:
    point = failure.point
    if failure.fault is not None:
        message = _model_fault(failure, failure.fault)
        advice = _steep_bound(point) if "singular" in message else ""
        return Status.MODEL_ERROR, f"{message} {advice}".strip()
    broken = _broken_limits(excesses(point), point)
    if failure.stop is Stop.INFEASIBLE:  # by a little, compared with the size of the variable
        broken = broken or _broken_limits(excesses(point, _ROUND_OFF), point)
    if failure.stop is Stop.INFEASIBLE and broken:
        return Status.INFEASIBLE, f"No plan keeps every hard limit: {broken}. Make it soft, or widen it."
    if failure.stop not in (Stop.TIME_LIMIT, Stop.ITERATION_LIMIT) and (unsolvable := _unsolvable(point)):
        return Status.MODEL_ERROR, unsolvable
    status, what, advice = _UNFINISHED.get(failure.stop, _UNFINISHED[Stop.NO_PROGRESS])
    if failure.stop is not Stop.TIME_LIMIT:
        advice = _steep_bound(point) or advice
    if isinstance(point.transcription.pieces.scheme, RK4) and abs(failure.defects).max() > _BLOWN_UP:
        advice = "RK4 is unstable on a stiff model: use Radau, or more steps."
    left = [text for text in (_largest_defect(point, failure.defects), broken) if text]
    where = f" There, {' and '.join(left)}." if left else ""
    return status, f"{what} after {iterations} iteration{'s' * (iterations != 1)}.{where} {advice}"


def _when(point: Solution, step: float) -> str:
    times = point.transcription.times
    time = point.time + np.interp(step, np.arange(len(times)), times)
    place = f"at step {step:g}" if step == int(step) else f"between steps {int(step)} and {int(step) + 1}"
    return f"{place} (time {time:g})"


def _broken_limits(found: list[Excess], point: Solution) -> str:
    sentences: dict[int, str] = {}
    for excess in found:
        if excess.bound.soft == np.inf:
            kind = "rate limit" if excess.bound.kind == "rate" else f"{excess.side} limit"
            name = f" ({excess.bound.name!r})" if excess.bound.named else ""
            limit = abs(excess.limit) if excess.bound.kind == "rate" else excess.limit
            sentences.setdefault(
                id(excess.bound),
                f"the {kind} on {excess.label}{name} of {limit:.6g} is first missed "
                f"{_when(point, excess.step)} by {excess.amount:.4g}{point.scenario(excess.node)}",
            )
    return "; ".join(list(sentences.values())[:3])


def _unsolvable(point: Solution) -> str:
    """A solver that iterates on the algebraic variables just stalls where they have no solution."""
    t, system = point.transcription, point.transcription.system
    if not (system.z.size and np.isfinite(point.z).all()):
        return ""
    plan, guess = plan_of(point), None
    x, u, p = plan._paths
    for node in range(1, len(t.tree.stage))[:_MOST_CHECKED]:
        scenario, step = t.tree.typical[node], int(t.tree.stage[node]) - 1
        try:
            guess = system.consistent(
                x[scenario, step], u[scenario, step], p[scenario, step], plan.time[step], guess
            )
        except ValueError as error:
            where = _when(point, step) + point.scenario(node)
            return f"The model's equations could not be solved {where}. {error}"
    return ""


def _steep_bound(point: Solution) -> str:
    """Solvers crawl beside a bound at which the model has no slope, as when a tank runs empty."""
    system, plan = point.transcription.system, plan_of(point)
    near = plan._x - system.x.lower < _NEAR * system.x.scale
    if not near.any():
        return ""
    x = np.where(near.any(axis=0), system.x.lower, plan._x[0])
    reason = system.explain(x, system.z.value, plan._u[0], plan._p[0], plan.time[0])
    if reason is None:
        return ""
    return (
        f"The plan reaches a bound at which the model breaks down ({reason}). Raise that bound a little, "
        "or smooth the model there: h / (h**2 + e**2) ** 0.25 stands for sqrt(h) above a small level e."
    )


def _largest_defect(point: Solution, defects: np.ndarray) -> str:
    t = point.transcription
    gaps = np.nan_to_num(abs(defects[t.node_states[1:, : t.system.x.size]]))
    edge, state = np.unravel_index(gaps.argmax(), gaps.shape)
    if gaps[edge, state] < 1e-7:
        return ""
    amount = gaps[edge, state] * t.system.x.scale[state]
    where = _when(point, t.tree.stage[edge + 1]) + point.scenario(int(edge) + 1)
    return f"the equation for {t.system.x.labels[state]} is off by {amount:.3g} {where}"


def _model_fault(failure: Failure, fault: Fault) -> str:
    point = failure.point
    t, system = point.transcription, point.transcription.system
    draft = t.drafts[fault.placement]
    places = t.places[fault.placement]
    step = int(places.steps[fault.path])
    where = f"in the interval after step {step}" if fault.placement == 0 else f"at step {step}"
    where += f" (time {point.time + t.times[step]:g}){point.scenario(places.owners[fault.path])}"
    quantities = [point.goals.costs[slot.term].quantity for slot in draft.slots if slot.kind == "weight"]
    quantities += [point.goals.limits[rows.limit].quantity for rows in draft.rows]
    if reason := draft.explain(fault, quantities, at_node=fault.placement != 0):
        return f"The model cannot be evaluated {where}: {reason}."
    residuals = draft.piece.function(fault.xu, fault.w, fault.data)[0].full().ravel()
    if failure.stop is Stop.NON_FINITE and np.isfinite(residuals).all():
        return (
            f"The prediction or a second derivative is not finite {where}. "
            "If the model is stiff or unstable, use Radau or more steps; "
            "otherwise bound the states away from singular points."
        )
    if failure.stop is Stop.BAD_PIVOT:
        matrix = t.blocks[fault.placement].stage_matrix(fault.jacobian).toarray()
        worst = int(abs(np.linalg.svd(np.nan_to_num(matrix))[0][:, -1]).argmax())
    else:
        worst = int(np.nan_to_num(abs(residuals), nan=np.inf).argmax())
    kind, index = draft.equation_labels[worst]
    label = draft.equation_name(worst)
    if failure.stop is Stop.BAD_PIVOT:
        return f"The model's equations are singular {where}: {label} does not determine its variable there."
    amount = abs(residuals[worst]) * (system.x.scale[index] if kind == "x" else 1.0)
    return (
        f"The model's equations could not be solved {where}: {label} stays off by {amount:.3g}. "
        "Take more steps per interval, or bound the states to where the model holds."
    )
