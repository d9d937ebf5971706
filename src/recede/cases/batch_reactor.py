"""The gas-phase reaction 2A <-> B in a closed vessel, of which only the total pressure is measured.

After Tenny, Rawlings and Wright (2002), "Closed-loop behavior of nonlinear model predictive control",
Example 4.2. All numbers are the paper's; that the readings are free of noise, and that the process noise is a
rate, are a reconstruction. Time is in minutes. There is nothing to control.

From a poor first guess, estimators that know no bounds settle on a negative pressure of A. Moving-horizon
estimation with the bounds finds the true state, at which none of them is active.
"""

from __future__ import annotations

from typing import Any

import recede as rc

SUMMARY = "Estimate two partial pressures from their sum: without bounds, one comes out negative (2 states)"
SHOW = ("pA", "pB", "y")

DT = 0.1
K1, K2 = 0.16, 0.0064  # 1/(atm min), 1/min
TRUE_START, FIRST_GUESS = {"pA": 3.0, "pB": 1.0}, {"pA": 0.1, "pB": 4.5}
SENSORS, PRIOR = {"y": 0.1}, {"pA": 1.0, "pB": 1.0}
PROCESS = {"pA": DT * 1e5**-0.5, "pB": DT * 100**-0.5}  # the paper's costs come out without it


def model(bounded: bool = True) -> rc.Model:
    """The estimators' model, which starts at the first guess."""
    m = rc.Model()
    bounds = (0, None) if bounded else None
    a, b = (m.state(name, value, bounds=bounds, unit="atm", scale=2) for name, value in FIRST_GUESS.items())
    rate = K1 * a**2 - K2 * b
    m.ode(a, -2 * rate)
    m.ode(b, rate)
    m.output("y", a + b, unit="atm")
    return m


def controller(method: Any = None, discretization: Any = None) -> None:
    if method is not None or discretization is not None:
        raise ValueError("The batch reactor has no input, so there is no controller to give a method to.")


def estimator(bounded: bool = True, process_noise: bool = False, **options: Any) -> rc.MHE:
    """`options` go to `MHE`."""
    return rc.MHE(model(bounded), DT, SENSORS, PROCESS if process_noise else {}, PRIOR, 20, **options)


def kalman_filter(process_noise: bool = False) -> rc.EKF:
    return rc.EKF(model(), DT, SENSORS, PROCESS if process_noise else {}, PRIOR)


def scenario() -> dict[str, Any]:
    """Ten minutes."""
    plant = model().replace(TRUE_START)
    return {"steps": 100, "plant": plant, "estimator": estimator(), "noise": {}, "time_unit": 60}


VARIANTS = {
    "MHE with bounds": lambda: {"estimator": estimator()},
    "MHE without": lambda: {"estimator": estimator(bounded=False)},
    "EKF": lambda: {"estimator": kalman_filter()},
}
COMPARE_BY_DEFAULT = True
