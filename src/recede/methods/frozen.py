"""Real-time iterations on stored Jacobians, and the decision when to take new ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from recede.lowering.engine import Iterate
from recede.lowering.horizon import Solution, weights_differ
from recede.lowering.native import Stop, core
from recede.lowering.transcription import Transcription
from recede.methods.options import RTI
from recede.methods.realtime import NEGLIGIBLE, RealTime
from recede.methods.runner import Outcome
from recede.problem.goals import Goals

_OK, _STORED = Stop.OK, core.Matrices.FROZEN


class StoredJacobians(RealTime):
    """Keeps the matrices of the last refresh. The gradient is always the true one, from a reverse sweep."""

    # The mismatch is the relative error of the stored curvature along the last step. It estimates the
    # factor by which the iteration contracts.
    _LARGEST_MISMATCH = 0.1
    _DIVERGING = 1.0
    _SLOW = 0.5  # what is left of a step at the next sample
    _LARGEST_ERROR = 2e-3  # estimated, of a scaled input
    _LARGEST_STEP = 0.1
    _ROUND_OFF = 1e-10

    def __init__(self, method: RTI, transcription: Transcription, goals: Goals) -> None:
        super().__init__(method, transcription, goals)
        self._automatic = method.jacobians == "auto"
        self.horizon.mesh_follows = False  # the stored matrices belong to their steps
        self._age = 0  # moves handed out on the stored matrices
        self._stored: Any = None  # the horizon as it was when they were taken
        self._factors: Any = None  # the native method that holds them
        self._before_step: tuple[Iterate, float] | None = None
        self._mismatch = 0.0
        self._requested = False

    @property
    def _rti(self) -> Any:
        rti = self.horizon.engine.method("Rti")
        rti.with_costates = True
        return rti

    def request_refresh(self) -> None:
        self._requested, self._stop = True, None

    def _refresh(self, reason: str) -> Any:
        stop = super()._refresh(reason)
        self._age, self._mismatch = 0, 0.0
        self._factors = self._rti if stop is _OK else None
        self._stored = self.horizon.save(with_stages=False)
        return stop

    def _scheduled(self) -> str:
        method = self.method
        if self._requested:
            return "requested"
        goals, stored = self.horizon.goals, self._stored[0]
        if weights_differ(goals, stored):
            return "new weights"
        if (
            method.exact_until is not None
            and self.horizon.time <= method.exact_until + 1e-6 * self.horizon.transcription.dt
        ):
            return "scheduled"
        return "scheduled" if method.refresh_every and self._age >= method.refresh_every else ""

    def _prepare(self) -> Any:
        repeated = self._refreshed if self._age == 0 else ""
        if reason := self._scheduled() or repeated:
            return self._refresh(reason)
        horizon, edges = self.horizon, self.horizon.feed.edges
        if horizon.adaptive:
            stop = horizon.control_error(may_merge=False)
        else:
            stop = horizon.engine.run(lambda: self._rti.linearize())
        if stop is not _OK:
            return self._roll_back()
        if horizon.feed.edges is not edges:
            return self._refresh("new steps")
        rti = self._rti
        if rti is not self._factors or rti.damped:
            return self._refresh("new layout" if rti is not self._factors else "damped step")
        self._refreshed = ""
        return self._check_closely() if self._automatic else self._check_divergence()

    def _check_closely(self) -> Any:
        rti = self._rti
        self._mismatch = rti.mismatch()
        if not self._mismatch <= self._LARGEST_MISMATCH:
            return self._roll_back() if self._spoilt() else self._refresh("wrong jacobians")
        stop = rti.condense(_STORED)
        if self._is_slow():
            return self._refresh("new data" if self._news else "slow contraction")
        return stop

    def _check_divergence(self) -> Any:
        """Spends the sweep that measures the mismatch only when there is cause for doubt."""
        rti = self._rti
        stop = rti.condense(_STORED)
        if self._last_step > self._LARGEST_STEP or self._is_slow():
            self._mismatch = rti.mismatch()
            # From rest the last step is round-off, whose direction is random rather than the worst.
            if not self._mismatch <= self._DIVERGING * (0.1 if self._last_step < self._ROUND_OFF else 1.0):
                return self._roll_back() if self._spoilt() else self._refresh("diverging")
        return stop

    def _is_slow(self) -> bool:
        return bool(self._rti.leftover > max(self._SLOW * self._last_step, NEGLIGIBLE))

    def _spoilt(self) -> bool:
        return (
            self._before_step is not None
            and not self._mismatch <= self._DIVERGING
            and self._last_step > NEGLIGIBLE
        )

    def _roll_back(self) -> Any:
        """Undoes the last step, if it was taken on old matrices."""
        horizon = self.horizon
        if self._before_step is None:
            return self._refresh("failed step")
        iterate, time = self._before_step
        horizon.engine.restore(iterate)
        for _ in range(round((horizon.time - time) / horizon.transcription.dt) if self._shift else 0):
            horizon.engine.work.shift()
        self._before_step = None
        return self._refresh("rolled back")

    def _feedback(self) -> Any:
        rti = self._rti
        stop = rti.feedback(False)
        if not self._refreshed and (
            stop is not _OK
            or (
                self._automatic
                and rti.last_step > min(self._LARGEST_STEP, self._LARGEST_ERROR / (self._mismatch + 1e-12))
            )
        ):
            stop = self._refresh("large step" if stop is _OK else "failed step")
            if stop is _OK:
                stop = self._rti.feedback(False)
        return stop

    def feedback(self, start: np.ndarray, inputs: np.ndarray) -> Outcome:
        outcome = super().feedback(start, inputs)
        self._age += 1
        self._requested = False
        return outcome

    def solution(self) -> Solution:
        undoable = not self._refreshed
        self._before_step = (
            (self.horizon.engine.iterate(with_stages=False), self.horizon.time) if undoable else None
        )
        return super().solution()

    def save(self) -> Any:
        return super().save(), self._stored, self._age, self._refreshed, self._requested, self._before_step

    def load(self, saved: Any) -> None:
        rest, stored, age, refreshed, self._requested, self._before_step = saved
        if stored is not None:
            self.horizon.load(stored)
            self._refresh(refreshed)
        self._age, self._refreshed = age, refreshed
        super().load(rest)
