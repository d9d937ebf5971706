"""Steady states."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from recede.display.tables import as_html, by_name
from recede.model.names import listing
from recede.model.newton import newton, relative_residual
from recede.model.numeric import Linearization, evaluate
from recede.model.system import System
from recede.model.variables import numbers

_ITERATIONS = 400  # a multiple root is approached slowly
_NEAR_BOUND = 1e-4  # of a scale
_MOST_HOLDS = 3
_ROUNDING = 2e-15  # of the terms of an equation


class SteadyState(dict[str, Any]):
    """The states, algebraic variables and inputs at rest, by name, with any parameters that were set.

    Outputs can be looked up by name too, but are not among the keys, so the whole can be passed on to
    `Model.replace` or `Model.linearize`. `x`, `u` and `outputs` hold the states, the inputs and the outputs.
    """

    x: dict[str, Any]
    u: dict[str, Any]
    outputs: dict[str, Any]

    def __missing__(self, name: str) -> Any:
        return self.outputs[name]

    def _repr_html_(self) -> str:
        return as_html([by_name("Steady state", {"value": self | self.outputs})])


def parameters_at(system: System, time: float) -> np.ndarray:
    signals = {name: v.signal(time) for name, v in system.p.variables.items() if v.signal}
    return system.p.pack(signals, system.p.value)


def find_steady_state(
    system: System, fixed: Mapping[str, Any], guessed_inputs: Mapping[str, Any], time: float
) -> SteadyState:
    """Starts from the system's values, which already hold those of the inputs and parameters in `fixed`."""
    problem = _Rest(system, fixed, time)
    problem.start[system.x.size + system.z.size :] = system.u.pack(guessed_inputs)[problem.free]
    x, z, u = problem.split(problem.solve())
    point = (x, z, u, problem.p, time)
    rest = SteadyState(**system.x.unpack(x), **system.z.unpack(z), **system.u.unpack(u))
    rest.update((name, value) for name, value in system.p.unpack(problem.p).items() if name in fixed)
    rest.x, rest.u, rest.outputs = system.x.unpack(x), system.u.unpack(u), {}
    for name, output in system.outputs.items():
        (value,) = evaluate(output.function, *point)
        rest.outputs[name] = float(value[0]) if output.scalar else value
    return rest


