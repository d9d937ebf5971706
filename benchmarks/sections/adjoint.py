"""What a real-time iteration spends its time on, and what stored Jacobians save."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

import recede as rc
from benchmarks import timing
from benchmarks.bench import Bench
from benchmarks.ours import Controller
from benchmarks.problems import PROBLEMS, Problem
from benchmarks.results import Row, Table
from recede.control.access import regulator_of
from recede.lowering.native import Stop, core

SWEEP_GOAL, FROZEN_GOAL = 2, 1.5
STORED = ("chain57", "columns", "ldpe")
EXACT_SAMPLES = 4  # before freezing: the Jacobians at the first guess may not contract
PARTS = ("expansion", "shift", "simulation", "Jacobians", "condensing")


class Dissected(Controller):
    """Runs the parts of each preparation one by one, before the step that repeats them."""

    def step(self, x: np.ndarray) -> Any:
        mpc, runner = self.mpc, regulator_of(self.mpc).runner
        horizon = runner.horizon
        self.parts = dict.fromkeys((*PARTS, "sweep"), 0.0)
        if horizon.has_plan:
            work, rti = horizon.engine.work, horizon.engine.method("Rti")
            self._time("expansion", regulator_of(mpc).settle)
            self._time("shift", horizon.move_to, regulator_of(mpc).goals, mpc.time, runner._shift)
            self._time("simulation", work.evaluate, rti.stage_tol, False)
            self._time("Jacobians", work.evaluate, 0.0, True)
            self._time("sweep", work.gradient)
            self._time("condensing", rti.condense, core.Matrices.GAUSS_NEWTON)
        return mpc.step(x)

    def _time(self, part: str, call: Callable[..., Any], *arguments: Any) -> None:
        start = timing.clock()
        outcome = call(*arguments)
        self.parts[part] = timing.clock() - start
        if isinstance(outcome, Stop) and outcome is not Stop.OK:
            raise RuntimeError(f"The {part} stopped with {outcome.name}.")

    def finish(self, answer: Any) -> tuple[np.ndarray, dict[str, float]]:
        return super().finish(answer)[0], self.parts


def _parts(bench: Bench, problem: Problem, exact: Controller) -> tuple[Row, Row]:
    task = problem.task(bench, exact)
    dissected = bench.time(Dissected(problem, rc.RTI()), task.samples)
    times = {part: dissected.median(part) for part in dissected.figures}
    simulation = times["simulation"]
    split = {"problem": problem.name, "feedback": task.ours.median("feedback"), "step": task.ours.median()}
    sweep = {
        "problem": problem.name,
        "sweep in simulations": times["sweep"] / simulation,
        "with Jacobians in simulations": (times["sweep"] + times["Jacobians"]) / simulation,
        "goal": ["sweep in simulations", "under", SWEEP_GOAL],
    }
    return split | times, sweep | times


def _stored(bench: Bench, problem: Problem, exact: Controller) -> list[Row]:
    """Each method runs its own closed loop."""
    samples = bench.count(problem.samples)
    exact_samples = min(EXACT_SAMPLES, samples - 2)
    methods = {
        "exact": rc.RTI(),
        "frozen": rc.RTI("frozen", exact_until=(exact_samples - 1) * exact.mpc.dt),
        "auto": rc.RTI("auto"),
    }
    controllers = [exact.using(method) for method in methods.values()]
    states, costs = zip(*(problem.closed_loop(ours.mpc, samples) for ours in controllers), strict=True)
    loops = bench.time_in_turns(list(zip(controllers, states, strict=True)))
    rows: list[Row] = []
    for name, loop, cost in zip(methods, loops, costs, strict=True):
        times, refreshed = loop.warm(), loop.warm("refreshed") > 0
        row = {"problem": problem.name, "settings": name, "loop cost": cost, "mean": float(times.mean())}
        row |= loop.cells() | {"refreshed": float(refreshed.mean())}
        if not refreshed.all():
            row["frozen step"] = float(np.median(times[~refreshed]))
            row["ratio"] = rows[0]["median"] / row["frozen step"]
        if name == "frozen":
            row["goal"] = ["ratio", "at least", FROZEN_GOAL]
        rows.append(row)
    return rows


def run(bench: Bench) -> list[Table]:
    split = Table("The parts of an exact step", ["problem", *PARTS, "feedback", "step"])
    ratios = ["sweep in simulations", "with Jacobians in simulations", "goal"]
    sweep = Table("A reverse sweep", ["problem", "simulation", "Jacobians", "sweep", *ratios])
    columns = ["median", "mean", "worst", "frozen step", "refreshed", "loop cost", "ratio", "goal"]
    stored = Table("Stored Jacobians", ["problem", "settings", *columns])
    for name in bench.chosen(PROBLEMS):
        problem = PROBLEMS[name]
        exact = Controller(problem, rc.RTI(), splits=True)
        for table, row in zip((split, sweep), _parts(bench, problem, exact), strict=True):
            table.rows.append(row)
        if name in STORED:
            stored.rows += _stored(bench, problem, exact)
    return [split, sweep, stored]
