"""Declaring a model, and the mistakes that are caught."""

import copy
import math
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import recede as rc
from recede.model.system import System


def tank():
    m = rc.Model()
    h = m.state("h", 0.3, bounds=(0, 2), unit="m")
    q = m.input("q", 0.5, bounds=(0, 1))
    k = m.parameter("k", 0.4)
    out = m.algebraic("out")
    m.ode(h, (q - out) / 2)
    m.equation(out - k * rc.sqrt(h))
    m.output("level", h)
    return m


def rates(model):
    system = System.of(model)
    return system.dynamics(*(layout.value for layout in system.layouts), 0)[0].full().ravel()


def test_equations_follow_the_order_of_declaration_however_they_are_given():
    m = rc.Model()
    a, c, b = m.state("a", 1), m.state("c", [2, 3, 4]), m.state("b", 5)
    m.ode([b, c[2]], [10 * b, 10 * c[2]])
    m.ode(c[:2], np.array([10 * c[0], 10 * c[1]]))
    m.ode("a", 10 * a)
    assert rates(m).tolist() == [10, 20, 30, 40, 50]
    assert System.of(m).x.labels == ["a", "c[0]", "c[1]", "c[2]", "b"]


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda m: m.state("h", 1), ValueError, "'h' is already in use"),
        (lambda m: m.output("q", m["h"]), ValueError, "'q' is already in use"),
        (lambda m: m.state("time", 0), ValueError, "clock"),
        (lambda m: m.state(3, 0), TypeError, "must be text"),
        (lambda m: m.state("T", None), TypeError, "state 'T'"),
        (lambda m: m.state("T", "300"), TypeError, "state 'T'"),
        (lambda m: m.state("T", m["h"]), TypeError, "state 'T'"),
        (lambda m: m.state("T", [1, math.nan]), ValueError, r"'T\[1\]' is nan"),
        (lambda m: m.state("T", np.eye(2)), ValueError, "'T' must be a number or a vector"),
        (lambda m: m.input("u", 0, bounds=(2, 1)), ValueError, "'u' has lower bound 2 above upper bound 1"),
        (lambda m: m.input("u", 0, bounds=1), ValueError, r"'u' as \(lower, upper\)"),
        (lambda m: m.input("u", 0, bounds=(math.nan, 1)), ValueError, "lower bound of input 'u'"),
        (lambda m: m.input("u", [0, 0], bounds=([0, 0, 0], 1)), ValueError, "'u' has 3 elements"),
        (lambda m: m.input("u", 0, scale=0), ValueError, "scale of input 'u'"),
        (lambda m: m.ode("h", 0), ValueError, "'h' already has an equation"),
        (lambda m: m.ode("q", 0), ValueError, "q is not a state"),
        (lambda m: m.ode(2 * m["h"], 0), ValueError, r"2\*h is not a state"),
        (lambda m: m.next("h", 0), ValueError, "continuous"),
        (lambda m: m.output("y", math.sqrt(m["h"]) * m["q"]), ValueError, "'y' contains NaN.*rc.sqrt"),
        (lambda m: m.output("y", math.exp(m["h"])), ValueError, "'y' contains NaN"),
        (lambda m: m.output("y", tank()["h"]), ValueError, "'y' uses h, which this model did not declare"),
        (lambda m: m.output("y", ca.MX.sym("h")), TypeError, "not MX"),
        (lambda m: m.output("y", "h"), TypeError, "Output 'y'"),
        (lambda m: m.output("y", m["h"] * ca.DM.ones(2, 2)), ValueError, "2 by 2 matrix"),
        (lambda m: m.equation(m["out"] == m["h"]), ValueError, r"model.equation\(a - b\)"),
        (lambda m: m.replace(K=1), ValueError, "Did you mean 'k'"),
        (lambda m: m.replace(k=[1, 2]), ValueError, "'k' must have 1 element"),
        (lambda m: m.replace(level=1), ValueError, "'level' is an output"),
        (lambda m: m.steady_state(levle=1), ValueError, "Did you mean 'level'"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(mistake, error, message):
    m = tank()
    with pytest.raises(error, match=message):
        mistake(m)
    assert repr(m) == repr(tank())
    assert rates(m) == rates(tank())


def test_a_state_needs_one_equation_of_its_own_size():
    m = rc.Model()
    c = m.state("c", [1, 2])
    with pytest.raises(ValueError, match=r"c\[0\], c\[1\] has 3 element\(s\) for 2"):
        m.ode(c, [1, 2, 3])
    m.ode(c[0], 0)
    with pytest.raises(ValueError, match=r"'c\[1\]' has no equation"):
        System.of(m)


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (lambda x, a, b: [a - x, x - 1], r"No algebraic equation determines 'b'.*0 = x - 1.*not index 1"),
        (lambda x, a, b: [a - x], r"determines 'b'.*1 algebraic equation\(s\) for 2"),
        (lambda x, a, b: [a - x, b - x, x - 1], "no variable is left for algebraic equation 3"),
        (lambda x, a, b: [a + b - x, 3 * a + 3 * b - 3 * x], "determines 'a', 'b'.*singular"),
        (lambda x, a, b: [a - x, rc.where(b > 0, x, 1)], "determines 'b'"),
    ],
)
def test_algebraic_equations_must_determine_their_variables(equations, message):
    m = rc.Model()
    x, a, b = m.state("x", 10), m.algebraic("a"), m.algebraic("b")
    m.ode(x, a - b)
    m.equation(equations(x, a, b))
    with pytest.raises(ValueError, match=message):
        System.of(m)


