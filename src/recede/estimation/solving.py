"""How a moving-horizon estimator solves its window: to convergence, or by one prepared correction."""

from __future__ import annotations

from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from recede.estimation.diagnosis import diagnose
from recede.estimation.statement import Statement
from recede.estimation.window import NUDGES, Window
from recede.lowering.block import FIRST, SECOND
from recede.lowering.native import Stop, core
from recede.methods.options import RTI, SQP, AdvancedStep, InteriorPoint, Ipopt, Method, converging
from recede.methods.runner import MODEL_FAULTS
from recede.methods.sensitivity import factorise_iterate
from recede.methods.solvers import Report, solve
from recede.methods.status import Status

_OK = Stop.OK
_FINAL = (_OK, Stop.TIME_LIMIT, Stop.ITERATION_LIMIT)
_TOL = 1e-6  # in standard deviations, for the noises
_BLIND = 1.0  # round-off at which the cost's gradient, by which a barrier stops, tells nothing


@dataclass(slots=True)
class Result:
    report: Report
    stepped: bool  # whether the iterate is one step past the core's linearisation, rather than at it
    failure: tuple[Status, str] | None = None


def checked_method(method: Any, statement: Statement) -> Method:
    if method is None:
        return converging(False, _TOL)
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be SQP(), RTI(), InteriorPoint(), AdvancedStep() or Ipopt(), not {method!r}."
        )
    if isinstance(method, InteriorPoint | Ipopt) and statement.round_off > _BLIND:
        raise ValueError(
            f"{type(method).__name__} cannot tell when it has converged with a sensor that is good to seven "
            "digits or more. Use the default method, or larger standard deviations in sensors."
        )
    if isinstance(method, RTI) and (method.jacobians != "exact" or method.shift is False):
        raise ValueError(
            "An estimator's window and the weight of its prior change at every sample, so MHE takes RTI "
            'only with jacobians="exact", and always shifts.'
        )
    if isinstance(method, AdvancedStep) and (method.variant, method.cycle) != ("predicted", 1):
        raise ValueError(
            "An estimator's next problem needs the input of each sample, so MHE takes AdvancedStep only "
            'with variant="predicted" and cycle=1.'
        )
    if isinstance(method, AdvancedStep) and not method.follow_limits:
        raise ValueError("MHE always keeps its bounds, so it cannot take follow_limits=False.")
    return method


class Converging:
    """Solves to convergence once the reading is there."""

    def __init__(self, method: SQP | InteriorPoint | Ipopt, time_limit: float) -> None:
        self._method, self._time_limit = method, time_limit
        self._started: float | None = None  # when the last solve to convergence began
        first_order = isinstance(method, Ipopt) or (isinstance(method, SQP) and method.hessian != "auto")
        self.level = FIRST if first_order else SECOND
        self.linear_solver = "auto" if isinstance(method, Ipopt) else method.linear_solver

    def prepare(self, window: Window, predicted: bool) -> None:
        """Follows the window's prediction, which may have failed."""

    def feedback(self, window: Window, reading: np.ndarray) -> Result:
        window.read(reading)
        return self._converge(window)

    def again(self, window: Window, reading: np.ndarray, last: Result) -> Result:
        """To convergence, from the solution of the last feedback and within its time limit."""
        window.drop_carried()
        window.read(reading)
        result = self._converge(window, self._started)
        result.report.iterations += last.report.iterations
        return result

    def _converge(self, window: Window, started: float | None = None) -> Result:
        """From the prediction; then, if that fails, from beside it and within the bounds."""
        self._started = started or perf_counter()
        deadline, guess = self._started + self._time_limit, window.engine.z.copy()
        result = self._attempt(window, True, deadline)
        for margin in NUDGES:
            stop, iterations = result.report.stop, result.report.iterations
            if stop in _FINAL or (margin != NUDGES[0] and stop not in MODEL_FAULTS):
                break
            window.engine.z[:] = guess
            window.nudge(margin)
            again = self._attempt(window, False, deadline)
            result = result if again.report.stop in MODEL_FAULTS else again
            result.report.iterations = iterations + again.report.iterations
        return result

    def _attempt(self, window: Window, warm: bool, deadline: float) -> Result:
        round_off = window.pieces.statement.round_off
        # The cost counts variances. A unit measured at a poor guess would let the interior point stop early.
        window.engine.cost_unit = max(1.0, round_off / self._method.tol)
        report = solve(self._method, window.engine, warm, deadline)
        stepped = report.solver.startswith("sqp")
        if report.stop is _OK and not stepped:
            report.stop = Stop.NO_PROGRESS if round_off > _BLIND else window.evaluate(True)
        failure = None if report.stop is _OK else diagnose(window, report.stop, report.iterations)
        return Result(report, stepped, failure)


