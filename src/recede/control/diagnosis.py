"""Why a solve failed, in the user's names."""

from __future__ import annotations

import numpy as np

from recede.control.excess import Excess, excesses
from recede.control.kinks import ROOT_ADVICE, kink, steep_bound
from recede.control.plan import Plan, plan_of
from recede.lowering.engine import Fault
from recede.lowering.horizon import Solution
from recede.lowering.native import Stop
from recede.lowering.schemes import RK4
from recede.methods.runner import Failure
from recede.methods.status import Status, after_iterations, status_of

_ROUND_OFF = 1e-10  # of a scaled limit
_BLOWN_UP = 1e3  # a scaled gap between a prediction and the next state
_MOST_CHECKED = 1000  # nodes
_UNFINISHED = {
    Stop.TIME_LIMIT: ("The time limit ran out", "Allow more time, or use RTI."),
    Stop.ITERATION_LIMIT: ("The iteration limit was reached", "Raise max_iterations."),
    Stop.NOT_CONTRACTING: (
        "Gauss-Newton does not contract, as happens when the tracking errors stay large. It gave up",
        "The default method and InteriorPoint use second derivatives.",
    ),
    Stop.UNBOUNDED: ("The plan grew without bound", "Bound the inputs, or penalise them."),
    Stop.QP_FAILED: (
        "The quadratic subproblem was too ill-conditioned to solve",
        "Give every input some weight, or shorten the horizon of an unstable plant.",
    ),
    Stop.NO_PROGRESS: (
        "The solver made no more progress",
        "Look for kinks or jumps in the model, or loosen tol.",
    ),
}
_STALLED = (Stop.ITERATION_LIMIT, Stop.NOT_CONTRACTING, Stop.NO_PROGRESS)


def diagnose(failure: Failure, iterations: int) -> tuple[Status, str]:
    point, stop = failure.point, failure.stop
    if failure.fault is not None:
        return Status.MODEL_ERROR, _model_fault(failure, failure.fault)
    broken = _hard(excesses(point))
    if stop is Stop.INFEASIBLE:  # maybe by a little, compared with the size of the variable
        broken = broken or _hard(excesses(point, _ROUND_OFF))
    if stop is Stop.INFEASIBLE and broken:
        rates_only = all(excess.bound.kind == "rate" for excess in broken)
        advice = "Widen it, or check last_input." if rates_only else "Make it soft, or widen it."
        return Status.INFEASIBLE, f"No plan keeps every hard limit: {_describe(broken, point)}. {advice}"
    plan = plan_of(point)
    if stop not in (Stop.TIME_LIMIT, Stop.ITERATION_LIMIT) and (unsolvable := _unsolvable(point, plan)):
        return Status.MODEL_ERROR, unsolvable
    stop = stop if stop in _UNFINISHED else Stop.NO_PROGRESS
    what, advice = _UNFINISHED[stop]
    if stop is not Stop.TIME_LIMIT and (steep := steep_bound(point, plan)):
        advice = steep
    elif stop in _STALLED and (found := kink(point, plan)):
        advice = found if stop is Stop.NO_PROGRESS else f"{found} Otherwise: {advice}"
    if isinstance(point.transcription.pieces.scheme, RK4) and abs(failure.defects).max() > _BLOWN_UP:
        advice = "RK4 is unstable on a stiff model: use Radau, or more steps."
    left = [text for text in (_largest_defect(point, failure.defects), _describe(broken, point)) if text]
    where = f" There, {' and '.join(left)}." if left else ""
    return status_of(stop), f"{what} {after_iterations(iterations)}.{where} {advice}"


def _when(point: Solution, step: float) -> str:
    times = point.transcription.times
    time = point.time + np.interp(step, np.arange(len(times)), times)
    place = f"at step {step:g}" if step == int(step) else f"between steps {int(step)} and {int(step) + 1}"
    return f"{place} (time {time:g})"


def _hard(found: list[Excess]) -> list[Excess]:
    return [excess for excess in found if excess.bound.soft == np.inf]


def _describe(found: list[Excess], point: Solution) -> str:
    sentences: dict[int, str] = {}
    for excess in found:
        kind = "rate limit" if excess.bound.kind == "rate" else f"{excess.side} limit"
        name = f" ({excess.bound.name!r})" if excess.bound.named else ""
        limit = abs(excess.limit) if excess.bound.kind == "rate" else excess.limit
        sentences.setdefault(
            id(excess.bound),
            f"the {kind} on {excess.label}{name} of {limit:.6g} is first missed "
            f"{_when(point, excess.step)} by {excess.amount:.4g}{point.scenario(excess.node)}",
        )
    return "; ".join(list(sentences.values())[:3])


def _unsolvable(point: Solution, plan: Plan) -> str:
    """A solver that iterates on the algebraic variables just stalls where they have no solution."""
    t, system = point.transcription, point.transcription.system
    if not (system.z.size and np.isfinite(point.z).all()):
        return ""
    (x, u, p), guess = plan._paths, None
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
        return f"The model cannot be evaluated {where}: {reason}." + f" {ROOT_ADVICE}" * ("sqrt(" in reason)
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
        return (
            f"The model's equations are singular {where}: {label} does not determine its variable there. "
            f"{steep_bound(point, plan_of(point))}"
        ).strip()
    amount = abs(residuals[worst]) * (system.x.scale[index] if kind == "x" else 1.0)
    return (
        f"The model's equations could not be solved {where}: {label} stays off by {amount:.3g}. "
        "Take more steps per interval, or bound the states to where the model holds."
    )
