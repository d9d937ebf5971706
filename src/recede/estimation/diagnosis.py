"""Why an estimate failed, in the user's names."""

from __future__ import annotations

from typing import Any

import numpy as np

from recede.estimation.pieces import TIME
from recede.estimation.window import Window
from recede.lowering.native import Stop
from recede.methods.runner import MODEL_FAULTS
from recede.methods.status import Status, after_iterations, status_of

_UNFINISHED = {
    Stop.TIME_LIMIT: ("ran out of time", "Allow more, shorten the window, or use RTI."),
    Stop.ITERATION_LIMIT: (
        "reached its iteration limit",
        "Raise max_iterations, or look for standard deviations that are far too small.",
    ),
    Stop.NOT_CONTRACTING: (
        "did not contract",
        "The model may be far from the readings: allow more process noise, or use the default method.",
    ),
    Stop.NO_PROGRESS: (
        "made no more progress",
        "Look for kinks or jumps in the model, or for standard deviations that are far too small.",
    ),
}


def diagnose(window: Window, stop: Any, iterations: int) -> tuple[Status, str]:
    if stop in MODEL_FAULTS:
        return status_of(stop), _model_fault(window)
    if stop is Stop.INFEASIBLE and (broken := _worst_bound(window)):
        return status_of(stop), f"No estimate keeps every bound: {broken}. Widen it, or allow more noise."
    stop = stop if stop in _UNFINISHED else Stop.NO_PROGRESS
    what, advice = _UNFINISHED[stop]
    return status_of(stop), f"The estimator {what} {after_iterations(iterations)}. {advice}"


def _worst_bound(window: Window) -> str:
    engine, rows, pieces = window.engine, window.chain.rows, window.pieces
    values, sides = engine.rows[rows], np.array([engine.lower[rows], engine.upper[rows]])
    excess = np.nan_to_num([sides[0] - values, values - sides[1]]) * np.isinf(engine.penalty[rows])
    if not excess.size or excess.max() <= 0:
        return ""
    side, node, row = where = np.unravel_index(excess.argmax(), excess.shape)
    return (
        f"the {('lower', 'upper')[side]} bound of {sides[where] * pieces.units[row]:.6g} on "
        f"{pieces.labels[row]} is missed by {excess[where] * pieces.units[row]:.4g} "
        f"at time {window.times()[node]:g}"
    )


def _model_fault(window: Window) -> str:
    fault, pieces, statement = window.engine.fault(), window.pieces, window.pieces.statement
    piece = window.engine.form.placements[fault.placement].piece
    if piece is not pieces.node.piece and piece is not pieces.step.piece:
        return "The prior is no longer finite. Is an unstable part of the model not measured?"
    at_node = piece is pieces.node.piece
    draft = pieces.node if at_node else pieces.step
    where = f"{'at' if at_node else 'after'} time {fault.data[TIME]:g}"
    measured = list(statement.sensors.quantities.values()) if at_node else []
    if reason := draft.explain(fault, measured, at_node):
        return f"The model cannot be evaluated {where}: {reason}."
    residuals = np.nan_to_num(abs(piece.function(fault.xu, fault.w, fault.data)[0].full()), nan=np.inf)
    worst = f", least of all {draft.equation_name(int(residuals.argmax()))}" if residuals.size else ""
    return (
        f"The model's equations could not be solved {where}{worst}. Take more steps in discretization, "
        "or use MHE with bounds that keep the states where the model holds."
    )
