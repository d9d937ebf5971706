"""A control problem in which some states also jump at the end of every sample."""

from __future__ import annotations

import casadi as ca

from recede.control.settings import Settings
from recede.learning.extension import GAIN
from recede.lowering.draft import PieceDraft
from recede.lowering.pieces import Pieces
from recede.lowering.schemes import takes_one_step
from recede.problem.goals import Goals


class _SampledPieces(Pieces):
    def _step(self, goals: Goals) -> PieceDraft:
        draft, gain = super()._step(goals), self.system.outputs[GAIN]

        def at(x: ca.SX, fraction: float) -> ca.SX:
            z = draft.algebraic(x, fraction, self.system.expression(gain))
            return draft.value(gain, x, z, fraction) / self.system.x.scale

        end = draft.piece.next[: self.system.x.size]
        end += at(end, 1.0)
        if not takes_one_step(self.scheme):  # each later step takes back what the one before it added
            end -= ca.if_else(draft.data("free"), 0, at(draft.state, 0.0))
        draft.finish(end)
        return draft


class SampledSettings(Settings):
    """Adds the model's output `GAIN` to its states after each interval. Every move must be free."""

    _pieces = _SampledPieces
