"""The interior point: units, warm starts, hard cases, and what it does when it cannot go on."""

import numpy as np
import pytest
from classics import PROBLEMS
from classics.judge import first_move, kkt_residual
from control_problems import Problem

import recede as rc
from recede.cases import cart_pole, coupled_columns
from recede.control.access import rebuilt, regulator_of
from recede.model.system import System

NATIVE = rc.InteriorPoint(hand_over=False)
ADVANCED = [rc.AdvancedStep(variant) for variant in ("predicted", "direct", "shifted")]


def accumulator(bounds=(-1, 1)):
    m = rc.Model(discrete=True)
    x = m.state("x", 0)
    m.next(x, x + m.input("u", 0, bounds=bounds))
    return m, x


def cubic(unit=1.0, weight=1.0, method=NATIVE):
    m = rc.Model()
    x, z, u = m.state("x", 10), m.algebraic("z", 1), m.input("u", 0, bounds=(-3, 3))
    m.ode(x, u - z)
    m.equation(unit * (z**3 + z - x))
    cost = [rc.Minimize(weight * ((x - 2) ** 2 + rc.exp(u)), at="integral")]
    return rc.MPC(m, 0.5, 12, cost, [rc.Limit("z", lower=1.1, at="everywhere")], method)


@pytest.mark.parametrize("unit", [1e-12, 1e-5, 1e5, 1e12])
def test_the_unit_of_an_equation_changes_nothing(unit):
    plain, other = cubic().step([10]), cubic(unit).step([10])
    assert other.iterations == plain.iterations
    assert other.plan["u"] == pytest.approx(plain.plan["u"], abs=1e-10)


@pytest.mark.parametrize("weight", [1e-10, 1e-4, 1e6, 1e12])
def test_the_unit_of_the_cost_changes_nothing(weight):
    expected = cubic(method=rc.Ipopt(1e-11)).step([10]).plan["u"]
    assert cubic(weight=weight).step([10]).plan["u"] == pytest.approx(expected, abs=1e-5)


def test_a_cost_that_is_steep_at_the_guess_does_not_loosen_the_tolerance():
    m, x = accumulator((None, None))
    move = rc.MPC(m, 1, 1, [rc.Minimize(rc.exp(x) - 2 * x)], method=NATIVE).step([30])
    assert move.plan["x"][1] == pytest.approx(np.log(2), abs=1e-7)


@pytest.mark.parametrize("method", [None, NATIVE, rc.Ipopt(), *ADVANCED], ids=repr)
@pytest.mark.parametrize("squared", [False, True])
def test_limits_bind_the_last_state(method, squared):
    m, x = accumulator((0, 1))
    limit = rc.Limit(x**2, upper=4) if squared else rc.Limit("x", upper=2)
    mpc = rc.MPC(m, 1, 3, [rc.Minimize(-x, at="end")], [limit], method)
    assert mpc.step([0]).plan["x"][3] == pytest.approx(2, abs=1e-6)
    assert mpc.step([0.5]).plan["x"].max() == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("method", [rc.SQP(), rc.RTI()], ids=repr)
def test_gauss_newton_refuses_an_economic_cost(method):
    with pytest.raises(ValueError, match="cannot minimise"):
        cubic(method=method)


@pytest.mark.parametrize("method", [NATIVE, rc.SQP(), rc.Ipopt()], ids=repr)
def test_a_limit_everywhere_holds_between_the_samples(method):
    m = rc.Model()
    x, v = m.state("x", 0), m.state("v", 1)
    m.ode(x, v)
    m.ode(v, m.input("u", 0))
    peaks = {}
    for at in ("samples", "everywhere"):
        limits, scheme = [rc.Limit("x", upper=0.1, at=at)], rc.Radau(steps=10)
        u = rc.MPC(m, 1, 1, [rc.Track("u", 0)], limits, method, scheme).step([0, 1]).u["u"]
        peaks[at] = -1 / (2 * u)  # of the parabola
    assert peaks == pytest.approx({"samples": 1 / 3.6, "everywhere": 0.1}, rel=1e-4)


def test_warm_steps_take_few_iterations():
    run = rc.simulate(cart_pole.controller(NATIVE), 30)
    assert max(run.moves["iterations"][1:]) <= 3 < run.moves["iterations"][0]


def test_a_fixed_barrier_solves_the_barrier_problem():
    m, x = accumulator((None, 1))
    for barrier in (1e-2, 1e-5):  # -u - barrier * log(1 - u) is least at 1 - barrier
        mpc = rc.MPC(m, 1, 1, [rc.Minimize(-x)], method=rc.InteriorPoint(barrier=barrier))
        cold, warm = mpc.step([0]), mpc.step([0.3])
        assert [cold.u["u"], warm.u["u"]] == pytest.approx([1 - barrier] * 2, abs=2e-8)
        assert warm.iterations <= 1


