"""Balls on springs, hanging between a wall and an end whose velocity is the input."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import recede as rc

SUMMARY = "Bring a swinging chain of balls and springs to rest by moving its end (21 states)"
SHOW = ("P2", "P4", "u")

MASS, REST_LENGTH, STIFFNESS = 0.033, 0.033, 1.0
GRAVITY = (0.0, 0.0, -9.81)
KICK = (-0.5, 0.5, 0.5)


def _rates(positions: list[Any], velocities: list[Any], u: Any) -> Any:
    springs = [far - near for near, far in zip([0, *positions], positions, strict=False)]
    forces = [STIFFNESS * (1 - REST_LENGTH / ca.norm_2(spring)) * spring for spring in springs]
    accelerations = [(forces[i + 1] - forces[i]) / MASS + ca.DM(GRAVITY) for i in range(len(velocities))]
    return ca.vertcat(*velocities, u, *accelerations)


def _straight(balls: int) -> rc.Model:
    if not isinstance(balls, int | np.integer) or balls < 1:
        raise ValueError(f"balls must be a positive integer, not {balls!r}.")
    m = rc.Model()
    positions = [
        m.state(f"P{i}", [6 * REST_LENGTH * i, 0, 0], unit="m", scale=1) for i in range(1, balls + 2)
    ]
    velocities = [m.state(f"V{i}", np.zeros(3), unit="m/s", scale=1) for i in range(1, balls + 1)]
    u = m.input("u", np.zeros(3), bounds=(-1, 1), unit="m/s")
    m.ode([*positions, *velocities], _rates(positions, velocities, u))
    return m


def target(balls: int = 3) -> dict[str, np.ndarray]:
    """The states at rest, with the end at six rest lengths per spring from the wall."""
    end = [6 * REST_LENGTH * (balls + 1), 0, 0]
    return _straight(balls).steady_state({f"P{balls + 1}": end}).x


def model(balls: int = 3) -> rc.Model:
    """States P1..P(balls + 1) and V1..V(balls), each a 3-vector. It starts after a 1 s pull from rest."""
    m, rest = _straight(balls), target(balls)
    states = [m[name] for name in rest]
    pulled = _rates(states[: balls + 1], states[balls + 1 :], ca.DM(KICK))
    rates = ca.Function("rates", [ca.vertcat(*states)], [pulled])
    start = np.concatenate(list(rest.values()))
    pull = solve_ivp(lambda _, x: rates(x).nonzeros(), (0, 1), start, "DOP853", rtol=1e-11, atol=1e-11)
    return m.replace(dict(zip(rest, pull.y[:, -1].reshape(-1, 3), strict=True)))


def controller(method: Any = None, discretization: Any = None, balls: int = 3) -> rc.MPC:
    cost = [
        *(rc.Track(name, value) for name, value in target(balls).items()),
        rc.Track("u", 0.0, weight=0.01),
    ]
    return rc.MPC(
        model(balls), dt=0.1, horizon=40, cost=cost, method=method, discretization=discretization or rc.RK4()
    )


def scenario() -> dict[str, Any]:
    """Four seconds from the end of the pull."""
    return {"steps": 40, "time_unit": 1}
