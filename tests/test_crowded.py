"""The QP method for many active limits, against IPOPT and against the active-set method."""

import numpy as np
import pytest
from control_problems import Problem
from forms import Dense, seeds

import recede as rc
from recede.control.access import regulator_of
from recede.lowering import engine


@pytest.mark.parametrize("seed", seeds(8, 80))
def test_it_reaches_the_optimum_of_random_problems(seed, monkeypatch):
    monkeypatch.setattr(engine, "_MOST_ACTIVE", 0)
    problem = Problem(seed)
    best, best_inputs = problem.optimum()
    mpc = problem.controller(rc.SQP(linear_solver="riccati"))
    cost, inputs = problem.solved(mpc)
    assert cost == pytest.approx(best, rel=1e-7)
    assert inputs == pytest.approx(best_inputs, abs=1e-5)
    assert Dense(regulator_of(mpc).runner.horizon.engine).kkt_error() < 1e-6


def saturated_tank(method, lowest=0.0):
    """The pump is too weak for the set point, so it is on its bound for nearly all of 300 intervals."""
    m = rc.Model()
    h, q = m.state("h", 0.3), m.input("q", 0.2, bounds=(0, 0.45))
    m.ode(h, (q - m.parameter("k", 0.4) * rc.sqrt(h)) / 2)
    cost = [rc.Track("h", rc.Schedule({0: 0.5, 30: 1.5}), weight=10), rc.Moves("q", weight=0.1)]
    return rc.MPC(m, 1.0, 300, cost, [rc.Limit("h", lower=lowest)], method)


@pytest.mark.parametrize(
    "method",
    [rc.SQP, rc.RTI, lambda **solver: rc.RTI("frozen", **solver), rc.AdvancedStep],
    ids=["sqp", "rti", "frozen", "advanced"],
)
def test_a_long_saturated_horizon_gives_the_active_sets_answer(method):
    crowded, plain = (saturated_tank(method(linear_solver=name)) for name in ("riccati", "condensed"))
    for level in (0.3, 0.42, 0.5, 0.45):
        plan = crowded.step([level]).plan["q"]
        assert plan == pytest.approx(plain.step([level]).plan["q"], abs=1e-7)
    assert np.count_nonzero(plan > 0.45 - 1e-9) > 2 * engine._MOST_ACTIVE


def test_its_sensitivities_are_the_active_sets():
    slopes = []
    for name in ("riccati", "condensed"):
        mpc = saturated_tank(rc.SQP(linear_solver=name))
        mpc.step([0.5])
        slopes.append(mpc.sensitivity("k").plan["q"])
    assert slopes[0] == pytest.approx(slopes[1], abs=1e-7) and np.abs(slopes[0]).max() > 0.1


@pytest.mark.parametrize("method", [rc.SQP(), rc.RTI()], ids=["sqp", "rti"])
def test_it_names_the_limit_that_cannot_be_kept(method):
    mpc = saturated_tank(method, lowest=rc.Schedule({0: 0.0, 250: 1.4}))
    with pytest.raises(rc.SolveError, match=r"lower limit on h of 1\.4 is first missed at step 250"):
        mpc.step([1.2])
