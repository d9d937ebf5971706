"""Each way in which a solve can fail: its status, what the message names, and the fallback."""

import pickle

import casadi
import numpy as np
import pytest
from small_plants import first_order, for_methods, integrator, near

import recede as rc
from recede.cases import cart_pole


def failure(mpc, x, status, *facts, **arguments):
    with pytest.raises(rc.SolveError) as caught:
        mpc.step(x, **arguments)
    move = caught.value.move
    assert (move.ok, move.status, move.message) == (False, status, str(caught.value))
    assert all(np.isfinite(u).all() for u in move.u.values())
    for fact in facts:
        assert fact in move.message
    return move


@for_methods()
@pytest.mark.parametrize(
    ("limits", "facts", "violations"),
    [
        (
            rc.Limit("x", lower=rc.Schedule({0: 0, 8: 30.5}), name="floor"),
            ["lower limit on x", "'floor'", "step 3 (time 8)", "by 0.5"],
            {"floor": 0.5},
        ),
        (rc.Limit("x", upper=-42, at="end"), ["upper limit on x", "step 4 (time 9)", "by 2"], {"x": 2}),
        (
            [rc.Limit("x", lower=1.25), rc.RateLimit("u", 1)],
            ["lower limit on x", "step 1", "by 0.25"],
            {"x": 0.25},
        ),
    ],
    ids=["scheduled", "end", "rate"],
)
def test_infeasible_names_the_limit_the_step_and_the_amount(method, limits, facts, violations):
    mpc = rc.MPC(integrator(), 1, 4, rc.Track("x", 0), limits, method)
    assert failure(mpc, [0], rc.Status.INFEASIBLE, *facts, time=5).violations == near(violations)


@for_methods()
def test_a_last_input_too_far_outside_the_bounds_names_the_rate_limit(method):
    mpc = rc.MPC(integrator((-1, 1)), 1, 4, rc.Track("x", 0), rc.RateLimit("u", 0.5), method)
    move = failure(
        mpc, [0], rc.Status.INFEASIBLE, "rate limit", "step 0", "by 1.5", "last_input", last_input=[3]
    )
    assert move.u == {"u": 1}


@for_methods()
def test_the_fallback_is_the_last_plan_moved_on_until_it_runs_out(method):
    cost, limit = rc.Track("x", rc.Schedule({0: 1, 2: 3, 3: 6})), rc.Limit("x", upper=50)
    mpc = rc.MPC(integrator(), 1, 3, cost, limit, method, on_failure="fallback")
    assert mpc.step([0]).plan["u"] == near([1, 2, 3])
    moves = [mpc.step([100]) for _ in range(3)]
    assert [(move.ok, move.time) for move in moves] == [(False, 1), (False, 2), (False, 3)]
    assert [move.u["u"] for move in moves] == near([2, 3, 3])
    mpc.update(bounds={"u": (-10, 2.5)})
    mpc = pickle.loads(pickle.dumps(mpc))
    assert mpc.step([100]).u == {"u": 2.5}
    recovered = mpc.step([7])
    assert recovered.ok and recovered.u["u"] == near(-1)


@for_methods()
def test_with_no_plan_yet_the_fallback_holds_the_last_input(method):
    mpc = rc.MPC(integrator(last_input=4), 1, 3, rc.Track("x", 0), rc.Limit("x", upper=1), method)
    assert failure(mpc, [100], rc.Status.INFEASIBLE).u == {"u": 4}
    assert mpc.time == 1


def test_the_error_survives_pickling_with_its_move():
    with pytest.raises(rc.SolveError) as caught:
        rc.MPC(integrator(last_input=4), 1, 3, rc.Track("x", 0), rc.Limit("x", upper=1)).step([100])
    error = pickle.loads(pickle.dumps(caught.value))
    assert (str(error), error.move.u) == (str(caught.value), {"u": 4})


@for_methods()
@pytest.mark.parametrize("scheme", [rc.Radau(), rc.RK4()], ids=repr)
def test_a_model_error_names_the_equation_and_the_operation_and_passes(method, scheme):
    m = rc.Model()
    x = m.state("x", 1.0)
    m.ode(x, m.input("u", 0.0) - rc.log(m.parameter("k", 1.0)) * x)
    mpc = rc.MPC(m, 1, 4, rc.Track("x", 2), method=method, discretization=scheme)
    mpc.step([1])
    bad = {"k": rc.Schedule({0: 1, 3: -2})}
    failure(mpc, [2], rc.Status.MODEL_ERROR, "equation for x", "log(k)", "step 2 (time 3)", parameters=bad)
    assert mpc.step([1], parameters={"k": 1}).u["u"] == near(1)


