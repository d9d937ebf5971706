"""recede's side of each comparison."""

from __future__ import annotations

from copy import copy
from time import perf_counter
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from benchmarks.timing import Contender
from recede.control.access import rebuilt

if TYPE_CHECKING:
    from benchmarks.problems import Problem


class Controller(Contender):
    """The set-up is all that the case does: the model, its steady states, and the controller."""

    def __init__(self, problem: Problem, method: Any, splits: bool = False, integral: bool = False) -> None:
        start = perf_counter()
        self.mpc = problem.controller(method, integral)
        self.setup = perf_counter() - start
        self.splits = splits

    def using(self, method: Any) -> Self:
        """The same problem under another method. It shares the tapes, so it has no set-up time of its own."""
        other = copy(self)
        other.mpc, other.splits, other.setup = rebuilt(self.mpc, method=method), False, 0.0
        return other

    def reset(self) -> None:
        self.mpc.reset()

    def step(self, x: np.ndarray) -> Any:
        return self.mpc.step(x)

    def prepare(self) -> None:
        self.mpc.prepare()

    def feedback(self, x: np.ndarray) -> Any:
        return self.mpc.feedback(x)

    def finish(self, answer: Any) -> tuple[np.ndarray, dict[str, float]]:
        figures = {"iterations": answer.iterations, "refreshed": answer.refreshed}
        return np.hstack(list(answer.u.values())), figures
