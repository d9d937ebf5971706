"""Radau(tol=...): steps chosen by error control, against closed forms and an independent optimum."""

import copy
import pickle

import numpy as np
import pytest

import recede as rc
from recede.cases import coupled_columns
from recede.control.access import regulator_of

METHODS = [
    None,
    rc.InteriorPoint(),
    rc.Ipopt(),
    rc.RTI(),
    rc.RTI("frozen"),
    rc.RTI("auto"),
    rc.AdvancedStep(),
]


def lags(rate, algebraic=False):
    """A fast lag behind the input, and its integral."""
    m = rc.Model()
    fast, total = m.state("fast", 0.0, scale=1), m.state("total", 0.0, scale=1)
    gap = m.input("u", 0.0, bounds=(-5, 5), scale=1) - fast
    if algebraic:
        flow = m.algebraic("flow", 0.0, scale=1)
        m.equation(rc.sinh(flow) - rc.sinh(gap))
        gap = flow
    m.ode(fast, rate * gap)
    m.ode(total, fast)
    return m


def lags_exactly(rate, inputs):
    states = [np.zeros(2)]
    for u in inputs:
        fast, total = states[-1]
        decay = np.exp(-rate)
        states.append(np.array([u + (fast - u) * decay, total + u + (fast - u) * (1 - decay) / rate]))
    return np.array(states)


def controller(model, tol, method=None, points=3, limits=()):
    cost = [rc.Track("total", 2.0), rc.Track("u", 0.0, weight=0.5)]
    return rc.MPC(model, 1.0, 4, cost, limits, method, rc.Radau(points, tol=tol))


def prediction_error(move, rate):
    planned = np.column_stack([move.plan["fast"], move.plan["total"]])
    return np.abs(planned - lags_exactly(rate, move.plan["u"])).max()


def first_steps(mpc):
    lengths = np.diff(regulator_of(mpc).runner.horizon.feed.edges[0])
    return lengths[lengths > 0]


@pytest.mark.parametrize("algebraic", [False, True], ids=["ode", "dae"])
@pytest.mark.parametrize("rate", [2.0, 30.0, 1e3, 1e6])
@pytest.mark.parametrize(("points", "tol"), [(2, 1e-4), (3, 1e-4), (3, 1e-7), (5, 1e-10)])
def test_the_prediction_meets_the_tolerance(points, tol, rate, algebraic):
    move = controller(lags(rate, algebraic), tol, points=points).step([0, 0])
    assert prediction_error(move, rate) < tol and move.message == ""


@pytest.mark.parametrize("points", [2, 3, 5])
def test_a_state_that_only_integrates_a_signal_is_controlled_too(points):
    m = rc.Model()
    m.ode(m.state("x", 0.0, scale=1), 20 * rc.cos(20 * m.time) + m.input("u", 0.0))
    mpc = rc.MPC(m, 1.0, 2, rc.Track("u", 0.0), discretization=rc.Radau(points, tol=1e-5))
    reached = mpc.step([0.0]).plan["x"][1]
    assert abs(reached - np.sin(20)) < 1e-5 * len(first_steps(mpc))  # the tolerance is for each step


def test_one_step_would_not_have_met_it():
    assert prediction_error(controller(lags(30.0), None).step([0, 0]), 30.0) > 1e-2


def test_steps_are_graded_after_an_input_jump_and_merge_at_rest():
    mpc = controller(lags(30.0), 1e-6)
    mpc.step([0, 0])
    steps = first_steps(mpc)
    assert len(steps) > 4 and steps[0] < steps[-1] / 10
    mpc.step([0, 2])
    mpc.step([0, 2])
    assert len(first_steps(mpc)) == 1


