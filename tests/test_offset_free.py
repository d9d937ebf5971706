"""Estimator, target and regulator in one loop, and what a run keeps of them."""

import warnings

import numpy as np
import pytest

import recede as rc
from recede.cases import coupled_columns
from recede.loop.plot import plot_runs


def lag(gain=1.0, load=0.0, upper=None):
    m = rc.Model()
    x, u = m.state("x", 0.0), m.input("u", 0.0, bounds=(None, upper))
    m.ode(x, m.parameter("gain", gain) * u - x - m.parameter("load", load))
    m.output("y", x)
    return m


PLANT = lag(0.8, 0.3)


def offset_free(m, setpoint=1.0, sensor="x", **options):
    cost = [rc.Track(sensor), rc.Track("u", weight=0.1)]
    return rc.MPC(m, 0.2, 20, cost, target=rc.SteadyTarget({sensor: setpoint}), **options)


@pytest.mark.parametrize("estimator", [rc.EKF, rc.MHE])
@pytest.mark.parametrize(
    ("where", "sensor"),
    [
        ({"inputs": ["u"]}, "x"),
        ({"outputs": ["x"]}, "x"),
        ({"outputs": ["y"]}, "y"),
        ({"parameters": ["load"]}, "y"),
    ],
)
def test_a_wrong_model_leaves_no_offset(estimator, where, sensor):
    m = lag().with_disturbances(**where)
    mpc, watcher = offset_free(m, sensor=sensor), estimator(m, 0.2, {sensor: 0.01})
    with warnings.catch_warnings(action="error"):
        run = rc.simulate(mpc, 100, plant=PLANT, estimator=watcher, noise={})
    assert (run["x"][-1], run["u"][-1]) == pytest.approx((1.0, 1.625), abs=1e-5)


@pytest.mark.parametrize(
    "method",
    [None, rc.InteriorPoint(), rc.RTI(), rc.RTI("frozen"), rc.RTI("auto"), rc.AdvancedStep()],
    ids=str,
)
def test_a_set_point_out_of_reach_is_reported_and_winds_nothing_up(method):
    m = lag(upper=1.5).with_disturbances(inputs=["u"])
    mpc, ekf = offset_free(m, method=method, terminal="lqr"), rc.EKF(m, 0.2, {"x": 0.01})
    x, u, path = 0.0, 0.0, []
    for k in range(140):
        if k == 80:
            assert (x, u) == pytest.approx((0.9, 1.5), abs=1e-4)
            assert path[-1].target.limits == ("u",) and "upper bound on u of 1.5" in path[-1].message
            mpc.update(setpoints={"x": 0.5})
        path.append(mpc.step(ekf.step({"x": x}, {"u": u})))
        u = path[-1].u["u"]
        x += (0.8 * u - 0.3 - x) * -np.expm1(-0.2)
    assert path[80].u["u"] < 1 and path[-1].target.reachable
    assert (x, u) == pytest.approx((0.5, 1.0), abs=1e-4)


def test_linear_control_of_a_nonlinear_plant_leaves_no_offset():
    plant = rc.Model()
    x, u = plant.state("x", 1.0), plant.input("u", 1.0)
    plant.ode(x, u - x**2)
    m = plant.linearize().with_disturbances(inputs=["u"])
    run = rc.simulate(offset_free(m, 1.5), 80, plant=plant, estimator=rc.EKF(m, 0.2, {"x": 0.01}), noise={})
    assert (run["x"][-1], run["u"][-1], run["u_disturbance"][-1]) == pytest.approx(
        (1.5, 2.25, -0.25), abs=1e-5
    )


