"""A fit to a log beside SciPy's, and how its time and memory grow with the log."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import heater, timing
from benchmarks.bench import Bench, Task, best
from benchmarks.memory import resident
from benchmarks.results import Row, Table
from benchmarks.settings import SCIPY

GOAL = 10
LINEAR = 1.3  # the most by which the cost of a row may grow
ROWS = 901


class Fitter(timing.Contender):
    """Its one sample is a whole fit, from the equations on."""

    setup, cold = 0.0, 0

    def __init__(self, fit: Callable[[], np.ndarray]) -> None:
        self.fit = fit

    def reset(self) -> None:
        """A fit keeps nothing."""

    def step(self, x: np.ndarray) -> np.ndarray:
        return self.fit()

    def finish(self, answer: np.ndarray) -> tuple[np.ndarray, dict[str, float]]:
        return answer, {}


def _beside_scipy(bench: Bench, excitation: str) -> list[Row]:
    name, log, once = f"tclab, {excitation}", heater.simulated_log(ROWS, excitation), np.zeros((1, 0))
    bench.progress(f"{name}: recede")
    values = heater.fit_by_recede(log)  # this also imports whatever a first fit needs
    task = Task(name, None, once, bench.time(Fitter(partial(heater.fit_by_recede, log)), once), values)
    tried: dict[str, float] = {}
    attempts = []
    for label, settings in bench.candidates(SCIPY[excitation]):
        bench.progress(f"{name}: SciPy, {label}")
        row = task.compared("SciPy", bench.time(Fitter(partial(heater.fit_by_scipy, log, **settings)), once))
        attempts.append(row | {"settings": label, "tried": tried})
        tried[label] = row["median"]
    return [task.row("recede", task.ours), *best(attempts, GOAL)]


def _long_fit(rows: int, cpu_time: bool) -> Row:
    timing.use_cpu_time(cpu_time)
    heater.fit_by_recede(heater.simulated_log(300, "sine"))
    log = heater.simulated_log(rows, "sine")
    before, start = resident("VmRSS"), timing.clock()
    values = heater.fit_by_recede(log)
    row = {"rows": rows, "time": timing.clock() - start, "memory": before and resident("VmHWM") - before}
    return row | {"error": float(np.abs(values / list(heater.TRUE.values()) - 1).max())}


def _growth(bench: Bench) -> list[Row]:
    sizes = (1000, 2000) if bench.quick else (10_000, 100_000)
    bench.progress(f"tclab: {sizes[0]:,} and {sizes[1]:,} rows")
    short, long = bench.apart_in_turns(
        [partial(_long_fit, rows, timing.counts_cpu_time()) for rows in sizes], "time"
    )
    for name in ("time", "memory"):
        if short[name]:
            long[f"{name} ratio"] = long[name] / short[name]
    long["larger ratio"] = max(long["time ratio"], long.get("memory ratio", 0.0))
    return [short, long | {"goal": ["larger ratio", "under", LINEAR * sizes[1] / sizes[0]]}]


def run(bench: Bench) -> list[Table]:
    if not bench.chosen(["tclab"]):
        return []
    columns = ["problem", "solver", "settings", "median", "difference", "ratio", "goal"]
    rows = [row for excitation in SCIPY for row in _beside_scipy(bench, excitation)]
    growth = ["rows", "time", "memory", "error", "time ratio", "memory ratio", "goal"]
    return [Table(f"A fit to {ROWS} rows", columns, rows), Table("Long logs", growth, _growth(bench))]
