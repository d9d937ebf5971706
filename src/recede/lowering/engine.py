"""A problem form inside the core, with the decisions that the core hands back to Python."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from recede.lowering import pivots
from recede.lowering.block import Block
from recede.lowering.effort import check_memory, prefers_condensing
from recede.lowering.native import LANES, Stop, core
from recede.problem.form import Form

# Condensing squares the growth of a response, so beyond this it would lose half of the digits.
_LARGEST_GROWTH = 1e4
_HOPELESS_GROWTH = 1e6  # and here all but four, so it is given up even if it was asked for
_MOST_ACTIVE = 128  # rows in the active-set method, whose work grows with their cube
_NUMBERS = ("start", "lower", "upper", "penalty", "firmness")
_BAD_PIVOT, _ILL_CONDITIONED = Stop.BAD_PIVOT, Stop.ILL_CONDITIONED


@dataclass
class Iterate:
    z: np.ndarray
    costates: np.ndarray
    multipliers: np.ndarray
    stages: list[np.ndarray] | None  # for each placement: paths x steps x w


@dataclass(frozen=True)
class Fault:
    """Where a function, a derivative or Newton's method failed."""

    placement: int
    path: int
    step: int
    xu: np.ndarray
    w: np.ndarray
    data: np.ndarray
    jacobian: np.ndarray


class Engine:
    """Owns a native workspace. `work` and the array views are replaced when it has to be laid out anew."""

    def __init__(self, form: Form, blocks: list[Block], level: int, linear_solver: str = "auto") -> None:
        self.form, self.blocks, self.level = form, blocks, level
        self._automatic = linear_solver == "auto"
        self.condensed = (
            prefers_condensing(form, blocks, level) if self._automatic else linear_solver == "condensed"
        )
        check_memory(form, blocks, level, self.condensed)
        self._lanes = [LANES] * len(blocks)
        self._settings: dict[tuple[str, int], tuple[Any, ...]] = {}
        self.tables = [np.zeros((*p.shape, p.piece.data.numel())) for p in form.placements]
        self.guesses = [np.zeros(block.nw) for block in blocks]
        self.has_stages = False
        self.cost_unit = 0.0  # the interior point's measure of a typical gradient, once it has one
        self._create()

    def _create(self) -> None:
        groups = [
            (
                block.native(self.level),
                block.order(self.level),
                p.sources.tolist(),
                [-1] * len(p.sources) if p.targets is None else p.targets.tolist(),
                p.steps,
                lanes,
            )
            for p, block, lanes in zip(self.form.placements, self.blocks, self._lanes, strict=True)
        ]
        growth = _LARGEST_GROWTH if self._automatic else _HOPELESS_GROWTH
        work = core.Workspace(
            self.form.nodes, self.form.bounded_states.tolist(), groups, self.condensed, growth, _MOST_ACTIVE
        )
        self.work = work
        self._reordered = [False] * len(groups)
        self._methods: dict[str, Any] = {}
        self.start, self.lower, self.upper = work.start, work.lower, work.upper
        self.penalty, self.firmness = work.penalty, work.firmness
        self.z, self.costates, self.multipliers, self.rows = (
            work.z,
            work.costates,
            work.multipliers,
            work.rows,
        )

    def _recreate(self) -> None:
        iterate, numbers = self.iterate(), [getattr(self, name) for name in _NUMBERS]
        self._create()
        for name, values in zip(_NUMBERS, numbers, strict=True):
            getattr(self, name)[:] = values
        for (name, _), arguments in self._settings.items():
            getattr(self.work, name)(*arguments)
        self.restore(iterate)

    def method(self, name: str) -> Any:
        """The core's Sqp, Rti or InteriorPoint on the current workspace."""
        method = self._methods.get(name)
        if method is None:
            method = self._methods[name] = getattr(core, name)(self.work)
            if name == "Rti":  # making this view takes longer than many a feedback
                self.rti_inputs = method.inputs
        return method

    def _set(self, name: str, key: int, *arguments: Any) -> None:
        self._settings[name, key] = arguments
        getattr(self.work, name)(*arguments)

    def send_table(self, placement: int) -> None:
        self._set("set_data", placement, placement, self.tables[placement])

    def set_guess(self, placement: int, w: np.ndarray) -> None:
        self.guesses[placement] = w
        self._set("set_guess", placement, placement, w)

    def set_steps(self, placement: int, counts: np.ndarray) -> None:
        self._set("set_steps", placement, placement, counts.tolist())

    def set_shift(self, variables: np.ndarray, rows: np.ndarray, paths: list[np.ndarray]) -> None:
        self._set("set_shift", 0, variables.tolist(), rows.tolist(), [path.tolist() for path in paths])

    def stages(self, placement: int) -> np.ndarray:
        shape = (*self.form.placements[placement].shape, self.blocks[placement].nw)
        return self.work.read_stages(placement).reshape(shape)

    def iterate(self, with_stages: bool = True) -> Iterate:
        stages = (
            [self.stages(i) for i in range(len(self.blocks))] if with_stages and self.has_stages else None
        )
        return Iterate(self.z.copy(), self.costates.copy(), self.multipliers.copy(), stages)

    def restore(self, iterate: Iterate) -> None:
        self.z[:], self.costates[:], self.multipliers[:] = iterate.z, iterate.costates, iterate.multipliers
        self.forget_stages()
        for placement, stages in enumerate(iterate.stages or ()):
            self.work.write_stages(placement, np.ascontiguousarray(stages))
            self.has_stages = True

    def forget_stages(self) -> None:
        self.work.forget_stages()
        self.has_stages = False

    def forget_orders(self) -> None:
        """Returns to shared pivot orders, which a wild iterate may have split up for no lasting reason."""
        if min(self._lanes) < LANES:
            self._lanes = [LANES] * len(self.blocks)
            self._recreate()

    def fault(self) -> Fault:
        return Fault(*self.work.fault())

    def run(self, call: Callable[[], Any]) -> Any:
        """Repeats a native call until it stops for a reason that Python cannot remove."""
        stop = call()
        if stop is _BAD_PIVOT or stop is _ILL_CONDITIONED:
            stop = self._mend(stop, call)
        self.has_stages = stop is Stop.OK or self.has_stages
        return stop

    def _mend(self, stop: Any, call: Callable[[], Any]) -> Any:
        seen: list[tuple[int, int, int]] = []
        slabs = sum(len(p.sources) * p.steps for p in self.form.placements)
        while (stop is _BAD_PIVOT or stop is _ILL_CONDITIONED) and len(seen) < 20 + 4 * slabs:
            if stop is _ILL_CONDITIONED:
                self.condensed = False
                self._recreate()
            elif not self._reorder(self.fault(), seen):
                break
            stop = call()
        return stop

    def _reorder(self, fault: Fault, seen: list[tuple[int, int, int]]) -> bool:
        index, block = fault.placement, self.blocks[fault.placement]
        order = pivots.choose(block.stage_matrix(fault.jacobian))
        if order is None:
            return False
        seen.append((index, fault.path // self._lanes[index], fault.step))
        if seen.count(seen[-1]) > 3 and self._lanes[index] > 1:  # the lanes want different orders
            self._lanes[index] = 1
            self._recreate()
        else:
            self.work.reorder(
                index, core.Elimination(block.native(self.level), *order), not self._reordered[index]
            )
            self._reordered[index] = True
        return True
