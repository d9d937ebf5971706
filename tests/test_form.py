"""The core on the general problem form: trees, free starts, varying inputs, equalities, shared variables."""

import casadi as ca
import numpy as np
import pytest
from forms import Dense, random_engine, seeds

import recede as rc
from recede.lowering.block import FIRST, Block
from recede.lowering.engine import Engine
from recede.lowering.native import Stop, core
from recede.methods.solvers import solve
from recede.problem.form import Form, Piece, Placement

LINEAR_SOLVERS = ["riccati", "condensed"]


def to_round_off(vector):
    return pytest.approx(vector, abs=1e-12 * abs(vector).max())


def scatter(engine, seed):
    rng = np.random.default_rng(seed)
    for values in (engine.z, engine.costates, engine.multipliers):
        values[:] = rng.normal(size=len(values))
    engine.costates[engine.form.inputs] = 0
    return rng


@pytest.mark.parametrize("solved", [True, False], ids=["stage equations solved", "stage equations off"])
@pytest.mark.parametrize("seed", seeds(3, 12))
def test_forward_and_adjoint_sweeps_agree_with_the_chain_rule_and_differences(seed, solved):
    engine = random_engine(seed, curved=0.5)
    work, dense, rng = engine.work, Dense(engine), scatter(engine, seed)
    assert engine.run(lambda: work.evaluate(1e-13, True)) is Stop.OK
    if not solved:
        work.write_stages(1, engine.stages(1) + rng.normal(size=engine.stages(1).shape))
        assert engine.run(lambda: work.evaluate(0.0, True)) is Stop.OK
    point, direction = dense.at(engine.z, solve=False), rng.normal(size=len(engine.z))
    assert [work.cost, *engine.rows, *work.defects] == pytest.approx(
        [point.cost, *point.rows, *point.defects], rel=1e-12, abs=1e-12
    )

    def pushed(step):
        work.step[:] = step
        return np.append(*work.push_step())

    def slopes(point):
        return np.vstack([point.gradient, point.d_rows])

    forward = pushed(direction) - pushed(0)
    assert forward == to_round_off(slopes(point) @ direction)
    weights = np.append(1, engine.multipliers)
    adjoint = work.gradient() - engine.costates @ point.d_defects
    assert adjoint == to_round_off(weights @ slopes(point))
    assert adjoint @ direction == pytest.approx(weights @ forward, rel=1e-12, abs=1e-12)
    if solved:
        z, ends = engine.z.copy(), []
        for sign in (1, -1):
            engine.z[:] = z + sign * 1e-5 * direction
            assert work.evaluate(1e-13, True) is Stop.OK
            ends.append(np.concatenate([[work.cost], engine.rows, work.defects]))
        expected = np.concatenate([forward, point.d_defects @ direction])
        assert (ends[0] - ends[1]) / 2e-5 == pytest.approx(expected, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("linear_solver", LINEAR_SOLVERS)
@pytest.mark.parametrize("seed", seeds(4, 40))
def test_one_step_from_any_guess_solves_the_full_quadratic_program(seed, linear_solver):
    engine = random_engine(seed, linear_solver, curved=0)
    scatter(engine, seed)
    engine.multipliers[:] = 0
    rti = engine.method("Rti")
    rti.with_costates = True
    assert engine.run(lambda: rti.prepare(core.Matrices.GAUSS_NEWTON)) is Stop.OK
    assert (rti.feedback(False), rti.finish()) == (Stop.OK, Stop.OK)
    assert np.count_nonzero(engine.multipliers) > 1
    assert Dense(engine).kkt_error() < 1e-9


@pytest.mark.parametrize("seed", seeds(6, 40))
def test_so_it_does_where_condensing_goes_by_the_few_outputs_and_the_start_is_news(seed):
    engine = random_engine(seed, "condensed", curved=0, lean=True)
    scatter(engine, seed)
    engine.multipliers[:] = 0
    rti = engine.method("Rti")
    rti.with_costates = True
    assert engine.run(lambda: rti.prepare(core.Matrices.GAUSS_NEWTON)) is Stop.OK
    assert (rti.feedback(False), rti.finish()) == (Stop.OK, Stop.OK)
    # The worst-conditioned seed leaves 3e-9, by the Riccati recursion too.
    assert Dense(engine).kkt_error() < 1e-7


@pytest.mark.parametrize("seed", seeds(3, 25))
def test_every_solver_finds_the_same_point_of_the_optimality_conditions(seed):
    reference = random_engine(seed)
    assert solve(rc.Ipopt(1e-10), reference, False, np.inf).stop is Stop.OK
    for linear_solver in LINEAR_SOLVERS:
        engine = random_engine(seed, linear_solver)
        dense = Dense(engine)
        for method in (rc.SQP(1e-9), rc.InteriorPoint(1e-10, hand_over=False)):
            engine.z[:] = engine.costates[:] = engine.multipliers[:] = 0
            assert solve(method, engine, False, np.inf).stop is Stop.OK
            assert dense.kkt_error() < 1e-6
            assert engine.z == pytest.approx(reference.z, abs=1e-5)
            assert np.ptp(engine.z[engine.form.offsets[1:-1]]) < 1e-9  # the shared variable


def test_the_judge_notices_a_wrong_point_and_a_wrong_multiplier():
    engine = random_engine(0)
    solve(rc.SQP(), engine, False, np.inf)
    dense = Dense(engine)
    for values in (engine.z, engine.costates, engine.multipliers):
        values[2] += 1e-2
        assert dense.kkt_error() > 1e-5
        values[2] -= 1e-2


def rotation(angles):
    """next = w, where R(angle) w = x + u. No one pivot order suits both 0 and a right angle."""
    x, u, w, angle = (ca.SX.sym(name, size) for name, size in zip("xuwa", (2, 2, 2, 1), strict=True))
    turn = ca.blockcat([[ca.cos(angle), -ca.sin(angle)], [ca.sin(angle), ca.cos(angle)]])
    piece = Piece(x, u, angle, w, turn @ w - x - u, [-1, -1], next=w, residuals=ca.vertcat(u, w))
    count = len(angles)
    nodes = [(k - 1, 2, 2 * (k < count)) for k in range(count + 1)]
    return Form(nodes, [Placement(piece, np.arange(count), np.arange(1, count + 1))]), Block(piece)


@pytest.mark.parametrize("linear_solver", LINEAR_SOLVERS)
@pytest.mark.parametrize("angles", [[1] * 10, [0] * 8 + [1] * 2, [0, 1] * 5], ids=["all", "last", "mixed"])
def test_new_pivots_are_chosen_when_the_old_ones_vanish(angles, linear_solver):
    form, block = rotation(angles)
    block.choose_pivots(np.zeros(4), np.zeros(2), np.zeros(1))
    engine = Engine(form, [block], FIRST, linear_solver)
    engine.start[:] = [3, 4]
    # Turning changes no length, so the cost is that of a scalar regulator: p <- (1 + p) / (2 + p).
    p = 0
    for _ in angles:
        p = (1 + p) / (2 + p)
    for turn, first_try in ((0, Stop.OK), (np.pi / 2, Stop.BAD_PIVOT), (0, Stop.BAD_PIVOT)):
        engine.tables[0][:, 0, 0] = np.multiply(angles, turn)
        engine.send_table(0)
        assert engine.work.evaluate(0.0, True) is first_try
        assert solve(rc.SQP(), engine, False, np.inf).stop is Stop.OK
        assert engine.work.cost == pytest.approx(25 * p, rel=1e-12)
