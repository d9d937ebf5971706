"""First guesses and multi-start, on a problem with two minima that are known exactly."""

import pickle

import numpy as np
import pytest

import recede as rc
from recede.cases import cart_pole

LEFT, _, RIGHT = np.sort(np.roots([4, 0, -4 + 0.2, -0.2]))  # of (u^2 - 1)^2 + 0.1 (u - 1)^2


def cost(u):
    return (u**2 - 1) ** 2 + 0.1 * (u - 1) ** 2


def wells(method=None, horizon=1):
    m = rc.Model(discrete=True)
    x, u = m.state("x", 0.0), m.input("u", -1.0, bounds=(-2, 2))
    m.next(x, u**2)
    return rc.MPC(m, 1.0, horizon, [rc.Track("x", 1.0), rc.Track("u", 1.0, 0.1)], method=method)


@pytest.mark.parametrize(
    "method", [None, rc.InteriorPoint(), rc.Ipopt(), rc.RTI(), rc.RTI("frozen"), rc.AdvancedStep()], ids=str
)
def test_the_best_guess_wins_and_the_method_goes_on_from_it(method):
    mpc = wells(method)
    assert mpc.step([0.0]).u["u"] < 0
    mpc.start_from("plan", {"u": 0.8})
    move = mpc.step([0.0])
    assert move.starts == pytest.approx((cost(LEFT), cost(RIGHT)), abs=1e-7)
    assert move.u["u"] == pytest.approx(RIGHT)
    move = mpc.step([0.0])
    assert move.u["u"] == pytest.approx(RIGHT) and move.starts == ()
    mpc.start_from({"u": -0.8})
    assert mpc.step([0.0]).u["u"] == pytest.approx(LEFT, abs=1e-5)


def test_random_starts_find_the_better_minimum_repeatably():
    mpc = wells()
    mpc.start_from(random=6, seed=1, always=True)
    twin = pickle.loads(pickle.dumps(mpc))
    first = mpc.step([0.0])
    assert first.u["u"] == pytest.approx(RIGHT) and len(first.starts) == 7
    assert twin.step([0.0]).starts == first.starts and len(mpc.step([0.0]).starts) == 7
    mpc.start_from()
    assert mpc.step([0.0]).starts == ()


def test_a_guess_has_a_row_per_step_and_its_last_input_is_held():
    mpc = wells(horizon=4)
    mpc.start_from({"u": [1, -1, 1]})
    plan = mpc.step([0.0]).plan
    assert plan["u"] == pytest.approx([RIGHT, LEFT, RIGHT, RIGHT], abs=1e-6)
    shorter = wells(horizon=2)
    shorter.start_from(plan)
    assert shorter.step([0.0]).plan["u"] == pytest.approx([RIGHT, LEFT], abs=1e-6)


def test_a_guess_that_fails_leaves_the_usual_start():
    m = rc.Model(discrete=True)
    x, u = m.state("x", 0.0), m.input("u", 1.0)
    m.next(x, rc.log(u))
    mpc = rc.MPC(m, 1.0, 2, rc.Track("x", 0.5))
    mpc.start_from({"u": -1.0})
    move = mpc.step([0.0])
    assert np.isnan(move.starts).all() and move.u["u"] == pytest.approx(np.exp(0.5))


@pytest.mark.parametrize(
    ("guess", "error", "text"),
    [
        ("held", ValueError, "Did you mean 'hold'"),
        ("extended", ValueError, "lqr"),
        ("target", ValueError, "target="),
        ({"v": 1}, ValueError, "no state or input named 'v'"),
        ({"u": [1, 2, 3]}, ValueError, "up to 1 rows"),
        ({"u": np.nan}, ValueError, "'u'"),
        ([1.0], TypeError, "A guess is"),
    ],
)
def test_bad_guesses_are_refused(guess, error, text):
    with pytest.raises(error, match=text):
        wells().start_from(guess)


@pytest.mark.parametrize("method", [None, rc.InteriorPoint()])
def test_one_wild_reading_does_not_leave_a_plan_that_lets_the_pole_fall(method):
    mpc, upright = cart_pole.controller(method), [0.0, 0.5, 0.0, 0.0]
    first = mpc.step(upright)
    mpc.step([0.0, 2.93, 0.0, 0.0])
    move = mpc.step(upright)
    assert move.cost == pytest.approx(first.cost, rel=1e-6) and max(move.starts) > 5 * first.cost
