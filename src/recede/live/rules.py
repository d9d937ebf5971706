"""The settings of a live loop, as `run_live` and the tag file both give them."""

from dataclasses import dataclass
from typing import Any

from recede.control import MPC
from recede.estimation import Estimator
from recede.files.writing import checked_path
from recede.live.checkpoint import Checkpoint
from recede.problem.options import check_count, check_flag, check_positive

_DEADLINE = 0.8  # of a sample


@dataclass(frozen=True)
class Rules:
    write: bool
    period: float  # seconds between samples
    deadline: float  # seconds after the sample's instant
    max_failures: int
    max_blind: int
    estimates: bool  # whether missing readings can be made up for


def checked_rules(
    mpc: MPC,
    estimator: Estimator | None,
    write: Any = False,
    time_unit: Any = 1.0,
    deadline: Any = None,
    max_failures: Any = 3,
    max_blind: Any = 10,
) -> Rules:
    check_flag(write, "write")
    period = mpc.dt * check_positive(time_unit, "time_unit")
    deadline = _DEADLINE * period if deadline is None else check_positive(deadline, "deadline")
    if deadline >= period:
        raise ValueError(f"deadline is {deadline:g} s, but it must end within the sample of {period:g} s.")
    counts = check_count(max_failures, "max_failures"), check_count(max_blind, "max_blind", least=0)
    return Rules(write, period, deadline, *counts, estimates=estimator is not None)


def checked_files(log: Any, checkpoint: Any, estimator: Estimator | None, device: str) -> Checkpoint | None:
    log = None if log is None else checked_path(log, "log")
    if checkpoint is None:
        return None
    if estimator is None:
        raise ValueError("A checkpoint keeps the estimate, but there is no estimator. Leave it out.")
    keeper = Checkpoint(checkpoint, estimator, device)
    if log is not None and log.resolve() == keeper.path.resolve():
        raise ValueError(f"The log and the checkpoint are both {log}. Give each its own file.")
    return keeper
