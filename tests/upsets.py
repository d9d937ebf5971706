"""Seeded changes of feed and set point on three plants, which the controller has no warning of."""

from functools import cache

import numpy as np

import recede as rc
from recede.cases import chain, coupled_columns, ldpe
from recede.control.access import rebuilt, regulator_of


@cache
def _controller(plant):
    if plant == "columns":
        return coupled_columns.controller(rc.RTI(), rc.Radau(points=3, steps=2))
    return {"chain": chain, "ldpe": ldpe}[plant].controller(rc.RTI())


def _columns(rng):
    """New set points, a new feed, or both."""
    setpoints, feed = {}, {}
    if rng.random() < 0.5:
        setpoints = {"methanol": rng.uniform(0.98, 0.998), "ethanol": rng.uniform(0.96, 0.99)}
    if not setpoints or rng.random() < 0.5:
        when = 100.0 * rng.integers(2, 8)
        feed = {
            "zA": rc.Schedule({0: 0.3, when: rng.uniform(0.2, 0.38)}),
            "zB": rc.Schedule({0: 0.1, when: rng.uniform(0.06, 0.16)}),
        }
    return setpoints, {"steps": 24, "measured": feed}


def _chain(rng):
    end = chain.target()["P4"] + rng.uniform(-0.4, 0.4, 3)
    return chain.model().steady_state({"P4": end}).x, {"steps": 40}


def _ldpe(rng):
    delays = rc.Schedule({0.1 * k: rng.uniform(0.5, 1.5, 6) for k in range(14)})
    return {"y": rng.uniform(0.8, 3.0)}, {"steps": 12, "disturbances": {"theta": delays}}


def closed_loop(plant, seed, method):
    """Two samples before the change, then the run after it; None if the controller fails."""
    mpc = rebuilt(_controller(plant), method=method)
    start = regulator_of(mpc).system.x.value
    setpoints, scenario = {"columns": _columns, "chain": _chain, "ldpe": _ldpe}[plant](
        np.random.default_rng(seed)
    )
    for _ in range(2):
        mpc.step(start)
    mpc.update(setpoints=setpoints)
    try:
        return rc.simulate(mpc, **scenario)
    except rc.SolveError:
        return None
