"""Random problems in the general form, and dense linear algebra to judge the core's answers by."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

from recede.lowering.block import SECOND, Block
from recede.lowering.engine import Engine
from recede.problem.form import Form, Piece, Placement


def seeds(quick, total):
    """The first few run always, and the rest with the long tests."""
    return [pytest.param(seed, marks=[pytest.mark.long] * (seed >= quick)) for seed in range(total)]


class Dense:
    """An engine's problem evaluated by CasADi, one step at a time, and joined by the chain rule."""

    def __init__(self, engine):
        self.engine, self._functions = engine, []
        for placement in engine.form.placements:
            xu, w, data = placement.piece.arguments
            equations, *values = placement.piece.function(xu, w, data)
            results = ca.vertcat(equations, *values)
            table = ca.horzcat(results, ca.jacobian(results, ca.vertcat(w, xu)))
            self._functions.append(ca.Function("dense", [xu, w, data], [ca.densify(table)]))

    def _step(self, index, xu, w, data, solve):
        """The values of (next, cost, limits), and their slopes in xu with w eliminated."""
        n = len(w)
        for _ in range(8 if solve and n else 1):
            table = self._functions[index](xu, w, data).full()
            change = -np.linalg.solve(table[:n, 1 : 1 + n], table[:n])
            w = w + change[:, 0]
        return table[n:, 0], table[n:, 1 + n :] + table[n:, 1 : 1 + n] @ change[:, 1 + n :]

    def at(self, z, solve=True):
        """Cost, defects and rows, and their slopes in z. Unless `solve`, the engine's stage values stand."""
        engine, form = self.engine, self.engine.form
        jets = np.column_stack([z, np.eye(len(z))])  # each row: a value, then its slopes
        cost, defects, rows = 0, -jets, [jets[form.bounded]]
        defects[: len(engine.start), 0] += engine.start
        defects[form.inputs] = 0
        for index, placement in enumerate(form.placements):
            nx, size = placement.piece.next.numel(), placement.piece.arguments[0].numel()
            for path, node in enumerate(placement.sources):
                xu = jets[form.offsets[node] : form.offsets[node + 1]][:size]
                xu = np.pad(xu, ((0, size - len(xu)), (0, 0)))
                for w, data in zip(engine.stages(index)[path], engine.tables[index][path], strict=True):
                    values, slopes = self._step(index, xu[:, 0], w, data, solve)
                    results = np.column_stack([values, slopes @ xu[:, 1:]])
                    xu, cost = np.vstack([results[:nx], xu[nx:]]), cost + results[nx]
                    rows.append(results[nx + 1 :])
                if nx:
                    defects[form.offsets[placement.targets[path]] + np.arange(nx)] += xu[:nx]
        rows = np.vstack(rows)
        values = {"cost": cost[0], "defects": defects[:, 0], "rows": rows[:, 0]}
        return SimpleNamespace(**values, gradient=cost[1:], d_defects=defects[:, 1:], d_rows=rows[:, 1:])

    def kkt_error(self):
        """Of the engine's iterate and multipliers, relative to the size of the gradient and multipliers."""
        e = self.engine
        point, mu = self.at(e.z), e.multipliers
        unit = max(1e-3, *abs(point.gradient), *abs(mu), *abs(e.costates))
        stationarity = point.gradient + e.costates @ point.d_defects + mu @ point.d_rows
        # mu is a subgradient of the penalty exactly if it is a fixed point of this projection.
        pushed, cap = mu / unit + point.rows, e.penalty / unit
        projected = np.clip(pushed - np.clip(pushed, e.lower, e.upper), -cap, cap)
        return max(*abs(stationarity) / unit, *abs(point.defects), *abs(projected - mu / unit))


