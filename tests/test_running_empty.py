"""Tanks that run empty, in the simulated plant, the estimators and a fit."""

import numpy as np
import pytest

import recede as rc
from recede.model.plant import Plant
from recede.model.system import System

TIME = np.arange(30.0)


def tanks():
    m = rc.Model()
    top, bottom = m.state("top", 1.0, bounds=(0, 2)), m.state("bottom", 1.0, bounds=(0, 2))
    flow = m.parameter("k", 0.4) * rc.sqrt(top)
    m.ode([top, bottom], [(m.input("pump", 0.0) - flow) / 2, (flow - 0.4 * rc.sqrt(bottom)) / 2])
    return m


def top_level(time):
    return np.maximum(1 - time / 10, 0) ** 2


@pytest.mark.parametrize("pump", [0, 1e-12, 1e-9, 1e-7])
def test_the_plant_runs_empty_under_a_tiny_inflow(pump):
    run = rc.replay(tanks(), rc.Log(TIME, {"pump": np.full(30, pump)}))
    assert run["top"] == pytest.approx(top_level(TIME), abs=1e-6)
    assert run["bottom"].min() >= 0 and run["bottom"][-1] < 1e-10


def test_a_tank_that_is_overdrawn_is_still_an_error():
    with pytest.raises(ValueError, match=r"sqrt\(top\)"):
        rc.replay(tanks(), rc.Log(TIME, {"pump": np.full(30, -0.01)}))


def test_a_guarded_tank_is_overdrawn_as_written_also_where_sundials_fails():
    m = rc.Model()
    h = m.state("h", 0.0, bounds=(0, 2))
    m.ode(h, m.input("pump", 0.0) - rc.sqrt(rc.maximum(h, 0)))
    plant, none = Plant(System.of(m)), np.empty(0)

    def fail(*_):
        raise RuntimeError

    plant._sundials = fail
    assert plant.advance(np.zeros(1), none, np.array([-0.1]), none, 0, 1)[0] == pytest.approx([-0.1])


@pytest.mark.parametrize("make", [rc.EKF, rc.MHE])
@pytest.mark.parametrize("seed", range(3))
def test_estimators_follow_the_tanks_down_and_up_again(make, seed):
    time = np.arange(45.0)
    pump = np.where(time < 30, 0.0, 0.3)
    truth = rc.replay(tanks(), rc.Log(time, {"pump": pump}))
    readings = truth["bottom"] + np.random.default_rng(seed).normal(0, 0.01, 45)
    both = dict.fromkeys(("top", "bottom"), 0.002)
    estimator = make(tanks(), 1.0, {"bottom": 0.01}, both, dict.fromkeys(both, 0.1))
    estimates = [estimator.step([y], [u]) for y, u in zip(readings, np.roll(pump, 1), strict=True)]
    for name in both:
        assert [each[name] for each in estimates[8:]] == pytest.approx(truth[name][8:], abs=0.03)


@pytest.mark.parametrize("make", [rc.EKF, rc.MHE])
def test_an_estimator_cannot_start_below_the_floor(make):
    with pytest.raises(ValueError, match=r"start top = -1 is beyond.*sqrt\(top\)"):
        make(tanks().replace(top=-1), 1.0, {"bottom": 0.01})


VALVES = {
    "maximum": lambda k, u: rc.sqrt(k * rc.maximum(u, 0)),
    "where": lambda k, u: rc.where(u > 0, rc.sqrt(k * u), 0),
    "power": lambda k, u: rc.sqrt(k) * rc.maximum(u, 0) ** 1.5,
}


def fed(valve):
    """So quick that y is the flow of the row before: 0 through a shut valve, and sqrt(k) at u = 1."""
    m = rc.Model()
    y = m.state("y", 0.0)
    m.ode(y, 1e6 * (valve(m.parameter("k", 1.0), m.input("u", 0.0, bounds=(0, 1))) - y))
    return m


@pytest.mark.parametrize("valve", VALVES.values(), ids=VALVES)
def test_an_input_below_its_bound_acts_as_the_model_says(valve):
    u = np.resize([1, -0.25, 0], 10)
    log = rc.Log(TIME[:10], {"u": u, "y": np.append(0, 1.5 * (u[:-1] > 0))})
    fit = rc.fit(fed(valve), log, ["k"], sensors={"y": 0.01})
    assert fit.values["k"] == pytest.approx(2.25, abs=1e-3) and fit.rmse["y"] < 1e-4
    for make in (rc.EKF, rc.MHE):
        run = rc.replay(make(fed(valve), 1, {"y": 0.001}, prior={"k": 1}), log)
        assert run["y"][2::3] == pytest.approx(0, abs=1e-4)


def test_an_input_without_a_root_is_an_error_unless_noise_takes_it_there():
    m, log = fed(lambda k, u: k * rc.sqrt(u)), rc.Log(TIME[:3], {"u": [1, -0.25, 1], "y": [0, 1, 0]})
    for call in (lambda: rc.fit(m, log, ["k"]), lambda: rc.replay(rc.EKF(m, 1, {"y": 0.01}), log)):
        with pytest.raises(rc.SolveError, match=r"sqrt\(u\) is undefined at u = -0.25"):
            call()
    mhe = rc.MHE(m, 1, {"y": 0.01}, {"u": 0.02})
    assert [mhe.step([y], [0])["y"] for y in (0, -0.01, 0.01)] == pytest.approx([0, -0.01, 0.01], abs=1e-3)


def test_a_fit_takes_a_log_in_which_the_tank_runs_empty():
    readings = top_level(TIME) + np.random.default_rng(0).normal(0, 0.005, 30)
    fit = rc.fit(tanks().replace(k=0.3), rc.Log(TIME, {"pump": 0 * TIME, "top": readings}), ["k"])
    assert fit.values["k"] == pytest.approx(0.4, abs=3 * fit.std["k"]) and fit.std["k"] < 0.003
    assert not fit.notes


def test_a_fit_says_when_it_overdraws_a_tank():
    readings = top_level(TIME) + np.random.default_rng(0).normal(0, 0.005, 30)
    with pytest.warns(UserWarning, match=r"takes top.* beyond its bounds"):
        rc.fit(tanks(), rc.Log(TIME, {"pump": np.full(30, -0.05), "top": readings}), ["k"])