def test_a_transient_that_is_far_too_fast_to_matter_costs_no_steps():
    mpc = controller(lags(1e9), 1e-6)
    mpc.step([0, 0])
    assert len(first_steps(mpc)) == 1


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_method_settles_on_the_same_accurate_plan(method):
    limits = [rc.Limit("fast", upper=0.8, at="everywhere")]
    mpc = controller(lags(30.0, algebraic=True), 1e-7, method, limits=limits)
    for _ in range(8):
        move = mpc.step([0, 0], time=0.0)
    assert prediction_error(move, 30.0) < 1e-6
    assert 0.79 < move.plan["fast"][1] <= 0.8 + 1e-8


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_closed_loops_agree_with_fine_fixed_steps(method):
    cost = [rc.Track("total", rc.Schedule({0: 2.0, 7: 0.0})), rc.Track("u", 0.0, weight=0.5, at="integral")]
    adaptive, fixed = (
        rc.simulate(rc.MPC(lags(30.0), 1.0, 4, cost, method=method, discretization=scheme), 10)
        for scheme in (rc.Radau(tol=1e-8), rc.Radau(points=5, steps=30))
    )
    # One iteration places its steps for the plan it starts from, so it trails a sudden change.
    assert adaptive["u"] == pytest.approx(fixed["u"], abs=2e-2 if isinstance(method, rc.RTI) else 1e-4)


@pytest.mark.parametrize("method", [None, rc.RTI(), rc.RTI("auto"), rc.AdvancedStep()], ids=str)
def test_a_copy_keeps_the_steps(method):
    mpc = controller(lags(30.0), 1e-5, method)
    mpc.step([0, 0])
    mpc.step([1.0, 1.0])
    twins = [pickle.loads(pickle.dumps(mpc)), copy.deepcopy(mpc)]
    expected = mpc.step([0.5, 1.6]).u["u"]
    assert [twin.step([0.5, 1.6]).u["u"] for twin in twins] == pytest.approx([expected] * 2, abs=1e-9)


def test_sensitivities_are_those_of_the_steps_taken():
    mpc = controller(lags(30.0, algebraic=True), 1e-2)
    mpc.step([0.3, 0.0])
    steps, slope = first_steps(mpc), mpc.sensitivity("fast").plan["u"]
    above, below = (copy.deepcopy(mpc).step([0.3 + h, 0.0], time=0.0).plan["u"] for h in (1e-4, -1e-4))
    assert len(steps) > 1 and slope == pytest.approx((above - below) / 2e-4, abs=1e-7)


def test_a_step_that_newton_cannot_take_is_split():
    m = rc.Model()
    x, u = m.state("x", 1.0), m.input("u", 0.0, bounds=(0, 1e-9))
    m.ode(x, x**2 + u)  # implicit Euler has no solution for a step above 1 / (4 x)
    with pytest.raises(rc.SolveError):
        rc.MPC(m, 0.5, 1, rc.Track("x", 0.0), discretization=rc.Radau(1)).step([1.0])
    move = rc.MPC(m, 0.5, 1, rc.Track("x", 0.0), discretization=rc.Radau(1, tol=1e-3)).step([1.0])
    assert move.plan["x"][1] == pytest.approx(2.0, rel=0.02)


def test_a_tolerance_out_of_reach_is_reported():
    move = controller(lags(30.0), 1e-9, points=1).step([0, 0])
    assert "does not reach tol = 1e-09" in move.message


def test_the_columns_reach_their_optimum_on_few_steps():
    mpc = coupled_columns.controller(discretization=rc.Radau(points=5, tol=1e-6))
    move = mpc.step(regulator_of(mpc).system.x.value, parameters=coupled_columns.DISTURBED_FEED)
    assert move.cost == pytest.approx(0.1028945, rel=1e-5) and len(first_steps(mpc)) <= 8
    assert list(move.u.values()) == pytest.approx([0.0252121, 0.0127838, 0.2998020], abs=1e-6)


@pytest.mark.parametrize("tol", [0, -1e-3, 1.0, 1e-20, np.nan, "tight"])
def test_a_bad_tolerance_is_refused(tol):
    with pytest.raises((ValueError, TypeError), match="tol"):
        rc.Radau(tol=tol)
