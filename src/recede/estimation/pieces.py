"""The pieces of an estimation problem: the readings at a node, the step to the next, and the prior."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from recede.estimation.statement import Statement
from recede.lowering.block import Block
from recede.lowering.draft import PieceDraft
from recede.lowering.schemes import Radau, Scheme
from recede.model.roots import Rounding
from recede.model.system import System
from recede.problem.form import Piece, empty

# The first columns of a step's data; the inputs and the parameters follow.
TIME, LENGTH, GAIN = range(3)


@dataclass(frozen=True, eq=False)
class Extras:
    """What a moving-horizon estimator has and a filter has not."""

    process_bounds: np.ndarray
    sensor_bounds: np.ndarray
    huber: float | None
    # The newest reading travels along the nodes as constant states. A change of it is then a change of the
    # problem's start, which the core corrects for on kept factors.
    carries_reading: bool


class Draft(PieceDraft):
    """A node's state is the unknowns and any carried reading; its inputs are outliers, then process noise."""

    def __init__(
        self, statement: Statement, system: System, carried: int, outliers: int, in_step: bool
    ) -> None:
        size = statement.size
        super().__init__(system, np.zeros(0, int), False)
        self._x = ca.SX.sym("x", size + carried)
        self._u = ca.SX.sym("u", outliers + statement.noise.shape[1])
        self.state, self.estimated, self.carried = ca.vertsplit(
            self._x, [0, system.x.size, size, size + carried]
        )
        self.outliers, self.sources = ca.vertsplit(self._u, [0, outliers, self._u.numel()])
        for kind in ("time", "length", "gain") if in_step else ("time",):
            self.data(kind)
        self._inputs = ca.SX(self.data("inputs", system.u.size))
        self._parameters = ca.SX(self.data("parameters", system.p.size))
        if in_step:
            held = _product(statement.noise[system.x.size :], self.sources)
            on_parameters, on_inputs = ca.vertsplit(held, [0, system.p.size, held.numel()])
            self._parameters += on_parameters
            self._inputs += on_inputs
        for k, place in enumerate(statement.estimated.tolist()):
            self._parameters[place] = self.estimated[k] * system.p.scale[place]

    def arguments(self, x: ca.SX, z: ca.SX, fraction: float | None) -> list[ca.SX]:
        x, z, _, _, time = super().arguments(x, z, fraction)
        return [x, z, self._inputs, self._parameters, time]

    def add(self, part: str, expression: ca.SX) -> slice:
        return self._append(part, expression)

    def columns(self, kind: str) -> slice:
        return next(slot.columns for slot in self.slots if slot.kind == kind)


def _product(matrix: np.ndarray, column: ca.SX) -> ca.SX:
    if matrix.size == 0:
        return ca.SX.zeros(len(matrix))
    return ca.densify(ca.sparsify(ca.DM(matrix)) @ column)


