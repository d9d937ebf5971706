"""The pieces of an estimation problem laid out over some intervals, and where everything ends up."""

from __future__ import annotations

from typing import Any

import numpy as np

from recede.estimation.pieces import Pieces
from recede.lowering.block import Block
from recede.lowering.effort import check_memory, prefers_condensing
from recede.lowering.engine import Engine
from recede.lowering.native import core
from recede.problem.form import Form, Placement

NODE, PRIOR = 0, 1  # placements; that of the steps comes last, if there is an interval
UNBOUNDED = np.array([[-np.inf], [np.inf]])


def lay_out(pieces: Pieces, length: int, steps: int) -> tuple[Form, list[Block], np.ndarray]:
    """The form, the block of each placement, and a column with the first variable of each sample."""
    size, first = pieces.statement.size, int(pieces.prior_block is not None)
    width, inputs = size + pieces.carried, pieces.outliers + pieces.noises
    samples = first + np.arange(length + 1)
    nodes = [(-1, pieces.carried, size)] * first
    nodes += [(k - 1, width, inputs if k < samples[-1] else pieces.outliers) for k in samples.tolist()]
    placements, blocks = [Placement(pieces.node.piece, samples)], [pieces.node_block]
    if pieces.prior_block is not None:
        placements.append(Placement(pieces.prior_block.piece, np.array([0]), np.array([1])))
        blocks.append(pieces.prior_block)
    if length:
        placements.append(Placement(pieces.step.piece, samples[:-1], samples[1:], steps))
        blocks.append(pieces.step_block)
    starts = first * width + np.arange(length + 1)[:, None] * (width + inputs)
    return Form(nodes, placements, (starts + pieces.bounded).ravel()), blocks, starts


def check_room(pieces: Pieces, length: int, level: int, linear_solver: str) -> None:
    """Refuses at once a window that would outgrow the memory only as it fills."""
    form, blocks, _ = lay_out(pieces, length, pieces.scheme.steps)
    automatic = linear_solver == "auto" and prefers_condensing(form, blocks, level)
    check_memory(form, blocks, level, automatic or linear_solver == "condensed")


class Chain:
    """A node for each sample. With a prior, a root comes before them, whose inputs generate the first."""

    def __init__(self, pieces: Pieces, length: int, steps: int, level: int, linear_solver: str) -> None:
        self.length, self.steps = length, steps
        size, first = pieces.statement.size, int(pieces.prior_block is not None)
        width = size + pieces.carried
        stride = width + pieces.outliers + pieces.noises
        form, blocks, starts = lay_out(pieces, length, steps)
        engine = self.engine = Engine(form, blocks, level, linear_solver)

        # Into the variables:
        self.states = starts + np.arange(size)  # samples x unknowns
        self.sources = slice(pieces.carried, width)  # of the prior
        self.carried = np.append(np.arange(pieces.carried), starts + size + np.arange(pieces.carried))
        last = int(starts[-1, 0])
        self.last = slice(last, last + size)
        self.last_noise = slice(last - pieces.noises, last)

        # Into the rows, by sample:
        bound_rows = np.arange(len(form.inputs), len(form.bounded)).reshape(length + 1, -1)
        self.rows = np.hstack([bound_rows, form.limit_rows[NODE][:, 0]])
        self.error_rows, self.outlier_rows = (
            self.rows[:, pieces.error_rows],
            self.rows[:, pieces.outlier_rows],
        )
        self.set_sides(self.rows, pieces.sides)
        self.set_sides(self.rows[-1, pieces.noise_rows], UNBOUNDED)
        engine.firmness[self.rows] = 1.0
        if pieces.extras and pieces.extras.huber:
            engine.penalty[self.outlier_rows] = 2 * pieces.extras.huber
        self.hard_rows = self.rows[np.isinf(engine.penalty[self.rows])]

        variables, rows = np.arange(form.size), np.arange(form.n_rows)
        variables[starts[0, 0] : -stride] += stride
        rows[self.rows[:-1]] = self.rows[1:]
        paths = [np.minimum(np.arange(len(p.sources)) + 1, len(p.sources) - 1) for p in form.placements]
        engine.set_shift(variables, rows, paths)
        self._sizes = first, size, pieces.statement.sensors.size, pieces.outliers, pieces.noises
        self._filtered: Any = None

    def set_sides(self, rows: np.ndarray, sides: Any) -> None:
        self.engine.lower[rows], self.engine.upper[rows] = sides

    @property
    def kalman(self) -> Any:
        """The core's filter on the engine's current workspace."""
        if self._filtered is not self.engine.work:
            self._filtered, self._kalman = self.engine.work, core.Kalman(self.engine.work, self._sizes)
        return self._kalman

    def take(self, other: Chain) -> None:
        """The numbers and the iterate of a chain that is no longer. What that lacks repeats its last."""
        engine, old, shared = self.engine, other.engine, other.length + 1
        iterate = old.iterate()
        engine.z[: len(old.z)], engine.costates[: len(old.z)] = iterate.z, iterate.costates
        engine.z[self.states[shared:]] = iterate.z[other.last]
        engine.multipliers[self.rows[:shared]] = iterate.multipliers[other.rows]
        self.set_sides(self.error_rows[:shared], (old.lower[other.error_rows], old.upper[other.error_rows]))
        for placement, table in enumerate(old.tables):
            ours = engine.tables[placement]
            later = np.minimum(np.arange(len(ours)), len(table) - 1)
            ours[:] = table[later] if self.steps == other.steps else table[later, :1]
            engine.send_table(placement)
            if iterate.stages and iterate.stages[placement].size and self.steps == other.steps:
                engine.work.write_stages(placement, iterate.stages[placement][later])
