import pickle

import numpy as np
import pytest
from logged_plants import heater, integrate, measured, tanks, two_heater_rates, two_heaters
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import recede as rc
from recede.lowering import effort

pytestmark = pytest.mark.filterwarnings("error")


def lag(a=-1.0, b=1.0, x=0.0, **options):
    m = rc.Model()
    state = m.state("x", x)
    m.ode(state, m.parameter("a", a, **options) * state + m.parameter("b", b) * m.input("u", 0.0))
    return m


def lag_response(a, b, x, time, u):
    states = [x]
    for length, held in zip(np.diff(time), u, strict=False):
        states.append(np.exp(a * length) * states[-1] + np.expm1(a * length) / a * b * held)
    return np.array(states)


def lag_log(rng, rows=60, noise=0.05, x=1.0, a=-0.5):
    time, u = np.cumsum(rng.uniform(0.1, 0.5, rows)), rng.normal(size=rows)
    return rc.Log(time, {"u": u, "x": lag_response(a, 2.0, x, time, u) + noise * rng.normal(size=rows)})


def reference(residuals, start, **options):
    """Values, standard errors and correlations from SciPy."""
    found = least_squares(residuals, start, "3-point", xtol=1e-13, ftol=1e-13, gtol=1e-13, **options)
    covariance = np.linalg.inv(found.jac.T @ found.jac) * 2 * found.cost / (len(found.fun) - len(start))
    std = np.sqrt(np.diag(covariance))
    return found.x, std, covariance / np.outer(std, std)


def array(by_name):
    return np.hstack(list(by_name.values()))


@pytest.mark.parametrize("seed", range(6))
def test_values_errors_and_correlations_match_a_closed_form_fit(seed):
    rng = np.random.default_rng(seed)
    log = lag_log(rng, rng.integers(8, 300))
    y = np.where(rng.random(len(log)) < 0.2, np.nan, log["x"])
    values, std, correlation = reference(
        lambda p: (lag_response(*p, log.time, log["u"]) - y)[~np.isnan(y)], [-1, 1, 0]
    )
    fit = rc.fit(lag(), rc.Log(log.time, {"u": log["u"], "x": y}), ["a", "b", "x"])
    assert (abs(array(fit.values) - values) < 0.1 * std).all()
    assert_allclose(array(fit.std), std, rtol=5e-3)
    assert_allclose([array(row) for row in fit.correlation.values()], correlation, atol=5e-3)
    assert fit.rmse["x"] == pytest.approx(
        np.sqrt(np.nanmean((rc.replay(fit.model, log)["x"] - y) ** 2)), 1e-3
    )


def test_95_percent_intervals_cover_the_truth():
    rng, model, truth = np.random.default_rng(0), lag(), {"a": -0.5, "b": 2.0, "x": 1.0}
    covered = []
    for _ in range(200):
        intervals = rc.fit(model, lag_log(rng, 40), list(truth)).interval()
        covered.append([low <= truth[name] <= high for name, (low, high) in intervals.items()])
    assert (abs(np.mean(covered, axis=0) - 0.95) <= 0.03 + 1e-12).all()


def test_the_sine_test_gives_the_independent_figures():
    log = rc.read_log(measured("tclab_sine_test_5min_period.csv"), {"Q": "Q1", "Ts": "T1"})
    three = rc.fit(heater(), log, ["Ua", "Ub", "CpH"])
    with pytest.warns(UserWarning, match="only 3 combinations of the 4.*Ub, CpH, CpS cannot be told apart"):
        four = rc.fit(heater(), log, ["Ua", "Ub", "CpH", "CpS"])
    for fit in (three, four):
        assert fit.values["Ua"] == pytest.approx(0.04167, abs=5e-6)
        assert fit.rmse["Ts"] == pytest.approx(0.2598, abs=5e-5)
        assert "correlated" in str(fit)
    assert (three.rank, four.rank, four.undetermined) == (3, 3, [["Ub", "CpH", "CpS"]])
    assert_allclose(array(four.std), [three.std["Ua"], np.inf, np.inf, np.inf], rtol=1e-3)


