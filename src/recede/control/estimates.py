"""An estimate in place of a controller's state."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np

from recede.control.alerts import warn
from recede.estimation import Estimate
from recede.estimation.access import statement_of
from recede.model.names import listing
from recede.model.system import System
from recede.problem.goals import Goals
from recede.problem.signals import Signal

Displaced = dict[str, tuple[Signal, Signal]]  # by parameter: the user's signal, and the estimate over it


def read_state(system: System, x: Any) -> tuple[np.ndarray, dict[str, Any] | None]:
    """The controller's states and, from an estimate, those of its parameters that were estimated."""
    return _read_estimate(system, x) if isinstance(x, Estimate) else (system.x.pack(x), None)


def _read_estimate(system: System, estimate: Estimate) -> tuple[np.ndarray, dict[str, Any]]:
    """Names do the matching."""
    states, wanted = estimate.states, system.x.variables
    if missing := [repr(name) for name in wanted if name not in states and name not in estimate.x]:
        raise ValueError(
            f"The estimate has no value for state {listing(missing)}. "
            "Build the estimator and the controller on the same model."
        )
    x = system.x.pack({name: states[name] if name in states else estimate.x[name] for name in wanted})
    unused = [name for name in statement_of(estimate).system.disturbances if name not in system.variables]
    if unused:
        warn(
            f"The controller's model has no {listing(unused)}, so that estimate is not used and an offset "
            "may remain. Build the controller too on the model that with_disturbances returns."
        )
    estimated = states | estimate.parameters
    return x, {name: estimated[name] for name in system.p.variables if name in estimated}


def warn_of_clocks(estimate: Estimate, time: float) -> None:
    warn(
        f"The estimate is for time {estimate.time:g}, but the controller reads its signals at time {time:g}. "
        "Set its clock with time=, as in step(estimate, time=estimate.time)."
    )


def with_estimates(
    goals: Goals, values: dict[str, Any], given: Container[str], before: Displaced
) -> tuple[Goals, Displaced]:
    """For the parameters not `given`. With no news, the very same goals, so that a preparation stands."""
    news = {n: v for n, v in values.items() if n not in given and not goals.parameters[n].is_always(v)}
    if not news:
        return goals, before
    own, goals = _own(goals, before), goals.updated(parameters=news)
    return goals, before | {name: (own[name], goals.parameters[name]) for name in news}


def without_estimates(goals: Goals, displaced: Displaced) -> Goals:
    return replace(goals, parameters=_own(goals, displaced)) if displaced else goals


def _own(goals: Goals, displaced: Displaced) -> dict[str, Signal]:
    signals = goals.parameters
    return signals | {name: own for name, (own, estimate) in displaced.items() if signals[name] is estimate}
