"""The rules of an estimator's step: instants, gaps, names, bad input and failures."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import recede as rc

KINDS = {
    "ekf": rc.EKF,
    "mhe": lambda *a, **k: rc.MHE(*a, window=3, **k),
    "rti": lambda *a, **k: rc.MHE(*a, window=3, method=rc.RTI(), **k),
    "advanced": lambda *a, **k: rc.MHE(*a, window=3, method=rc.AdvancedStep(), **k),
    "interior": lambda *a, **k: rc.MHE(*a, window=3, method=rc.InteriorPoint(), **k),
}


@pytest.fixture(params=KINDS)
def make(request):
    return KINDS[request.param]


def integrator(**bounds):
    m = rc.Model()
    m.ode(m.state("x", 0.0, **bounds), m.input("u", 0.0))
    m.output("y", m["x"])
    return m


def tank(level=0.3):
    m = rc.Model()
    h, q, k = m.state("h", level, bounds=(0, 2)), m.input("q", 0.5), m.parameter("k", 0.4)
    out = m.algebraic("out", 0.2)
    m.ode(h, (q - out) / 2)
    m.equation(out - k * rc.sqrt(h))
    m.output("level", h)
    return m


def tank_levels(count, start=0.3, k=0.5):
    rate = lambda _, h: (0.5 - k * np.sqrt(h)) / 2  # noqa: E731
    return solve_ivp(rate, (0, count), [start], t_eval=np.arange(count), rtol=1e-10, atol=1e-12).y[0]


def test_each_reading_meets_the_input_held_before_it(make):
    estimator = make(integrator(), 1.0, {"y": 0.1}, {"x": 0.1}, {"x": 1.0})
    for time, (u, y) in enumerate(zip([None, 1, 1, -2, 0], [0, 1, 2, 0, 0], strict=True)):
        estimate = estimator.step({"y": y}, u if u is None else {"u": u})
        assert (estimate.time, estimate.ok, estimate.status) == (time, True, "solved")
        assert estimate.x["x"] == pytest.approx(y, abs=1e-8)
        assert estimate.residuals["y"] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    "first",
    [{"a": 2, "b": None}, {"a": 2.0, "b": np.nan}, {"a": 2}, [2, None], pd.Series({"b": None, "a": 2})],
)
def test_a_silent_sensor_is_neither_zero_nor_its_old_value(make, first):
    m = rc.Model()
    for name in "ab":
        m.ode(m.state(name, 0.0), 0)
    estimator = make(m, 1.0, {"a": 1, "b": 1}, {}, {"a": 1, "b": 1})
    for y in (first, None, {}, [np.nan, np.nan], None):
        estimate = estimator.step(y)
        assert estimate.x == pytest.approx({"a": 1, "b": 0}, abs=1e-8)
        assert estimate.std == pytest.approx({"a": 0.5**0.5, "b": 1})
    assert estimator.step({"b": 4}).x == pytest.approx({"a": 1, "b": 2}, abs=1e-8)


@pytest.mark.parametrize("scheme", [None, rc.RK4(), rc.Radau(tol=1e-6)])
def test_each_algebraic_variable_belongs_to_the_state_beside_it(make, scheme):
    m = rc.Model()
    x, u, z = m.state("x", 10.0), m.input("u", 0.0), m.algebraic("z")
    m.ode(x, u - z)
    m.equation(z**3 + z - x)
    estimator = make(m, 0.5, {"z": 0.01}, {"x": 0.1}, {"x": 1.0}, discretization=scheme)
    assert estimator.step({"z": 2.0}).x == pytest.approx({"x": 10, "z": 2})
    for reading in (1.95, 1.8, None, 1.7, 1.6):
        values = estimator.step({"z": reading}, {"u": 0.0}).x
        assert values["z"] ** 3 + values["z"] == pytest.approx(values["x"], abs=1e-8)
        assert reading is None or abs(values["z"] - reading) < 0.06


def test_an_algebraic_variable_stays_on_its_branch(make):
    m = rc.Model()
    x, z = m.state("x", 0.0), m.algebraic("z", 0.1)
    m.ode(x, 1)
    m.equation(rc.sin(z - x))
    estimator = make(m, 0.4, {"x": 0.1}, {}, {"x": 0.1})
    assert [estimator.step(None).x["z"] for _ in range(20)] == pytest.approx(0.4 * np.arange(20), abs=1e-7)


def test_a_parameter_named_in_the_prior_is_estimated(make):
    estimator = make(tank(), 1.0, {"level": 0.01}, {"h": 0.001}, {"h": 0.5, "k": 0.2})
    estimates = [estimator.step({"level": h}, {"q": 0.5}) for h in tank_levels(25)]
    last = estimates[-1]
    assert last.x["k"] == pytest.approx(0.5, abs=1e-3)
    assert (set(last.x), set(last.std)) == ({"h", "k", "out", "level"}, {"h", "k"})
    assert (last.states, last.parameters) == ({"h": last.x["h"]}, {"k": last.x["k"]})
    assert last.std["k"] < 0.005 < estimates[2].std["k"] < estimates[0].std["k"] == pytest.approx(0.2)
    with pytest.raises(ValueError, match="k is estimated"):
        estimator.step({"level": 1.0}, {"q": 0.5}, parameters={"k": 0.3})


def test_an_empty_tank_is_no_obstacle(make):
    estimator = make(tank(0.0), 1.0, {"level": 0.01}, {"h": 0.01}, {"h": 0.1})
    for h in tank_levels(8, 1e-12, 0.4):
        assert estimator.step({"level": h}, {"q": 0.5}).x["h"] == pytest.approx(h, abs=2e-3)


def test_known_parameters_hold_from_their_instant_on(make):
    m = rc.Model()
    x, d, ramp = m.state("x", 0.0), m.parameter("d", 1.0), m.parameter("ramp", rc.Schedule({0: 0, 3: 100}))
    m.ode(x, d + ramp + 2 * m.time)
    m.output("y", x + d)
    estimator = make(m, 1.0, {"y": 0.1}, {}, {})
    told = [(0, None), (1, {"d": 10.0}), (2, None), (5, {"d": 0.0}), (6, None)]
    values = [estimator.step(None, time=time, parameters=parameters).x for time, parameters in told]
    assert [each["x"] for each in values] == pytest.approx([0, 2, 15, 266, 377])
    assert [each["y"] - each["x"] for each in values] == pytest.approx([1, 10, 10, 0, 0])


def test_sensors_may_be_elements_expressions_and_correlated(make):
    m = rc.Model(discrete=True)
    x = m.state("x", [0.0, 0.0])
    m.next(x, x)
    both = x[0] + x[1]
    estimator = make(m, 1.0, {("x[0]", both): [[1.0, 0.5], [0.5, 1.0]]}, prior={"x[0]": 1, "x[1]": 2})
    assert list(estimator.sensors.values()) == pytest.approx([1, 1])
    c, weight = np.array([[1, 0], [1, 1]]), np.linalg.inv([[1.0, 0.5], [0.5, 1.0]])
    covariance = np.linalg.inv(np.diag([1, 0.25]) + c.T @ weight @ c)
    estimate = estimator.step({both: 3.0, "x[0]": 1.0})
    np.testing.assert_allclose(estimate.x["x"], covariance @ c.T @ weight @ [1, 3], atol=1e-8)
    np.testing.assert_allclose(estimate.covariance, covariance, atol=1e-12)


def test_a_wide_prior_and_a_fine_sensor_lose_no_variance(make):
    estimator = make(integrator(), 1.0, {"y": 1e-4}, {}, {"x": 1e4})
    for count in range(1, 8):
        estimate = estimator.step({"y": 5.0}, {"u": 0.0})
        assert estimate.x["x"] == pytest.approx(5, abs=1e-8)
        assert estimate.std["x"] == pytest.approx(1e-4 / count**0.5, rel=1e-6)


BAD_STEPS = [
    ({"y": {"levl": 1.0}}, ValueError, "no sensor named 'levl'. Did you mean 'level'"),
    ({"y": {"level": np.inf}}, ValueError, "reading of level is infinite"),
    ({"y": {"level": "high"}}, TypeError, "reading of level"),
    ({"y": [1.0, 2.0]}, ValueError, "level needs 1 value"),
    ({"u": None}, ValueError, "input 'q'"),
    ({"u": {}}, ValueError, "input 'q'"),
    ({"u": {"q": np.nan}}, ValueError, "input 'q' is nan"),
    ({"u": {"q": None}}, TypeError, "input 'q'"),
    ({"time": -1.0}, ValueError, "Time must move on"),
    ({"time": np.nan}, ValueError, "time"),
    ({"time": 1e300}, ValueError, "over 10000 samples"),
    ({"parameters": {"K": 1.0}}, ValueError, "Did you mean 'k'"),
    ({"parameters": {"k": lambda time: np.nan}}, ValueError, "parameter k"),
]


def test_bad_calls_and_repeated_preparations_change_nothing(make):
    tried, clean = (make(tank(), 1.0, {"level": 0.01}, {"h": 0.01}, {"h": 0.5}) for _ in range(2))
    for k, h in enumerate(tank_levels(7)):
        good = {"y": {"level": h}, "u": {"q": 0.5}}
        for change, error, message in BAD_STEPS if k else ():
            with pytest.raises(error, match=message):
                tried.step(**good | change)
        tried.prepare({"q": 0.1}, time=k + 3.0)
        tried.prepare({"q": 0.9}, time=k + 0.2)
        tried.prepare(good["u"], time=k)
        tried.prepare()
        ours, theirs = tried.feedback(good["y"]), clean.step(**good)
        assert ours.time == theirs.time == k
        assert ours.x == pytest.approx(theirs.x, abs=1e-8)
        assert ours.std == pytest.approx(theirs.std, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"prior": {"hh": 1}}, ValueError, "Did you mean 'h'"),
        ({"priors": {"h": 1}}, TypeError, "priors"),
        ({"prior": {"q": 1}}, ValueError, "input q"),
        ({"prior": {"h": np.inf}}, ValueError, "h in prior must be finite"),
        ({"prior": [1]}, TypeError, "prior must be a dict"),
        ({"prior": {"h": 1, ("h", "k"): 1}}, ValueError, "prior names h twice"),
        ({"prior": {("h", "k"): [[1, 2], [2, 1]]}}, ValueError, "positive semidefinite"),
        ({"prior": {"h": np.eye(2)}}, ValueError, "must be 1 by 1"),
        ({"process": {"out": 1}}, ValueError, "out is not a state"),
        ({"process": {"h": -1}}, ValueError, "h in process cannot be -1"),
        ({"sensors": {}}, ValueError, "sensors is empty"),
        ({"sensors": {"level": 0}}, ValueError, "level in sensors must be positive"),
        ({"sensors": {("level", "out"): np.ones((2, 2))}}, ValueError, "singular"),
        ({"dt": 0}, ValueError, "dt"),
        ({"window": 0}, ValueError, "window"),
        ({"arrival": "smooth"}, ValueError, "Did you mean 'smoothing'"),
        ({"huber": -1}, ValueError, "huber"),
        ({"method": "rti"}, TypeError, "method must be"),
        ({"method": rc.InteriorPoint(), "sensors": {"level": 1e-9}}, ValueError, "seven digits"),
        ({"method": rc.RTI("frozen")}, ValueError, "exact"),
        ({"method": rc.AdvancedStep(cycle=2)}, ValueError, "cycle=1"),
        ({"process_bounds": {"h": (0, 1)}}, ValueError, "noise on h, which has none"),
        ({"sensor_bounds": {"level": (1, 0)}}, ValueError, "above upper bound"),
        ({"on_failure": "ignore"}, ValueError, "on_failure"),
    ],
)
def test_a_wrong_setting_is_refused_by_name(change, error, message):
    with pytest.raises(error, match=message):
        rc.MHE(tank(), **{"dt": 1.0, "sensors": {"level": 0.01}} | change)


def test_a_discrete_model_takes_whole_samples_only(make):
    m = rc.Model(discrete=True)
    m.next(m.state("x", 1.0), 2 * m["x"])
    estimator = make(m, 0.5, {"x": 1}, {}, {"x": 1})
    estimator.step(None, time=10)
    with pytest.raises(ValueError, match=r"whole steps of dt = 0\.5"):
        estimator.step(None, time=10.75)
    estimate = estimator.step(None, time=13)
    assert (estimate.x["x"], estimate.std["x"]) == pytest.approx((64, 64))


def test_disturbances_that_cannot_be_told_apart_are_refused(make):
    with pytest.raises(ValueError, match="not detectable"):
        make(tank().with_disturbances(inputs=["q"], outputs=["level"]), 1.0, {"level": 0.01})


def test_disturbances_need_no_tuning(make):
    estimator = make(tank(1.0).with_disturbances(inputs=["q"]), 1.0, {"level": 0.01})
    last = [estimator.step({"level": 1.0}, {"q": 0.5}) for _ in range(40)][-1]
    assert last.x["q_disturbance"] == pytest.approx(-0.1, abs=1e-4)


def test_an_estimate_is_a_snapshot_and_reset_starts_again(make):
    estimator = make(tank(), 1.0, {"level": 0.01}, {"h": 0.001}, {"h": 0.5, "k": 0.2})
    late = [estimator.step([h], [0.5]) for h in tank_levels(6)]
    copy.copy(estimator).step([2.0], [0.0])
    estimator.reset()
    for h, estimate in zip(tank_levels(6), late, strict=True):
        again = pickle.loads(pickle.dumps(estimator.step([h], [0.5])))
        assert (again.time, again.x, again.std) == (estimate.time, estimate.x, estimate.std)


@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_an_impossible_reading_fails_once_and_is_left_out(kind):
    def build(**options):
        bounds = {"sensor_bounds": {"y": (-0.1, 0.1)}}
        return KINDS[kind](
            integrator(bounds=(0, 1)), 1.0, {"y": 0.1}, {"x": 0.1}, {"x": 1}, **bounds, **options
        )

    raising, quiet, spared = build(), build(on_failure="fallback"), build()
    for k in range(9):
        y, u = {"y": 5.0 if k == 4 else 0.5}, {"u": 0.0}
        expected, estimate = spared.step(None if k == 4 else y, u), quiet.step(y, u)
        if k == 4:
            with pytest.raises(rc.SolveError, match=r"No estimate keeps every bound.* at time 4") as caught:
                raising.step(y, u)
            assert caught.value.estimate.x == estimate.x
            assert estimate.status == "infeasible"
        else:
            assert raising.step(y, u).x == estimate.x
        assert (estimate.ok, estimate.time) == (k != 4, k)
        assert estimate.x == pytest.approx(expected.x, abs=1e-6)
        assert estimate.std == pytest.approx(expected.std)


def test_a_model_error_names_its_cause_and_passes(make):
    m = rc.Model()
    m.ode(m.state("x", 1.0), rc.log(m.input("u", 1.0)))
    estimator = make(m, 1.0, {"x": 0.1}, {"x": 0.1}, {"x": 1}, on_failure="fallback")
    estimates = [estimator.step({"x": 1.0}, {"u": -1.0 if k == 5 else 1.0}) for k in range(8)]
    assert [estimate.ok for estimate in estimates] == [k != 5 for k in range(8)]
    assert estimates[5].status == "model error"
    assert all(part in estimates[5].message for part in ("after time 4", "equation for x", "log"))
    assert all(estimate.x["x"] == pytest.approx(1) and 0 < estimate.std["x"] < 1 for estimate in estimates)
    assert not estimator.step({"x": 1.0}, {"u": -1.0}, time=11).ok


@pytest.mark.parametrize(
    ("options", "status"),
    [({"time_limit": 1e-9}, "time limit"), ({"method": rc.SQP(max_iterations=1)}, "iteration limit")],
)
def test_a_solve_that_is_cut_short_hands_out_the_prediction(options, status):
    mhe = rc.MHE(integrator(bounds=(None, 0.5)), 1.0, {"y": 0.1}, {"x": 0.1}, {"x": 1}, 2, **options)
    assert mhe.step({"y": 0.0}).ok
    for time, predicted in enumerate((0.2, 0.4, 0.5, 0.5), 1):
        with pytest.raises(rc.SolveError) as caught:
            mhe.step({"y": -1.0}, {"u": 0.2})
        estimate = caught.value.estimate
        assert (estimate.ok, estimate.status, estimate.time) == (False, status, time)
        assert estimate.x["x"] == pytest.approx(predicted)


def test_a_filter_says_when_a_variance_overflows():
    m = rc.Model(discrete=True)
    m.next(m.state("seen", 0.0), m["seen"])
    m.next(m.state("unseen", 0.0), 1e60 * m["unseen"])
    for kind in ("ekf", "mhe"):
        estimator = KINDS[kind](m, 1.0, {"seen": 1}, {}, {"seen": 1, "unseen": 1}, on_failure="fallback")
        estimates = [estimator.step([1.0]) for _ in range(12)]
        assert not all(estimate.ok for estimate in estimates)
        assert all(np.isfinite(list(estimate.x.values())).all() for estimate in estimates)


def test_a_row_of_a_table_is_read_by_name_in_any_order():
    import pandas as pd

    m = rc.Model(discrete=True)
    m.next([m.state("a", 0.0), m.state("b", 0.0)], [m.input("u", 0.0), m.input("v", 0.0)])
    readings, inputs = pd.DataFrame({"b": [4.0], "a": [2.0]}), pd.DataFrame({"v": [7.0], "u": [5.0]})
    for row in (
        lambda table: table,
        lambda table: table.iloc[0],
        lambda table: next(table.itertuples(False)),
    ):
        ekf = rc.EKF(m, 1.0, {"a": 1, "b": 1}, {}, {"a": 1, "b": 1})
        assert ekf.step(row(readings)).x == pytest.approx({"a": 1, "b": 2})
        assert ekf.step(None, row(inputs)).x == pytest.approx({"a": 5, "b": 7})


def test_an_estimate_is_read_by_name_and_names_the_rows_of_its_covariance():
    m = rc.Model()
    k, x = m.parameter("k", 1.0), m.state("x", [1.0, 2.0])
    m.ode(x, -k * x)
    estimate = rc.EKF(m, 1.0, {"x[0]": 1}, {}, {"k": 3, "x": [1, 2]}).step([3.0])
    variances = dict(zip(estimate.names, estimate.covariance.diagonal(), strict=True))
    assert variances == pytest.approx({"x[0]": 0.5, "x[1]": 4, "k": 9})
    assert estimate["x"] == pytest.approx([2, 2]) and "k" in estimate
    with pytest.raises(KeyError, match="Did you mean 'k'"):
        estimate["K"]


def test_a_move_in_place_of_its_inputs_is_pointed_out():
    move = rc.MPC(tank(), 1.0, 3, [rc.Track("level", 1.0)]).step({"h": 0.3})
    with pytest.raises(TypeError, match=r"not a whole Move\. Pass its \.u"):
        rc.EKF(tank(), 1.0, {"level": 0.01}).step([0.3], u=move)
