"""Set inversion keeps every value that fits, and claims none that does not."""

import math
import multiprocessing
import pickle
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from exact_plants import RandomPlant

import recede as rc
from recede.bounding import search

# What 0.61 +- 0.02 at time 1 and 0.37 +- 0.02 at time 2 leave of k, for x' = -k x from x = 1.
LOW, HIGH = -math.log(0.39) / 2, -math.log(0.35) / 2
BOX, ERRORS = {"k": (0, 2)}, {"y": 0.02}


def decay(rate=lambda m, x, k: -k * x, sensor=lambda m, x, k: x):
    m = rc.Model()
    x, k = m.state("x", 1.0), m.parameter("k", 1.0, unit="1/s")
    m.ode(x, rate(m, x, k))
    m.output("y", sensor(m, x, k))
    return m


def readings(*later):
    values = [None, 0.61, 0.37, *later]
    return rc.Log(range(len(values)), {"y": values})


def assert_hull(bounds, name, low, high, slack=5e-4):
    assert low - slack <= bounds.hull[name][0] <= low
    assert high <= bounds.hull[name][1] <= high + slack


def two_unknowns(**options):
    return rc.bound_parameters(decay(), readings(), {"k": (0, 2), "x": (0.5, 1.5)}, ERRORS, **options)


@pytest.mark.parametrize("tol", [1, 0.1, 1e-2, 1e-4, 1e-8, 1e-12])
def test_the_exact_set_lies_between_the_inner_and_the_outer_one(tol):
    bounds = rc.bound_parameters(decay(), readings(), BOX, ERRORS, tol=tol)
    assert_hull(bounds, "k", LOW, HIGH, 4 * tol)
    assert bounds.converged and not bounds.empty
    assert ((bounds.inner >= LOW) & (bounds.inner <= HIGH)).all()
    assert np.ptp(bounds.inner, axis=2).sum() >= HIGH - LOW - 8 * tol
    assert all(bounds.contains({"k": k}) for k in np.linspace(LOW, HIGH, 50))
    assert bounds.contains({"k": 0.3}) == (tol == 1)


def test_an_outlier_empties_the_set_and_is_named():
    bounds = rc.bound_parameters(decay(), readings(0.40, 0.135, 0.082), BOX, ERRORS)
    assert bounds.empty and not bounds.contains({"k": 0.5})
    assert bounds.conflict == ("y", 3.0, 0.4)
    assert "No parameter fits" in repr(bounds) and "y = 0.4 at time 3" in bounds.message
    with pytest.raises(ValueError, match="No parameter fits"):
        bounds.hull["k"]


def test_a_log_that_does_not_begin_at_the_start_state_is_pointed_out():
    assert "first row" in rc.bound_parameters(decay(), readings()[1:], BOX, ERRORS).message


def test_a_stated_number_of_outliers_is_forgiven():
    assert_hull(rc.bound_parameters(decay(), readings(0.40), BOX, ERRORS, outliers=1), "k", LOW, HIGH)
    assert rc.bound_parameters(decay(), readings(0.40, 0.9), BOX, ERRORS, outliers=1).empty
    any_one = rc.bound_parameters(decay(), readings(0.40), BOX, ERRORS, outliers=2)
    assert [any_one.contains({"k": k}) for k in (0.3, 0.4, 0.5)] == [True, False, True]


def test_errors_may_be_asymmetric():
    bounds = rc.bound_parameters(decay(), readings()[:2], BOX, {"y": (-0.05, 0.01)})
    assert_hull(bounds, "k", -math.log(0.66), -math.log(0.60))