def test_the_two_heater_fit_is_a_minimum_of_an_independent_simulation():
    headers = {"Q1": "Heater 1", "Q2": "Heater 2", "T1": "Temperature 1", "T2": "Temperature 2"}
    log = rc.read_log(measured("tclab_two_heater_steps.csv"), headers)
    fit = rc.fit(two_heaters(), log, ["U", "a1", "a2"], sensors={"T1": 1, "T2": 1})
    Q, T = np.column_stack([log["Q1"], log["Q2"]]), np.column_stack([log["T1"], log["T2"]])

    def residuals(p):  # the midpoint rule: a row is a thousandth of the record
        states = [T[0]]
        for length, held in zip(np.diff(log.time), Q, strict=False):
            middle = states[-1] + length / 2 * np.array(two_heater_rates(states[-1], held, p))
            states.append(states[-1] + length * np.array(two_heater_rates(middle, held, p)))
        return (states - T).ravel()

    values, std, _ = reference(residuals, [5, 0.006, 0.003], x_scale="jac")
    assert_allclose(array(fit.values), values, rtol=1e-3)
    assert_allclose(array(fit.std), std, rtol=1e-2)


def test_the_cascaded_tanks_predict_their_test_record():
    path = measured("cascaded_tanks.csv")
    fitting, test = (rc.read_log(path, {"u": f"u{part}", "y": f"y{part}"}) for part in ("Est", "Val"))
    fit = rc.fit(tanks(), fitting, ["roots", "line", "pump", "ratio", "caught", "offset", "x1", "x2"])
    run = rc.replay(rc.fit(fit.model, test[:50], ["x1", "x2"]).model, test)
    assert np.sqrt(np.mean((run["y"] - test["y"]) ** 2)) <= 0.35


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_products_and_idle_parameters_are_named(noise):
    m = rc.Model()
    x, (a, b, c, _) = m.state("x", 1.0), (m.parameter(name, 1.0) for name in "abcd")
    m.ode(x, -a * x + b * c * m.input("u", 0.0))
    with pytest.warns(UserWarning, match="only 2 combinations.*b, c cannot be told apart.*d has no effect"):
        fit = rc.fit(m, lag_log(np.random.default_rng(1), noise=noise), list("abcd"))
    assert fit.undetermined == [["b", "c"], ["d"]]
    assert np.isinf(array(fit.std)).tolist() == [False, True, True, True]
    assert fit.values["b"] * fit.values["c"] == pytest.approx(2, abs=noise + 1e-5)


def test_a_record_at_rest_does_not_tell_a_time_constant():
    y = 2 + 0.01 * np.random.default_rng(0).normal(size=50)
    with pytest.warns(UserWarning, match="a, b cannot be told apart"):
        rc.fit(lag(b=2, x=2), rc.Log(np.arange(50), {"u": np.ones(50), "x": np.full(50, 2.0)}), ["a", "b"])
    assert rc.fit(lag(b=2, x=2), rc.Log(np.arange(50), {"u": np.ones(50), "x": y}), ["b"]).rank == 1


def test_one_reading_determines_one_combination():
    log = rc.Log([0, 1], {"u": [0, 0], "x": [None, 0.5]})
    with pytest.warns(UserWarning, match="only 1 combination of the 2.*a, x cannot be told apart"):
        fit = rc.fit(lag(x=1.0), log, ["a", "x"], sensors={"x": 0.1})
    assert fit.values["x"] * np.exp(fit.values["a"]) == pytest.approx(0.5, abs=0.01)


def unstable_log(rows):
    """x' = 0.8 x + 2 u under feedback. On its own it would grow by e^(0.08 rows)."""
    rng, x, u = np.random.default_rng(0), [0.3], []
    for _ in range(rows):
        u.append(rng.normal() - 1.5 * x[-1])
        x.append(lag_response(0.8, 2.0, x[-1], [0, 0.1], u[-1:])[1])
    return rc.Log(0.1 * np.arange(rows), {"u": u, "x": x[:-1] + 0.02 * rng.normal(size=rows)})


@pytest.mark.parametrize("guess", [-1.0, 3.0])
def test_long_records_of_an_unstable_plant(guess):
    log = unstable_log(10_000)
    fit = rc.fit(lag(guess), [log[:9000], log[9000:]], ["a", "b", "x"])
    assert (abs(array(fit.values)[:3] - [0.8, 2.0, 0.3]) < 4 * array(fit.std)[:3]).all()
    assert fit.std["a"] < 0.002 and fit.rmse["x"] == pytest.approx(0.02, rel=0.03)