@pytest.mark.parametrize("hand_over", [False, True])
def test_an_infeasible_problem_names_the_limit(hand_over):
    m, x = accumulator()
    limits = [rc.Limit(x**3, upper=1, name="cube"), rc.Limit("x", lower=-5)]
    mpc = rc.MPC(m, 1, 6, [rc.Minimize(-x)], limits, rc.InteriorPoint(hand_over=hand_over))
    with pytest.raises(rc.SolveError, match=r"upper limit on .*'cube'.* at step 1 .* by 7\b") as failure:
        mpc.step([3])
    assert failure.value.move.status == "infeasible"
    assert mpc.step([1.5]).u["u"] == pytest.approx(-0.5, abs=1e-6)


@pytest.mark.parametrize("seed", range(10, 30))
def test_feasibility_is_judged_as_the_active_set_method_judges_it(seed):
    problem, rng = Problem(seed), np.random.default_rng(seed)
    problem.bend = 0
    native, other = (problem.controller(method, on_failure="fallback") for method in (NATIVE, rc.SQP()))
    for size in (0.02, 2, 0.3):
        x = (problem.start + size * rng.normal(size=len(problem.start))) * problem.x_unit
        ours, theirs = (mpc.step(x, problem.last * problem.u_unit) for mpc in (native, other))
        assert ours.status == theirs.status
        assert not ours.ok or ours.cost == pytest.approx(theirs.cost, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("price", [1e2, 1e6, 1e9])
def test_dear_soft_limits_that_must_be_broken(price):
    m = cart_pole.model()
    x = System.of(m).x
    first, *_ = x.variables
    cost = [*(rc.Track(name, 0) for name in x.variables), rc.Track("F", 0, 0.01)]
    start = np.eye(x.size)[0] * 0.5
    limits = [rc.Limit(first, -0.1, 0.1, soft=price)]
    ours, theirs = (
        rc.MPC(m, 0.05, 20, cost, limits, method).step(start) for method in (NATIVE, rc.Ipopt(1e-10))
    )
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-6) and ours.violations


def test_restoration_gets_past_a_jam():
    entry = PROBLEMS["Path round an obstacle"]
    mpc, move = first_move(entry.build(), NATIVE)
    assert move.solver == "interior point, after restoring feasibility"
    assert move.cost == pytest.approx(entry.optimum, rel=entry.gap) and kkt_residual(mpc) < 1e-7


def test_ipopt_takes_a_cold_start_that_makes_no_progress():
    entry = PROBLEMS["Bilinear growth"]  # from u = 3 the state runs away
    alone, helped = (entry.build().controller(each).step([1], [3]) for each in (NATIVE, rc.InteriorPoint()))
    assert not alone.ok
    assert helped.solver == "ipopt" and "IPOPT took the cold start" in helped.message
    assert helped.cost == pytest.approx(entry.optimum, rel=entry.gap)


@pytest.mark.parametrize(("feed", "solver"), [((0.3, 0.4), "second derivatives"), ((0.6, 0.2), "interior")])
def test_the_default_method_converges_on_the_columns_where_gauss_newton_stalls(feed, solver):
    mpc = rebuilt(
        coupled_columns.controller(rc.SQP(max_iterations=40), rc.Radau(3, 2)), on_failure="fallback"
    )
    x, parameters = regulator_of(mpc).system.x.value, dict(zip(("zA", "zB"), feed, strict=True))
    assert mpc.step(x, parameters=parameters).status == "not contracting"
    mpc = rebuilt(mpc, method=None)
    assert solver in mpc.step(x).solver
    assert kkt_residual(mpc) < 1e-7


def test_an_unbounded_cost_is_reported():
    m, x = accumulator((None, None))
    move = rc.MPC(m, 1, 3, [rc.Minimize(x)], method=NATIVE, on_failure="fallback").step([0])
    assert move.status == "unbounded"


def test_the_iteration_limit_counts_every_attempt():
    problem = PROBLEMS["Path round an obstacle"].build()
    for allowed in range(40, 110, 10):
        move = first_move(problem, rc.InteriorPoint(max_iterations=allowed, hand_over=False))[1]
        assert move.iterations <= allowed and (move.ok or move.status != "infeasible")


def test_a_tolerance_below_rounding_is_met_as_far_as_it_can_be():
    mpc, move = first_move(PROBLEMS["Van der Pol"].build(), rc.InteriorPoint(1e-17, hand_over=False))
    assert move.ok and "Rounding" in move.message and kkt_residual(mpc) < 1e-10
