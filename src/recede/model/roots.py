"""Roots that vanish at a declared bound, as a tank's outflow does, rounded so that a solver can go there.

Such a root has no slope at the bound, and no value just beyond it, where the points inside an integration
step stray. So a**n becomes a * (a**2 + e**2) ** ((n - 1) / 2), with e the value of a just inside the bound.
That is very stiff, which only an implicit scheme can take.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Container
from dataclasses import replace

import casadi as ca
import numpy as np

from recede.model.expressions import nodes, operands
from recede.model.system import Quantity, System

_POWERS = (ca.OP_SQRT, ca.OP_CONSTPOW, ca.OP_POW)


def _rewritten(column: ca.SX, rule: Callable[[ca.SX, bool], ca.SX | None]) -> ca.SX:
    """From the leaves up. `rule` may replace a node, and is told whether an operand has been replaced."""
    new: dict[int, ca.SX] = {}
    for key, node in nodes(column.nonzeros()).items():
        parts = operands(node)
        if changed := node.op() not in (ca.OP_CALL, -1) and any(p.element_hash() in new for p in parts):
            parts = [new.get(part.element_hash(), part) for part in parts]
            node = new[key] = (ca.SX.unary if len(parts) == 1 else ca.SX.binary)(node.op(), *parts)
        if (replacement := rule(node, changed)) is not None:
            new[key] = replacement
    return ca.SX(column.sparsity(), ca.vertcat(*(new.get(e.element_hash(), e) for e in column.nonzeros())))


class Rounding:
    """Over `width`, a share of each variable's scale.

    With `given_inputs`, nothing keeps the inputs within their bounds, so beyond them the model stays as it
    was written. Only a root of one of the `noisy` inputs gains a value there, since noise takes it across.
    """

    def __init__(
        self, system: System, width: float = 1e-8, given_inputs: bool = False, noisy: Container[int] = ()
    ) -> None:
        self._system = system
        self._given = [symbol.element_hash() for symbol in system.u.symbol.nonzeros() if given_inputs]
        self._exact = {key for k, key in enumerate(self._given) if k not in noisy}
        self.found: dict[int, float] = {}  # by variable, the bound at which a root was rounded
        self._parameters = {symbol.element_hash() for symbol in system.p.symbol.nonzeros()}
        self._bounds = {  # each with a point just inside it
            symbol.element_hash(): [(lower, lower + width * scale), (upper, upper - width * scale)]
            for layout in (system.x, system.u)
            for symbol, lower, upper, scale in zip(
                layout.symbol.nonzeros(), layout.lower, layout.upper, layout.scale, strict=True
            )
        }

    def function(self, function: ca.Function) -> ca.Function:
        """One of (x, z, u, p, t), with its roots rounded."""
        if not any(function.instruction_id(k) in _POWERS for k in range(function.n_instructions())):
            return function
        results = function.call(self._system.arguments)
        ends = np.cumsum([0, *(result.numel() for result in results)]).tolist()
        column = _rewritten(ca.vertcat(*results), self._round)
        return self._system.function(function.name(), *ca.vertsplit(column, ends))

    def quantity(self, quantity: Quantity) -> Quantity:
        return replace(quantity, function=self.function(quantity.function))

    def system(self) -> System:
        """With new symbols. The very same system if no root has been rounded, in it or before."""
        state = self._system.__getstate__() | {"dynamics": self.function(self._system.dynamics)}
        state["outputs"] = {name: self.quantity(each) for name, each in self._system.outputs.items()}
        if not self.found:
            return self._system
        other = System.__new__(System)
        other.__setstate__(state | {kind: copy.copy(state[kind]) for kind in "xzup"})
        return other

    def excess(self, states: np.ndarray) -> np.ndarray:
        """By what share of its scale each state with a rounded root is beyond its bounds; else 0."""
        x = self._system.x
        rounded = [symbol.element_hash() in self.found for symbol in x.symbol.nonzeros()]
        return np.asarray(abs(states - np.clip(states, x.lower, x.upper)) / x.scale * rounded)

    def _round(self, node: ca.SX, has_root: bool) -> ca.SX | None:
        if node.op() not in _POWERS:
            return self._unguard(node) if has_root else None
        base, *exponent = operands(node)
        power = 0.5 if not exponent else float(exponent[0]) if exponent[0].is_constant() else np.nan
        if not 0 < power < 2 or (edge := self._zero_of(base)) is None:
            return None
        variable, bound, inside = edge
        if (small := ca.substitute(base, variable, inside)).is_zero():  # as below a weir
            return None
        self.found[variable.element_hash()], base = bound, self._unguarded(base)
        size = ca.sqrt(base**2 + ca.fmax(small**2, 1e-100))  # a parameter may make both zero
        root = base / ca.sqrt(size) if power == 0.5 else base * size ** (power - 1)
        return ca.if_else(base < 0, base**power, root) if variable.element_hash() in self._exact else root

    def _zero_of(self, expression: ca.SX) -> tuple[ca.SX, float, float] | None:
        """Its only state or input, the bound of that at which it is zero, and a point just inside."""
        variables = [each for each in ca.symvar(expression) if each.element_hash() not in self._parameters]
        for bound, inside in self._bounds.get(variables[0].element_hash(), ()) if len(variables) == 1 else ():
            if np.isfinite(bound) and ca.substitute(expression, variables[0], bound).is_zero():
                return variables[0], bound, inside
        return None

    def _unguarded(self, expression: ca.SX) -> ca.SX:
        return _rewritten(expression, lambda node, _: self._unguard(node))

    def _unguard(self, node: ca.SX) -> ca.SX | None:
        """A branch that cuts a value off at the bound, as in maximum(h, 0), would leave a kink there."""
        if node.op() != ca.OP_IF_ELSE_ZERO:
            return None
        condition, value = self._unguarded(node.dep(0)), node.dep(1)
        test = condition.dep(0) if condition.op() == ca.OP_NOT else condition
        if test.op() not in (ca.OP_LT, ca.OP_LE, ca.OP_NE):
            return None
        margin = test.dep(0) - test.dep(1)
        if (edge := self._zero_of(margin)) is None:
            return None
        variable, bound, inside = edge
        if variable.element_hash() in self._given:
            return None
        if not (ca.is_linear(margin, variable) and ca.substitute(value, variable, bound).is_zero()):
            return None
        return ca.if_else(ca.substitute(condition, variable, inside), value, 0)