def test_a_given_start_of_an_unstable_plant_is_pointed_out():
    with pytest.warns(UserWarning, match="only if its start is exact. Name x"):
        rc.fit(lag(0.5, x=0.3), unstable_log(500), ["a", "b"])


def test_a_chaotic_plant_from_one_noisy_state_and_a_poor_guess():
    def rates(x, p):
        return [p[0] * (x[1] - x[0]), x[0] * (p[1] - x[2]) - x[1], x[0] * x[1] - p[2] * x[2]]

    time, truth = 0.02 * np.arange(1500), [10, 28, 8 / 3]
    x = solve_ivp(
        lambda _, x: rates(x, truth), (0, 30), [-8, 7, 27], "DOP853", time, rtol=1e-10, atol=1e-10
    ).y
    m = rc.Model()
    states, p = m.state("x", [-5, 5, 20]), m.parameter("p", [3, 10, 1])
    m.ode(states, rates(states, p))
    fit = rc.fit(m, rc.Log(time, {"x[0]": x[0] + np.random.default_rng(0).normal(0, 0.3, 1500)}), ["p", "x"])
    assert (abs(fit.values["p"] - truth) < 4 * fit.std["p"]).all() and fit.std["p"].max() < 0.05


@pytest.mark.parametrize(("a", "guess"), [(-6.0, -0.1), (-0.5, -8.0), (-0.01, -1.0)])
def test_coarse_rows_and_long_gaps_do_not_bias_exact_data(a, guess):
    rng = np.random.default_rng(2)
    time, u = np.cumsum(np.where(np.arange(50) == 20, 300.0, 0.5)), rng.normal(size=50)
    log = rc.Log(time, {"u": u, "x": lag_response(a, 2.0, 1.0, time, u)})
    fit = rc.fit(lag(guess, x=1.0, scale=1.0), log, ["a", "b"])
    assert_allclose(array(fit.values), [a, 2.0], rtol=2e-5)


def test_a_stiff_model_with_an_algebraic_output_and_a_logged_disturbance():
    def cube_root(x):
        return np.cbrt(x / 2 + np.sqrt(x**2 / 4 + 1 / 27)) + np.cbrt(x / 2 - np.sqrt(x**2 / 4 + 1 / 27))

    m = rc.Model()
    x, fast, z, u = m.state("x", 10.0), m.state("fast", 2.0), m.algebraic("z"), m.input("u", 0.0)
    m.equation(z**3 + z - x)
    m.ode(x, u + m.parameter("load", 0.0) - m.parameter("k", 1.0) * fast)
    m.ode(fast, 1e4 * (z - fast))
    m.output("y", z + m.parameter("direct", 0.0) * u)
    time, drive = np.arange(25.0), np.random.default_rng(0).uniform(0, 3, (25, 2))
    states = integrate(
        lambda s, d: [d.sum() - 1.7 * s[1], 1e4 * (cube_root(s[0]) - s[1])],
        [10, 2],
        time,
        drive,
        1e-9,
        "LSODA",
    )
    y = cube_root(states[:, 0]) + 0.2 * drive[:, 0]
    log = rc.Log(time, {"u": drive[:, 0], "load": drive[:, 1], "y": y})
    fit = rc.fit(m, log, ["k", "direct"])
    assert_allclose(array(fit.values), [1.7, 0.2], rtol=1e-5)
    assert_allclose(rc.replay(fit.model, log)["y"], y, atol=1e-5)


def test_a_discrete_model_is_a_regression():
    m = rc.Model(discrete=True)
    m.next(m.state("x", 0.0), m.parameter("c", [1.0, 1.0]).T @ m.input("u", [0.0, 0.0]))
    rng = np.random.default_rng(0)
    u = rng.normal(size=(101, 2))
    y = u[:-1] @ [2, -3] + 0.1 * rng.normal(size=100)
    fit = rc.fit(m, rc.Log(np.arange(101), {"u": u, "x": [None, *y]}), ["c"])
    assert_allclose(fit.values["c"], np.linalg.lstsq(u[:-1], y)[0], atol=1e-5)
    with pytest.raises(ValueError, match=r"one step for each row.*after time 2"):
        rc.fit(m, rc.Log([0, 1, 2, 4, 5], {"u": u[:5], "x": y[:5]}), ["c"])


