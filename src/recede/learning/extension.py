"""A model extended by the sensitivities of its readings and by their Fisher matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from recede.learning.criteria import smooth
from recede.model import Model
from recede.model.system import Quantity, System
from recede.problem.goals import Goals
from recede.problem.tree import Branches

# Further states: a second copy of the plant with its sensitivities, and the matrix.
_COPY, _FISHER = "experiment.copy", "experiment.fisher"
# Parameters: what each branch's past adds to those states, and the next reading's share (0: none is taken).
PAST, SHARE = "experiment.past", "experiment.share"
# The matrix is carried as whitener @ F @ whitener.T, and judged as root @ that @ root.T, divided by unit.
WHITENER, ROOT, INVERSE_ROOT, UNIT = (f"experiment.{n}" for n in ("whitener", "root", "inverse_root", "unit"))
# Outputs: the weighted sensitivities of the readings, what they add to the states, and the criterion.
SLOPES, GAIN, CRITERION = "experiment.slopes", "experiment.gain", "experiment.criterion"


@dataclass(frozen=True, eq=False)
class Question:
    """What an experiment is to find out, and from which readings."""

    columns: np.ndarray  # of the unknowns among the parameters
    sensors: Quantity
    deviations: np.ndarray
    criterion: str
    relative: str

    def values(self, goals: Goals) -> np.ndarray:
        """Of the unknowns, with a row for each branch."""
        every = np.arange(len(goals.branches.values))
        return goals.branches.laid_over(goals.parameter_values([0.0]), every)[:, self.columns]


def varied(branches: Branches) -> np.ndarray:
    """The columns of the parameters in which the branches differ."""
    return branches.columns[np.ptp(branches.values, axis=0) > 0]


def restated(system: System) -> Model:
    """A model of its own with the same variables, equations and outputs. Parameters are constants in it."""
    model = Model(discrete=system.discrete)
    declarations = (model.state, model.algebraic, model.input, model.parameter)
    for layout, declare in zip(system.layouts, declarations, strict=True):
        for name, variable in layout.variables.items():
            where = variable.slice.start if variable.scalar else variable.slice
            bounds = layout.lower[where], layout.upper[where]
            declare(name, layout.value[where], bounds=bounds, unit=variable.unit, scale=layout.scale[where])
    arguments = _arguments(model, system)
    _equate(model, arguments[0], *system.dynamics(*arguments))
    for name, output in system.outputs.items():
        model.output(name, output.function(*arguments), unit=output.unit)
    return model


def _arguments(model: Model, system: System) -> list[ca.SX]:
    columns = [ca.vertcat(ca.SX(0, 1), *(model[name] for name in each.variables)) for each in system.layouts]
    return [*columns, model.time]


def _equate(model: Model, states: ca.SX, rates: ca.SX, equations: ca.SX | None = None) -> None:
    (model.next if model.discrete else model.ode)(states, rates)
    if equations is not None and equations.numel():
        model.equation(equations)


def extended(system: System, question: Question) -> System:
    """The system's own variables come first, so that their indices hold in both.

    Limits are predicted from the measured state, but information from the experiment's start under each
    branch's parameters. Hence the copy. All branches share the state at the root, so each adds its own past.

    The matrix starts with an advance: a share of the identity for each reading to come, which that reading
    pays back. A first guess that holds it constant is then regular.
    """
    model, n = restated(system), len(question.columns)
    _, _, u, p, t = _arguments(model, system)
    per_unknown = np.append(1.0, 1 / system.p.scale[question.columns])
    copy = model.state(_COPY, with_no_slopes(system.x.value, n), scale=np.kron(per_unknown, system.x.scale))
    fisher = model.state(_FISHER, np.zeros(n * (n + 1) // 2), scale=1.0)
    z = ca.SX(0, 1)
    if system.z.size:
        scale = np.kron(per_unknown, system.z.scale)
        z = model.algebraic("experiment.algebraic", with_no_slopes(system.z.value, n), scale=scale)
    past = model.parameter(PAST, np.zeros(copy.numel() + fisher.numel()))
    past_copy, past_fisher = past[: copy.numel()], past[copy.numel() :]
    whitener, root, inverse_root = (
        ca.reshape(model.parameter(name, np.eye(n).ravel()), n, n).T
        for name in (WHITENER, ROOT, INVERSE_ROOT)
    )

    rates, equations, slopes = _tangent(system, question)(copy + past_copy, z, u, p, t)
    _equate(model, copy, rates - past_copy if system.discrete else rates, equations)
    _equate(model, fisher, fisher if system.discrete else ca.SX.zeros(fisher.numel()))
    model.output(SLOPES, ca.vec(slopes.T))
    white, pairs = slopes @ whitener.T, list(zip(*np.triu_indices(n), strict=True))
    share = model.parameter(SHARE, 1.0)
    gain = ca.vertcat(*(ca.dot(white[:, i], white[:, j]) - share * int(i == j) for i, j in pairs))
    gain = ca.if_else(share > 0, gain, 0)
    model.output(GAIN, ca.vertcat(ca.SX.zeros(system.x.size + copy.numel()), gain))
    total = ca.SX(n, n)
    for (i, j), entry in zip(pairs, ca.vertsplit(fisher + past_fisher), strict=True):
        total[i, j] = total[j, i] = entry
    model.output(
        CRITERION, smooth(question.criterion, total, root, inverse_root) / model.parameter(UNIT, 1.0)
    )
    return System.of(model)


def with_no_slopes(values: np.ndarray, unknowns: int) -> np.ndarray:
    return np.append(values, np.zeros(len(values) * unknowns))


def _tangent(system: System, question: Question) -> ca.Function:
    """([x, dx/dd], [z, dz/dd], u, p, t) -> f and g, each with its derivatives, and the weighted dy/dd."""
    x, z, u, p, t = system.arguments
    unknowns, n = p[question.columns.tolist()], len(question.columns)
    dx, dz = ca.SX.sym("dx", x.numel(), n), ca.SX.sym("dz", z.numel(), n)

    def slopes(column: ca.SX) -> ca.SX:
        return ca.jacobian(column, ca.vertcat(x, z, unknowns)) @ ca.vertcat(dx, dz, ca.SX.eye(n))

    def both(column: ca.SX, derivatives: ca.SX) -> ca.SX:
        return ca.densify(ca.vertcat(column, ca.vec(derivatives)))

    y = system.expression(question.sensors)
    deviations = question.deviations * (y if question.relative == "both" else ca.SX(1))
    weighted = ca.diag(1 / deviations) @ slopes(y)
    if question.relative != "none":
        weighted = weighted @ ca.diag(unknowns)
    results = [both(system.f, slopes(system.f)), both(system.g, slopes(system.g)), ca.densify(weighted)]
    return ca.Function("tangent", [both(x, dx), both(z, dz), u, p, t], results)


def lifted(quantity: Quantity, system: System, larger: System) -> Quantity:
    """A quantity of a system, as one of its extension."""
    own = [big.symbol[: small.size, 0] for small, big in zip(system.layouts, larger.layouts, strict=True)]
    return replace(quantity, function=larger.function("quantity", quantity.function(*own, larger.t)))
