"""Plans that take a root to zero. With no inflow, h' = -k sqrt(h) gives (1 - k t / 2)^2, and then 0."""

import numpy as np
import pytest
from small_plants import first_order, for_methods

import recede as rc
from recede.model.system import System
from recede.problem.goals import Goals
from recede.problem.roots import with_rounded_roots

ROOTS = {
    "plain": rc.sqrt,
    "power": lambda h: h**0.5,
    "maximum": lambda h: rc.sqrt(4 * rc.maximum(h, 0)) / 2,
    "where": lambda h: rc.where(h > 0, rc.sqrt(h), 0),
}
DRY = rc.Track("q", -1)  # no inflow is best


def tank(root=rc.sqrt, algebraic=False, size=1.0, floor=0.0):
    m = rc.Model()
    h, q = m.state("h", floor + size, bounds=(floor, None)), m.input("q", 0.2, bounds=(0, 1))
    out = m.parameter("k", 0.5) * root((h - floor) / size)
    if algebraic:
        m.equation(m.algebraic("out", 0.5) - out)
    else:
        m.output("out", out)
    m.ode(h, size * (q - m["out"]))
    return m


def drained(times):
    return np.maximum(1 - times / 4, 0) ** 2


@for_methods("default", "interior point")
@pytest.mark.parametrize(
    "options",
    [{"root": root} for root in ROOTS.values()] + [{"algebraic": True}, {"size": 1e-6}, {"floor": 3.0}],
    ids=[*ROOTS, "algebraic", "small", "raised"],
)
def test_the_plan_follows_the_closed_form_into_the_empty_tank(method, options):
    size, floor = options.get("size", 1.0), options.get("floor", 0.0)
    plan = rc.MPC(tank(**options), 0.7, 10, DRY, method=method).step([floor + size]).plan
    level = (plan["h"] - floor) / size
    assert level[:6] == pytest.approx(drained(plan.time[:6]), abs=1e-6)
    assert level[6:] == pytest.approx(0, abs=1e-3)  # the step in which it runs dry is not smooth
    assert np.isfinite(plan["out"]).all()


@for_methods()
def test_a_loop_empties_the_tank_and_fills_it_again(method):
    cost = [rc.Track("h", rc.Schedule({0: 0, 7: 1})), rc.Track("q", 0, 1e-4)]
    run = rc.simulate(rc.MPC(tank(), 0.7, 4, cost, method=method), 17)
    assert run["h"][:5] == pytest.approx(drained(run.time[:5]), abs=1e-6)
    assert run["h"][6:8].max() < 0.01  # the cost hardly sees the last drops, so one step may leave some
    assert (run["h"][-1], run["q"][-1]) == pytest.approx((1, 0.5), abs=1e-3)


@for_methods("rti", "auto")
def test_a_real_time_iteration_leaves_an_empty_tank_at_once(method):
    m = tank().replace(h=0, q=0)
    assert rc.MPC(m, 0.5, 10, [rc.Track("h", 1), rc.Moves("q", 0.1)], method=method).step([0]).u["q"] == 1


def test_an_empty_tank_is_a_target_and_a_reading_may_lie_below_it():
    mpc = rc.MPC(tank(), 0.7, 5, [rc.Track("h"), rc.Track("q")], target=rc.SteadyTarget({"q": 0}))
    move = mpc.step([1])
    assert move.target.reachable and move.target["h"] == pytest.approx(0, abs=1e-8)
    assert mpc.step([-1e-4]).u["q"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    "root",
    [
        *ROOTS.values(),
        lambda h: h**1.5,
        lambda h: rc.sqrt(h * (4 - h)),
        lambda h: rc.sqrt(rc.maximum(h - 1, 0)) + rc.sqrt(h),
        lambda h: rc.where(h > 0, 1 + rc.sqrt(h), 0),
        lambda h: rc.where(h * (1 - h) > 0, rc.sqrt(h), 0),
    ],
)
def test_rounding_changes_nothing_away_from_the_bound(root):
    system = System.of(tank(root))
    other = with_rounded_roots(Goals.of(system, DRY)).system
    assert other is not system
    for level in (0.0, *np.geomspace(1e-3, 3, 9)):
        exact, rounded = (float(each.dynamics(level, [], 0, 0.5, 0)[0]) for each in (system, other))
        assert rounded == pytest.approx(exact, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "floor", [None, rc.Schedule({0: -1, 2: -2}), lambda t: -1 - t], ids=["none", "schedule", "function"]
)
def test_an_update_cannot_take_the_floor_away(floor):
    m = first_order(lambda x, u: u - 0.5 * rc.sqrt(x), start=0.5, state_bounds=(0, 2))
    mpc = rc.MPC(m, 1, 5, rc.Track("x", rc.Schedule({0: -1, 4: 3})))
    with pytest.raises(ValueError, match=r"lower 0 and upper -0\.5"):
        mpc.update(bounds={"x": (None, -0.5)})
    mpc.update(bounds={"x": (floor, 0.4)})
    assert mpc.step([0.5]).plan["x"][[2, -1]] == pytest.approx([0, 0.4], abs=1e-6)


def test_without_the_bound_the_error_says_to_declare_it():
    m = first_order(lambda x, u: u - 0.5 * rc.sqrt(x), start=0.1, bounds=(-1, -0.5), last_input=-1)
    with pytest.raises(rc.SolveError, match=r"sqrt\(x\).*declare that bound"):
        rc.MPC(m, 1, 5, rc.Track("x", 0)).step([0.1])
