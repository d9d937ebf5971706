"""Control by one Gauss-Newton step per sample."""

from __future__ import annotations

from typing import Any

import numpy as np

from recede.lowering.block import FIRST
from recede.lowering.horizon import Horizon, Solution
from recede.lowering.native import Stop, core
from recede.lowering.transcription import Transcription
from recede.methods.astray import count_long_steps, is_astray
from recede.methods.options import RTI
from recede.methods.runner import MODEL_FAULTS, Failure, Outcome, Runner
from recede.problem.goals import Goals

_OK, _NEW = Stop.OK, core.Matrices.GAUSS_NEWTON
NEGLIGIBLE = 1e-4  # a scaled step
_HELD_BACK = (
    "The step had to be damped, so the move falls short of the optimal one. "
    "Give every input some weight, and bring the weights closer to each other."
)


class RealTime(Runner):
    def __init__(self, method: RTI, transcription: Transcription, goals: Goals) -> None:
        self.method = method
        self.horizon = Horizon(transcription, goals, FIRST, method.linear_solver)
        self._shift = transcription.is_uniform if method.shift is None else method.shift
        self._stop: Any = None  # of the preparation; None while there is none for this instant
        self._news = False
        self._refreshed = ""
        self._last_step = np.inf
        self._growing = self._long_steps = 0

    @property
    def _rti(self) -> Any:
        return self.horizon.engine.method("Rti")

    def prepare(self, goals: Goals, time: float, inputs: np.ndarray) -> None:
        horizon = self.horizon
        repeated = self._stop is not None and time == horizon.time
        astray = self._stop is None and horizon.has_plan and is_astray(horizon.engine, self._long_steps)
        news = horizon.move_to(goals, time, self._shift)
        if repeated and not news:
            return
        self._news = news
        if astray:
            horizon.has_plan = False
        if horizon.has_plan:
            self._stop = self._prepare()
        elif self._last_step == np.inf:
            horizon.engine.start[:] = horizon.transcription.pieces.declared_start(inputs)
            self._stop = self._restart(inputs, "first sample")
        else:
            self._stop = Stop.NO_PROGRESS  # the last step failed or went astray, so wait for the state

    def _prepare(self) -> Any:
        return self._refresh("exact")

    def _refresh(self, reason: str) -> Any:
        self._refreshed = reason
        if self.horizon.adaptive:
            stop = self.horizon.control_error(may_merge=True)
            if stop is not _OK or self._rti.condense(_NEW) is _OK:
                return stop
        return self.horizon.engine.run(lambda: self._rti.prepare(_NEW))

    def _restart(self, inputs: np.ndarray, reason: str) -> Any:
        self.horizon.restart(inputs)
        self._long_steps = 0
        stop = self._refresh(reason)
        if stop in MODEL_FAULTS:
            self.horizon.restart(inputs, nudge=True)
            stop = self._refresh(reason)
        return stop

    def adopt(self, solved: Horizon) -> None:
        super().adopt(solved)
        self._stop, self._last_step = self._refresh("new guess"), np.inf

    def _feedback(self) -> Any:
        return self._rti.feedback(False)

    def feedback(self, start: np.ndarray, inputs: np.ndarray) -> Outcome:
        horizon = self.horizon
        horizon.engine.start[:] = start
        stop = self._feedback() if self._stop is _OK else self._stop
        self._stop, note = None, ""
        if stop is not _OK:
            # The old plan may be to blame: linearise at the state itself before giving up.
            stop = self._restart(inputs, "restart")
            if stop is _OK:
                stop = self._rti.feedback(False)
            if stop is not _OK:
                return self._fail(stop)
            note = "The last plan was of no use, so the iteration restarted from the measured state."
        rti = self._rti
        if rti.shortfall > NEGLIGIBLE:
            note = _HELD_BACK
        self._growing = self._growing + 1 if not note and self._is_growing() else 0
        self._last_step = rti.last_step
        # New set points or parameters excuse one larger step.
        contracting = not note and self._growing <= self._news
        return Outcome(
            horizon.engine.rti_inputs, "rti", 1, contracting, self._refreshed, note or horizon.inaccuracy
        )

    def _is_growing(self) -> bool:
        """Whether the last step left about as much to do as it did.

        Bounds cap the steps of a diverging iteration, so once it grows it must shrink clearly to pass.
        """
        share = 0.5 if self._growing > 1 else 0.9
        return bool(max(share * self._last_step, NEGLIGIBLE) < self._rti.leftover < np.inf)

    def _fail(self, stop: Any) -> Outcome:
        engine = self.horizon.engine
        if stop is Stop.INFEASIBLE:
            engine.rows[:] = engine.work.qp_rows
        self.horizon.has_plan, self._last_step = False, 0.0
        return Outcome(engine.z[:0], "rti", 1, False, self._refreshed, "", Failure.of(stop, self.horizon))

    def solution(self) -> Solution:
        if self._rti.finish() is not _OK:
            self.horizon.has_plan = False
        self._long_steps = count_long_steps(self.horizon.engine, self._long_steps)
        return self.horizon.solution()

    def save(self) -> Any:
        return self.horizon.save(), self._last_step, self._growing, self._long_steps

    def load(self, saved: Any) -> None:
        horizon, self._last_step, self._growing, self._long_steps = saved
        self.horizon.load(horizon)