def test_several_logs_share_parameters_and_have_their_own_starts():
    rng = np.random.default_rng(3)
    logs = [lag_log(rng, rows, x=x) for rows, x in ((30, 1.0), (75, -2.0))]
    values, std, _ = reference(
        lambda p: np.hstack(
            [lag_response(*p[:2], p[2 + k], g.time, g["u"]) - g["x"] for k, g in enumerate(logs)]
        ),
        [-1, 1, 0, 0],
    )
    fit = rc.fit(lag(), logs, ["a", "b", "x"])
    assert_allclose([array(fit.values), array(fit.std)], [values, std], rtol=1e-3)
    given = rc.fit(lag(), logs, ["a", "b"], x0=[{"x": x} for x in values[2:]])
    assert_allclose(array(given.values), values[:2], rtol=1e-3)


@pytest.mark.parametrize("declared", [True, False])
def test_a_bound_holds_and_the_rest_is_still_optimal(declared):
    log, box = lag_log(np.random.default_rng(4)), (-3, -0.6)
    model, options = (lag(-5, bounds=box), {}) if declared else (lag(), {"bounds": {"a": box}})
    fit = rc.fit(model, log, ["a", "b", "x"], **options)
    values, _, _ = reference(lambda p: lag_response(-0.6, *p, log.time, log["u"]) - log["x"], [1, 0])
    assert_allclose(array(fit.values), [-0.6, *values], rtol=1e-3)
    assert fit.values["a"] <= -0.6 and "a is at its upper bound" in str(fit)


def test_the_unit_of_a_reading_does_not_change_the_fit():
    rng = np.random.default_rng(5)
    log, fits = lag_log(rng, noise=0.0), []
    rough, fine = log["x"] + rng.normal(0, 0.5, 60), log["x"] + rng.normal(0, 0.01, 60)
    for factor in (1.0, 1e6):
        m = lag(x=1.0)
        m.output("rough", factor * m["x"])
        fits.append(
            rc.fit(m, rc.Log(log.time, {"u": log["u"], "x": fine, "rough": factor * rough}), ["a", "b"])
        )
    assert_allclose(array(fits[0].values), array(fits[1].values), rtol=1e-5)
    assert abs(fits[1].values["b"] - 2) < 3 * fits[1].std["b"] < 0.02


def test_stated_noise_sets_the_errors_unless_the_residuals_belie_it():
    log = lag_log(np.random.default_rng(6))
    found, large, small = (
        rc.fit(lag(x=1.0), log, ["b", "a"], sensors=s) for s in ({}, {"x": 1}, {"x": 1e-4})
    )
    assert large.std["b"] == pytest.approx(found.std["b"] / found.rmse["x"] * np.sqrt(58 / 60), rel=1e-3)
    assert small.std["b"] == pytest.approx(found.std["b"], rel=1e-3) and "widened" in str(small)


def test_a_symbol_does_for_its_name():
    m = rc.Model()
    m.ode(x := m.state("x", 1.0), -(k := m.parameter("k", 1.0)) * x)
    log = rc.Log(np.arange(9.0), {"x": 2 * np.exp(-0.3 * np.arange(9))})
    assert rc.fit(m, log, [k, x]).values == pytest.approx({"k": 0.3, "x": 2}, rel=1e-4)
    with pytest.raises(ValueError, match=r"2\*k"):
        rc.fit(m, log, [2 * k])


def test_a_tank_that_starts_empty():
    m = rc.Model()
    h = m.state("h", 0.0, bounds=(0, None))
    m.ode(h, m.input("u", 0.0) - m.parameter("k", 1.0) * rc.sqrt(h))
    time, u = 0.5 * np.arange(40), np.full(40, 0.5)
    level = integrate(lambda x, u: u - 0.4 * np.sqrt(abs(x)), [0.0], time, u)[:, 0]
    log = rc.Log(time, {"u": u, "h": level + np.random.default_rng(0).normal(0, 0.01, 40)})
    fit = rc.fit(m, log, ["k"])
    assert abs(fit.values["k"] - 0.4) < 3 * fit.std["k"] < 0.003
    with pytest.raises(ValueError, match=r"start h = -1 is beyond.*equation for h.*sqrt"):
        rc.fit(m, log, ["k"], x0={"h": -1})
    assert rc.fit(m, log, ["k", "h"], x0={"h": -1}).values["h"] == pytest.approx(0, abs=0.03)


