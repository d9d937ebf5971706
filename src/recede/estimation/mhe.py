"""Moving-horizon estimation."""

from __future__ import annotations

from typing import Any

import numpy as np

from recede.estimation.adaptive import window_for
from recede.estimation.estimate import Estimate
from recede.estimation.estimator import Estimator
from recede.estimation.noise import triangular
from recede.estimation.pieces import Extras
from recede.estimation.solving import Result, checked_method, solver_for
from recede.estimation.statement import Sample, Statement
from recede.estimation.vague import Prior, Tether, for_filter
from recede.estimation.window import Window
from recede.lowering.native import Stop
from recede.lowering.schemes import RK4, Radau
from recede.methods.options import RTI, AdvancedStep, Method
from recede.model.model import Model
from recede.model.names import unknown
from recede.model.system import System
from recede.problem.options import check_choice, check_count, check_positive

_LONGEST_WINDOW = 10_000
_CUT_SHORT = (Stop.TIME_LIMIT, Stop.ITERATION_LIMIT)


class MHE(Estimator):
    """Moving-horizon estimation: fits the model to the last `window` intervals, within its declared bounds.

    `sensors`, `process` and `prior` are as for `EKF`. Older readings live on in a prior for the window's
    first state, which `arrival` centres by "smoothing" or by "filtering". `process_bounds` and
    `sensor_bounds` give (lower, upper) for the noises by name. With `huber`, the pull of a reading stops
    growing once it is that many standard deviations off. `time_limit` is in seconds.
    """

    _TRANSIENT = (*Estimator._TRANSIENT, "_solver")
    _guess: np.ndarray | None
    _tether: Tether | None  # while the prior is too vague for the solver
    _predictions: tuple[np.ndarray, ...]  # of each node from the one before, when that was the newest

    def __init__(
        self,
        model: Model,
        dt: float,
        sensors: Any,
        process: Any = None,
        prior: Any = None,
        window: int = 10,
        *,
        method: Method | None = None,
        discretization: Radau | RK4 | None = None,
        arrival: str = "smoothing",
        huber: float | None = None,
        process_bounds: Any = None,
        sensor_bounds: Any = None,
        time_limit: float | None = None,
        on_failure: str = "raise",
    ) -> None:
        statement = Statement(System.of(model), dt, sensors, process, prior)
        check_choice(arrival, "arrival", ("smoothing", "filtering"))
        self._longest, self._arrival = check_count(window, "window", most=_LONGEST_WINDOW), arrival
        self._method = checked_method(method, statement)
        self._time_limit = np.inf if time_limit is None else check_positive(time_limit, "time_limit")
        self._huber = None if huber is None else check_positive(huber, "huber")
        bounds = statement.noise_bounds(process_bounds, sensor_bounds)
        extras = Extras(*bounds, self._huber, isinstance(method, RTI | AdvancedStep))
        self._unsettled: tuple[Estimate, bool] | None = None  # until its covariance has been worked out
        self._set_up(statement, extras, discretization, on_failure)

    @property
    def window(self) -> int:
        """The number of intervals that are fitted."""
        return self._longest

    @property
    def method(self) -> Method:
        """The method in use: the one given, or the default."""
        return self._method

    def reset(self) -> None:
        """Back to time 0, the prior and the model's parameters, with an empty window."""
        self._settle()
        super().reset()

    def start_from(self, x: Any) -> None:
        """Starts the next solve from the model's motion out of `x`, at the first sample of the window.

        `x` is a dict of states and estimated parameters; those left out start at their prior. It picks among
        local minima and leaves the problem as it is.
        """
        statement, system = self._statement, self._system
        if not hasattr(x, "items"):
            x = system.x.unpack(system.x.pack(x))
        values = np.full(system.x.size + system.p.size, np.nan)
        for name, value in x.items():
            if name not in (names := [*system.x.variables, *statement.estimated_names]):
                raise unknown(name, names, "state or estimated parameter")
            variable = system.variables[name]
            values[system.x.size * (variable.kind == "p") :][variable.slice] = variable.check(value)
        self._guess, self._prepared = values[statement.unknowns] / statement.scale, False

    def _new_window(self) -> Window:
        self._solver = solver_for(self._method, self._time_limit)
        return window_for(self._pieces, self._longest, self._solver.level, self._solver.linear_solver)

    def _start(self, mean: np.ndarray, root: np.ndarray) -> None:
        window = self._window
        window.engine.z[window.chain.states] = mean
        self._prior = self._next_prior = Prior(mean, root)
        window.set_prior(self._prior)
        self._latest_root, self._guess, self._tether = root, None, None
        self._predictions = (mean,)

    def _advance(self) -> None:
        self._settle()
        window = self._window
        full = window.length == self._longest
        window.advance()
        self._predictions = (*self._predictions[full:], self._predictions[-1])
        if full:
            self._prior = self._next_prior
            window.set_prior(self._prior)

    def _predict(self, sample: Sample) -> bool:
        window = self._window
        self._open(sample)
        predicted = window.predict() is Stop.OK
        if self._arrival == "filtering":
            self._predictions = (*self._predictions[:-1], window.path()[-1])
        return predicted

    def _prepare(self, sample: Sample) -> None:
        window, predicted = self._window, self._predict(sample)
        if self._guess is not None:
            mean, root = self._prior.mean, self._prior.root
            start = np.where(np.isnan(self._guess), mean, self._guess)
            window.simulate(start, np.linalg.lstsq(root, start - mean, rcond=1e-8)[0])
            predicted = window.evaluate(False) is Stop.OK
        root = self._prior.root.ravel()
        if self._tether or self._statement.ordinary_width**2 < root.dot(root) < np.inf:
            self._tie_prior()
        self._torn = False  # a solve may be interrupted, as the next one starts from the prediction again
        self._solver.prepare(window, predicted)
        self._torn = True

    def _tie_prior(self) -> None:
        window = self._window
        resolutions = window.resolutions(self._prior.widths)
        self._prior = for_filter(self._prior, resolutions)
        tether = Tether(self._prior, resolutions, window.path()[0])
        if tether.holds or self._tether:
            window.set_prior(tether.prior())
        self._tether = tether if tether.holds else None

    def _solve(self, reading: np.ndarray) -> Result:
        window, tether = self._window, self._tether
        result = self._solver.feedback(window, reading)
        while tether and result.failure is None and tether.follow(window.path()[0]):
            window.set_prior(tether.prior())
            result = self._solver.again(window, reading, result)
        return result

    def _feedback(self, sample: Sample, reading: np.ndarray) -> Estimate:
        self._torn = False
        result = self._solve(reading)
        self._torn, self._guess = True, None
        if result.failure is None:
            estimate, engine = self._estimate(sample, reading), self._window.engine
            estimate.message, estimate.cost = result.report.note or self._window.inaccuracy, engine.work.cost
            if self._tether:
                estimate.cost += self._tether.prior().cost
            if self._huber:
                outliers = engine.rows[self._window.chain.outlier_rows]
                estimate.cost += 2 * self._huber * float(abs(outliers).sum())
            estimate._root, self._unsettled = self._settle, (estimate, result.stepped)
        else:
            estimate = self._fall_back(sample, reading, result)
            estimate.ok, (estimate.status, estimate.message) = False, result.failure
        estimate.solver, estimate.iterations = result.report.solver, result.report.iterations
        return estimate

    def _estimate(self, sample: Sample, reading: np.ndarray) -> Estimate:
        window, statement = self._window, self._statement
        path = window.path()
        if len(self._pieces.bounded):
            np.minimum(np.maximum(path, statement.lower, out=path), statement.upper, out=path)
        return Estimate(statement, sample, reading, path, window.times(), window.algebraic())

    def _settle(self) -> None:
        """Works out the last estimate's covariance, which has waited so as not to delay the estimate."""
        if self._unsettled is not None:
            estimate, stepped = self._unsettled
            estimate._root = self._latest_root = self._filter(stepped, optimal=True)
            self._unsettled = None

    def _filter(self, stepped: bool, optimal: bool) -> np.ndarray:
        """The last root of a Kalman filter along the iterate. Its first step gives the next prior."""
        window, size = self._window, self._statement.size
        kalman, path = window.chain.kalman, window.path()
        kalman.begin(self._prior.root, self._prior.mean - path[0], stepped)
        if window.length < self._longest:
            kalman.run(0)
            return kalman.root().reshape(size, -1)
        kalman.correct(0)
        kalman.predict(0)
        kalman.compress()
        root = kalman.root().reshape(size, size)
        if self._arrival == "filtering":
            mean = self._predictions[1]
        elif (
            optimal
            and not self._tether
            and len(window.chain.hard_rows)
            and window.engine.multipliers.take(window.chain.hard_rows).any()
        ):
            # The centre for which the shared readings alone lead to the smoothed state (Tenny and Rawlings,
            # 2002). With no bound active, that is the filter's own mean.
            mean = path[1] + root @ (kalman.slope(1) @ root)
        else:
            mean = path[1] + kalman.offset[:size]
        self._next_prior = Prior(mean, root)
        kalman.run(1)
        return kalman.root().reshape(size, -1)

    def _fall_back(self, sample: Sample, reading: np.ndarray, result: Result) -> Estimate:
        """Predicts. A solve that was cut short goes on next time; otherwise the window starts anew."""
        window = self._window
        reached = window.engine.iterate(with_stages=False)
        window.read(self._sensors.missing)
        self._predict(sample)
        estimate = self._estimate(sample, reading)
        if window.evaluate(True) is Stop.OK and np.isfinite(root := self._filter(False, False)).all():
            self._latest_root = root
        estimate._root = self._latest_root
        if result.report.stop in _CUT_SHORT:
            window.restore(reached)
            window.read(reading)
            if window.evaluate(True) is Stop.OK:
                self._latest_root = self._filter(False, False)
                return estimate
        window.clear()
        self._start(estimate._path[-1], triangular(estimate._root))
        window.write(None, sample)
        window.read(self._sensors.missing)
        return estimate

    def __getstate__(self) -> dict[str, Any]:
        self._settle()
        return super().__getstate__()

    def __repr__(self) -> str:
        return f"MHE({self._summary()}, window={self._longest}, {self._method})"
