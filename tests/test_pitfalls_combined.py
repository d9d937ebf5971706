"""The situations that catch users out, again: on a tree of scenarios, and with an estimator in the loop."""

import copy
import math

import numpy as np
import pytest
from small_plants import first_order, for_methods, near, needs_one_sample

import recede as rc

ESTIMATORS = {
    "ekf": rc.EKF,
    "mhe": lambda *a: rc.MHE(*a, window=3),
    "rti": lambda *a: rc.MHE(*a, window=3, method=rc.RTI()),
    "advanced": lambda *a: rc.MHE(*a, window=3, method=rc.AdvancedStep()),
    "interior": lambda *a: rc.MHE(*a, window=3, method=rc.InteriorPoint()),
    "ipopt": lambda *a: rc.MHE(*a, window=3, method=rc.Ipopt()),
    "sqp": lambda *a: rc.MHE(*a, window=3, method=rc.SQP()),
    "corrected": lambda *a: rc.MHE(*a, window=3, method=rc.AdvancedStep(correctors=1)),
}
QUICK = ("ekf", "mhe", "rti", "advanced", "interior")
for_estimators = pytest.mark.parametrize(
    "make",
    [pytest.param(make, id=n, marks=[pytest.mark.long] * (n not in QUICK)) for n, make in ESTIMATORS.items()],
)
for_all_methods = for_methods(variants=True)


def loaded(rate, start=0.0, last=0.0, bounds=(-1, 1), discrete=False, state_bounds=None):
    """With a load d added to the rate."""
    m = rc.Model(discrete=discrete)
    x, u = m.state("x", start, bounds=state_bounds), m.input("u", last, bounds=bounds)
    (m.next if discrete else m.ode)(x, rate(x, u) + m.parameter("d", 0.0))
    return m


def reaction():
    m = rc.Model()
    c, temperature, u = m.state("c", 1), m.state("T", 350), m.input("u", 0, bounds=(0, 2))
    m.ode(
        [c, temperature], [u - 1e6 * rc.exp(-5000 / temperature) * c + m.parameter("d", 0), 350 - temperature]
    )
    return m


def robust(method, model, dt, horizon, cost, limits=(), loads=(-0.1, 0.1), **options):
    return rc.MPC(model, dt, horizon, cost, limits, method, scenarios=rc.Scenarios({"d": loads}), **options)


@for_all_methods
def test_a_tree_that_starts_beyond_a_limit(method):
    def ceiling(soft):
        limit = rc.Limit("x", upper=1, soft=soft)
        return robust(method, loaded(lambda x, u: u), 0.1, 10, rc.Track("x", 0), limit, on_failure="fallback")

    failed = (hard := ceiling(None)).step([1.5])
    assert not failed.ok and -1 <= failed.u["u"] <= 1
    assert all(fact in failed.message for fact in ("upper", " x ", "step 1", "0.41"))
    assert (move := hard.step([1.05])).ok and move.u["u"] == near(-1)
    move = ceiling(1e3).step([1.5])
    assert move.ok and (move.u["u"], move.violations["x"]) == near((-1, 0.41))


@for_all_methods
def test_a_nan_leaves_no_trace_in_a_tree(method):
    cost = [rc.Track("x", 1), rc.Moves("u", 0.1)]
    spared = copy.deepcopy(hit := robust(method, loaded(lambda x, u: u - x, bounds=(-2, 2)), 0.1, 8, cost))
    for k in range(5):
        if k == 2:
            with pytest.raises(ValueError, match="'x'"):
                hit.step([math.nan])
        assert hit.step([0.2 * k]).u == spared.step([0.2 * k]).u


@for_all_methods
@pytest.mark.parametrize(
    ("outflow", "start", "level", "flow"),
    [
        (lambda h: 0.5 * rc.sqrt(h), 0, 1, 0.5),
        (lambda h: rc.where(h > 1, 0.4 * rc.sqrt(h - 1), 0), 0.5, 2, 0.4),
    ],
    ids=["empty tank", "weir"],
)
def test_a_tree_passes_an_infinite_slope(method, outflow, start, level, flow):
    m = loaded(lambda x, u: u - outflow(x), start, bounds=(0, 1), state_bounds=(0, None))
    run = rc.simulate(robust(method, m, 0.4, 6, rc.Track("x", level), loads=(-1e-3, 1e-3)), 14)
    assert (run["x"][-1], run["u"][-1]) == pytest.approx((level, flow), abs=1e-3)


