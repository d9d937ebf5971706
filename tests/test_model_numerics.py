"""Consistent starts, scaling, steady states, linearization and the plant integrator, against closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

import recede as rc
from recede.cases import cart_pole
from recede.model.plant import Plant
from recede.model.system import System


def tank(level=0.3, algebraic=True):
    m = rc.Model()
    h, q = m.state("h", level, bounds=(0, 4)), m.input("q", 0.5, bounds=(0, 1))
    out = m.parameter("k", 0.5) * rc.sqrt(h)
    if algebraic:
        m.equation(m.algebraic("out") - out)
        out = m["out"]
    m.ode(h, q - out)
    m.output("surplus", q - out)
    m.output("level", h)
    return m


def implicit(residual, x, **declared):
    m = rc.Model()
    state, z = m.state("x", x), m.algebraic("z", **declared)
    m.ode(state, m.input("u", 0) - z)
    m.equation(residual(state, z))
    return System.of(m)


def advance(model, duration, integrands=()):
    system = System.of(model)
    plant = Plant(system, [system.quantity(what).function for what in integrands])
    return plant.advance(*(layout.value for layout in system.layouts), 0.0, duration)


def test_a_hasty_plant_gives_up_where_a_patient_one_takes_very_many_steps():
    m = rc.Model()
    a, b = m.state("a", 1.0), m.state("b", 0.0, scale=1)
    m.ode([a, b], [b, -a])
    system = System.of(m)
    start = [*(layout.value for layout in system.layouts), 0.0]
    assert Plant(system, hasty=True).advance(*start, 10)[0][0] == pytest.approx(np.cos(10), abs=1e-6)
    assert Plant(system).advance(*start, 1000)[0][0] == pytest.approx(np.cos(1000), abs=1e-5)
    with pytest.raises(ValueError, match="The simulation failed"):
        Plant(system, hasty=True).advance(*start, 1000)


@pytest.mark.parametrize(
    ("residual", "x", "declared", "root"),
    [
        (lambda x, z: z**3 + z - x, 10, {}, 2),
        (lambda x, z: rc.atan(z - x), 30, {}, 30),
        (lambda x, z: rc.log(z) - x, -20, {}, np.exp(-20)),
        (lambda x, z: rc.exp(z) - x, 1e9, {}, np.log(1e9)),
        (lambda x, z: rc.sqrt(z - 300) - x, 5, {}, 325),
        (lambda x, z: z**2 - x, 1e-18, {}, 1e-9),
        (lambda x, z: z**2 - x, 4, {"value": -1}, -2),
        (lambda x, z: z**2 - x, 4, {"value": 0, "bounds": (None, 0)}, -2),
        (lambda x, z: z - x, 4, {"bounds": (0, 1)}, 4),
    ],
)
def test_algebraic_variables_start_consistent(residual, x, declared, root):
    assert implicit(residual, x, **declared).z.value[0] == pytest.approx(root, rel=1e-9, abs=0)


def test_an_equation_with_no_solution_is_named():
    system = implicit(lambda x, z: z**2 - x, 4)
    with pytest.raises(ValueError, match=r"'z'.*0 = z\*\*2 - x.*x = -1"):
        system.consistent([-1.0], [0.0], [], 0.0)


def test_a_model_is_never_evaluated_at_a_guess_of_zero():
    m = rc.Model()
    c, temperature, rate = m.state("c", 1), m.state("T", 350), m.algebraic("rate")
    m.ode([c, temperature], [m.input("u", 1) - rate * c, 350 - temperature])
    m.equation(rc.log(rate) - (np.log(1e6) - 5000 / temperature))
    assert m.steady_state()["c"] == pytest.approx(np.exp(5000 / 350) / 1e6)


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1.0, 1e9])
@pytest.mark.parametrize("time_unit", [1e-6, 1.0, 1e5])
def test_scales_and_accuracy_do_not_depend_on_units(unit, time_unit):
    m = rc.Model()
    a, b, z = m.state("a", 0), m.state("b", 0), m.algebraic("z")
    m.ode([a, b], [(unit * m.input("u", 1) - a) / time_unit, (z - b) / time_unit])
    m.equation(1e7 * (z - a))
    system = System.of(m)
    scales = np.concatenate([system.x.scale, system.z.scale])
    assert np.all((unit / 4 < scales) & (scales < 4 * unit))
    assert np.all(np.frexp(scales)[0] == 0.5)
    assert advance(m, time_unit)[0] / unit == pytest.approx([1 - 1 / np.e, 1 - 2 / np.e], abs=1e-8)
    assert m.steady_state()["b"] / unit == pytest.approx(1)


def test_a_given_scale_overrides_the_automatic_one():
    m = rc.Model()
    m.ode(m.state("x", [1e-3, 0], scale=[1000, 0.26]), [0, 0])
    assert System.of(m).x.scale.tolist() == [1024, 0.25]


def test_a_rod_of_a_thousand_cells_is_scaled_and_solved():
    m = rc.Model()
    cells = m.state("T", np.zeros(1000))
    padded = ca.vertcat(m.input("end", 300), cells, 0)
    m.ode(cells, padded[2:] - 2 * cells + padded[:-2])
    assert System.of(m).x.scale.min() >= 1
    assert m.steady_state()["T"] == pytest.approx(np.linspace(300, 0, 1002)[1:-1])


@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("start", [0.0, 0.3, 4.0])
def test_steady_states_for_an_input_and_for_a_target(start, algebraic):
    m = tank(start, algebraic)
    assert m.steady_state()["level"] == pytest.approx(1)
    assert m.steady_state(q=0.1, k=1)["h"] == pytest.approx(0.01)
    rest = m.steady_state(level=2.25)
    assert rest.u == pytest.approx({"q": 0.75})
    assert advance(m.replace(**rest), 100)[0] == pytest.approx([2.25])


def test_a_missing_steady_state_is_explained():
    with pytest.raises(ValueError, match=r"needs q = 1\.5, outside its bounds"):
        tank().steady_state(level=2.25, k=1)
    m = rc.Model()
    m.ode(m.state("x", 0), m.input("u", 1))
    with pytest.raises(ValueError, match=r"No steady state.*the equation for x"):
        m.steady_state()
    assert m.steady_state(x=3) == pytest.approx({"x": 3, "u": 0})


def test_the_guess_picks_among_steady_states_even_unstable_ones():
    m = rc.Model()
    x = m.state("x", 0.1)
    m.ode(x, x - x**3)
    assert m.steady_state()["x"] == pytest.approx(0)
    assert m.steady_state(guess={"x": -3})["x"] == pytest.approx(-1)
    assert cart_pole.model().steady_state()["theta"] == pytest.approx(0, abs=1e-9)


def test_a_closed_system_comes_to_rest_with_its_mass():
    m = rc.Model()
    a, b = m.state("a", 4), m.state("b", 0)
    m.ode([a, b], [b - 3 * a, 3 * a - b])
    assert m.steady_state() == pytest.approx({"a": 1, "b": 3})


def rest_of(rates, start, bounds=None, **inputs):
    m = rc.Model()
    x = m.state("x", start, bounds=bounds)
    m.ode(x, rates(*ca.vertsplit(x), *(m.input(name, value) for name, value in inputs.items())))
    return m.steady_state()["x"]


@pytest.mark.parametrize(
    ("rates", "start", "inputs", "rest"),
    [
        (lambda x: [-(x**8)], [1], {}, [0]),
        (lambda x, y, a, b: [1e-6 * (a + b - 0.3), x - y], [1, 1], {"a": 0.1, "b": 0.2}, [1, 1]),
        (lambda a, b, c: [-a * b, -a * b, a * b], [1, 2, 0], {}, [0, 1, 1]),
        (lambda a, b: [-2 * a * a, a * a], [1, 0], {}, [0, 0.5]),
        (lambda a, b: [-rc.sqrt(a), rc.sqrt(a)], [1, 2], {}, [0, 3]),
    ],
)
def test_rest_is_found_where_the_equations_are_singular(rates, start, inputs, rest):
    assert rest_of(rates, start, (0, None), **inputs) == pytest.approx(rest, abs=1e-8)


@pytest.mark.parametrize("seed", range(25))
def test_a_closed_network_of_reactions_comes_to_rest_with_its_mass(seed):
    rng = np.random.default_rng(seed)
    size, unit = rng.integers(2, 6), 10.0 ** rng.integers(-6, 6)
    start = rng.uniform(0, 2, size) * (rng.random(size) < 0.8)
    reactions = [(*rng.choice(size, 2, False), rng.integers(5), 10 ** rng.uniform(-2, 2)) for _ in start]

    def rates(*x):
        change = [0.0] * size
        for source, product, law, constant in reactions:
            a, b = x[source] / unit, x[product] / unit
            rate = unit * constant * (a, a * a, rc.sqrt(a), a * b, a / (a + 0.1))[law]
            change[source], change[product] = change[source] - rate, change[product] + rate
        return change

    rest = rest_of(rates, unit * start, (0, None))
    assert rest.sum() / unit == pytest.approx(start.sum())
    assert np.array(rates(*rest)) / unit == pytest.approx(0, abs=100 * 1e-10**0.5)  # a root, 1e-10 from zero


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        (lambda x, y, u: [rc.exp(-x), -y], r"for x\[0\] fades but never balances, as x\[0\] runs off"),
        (lambda x, y, u: [1e-22 * u, -y], "gives 1.8e-22, and nothing that is free can change that"),
        (lambda x, y, u: [-(x**3), u + y * y], r"for x\[1\] is still off by"),
    ],
)
def test_a_small_residual_is_not_given_as_the_reason(rates, words):
    with pytest.raises(ValueError, match=words):
        rest_of(rates, [1, 1], u=1.8)


def test_a_disturbance_stays_unless_nothing_else_can_meet_the_target():
    m = rc.Model()
    h = m.state("h", 0.3)
    m.ode(h, m.input("q", 0.5) - 0.4 * rc.sqrt(h))
    rest = m.with_disturbances(inputs=["q"]).steady_state
    assert rest(h=1) == pytest.approx({"h": 1, "q": 0.4, "q_disturbance": 0})
    assert rest(q_disturbance=0.1) == pytest.approx({"h": 2.25, "q": 0.5, "q_disturbance": 0.1})
    assert rest(h=1, q=0.5)["q_disturbance"] == pytest.approx(-0.1)


def test_a_discrete_model_rests_where_its_map_does():
    m = rc.Model(discrete=True)
    x = m.state("x", 8)
    m.next(x, 0.5 * x + m.input("u", 1))
    assert m.steady_state()["x"] == pytest.approx(2)
    assert m.linearize().A == 0.5
    assert advance(m, 1.0)[0] == 5


def test_linearization_eliminates_algebraic_variables_and_keeps_absolute_units():
    m = tank()
    linear = m.linearize(m.steady_state())
    assert np.block([[linear.A, linear.B], [linear.C, linear.D]]) == pytest.approx(
        np.array([[-0.25, 1], [-0.25, 1], [1, 0]])
    )
    assert linear.steady_state(q=0.6) == pytest.approx({"h": 1.4, "out": 0.6, "q": 0.6})
    assert linear.steady_state(k=0.6)["level"] == pytest.approx(0.6)
    assert m.linearize(h=4).steady_state(q=0.75)["h"] == pytest.approx(2)  # not a point of rest
    with pytest.raises(ValueError, match=r"slope of sqrt\(h\) is infinite at h = 0"):
        m.linearize(h=0)


@pytest.mark.parametrize("seed", range(4))
def test_the_plant_follows_the_matrix_exponential_of_a_random_linear_dae(seed):
    generator = np.random.default_rng(seed)
    a, b, c = generator.normal(size=(3, 3, 3))
    d = generator.normal(size=(3, 3)) + 4 * np.eye(3)
    start = generator.normal(size=3)
    m = rc.Model()
    x, z = m.state("x", start), m.algebraic("z", size=3)
    m.ode(x, a @ x + b @ z)
    m.equation(c @ x + d @ z)
    reduced = a - b @ np.linalg.solve(d, c)
    end, algebraic, integral = advance(m, 0.7, ["x"])
    assert reduced == pytest.approx(m.linearize().A)
    assert end == pytest.approx(expm(0.7 * reduced) @ start, abs=1e-7)
    assert algebraic == pytest.approx(-np.linalg.solve(d, c @ end), abs=1e-12)
    assert integral == pytest.approx(np.linalg.solve(reduced, end - start), abs=1e-7)


def test_the_plant_keeps_the_clock_and_hands_extra_values_to_integrands():
    m = rc.Model()
    m.ode(m.state("x", 0), m.time)
    system, extra = System.of(m), ca.SX.sym("extra")
    plant = Plant(system, [ca.Function("f", [*system.arguments, extra], [extra * m.time])])
    end, _, integral = plant.advance(np.zeros(1), None, np.empty(0), np.empty(0), 3.0, 2.0, extra=[10])
    assert (end[0], integral[0]) == pytest.approx((8, 80))


@pytest.mark.parametrize("algebraic", [False, True])
def test_a_tank_fills_from_empty_and_drains_to_empty(algebraic, capfd):
    # With s = sqrt(h), filling takes t = -4 (s + log(1 - s)), and draining has s = 1 - t / 4.
    assert advance(tank(0, algebraic), -4 * (0.5 + np.log(0.5)))[0] == pytest.approx([0.25], abs=1e-7)
    assert advance(tank(1, algebraic).replace(q=0), 2)[0] == pytest.approx([0.25], abs=1e-8)
    assert 0 <= advance(tank(1, algebraic).replace(q=0), 5)[0] < 1e-9
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("algebraic", [False, True])
def test_a_failed_simulation_names_the_operation_and_prints_nothing(algebraic, capfd):
    with pytest.raises(ValueError, match=r"at time 0\.0.*sqrt\(h\) is undefined at h = -"):
        advance(tank(0.01, algebraic).replace(q=-1), 1)
    assert capfd.readouterr() == ("", "")


def test_a_solution_that_blows_up_is_reported_at_its_time():
    m = rc.Model()
    x = m.state("x", 10)
    m.ode(x, x**2)
    with pytest.raises(ValueError, match=r"at time 0\.1: the equation for x"):
        advance(m, 1)


def test_a_guess_picks_a_steady_state_but_sets_nothing():
    m = rc.Model()
    h = m.state("h", 0.3, bounds=(0, None))
    m.ode(h, m.input("q", 0.5) ** 2 - m.parameter("k", 0.25) * rc.sqrt(h))
    other = m.steady_state(q=-0.1, k=0.1)
    assert m.steady_state(guess=other) == pytest.approx({"h": 1, "q": 0.5})
    assert m.steady_state(h=16, guess=other) == pytest.approx({"h": 16, "q": -1})
