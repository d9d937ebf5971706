"""Writes one piece of a control problem: scaled model equations, cost terms and limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from recede.lowering.block import Block
from recede.lowering.engine import Fault
from recede.model.system import Quantity, System
from recede.problem.bound_terms import Cost
from recede.problem.form import Piece, empty


@dataclass(frozen=True)
class Slot:
    """Columns of a piece's data, and what fills them."""

    kind: str  # "time", "length", "free", "root", "spacing", "parameters", "setpoint" or "weight"
    columns: slice
    term: int = -1
    fraction: float | None = None  # of the step; None at a node


@dataclass(frozen=True, eq=False)
class Rows:
    """Limits of a piece that come from one Bound."""

    limit: int
    columns: slice
    elements: np.ndarray
    scale: np.ndarray
    fraction: float | None


class PieceDraft:
    """The node's state is the scaled model state, then the scaled previous value of `remembered` inputs.

    Where all scenarios share one input sequence, the root has the whole of it for its inputs. The `queued`
    moves after the first are handed down the tree as further states, the next to act in front.
    """

    def __init__(
        self, system: System, remembered: np.ndarray, may_hold: bool, has_inputs: bool = True, queued: int = 0
    ) -> None:
        self.system = system
        nu, known = system.u.size, system.x.size + len(remembered)
        self._x = ca.SX.sym("x", known + queued * nu)
        self._u = ca.SX.sym("u", (1 + queued) * nu if has_inputs else 0)
        self.slots: list[Slot] = []
        self.rows: list[Rows] = []
        self.algebraic_guess: list[int] = []  # for each w: the algebraic variable that it is, or -1
        self.equation_labels: list[tuple[str, int]] = []  # ("x", state) or ("g", equation)
        self._guess_state: list[int] = []
        self._parts: dict[str, list[ca.SX]] = {
            name: [] for name in ("data", "w", "equations", "residuals", "costs", "limits")
        }
        self._helpers: list[tuple[ca.SX, ca.SX]] = []
        self._symbols: dict[tuple[str, int, float | None], ca.SX] = {}
        self._points: list[ca.SX] = []

        self.state = pick(self._x, np.arange(system.x.size))
        self._previous = pick(self._x, system.x.size + np.arange(len(remembered)))
        self._remembered = remembered
        self.input = self._u if has_inputs else ca.SX(system.u.value / system.u.scale)
        self._queue = pick(self._x, known + np.arange(queued * nu))
        if queued and has_inputs:
            moves = ca.if_else(self.data("root"), self._u, ca.vertcat(self._queue, self._queue[-nu:]))
            self.input, self._queue = moves[:nu], ca.if_else(self.data("free"), moves[nu:], self._queue)
        if may_hold and has_inputs:
            self.input = ca.if_else(self.data("free"), self.input, self._previous)

    def data(self, kind: str, size: int = 1, term: int = -1, fraction: float | None = None) -> ca.SX:
        key = (kind, term, fraction)
        if key not in self._symbols:
            self._symbols[key] = ca.SX.sym(kind, size)
            self.slots.append(Slot(kind, self._append("data", self._symbols[key]), term, fraction))
        return self._symbols[key]

    def _append(self, part: str, expression: ca.SX) -> slice:
        first = sum(item.numel() for item in self._parts[part])
        self._parts[part].append(expression)
        return slice(first, first + expression.numel())

    def arguments(self, x: ca.SX, z: ca.SX, fraction: float | None) -> list[ca.SX]:
        system = self.system
        time = self.data("time") + (fraction * self.data("length") if fraction else 0)
        return [
            x * system.x.scale,
            z,
            self.input * system.u.scale,
            self.data("parameters", system.p.size),
            time,
        ]

    def unknown_state(self) -> ca.SX:
        size = self.system.x.size
        self._guess_state += range(size)
        self.algebraic_guess += [-1] * size
        self._append("w", unknown := ca.SX.sym("stage", size))
        return unknown

    def require(self, residual: ca.SX) -> None:
        self._append("equations", residual)
        self.equation_labels += [("x", i) for i in range(residual.numel())]

    def stage(self, value: ca.SX) -> ca.SX:
        """A symbol for a stage value. Algebraic equations read it, so with those it is an unknown too."""
        if self.system.z.size:
            symbol = self.unknown_state()
            self.require(symbol - value)
        else:
            symbol = ca.SX.sym("stage", value.numel())
            self._helpers.append((symbol, value))
        return symbol

    def algebraic(self, x: ca.SX, fraction: float | None, needed_by: ca.SX | None = None) -> ca.SX:
        """The algebraic variables at x: all of them, or only those that an expression of the model needs."""
        system = self.system
        variables = equations = np.arange(system.z.size)
        if needed_by is not None and system.z.size:
            variables, equations = map(np.asarray, system.needs(system.quantity(needed_by)))
        z = ca.SX(system.z.value) if system.z.size else empty()
        if len(variables):
            unknown = ca.SX.sym("algebraic", len(variables))
            z[variables.tolist()] = unknown * system.z.scale[variables]
            self._append("w", unknown)
            self._append("equations", pick(system.dynamics(*self.arguments(x, z, fraction))[1], equations))
            self._guess_state += [-1] * len(variables)
            self.algebraic_guess += variables.tolist()
            self.equation_labels += [("g", i) for i in equations.tolist()]
        self._points.append(ca.vertcat(*self.arguments(x, z, fraction)))
        return z

    def increment(self, x: ca.SX, z: ca.SX, fraction: float) -> ca.SX:
        """The step length times the scaled slope; for a discrete model, the scaled next state."""
        f = self.system.dynamics(*self.arguments(x, z, fraction))[0]
        factor = 1 if self.system.discrete else self.data("length")
        return f * (factor * ca.SX(1 / self.system.x.scale))

    def value(self, quantity: Quantity, x: ca.SX, z: ca.SX, fraction: float | None) -> ca.SX:
        return quantity.function(*self.arguments(x, z, fraction))

    def previous(self, inputs: np.ndarray) -> ca.SX:
        """Those inputs at the node before, in the user's units."""
        if not len(inputs):
            return empty()
        return pick(self._previous, np.searchsorted(self._remembered, inputs)) * self.system.u.scale[inputs]

    def move(self, inputs: np.ndarray) -> ca.SX:
        """The change of those inputs since the node before, in the user's units."""
        return pick(self.input, inputs) * self.system.u.scale[inputs] - self.previous(inputs)

    def add_cost(
        self, term: int, cost: Cost, value: ca.SX, share: ca.SX | float, fraction: float | None
    ) -> None:
        weight = self.data("weight", cost.weight.size, term)
        if cost.kind == "minimize":
            self._append("costs", share * ca.dot(weight, value))
            return
        if cost.setpoint is not None:
            value = value - self.data("setpoint", value.numel(), term, fraction)
        # A step may have no length, where the root has no slope.
        root = ca.if_else(share > 0, ca.sqrt(share), 0) if isinstance(share, ca.SX) else share**0.5
        if cost.weight.ndim == 1:
            self._append("residuals", root * weight * value)
        else:
            self._append("residuals", root * (ca.reshape(weight, *cost.weight.shape).T @ value))

    def add_limit(
        self, limit: int, value: ca.SX, elements: np.ndarray, scale: np.ndarray, fraction: float | None
    ) -> None:
        columns = self._append("limits", pick(value, elements) * (1 / scale[elements]))
        self.rows.append(Rows(limit, columns, elements, scale[elements], fraction))

    def finish(self, end: ca.SX | None = None) -> None:
        parts = {name: ca.vertcat(empty(), *items) for name, items in self._parts.items()}
        following = (
            empty() if end is None else ca.vertcat(end, pick(self.input, self._remembered), self._queue)
        )
        self.piece = Piece(
            self._x, self._u, guess_state=self._guess_state, helpers=self._helpers, next=following, **parts
        )
        used = [following, *(value for _, value in self._helpers)]
        used += [parts[name] for name in ("equations", "residuals", "costs", "limits")]
        clock = self.data("time").element_hash()
        self.uses_time = any(symbol.element_hash() == clock for symbol in ca.symvar(ca.vertcat(*used)))

    def lowered(self, xu: np.ndarray, typical: Mapping[str, Any]) -> Block:
        """With pivots that suit a typical point: `xu`, cut or filled with zeros, and data by kind, else 1."""
        block = Block(self.piece)
        if block.nw:
            size, data = self.piece.arguments[0].numel(), np.ones(self.piece.data.numel())
            xu = np.append(xu, np.zeros(size))[:size]
            for slot in self.slots:
                data[slot.columns] = typical.get(slot.kind, 1.0)
            block.choose_pivots(xu, self.stage_guess(xu, self.system.z.value), data)
        return block

    def stage_guess(self, state: np.ndarray, z: np.ndarray) -> np.ndarray:
        """A first guess of w, from a scaled state and the algebraic variables."""
        algebraic = np.append(z / self.system.z.scale, 0.0)[self.algebraic_guess]
        copied = np.array(self.piece.guess_state, int)
        return np.where(copied >= 0, state[copied], algebraic)

    def explain(self, fault: Fault, quantities: list[Quantity], at_node: bool) -> str | None:
        """Why the model or these quantities cannot be evaluated where the core failed, if they cannot."""
        equations = [index for _, index in self.equation_labels] if at_node else None
        for x, z, u, p, time in self.points(fault.xu, fault.w, fault.data):
            if reason := self.system.explain(x, z, u, p, time[0], quantities, equations):
                return reason
        return None

    def equation_name(self, row: int) -> str:
        """What the user calls the model's equation behind one of the piece's."""
        kind, index = self.equation_labels[row]
        return self.system.row_labels[index + self.system.x.size * (kind == "g")]

    def points(self, xu: np.ndarray, w: np.ndarray, data: np.ndarray) -> list[list[np.ndarray]]:
        """(x, z, u, p, t) in the user's units, wherever the piece evaluates the model."""
        columns = self.piece.without_helpers([ca.horzcat(*self._points)])
        values = ca.Function("points", self.piece.arguments, columns)(xu, w, data).full()
        system = self.system
        cuts = np.cumsum([system.x.size, system.z.size, system.u.size, system.p.size])
        return [np.split(column, cuts) for column in values.T]


def pick(column: ca.SX, indices: np.ndarray) -> ca.SX:
    return column[indices.tolist(), 0] if len(indices) else empty()