@for_methods("rti", "interior point")
def test_an_algebraic_equation_with_no_solution_is_named(method):
    m = rc.Model()
    x, z = m.state("x", 1.0), m.algebraic("z", 1.0)
    m.ode(x, m.input("u", 0.0, bounds=(-1, 1)) - 0.1 * z)
    m.equation(z**2 - m.parameter("k", 1.0), name="balance")
    move = rc.MPC(m, 1, 3, rc.Track("x", 1), method=method, on_failure="fallback").step(
        [1], parameters={"k": -2}
    )
    assert move.status is rc.Status.MODEL_ERROR and "balance" in move.message


def swinging(method, **options):
    return rc.MPC(
        cart_pole.model(), 0.05, 20, rc.Track(["p", "theta", "F"], 0, [1, 1, 1e-3]), method=method, **options
    )


@pytest.mark.parametrize("kind", [rc.SQP, rc.InteriorPoint, rc.Ipopt])
def test_the_iteration_limit(kind):
    mpc = swinging(kind(max_iterations=2))
    failure(mpc, [0, 0.5, 0, 0], rc.Status.ITERATION_LIMIT, "after 2 iterations", "max_iterations")


@for_methods("default", "sqp", "interior point", "predicted", "ipopt")
def test_the_time_limit(method):
    move = failure(swinging(method, time_limit=1e-9), [0, 0.5, 0, 0], rc.Status.TIME_LIMIT, "time limit")
    assert move.iterations <= 1
    assert swinging(method, time_limit=1e3).step([0, 0.5, 0, 0]).ok


def test_under_a_time_limit_no_step_sets_ipopt_up(monkeypatch):
    limits = [rc.Limit("x", upper=1), rc.Limit("x", lower=0.5, soft=1.0)]
    mpc = rc.MPC(integrator(), 1, 3, rc.Track("x", 0), limits, rc.Ipopt(), time_limit=1e3)
    mpc.reset()
    monkeypatch.delattr(casadi, "nlpsol")
    assert [mpc.step([x]).u["u"] for x in (0, 1)] == pytest.approx([0.5, -0.5], abs=1e-3)
    failure(mpc, [100], rc.Status.INFEASIBLE, "by 89")


@for_methods("default", "ipopt")
def test_a_cost_with_no_lower_bound(method):
    failure(rc.MPC(integrator(None), 1, 3, rc.Minimize("x"), method=method), [0], rc.Status.UNBOUNDED)


def large_residual(method):
    """(u + 1)^2 + (-3 u^2 + u - 1)^2 is least at u = 0, where Gauss-Newton multiplies the error by -3."""
    m = first_order(lambda x, u: x, last_input=0.01, discrete=True)
    return rc.MPC(m, 1, 1, rc.Track([m["u"] + 1, -3 * m["u"] ** 2 + m["u"] - 1], 0), method=method)


def test_gauss_newton_says_when_it_does_not_contract_and_the_default_copes():
    move = large_residual(rc.SQP()).step([0])
    assert not move.contracting and "does not contract" in move.message and move.u["u"] == near(0)
    failure(large_residual(rc.SQP(max_iterations=4)), [0], rc.Status.NOT_CONTRACTING, "Gauss-Newton")
    move = large_residual(None).step([0])
    assert move.contracting and move.u["u"] == near(0)
    rti = large_residual(rc.RTI())
    assert not all(rti.step([0]).contracting for _ in range(4))


def test_a_jump_in_the_model_stops_the_progress():
    m = first_order(lambda x, u: x + u + rc.where(u > 0.5, 1, 0), bounds=(-2, 2), discrete=True)
    failure(
        rc.MPC(m, 1, 1, rc.Track("x", 1)),
        [0],
        rc.Status.NO_PROGRESS,
        "equation for x",
        "step 1",
        "where u = 0.5",
    )


@for_methods("default", "rti")
def test_a_small_excess_of_a_large_state_is_named(method):
    m = first_order(lambda x, u: u, start=1e7)
    mpc = rc.MPC(m, 1, 5, rc.Track("x", 1e7), rc.Limit("x", upper=1e7), method, on_failure="fallback")
    move = mpc.step([1e7 + 1.5])
    assert move.status is rc.Status.INFEASIBLE and "upper limit on x" in move.message


@for_methods("default", "rti", "interior point")
def test_an_explicit_scheme_on_a_stiff_model_is_blamed(method):
    m = first_order(lambda x, u: u - 1e4 * x, start=1)
    with pytest.raises(rc.SolveError, match="Radau"):
        rc.MPC(m, 1, 30, rc.Track("x", 0), method=method, discretization=rc.RK4()).step([1])
