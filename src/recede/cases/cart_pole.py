"""A pendulum balanced on a cart whose motor saturates. The angle is 0 upright."""

from __future__ import annotations

from typing import Any

import recede as rc

SUMMARY = "Catch a falling pendulum with a cart of limited force (4 states)"
SHOW = ("p", "theta", "F")

CART_MASS, BOB_MASS, LENGTH, GRAVITY = 1.0, 0.1, 0.8, 9.81


def model() -> rc.Model:
    m = rc.Model()
    p = m.state("p", 0.0, unit="m")
    theta = m.state("theta", 0.5, unit="rad")
    v = m.state("v", 0.0, unit="m/s")
    omega = m.state("omega", 0.0, unit="rad/s")
    force = m.input("F", 0.0, bounds=(-15, 15), unit="N")

    s, c = rc.sin(theta), rc.cos(theta)
    inertia = CART_MASS + BOB_MASS * s**2
    push = force - BOB_MASS * LENGTH * omega**2 * s
    m.ode(p, v)
    m.ode(theta, omega)
    m.ode(v, (push + BOB_MASS * GRAVITY * s * c) / inertia)
    m.ode(omega, (push * c + (CART_MASS + BOB_MASS) * GRAVITY * s) / (LENGTH * inertia))
    return m


def controller(method: Any = None, discretization: Any = None) -> rc.MPC:
    weights = {"p": 10, "theta": 10, "v": 0.1, "omega": 0.1, "F": 0.01}
    cost = [rc.Track(name, 0.0, weight=weight) for name, weight in weights.items()]
    return rc.MPC(
        model(), dt=0.05, horizon=40, cost=cost, method=method, discretization=discretization or rc.RK4()
    )


def scenario() -> dict[str, Any]:
    """Three seconds from a tilt of 0.5 rad."""
    return {"steps": 60, "time_unit": 1}
