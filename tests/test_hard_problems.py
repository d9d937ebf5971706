"""Two thousand hard problems against IPOPT, with optimality recomputed outside the solver."""

import numpy as np
import pytest
from forms import seeds
from hard.estimation import Estimation
from hard.verdict import FAULTS, LARGEST_RESIDUAL, draw, outcomes

import recede as rc

SCALED_TOO_LARGE = [pytest.param(seed, id=f"an input scaled far too large, {seed}") for seed in (967, 3574)]


@pytest.mark.parametrize("seed", [*seeds(30, 2000), *SCALED_TOO_LARGE])
def test_an_answer_is_optimal_or_says_that_it_is_not(seed):
    problem, method = draw(seed)
    results, alike = outcomes(problem, method)
    assert not set(results) & set(FAULTS)
    if problem.convex:
        assert alike and set(results) <= {
            "IPOPT's optimum",
            "a lower cost than IPOPT's",
            "solved where IPOPT failed",
            "infeasible, and called infeasible",
        }


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_the_judge_notices_an_answer_that_is_slightly_off(seed):
    problem, method = draw(seed)
    result, _, answer = problem.solve(method, problem.units(False))
    program, error = problem.program(), 1e-3 * problem.rng.normal(size=len(answer))
    assert result.ok and program.judge(answer)[1] < LARGEST_RESIDUAL < program.judge(answer + error)[1]


@pytest.mark.parametrize("seed", seeds(4, 60))
def test_the_filter_gives_the_same_answer_in_any_units(seed):
    problem = Estimation(seed)

    def estimates(units):
        return np.array([[each.x["x"], each.std["x"]] for each in problem.estimator(rc.EKF, units)]) / units.x

    odd, natural = estimates(problem.units(True)), estimates(problem.units(False))
    # A filter that has diverged can be chaotic: then the last bit of its start decides, in any units.
    problem.mean = problem.mean * (1 + 1e-15)
    decided = np.isclose(estimates(problem.units(False)), natural, rtol=1e-5, atol=1e-8).all(axis=(1, 2))
    assert decided[:2].all()
    assert odd[decided] == pytest.approx(natural[decided], rel=1e-5, abs=1e-8)
