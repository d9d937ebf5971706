"""A controller from sample to sample: its clock, its last input, its plan and its solver."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from recede.control.estimates import Displaced, read_state, warn_of_clocks, with_estimates, without_estimates
from recede.control.explorer import Explorer, Instant, may_be_misled, needs_rescue
from recede.control.fallback import fallback
from recede.control.guesses import RECONSIDER, RESCUE, RESUME, Guesses
from recede.control.guide import Course, Guide
from recede.control.inputs import clip_input, limits_to_clip
from recede.control.move import Move
from recede.control.plan import Plan, plan_of
from recede.control.sensitivity import Sensitivity, derivatives_of, sensitivity
from recede.control.settings import Settings, checked_method
from recede.estimation import Estimate
from recede.lowering.native import Stop
from recede.lowering.transcription import Transcription
from recede.methods.converged import Converged
from recede.methods.frozen import StoredJacobians
from recede.methods.options import AdvancedStep
from recede.methods.runner import Failure, Outcome
from recede.methods.sensitivity import Derivatives
from recede.methods.status import SolveError
from recede.problem.goals import Goals
from recede.problem.values import as_number

_LONG_PREPARATION = 1e-3  # seconds
_FORMAT = 1  # of a pickled controller
_STORED = (
    *("goals", "settings", "move", "course", "guesses"),
    *("_origin", "_count", "_clock_set", "_last", "_given", "_displaced"),
)


class Regulator:
    """What stands behind an `MPC`, whose methods say what these do. Other packages work with this one.

    `move` is the last one that succeeded, and `course` what the last one steered to.
    """

    def __init__(self, goals: Goals, settings: Settings, transcription: Transcription | None = None) -> None:
        self.goals, self.settings, self.system = goals, settings, goals.system
        self.transcription = transcription or settings.transcription(goals)
        self.move: Move | None = None
        self.guesses: Guesses | None = None
        self._remembered = self.transcription.pieces.remembered
        self._clipped = limits_to_clip(goals)
        self._guide = Guide(goals, settings) if goals.aims or goals.terminal else None
        self._waits = self._guide is not None and self._guide.needs_state  # for its target's disturbances
        self._explorer: Explorer | None = None
        self._interrupted = False
        self._displaced: Displaced = {}
        self.reset()

    @property
    def time(self) -> float:
        return self._origin + self._count * self.settings.dt

    @property
    def last_input(self) -> np.ndarray:
        return self._last * self.system.u.scale

    def reset(self) -> None:
        self._recover()
        self.settle()
        self.goals, self._displaced = without_estimates(self.goals, self._displaced), {}
        self.course = self._next_course = Course()
        self.guesses = self.guesses if self.guesses and self.guesses.always else None
        self.runner = self.settings.runner(self.transcription, self.goals)
        self._origin, self._count = 0.0, 0
        self._given: tuple[str, ...] = ()  # parameters passed for this instant, which no estimate replaces
        self._clock_set = False  # whether time= was passed for this instant
        self._warned_of_clocks = False
        self._last = self.system.u.value / self.system.u.scale
        self.move, self._prepared, self._prepare_time = None, False, 0.0
        self._solved = False  # whether the runner still holds the solution of the last move
        self._derivatives: Derivatives | None = None

    def settle(self) -> None:
        """Lets the last move take its plan out of the solver."""
        if self.move is not None and self.move._solve is not None:
            self.move._settle()

    def _interrupt(self) -> None:
        """Ctrl-C may leave a solver with half of its new numbers, so the next step replaces it."""
        self._interrupted, self._prepared, self._solved = True, False, False

    def _recover(self) -> None:
        if not self._interrupted:
            return
        goals, settings = self.goals, self.settings
        self.runner, self._explorer = settings.runner(self.transcription, goals), None
        self._guide = self._guide and Guide(goals, settings)
        if not isinstance(self.runner, Converged):  # one step from the model's values would be a poor move
            self.guesses = self.guesses or RESUME
        self._interrupted = False

    def step(self, x: Any, last_input: Any = None, time: float | None = None, parameters: Any = None) -> Move:
        state, estimated = read_state(self.system, x)
        if estimated is not None and time is None and not self._clock_set:
            self.compare_clocks(x)
        try:
            if not (estimated or self._waits):
                self.prepare(last_input, time, parameters)
                return self._feedback(state, perf_counter())
            if isinstance(self.settings.method, AdvancedStep):  # the others would only prepare twice
                self.prepare(last_input, time, parameters)
            started = perf_counter()
            self._prepare(last_input, time, parameters, state, estimated)
            return self._feedback(state, started)
        except KeyboardInterrupt:
            self._interrupt()
            raise

    def prepare(self, last_input: Any = None, time: float | None = None, parameters: Any = None) -> None:
        started = perf_counter()
        try:
            self._prepare(last_input, time, parameters, None, None)
        except KeyboardInterrupt:
            self._interrupt()
            raise
        if perf_counter() - started > _LONG_PREPARATION:
            self._rehearse()
        self._prepare_time += perf_counter() - started

    def feedback(self, x: Any) -> Move:
        if not self._prepared:
            return self.step(x)
        started = perf_counter()
        state, estimated = read_state(self.system, x)
        if estimated is not None and not self._clock_set:
            self.compare_clocks(x)
        try:
            if estimated or self._waits:
                self._prepare(None, None, None, state, estimated)
            return self._feedback(state, started)
        except KeyboardInterrupt:
            self._interrupt()
            raise

    def compare_clocks(self, estimate: Estimate) -> None:
        """Warns once if the estimate is for another time, and time matters."""
        if self._warned_of_clocks or abs(estimate.time - self.time) <= self.settings.dt / 2:
            return
        if self.goals.varies or any(draft.uses_time for draft in self.transcription.drafts):
            self._warned_of_clocks = True
            warn_of_clocks(estimate, self.time)

    def _rehearse(self) -> None:
        """A long preparation evicts the code of `feedback` from the caches. This brings most of it back."""
        x, u = self.system.x, self.system.u
        start = x.pack(x.value) / x.scale
        start[:] = start.copy()
        Move(u.unpack(self._last * u.scale), self.time, Outcome(start, ""), None)

    def _prepare(
        self, last_input: Any, time: float | None, parameters: Any, x: np.ndarray | None, estimated: Any
    ) -> None:
        self._recover()
        inputs, last = self.system.u, self._last
        if last_input is not None:
            last = inputs.pack(last_input, last * inputs.scale) / inputs.scale
        now = self.time if time is None else as_number(time, "time")
        goals, displaced, given = self.goals, self._displaced, self._given
        if parameters is not None:
            goals.branches.check_certain(parameters)
            goals = goals.updated(parameters=parameters)
            given = (*given, *(parameters.keys() if hasattr(parameters, "keys") else goals.parameters))
        if estimated:
            goals, displaced = with_estimates(goals, estimated, given, displaced)
        course, filled = self.course, goals
        if self._guide is not None:
            if x is None and self._prepared and goals is self.goals and now == self.time:
                course = self._next_course
            elif x is not None or not self._waits or course.point is None:
                course = self._guide.aim(goals, now, course, x, last * inputs.scale)
            filled = self._guide.fill(goals, course)
        self.settle()
        self.runner.prepare(filled, now, last)
        self._next_course, self._displaced, self._given = course, displaced, given
        if time is not None:
            self._origin, self._count, self._clock_set = now, 0, True
        self.goals, self._last, self._prepared, self._solved = goals, last, True, False

    def _feedback(self, x: np.ndarray, started: float) -> Move:
        system, runner, time = self.system, self.runner, self.time
        start = x / system.x.scale
        if len(self._remembered):
            start = np.concatenate([start, self._last[self._remembered]])
        guide, course = self._guide, self._next_course
        starts = None
        if guide is not None and course.point is None:  # there is nothing to steer to
            outcome = Outcome(start[:0], "target", 0, failure=Failure.of(Stop.NO_PROGRESS, runner.horizon))
        else:
            if self.guesses is not None:
                starts = self._explore(self.guesses, start)
                self.guesses = self.guesses if self.guesses.always else None
            outcome = runner.feedback(start, self._last)
            if guide and needs_rescue(runner, outcome) and np.isfinite(self._explore(RESCUE, start)).any():
                outcome = runner.feedback(start, self._last)
            elif (
                may_be_misled(runner, outcome, self.move, x)
                and not starts
                and self.settings.time_limit == np.inf
            ):
                starts = self._explore(RECONSIDER, start, plan_of(runner.solution()))
                spent, outcome = outcome.iterations, runner.feedback(start, self._last)
                outcome.iterations += spent
        if outcome.failure is None:
            scale = system.u.scale
            last = outcome.inputs[: len(scale)].copy()
            if self._clipped:  # solvers keep limits other than the declared bounds only to a tolerance
                clip_input(u := last * scale, self.last_input, self._clipped, time)
                move, last = Move(system.u.unpack(u.copy()), time, outcome, runner.solution), u / scale
                move._first = u
            else:
                move = Move(system.u.unpack(last * scale), time, outcome, runner.solution)
            self._last, self.move = last, move
        else:
            plan = self.move.plan if self.move else None
            move = fallback(outcome, self.transcription, self.goals, time, x, self.last_input, plan)
            self._last = move.plan._u[0] / system.u.scale
        self._count, self._given, self._clock_set = self._count + 1, (), False
        self._prepared, self._solved, self._derivatives = False, move.ok, None
        move.prepare_time, self._prepare_time = self._prepare_time, 0.0
        if starts:
            move.starts = starts
        if guide is not None:
            before, self.course = self.course, course
            guide.annotate(move, self.goals, course, before)
        move.feedback_time = perf_counter() - started
        if not move.ok and self.settings.on_failure == "raise":
            raise SolveError(move.message, move)
        return move

    def start_from(self, given: tuple[Any, ...], random: Any = 0, seed: Any = 0, always: Any = False) -> None:
        checked = Guesses.of(self.goals, len(self.settings.intervals), given, random, seed, always)
        self.guesses = checked if given or random else None

    def _explore(self, guesses: Guesses, start: np.ndarray, plan: Plan | None = None) -> tuple[float, ...]:
        """The guess "plan" is `plan`, or else that of the last move."""
        plan = self.move.plan if plan is None and self.move else plan
        self._explorer = self._explorer or Explorer(self.settings, self.transcription, self.goals)
        course = self._next_course
        goals = self._guide.fill(self.goals, course) if self._guide else self.goals
        now = Instant(goals, self.time, start, self._last, course)
        best, costs = self._explorer.best(guesses, now, plan)
        if best is not None:
            self.runner.adopt(best)
        return costs

    def check_setpoints(self, goals: Goals) -> None:
        """Refuses those at which there is no terminal cost."""
        if self._guide is not None:
            self._guide.check(goals, self.time, self.course, self.last_input)

    def pursue(self, goals: Goals) -> None:
        """From the next move on. They may differ from the present goals in their numbers only."""
        self.goals, self._prepared, self._clipped = goals, False, limits_to_clip(goals)

    def refresh(self) -> None:
        if not isinstance(self.runner, StoredJacobians):
            raise ValueError(
                'Only RTI(jacobians="frozen") and RTI(jacobians="auto") store Jacobians to refresh.'
            )
        self.runner.request_refresh()
        self._prepared = False

    def sensitivity(self, to: str | Mapping[str, Any]) -> Sensitivity:
        if self._derivatives is None or not self._solved:
            self._derivatives = derivatives_of(self.runner, self._solved)
        if self._guide is not None:
            self._guide.check_direction(to)
        return sensitivity(self._derivatives, to)

    def rebuilt(self, **changes: Any) -> Regulator:
        """A fresh one with other settings."""
        goals = without_estimates(self.goals, self._displaced)
        if "method" in changes:
            changes["method"] = checked_method(changes["method"], goals)
        same = changes.keys() <= {"method", "time_limit", "on_failure"}
        other = Regulator(goals, replace(self.settings, **changes), self.transcription if same else None)
        other.guesses = self.guesses
        return other

    def copy(self, **changes: Any) -> Regulator:
        """An independent one at the same point of its run. It shares the tapes, which never change."""
        other, state = Regulator.__new__(Regulator), self.__getstate__()
        other.__setstate__(state | {"settings": replace(self.settings, **changes)}, self.transcription)
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Regulator:
        return self.copy()

    def __getstate__(self) -> dict[str, Any]:
        self._recover()
        self.settle()
        return {"format": _FORMAT, "runner": self.runner.save()} | {n: getattr(self, n) for n in _STORED}

    def __setstate__(self, state: dict[str, Any], transcription: Transcription | None = None) -> None:
        if state["format"] > _FORMAT:
            raise ValueError(
                f"This controller was stored in format {state['format']}, by a later recede. "
                "Upgrade to load it."
            )
        Regulator.__init__(self, state["goals"], state["settings"], transcription)
        self.runner.load(state["runner"])
        for name in _STORED:
            setattr(self, name, state[name])
