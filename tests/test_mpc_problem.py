"""What costs, limits, signals and horizons mean, each on a problem with a known answer."""

import numpy as np
import pytest
from small_plants import first_order, for_methods, integrator, near

import recede as rc

each_solver = for_methods("default", "rti", "interior point", "ipopt")
GO = rc.Track("x", 100)  # as far up as the limits allow


def first_move(method, horizon, cost, limits=(), model=None, x=0.0, **options):
    return rc.MPC(model or integrator(), 1.0, horizon, cost, limits, method, **options).step({"x": x})


@each_solver
@pytest.mark.parametrize(
    ("at", "u", "cost"),
    [
        ("samples", [-3 / 5, -1 / 5], 3 / 5),  # x1^2 + x2^2, and never the measured x0
        ("end", [-1 / 3, -1 / 3], 1 / 3),
        ("integral", [-63 / 103, -15 / 103], 104 / 103),  # (a^2 + a b + b^2) / 3 on the way from a to b
    ],
)
def test_where_a_cost_counts(method, at, u, cost):
    move = first_move(method, 2, [rc.Track("x", 0, at=at), rc.Track("u", 0)], x=1)
    assert move.plan["u"] == near(u) and move.cost == near(cost)


@each_solver
@pytest.mark.parametrize("through", ["directly", "an algebraic equation"])
def test_a_term_that_an_input_reaches_counts_from_step_0(method, through):
    m = integrator()
    what = m["x"] + 2 * m["u"]
    if through != "directly":
        m.equation(m.algebraic("z") - what)
        what = "z"
    assert first_move(method, 2, rc.Track(what, 0), model=m, x=1).plan["u"] == near([-1 / 2, -1 / 4])
    limited = first_move(method, 2, GO, rc.Limit(what, upper=1), model=m)
    assert limited.plan["u"] == near([1 / 2, 1 / 4])


@each_solver
@pytest.mark.parametrize("weight", [2.0, [2.0, 5.0], [[2.0, 1.0], [1.0, 3.0]], [[1.0, 1.0], [1.0, 1.0]]])
def test_a_weight_is_a_number_a_vector_or_a_matrix(method, weight):
    m = rc.Model(discrete=True)
    x, last = m.state("x", [1.0, -2.0]), np.array([0.3, 0.1])
    m.next(x, x + m.input("u", last))
    moves = np.array([[1.0, -0.5], [-0.5, 2.0]])
    move = rc.MPC(m, 1, 1, [rc.Track("x", [3, 1], weight), rc.Moves("u", moves)], method=method).step([1, -2])
    w, gap = weight if np.ndim(weight) == 2 else np.eye(2) * weight, np.array([2, 3])
    u = np.linalg.solve(w + moves, w @ gap + moves @ last)
    assert move.u["u"] == near(u)
    assert move.cost == near((u - gap) @ w @ (u - gap) + (u - last) @ moves @ (u - last))
    assert (move.plan["x"].shape, move.plan["u"].shape) == ((2, 2), (1, 2))


@for_methods("default", "predicted", "ipopt")
def test_minimize_adds_the_quantity_itself(method):
    move = first_move(method, 1, [rc.Minimize("x", weight=3), rc.Track("u", 0)], x=1)
    assert (move.u["u"], move.cost) == near((-1.5, 3 * -0.5 + 1.5**2))


@each_solver
@pytest.mark.parametrize(
    ("limit", "states"),
    [
        (rc.Limit("x", upper=2), [2, 2, 2]),
        (rc.Limit("x", upper=25, at="end"), [10, 20, 25]),
        (rc.Limit("x", 7, 7), [7, 7, 7]),
        (rc.Limit("u", upper=1.5), [1.5, 3, 4.5]),
        (rc.Limit("x", upper=lambda t: 2 * t), [2, 4, 6]),
        (rc.Limit("x", upper=rc.Schedule({0: np.inf, 3: -5})), [10, 5, -5]),
        (rc.Limit("u", upper=rc.Schedule({0: 1, 2: 3})), [1, 2, 5]),
        (rc.RateLimit("u", 1), [1, 3, 6]),
        (rc.RateLimit("u", rc.Schedule({0: 1, 1: 0})), [1, 2, 3]),
    ],
)
def test_a_limit_binds_where_it_should(method, limit, states):
    move = first_move(method, 3, GO, limit)
    assert move.plan["x"][1:] == near(states) and not move.violations


@for_methods("default", "sqp", "interior point", "ipopt")
@pytest.mark.parametrize("kind", ["declared", "squared", "algebraic"])
def test_the_last_point_of_the_horizon_is_limited_too(method, kind):
    m = integrator((0, 1), state_bounds=(None, 2) if kind == "declared" else None)
    if kind == "algebraic":
        m.equation(m.algebraic("z", bounds=(None, 4)) - 2 * m["x"])
    limits = rc.Limit(m["x"] ** 2, upper=4) if kind == "squared" else ()
    assert first_move(method, 3, rc.Track("x", 9, at="end"), limits, m).plan["x"][-1] == near(2)


