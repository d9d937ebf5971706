"""A control problem in the core at one instant: its numbers, its iterate, and how both move on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from recede.lowering.engine import Engine, Iterate
from recede.lowering.feed import Feed
from recede.lowering.mesh import MOST_STEPS, remesh, step_counts, step_errors
from recede.lowering.native import Stop
from recede.lowering.schemes import Radau
from recede.lowering.transcription import Transcription, bounded_states
from recede.problem.goals import Goals

_NUDGE = 1e-2  # of a variable's scale
_MESH_ROUNDS, _MERGING_ROUNDS, _BLIND_SPLITS = 20, 6, 3


@dataclass(eq=False, slots=True)
class Solution:
    """An iterate and the numbers it was made for, scaled. Later solves do not change it."""

    transcription: Transcription
    goals: Goals
    time: float
    z: np.ndarray
    rows: np.ndarray
    cost: float  # without the penalties
    lower: np.ndarray
    upper: np.ndarray
    parameters: np.ndarray
    edges: np.ndarray
    odds: np.ndarray  # the probability of each node

    def scenario(self, node: int) -> str:
        """Which scenario a node belongs to, as the end of a sentence. Nothing if there are none."""
        t = self.transcription
        return t.tree.describe(self.goals.branches, t.system.p.labels, node)


def weights_differ(goals: Goals, other: Goals) -> bool:
    """In the user's terms. A terminal weight that follows its target changes too little to count."""
    ours, its = goals.branches, other.branches
    if ours is not its and not np.array_equal(ours.probabilities, its.probabilities):
        return True
    return goals.costs is not other.costs and any(
        new.weight is not old.weight for new, old in zip(goals.terms, other.terms, strict=True)
    )