def test_an_uncertain_start_is_bounded_too():
    bounds = two_unknowns()
    assert_hull(bounds, "k", math.log(0.59 / 0.39), math.log(0.63 / 0.35), 3e-3)
    assert_hull(bounds, "x", 0.59**2 / 0.39, 0.63**2 / 0.35, 3e-3)
    k, x = bounds.inner[:, 0, :, None], bounds.inner[:, 1, None, :]
    assert (abs(x * np.exp(-k) - 0.61) <= 0.02).all() and (abs(x * np.exp(-2 * k) - 0.37) <= 0.02).all()
    assert bounds.contains({"k": 0.43}) and not bounds.contains({"k": 0.43, "x": 1.1})
    assert two_unknowns(hull_only=True).hull == bounds.hull


def test_a_set_in_two_pieces():
    bounds = rc.bound_parameters(decay(lambda m, x, k: -k * k * x), readings(), {"k": (-2, 2)}, ERRORS)
    assert_hull(bounds, "k", -math.sqrt(HIGH), math.sqrt(HIGH))
    assert not bounds.contains({"k": 0.0})


def test_vectors_inputs_and_logged_parameters_of_a_discrete_model():
    m = rc.Model(discrete=True)
    x = m.state("x", [0.0, 0.0])
    m.next(x, x + m.parameter("gain", [1.0, 1.0]) * m.input("u", 0.0) + m.parameter("d", 0.0))
    log = rc.Log([0, 1, 2], {"u": [1, 3, 99], "d": [0, 1, 99], "x": [[0, 0], [None, 2], [5, 9]]})
    bounds = rc.bound_parameters(m, log, {"gain": ([0, 1], 3)}, {"x": [0.4, 0.04]})
    assert bounds.names == ("gain[0]", "gain[1]")
    assert np.allclose(bounds.hull["gain"], [[0.9, 1.99], [1.1, 2.01]], atol=4e-4)
    assert bounds.contains({"gain": [1, 2]}) and not bounds.contains({"gain[1]": 1.9})
    one = rc.bound_parameters(m, log, {"gain[1]": (0, 3)}, {"x[1]": 0.04})
    assert_hull(one, "gain[1]", 1.99, 2.01)


def test_explicit_algebraic_variables_are_eliminated():
    m = rc.Model()
    x, k, y, flow = m.state("x", 1.0), m.parameter("k", 1.0), m.algebraic("y"), m.algebraic("flow")
    m.ode(x, -flow)
    m.equation((1 + x) * flow / 2 - k * y * (1 + y) / 2)
    m.equation(3 * x - (2 * y + y))
    assert_hull(rc.bound_parameters(m, readings(), BOX, ERRORS), "k", LOW, HIGH)


def test_what_cannot_be_enclosed_is_refused_with_the_reason():
    def implicit(m, x, k):
        z = m.algebraic("z", 1.0)
        m.equation(z**3 + z - x)
        return -k * z

    def coupled(m, x, k):
        v, w = m.algebraic("v"), m.algebraic("w")
        m.equation(v + w - x)
        m.equation(v - w)
        return -k * v

    for rate, reason in [
        (implicit, "'z' appears in"),
        (coupled, "'v', 'w' have to be solved for together"),
        (lambda m, x, k: -ca.floor(k * x), r"floor\(k\*x\), in the equation for x"),
    ]:
        with pytest.raises(ValueError, match=reason):
            rc.bound_parameters(decay(rate), readings(), BOX, ERRORS)


def test_values_that_cannot_be_simulated_are_kept_and_reported():
    log = rc.Log([0, 1], {"y": [None, 1.25]})
    bounds = rc.bound_parameters(decay(lambda m, x, k: k * x * x), log, {"k": (-2, 2)}, ERRORS)
    assert bounds.contains({"k": 0.2}) and bounds.contains({"k": 1.5}) and not bounds.contains({"k": 0.5})
    assert not bounds.converged and "could not be followed" in bounds.message
    assert bounds.inner.max() < 0.3


def test_where_the_model_is_undefined_nothing_is_proven_to_fit():
    log = rc.Log([0, 1], {"y": [None, 1.0]})
    bounds = rc.bound_parameters(decay(lambda m, x, k: -rc.sqrt(k) * x), log, {"k": (-1, 1)}, ERRORS)
    assert bounds.contains({"k": 0.0}) and bounds.inner.min() >= 0


