"""The latest samples inside the core: their numbers, their iterate, and how both move on."""

from __future__ import annotations

from typing import Any

import numpy as np

from recede.estimation.chain import NODE, PRIOR, UNBOUNDED, Chain, check_room
from recede.estimation.pieces import GAIN, LENGTH, TIME, Pieces
from recede.estimation.statement import Sample
from recede.estimation.vague import Prior
from recede.lowering.engine import Iterate
from recede.lowering.native import Stop

NUDGES = (1e-6, 1e-2)  # of a variable's scale
_MOST_RESERVED = 200_000  # keeps the reserve to a few megabytes
_STAGE_TOL = 1e-9


class Window:
    """A chain of `length` intervals, which grows to `longest` and then slides."""

    inaccuracy = ""  # says so if error control cannot reach its tolerance

    def __init__(self, pieces: Pieces, longest: int, level: int, linear_solver: str = "auto") -> None:
        self.pieces, self.longest, self._options = pieces, longest, (level, linear_solver)
        check_room(pieces, longest, level, linear_solver)
        statement = pieces.statement
        self._size, self._sensors, self._system = statement.size, statement.sensors, statement.system
        self._step = PRIOR + (pieces.prior_block is not None)
        self._node_columns = [pieces.node.columns(kind) for kind in ("inputs", "parameters")]
        self._step_columns = [pieces.step.columns(kind) for kind in ("inputs", "parameters")]
        self._reading, self._weights = pieces.node.columns("reading"), pieces.node.columns("weights")
        self._newest = pieces.node.columns("newest") if pieces.carried else None
        self._bounds_errors = bool(np.isfinite(pieces.sides[:, pieces.error_rows]).any())
        columns, rows = np.triu_indices(self._size)
        self._triangle = rows * self._size + columns
        self._algebraic_places = np.zeros(self._system.z.size, int)  # the last of each in a step's stages
        for place, variable in enumerate(pieces.step.algebraic_guess):
            if variable >= 0:
                self._algebraic_places[variable] = place
        self._algebraic = self._system.z.value
        self._reserved: dict[tuple[int, int], Chain] = {}
        self._lay_out(0, pieces.scheme.steps)

    def clear(self) -> None:
        """Leaves one node, with no numbers."""
        self._lay_out(0, self.pieces.scheme.steps)

    def reserve(self) -> None:
        """Builds the longer chains now, if they are small, which keeps the first samples quick."""
        pieces, steps = self.pieces, self.chain.steps
        weight = steps * pieces.step_block.sweep_length(self._options[0]) + self._size**2
        lengths = (
            range(self.length + 1, self.longest + 1) if self.longest**2 * weight < _MOST_RESERVED else ()
        )
        self._reserved = {(length, steps): Chain(pieces, length, steps, *self._options) for length in lengths}

    def _lay_out(self, length: int, steps: int) -> None:
        chain = self._reserved.pop((length, steps), None) or Chain(self.pieces, length, steps, *self._options)
        self.chain, self.engine, self.length = chain, chain.engine, length
        self._set_guesses()

    def _set_guesses(self) -> None:
        state = self.pieces.statement.mean
        self.engine.set_guess(NODE, self.pieces.node.stage_guess(state, self._algebraic))
        if self.length:
            self.engine.set_guess(self._step, self.pieces.step.stage_guess(state, self._algebraic))

    def advance(self) -> None:
        """Makes room for a sample. Its node starts as a copy of the one before."""
        engine = self.engine
        if self.length < self.longest:
            self._enlarge(self.length + 1, self.chain.steps)
        else:
            engine.work.shift()
            for table in (engine.tables[NODE], engine.tables[self._step]):
                table[:-1] = table[1:]
            engine.z[self.chain.last_noise] = 0.0
            if self._bounds_errors:
                later = self.chain.error_rows[1:]
                self.chain.set_sides(self.chain.error_rows[:-1], (engine.lower[later], engine.upper[later]))
        if self._newest is not None:
            self.engine.tables[NODE][-2, 0, self._newest] = 0.0
            self.drop_carried()

    def drop_carried(self) -> None:
        """For when the reading that a correction carried along the nodes stands in the table."""
        self.engine.z[self.chain.carried] = self.engine.start[:] = 0.0

    def _enlarge(self, length: int, steps: int) -> None:
        old, self._algebraic = self.chain, self.algebraic()
        self._lay_out(length, steps)
        self.chain.take(old)

    def write(self, before: Sample | None, sample: Sample) -> None:
        """The numbers of the last interval and the last node, apart from its reading."""
        engine, (inputs, parameters) = self.engine, self._node_columns
        row = engine.tables[NODE][-1, 0]
        row[TIME], row[inputs], row[parameters] = sample.time, sample.u, sample.p
        if self._newest is not None:
            row[self._newest] = 1.0
        engine.send_table(NODE)
        if before is None:
            return
        rows, (inputs, parameters) = engine.tables[self._step][-1], self._step_columns
        rows[:, inputs], rows[:, parameters] = sample.u, before.p
        self._write_steps(before.time, sample.time - before.time)

    def _write_steps(self, start: float, span: float) -> None:
        engine = self.engine
        rows = engine.tables[self._step][-1]
        for step, row in enumerate(rows):
            row[TIME], row[LENGTH] = start + span * step / len(rows), span / len(rows)
        row[GAIN] = 1.0 if self._system.discrete else (span / self.pieces.statement.dt) ** 0.5
        engine.send_table(self._step)

    def read(self, reading: np.ndarray, send: bool = True) -> None:
        """The reading at the last node. One that is missing gets no weight."""
        row, absent = self.engine.tables[NODE][-1, 0], np.isnan(reading)
        np.copyto(row[self._reading], reading, where=~absent)
        row[self._weights] = self._sensors.weights(absent)
        if self._bounds_errors:
            sides = self.pieces.sides[:, self.pieces.error_rows]
            self.chain.set_sides(self.chain.error_rows[-1], np.where(absent, UNBOUNDED, sides))
        if send:
            self.engine.send_table(NODE)

    def expected_reading(self) -> np.ndarray:
        """At the last node, as of the last evaluation. Only for pieces that carry the reading."""
        errors = self.engine.rows[self.chain.error_rows[-1]] * self._sensors.deviations
        return self.engine.tables[NODE][-1, 0, self._reading] - errors

    def resolutions(self, widths: np.ndarray) -> np.ndarray:
        """For each unknown at the first node, the change that moves a reading by a standard deviation.

        Only those of these widths that may be vague are tried, and the last readings count as present. The
        window is left linearised; where it cannot be, all are NaN.
        """
        table, found = self.engine.tables[NODE], np.full(self._size, np.inf)
        given, complete = table[-1, 0, self._weights].copy(), np.zeros(self._sensors.size, bool)
        table[-1, 0, self._weights] = self._sensors.weights(complete)
        self.engine.send_table(NODE)
        if self.evaluate(True) is Stop.OK:
            errors = self._errors_after(np.zeros(self._size))
            for k in np.flatnonzero(widths > self.pieces.statement.ordinary_width):
                moved = self._errors_after(widths * (np.arange(self._size) == k))
                if effect := abs(moved - errors).max():
                    found[k] = widths[k] / effect
        else:
            found[:] = np.nan
        table[-1, 0, self._weights] = given
        self.engine.send_table(NODE)
        self.evaluate(True)
        return found

    def _errors_after(self, change: np.ndarray) -> np.ndarray:
        """The whitened errors of all readings, for a filter that is sure of the first node, moved so."""
        kalman, size = self.chain.kalman, self._size
        errors = np.empty((self.length + 1, self._sensors.size))
        kalman.begin(np.zeros((size, size)), change, False)
        offset = kalman.offset
        for node, row in enumerate(errors):
            if node:
                kalman.predict(node - 1)
            kalman.correct(node)
            row[:] = offset[size:]
        return errors

    def set_prior(self, prior: Prior) -> None:
        engine, size = self.engine, self._size
        row = engine.tables[PRIOR][0, 0]
        row[:size], row[size:] = prior.mean, prior.root.take(self._triangle)
        engine.send_table(PRIOR)
        engine.z[self.chain.sources] = 0.0

    def evaluate(self, derivatives: bool) -> Any:
        engine = self.engine
        return engine.run(lambda: engine.work.evaluate(_STAGE_TOL, derivatives))

    def predict(self) -> Any:
        """Moves the last node to where the model takes the one before."""
        stop = self.evaluate(False)
        if stop is Stop.OK and self.length:
            self.engine.z[self.chain.last] += self.engine.work.defects[self.chain.last]
        return stop

    def simulate(self, start: np.ndarray, sources: np.ndarray) -> None:
        """Replaces the iterate by the model's motion from `start`, which these sources of the prior give."""
        engine = self.engine
        engine.z[:] = engine.costates[:] = engine.multipliers[:] = 0.0
        engine.z[self.chain.states], engine.z[self.chain.sources] = start, sources
        engine.forget_stages()
        for k in range(1, self.length + 1):
            if self.evaluate(False) is not Stop.OK:
                return
            engine.z[self.chain.states[k:]] += engine.work.defects[self.chain.states[k]]

    def nudge(self, margin: float) -> None:
        """Moves the iterate inside the bounds and off zero, where slopes such as a root's are infinite."""
        statement, engine = self.pieces.statement, self.engine
        states, inset = (
            engine.z[self.chain.states],
            margin * np.minimum(1.0, statement.upper - statement.lower),
        )
        states[states == 0] = margin
        engine.z[self.chain.states] = np.clip(states, statement.lower + inset, statement.upper - inset)
        engine.costates[:] = engine.multipliers[:] = 0.0
        engine.forget_stages()

    def restore(self, iterate: Iterate) -> None:
        self.engine.restore(iterate)
        self.engine.start[:] = iterate.z[: len(self.engine.start)]
        self._set_guesses()

    def path(self) -> np.ndarray:
        return self.engine.z.take(self.chain.states)

    def times(self) -> np.ndarray:
        return self.engine.tables[NODE][:, 0, TIME].copy()

    def algebraic(self) -> np.ndarray:
        """The algebraic variables near the last node: a guess that is on the right branch."""
        if len(self._algebraic) and self.length and self.engine.has_stages:
            self._algebraic = (
                self.engine.stages(self._step)[-1, -1, self._algebraic_places] * self._system.z.scale
            )
        return self._algebraic

    def save(self) -> tuple[Any, ...]:
        engine = self.engine
        numbers = [array.copy() for array in (engine.lower, engine.upper, *engine.tables)]
        return (self.length, self.chain.steps), numbers, engine.iterate(), self._algebraic

    def load(self, saved: tuple[Any, ...]) -> None:
        shape, (lower, upper, *tables), iterate, self._algebraic = saved
        self._lay_out(*shape)
        engine = self.engine
        engine.lower[:], engine.upper[:] = lower, upper
        for placement, table in enumerate(tables):
            engine.tables[placement][:] = table
            engine.send_table(placement)
        self.restore(iterate)
        self.reserve()