def test_the_columns_hold_their_purities_through_an_unmeasured_feed_change():
    plant = coupled_columns.model()
    m, rest = plant.with_disturbances(parameters=["zA", "zB"]), plant.steady_state()
    purities = {name: rest[name] for name in ("methanol", "ethanol", "propanol")}
    cost = [
        rc.Track(list(purities), weight=100, at="integral"),
        rc.Track(["D1", "D2", "V"], weight=10, at="integral"),
    ]
    mpc = rc.MPC(m, 300.0, [300.0] + [900.0] * 4, cost, method=rc.RTI(), target=rc.SteadyTarget(purities))
    ekf = rc.EKF(m, 300.0, dict.fromkeys(["xA[15]", "xA[25]", "xB[5]", "xB[15]", "xB[46]"], 1e-3))
    feed = coupled_columns.DISTURBED_FEED
    run = rc.simulate(mpc, 35, plant=plant, estimator=ekf, disturbances=feed, seed=1)
    needed, held = plant.steady_state(feed | purities), plant.steady_state(feed)
    assert max(abs(held[name] - value) for name, value in purities.items()) > 0.05
    assert {name: run[name][-10:].mean() for name in purities} == pytest.approx(purities, abs=1e-3)
    assert run["zA_disturbance"][-10:].mean() == pytest.approx(-0.1, abs=1e-3)
    assert run["D1"][-10:].mean() == pytest.approx(needed["D1"], rel=0.01)


def test_estimated_parameters_reach_the_controller_until_a_reset():
    mpc, ekf = offset_free(lag()), rc.EKF(lag(), 0.2, {"x": 1e-6}, prior={"load": 1.0})
    ekf.step([0.0])
    estimate = ekf.step([0.3 * np.expm1(-0.2)], [0.0])
    assert mpc.step(estimate).target["u"] == pytest.approx(1.3)
    mpc.prepare()
    assert mpc.feedback(estimate).target["u"] == mpc.step([0.0]).target["u"] == pytest.approx(1.3)
    mpc.reset()
    assert mpc.step([0.0]).target["u"] == pytest.approx(1.0)
    with pytest.raises(ValueError, match="estimate has no value for state 'u_disturbance'"):
        offset_free(lag().with_disturbances(inputs=["u"])).step(estimate)


@pytest.fixture(scope="module")
def pair():
    m = lag().with_disturbances(inputs=["u"])
    return offset_free(m, terminal="lqr"), rc.EKF(m, 0.2, {"y": 0.02})


def test_the_run_logs_what_the_estimator_read_and_made_of_it(pair):
    mpc, ekf = pair
    run = rc.simulate(mpc, 60, plant=PLANT, estimator=ekf, seed=4)
    assert mpc.time == ekf.time == 0
    errors = run.readings["y"] - run["y"]
    assert errors == pytest.approx(0.02 * np.random.default_rng(4).standard_normal(61))
    again = rc.EKF(lag().with_disturbances(inputs=["u"]), 0.2, {"y": 0.02})
    for k, reading in enumerate(run.readings["y"]):
        estimate = again.step([reading], [run["u"][k - 1] if k else 0.0])
        assert (run.estimates["x"][k], run.std["x"][k]) == pytest.approx((estimate.x["x"], estimate.std["x"]))
    assert run.targets["u"][:-1] == pytest.approx(1 - run.estimates["u_disturbance"][:-1])
    deviations = run["x"][1:] - 1, (run["u"] - run.targets["u"])[:-1]
    assert run.cost == pytest.approx(deviations[0] @ deviations[0] + 0.1 * deviations[1] @ deviations[1])


def test_files_tables_and_plots_cover_estimates_and_targets(pair, tmp_path):
    run = rc.simulate(pair[0], 5, plant=PLANT, estimator=pair[1], seed=0)
    run.save(tmp_path / "run.npz")
    table = rc.load_run(tmp_path / "run.npz").to_pandas()
    assert table.equals(run.to_pandas()) and table["estimator.ok"].all()
    for column, values in {
        "reading.y": run.readings["y"],
        "estimate.x": run.estimates["x"],
        "std.x": run.std["x"],
        "target.u": run.targets["u"],
    }.items():
        assert np.array_equal(table[column], values)
    figure = run.plot(path=tmp_path / "run.png")
    assert [axes.get_ylabel() for axes in figure.axes] == ["x", "u", "u_disturbance"]
    assert {"plant", "reading", "estimate", "target", "set point"} <= {
        t.get_text() for t in figure.legends[0].texts
    }


