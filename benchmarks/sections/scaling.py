"""Time and memory at ten times the horizon and at 1,000 states, on both linear solvers."""

from __future__ import annotations

from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import recede as rc
from benchmarks import timing
from benchmarks.bench import Bench
from benchmarks.memory import in_new_process, resident
from benchmarks.problems import PROBLEMS
from benchmarks.results import Row, Table
from recede.control.access import rebuilt, regulator_of
from recede.control.plan import rows_of

LINEAR = 2  # the most that the time and memory for each interval may grow
CHOICE = 1.5
LDPE_BYTES = 150e6
HORIZONS = {"cart": 40, "chain21": 40, "chain57": 40, "ldpe": 15, "rod": 3}
SOLVERS = ("riccati", "condensed")


def _rod(method: Any) -> rc.MPC:
    """Heat in a radiating rod of 1,000 cells, with four heaters. Stiff, so it takes Radau."""
    m = rc.Model()
    heat, power = m.state("T", np.full(1000, 0.5), scale=1), m.input("u", np.zeros(4), bounds=(0, 2))
    edges = ca.vertcat(heat[0], heat, heat[-1])
    heating = ca.vec(ca.repmat(power.T, 250, 1))
    m.ode(heat, 1e4 * (edges[:-2] - 2 * heat + edges[2:]) - heat**4 + heating)
    cost = [rc.Track(heat[125::250], [0.6, 0.7, 0.8, 0.9]), rc.Moves("u", weight=0.1)]
    return rc.MPC(m, 0.1, HORIZONS["rod"], cost, method=method)


def _steps(mpc: rc.MPC, seconds: float) -> list[float]:
    """Warm steps along the controller's own prediction."""
    x, times = regulator_of(mpc).system.x.value, []
    while len(times) < 3 or (sum(times[1:]) < seconds and len(times) < 30):
        start = timing.clock()
        move = mpc.step(x)
        plan = move.plan  # the expansion belongs to the step
        times.append(timing.clock() - start)
        x = rows_of(plan).x[1]
    return times[1:]


def _measure(name: str, intervals: int, solver: str, seconds: float, cpu_time: bool) -> Row:
    timing.use_cpu_time(cpu_time)
    stated = (_rod if name == "rod" else PROBLEMS[name].controller)(rc.RTI(linear_solver="condensed"))
    stated = rebuilt(stated, intervals=np.full(intervals, stated.dt), free_moves=intervals)
    before = resident("VmRSS")
    mpc = rebuilt(stated, method=rc.RTI(linear_solver=solver))
    times = _steps(mpc, seconds)
    row = {
        "problem": name,
        "states": regulator_of(mpc).system.x.size,
        "intervals": len(regulator_of(mpc).move.plan.time) - 1,
        "settings": solver if _solver(mpc) == solver else f"{solver}, falls back",
    }
    row |= {
        "median": float(np.median(times)),
        "worst": max(times),
        "memory": before and resident("VmRSS") - before,
    }
    automatic = rebuilt(stated, method=rc.RTI())
    automatic.step(regulator_of(stated).system.x.value)
    return row | {"chosen": _solver(automatic) == solver}


def _solver(mpc: rc.MPC) -> str:
    return SOLVERS[regulator_of(mpc).runner.horizon.engine.condensed]


def _ldpe_memory() -> Row:
    before = resident("VmRSS")
    mpc = PROBLEMS["ldpe"].controller(integral=True)
    _steps(mpc, 0.0)
    row = {"problem": "ldpe", "settings": "default method", "import memory": before}
    return row | (
        {"memory": resident("VmHWM") - before, "goal": ["memory", "under", LDPE_BYTES]} if before else {}
    )


def run(bench: Bench) -> list[Table]:
    sizes = ["problem", "states", "intervals"]
    growth = Table(
        "Ten times the horizon",
        [*sizes, "settings", "median", "worst", "memory", "time ratio", "memory ratio", "goal"],
    )
    choice = Table("The automatic choice", [*sizes, "settings", "ratio", "goal"])
    for name in bench.chosen(HORIZONS):
        first: dict[str, Row] = {}
        lengths = HORIZONS[name], (2 if bench.quick else 10) * HORIZONS[name]
        bench.progress(f"{name}: {lengths[0]} and {lengths[1]} intervals")
        arguments = bench.seconds / 5, timing.counts_cpu_time()
        jobs = [partial(_measure, name, n, solver, *arguments) for n in lengths for solver in SOLVERS]
        measured = bench.apart_in_turns(jobs, "median")
        for intervals, rows in zip(lengths, (measured[:2], measured[2:]), strict=True):
            for row in rows:
                if (short := first.setdefault(row["settings"], row)) is not row:
                    row["time ratio"] = row["median"] / short["median"]
                    if short["memory"]:
                        row["memory ratio"] = row["memory"] / short["memory"]
                    if row["settings"] == "riccati":
                        row["goal"] = ["time ratio", "under", LINEAR * intervals / short["intervals"]]
            growth.rows += rows
            chosen = next(row for row in rows if row["chosen"])
            ratio = chosen["median"] / min(row["median"] for row in rows if row["settings"] in SOLVERS)
            choice.rows.append(chosen | {"ratio": ratio, "goal": ["ratio", "under", CHOICE]})
    memory = Table("Memory of a controller", ["problem", "settings", "import memory", "memory", "goal"])
    if bench.chosen(["ldpe"]):
        memory.rows.append(in_new_process(_ldpe_memory))
    return [growth, choice, memory]
