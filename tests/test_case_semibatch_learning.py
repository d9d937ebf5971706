"""The semi-batch reactor with probing and guaranteed estimation.

The reference figures come from an independent CasADi and IPOPT script, and the hulls from dense sampling.
"""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import recede as rc
from recede.cases import semibatch_reactor as case
from recede.control.access import regulator_of
from recede.learning.extension import Question
from recede.learning.information import Information

INPUTS = {  # mL/h
    "no probing": [20.451, 4.053, 4.081, 4.070, 4.058, 4.047, 4.036, 4.025, 4.014, 4.002],
    "modified E": [0, 0, 0, 0, 0, 0, 16.701, 29.866, 3.960, 4.009],
    "cost-scaled": [0, 0, 28.132, 4.014, 4.060, 4.049, 4.037, 4.026, 4.015, 4.004],
}
OUTCOMES = {  # theta_k, theta_dH, the batch time and the highest Tcf
    "no probing": ((1.16633, 1.3), (1.11743, 1.23375), 19.012, 79.725),
    "modified E": ((1.14286, 1.25836), (1.14768, 1.25459), 19.374, 79.562),
    "cost-scaled": ((1.19315, 1.23581), (1.16831, 1.20883), 18.657, 79.927),
}
UNIFORM = {name: rc.Bounded(error) for name, error in case.ERRORS.items()}


@cache
def batch(variant):
    return rc.simulate(**case.scenario() | case.VARIANTS[variant]())


def ends(run, name):
    return np.array([run.moves[f"{name}.lower"], run.moves[f"{name}.upper"]])


def assert_safe_and_sound(run):
    assert run["Tcf"].max() <= case.HOTTEST + 1e-4 and run["V"].max() <= 1 + 1e-7
    assert run.moves["ok"].all() and not any(run.moves["message"])
    for name, truth in case.TRUTH.items():
        low, high = ends(run, name)
        assert (low <= truth).all() and (truth <= high).all()
        assert (np.diff(low) >= 0).all() and (np.diff(high) <= 0).all()


@pytest.mark.parametrize("variant", INPUTS)
def test_the_designed_inputs(variant):
    assert 1000 * batch(variant)["u"][:10] == pytest.approx(INPUTS[variant], abs=0.02)


def test_the_optimal_criteria_at_the_start():
    assert batch("modified E").moves["criterion"][0] == pytest.approx(5.3740, rel=1e-3)
    assert batch("cost-scaled").moves["criterion"][0] == pytest.approx(843.3, rel=0.04)


def test_the_heat_of_reaction_costs_fifteen_times_more_than_the_rate():
    design = rc.design_experiment(
        case.model(),
        case.DT,
        case.EXPERIMENT,
        case.ERRORS,
        criterion="cost-scaled",
        limits=[rc.Limit("Tcf", upper=case.HOTTEST)],
        scenarios=rc.Scenarios.from_box(case.BOX),
        cost=[rc.Minimize("nC", weight=-1)],
        relative="both",
        discretization=rc.RK4(),
        starts=1,
    )
    assert design.cost_sensitivities == pytest.approx({"theta_k": 0.000984, "theta_dH": 0.015117}, rel=0.02)
    # One sequence for all scenarios cannot beat the tree's recourse.
    assert design.value > batch("cost-scaled").moves["criterion"][0]
    assert design.plan["Tcf"].max() == pytest.approx(case.HOTTEST, abs=1e-4)


def test_the_fisher_matrix_of_the_cost_scaled_inputs():
    goals = regulator_of(case.controller(robust=False)).goals
    system, errors = goals.system, np.array(list(case.ERRORS.values()))
    information = Information(
        system, Question(np.arange(2), system.quantity([*case.ERRORS]), errors, "D", "both")
    )
    inputs = np.array(INPUTS["cost-scaled"])[:, None] / 1000
    (fisher,) = information.along(information.start(system.x.value, 1), goals, inputs, 0.0, case.DT)
    assert fisher == pytest.approx(np.array([[17.8172, 5.3906], [5.3906, 5.7488]]), rel=1e-4)
    assert np.linalg.cond(fisher) == pytest.approx(5.3837, rel=1e-4)


def test_the_readings_of_the_cost_scaled_experiment():
    readings = batch("cost-scaled").readings
    assert readings["cA"][1:11] == pytest.approx([2.0] * 6 + [1.9] * 4)
    assert readings["cB"][1:11] == pytest.approx([0.5, 0.4] + [0.5] * 8)
    assert readings["Tj"][1:11] == pytest.approx([44, 44] + [42] * 6 + [43, 43])


@pytest.mark.parametrize("variant", OUTCOMES)
def test_the_box_and_the_batch_that_follow(variant):
    run, (*hull, hours, hottest) = batch(variant), OUTCOMES[variant]
    for name, inner in zip(case.BOX, hull, strict=True):
        margins = (ends(run, name)[:, -1] - inner) * [-1, 1]
        assert (margins >= -5e-4).all() and (margins <= 0.003).all()
    assert -0.02 <= run.reached_at - hours <= 0.06
    assert run["Tcf"].max() == pytest.approx(hottest, abs=0.03)
    assert_safe_and_sound(run)


def test_the_upper_end_of_the_heat_sets_the_batch_time_and_not_the_size_of_the_box():
    # A ranking that holds for these rounded readings alone.
    widths = {v: np.array([np.ptp(ends(batch(v), name)[:, -1]) for name in case.BOX]) for v in OUTCOMES}
    assert (widths["no probing"] > widths["modified E"]).all()
    assert (widths["modified E"] > widths["cost-scaled"]).all()
    by_time = sorted(OUTCOMES, key=lambda variant: batch(variant).reached_at)
    assert by_time == sorted(OUTCOMES, key=lambda variant: ends(batch(variant), "theta_dH")[1, -1])
    assert by_time == ["cost-scaled", "no probing", "modified E"]


@pytest.mark.parametrize("draws", [2, pytest.param(50, marks=pytest.mark.long)])
def test_continued_tightening_beats_the_one_off_estimate(draws):
    hours, hottest = np.zeros((2, 2, draws))
    for row, tighten in enumerate((False, True)):
        learner = case.learner(None, tighten)
        for seed in range(draws):
            run = rc.simulate(learner, **case.scenario(), noise=UNIFORM, seed=seed)
            assert_safe_and_sound(run)
            hours[row, seed], hottest[row, seed] = run.reached_at, run["Tcf"].max()
    print("Mean", hours.mean(1), "± ", hours.std(1, ddof=1) / draws**0.5, "h; highest Tcf", hottest.max(1))
    assert (hours[1] < hours[0]).all()
    assert hours[1].min() > 18.435 - 0.02  # that of a controller that knows the truth


@pytest.mark.long
def test_the_comparison_of_the_designs_runs(capsys):
    runpy.run_path(str(Path(__file__).parent.parent / "benchmarks" / "compare_designs.py"))["main"](2)
    table = capsys.readouterr().out
    assert all(name in table for name in ("no probing", "modified E", "cost-scaled")) and "nan" not in table
