"""The first LDPE problem from a plain guess: the native interior point beside IPOPT on the same NLP."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from unittest import mock

import casadi as ca
import numpy as np

import recede as rc
from benchmarks import timing
from benchmarks.bench import AGREEMENT, Bench, best
from benchmarks.ours import Controller
from benchmarks.problems import LIMITED_LDPE, PROBLEMS, Y_CEILING, Problem
from benchmarks.results import Row, Table
from benchmarks.settings import IPOPT
from recede.control.access import regulator_of

GOAL = 30
COST_AGREEMENT = 1e-6


class _TimedSolver:
    """One of CasADi's solvers, which adds the time of each call to `spent`."""

    def __init__(self, solver: ca.Function, spent: dict[str, float]) -> None:
        self._solver, self._spent = solver, spent

    def __getattr__(self, name: str) -> Any:
        return getattr(self._solver, name)

    def __call__(self, **arguments: Any) -> Any:
        start = timing.clock()
        result = self._solver(**arguments)
        self._spent["solve"] += timing.clock() - start
        stats = self._solver.stats()
        self._spent["in functions"] += sum(t for key, t in stats.items() if key.startswith("t_proc_nlp_"))
        return result


@contextmanager
def _tuned_ipopt(settings: Mapping[str, Any]) -> Iterator[dict[str, float]]:
    """Gives `rc.Ipopt` further options, and times IPOPT's own call: neither its set-up nor recede's work."""
    spent, create = {"solve": 0.0, "in functions": 0.0}, ca.nlpsol

    def tuned(name: str, plugin: str, nlp: Any, options: dict[str, Any]) -> _TimedSolver:
        more = {**settings, "ipopt": options["ipopt"] | settings["ipopt"], "record_time": True}
        return _TimedSolver(create(name, plugin, nlp, options | more), spent)

    with mock.patch.object(ca, "nlpsol", tuned):
        yield spent


def _inputs(move: rc.Move, mpc: rc.MPC) -> np.ndarray:
    """Of the whole plan, as shares of their ranges."""
    inputs = regulator_of(mpc).system.u
    return np.column_stack([move.plan[name] for name in inputs.variables]) / (inputs.upper - inputs.lower)


def _rows(bench: Bench, problem: Problem, table: Table) -> list[Row]:
    bench.progress(f"{problem.name}: recede")
    ours = Controller(problem, rc.InteriorPoint(hand_over=False), integral=True)
    start = regulator_of(ours.mpc).system.x.value
    seconds = bench.time(ours, start[None]).step[0]
    ours.reset()
    move = ours.step(start)
    row = {"problem": problem.name, "solver": "recede", "solve": seconds, "iterations": move.iterations}
    rows = [row | {"cost": move.cost}]
    if problem is LIMITED_LDPE:
        table.notes.append(f"The ceiling on y is {Y_CEILING}; the plan reaches {move.plan['y'].max():.6f}.")

    attempts = []
    for label, settings in bench.candidates(IPOPT[problem.name]):
        bench.progress(f"{problem.name}: IPOPT, {label}")
        mpc = problem.controller(rc.Ipopt(), integral=True)
        try:
            with _tuned_ipopt(settings) as spent:
                theirs = mpc.step(start)
        except rc.SolveError as error:
            table.notes.append(f"IPOPT on {problem.name} was not measured ({label}): {error}")
            continue
        difference = float(np.abs(_inputs(theirs, mpc) - _inputs(move, mpc)).max())
        agree = difference <= AGREEMENT and abs(theirs.cost / move.cost - 1) <= COST_AGREEMENT
        attempts.append(
            {"problem": problem.name, "solver": "IPOPT", "settings": label, **spent}
            | {"iterations": theirs.iterations, "cost": theirs.cost, "difference": difference}
            | {"mismatch": not agree, "ratio": spent["solve"] / seconds}
        )
    tried = {"tried": {attempt["settings"]: attempt["solve"] for attempt in attempts}}
    return rows + [row | tried for row in best(attempts, GOAL)]


def run(bench: Bench) -> list[Table]:
    columns = ["solve", "in functions", "iterations", "cost", "difference", "ratio", "goal"]
    table = Table("Cold solve", ["problem", "solver", "settings", *columns])
    for problem in (PROBLEMS["ldpe"], LIMITED_LDPE) if bench.chosen(["ldpe"]) else ():
        table.rows += _rows(bench, problem, table)
    return [table]
