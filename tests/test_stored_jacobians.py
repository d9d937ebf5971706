"""Real-time iterations on stored Jacobians, against exact ones and independently computed figures."""

import copy

import numpy as np
import pytest
from upsets import closed_loop

import recede as rc
from recede.cases import cart_pole, coupled_columns
from recede.control.access import regulator_of
from recede.lowering.native import Stop, core
from recede.methods.frozen import StoredJacobians
from recede.methods.realtime import RealTime

PURITIES, FLOWS = ("methanol", "ethanol", "propanol"), ("D1", "D2", "V")
FINE = rc.Radau(points=5, steps=2)


class Uncorrected(RealTime):
    """Frozen matrices with no modified gradient, which the product does not offer: the cost's gradient too
    comes from the old Jacobians. A second engine solves the stage equations, so that those stay untouched.
    """

    def __init__(self, mpc, is_exact):
        super().__init__(mpc.method, regulator_of(mpc).transcription, regulator_of(mpc).goals)
        self.is_exact, self.twin = is_exact, regulator_of(copy.deepcopy(mpc)).runner.horizon

    def _prepare(self):
        if self.is_exact(self.horizon.time):
            return super()._prepare()
        self.twin.move_to(self.horizon.goals, self.horizon.time, False)
        self.twin.take(self.horizon, 0)
        assert self.twin.engine.work.evaluate(1e-9, False) is Stop.OK
        work = self.horizon.engine.work
        work.write_stages(0, self.twin.engine.stages(0))
        assert work.evaluate(0.0, False) is Stop.OK
        return self._rti.condense(core.Matrices.FROZEN)


def table(results, names):
    return np.column_stack([results[name] for name in names])


def columns(method):
    return coupled_columns.controller(method, FINE)


def columns_loop(mpc):
    return rc.simulate(mpc, **coupled_columns.scenario())


@pytest.fixture(scope="module")
def exact():
    return columns_loop(columns(rc.RTI()))


@pytest.fixture(scope="module")
def frozen():
    return columns_loop(columns(rc.RTI("frozen", exact_until=1000)))


def test_frozen_after_the_transient_follows_the_exact_loop(exact, frozen):
    assert frozen.moves["refreshed"].tolist() == [True] * 11 + [False] * 25
    assert np.abs(table(frozen, FLOWS) - table(exact, FLOWS)).max() < 5e-5
    gaps = np.abs(table(frozen, PURITIES) - table(exact, PURITIES)).max(axis=0)
    assert gaps.max() < 5e-5 and PURITIES[gaps.argmax()] == "ethanol"
    assert frozen.cost == pytest.approx(0.1377, rel=0.03)


def test_without_the_correction_the_loop_is_the_worst_of_the_three(exact, frozen):
    mpc = columns(rc.RTI())
    regulator_of(mpc).runner = Uncorrected(mpc, lambda time: time <= 1000)
    regulator_of(mpc).copy = lambda: regulator_of(mpc)  # so that simulate keeps that runner
    cost = columns_loop(mpc).cost
    assert cost == pytest.approx(0.1419, rel=0.03) and exact.cost < frozen.cost < cost


@pytest.mark.parametrize("method", [rc.RTI("frozen"), rc.RTI("frozen", refresh_every=5)], ids=["never", "5"])
def test_matrices_from_the_old_steady_state_are_replaced_before_they_do_harm(method, exact):
    run = rc.simulate(columns(method), **coupled_columns.scenario() | {"steps": 12})
    reasons = run.moves["refresh_reason"].tolist()
    assert reasons[1:7] == [""] * 4 + ["scheduled" if method.refresh_every else "", "diverging"]
    assert np.abs(table(run, FLOWS) - table(exact, FLOWS)[:13]).max() < 2e-3


def test_unwatched_they_take_the_fractions_out_of_range_at_the_next_sample(monkeypatch):
    monkeypatch.setattr(StoredJacobians, "_DIVERGING", np.inf)
    mpc = columns(rc.RTI("frozen"))
    start, feed = regulator_of(mpc).system.x.value, coupled_columns.DISTURBED_FEED
    mpc.step(start)
    mpc.step(start, parameters=feed)
    fractions = table(mpc.step(start).plan, ["xA", "xB"])
    assert fractions.min() < -0.01 or fractions.max() > 1.01