@for_all_methods
def test_a_tree_never_guesses_zero_kelvin(method):
    plan = robust(method, reaction(), 0.5, 6, rc.Track("c", 2)).step([1, 350]).plan
    assert plan["T"] == near(np.full((7, 2), 350))


@for_all_methods
def test_a_tree_sees_a_set_point_coming(method):
    m, cost = loaded(lambda x, u: x + u, discrete=True), rc.Track("x", rc.Schedule({0: 0, 10: 3}))
    run = rc.simulate(robust(method, m, 1, 5, cost, loads=(-1e-4, 1e-4)), 14)
    assert run["x"] == pytest.approx([0] * 9 + [1, 2] + [3] * 4, abs=1e-3)


@for_all_methods
def test_the_last_point_of_every_scenario_is_limited(method):
    m = loaded(lambda x, u: x + u, bounds=(0, 1), discrete=True, state_bounds=(None, 2))
    assert robust(method, m, 1, 3, rc.Track("x", 9, at="end")).step([0]).plan["x"][-1] == near([2, 2])


@for_all_methods
def test_the_last_point_of_every_scenario_keeps_a_curved_limit(method):
    m = loaded(lambda x, u: x + u, bounds=(0, 1), discrete=True)
    mpc = robust(method, m, 1, 3, rc.Track("x", 9, at="end"), rc.Limit(m["x"] ** 2, upper=4))
    for _ in range(30 if isinstance(method, rc.RTI) else 1):  # one step keeps it only to first order
        move = mpc.step([0], time=0)
    assert move.plan["x"][-1] == near([2, 2]) and not move.violations


@for_methods("rti", "predicted")
@pytest.mark.parametrize("kind", ["state", "input", "algebraic"])
def test_one_linearised_step_reports_the_curved_limit_that_it_breaks(method, kind):
    m = loaded(lambda x, u: x + u, bounds=(0, 1), discrete=True)
    curved = (m["x"] + m["d"] + (m["u"] if kind == "input" else 0)) ** 2
    if kind == "algebraic":
        m.equation(m.algebraic("y") - curved)
    else:
        m.output("y", curved)
    mpc = robust(method, m, 1, 3, rc.Track("x", 9), rc.Limit("y", upper=16))
    mpc.step([0])
    move = mpc.step([3])
    assert move.violations == {"y": near(move.plan["y"].max() - 16)} and move.violations["y"] > 0.1


@for_all_methods
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_unequal_odds_and_a_limit_in_every_branch(method, order):
    needs_one_sample(method)
    m = loaded(lambda x, u: x + u, discrete=True)
    scenarios = rc.Scenarios({"d": np.take([-1, 0, 2], order)}, np.take([0.5, 0.3, 0.2], order))
    mpc = rc.MPC(m, 1, 1, rc.Track("x", 0, at="end"), method=method, scenarios=scenarios)
    move = mpc.step([0])
    assert (move.u["u"], move.cost) == near((0.1, 1.29))
    mpc.update(bounds={"x": (None, 1.5)})
    assert mpc.step([0]).u["u"] == near(-0.5)


@for_all_methods
def test_a_tree_takes_over_a_running_plant(method):
    m = loaded(lambda x, u: (u - x) / 5, 50, 70, (40, 100))
    mpc = robust(method, m, 1, 20, rc.Track("x", 80), rc.RateLimit("u", 2), free_moves=3)
    assert near(np.tile([52, 54] + [56] * 18, (2, 1))) == mpc.step([50], [50]).plan["u"].T
    assert mpc.step([50], [45]).u["u"] == near(47)
    mpc.update(bounds={"u": (40, 51)})
    assert mpc.step([50], [50]).u["u"] == near(51)
    mpc.update(setpoints={"x": 50}, bounds={"u": (40, 100)})
    assert mpc.step([50], [50]).u["u"] == pytest.approx(50, abs=1e-4)  # the loads cancel; a barrier errs


