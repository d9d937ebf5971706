"""The learning controller on small plants whose answers are known."""

import copy
import pickle

import numpy as np
import pytest

import recede as rc
from recede.control.access import regulator_of
from recede.learning.worth import cost_sensitivities

BOX, ERROR = {"a": (0.5, 0.9), "b": (0.5, 1.5)}, 0.02
NOISE = {"y": rc.Bounded(ERROR)}


def lag(load=0.0):
    m = rc.Model(discrete=True)
    x, u = m.state("x", 0.5), m.input("u", 0.0, bounds=(-1, 1))
    m.next(x, m.parameter("a", 0.7) * x + m.parameter("b", 1.0) * u + m.parameter("load", load))
    m.output("y", x)
    m.output("power", x * u)
    return m


def robust(model=None, scenarios=None, **options):
    cost, limits = [rc.Track("x", 2.0), rc.Moves("u", 0.01)], [rc.Limit("x", lower=-1, upper=1)]
    scenarios = scenarios or rc.Scenarios.from_box(BOX, corners=True)
    return rc.MPC(model or lag(), 1.0, 3, cost, limits, scenarios=scenarios, **options)


def learner(mpc=None, steps=4, **options):
    return rc.LearningMPC(mpc or robust(), {"y": ERROR}, steps, **{"tol": 1e-3, "starts": 1} | options)


def drive(controller, steps, x=0.5, spoil=None, override=None):
    """The plant has a = 0.8 and b = 0.9, and its readings are exact unless `spoil` replaces them."""
    moves, last = [], None
    for k in range(steps):
        moves.append(controller.step({"x": x}, last, readings={"y": (spoil or {}).get(k, x)}))
        last = {"u": override[k]} if override and k in override else None
        x = 0.8 * x + 0.9 * (last or moves[-1].u)["u"]
    return moves


def box(move):
    return {name: (move.columns[f"{name}.lower"], move.columns[f"{name}.upper"]) for name in BOX}


@pytest.mark.parametrize("seed", range(6))
def test_the_truth_is_kept_the_limits_hold_and_the_margin_shrinks(seed):
    generator = np.random.default_rng(seed)
    truth = {name: generator.uniform(*ends) for name, ends in BOX.items()}
    model = lag(rc.Schedule({0: 0.0, 2: 0.1, 7: -0.1}))
    scenarios = rc.Scenarios.from_box(BOX, robust_horizon=1 + seed % 2, corners=True)
    mpc = robust(model, scenarios, method=rc.RTI() if seed == 2 else None)
    criterion = [None, "A", "cost-scaled", "D", "E", "modified E"][seed]
    controller, plant = learner(mpc, criterion=criterion, tighten=True), model.replace(truth)
    run = rc.simulate(controller, 12, plant=plant, noise=NOISE, seed=seed)
    assert abs(run["x"]).max() <= 1 + 1e-6 and run.moves["ok"].all()
    assert list(run.moves["phase"]) == ["probe" if criterion and k < 4 else "control" for k in range(12)]
    for name, value in truth.items():
        low, high = run.moves[f"{name}.lower"], run.moves[f"{name}.upper"]
        assert (low <= value).all() and (value <= high).all() and (np.diff(high - low) <= 0).all()
        assert (low[3], high[3]) == BOX[name] and high[-1] - low[-1] < 0.3 * np.ptp(BOX[name])
    assert 1 - run["x"][-1] < 0.3 * (1 - rc.simulate(mpc, 12, plant=plant)["x"][-1])


def test_the_criterion_covers_the_whole_experiment_but_not_its_missing_readings():
    moves = drive(learner(), 4, spoil={2: None}, override={1: 0.1})
    inputs, values = [moves[0].u["u"], 0.1, moves[2].u["u"], moves[3].u["u"]], []
    for branch in rc.Scenarios.from_box(BOX, corners=True).branches:
        (a, b), x, slopes, fisher = branch.values(), 0.5, np.zeros(2), np.zeros((2, 2))
        for k, u in enumerate(inputs, 1):
            x, slopes = a * x + b * u, a * slopes + [a * x, b * u]
            fisher += (k != 2) * np.outer(slopes, slopes) / ERROR**2
        values.append(-np.log(np.linalg.det(fisher)))
    assert moves[3].columns["criterion"] == pytest.approx(np.mean(values), abs=1e-6)
    assert list(moves[3].plan) == ["x", "u", "y", "power", "a", "b"]


def test_the_box_is_that_of_the_log_and_stays_unless_it_is_to_tighten():
    controller = learner()
    assert controller.bounds is None
    moves = drive(controller, 8, override={1: -0.3})
    assert len(controller.log) == 5 and controller.log["u"][1] == -0.3
    hull = rc.bound_parameters(lag(), controller.log, BOX, {"y": ERROR}, 1e-3, hull_only=True).hull
    assert box(moves[4]) == box(moves[7]) == controller.bounds.hull == hull
    assert controller.bounds.contains({"a": 0.8, "b": 0.9})
    assert (moves[7].plan["a"].min(), moves[7].plan["a"].max()) == hull["a"]


