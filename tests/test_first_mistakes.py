"""Slips that a newcomer makes are refused, with a message that says what to write."""

import numpy as np
import pytest

import recede as rc


@pytest.fixture
def model():
    m = rc.Model()
    h = m.state("h", 1.0, bounds=(0, 2))
    m.ode(h, m.input("q", 0.4, bounds=(0, 1)) - 0.4 * rc.sqrt(h))
    m.equation(m.algebraic("pH", 7.0) - 7 * h)
    return m


@pytest.fixture
def mpc(model):
    return rc.MPC(model, 1.0, 5, rc.Track("h", 1.2))


@pytest.mark.parametrize("name", ["horizon", "cost", "limits", "method", "dt", "time_limit", "on_failure"])
def test_an_argument_cannot_be_assigned_later(mpc, name):
    with pytest.raises(AttributeError, match=name):
        setattr(mpc, name, 30)


def test_an_expression_is_not_a_term(model):
    with pytest.raises(TypeError, match=r"Minimize\(expression\)"):
        rc.MPC(model, 1.0, 5, (model["h"] - 1) ** 2)
    with pytest.raises(TypeError, match=r"Limit\(h, upper"):
        rc.MPC(model, 1.0, 5, rc.Track("h", 1), limits=model["h"] <= 1.5)


def test_a_method_needs_its_parentheses(model):
    with pytest.raises(TypeError, match=r"method=RTI\(\)"):
        rc.MPC(model, 1.0, 5, rc.Track("h", 1), method=rc.RTI)


def test_bounds_are_not_a_pair_for_each_element():
    with pytest.raises(ValueError, match="not as a pair for each element"):
        rc.Model().state("c", [1.0, 1.0], bounds=[(0, 2), (0, 3)])


def test_a_reading_is_not_a_state(mpc):
    with pytest.raises(ValueError, match="that is the model's algebraic variable"):
        mpc.step({"pH": 7.0})
    with pytest.raises(ValueError, match="needs estimator="):
        rc.simulate(mpc, 2, noise={"pH": 0.1})


def test_save_does_not_pass_an_archive_off_as_a_table(mpc, tmp_path):
    with pytest.raises(ValueError, match="to_csv"):
        rc.simulate(mpc, 2).save(tmp_path / "run.csv")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("root", [rc.sqrt, lambda h: h / (h**2 + 1e-4) ** 0.25], ids=["plain", "smoothed"])
def test_two_tanks_can_be_run_empty(root):
    m = rc.Model()
    upper, lower = (m.state(name, 0.0, bounds=(0, 20)) for name in ("upper", "lower"))
    m.ode(upper, 0.07 * m.input("v", 3.0, bounds=(0, 10)) - 0.11 * root(upper))
    m.ode(lower, 0.11 * (root(upper) - root(lower)))
    move = rc.MPC(m, 5.0, 10, [rc.Track("lower", 0.0), rc.Moves("v", 0.01)]).step([1.0, 1.0])
    assert np.isclose(move.u["v"], 0, atol=1e-6)


def test_a_controller_that_cannot_use_an_estimated_disturbance_warns(model, mpc):
    estimate = rc.EKF(model.with_disturbances(inputs=["q"]), 1.0, {"h": 0.01}).step({"h": 1.0})
    with pytest.warns(RuntimeWarning, match="no q_disturbance"):
        mpc.step(estimate)
