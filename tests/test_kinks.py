"""An optimum on a kink: the failure names the kink, and the cure that it offers works."""

import pytest
from small_plants import first_order

import recede as rc

TRACKING = [rc.Track("x", 1), rc.Track("u", 0, 0.3)]


def lag(gain=lambda u: u):
    return first_order(lambda x, u: gain(u) - x, last_input=0.3, bounds=(-2, 2))


def message(model, cost, method=None):
    move = rc.MPC(model, 0.5, 6, cost, method=method, on_failure="fallback").step([0])
    assert not move.ok
    return move.message


@pytest.mark.parametrize(
    "method",
    [
        pytest.param(None, id="default"),
        pytest.param(rc.SQP(), id="sqp"),
        pytest.param(rc.AdvancedStep(), id="advanced step"),
        pytest.param(rc.InteriorPoint(), id="interior point", marks=pytest.mark.long),
        pytest.param(rc.Ipopt(max_iterations=200), id="ipopt", marks=pytest.mark.long),
    ],
)
@pytest.mark.parametrize(
    "gain",
    [lambda u: rc.minimum(u, 0.5) + 0.1 * u, lambda u: rc.table(u, [-2, 0.5, 2], [-2, 0.5, 0.2])],
    ids=["minimum", "table"],
)
def test_a_kink_in_the_model_is_named(gain, method):
    text = message(lag(gain), TRACKING, method)
    assert "kink or a jump in the equation for x, where u = 0.5" in text and "Smooth it" in text


@pytest.mark.parametrize(
    ("term", "place"),
    [
        (lambda x, u: abs(x - 0.5), "x - 0.5 = 0"),
        (lambda x, u: 3 * rc.maximum(u - 0.4, 0) - x, "u - 0.4 = 0"),
    ],
    ids=["abs", "maximum"],
)
def test_a_kink_in_the_cost_is_named(term, place):
    m = lag()
    text = message(m, rc.Minimize(term(m["x"], m["u"]), name="fee"))
    assert f"Minimize(fee), where {place}" in text and "further input s" in text


def test_a_further_input_minimises_an_absolute_value_exactly():
    m = first_order(lambda x, u: x + u, discrete=True)
    s, u = m.input("s", 0.0), m["u"]
    mpc = rc.MPC(m, 1, 1, [rc.Track("x", 0), rc.Minimize(s)], [rc.Limit(s - u, 0), rc.Limit(s + u, 0)])
    # (x + u)^2 + |u| is least at u = 0 while |x| < 1/2, and beyond that at -(x - 1/2).
    assert [mpc.step([x]).u["u"] for x in (0.3, 0.9)] == pytest.approx([0, -0.4], abs=1e-6)


def test_a_kink_far_from_the_plan_is_not_blamed():
    text = message(lag(lambda u: rc.minimum(u + u**3, 1e3)), TRACKING, rc.SQP(max_iterations=1))
    assert "kink" not in text
