"""Converged solves of an engine's problem from its iterate, and what to try when one gives up."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from recede.lowering.engine import Engine
from recede.lowering.native import Stop
from recede.methods.ipopt import run_ipopt
from recede.methods.options import SQP, InteriorPoint, Ipopt

_STALLED = (Stop.NOT_CONTRACTING, Stop.NO_PROGRESS, Stop.ITERATION_LIMIT, Stop.QP_FAILED)
_COLD_BARRIER = 0.1
_ROOT_ATTEMPTS = 3
_BROKEN = 1e-6  # a scaled excess that counts as a broken limit


@dataclass(slots=True)
class Report:
    stop: Any
    solver: str
    iterations: int
    contracting: bool = True
    note: str = ""


def solve(method: SQP | InteriorPoint | Ipopt, engine: Engine, warm: bool, deadline: float) -> Report:
    if isinstance(method, SQP):
        return _sqp(method, engine, deadline)
    return _collocation(method, engine, warm, deadline)


def _collocation(method: InteriorPoint | Ipopt, engine: Engine, warm: bool, deadline: float) -> Report:
    """These iterate on the stage values too, so nothing keeps them off a spurious root of their equations."""
    iterations = 0
    for _ in range(_ROOT_ATTEMPTS):
        if isinstance(method, InteriorPoint):
            report = _interior_point(method, engine, warm, deadline)
        else:
            report = _ipopt(method, engine, warm, deadline)
        report.iterations = iterations = iterations + report.iterations
        if report.stop is not Stop.OK or not engine.work.leave_far_roots():
            return report
        warm = False
    report.stop = Stop.NO_PROGRESS
    return report


def _sqp(method: SQP, engine: Engine, deadline: float) -> Report:
    automatic = method.hessian == "auto"
    iterations = 0

    def call() -> Any:
        nonlocal iterations  # a new pivot order starts another call
        sqp = engine.method("Sqp")
        stop = sqp.solve(method.tol, method.max_iterations - iterations, automatic, deadline - perf_counter())
        iterations += sqp.iterations
        return stop

    stop = engine.run(call)
    sqp = engine.method("Sqp")
    if automatic and stop in _STALLED and iterations < method.max_iterations:
        rest = InteriorPoint(method.tol, max_iterations=method.max_iterations - iterations, hand_over=False)
        report = _collocation(rest, engine, True, deadline)
        report.iterations += iterations
        report.note = "SQP was too slow here, so the interior point took over."
        return report
    if sqp.used_hessian:
        return Report(stop, "sqp with second derivatives", iterations)
    if stop is Stop.OK and sqp.damped:
        note = "Gauss-Newton does not contract here; it converged on shortened steps. Use the default method."
        return Report(stop, "sqp", iterations, automatic, "" if automatic else note)
    return Report(stop, "sqp", iterations, stop is not Stop.NOT_CONTRACTING)


def _interior_point(method: InteriorPoint, engine: Engine, warm: bool, deadline: float) -> Report:
    iterations = 0

    def run(warm: bool) -> Any:
        def call() -> Any:
            nonlocal iterations
            solver = engine.method("InteriorPoint")
            solver.tol, solver.last_mu = method.tol, method.barrier or 0.0
            solver.max_iterations = method.max_iterations - iterations
            solver.unit = engine.cost_unit
            # A warm start begins at the last barrier parameter. The core raises it if the steps jam.
            stop = solver.solve(0.0 if warm else _COLD_BARRIER, warm, deadline - perf_counter())
            iterations += solver.iterations
            engine.cost_unit = solver.unit
            return stop

        return engine.run(call)

    first_guess = None if warm else engine.iterate(with_stages=False)
    if not warm:
        engine.cost_unit = 0.0
    stop, solver = run(warm), "interior point"
    if stop is Stop.NO_PROGRESS:
        stop = _restore_feasibility(engine, lambda: run(False), stop)
        if stop is Stop.OK:
            stop, solver = run(True), "interior point, after restoring feasibility"
    if first_guess and method.hand_over and stop in (Stop.NO_PROGRESS, Stop.UNBOUNDED):
        engine.restore(first_guess)
        report = _ipopt(Ipopt(method.tol), engine, False, deadline)
        report.iterations += iterations
        report.note = "The interior point made no progress, so IPOPT took the cold start."
        return report
    if stop is Stop.OK and (error := engine.method("InteriorPoint").error) > method.tol:
        note = f"Rounding errors kept the optimality error at {error:.1e}, above tol."
        return Report(stop, solver, iterations, note=note)
    return Report(stop, solver, iterations)


def _ipopt(method: Ipopt, engine: Engine, warm: bool, deadline: float) -> Report:
    iterations = 0

    def run(warm: bool) -> Any:
        nonlocal iterations
        stop, count = run_ipopt(engine, method.tol, method.max_iterations, warm, deadline)
        iterations += count
        return stop

    stop = run(warm)
    if stop in (Stop.INFEASIBLE, Stop.NO_PROGRESS):
        stop = _restore_feasibility(engine, lambda: run(False), Stop.NO_PROGRESS)
        if stop is Stop.OK:
            stop = run(True)
    return Report(stop, "ipopt", iterations)


def _restore_feasibility(engine: Engine, run: Callable[[], Any], otherwise: Any) -> Any:
    """Solves with the hard limits soft, under growing penalties: OK once none is broken, else INFEASIBLE."""
    penalty = engine.penalty.copy()
    relaxed = np.isinf(penalty) & np.isfinite(engine.firmness)
    if not relaxed.any():
        return otherwise
    stop, before, unit = otherwise, np.inf, engine.cost_unit
    weight = 1e3 * max(engine.cost_unit, 1.0, *penalty[np.isfinite(penalty)] * 1e-2)
    try:
        for factor in (1.0, 1e2, 1e4):
            engine.penalty[relaxed] = factor * weight * engine.firmness[relaxed]
            engine.cost_unit = factor * weight  # the size of the multipliers now
            if (attempt := run()) is not Stop.OK:
                return attempt if attempt is Stop.TIME_LIMIT else otherwise
            excess = np.maximum(engine.rows - engine.upper, engine.lower - engine.rows)[relaxed]
            if excess.max() <= _BROKEN:
                return Stop.OK
            stop, total = Stop.INFEASIBLE, excess[excess > 0].sum()
            if total > 0.999 * before:
                break
            before = total
    finally:
        engine.penalty[:], engine.cost_unit = penalty, unit
    return stop
