"""What a controller steers to at each sample: its target and its terminal cost."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from recede.control.alerts import warn
from recede.control.lqr import Law, Riccati
from recede.control.move import Move
from recede.control.search import MISSED, Found, Search
from recede.control.settings import Settings
from recede.control.target import Target, Watch
from recede.control.terminal import check_terminal
from recede.lowering.rest import Point, Request, limits_at_rest
from recede.methods.status import Status
from recede.model.names import listing
from recede.model.numeric import evaluate
from recede.model.plant import Plant
from recede.problem.goals import Goals
from recede.problem.signals import Schedule, Signal

_NOT_STEADY = 1e-3  # scaled: set points that were rounded still pass for a steady state


@dataclass(frozen=True, eq=False)
class Course:
    """The outcome for one sample. Without a `point` there is nothing to steer to, and `trouble` says why."""

    found: tuple[Found, ...] = ()  # now, and after each change that the horizon holds
    point: Point | None = None
    target: Target | None = None
    setpoints: dict[int, Signal] = field(default_factory=dict)  # of the costs that follow the target
    law: Law | None = None
    trouble: str = ""
    watch: Watch = field(default_factory=Watch)


class Guide:
    """Holds what is built once. All that changes from sample to sample is in the courses that it returns."""

    def __init__(self, goals: Goals, settings: Settings) -> None:
        goals = settings.solvable(goals)
        system = self._system = goals.system
        self._dt, self._offsets = settings.dt, np.concatenate([[0.0], np.cumsum(settings.intervals)])
        self.needs_state = bool(system.constant.any())
        self._limits = limits_at_rest(goals)
        self._tracked = [i for i, cost in enumerate(goals.costs) if cost.kind == "track" and cost.at != "end"]
        quantities = [each.quantity for each in goals.aims or [goals.costs[i] for i in self._tracked]]
        self._labels = [label for quantity in quantities for label in quantity.labels]
        column = ca.vertcat(*map(system.expression, quantities))
        self._search = Search(goals, column, settings.time_limit)
        self._followers = [i for i, cost in enumerate(goals.costs) if cost.follows]
        followed = [system.expression(goals.costs[i].quantity) for i in self._followers]
        self._followed = ca.Function("followed", system.arguments, followed)
        limited = [system.expression(goals.limits[i].quantity) for i in self._limits]
        self._timed = ca.depends_on(ca.vertcat(system.f, system.g, column, *followed, *limited), system.t)
        self._riccati = Riccati(goals, settings.dt, settings.intervals[-1]) if goals.terminal else None
        self._filled: tuple[tuple[Any, ...], Goals] | None = None

    @cached_property
    def plant(self) -> Plant:
        return Plant(self._system)

    def fill(self, goals: Goals, course: Course) -> Goals:
        """With the numbers of the target and the law. The same numbers give the same object."""
        sources = (goals, course.setpoints, course.law)
        if self._filled is None or not all(map(operator.is_, sources, self._filled[0])):
            costs = list(goals.costs)
            for index, signal in course.setpoints.items():
                costs[index] = replace(costs[index], setpoint=signal)
            if (law := course.law) is not None:
                centre = Signal(len(law.scale), "The terminal point", False, None, law.centre[None])
                costs[-1] = replace(costs[-1], setpoint=centre, root=law.root)
            self._filled = sources, replace(goals, costs=tuple(costs))
        return self._filled[1]

    def check(self, goals: Goals, time: float, last: Course, inputs: np.ndarray) -> None:
        """Without a target, refuses set points at which there is no terminal cost, now or as scheduled."""
        if goals.aims:
            return
        signals = [goals.costs[i].setpoint for i in self._tracked]
        switches = (
            np.unique(np.concatenate([signal.switches for signal in signals if signal])) - self._offsets[-1]
        )
        for instant in (time, *switches[switches > time]):
            last = self.aim(goals, instant, last, None, inputs)
            if last.trouble:
                raise ValueError(last.trouble)

    def aim(
        self, goals: Goals, time: float, last: Course, x: np.ndarray | None, inputs: np.ndarray
    ) -> Course:
        """The course after `last`. Without `x`, the disturbances are taken to be as they were."""
        if x is None:
            x = self._system.x.value if last.point is None else last.point.x
        times = time + (self._offsets if goals.aims else self._offsets[-1:])
        requests = self._requests(goals, times, x[self._system.constant])
        found: list[Found] = []
        points: list[Point] = []
        for request in requests:
            start = points[-1] if points else last.point or self._search.declared(request, inputs)
            found.append(self._find(goals, request, start, last.found))
            if not found[-1].ok and not points and last.point is None:
                return Course(tuple(found), trouble=self._no_start(goals, found[-1]))
            points.append(found[-1].point if found[-1].ok else start)
        course = Course(tuple(found), points[0])
        if goals.aims:
            course = self._with_target(course, goals, points, [each.time for each in requests], last)
        elif found[0].miss > _NOT_STEADY:
            course = replace(course, trouble=self._no_start(goals, found[0]))
        if self._riccati is None:
            return course
        try:
            return replace(course, law=self._riccati.law(goals, points[-1], last.law))
        except ValueError as error:
            trouble = (
                f'terminal="lqr" has no solution at the {"target" if goals.aims else "set points"}: {error}.'
            )
            if last.law is None:
                return Course(tuple(found), trouble=trouble)
            return replace(course, law=replace(last.law, point=points[-1], stale=True), trouble=trouble)

    def _requests(self, goals: Goals, times: np.ndarray, constants: np.ndarray) -> list[Request]:
        """One for the first time, and one for each at which a set point, parameter or limit changes."""
        bounds = [goals.limits[i] for i in self._limits]
        if goals.aims:
            signals = [aim.setpoint for aim in goals.aims]
            priorities = np.array([aim.priority for aim in goals.aims for _ in aim.quantity.labels])
        else:
            costs = [goals.costs[i] for i in self._tracked]
            signals = [cost.setpoint for cost in costs if cost.setpoint]
            priorities = (
                np.hstack([c.weight if c.weight.ndim == 1 else c.weight.diagonal() for c in costs]) > 0
            )
        count, size = len(priorities), self._system.p.size
        signals += [*goals.parameters.values(), *(b.lower for b in bounds), *(b.upper for b in bounds)]
        if not all(signal.constant for signal in signals):
            rows = np.hstack([signal.sample(times) for signal in signals])
            changes = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
        else:
            rows, changes = (
                np.hstack([signal.levels for signal in signals if signal.levels is not None]),
                np.zeros(1, int),
            )
        return [
            Request(
                row[:count],
                1.0 * priorities,
                constants,
                row[count : count + size],
                row[count + size :].reshape(2, -1),
                time,
            )
            for row, time in zip(rows[changes], times[changes].tolist(), strict=True)
        ]

    def _find(self, goals: Goals, request: Request, start: Point, known: tuple[Found, ...]) -> Found:
        for found in () if self._timed else known:
            if found.ok and found.request.key == request.key:
                return found
        new = not any(found.ok and (found.request.setpoints == request.setpoints).all() for found in known)
        found = self._search.find(request, start, new)
        if goals.aims or found.miss <= MISSED:
            return found
        # Set points beyond the limits may still be a steady state.
        unlimited = np.full_like(request.sides, np.inf) * [[-1], [1]]
        free = self._search.find(replace(request, sides=unlimited), found.point, False)
        return replace(free, request=request) if free.cost < found.cost else found

    def _with_target(
        self, course: Course, goals: Goals, points: list[Point], times: list[float], last: Course
    ) -> Course:
        system, found, point = self._system, course.found[0], points[0]
        restart = not last.found or (last.found[0].request.setpoints != found.request.setpoints).any()
        watch = last.watch.after(system, point, self._search.gain, bool(restart))
        flat = found.ok and found.miss > MISSED and not found.obstacles and len(self._labels) <= system.u.size
        target = Target(system, goals.aims, found, point, watch.warnings(system, goals.aims, flat))
        if len(points) == len(last.found) == 1 and point is last.point:
            return replace(course, target=target, setpoints=last.setpoints, watch=watch)
        rows = [evaluate(self._followed, *each.arguments) for each in points] if self._followers else []
        setpoints = {}
        for index, levels in zip(self._followers, zip(*rows, strict=True), strict=True):
            source = Schedule(dict(zip(times, levels, strict=True))) if len(levels) > 1 else None
            setpoints[index] = Signal(len(levels[0]), "The target", False, source, np.array(levels))
        return replace(course, target=target, setpoints=setpoints, watch=watch)

    def _no_start(self, goals: Goals, found: Found) -> str:
        if goals.aims:
            return found.fault
        reason = "none was found"
        if found.ok:
            misses = found.misses * self._search.scale
            worst = np.flatnonzero(abs(found.misses) > _NOT_STEADY)
            reason = "in the nearest one, " + listing(
                (f"{self._labels[k]} is off by {misses[k]:.4g}" for k in worst), 3
            )
        return (
            f'terminal="lqr" needs the set points of {listing(self._labels)} to be a steady state, '
            f"but {reason}. Correct them, or let target=SteadyTarget(...) find them."
        )

    def check_direction(self, to: Any) -> None:
        """Sensitivities hold the target and the terminal cost fixed, so they must not depend on `to`."""
        system = self._system
        for name in [to] if isinstance(to, str) else to if isinstance(to, Mapping) else ():
            variable = system.variables.get(name)
            if variable and (
                variable.kind == "p" or (variable.kind == "x" and system.constant[variable.slice].any())
            ):
                raise ValueError(
                    f"{name} also moves the target or the terminal cost, which sensitivities do not follow. "
                    "Compare two solves instead."
                )

    def annotate(self, move: Move, goals: Goals, course: Course, last: Course) -> None:
        """Puts the target and the terminal check on the move, and warns of what is new since `last`."""
        move.target = target = course.target
        if course.point is None:
            move.status = Status.INFEASIBLE if course.found[0].obstacles else Status.NO_PROGRESS
        notes = [move.message if course.point else "", course.trouble]
        if move.ok and course.law is not None:
            move._check = partial(
                check_terminal, course.law, goals, lambda: self.plant, self._dt, course.trouble
            )
        if target is not None:
            notes.append(target.message + ("" if target.ok else " The last target is kept."))
        move.message = " ".join(filter(None, notes))
        for alarm in _alarms(course):
            if alarm not in _alarms(last):
                warn(alarm)


def _alarms(course: Course) -> tuple[str, ...]:
    if course.target is None:
        return ()
    return course.target.warnings + (() if course.target.ok else (course.found[0].fault,))
