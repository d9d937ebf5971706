"""Derivatives of the plan and of its cost, against differences of whole solves."""

import numpy as np
import pytest
from reactors import cooled_reactor

import recede as rc
from recede.control.access import rebuilt

START, PARAMETERS = {"a": 0.8, "b": 0.1, "T": 338.0}, {"k": 1.0, "feed": 330.0}
STEPS = {"a": 1e-4, "T": 3e-3, "k": 1e-4, "feed": 1e-2}
LIMITS = {
    "none": [],
    "hard": [rc.Limit("T", upper=337.5, at="everywhere")],
    "algebraic": [rc.Limit("rate", upper=0.6)],
    "soft above": [rc.Limit("rate", upper=0.45, soft=0.5)],
    "soft below": [rc.Limit("rate", lower=0.7, soft=0.5)],
    "rate": [rc.RateLimit("c", 2), rc.RateLimit("q", 0.02)],
    "end": [rc.Limit("b", 0.45, 0.45, at="end")],
}
METHODS = {
    "default": rc.SQP(1e-11, hessian="auto"),
    "interior point": rc.InteriorPoint(1e-10, linear_solver="condensed"),
    "ipopt": rc.Ipopt(1e-10),
}
CASES = [(limit, method, False) for limit in LIMITS for method in ("default", "interior point")]
CASES += [("soft below", "ipopt", False), ("hard", "ipopt", True), ("hard", "interior point", True)]


def solved(mpc, name="a", change=0.0):
    values = START | PARAMETERS
    values[name] += change
    mpc.reset()
    return mpc.step({key: values[key] for key in START}, parameters={key: values[key] for key in PARAMETERS})


@pytest.mark.parametrize(("limit", "method", "economic"), CASES)
def test_against_finite_differences(limit, method, economic):
    mpc = cooled_reactor(METHODS[method], economic, LIMITS[limit])
    move, other = solved(mpc), rebuilt(mpc, method=rc.InteriorPoint(1e-12))
    assert bool(move.violations) == limit.startswith("soft")
    assert limit == "none" or move.cost > solved(cooled_reactor(None, economic, [])).cost + 1e-4
    for name, step in STEPS.items():
        above, below, slope = solved(other, name, step), solved(other, name, -step), mpc.sensitivity(name)
        assert slope.cost == pytest.approx((above.cost - below.cost) / (2 * step), rel=1e-5)
        for key, planned in slope.plan.items():
            expected = (above.plan[key] - below.plan[key]) / (2 * step)
            assert planned == pytest.approx(expected, abs=1e-4 * abs(expected).max() + 1e-5)


def test_a_direction_adds_up_its_parts():
    mpc = cooled_reactor()
    solved(mpc)
    both, a, k = (mpc.sensitivity(to) for to in ({"a": 2, "k": -3}, "a", "k"))
    assert both.plan["q"] == pytest.approx(2 * a.plan["q"] - 3 * k.plan["q"], abs=1e-10)
    assert both.cost == pytest.approx(2 * a.cost - 3 * k.cost)


def test_a_vector_state_gives_the_gain_of_the_linear_regulator():
    m = rc.Model(discrete=True)
    x = m.state("x", [1, 2])
    m.next(x, [x[0] + x[1], x[1] + m.input("u", 0)])
    mpc = rc.MPC(m, 1, 1, [rc.Track("x", 0), rc.Track("u", 0)])  # u = -x[1] / 2
    mpc.step([1, 2])
    slope = mpc.sensitivity("x")
    assert slope.plan["u"] == pytest.approx(np.array([[0, -0.5]]))
    assert slope.plan["x"].shape == (2, 2, 2) and slope.cost == pytest.approx([6, 8])


def test_refusals():
    mpc = cooled_reactor()
    with pytest.raises(ValueError, match="successful move"):
        mpc.sensitivity("a")
    solved(mpc)
    with pytest.raises(ValueError, match="'q'"):
        mpc.sensitivity("q")
    with pytest.raises(TypeError, match="name of a state or parameter"):
        mpc.sensitivity(3)
    with pytest.raises(ValueError, match="converged plan"):
        cooled_reactor(rc.RTI()).sensitivity("a")


def test_an_optimum_that_is_not_unique_has_no_derivatives():
    m = rc.Model(discrete=True)
    x = m.state("x", 0)
    m.next(x, x + m.input("u", 0, bounds=(0, 1)))
    mpc = rc.MPC(m, 1, 3, [rc.Minimize(-x, at="end")], [rc.Limit("x", upper=2)])
    mpc.step([0])
    with pytest.raises(ValueError, match="not unique"):
        mpc.sensitivity("x")
