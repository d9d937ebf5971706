"""The equations of an implicit step can have further roots, which the model's motion never reaches."""

import numpy as np
import pytest
from small_plants import for_methods
from upsets import closed_loop

import recede as rc


def draining(method, horizon):
    """One step of implicit Euler gives y + y² = x + u. Its negative root is spurious."""
    m = rc.Model()
    x, u = m.state("x", 4.0, scale=1), m.input("u", 16.0, bounds=(10, 30))
    m.ode(x, u - x**2)
    cost, euler = [rc.Track("x", 4.0), rc.Track("u", 16.0, weight=10)], rc.Radau(points=1)
    return rc.MPC(m, 1.0, horizon, cost, method=method, discretization=euler, on_failure="fallback")


@for_methods(variants=True)
@pytest.mark.parametrize("horizon", [2, 5])
@pytest.mark.parametrize("reading", [-1.0, -6.0, -45.0, -80.0])
def test_a_wild_reading_leaves_no_plan_on_a_spurious_root(method, horizon, reading):
    mpc = draining(method, horizon)
    mpc.step([reading])
    for _ in range(15):
        move = mpc.step([4.0])
    assert move.ok and move.u["u"] == pytest.approx(16, abs=1e-6)
    assert move.plan["x"] == pytest.approx(4, abs=1e-6)


@for_methods("rti", "auto", "predicted")
def test_noise_far_beyond_the_scales_does_not_pass_for_a_plan_gone_astray(method):
    m = rc.Model()
    m.ode(x := m.state("x", 0.0, scale=0.01), m.input("u", 0.0, scale=1) - x)
    mpc = rc.MPC(m, 1.0, 5, [rc.Track("x", 0), rc.Track("u", 0)], method=method)
    assert not any(mpc.step([0.5 * k * (-1) ** k]).message for k in range(10))


@pytest.mark.parametrize("seed", [18, pytest.param(48, marks=pytest.mark.long)])
def test_a_full_step_that_upsets_the_pivots_is_not_taken_unseen(seed):
    """The first step towards these purities leads to mole fractions far below zero."""
    run = closed_loop("columns", seed, None)
    assert run is not None and np.all(run.moves["ok"])
