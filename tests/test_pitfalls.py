"""Small situations that catch NMPC users out, each with its exact answer, for every method."""

import copy
import math

import numpy as np
import pytest
from small_plants import METHODS, first_order, for_methods, near, needs_one_sample

import recede as rc

pytestmark = for_methods(*METHODS, variants=True)


def integrator_under_a_ceiling(method, soft=None, declared=False, **options):
    m = first_order(lambda x, u: u, state_bounds=(None, 1) if declared else None)
    limits = [] if declared else [rc.Limit("x", upper=1, soft=soft)]
    return rc.MPC(m, dt=0.1, horizon=10, cost=rc.Track("x", 0), limits=limits, method=method, **options)


@pytest.mark.parametrize("declared", [False, True])
def test_a_start_beyond_a_hard_limit_fails_and_says_where_and_by_how_much(method, declared):
    with pytest.raises(rc.SolveError) as failure:
        integrator_under_a_ceiling(method, declared=declared).step({"x": 1.5})
    for fact in (r"\bupper\b", r"\bx\b", r"step 1\b", r"\b0\.4\b"):
        failure.match(fact)
    assert not failure.value.move.ok
    assert -1 <= failure.value.move.u["u"] <= 1


def test_a_fallback_is_marked_and_the_next_feasible_step_succeeds(method):
    mpc = integrator_under_a_ceiling(method, on_failure="fallback")
    failed, recovered = mpc.step({"x": 1.5}), mpc.step({"x": 0.5})
    assert not failed.ok and -1 <= failed.u["u"] <= 1
    assert recovered.ok and recovered.u["u"] == near(-1)


def test_a_soft_limit_is_broken_as_little_as_possible_and_reported(method):
    move = integrator_under_a_ceiling(method, soft=1e3).step({"x": 1.5})
    assert move.ok and move.u["u"] == near(-1)
    assert list(move.violations.values()) == near([0.4])


@pytest.mark.parametrize("declared", [False, True])
def test_limits_bind_predictions_not_the_measured_state(method, declared):
    move = integrator_under_a_ceiling(method, declared=declared).step({"x": 1.05})
    assert move.ok and not move.violations
    assert move.plan["x"][:2] == near([1.05, 0.95])


@pytest.mark.parametrize("split", [False, True], ids=["step", "prepare and feedback"])
def test_a_nan_reading_is_refused_and_leaves_no_trace(method, split):
    m = first_order(lambda x, u: u - x, bounds=(-2, 2))
    cost = [rc.Track("x", rc.Schedule({0: 1, 1.5: 0.5})), rc.Moves("u", 0.1)]  # uses the clock and last input
    hit, spared = (rc.MPC(m, dt=0.1, horizon=20, cost=cost, method=method) for _ in range(2))
    x = 0.0
    for k in range(10):
        if split:
            hit.prepare()
        send = hit.feedback if split else hit.step
        if k == 5:
            with pytest.raises(ValueError, match="'x'"):
                send({"x": math.nan})
        u = spared.step({"x": x}).u["u"]
        assert send({"x": x}).u["u"] == pytest.approx(u, abs=1e-12)
        x = u + (x - u) * math.exp(-0.1)


@pytest.mark.parametrize("guarded", [False, True])
def test_an_empty_tank_fills(method, guarded):
    m = rc.Model()
    h = m.state("h", 0, bounds=(0, None))
    m.ode(h, m.input("u", 0, bounds=(0, 1)) - 0.5 * rc.sqrt(rc.maximum(h, 0) if guarded else h))
    run = rc.simulate(rc.MPC(m, dt=0.5, horizon=20, cost=rc.Track("h", 1), method=method), steps=20)
    assert (run["h"][-1], run["u"][-1]) == pytest.approx((1, 0.5), abs=1e-4)


def test_the_first_guess_is_never_zero_kelvin(method):
    m = rc.Model()
    c, temperature, u = m.state("c", 1), m.state("T", 350), m.input("u", 0, bounds=(0, 2))
    m.ode([c, temperature], [u - 1e6 * rc.exp(-5000 / temperature) * c, 350 - temperature])
    run = rc.simulate(rc.MPC(m, dt=0.5, horizon=20, cost=rc.Track("c", 2), method=method), steps=10)
    assert (run["c"][-1], run["u"][-1]) == pytest.approx((2, 2e6 * math.exp(-5000 / 350)), abs=1e-4)


@pytest.mark.parametrize(
    "weir",
    [lambda h: rc.where(h > 1, 0.4 * rc.sqrt(h - 1), 0), lambda h: 0.4 * rc.sqrt(rc.maximum(h - 1, 0))],
    ids=["where", "maximum"],
)
def test_a_level_rises_from_below_a_weir_to_above_it(method, weir):
    m = rc.Model()
    h = m.state("h", 0.5)
    m.ode(h, m.input("u", 0, bounds=(0, 1)) - m.output("q", weir(h)))
    run = rc.simulate(rc.MPC(m, dt=0.4, horizon=10, cost=rc.Track("h", 2), method=method), steps=20)
    assert (run["q"][0], run["h"][1]) == near((0, 0.9))
    assert (run["h"][-1], run["q"][-1], run["u"][-1]) == pytest.approx((2, 0.4, 0.4), abs=1e-4)


