"""The checked, immutable form of a model that solvers and simulators work from."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from recede.model.algebraic import AlgebraicPart
from recede.model.explain import first_fault, values_in
from recede.model.expressions import as_column, check_expression, stacked, text
from recede.model.names import listing, unknown
from recede.model.numeric import Linearization, dependence, evaluate
from recede.model.scaling import choose_scales, declared_magnitude
from recede.model.variables import KINDS, Layout, Variable, element_labels

if TYPE_CHECKING:
    from recede.model.model import Model


@dataclass(frozen=True, eq=False)
class Quantity:
    """Something to track, limit or record: `function` maps (x, z, u, p, t) to a dense column."""

    name: str
    scalar: bool
    labels: list[str]
    unit: str
    function: ca.Function

    @property
    def size(self) -> int:
        return len(self.labels)


class System:
    """x' = f(x, z, u, p, t), or x+ = f if `discrete`, with 0 = g(x, z, u, p, t).

    `z.value` is consistent with the other declared values wherever the equations can be solved there.
    """

    x: Layout
    z: Layout
    u: Layout
    p: Layout

    @staticmethod
    def of(model: Model) -> System:
        """A snapshot that later edits of the model do not reach."""
        if not hasattr(model, "_snapshot"):
            raise TypeError(f"Expected a recede.Model, not {type(model).__name__}.")
        if model._snapshot is None:
            model._snapshot = System(model)
        return model._snapshot

    def __init__(self, model: Model) -> None:
        self.discrete = model.discrete
        self.disturbances = dict(model._disturbances)
        self.t = model.time
        known = {name: KINDS[variable.kind] for name, variable in model._variables.items()}
        known |= dict.fromkeys(model._outputs, "output")
        for kind in KINDS:
            variables = [variable for variable in model._variables.values() if variable.kind == kind]
            symbol = stacked([model._symbols[variable.name] for variable in variables])
            setattr(self, kind, Layout(kind, variables, symbol))
            getattr(self, kind).known = known
        if self.x.size == 0:
            raise ValueError("The model has no state. Declare one with model.state(name, value).")
        if missing := [repr(label) for label in self.x.labels if label not in model._rates]:
            method = "next" if self.discrete else "ode"
            raise ValueError(
                f"State {listing(missing)} has no equation. Add model.{method}(state, expression)."
            )
        self.f = ca.vertcat(*(model._rates[label] for label in self.x.labels))
        self.g = stacked(model._equations)
        self.equation_labels = list(model._equation_labels)
        self.dynamics = self.function("dynamics", self.f, self.g)
        self.outputs = {
            name: self._quantity(name, expression, unit)
            for name, (expression, unit) in model._outputs.items()
        }
        self._start_algebraic()
        for layout, scale in zip(self.layouts, choose_scales(self), strict=True):
            layout.scale = scale
            layout.freeze()
        if self.z.size:
            self.algebraic.check_rank()

    def _start_algebraic(self) -> None:
        z, algebraic = self.z, self.algebraic
        if not z.size:
            return
        # Without a guess, 1 is safer than 0, where roots, logarithms and quotients are singular.
        guess = np.clip(np.where(np.isnan(z.scale), 1.0, z.scale), z.lower, z.upper)
        bounded = np.isfinite(z.upper - z.lower) & ((guess == z.lower) | (guess == z.upper))
        guess[bounded] = (z.lower[bounded] + z.upper[bounded]) / 2
        z.value = np.where(np.isnan(z.value), guess, z.value)
        scale = declared_magnitude(z)
        scale[scale == 0] = 1.0
        # The declared state may be a placeholder. Whoever starts from it gets the error.
        with contextlib.suppress(ValueError):
            z.value = algebraic.solve(self.x.value, self.u.value, self.p.value, 0.0, z.value, scale)

    def __deepcopy__(self, memo: dict[int, Any]) -> System:
        return self

    def __getstate__(self) -> dict[str, Any]:
        kept = ("discrete", "x", "z", "u", "p", "equation_labels", "dynamics", "outputs", "disturbances")
        return {name: getattr(self, name) for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for layout in self.layouts:
            layout.symbol = stacked([ca.SX.sym(label) for label in layout.labels])
            layout.freeze()
        self.t = ca.SX.sym("time")
        self.f, self.g = self.dynamics(*self.arguments)

    @property
    def layouts(self) -> tuple[Layout, Layout, Layout, Layout]:
        return self.x, self.z, self.u, self.p

    @property
    def arguments(self) -> list[ca.SX]:
        """The symbols (x, z, u, p, t)."""
        return [*(layout.symbol for layout in self.layouts), self.t]

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return {name: variable for layout in self.layouts for name, variable in layout.variables.items()}

    @cached_property
    def constant(self) -> np.ndarray:
        """For each state, whether its equation says that it never changes, as a disturbance's does."""
        change = self.f - self.x.symbol if self.discrete else self.f
        return self.disturbed | [row.is_zero() for row in ca.vertsplit(change)]

    @cached_property
    def disturbed(self) -> np.ndarray:
        """For each state, whether it is one that `with_disturbances` added."""
        mask = np.zeros(self.x.size, bool)
        for name in self.disturbances:
            mask[self.x.variables[name].slice] = True
        return mask

    @cached_property
    def algebraic(self) -> AlgebraicPart:
        return AlgebraicPart(self)

    @cached_property
    def linearization(self) -> Linearization:
        """Maps (x, z, u, p, t) to the stacked (f, g) and its sparse Jacobian in (x, z, u)."""
        return Linearization(self.arguments, ca.vertcat(self.f, self.g), ca.vertcat(*self.arguments[:3]))

    @cached_property
    def row_labels(self) -> list[str]:
        """What messages call each row of the stacked (f, g)."""
        return [f"the equation for {label}" for label in self.x.labels] + self.equation_labels

    @cached_property
    def _owners(self) -> dict[int, Variable | None]:
        """The variable that each symbol belongs to, by hash; None for the clock."""
        owners: dict[int, Variable | None] = {self.t.element_hash(): None}
        for layout in self.layouts:
            elements = layout.symbol.nonzeros()
            for variable in layout.variables.values():
                owners.update((element.element_hash(), variable) for element in elements[variable.slice])
        return owners

    def function(self, name: str, *results: ca.SX) -> ca.Function:
        """From (x, z, u, p, t)."""
        return ca.Function(name, self.arguments, list(results))

    def _quantity(self, name: str, expression: ca.SX, unit: str, labels: list[str] | None = None) -> Quantity:
        size = expression.numel()
        labels = labels or element_labels(name, size, size == 1)
        return Quantity(name, size == 1, labels, unit, self.function("quantity", expression))

    def expression(self, quantity: Quantity) -> ca.SX:
        """The quantity in this system's symbols."""
        return quantity.function(*self.arguments)

    def name_of(self, what: Any) -> str:
        """Text stays as it is, unchecked; a symbol or an expression gives its name."""
        return what if isinstance(what, str) else self.quantity(what).name

    def quantity(self, what: Any) -> Quantity:
        """From a name (of a variable, an output or an element, "c[2]"), an expression or a list of those."""
        if isinstance(what, Quantity):
            return what
        if isinstance(what, str):
            return self._named(what)
        if isinstance(what, list | tuple) and what:
            parts = [self.quantity(item) for item in what]
            units = {part.unit for part in parts}
            function = parts[0].function
            if len(parts) > 1:
                function = self.function("quantity", ca.vertcat(*map(self.expression, parts)))
            labels = [label for part in parts for label in part.labels]
            name = listing((part.name for part in parts), 4)
            scalar = len(parts) == 1 and parts[0].scalar
            return Quantity(name, scalar, labels, units.pop() if len(units) == 1 else "", function)
        expression = as_column(what, "A quantity that is not a name")
        name = text(expression)
        check_expression(expression, self._owners, f"The expression {name}")
        if expression.is_symbolic():
            labels = [element.name() for element in expression.nonzeros()]
            owners = {self._owners[element.element_hash()] for element in expression.nonzeros()}
            owner = owners.pop() if len(owners) == 1 else None
            if owner and owner.labels == labels:
                return self._named(owner.name)
            return self._quantity(name, expression, owner.unit if owner else "", labels)
        for output in self.outputs.values():
            if output.size == expression.numel() and ca.is_equal(self.expression(output), expression, 8):
                return output
        return self._quantity(name, expression, "")

    def _named(self, name: str) -> Quantity:
        if name in self.outputs:
            return self.outputs[name]
        if variable := self.variables.get(name):
            function = self.function("quantity", getattr(self, variable.kind).symbol[variable.slice])
            return Quantity(name, variable.scalar, variable.labels, variable.unit, function)
        vector = name.rpartition("[")[0]
        if vector in self.outputs or vector in self.variables:
            whole = self._named(vector)
            if name in whole.labels:
                return self._quantity(name, self.expression(whole)[whole.labels.index(name)], whole.unit)
            raise ValueError(f"There is no {name!r}: the elements of {vector!r} are {listing(whole.labels)}.")
        raise unknown(name, [*self.variables, *self.outputs], "variable or output")

    def needs(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """Indices of the algebraic variables that the quantity rests on, and of their equations."""
        used = dependence(self.expression(quantity), self.z.symbol).sum(axis=0) > 0
        needed = np.flatnonzero(self.algebraic.closure(used))
        return needed, np.sort(self.algebraic.equation_of[needed])

    def reaches_input(self, quantity: Quantity) -> np.ndarray:
        """For each element, whether an input affects it directly or through an algebraic equation."""
        direct = dependence(self.g, self.u.symbol).sum(axis=1) > 0
        driven = self.algebraic.closure(direct[self.algebraic.equation_of], backwards=True)
        uses = dependence(self.expression(quantity), ca.vertcat(self.z.symbol, self.u.symbol))
        return np.asarray(uses @ np.concatenate([driven, np.ones(self.u.size)]) > 0)

    def consistent(
        self, x: np.ndarray, u: np.ndarray, p: np.ndarray, t: float, guess: np.ndarray | None = None
    ) -> np.ndarray:
        """The algebraic variables that solve g = 0, or a ValueError that names the equation."""
        if self.z.size == 0:
            return np.empty(0)
        if guess is None or not np.isfinite(guess).all():
            guess = self.z.value
        return self.algebraic.solve(x, u, p, t, guess, self.z.scale)

    def check_start(
        self, x: np.ndarray, u: np.ndarray, p: np.ndarray, t: float, quantities: Iterable[Quantity]
    ) -> None:
        """Refuses a state beyond its bounds if the model has no value there. A rounded root would hide it."""
        inside = np.clip(x, self.x.lower, self.x.upper)
        if (inside == x).all():
            return
        rest = self.z.value, u, p, t
        column, labels = self._rows(quantities)
        function = self.function("rows", column)
        (given,), (within,) = evaluate(function, x, *rest), evaluate(function, inside, *rest)
        if lost := np.flatnonzero(~np.isfinite(given) & np.isfinite(within)).tolist():
            reason = first_fault(column[lost], [labels[k] for k in lost], self.arguments, (x, *rest), False)
            beyond = listing(f"{self.x.labels[k]} = {x[k]:.6g}" for k in np.flatnonzero(inside != x))
            raise ValueError(
                f"The start {beyond} is beyond the declared bounds, where the model has no value: {reason}."
            )

    def explain(
        self,
        x: np.ndarray,
        z: np.ndarray,
        u: np.ndarray,
        p: np.ndarray,
        t: float,
        quantities: Iterable[Quantity] = (),
        equations: Sequence[int] | np.ndarray | None = None,
    ) -> str | None:
        """Which operation makes f, g, a quantity or a first derivative not finite here, if any.

        `equations` confines the search to those rows of g.
        """
        column, labels = self._rows(quantities, equations)
        point = (x, z, u, p, t)
        return first_fault(column, labels, self.arguments, point, slopes=False) or first_fault(
            column, labels, self.arguments, point, slopes=True
        )

    def _rows(
        self, quantities: Iterable[Quantity], equations: Sequence[int] | np.ndarray | None = None
    ) -> tuple[ca.SX, list[str]]:
        column, labels = ca.vertcat(self.f, self.g), self.row_labels
        if equations is not None:
            column, labels = self.g[[int(k) for k in equations]], [self.equation_labels[k] for k in equations]
        for quantity in quantities:
            column = ca.vertcat(column, self.expression(quantity))
            labels = labels + [f"the quantity {label}" for label in quantity.labels]
        return column, labels

    def values_in(self, expression: ca.SX, *point: Any, hide: Iterable[int] = ()) -> str:
        """The values of an expression's variables, for a message, without the algebraic ones in `hide`."""
        return values_in(expression, self.arguments, point, {self.z.labels[k] for k in hide})
