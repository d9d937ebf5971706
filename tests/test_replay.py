import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import recede as rc


def integrator():
    m = rc.Model()
    x, u = m.state("x", 0.0), m.input("u", 7.0)
    m.ode(x, u + m.parameter("d", 0.0))
    m.output("y", x)
    m.output("direct", x + u)
    return m


def test_a_rows_inputs_are_held_until_the_next(tmp_path):
    log = rc.Log([10, 11, 13, 13.5], {"u": [1, 2, -2, 5], "d": [0, 1, 0, 0], "y": [0, None, 7, 6]})
    run = rc.replay(integrator(), log, x0={"x": 1})
    assert_allclose([run.time, run["x"], run["direct"]], [log.time, [1, 2, 8, 7], [2, 4, 6, 12]], atol=1e-8)
    run.save(tmp_path / "run.npz")
    assert_array_equal(rc.load_run(tmp_path / "run.npz").readings["y"], log["y"])
    assert [axes.get_ylabel() for axes in run.plot(path=tmp_path / "run.png").axes] == ["y", "u", "d"]
    assert run.to_pandas()["reading.y"].iloc[2] == 7


def test_a_gap_in_an_input_is_held_with_a_warning():
    with pytest.warns(UserWarning, match="input 'u' is missing in 1 row.*time 1"):
        run = rc.replay(integrator(), rc.Log([0, 1, 2], {"u": [3, None, 0]}))
    assert_allclose(run["x"], [0, 3, 6], atol=1e-8)


def test_a_column_that_misses_its_name_by_letter_case_is_pointed_out():
    with pytest.warns(UserWarning, match="'D' is ignored.*'d'"):
        rc.replay(integrator(), rc.Log([0, 1], {"u": [0, 0], "D": [1, 1]}))


@pytest.mark.parametrize("kind", [rc.EKF, rc.MHE])
def test_an_estimator_pairs_each_reading_with_the_input_before_it(kind, tmp_path):
    estimator = kind(integrator(), 1.0, {"y": 0.1}, {"x": 0.1}, {"x": 1.0})
    log = rc.Log([5, 6, 7, 8, 10], {"u": [1, 1, -2, 0, 9], "d": [0, 0, 0, 1, 0], "y": [0, 1, None, 0, 2]})
    run = rc.replay(estimator, log)
    assert_allclose(run["x"], [0, 1, 2, 0, 2], atol=1e-7)
    assert run.std["x"][2] > run.std["x"][1] and run.failures == 0
    assert len(run.plot(path=tmp_path / "run.png").axes) == 3
    assert estimator.time == 0
    with pytest.raises(ValueError, match="sensor 'y'"):
        rc.replay(estimator, rc.Log([0], {"u": [1]}))


def test_an_estimator_finds_a_parameter():
    time = np.arange(20.0)
    ekf = rc.EKF(integrator(), 1.0, {"y": 0.01}, {}, {"x": 1.0, "d": 1.0})
    run = rc.replay(ekf, rc.Log(time, {"u": np.ones(20), "y": 1.5 * time}))
    assert run["d"][-1] == pytest.approx(0.5, abs=1e-5)