def test_replace_makes_an_independent_model_on_the_same_symbols():
    m = tank()
    other = m.replace(k=0.5, h=1.0)
    other.output("twice", 2 * m["h"])
    assert rates(other) == pytest.approx(0)
    assert rates(m) == pytest.approx((0.5 - 0.4 * 0.3**0.5) / 2)
    assert "twice" not in m


def test_a_snapshot_is_out_of_reach_of_later_edits():
    m, start = rc.Model(), np.array([1.0, 2.0])
    x = m.state("x", start)
    m.ode(x, -x)
    system = System.of(m)
    start[0], x[1] = 7, 0
    m.ode(m.state("y", 1), 3)
    assert system.x.value.tolist() == [1, 2]
    assert rates(m).tolist() == [-1, -2, 3]
    assert copy.deepcopy(system) is system


def test_models_and_systems_survive_pickling():
    m = tank().replace(k=rc.Schedule({0: 0.4, 5: 0.5}))
    twin = pickle.loads(pickle.dumps(m))
    assert twin.steady_state(time=5)["level"] == pytest.approx(1.0)
    twin.output("twice", 2 * twin["h"])
    assert twin.steady_state()["twice"] == pytest.approx(2 * 1.25**2)
    system = pickle.loads(pickle.dumps(System.of(m)))
    assert system.consistent([4.0], [0.0], [0.4], 0.0) == pytest.approx([0.8])
    assert system.quantity(system.x.symbol).name == "h"


def test_a_linear_model_keeps_its_matrices_in_a_copy():
    linear = tank().linearize()
    assert pickle.loads(pickle.dumps(linear)).A == copy.deepcopy(linear).A == linear.A


@pytest.fixture(params=[-1, 0, 1])
def numpy_mode(request):
    before = ca.GlobalOptions.getNumpyMode()
    ca.GlobalOptions.setNumpyMode(request.param)
    yield
    ca.GlobalOptions.setNumpyMode(before)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.usefixtures("numpy_mode")
def test_numpy_functions_work_on_symbols():
    m = rc.Model()
    h, c = m.state("h", 4.0), m.state("c", [1.0, 2.0])
    m.ode(
        h, rc.where(np.sqrt(h) > 1, np.sqrt(h), 0) + np.sum(c) + rc.exp(np.log(h)) + rc.maximum(np.abs(h), 5)
    )
    m.ode(c, np.array([[0.0, 1.0], [2.0, 0.0]]) @ np.exp(c))
    m.output("both", [np.sin(h), h])
    assert rates(m) == pytest.approx([2 + 3 + 4 + 5, np.exp(2), 2 * np.exp(1)])
    assert System.of(m).quantity(np.sqrt(h)).name == "sqrt(h)"


def mixed():
    m = rc.Model()
    m.ode([m.state("h", 1.0), m.state("c", [2.0, 3.0])], [0, 0, 0])
    return System.of(m).x