class Horizon:
    def __init__(self, transcription: Transcription, goals: Goals, level: int, linear_solver: str) -> None:
        self.linear_solver = linear_solver
        self._options = level, linear_solver
        self.goals = goals
        self.time = 0.0
        self.has_plan = False
        self._algebraic = transcription.system.z.value
        scheme = transcription.pieces.scheme
        self.adaptive = scheme if isinstance(scheme, Radau) and scheme.tol else None
        self.mesh_follows = True  # the steps move on with the plan
        self.inaccuracy = ""  # what to tell the user if error control fell short
        self._lay_out(transcription, goals)

    def _lay_out(self, transcription: Transcription, goals: Goals) -> None:
        self.transcription = transcription
        self.engine = Engine(transcription.form, transcription.blocks, *self._options)
        self.engine.set_shift(*transcription.shift)
        self.feed = Feed(transcription, self.engine, goals)
        self._set_guesses(np.zeros(len(transcription.pieces.state_scale)))

    def _set_guesses(self, state: np.ndarray) -> None:
        for placement, draft in enumerate(self.transcription.drafts):
            self.engine.set_guess(placement, draft.stage_guess(state, self._algebraic))

    def move_to(self, goals: Goals, time: float, shift: bool) -> bool:
        """Takes the numbers for that instant. Returns whether any changed; an error changes nothing."""
        if goals.limits is not self.goals.limits and not set(bounded_states(goals)) <= set(
            self.transcription.bounded
        ):
            wider = Horizon(self.transcription.with_bounds(goals), goals, *self._options)
            wider.move_to(goals, time, False)
            wider.take(self, self.samples_to(time) if shift else 0)
            self.__dict__.update(wider.__dict__)
            return True
        changed = self.feed.commit(goals, time, self.feed.sample(goals, time))
        samples = self.samples_to(time) if shift and self.has_plan else 0
        for _ in range(samples):
            self.engine.work.shift()
        if weights_differ(goals, self.goals):
            self.engine.cost_unit = 0.0
        self.goals, self.time = goals, time
        if self.adaptive and self.mesh_follows and samples:
            self._take_mesh(self, samples)
        return changed

    def set_mesh(self, edges: np.ndarray) -> None:
        """Moves the integration steps. The plan stays."""
        if np.array_equal(edges, self.feed.edges):
            return
        if edges.shape != self.feed.edges.shape:
            t, old = self.transcription, self.engine
            self._lay_out(t.with_bounds(self.goals, t.bounded, edges.shape[1] - 1), self.goals)
            new, bounds = self.engine, slice(len(t.form.bounded))
            new.z[:], new.costates[:], new.multipliers[bounds] = old.z, old.costates, old.multipliers[bounds]
            new.start[:], new.cost_unit = old.start, old.cost_unit
            self._set_guesses(new.start)
        self.engine.set_steps(0, step_counts(edges)[self.transcription.places[0].steps])
        self.feed.set_mesh(edges)
        self.feed.commit(self.goals, self.time, self.feed.sample(self.goals, self.time))

    def _take_mesh(self, other: Horizon, shift: int) -> None:
        edges = other.feed.edges
        self.set_mesh(edges[np.minimum(np.arange(len(self.feed.edges)) + shift, len(edges) - 1)])

    def control_error(self, may_merge: bool) -> Any:
        """Linearises at the iterate, after moving the steps until they meet the scheme's tolerance there."""
        scheme, splits = self.adaptive, 0
        assert scheme and scheme.tol
        newton_tol = min(1e-8, 10 * scheme.tol)
        for attempt in range(_MESH_ROUNDS + 1):
            stop = self.engine.run(lambda: self.engine.work.evaluate(newton_tol, True))
            if stop is Stop.OK:
                errors = step_errors(self.engine, self.transcription.drafts[0], scheme)
                errors = np.maximum.reduceat(
                    errors, self.transcription.tree.first[1:] - 1
                )  # over the scenarios
            elif (fault := self.engine.fault()).placement == 0 and (splits := splits + 1) <= _BLIND_SPLITS:
                errors = np.zeros_like(self.feed.edges[:, 1:])
                errors[:, fault.step], may_merge = 100.0, False
            else:
                return stop
            edges = remesh(self.feed.edges, errors, scheme, may_merge and attempt < _MERGING_ROUNDS)
            if edges is None or attempt == _MESH_ROUNDS:
                break
            self.set_mesh(edges)
            self.engine.forget_stages()
        self.inaccuracy = ""
        if errors.max() > 1:
            self.inaccuracy = (
                f"The interval after step {errors.max(axis=1).argmax()} does not reach tol = {scheme.tol:g} "
                f"in {MOST_STEPS} steps. Take more points or a larger tol, or look for a jump in the model."
            )
        return stop

    def samples_to(self, time: float) -> int:
        return max(
            0, min(round((time - self.time) / self.transcription.dt), len(self.transcription.intervals))
        )

    def take(self, other: Horizon, shift: int) -> None:
        """Continues from the iterate of another horizon over the same pieces, `shift` intervals on."""
        if self.adaptive:
            self._take_mesh(other, shift)
            self.inaccuracy = other.inaccuracy
        variables, rows, paths = self.transcription.sources_in(other.transcription, shift)
        source = other.engine.iterate()
        stages = source.stages and [table[path] for table, path in zip(source.stages, paths, strict=True)]
        multipliers = np.append(source.multipliers, 0.0)[rows]
        self.engine.restore(Iterate(source.z[variables], source.costates[variables], multipliers, stages))
        self.engine.start[:] = self.engine.z[: len(self.engine.start)]
        self.has_plan, self._algebraic = other.has_plan, other._algebraic
        self._set_guesses(self.engine.start)

    def restart(self, inputs: np.ndarray, nudge: bool = False) -> None:
        """The first guess: the engine's start state and these scaled inputs at every node.

        `nudge` moves it off the bounds and off zero, where slopes such as a root's are infinite.
        """
        t, engine, system = self.transcription, self.engine, self.transcription.system
        engine.forget_orders()
        z = engine.z
        z[t.node_states], z[t.free_inputs] = engine.start, inputs
        z[t.form.inputs] = np.clip(
            z[t.form.inputs], *(side[: len(t.form.inputs)] for side in (engine.lower, engine.upper))
        )
        # A rounded root has a slope at its bound, but one that says nothing of the way ahead.
        if nudge or (abs(np.append(engine.start[: system.x.size], inputs) - t.pieces.steep) < 1e-6).any():
            z[z == 0] = _NUDGE
            lower, upper = engine.lower[: len(t.form.bounded)], engine.upper[: len(t.form.bounded)]
            margin = _NUDGE * np.minimum(1.0, upper - lower)
            z[t.form.bounded] = np.clip(z[t.form.bounded], lower + margin, upper - margin)
            z[t.states[0]] = z[t.states[1]]
        engine.costates[:] = engine.multipliers[:] = 0.0
        engine.forget_stages()
        x, u = z[: system.x.size] * system.x.scale, z[t.inputs[0]] * system.u.scale
        p = self.goals.branches.laid_over(self.feed.parameters[0], t.tree.branch[0])
        self._algebraic = t.pieces.algebraic_at(x, u, p, self.time, self._algebraic)
        self._set_guesses(engine.start)
        self.has_plan = True

    def save(self, with_stages: bool = True) -> tuple[Any, ...]:
        iterate = self.engine.iterate(with_stages) if self.has_plan else None
        return (
            self.goals,
            self.time,
            self.transcription.bounded,
            iterate,
            self._algebraic,
            self.engine.cost_unit,
            self.feed.edges,
        )

    def load(self, saved: tuple[Any, ...]) -> None:
        self.goals, self.time, bounded, iterate, self._algebraic, cost_unit, edges = saved
        if bounded != self.transcription.bounded:
            self._lay_out(self.transcription.with_bounds(self.goals, bounded), self.goals)
        self.set_mesh(edges)
        self.has_plan = iterate is not None
        if self.has_plan:
            self.move_to(self.goals, self.time, False)
            self.engine.restore(iterate)
            self.engine.start[:] = iterate.z[: len(self.engine.start)]
            self._set_guesses(self.engine.start)
        self.engine.cost_unit = cost_unit

    def solution(self) -> Solution:
        engine, feed = self.engine, self.feed
        return Solution(
            self.transcription,
            self.goals,
            self.time,
            engine.z.copy(),
            engine.rows.copy(),
            engine.work.cost,
            feed.lower,
            feed.upper,
            feed.parameters,
            feed.edges,
            feed.odds,
        )
