"""The controller, as its user sees it."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from recede.control.alerts import warn
from recede.control.move import Move
from recede.control.regulator import Regulator
from recede.control.sensitivity import Sensitivity
from recede.control.settings import Settings, checked_method
from recede.lowering.schemes import RK4, Radau
from recede.methods.options import Method
from recede.model.model import Model
from recede.model.names import listing
from recede.model.system import System
from recede.problem.goals import Goals
from recede.problem.reach import out_of_reach
from recede.problem.roots import within_roots
from recede.problem.scenarios import Scenarios
from recede.problem.target import SteadyTarget


class _Argument:
    """Assigning to one would otherwise pass in silence and change nothing."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._message = (
            f"{name} is an argument, not an attribute of the controller. "
            "Change numbers with update(...); for anything else, build another controller."
        )

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        raise AttributeError(self._message)

    def __set__(self, instance: object, value: object) -> None:
        raise AttributeError(self._message)


class MPC:
    """Nonlinear model predictive control of `model`, sampled every `dt`.

    `horizon` is a count of samples or a list of interval lengths. Only the first `free_moves` inputs may
    differ; the last of them is held. `time_limit` is in seconds. A failed solve raises `SolveError`, or
    with `on_failure="fallback"` returns its fallback move with `ok=False`.

    With a `target`, each `Track` without a set point follows that steady state. `terminal="lqr"` replaces the
    last step's state terms by the cost to go of the model linearised at the target, or at the set points.
    With `scenarios`, the limits hold for each of their parameter values, and the cost is the expected one.
    """

    horizon, cost, limits, free_moves, terminal, target = (_Argument() for _ in range(6))
    scenarios, time_limit, on_failure = (_Argument() for _ in range(3))
    setpoints, weights, bounds, parameters, last_input = (_Argument() for _ in range(5))

    def __init__(
        self,
        model: Model,
        dt: float,
        horizon: int | Sequence[float],
        cost: Any,
        limits: Any = (),
        method: Method | None = None,
        discretization: Radau | RK4 | None = None,
        free_moves: int | None = None,
        terminal: str | None = None,
        target: SteadyTarget | None = None,
        scenarios: Scenarios | None = None,
        time_limit: float | None = None,
        on_failure: str = "raise",
    ) -> None:
        goals = Goals.of(System.of(model), cost, limits, terminal, target)
        settings = Settings.of(
            goals,
            dt,
            horizon,
            method=method,
            discretization=discretization,
            free_moves=free_moves,
            time_limit=time_limit,
            on_failure=on_failure,
        )
        if scenarios is not None:
            goals = settings.branched(goals, scenarios)
            settings = replace(settings, method=checked_method(method, goals))  # the default suits the tree
        self._model, self._regulator = copy.copy(model), Regulator(goals, settings)
        self._regulator.check_setpoints(goals)
        if idle := out_of_reach(goals, len(settings.intervals)):
            warn(
                f"No input affects {listing(cost.label for cost in idle)} within the horizon. "
                "Check the model's equations, or make the horizon longer than the dead time."
            )

    @property
    def model(self) -> Model:
        """A copy of the model as it was given. What `update` set is not in it."""
        return copy.copy(self._model)

    @property
    def dt(self) -> float:
        """The sample time, in the model's unit."""
        return self._regulator.settings.dt

    @property
    def time(self) -> float:
        """The time of the next move."""
        return self._regulator.time

    @property
    def method(self) -> Method:
        """The method in use: the one given, or what the default chose."""
        return self._regulator.settings.method

    @property
    def discretization(self) -> Radau | RK4 | None:
        """The scheme in use. A discrete model has none."""
        return self._regulator.settings.discretization

    def reset(self) -> None:
        """Back to time 0 and the declared inputs, with no plan or estimate. Numbers that you set stay."""
        self._regulator.reset()

    def step(self, x: Any, last_input: Any = None, time: float | None = None, parameters: Any = None) -> Move:
        """`prepare`, then `feedback`. `x` is a dict by name, an array in order of declaration, or an
        estimate, whose parameters and disturbances are taken too.
        """
        return self._regulator.step(x, last_input, time, parameters)

    def prepare(self, last_input: Any = None, time: float | None = None, parameters: Any = None) -> None:
        """Does all that can be done before the state is known.

        `last_input` is what the plant really got, if not the last move. `time` sets the clock.
        `parameters` hold from now on, as with `update`; for this move they prevail over an estimate's.
        """
        self._regulator.prepare(last_input, time, parameters)

    def feedback(self, x: Any) -> Move:
        """The move for the state `x`. It prepares first, if that has not been done for this instant.

        It prepares again if an estimate brings new parameters, or disturbances that move the target.
        """
        return self._regulator.feedback(x)

    def start_from(self, *guesses: Any, random: int = 0, seed: int = 0, always: bool = False) -> None:
        """Makes the next move, or with `always` every move, the best of the minima that `guesses` lead to.

        A guess is a move's plan, or a dict of states and inputs with one value or a row for each step.
        Missing inputs follow the LQR law or are held, and missing states are simulated. Or it is "plan" (the
        usual start), "hold" (the target's input throughout), "target" (states and inputs at the target) or
        "extended" (half the horizon solved first, then the LQR law). `random` adds that many random input
        trajectories. Each is solved to convergence, whatever the method. With no arguments, this is undone.
        """
        self._regulator.start_from(guesses, random, seed, always)

    def update(
        self,
        setpoints: Mapping[str, Any] | None = None,
        weights: Mapping[str, Any] | None = None,
        bounds: Mapping[str, Any] | None = None,
        parameters: Any = None,
        *,
        scenarios: Scenarios | None = None,
    ) -> None:
        """New numbers from the next move on, keyed by a term's `name=` or by a variable's name.

        `scenarios` must have as many branches as before, and the same robust horizon.
        """
        regulator = self._regulator
        goals = regulator.goals.updated(setpoints, weights, bounds, parameters)
        if scenarios is not None:
            goals = replace(goals, branches=goals.branches.renewed(scenarios, goals.system))
        goals.branches.check_certain(parameters)
        if bounds is not None:
            goals = within_roots(goals, regulator.transcription.pieces.steep)
        if setpoints:
            regulator.check_setpoints(goals)
        regulator.pursue(goals)

    def refresh(self) -> None:
        """Makes a real-time iteration on stored Jacobians take new ones for the next move."""
        self._regulator.refresh()

    def sensitivity(self, to: str | Mapping[str, Any], /) -> Sensitivity:
        """How the last move's plan and cost change with a state at its start, or with a parameter.

        `to` is a name, or a dict of changes for the derivative along them. The limits that are active
        stay so. The first call factorises; each further direction costs one backsolve. An uncertain
        parameter changes in all branches alike, unless the dict lists a change for each.
        """
        return self._regulator.sensitivity(to)

    def _around(self, regulator: Regulator) -> MPC:
        other = MPC.__new__(MPC)
        other._model, other._regulator = self._model, regulator
        return other

    def __copy__(self) -> MPC:
        return self._around(self._regulator.copy())

    def __deepcopy__(self, memo: dict[int, Any]) -> MPC:
        return self.__copy__()

    def __repr__(self) -> str:
        regulator = self._regulator
        system, branches = regulator.system, regulator.goals.branches
        tree = f"scenarios={len(branches.odds)}, " if branches.names else ""
        return (
            f"MPC(states={system.x.size}, inputs={system.u.size}, dt={self.dt:g}, "
            f"intervals={len(regulator.settings.intervals)}, {tree}{self.method})"
        )
