"""The closed loop: read the plant, ask the controller, hold its input until the next one arrives."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from recede.control import SolveError
from recede.control.access import regulator_of
from recede.estimation.access import statement_of
from recede.loop.controllers import Stepper, mpc_of
from recede.loop.ending import Ending
from recede.loop.history import History
from recede.loop.instruments import Instruments
from recede.loop.integrals import CostedPlant
from recede.loop.noise import Noise
from recede.loop.observer import Observer
from recede.loop.record import to_run
from recede.loop.run import Run
from recede.loop.wiring import Wiring, by_name, check_estimator, parameter_histories, start_of
from recede.model import Model
from recede.model.system import System
from recede.problem.goals import Goals, parameter_signals
from recede.problem.options import check_count, check_positive
from recede.problem.values import as_number

_MOST_STEPS = 10_000_000


def _leader(mpc: Any, estimator: Any) -> tuple[Goals, float, float, np.ndarray]:
    """The goals, clock, sample time and last input of the controller, or else of the estimator."""
    if mpc is None and estimator is not None:
        check_estimator(estimator, None)
        model = statement_of(estimator).system
        return Goals(model, (), (), parameter_signals(model)), estimator.time, estimator.dt, model.u.value
    mpc = mpc_of(mpc)
    if estimator is not None:
        check_estimator(estimator, mpc.dt)
    regulator = regulator_of(mpc)
    return regulator.goals, mpc.time, mpc.dt, regulator.last_input


class Loop:
    """Takes the arguments of `simulate`, and has checked them once it is built."""

    def __init__(
        self,
        mpc: Any,
        steps: Any,
        x0: Any = None,
        plant: Any = None,
        disturbances: Any = None,
        noise: Any = None,
        seed: Any = None,
        estimator: Any = None,
        measured: Any = None,
        delay: Any = 0.0,
        time_unit: Any = None,
        until: Any = None,
    ) -> None:
        self.goals, start_time, dt, last_input = _leader(mpc, estimator)
        _check(steps, plant)
        time_unit = None if time_unit is None else check_positive(time_unit, "time_unit")
        self.delay_of = _delay_rule(delay, time_unit or 1.0)
        model, system = self.goals.system, None if plant is None else System.of(plant)
        self.wiring = wiring = Wiring(
            model, system or model, "estimator" if mpc is None else "controller", estimator is None
        )
        times = start_time + dt * np.arange(steps + 1)
        actual, told = parameter_histories(self.goals, system, disturbances, measured, times)
        self.measured = [*by_name(measured, "measured")]
        self.stepper = None if mpc is None else Stepper(mpc)
        self.observer = None if estimator is None else Observer(estimator, wiring.plant, noise)
        self.instruments = self._instruments(noise)
        states = {name: variable.slice for name, variable in model.x.variables.items()}
        self.noise = Noise(states, None if self.instruments else noise, "state")
        generator = _generator(seed)
        if self.instruments is not None:
            self.instruments.draw(generator, len(times))
        self.noise.draw(generator, len(times))
        self.ending = None if until is None else Ending(until, wiring.plant)
        x = start_of(wiring.plant, x0)
        self.history = history = History(
            times, dt, actual, told, wiring.plant_input(last_input), self.noise.present, time_unit
        )
        self.plant = CostedPlant(wiring, self.goals)
        self.k, self.x, self.z, self.u = 0, x, wiring.plant.z.value, history.first_input
        self.held = self.u  # the mean input over the last sample
        self.last_told: np.ndarray | None = None
        self.target: Any = None
        self.followed: dict[int, np.ndarray] = {}
        self.pending: tuple[float, np.ndarray] | None = None  # when it arrives, in samples, and the input

    def _instruments(self, noise: Any) -> Instruments | None:
        """The estimator's sensors, or else those that the controller has beside the state."""
        names = self.stepper.sensors if self.stepper else []
        if self.observer is None:
            quantities = {name: self.wiring.model.quantity(name) for name in names}
            return Instruments(self.wiring, quantities, noise) if names else None
        for name in set(names) - self.observer.instruments.quantities.keys():
            raise ValueError(f"The controller reads {name}, so it must be one of the estimator's sensors.")
        return self.observer.instruments

    def run(self, progress: Callable[[int], object] | None = None) -> Run:
        steps = len(self.history.times) - 1
        while True:
            try:
                if self._ended() or self.k == steps:
                    break
                self.advance()
            except Exception as error:
                self.attach_run(error)
                raise
            if progress is not None:
                progress(self.k)
        return self.finish()

    def _ended(self) -> bool:
        if self.ending is None:
            return False
        self._receive()
        met, self.history.reached_at = self.ending.met(self._point()), self.ending.time
        return met

    def advance(self) -> None:
        """One sample. Nothing is logged for it unless it completes."""
        k, history, dt = self.k, self.history, self.history.dt
        self._receive()
        reading = self._reading()
        sensed = self._sense()
        known = reading if self.observer is None else self._estimate(self.observer, sensed)
        if self.stepper is not None and self.pending is None:
            self._decide(self.stepper, known, sensed)
            self._receive()
        pieces = [(0.0, 1.0, self.u)]
        if self.pending is not None and self.pending[0] < k + 1:
            share = self.pending[0] - k
            pieces = [(0.0, share, self.u), (share, 1 - share, self.pending[1])]
        row = (self.x, self._algebraic(pieces[-1][2]), pieces[-1][2], reading)
        x, z, gained = self.x, row[1], np.zeros(len(self.goals.terms))
        for offset, share, u in pieces:
            span = (history.times[k] + offset * dt, share * dt)
            x, z, more = self.plant.advance(x, z, u, history.actual[k], history.told[k], span, self.followed)
            gained += more
        self._log(row)
        history.integrals.append(gained)
        self.k, self.x, self.z = k + 1, x, z
        self.held = self.u if len(pieces) == 1 else np.sum([share * u for _, share, u in pieces], axis=0)

    def _log(self, row: tuple[np.ndarray, ...]) -> None:
        self.history.rows.append(row)
        self.history.targets.append(self.target)
        self.history.followed.append(self.followed)

    def finish(self) -> Run:
        self._receive()
        sensed = self._sense()
        if self.observer is not None and self.observer.count == self.k:
            with contextlib.suppress(SolveError):  # no move depends on it, and the run marks it
                self._estimate(self.observer, sensed)
        self._log((self.x, self._algebraic(self.u), self.u, self._reading()))
        return to_run(self.history, self.wiring, self.goals, self.instruments, self.observer)

    def attach_run(self, error: Any) -> None:
        error.add_note(
            f"The simulation stopped at time {self.history.times[self.k]:g}; see this error's .run."
        )
        try:
            error.run = self.finish()
            error.run._notes["stopped"] = str(error)
        except ValueError:  # Whatever stopped the loop may leave no last row either.
            error.run = None

    def _measured(self) -> dict[str, np.ndarray]:
        told, variables = self.history.told[self.k], self.wiring.model.p.variables
        return {name: told[variables[name].slice] for name in self.measured}

    def _point(self) -> tuple[Any, ...]:
        return (
            self.x,
            self._algebraic(self.u),
            self.u,
            self.history.actual[self.k],
            self.history.times[self.k],
        )

    def _sense(self) -> np.ndarray:
        return self.x[:0] if self.instruments is None else self.instruments.read(self._point(), self.k)

    def _estimate(self, observer: Observer, sensed: np.ndarray) -> Any:
        return observer.estimate(sensed, float(self.history.times[self.k]), self.held, self._measured())

    def _decide(self, stepper: Stepper, known: Any, sensed: np.ndarray) -> None:
        k, model, dt = self.k, self.wiring.model, self.history.dt
        told, parameters = self.history.told[k], None
        if self.measured and not np.array_equal(told, self.last_told):  # type: ignore[arg-type]
            parameters = self._measured()
        self.last_told = told
        readings = self.instruments.by_name(sensed) if self.instruments and stepper.sensors else {}
        try:
            move = stepper.move(known, float(self.history.times[k]), parameters, readings)
        except SolveError as error:
            if error.move is not None:
                self.history.add_move(k, error.move, math.nan)
            raise
        u = self.wiring.plant_input(model.u.pack(move.u))
        self.target, self.followed = move.target, stepper.followed(move.time)
        samples = self.delay_of(move) / dt
        if abs(samples - round(samples)) < 1e-9:
            samples = round(samples)
        elif self.wiring.plant.discrete:
            samples = math.ceil(samples)
        self.history.add_move(k, move, samples * dt)
        self.pending = (k + samples, u)

    def _receive(self) -> None:
        """Take over an input that has arrived by now."""
        if self.pending is not None and self.pending[0] <= self.k:
            (arrival, self.u), self.pending = self.pending, None
            self.history.applied.append((self.history.times[0] + arrival * self.history.dt, self.u))

    def _algebraic(self, u: np.ndarray) -> np.ndarray:
        if not self.z.size:
            return self.z
        p, time = self.history.actual[self.k], self.history.times[self.k]
        return self.wiring.plant.consistent(self.x, u, p, time, guess=self.z)

    def _reading(self) -> np.ndarray:
        k = self.k
        if self.observer is not None:  # which keeps its own
            return self.x[:0]
        if self.wiring.plant is self.wiring.model:
            return self.noise.read(self.x, k)
        z = self._algebraic(self.u) if self.wiring.reads_algebraic else self.z
        truth = self.wiring.read(self.x, z, self.u, self.history.actual[k], self.history.times[k])
        return self.noise.read(truth, k)


def _check(steps: Any, plant: Any) -> None:
    if check_count(steps, "steps") > _MOST_STEPS:
        raise ValueError(f"A run keeps every sample, so steps can be at most {_MOST_STEPS:,}, not {steps:,}.")
    if plant is not None and not isinstance(plant, Model):
        raise TypeError(f"plant must be a Model, such as model.replace(k=0.5), not a {type(plant).__name__}.")


def _delay_rule(delay: Any, seconds_per_unit: float) -> Callable[[Any], float]:
    if isinstance(delay, str):
        if delay != "measured":
            raise ValueError(f'delay must be a time or "measured", not {delay!r}.')
        return lambda move: move.feedback_time / seconds_per_unit
    fixed = as_number(delay, "delay")
    if fixed < 0:
        raise ValueError(f"delay must not be negative, but it is {fixed:g}.")
    return lambda move: fixed


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(f"seed must be a whole number from 0 up, or None, not {seed!r}.") from None
