"""The best of the local minima that some first guesses lead to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from time import perf_counter

import numpy as np

from recede.control import excess
from recede.control.guesses import Guesses, Rows
from recede.control.guide import Course
from recede.control.inputs import input_bounds
from recede.control.move import Move
from recede.control.plan import Plan, later, plan_of
from recede.control.settings import Settings
from recede.lowering.horizon import Horizon
from recede.lowering.native import Stop
from recede.lowering.transcription import Transcription
from recede.methods.converged import Converged
from recede.methods.options import RTI, AdvancedStep, converging
from recede.methods.runner import Outcome, Runner
from recede.model.plant import Plant
from recede.problem.goals import Goals

_KNOTS = 4  # of a random input trajectory
_LONG_SOLVE = 10  # iterations
_BETTER = 1e-9  # relative; of two equal minima the first stays


def needs_rescue(runner: Runner, outcome: Outcome) -> bool:
    """Whether a solve to convergence lost its way, so that a start at the target is worth its time."""
    final = (Stop.TIME_LIMIT, Stop.ITERATION_LIMIT)  # infeasibility is only a local finding
    return isinstance(runner, Converged) and outcome.failure is not None and outcome.failure.stop not in final


def may_be_misled(runner: Runner, outcome: Outcome, last: Move | None, x: np.ndarray) -> bool:
    """Whether a solve to convergence had far to go from a plan that was made for a very different state."""
    if (
        outcome.iterations < _LONG_SOLVE
        or outcome.failure
        or last is None
        or not isinstance(runner, Converged)
    ):
        return False
    return bool((np.abs(x - last.plan._x[0]) > runner.horizon.transcription.system.x.scale).any())


@dataclass(frozen=True, eq=False)
class Instant:
    """The problem of one sample. `start` and `inputs` are scaled, as for a runner."""

    goals: Goals
    time: float
    start: np.ndarray
    inputs: np.ndarray
    course: Course


class Explorer:
    """Solves to convergence from each guess, beside the controller's own method."""

    def __init__(self, settings: Settings, transcription: Transcription, goals: Goals) -> None:
        method, self._time_limit = settings.method, settings.time_limit
        self._method = converging(bool(goals.economic)) if isinstance(method, RTI | AdvancedStep) else method
        self._transcription, self._goals, self._system = transcription.with_bounds(goals), goals, goals.system
        self._best, self._trial = (self._solver(self._transcription) for _ in range(2))

    def _solver(self, transcription: Transcription) -> Converged:
        return Converged(self._method, transcription, self._goals, self._time_limit)

    @cached_property
    def _short(self) -> Converged:
        whole = self._transcription
        return self._solver(whole.head(self._goals, max(1, len(whole.intervals) // 2)))

    @cached_property
    def _plant(self) -> Plant:
        return Plant(self._system, hasty=True)

    def best(
        self, guesses: Guesses, now: Instant, last_plan: Plan | None
    ) -> tuple[Horizon | None, tuple[float, ...]]:
        """The best solution, if any, and the cost from each guess: NaN where the solve failed."""
        self._deadline = perf_counter() + self._time_limit
        generator = np.random.default_rng([guesses.seed, abs(round(now.time / self._transcription.dt))])
        given = guesses.given or ("plan",)
        lowest, costs = np.inf, []
        for index in range(len(given) + guesses.random):
            if perf_counter() > self._deadline:
                costs.append(np.nan)
                continue
            guess = given[index] if index < len(given) else self._random(now, generator)
            rows = self._named(guess, now, last_plan) if isinstance(guess, str) else guess
            costs.append(self._solve(self._trial, rows, now))
            if costs[-1] + _BETTER * abs(costs[-1]) < lowest:
                lowest, self._best, self._trial = costs[-1], self._trial, self._best
        return self._best.horizon if lowest < np.inf else None, tuple(costs)

    def _named(self, name: str, now: Instant, last_plan: Plan | None) -> Rows:
        system, t, point = self._system, self._transcription, now.course.point
        n = len(t.intervals)
        u = now.inputs * system.u.scale if point is None else point.u
        if name == "plan" and last_plan is not None:
            plan = later(last_plan, now.time + t.times, last_plan._p)
            return self._rows(plan._x, plan._u)
        if name == "extended" and np.isfinite(
            self._solve(self._short, self._named("target", now, None), now)
        ):
            plan = plan_of(self._short.horizon.solution())
            return self._rows(plan._x, plan._u)
        if name == "hold":
            return self._rows(None, np.tile(u, (n, 1)))
        if name == "plan" or point is None:
            x, u = now.start[: system.x.size] * system.x.scale, now.inputs * system.u.scale
        else:
            x = point.x
        return self._rows(np.tile(x, (n + 1, 1)), np.tile(u, (n, 1)))

    def _rows(self, x: np.ndarray | None, u: np.ndarray) -> Rows:
        given = self._system.u.unpack(u) | ({} if x is None else self._system.x.unpack(x))
        return {name: values.reshape(len(values), -1) for name, values in given.items()}

    def _random(self, now: Instant, generator: np.random.Generator) -> Rows:
        """Inputs that run straight between random values within their bounds, or their scale if unbounded."""
        layout, times = self._system.u, self._transcription.times[:-1]
        lower, upper = input_bounds(now.goals, [now.time])
        around = np.clip(now.inputs * layout.scale, lower[0], upper[0])
        low = np.where(np.isfinite(lower[0]), lower[0], around - layout.scale)
        high = np.where(np.isfinite(upper[0]), upper[0], around + layout.scale)
        knots, levels = np.linspace(0, times[-1], _KNOTS), generator.uniform(low, high, (_KNOTS, layout.size))
        return self._rows(None, np.column_stack([np.interp(times, knots, column) for column in levels.T]))

    def _solve(self, solver: Converged, rows: Rows, now: Instant) -> float:
        system, horizon = self._system, solver.horizon
        horizon.move_to(now.goals, now.time, False)
        horizon.engine.start[:], horizon.engine.cost_unit = now.start, 0.0
        horizon.restart(now.inputs)
        t = horizon.transcription
        x, u = self._complete(rows, now, t)
        horizon.engine.z[:] = t.variables(x / system.x.scale, u / system.u.scale, now.inputs)
        if solver.converge(False, self._deadline).stop is not Stop.OK:
            return np.nan
        solution = horizon.solution()
        return solution.cost + excess.penalties(solution)

    def _complete(self, rows: Rows, now: Instant, t: Transcription) -> tuple[np.ndarray, np.ndarray]:
        """Missing inputs follow the LQR law, or else are held. Missing states are simulated."""
        system, times, law = self._system, now.time + t.times, now.course.law
        x, u = np.full((len(times), system.x.size), np.nan), np.full((len(times) - 1, system.u.size), np.nan)
        for name, values in rows.items():
            variable = system.variables[name]
            table = x if variable.kind == "x" else u
            table[: len(values), variable.slice] = values[: len(table)]
        x[0] = now.start[: system.x.size] * system.x.scale
        x[:, system.constant] = x[0, system.constant]
        (lower, upper), p = input_bounds(now.goals, times), now.goals.parameter_values(times)
        p = now.goals.branches.laid_over(p, np.full(len(p), t.tree.branch[0]))
        last, z, sound = now.inputs * system.u.scale, None, True
        for k, length in enumerate(t.intervals):
            wanted = np.where(np.isnan(u[k]), last if law is None else law.input(x[k], last), u[k])
            last = u[k] = np.clip(wanted, lower[k], upper[k]) if k < t.free_moves else last
            if (missing := np.isnan(x[k + 1])).any():
                following = x[k]
                try:
                    if sound:
                        following, z, _ = self._plant.advance(x[k], z, last, p[k], times[k], length)
                except ValueError:  # the states stay where the model last held
                    sound = False
                x[k + 1, missing] = np.clip(following, system.x.lower, system.x.upper)[missing]
        return x, u
