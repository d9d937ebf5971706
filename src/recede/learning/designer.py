"""The design of an experiment, stated as the control problem of the extended model."""

from __future__ import annotations

import copy
import re
from dataclasses import replace
from itertools import islice

import numpy as np

from recede.control import Move, Status
from recede.control.inputs import input_bounds
from recede.control.plan import paths_of, plan_along
from recede.control.regulator import Regulator
from recede.learning import extension as names
from recede.learning.criteria import CRITERIA, exact
from recede.learning.extension import Question, lifted
from recede.learning.information import Information, Knowledge
from recede.learning.sampling import SampledSettings
from recede.learning.starts import first_guesses
from recede.lowering.schemes import RK4, Radau
from recede.methods.options import InteriorPoint
from recede.model.names import listing
from recede.problem.bound_terms import Binder
from recede.problem.goals import Goals, parameter_signals
from recede.problem.options import check_choice, check_count
from recede.problem.signals import Schedule
from recede.problem.terms import Minimize

MOST_STEPS = 100_000
_LEAST_WORTH = 1e-6  # of the largest cost sensitivity
_PAST_VALUES = re.compile(rf", {re.escape(names.PAST)}\[\d+\] = [^,)]+")  # where a message names a scenario
_SPARE_GUESSES = 5  # drawn in place of those that cannot be simulated or identify nothing


class Designer:
    """`goals` give the model, the limits and the branches. Their cost plays no part."""

    def __init__(
        self,
        goals: Goals,
        question: Question,
        dt: float,
        intervals: list[float],
        discretization: Radau | RK4 | None,
        starts: int,
        seed: int,
        time_limit: float | None = None,
    ) -> None:
        _check(goals, question)
        self._starts, self._seed = check_count(starts, "starts"), check_count(seed, "seed", least=0)
        self.information = Information(goals.system, question)
        larger, self._criterion = self.information.larger, question.criterion
        self._quantities = [lifted(bound.quantity, goals.system, larger) for bound in goals.limits]
        cost = Binder(larger).cost(Minimize(names.CRITERION, at="end"))
        self._own = Goals(larger, (cost,), (), parameter_signals(larger))
        past = np.zeros((len(goals.branches.values), larger.p.variables[names.PAST].size))
        stated = self._goals(_for_design(goals), past)
        settings = SampledSettings.of(
            stated,
            dt,
            intervals,
            method=InteriorPoint(max_iterations=300, hand_over=False),  # another start is quicker than IPOPT
            discretization=discretization,
            free_moves=None,
            time_limit=time_limit,
            on_failure="fallback",
        )
        self._dt, self._regulator = dt, Regulator(stated, settings)
        self.reset()

    def reset(self) -> None:
        self._regulator.reset()
        self.expected: np.ndarray | None = None  # the last plan's Fisher matrix, for each branch
        self._root = np.eye(len(self.information.labels))  # of a typical one

    def _goals(self, goals: Goals, past: np.ndarray) -> Goals:
        own, branches = self._own, goals.branches
        limits = [replace(b, quantity=q) for b, q in zip(goals.limits, self._quantities, strict=True)]
        if branches.names:
            columns = np.arange(own.system.p.size)[own.system.p.variables[names.PAST].slice]
            columns, values = np.append(branches.columns, columns), np.hstack([branches.values, past])
            branches = replace(branches, columns=columns, values=values)
        return Goals(own.system, own.costs, tuple(limits), own.parameters | goals.parameters, (), branches)

    def solve(
        self,
        goals: Goals,
        known: Knowledge,
        x: np.ndarray,
        u: np.ndarray,
        time: float,
        steps: int,
        worth: np.ndarray,
    ) -> Move:
        """The first move of the best `steps` further samples. Its cost is the mean criterion.

        `u` is the last input and `worth` has the cost sensitivities. ValueError if nothing is identifiable.
        """
        regulator, self._worth, self._odds = self._regulator, _floored(worth), goals.branches.probabilities
        goals, central = _for_design(goals), known.copies[goals.branches.central]
        for cold in (False, True)[self.expected is None :]:
            regulator.start_from(tuple(self._guesses(goals, known, x, u, time, steps)) if cold else ())
            past = np.hstack([known.copies - central, self._whitened(known.fisher)])
            share = Schedule({time: self._share, time + (steps - 0.5) * self._dt: 0.0})
            numbers = self._scaling() | {names.SHARE: share}
            regulator.pursue(self._goals(goals, past).updated(parameters=numbers))
            advance = steps * self._share * np.eye(len(worth))[self._upper]
            move = regulator.step(np.concatenate([x, central, advance]), u, time)
            if move.ok:
                break
        move = copy.copy(move)  # the controller keeps the plan of the extended model
        states, inputs, parameters = paths_of(move.plan)
        paths = states[..., : len(x)], inputs, parameters[..., : goals.system.p.size]
        move.plan = plan_along(goals.system, goals.branches, move.plan.time, paths, goals.branches.central)
        if not move.ok:
            self.reset()
            move.message = _why_failed(move, goals, time)
            return move
        white = np.zeros_like(known.fisher)
        rows, columns = self._upper
        white[:, rows, columns] = white[:, columns, rows] = states[:, -1, -len(rows) :]
        expected = known.fisher + self._root @ white @ self._root.T
        self.require_regular(expected)
        self.expected, found = expected, move.cost
        move.cost = self.value(expected)
        move.starts = tuple(move.cost + (cost - found) * self._unit for cost in move.starts)
        return move

    @property
    def _upper(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self._root))

    def _whitened(self, fisher: np.ndarray) -> np.ndarray:
        whitener = np.linalg.inv(self._root)
        return (whitener @ fisher @ whitener.T)[..., *self._upper]

    def value(self, fisher: np.ndarray) -> float:
        """The mean criterion over the branches, with the cost sensitivities of the last solve."""
        return float(self._odds @ exact(self._criterion, fisher / np.outer(self._worth, self._worth)))

    def require_regular(self, fisher: np.ndarray) -> None:
        if reason := self.information.blind_spot(fisher):
            self.reset()
            raise ValueError(
                f"This experiment cannot identify the parameters: {reason}. "
                "Add a sensor or more steps, give the inputs more room, or take a parameter as known."
            )

    def _scaling(self) -> dict[str, np.ndarray | float]:
        """Brings the matrix near the identity and the criterion near one, whatever the units."""
        assert self.expected is not None
        self._unit = 1.0 if self._criterion == "D" else abs(self.value(self.expected))
        whitener = np.linalg.inv(self._root)
        return {
            names.WHITENER: whitener.ravel(),
            names.ROOT: (self._root / self._worth[:, None]).ravel(),
            names.INVERSE_ROOT: (whitener * self._worth).ravel(),
            names.UNIT: self._unit,
        }

    def _guesses(
        self, goals: Goals, known: Knowledge, x: np.ndarray, last: np.ndarray, time: float, steps: int
    ) -> list[dict[str, np.ndarray]]:
        """Inputs that identify the parameters. The best of them sets the scaling."""
        found: list[tuple[np.ndarray, np.ndarray]] = []
        candidates = first_guesses(goals, self._regulator.settings, x, last, time, self._seed)
        for inputs in islice(candidates, self._starts + _SPARE_GUESSES):
            try:
                fisher = self.information.along(known, goals, inputs[:steps], time, self._dt)
                self.require_regular(fisher)
                found.append((inputs, fisher))
            except ValueError as error:
                fault = error
            if len(found) == self._starts:
                break
        if not found:
            raise fault
        self.expected = min((fisher for _, fisher in found), key=self.value)
        self._root, self._share = np.linalg.cholesky(self.expected.mean(axis=0)), 1 / steps
        return [goals.system.u.unpack(inputs) for inputs, _ in found]


