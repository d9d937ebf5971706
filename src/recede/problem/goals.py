"""Everything a controller is asked to do, and how a user's names select parts of it for an update."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from recede.model.names import as_dict, unknown
from recede.model.system import System
from recede.problem.bound_terms import Binder, Bound, Cost, is_pair
from recede.problem.options import check_choice
from recede.problem.signals import Signal
from recede.problem.target import Aim, bind_target
from recede.problem.terms import Limit, Minimize, Moves, RateLimit, Track
from recede.problem.tree import Branches


@dataclass(frozen=True, eq=False)
class Goals:
    """The cost, the limits and the parameter signals of a controller. An update makes a new one."""

    system: System
    costs: tuple[Cost, ...]
    limits: tuple[Bound, ...]  # the declared bounds first
    parameters: dict[str, Signal]
    aims: tuple[Aim, ...] = ()  # the set points of the target
    branches: Branches = Branches()  # noqa: RUF009
    # Where roots were rounded for the solvers: the scaled bound of each state and input, or NaN.
    steep: np.ndarray | float = np.nan

    @classmethod
    def of(
        cls, system: System, cost: Any, limits: Any = (), terminal: Any = None, target: Any = None
    ) -> Goals:
        cost = _listed(cost, "cost", (Track, Moves, Minimize))
        limits = _listed(limits, "limits", (Limit, RateLimit))
        if not cost:
            raise ValueError("cost is empty. Give at least one term, such as Track(what, setpoint).")
        binder = Binder(system)
        aims = bind_target(binder, target)
        costs = tuple(binder.cost(term, bool(aims)) for term in cost)
        if terminal is not None:
            check_choice(terminal, "terminal", ("lqr",))
            costs += (binder.terminal(costs),)
        elif aims and not any(cost.follows for cost in costs):
            raise ValueError(
                "Nothing follows the target. Leave the set point out of each Track that should, "
                f"as in Track({aims[0].quantity.name!r})."
            )
        bounds = (*binder.declared(), *(binder.limit(term) for term in limits))
        return cls(system, costs, bounds, parameter_signals(system), aims)

    @property
    def terminal(self) -> Cost | None:
        return self.costs[-1] if self.costs and self.costs[-1].kind == "terminal" else None

    @property
    def terms(self) -> tuple[Cost, ...]:
        """The costs that the user wrote."""
        return self.costs[:-1] if self.terminal else self.costs

    @property
    def economic(self) -> list[Cost]:
        """The costs that are no sums of squares."""
        return [cost for cost in self.costs if cost.kind == "minimize"]

    @property
    def varies(self) -> bool:
        """Whether any of its signals changes with time."""
        signals = [*self.parameters.values(), *(cost.setpoint for cost in self.costs)]
        signals += [aim.setpoint for aim in self.aims]
        signals += [side for bound in self.limits for side in (bound.lower, bound.upper)]
        return any(signal is not None and not signal.constant for signal in signals)

    def parameter_values(self, times: Any) -> np.ndarray:
        """A new array with a row of all parameters for each time."""
        constants, varying = self._parameter_parts
        values = constants.repeat(len(times), axis=0)
        for where, signal in varying:
            values[:, where] = signal.sample(times)
        return values

    @cached_property
    def _parameter_parts(self) -> tuple[np.ndarray, list[tuple[slice, Signal]]]:
        constants, varying = np.zeros((1, self.system.p.size)), []
        for name, signal in self.parameters.items():
            where = self.system.p.variables[name].slice
            if signal.constant:
                constants[:, where] = signal.levels
            else:
                varying.append((where, signal))
        return constants, varying

    def updated(
        self, setpoints: Any = None, weights: Any = None, bounds: Any = None, parameters: Any = None
    ) -> Goals:
        """The same structure with other numbers. What did not change stays the very same object."""
        costs, limits, signals, aims = self.costs, self.limits, self.parameters, self.aims
        for key, value in _entries(setpoints, "setpoints"):
            tracked = [i for i, cost in enumerate(costs) if cost.kind == "track"]
            if any(key == aim.quantity.name for aim in aims):
                aims = tuple(aim.with_setpoint(value) if key == aim.quantity.name else aim for aim in aims)
                tracked = [i for i in tracked if not costs[i].follows and costs[i].name == key]
                if not tracked:
                    continue
            elif aims and not any(key in (costs[i].name, costs[i].quantity.name) for i in tracked):
                fixed = [costs[i].name for i in tracked if not costs[i].follows]
                raise unknown(key, [*(aim.quantity.name for aim in aims), *fixed], "set point")
            i = _find(key, costs, tracked, "tracked quantity")
            costs = (*costs[:i], costs[i].with_setpoint(value), *costs[i + 1 :])
        for key, value in _entries(weights, "weights"):
            i = _find(key, costs, range(len(self.terms)), "cost term")
            costs = (*costs[:i], costs[i].with_weight(value), *costs[i + 1 :])
        for key, value in _entries(bounds, "bounds"):
            i = self._find_limit(key, value)
            limits = (*limits[:i], limits[i].with_sides(value), *limits[i + 1 :])
        if parameters is not None and not hasattr(parameters, "keys"):
            parameters = self.system.p.unpack(self.system.p.pack(parameters))
        for key, value in _entries(parameters, "parameters"):
            if key not in signals:
                raise unknown(key, list(signals), "parameter")
            signals = {**signals, key: Signal.of(value, signals[key].size, signals[key].what)}
        return Goals(self.system, costs, limits, signals, aims, self.branches)

    def _find_limit(self, key: str, value: Any) -> int:
        limits = self.limits
        matches = [i for i, bound in enumerate(limits) if key in (bound.name, bound.quantity.name)]
        if not matches and (key in self.system.z.variables or key in self.system.outputs):
            raise ValueError(f"{key} has no limit to update. Build the controller with a Limit on it.")
        if not matches or any(limits[i].named and limits[i].name == key for i in matches):
            return _find(key, limits, range(len(limits)), "limit")
        rates = [i for i in matches if limits[i].kind == "rate"]
        if rates and (not is_pair(value) or len(rates) == len(matches)):
            return _find(key, limits, rates, "limit")
        added = [i for i in matches if limits[i].kind == "limit"]
        declared = [i for i in matches if limits[i].kind == "declared"]
        # The model decides, not the latest update, so that a name keeps its meaning.
        if not declared or (len(added) == 1 and not self._declared_finite(limits[declared[0]])):
            return _find(key, limits, added, "limit")
        if all(limits[i].named for i in added):
            return declared[0]
        raise ValueError(
            f"bounds[{key!r}] could mean the declared bounds of {key} or a Limit on it. "
            "Give each Limit a name=, and use that name for it."
        )

    def _declared_finite(self, bound: Bound) -> bool:
        layouts = (self.system.x, self.system.u, self.system.z)
        layout = next(layout for layout in layouts if bound.name in layout.variables)
        where = layout.variables[bound.name].slice
        return bool(np.isfinite(layout.lower[where]).any() or np.isfinite(layout.upper[where]).any())


def parameter_signals(system: System) -> dict[str, Signal]:
    return {
        name: Signal.of(
            system.p.value[variable.slice] if variable.signal is None else variable.signal,
            variable.size,
            f"The parameter {name}",
        )
        for name, variable in system.p.variables.items()
    }


def _listed(terms: Any, argument: str, kinds: tuple[type, ...]) -> list[Any]:
    if terms is None:
        return []
    several = isinstance(terms, Iterable) and not isinstance(terms, str | Mapping | ca.SX)
    listed = list(terms) if several else [terms]
    for term in listed:
        if not isinstance(term, kinds):
            found, advice = repr(term), ""
            if isinstance(term, Track | Moves | Minimize | Limit | RateLimit):
                found = f"a {type(term).__name__}"
                advice = f" It belongs in {'limits' if argument == 'cost' else 'cost'}=."
            elif isinstance(term, ca.SX):
                found = "an expression"
                example = "Track(h, 1.5) or Minimize(expression)" if Track in kinds else "Limit(h, upper=1.6)"
                advice = f" Write a term, such as {example}."
            expected = ", ".join(kind.__name__ for kind in kinds)
            raise TypeError(f"{argument} takes a list of terms ({expected}), but it holds {found}.{advice}")
    names = [term.name for term in listed if term.name is not None]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"Two terms in {argument} have name={name!r}. Give each its own name.")
    return listed


def _entries(values: Any, argument: str) -> Iterable[tuple[str, Any]]:
    if values is None:  # the usual case, at every sample
        return ()
    entries = list(as_dict(values, argument).items())
    for key, _ in entries:
        if not isinstance(key, str):
            raise TypeError(f"The keys of {argument} must be names in quotes, but one is {key!r}.")
    return entries


def _find(key: str, terms: Sequence[Cost | Bound], among: Sequence[int], what: str) -> int:
    """The term called `key`: by its own name=, or else by the name of what it is about."""
    matches = (
        [i for i in among if terms[i].named and terms[i].name == key]
        or [i for i in among if terms[i].name == key]
        or [i for i in among if terms[i].quantity.name == key]
    )
    if not matches:
        raise unknown(key, list(dict.fromkeys(terms[i].name for i in among)), what)
    if len(matches) > 1:
        labels = " or ".join(
            terms[i].label + ("" if terms[i].at == "samples" else f' at="{terms[i].at}"') for i in matches
        )
        raise ValueError(f"{key!r} could mean {labels}. Give each a name=, and use that name.")
    return matches[0]