def test_an_experiment_ends_where_the_controller_can_go_on():
    # The best two readings come from full thrust, after which the wall could not be avoided.
    m = rc.Model(discrete=True)
    position, speed = m.state("position", 0.0), m.state("speed", 0.0)
    m.next(position, position + speed)
    m.next(speed, speed + m.parameter("gain", 1.0) * m.input("u", 0.0, bounds=(-0.3, 1)))
    scenarios = rc.Scenarios.from_box({"gain": (0.8, 1.2)})
    mpc = rc.MPC(m, 1, 10, rc.Track("position", 1), rc.Limit("position", -2, 2), scenarios=scenarios)
    run = rc.simulate(rc.LearningMPC(mpc, {"speed": 0.01}, 2), 10, plant=m.replace(gain=1.2))
    assert list(run.moves["phase"][:3]) == ["probe", "probe", "control"]
    assert run.moves["ok"].all() and abs(run["position"]).max() <= 2 + 1e-6


def test_a_limit_that_is_updated_binds_the_experiment():
    controller = learner()
    controller.mpc.update(bounds={"u": (-0.05, 0.05)})
    assert [abs(move.u["u"]) for move in drive(controller, 4)] == pytest.approx([0.05] * 4, abs=1e-6)


def test_readings_that_nothing_fits_are_reported_and_restore_the_first_box():
    controller = learner(tighten=True)
    with pytest.raises(rc.SolveError, match=r"No parameter fits.*y = 5 at time 6") as caught:
        drive(controller, 7, spoil={6: 5.0})
    assert not caught.value.move.ok and box(caught.value.move) == BOX and controller.bounds.empty
    later = controller.step([0.9], readings={"y": 0.9})
    assert later.ok and "No parameter fits" in later.message and later.plan["b"].max() == 1.5

    moves = drive(learner(robust(on_failure="fallback")), 6, spoil={2: 5.0})
    assert [move.ok for move in moves] == [True] * 4 + [False, True]


def test_a_stated_outlier_and_an_uncertain_start_lose_nothing():
    controller = learner(steps=6, outliers=1)
    drive(controller, 7, spoil={2: 5.0})
    assert controller.bounds.contains({"a": 0.8, "b": 0.9})

    controller, x = learner(x0={"x": (0.3, 0.7)}, tol=1e-2), 0.65
    for k in range(5):
        x = 0.8 * x + 0.9 * controller.step([x if k else 0.5], readings={"y": x}).u["u"]
    assert controller.bounds.contains({"a": 0.8, "b": 0.9, "x": 0.65})


def test_without_readings_the_box_waits_for_the_first():
    moves = drive(learner(), 7, spoil=dict.fromkeys(range(6), np.nan))
    assert box(moves[5]) == BOX != box(moves[6]) and all(move.ok for move in moves)
    assert moves[3].columns["phase"] == "control" and "cannot identify" in moves[3].message


def test_a_state_that_allows_no_probing_is_left_to_the_controller():
    limit, scenarios = rc.Limit("x", upper=1, soft=100), rc.Scenarios.from_box(BOX, corners=True)
    mpc = rc.MPC(lag(), 1, 3, rc.Track("x", 0), limit, scenarios=scenarios)
    first, *_, last = drive(learner(mpc), 4, x=3.0)
    assert first.ok and first.u["u"] == pytest.approx(-1) and "No probing move" in first.message
    assert last.columns["phase"] == "probe"

    controller = learner(mpc)
    moves = [controller.step([x], readings={"y": x}) for x in (0.5, 3.0, 0.5)]
    assert [move.columns["phase"] for move in moves] == ["probe", "control", "probe"]
    assert "upper limit" in moves[1].message


def test_vector_parameters_and_sensors_of_a_continuous_model():
    m = rc.Model()
    x, k = m.state("x", [1.0, 0.0]), m.parameter("k", [1.0, 0.5])
    m.ode(x, [m.input("u", 0.0, bounds=(0, 2)) - k[0] * x[0], x[0] - k[1] * x[1]])
    scenarios = rc.Scenarios.from_box({"k": ([0.5, 0.2], [1.5, 0.8])}, corners=True)
    mpc = rc.MPC(m, 0.5, [0.5, 0.5, 1, 2], rc.Track("x[1]", 3), rc.Limit("x", upper=2), scenarios=scenarios)
    controller = rc.LearningMPC(mpc, {"x": [0.01, 0.02]}, 3, criterion="cost-scaled", starts=1)
    run = rc.simulate(controller, 5, plant=m.replace(k=[1.2, 0.3]), noise={"x": rc.Bounded(0.01)}, seed=0)
    assert list(run.moves["phase"][2:4]) == ["probe", "control"]
    for name, truth in (("k[0]", 1.2), ("k[1]", 0.3)):
        assert (
            truth - 0.06
            < run.moves[f"{name}.lower"][-1]
            < truth
            < run.moves[f"{name}.upper"][-1]
            < truth + 0.06
        )