class _Rest:
    """The equations of rest in the unknowns (x, z, free inputs)."""

    def __init__(self, system: System, fixed: Mapping[str, Any], time: float) -> None:
        self.system, self.time, self.p = system, time, parameters_at(system, time)
        rows = [system.f - system.x.symbol if system.discrete else system.f, system.g]
        self.row_labels = list(system.row_labels)
        self.free = np.zeros(system.u.size, dtype=bool)
        self.targets = [name for name in fixed if name not in system.u.variables | system.p.variables]
        for name in self.targets:
            quantity, value = system.quantity(name), numbers(fixed[name], f"The value of {name!r}")
            if value.size != quantity.size or not np.isfinite(value).all():
                raise ValueError(f"{name!r} needs {quantity.size} finite value(s), not {fixed[name]!r}.")
            rows.append(system.expression(quantity) - ca.DM(value.ravel()))
            self.row_labels += [f"the value asked of {label}" for label in quantity.labels]
        # A state that never changes, such as a disturbance, is set like a parameter.
        settings = [name for name, v in system.x.variables.items() if system.constant[v.slice].all()]
        for name, variable in system.u.variables.items():
            self.free[variable.slice] = bool({*self.targets} - {*settings}) and name not in fixed
        free = np.flatnonzero(self.free).tolist()
        unknowns = ca.vertcat(system.x.symbol, system.z.symbol, *(system.u.symbol[k] for k in free))
        column, given = ca.vertcat(*rows), ca.vertcat(system.u.symbol, system.p.symbol)
        self.linearization = Linearization(system.arguments, column, unknowns)
        terms = ca.fabs(ca.jacobian(column, given)) @ ca.fabs(given)
        self._terms = system.function("terms", ca.densify(terms))
        self.start, self.lower, self.upper, self.scale, self.labels = (
            np.concatenate([getattr(system.x, k), getattr(system.z, k), np.array(getattr(system.u, k))[free]])
            for k in ("value", "lower", "upper", "scale", "labels")
        )

    def split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nx, n = self.system.x.size, self.system.x.size + self.system.z.size
        u = self.system.u.value.copy()
        u[self.free] = point[n:]
        return point[:nx].copy(), point[nx:n].copy(), u

    def equations(self, point: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
        """What rounding leaves of the given values, as in 0.1 + 0.2 - 0.3, counts as zero."""
        arguments = *self.split(point), self.p, self.time
        (residual, jacobian), (terms,) = self.linearization(*arguments), evaluate(self._terms, *arguments)
        residual[(abs(residual) <= _ROUNDING * terms) & (terms < np.inf)] = 0.0
        return residual, jacobian

    def solve(self) -> np.ndarray:
        outside = None
        for point, solved in self._attempts():
            excess = np.maximum(self.lower - point, point - self.upper) / self.scale
            if solved and excess.max() <= 1e-9:
                unmoved = np.abs(point - self.start) < 1e-25 * self.scale
                return np.asarray(np.clip(np.where(unmoved, self.start, point), self.lower, self.upper))
            if solved and outside is None:
                k = int(np.argmax(excess))
                outside = (
                    f"The steady state found needs {self.labels[k]} = {point[k]:.6g}, outside its bounds "
                    f"({self.lower[k]:g}, {self.upper[k]:g})."
                )
        if outside:
            raise ValueError(outside)
        reason = self.system.explain(*self.split(point), self.p, self.time) or self._obstacle(point)
        asked = f" with the given {listing(self.targets)}" if self.targets else " for these inputs"
        raise ValueError(
            f"No steady state was found{asked}: {reason}. If there is one, pass a guess near it."
        )

    @np.errstate(all="ignore")
    def _obstacle(self, point: np.ndarray) -> str:
        """The equation that is furthest off, beside its size at the start and at this last point."""
        (first, slopes), (residual, jacobian) = self.equations(self.start), self.equations(point)
        size = np.abs(point) + self.scale
        here = relative_residual(residual, jacobian, size)
        shares = np.minimum(here, relative_residual(residual, slopes, size))
        shares = np.fmin(shares, np.where(first == 0, np.inf, abs(residual / first)))
        k = int(np.argmax(shares if shares.max() > 1e-8 else here))
        used = jacobian[[k]].tocoo().col
        if not len(used):
            return f"{self.row_labels[k]} gives {residual[k]:.3g}, and nothing that is free can change that"
        if shares[k] > 1e-8:
            return f"{self.row_labels[k]} is still off by {residual[k]:.3g}"
        j = used[np.argmax((abs(point - self.start) / self.scale)[used])]
        return (
            f"{self.row_labels[k]} fades but never balances, as {self.labels[j]} runs off to {point[j]:.3g}"
        )

    def _attempts(self) -> Iterator[tuple[np.ndarray, bool]]:
        """Newton's method finds unstable states too. Following the dynamics is safer from far away."""
        start = self.start
        jacobian = self.equations(start)[1]
        starts = [start]
        if not np.isfinite(jacobian.data).all():  # an empty tank, say
            starts.append(start := start + np.where(start < self.upper, 1e-3, -1e-3) * self.scale)
        # Spare inputs, or a position that nothing depends on: such unknowns move as little as they can.
        loose = jacobian.shape[0] != jacobian.shape[1] or not np.diff(jacobian.indptr).all()
        if not loose:
            yield from (newton(self.equations, each, self.scale, _ITERATIONS) for each in starts)
        conserved, settled = self._conserved(start), cache(lambda: self._settle(start))
        for sums in (conserved, conserved[:0]) if len(conserved) else (conserved,):
            for first in (*starts, None) if loose else (None, start):
                yield from self._within_bounds(settled() if first is None else first, sums)

    def _within_bounds(self, point: np.ndarray, sums: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
        """Least-squares steps that keep those sums.

        They may only creep towards a root on a bound, or overshoot it. What ends near one is put on it.
        """
        held, margin = self._at_edge(point), _NEAR_BOUND * self.scale
        for attempt in range(_MOST_HOLDS + 1):
            point, solved = self._least_squares(point, ~held, sums)
            if solved or not attempt:
                yield point, solved
            low, high = point < self.lower + margin, point > self.upper - margin
            if not (more := (low | high | self._at_edge(point)) & ~held).any():
                return
            held |= more
            point = np.where(low, self.lower, np.where(high, self.upper, point))

    def _at_edge(self, point: np.ndarray) -> np.ndarray:
        """Which unknowns are at the edge of the model's domain, as the level of an empty tank is."""
        return np.asarray(~np.isfinite(self.equations(point)[1].toarray()).all(axis=0))

    def _least_squares(
        self, start: np.ndarray, free: np.ndarray, sums: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        point = start.copy()

        def equations(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            point[free] = values
            residual, jacobian = self.equations(point)
            slopes = np.vstack([jacobian.toarray(), sums])[:, free]
            return np.append(residual, sums @ (point - self.start)), slopes

        point[free], solved = newton(
            equations, start[free], self.scale[free], _ITERATIONS, least_squares=True
        )
        return point, solved

    def _conserved(self, start: np.ndarray) -> np.ndarray:
        """A row for each sum of states that the motion keeps, such as a total mass or a disturbance."""
        nx, generator, columns = self.system.x.size, np.random.default_rng(0), []
        for _ in range(3):
            shift = np.where(start < self.upper, 0.1, -0.1) * self.scale * generator.uniform(size=len(start))
            residual, jacobian = self.equations(start + shift)
            columns += [residual[:nx, None], jacobian[:nx].toarray() * self.scale]
        changes = np.hstack(columns)
        changes = changes[:, np.isfinite(changes).all(axis=0)]
        changes /= np.where(changes.any(axis=0), np.linalg.norm(changes, axis=0), 1.0)
        sizes = np.where(changes.any(axis=1), np.linalg.norm(changes, axis=1), 1.0)
        if changes.shape[1] < nx:
            return np.empty((0, len(start)))
        left, values, _ = np.linalg.svd(changes / sizes[:, None], full_matrices=False)
        sums = left[:, values < 1e-13].T
        return np.pad(np.where(abs(sums) > 1e-13, sums, 0.0) / sizes, ((0, 0), (0, len(start) - nx)))

    def _settle(self, start: np.ndarray) -> np.ndarray:
        """Implicit Euler steps of growing length, inputs held. They keep invariants such as total mass."""
        nx, n = self.system.x.size, self.system.x.size + self.system.z.size
        mass = sparse.diags_array((np.arange(n) < nx).astype(float), format="csc")
        point, inputs, scale = start[:n], start[n:], self.scale[:n]

        def step(end: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
            residual, jacobian = self.equations(np.concatenate([end, inputs]))
            return residual[:n] - mass @ (end - point) / length, jacobian[:n, :n] - mass / length

        fastest = (abs(self.equations(start)[1][:nx, :n]) @ scale / scale[:nx]).max()
        length = first = 1 / fastest if 0 < fastest < np.inf else 1.0
        for _ in range(200):
            end, solved = newton(step, point, scale, iterations=8)
            if solved:
                point = end
            length *= 2.0 if solved else 0.25
            if not 1e-6 * first < length < 1e11 * first:
                break
        return np.concatenate([point, inputs])
