"""Runs all segments at once in the native core, each from its own node."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from recede.fitting.mesh import Mesh, usual_length
from recede.fitting.task import Task
from recede.lowering.block import FIRST
from recede.lowering.draft import PieceDraft
from recede.lowering.engine import Engine
from recede.lowering.native import LANES, Stop
from recede.lowering.schemes import Radau, Scheme
from recede.model.interrupts import interruptibly
from recede.model.roots import Rounding
from recede.problem.form import Form, Placement

_STAGE_TOL = 1e-11


class Step(PieceDraft):
    """One step. Its rows are the states at its end, then the outputs at its start."""

    def __init__(self, task: Task, scheme: Scheme) -> None:
        system, quantity, size = task.system, task.quantity, task.system.x.size
        self.rounding = Rounding(system, given_inputs=True) if isinstance(scheme, Radau) else None
        if self.rounding:
            quantity, system = self.rounding.quantity(quantity), self.rounding.system()
        super().__init__(system, np.zeros(0, int), may_hold=False, has_inputs=False)
        self._x = ca.SX.sym("x", size + len(task.parameters))
        self.state, fitted = ca.vertsplit(self._x, [0, size, self._x.numel()])
        # Parameters that never change are constants of the tape, and take no room in each step's data.
        self.varying = np.flatnonzero(np.ptp(task.p, axis=0) > 0)
        _, length = self.data("time"), self.data("length")
        self._scale, self._times = ca.SX(system.x.scale), dict[float | None, ca.SX]()
        self._inputs = self.data("inputs", system.u.size)
        self._parameters = ca.SX(task.p[0]) if system.p.size else ca.SX(0, 1)
        signals = self.data("signals", len(self.varying))
        for k, place in enumerate(self.varying.tolist()):
            self._parameters[place] = signals[k]
        for k, place in enumerate(task.parameters.tolist()):
            self._parameters[place] = fitted[k] * system.p.scale[place]

        z = self.algebraic(self.state, None, system.expression(quantity))
        outputs = self.value(quantity, self.state, z, None)
        end = scheme._step(self, self.state).end
        if system.discrete:
            end = ca.if_else(length > 0, end, self.state)
        self._append("limits", ca.vertcat(end, outputs))
        self.finish(ca.vertcat(end, fitted))
        node = np.append(task.first_states[0] / system.x.scale, (task.p[0] / system.p.scale)[task.parameters])
        self.guess = self.stage_guess(node, system.z.value)
        typical = {"time": task.time[0], "length": usual_length(task), "inputs": task.u[0]}
        self.block = self.lowered(node, typical | {"signals": task.p[0, self.varying]})

    def arguments(self, x: ca.SX, z: ca.SX, fraction: float | None) -> list[ca.SX]:
        if fraction not in self._times:
            self._times[fraction] = self.data("time") + (fraction * self.data("length") if fraction else 0)
        x = ca.SX.binary(ca.OP_MUL, x, self._scale)  # ten times as quick as the operator
        return [x, z, self._inputs, self._parameters, self._times[fraction]]


@dataclass(eq=False)
class Shot:
    """The segments from `nodes`, as arrays by segment, step and element."""

    nodes: np.ndarray
    states: np.ndarray  # after each step
    outputs: np.ndarray  # before it

    @property
    def path(self) -> np.ndarray:
        """The states before each step of the mesh."""
        size = self.states.shape[2]
        return np.concatenate([self.nodes[:, None, :size], self.states[:, :-1]], axis=1).reshape(-1, size)


@dataclass(eq=False)
class Slopes:
    """Of a shot, in each segment's own node."""

    ends: np.ndarray  # segments x states x node
    outputs: np.ndarray  # segments x (steps * outputs) x node


class Shooting:
    def __init__(self, step: Step, mesh: Mesh) -> None:
        self.step, self.mesh = step, mesh
        task, count, self._width = mesh.task, mesh.size, step.piece.x.numel()
        placement = Placement(step.piece, np.arange(count), np.arange(1, count + 1), mesh.segment)
        form = Form([(k - 1, self._width, 0) for k in range(count + 1)], [placement])
        self._operations = 10.0 * max(count, LANES) * mesh.segment * step.block.sweep_length(FIRST)
        engine = interruptibly(self._operations, lambda: Engine(form, [step.block], FIRST, "riccati"))
        self._engine = engine
        table = np.column_stack([mesh.time, mesh.length, task.u[mesh.row], task.p[:, step.varying][mesh.row]])
        engine.tables[0][:] = table.reshape(engine.tables[0].shape)
        engine.send_table(0)
        engine.set_guess(0, step.guess)
        self._failed = False

    def run(self, nodes: np.ndarray, derivatives: bool = False) -> Shot | None:
        """None if the model cannot be followed from there: `trouble` then says why."""
        engine = self._engine
        engine.z[: nodes.size] = nodes.ravel()
        stop = engine.run(
            lambda: interruptibly(self._operations, lambda: engine.work.evaluate(_STAGE_TOL, derivatives))
        )
        self._failed = stop is not Stop.OK
        if self._failed:
            engine.forget_stages()
            return None
        rows, size = self._by_step(engine.rows.copy()), self.step.system.x.size
        return Shot(nodes, rows[:, :, :size], rows[:, :, size:])

    def slopes(self) -> Slopes:
        """At the last run, which took derivatives. One sweep moves the same element of every node."""
        work, mesh, size = self._engine.work, self.mesh, self.step.system.x.size
        ends = np.empty((mesh.size, size, self._width))
        outputs = np.empty((self._width, mesh.size, mesh.segment, len(mesh.task.outputs)))
        work.step[:] = 0.0
        # From what is left of the stage equations:
        offset = work.push_step()[1] if self.step.block.nw else 0.0
        for k in range(self._width):
            work.step[k :: self._width] = 1.0
            change = self._by_step(work.push_step()[1] - offset)
            work.step[k :: self._width] = 0.0
            ends[:, :, k], outputs[k] = change[:, -1, :size], change[:, :, size:]
        return Slopes(ends, outputs.reshape(self._width, mesh.size, -1).transpose(1, 2, 0))

    def trouble(self) -> str:
        if not self._failed:
            return "The model's response grows beyond all bounds."
        fault = self._engine.fault()
        where = f"after time {fault.data[0]:g}"
        if reason := self.step.explain(fault, [self.mesh.task.quantity], at_node=False):
            return f"The model cannot be evaluated {where}: {reason}."
        return f"The model's equations could not be solved {where}."

    def _by_step(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(self.mesh.size, self.mesh.segment, -1)
