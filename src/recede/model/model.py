"""The model as the user writes it."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from recede.display.tables import as_html
from recede.model.disturbances import Disturbance, add_disturbances
from recede.model.expressions import as_column, check_expression, stacked, text
from recede.model.linear import expand
from recede.model.names import listing, unknown
from recede.model.overview import model_tables
from recede.model.steady import SteadyState, find_steady_state
from recede.model.system import System
from recede.model.variables import KINDS, OVER_TIME, Variable, element_labels, numbers

M = TypeVar("M", bound="Model")


class Model:
    """A plant: named variables and the equations between them.

    States follow x' = f(x, z, u, p, t), or x+ = f(...) with `discrete=True`. Algebraic variables z, if any,
    solve 0 = g(x, z, u, p, t). Each declaration returns a `casadi.SX` symbol to write the equations with, and
    `model[name]` returns it again. An array as the value makes a vector, which is a column.

    `bounds=(lower, upper)` are hard limits for a controller, with None for no bound. `unit` labels plots and
    converts nothing. `scale` is the variable's typical size, if the automatic choice does not suit.
    """

    def __init__(self, *, discrete: bool = False) -> None:
        if not isinstance(discrete, bool | np.bool_):
            raise TypeError(f"discrete must be True or False, not {discrete!r}.")
        self._discrete = bool(discrete)
        self._time = ca.SX.sym("time")
        self._variables: dict[str, Variable] = {}
        self._symbols: dict[str, ca.SX] = {}
        self._sizes = dict.fromkeys(KINDS, 0)
        self._labels: set[str] = set()
        self._owners: dict[int, Variable | None] = {self._time.element_hash(): None}
        self._rates: dict[str, ca.SX] = {}  # by element label
        self._equations: list[ca.SX] = []
        self._equation_labels: list[str] = []
        self._outputs: dict[str, tuple[ca.SX, str]] = {}
        self._disturbances: dict[str, Disturbance] = {}  # by the name of the state
        self._snapshot: System | None = None

    @property
    def discrete(self) -> bool:
        """Whether the model moves in samples, by `next`."""
        return self._discrete

    @property
    def time(self) -> ca.SX:
        """The clock, for equations that depend on time."""
        return self._time

    def state(self, name: str, value: Any, *, bounds: Any = None, unit: str = "", scale: Any = None) -> ca.SX:
        """Declare a state. `value` is where simulations start, and a solver's first guess."""
        return self._declare("x", name, value, bounds, unit, scale)

    def input(self, name: str, value: Any, *, bounds: Any = None, unit: str = "", scale: Any = None) -> ca.SX:
        """Declare an input. `value` is the one in force before a controller's first move."""
        return self._declare("u", name, value, bounds, unit, scale)

    def parameter(
        self, name: str, value: Any, *, bounds: Any = None, unit: str = "", scale: Any = None
    ) -> ca.SX:
        """Declare a constant or a known disturbance, which may be a function of time or a `Schedule`."""
        return self._declare("p", name, value, bounds, unit, scale)

    def algebraic(
        self,
        name: str,
        value: Any = None,
        *,
        bounds: Any = None,
        unit: str = "",
        scale: Any = None,
        size: int | None = None,
    ) -> ca.SX:
        """Declare a variable that `equation`s determine.

        `value` is only a guess, which picks among several roots. Without one, `size` makes a vector.
        """
        return self._declare("z", name, value, bounds, unit, scale, size)

    def ode(self, state: Any, rate: Any) -> None:
        """Set d(state)/dt = rate. `state` is a name, a symbol, part of a vector or a list of those."""
        if self._discrete:
            raise ValueError("This model is discrete: use model.next(state, expression), not model.ode.")
        self._set_rates(state, rate)

    def next(self, state: Any, value: Any) -> None:
        """Set the state's value one sample later, in a discrete model."""
        if not self._discrete:
            raise ValueError(
                "This model is continuous: use model.ode, or build it with Model(discrete=True)."
            )
        self._set_rates(state, value)

    def equation(self, residual: Any, *, name: str | None = None) -> None:
        """Add the algebraic equation 0 = residual, or one for each element. Messages call it by `name`."""
        number = len(self._equations) + 1
        column = self._checked(residual, f"Algebraic equation {number if name is None else repr(name)}")
        rows = ca.vertsplit(column)
        if any(row.op() in (ca.OP_EQ, ca.OP_NE, ca.OP_LE, ca.OP_LT) for row in rows):
            raise ValueError(f"{text(column)} is a comparison. For a = b, write model.equation(a - b).")
        if name is None:
            labels = [
                f"algebraic equation {number + k} (0 = {text(row, 48, 3)})" for k, row in enumerate(rows)
            ]
        else:
            labels = [
                f"algebraic equation {each!r}" for each in element_labels(name, len(rows), len(rows) == 1)
            ]
        self._equations += rows
        self._equation_labels += labels
        self._snapshot = None

    def output(self, name: str, expression: Any, *, unit: str = "") -> ca.SX:
        """Name an expression, so that it can be tracked, limited and plotted. Returns the expression."""
        self._check_name(name)
        if not isinstance(unit, str):
            raise TypeError(f"The unit of output {name!r} must be text, not {unit!r}.")
        column = self._checked(expression, f"Output {name!r}")
        if not unit and column.is_symbolic():
            units = {getattr(self._owners[each.element_hash()], "unit", "") for each in column.nonzeros()}
            unit = units.pop() if len(units) == 1 else ""
        self._claim(name, element_labels(name, column.numel(), column.numel() == 1))
        self._outputs[name] = (column, unit)
        return ca.SX(column)

    def __getitem__(self, name: str) -> ca.SX:
        """The symbol of a variable, or the expression of an output."""
        if name in self._outputs:
            return ca.SX(self._outputs[name][0])
        if name not in self._symbols:
            raise unknown(name, [*self._variables, *self._outputs], "variable or output")
        return ca.SX(self._symbols[name])

    def __contains__(self, name: object) -> bool:
        return name in self._variables or name in self._outputs

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """A copy with other values of parameters, or other start values. Both models use the same symbols."""
        other = self._copy(Model)
        for name, value in _merge(values, named).items():
            if name in self._outputs:
                raise ValueError(f"{name!r} is an output, which has no value of its own to set.")
            if name not in self._variables:
                raise unknown(name, self._variables, "variable")
            other._variables[name] = self._variables[name].with_value(value)
        return other

    def with_disturbances(self, *, outputs: Any = None, inputs: Any = None, parameters: Any = None) -> Model:
        """A copy with an integrating state `<name>_disturbance` added to each of the named quantities.

        An estimator moves those states until the model agrees with the readings, which removes offset.
        Each argument is a list of names, or a dict `{name: gain}`. `outputs` may also name states and
        algebraic variables. Limits and costs on an input still apply to the input itself.
        """
        other = self._copy(Model)
        add_disturbances(
            other, System.of(self), {"output": outputs, "input": inputs, "parameter": parameters}
        )
        return other

    def steady_state(
        self,
        values: Mapping[str, Any] | None = None,
        /,
        *,
        guess: Mapping[str, Any] | None = None,
        time: float = 0.0,
        **named: Any,
    ) -> SteadyState:
        """Find a point of rest, stable or not, within the declared bounds.

        Values of inputs and parameters replace the declared ones: `steady_state(q=0.4)`. A value for a state,
        an algebraic variable or an output is a target, and frees the inputs that were not given:
        `steady_state(level=1.5)["q"]`. The search starts from the declared values, or from `guess`,
        which changes no parameter and no input that is not free.
        """
        fixed = _merge(values, named)
        guessed = self.replace(guess)._variables
        start = self.replace({k: v for k, v in fixed.items() if k in self._variables})
        inputs = {name: v.value for name, v in guessed.items() if v.kind == "u"}
        start._variables |= {k: v for k, v in guessed.items() if v.kind in "xz" and k not in fixed}
        return find_steady_state(System.of(start), fixed, inputs, _instant(time))

    def linearize(
        self, values: Mapping[str, Any] | None = None, /, *, time: float = 0.0, **named: Any
    ) -> LinearModel:
        """The first-order model around the declared values, or around those given (a steady state, say)."""
        point = self.replace(values, **named)
        system = System.of(point)
        (f, g, *outputs), matrices = expand(system, _instant(time))
        linear = point._copy(LinearModel)
        linear._rates = dict(zip(system.x.labels, ca.vertsplit(f), strict=True))
        linear._equations = ca.vertsplit(g) if g.numel() else []
        for (name, (_, unit)), output in zip(self._outputs.items(), outputs, strict=True):
            linear._outputs[name] = (output, unit)
        linear.A, linear.B, linear.C, linear.D = matrices
        return linear

    def __repr__(self) -> str:
        groups = {
            f"{noun}s": [v.name for v in self._variables.values() if v.kind == k] for k, noun in KINDS.items()
        }
        groups["outputs"] = list(self._outputs)
        parts = "; ".join(f"{title}: {listing(names)}" for title, names in groups.items() if names)
        return f"<{'discrete ' * self._discrete}{type(self).__name__} {parts or 'with no variables'}>"

    def _repr_html_(self) -> str:
        return as_html(model_tables(self))

    def _check_name(self, name: Any) -> None:
        if not isinstance(name, str):
            raise TypeError(f"A name must be text, not {name!r}.")
        if not name.strip():
            raise ValueError("A name cannot be blank.")
        if name == "time":
            raise ValueError("The name 'time' belongs to the clock, which is model.time. Choose another.")

    def _claim(self, name: str, labels: list[str]) -> None:
        if taken := self._labels.intersection([name, *labels]):
            raise ValueError(f"The name {min(taken)!r} is already in use in this model.")
        self._labels.update([name, *labels])
        self._snapshot = None

    def _declare(self, kind: str, name: str, *details: Any) -> ca.SX:
        self._check_name(name)
        variable = Variable.declare(name, kind, self._sizes[kind], *details)
        self._claim(name, variable.labels)
        self._variables[name] = variable
        self._sizes[kind] += variable.size
        self._make_symbol(variable)
        return self[name]  # a copy, since SX can be assigned to in place

    def _make_symbol(self, variable: Variable) -> None:
        elements = [ca.SX.sym(label) for label in variable.labels]
        self._symbols[variable.name] = stacked(elements)
        self._owners.update((element.element_hash(), variable) for element in elements)

    def _checked(self, expression: Any, what: str) -> ca.SX:
        column = as_column(expression, what)
        check_expression(column, self._owners, what)
        return column

    def _state_labels(self, state: Any) -> list[str]:
        if isinstance(state, list | tuple) and state:
            return [label for item in state for label in self._state_labels(item)]
        column = self._checked(self[state] if isinstance(state, str) else state, "The left-hand side")
        for element in ca.vertsplit(column):
            owner = self._owners.get(element.element_hash())
            if owner is None or owner.kind != "x":
                declared = f", but was declared as {KINDS[owner.kind]}" if owner else ""
                raise ValueError(f"{text(element)} is not a state{declared}. The state comes first, alone.")
        return [element.name() for element in column.nonzeros()]

    def _set_rates(self, state: Any, expression: Any) -> None:
        labels = self._state_labels(state)
        what = f"The equation for {listing(labels, 3)}"
        column = self._checked(expression, what)
        if column.numel() != len(labels):
            owners = (self._owners[symbol.element_hash()] for symbol in ca.symvar(column))
            vectors = [v.name for v in owners if v and v.kind == "p" and v.size == column.numel() > 1]
            advice = f" The parameter {vectors[0]!r} is a vector. {OVER_TIME}" if vectors else ""
            raise ValueError(f"{what} has {column.numel()} element(s) for {len(labels)} state(s).{advice}")
        seen: set[str] = set()
        for label in labels:
            if label in self._rates or label in seen:
                raise ValueError(f"State {label!r} already has an equation.")
            seen.add(label)
        self._rates.update(zip(labels, ca.vertsplit(column), strict=True))
        self._snapshot = None

    def _copy(self, cls: type[M]) -> M:
        """Shares the symbols and expressions, which never change, but not the containers."""
        other = cls()
        for name in vars(other):
            value = getattr(self, name)
            setattr(other, name, copy.copy(value) if isinstance(value, dict | list | set) else value)
        other._snapshot = None
        return other

    def __copy__(self) -> Model:
        other = self._copy(type(self))
        other.__dict__ = {**self.__dict__, **other.__dict__}
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Model:
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        # SX cannot be pickled, but a Function can.
        results = [*self._rates.values(), *self._equations, *(column for column, _ in self._outputs.values())]
        graph = ca.Function("model", [self._all_symbols()], [ca.vertcat(ca.SX(0, 1), *results)])
        return {
            **{k: v for k, v in vars(self).items() if k not in ("_time", "_symbols", "_owners", "_snapshot")},
            "_graph": graph,
            "_rates": list(self._rates),
            "_equations": len(self._equations),
            "_outputs": {name: (column.numel(), unit) for name, (column, unit) in self._outputs.items()},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        Model.__init__(self)
        graph, rates, count, outputs = (state.pop(k) for k in ("_graph", "_rates", "_equations", "_outputs"))
        self.__dict__.update(state)
        for variable in self._variables.values():
            self._make_symbol(variable)
        rows = iter(graph(self._all_symbols()).nonzeros())
        self._rates = {label: ca.SX(next(rows)) for label in rates}
        self._equations = [ca.SX(next(rows)) for _ in range(count)]
        for name, (size, unit) in outputs.items():
            self._outputs[name] = (ca.vertcat(*(ca.SX(next(rows)) for _ in range(size))), unit)

    def _all_symbols(self) -> ca.SX:
        return ca.vertcat(self._time, *self._symbols.values())


class LinearModel(Model):
    """What `Model.linearize` returns: a model in the same variables and absolute units, and its matrices.

    In deviations from the point, dx' = `A` dx + `B` du and dy = `C` dx + `D` du, with algebraic variables
    eliminated. y stacks the outputs in order of declaration, or is x if there are none.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def _merge(values: Mapping[str, Any] | None, named: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(values, Mapping | None):
        raise TypeError(f"Give values by name, as keywords or in a dict, not as {type(values).__name__}.")
    return {**(values or {}), **named}


def _instant(time: Any) -> float:
    value = numbers(time, "time")
    if value.ndim or not np.isfinite(value):
        raise ValueError(f"time must be a finite number, not {time!r}.")
    return float(value)
