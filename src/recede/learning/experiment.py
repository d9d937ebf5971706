"""Off-line design of the inputs that tell the most about a model's parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recede.control import MPC, SolveError
from recede.control.access import regulator_of
from recede.control.plan import Plan, rows_of
from recede.display.tables import Table, as_html, number
from recede.estimation.sensors import Sensors
from recede.learning.designer import MOST_STEPS, Designer
from recede.learning.extension import Question, varied
from recede.learning.worth import cost_sensitivities
from recede.lowering.schemes import RK4, Radau
from recede.model import Model
from recede.model.interrupts import insistent_interrupts
from recede.model.names import listing, unknown
from recede.model.system import System
from recede.model.variables import element_labels
from recede.problem.goals import Goals
from recede.problem.options import check_count, check_positive
from recede.problem.scenarios import Scenarios
from recede.problem.terms import Minimize
from recede.problem.tree import Branches


@dataclass(frozen=True, eq=False)
class ExperimentDesign:
    """The inputs of an experiment, and what its readings are expected to tell.

    Attributes:
        u: By name, a row for each step. Row k is held from `plan.time[k]` to the next reading.
        plan: The predicted states and outputs, like a move's.
        names: The parameters, in the order of `fisher`.
        fisher: The Fisher matrix in the chosen relative form. Scenarios add a last axis.
        value: The criterion, or its mean over the scenarios. Less is better.
        std: The standard deviation to expect of each estimate, in the parameter's own unit: the Cramér-Rao
            bound, in the scenario where that is largest. Empty with `relative="both"`.
        cost_sensitivities: For the cost-scaled criterion, the slope of the cost in each parameter's width.
        starts: The value that each first guess led to, or NaN.
    """

    u: dict[str, np.ndarray]
    plan: Plan
    names: tuple[str, ...]
    fisher: np.ndarray
    value: float
    std: dict[str, float]
    cost_sensitivities: dict[str, float]
    starts: tuple[float, ...]

    def __repr__(self) -> str:
        spread = listing(f"{name} ± {std:.3g}" for name, std in self.std.items()) or listing(self.names)
        return f"<ExperimentDesign: {len(self.plan.time) - 1} steps for {spread}; value {self.value:.6g}>"

    def _repr_html_(self) -> str:
        inputs = [
            label for name, u in self.u.items() for label in element_labels(name, u[0].size, u.ndim == 1)
        ]
        steps = zip(self.plan.time, rows_of(self.plan).u, strict=False)
        rows = [tuple(map(number, (time, *u))) for time, u in steps]
        return as_html([Table("Experiment", ("time", *inputs), rows, repr(self)[1:-1].partition(": ")[2])])


@insistent_interrupts()
def design_experiment(
    model: Model,
    dt: float,
    steps: int,
    sensors: Mapping[str, Any],
    parameters: Sequence[str] | None = None,
    *,
    criterion: str = "D",
    limits: Any = (),
    scenarios: Scenarios | None = None,
    cost: Any = None,
    relative: str = "parameters",
    discretization: Radau | RK4 | None = None,
    starts: int = 3,
    seed: int = 0,
) -> ExperimentDesign:
    """The inputs for `steps` samples whose readings best determine the parameters, within the limits.

    The experiment starts from the model's declared state and inputs. Every sensor is read at the end of each
    sample. If no input can identify the parameters, a ValueError says which; a failed solve is a SolveError.

    Args:
        sensors: `{name: standard deviation}`.
        parameters: Those to determine. The default is all that `scenarios` vary.
        criterion: Of the Fisher matrix F: "A" (the trace of its inverse), "D" (-log det F), "E" (minus its
            least eigenvalue), "modified E" (its condition number), or "cost-scaled": modified E, with more
            information asked of the parameters whose uncertainty raises `cost` more.
        limits: As for `MPC`, beside the declared bounds. Soft ones are kept as if they were hard.
        scenarios: One input sequence then keeps the limits for all, and minimises their mean criterion.
        cost: For "cost-scaled", that of a multi-stage controller with these scenarios, limits and steps.
        relative: F is for relative changes of the "parameters", of "both" them and the readings, or "none".
        starts: The problem has local minima. It is solved from the inputs held, then from random ones.
    """
    system, dt, steps = (
        System.of(model),
        check_positive(dt, "dt"),
        check_count(steps, "steps", most=MOST_STEPS),
    )
    if system.u.size == 0:
        raise ValueError("The model has no input to design. Declare one with model.input(name, value).")
    if (cost is None) == (criterion == "cost-scaled") or (cost is not None and scenarios is None):
        raise ValueError('cost= goes with criterion="cost-scaled", which needs both cost= and scenarios=.')
    goals = replace(Goals.of(system, Minimize(list(system.u.variables)), limits), costs=())
    if scenarios is not None:
        branches = Branches.of(scenarios, system, steps)
        goals = replace(goals, branches=replace(branches, recourse=False))
    columns = _columns(goals, parameters)
    deviations = _deviations(system, sensors)
    question = Question(columns, system.quantity(list(sensors)), deviations, criterion, relative)
    designer = Designer(goals, question, dt, [dt] * steps, discretization, starts, seed)
    information, x, worth = designer.information, system.x.value, np.ones(len(columns))
    labels = information.labels
    if cost is not None:
        if certain := [system.p.labels[k] for k in columns if k not in varied(goals.branches)]:
            raise ValueError(f"The scenarios do not vary {listing(certain)}, so its uncertainty has no cost.")
        controller = MPC(model, dt, steps, cost, limits, None, discretization, scenarios=scenarios)
        controller.step(x)
        worth = cost_sensitivities(regulator_of(controller), x, system.u.value, columns, relative != "none")

    nothing = information.start(x, len(goals.branches.values))
    move = designer.solve(goals, nothing, x, system.u.value, 0.0, steps, worth)
    if not move.ok:
        raise SolveError(f"No experiment was found. {move.message}")
    inputs = rows_of(move.plan).u.copy()
    fisher = information.along(nothing, goals, inputs, 0.0, dt)
    designer.require_regular(fisher)
    return ExperimentDesign(
        system.u.unpack(inputs),
        move.plan,
        tuple(labels),
        fisher[0] if scenarios is None else np.moveaxis(fisher, 0, -1),
        designer.value(fisher),
        {} if relative == "both" else dict(zip(labels, _std(goals, question, fisher).tolist(), strict=True)),
        {} if cost is None else dict(zip(labels, worth.tolist(), strict=True)),
        move.starts,
    )


def _std(goals: Goals, question: Question, fisher: np.ndarray) -> np.ndarray:
    std = np.sqrt(np.diagonal(np.linalg.inv(fisher), axis1=1, axis2=2))
    if question.relative == "parameters":
        std = std * abs(question.values(goals))
    return std.max(axis=0)


def _columns(goals: Goals, parameters: Any) -> np.ndarray:
    layout = goals.system.p
    if parameters is None:
        parameters = [layout.labels[column] for column in varied(goals.branches)]
    names = [parameters] if isinstance(parameters, str) else parameters
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"parameters must be a list of names, not {parameters!r}.")
    if not names:
        raise ValueError(
            'Name the parameters to determine, as in parameters=["k"], or vary them in scenarios=.'
        )
    labels: list[str] = []
    for name in names:
        if name not in layout.variables and name not in layout.labels:
            raise unknown(name, layout.variables, "parameter")
        variable = layout.variables.get(name) or layout.variables[name.rpartition("[")[0]]
        if variable.signal is not None and variable.name not in goals.branches.names:
            raise ValueError(f"{name!r} cannot be determined, since it is a function of time.")
        labels += variable.labels if name == variable.name else [name]
    for label in (label for label in labels if labels.count(label) > 1):
        raise ValueError(f"parameters names {label!r} twice.")
    return np.array([layout.labels.index(label) for label in labels])


def _deviations(system: System, sensors: Any) -> np.ndarray:
    if not isinstance(sensors, Mapping) or not all(isinstance(name, str) for name in sensors):
        raise TypeError(f"sensors must be a dict of name: standard deviation, not {sensors!r}.")
    checked = Sensors(system, sensors)
    if checked.correlated:
        raise ValueError("design_experiment takes independent sensors: give standard deviations.")
    return np.asarray(checked.deviations)
