"""Control by solving to convergence at every sample."""

from __future__ import annotations

from time import perf_counter

import numpy as np

from recede.lowering.block import FIRST, SECOND
from recede.lowering.horizon import Horizon
from recede.lowering.native import Stop
from recede.lowering.transcription import Transcription
from recede.methods.options import SQP, InteriorPoint, Ipopt
from recede.methods.runner import MODEL_FAULTS, Failure, Outcome, Runner
from recede.methods.solvers import Report, solve
from recede.problem.goals import Goals

_FINAL = (Stop.OK, Stop.TIME_LIMIT, Stop.ITERATION_LIMIT)


class Converged(Runner):
    def __init__(
        self,
        method: SQP | InteriorPoint | Ipopt,
        transcription: Transcription,
        goals: Goals,
        time_limit: float,
    ) -> None:
        self.method, self._time_limit = method, time_limit
        first_order = isinstance(method, Ipopt) or (isinstance(method, SQP) and method.hessian != "auto")
        linear_solver = "auto" if isinstance(method, Ipopt) else method.linear_solver
        self.horizon = Horizon(transcription, goals, FIRST if first_order else SECOND, linear_solver)

    def prepare(self, goals: Goals, time: float, inputs: np.ndarray) -> None:
        self.horizon.move_to(goals, time, self.horizon.transcription.is_uniform)

    def feedback(self, start: np.ndarray, inputs: np.ndarray) -> Outcome:
        horizon = self.horizon
        deadline = perf_counter() + self._time_limit
        horizon.engine.start[:] = start
        iterations, failure = 0, None
        # From the last plan; then from the state alone; then, if the model cannot be evaluated, beside it.
        for attempt in range(0 if horizon.has_plan else 1, 3):
            if attempt:
                horizon.restart(inputs, nudge=attempt == 2)
            report = self.converge(attempt == 0, deadline)
            iterations += report.iterations
            if report.stop is Stop.OK:
                failure = None
                break
            if attempt < 2 or report.stop not in MODEL_FAULTS:
                failure = Failure.of(report.stop, horizon)
            if report.stop in _FINAL or (attempt and report.stop not in MODEL_FAULTS):
                break
        horizon.has_plan = report.stop in _FINAL
        first = horizon.engine.z[len(start) : len(start) + len(inputs)]
        return Outcome(first, report.solver, iterations, report.contracting, "", report.note, failure)

    def converge(self, warm: bool, deadline: float) -> Report:
        """From the iterate as it stands, with no second attempt."""
        horizon = self.horizon
        if not horizon.adaptive:
            return solve(self.method, horizon.engine, warm, deadline)
        horizon.control_error(may_merge=True)  # if the guess cannot be evaluated, the solve reports it
        iterations = 0
        # Steps are only split from here on, and their number is bounded, so this ends.
        while True:
            report, edges = solve(self.method, horizon.engine, warm, deadline), horizon.feed.edges
            report.iterations = iterations = iterations + report.iterations
            if report.stop is Stop.OK:
                report.stop = horizon.control_error(may_merge=False)
            if report.stop is not Stop.OK or np.array_equal(horizon.feed.edges, edges):
                report.note = report.note or horizon.inaccuracy
                return report
            warm = True
