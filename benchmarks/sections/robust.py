"""The reactor's multi-stage step beside do-mpc's, and how its time grows with the tree."""

from __future__ import annotations

from functools import partial
from typing import Any

import casadi as ca

import recede as rc
from benchmarks.bench import Bench, Task
from benchmarks.branching import Branching
from benchmarks.exchange import to_graph
from benchmarks.ours import Controller
from benchmarks.problems import Problem
from benchmarks.results import Table
from benchmarks.settings import DO_MPC_AS_SHIPPED, DO_MPC_ESTIMATOR, TOLERANCE
from benchmarks.timing import measure
from recede.cases import semibatch_reactor
from recede.control.access import regulator_of

GOAL = 30
LINEAR = 2  # the most that the time for each node may grow from the smallest tree to the largest
SAMPLES = 30
CEILING = 80.0
DO_MPC = {
    f"{label}, {form}": settings | {"as_state": form == "state"}
    for label, settings in DO_MPC_ESTIMATOR.items()
    for form in ("state", "constraint")
}


def controller(method: Any, robust_horizon: int) -> rc.MPC:
    scenarios = rc.Scenarios.from_box(semibatch_reactor.BOX, robust_horizon)
    cost, limit = rc.Minimize("nC", weight=-1), rc.Limit("Tcf", upper=CEILING)
    return rc.MPC(semibatch_reactor.model(), 0.1, 10, cost, limit, method, rc.RK4(), scenarios=scenarios)


def problem_of(robust_horizon: int) -> Problem:
    return Problem("reactor", partial(controller, robust_horizon=robust_horizon), SAMPLES, SAMPLES)


def describe(mpc: rc.MPC) -> Branching:
    """What the controller solves, read from the controller itself."""
    goals = regulator_of(mpc).goals
    system, branches = goals.system, goals.branches
    x, u, uncertain = system.x.symbol, system.u.symbol, ca.SX.sym("p", len(branches.columns))
    p = ca.SX(system.p.value)
    p[branches.columns.tolist()] = uncertain
    arguments, cost, limit = (x, ca.SX(0, 1), u, p, 0.0), goals.costs[0], goals.limits[-1]
    excess = limit.quantity.function(*arguments) - limit.upper.levels.item()
    layouts = {"x": system.x, "u": system.u}
    return Branching(
        dynamics=to_graph(ca.Function("f", [x, u, uncertain], [ca.densify(system.dynamics(*arguments)[0])])),
        cost=to_graph(ca.Function("cost", [x], [cost.weight.item() * cost.quantity.function(*arguments)])),
        limit=to_graph(ca.Function("limit", [x, uncertain], [excess])),
        branches=branches.values.tolist(),
        robust_horizon=branches.depth,
        guess={kind: layout.value.tolist() for kind, layout in layouts.items()},
        lower={kind: layout.lower.tolist() for kind, layout in layouts.items()},
        upper={kind: layout.upper.tolist() for kind, layout in layouts.items()},
        horizon=len(regulator_of(mpc).settings.intervals),
        interval=mpc.dt,
    )


def run(bench: Bench) -> list[Table]:
    if not bench.chosen(["reactor"]):
        return []
    bench.progress("reactor: recede")
    problem, method = problem_of(1), rc.InteriorPoint(TOLERANCE)
    tight = Controller(problem, rc.InteriorPoint(1e-10))
    states, _ = problem.closed_loop(tight.mpc, bench.count(SAMPLES))
    inputs = regulator_of(tight.mpc).system.u
    timing = bench.time(Controller(problem, method), states)
    task = Task("reactor", describe(tight.mpc), states, timing, inputs.upper - inputs.lower)
    task.exact = measure(tight, states, 0.0).answers

    times = ["median", "worst", "first", "iterations", "set-up"]
    race = Table(
        "Multi-stage step", ["problem", "solver", "settings", *times, "error", "difference", "ratio", "goal"]
    )
    race.rows.append(task.row("recede", timing))
    race.rows += bench.race(race, task, "do-mpc tree", DO_MPC, GOAL)
    race.rows += bench.race(race, task, "do-mpc tree", DO_MPC_AS_SHIPPED)

    growth = Table("Growth with the tree", ["scenarios", "nodes", *times, "per node", "ratio", "goal"])
    bench.progress("reactor: longer robust horizons")
    trees = [Controller(problem_of(depth), method) for depth in ((1, 2) if bench.quick else (1, 2, 3))]
    for ours, timing in zip(trees, bench.time_in_turns([(ours, states) for ours in trees]), strict=True):
        tree = regulator_of(ours.mpc).transcription.tree
        row = {"scenarios": len(tree.nodes), "nodes": len(tree.stage), **timing.cells()}
        row["per node"] = row["median"] / row["nodes"]
        if growth.rows:
            row |= {"ratio": row["per node"] / growth.rows[0]["per node"], "goal": ["ratio", "under", LINEAR]}
        growth.rows.append(row)
    return [race, growth]