@pytest.mark.parametrize("unique", [True, False])
def test_the_cost_sensitivities_are_central_differences(unique, monkeypatch):
    model = lag()
    if not unique:
        model.input("spare", 0.0)

    def solved(ranges):
        mpc = robust(model, rc.Scenarios.from_box(ranges))
        return mpc, mpc.step([0.5]).cost

    def wider(name, share):
        return solved(BOX | {name: tuple(BOX[name] + share * np.mean(BOX[name]) * np.array([-0.5, 0.5]))})[1]

    expected, (mpc, _) = [(wider(name, 1e-3) - wider(name, -1e-3)) / 2e-3 for name in BOX], solved(BOX)
    if unique:  # the multipliers must do, with no further solve
        monkeypatch.delattr(rc.MPC, "step")
    found = cost_sensitivities(
        regulator := regulator_of(mpc), np.array([0.5]), regulator.system.u.value, np.arange(2), True
    )
    assert found == pytest.approx(expected, rel=1e-3)


def test_copies_go_on_alike_and_reset_forgets():
    mpc = robust()
    controller = learner(mpc, criterion="cost-scaled", tighten=True)
    first = [move.u["u"] for move in drive(controller, 6)]
    controller.reset()
    assert controller.bounds is None and mpc.time == 0
    assert [move.u["u"] for move in drive(controller, 2)] == pytest.approx(first[:2], abs=1e-6)
    x = 0.8 * (0.8 * 0.5 + 0.9 * first[0]) + 0.9 * first[1]
    for each in (copy.deepcopy(controller), pickle.loads(pickle.dumps(controller)), controller):
        assert [move.u["u"] for move in drive(each, 4, x)] == pytest.approx(first[2:], abs=1e-4)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x": [np.nan]}, "'x'"),
        ({"readings": {}}, "no 'y'"),
        ({"readings": {"y": 0, "z": 0}}, "'z'"),
        ({"readings": {"y": np.inf}}, "reading of y"),
        ({"readings": {"y": "high"}}, "reading of y"),
        ({"time": 0.0}, "time must increase"),
        ({"time": 3.0}, "every sample"),
        ({"parameters": {"a": 0.6}}, "from the scenarios"),
        ({"last_input": {"v": 1}}, "'v'"),
    ],
)
def test_a_bad_step_changes_nothing(change, words):
    controller = learner(criterion=None)
    drive(controller, 1)
    with pytest.raises((TypeError, ValueError), match=words):
        controller.step(**{"x": [0.5], "readings": {"y": 0.5}} | change)
    assert len(controller.log) == 1 and controller.mpc.time == 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"mpc": lag}, "made by MPC"),
        ({"mpc": rc.MPC(lag(), 1, 3, rc.Track("x", 1))}, "nothing to learn"),
        ({"mpc": robust(scenarios=rc.Scenarios([{"a": 0.5, "b": 1}, {"a": 0.6, "b": 2}]))}, "corners"),
        ({"errors": {"power": 0.1}}, "power jumps"),
        ({"errors": {"y": -1}}, "positive"),
        ({"errors": {}}, "errors is empty"),
        ({"errors": ["y"]}, "errors must be a dict"),
        ({"x0": {"a": (0, 1)}}, "state"),
        ({"steps": 0}, "steps"),
        ({"criterion": "best"}, "criterion"),
        ({"tighten": "yes"}, "tighten"),
        ({"outliers": 4}, "outliers"),
    ],
)
def test_a_bad_set_up_is_refused_at_once(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rc.LearningMPC(**{"mpc": robust(), "errors": {"y": ERROR}, "steps": 4} | change)


def test_an_estimated_parameter_that_the_proof_takes_as_known_is_refused():
    m = lag()
    m.output("shifted", m["y"] + m.parameter("bias", 0.0))
    mpc = rc.MPC(m, 1, 2, rc.Track("y", 1), scenarios=rc.Scenarios.from_box(BOX, corners=True))
    controller = rc.LearningMPC(mpc, {"y": ERROR}, 2, criterion=None)
    estimate = rc.EKF(m, 1, {"shifted": 0.1}, {}, {"bias": 1}).step([0.2])
    with pytest.raises(ValueError, match="bias is estimated"):
        controller.step(estimate, readings={"y": 0.2})
    assert controller.log is None


def test_an_estimate_on_another_clock_is_pointed_out():
    controller, ekf = learner(steps=2), rc.EKF(lag(), 1, {"y": 0.1}, {}, {"x": 1})
    controller.mpc.update(setpoints={"x": rc.Schedule({0: 0, 50: 1})})
    move = controller.step(ekf.step([0.5]), readings={"y": 0.5})
    late = ekf.step([0.5], move.u, time=60)
    with pytest.warns(RuntimeWarning, match="estimate is for time 60, .* at time 1"):
        controller.step(late, readings={"y": 0.4 + 0.9 * move.u["u"]})
