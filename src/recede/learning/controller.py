"""A multi-stage controller that probes the plant, bounds its parameters with proof, and narrows its tree."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from recede.bounding import ParameterBounds
from recede.control import MPC, Move, SolveError, Status
from recede.control.access import copied, regulator_of
from recede.control.estimates import read_state
from recede.control.regulator import Regulator
from recede.data import Log
from recede.learning.designer import MOST_STEPS, Designer
from recede.learning.evidence import Evidence
from recede.learning.extension import Question, varied
from recede.learning.information import Knowledge
from recede.learning.worth import cost_sensitivities
from recede.model.names import listing
from recede.problem.options import check_count, check_flag
from recede.problem.tree import Branches
from recede.problem.values import as_number


class LearningMPC:
    """Robust control that wins back its safety margin, after Lucia and Paulen (2014).

    For `steps` samples it applies the most informative inputs that keep the limits of `mpc` in all its
    scenarios. Then it encloses every parameter value that fits the readings, shrinks the scenarios to that
    box, and hands over to a copy of `mpc`. The first state that it is given counts as exact.

    Args:
        mpc: A controller whose scenarios include the corners of a box, as `Scenarios.from_box` gives.
        errors: The sensors and their error bounds, as for `bound_parameters`.
        criterion: One of `design_experiment`'s, or None to learn from the controller's own inputs.
        tighten: Whether every later reading narrows the box further.
        x0: `{state: (low, high)}`, for the states that are not known exactly at the first step.
        relative, starts, seed: As for `design_experiment`.
        tol, outliers: As for `bound_parameters`.
    """

    def __init__(
        self,
        mpc: MPC,
        errors: Mapping[str, Any],
        steps: int,
        *,
        criterion: str | None = "D",
        tighten: bool = False,
        x0: Mapping[str, Any] | None = None,
        relative: str = "parameters",
        starts: int = 3,
        seed: int = 0,
        tol: float | None = None,
        outliers: int = 0,
    ) -> None:
        if not isinstance(mpc, MPC):
            raise TypeError(f"mpc must be a controller made by MPC(...), not a {type(mpc).__name__}.")
        check_flag(tighten, "tighten")
        regulator = regulator_of(mpc)
        goals, settings, dt = regulator.goals, regulator.settings, mpc.dt
        _check_corners(goals.branches)
        self._steps, self._tighten, self._prior = (
            check_count(steps, "steps", most=MOST_STEPS),
            tighten,
            goals.branches,
        )
        self._evidence = evidence = Evidence(goals, dt, steps, errors, x0, tol, outliers)
        self._sensors, self._raises = tuple(errors), settings.on_failure == "raise"
        self._mpc, self._designer, self._pricer = copied(mpc, on_failure="fallback"), None, None
        self._time_limit = limit = settings.time_limit if math.isfinite(settings.time_limit) else None
        if criterion is not None:
            question = Question(
                varied(self._prior), evidence.sensors, evidence.half_widths, criterion, relative
            )
            # The limits look as far ahead as the controller's, so that it can take over afterwards.
            ends = np.cumsum(settings.intervals)
            later = np.diff([steps * dt, *ends[ends > (steps + 1 - 1e-6) * dt]]).tolist()
            intervals = [dt] * steps + ([dt] * len(later) if np.allclose(later, dt) else later)
            self._designer = Designer(goals, question, dt, intervals, mpc.discretization, starts, seed, limit)
        if criterion == "cost-scaled":
            self._pricer = regulator.rebuilt(method=None, on_failure="raise")
        self._forget()

    @property
    def mpc(self) -> MPC:
        """The multi-stage controller in use. Its `update` changes set points, weights and limits."""
        return self._mpc

    @property
    def _regulator(self) -> Regulator:
        return regulator_of(self._mpc)

    @property
    def sensors(self) -> tuple[str, ...]:
        """The names that `step` takes as `readings`."""
        return self._sensors

    @property
    def bounds(self) -> ParameterBounds | None:
        """What the readings have proven so far. None until the experiment is over."""
        return self._bounds

    @property
    def log(self) -> Log | None:
        """The inputs and readings that were used. None before the first step."""
        return self._evidence.log() if self._evidence.times else None

    def reset(self) -> None:
        """Back to time 0 and the first box, with nothing learnt."""
        self._plan_for(self._evidence.prior)
        self._mpc.reset()
        self._forget()

    def _forget(self) -> None:
        self._evidence.clear()
        self._bounds: ParameterBounds | None = None
        self._box, self._count = self._evidence.prior, 0
        self._known: Knowledge | None = None
        self._told = self._regulator.goals  # at the last step
        for part in (self._designer, self._pricer):
            if part is not None:
                part.reset()

    def step(
        self,
        x: Any,
        last_input: Any = None,
        time: float | None = None,
        parameters: Any = None,
        *,
        readings: Any,
    ) -> Move:
        """As `MPC.step`, with the sensors' `readings` at this instant, taken before the move acts.

        `move.columns` has the "phase", the "criterion" while probing, and the box as "k.lower", "k.upper".
        If no parameter fits the readings, the move fails once, and the first box holds from then on.
        """
        started, mpc, evidence = perf_counter(), self._mpc, self._evidence
        system = self._regulator.system
        state, estimated = read_state(system, x)
        if certain := [name for name in estimated or () if name not in self._prior.names]:
            raise ValueError(
                f"{listing(certain)} is estimated, but the bounds are proven only if it is known exactly. "
                "Vary it in the scenarios, or give estimate.states to keep to the controller's value."
            )
        read, now = evidence.checked(readings), mpc.time if time is None else as_number(time, "time")
        self._check(now)
        if estimated is not None and time is None:
            self._regulator.compare_clocks(x)
        mpc.prepare(last_input, time, parameters)
        goals, held = self._regulator.goals, self._regulator.last_input

        move, note, refuted = None, "", False
        if self._designer is not None and self._count < self._steps:
            move, note = self._probe(self._designer, state, now, read)
        if self._learns:
            evidence.add(now, state, held, goals.parameter_values([now])[0], read)
            if (
                self._count >= self._steps
                and (found := evidence.bounds(self._bounds, self._time_limit)) is not None
            ):
                self._bounds, refuted, note = found, found.empty, "" if found.converged else found.message
                self._plan_for(evidence.prior if refuted else evidence.hull(found))
        phase, criterion = ("control", math.nan) if move is None else ("probe", move.cost)
        if move is None:
            move = mpc.step(state)
        else:
            move.cost = math.nan  # of a plan that ignores the cost
            mpc.prepare(move.u, now + mpc.dt)
        self._count, self._told = self._count + 1, goals

        if self._bounds is not None and self._bounds.empty:
            note = f"{self._bounds.message} The controller keeps to its first box, which may be wrong too."
        if refuted and move.ok:
            move.ok, move.status = False, Status.INFEASIBLE
        move.message = f"{note} {move.message}".strip()
        move.columns = {"phase": phase, "criterion": criterion} | {
            f"{system.p.labels[column]}.{side}": end
            for column, ends in zip(self._prior.columns, self._box.T.tolist(), strict=True)
            for side, end in zip(("lower", "upper"), ends, strict=True)
        }
        move.prepare_time, move.feedback_time = 0.0, perf_counter() - started
        if not move.ok and self._raises:
            raise SolveError(move.message, move)
        return move

    @property
    def _learns(self) -> bool:
        return self._bounds is None or (self._tighten and not self._bounds.empty)

    def _check(self, now: float) -> None:
        times, dt = self._evidence.times, self._mpc.dt
        if not (times and self._learns):
            return
        if now <= times[-1]:
            raise ValueError(
                f"time must increase, but {now:g} follows {times[-1]:g}. To start again, reset()."
            )
        if self._regulator.system.discrete and abs(now - times[-1] - dt) > 0.1 * dt:
            raise ValueError(f"A discrete model needs every sample, but time {now:g} follows {times[-1]:g}.")

    def _probe(
        self, designer: Designer, x: np.ndarray, now: float, read: np.ndarray
    ) -> tuple[Move | None, str]:
        """The next move of the experiment, or why there is none."""
        information, goals, held = designer.information, self._regulator.goals, self._regulator.last_input
        question, worth = information.question, np.ones(len(information.labels))
        try:
            if self._count == 0:
                self._known = information.start(x, len(self._prior.values))
            elif self._known is not None:
                known, self._known, before = self._known, None, self._evidence.times[-1]
                self._known = information.after(
                    known, self._told, held, before, now - before, np.isfinite(read)
                )
            if self._known is None:
                return None, "The experiment was given up, as a scenario could not be simulated."
            if self._pricer is not None:
                self._pricer.pursue(goals)
                self._pricer.step(x, held, now)
                worth = cost_sensitivities(
                    self._pricer, x, held, question.columns, question.relative != "none"
                )
            move = designer.solve(goals, self._known, x, held, now, self._steps - self._count, worth)
            reason = move.message
        except (ValueError, SolveError) as error:
            if self._count == 0 and isinstance(error, ValueError):  # the set-up is at fault
                raise
            move, reason = None, str(error)
        if move is None or not move.ok:
            return None, f"No probing move was found, so this is the controller's own. {reason}"
        return move, ""

    def _plan_for(self, box: np.ndarray) -> None:
        """Each branch keeps its place in the box. The ends are met exactly."""
        prior, (low, high) = self._prior, self._evidence.prior
        place = (prior.values - low) / np.where(high > low, high - low, 1.0)
        if not np.array_equal(box, self._box):
            values = (1 - place) * box[0] + place * box[1]
            self._regulator.pursue(replace(self._regulator.goals, branches=replace(prior, values=values)))
        self._box = box

    def __repr__(self) -> str:
        labels, ends = self._regulator.system.p.labels, zip(self._prior.columns, *self._box, strict=True)
        box = ", ".join(f"{labels[column]} in [{low:.6g}, {high:.6g}]" for column, low, high in ends)
        return f"LearningMPC({box}; {min(self._count, self._steps)} of {self._steps} steps of the experiment)"


def _check_corners(branches: Branches) -> None:
    if not len(varied(branches)):
        raise ValueError("mpc has nothing to learn. Build it with scenarios=Scenarios.from_box(box).")
    low, high = branches.values.min(axis=0), branches.values.max(axis=0)
    at_ends = ((branches.values == low) | (branches.values == high)).all(axis=1)
    if len(np.unique(branches.values[at_ends], axis=0)) < 2 ** len(varied(branches)):
        raise ValueError(
            "The readings narrow a box, so the scenarios must include all its corners. "
            "Build them with Scenarios.from_box(box)."
        )
