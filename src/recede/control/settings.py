"""A controller's checked arguments, and the solver objects that follow from them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from recede.lowering.effort import check_size
from recede.lowering.pieces import Pieces
from recede.lowering.schemes import RK4, Map, Radau, checked_scheme
from recede.lowering.transcription import Transcription
from recede.methods.advanced import Advanced
from recede.methods.branched import Branched
from recede.methods.converged import Converged
from recede.methods.frozen import StoredJacobians
from recede.methods.ipopt import set_up_ipopt
from recede.methods.options import RTI, SQP, AdvancedStep, Ipopt, Method, converging
from recede.methods.realtime import RealTime
from recede.methods.runner import Runner
from recede.problem.goals import Goals
from recede.problem.options import check_choice, check_count, check_positive
from recede.problem.roots import with_rounded_roots
from recede.problem.tree import Branches

_LONGEST_HORIZON = 100_000
_LARGE_TREE = 100  # scenarios, beyond which so many limits are active that a barrier is quicker than SQP


@dataclass(frozen=True, eq=False)
class Settings:
    dt: float
    intervals: np.ndarray
    free_moves: int
    method: Method
    discretization: Radau | RK4 | None  # None for a discrete model
    time_limit: float
    on_failure: str
    _pieces: ClassVar[type[Pieces]] = Pieces

    @classmethod
    def of(cls, goals: Goals, dt: Any, horizon: Any, **options: Any) -> Settings:
        if goals.system.u.size == 0:
            raise ValueError("The model has no input to control. Declare one with model.input(name, value).")
        dt = check_positive(dt, "dt")
        intervals = _intervals(horizon, dt, goals.system.discrete)
        free_moves, time_limit = options["free_moves"], options["time_limit"]
        check_choice(options["on_failure"], "on_failure", ("raise", "fallback"))
        return cls(
            dt,
            intervals,
            len(intervals)
            if free_moves is None
            else check_count(free_moves, "free_moves", most=len(intervals)),
            checked_method(options["method"], goals),
            checked_scheme(options["discretization"], goals.system.discrete),
            np.inf if time_limit is None else check_positive(time_limit, "time_limit"),
            options["on_failure"],
        )

    def branched(self, goals: Goals, scenarios: Any) -> Goals:
        if goals.aims or goals.terminal:
            raise ValueError(
                f"scenarios cannot be combined with {'target' if goals.aims else 'terminal'}=, because each "
                "scenario has a steady state of its own. Give every Track its set point, and weigh the last "
                'step with at="end".'
            )
        return replace(goals, branches=Branches.of(scenarios, goals.system, len(self.intervals)))

    def solvable(self, goals: Goals) -> Goals:
        """A rounded root is very stiff, which only an implicit scheme can take."""
        return with_rounded_roots(goals) if isinstance(self.discretization, Radau) else goals

    def transcription(self, goals: Goals) -> Transcription:
        goals, scheme = self.solvable(goals), self.discretization or Map()
        may_hold = self.free_moves < len(self.intervals)
        queued = 0 if goals.branches.recourse else self.free_moves - 1
        check_size(len(self.intervals) + 1, goals.system.x.size + queued * goals.system.u.size)
        pieces = self._pieces(goals, scheme, may_hold, self.intervals[0] / scheme.steps, queued)
        return Transcription(pieces, goals, self.dt, self.intervals, self.free_moves)

    def runner(self, transcription: Transcription, goals: Goals) -> Runner:
        method = self.method
        transcription = transcription.with_bounds(goals)
        if isinstance(method, RTI):
            return (RealTime if method.jacobians == "exact" else StoredJacobians)(
                method, transcription, goals
            )
        if isinstance(method, AdvancedStep):
            return Advanced(method, transcription, goals, self.time_limit)
        kind = Branched if len(goals.branches.values) > 1 else Converged
        runner = kind(method, transcription, goals, self.time_limit)
        if isinstance(method, Ipopt) and self.time_limit < np.inf:
            soft = np.zeros(transcription.form.n_rows, bool)
            for group in transcription.limit_rows:
                soft[group.rows] = goals.limits[group.limit].soft < np.inf
            set_up_ipopt(runner.horizon.engine, soft, method.tol, method.max_iterations)
        return runner


def _intervals(horizon: Any, dt: float, discrete: bool) -> np.ndarray:
    if isinstance(horizon, Integral):
        return np.full(check_count(horizon, "horizon", most=_LONGEST_HORIZON), dt)
    if not (isinstance(horizon, list | tuple | range) or np.ndim(horizon) == 1):
        raise TypeError(f"horizon must be a count of samples or a list of interval lengths, not {horizon!r}.")
    check_count(len(horizon), "The number of intervals in horizon", most=_LONGEST_HORIZON)
    intervals = np.array([check_positive(length, f"horizon[{k}]") for k, length in enumerate(horizon)])
    if discrete and not np.allclose(intervals, dt, rtol=1e-9, atol=0):
        raise ValueError(
            f"A discrete model moves in steps of dt = {dt:g}, so horizon cannot have other lengths."
        )
    if intervals[0] < dt * (1 - 1e-9):
        raise ValueError(
            f"horizon[0] is {intervals[0]:g}, but the first input is held for dt = {dt:g}. "
            "Make the first interval at least that long."
        )
    return intervals


def checked_method(method: Any, goals: Goals) -> Method:
    economic = goals.economic
    if method is None:
        return converging(bool(economic) or len(goals.branches.odds) > _LARGE_TREE)
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an object, with its parentheses: write method={method.__name__}().")
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be SQP(), RTI(), InteriorPoint(), AdvancedStep() or Ipopt(), not {method!r}."
        )
    if economic and isinstance(method, SQP | RTI):
        raise ValueError(
            f"{type(method).__name__} takes Gauss-Newton steps, which need a sum of squares, so it cannot "
            f"minimise {economic[0].label}. Use the default method, InteriorPoint() or AdvancedStep()."
        )
    return method
