"""First guesses of an experiment's inputs that keep the limits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from recede.control.inputs import input_bounds
from recede.control.plan import rows_of
from recede.control.regulator import Regulator
from recede.control.settings import Settings
from recede.problem.bound_terms import Binder
from recede.problem.goals import Goals
from recede.problem.signals import Schedule
from recede.problem.terms import Track

_REACH = 2.0  # of a random input from the held one, in scales


def first_guesses(
    goals: Goals, settings: Settings, x: np.ndarray, last: np.ndarray, time: float, seed: int
) -> Iterator[np.ndarray]:
    """The last input held, then random ones without end, each moved as little as the limits ask."""
    system, generator = goals.system, np.random.default_rng(seed)
    times = time + np.cumsum(settings.intervals) - settings.intervals
    lower, upper = input_bounds(goals, times)
    wanted, reach = np.clip(last, lower, upper), _REACH * system.u.scale
    low, high = np.maximum(lower, wanted - reach), np.minimum(upper, wanted + reach)
    cost = Binder(system).cost(Track(list(system.u.variables), 0.0, system.u.scale**-2.0, name="inputs"))
    nearest = Regulator(replace(goals, costs=(cost,)), Settings(**vars(settings)))
    while True:
        nearest.reset()
        setpoint = Schedule(dict(zip(times.tolist(), wanted, strict=True)))
        nearest.pursue(nearest.goals.updated(setpoints={"inputs": setpoint}))
        move = nearest.step(x, last, time)
        yield rows_of(move.plan).u if move.ok else wanted
        wanted = generator.uniform(low, high)
