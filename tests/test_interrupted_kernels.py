"""Ctrl-C reaches inside a single iteration that takes many seconds."""

import casadi as ca
import numpy as np
import pytest
from test_interrupts import interrupt, timed

import recede as rc


def rod(method, horizon):
    m = rc.Model()
    heat, power = m.state("T", np.zeros(400), scale=1), m.input("u", np.zeros(8), bounds=(-1, 1))
    edges, heating = ca.vertcat(heat[0], heat, heat[-1]), ca.vec(ca.repmat(power.T, 50, 1))
    m.ode(heat, 1e4 * (edges[:-2] - 2 * heat + edges[2:]) - heat**3 + heating)
    return rc.MPC(m, 0.1, horizon, [rc.Track("T", 0), rc.Track("u", 0)], method=method)


@timed
@pytest.mark.long
@pytest.mark.parametrize("linear_solver", ["riccati", "condensed"])
@pytest.mark.parametrize("method", [rc.RTI, rc.SQP, rc.InteriorPoint])
def test_one_long_iteration_is_interrupted(method, linear_solver):
    mpc = rod(method(linear_solver=linear_solver), 300)
    interrupt(lambda: [mpc.step(np.ones(400)) for _ in range(3)], after=2.5)  # one may end sooner
