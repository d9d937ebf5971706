"""Steady-state targets, against closed forms and linear programming."""

import copy
import pickle
import warnings

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

import recede as rc

METHODS = [
    None,
    rc.SQP(),
    rc.InteriorPoint(),
    rc.RTI(),
    rc.RTI("frozen"),
    rc.RTI("auto"),
    rc.AdvancedStep(),
    rc.AdvancedStep("shifted", 2, deterministic=True),
]


def tank():
    m = rc.Model()
    h, q = m.state("h", 0.3, bounds=(0, 2)), m.input("q", 0.2, bounds=(0, 1))
    out = m.algebraic("out", 0.2)
    m.equation(out - m.parameter("k", 0.4) * rc.sqrt(h))
    m.ode(h, (q - out) / 2)
    m.output("level", h)
    return m


def controller(m, setpoints, **options):
    cost = [rc.Track(name) for name in setpoints] + [rc.Track("q", weight=0.1), rc.Moves("q", 0.1)]
    return rc.MPC(m, 1.0, 8, cost, target=rc.SteadyTarget(setpoints), **options)


def test_the_target_allows_for_the_disturbance_and_the_parameters():
    mpc = controller(tank().with_disturbances(inputs=["q"]), {"level": 1.44})
    target = mpc.step({"h": 1.0, "q_disturbance": 0.1}).target
    assert dict(target) == pytest.approx(
        {"h": 1.44, "q_disturbance": 0.1, "q": 0.38, "out": 0.48, "level": 1.44}
    )
    assert target.ok and target.reachable and not target.message and target.u == {"q": target["q"]}
    assert mpc.step([1.0, 0.1], parameters={"k": 0.5}).target["q"] == pytest.approx(0.5)
    assert target["q"] == pytest.approx(0.38)
    with pytest.raises(KeyError, match="Did you mean 'level'"):
        target["levl"]


@pytest.mark.parametrize(
    ("limit", "level", "name", "text"),
    [
        (rc.Limit("q", upper=0.4), 1.0, "q", "upper limit on q of 0.4"),
        (rc.Limit("level", upper=1.2, soft=10, name="spill"), 1.2, "spill", "('spill') of 1.2"),
        (rc.Limit("out", upper=0.44), 1.21, "out", "upper limit on out"),
        (rc.RateLimit("q", 0.1), 2.0, "h", "upper bound on h of 2"),
    ],
)
def test_an_unreachable_set_point_names_the_limit(limit, level, name, text):
    move = controller(tank(), {"level": 3.0}, limits=limit).step([0.3])
    assert move.ok and move.target.ok and not move.target.reachable
    assert move.target["level"] == pytest.approx(level) and move.target.limits == (name,)
    assert move.target.misses == pytest.approx({"level": 3 - level})
    assert text in move.message and "unreachable" in move.message


@pytest.mark.parametrize("seed", range(12))
def test_random_linear_targets_solve_the_linear_program(seed):
    rng = np.random.default_rng(seed)
    n, nu, ny = (3, 20)[seed % 2], rng.integers(1, 4), rng.integers(1, 4)
    a, b = rng.normal(size=(n, n)) - np.sqrt(n) * np.eye(n), rng.normal(size=(n, nu))
    m = rc.Model(discrete=seed % 3 == 0)
    x, u = m.state("x", np.zeros(n), scale=1), m.input("u", np.zeros(nu), bounds=(-1, 1))
    m.next(x, x + (a @ x + b @ u) / 10) if m.discrete else m.ode(x, a @ x + b @ u)
    wanted, priorities = rng.normal(size=ny) * 0.7, rng.uniform(0.5, 2, ny)
    names = [f"x[{i}]" for i in range(ny)]
    target = rc.SteadyTarget(
        dict(zip(names, wanted, strict=True)), priorities=dict(zip(names, priorities, strict=True))
    )
    found = rc.MPC(m, 0.1, 3, [rc.Track("x"), rc.Track("u")], target=target).step(np.zeros(n)).target
    gain, eye = -np.linalg.solve(a, b)[:ny], np.eye(ny)
    best = linprog(
        np.r_[np.zeros(nu), priorities],
        np.block([[gain, -eye], [-gain, -eye]]),
        np.r_[wanted, -wanted],
        bounds=[(-1, 1)] * nu + [(0, None)] * ny,
    )
    assert a @ found["x"] + b @ found["u"] == pytest.approx(0, abs=1e-8)
    assert priorities @ list(found.misses.values()) == pytest.approx(best.fun, abs=1e-6)
    assert found.reachable == (best.fun < 1e-9)