def test_an_integral_cost_follows_the_target():
    mpc = rc.MPC(
        lag(),
        0.2,
        5,
        rc.Track("u", at="integral"),
        target=rc.SteadyTarget({"x": 2.0}),
        limits=rc.RateLimit("u", 0.5),
    )
    assert rc.simulate(mpc, 5).cost == pytest.approx(0.2 * (1.5**2 + 1 + 0.5**2), abs=1e-6)


def test_the_estimator_is_told_delayed_inputs_and_measured_parameters():
    m = rc.Model()
    m.ode(m.state("x", 0.0), m.input("u", 0.0) - m.parameter("load", 0.0))
    mpc, ekf = rc.MPC(m, 1.0, 3, [rc.Track("x", 1.0), rc.Moves("u")]), rc.EKF(m, 1.0, {"x": 1.0})
    for delay in (0.4, 1.5):
        run = rc.simulate(
            mpc, 8, estimator=ekf, noise={}, delay=delay, measured={"load": rc.Schedule({0: 0, 3: 0.2})}
        )
        assert run.estimates["x"] == pytest.approx(run["x"], abs=1e-8) and run["x"].max() > 0.5


def test_the_plant_needs_only_the_inputs_and_the_sensors(pair):
    plant = rc.Model()
    level = plant.state("level", 0.0)
    plant.ode(level, (0.7 * plant.input("u", 0.0) - level) / 1.3)
    with pytest.raises(ValueError, match="estimator reads y"):
        rc.simulate(pair[0], 1, plant=plant, estimator=pair[1])
    plant.output("y", level)
    run = rc.simulate(pair[0], 100, plant=plant, estimator=pair[1], noise={"y": 0})
    assert run["level"][-1] == pytest.approx(1.0, abs=1e-5) == run.estimates["x"][-1]


def test_an_estimator_can_watch_a_plant_without_a_controller():
    ekf = rc.EKF(lag(), 0.2, {"x": 1e-3}, prior={"load": 1.0})
    run = rc.simulate(None, 30, plant=PLANT, estimator=ekf, seed=0)
    assert run["x"] == pytest.approx(0.3 * np.expm1(-run.time), abs=1e-8) and not len(run.moves["time"])
    assert run.estimates["load"][-1] == pytest.approx(0.3, abs=4 * run.std["load"][-1])


def test_compared_estimators_are_drawn_against_one_plant(tmp_path):
    runs = {
        str(load): rc.simulate(
            None, 4, estimator=rc.EKF(lag(load=load), 0.2, {"x": 1.0}), plant=PLANT, noise={}
        )
        for load in (0.0, 1.0)
    }
    lines = plot_runs(runs, "x", tmp_path / "both.png").axes[0].lines
    expected = [runs["0.0"]["x"], *(run.estimates["x"] for run in runs.values())]
    assert np.array_equal([line.get_ydata() for line in lines], expected)


def test_a_failed_estimate_stops_the_run_and_is_marked():
    m = rc.Model()
    x = m.state("x", 1.0)
    m.ode(x, m.input("u", 1.0) - rc.sqrt(x))
    mpc, plant = rc.MPC(m, 0.2, 3, rc.Track("x", 1.0), on_failure="fallback"), lag(load=30.0).replace(x=1.0)
    with pytest.raises(rc.SolveError) as error:
        rc.simulate(mpc, 9, plant=plant, estimator=rc.EKF(m, 0.2, {"x": 0.01}, {"x": 1.0}))
    run = error.value.run
    assert not run.estimator["ok"][-1] and len(run.estimates["x"]) == len(run.time) < 9


def test_loops_that_do_not_fit_together_are_refused(pair):
    mpc, ekf = pair
    for options, error, text in [
        ({"estimator": "ekf"}, TypeError, "EKF"),
        ({"estimator": rc.EKF(lag(), 0.1, {"x": 1})}, ValueError, "dt = 0.1"),
        ({"estimator": rc.EKF(lag(), 0.2, {"x": 1})}, ValueError, "u_disturbance"),
        ({"estimator": ekf, "noise": {"x": 1}}, ValueError, "no sensor named 'x'"),
    ]:
        with pytest.raises(error, match=text):
            rc.simulate(mpc, 1, **options)
