"""Samples set points, weights, parameters and limits into the arrays that the core reads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from recede.lowering.draft import Slot
from recede.lowering.engine import Engine
from recede.lowering.pieces import AFTER
from recede.lowering.transcription import LimitRows, Transcription
from recede.problem.bound_terms import Bound, Cost
from recede.problem.goals import Goals
from recede.problem.tree import Branches

_RATE_FIRMNESS = 100.0  # when limits conflict, one on a state gives way before one on an input
_LEAST_ODDS = 1e-9  # a soft limit needs some penalty, even where nothing else counts


@dataclass(eq=False)
class Field:
    """Numbers that come from one part of the goals, and are sampled again only if it or the time changed."""

    select: Callable[[Goals], Any]
    varies: Callable[[Any], bool]
    sample: Callable[[Any, float], np.ndarray]
    write: Callable[[np.ndarray], None]
    source: Any = None
    values: np.ndarray | None = None


Changes = list[tuple[Field, Any, np.ndarray | None]]


class Feed:
    def __init__(self, transcription: Transcription, engine: Engine, goals: Goals) -> None:
        self._transcription, self._engine = transcription, engine
        self._has_terminal = goals.terminal is not None
        # These are replaced, never changed, so a move may keep them.
        self.lower, self.upper = engine.lower.copy(), engine.upper.copy()
        self.parameters = np.zeros((len(transcription.times), transcription.system.p.size))
        self.odds = transcription.tree.odds(goals.branches)  # the probability of each node
        self.goals: Goals | None = None
        self._branches: Branches | None = None
        self._time = np.nan
        self._timed: list[Field] = []
        self._touched: set[int] = set()
        for group in transcription.limit_rows:
            bound = goals.limits[group.limit]
            on_input = bound.variable is not None and bound.variable[0] == "u"
            engine.firmness[group.rows] = _RATE_FIRMNESS if on_input else 1.0
        engine.firmness[: len(transcription.form.inputs)] = np.inf
        steps = transcription.form.placements[0].steps
        self.set_mesh(np.tile(np.linspace(0, 1, steps + 1), (len(transcription.intervals), 1)))

    def set_mesh(self, edges: np.ndarray) -> None:
        """Where the steps of each interval begin and end, from 0 to 1, in every scenario.

        A step of no length does nothing.
        """
        t = self._transcription
        self.edges = edges
        self._starts = t.times[:-1, None] + edges[:, :-1] * t.intervals[:, None]
        self._lengths = np.diff(edges) * t.intervals[:, None]
        self._fields = [
            Field(
                lambda goals: goals.parameters,
                lambda signals: not all(signal.constant for signal in signals.values()),
                self._sample_parameters,
                self._write_parameters,
            )
        ]
        self._parameter_slots: list[tuple[int, slice]] = []
        for placement, draft in enumerate(t.drafts):
            for slot in draft.slots:
                self._add_slot(placement, slot)
        for group in t.limit_rows:
            select = partial(lambda index, goals: goals.limits[index], group.limit)
            sample, write = partial(self._sample_bound, group), partial(self._write_bound, group)
            self._fields.append(
                Field(select, lambda b: not (b.lower.constant and b.upper.constant), sample, write)
            )
        self.goals = None

    def offsets(self, nodes: np.ndarray, fraction: float | None) -> np.ndarray:
        """Times since the start of the horizon, by node and step."""
        if fraction is None:
            return self._transcription.times[nodes, None]
        return self._starts + fraction * self._lengths

    def _add_slot(self, placement: int, slot: Slot) -> None:
        t = self._transcription
        places, steps = t.places[placement], t.form.placements[placement].steps
        write = partial(self._write_steps, placement, slot.columns)
        offsets = self.offsets(
            places.span, 0.0 if placement == 0 and slot.fraction is None else slot.fraction
        )

        def cost(goals: Goals) -> Cost:
            return goals.costs[slot.term]

        def setpoints(signal: Any, time: float) -> np.ndarray:
            # The end of a step belongs to that step, even if the set point jumps there.
            return signal.sample(time + offsets.ravel(), bool(slot.fraction)).reshape(*offsets.shape, -1)

        if slot.kind == "length":
            write(self._lengths[:, :, None])
        elif slot.kind == "free":  # later steps of an interval hold the input of its first
            write((places.span < t.free_moves)[:, None, None] & (np.arange(steps) == 0)[:, None])
        elif slot.kind == "root":
            write((places.span == 0)[:, None, None])
        elif slot.kind == "spacing":
            write(t.spacing[:, None, None])
        elif slot.kind == "parameters":
            self._parameter_slots.append((placement, slot.columns))
        elif slot.kind == "time":
            timed = t.drafts[placement].uses_time
            sample = lambda _, time: (time + offsets)[:, :, None]  # noqa: E731
            self._fields.append(Field(lambda _: t, lambda _: timed, sample, write))
        elif slot.kind == "setpoint":
            self._fields.append(Field(lambda g: cost(g).setpoint, lambda s: not s.constant, setpoints, write))
        else:
            write = partial(self._write_weights, placement, slot)
            self._fields.append(Field(cost, lambda _: False, _weights, write))

    def _sample_parameters(self, _: Any, time: float) -> np.ndarray:
        return self._sampling.parameter_values(time + self._transcription.times)

    def _sample_bound(self, group: LimitRows, bound: Bound, time: float) -> np.ndarray:
        t = self._transcription
        span = group.places.span
        times = time + self.offsets(span, group.fraction).ravel()
        sides = np.array(bound.sample(times, bool(group.fraction)))[:, :, group.elements] / group.scale
        sides = sides.reshape(2, len(span), *group.rows.shape[1:])
        unlimited = np.array([-np.inf, np.inf])[:, None]
        if bound.kind == "rate":
            sides *= t.spacing[:, None, None]
            sides[:, t.free_moves :] = unlimited[:, :, None, None]
        elif group.fraction is not None:
            idle = np.broadcast_to((self._lengths == 0)[:, :, None], sides.shape[1:])
            at_node = (self.edges[:, 1:, None] == 1) & ~bound.reached[group.elements] & (group.fraction == 1)
            sides[:, idle | at_node] = unlimited
        elif bound.kind == "declared" and len(span) < len(t.intervals):
            # The last free move is held, so it answers to the later bounds too, if it can.
            lower, upper = bound.sample(time + t.times[t.free_moves - 1 : -1])
            held = np.array([lower.max(axis=0), upper.min(axis=0)]) / group.scale
            sides[:, -1, 0] = np.where(held[0] <= held[1], held, sides[:, -1, 0])
        return sides

    def _write_table(self, placement: int, columns: slice, values: np.ndarray) -> None:
        self._engine.tables[placement][:, :, columns] = values
        self._touched.add(placement)

    def _write_steps(self, placement: int, columns: slice, values: np.ndarray) -> None:
        """The same in every scenario."""
        self._write_table(placement, columns, values.take(self._transcription.places[placement].column, 0))

    def _write_weights(self, placement: int, slot: Slot, weights: np.ndarray) -> None:
        t, places = self._transcription, self._transcription.places[placement]
        share = self.odds[places.owners]
        if self._has_terminal and t.roles[placement] == AFTER:
            share[places.steps == places.steps[-1]] = 0.0  # the terminal cost stands in for the last step's
        if self._sampling.costs[slot.term].kind != "minimize":
            share = np.sqrt(share)
        self._write_table(placement, slot.columns, share[:, None, None] * weights)

    def _write_parameters(self, values: np.ndarray) -> None:
        self.parameters, t, branches = values, self._transcription, self._sampling.branches
        for placement, columns in self._parameter_slots:
            places = t.places[placement]
            own = branches.laid_over(values.take(places.steps, 0), t.tree.branch[places.owners])
            self._write_table(placement, columns, own[:, None])

    def _weigh(self, goals: Goals) -> None:
        """Takes new branches. Everything is then written again."""
        t, self._branches = self._transcription, goals.branches
        self.odds = t.tree.odds(goals.branches)
        for group in t.limit_rows:
            share = np.maximum(self.odds[group.places.owners], _LEAST_ODDS)[:, None, None]
            self._engine.penalty[group.rows] = goals.limits[group.limit].soft * group.scale * share

    def _write_bound(self, group: LimitRows, sides: np.ndarray) -> None:
        self._engine.lower[group.rows], self._engine.upper[group.rows] = sides.take(group.places.column, 1)
        self._touched.add(-1)

    def sample(self, goals: Goals, time: float) -> Changes:
        """Everything that can fail, with nothing changed yet."""
        changes: Changes = []
        self._sampling = goals
        for field in self._timed if goals is self.goals else self._fields:
            source = field.select(goals)
            if source is not field.source or (time != self._time and field.varies(source)):
                values = field.sample(source, time)
                same = field.values is not None and bool((values == field.values).all())
                changes.append((field, source, None if same else values))
        return changes

    def commit(self, goals: Goals, time: float, changes: Changes) -> bool:
        """Returns whether any number changed."""
        renewed = goals.branches is not self._branches
        if renewed:
            self._weigh(goals)
        for field, source, values in changes:
            field.source = source
            if values is not None:
                field.values = values
                if not renewed:
                    field.write(values)
        for field in self._fields if renewed else ():
            assert field.values is not None
            field.write(field.values)
        if goals is not self.goals:
            self._timed = [field for field in self._fields if field.varies(field.source)]
        self.goals, self._time = goals, time
        if not self._touched:
            return False
        for placement in self._touched:
            if placement < 0:
                self.lower, self.upper = self._engine.lower.copy(), self._engine.upper.copy()
            else:
                self._engine.send_table(placement)
        self._touched.clear()
        return True


def _weights(cost: Cost, _: float) -> np.ndarray:
    return (cost.weight if cost.kind == "minimize" else cost.root).ravel()
