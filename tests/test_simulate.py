"""The closed loop against closed forms. Most use x' = u with a deadbeat controller: u = (r - x) / dt."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import recede as rc


def integrator(x0=1.0, discrete=False):
    m = rc.Model(discrete=discrete)
    x, u = m.state("x", x0), m.input("u", 0.0)
    rate = m.parameter("gain", 1.0) * u + m.parameter("d", 0.0)
    m.next(x, x + rate) if discrete else m.ode(x, rate)
    return m


def deadbeat(m, setpoint=0.0, dt=1.0, **options):
    return rc.MPC(m, dt=dt, horizon=1, cost=rc.Track("x", setpoint), **options)


def close(actual, expected, tolerance=1e-7):
    assert_allclose(actual, expected, atol=tolerance, rtol=0)


def test_a_plant_with_half_the_gain_halves_the_error_each_sample():
    m = integrator()
    mpc = deadbeat(m, dt=0.5)
    done = []
    run = rc.simulate(mpc, steps=4, plant=m.replace(gain=0.5), progress=done.append)
    close(run.time, [0, 0.5, 1, 1.5, 2])
    close(run["x"], 0.5 ** np.arange(5))
    close(run["u"], [-2, -1, -0.5, -0.25, -0.25])
    close(run.costs["Track(x)"], np.cumsum([0, 1 / 4, 1 / 16, 1 / 64, 1 / 256]))
    assert run["gain"].tolist() == [0.5] * 5 and run.moves["ok"].tolist() == [True] * 4
    assert done == [1, 2, 3, 4] and mpc.time == 0


def test_the_run_takes_over_the_controllers_clock_parameters_and_last_input():
    mpc = deadbeat(integrator(), setpoint=lambda t: t)
    mpc.update(parameters={"gain": 2.0})
    assert mpc.step({"x": 0.0}, time=10.0).u["u"] == pytest.approx(5.5)
    run = rc.simulate(mpc, steps=2, x0={"x": 11.0})
    close(run.time, [11, 12, 13])
    close(run["x"], [11, 12, 13])
    close(rc.simulate(mpc, steps=1, x0=[0.0], delay=1.0)["x"], [0, 11])


def test_a_disturbance_is_unknown_and_a_measured_one_is_known_without_preview():
    step = {"d": rc.Schedule({0: 0, 2: 0.3})}
    mpc = rc.MPC(integrator(0.0), dt=1, horizon=3, cost=rc.Track("x", 0))
    close(rc.simulate(mpc, 4, disturbances=step)["x"], [0, 0, 0, 0.3, 0.3])
    close(rc.simulate(mpc, 4, measured=step)["x"], 0)
    smooth = rc.MPC(integrator(0.0), dt=1, horizon=3, cost=[rc.Track("x", 0), rc.Moves("u", 1)])
    run = rc.simulate(smooth, 4, measured=step)
    close(run["u"][:2], 0)
    assert run["u"][2] < -0.1 and run["d"].tolist() == [0, 0, 0.3, 0.3, 0.3]


def test_noise_is_seeded_and_on_the_readings_alone():
    mpc = deadbeat(integrator(0.0))
    run, again, other = (rc.simulate(mpc, 200, noise={"x": 0.1}, seed=seed) for seed in (1, 1, 2))
    noise = run.readings["x"] - run["x"]
    close(run["x"][1:], -noise[:-1])
    assert noise.std() == pytest.approx(0.1, rel=0.2)
    assert np.array_equal(run["x"], again["x"]) and not np.allclose(run["x"], other["x"])


def test_a_known_future_set_point_is_logged_on_the_same_clock():
    m = rc.Model(discrete=True)
    x = m.state("x", 0.0)
    m.next(x, x + m.input("u", 0.0, bounds=(-1, 1)))
    mpc = rc.MPC(m, dt=1, horizon=5, cost=rc.Track("x", rc.Schedule({0: 0, 10: 3})))
    run = rc.simulate(mpc, 14)
    close(run["x"][8:12], [0, 1, 2, 3], 1e-6)
    assert run.setpoints["x"].tolist() == [0] * 10 + [3] * 5
    assert run.cost == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize("delay", [0, 0.03])
def test_each_algebraic_value_belongs_to_its_own_row(delay):
    m = rc.Model()
    x, u, z = m.state("x", 10.0), m.input("u", 0.0, bounds=(-5, 5)), m.algebraic("z")
    w, d = m.algebraic("w"), m.parameter("d", 0.0)
    m.ode(x, u - z)
    m.equation(z**3 + z - x)
    m.equation(w - u * x - d)
    m.output("sum", z + u)
    mpc = rc.MPC(m, dt=0.1, horizon=5, cost=[rc.Track("x", 9), rc.Moves("u", 0.1)])
    run = rc.simulate(mpc, 6, disturbances={"d": lambda t: t}, delay=delay)
    assert run["z"][0] == pytest.approx(2) and np.ptp(run["u"]) > 0.5
    close(run["z"] ** 3 + run["z"], run["x"])
    close(run["w"], run["u"] * run["x"] + run.time)
    close(run["sum"], run["z"] + run["u"])


def test_the_cost_of_a_run_as_long_as_the_horizon_is_the_cost_of_the_plan():
    # Bounds that meet fix the input, so that every later plan agrees with the first.
    m = rc.Model()
    x, u = m.state("x", [1.0, 2.0]), m.input("u", 0.0)
    m.ode(x, [x[1], u])
    cost = [
        rc.Track("x", [0, 1], weight=[[2, 1], [1, 3]]),
        rc.Track(["u", x[0]], rc.Schedule({0: 1, 1: 2})),
        rc.Track(x[1], 5, at="integral"),
        rc.Track("x", 0, at="end"),
        rc.Moves("u", 7),
    ]
    forced = rc.Schedule({0: 1.0, 1: -2.0})
    mpc = rc.MPC(m, dt=0.5, horizon=4, cost=cost, limits=rc.Limit("u", forced, forced))
    run = rc.simulate(mpc, 4)
    assert run.costs["Moves(u)"][-1] == pytest.approx(7 * (1 + 9))
    assert run.cost == pytest.approx(mpc.step([1.0, 2.0]).cost, rel=1e-7)


@pytest.mark.parametrize(
    "setpoint", [0.5, np.sin, rc.Schedule({0: 0, 1.3: 2, 2: 1}), lambda t: float(t >= 2)]
)
def test_an_integral_cost_is_the_true_integral(setpoint):
    cost = [rc.Track("x", setpoint, weight=3, at="integral"), rc.Track("u", 0, weight=0.1, at="integral")]
    run = rc.simulate(rc.MPC(integrator(), dt=1, horizon=3, cost=cost), 3, delay=0)

    def rate(t):
        return 3 * (np.interp(t, run.time, run["x"]) - (setpoint(t) if callable(setpoint) else setpoint)) ** 2

    expected = quad(rate, 0, 3, points=[1, 1.3, 2])[0] + 0.1 * np.sum(run["u"][:-1] ** 2)
    assert run.cost == pytest.approx(expected, rel=1e-7)


def test_an_economic_cost_adds_up_the_quantity_itself():
    m = integrator()
    cost = [
        rc.Track("x", 0),
        rc.Minimize("x", at="integral", weight=-2, name="sales"),
        rc.Minimize("u", weight=3),
    ]
    run = rc.simulate(rc.MPC(m, dt=0.5, horizon=3, cost=cost, method=rc.Ipopt()), 3)
    assert run.costs["sales"][-1] == pytest.approx(-2 * np.trapezoid(run["x"], run.time))
    assert run.costs["Minimize(u)"][-1] == pytest.approx(3 * run["u"][:-1].sum())


def test_a_plant_with_more_in_it_is_matched_by_name():
    plant = rc.Model()
    plant.state("spare", [1.0, 2.0])
    plant.ode("spare", [0, 0])
    bias, u, millimetres = plant.input("bias", 0.25), plant.input("u", 0.0), plant.state("mm", 1000.0)
    plant.ode(millimetres, 1000 * (u + bias))
    plant.output("x", millimetres / 1000)
    run = rc.simulate(deadbeat(integrator()), 2, plant=plant)
    close(run["x"], [1, 0.25, 0.25])
    assert run.cost == pytest.approx(2 * 0.25**2)


def test_violations_are_those_of_the_plant_after_the_start():
    limits = [rc.Limit("x", upper=0.1, soft=100, name="ceiling"), rc.Limit("x", lower=-1)]
    mpc = deadbeat(integrator(5.0), limits=limits)
    assert rc.simulate(mpc, 3).violations == {}
    assert rc.simulate(mpc, 3, disturbances={"d": 0.4}).violations == {"ceiling": pytest.approx(0.3)}


def failing(**options):
    mpc = deadbeat(integrator(0.0), limits=[rc.Limit("x", upper=1), rc.Limit("u", -1, 1)], **options)
    return rc.simulate(mpc, 6, disturbances={"d": rc.Schedule({0: 0, 2: 2.5, 3: -1, 4: 0})})


def test_a_failed_solve_carries_the_run_so_far():
    with pytest.raises(rc.SolveError) as caught:
        failing()
    run = caught.value.run
    close(run["x"], [0, 0, 0, 2.5])
    assert run.moves["ok"].tolist() == [True, True, True, False] and "x" in run.moves["message"][-1]


def test_with_a_fallback_the_loop_goes_on():
    run = failing(on_failure="fallback")
    assert run.moves["ok"].tolist() == [True, True, True, False, True, True] and run.failures == 1
    close(run["x"][-1], 0)


def test_a_plant_that_blows_up_carries_the_run_so_far():
    plant = rc.Model()
    x = plant.state("x", 0.4)
    plant.input("u", 0.0)
    plant.ode(x, x**2)
    with pytest.raises(ValueError, match="equation for x") as caught:
        rc.simulate(deadbeat(integrator()), 5, plant=plant)
    close(caught.value.run["x"], [0.4, 1 / 1.5, 2], 1e-6)


@pytest.mark.parametrize(
    ("delay", "x", "u", "read_at"),
    [
        (0.25, [1, 0.25, -0.1875, -0.109375], [-1, -0.25, 0.1875, 0.1875], [0, 1, 2]),
        (1.0, [1, 1, 0, -1], [0, -1, -1, 0], [0, 1, 2]),
        (1.5, [1, 1, 0.5, -0.5], [0, -1, -1, -1], [0, 2]),
        (99.0, [1, 1, 1, 1], [0, 0, 0, 0], [0]),
    ],
)
def test_the_old_input_is_held_during_a_delay(delay, x, u, read_at):
    run = rc.simulate(deadbeat(integrator()), 3, delay=delay)
    close(run["x"], x)
    close(run["u"], u)
    assert run.moves["time"].tolist() == read_at and set(run.moves["delay"]) == {delay}


def test_a_discrete_plant_takes_a_late_input_at_the_next_sample():
    close(rc.simulate(deadbeat(integrator(discrete=True)), 3, delay=0.1)["x"], [1, 1, 0, -1])


def test_a_measured_delay_is_the_feedback_time_in_the_models_unit():
    run = rc.simulate(deadbeat(integrator()), 1, delay="measured", time_unit=60)
    delay = run.moves["feedback_time"][0] / 60
    assert run.moves["delay"][0] == pytest.approx(delay) and delay > 0
    close(run["x"][1], delay, 1e-9)


def other_plant(state, input, value=0.0):
    m = rc.Model()
    x = m.state(state, value)
    m.ode(x, m.input(input, 0.0) - x)
    return m


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mpc": integrator()}, "needs a controller"),
        ({"mpc": None, "plant": integrator()}, "use replay"),
        ({"estimator": rc.EKF}, "not <class .*EKF"),
        ({"steps": 0}, "at least 1"),
        ({"steps": 2.5}, "whole number"),
        ({"x0": {"x": np.nan}}, "'x'"),
        ({"x0": {"y": 1}}, "no state named 'y'"),
        ({"plant": "tank"}, "plant must be a Model"),
        ({"plant": other_plant("y", "u")}, "reads x"),
        ({"plant": other_plant("x", "v")}, "sets u"),
        ({"plant": other_plant("x", "u", [0, 0])}, "size 1 in the controller but 2"),
        ({"disturbances": {"gian": 1}}, "Did you mean 'gain'"),
        ({"disturbances": {"d": lambda t: np.nan if t > 1 else 0}}, "parameter d at time 2"),
        ({"disturbances": [1]}, "dict"),
        ({"measured": {"gian": 1}}, "parameter of the controller"),
        ({"measured": {"d": 1}, "disturbances": {"d": 1}}, "both"),
        ({"noise": {"x": -1}}, "standard deviation"),
        ({"noise": {"u": 1}}, "no state named 'u'"),
        ({"noise": 0.1}, "dict"),
        ({"seed": -1}, "seed"),
        ({"delay": -1}, "negative"),
        ({"delay": "real"}, '"measured"'),
        ({"time_unit": 0}, "time_unit"),
        ({"progress": "bar"}, "progress"),
    ],
)
def test_bad_input_is_refused_before_the_first_sample(arguments, message):
    done = []
    with pytest.raises((ValueError, TypeError), match=message):
        rc.simulate(**{"mpc": deadbeat(integrator()), "steps": 3, "progress": done.append} | arguments)
    assert done == []