def test_spare_inputs_stay_near_the_last_target():
    m = rc.Model()
    x, u = m.state("x", 0.0), m.input("u", [1.0, -1.0])
    m.ode(x, u[0] + u[1] - x)
    mpc = rc.MPC(m, 1.0, 3, [rc.Track("x"), rc.Track("u")], target=rc.SteadyTarget({"x": 1.0}))
    assert mpc.step([0.0]).target["u"] == pytest.approx([1.5, -0.5])
    mpc.update(setpoints={"x": 2.0})
    assert mpc.step([0.0], last_input=[[9, 9]]).target["u"] == pytest.approx([2.0, 0.0])


@pytest.mark.parametrize("lags", [1, 20])
def test_integrators_have_targets(lags):
    m = rc.Model()
    h, flow, q = m.state("h", 0.0), m.state("flow", np.zeros(lags)), m.input("q", 0.0)
    m.ode([flow, h], ca.vertcat(ca.vertcat(q, flow)[:-1] - flow, flow[-1] - 0.3))
    with warnings.catch_warnings(action="error"):
        target = controller(m, {"h": 2.0}, terminal="lqr").step(np.zeros(lags + 1)).target
    assert (target["h"], target["q"]) == pytest.approx((2.0, 0.3))


@pytest.mark.parametrize("lags", [1, 20])
def test_a_target_may_lie_on_an_unstable_branch(lags):
    m = rc.Model()
    x, lag, q = m.state("x", -2.0), m.state("lag", np.full(lags, -6.0)), m.input("q", -6.0)
    m.ode([lag, x], ca.vertcat(ca.vertcat(q, lag)[:-1] - lag, lag[-1] + x - x**3))
    target = controller(m, {"x": 0.2}).step(np.r_[-2.0, np.full(lags, -6.0)]).target
    assert (target["x"], target["q"]) == pytest.approx((0.2, 0.2**3 - 0.2))


@pytest.mark.parametrize(("gain", "effort"), [(1e-9, 1.0), (1e6, 1e-4), (1e-3, 1e5)])
def test_the_penalty_is_exact_in_any_units(gain, effort):
    m = rc.Model()
    x, q = m.state("x", gain * effort), m.input("q", effort)
    m.ode(x, gain * q - x)
    assert controller(m, {"x": 50 * gain * effort}).step([gain * effort]).target["q"] == pytest.approx(
        50 * effort
    )


def test_a_start_without_gain_is_left():
    m = rc.Model()
    x, q = m.state("x", 0.0), m.input("q", 0.0, bounds=(0, 5))
    m.ode(x, q**3 - x)
    assert controller(m, {"x": 8.0}).step([0.0]).target["q"] == pytest.approx(2.0)


def squeezed(**options):
    m = rc.Model()
    x, q = m.state("x", 0.0), m.input("q", 0.0, bounds=(-1, 1))
    m.ode(x, (q - x) / 100)
    limit = rc.Limit("x", -2, 2)
    return controller(m.with_disturbances(inputs=["q"]), {"x": 0.5}, limits=limit, **options)


def test_a_failed_target_keeps_the_last_one_and_says_so():
    mpc = squeezed()
    mpc.step([0.0, 0.2])
    with pytest.warns(RuntimeWarning, match="No target was found"):
        move = mpc.step([0.0, 5.0])
    assert not move.target.ok and move.target["q"] == pytest.approx(0.3)
    assert "upper limit on x" in move.message and "last target is kept" in move.message
    assert mpc.step([0.0, 0.1]).target["q"] == pytest.approx(0.4)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_without_a_first_target_the_move_fails(method):
    mpc = squeezed(method=method)
    mpc.update(bounds={"x": (1.5, 2)})
    with pytest.raises(rc.SolveError, match="No target was found") as error:
        mpc.step([1.8, 0.0])
    assert error.value.move.u == {"q": 0.0} and error.value.move.status is rc.Status.INFEASIBLE
    assert mpc.step([1.8, 1.0]).target["x"] == pytest.approx(1.5)


def test_scheduled_set_points_are_previewed():
    m = rc.Model(discrete=True)
    x = m.state("x", 0.0)
    m.next(x, x + m.input("u", 0.0, bounds=(-1, 1)))
    target = rc.SteadyTarget({"x": rc.Schedule({0: 0, 10: 3})})
    run = rc.simulate(rc.MPC(m, 1.0, 5, rc.Track("x"), target=target), 13)
    assert run["x"][8:12] == pytest.approx([0, 1, 2, 3], abs=1e-6)
    assert run.targets["x"][9:11] == pytest.approx([0, 3], abs=1e-9) == run.setpoints["x"][9:11]