class Pieces:
    """Immutable once built, so copies of an estimator share them."""

    def __init__(self, statement: Statement, scheme: Scheme, extras: Extras | None) -> None:
        self.statement, self.scheme, self.extras = statement, scheme, extras
        system = self._system = statement.system
        self._measured = list(statement.sensors.quantities.values())
        if isinstance(scheme, Radau):
            noisy = np.flatnonzero(statement.noise[system.x.size + system.p.size :].any(axis=1))
            rounding = Rounding(system, given_inputs=True, noisy=noisy)
            self._measured, self._system = list(map(rounding.quantity, self._measured)), rounding.system()
        readings = statement.sensors.size
        self.carried = readings if extras and extras.carries_reading else 0
        self.outliers = readings if extras and extras.huber else 0
        self.noises = statement.noise.shape[1]
        self.bounded = np.flatnonzero(
            np.isfinite([statement.lower, statement.upper]).any(axis=0) & bool(extras)
        )
        # Of a node's rows: the bounded unknowns, then the limits of its piece.
        self.labels = [statement.names[k] for k in self.bounded]
        self.sides = np.array([statement.lower, statement.upper])[:, self.bounded]
        self.units = statement.scale[self.bounded]
        self.error_rows = self.noise_rows = self.outlier_rows = slice(0, 0)
        self.node, self.step = self._node(), self._step()
        length, inputs, parameters = statement.dt / scheme.steps, system.u.value, system.p.value
        typical = {"time": 0.0, "length": length, "inputs": inputs, "parameters": parameters}
        self.node_block = self.node.lowered(statement.mean, typical)
        self.step_block = self.step.lowered(statement.mean, typical)
        self.prior_block = Block(self._prior()) if extras else None

    def _limit(
        self, draft: Draft, values: ca.SX, labels: list[str], sides: np.ndarray, units: np.ndarray
    ) -> slice:
        draft.add("limits", values)
        self.labels += labels
        self.sides, self.units = np.hstack([self.sides, sides]), np.append(self.units, units)
        return slice(len(self.labels) - len(labels), len(self.labels))

    def _node(self) -> Draft:
        statement, extras = self.statement, self.extras
        system, sensors, size = self._system, statement.sensors, statement.sensors.size
        draft = Draft(statement, self._system, self.carried, self.outliers, in_step=False)
        bounded = np.flatnonzero(np.isfinite([system.z.lower, system.z.upper]).any(axis=0) & bool(extras))
        needed = [*map(system.expression, self._measured), *(system.z.symbol[k] for k in bounded.tolist())]
        z = draft.algebraic(draft.state, None, ca.vertcat(*needed))
        expected = ca.vertcat(*(draft.value(quantity, draft.state, z, None) for quantity in self._measured))
        errors = (draft.data("reading", size) - expected) * (1 / sensors.deviations)
        weights = draft.data("weights", size * size if sensors.correlated else size)
        if self.carried:
            errors += draft.data("newest") * draft.carried
        whitened = ca.reshape(weights, size, size) @ errors if sensors.correlated else weights * errors
        draft.add("residuals", whitened - draft.outliers if self.outliers else whitened)
        draft.add("residuals", draft.sources)

        if len(bounded):
            scale, labels = system.z.scale[bounded], [system.z.labels[k] for k in bounded]
            sides = np.array([system.z.lower, system.z.upper])[:, bounded] / scale
            self._limit(draft, z[bounded.tolist(), 0] * (1 / scale), labels, sides, scale)
        if extras and (self.carried or np.isfinite(extras.sensor_bounds).any()):
            labels = [f"the error of the reading of {label}" for label in sensors.labels]
            self.error_rows = self._limit(draft, errors, labels, extras.sensor_bounds, sensors.deviations)
        if extras and len(rows := np.flatnonzero(np.isfinite(extras.process_bounds).any(axis=0))):
            deviations = np.linalg.norm(statement.stated_noise[rows], axis=1)
            noise = _product(statement.stated_noise[rows] / deviations[:, None], draft.sources)
            labels = [f"the noise on {statement.labels[k]}" for k in rows]
            self.noise_rows = self._limit(draft, noise, labels, extras.process_bounds[:, rows], deviations)
        if self.outliers:
            # The Huber loss of r is the least (r - o)^2 + 2 huber |o|: a soft limit holds each o at zero.
            self.outlier_rows = self._limit(
                draft, draft.outliers, sensors.labels, np.zeros((2, size)), np.ones(size)
            )
        draft.finish()
        return draft

    def _step(self) -> Draft:
        statement = self.statement
        draft = Draft(statement, self._system, self.carried, self.outliers, in_step=True)
        end = ca.vertcat(self.scheme._step(draft, draft.state).end, draft.estimated)
        added = _product(statement.noise[statement.unknowns] / statement.scale[:, None], draft.sources)
        draft.finish(ca.vertcat(end + draft.data("gain") * added, draft.carried))
        return draft

    def _prior(self) -> Piece:
        """The first state is mean + root e, which needs no inverse. The data: mean, root by columns."""
        size = self.statement.size
        carried, sources = ca.SX.sym("x", self.carried), ca.SX.sym("u", size)
        mean, root = ca.SX.sym("mean", size), ca.SX.sym("root", size * (size + 1) // 2)
        first = mean + ca.SX(ca.Sparsity.lower(size), root) @ sources
        following = ca.vertcat(empty(), first, carried)
        return Piece(carried, sources, ca.vertcat(mean, root), next=following, residuals=sources)
