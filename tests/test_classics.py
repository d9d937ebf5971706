"""The interior point alone, from plain guesses, on problems with known optima."""

from dataclasses import replace

import numpy as np
import pytest
from classics import PROBLEMS
from classics.judge import first_move, kkt_residual

import recede as rc
from recede.control.access import regulator_of

NATIVE = rc.InteriorPoint(hand_over=False)
SLOW_FOR_IPOPT = ("Free-flying robot", "Dido's problem", "Hang glider", "Shuttle re-entry")


@pytest.mark.parametrize("name", PROBLEMS)
def test_reaches_the_known_optimum(name):
    entry = PROBLEMS[name]
    mpc, move = first_move(entry.build(), NATIVE)
    assert move.ok, move.message
    assert move.cost == pytest.approx(entry.optimum, rel=entry.gap)
    assert kkt_residual(mpc) < 1e-7


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name in SLOW_FOR_IPOPT)) for name in PROBLEMS]
)
def test_ipopt_finds_nothing_better(name):
    problem = PROBLEMS[name].build()
    native, ipopt = (first_move(problem, method)[1] for method in (NATIVE, rc.Ipopt()))
    assert native.ok
    assert not ipopt.ok or native.cost <= ipopt.cost + 1e-6 * abs(ipopt.cost)


@pytest.mark.parametrize("name", PROBLEMS)
def test_other_guesses_and_the_other_linear_solver(name):
    rng = np.random.default_rng(len(name))
    problem = replace(PROBLEMS[name].build(), intervals=24)
    mpc = problem.controller(rc.InteriorPoint(hand_over=False, linear_solver="condensed"))
    inputs = regulator_of(mpc).system.u
    guess = inputs.value * rng.uniform(0.5, 2, inputs.size) + rng.uniform(0, 0.2, inputs.size)
    move = mpc.step(regulator_of(mpc).system.x.value, np.clip(guess, inputs.lower, inputs.upper))
    assert move.ok, move.message
    assert kkt_residual(mpc) < 1e-7


def test_the_residual_sees_a_point_that_is_not_optimal():
    problem = PROBLEMS["Van der Pol"].build()
    assert kkt_residual(first_move(problem, rc.InteriorPoint(tol=1e-2))[0]) > 1e-5
    mpc, _ = first_move(problem, NATIVE)
    regulator_of(mpc).runner.horizon.engine.multipliers[:] *= 1.01
    assert kkt_residual(mpc) > 1e-5
