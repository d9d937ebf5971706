"""A controller from one step to the next: clock, last input, updates, copies, and bad input."""

import copy
import math
import pickle
import warnings

import numpy as np
import pytest
from small_plants import METHODS, for_methods, integrator, near

import recede as rc


def tank(method, **options):
    """Nonlinear, and every move depends on the clock, the last input and the last plan."""
    m = rc.Model()
    h, out = m.state("h", 0.3, bounds=(0, 2)), m.algebraic("out", 0.2)
    m.ode(h, (m.input("q", 0.2, bounds=(0, 1)) - out) / 2)
    m.equation(out - m.parameter("k", 0.4) * rc.sqrt(h))
    cost = [rc.Track("h", rc.Schedule({0: 0.6, 6: 1.2}), 10), rc.Moves("q", 0.5)]
    limits = [rc.Limit("out", upper=0.42, soft=1e3), rc.RateLimit("q", 0.2)]
    return rc.MPC(m, 1.0, 6, cost, limits, method, **options)


LEVELS = [0.3, 0.4, 0.55, 0.6, 0.7, 0.85, 1.0]


def inputs(mpc, levels=LEVELS):
    return [mpc.step({"h": level}).u["q"] for level in levels]


def same(values):
    return pytest.approx(values, rel=0, abs=1e-12)


@for_methods()
def test_step_is_prepare_then_feedback_and_a_second_prepare_changes_nothing(method):
    expected, mpc = inputs(tank(method)), tank(method)
    for k, (level, u) in enumerate(zip(LEVELS, expected, strict=True)):
        for _ in range(k % 3):
            mpc.prepare()
        assert mpc.time == k
        move = mpc.feedback([level])
        assert move.time == k and move.u["q"] == same(u)
    mpc.reset()
    assert mpc.time == 0 and inputs(mpc) == same(expected)


@for_methods()
@pytest.mark.parametrize("prepared", [False, True], ids=["after a move", "prepared"])
def test_a_copy_made_in_mid_run_goes_on_like_the_original(method, prepared):
    mpc = tank(method)
    unused = pickle.loads(pickle.dumps(mpc))
    assert inputs(unused, LEVELS[:3]) == same(inputs(mpc, LEVELS[:3]))
    for each in (mpc, unused):
        each.update(weights={"q": 0.3}, parameters={"k": 0.38})
        if prepared:
            each.prepare(last_input={"q": 0.3})
    copies = [pickle.loads(pickle.dumps(mpc)), copy.deepcopy(mpc), copy.copy(mpc)]
    expected = inputs(unused, LEVELS[3:])
    assert inputs(mpc, LEVELS[3:]) == same(expected)
    for other in copies:
        assert inputs(other, LEVELS[3:]) == pytest.approx(expected, abs=1e-7)


@for_methods()
def test_a_move_is_a_snapshot_whenever_it_is_read(method):
    early, late, read = tank(method), tank(method), []
    for level in LEVELS:
        move = early.step([level])
        read.append([move.cost, *move.plan["h"], *move.plan["q"], *move.plan["out"]])
        move.plan["q"][:] = move.plan["h"][:] = move.u["q"] = 99.0  # the user's to spoil
    moves = [late.step([level]) for level in LEVELS]
    late.update(setpoints={"h": 0}, parameters={"k": 1})
    late.reset()
    moves[-1] = pickle.loads(pickle.dumps(moves[-1]))
    for move, values in zip(moves, read, strict=True):
        assert [move.cost, *move.plan["h"], *move.plan["q"], *move.plan["out"]] == same(values)
        assert move.plan["q"][0] == move.u["q"] and move.status is rc.Status.SOLVED


@for_methods()
def test_the_clock_can_be_set_forwards_and_back(method):
    mpc = rc.MPC(integrator(None), 0.5, 3, rc.Track("x", lambda t: t), method=method)
    for given, time in [(None, 0), (None, 0.5), (40, 40), (None, 40.5), (3.2, 3.2), (3.2, 3.2), (None, 3.7)]:
        move = mpc.step([0], time=given)
        assert (move.time, move.u["u"]) == near((time, 2 * (time + 0.5)))


