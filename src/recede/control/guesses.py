"""First guesses as the user gives them, checked against the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from recede.control.plan import Plan, TreePlan
from recede.model.names import unknown
from recede.model.variables import numbers, require_finite
from recede.problem.goals import Goals
from recede.problem.options import check_choice, check_count, check_flag

Rows = dict[str, np.ndarray]  # by name, a row for each step; a single row stands for all


@dataclass(frozen=True, eq=False)
class Guesses:
    given: tuple[str | Rows, ...]
    random: int
    seed: int
    always: bool

    @classmethod
    def of(
        cls, goals: Goals, steps: int, given: tuple[Any, ...], random: Any, seed: Any, always: Any
    ) -> Guesses:
        check_flag(always, "always")
        checked = tuple(_checked(goals, steps, guess) for guess in given)
        return cls(
            checked, check_count(random, "random", least=0), check_count(seed, "seed", least=0), always
        )


RESCUE = Guesses(("target",), 0, 0, False)
RECONSIDER = Guesses(("plan", "target"), 0, 0, False)
RESUME = Guesses(("plan",), 0, 0, False)


def _checked(goals: Goals, steps: int, guess: Any) -> str | Rows:
    system = goals.system
    if isinstance(guess, str):
        check_choice(guess, "guess", ("plan", "hold", "target", "extended"))
        if guess == "extended" and goals.terminal is None:
            raise ValueError('The guess "extended" follows the LQR law, so it needs terminal="lqr".')
        if guess == "target" and goals.terminal is None and not goals.aims:
            raise ValueError('The guess "target" needs a controller with target= or terminal="lqr".')
        return guess
    if not isinstance(guess, Mapping):
        raise TypeError(f"A guess is a name, a move's plan or a dict of values by name, not {guess!r}.")
    guess = guess._central if isinstance(guess, TreePlan) else guess
    variables, rows = system.x.variables | system.u.variables, {}
    for name in [name for name in guess if name in variables] if isinstance(guess, Plan) else guess:
        if name not in variables:
            raise unknown(name, variables, "state or input")
        variable, values = variables[name], numbers(guess[name], f"The guess of {name}")
        most = steps + (variable.kind == "x")
        if values.ndim == 0:
            values = np.full(variable.size, values)
        if values.ndim == 1:
            values = values[:, None] if variable.size == 1 else values[None]
        if isinstance(guess, Plan):
            values = values[:most]
        if values.ndim != 2 or values.shape[1] != variable.size or not 0 < len(values) <= most:
            raise ValueError(
                f"The guess of {name} must be one value, or up to {most} rows of {variable.size} value(s), "
                f"not of shape {np.shape(guess[name])}."
            )
        require_finite(abs(values).max(axis=0), variable.labels, "guess")
        rows[name] = values if len(values) > 1 else values.repeat(most, axis=0)
    return rows
