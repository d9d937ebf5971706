"""A solution in the user's names and units."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from recede.lowering.horizon import Solution
from recede.model.names import unknown
from recede.model.system import Quantity, System
from recede.problem.tree import Branches, Tree

Paths = tuple[np.ndarray, np.ndarray, np.ndarray]  # states, inputs and parameters, by scenario and step
_TIE = 1e-6


class Rows(NamedTuple):
    """States, inputs and parameters in order of declaration, a row for each step."""

    x: np.ndarray
    u: np.ndarray
    p: np.ndarray


class Plan(Mapping[str, np.ndarray]):
    """Predictions by name, time along the first axis.

    States, and whatever depends on states alone, have a row for each of the N + 1 entries of `time`.
    Inputs, and whatever they reach, have N rows. Algebraic variables and outputs are computed when read.

    With scenarios, every array has a last axis for them, and `probabilities` has their odds. The uncertain
    parameters can then be read too, with the value that acts during each of the N steps.
    """

    probabilities: np.ndarray | None = None

    def __init__(self, system: System, time: np.ndarray, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> None:
        self.time = time
        self._system, self._x, self._u, self._p = system, x, u, p

    def _spread(self, branches: Branches, tree: Tree) -> Plan:
        """The same states and inputs for every scenario."""
        x, u = (np.broadcast_to(rows, (len(tree.nodes), *rows.shape)) for rows in (self._x, self._u))
        p = branches.laid_over(self._p[None], tree.taken(len(self.time)))
        return plan_along(self._system, branches, self.time, (x, u, p), tree.typical[0])

    def _nearest(self, x: np.ndarray, time: float) -> Plan:
        """The scenario that came closest to the state at that time."""
        return self

    def __iter__(self) -> Iterator[str]:
        system = self._system
        return iter([*system.x.variables, *system.u.variables, *system.z.variables, *system.outputs])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    def __repr__(self) -> str:
        return f"Plan({', '.join(self)}; {len(self._u)} steps from time {self.time[0]:g})"

    def __getitem__(self, name: str) -> np.ndarray:
        system = self._system
        if name not in self:
            raise KeyError(str(unknown(name, self, "planned quantity")))
        for layout, values in ((system.x, self._x), (system.u, self._u)):
            if name in layout.variables:
                return layout.unpack(values)[name].copy()
        quantity = system.quantity(name)
        values = self._values(quantity)
        values = values[:-1] if system.reaches_input(quantity).any() else values
        return values[:, 0] if quantity.scalar else values

    def _along(self, function: ca.Function, needs_algebraic: bool) -> list[np.ndarray]:
        """The results of a function of (x, z, u, p, t), each with a row for each entry of `time`."""
        z = self._z if needs_algebraic else np.zeros((len(self.time), self._system.z.size))
        columns = [self._x.T, z.T, self._held.T, self._p.T, self.time[None]]
        return [result.full().T for result in function.map(len(self.time)).call(columns)]

    def _values(self, quantity: Quantity) -> np.ndarray:
        return self._along(quantity.function, len(self._system.needs(quantity)[0]) > 0)[0]

    def _scenarios(self, reached: bool) -> list[Plan]:
        """Each as a plan of its own, for reading what an input has `reached` or has not."""
        return [self]

    @property
    def _paths(self) -> Paths:
        return self._x[None], self._u[None], self._p[None]

    @property
    def _held(self) -> np.ndarray:
        return np.vstack([self._u, self._u[-1]])

    @cached_property
    def _z(self) -> np.ndarray:
        """Consistent with each planned state; NaN where nothing is."""
        z, guess = np.full((len(self.time), self._system.z.size), np.nan), None
        for k, point in enumerate(zip(self._x, self._held, self._p, self.time, strict=True)):
            try:
                z[k] = guess = self._system.consistent(*point, guess)
            except ValueError:
                continue
        return z


class TreePlan(Plan):
    """The single path that it inherits is that of the central scenario."""

    def __init__(self, central: Plan, branches: Branches, paths: Paths) -> None:
        super().__init__(central._system, central.time, central._x, central._u, central._p)
        self.probabilities = branches.odds.copy()
        self._central, self._uncertain = central, branches.names
        self._all_x, self._all_u, self._all_p = paths

    @property
    def _paths(self) -> Paths:
        return self._all_x, self._all_u, self._all_p

    def __iter__(self) -> Iterator[str]:
        return iter([*super().__iter__(), *self._uncertain])

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, {len(self._all_x)} scenarios)"

    def __getitem__(self, name: str) -> np.ndarray:
        system, (x, u, p) = self._system, self._paths
        if name not in self:
            return super().__getitem__(name)
        for layout, values in ((system.x, x), (system.u, u), (system.p, p[:, :-1])):
            if name in layout.variables:
                return np.moveaxis(layout.unpack(values)[name], 0, -1).copy()
        plans = self._scenarios(bool(system.reaches_input(system.quantity(name)).any()))
        return np.stack([plan[name] for plan in plans], -1)

    def _scenarios(self, reached: bool) -> list[Plan]:
        return self._leaving if reached else self._arriving

    @cached_property
    def _leaving(self) -> list[Plan]:
        return [Plan(self._system, self.time, *path) for path in zip(*self._paths, strict=True)]

    @cached_property
    def _arriving(self) -> list[Plan]:
        """What depends on states alone is read, as it is limited, under the branch that led to the node."""
        x, u, p = self._paths
        p = p.copy()
        for name in self._uncertain:
            where = self._system.p.variables[name].slice
            p[:, 1:, where] = p[:, :-1, where]
        return [Plan(self._system, self.time, *path) for path in zip(x, u, p, strict=True)]

    def _nearest(self, x: np.ndarray, time: float) -> Plan:
        predicted = self._all_x[:, abs(self.time - time).argmin()]
        distances = (((predicted - x) / self._system.x.scale) ** 2).sum(axis=1)
        return self._calmest(np.flatnonzero(distances <= distances.min() * (1 + _TIE) + _TIE**2))

    def _calmest(self, among: np.ndarray) -> Plan:
        """Of scenarios that cannot be told apart, the one whose inputs stay nearest the shared first one.

        That input was safe in all of them, while a bold one later relies on knowing which is true.
        """
        inputs = self._all_u[among] / self._system.u.scale
        chosen = among[((inputs - inputs[:, :1]) ** 2).sum(axis=(1, 2)).argmin()]
        return Plan(self._system, self.time, *(rows[chosen] for rows in self._paths))


def plan_of(solution: Solution, first: np.ndarray | None = None) -> Plan:
    """`first` replaces the first inputs."""
    t, z = solution.transcription, solution.z
    system, branches, tree = t.system, solution.goals.branches, t.tree
    x = z[t.all_states[..., : system.x.size]] * system.x.scale
    u, p = z[t.all_inputs] * system.u.scale, solution.parameters[None]
    if missing := len(t.times) - x.shape[1]:  # its first intervals have passed, so its end is held
        x, u = (np.pad(rows, ((0, 0), (0, missing), (0, 0)), "edge") for rows in (x, u))
    if first is not None:
        u[:, 0] = first
    if branches.names:
        p = branches.laid_over(p, tree.taken(len(t.times)))
    return plan_along(system, branches, solution.time + t.times, (x, u, p), tree.typical[0])


def plan_along(system: System, branches: Branches, time: np.ndarray, paths: Paths, central: int) -> Plan:
    x, u, p = paths
    plan = Plan(system, time, x[central], u[central], p[central])
    return TreePlan(plan, branches, paths) if branches.names else plan


def rows_of(plan: Plan) -> Rows:
    """Of a tree, the central scenario. These are the plan's own arrays: do not change them."""
    return Rows(plan._x, plan._u, plan._p)


def paths_of(plan: Plan) -> Paths:
    return plan._paths


def later(plan: Plan, times: np.ndarray, p: np.ndarray) -> Plan:
    """The same plan read at other times, with its end held. Of a tree, its calmest scenario."""
    if isinstance(plan, TreePlan):
        plan = plan._calmest(np.arange(len(plan._all_u)))
    rows = plan.time.searchsorted(times[:-1] + 1e-6 * (times[1] - times[0]), "right") - 1
    x = np.column_stack([np.interp(times, plan.time, column) for column in plan._x.T])
    return Plan(plan._system, times, x, plan._u[np.clip(rows, 0, len(plan._u) - 1)], p)


def planned_input(plan: Plan, time: float, dt: float) -> np.ndarray:
    """For the sample that begins at that time."""
    return later(plan, np.array([time, time + dt]), plan._p)._u[0]