def test_new_weights_refresh_the_matrices():
    m = rc.Model(discrete=True)
    m.next(x := m.state("x", 2.0), x + m.input("u", 0.0))
    mpc = rc.MPC(m, 1.0, 1, [rc.Track("x", 0.0), rc.Track("u", 0.0)], method=rc.RTI("frozen"))
    assert mpc.step([2.0]).u["u"] == pytest.approx(-1.0)
    mpc.update(weights={"x": 3.0})
    move = mpc.step([2.0])
    assert move.refresh_reason == "new weights" and move.u["u"] == pytest.approx(-1.5)


def test_automatic_refreshes_through_the_feed_step_and_then_stops(exact):
    run = columns_loop(columns(rc.RTI("auto")))
    refreshed = run.moves["refreshed"]
    assert not refreshed[1:6].any() and refreshed[6] and refreshed[12:].mean() < 0.25
    assert ((run.moves["refresh_reason"] != "") == refreshed).all()
    assert run.cost == pytest.approx(exact.cost, rel=0.02)


def iterate_in_place(mpc, count):
    mpc.update(parameters=coupled_columns.DISTURBED_FEED)
    for _ in range(count):
        move = mpc.step(regulator_of(mpc).system.x.value)
        yield table(move.plan, FLOWS), move.cost


@pytest.fixture(scope="module")
def optimum():
    return next(iterate_in_place(columns(rc.SQP(tol=1e-10)), 1))


def test_the_modified_gradient_reaches_the_optimum_linearly(optimum):
    plans = [plan for plan, _ in iterate_in_place(columns(rc.RTI("frozen", exact_until=200)), 45)]
    errors = np.abs(np.array(plans) - optimum[0]).max(axis=(1, 2))
    assert errors[-1] < 1e-8
    assert (errors[35] / errors[15]) ** (1 / 20) == pytest.approx(0.74, abs=0.03)


def test_without_it_the_iteration_settles_beside_the_optimum(optimum):
    mpc = columns(rc.RTI())
    regulator_of(mpc).runner = Uncorrected(mpc, lambda time: time <= 200)
    *_, (before, _), (plan, cost) = iterate_in_place(mpc, 45)
    assert np.abs(plan - before).max() < 1e-8
    # The reference keeps the algebraic part of its Jacobians fresh, and settles 1.3e-4 away at a cost 0.3 %
    # higher. With all of them frozen it is 1.4e-4 and 0.44 %.
    assert 1e-4 < np.abs(plan - optimum[0]).max() < 2e-4
    assert 0.002 < cost / optimum[1] - 1 < 0.006


def pendulum(method, limited=True):
    """A DAE with a nonlinear cost and a nonlinear limit, so that all three gradients need correcting."""
    m = rc.Model()
    angle, speed, u = m.state("angle", 0.8), m.state("speed", 0.0, scale=1), m.input("u", 0.0, bounds=(-2, 2))
    torque = m.algebraic("torque", 0.0, scale=1)
    m.equation(torque + 0.2 * torque**3 - u)
    m.ode(angle, speed)
    m.ode(speed, torque - rc.sin(angle) - 0.3 * speed)
    cost = [rc.Track(rc.sin(angle), 0.0, at="integral"), rc.Track("u", 0.0, weight=0.1)]
    limits = [rc.Limit(speed**2 + 0.1 * torque**2, upper=0.3)] if limited else []
    return rc.MPC(m, 0.1, [0.3] * 8, cost, limits, method)


@pytest.mark.parametrize("solver", ["riccati", "condensed"])
def test_with_the_true_jacobians_the_adjoint_step_is_the_exact_step(solver):
    plain, stored = (
        pendulum(rc.RTI(linear_solver=solver)),
        pendulum(rc.RTI("frozen", 1, linear_solver=solver)),
    )
    for state in ([0.8, 0.0], [0.7, -0.2], [0.9, 0.1], [0.5, -0.4]):
        assert stored.step(state).plan["u"] == pytest.approx(plain.step(state).plan["u"], abs=1e-10)