@for_all_methods
@pytest.mark.parametrize(("expected", "measured", "u"), [(1.8, 2.6, -1), (2.6, 1.0, -0.5)])
def test_feedback_on_a_tree_crosses_a_bound(method, expected, measured, u):
    needs_one_sample(method)
    m = loaded(lambda x, u: x + u, expected, discrete=True)
    mpc = robust(method, m, 1, 1, [rc.Track("x", 0), rc.Track("u", 0)])
    mpc.prepare()
    move = mpc.feedback([measured])
    assert move.u["u"] == near(u) and move.plan["x"][1] == near(measured + u + np.array([-0.1, 0.1]))


def cubic(residual=lambda x, z: z**3 + z - x):
    m = rc.Model()
    x, z = m.state("x", 10), m.algebraic("z")
    m.ode(x, m.input("u", 0, bounds=(-5, 5)) - z + m.parameter("d", 0))
    m.equation(residual(x, z))
    return m


@for_all_methods
def test_algebraic_variables_belong_to_their_state_in_every_scenario(method):
    plan = robust(method, cubic(), 0.5, 4, rc.Track("z", 1)).step([10]).plan
    assert plan["z"][0] == near([2, 2]) and plan["z"] ** 3 + plan["z"] == near(plan["x"])


@for_estimators
def test_an_estimator_refuses_a_mistyped_equation(make):
    with pytest.raises(ValueError, match=r"No algebraic equation determines 'z'.*not index 1"):
        make(cubic(lambda x, z: x - 1), 0.5, {"x": 0.1})


@for_estimators
def test_an_estimator_starts_from_consistent_algebraic_variables(make):
    estimator = make(cubic(), 0.5, {"x": 0.1}, {"x": 0.1}, {"x": 1})
    assert estimator.step([10]).x["z"] == near(2)
    values = estimator.step([8.8], [0]).x
    assert values["z"] ** 3 + values["z"] == near(values["x"]) and values["x"] < 9


@for_estimators
def test_an_estimator_never_guesses_zero_kelvin(make):
    estimator = make(reaction(), 0.5, {"c": 0.01}, {"c": 0.01}, {"c": 0.1, "T": 1})
    for k in range(5):
        c = math.exp(-1e6 * math.exp(-5000 / 350) * 0.5 * k)
        values = estimator.step([c], [0]).x
        assert (values["c"], values["T"]) == pytest.approx((c, 350), abs=1e-4)


@for_estimators
def test_a_refused_sample_leaves_no_trace_in_an_estimator(make):
    hit, spared = (
        make(first_order(lambda x, u: u - x**3), 0.1, {"x": 0.1}, {"x": 0.1}, {"x": 1}) for _ in "ab"
    )
    for k in range(6):
        if k == 4:
            with pytest.raises(ValueError, match="'u'"):
                hit.step([0.8], [math.nan])
        assert hit.step([0.2 * k], [1]).x == spared.step([0.2 * k], [1]).x


@for_estimators
def test_one_silent_sensor_does_not_waste_the_other(make):
    m = rc.Model()
    m.ode([m.state("a", 0), m.state("b", 0)], [0, 0])
    estimator = make(m, 1, {"a": 1, "b": 1}, {}, {"a": 1, "b": 1})
    for reading in ([2, None], [None, None]):
        estimate = estimator.step(reading)
        assert estimate.x == near({"a": 1, "b": 0}) and estimate.std == near({"a": 0.5**0.5, "b": 1})


@for_estimators
def test_readings_meet_their_instants_and_a_gap_is_not_a_zero(make):
    estimator = make(first_order(lambda x, u: u), 1, {"x": 1}, {}, {"x": 1})
    estimates = [estimator.step([y], [u]) for u, y in zip([0, 1, 1, -2, 0], [0, 1, None, 0, 0], strict=True)]
    assert [(e.time, e.x["x"]) for e in estimates] == [near(pair) for pair in enumerate([0, 1, 2, 0, 0])]
    assert [e.std["x"] ** -2 for e in estimates] == near([2, 3, 3, 4, 5])