@for_methods(but="shifted")  # whose horizon is a sample shorter
def test_the_last_input_is_the_declared_one_then_the_last_move_unless_it_is_given(method):
    mpc = rc.MPC(
        integrator(last_input=2), 1, 3, [rc.Moves("u"), rc.Track("u", 0)], free_moves=1, method=method
    )
    assert [mpc.step([0]).u["u"] for _ in range(2)] == near([2 / 4, 2 / 16])
    assert mpc.step([0], last_input=[-8]).u["u"] == near(-2)
    mpc.prepare()
    mpc.prepare(last_input={"u": 4})
    assert mpc.feedback([0]).u["u"] == near(1)


@for_methods(but="shifted")
@pytest.mark.parametrize("prepared", [False, True])
def test_an_update_counts_from_the_next_move(method, prepared):
    cost = [rc.Track("x", 4, at="end"), rc.Track("u", 0, name="effort")]
    limits = [rc.Limit("x", upper=50, name="ceiling"), rc.RateLimit("u", 50)]
    mpc = rc.MPC(integrator(), 1, 2, cost, limits, method)
    for change, u in [  # u = (set point - 2 d) / (2 + effort)
        ({}, 4 / 3),
        ({"setpoints": {"x": 6}}, 2),
        ({"weights": {"effort": 2}}, 1.5),
        ({"parameters": {"d": 1}}, 1),
        ({"bounds": {"ceiling": (None, 3)}}, 0.5),
        ({"bounds": {"x": (None, 2.5)}}, 0.25),  # a state that had no bounds
        ({"bounds": {"u": (-1, 0.1)}}, 0.1),
        ({"bounds": {"u": 0.05}}, 0.05),  # one number is a rate
    ]:
        if prepared:
            mpc.prepare(last_input=[0])
        mpc.update(**change)
        assert (mpc.feedback([0]) if prepared else mpc.step([0], [0])).u["u"] == near(u), change
    mpc.reset()
    assert mpc.step([0]).u["u"] == near(0.05)


BAD_CALLS = [
    ("step", {"x": {"H": 1}}, "'h'"),
    ("step", {"x": {}}, "'h'"),
    ("step", {"x": [1, 2]}, "1"),
    ("step", {"x": {"h": "high"}}, "'h'"),
    ("step", {"x": {"h": math.inf}, "time": 50, "parameters": {"k": 3}}, "'h'"),
    ("step", {"x": [1], "last_input": {"q": math.nan}, "time": 50}, "'q'"),
    ("step", {"x": [1], "last_input": {"q": 0.9}, "time": math.nan}, "time"),
    ("step", {"x": [1], "last_input": {"q": 0.9}, "time": 50, "parameters": {"K": 1}}, "'k'"),
    ("step", {"x": [1], "time": 50, "parameters": {"k": lambda t: math.nan if t > 52 else 1}}, "k"),
    ("feedback", {"x": None}, "state"),
    ("update", {"setpoints": {"h": 0}, "weights": {"h": -1}}, "weight"),
    ("update", {"setpoints": {"h": [1, 2]}}, "h"),
    ("update", {"weights": {"h": 1}, "bounds": {"q": (1, 0)}}, "q"),
    ("update", {"bounds": {"q": (0, 0.1)}, "parameters": {"k": math.nan}}, "k"),
]


@for_methods()
def test_bad_input_is_refused_by_name_and_changes_nothing(method):
    mpc = tank(method)
    for level, expected in zip(LEVELS[:4], inputs(tank(method), LEVELS[:4]), strict=True):
        for name, arguments, word in BAD_CALLS:
            with pytest.raises((ValueError, TypeError), match=word):
                getattr(mpc, name)(**arguments)
        assert mpc.step([level]).u["q"] == same(expected)