def test_a_time_limit_gives_a_looser_set_and_says_so(monkeypatch):
    full = two_unknowns()
    for rounds in (0, 1, 2):
        done = []
        monkeypatch.setattr(search.Search, "_seconds_left", lambda _, d=done, r=rounds: 60.0 * (len(d) < r))
        early = two_unknowns(time_limit=60, progress=done.append)
        assert not early.converged and "time limit" in early.message
        assert all(early.contains({"k": k, "x": x}) for k, x in full.inner[::500, :, 0])
    monkeypatch.undo()
    assert two_unknowns(time_limit=1e-9).hull == {"k": (0, 2), "x": (0.5, 1.5)}


def test_a_search_without_a_time_limit_stops_too(monkeypatch):
    monkeypatch.setattr(search, "MOST_STEPS", 1)
    bounds = two_unknowns()
    assert not bounds.converged and "limit on the work" in bounds.message
    assert bounds.contains({"k": 0.5, "x": 1.0})


def test_an_executor_that_is_too_slow_loses_no_box():
    class Stuck:
        def submit(self, *_):
            return Future()

    assert two_unknowns(time_limit=0.05, executor=Stuck()).hull == {"k": (0, 2), "x": (0.5, 1.5)}


def test_too_many_boxes_cost_the_detail_but_not_the_hull():
    bounds = two_unknowns(tol=1e-9)
    assert bounds.converged and "hull is final" in bounds.message
    assert_hull(bounds, "k", math.log(0.59 / 0.39), math.log(0.63 / 0.35), 1e-7)


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executor_gives_the_same_boxes(kind):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, spawn) as executor:
        spread = two_unknowns(executor=executor)
    alone = pickle.loads(pickle.dumps(two_unknowns()))
    assert np.array_equal(spread.inner, alone.inner) and np.array_equal(spread.boundary, alone.boundary)


def test_continuing_from_an_earlier_result_only_tightens_it():
    model, log, bounds = decay(), readings(0.22, 0.14, 0.095, 0.4, 0.03), None
    for rows in range(2, 7):
        before = (0, 2) if bounds is None else bounds.hull["k"]
        bounds = rc.bound_parameters(model, log[:rows], BOX, ERRORS, previous=bounds, hull_only=True)
        assert before[0] <= bounds.hull["k"][0] < bounds.hull["k"][1] <= before[1]
    assert_hull(bounds, "k", -math.log(0.24) / 3, -math.log(0.075) / 5)
    assert rc.bound_parameters(model, log[:3], {"k": (1, 2)}, ERRORS, previous=bounds).empty
    for rows in (7, 8):
        bounds = rc.bound_parameters(model, log[:rows], BOX, ERRORS, previous=bounds)
        assert bounds.conflict == ("y", 6.0, 0.4)


def test_progress_rises_to_one():
    done = []
    two_unknowns(progress=done.append)
    assert len(done) > 2 and done == sorted(done) and done[0] >= 0 and done[-1] == 1
    assert two_unknowns(progress=True).converged


def test_the_printed_hull_is_rounded_outwards():
    bounds = rc.bound_parameters(decay(), readings(), BOX, ERRORS, tol=1e-9)
    assert "k in [0.470804, 0.524912]" in repr(bounds)
    assert ">0.524912<" in bounds._repr_html_()


