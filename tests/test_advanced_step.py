"""Advanced-step control against exact laws and against converged control."""

import pickle

import numpy as np
import pytest
from reactors import cooled_reactor

import recede as rc
from recede.control.access import copied

VARIANTS = ("predicted", "direct", "shifted")


def prepared_for(x, method):
    """x+ = x + u with cost x1^2 + u^2 and |u| <= 1, so u = -x / 2 cut off. It last solved for this x."""
    m = rc.Model(discrete=True)
    state = m.state("x", 0)
    m.next(state, state + m.input("u", 0, bounds=(-1, 1)))
    mpc = rc.MPC(m, 1, 1, [rc.Track("x", 0), rc.Track("u", 0)], method=method)
    mpc.step([x if method.variant == "direct" else x + 1])
    mpc.prepare()
    return mpc


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("prepared", "measured", "u"), [(1.8, 2.6, -1), (2.6, 1.0, -0.5), (1.8, 1.0, -0.5)])
def test_the_correction_follows_the_bounds(variant, prepared, measured, u):
    move = prepared_for(prepared, rc.AdvancedStep(variant)).feedback([measured])
    assert (move.solver, move.message) == ("advanced step", "")
    assert [move.u["u"], move.plan["x"][1]] == pytest.approx([u, measured + u], abs=1e-9)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    ("prepared", "measured", "says"), [(1.8, 2.6, True), (2.6, 1, True), (1.8, 1, False)]
)
def test_the_plain_update_says_when_the_active_limits_change(variant, prepared, measured, says):
    move = prepared_for(prepared, rc.AdvancedStep(variant, follow_limits=False)).feedback([measured])
    assert ("active limits changed" in move.message) == says
    assert move.u["u"] == pytest.approx(-1 if says else -0.5)


@pytest.mark.parametrize("economic", [False, True])
def test_with_a_perfect_model_the_predicted_variant_is_ideal(economic):
    ideal, ahead = (
        cooled_reactor(method, economic) for method in (rc.InteriorPoint(1e-11), rc.AdvancedStep(tol=1e-11))
    )
    x = [1, 0, 330]
    for _ in range(12):
        wanted, move = ideal.step(x), ahead.step(x)
        assert move.solver == "advanced step"
        assert move.u == pytest.approx(wanted.u, rel=2e-6)
        x = [wanted.plan[name][1] for name in "abT"]


def error_after_a_surprise(method, size):
    ideal, mpc = cooled_reactor(rc.SQP(1e-11, hessian="auto")), cooled_reactor(method)
    plan = mpc.step([1, 0, 330]).plan
    ideal.step([1, 0, 330])
    x = np.array([plan[name][1] for name in "abT"]) + size * np.array([-0.1, 0.05, 2])
    move = mpc.step(x)
    assert move.solver == "advanced step"
    return abs(move.u["q"] - ideal.step(x).u["q"])


def test_the_error_is_second_order_and_each_corrector_gains_one_more():
    for correctors in (0, 1):
        method = rc.AdvancedStep(tol=1e-11, correctors=correctors)
        far, near = (error_after_a_surprise(method, size) for size in (0.04, 0.02))
        assert np.log2(far / near) == pytest.approx(2 + correctors, abs=0.2)
    assert error_after_a_surprise(rc.AdvancedStep(tol=1e-11, correctors=12), 0.3) < 1e-8


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("cycle", [1, 3])
@pytest.mark.parametrize("grid", [{}, {"free_moves": 2}, {"horizon": [0.1, 0.1, 0.2, 0.4, 0.7]}], ids=str)
def test_loops_with_a_wrong_model_stay_near_the_ideal_one(variant, cycle, grid):
    methods = (None, rc.AdvancedStep(variant, cycle))
    ideal, run = (rc.simulate(cooled_reactor(each, **grid), 30, disturbances={"k": 1.05}) for each in methods)
    assert not any(run.moves["message"])  # every move was a correction
    # The direct variant's correction must span all of the plant's motion in up to 2 * cycle - 1 samples.
    assert run.cost == pytest.approx(ideal.cost, rel=0.1 if (variant, cycle) == ("direct", 3) else 0.02)
    assert abs(np.diff(run["c"])).max() <= 10 + 1e-7


