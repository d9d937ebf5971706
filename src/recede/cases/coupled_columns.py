"""A distillation column with a side rectifier that splits methanol (A), ethanol (B) and 1-propanol (C).

After Wirsching, Albersmeyer, Kühl, Diehl and Bock (2008), "An adjoint-based numerical method for fast
nonlinear model predictive control". The structure, sizes, feed, weights and time grid are the paper's. It
gives no plant parameters, so volatilities, flows, hold-ups and bounds are a reconstruction. Time is in s.

Stages count upwards: reboiler 0, side draw 10, feed 20, condenser 41, side trays 42-51, side condenser 52.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

import recede as rc

SUMMARY = "Hold three purities in two coupled distillation columns through a feed step (106 + 159 states)"
SHOW = ("methanol", "ethanol", "propanol", "D1", "D2", "V")

STAGES = 53
SIDE_DRAW, FEED_STAGE, CONDENSER, SIDE_BOTTOM, SIDE_CONDENSER = 10, 20, 41, 42, 52
HOLD_UP = [20.0, *[2.0] * 40, 10.0, *[0.8] * 10, 4.0]  # mol
VOLATILITY_A, VOLATILITY_B = 3.6, 2.15  # relative to C
FEED_FLOW = 0.1  # mol/s
SIDE_SHARE = 0.3  # of the vapour that leaves the side-draw stage

NOMINAL_INPUT = {"D1": 0.03, "D2": 0.01, "V": 0.3}
NOMINAL_FEED = {"zA": 0.3, "zB": 0.1}
DISTURBED_FEED = {"zA": 0.2, "zB": 0.15}


def _balances(x: Any, y: Any, feed: Any, d1: Any, d2: Any, boil_up: Any) -> Any:
    """The rates of one component's liquid fractions x, given its vapour fractions y."""
    main_vapour, side_vapour = (1 - SIDE_SHARE) * boil_up, SIDE_SHARE * boil_up
    reflux, side_reflux = main_vapour - d1, side_vapour - d2
    below_feed = reflux + FEED_FLOW
    stripping = below_feed + side_reflux

    gain: list[Any] = [0] * STAGES
    for trays, liquid, vapour in (
        (range(1, SIDE_DRAW), stripping, boil_up),
        (range(SIDE_DRAW + 1, FEED_STAGE), below_feed, main_vapour),
        (range(FEED_STAGE + 1, CONDENSER), reflux, main_vapour),
        (range(SIDE_BOTTOM, SIDE_CONDENSER), side_reflux, side_vapour),
    ):
        for i in trays:
            below = SIDE_DRAW if i == SIDE_BOTTOM else i - 1
            gain[i] = liquid * (x[i + 1] - x[i]) + vapour * (y[below] - y[i])
    gain[0] = stripping * x[1] - boil_up * y[0] - (FEED_FLOW - d1 - d2) * x[0]
    i = SIDE_DRAW
    gain[i] = (
        below_feed * x[i + 1] + side_reflux * x[SIDE_BOTTOM] - stripping * x[i] + boil_up * (y[i - 1] - y[i])
    )
    i = FEED_STAGE
    gain[i] = reflux * x[i + 1] + FEED_FLOW * feed - below_feed * x[i] + main_vapour * (y[i - 1] - y[i])
    for i, vapour in ((CONDENSER, main_vapour), (SIDE_CONDENSER, side_vapour)):
        gain[i] = vapour * (y[i - 1] - x[i])
    return ca.vertcat(*gain) / ca.DM(HOLD_UP)


def model() -> rc.Model:
    """The columns in their nominal steady state. The outputs are the purities of the three products."""
    m = rc.Model()
    flat = np.ones(STAGES)
    xa = m.state("xA", NOMINAL_FEED["zA"] * flat, unit="mol/mol", scale=1)
    xb = m.state("xB", NOMINAL_FEED["zB"] * flat, unit="mol/mol", scale=1)
    ya, yb, xc = (m.algebraic(name, size=STAGES, unit="mol/mol", scale=1) for name in ("yA", "yB", "xC"))
    bounds = {"D1": (0.005, 0.05), "D2": (0.002, 0.03), "V": (0.15, 0.45)}  # these keep every flow positive
    flows = [m.input(name, value, bounds=bounds[name], unit="mol/s") for name, value in NOMINAL_INPUT.items()]
    za, zb = (m.parameter(name, value, unit="mol/mol") for name, value in NOMINAL_FEED.items())

    m.ode(xa, _balances(xa, ya, za, *flows))
    m.ode(xb, _balances(xb, yb, zb, *flows))
    mean_volatility = VOLATILITY_A * xa + VOLATILITY_B * xb + xc
    m.equation(ya - VOLATILITY_A * xa / mean_volatility, name="equilibrium of A")
    m.equation(yb - VOLATILITY_B * xb / mean_volatility, name="equilibrium of B")
    m.equation(xc - (1 - xa - xb), name="sum of fractions")
    m.output("methanol", xa[CONDENSER])
    m.output("ethanol", xb[SIDE_CONDENSER])
    m.output("propanol", xc[0])
    return m.replace(m.steady_state())


def controller(method: Any = None, discretization: Any = None, at: str = "integral") -> rc.MPC:
    """Six intervals of 600 s, sampled every 100 s. `at="samples"` sums the cost at the nodes instead."""
    m = model()
    rest = m.steady_state()
    weights = {"methanol": 100, "ethanol": 100, "propanol": 100, "D1": 0.1, "D2": 0.1, "V": 10}
    return rc.MPC(
        m,
        dt=100.0,
        horizon=[600.0] * 6,
        cost=[rc.Track(name, rest[name], weight=weight, at=at) for name, weight in weights.items()],
        method=method,
        discretization=discretization or rc.Radau(points=5, steps=4),
    )


def scenario() -> dict[str, Any]:
    """One hour. The feed changes at 600 s; the controller measures that, but has no warning of it."""
    feed = {name: rc.Schedule({0: NOMINAL_FEED[name], 600: DISTURBED_FEED[name]}) for name in NOMINAL_FEED}
    return {"steps": 36, "measured": feed, "time_unit": 1}


VARIANTS = {
    "converged": lambda: {"mpc": controller()},
    "exact": lambda: {"mpc": controller(rc.RTI())},
    "frozen": lambda: {
        "mpc": controller(rc.RTI(jacobians="frozen", exact_until=1000))
    },  # the paper's schedule
    "auto": lambda: {"mpc": controller(rc.RTI(jacobians="auto"))},
}
