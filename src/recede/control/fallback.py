"""The move that a controller hands out when its solve has failed."""

from __future__ import annotations

import numpy as np

from recede.control import excess
from recede.control.diagnosis import diagnose
from recede.control.inputs import clip_input, input_limits
from recede.control.move import Move
from recede.control.plan import Plan, later
from recede.lowering.transcription import Transcription
from recede.methods.runner import Outcome
from recede.methods.status import Status
from recede.problem.goals import Goals


def fallback(
    outcome: Outcome,
    transcription: Transcription,
    goals: Goals,
    time: float,
    x: np.ndarray,
    last_input: np.ndarray,
    last_plan: Plan | None,
) -> Move:
    """The last plan from this instant on, or else the last input held, brought within the input limits.

    Of a tree of plans it follows the scenario that came nearest to the state.
    """
    assert outcome.failure is not None
    system, times = goals.system, time + transcription.times
    parameters = goals.parameter_values(times)
    last_plan = last_plan and last_plan._nearest(x, time)
    if last_plan is None or not (np.isfinite(last_plan._u).all() and np.isfinite(last_plan._x).all()):
        last_plan = Plan(system, times[:2], np.array([x, x]), last_input[None], parameters)
    plan = later(last_plan, times, parameters)
    previous, bounds = last_input, input_limits(goals)
    for u, instant, spacing in zip(plan._u, times, transcription.spacing, strict=False):
        clip_input(u, previous, bounds, instant, spacing)
        previous = u
    move = Move(system.u.unpack(plan._u[0].copy()), time, outcome, None)
    move.ok, move.plan, move.cost = False, plan._spread(goals.branches, transcription.tree), np.nan
    move.status, move.message = diagnose(outcome.failure, outcome.iterations)
    move.violations = excess.violations(outcome.failure.point) if move.status is Status.INFEASIBLE else {}
    return move
