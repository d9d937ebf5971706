"""The grade change of the polyethylene plant, against an independent CasADi and IPOPT implementation."""

import numpy as np
import pytest
from classics.judge import kkt_residual

import recede as rc
from recede.cases import ldpe
from recede.control.access import copied, rebuilt, regulator_of
from recede.model.system import System

FULL = (140, 100)
GRADE_B = 2.2392454


def flows(results):
    return np.column_stack([results["Fb"], results["Fpu"]])


@pytest.fixture(scope="module")
def plant():
    return ldpe.model()


@pytest.fixture(scope="module")
def base():
    return ldpe.controller(rc.InteriorPoint(tol=1e-10, hand_over=False))


@pytest.fixture(scope="module")
def first(base, plant):
    mpc = copied(base)
    return mpc, mpc.step(System.of(plant).x.value)


@pytest.fixture(scope="module")
def ideal(base):
    return rc.simulate(base, **ldpe.scenario())


def loop(base, method):
    return rc.simulate(rebuilt(base, method=method), **ldpe.scenario())


def test_first_problem(first):
    _, move = first
    assert move.cost == pytest.approx(43.184784, rel=1e-6)
    assert move.plan["y"][-1] == pytest.approx(2.238813, rel=1e-6)
    later = [(102.1605, 211.9653), (62.5718, 257.3494), (43.5078, 281.0255)]
    assert flows(move.plan)[:10] == pytest.approx(np.array([FULL] * 7 + later), abs=0.01)


def test_the_size_of_the_problem(first):
    form = regulator_of(first[0]).runner.horizon.engine.form
    stages = sum(np.prod(p.shape) * p.piece.w.numel() for p in form.placements)
    assert len(form.inputs) == 30
    assert stages + len(form.inputs) + 294 == 16_434  # the ends of the elements are shared


def test_the_plan_on_the_accurate_plant(first, plant):
    plan = first[1].plan
    fixed = {name: rc.Schedule(dict(zip(plan.time, plan[name], strict=False))) for name in ("Fb", "Fpu")}
    mpc = rebuilt(first[0], method=rc.RTI())
    mpc.update(bounds={name: (schedule, schedule) for name, schedule in fixed.items()})
    run = rc.simulate(mpc, 15)
    assert flows(run)[:15] == pytest.approx(flows(plan), abs=1e-8)
    assert run.cost == pytest.approx(43.19266, rel=1e-6)
    assert abs(run["y"] - plan["y"]).max() < 0.01


def test_the_linear_estimate_is_second_order_until_the_active_limits_change(first, plant):
    (mpc, move), layout = first, System.of(plant).x
    towards_b = System.of(plant.replace(plant.steady_state(ldpe.GRADE_B))).x.value - layout.value
    slope = flows(mpc.sensitivity(layout.unpack(towards_b)).plan)
    assert slope[7] == pytest.approx([-444.217, 475.957], abs=0.01)
    for share, error in ((0.002, 0.00120), (0.004, 0.00478), (0.01, 0.75)):
        exact = flows(copied(mpc).step(layout.value + share * towards_b, time=0).plan)
        assert abs(flows(move.plan) + share * slope - exact).max() == pytest.approx(error, rel=0.1)


def check_loop(run, at_7, at_8, y_9, y_15, cost, late_cost, early_cost=42.46317 - 0.21761):
    assert flows(run)[:9] == pytest.approx(np.array([FULL] * 7 + [at_7, at_8]), abs=0.02)
    assert run["y"][[7, 9, 15]] == pytest.approx([2.070367, y_9, y_15], abs=2e-5)
    assert run.cost == pytest.approx(cost, abs=1e-4)
    assert run.cost - early_cost == pytest.approx(late_cost, abs=1e-4)  # all agree until 0.7 h


def test_ideal_loop(ideal):
    check_loop(ideal, (90.570, 225.763), (65.424, 253.520), 2.210641, 2.239174, 42.46317, 0.21761)
    assert ideal["y"].max() <= GRADE_B
    assert ideal.moves["iterations"][1:].max() <= 4


def test_shifted_loop(base, ideal):
    run = loop(base, rc.AdvancedStep("shifted", follow_limits=False))
    check_loop(run, (90.575, 225.821), (65.424, 253.494), 2.210644, 2.239174, 42.46317, 0.21761)
    assert abs(flows(run) - flows(ideal)).max() < 0.1 and run["y"].max() <= GRADE_B


def test_the_plain_direct_update_leaves_the_bounds_a_sample_late(base):
    run = loop(base, rc.AdvancedStep("direct", follow_limits=False))
    check_loop(run, FULL, (43.494, 274.356), 2.328752, 2.237496, 42.58787, 0.34231)
    assert run["y"].max() - GRADE_B == pytest.approx(0.09, abs=0.005)


@pytest.mark.parametrize(("variant", "distance"), [("direct", 15), ("predicted", 0.1)])
def test_following_the_limits_does_not_lag(base, ideal, variant, distance):
    run = loop(base, rc.AdvancedStep(variant))  # the plain direct update is off by 49 and 126 kg/h
    assert not any(run.moves["message"])  # every move was a correction
    assert abs(flows(run) - flows(ideal)).max() < distance
    assert run.cost == pytest.approx(ideal.cost, abs=1e-3)


@pytest.mark.long
def test_every_state_bounded_everywhere_and_a_ceiling_that_binds(plant):
    weights = {"y": (GRADE_B, 100), "Fb": (30, 1e-4), "Fpu": (300, 4e-6)}
    cost = [rc.Track(name, *aim, at="integral") for name, aim in weights.items()]
    limits = [rc.Limit(name, lower=0, at="everywhere") for name in System.of(plant).x.variables]
    limits.append(rc.Limit("y", upper=2.2, at="everywhere"))
    mpc = rc.MPC(plant, 0.1, 15, cost, limits, rc.InteriorPoint(hand_over=False), rc.Radau(3, 1))
    move = mpc.step(System.of(plant).x.value)
    assert move.solver == "interior point" and move.iterations <= 35
    assert move.plan["y"].max() == pytest.approx(2.2, abs=1e-6)
    assert kkt_residual(mpc) < 1e-7
