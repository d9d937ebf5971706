"""Experiment design against closed forms, finite differences and a general optimiser."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import recede as rc
from recede.learning.criteria import exact, smooth

DT, STEPS, NOISE = 0.5, 5, 0.02
DEFINITIONS = {
    "A": lambda f: np.trace(np.linalg.inv(f)),
    "D": lambda f: -np.log(np.linalg.det(f)),
    "E": lambda f: -np.linalg.eigvalsh(f)[0],
    "modified E": np.linalg.cond,
}


def tank(algebraic=False, size=1.0):
    m = rc.Model()
    h, q = m.state("h", size), m.input("q", 0.4, bounds=(0, 1))
    k, gain = m.parameter("k", 0.5), m.parameter("gain", 1.2 * size)
    out = k * size * rc.sqrt(h / size)
    if algebraic:
        flow = m.algebraic("flow", 0.5)
        m.equation(flow**3 + flow - out**3 - out)
        out = flow
    m.ode(h, gain * q - out)
    m.output("out", out)
    return m


def tank_readings(inputs, k, gain):
    levels = [1.0]
    for q in inputs:
        step = solve_ivp(
            lambda _, h, q=q: gain * q - k * h**0.5, (0, DT), levels[-1:], rtol=1e-11, atol=1e-12
        )
        levels.append(step.y[0, -1])
    return np.column_stack([levels[1:], k * np.sqrt(levels[1:])])


def tank_fisher(inputs, values=(0.5, 1.2), relative="parameters"):
    values = np.array(values)
    slopes = [
        (tank_readings(inputs, *values + step) - tank_readings(inputs, *values - step)) / 2e-5
        for step in 1e-5 * np.eye(2)
    ]
    slopes = np.stack(slopes, -1) / np.array([NOISE, 10 * NOISE])[:, None]
    slopes *= values if relative != "none" else 1
    slopes /= tank_readings(inputs, *values)[..., None] if relative == "both" else 1
    return np.einsum("tyi,tyj->ij", slopes, slopes)


def tank_design(model=None, **options):
    sensors = {"h": NOISE, "out": 10 * NOISE}
    return rc.design_experiment(model or tank(), DT, STEPS, sensors, ["k", "gain"], **options)


def scales(weights=(2.0, 3.0, 0.5)):
    """Three objects, each put on either pan of a balance or left off."""
    m = rc.Model(discrete=True)
    m.next(m.state("y", 0.0), ca.dot(m.parameter("w", weights), m.input("pan", [0.0] * 3, bounds=(-1, 1))))
    return m


@pytest.mark.parametrize(("criterion", "best"), [("A", 3 / 400), ("D", -3 * np.log(400)), ("E", -400)])
def test_four_weighings_of_three_objects_follow_a_hadamard_matrix(criterion, best):
    design = rc.design_experiment(
        scales(), 1, 4, {"y": 0.1}, "w", criterion=criterion, relative="none", starts=6
    )
    assert design.value == pytest.approx(best, rel=1e-5)
    assert design.fisher == pytest.approx(400 * np.eye(3), abs=0.01)
    assert abs(design.u["pan"]) == pytest.approx(np.ones((4, 3)), abs=1e-5)
    assert design.std == pytest.approx({f"w[{i}]": 0.05 for i in range(3)}, rel=1e-4)


@pytest.mark.parametrize(
    ("algebraic", "discretization", "relative"),
    [
        (False, None, "parameters"),
        (False, rc.RK4(steps=3), "both"),
        (False, rc.Radau(points=2, tol=1e-6), "none"),
        (True, rc.Radau(steps=2), "parameters"),
        (True, rc.RK4(steps=2), "both"),
    ],
)
def test_the_matrix_is_that_of_finite_differences(algebraic, discretization, relative):
    design = tank_design(tank(algebraic), discretization=discretization, relative=relative, starts=1)
    fisher = tank_fisher(design.u["q"], relative=relative)
    assert design.fisher == pytest.approx(fisher, rel=1e-5)
    assert design.starts == pytest.approx([DEFINITIONS["D"](fisher)], abs=1e-4)  # as the solver saw it
    absolute = np.sqrt(np.diag(np.linalg.inv(tank_fisher(design.u["q"], relative="none"))))
    assert list(design.std.values()) == pytest.approx([] if relative == "both" else absolute, rel=1e-5)


def lag(a=0.7, b=0.5):
    m = rc.Model(discrete=True)
    x = m.state("x", 1.0)
    m.next(x, m.parameter("a", a) * x + m.parameter("b", b) * m.input("u", 0.0, bounds=(-1, 1)))
    return m


def lag_path(inputs, a, b):
    x, slopes, states, fisher = 1.0, np.zeros(2), [], np.zeros((2, 2))
    for u in inputs:
        x, slopes = a * x + b * u, a * slopes + [a * x, b * u]
        states.append(x)
        fisher += np.outer(slopes, slopes)
    return np.array(states), fisher


@pytest.mark.parametrize("criterion", DEFINITIONS)
def test_a_robust_design_keeps_every_scenario_within_limits_and_cannot_be_improved(criterion):
    branches, odds = [{"a": 0.5, "b": 0.4}, {"a": 0.9, "b": 0.7}], [0.8, 0.2]
    limit = rc.Limit("x", lower=-0.3, upper=1.2, soft=1e-6)
    design = rc.design_experiment(
        lag(), 1, 5, {"x": 1}, criterion=criterion, limits=[limit], scenarios=rc.Scenarios(branches, odds)
    )

    def mean(inputs):
        return np.dot(odds, [DEFINITIONS[criterion](lag_path(inputs, **each)[1]) for each in branches])

    def room(inputs):
        states = np.concatenate([lag_path(inputs, **each)[0] for each in branches])
        return np.append(states + 0.3, 1.2 - states)

    inputs = design.u["u"]
    assert room(inputs).min() > -1e-7 and design.value == pytest.approx(mean(inputs), rel=1e-9)
    assert design.fisher[..., 1] == pytest.approx(lag_path(inputs, **branches[1])[1])
    assert design.plan["x"][1:, 1] == pytest.approx(lag_path(inputs, **branches[1])[0], abs=1e-6)
    better = minimize(mean, inputs, bounds=[(-1, 1)] * 5, constraints={"type": "ineq", "fun": room})
    assert better.fun > design.value - 2e-3 * abs(design.value)
    assert design.value == pytest.approx(np.nanmin(design.starts), rel=0.02)


def test_rate_limits_and_limits_between_samples_hold():
    limits = [rc.RateLimit("q", 0.25), rc.Limit("h", lower=0.8, upper=1.1, at="everywhere")]
    inputs = tank_design(limits=limits).u["q"]
    assert abs(np.diff(inputs, prepend=0.4)).max() == pytest.approx(0.25, abs=1e-6)
    levels = tank_readings(inputs, 0.5, 1.2)[:, 0]
    assert levels.min() > 0.8 - 1e-6 and levels.max() < 1.1 + 1e-6


@pytest.mark.parametrize("size", [1e-9, 1e7])
def test_the_design_does_not_depend_on_units(size):
    sensors = {"h": NOISE * size, "out": 10 * NOISE * size}
    design, plain = rc.design_experiment(tank(size=size), DT, STEPS, sensors, ["k", "gain"]), tank_design()
    assert design.u["q"] == pytest.approx(plain.u["q"], abs=1e-4)
    assert design.std["gain"] == pytest.approx(size * plain.std["gain"], rel=1e-4)


@pytest.mark.parametrize("criterion", DEFINITIONS)
@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_smooth_criteria_are_close_to_the_exact_ones(criterion, n):
    generator, symbol = np.random.default_rng(n), ca.SX.sym("white", ca.Sparsity.upper(n))
    root = np.linalg.qr(generator.normal(size=(n, n)))[0]
    value = smooth(criterion, ca.triu2symm(symbol), ca.SX(root), ca.SX(root.T))
    function = ca.Function("criterion", [symbol], [value, ca.gradient(value, symbol)])
    axes = np.linalg.qr(generator.normal(size=(n, n)))[0]
    for spectrum, error in ((3.0 ** np.arange(n), 1e-9), (np.full(n, 2.0), 0.06)):
        white = axes @ np.diag(spectrum) @ axes.T
        fisher, (found, slope) = root @ white @ root.T, function(ca.triu(ca.DM(white)))
        assert exact(criterion, fisher) == pytest.approx(DEFINITIONS[criterion](fisher))
        assert float(found) == pytest.approx(DEFINITIONS[criterion](fisher), rel=error) and slope.is_regular()


def entangled():
    m = rc.Model()
    x, u = m.state("x", 0.0), m.input("u", 0.0, bounds=(0, 1))
    a, b, c, idle = (m.parameter(name, 1.5) for name in ("a", "b", "c", "idle"))
    m.ode(x, a * b * u - c * x)
    m.ode(m.state("other", 0.0), idle)
    return m


@pytest.mark.parametrize(
    ("steps", "parameters", "limits", "reason"),
    [
        (6, ["a", "b", "c"], [], "x cannot tell a(,| and) b apart"),
        (6, ["c", "idle"], [], "x do not depend on idle"),
        (1, ["a", "c"], [], "cannot tell a(,| and) c apart"),
        (6, ["a"], [rc.Limit("u", upper=0)], "do not depend on a"),
    ],
)
def test_an_experiment_that_identifies_nothing_says_why(steps, parameters, limits, reason):
    with pytest.raises(ValueError, match=f"cannot identify .*{reason}"):
        rc.design_experiment(entangled(), 0.5, steps, {"x": 0.1}, parameters, limits=limits)


def test_an_input_without_bounds_is_blamed_for_a_design_without_end():
    m = rc.Model(discrete=True)
    m.next(m.state("x", 0.0), m.parameter("gain", 1.0) * m.input("valve", 1.0))
    with pytest.raises(rc.SolveError, match="give valve bounds"):
        rc.design_experiment(m, 1, 2, {"x": 0.1}, ["gain"], criterion="E", starts=1)


def test_limits_that_no_input_keeps_are_named():
    with pytest.raises(rc.SolveError, match=r"No experiment.*upper limit.* h") as caught:
        tank_design(limits=[rc.Limit("h", upper=0.5)], scenarios=rc.Scenarios({"k": [0.4, 0.6]}), starts=1)
    assert "experiment.past" not in str(caught.value) and "k = 0.4" in str(caught.value)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"parameters": ["kk"]}, ValueError, "kk"),
        ({"parameters": ["h"]}, ValueError, "parameter"),
        ({"parameters": ["k", "k"]}, ValueError, "twice"),
        ({"parameters": None}, ValueError, "Name the parameters"),
        ({"parameters": 3}, TypeError, "list of names"),
        ({"sensors": {}}, ValueError, "sensors is empty"),
        ({"sensors": ["h"]}, TypeError, "standard deviation"),
        ({"sensors": {"h": 0}}, ValueError, "of h in sensors must be positive"),
        ({"sensors": {"level": 1}}, ValueError, "level"),
        ({"criterion": "G"}, ValueError, "criterion"),
        ({"criterion": "cost-scaled"}, ValueError, "needs both"),
        ({"cost": rc.Minimize("h")}, ValueError, "goes with"),
        ({"criterion": "modified E", "parameters": ["k"]}, ValueError, "just one"),
        ({"relative": "outputs"}, ValueError, "relative"),
        ({"scenarios": rc.Scenarios({"k": [0, 1]})}, ValueError, "k can be zero"),
        ({"model": tank().replace(k=lambda t: 1 + t)}, ValueError, "function of time"),
        ({"steps": 0}, ValueError, "steps"),
        ({"starts": 0}, ValueError, "starts"),
    ],
)
def test_bad_arguments_are_refused_by_name(change, error, words):
    arguments = {"model": tank(), "dt": DT, "steps": 3, "sensors": {"h": 1}, "parameters": ["k", "gain"]}
    with pytest.raises(error, match=words):
        rc.design_experiment(**arguments | change)


def test_a_design_can_be_stored_and_shown():
    design = pickle.loads(pickle.dumps(rc.design_experiment(lag(), 1, 3, {"x": 1}, ["a", "b"])))
    assert list(design.plan) == ["x", "u"] and design.names == ("a", "b") and "a ± " in repr(design)
    assert design._repr_html_().count("<tr") == 4
