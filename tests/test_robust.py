"""Control on a tree of scenarios: small problems with known answers, failures, and the closed loop."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import recede as rc

CONVERGED = [rc.SQP(), rc.InteriorPoint(1e-10), rc.Ipopt(1e-10)]
QUICK = [rc.RTI(), rc.RTI("frozen"), rc.RTI("auto"), rc.AdvancedStep()]
LATE = [rc.AdvancedStep("direct"), rc.AdvancedStep("shifted"), rc.AdvancedStep(cycle=2, deterministic=True)]
LOADS, ODDS = np.array([-1.0, 0.0, 2.0]), np.array([0.5, 0.3, 0.2])


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)


def walk(method=None, limits=(), horizon=1, scenarios=None, **options):
    """x+ = x + u + d"""
    m = rc.Model(discrete=True)
    x = m.state("x", 0.0)
    m.next(x, x + m.input("u", 0.0, bounds=(-5, 5)) + m.parameter("d", 0.0))
    cost = rc.Track("x", 0, at="end" if horizon == 1 else "samples")
    return rc.MPC(
        m,
        1,
        horizon,
        cost,
        limits,
        method,
        scenarios=scenarios or rc.Scenarios({"d": LOADS}, ODDS),
        **options,
    )


def tank_model():
    m = rc.Model()
    h, q = m.state("h", 0.8, bounds=(0.01, 2)), m.input("q", 0.35, bounds=(0, 1))
    out = m.algebraic("out", 0.3)
    m.ode(h, (q - out) / m.parameter("area", 2.0))
    m.equation(out - m.parameter("k", 0.4) * rc.sqrt(h))
    return m


def tank(method=None, scenarios=None, **options):
    cost = [rc.Track("h", 1.5, 10), rc.Moves("q", 1)]
    scenarios = rc.Scenarios.from_box({"k": (0.3, 0.5)}) if scenarios is None else scenarios or None
    return rc.MPC(tank_model(), 1, 6, cost, rc.Limit("h", upper=1.5), method, scenarios=scenarios, **options)


@each(CONVERGED + QUICK)
def test_unequal_odds_in_any_order(method):
    for order in ([0, 1, 2], [2, 0, 1]):
        scenarios = rc.Scenarios({"d": LOADS[order]}, ODDS[order])
        move = walk(method, scenarios=scenarios).step([0])
        assert (move.u["u"], move.cost) == pytest.approx((0.1, 1.29))
        assert move.plan["x"] == pytest.approx(np.array([[0, 0, 0], 0.1 + LOADS[order]]))
        assert move.plan.probabilities == pytest.approx(ODDS[order])
        assert walk(method, rc.Limit("x", upper=1.5), scenarios=scenarios).step([0]).u["u"] == pytest.approx(
            -0.5
        )
    assert walk(method, scenarios=rc.Scenarios({"d": LOADS})).step([0]).u["u"] == pytest.approx(-1 / 3)


@each(CONVERGED + QUICK)
def test_a_soft_limit_costs_by_the_probability_of_breaking_it(method):
    # 2 (u - 0.1) + 0.2 * 3 = 0
    move = walk(method, rc.Limit("x", upper=1.5, soft=3)).step([0])
    assert move.u["u"] == pytest.approx(-0.2)
    assert move.cost == pytest.approx(1.29 + 0.3**2 + 0.2 * 3 * 0.3)
    assert move.violations == pytest.approx({"x": 0.3})


@each(CONVERGED + QUICK)
def test_a_scenario_that_does_not_count_still_keeps_its_hard_limits(method):
    limits = [rc.Limit("x", upper=1.5), rc.Limit("x", lower=-1, soft=10, name="low")]
    move = walk(method, limits, 3, rc.Scenarios({"d": LOADS}, [0, 1, 0])).step([0])
    assert (move.u["u"], move.cost) == pytest.approx((-0.5, 0.25), abs=1e-6)
    assert move.plan["x"].max() <= 1.5 + 1e-8


@each(CONVERGED + QUICK)
def test_new_probabilities_and_values_count_at_once(method):
    mpc = walk(method, horizon=2)
    for loads, odds in ((LOADS, ODDS), (LOADS, ODDS[::-1]), (LOADS / 2, ODDS[::-1])):
        mpc.prepare()
        mpc.update(scenarios=rc.Scenarios({"d": loads}, odds))
        assert mpc.feedback([0]).u["u"] == pytest.approx(-loads @ odds, abs=1e-7)


@pytest.mark.parametrize(
    ("depth", "recourse", "variances"),
    [(1, True, 1), (2, True, 2), (3, True, 3), (1, False, 14), (3, False, 6)],
)
def test_the_cost_is_the_variance_that_feedback_cannot_remove(depth, recourse, variances):
    loads = LOADS / 2
    move = walk(horizon=3, scenarios=rc.Scenarios({"d": loads}, ODDS, depth, recourse=recourse)).step([0])
    assert move.cost == pytest.approx(variances * 1.29 / 4)
    paths = np.array(list(itertools.product(loads, repeat=depth)))
    assert (move.plan["d"] == paths.T[np.minimum([0, 1, 2], depth - 1)]).all()
    assert np.diff(move.plan["x"], axis=0) == pytest.approx(move.plan["u"] + move.plan["d"])
    assert move.plan.probabilities @ move.plan["x"][-1] == pytest.approx(0, abs=1e-9)


def test_one_branch_is_the_nominal_controller():
    nominal = tank(scenarios=False)
    nominal.update(parameters={"k": 0.45})
    plain, single = nominal.step([0.8]), tank(scenarios=rc.Scenarios({"k": [0.45]})).step([0.8])
    assert plain.plan.probabilities is None and single.cost == pytest.approx(plain.cost)
    for name in plain.plan:
        assert single.plan[name] == pytest.approx(plain.plan[name][:, None])


def test_a_real_time_iteration_does_not_depend_on_the_order_of_the_branches():
    runs = [rc.simulate(tank(rc.RTI(), rc.Scenarios({"k": k})), 5)["q"] for k in ([0.3, 0.5], [0.5, 0.3])]
    assert runs[0] == pytest.approx(runs[1], abs=1e-10)


@each(CONVERGED + QUICK + LATE)
@pytest.mark.parametrize("recourse", [True, False])
def test_the_loop_rides_the_limit_with_the_worst_plant(method, recourse):
    scenarios = rc.Scenarios.from_box({"k": (0.3, 0.5)}, recourse=recourse)
    run = rc.simulate(tank(method, scenarios), 14, plant=tank_model().replace(k=0.3))
    assert run.failures == 0 and run["h"].max() < 1.5 + (1e-6 if method in CONVERGED else 5e-3)
    assert run["h"][-1] == pytest.approx(1.5, abs=0.01)
    assert {plan["h"].shape for plan in run.plans.values()} == {(7, 3)}


def test_the_nominal_controller_breaks_that_limit():
    assert rc.simulate(tank(scenarios=False), 14, plant=tank_model().replace(k=0.3))["h"].max() > 1.54


def test_algebraic_variables_follow_the_branch_that_led_to_each_node():
    plan = tank(scenarios=rc.Scenarios({"k": [0.3, 0.5]}, None, 2)).step([0.8]).plan
    assert plan["out"][1:] == pytest.approx(plan["k"] * np.sqrt(plan["h"][1:]))


@each([None, rc.RTI(), rc.AdvancedStep()])
@pytest.mark.parametrize("recourse", [True, False])
def test_error_control_serves_the_fastest_scenario(method, recourse):
    m = rc.Model()
    x = m.state("x", [1.0, 0.0])
    m.ode(x, m.parameter("w", 1.0) * (np.array([[0, 1], [-1, 0]]) @ x) + m.input("u", [0.0, 0.0]))
    scenarios = rc.Scenarios({"w": [0.1, 15.0, 1.0]}, recourse=recourse)
    mpc = rc.MPC(
        m, 1, 3, [rc.Track("x", 0), rc.Track("u", 0)], (), method, rc.Radau(tol=1e-6), scenarios=scenarios
    )
    plan = [mpc.step([1.0, 0.0]) for _ in range(3)][-1].plan
    for k, s in np.ndindex(3, 3):
        w, u = plan["w"][k, s], plan["u"][k, :, s]
        slope = lambda _, x, w=w, u=u: w * np.array([x[1], -x[0]]) + u  # noqa: E731
        exact = solve_ivp(slope, (0, 1), plan["x"][k, :, s], "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        assert plan["x"][k + 1, :, s] == pytest.approx(exact, abs=1e-4)


def test_a_limit_holds_inside_the_intervals_of_every_scenario():
    m = rc.Model()
    x, v = m.state("x", 0.0), m.state("v", 2.0)
    m.ode(x, v)
    m.ode(v, m.parameter("gain", 1.0) * m.input("u", 0.0))
    limit, scenarios = rc.Limit("x", upper=0.5, at="everywhere"), rc.Scenarios({"gain": [1.0, 0.5, 2.0]})
    move = rc.MPC(m, 1, 2, rc.Track("u", 0), limit, None, rc.RK4(4), scenarios=scenarios).step([0, 2])
    assert move.u["u"] == pytest.approx(-8)  # the weakest brake stops at v^2 / (2 * 0.5 * 8) = 0.5


def test_an_estimator_supplies_the_state_and_other_parameters_but_leaves_the_branches():
    prior = {"h": 0.1, "k": 0.1, "area": 0.5}
    ekf = rc.EKF(tank_model(), 1, {"h": 1e-3}, {"h": 1e-4}, prior)
    run = rc.simulate(tank(), 12, plant=tank_model().replace(k=0.35, area=2.3), estimator=ekf, seed=1)
    assert run.failures == 0 and run["h"].max() < 1.5
    plan, fresh = run.plans[11], tank()
    assert (plan["k"] == [0.3, 0.4, 0.5]).all()
    move = fresh.step(
        [run.estimates["h"][11]], [run["q"][10]], parameters={"area": run.estimates["area"][11]}
    )
    assert plan["h"] == pytest.approx(move.plan["h"], abs=1e-6)


@each([None, rc.InteriorPoint(), *QUICK])
def test_a_stored_or_copied_controller_goes_on_alike(method):
    mpc = tank(method, rc.Scenarios({"k": [0.3, 0.4, 0.5]}, None, 2))
    for level in (0.8, 1.0, 1.2):
        mpc.step([level])
    mpc.update(scenarios=rc.Scenarios({"k": [0.45, 0.35, 0.4]}, ODDS, 2))
    others = [pickle.loads(pickle.dumps(mpc)), copy.deepcopy(mpc)]
    for level in (1.3, 1.4):
        move = pickle.loads(pickle.dumps(mpc.step([level])))
        for other in others:
            assert other.step([level]).plan["q"] == pytest.approx(move.plan["q"], abs=1e-7)


@each(CONVERGED + QUICK)
def test_an_impossible_limit_names_its_scenario(method):
    with pytest.raises(
        rc.SolveError, match=r"upper limit on x of 1.5 .* step 1 .* by 0.5 in scenario 2 \(d = 2\)"
    ):
        walk(method, rc.Limit("x", upper=1.5), 3).step([5])


def test_a_model_that_fails_names_the_branches_that_led_there():
    m = rc.Model(discrete=True)
    x = m.state("x", 1.0)
    m.next(x, x + m.input("u", 0.0) + rc.sqrt(m.parameter("d", 1.0) + 1 - m.time))
    mpc = rc.MPC(m, 1, 2, rc.Track("x", 0), scenarios=rc.Scenarios({"d": [1, -0.5]}, None, 2))
    with pytest.raises(rc.SolveError, match=r"after step 1 .* in scenario 1 \(d = 1; then d = -0.5\)"):
        mpc.step([1])


def test_the_fallback_follows_the_scenario_that_came_true():
    mpc = walk(None, rc.Limit("x", upper=9), 3, on_failure="fallback")
    plan = mpc.step([0]).plan
    mpc.update(bounds={"x": (None, -20)})
    move = mpc.step([plan["x"][1, 2] - 0.1])
    assert not move.ok and move.u["u"] == pytest.approx(plan["u"][1, 2]) == pytest.approx(-4.1)
    assert all(move.plan[name].shape == plan[name].shape for name in plan)


@pytest.mark.parametrize("recourse", [True, False])
def test_a_guess_is_laid_on_every_scenario(recourse):
    m = rc.Model(discrete=True)
    m.next(m.state("x", 0.0), m.input("u", 0.5) ** 2 + m.parameter("d", 0.0))
    mpc = rc.MPC(m, 1, 3, rc.Track("x", 4), scenarios=rc.Scenarios({"d": [-0.1, 0.1]}, recourse=recourse))
    mpc.start_from({"u": [-1, 1, -1]})
    plan = mpc.step([0]).plan
    mpc.reset()
    mpc.start_from(plan)
    assert (np.sign(mpc.step([0]).plan["u"]).T == [-1, 1, -1]).all()


def test_the_warm_start_shifts_only_where_that_helps():
    ramp = walk(rc.InteriorPoint(), rc.RateLimit("u", 0.3), 30, rc.Scenarios({"d": [-0.05, 0.0, 0.05]}))
    ramp.update(setpoints={"x": rc.Schedule({0: 0, 20: 5})})
    # The ramp moves up by a step at each sample. The tank comes to rest against its limit.
    for mpc in (ramp, tank(rc.InteriorPoint())):
        counts = rc.simulate(mpc, 12).moves["iterations"]
        assert counts[6:].max() <= counts[0] / 3


@each(CONVERGED)
@pytest.mark.parametrize("recourse", [True, False])
def test_sensitivities_to_each_branch_match_differences(method, recourse):
    def solved(h=0.0, k=0.0, area=0.0):
        mpc = tank(method, rc.Scenarios({"k": np.array([0.3, 0.4, 0.5]) + k}, ODDS, 2, recourse=recourse))
        return mpc, mpc.step([1.2 + h], parameters={"area": 2 + area})

    mpc, step = solved()[0], 1e-4
    for change in ({"k": np.array([-1.0, 0.5, 2.0])}, {"k": 1.0, "area": 2.0, "h": 1.0}):
        below, above = (solved(**{name: s * v for name, v in change.items()})[1] for s in (-step, step))
        found = mpc.sensitivity(change)
        assert found.cost == pytest.approx((above.cost - below.cost) / (2 * step), rel=1e-4)
        assert found.plan["q"] == pytest.approx((above.plan["q"] - below.plan["q"]) / (2 * step), abs=2e-3)
    with pytest.raises(ValueError, match="one for each of the 3 branches"):
        mpc.sensitivity({"k": [1, 2]})


def test_a_plot_shows_the_fan_unless_told_otherwise(tmp_path):
    run = rc.simulate(tank(), 8)
    run.save(tmp_path / "run.npz")
    lines = rc.load_run(tmp_path / "run.npz").plot("h", path=tmp_path / "fan.png").axes[0].lines
    for path in run.plans[0]["h"].T:
        assert any(np.array_equal(line.get_ydata(), path) for line in lines)
    assert len(run.plot("h", path=tmp_path / "plain.png", plans=False).axes[0].lines) == len(lines) - 3