@for_estimators
@pytest.mark.parametrize(
    ("outflow", "start", "level", "flow"),
    [
        (lambda h: 0.5 * rc.sqrt(rc.maximum(h, 0)), 0, 1, 0.5),
        (lambda h: rc.where(h > 1, 0.4 * rc.sqrt(h - 1), 0), 0.5, 2, 0.4),
    ],
    ids=["empty tank", "weir"],
)
def test_an_estimator_in_the_loop_passes_an_infinite_slope(make, outflow, start, level, flow):
    m = first_order(lambda x, u: u - outflow(x), start, bounds=(0, 1), state_bounds=(0, None))
    mpc, estimator = (
        rc.MPC(m, 0.4, 6, rc.Track("x", level)),
        make(m, 0.4, {"x": 0.01}, {"x": 0.01}, {"x": 0.1}),
    )
    run = rc.simulate(mpc, 20, estimator=estimator, noise={})
    assert (run["x"][-1], run["u"][-1]) == pytest.approx((level, flow), abs=1e-4)


def track_without_offset(method, make):
    m = first_order(lambda x, u: u - x, bounds=(None, 1.5)).with_disturbances(inputs=["u"])
    cost, target = [rc.Track("x"), rc.Track("u", weight=0.1)], rc.SteadyTarget({"x": 1})
    mpc, estimator = rc.MPC(m, 0.2, 20, cost, method=method, target=target), make(m, 0.2, {"x": 0.01})
    x = u = 0.0
    for changes, settled, reachable in (
        ({}, (0.9, 1.5), False),
        ({"setpoints": {"x": 0.5}}, (0.5, 1), True),
        ({"setpoints": {"x": 1}, "bounds": {"u": (None, 3)}}, (1, 1.625), True),
    ):
        mpc.update(**changes)
        for _ in range(65):
            move = mpc.step(estimator.step([x], [u]))
            x += (0.8 * (u := move.u["u"]) - 0.3 - x) * -math.expm1(-0.2)
        assert (x, u) == pytest.approx(settled, abs=1e-3) and move.target.reachable == reachable
        assert ("upper bound on u" in move.message) != reachable


@for_all_methods
def test_no_method_leaves_an_offset_or_winds_up(method):
    track_without_offset(method, rc.EKF)


@for_estimators
def test_no_estimator_leaves_an_offset_or_winds_up(make):
    track_without_offset(None, make)


def test_a_learning_controller_probes_from_the_input_that_was_really_applied():
    m = loaded(lambda x, u: (u - x) / 5, 50, 70, (40, 100))
    scenarios = rc.Scenarios.from_box({"d": (0.1, 0.2)}, corners=True)
    m.output("y", m["x"] ** 2)  # so a larger input tells more
    mpc = rc.MPC(m, 1, 4, rc.Track("x", 50), rc.RateLimit("u", 2), scenarios=scenarios)
    learner = rc.LearningMPC(mpc, {"y": 10}, 4, starts=1)
    moves = [learner.step([50], [last], readings={"y": None}) for last in (50, 45)]
    learner.mpc.update(bounds={"u": (40, 48)})
    moves.append(learner.step([50], readings={"y": None}))
    assert [move.columns["phase"] for move in moves] == ["probe"] * 3
    assert [move.u["u"] for move in moves] == pytest.approx([52, 47, 48], abs=1e-3)


def test_the_plot_shows_a_set_point_on_the_clock_of_the_log(tmp_path):
    m = first_order(lambda x, u: x + u, discrete=True)
    run = rc.simulate(rc.MPC(m, 1, 5, rc.Track("x", rc.Schedule({0: 0, 10: 3}))), 12)
    lines = run.plot(path=tmp_path / "run.png").axes[0].lines
    steps = [line.get_xydata().tolist() for line in lines if line.get_drawstyle() == "steps-post"]
    assert [[k, 3 * (k >= 10)] for k in range(13)] in steps
