"""Turn the raw history of a closed loop into a Run: names, set points, limits, cost and violations."""

from collections.abc import Container
from typing import Any

import casadi as ca
import numpy as np

from recede.loop.history import History
from recede.loop.instruments import Instruments
from recede.loop.observer import Observer
from recede.loop.run import Run, element_labels, excess_over
from recede.loop.trace import MOVE_FIELDS, Trace, columns
from recede.loop.wiring import Wiring
from recede.model.system import Quantity
from recede.problem.bound_terms import Bound, Cost
from recede.problem.goals import Goals

_FEW_STATES = 4  # up to this many are plotted even though nothing is asked of them

Place = tuple[str, int]  # a name in the run and an element of it


def to_run(
    history: History, wiring: Wiring, goals: Goals, instruments: Instruments | None, observer: Observer | None
) -> Run:
    run = _Recorder(history, wiring).finish(goals, instruments, observer)
    run._plans = history.plans.plans
    if history.reached_at is not None:
        run._notes["reached_at"] = None if np.isnan(history.reached_at) else history.reached_at
    return run


class _Recorder(Trace):
    def __init__(self, history: History, wiring: Wiring) -> None:
        self.history, self.wiring = history, wiring
        model, count = wiring.model, len(history.rows)
        super().__init__(history.times[:count])
        x, z, u, self.readings = (np.array(column) for column in zip(*history.rows, strict=True))
        p = history.actual[:count]
        self.arguments = [a.T for a in (x, z, u, p, self.time[:, None], history.told[:count])]
        self.add_system(wiring.plant, x, z, u, p)
        self.places: dict[str, Place] = {
            label: (name, index)
            for name, values in self.values.items()
            for index, label in enumerate(element_labels(name, values))
        }
        self.model_labels = {
            symbol.element_hash(): label
            for layout in (model.x, model.z, model.u)
            for symbol, label in zip(layout.symbol.nonzeros(), layout.labels, strict=True)
        }
        self.featured: list[Place] = []

    def finish(self, goals: Goals, instruments: Instruments | None, observer: Observer | None) -> Run:
        history, plant, model = self.history, self.wiring.plant, self.wiring.model
        integrals = np.reshape(history.integrals, (len(self.time) - 1, len(goals.terms)))
        for aim in goals.aims:
            if (expression := self.wiring.expression(aim.quantity)) is not None:
                places = self._feature(aim.quantity.name, aim.quantity, self._along(expression))
                self._overlay("setpoints", places, aim.setpoint.sample(self.time), _first)
        costs = self.groups["costs"]
        for index, (cost, integral) in enumerate(zip(goals.terms, integrals.T, strict=True)):
            name = cost.name if cost.named else cost.label + (" at the end" if cost.at == "end" else "")
            costs[_unused(name, costs)] = self._cost(index, cost, integral)
        violations: dict[str, float] = {}
        for bound in goals.limits:
            if bound.kind != "rate" and bound.at != "end" and bound.finite and (excess := self._limit(bound)):
                violations[bound.name] = max(excess, violations.get(bound.name, 0.0))
        applied = history.applied
        if not applied or applied[0][0] > self.time[0]:
            applied = [(self.time[0], history.first_input), *applied]
        self.groups["applied"] = plant.u.unpack(np.array([u for _, u in applied]))
        self.groups["clocks"]["applied"] = np.array([time for time, _ in applied])
        types = {"time": float, **MOVE_FIELDS, "delay": float}
        types |= {"target_ok": bool, "reachable": bool} if goals.aims else {}
        types |= {"terminal_ok": bool, "alpha": float} if goals.terminal else {}
        own = {name: kind for name, kind in history.own_columns.items() if name not in types}
        blank = {name: "" if kind is str else np.nan for name, kind in own.items()}
        self.groups["moves"] = columns([blank | move for move in history.moves], types | own)
        if goals.aims:
            targets = self.stacked(history.targets)
            self.groups["targets"] = {
                name: targets[name] for name in targets if name not in model.disturbances
            }
        show, inputs = self._worth_showing(), list(plant.u.variables)
        varied = [name for name in plant.p.variables if np.ptp(self.values[name], axis=0).any()]
        if instruments is not None:
            sensors, estimated = instruments.record(self), observer.record(self) if observer else []
            show += [name for name in sensors if not self._repeats(name, show)]
            show, varied = [name for name in show if name not in estimated], varied + estimated
        else:
            readings = model.x.unpack(self.readings)
            noisy = [name for name in readings if history.noisy[model.x.variables[name].slice].any()]
            self.add_readings({name: readings[name] for name in noisy})
        return self.run([*show, *inputs, *varied], history.time_unit, violations)

    def _repeats(self, name: str, shown: list[str]) -> bool:
        """Whether a sensor is a shown quantity under another name. That then gets its readings too."""
        for other in shown:
            if other in self.values and np.array_equal(self.values[name], self.values[other]):
                self.groups["readings"].setdefault(other, self.groups["readings"][name])
                return True
        return False

    def _along(self, expression: ca.SX) -> np.ndarray:
        """Its value at every row."""
        function = ca.Function("along", [*self.wiring.symbols, self.wiring.told], [expression])
        return function.map(len(self.time))(*self.arguments).full().T

    def _cost(self, index: int, cost: Cost, integral: np.ndarray) -> np.ndarray:
        """What the term has added up to at each time."""
        expression = self.wiring.expression(cost.quantity)
        if expression is None:
            return np.full(len(self.time), np.nan)
        error = self._along(expression)
        if cost.kind == "moves":
            before = ca.Function("before", [self.wiring.plant.u.symbol], [expression])(
                self.history.first_input
            )
            error = np.diff(error, axis=0, prepend=before.full().T)
        else:
            places = self._feature(cost.name, cost.quantity, error)
            if cost.follows:
                absent = np.full(cost.quantity.size, np.nan)
                error = error - [row.get(index, absent) for row in self.history.followed[: len(error)]]
            elif cost.setpoint is not None:
                setpoint = cost.setpoint.sample(self.time)
                self._overlay("setpoints", places, setpoint, _first)
                error = error - setpoint
        if cost.kind == "minimize":
            stage = error @ cost.weight
        else:
            stage = ((error * cost.root if cost.root.ndim == 1 else error @ cost.root.T) ** 2).sum(axis=1)
        if cost.at == "end":
            return np.append(np.zeros(len(integral)), stage[-1])
        gained = integral if cost.at == "integral" else stage[:-1] if cost.reached else stage[1:]
        return np.append(0.0, np.cumsum(gained))

    def _limit(self, bound: Bound) -> float:
        """Record the limit, and return by how much the plant broke it at the samples it binds."""
        if bound.kind == "declared" and bound.name in self.values:
            values = self.values[bound.name].reshape(len(self.time), -1)
            places = [(bound.name, index) for index in range(bound.quantity.size)]
        elif (expression := self.wiring.expression(bound.quantity)) is not None:
            values = self._along(expression)
            places = self._feature(bound.name, bound.quantity, values)
        else:
            return 0.0
        lower, upper = bound.sample(self.time)
        self._overlay("lower", places, np.where(np.isinf(lower), np.nan, lower), np.fmax)
        self._overlay("upper", places, np.where(np.isinf(upper), np.nan, upper), np.fmin)
        excess = excess_over(values, lower, upper)
        excess = np.where(bound.reached, excess[:-1], excess[1:])
        return float(excess.max(initial=0.0))

    def _feature(self, name: str, quantity: Quantity, values: np.ndarray) -> list[Place]:
        """Where the run keeps each element of the quantity. An expression gets an entry of its own."""
        s = self.wiring.model
        entries = quantity.function(s.x.symbol, s.z.symbol, s.u.symbol, s.p.symbol, s.t).nonzeros()
        labels = [
            label if label in self.places else self.model_labels.get(entry.element_hash(), "")
            for label, entry in zip(quantity.labels, entries, strict=True)
        ]
        if all(label in self.places for label in labels):
            places = [self.places[label] for label in labels]
        else:
            values = values[:, 0] if quantity.scalar else values
            same = [
                n
                for n, k in self.kinds.items()
                if k == "expression" and np.array_equal(self.values[n], values)
            ]
            name = name if name in same else _unused(name, self.values)
            self.add(name, values, "expression", quantity.unit)
            places = [(name, index) for index in range(quantity.size)]
        self.featured += places
        return places

    def _overlay(self, group: str, places: list[Place], values: np.ndarray, merge: Any) -> None:
        overlay = self.groups[group]
        for (name, index), column in zip(places, values.T, strict=True):
            if not np.isnan(column).all():
                if name not in overlay:
                    overlay[name] = np.full(self.values[name].shape, np.nan)
                target = overlay[name].reshape(len(self.time), -1)
                target[:, index] = merge(target[:, index], column)

    def _worth_showing(self) -> list[str]:
        """What the cost and limits are about, and a small plant's states."""
        chosen: dict[str, set[int]] = {}
        for name, index in self.featured:
            if self.kinds[name] != "input":
                chosen.setdefault(name, set()).add(index)
        show = []
        for name, indices in chosen.items():
            labels = element_labels(name, self.values[name])
            some = len(indices) < len(labels) and len(indices) <= _FEW_STATES
            show += [labels[index] for index in sorted(indices)] if some else [name]
        plant = self.wiring.plant
        if plant.x.size <= _FEW_STATES or not show:
            for name in list(plant.x.variables)[:_FEW_STATES]:
                if not any(np.array_equal(self.values[name], self.values[other]) for other in chosen):
                    labels = element_labels(name, self.values[name])
                    show = [entry for entry in show if entry not in labels] + [name]
        return show


def _first(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(old), new, old)


def _unused(name: str, taken: Container[str]) -> str:
    candidate, count = name, 1
    while candidate in taken:
        count += 1
        candidate = f"{name} ({count})"
    return candidate
