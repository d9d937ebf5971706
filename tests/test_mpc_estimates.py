"""What a controller takes from an estimate. With x+ = x + u + d and one step, u = 1 - x - d."""

import warnings

import pytest
from small_plants import for_methods, integrator, near

import recede as rc
from recede.control.access import rebuilt, regulator_of
from recede.lowering.engine import Engine


def estimates(model, first=0.0):
    ekf = rc.EKF(model, 1, {"x": 0.01}, {}, {"x": 0.01, **({} if "d_disturbance" in model else {"d": 1})})
    return [ekf.step([y], [0], first + k) for k, y in enumerate((0, 0.3, 0.8, 1.0))]


def controller(method=None, setpoint=1, model=None):
    return rc.MPC(model or integrator(), 1, 1, rc.Track("x", setpoint), method=method)


def native_preparations(monkeypatch):
    calls, run = [], Engine.run
    monkeypatch.setattr(Engine, "run", lambda engine, call: calls.append(call) or run(engine, call))
    return calls


@for_methods()
def test_estimated_parameters_count_at_once_however_the_step_is_split(method):
    whole, split = controller(method), controller(method)
    for estimate in estimates(integrator()):
        split.prepare()
        wanted = near(1 - estimate.x["x"] - estimate.x["d"])
        assert whole.step(estimate).u["u"] == wanted and split.feedback(estimate).u["u"] == wanted


@for_methods("rti", "predicted")
def test_parameters_given_to_prepare_prevail_and_keep_the_feedback_short(method, monkeypatch):
    whole, split, calls = controller(method), controller(method), native_preparations(monkeypatch)
    last, *others = estimates(integrator())
    whole.step(last), split.step(last)
    for estimate in others:
        wanted = near(1 - estimate.x["x"] - last.x["d"])
        assert whole.step(estimate, parameters=last.parameters).u["u"] == wanted
        split.prepare(parameters=last.parameters)
        calls.clear()
        assert split.feedback(estimate).u["u"] == wanted and not calls
        last = estimate
    split.update(parameters={"d": 7.0})
    assert split.step(last).u["u"] == near(1 - last.x["x"] - last.x["d"])


@for_methods("rti", "predicted")
def test_a_parameter_estimated_as_a_disturbance_counts_at_once_in_a_short_feedback(method, monkeypatch):
    model = integrator().with_disturbances(parameters=["d"])
    mpc, calls = controller(method, model=model), native_preparations(monkeypatch)
    for estimate in estimates(model):
        mpc.prepare()
        calls.clear()
        assert mpc.feedback(estimate).u["u"] == near(1 - estimate.x["x"] - estimate.x["d_disturbance"])
        assert not calls


def test_a_rebuilt_controller_has_forgotten_the_estimate():
    mpc = controller()
    mpc.step(estimates(integrator())[-1])
    assert regulator_of(rebuilt(mpc)).goals.parameter_values([0]) == 0


def by_step(mpc, estimate, time):
    mpc.step(estimate, time=time)


def by_phases(mpc, estimate, time):
    mpc.prepare(time=time)
    mpc.feedback(estimate)


def by_feedback(mpc, estimate, time):
    mpc.feedback(estimate) if time is None else by_phases(mpc, estimate, time)


@pytest.mark.parametrize("send", [by_step, by_phases, by_feedback])
def test_clocks_that_differ_are_pointed_out_once_if_time_matters(send):
    late, timed = estimates(integrator(), first=100.0), rc.Schedule({0: 1, 50: 2})

    def run(mpc, told):
        with warnings.catch_warnings(record=True, action="always") as caught:
            for estimate in late:
                send(mpc, estimate, estimate.time if told else None)
        return [(str(each.message), each.filename) for each in caught]

    ((text, file),) = run(controller(setpoint=timed), False)
    assert "time 100" in text and "time=estimate.time" in text and file == __file__
    assert not run(controller(setpoint=timed), True) and not run(controller(), False)