def test_a_steady_drift_is_no_runaway():
    mpc = controller(tank().with_disturbances(inputs=["q"]), {"level": 1.0})
    with warnings.catch_warnings(action="error"):
        for k, noise in enumerate(1e-4 * np.random.default_rng(0).standard_normal(70)):
            move = mpc.step([1.0, noise - 0.01 * max(0, k - 30)])
    assert move.target["q"] == pytest.approx(0.79, abs=1e-3)


def test_a_gain_that_fades_is_announced_before_the_set_point_is_lost():
    m = rc.Model()
    x, q = m.state("x", 0.0), m.input("q", 0.0)
    m.ode(x, rc.tanh(q) - x)
    mpc = controller(m, {"x": 0.5})
    assert not mpc.step([0.5]).target.warnings
    mpc.update(setpoints={"x": 0.999})
    with pytest.warns(RuntimeWarning, match="gain from q to x is near zero"):
        assert mpc.step([0.5]).target.reachable


def test_a_model_that_reads_the_clock_gets_a_new_target():
    m = rc.Model()
    x, q = m.state("x", 0.0), m.input("q", 0.0)
    m.ode(x, q + m.time / 10 - x)
    mpc = controller(m, {"x": 1.0})
    assert [mpc.step([1.0]).target["q"] for _ in range(3)] == pytest.approx([1.0, 0.9, 0.8])


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_route_to_a_move_gives_the_same(method):
    mpc = controller(tank().with_disturbances(inputs=["q"]), {"level": 1.0}, terminal="lqr", method=method)
    states = [[0.3 + 0.1 * k, 0.01 * k] for k in range(7)]
    moves = [mpc.step(x) for x in states[:3]]
    twins = [pickle.loads(pickle.dumps(mpc)), copy.deepcopy(mpc)]
    moves += [mpc.step(x) for x in states[3:]]
    expected = [move.u["q"] for move in moves]
    for twin in twins:
        assert [twin.step(x).u["q"] for x in states[3:]] == pytest.approx(expected[3:], abs=1e-6)
    mpc.reset()
    for x, move in zip(states, pickle.loads(pickle.dumps(moves)), strict=True):
        mpc.prepare()
        mpc.prepare()
        with pytest.raises(ValueError, match="q_disturbance"):
            mpc.feedback([1.0, np.nan])
        again = mpc.feedback(x)
        assert (again.u["q"], again.target["q"]) == pytest.approx((move.u["q"], move.target["q"]), abs=1e-6)
        assert again.terminal.alpha == pytest.approx(move.terminal.alpha, abs=1e-3)


def test_bad_targets_are_refused():
    m, level = tank(), rc.SteadyTarget({"level": 1.0})
    for build, error, text in [
        (lambda: rc.SteadyTarget([1.0]), TypeError, "dict"),
        (lambda: rc.SteadyTarget({}), ValueError, "at least one"),
        (lambda: rc.SteadyTarget({"level": np.nan}), ValueError, "level"),
        (lambda: rc.SteadyTarget({"level": 1}, priorities={"h": 2}), ValueError, "'h'"),
        (lambda: rc.SteadyTarget({"level": 1}, priorities={"level": 0}), ValueError, "priority of level"),
        (lambda: controller(m, {"level": [1, 2]}), ValueError, "level has 2 values"),
        (
            lambda: rc.MPC(m, 1, 3, rc.Track("h"), target=rc.SteadyTarget({"k": 1})),
            ValueError,
            "depends on no",
        ),
        (lambda: rc.MPC(m, 1, 3, rc.Track("h"), target={"level": 1}), TypeError, "SteadyTarget"),
        (lambda: rc.MPC(m, 1, 3, rc.Track("h")), ValueError, "needs a set point"),
        (lambda: rc.MPC(m, 1, 3, rc.Track("h", 1), target=level), ValueError, "Nothing follows"),
        (lambda: controller(m, {"level": 1}).update({"q": 1}), ValueError, "follows the target"),
        (lambda: controller(m, {"level": 1}).update({"levl": 1}), ValueError, "Did you mean 'level'"),
    ]:
        with pytest.raises(error, match=text):
            build()


def test_sensitivities_that_would_miss_the_targets_movement_are_refused():
    mpc = controller(tank().with_disturbances(inputs=["q"]), {"level": 1.0})
    mpc.step([0.9, 0.0])
    assert mpc.sensitivity("h").plan["q"][0] < 0
    for name in ("k", "q_disturbance"):
        with pytest.raises(ValueError, match=f"{name} also moves the target"):
            mpc.sensitivity(name)
