"""What a closed loop notes down as it goes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from recede.loop.plans import Keeper
from recede.loop.trace import MOVE_FIELDS, plain


@dataclass
class History:
    times: np.ndarray
    dt: float
    actual: np.ndarray  # the plant's parameters at each time
    told: np.ndarray  # the controller's
    first_input: np.ndarray  # in force before the first move
    noisy: np.ndarray  # which of the states are read with an error
    time_unit: float | None
    rows: list[tuple[np.ndarray, ...]] = field(default_factory=list)  # x, z, u, reading
    integrals: list[np.ndarray] = field(default_factory=list)  # per interval and cost term
    applied: list[tuple[float, np.ndarray]] = field(default_factory=list)  # each input as it arrived
    moves: list[dict[str, Any]] = field(default_factory=list)
    own_columns: dict[str, type] = field(default_factory=dict)  # what the controller adds to its moves
    plans: Keeper = field(default_factory=Keeper)
    reached_at: float | None = None  # NaN if `until` was never met
    targets: list[Any] = field(default_factory=list)  # in force at each row
    followed: list[dict[int, np.ndarray]] = field(default_factory=list)  # its set points, by cost term

    def add_move(self, sample: int, move: Any, delay: float) -> None:
        target, check = move.target, move.terminal
        own = getattr(move, "columns", {})
        self.own_columns |= {name: str if isinstance(value, str) else float for name, value in own.items()}
        self.plans.offer(sample, move)
        self.moves.append(
            {
                **own,
                "time": self.times[sample],
                **plain(move, MOVE_FIELDS),
                "delay": delay,
                "target_ok": target is not None and target.ok,
                "reachable": target is not None and target.reachable,
                "terminal_ok": check is not None and check.ok,
                "alpha": np.nan if check is None else check.alpha,
            }
        )