def _for_design(goals: Goals) -> Goals:
    """Soft limits become hard, as their weights are in units of cost, not of information. The parameters are
    constant, so the tree branches once.
    """
    limits = tuple(replace(bound, soft=np.inf) for bound in goals.limits)
    return replace(goals, limits=limits, branches=replace(goals.branches, depth=1))


def _why_failed(move: Move, goals: Goals, time: float) -> str:
    if move.status not in (Status.ITERATION_LIMIT, Status.NO_PROGRESS, Status.UNBOUNDED):
        return _PAST_VALUES.sub("", move.message)
    bounded = np.isfinite(input_bounds(goals, [time])).all(axis=(0, 1))
    if free := np.array(goals.system.u.labels)[~bounded].tolist():
        return (
            f"The design did not converge. Larger inputs may always tell more: give {listing(free)} bounds."
        )
    return (
        "The design did not converge. Try more starts or another criterion, or look for kinks in the model."
    )


def _floored(worth: np.ndarray) -> np.ndarray:
    largest = abs(worth).max()
    return np.maximum(abs(worth) / largest, _LEAST_WORTH) if largest > 0 else np.ones(len(worth))


def _check(goals: Goals, question: Question) -> None:
    check_choice(question.criterion, "criterion", CRITERIA)
    check_choice(question.relative, "relative", ("parameters", "both", "none"))
    if question.criterion in ("modified E", "cost-scaled") and len(question.columns) == 1:
        raise ValueError(
            f'The {question.criterion} criterion weighs parameters against each other. For just one, use "D".'
        )
    for column in question.columns[(question.values(goals) == 0).any(axis=0) & (question.relative != "none")]:
        raise ValueError(
            f"{goals.system.p.labels[column]} can be zero, where a relative change means nothing. "
            'Use relative="none".'
        )