@pytest.mark.parametrize("cycle", [1, 3])
def test_a_shifted_plan_is_as_long_as_any(cycle):
    mpc = cooled_reactor(rc.AdvancedStep("shifted", cycle, deterministic=True))
    for k in range(6):
        plan = mpc.step([1, 0, 330]).plan
        assert plan.time == pytest.approx(0.1 * (k + np.arange(16)))
        assert (len(plan["a"]), len(plan["q"]), len(plan["rate"])) == (16, 15, 16)


def test_a_bound_that_only_added_curvature_holds_is_released_by_a_new_solve():
    m = rc.Model(discrete=True)
    x, u = m.state("x", 1), m.input("u", 0.5, bounds=(-1, 1))
    m.next(x, x)
    mpc = rc.MPC(m, 1, 1, [rc.Minimize(-x * u - 0.1 * u**2)], method=rc.AdvancedStep())
    moves = [mpc.step([value]) for value in (1, 0.5, -0.5)]
    assert [move.u["u"] for move in moves] == pytest.approx([1, 1, -1], abs=1e-7)
    assert [move.solver for move in moves] == ["advanced step"] * 2 + ["interior point"]


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("time", [0.2, 0.0, 50.0])
def test_a_clock_set_out_of_the_plan_brings_a_full_solve(variant, time):
    mpc, x = cooled_reactor(rc.AdvancedStep(variant)), [0.3, 0.5, 340]
    for _ in range(3):
        mpc.step([1, 0, 330])
    move, wanted = (each.step(x, [0.5, 320], time) for each in (mpc, cooled_reactor()))
    assert move.u == pytest.approx(wanted.u, rel=1e-6)
    assert mpc.step(x).solver == "advanced step"


def test_the_prediction_holds_the_input_that_the_plant_really_got():
    m = rc.Model()
    x = m.state("x", 2)
    m.ode(x, m.input("u", 0) - x**2)
    cost, scheme = [rc.Track("x", 0.5), rc.Track("u", 0)], rc.Radau(5, 4)
    for samples in (1, 3):
        mpc, ideal = (rc.MPC(m, 0.2, 8, cost, (), method, scheme) for method in (rc.AdvancedStep(), None))
        mpc.step([2])
        arguments = [2 / (1 + 2 * 0.2 * samples)], [0], 0.2 * samples
        move = mpc.step(*arguments)
        assert move.solver == "advanced step" and move.u == pytest.approx(ideal.step(*arguments).u, abs=1e-8)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("cycle", [1, 3])
def test_a_stored_controller_goes_on_as_the_original(variant, cycle):
    mpc = cooled_reactor(rc.AdvancedStep(variant, cycle, deterministic=True))
    x, copies = [1, 0, 330], []
    for k in range(8):
        if k % 2:
            mpc.prepare()
        copies.append(pickle.loads(pickle.dumps(mpc)) if k == 2 else copied(mpc))
        move = mpc.step(x)
        assert all(copy.step(x).u == pytest.approx(move.u, rel=1e-6) for copy in copies)
        x = [1.001 * move.plan[name][1] for name in "abT"]


def test_a_cycle_longer_than_the_horizon_is_refused():
    with pytest.raises(ValueError, match="cycle is 16 samples, but a plan lasts only 15"):
        cooled_reactor(rc.AdvancedStep(cycle=16))


def test_a_feedback_delay_costs():
    from_upset = {"steps": 30, "x0": {"T": 342}}
    mpc = cooled_reactor(rc.AdvancedStep())
    costs = [rc.simulate(mpc, **from_upset, delay=delay).cost for delay in (0, 1e-5, 0.05, 0.1)]
    assert costs[1] == pytest.approx(costs[0], rel=1e-3)
    assert 1.01 * costs[0] < costs[2] < costs[3]


def test_a_correction_that_damping_holds_back_says_so():
    m = rc.Model(discrete=True)
    x, u = m.state("x", [1.0, 1.0]), m.input("u", [0.0, 0.0, 0.0], bounds=(-2, 2))
    m.next(x, [x[0] + u[0] + u[2], x[1] + u[1]])
    mpc = rc.MPC(m, 1, 5, rc.Track("x", 0, [1e10, 1]), method=rc.AdvancedStep())
    mpc.step([1, 1])
    move = mpc.step([0, 1])
    assert move.u["u"][1] > -0.9 and "falls short" in move.message  # the optimum is -1