@each_solver
@pytest.mark.parametrize(("price", "x"), [(1.0, 2.5), (3.9, 1.05), (4.1, 1.0), (1e4, 1.0)])
def test_a_soft_limit_is_kept_exactly_once_its_price_exceeds_the_multiplier(method, price, x):
    move = first_move(method, 1, rc.Track("x", 3), rc.Limit("x", upper=1, soft=price, name="ceiling"))
    assert move.u["u"] == near(x) and move.cost == pytest.approx((x - 3) ** 2 + price * (x - 1), abs=1e-5)
    assert move.violations == ({"ceiling": near(x - 1)} if x > 1 else {})


@each_solver
@pytest.mark.parametrize("scheme", [rc.Radau(steps=2), rc.RK4(), rc.RK4(steps=4)], ids=repr)
def test_a_limit_everywhere_holds_between_the_samples(method, scheme):
    m = rc.Model()  # a throw: x = 4 t + u t^2 / 2 passes 2 + u / 8 half way, and ends at 4 + u / 2
    x, v = m.state("x", 0.0), m.state("v", 4.0)
    m.ode([x, v], [v, m.input("u", 0.0)])
    for at, u in (("samples", -6), ("everywhere", -8)):
        mpc = rc.MPC(m, 1, 1, rc.Track("u", 0), rc.Limit("x", upper=1, at=at), method, scheme)
        assert mpc.step([0, 4]).u["u"] == near(u)


@each_solver
@pytest.mark.parametrize("signal", [rc.Schedule({0: 1, 12: 3}), lambda t: 1 + 2 * (t >= 12)])
def test_set_points_and_parameters_are_previewed_on_the_controllers_clock(method, signal):
    mpc = rc.MPC(integrator(), 1, 3, rc.Track("x", signal), method=method)
    plan = mpc.step([0], time=10, parameters={"d": signal}).plan
    assert plan.time.tolist() == [10, 11, 12, 13]
    assert plan["x"] == near([0, 1, 3, 3]) and plan["u"] == near([0, 1, -3])


@each_solver
def test_the_last_free_move_is_held(method):
    move = first_move(method, 3, rc.Track("x", 1), free_moves=1)
    assert move.plan["u"] == near([6 / 14] * 3) and move.cost == near(3 - 36 / 14)


@each_solver
@pytest.mark.parametrize("declared", [False, True])
def test_a_held_move_keeps_a_limit_that_comes_later(method, declared):
    upper = rc.Schedule({0: 5, 2: 1})
    mpc = rc.MPC(integrator(), 1, 3, GO, () if declared else rc.Limit("u", upper=upper), method, free_moves=2)
    if declared:
        mpc.update(bounds={"u": (-10, upper)})
    assert mpc.step([0]).plan["u"] == near([5, 1, 1])


@each_solver
def test_moves_are_per_sample_and_scale_on_longer_intervals(method):
    plan = first_move(method, [1, 2, 4], GO, rc.RateLimit("u", 0.5)).plan
    assert plan.time.tolist() == [0, 1, 3, 7]
    assert plan["u"] == near([0.5, 1, 2]) and plan["x"] == near([0, 0.5, 2.5, 10.5])
    # The same ramp costs what it would if it were taken sample by sample: 0.5^2 for each of four.
    ramp = lambda t: 0.5 * (t + 1)  # noqa: E731
    assert first_move(method, [1, 2, 4], rc.Moves("u"), rc.Limit("u", lower=ramp)).cost == near(1)


@each_solver
def test_the_model_reads_the_clock(method):
    m = first_order(lambda x, u: u, bounds=None)
    m.output("gap", m["x"] - m.time**2)
    plan = rc.MPC(m, 0.5, 2, rc.Track("gap", 0), method=method).step([4], time=2).plan
    assert plan["x"] == near([4, 6.25, 9]) and plan["gap"] == near([0, 0, 0])


@each_solver
def test_an_input_that_the_cost_does_not_see_is_no_obstacle(method):
    m = integrator()
    m.input("spare", 0.5, bounds=(0, 1))
    move = first_move(method, 3, rc.Track("x", 1), model=m)
    assert move.u["u"] == near(1) and 0 <= move.u["spare"] <= 1


@for_methods("default", "rti", "interior point")
def test_a_long_horizon_on_an_unstable_plant_gives_the_regulator(method):
    m = first_order(lambda x, u: 2 * x + u, bounds=None, discrete=True)
    move = first_move(method, 200, [rc.Track("x", 0), rc.Track("u", 0)], model=m, x=1)
    assert move.u["u"] == near(-(1 + 5**0.5) / 2) and move.cost == near(1 + 5**0.5)


@for_methods("interior point", "ipopt")
def test_a_high_price_on_a_limit_that_is_kept_costs_no_accuracy(method):
    move = first_move(method, 1, rc.Minimize("x"), rc.Limit("x", lower=1, soft=1e9))
    assert move.u["u"] == near(1)
