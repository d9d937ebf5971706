"""Advanced-step control: a converged solve ahead of time, and a correction when the state arrives."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from recede.lowering.block import SECOND
from recede.lowering.horizon import Horizon, Solution
from recede.lowering.native import Stop, core
from recede.lowering.transcription import Transcription
from recede.methods.astray import count_long_steps, is_astray
from recede.methods.background import Job, Predictor
from recede.methods.converged import Converged
from recede.methods.options import AdvancedStep, converging
from recede.methods.realtime import NEGLIGIBLE
from recede.methods.runner import Outcome, Runner
from recede.methods.sensitivity import factorise_solution
from recede.problem.goals import Goals

_OK = Stop.OK
_SETTLED = 1e-7  # scaled
_STALE = (
    "The active limits changed, which the plain update does not follow: the inputs are clipped to their "
    "bounds and the plan is not consistent with them."
)
_DAMPED = "The optimum solved ahead is not strict, so the correction was damped."
_HELD_BACK = "The correction had to be damped, so the move falls short of the optimal one."
_SOLVED_NOW = "No correction could serve, so the problem was solved at the measured state."


class Advanced(Runner):
    """`horizon` is the problem that the last feedback used: a correction, or a solve of its own."""

    def __init__(
        self, method: AdvancedStep, transcription: Transcription, goals: Goals, time_limit: float
    ) -> None:
        self.method, self._transcription, self._dt = method, transcription, transcription.dt
        self._reach = round(transcription.times[-1] / self._dt)  # of a plan, in samples
        if method.cycle > self._reach:
            raise ValueError(
                f"cycle is {method.cycle} samples, but a plan lasts only {self._reach}. "
                "Shorten the cycle, or lengthen the horizon."
            )
        solver = converging(bool(goals.economic), method.tol, method.linear_solver)
        # One holds the newest finished solve, while the other works on the next.
        self._newest, self._spare = (Converged(solver, transcription, goals, time_limit) for _ in range(2))
        self._goals, self._time = goals, 0.0
        self._corrections: dict[int, Horizon] = {}  # by the number of intervals dropped
        self.horizon = self._correction(0)
        self._predictor = Predictor(transcription.system)
        self._job: Job | None = None
        self._measured: np.ndarray | None = None  # by the last feedback, until the next prepare
        self._started = self._solved = False
        self._iterations = self._long_steps = 0
        self._rti: Any = None  # the prepared correction
        self._note = ""  # about it
        self._stiffened: np.ndarray | None = None  # the rows that it cannot release
        self._pending = False  # its step is not yet in the plan
        steps = np.isclose(transcription.intervals, self._dt, rtol=1e-9, atol=0)
        self._most_dropped = len(steps) - 1 if steps.all() else int(steps.argmin())
        # Laying out a tail takes far longer than a step. Only a late solve needs one beyond these.
        oldest = {"direct": 0, "predicted": method.cycle - 1, "shifted": 2 * method.cycle - 1}[method.variant]
        for dropped in range(1, min(oldest, self._most_dropped) + 1):
            self._correction(dropped)

    @cached_property
    def _thread(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(1, "recede-background")

    def _correction(self, dropped: int) -> Horizon:
        if dropped not in self._corrections:
            # The tail gets as many free moves as the whole, or it would hold an input too early.
            whole = copy(self._transcription)
            whole.free_moves = min(whole.free_moves + dropped, len(whole.intervals))
            tail = whole.tail(self._goals, dropped)
            self._corrections[dropped] = Horizon(tail, self._goals, SECOND, self.method.linear_solver)
        return self._corrections[dropped]

    def _samples_since(self, time: float) -> int:
        return round((self._time - time) / self._dt)

    def prepare(self, goals: Goals, time: float, inputs: np.ndarray) -> None:
        if self._rti is not None and goals is self._goals and time == self._time:
            return
        self.horizon.feed.sample(goals, time)  # a bad signal raises here, before anything has changed
        measured, before = self._measured, self._time
        self._goals, self._time, self._rti, self._measured = goals, time, None, None
        elapsed = self._samples_since(before)
        clock_set = not 0 <= elapsed <= self._reach or (elapsed == 0 and measured is not None)
        if not self._started:
            self._solve(self._transcription.pieces.declared_start(inputs), inputs, time)
        elif clock_set or (measured is not None and is_astray(self.horizon.engine, self._long_steps)):
            self._overtake()
            self._solved = False
        elif measured is not None and self._job is None:
            self._launch(measured, before, inputs)
        self._collect()
        if self._solved:
            self._prepare_correction()

    def _solve(self, start: np.ndarray, inputs: np.ndarray, time: float) -> Outcome:
        self._newest.prepare(self._goals, time, inputs)
        outcome = self._newest.feedback(start, inputs)
        self._solved, self._iterations = outcome.failure is None, outcome.iterations
        return outcome

    def _launch(self, start: np.ndarray, measured_at: float, inputs: np.ndarray) -> None:
        """Sets the next solve going, from the plan as the last feedback corrected it."""
        method, spare, elapsed = self.method, self._spare.horizon, self._samples_since(measured_at)
        samples = max(method.cycle, elapsed)
        due = self._time + (samples - elapsed) * self._dt
        ahead = samples if method.variant == "predicted" else 0
        if ahead:
            # Through samples that were skipped, the plant held its input.
            planned = self._predictor.planned(self.horizon, inputs, ahead) if elapsed == 1 else None
            start = self._predictor.held(self.horizon, start, inputs, ahead) if planned is None else planned
        spare.move_to(self._goals, due if ahead else measured_at, False)
        spare.take(self.horizon, ahead if self._transcription.is_uniform else 0)
        self._job = Job(start, inputs, due)
        if samples > elapsed and not method.deterministic:
            self._job.future = self._thread.submit(self._spare.feedback, start, inputs)

    def _collect(self) -> None:
        """Adopts the next solve once it is due. A late one is waited for when the plan in use runs out."""
        job = self._job
        if job is None or (self._samples_since(job.due) < 0 and not job.overtaken):
            return
        ran_out = self._solved and self._samples_since(self._newest.horizon.time) >= self._reach
        if job.future is not None and not job.future.done() and not ran_out:
            return
        self._job = None
        if ran_out:
            self._solved = False
        outcome = job.future.result() if job.future else self._spare.feedback(job.start, job.inputs)
        if not job.overtaken:
            self._solved, self._iterations = outcome.failure is None, outcome.iterations
            self._newest, self._spare = self._spare, self._newest

    def _overtake(self) -> None:
        """Gives up the solve that is owed, without waiting for its thread."""
        if self._job is not None and self._job.future is not None:
            self._job.overtaken = True
        else:
            self._job = None

    def _prepare_correction(self) -> None:
        solved = self._newest.horizon
        age = max(0, self._samples_since(solved.time))
        if age > self._reach:
            return
        age = 0 if self.method.variant == "direct" else age
        dropped = age if age <= self._most_dropped else 0
        horizon = self.horizon = self._correction(dropped)
        horizon.move_to(self._goals, self._time, False)
        if factorise_solution(horizon, solved, age if self._transcription.is_uniform else dropped) is _OK:
            engine = horizon.engine
            self._rti = engine.method("Rti")
            self._note = _DAMPED if engine.work.qp_shift else horizon.inaccuracy
            held = (engine.multipliers != 0) & (abs(engine.multipliers) < engine.penalty)
            self._stiffened = np.flatnonzero(held) if engine.work.stiffened and held.any() else None

    def feedback(self, start: np.ndarray, inputs: np.ndarray) -> Outcome:
        rti, self._rti, self._measured = self._rti, None, start
        if not self._started:  # no correction bridges the gap from the model's values to an unrelated state
            self._started = True
            if rti is not None and not np.array_equal(start, self.horizon.engine.start):
                rti = None
        if rti is not None:
            self.horizon.engine.start[:] = start
            hold = not self.method.follow_limits
            stop = rti.feedback(hold)
            if self.method.correctors and stop is _OK:
                stop = self._correct(rti, hold)
            if stop is _OK and (self._stiffened is None or self._still_active(self._stiffened)):
                self._pending = True
                note = _HELD_BACK if rti.shortfall > NEGLIGIBLE else self._note
                note = _STALE if hold and not rti.is_consistent() else note
                return Outcome(
                    self.horizon.engine.rti_inputs, "advanced step", self._iterations, True, "", note
                )
        self._overtake()
        outcome = self._solve(start, inputs, self._time)
        self.horizon, self._pending, self._long_steps = self._newest.horizon, False, 0
        if not self._solved:
            self._measured = None
        outcome.note = outcome.note or _SOLVED_NOW
        return outcome

    def _still_active(self, rows: np.ndarray) -> bool:
        """The curvature that was added to make the problem convex is harmless only at those rows' bounds."""
        engine = self.horizon.engine
        values = engine.work.qp_rows[rows]
        gaps = np.minimum(abs(values - engine.lower[rows]), abs(values - engine.upper[rows]))
        return bool(gaps.max() <= _SETTLED)

    def _correct(self, rti: Any, hold: bool) -> Any:
        last_step = np.inf
        for _ in range(self.method.correctors):
            for phase in (rti.finish, lambda: rti.prepare(core.Matrices.FROZEN), lambda: rti.feedback(hold)):
                if (stop := phase()) is not _OK:
                    return stop
            if rti.last_step <= _SETTLED**2:
                break
            if rti.last_step > max(last_step, _SETTLED):
                return Stop.NOT_CONTRACTING
            last_step = rti.last_step
        return _OK

    def adopt(self, solved: Horizon) -> None:
        self._rti = None  # so that feedback solves at the measured state, from this plan
        self._newest.horizon.move_to(self._goals, self._time, False)
        self._newest.horizon.take(solved, 0)

    def solution(self) -> Solution:
        if self._pending:
            self._pending = False
            if self.horizon.engine.method("Rti").finish() is not _OK:
                self._measured, self._solved = None, False
            self._long_steps = count_long_steps(self.horizon.engine, self._long_steps)
        return _padded(self.horizon.solution(), len(self._transcription.intervals))

    def save(self) -> Any:
        job = self._job and self._job.for_later()
        dropped = next((key for key, horizon in self._corrections.items() if horizon is self.horizon), None)
        return (
            (self._newest.save(), self._spare.save(), dropped, self.horizon.save(), self._long_steps),
            (job, self._measured, self._time, self._solved, self._started, self._iterations),
        )

    def load(self, saved: Any) -> None:
        (newest, spare, dropped, horizon, self._long_steps), rest = saved
        self._job, self._measured, self._time, self._solved, self._started, self._iterations = rest
        self._newest.load(newest)
        self._spare.load(spare)
        self.horizon = self._newest.horizon
        if dropped is not None:
            self.horizon = self._correction(dropped)
            self.horizon.load(horizon)
        self._goals = self.horizon.goals


def _padded(solution: Solution, intervals: int) -> Solution:
    """The solution of a tail problem, with the times and parameters of a plan of the full length."""
    missing = intervals - len(solution.transcription.intervals)
    if not missing:
        return solution
    t, held = copy(solution.transcription), ((0, missing), (0, 0))
    t.times = np.append(t.times, t.times[-1] + t.dt * np.arange(1, missing + 1))
    return replace(solution, transcription=t, parameters=np.pad(solution.parameters, held, "edge"))
