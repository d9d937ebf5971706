"""The search for a steady state that meets some set points: where it starts, and what it tries next."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg

from recede.lowering.native import Stop
from recede.lowering.rest import Point, Request, RestProblem
from recede.methods.options import SQP
from recede.methods.runner import MODEL_FAULTS
from recede.methods.solvers import solve
from recede.model.linear import Slopes
from recede.model.names import listing
from recede.model.newton import factorize
from recede.problem.goals import Goals

MISSED = 1e-6  # a scaled distance from a set point
_METHOD = SQP(1e-9, hessian="auto", max_iterations=150)
_FEW_STATES, _MOST_DENSE = 12, 150
_REPEATS = 4
_NUDGE = 1e-2  # of a variable's scale


@dataclass(frozen=True, eq=False)
class Found:
    request: Request
    fault: str  # why the search failed, if it did
    point: Point
    misses: np.ndarray  # scaled
    obstacles: list[tuple[str, str]]

    @property
    def ok(self) -> bool:
        return not self.fault

    @property
    def miss(self) -> float:
        return float(abs(self.misses).max()) if self.ok else np.inf

    @property
    def cost(self) -> float:
        return float(abs(self.misses) @ self.request.priorities) if self.ok else np.inf


class Search:
    def __init__(self, goals: Goals, column: ca.SX, time_limit: float) -> None:
        self._goals, self._column, self._time_limit = goals, column, time_limit
        system = self._system = goals.system
        self._slopes, self._moving = Slopes(system, column), ~system.constant
        eliminate = self._moving.sum() > _FEW_STATES and self._inputs_fix_states()
        self._problem = RestProblem(goals, column, eliminate)
        self.scale = self._problem.scale

    @cached_property
    def _dense(self) -> RestProblem:
        return RestProblem(self._goals, self._column, False)

    def declared(self, request: Request, inputs: np.ndarray) -> Point:
        system = self._system
        x = system.x.value.copy()
        x[system.constant] = request.constants
        return Point(x, system.z.value, inputs, request.p, request.time)

    def find(self, request: Request, last: Point, thorough: bool) -> Found:
        """From `last`, and from elsewhere if that fails or, when `thorough`, misses for no clear reason."""
        deadline = perf_counter() + self._time_limit
        best = self._descend(self._problem, request, last, last, deadline)
        for problem, guess in self._other_starts(request, last):
            settled = best.miss <= MISSED or (best.ok and (best.obstacles or not thorough))
            if settled or perf_counter() > deadline:
                break
            other = self._descend(problem(), request, guess(), last, deadline)
            best = other if other.cost < best.cost - MISSED else best
        return best

    def _other_starts(self, request: Request, last: Point) -> Iterator[tuple[Any, Any]]:
        system = self._system

        def moved(share: float) -> Point:
            """The declared values, off zero and off their bounds, where slopes may vanish or be infinite."""
            start, values = self.declared(request, system.u.value), []
            for layout, value in ((system.x, start.x), (system.u, start.u)):
                margin = _NUDGE * np.minimum(layout.scale, layout.upper - layout.lower)
                values.append(
                    np.clip(value + share * layout.scale, layout.lower + margin, layout.upper - margin)
                )
            return replace(start, x=values[0], u=values[1])

        if self._problem.eliminate and self._moving.sum() <= _MOST_DENSE:
            yield lambda: self._dense, lambda: last
        for share in (_NUDGE, 0.5, -0.5):
            yield lambda: self._problem, lambda share=share: moved(share)

    def _descend(
        self, problem: RestProblem, request: Request, guess: Point, centre: Point, deadline: float
    ) -> Found:
        """Where the gain is tiny, staying near `centre` outweighs the set points. So the centre follows."""
        found = None
        for _ in range(_REPEATS):
            problem.load(request, guess, centre)
            stop = solve(_METHOD, problem.engine, False, deadline).stop
            if stop is not Stop.OK:
                blamed = problem.obstacles() if stop is Stop.INFEASIBLE else []
                return found or Found(request, _fault(stop, blamed), guess, np.zeros(len(self.scale)), blamed)
            point, misses = problem.point(), problem.misses()
            missed = abs(misses).max() > MISSED
            found = Found(request, "", point, misses, problem.obstacles() if missed else [])
            if not missed or abs((point.u - centre.u) / self._system.u.scale).max() < _NUDGE:
                break
            guess = centre = point
        assert found is not None
        return found

    def _linearized(self, point: Point) -> tuple[np.ndarray, ...]:
        a, b, c, d = self._slopes.scaled(*point.arguments)
        moving = self._moving
        a = a[moving][:, moving]
        return a - np.eye(len(a)) if self._system.discrete else a, b[moving], c[:, moving], d

    def _inputs_fix_states(self) -> bool:
        system = self._system
        declared = Point(system.x.value, system.z.value, system.u.value, system.p.value, 0.0)
        try:
            a = self._linearized(declared)[0]
        except ValueError:
            return False
        return factorize(a, np.ones(len(a))) is not None

    def gain(self, point: Point) -> float:
        """The least scaled change of the quantities per unit move along the steady states, or NaN."""
        try:
            a, b, c, d = self._linearized(point)
        except ValueError:
            return np.nan
        try:
            directions = np.vstack([-np.linalg.solve(a, b), np.eye(b.shape[1])])
            if directions.shape[1] == 1:
                directions /= np.sqrt(directions.T @ directions)
            else:
                directions = np.linalg.qr(directions)[0]
        except np.linalg.LinAlgError:
            directions = linalg.null_space(np.hstack([a, b]))
        gains = (c @ directions[: len(a)] + d @ directions[len(a) :]) / self.scale[:, None]
        if not np.isfinite(gains).all():
            return np.nan
        return abs(gains.item()) if gains.size == 1 else float(np.linalg.svd(gains, compute_uv=False)[-1])


def _fault(stop: Any, obstacles: list[tuple[str, str]]) -> str:
    if stop is Stop.INFEASIBLE:
        blamed = listing((text for _, text in obstacles), 3)
        reason = f"no steady state keeps {blamed}" if blamed else "the model has no steady state nearby"
    elif stop is Stop.TIME_LIMIT:
        reason = "the time limit ran out"
    elif stop in MODEL_FAULTS:
        reason = "the model's equations could not be solved at rest"
    else:
        reason = (
            "the search for a steady state did not converge. "
            "Bound the states to where the model is smooth, or choose set points within reach"
        )
    return f"No target was found: {reason}."
