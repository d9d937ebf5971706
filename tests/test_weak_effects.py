"""Limits that the inputs can hardly move, and inputs that the cost hardly sees."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

import recede as rc

NATIVE = rc.InteriorPoint(hand_over=False, max_iterations=150)


def demand(time):
    return 55.0 if 8 <= time < 11 else 20.0


def cheapest(x, time, horizon):
    """The linear program in the orders. The stock after k samples has received those before k - 3."""
    steps = np.arange(1, horizon + 1)
    arrived = np.arange(horizon) < steps[:, None] - 3
    stock = x[0] + np.cumsum(
        np.append(x[:0:-1], np.zeros(horizon - 3)) - [demand(time + k - 1) for k in steps]
    )
    best = linprog(2 + 0.1 * arrived.sum(axis=0), -1.0 * arrived, stock + 1e-7, bounds=(0, 40))
    return best.fun + 0.1 * stock.sum()


@pytest.mark.parametrize("horizon", [10, 24])
def test_the_interior_point_rides_a_limit_through_a_dead_time(horizon):
    m = rc.Model(discrete=True)
    stock, pipe = m.state("stock", 50, bounds=(0, None)), m.state("pipe", np.full(3, 20.0))
    order = m.input("order", 20, bounds=(0, 40))
    m.next(stock, stock + pipe[2] - m.parameter("demand", demand))
    m.next(pipe, [order, pipe[0], pipe[1]])
    mpc = rc.MPC(m, 1, horizon, [rc.Minimize(0.1 * stock), rc.Minimize(2 * order)], method=NATIVE)
    x = np.array([50.0, 20, 20, 20])
    for time in range(16):
        move = mpc.step(x)
        assert move.cost == pytest.approx(cheapest(x, time, horizon), rel=1e-6)
        x = np.array([x[0] + x[3] - demand(time), move.u["order"], x[1], x[2]])


def quadrotor(method):
    """It passes a pole. The thrusts hardly move its position at the next steps."""
    m = rc.Model()
    p, v, w = m.state("p", [0.0, 0, 1]), m.state("v", np.zeros(3)), m.state("w", np.zeros(3))
    q, f = m.state("q", [1.0, 0, 0, 0]), m.input("f", np.full(4, 0.081), bounds=(0, 0.15))
    inertia = np.array([1.4e-5, 1.4e-5, 2.2e-5])
    arms = np.array([[-33, -33, 33, 33], [-33, 33, 33, -33], [-6, 6, -6, 6]]) / 1000
    up = 2 * ca.vertcat(q[1] * q[3] + q[0] * q[2], q[2] * q[3] - q[0] * q[1], 0.5 - q[1] ** 2 - q[2] ** 2)
    m.ode(p, v)
    m.ode(v, up * ca.sum1(f) / 0.033 - ca.DM([0, 0, 9.81]))
    m.ode(q, 0.5 * ca.vertcat(-ca.dot(q[1:], w), q[0] * w + ca.cross(q[1:], w)))
    m.ode(w, (ca.DM(arms) @ f - ca.cross(w, ca.DM(inertia) * w)) / inertia)
    cost = [
        rc.Track("p", lambda t: [np.sin(t), 1 - np.cos(t), 1 + 0.1 * t], [100, 100, 200]),
        rc.Track("v", 0),
    ]
    cost += [rc.Track("w", 0, 0.1), rc.Track(q[3], 0, 10), rc.Track("f", 0.081, 50)]
    pole = rc.Limit((p[0] - 0.9) ** 2 + (p[1] - 1) ** 2, lower=0.3**2, soft=1e4)
    return rc.MPC(m, 0.02, 30, cost, [pole], method=method, discretization=rc.RK4())


def test_the_interior_point_follows_a_soft_limit_that_is_almost_out_of_reach():
    native, other = quadrotor(NATIVE), quadrotor(None)
    x = {"p": [0, 0, 1], "v": [0, 0, 0], "w": [0, 0, 0], "q": [1, 0, 0, 0]}
    for _ in range(80):
        move = other.step(x)
        assert native.step(x).u["f"] == pytest.approx(move.u["f"], abs=1e-4 * 0.15)
        x = {name: move.plan[name][1] for name in x}


def test_a_millimetre_inside_the_pole_is_reported():
    move = quadrotor(None).step({"p": [0.601, 1, 1], "v": [0, 0, 0], "w": [0, 0, 0], "q": [1, 0, 0, 0]})
    assert list(move.violations.values()) == [pytest.approx(0.3**2 - 0.299**2, rel=0.1)]


@pytest.mark.parametrize("linear_solver", ["riccati", "condensed"])
@pytest.mark.parametrize("weight", [1, 1e5, 1e8, 1e10, 1e14])
def test_a_real_time_move_is_right_or_says_that_it_was_damped(weight, linear_solver):
    """Two inputs do the same, so the step needs regularising, by an amount that the largest weight sets."""
    m = rc.Model(discrete=True)
    x, u = m.state("x", [1.0, 1]), m.input("u", np.zeros(3), bounds=(-2, 2))
    m.next(x, [x[0] + u[0] + u[2], x[1] + u[1]])
    move = rc.MPC(m, 1, 5, rc.Track("x", 0, [weight, 1]), method=rc.RTI(linear_solver=linear_solver)).step(
        [1, 1]
    )
    right = move.u["u"] == pytest.approx([-0.5, -1, -0.5], abs=4e-4)
    assert right == move.contracting == ("damped" not in move.message) == (weight <= 1e5)


def test_condensing_is_given_up_where_it_would_be_wrong_even_if_it_was_asked_for():
    m = rc.Model(discrete=True)
    x, u = m.state("x", [0.01, 1]), m.input("u", np.zeros(2))
    m.next(x, [3 * x[0] + u[0], 0.9 * x[1] + u[1]])
    mpc = rc.MPC(m, 1, 30, [rc.Track("x", 0), rc.Track("u", 0)], method=rc.RTI(linear_solver="condensed"))
    a = np.array([3, 0.9])
    p = (a**2 + np.sqrt(a**4 + 4)) / 2  # the scalar Riccati equation
    assert mpc.step([0.01, 1]).u["u"] == pytest.approx(-a * p / (1 + p) * [0.01, 1], rel=1e-9)
