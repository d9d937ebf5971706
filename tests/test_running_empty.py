"""Tanks that run empty, in the simulated plant, the estimators and a fit."""

import numpy as np
import pytest

import recede as rc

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


def test_a_fit_takes_a_log_in_which_the_tank_runs_empty():
    readings = top_level(TIME) + np.random.default_rng(0).normal(0, 0.005, 30)
    fit = rc.fit(tanks().replace(k=0.3), rc.Log(TIME, {"pump": 0 * TIME, "top": readings}), ["k"])
    assert fit.values["k"] == pytest.approx(0.4, abs=3 * fit.std["k"]) and fit.std["k"] < 0.003
    assert not fit.notes


def test_a_fit_says_when_it_overdraws_a_tank():
    readings = top_level(TIME) + np.random.default_rng(0).normal(0, 0.005, 30)
    with pytest.warns(UserWarning, match=r"takes top.* beyond its bounds"):
        rc.fit(tanks(), rc.Log(TIME, {"pump": np.full(30, -0.05), "top": readings}), ["k"])
