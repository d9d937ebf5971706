"""The pieces of a control problem. They depend on its structure, not on its horizon or numbers."""

from __future__ import annotations

from functools import partial

import casadi as ca
import numpy as np

from recede.lowering.draft import PieceDraft
from recede.lowering.schemes import Scheme, takes_one_step
from recede.model.scaling import typical_change
from recede.problem.bound_terms import Bound
from recede.problem.goals import Goals

# The pieces: the step between nodes, then what is summed or limited at steps 0..N-1, at 1..N, and at N.
STEP, BEFORE, AFTER, END = "step", "before", "after", "end"


def is_simple(bound: Bound) -> bool:
    """Whether it bounds variables of the problem directly, so that it needs no piece."""
    return bound.kind == "declared" and bound.variable is not None and bound.variable[0] != "z"


class Pieces:
    def __init__(
        self, goals: Goals, scheme: Scheme, may_hold: bool, typical_step: float, queued: int = 0
    ) -> None:
        self.system, self.scheme, self.queued = goals.system, scheme, queued
        system, may_hold, inputs = self.system, may_hold or queued > 0, np.arange(self.system.u.size)
        moved = [cost.inputs for cost in goals.costs if cost.inputs is not None]
        moved += [bound.variable[1] for bound in goals.limits if bound.kind == "rate" and bound.variable]
        previous = inputs if may_hold else np.unique(np.concatenate([[], *moved])).astype(int)
        # The input that each further state of a node holds, and for which step, counted from that node.
        self.remembered = np.concatenate([previous, np.tile(inputs, queued)])
        self.leads = np.concatenate([np.full(len(previous), -1), np.arange(queued).repeat(len(inputs))])
        self.state_scale = np.concatenate([system.x.scale, system.u.scale[self.remembered]])
        self._draft = partial(PieceDraft, system, previous, may_hold, queued=queued)
        self._scales = {i: self._scale(bound) for i, bound in enumerate(goals.limits) if not is_simple(bound)}

        drafts = {STEP: self._step(goals)} | {role: self._node(goals, role) for role in (BEFORE, AFTER, END)}
        self.drafts = {role: draft for role, draft in drafts.items() if draft is not None}
        u = system.u.value / system.u.scale
        xu = np.concatenate([self.declared_start(u), np.tile(u, 1 + queued)])
        typical = {"time": 0.0, "length": typical_step, "parameters": system.p.value}
        self.blocks = {role: draft.lowered(xu, typical) for role, draft in self.drafts.items()}
        self.steep = goals.steep

    def algebraic_at(
        self, x: np.ndarray, u: np.ndarray, p: np.ndarray, time: float, guess: np.ndarray
    ) -> np.ndarray:
        """Consistent values, or else the guess: it is the solve that reports what is wrong."""
        try:
            return self.system.consistent(x, u, p, time, guess) if len(guess) else guess
        except ValueError:
            return guess

    def declared_start(self, inputs: np.ndarray) -> np.ndarray:
        """The scaled state of a node at the model's own values, after these scaled inputs."""
        return np.concatenate([self.system.x.value / self.system.x.scale, inputs[self.remembered]])

    def _scale(self, bound: Bound) -> np.ndarray:
        """A power of two for each element: how much it changes when the variables do, by their scales."""
        system = self.system
        if bound.variable is not None:
            return getattr(system, bound.variable[0]).scale[bound.variable[1]]
        return typical_change(system, system.expression(bound.quantity))

    def _step(self, goals: Goals) -> PieceDraft:
        draft = self._draft()
        step = self.scheme._step(draft, draft.state)
        for index, cost in enumerate(goals.costs):
            for point in step.quadrature if cost.at == "integral" else ():
                value = draft.value(cost.quantity, point.x, point.z, point.fraction)
                draft.add_cost(index, cost, value, point.weight * draft.data("length"), point.fraction)
        limits = {i: bound for i, bound in enumerate(goals.limits) if bound.at == "everywhere"}
        needed = [self.system.expression(bound.quantity) for bound in limits.values()]
        for point in step.inside if limits else ():
            z = draft.algebraic(point.x, point.fraction, ca.vertcat(*needed)) if point.z is None else point.z
            for index, bound in limits.items():
                # With one step, its end is the next node, which checks what no input reaches.
                at_node = point.fraction == 1 and takes_one_step(self.scheme)
                elements = np.flatnonzero(bound.reached | (not at_node))
                if len(elements):
                    value = draft.value(bound.quantity, point.x, z, point.fraction)
                    draft.add_limit(index, value, elements, self._scales[index], point.fraction)
        draft.finish(step.end)
        return draft

    def _node(self, goals: Goals, role: str) -> PieceDraft | None:
        def belongs(at: str, reached: np.ndarray) -> np.ndarray:
            return (np.where(reached, BEFORE, END if at == "end" else AFTER) == role) & (at != "integral")

        costs = {i: cost for i, cost in enumerate(goals.costs) if belongs(cost.at, np.array(cost.reached))}
        limits = {
            i: np.flatnonzero(belongs(goals.limits[i].at, goals.limits[i].reached)) for i in self._scales
        }
        limits = {i: elements for i, elements in limits.items() if len(elements)}
        if not costs and not limits:
            return None
        needed = [self.system.expression(cost.quantity) for cost in costs.values()]
        needed += [
            self.system.expression(goals.limits[i].quantity)[rows.tolist()] for i, rows in limits.items()
        ]
        draft = self._draft(has_inputs=role == BEFORE)
        z = draft.algebraic(draft.state, None, ca.vertcat(*needed))
        for index, cost in costs.items():
            if cost.kind == "terminal" and cost.inputs is not None:
                state = draft.value(cost.quantity, draft.state, z, None)
                draft.add_cost(index, cost, ca.vertcat(state, draft.previous(cost.inputs)), 1.0, None)
            elif cost.inputs is not None:
                draft.add_cost(index, cost, draft.move(cost.inputs), 1 / draft.data("spacing"), None)
            else:
                draft.add_cost(index, cost, draft.value(cost.quantity, draft.state, z, None), 1.0, None)
        for index, elements in limits.items():
            bound = goals.limits[index]
            if bound.kind == "rate" and bound.variable:
                value = draft.move(bound.variable[1])
            else:
                value = draft.value(bound.quantity, draft.state, z, None)
            draft.add_limit(index, value, elements, self._scales[index], None)
        draft.finish()
        return draft