def test_a_start_far_from_the_first_reading_gets_a_note():
    time = np.arange(15.0)
    level = 1 - 0.7 * np.exp(-time) + np.random.default_rng(0).normal(0, 0.01, 15)
    m, log = lag(x=0.1), rc.Log(time, {"u": np.ones(15), "x": level})
    assert any("far from the first reading of x" in note for note in rc.fit(m, log, ["b"]).notes)
    assert not rc.fit(m, log, ["b", "x"]).notes and not rc.fit(m, log, ["b"], x0={"x": 0.3}).notes


def test_a_model_that_cannot_follow_the_readings_is_called_poor():
    time = np.arange(100.0)
    with pytest.warns(UserWarning, match="explains little of x"):
        rc.fit(lag(), rc.Log(time, {"u": np.ones(100), "x": np.sin(time / 5)}), ["b"])


def test_a_fit_does_without_the_meshes_that_there_is_no_room_for(monkeypatch):
    time = np.arange(3000.0)
    log = rc.Log(time, {"u": np.ones(3000), "x": np.sin(time / 5)})
    monkeypatch.setattr(effort, "MOST_BYTES", 2e7)  # enough for all but the record in one piece
    with pytest.warns(UserWarning, match="explains little of x"):
        rc.fit(lag(), log, ["b"])
    monkeypatch.setattr(effort, "MOST_BYTES", 1e5)
    with pytest.raises(ValueError, match=r"3,000 rows.*shorter part"):
        rc.fit(lag(), log, ["b"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": ["A"]}, "Did you mean 'a'"),
        ({"parameters": ["a", "a"]}, "'a' twice"),
        ({"parameters": []}, "empty"),
        ({"bounds": {"b": (0, 1)}}, "'b', which is not among"),
        ({"bounds": {"a": (1, 0)}}, "lower bound 1 above"),
        ({"sensors": {"x": 0}}, "noise of x"),
        ({"log": rc.Log([0, 1], {"x": [1, 2]})}, "input 'u'"),
        ({"log": rc.Log([0, 1], {"u": [1, 2], "level": [1, 2]})}, "no readings"),
        ({"log": rc.Log([0, 1], {"u": [None, 2], "x": [1, 2]})}, r"'u' is missing.*log\[1:\]"),
        ({"log": rc.Log([0, 1], {"u": [1, 2], "x": [None, 2]})}, "too few"),
        ({"log": rc.Log([0, 1], {"u": [1, 2], "x": [1, 2], "a": [1, 1]})}, "'a' cannot be fitted"),
        ({"log": "log.csv"}, "read_log"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rc.fit(lag(), **{"log": lag_log(np.random.default_rng(0)), "parameters": ["a"]} | change)


def test_a_result_can_be_stored_and_plotted(tmp_path):
    log, seen = lag_log(np.random.default_rng(0)), []
    fit = rc.fit(lag(), log, ["a", "b", "x"], progress=lambda *arguments: seen.append(arguments))
    assert seen[-1] == (fit.iterations, fit.rmse)
    above, below = pickle.loads(pickle.dumps(fit)).plot(path=tmp_path / "fit.png").axes
    assert_allclose(
        above.lines[1].get_ydata(), lag_response(*array(fit.values), log.time, log["u"]), atol=1e-3
    )
    assert_allclose(below.lines[0].get_ydata(), log["x"] - fit.predicted["x"])


@pytest.mark.parametrize("progress", [False, True])
def test_the_notes_list_a_column_that_was_not_used(progress):
    m = rc.Model()
    temperature = m.state("T", 1.0)
    m.ode(temperature, m.parameter("k", 0.5) * (m.parameter("Ta", 0.0) - temperature))
    time = np.arange(20.0)
    log = rc.Log(time, {"T": np.exp(-0.3 * time), "Tamb": 0 * time, "shift": time})
    fit = rc.fit(m, log, ["k"], progress=progress)
    assert fit.notes[-1].endswith("no such name: 'Tamb' (is it 'Ta'?), 'shift'.")
