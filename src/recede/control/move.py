"""What a controller hands out at each sample."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from recede.control import excess
from recede.control.plan import Plan, plan_of
from recede.display.tables import as_html, by_name
from recede.lowering.horizon import Solution
from recede.methods.runner import Outcome
from recede.methods.status import Status

if TYPE_CHECKING:
    from recede.control.target import Target
    from recede.control.terminal import TerminalCheck


class Move:
    """The inputs `u` to apply from `time` on, and how they came about. Later steps do not change it.

    Unless `ok`, `u` is the fallback, and `status` and `message` say what failed. `solver` took so many
    `iterations`, and `contracting` says whether they close in on the optimum. `prepare_time` and
    `feedback_time` are in seconds; only the second delays the input. `target` is the steady state aimed at,
    if the controller has one. After `start_from`, `starts` has the cost that each guess led to, or NaN.
    `columns` is what a controller around an `MPC` adds to `run.moves`.
    """

    ok = True
    status = Status.SOLVED
    prepare_time = feedback_time = 0.0
    target: Target | None = None
    starts: tuple[float, ...] = ()
    columns: Mapping[str, Any] = MappingProxyType({})
    _first: np.ndarray | None = None  # the inputs, if they may differ from the solver's
    _check: Callable[[Plan], TerminalCheck] | None = None

    def __init__(
        self, u: dict[str, Any], time: float, outcome: Outcome, solve: Callable[[], Solution] | None
    ) -> None:
        self.u, self.time = u, time
        self.solver, self.iterations, self.message = outcome.solver, outcome.iterations, outcome.note
        self.contracting, self.refresh_reason = outcome.contracting, outcome.refreshed
        self._solve = solve

    @property
    def refreshed(self) -> bool:
        """Whether a real-time iteration took new Jacobians for this move; `refresh_reason` says why."""
        return bool(self.refresh_reason)

    def _settle(self) -> Solution:
        """Takes the solution out of the solver, which must happen before that moves on."""
        if self._solve is not None:
            self._solution = self._solve()
            self._solve = None
        return self._solution

    @cached_property
    def plan(self) -> Plan:
        """The predictions by name, time first."""
        return plan_of(self._settle(), self._first)

    @cached_property
    def cost(self) -> float:
        """Of the plan, with the penalties of soft limits; the mean over any scenarios. NaN for a fallback."""
        solution = self._settle()
        return solution.cost + excess.penalties(solution)

    @cached_property
    def violations(self) -> dict[str, float]:
        """The largest predicted excess of each limit that the plan breaks, in any scenario."""
        solution = self._settle()
        linearised = self.solver in ("rti", "advanced step")
        return excess.violations(excess.evaluated(solution, self.plan) if linearised else solution)

    @cached_property
    def terminal(self) -> TerminalCheck | None:
        """With `terminal="lqr"`, whether the horizon was long enough. None for a fallback."""
        return None if self._check is None else self._check(self.plan)

    def __getstate__(self) -> dict[str, Any]:
        read = {name: getattr(self, name) for name in ("plan", "cost", "violations", "terminal")}
        return {
            name: value for name, value in vars(self).items() if name not in ("_solution", "_check")
        } | read

    def _repr_html_(self) -> str:
        title = f"Move at time {self.time:g}: {self.status.value}"
        return as_html([by_name(title, {"input": self.u}, self.message)])

    def __repr__(self) -> str:
        return f"Move(time={self.time:g}, u={self.u}, status={self.status.value!r})"
