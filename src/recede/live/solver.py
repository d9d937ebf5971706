"""The estimator and the controller, in a thread of their own that never touches the plant."""

from __future__ import annotations

import contextlib
import copy
from collections import deque
from dataclasses import dataclass, field
from threading import Condition, Event, Thread
from typing import Any

import numpy as np

from recede.control import MPC, SolveError
from recede.control.access import copied, regulator_of
from recede.control.plan import Plan
from recede.estimation import Estimate, Estimator
from recede.estimation.access import resume, statement_of
from recede.live.checkpoint import Belief, Checkpoint
from recede.live.clock import Stamp
from recede.live.device import SETPOINT, Values

LONGEST_GAP = 1000  # samples that the estimator predicts across
_LAST_WAIT = 10.0  # seconds for the last checkpoint; a stuck solve is left behind


@dataclass
class Job:
    """One sample. The fields from `done` on are the answer, which may be read once that is set."""

    stamp: Stamp
    readings: Values
    applied: np.ndarray
    told: Values  # set points and measured parameters
    wants_move: bool
    done: Event = field(default_factory=Event)
    estimate: Values = field(default_factory=dict)
    u: np.ndarray | None = None
    plan: Plan | None = None
    failure: str = ""
    remarks: list[str] = field(default_factory=list)


class Solver:
    """If it falls behind, the estimator gets each sample that waited and the controller only the newest."""

    def __init__(
        self, mpc: MPC, estimator: Estimator | None, checkpoint: Checkpoint | None, saved: Belief | None
    ) -> None:
        self._mpc, self._estimator = copied(mpc, on_failure="fallback"), copy.deepcopy(estimator)
        self._inputs = regulator_of(mpc).system.u
        self._checkpoint, self._belief, self._resuming = checkpoint, saved, saved is not None
        self._told: dict[object, Values] = {self._mpc: {}, self._estimator: {}}
        self._jobs: deque[Job] = deque(maxlen=LONGEST_GAP)
        self._expected: tuple[float, np.ndarray] | None = None
        self._news, self._closed = Condition(), False
        self.warm = False  # whether a first move has been tried, which may take far longer than the others
        self.trouble = ""  # with the checkpoint
        self._thread = Thread(target=self._work, name="recede solver", daemon=True)
        self._thread.start()

    def submit(self, job: Job) -> None:
        with self._news:
            self._jobs.append(job)
            self._expected = None
            self._news.notify()

    def expect(self, time: float, applied: np.ndarray) -> None:
        """Has the next sample prepared, if there is time for it."""
        with self._news:
            self._expected = time, applied
            self._news.notify()

    def close(self) -> None:
        with self._news:
            self._closed = True
            self._news.notify()
        self._thread.join(_LAST_WAIT)
        self._checkpoint = None

    def _work(self) -> None:
        while True:
            with self._news:
                self._news.wait_for(lambda: self._jobs or self._expected or self._closed)
                if self._closed:
                    return
                job, expected = (self._jobs.popleft(), None) if self._jobs else (None, self._expected)
                if expected is not None:
                    self._expected = None
            if job is not None:
                self._answer(job)
            elif expected is not None:
                with contextlib.suppress(Exception):  # the sample itself meets it again, and reports it
                    self._prepare(*expected)

    def _prepare(self, time: float, applied: np.ndarray) -> None:
        if self._estimator is not None and not self._resuming:
            self._estimator.prepare(self._held(self._estimator, applied), time)
        if self.warm:
            self._mpc.prepare(applied, time)

    def _answer(self, job: Job) -> None:
        estimate, moves = None, False
        try:
            if self._estimator is not None:
                estimate = self._estimate(self._estimator, job)
            if moves := job.wants_move and not self._jobs:
                self._move(job, job.readings if estimate is None else estimate)
        except SolveError as error:
            job.failure = f"The estimator failed: {error}"
        except Exception as error:  # users' functions run in here, and the loop must outlive them
            job.failure = f"The solve raised {type(error).__name__}: {error}"
        self.warm = self.warm or moves or bool(job.failure)
        job.done.set()
        if estimate is not None:
            self._remember(estimate, job.stamp)

    def _estimate(self, estimator: Estimator, job: Job) -> Estimate:
        time, held, last = job.stamp.time, self._held(estimator, job.applied), self._belief
        if last is not None and time - last.stamp.time > LONGEST_GAP * estimator.dt:
            statement = statement_of(estimator)
            prior = statement.root * statement.scale[:, None]
            self._resume(estimator, last.values, last.covariance + prior @ prior.T)
        elif last is not None and self._resuming:
            self._resume(estimator, last.values, last.covariance)
            estimator.step(None, held, last.stamp.time, self._parameters(estimator, job))
        estimate = estimator.step(job.readings, held, time, self._parameters(estimator, job))
        self._told[estimator] = job.told
        if not estimate.ok:
            raise SolveError(estimate.message)
        job.estimate = {
            name: np.array(v, ndmin=1) for name, v in (estimate.states | estimate.parameters).items()
        }
        return estimate

    def _resume(self, estimator: Estimator, values: np.ndarray, covariance: np.ndarray) -> None:
        resume(estimator, values, covariance)
        self._told[estimator], self._resuming = {}, False

    def _move(self, job: Job, x: Any) -> None:
        mpc = self._mpc
        new = {
            n.removeprefix(SETPOINT): v for n, v in self._changes(mpc, job).items() if n.startswith(SETPOINT)
        }
        parameters = self._parameters(mpc, job)
        if new or parameters:
            mpc.update(setpoints=new, parameters=parameters)
        self._told[mpc] = job.told
        move = mpc.step(x, job.applied, job.stamp.time)
        if not move.ok:
            job.failure = f"The controller failed: {move.message}"
            return
        job.u, job.plan = self._inputs.pack(move.u), move.plan
        if move.message:
            job.remarks.append(move.message)
        elif not move.contracting:
            job.remarks.append("The real-time iteration is not contracting.")

    def _changes(self, user: MPC | Estimator, job: Job) -> Values:
        """Only news is passed on, since any update undoes a preparation."""
        before = self._told[user]
        return {n: v for n, v in job.told.items() if n not in before or not np.array_equal(v, before[n])}

    def _parameters(self, user: MPC | Estimator, job: Job) -> Values | None:
        known = (
            regulator_of(user).system if isinstance(user, MPC) else statement_of(user).system
        ).p.variables
        return {name: value for name, value in self._changes(user, job).items() if name in known} or None

    def _held(self, estimator: Estimator, applied: np.ndarray) -> dict[str, Any]:
        inputs = self._inputs.unpack(applied)
        return {name: inputs[name] for name in statement_of(estimator).system.u.variables}

    def _remember(self, estimate: Estimate, stamp: Stamp) -> None:
        try:
            if (belief := Belief.of(estimate, stamp)).finite:
                self._belief = belief
                if (checkpoint := self._checkpoint) is not None and len(self._jobs) < 2:
                    checkpoint.save(belief)
                    self.trouble = ""
        except Exception as error:
            self.trouble = f"The checkpoint was not saved: {error}."