class Correcting(Converging):
    """Factorises for the reading that the model expects, and then takes one step to the true one.

    The real-time iteration does so at the prediction, and the advanced step at a converged solution.
    """

    def __init__(self, method: RTI | AdvancedStep, time_limit: float) -> None:
        if isinstance(method, RTI):
            super().__init__(SQP(linear_solver=method.linear_solver), time_limit)
        else:
            super().__init__(converging(False, method.tol, method.linear_solver), time_limit)
        self._ahead = isinstance(method, AdvancedStep)
        self._correctors = method.correctors if isinstance(method, AdvancedStep) else 0
        self._absent: Any = False  # the readings that were missing last time are expected to be so again
        self._stop: Any = None
        self._iterations = 1

    def prepare(self, window: Window, predicted: bool) -> None:
        self._stop = None
        if self._ahead:
            # A reading that agrees with the solution has no pull on it, just like one that is missing.
            window.read(window.pieces.statement.sensors.missing)
            result = self._converge(window) if window.length else None
            predicted = result is not None and result.failure is None
            if result and predicted:
                self._iterations = result.report.iterations
        if predicted:
            self._expected = window.expected_reading()
            self._guess, self._rows = window.engine.z.copy(), window.engine.rows.copy()
            self._factorise(window)

    def _factorise(self, window: Window) -> None:
        engine = window.engine
        window.read(np.where(self._absent, np.nan, self._expected))
        if self._ahead:
            self._stop = factorise_iterate(engine, self._rows)
        else:
            self._stop = engine.run(lambda: engine.method("Rti").prepare(core.Matrices.GAUSS_NEWTON))
        self._pattern = np.broadcast_to(self._absent, self._expected.shape).tobytes()

    def feedback(self, window: Window, reading: np.ndarray) -> Result:
        self._absent, self._started = np.isnan(reading), None
        if self._stop is _OK and self._absent.tobytes() != self._pattern:
            self._factorise(window)
        if self._stop is _OK:
            if self._correct(window, reading) is _OK:
                window.read(reading, send=False)
                return Result(Report(_OK, "advanced step" if self._ahead else "rti", self._iterations), True)
            window.engine.z[:], window.engine.start[:] = self._guess, 0.0
        result = super().feedback(window, reading)
        if window.length and not result.report.note:
            result.report.note = "No correction could serve, so the window was solved to convergence."
        return result

    def _correct(self, window: Window, reading: np.ndarray) -> Any:
        rti, deviations = window.engine.method("Rti"), window.pieces.statement.sensors.deviations
        window.engine.start[:] = np.where(self._absent, 0.0, (reading - self._expected) / deviations)
        for corrector in range(self._correctors + 1):
            if corrector and (stop := rti.prepare(core.Matrices.FROZEN)) is not _OK:
                break
            if (stop := rti.feedback(False)) is not _OK or (stop := rti.finish()) is not _OK:
                break
        return stop


def solver_for(method: Method, time_limit: float) -> Converging:
    if isinstance(method, RTI | AdvancedStep):
        return Correcting(method, time_limit)
    return Converging(method, time_limit)