@pytest.mark.parametrize(
    "setpoint", [rc.Schedule({0: 0, 10: 3}), lambda t: 3 * (t >= 10)], ids=["schedule", "function"]
)
def test_a_known_set_point_is_met_early_and_its_last_value_is_held(method, setpoint):
    m = first_order(lambda x, u: x + u, discrete=True)
    run = rc.simulate(rc.MPC(m, dt=1, horizon=5, cost=rc.Track("x", setpoint), method=method), steps=20)
    # The bound is active with a zero multiplier at steps 8 and 10, where a barrier method's error is the
    # square root of its tolerance.
    tolerance = 1e-6 if isinstance(method, rc.SQP | rc.RTI) else 1e-3
    assert run["x"] == pytest.approx([0] * 9 + [1, 2] + [3] * 10, abs=tolerance)
    assert run.setpoints["x"].tolist() == [0] * 10 + [3] * 11


@pytest.mark.parametrize("written", ["declared", "plain", "squared"])
def test_the_last_point_of_the_horizon_keeps_the_limit(method, written):
    declared = (None, 2) if written == "declared" else None
    m = first_order(lambda x, u: x + u, bounds=(0, 1), discrete=True, state_bounds=declared)
    limits = {"plain": rc.Limit("x", upper=2), "squared": rc.Limit(m["x"] ** 2, upper=4)}.get(written)
    squares_only = isinstance(method, rc.SQP | rc.RTI)
    cost = rc.Track("x", 9, at="end") if squares_only else rc.Minimize(-m["x"], at="end")
    mpc = rc.MPC(m, dt=1, horizon=3, cost=cost, limits=limits, method=method)
    move = mpc.step({"x": 0})
    if isinstance(method, rc.RTI) and written == "squared":  # one step sees no slope of x^2 at 0
        assert list(move.violations.values()) == near([move.plan["x"][-1] ** 2 - 4])
        for _ in range(30):  # stored Jacobians converge only linearly
            move = mpc.step({"x": 0}, time=0)
    assert move.plan["x"][-1] == near(2) and not move.violations


def cubic(residual):
    m = rc.Model()
    x, z = m.state("x", 10), m.algebraic("z")
    m.ode(x, m.input("u", 0, bounds=(-5, 5)) - z)
    m.equation(residual(x, z))
    return m


def test_algebraic_variables_start_consistent_and_are_logged_beside_their_state(method):
    mpc = rc.MPC(cubic(lambda x, z: z**3 + z - x), dt=0.5, horizon=10, cost=rc.Track("z", 1), method=method)
    run = rc.simulate(mpc, steps=18)
    assert mpc.step({"x": 10}).plan["z"][0] == near(2)
    assert run["z"][0] == near(2)
    assert run["z"] ** 3 + run["z"] == pytest.approx(run["x"], abs=1e-9)
    assert (run["x"][-1], run["u"][-1]) == pytest.approx((2, 1), abs=1e-4)


def test_a_mistyped_algebraic_equation_is_refused_by_the_controller(method):
    with pytest.raises(ValueError, match=r"No algebraic equation determines 'z'.*not index 1"):
        rc.MPC(cubic(lambda x, z: x - 1), dt=0.5, horizon=10, cost=rc.Track("x", 1), method=method)


def running_plant(method, setpoint, declared_input=70):
    m = first_order(lambda x, u: (u - x) / 5, start=50, last_input=declared_input, bounds=(40, 100))
    cost, limits = rc.Track("x", setpoint), rc.RateLimit("u", 2)
    return rc.MPC(m, dt=1, horizon=20, cost=cost, limits=limits, free_moves=3, method=method)


def test_taking_over_at_the_set_point_is_bumpless(method):
    move = running_plant(method, 50).step({"x": 50}, last_input={"u": 50})
    # A barrier pushes away from the nearer bound, by a share of the input's size.
    tolerance = 1e-6 * (50 if isinstance(method, rc.InteriorPoint) else 1)
    assert move.u["u"] == pytest.approx(50, abs=tolerance)


def test_moves_are_limited_from_the_input_that_was_really_applied(method):
    mpc = running_plant(method, 80)
    assert mpc.step({"x": 50}, last_input={"u": 50}).plan["u"] == near([52, 54] + [56] * 18)
    assert copy.deepcopy(mpc).step({"x": 50}).u["u"] == near(54)
    assert mpc.step({"x": 50}, last_input={"u": 45}).u["u"] == near(47)


def test_with_no_last_input_the_declared_one_counts(method):
    assert running_plant(method, 80, declared_input=50).step({"x": 50}).u["u"] == near(52)


def test_a_lowered_bound_takes_effect_at_once(method):
    mpc = running_plant(method, 80)
    mpc.step({"x": 50}, last_input={"u": 50})
    mpc.update(bounds={"u": (40, 51)})
    assert mpc.step({"x": 50}, last_input={"u": 50}).plan["u"] == near(np.full(20, 51))


@pytest.mark.parametrize(("expected", "measured", "u"), [(1.8, 2.6, -1), (2.6, 1.0, -0.5)])
def test_feedback_enters_and_leaves_a_bound_that_preparation_did_not_foresee(method, expected, measured, u):
    needs_one_sample(method)
    m = first_order(lambda x, u: x + u, start=expected, discrete=True)
    mpc = rc.MPC(m, dt=1, horizon=1, cost=[rc.Track("x", 0), rc.Track("u", 0)], method=method)
    for warm in (False, True):
        if warm:
            mpc.step({"x": expected})
        mpc.prepare()
        move = mpc.feedback({"x": measured})
        assert move.ok and move.u["u"] == near(u)
        assert move.plan["x"] == near([measured, measured + u])