@pytest.mark.parametrize("solver", ["riccati", "condensed"])
def test_stale_jacobians_reach_the_optimum_on_a_nonlinear_limit(solver):
    best = pendulum(rc.Ipopt(tol=1e-12)).step([0.9, 0.0]).plan
    assert (best["speed"][:-1] ** 2 + 0.1 * best["torque"] ** 2).max() == pytest.approx(0.3, abs=1e-8)
    mpc = pendulum(rc.RTI("frozen", exact_until=0.7, linear_solver=solver))
    for _ in range(8):
        mpc.step([0.8, 0.0])
    moves = [mpc.step([0.9, 0.0]) for _ in range(80)]
    assert not any(move.refreshed for move in moves)
    assert moves[-1].plan["u"] == pytest.approx(best["u"], abs=1e-7)


def test_refreshes_come_when_they_are_asked_for():
    mpc = pendulum(rc.RTI("frozen", refresh_every=3), limited=False)
    reasons = []
    for k in range(9):
        if k == 4:
            mpc.refresh()
        reasons.append(mpc.step([0.8, 0.0]).refresh_reason)
    assert reasons == ["first sample", "", "", "scheduled", "requested", "", "", "scheduled", ""]


def test_automatic_refreshes_before_a_large_step_is_handed_out():
    exact, automatic = (cart_pole.controller(rc.RTI(jacobians)) for jacobians in ("exact", "auto"))
    for mpc in (exact, automatic):
        moves = [mpc.step([0, 0, 0, 0]) for _ in range(30)]
    assert not moves[-1].refreshed
    move = automatic.step([0, 0.2, 0, 0])
    assert move.refresh_reason == "large step"
    assert move.plan["F"] == pytest.approx(exact.step([0, 0.2, 0, 0]).plan["F"], abs=1e-6)


@pytest.mark.parametrize("jacobians", ["frozen", "auto"])
def test_a_step_that_leaves_the_models_domain_is_rolled_back(jacobians):
    m = rc.Model(discrete=True)
    m.next(x := m.state("x", 1e-6, scale=1), x + m.input("u", 0.0, scale=1))
    root = rc.Track(rc.sqrt(x), rc.Schedule({0: 1e-3, 2: 4e-4, 3: 1e-3}), name="root")
    mpc = rc.MPC(m, 1.0, 1, [root, rc.Track("u", 0.0)], method=rc.RTI(jacobians))
    mpc.step([1e-6])
    move = mpc.step([1e-6])  # too small a step to refresh for, but it ends below zero
    assert not move.refreshed and move.plan["x"][1] < 0
    move = mpc.step([1e-6])
    assert move.refresh_reason == "rolled back" and move.u["u"] == pytest.approx(0.0, abs=1e-12)


def seeds(quick, whole):
    return [pytest.param(seed, marks=() if seed < quick else pytest.mark.long) for seed in range(whole)]


def check_automatic_against_exact(plant, seed):
    exact, automatic = (closed_loop(plant, seed, rc.RTI(jacobians)) for jacobians in ("exact", "auto"))
    if exact is None:
        pytest.skip("exact Jacobians diverge on this change")
    assert automatic is not None and automatic.cost == pytest.approx(exact.cost, rel=0.02)


@pytest.mark.parametrize("seed", seeds(5, 50))
def test_automatic_keeps_up_on_the_columns(seed):
    check_automatic_against_exact("columns", seed)


@pytest.mark.parametrize("seed", seeds(5, 50))
def test_automatic_keeps_up_on_the_chain(seed):
    check_automatic_against_exact("chain", seed)


@pytest.mark.parametrize("seed", seeds(2, 50))
def test_automatic_keeps_up_on_the_polyethylene_plant(seed):
    check_automatic_against_exact("ldpe", seed)