@pytest.mark.parametrize(
    ("change", "word"),
    [
        ({"dt": 0}, "dt"),
        ({"dt": "1"}, "dt"),
        ({"horizon": 0}, "horizon"),
        ({"horizon": 2.5}, "horizon"),
        ({"horizon": True}, "horizon"),
        ({"horizon": []}, "horizon"),
        ({"horizon": [1, -1]}, r"horizon\[1\]"),
        ({"horizon": [0.5, 1]}, r"horizon\[0\]"),
        ({"cost": []}, "cost"),
        ({"cost": rc.Track("x")}, "set point"),
        ({"cost": rc.Moves("x")}, "input"),
        ({"cost": rc.Minimize("x"), "method": rc.RTI()}, "sum of squares"),
        ({"limits": rc.Track("x", 1)}, "cost="),
        ({"method": "rti"}, "RTI"),
        ({"method": rc.RTI}, "RTI"),
        ({"discretization": "rk4"}, "RK4"),
        ({"free_moves": 0}, "free_moves"),
        ({"free_moves": 4}, "free_moves"),
        ({"time_limit": -1}, "time_limit"),
        ({"on_failure": "ignore"}, "fallback"),
        ({"model": "tank"}, "Model"),
    ],
)
def test_a_bad_setting_is_refused_by_name(change, word):
    with pytest.raises((ValueError, TypeError), match=word):
        rc.MPC(**{"model": integrator(), "dt": 1, "horizon": 3, "cost": rc.Track("x", 1)} | change)


@pytest.mark.parametrize(
    "method", [*METHODS.values(), rc.AdvancedStep(follow_limits=False)], ids=[*METHODS, "plain update"]
)
@pytest.mark.parametrize("kind", ["declared", "limit", "rate"])
def test_an_input_is_exactly_within_its_hard_limits(method, kind):
    rng = np.random.default_rng(0)
    lower, upper, rate = -0.1 - 0.2, 0.7 / 3, 0.1 / 3
    limits = {"declared": (), "limit": rc.Limit("u", lower, upper), "rate": rc.RateLimit("u", rate)}[kind]
    model = integrator((lower, upper) if kind == "declared" else None)
    mpc = rc.MPC(model, 0.3, 4, [rc.Track("x", 0), rc.Moves("u", 1e-3)], limits, method)
    u = np.array([0.0, *(mpc.step([x]).u["u"] for x in 3 * rng.normal(size=20))])
    if kind == "rate":
        assert (u[1:] <= u[:-1] + rate).all() and (u[1:] >= u[:-1] - rate).all()
        assert abs(np.diff(u)).max() == near(rate)
    else:
        assert lower <= u.min() < lower + 1e-6 and upper - 1e-6 < u.max() <= upper


def test_later_changes_to_the_model_do_not_reach_the_controller():
    m, weight = integrator(), np.array([1.0])
    mpc = rc.MPC(m, 1, 1, [rc.Track("x", 2, weight), rc.Track("u", 0)])
    m.ode(m.state("extra", 1.0), 0)
    weight[:] = 100
    assert mpc.step([0]).u == {"u": near(1)}


def test_the_model_can_be_read_but_no_argument_can_be_assigned():
    mpc = rc.MPC(m := integrator(), 1, 1, rc.Track("x", 1))
    m.output("later", m["x"])
    assert "later" not in mpc.model
    assert rc.simulate(copy.deepcopy(mpc), 1, plant=mpc.model.replace(d=2))["x"] == near([0, 3])
    for name in ("model", "dt", "horizon", "weights", "setpoints", "bounds", "parameters"):
        with pytest.raises(AttributeError, match=name):
            setattr(mpc, name, 1)


@pytest.mark.parametrize(
    ("horizon", "terminal", "warns"), [(2, None, True), (3, None, False), (2, "lqr", False)]
)
def test_a_dead_time_beyond_the_horizon_is_pointed_out(horizon, terminal, warns):
    m = rc.Model(discrete=True)
    x = m.state("x", [0.0, 0.0, 0.0])
    m.next(x, [m.input("u", 0.0), x[0], 0.5 * x[2] + x[1]])
    cost = [rc.Track(x[2], 1, name="stock"), rc.Moves("u")]
    with warnings.catch_warnings(record=True, action="always") as caught:
        move = rc.MPC(m, 1, horizon, cost, terminal=terminal).step([0, 0, 0])
    assert ["No input affects Track(stock)" in str(each.message) for each in caught] == [True] * warns
    assert (move.u["u"] == 0) == warns
