"""A step of moving-horizon estimation beside do-mpc's."""

from __future__ import annotations

from collections.abc import Callable
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

import recede as rc
from benchmarks.bench import Bench, Task
from benchmarks.exchange import to_graph
from benchmarks.monitoring import Monitoring
from benchmarks.results import Table
from benchmarks.settings import DO_MPC_AS_SHIPPED, DO_MPC_ESTIMATOR, TOLERANCE
from benchmarks.timing import Contender
from recede.cases import batch_reactor, solar_collector
from recede.estimation.access import statement_of

GOAL = 20
SCHEME = rc.Radau(points=3, steps=1)


class Estimator(Contender):
    """A sample is the readings, then the inputs that were held before them."""

    def __init__(self, build: Callable[..., rc.MHE]) -> None:
        start = perf_counter()
        self.mhe = build(method=rc.SQP(TOLERANCE, hessian="auto"), discretization=SCHEME)
        self.setup = perf_counter() - start
        self.cold, self._readings = self.mhe.window + 1, statement_of(self.mhe).sensors.size

    def reset(self) -> None:
        self.mhe.reset()

    def step(self, x: np.ndarray) -> Any:
        estimate = self.mhe.step(x[: self._readings], x[self._readings :])
        return estimate.states, estimate.iterations

    def finish(self, answer: Any) -> tuple[np.ndarray, dict[str, float]]:
        states, iterations = answer
        return np.hstack(list(states.values())), {"iterations": iterations}


def _batch_samples() -> np.ndarray:
    noisy = batch_reactor.scenario() | {"noise": batch_reactor.SENSORS, "seed": 1}
    return np.array(rc.simulate(None, **noisy).readings["y"])[:-1, None]


def _solar_samples() -> np.ndarray:
    """From a minute before the cloud, when all is still at rest: so the first full window sees it."""
    run = rc.simulate(solar_collector.controller(), **solar_collector.scenario())
    return np.column_stack([run.readings["y"][1:-1], run["F"][:-2]])[3:]


CASES = {
    "batch": (batch_reactor.estimator, _batch_samples),
    "solar": (solar_collector.estimator, _solar_samples),
}


def describe(mhe: rc.MHE) -> Monitoring:
    """What the estimator solves, read from the estimator itself."""
    system, statement = statement_of(mhe).system, statement_of(mhe)
    x, u = system.x.symbol, system.u.symbol
    arguments = x, ca.SX(0, 1), u, ca.DM(system.p.value), 0.0
    readings = [quantity.function(*arguments) for quantity in statement.sensors.quantities.values()]
    return Monitoring(
        dynamics=to_graph(ca.Function("dynamics", [x, u], [ca.densify(system.dynamics(*arguments)[0])])),
        readings=to_graph(ca.Function("readings", [x], [ca.vertcat(*readings)])),
        guess=system.x.value.tolist(),
        prior=(np.linalg.norm(statement.root, axis=1) * statement.scale).tolist(),
        process=np.linalg.norm(statement.noise[: system.x.size], axis=1).tolist(),
        sensors=statement.sensors.deviations.tolist(),
        lower=system.x.lower.tolist(),
        upper=system.x.upper.tolist(),
        window=mhe.window,
        interval=mhe.dt,
        radau_points=SCHEME.points,
        steps=SCHEME.steps,
    )


def run(bench: Bench) -> list[Table]:
    columns = ["median", "worst", "iterations", "set-up", "difference", "later difference", "ratio", "goal"]
    table = Table("Moving-horizon estimation", ["problem", "solver", "settings", *columns])
    for name in bench.chosen(CASES):
        bench.progress(f"{name}: recede")
        build, record = CASES[name]
        ours, samples = Estimator(build), record()
        samples = samples[: ours.cold + bench.count(len(samples))]
        samples[0, : statement_of(ours.mhe).sensors.size] = (
            np.nan
        )  # do-mpc has no reading at its window's first node
        timing = bench.time(ours, samples)
        unit = np.ptp(timing.answers, axis=0).clip(min=1e-3)
        task = Task(name, describe(ours.mhe), samples, timing, unit, same=slice(ours.cold - 1, ours.cold))
        table.rows.append(task.row("recede", timing))
        table.rows += bench.race(table, task, "do-mpc estimator", DO_MPC_ESTIMATOR, GOAL)
        table.rows += bench.race(table, task, "do-mpc estimator", DO_MPC_AS_SHIPPED)
    return [table]
