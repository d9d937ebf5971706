"""How the end of a solve is reported, by controllers and estimators alike."""

from __future__ import annotations

from enum import StrEnum
from typing import Any

from recede.lowering.native import Stop


class Status(StrEnum):
    """Why the solver stopped. Only SOLVED comes with `ok`."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    MODEL_ERROR = "model error"
    NOT_CONTRACTING = "not contracting"
    NO_PROGRESS = "no progress"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"


_STATUSES = {
    Stop.OK: Status.SOLVED,
    Stop.NON_FINITE: Status.MODEL_ERROR,
    Stop.BAD_PIVOT: Status.MODEL_ERROR,
    Stop.STAGES_DIVERGED: Status.MODEL_ERROR,
    Stop.INFEASIBLE: Status.INFEASIBLE,
    Stop.NOT_CONTRACTING: Status.NOT_CONTRACTING,
    Stop.UNBOUNDED: Status.UNBOUNDED,
    Stop.ITERATION_LIMIT: Status.ITERATION_LIMIT,
    Stop.TIME_LIMIT: Status.TIME_LIMIT,
}


def status_of(stop: Any) -> Status:
    """What the user is told of the core's reason to stop."""
    return _STATUSES.get(stop, Status.NO_PROGRESS)


def after_iterations(count: int) -> str:
    return f"after {count} iteration{'s' * (count != 1)}"


class SolveError(RuntimeError):
    """A solve failed. A controller's `move` is its fallback: the last plan, shifted, within the input limits.

    An estimator's fallback is `estimate`. If the error ended a simulation or a replay, `run` holds what
    happened until then.
    """

    run: Any = None

    def __init__(self, message: str, move: Any = None, estimate: Any = None) -> None:
        super().__init__(message)
        self.move, self.estimate = move, estimate