def test_the_plot_draws_every_box(tmp_path):
    bounds = two_unknowns(tol=1e-2)
    (axes,) = bounds.plot(path=tmp_path / "two.png").axes
    assert [len(each.get_paths()) for each in axes.collections] == [len(bounds.boundary), len(bounds.inner)]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("k (1/s)", "x")
    assert bounds.plot("x", path=tmp_path / "one.png").axes[0].get_xlabel() == "x"


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"box": {"K": (0, 2)}}, ValueError, "Did you mean 'k'"),
        ({"box": {"k": (2, 0)}}, ValueError, "lower end 2 above upper end 0"),
        ({"box": {"k": (0, np.inf)}}, ValueError, "must be finite"),
        ({"box": {"k": (0, None)}}, TypeError, r"box\['k'\]"),
        ({"box": {"k": 2}}, ValueError, r"\(lower, upper\)"),
        ({"box": {}}, ValueError, "box is empty"),
        ({"box": [(0, 2)]}, TypeError, "dict by name"),
        ({"errors": {"y": 0}}, ValueError, "positive"),
        ({"errors": {"y": np.nan}}, ValueError, "positive"),
        ({"errors": {"y": (0.01, 0.02)}}, ValueError, "pair such as"),
        ({"errors": {"x": 0.1}}, ValueError, "no logged reading named 'x'"),
        ({"log": rc.Log([0, 1], {"y": [None, None]})}, ValueError, "Every reading of 'y' is missing"),
        ({"log": rc.Log([0, 1], {"y": [1, 1], "k": [1, 1]})}, ValueError, "the log has a column"),
        ({"model": decay().replace(k=lambda t: t)}, ValueError, "function of time"),
        ({"tol": 0}, ValueError, "tol"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"outliers": 2}, ValueError, "outliers cannot be 2"),
        ({"outliers": 0.1}, TypeError, "whole number"),
        ({"executor": 4}, TypeError, "executor"),
        ({"previous": BOX}, TypeError, "previous"),
        ({"progress": "yes"}, TypeError, "progress"),
    ],
)
def test_bad_input_is_refused_in_the_users_words(change, error, words):
    with pytest.raises(error, match=words):
        rc.bound_parameters(**{"model": decay(), "log": readings(), "box": BOX, "errors": ERRORS} | change)


@pytest.mark.parametrize(
    "first", [s if s < 40 else pytest.param(s, marks=pytest.mark.long) for s in range(0, 1000, 20)]
)
def test_the_true_values_are_never_lost(first):
    """Half of the errors are as large as is allowed, which puts the truth on the edge of the set."""
    narrowed = 0
    for seed in range(first, first + 20):
        plant = RandomPlant(seed)
        rng, truth = plant.rng, {name: plant.values[name] for name in plant.box}
        low, high = 10 ** rng.uniform(-4, -1.5) * rng.uniform(0.2, 1, 2) * (-1, 1)
        offsets = np.clip(rng.uniform(2 * low, 2 * high, 5), low + 1e-14, high - 1e-14)
        values = np.array([float(y + offset) for y, offset in zip(plant.outputs({}), offsets, strict=True)])
        outliers = int(rng.random() < 0.2)
        values[rng.integers(5)] += outliers
        tol = 10.0 ** -(7, 3.5, 2)[len(truth) - 1]
        bounds = rc.bound_parameters(
            plant.model(), plant.log(values), plant.box, {"y": (low, high)}, tol, outliers=outliers
        )
        assert bounds.contains(truth), seed
        if len(bounds.inner):
            corner = bounds.inner[rng.integers(len(bounds.inner)), :, rng.integers(2)]
            outputs = plant.outputs(dict(zip(bounds.names, corner, strict=True)))
            misses = sum(
                not low <= value - y <= high for y, value in zip(outputs, values.tolist(), strict=True)
            )
            assert misses <= outliers, seed
        narrowed += np.ptp(bounds.hull["a"]) < 0.5 * np.ptp(plant.box["a"])
    assert narrowed >= 6


def test_a_result_says_that_it_searched_only_the_previous_hull():
    m = rc.Model()
    m.ode(y := m.state("y", 1), -m.parameter("k", 1) * y)
    problem = m, rc.Log([0, 1], {"y": [None, 0.61]}), {"k": (0, 2)}
    wider = rc.bound_parameters(*problem, {"y": 0.2}, previous=rc.bound_parameters(*problem, {"y": 0.02}))
    assert not wider.contains({"k": 0.3}) and "Only the previous hull" in wider.message
