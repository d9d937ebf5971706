"""The extended Kalman filter."""

from __future__ import annotations

from typing import Any

import numpy as np

from recede.estimation.adaptive import window_for
from recede.estimation.diagnosis import diagnose
from recede.estimation.estimate import Estimate
from recede.estimation.estimator import Estimator
from recede.estimation.statement import Sample, Statement
from recede.estimation.vague import Prior, for_filter
from recede.estimation.window import NUDGES, Window
from recede.lowering.block import FIRST
from recede.lowering.native import Stop
from recede.lowering.schemes import RK4, Radau
from recede.methods.status import Status
from recede.model.model import Model
from recede.model.system import System

_MOVED = "The model has no slopes at the last estimate, so the filter went on from just inside the bounds."
_OVERFLOW = "The estimate or its variance is no longer finite. Is an unstable part of the model not measured?"


class EKF(Estimator):
    """The extended Kalman filter, in square-root form, for readings taken every `dt`.

    `sensors`, `process` and `prior` hold standard deviations by name: of the readings, of the noise added
    per sample, and of the model's values at the start. A matrix in place of them is a covariance. A
    parameter named in `prior` is estimated. The filter is cheap, but ignores bounds; `MHE` keeps them.
    """

    def __init__(
        self,
        model: Model,
        dt: float,
        sensors: Any,
        process: Any = None,
        prior: Any = None,
        *,
        discretization: Radau | RK4 | None = None,
        on_failure: str = "raise",
    ) -> None:
        self._set_up(
            Statement(System.of(model), dt, sensors, process, prior), None, discretization, on_failure
        )

    _TRANSIENT = (*Estimator._TRANSIENT, "_stop")

    def _new_window(self) -> Window:
        return window_for(self._pieces, 1, FIRST)

    def _start(self, mean: np.ndarray, root: np.ndarray) -> None:
        self._mean, self._root = mean, root
        self._vague = np.linalg.norm(root) > self._statement.ordinary_width

    def _advance(self) -> None:
        self._window.advance()

    def _prepare(self, sample: Sample) -> None:
        window = self._window
        self._open(sample)
        window.engine.z[window.chain.states] = self._mean
        self._stop = window.predict()

    def _feedback(self, sample: Sample, reading: np.ndarray) -> Estimate:
        window, statement, mean = self._window, self._statement, self._mean
        window.read(reading)
        stop = window.evaluate(True) if self._stop is Stop.OK else self._stop
        status, message = Status.SOLVED, window.inaccuracy
        if stop is not Stop.OK:
            predicted, failure = window.path()[-1], diagnose(window, stop, 1)
            mean, message = np.clip(mean, statement.lower, statement.upper), _MOVED
            if not self._linearize_beside(mean):
                self._mean, (status, message) = np.clip(predicted, statement.lower, statement.upper), failure
        if status is Status.SOLVED and not self._update(mean):
            status, message = Status.NO_PROGRESS, _OVERFLOW
        times = np.array([sample.time])
        estimate = Estimate(statement, sample, reading, self._mean[None], times, window.algebraic())
        estimate._root = self._root
        estimate.ok, estimate.status, estimate.message = status is Status.SOLVED, status, message
        return estimate

    def _linearize_beside(self, mean: np.ndarray) -> bool:
        window = self._window
        for margin in NUDGES:
            window.engine.z[window.chain.states] = mean
            window.nudge(margin)
            if window.predict() is Stop.OK and window.evaluate(True) is Stop.OK:
                return True
        window.engine.forget_stages()
        return False

    def _update(self, mean: np.ndarray) -> bool:
        kalman, path, size = self._window.chain.kalman, self._window.path(), self._statement.size
        root = self._root
        if self._vague:
            prior = Prior(mean, root)
            root = for_filter(prior, self._window.resolutions(prior.widths)).root
        kalman.begin(root, mean - path[0], False)
        if self._window.length:
            kalman.predict(0)
        kalman.correct(self._window.length)
        kalman.compress()
        mean, root = path[-1] + kalman.offset[:size], kalman.root()
        spread = root.dot(root)
        if 0 in np.isfinite(mean).tobytes() or not spread < np.inf:
            return False
        self._mean, self._root = mean, root.reshape(size, size)
        self._vague = spread > self._statement.ordinary_width**2
        return True

    def __repr__(self) -> str:
        return f"EKF({self._summary()})"
