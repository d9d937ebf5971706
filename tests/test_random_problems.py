"""Seeded control problems: both linear solvers against IPOPT on a formulation written by hand."""

import numpy as np
import pytest
from control_problems import Problem
from forms import Dense, seeds

import recede as rc
from recede.cases import chain
from recede.control.access import rebuilt, regulator_of

MIXES = [
    "unstable states",
    "unstable degenerate rate curved",
    "unstable soft general units",
    "degenerate states general end",
    "held rate soft curved units",
    "held general degenerate",
    "end soft states units curved",
    "unstable states general soft degenerate rate end units",
]


@pytest.mark.parametrize("seed", seeds(len(MIXES), 60))
def test_riccati_and_condensing_reach_the_optimum(seed):
    problem = Problem(seed, MIXES[seed].split() if seed < len(MIXES) else None)
    best, best_inputs = problem.optimum()
    for linear_solver in ("riccati", "condensed"):
        mpc = problem.controller(rc.SQP(linear_solver=linear_solver))
        cost, inputs = problem.solved(mpc)
        assert cost == pytest.approx(best, rel=1e-7)
        assert inputs == pytest.approx(best_inputs, abs=1e-5)
        assert Dense(regulator_of(mpc).runner.horizon.engine).kkt_error() < 1e-6


@pytest.mark.parametrize("method", [rc.RTI(), rc.RTI("frozen"), rc.RTI("auto")], ids=lambda m: m.jacobians)
@pytest.mark.parametrize("seed", range(3))
def test_on_a_linear_plant_one_step_from_any_guess_is_optimal(seed, method):
    problem = Problem(seed, ["unstable", "soft", "rate", "units"])
    mpc = problem.controller(method)
    mpc.step(-3 * problem.start * problem.x_unit)
    mpc.prepare(last_input=problem.last * problem.u_unit)
    (cost, inputs), (best, best_inputs) = problem.solved(mpc), problem.optimum()
    assert cost == pytest.approx(best, rel=1e-7)
    assert inputs == pytest.approx(best_inputs, abs=1e-5)


@pytest.mark.parametrize("linear_solver", ["riccati", "condensed"])
def test_feedback_does_not_evaluate_the_model(linear_solver):
    problem = Problem(0, ["curved", "general"])
    intact, spoilt = (problem.controller(rc.RTI(linear_solver=linear_solver)) for _ in range(2))
    spoilt.prepare()
    engine = regulator_of(spoilt).runner.horizon.engine
    engine.z[:] = float("nan")  # where the model would be evaluated
    assert spoilt.feedback(0.9 * problem.start).u["u"] == pytest.approx(
        intact.step(0.9 * problem.start).u["u"], abs=0
    )


@pytest.mark.parametrize("seed", seeds(2, 40))
def test_warm_starts_through_jumps_and_infeasible_states_match_fresh_solves(seed):
    problem = Problem(seed, MIXES[seed % len(MIXES)].replace("curved", "").split())
    methods = (rc.SQP(linear_solver="riccati"), None, rc.RTI(), rc.RTI("auto"), rc.AdvancedStep())
    fresh, *warm = (problem.controller(method, on_failure="fallback") for method in methods)
    last = problem.last * problem.u_unit
    for size in (0, 0.3, 0.02, 3, 0.02, 3, 0.3, 0):
        x = (problem.start + size * problem.rng.normal(size=len(problem.start))) * problem.x_unit
        fresh.reset()
        expected = fresh.step(x, last)
        for move in (mpc.step(x, last) for mpc in warm):
            assert move.ok == expected.ok
            assert not move.ok or (abs(move.u["u"] - expected.u["u"]) < 1e-5 * problem.u_unit).all()


@pytest.mark.parametrize("horizon", [21, 22, 27, 45])  # more than 64 inputs are factorised by bands
def test_many_condensed_inputs_give_the_riccati_step(horizon):
    def plan(linear_solver):
        mpc = rebuilt(chain.controller(rc.RTI(linear_solver=linear_solver)), **longer)
        move = mpc.step(regulator_of(mpc).system.x.value)
        assert regulator_of(mpc).runner.horizon.engine.condensed == (linear_solver == "condensed")
        return move.plan["u"]

    longer = {"intervals": np.full(horizon, 0.2), "free_moves": horizon}
    assert plan("condensed") == pytest.approx(plan("riccati"), abs=1e-8)
