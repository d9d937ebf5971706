"""An exothermic semi-batch reactor, A + B -> C, that must stay safe if its cooling fails.

After Lucia and Paulen (2014), "Robust Nonlinear Model Predictive Control with Reduction of Uncertainty via
Robust Optimal Experiment Design", with the constants of Srinivasan, Palanki and Bonvin (2003), "Dynamic
optimization of batch processes: I. Characterization of the nominal solution". The heat transfer to the jacket
is a reconstruction, as are the horizon, the sensors' resolution, and taking B to be the scarcer reactant
throughout. Time is in hours.

The unknowns `theta_k` and `theta_dH` are the rate constant and the heat of reaction, relative to nominal.
The nominal controller overheats, the multi-stage one is safe and slow, and learning wins most of the time
back. Which design learns best here is an accident of how a few readings are rounded.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import recede as rc

SUMMARY = "Finish a batch early and safely with uncertain kinetics, by learning them on the way (4 states)"
SHOW = ("Tcf", "nC")

RATE_CONSTANT = 0.0482  # L/(mol h)
REACTION_HEAT = 60000.0  # J/mol, released
HEAT_CAPACITY = 900 * 4.2  # J/(L K)
HEAT_TRANSFER = 100.0  # J/(h K)
TEMPERATURE = 70.0  # degC

BOX = {"theta_k": (0.7, 1.3), "theta_dH": (0.7, 1.3)}
ERRORS = {"cA": 0.05, "cB": 0.05, "Tj": 0.5}
TRUTH = {"theta_k": 1.2, "theta_dH": 1.2}
DT, EXPERIMENT = 0.1, 10  # h, samples
HOTTEST, PRODUCT = 80.0, 0.6  # degC, mol


def model() -> rc.Model:
    m = rc.Model()
    a = m.state("cA", 2.0, unit="mol/L")
    b = m.state("cB", 0.46, unit="mol/L")
    c = m.state("cC", 0.0, unit="mol/L", scale=1.0)
    volume = m.state("V", 0.7, bounds=(None, 1.0), unit="L")
    feed = m.input("u", 0.0, bounds=(0, 0.1), unit="L/h")
    rate = m.parameter("theta_k", 1.0) * RATE_CONSTANT * a * b
    heat = m.parameter("theta_dH", 1.0) * REACTION_HEAT
    b_in = m.parameter("cBin", 10.0, unit="mol/L")
    dilution = feed / volume
    m.ode(a, -rate - dilution * a)
    m.ode(b, -rate + dilution * (b_in - b))
    m.ode(c, rate - dilution * c)
    m.ode(volume, feed)
    m.output("nC", c * volume, unit="mol")
    m.output("Tj", TEMPERATURE - heat * rate * volume / HEAT_TRANSFER, unit="degC")
    m.output("Tcf", TEMPERATURE + b * heat / HEAT_CAPACITY, unit="degC")
    return m


def controller(method: Any = None, discretization: Any = None, robust: bool = True) -> rc.MPC:
    """Makes the most product over the next hour: for every value in `BOX`, or just for the nominal ones."""
    return rc.MPC(
        model(),
        dt=DT,
        horizon=10,
        cost=[rc.Minimize("nC", weight=-1)],
        limits=[rc.Limit("Tcf", upper=HOTTEST)],
        method=method,
        discretization=discretization or rc.RK4(),
        scenarios=rc.Scenarios.from_box(BOX) if robust else None,
    )


def learner(criterion: str | None = "cost-scaled", tighten: bool = False) -> rc.LearningMPC:
    return rc.LearningMPC(
        controller(), ERRORS, EXPERIMENT, criterion=criterion, tighten=tighten, relative="both"
    )


def scenario() -> dict[str, Any]:
    """One batch of a plant that is faster and hotter than the nominal model."""
    return {"steps": 400, "plant": model().replace(TRUTH), "until": {"nC": PRODUCT}, "time_unit": 3600}


def _learning(criterion: str | None, tighten: bool = False) -> dict[str, Any]:
    rounding = {name: rc.Rounded(2 * error) for name, error in ERRORS.items()}
    return {"mpc": learner(criterion, tighten), "noise": rounding}


VARIANTS: dict[str, Callable[[], dict[str, Any]]] = {
    "nominal": lambda: {"mpc": controller(robust=False)},
    "multi-stage": lambda: {"mpc": controller()},
    "no probing": partial(_learning, None),
    "modified E": partial(_learning, "modified E"),
    "cost-scaled": partial(_learning, "cost-scaled"),
    "tightening": partial(_learning, None, True),
}
COMPARE_BY_DEFAULT = True