def random_engine(seed, linear_solver="auto", curved=0.1, lean=False):
    """A feasible problem on a random tree, with one state that all nodes share.

    The root's inputs generate none, some or all of the first state. Other nodes have 0, 1 or 2 inputs.
    A `lean` problem is longer, and has costs and limits on the states at only every fifth node.
    """
    rng = np.random.default_rng(seed)
    nx, nw, count = int(rng.choice([2, 4, 9])), int(rng.choice([0, 3])), int(rng.integers(3, 13))
    count *= 4 if lean else 1
    free = [0, nx // 2, nx][seed % 3]
    parents = [k - 1 if rng.random() < 0.6 else int(rng.integers(1, k)) for k in range(3, count + 1)]
    nodes = [(-1, nx - free, max(free, 1)), (0, nx, 2), (1, nx, 1)]
    nodes += [(parent, nx, int(rng.integers(3))) for parent in parents]

    def mix(rows, *parts):
        values = ca.vertcat(*parts)
        linear = rng.normal(size=(rows, values.numel())) / np.sqrt(values.numel()) @ values
        return linear + curved * ca.sin(linear)

    x, u = ca.SX.sym("x", nx - free), ca.SX.sym("u", max(free, 1))
    root = Piece(x, u, next=ca.vertcat(u[:free, 0], x), residuals=u - 1)
    x, u, w, data = ca.SX.sym("x", nx), ca.SX.sym("u", 2), ca.SX.sym("w", nw), ca.SX.sym("data", nx)
    helper = ca.SX.sym("helper", 2)
    step = Piece(x, u, data, w, guess_state=[-1] * nw, helpers=[(helper, mix(2, x, u, w))])
    if nw:
        step.equations = 3 * w[[1, 2, 0]] + mix(nw, x, u, w)
    step.next = ca.vertcat(x[0], 0.5 * x[1:] + mix(nx - 1, x, u, w, helper) + 0.3 * data[1:])
    step.residuals, step.limits = 0.3 * mix(2, u, w, helper), mix(1, x, u, w)
    node = Piece(x, u, data, residuals=ca.vertcat(x - data, 0.3 * u), costs=0.2 * u[0], limits=mix(2, x, u))
    later, every = np.arange(2, len(nodes)), 5 if lean else 1
    if lean:
        step.residuals, step.limits = 0.3 * ca.vertcat(u, u[0] - u[1]), step.limits[:0, 0]
        node.residuals = ca.vertcat(mix(1, x, u) - data[0], 0.3 * u)
    placements = [
        Placement(root, np.array([0]), np.array([1])),
        Placement(step, np.array([nodes[k][0] for k in later]), later, int(rng.integers(1, 3))),
        Placement(node, np.arange(1, len(nodes), every)),
    ]
    if lean:  # the leaves' inputs act on no step
        placements.append(Placement(Piece(x, u, residuals=0.1 * u), later))
    form = Form(nodes, placements, Form(nodes, placements).offsets[later[::every]] + 1)
    engine = Engine(form, [Block(placement.piece) for placement in placements], SECOND, linear_solver)
    engine.start[:] = rng.normal(size=nx - free)
    for index, table in enumerate(engine.tables):
        table[:] = rng.normal(size=table.shape)
        engine.send_table(index)
    _limit_around_a_trajectory(engine, rng)
    return engine


def _limit_around_a_trajectory(engine, rng):
    form = engine.form
    engine.z[form.inputs] = rng.uniform(-0.5, 0.5, len(form.inputs))
    for _ in range(len(form.nodes) + 1):
        engine.run(lambda: engine.work.evaluate(1e-12, False))
        engine.z += engine.work.defects
    rows, engine.z[:] = engine.rows.copy(), 0
    engine.lower[:], engine.upper[:] = rows + rng.exponential(0.7, (2, form.n_rows)) * [[-1], [1]]
    general = np.arange(form.n_rows) >= len(form.inputs)
    engine.firmness[general] = 1.0
    soft = general & (rng.random(form.n_rows) < 0.3)
    engine.penalty[soft] = rng.choice([0.3, 30], soft.sum())
    engine.upper[soft] -= (drop := rng.exponential(1.0, soft.sum()))
    engine.lower[soft] -= drop
    equality = form.limit_rows[2][0, 0, 0]  # at the first node, which has two inputs to meet it with
    engine.lower[equality] = engine.upper[equality] = rows[equality]
