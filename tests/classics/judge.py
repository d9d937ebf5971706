"""Solves a problem, and checks the answer with CasADi's own derivatives instead of the core's."""

import casadi as ca
import numpy as np
from scipy.sparse.linalg import spsolve

from recede.control.access import regulator_of
from recede.methods.ipopt import Program


def first_move(problem, method):
    mpc = problem.controller(method)
    return mpc, mpc.step(regulator_of(mpc).system.x.value)


def kkt_residual(mpc):
    """The largest scaled error in feasibility, stationarity and complementarity, for hard limits.

    The last two are relative to the size of the multipliers.
    """
    engine = regulator_of(mpc).runner.horizon.engine
    form, nx = engine.form, len(engine.start)
    program = Program(form, np.zeros(form.n_rows, bool))
    nlp, linked, equalities = program._nlp, program._linked, program._n_equalities
    results = [nlp["g"], ca.jacobian(nlp["g"], nlp["x"]), ca.gradient(nlp["f"], nlp["x"])]
    point = np.concatenate([engine.z, *(engine.stages(i).ravel() for i in range(len(form.placements)))])
    data = np.concatenate([table.ravel() for table in engine.tables])
    g, jacobian, gradient = ca.Function("kkt", [nlp["x"], nlp["p"]], results)(point, data)
    g, jacobian, gradient = g.full().ravel(), jacobian.sparse().tocsr(), gradient.full().ravel()

    forces, bounds = engine.multipliers, len(form.bounded)
    size = max(abs(each).max() for each in (gradient, forces, engine.costates))
    gradient += (
        jacobian[: len(linked)].T @ engine.costates[linked] + jacobian[equalities:].T @ forces[bounds:]
    )
    gradient[form.bounded] += forces[:bounds]
    errors = [abs(g[: len(linked)]), abs(engine.z[:nx] - engine.start)]
    if equalities > len(linked):  # the stage equations: their multipliers follow from stationarity in w
        stages = jacobian[len(linked) : equalities]
        square = stages[:, form.size :].tocsc()
        gradient -= stages.T @ spsolve(square.T, gradient[form.size :])
        errors.append(abs(spsolve(square, g[len(linked) : equalities])))
    rows = np.concatenate([engine.z[form.bounded], g[equalities:]])
    slack = np.where(forces > 0, engine.upper - rows, rows - engine.lower)
    errors += [np.maximum(rows - engine.upper, engine.lower - rows), abs(gradient[nx:]) / size]
    errors.append(abs(forces) * np.minimum(slack, 1) / size)
    return max(error.max() for error in errors)