@pytest.mark.parametrize(
    "values",
    [
        {"c": np.array([5.0, 6.0]), "h": 4.0},
        {"h": np.float32(4), "c": (5, 6)},
        {"h": [4], "c": ca.DM([5, 6])},
        pd.Series({"c": [5, 6], "h": 4}),
        np.array([4.0, 5.0, 6.0]),
        np.array([[4], [5], [6]]),
        [4, 5, 6],
    ],
)
def test_pack_reads_values_by_name_or_in_order(values):
    packed = mixed().pack(values)
    assert packed.tolist() == [4, 5, 6]
    assert packed is not values


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ({"h": math.nan, "c": np.ones(2)}, ValueError, "'h' is nan"),
        ({"h": 1.0, "c": np.array([1, math.inf])}, ValueError, r"'c\[1\]' is inf"),
        (np.array([1, math.nan, 1]), ValueError, r"'c\[0\]' is nan"),
        ({"h": "1", "c": [1, 1]}, TypeError, "state 'h'"),
        ({"h": None, "c": [1, 1]}, TypeError, "state 'h'"),
        ({"h": 1j, "c": [1, 1]}, TypeError, "state 'h'"),
        ({"h": 1.0, "c": 1.0}, ValueError, "'c' must have 2"),
        ({"H": 1.0, "c": [1, 1]}, ValueError, "Did you mean 'h'"),
        ({"h": 1.0}, ValueError, "No value was given for state 'c'"),
        (np.ones(2), ValueError, "need 3 value"),
    ],
)
def test_pack_refuses_bad_values_by_name(values, error, message):
    with pytest.raises(error, match=message):
        mixed().pack(values)


def test_pack_fills_from_a_default_and_unpack_splits_the_last_axis():
    layout = mixed()
    assert layout.pack({"h": 9}, layout.value).tolist() == [9, 2, 3]
    assert type(layout.unpack(layout.value)["h"]) is float
    history = layout.unpack(np.arange(6.0).reshape(2, 3))
    assert history["h"].tolist() == [0, 3]
    assert history["c"].tolist() == [[1, 2], [4, 5]]


def test_a_quantity_keeps_the_users_name_and_unit():
    m = tank()
    flow = m.output("flow", 2 * m["out"], unit="l/s")
    system = System.of(m)
    described = [
        (q.name, q.unit) for q in map(system.quantity, ["level", m["h"], flow, m["h"] ** 2 - m["q"]])
    ]
    assert described == [("level", "m"), ("h", "m"), ("flow", "l/s"), ("h**2 - q", "")]
    stacked = system.quantity(["q", 3 * m["h"]])
    assert stacked.function(2, 0, 5, 0, 0).nonzeros() == [5, 6]
    with pytest.raises(ValueError, match="did not declare"):
        system.quantity(ca.SX.sym("h"))


def test_dependence_is_traced_through_algebraic_equations():
    m = rc.Model()
    x, u, z = m.state("x", 1), m.input("u", 1), m.algebraic("z", size=4)
    m.ode(x, -z[0])
    m.equation([z[3] - z[2], z[2] - u, z[0] + z[1] - x, z[0] - 2 * z[1]])
    system = System.of(m)
    assert [part.tolist() for part in system.needs(system.quantity("z[0]"))] == [[0, 1], [2, 3]]
    assert [part.tolist() for part in system.needs(system.quantity(z[3]))] == [[2, 3], [0, 1]]
    reached = system.reaches_input(system.quantity([x, u, z, rc.where(u > 0, x, 0)]))
    assert reached.tolist() == [False, True, False, False, True, True, True]


def test_explain_names_the_equation_the_operation_and_the_values():
    m = rc.Model()
    h, c = m.state("h", 1), m.state("c", 1)
    m.ode(h, 1 - 0.5 * rc.sqrt(h))
    m.ode(c, rc.where(c > 5, rc.log(c - 5), 0) + 1 / c)
    system = System.of(m)

    def explain(*x, **more):
        return system.explain(x, [], [], [], 0, **more)

    assert explain(1, 1) is None
    assert explain(0, 1) == "the equation for h: the slope of sqrt(h) is infinite at h = 0"
    assert explain(-2, 1) == "the equation for h: sqrt(h) is undefined at h = -2"
    assert explain(1, 0) == "the equation for c: 1/c is infinite at c = 0"
    assert "log(h - c) is undefined" in explain(1, 2, quantities=[system.quantity(rc.log(h - c))])


def test_a_forecast_given_as_a_dict_or_an_array_is_pointed_to_schedule():
    m = rc.Model()
    with pytest.raises(TypeError, match=r"'Ta' is a dict.*Schedule"):
        m.parameter("Ta", {0: 2.0, 3600: 1.5})
    with pytest.raises(ValueError, match=r"'Ta' is a vector.*Schedule"):
        m.ode(m.state("Ti", 20.0), m.parameter("Ta", [2.0, 1.5, 1.0]))
