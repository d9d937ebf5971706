"""Differentiates a piece of a problem and lowers it to a block of the core."""

from __future__ import annotations

from functools import cached_property, reduce
from itertools import pairwise
from operator import or_
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from recede.lowering import pivots
from recede.lowering.native import LANES, core
from recede.lowering.tape import record
from recede.problem.form import Piece, empty

FIRST, SECOND, PERTURBED = 1, 2, 3  # how many derivatives a block carries


class Block:
    """Immutable once built, so controllers share it. Higher derivatives are made when first needed."""

    def __init__(self, piece: Piece) -> None:
        self.piece = piece
        xu, w, _ = piece.arguments
        outputs = [piece.next, piece.residuals, piece.costs, piece.limits]
        helpers = piece.helpers
        equations = piece.equations
        if xu.numel() <= LANES:  # dense anyway
            equations, *outputs = piece.without_helpers([equations, *outputs])
            helpers = []
        helper_symbols = ca.vertcat(empty(), *(symbol for symbol, _ in helpers))
        self._locals = ca.vertcat(xu, w, helper_symbols)
        defined = ca.vertcat(empty(), *(value for _, value in helpers), *outputs)
        self._rows = ca.densify(ca.vertcat(equations, defined))
        self.nw = w.numel()
        parts = (piece.x, piece.u, w, helper_symbols, *outputs, piece.data)
        self._sizes = [part.numel() for part in parts]

        transposed = ca.jacobian(self._rows, self._locals).T
        self._row_start, self._column = transposed.sparsity().get_ccs()
        self._values = self._record([equations, defined])
        self._linearize = self._record([equations, defined, _nonzeros(transposed)])
        self._native: dict[int, Any] = {}
        self._orders: dict[int, Any] = {}
        self._pivots: tuple[list[int], list[int]] | None = None if self.nw else ([], [])

    def _record(self, results: list[ca.SX], *more_arguments: ca.SX) -> Any:
        return record([*self.piece.arguments, *more_arguments], self.piece.without_helpers(results))

    @cached_property
    def _lagrangian(self) -> tuple[ca.SX, ca.SX]:
        multipliers = ca.SX.sym("multiplier", self._rows.numel())
        return multipliers, ca.gradient(ca.dot(multipliers, self._rows), self._locals)

    @cached_property
    def _hessian(self) -> tuple[Any, list[int], list[int]]:
        multipliers, gradient = self._lagrangian
        hessian = ca.triu(ca.jacobian(gradient, self._locals, {"symmetric": True}))
        return self._record([_nonzeros(hessian)], multipliers), *hessian.sparsity().get_triplet()

    @cached_property
    def _perturbation(self) -> Any:
        multipliers, gradient = self._lagrangian
        change = ca.SX.sym("change", self.piece.data.numel())
        moved = ca.densify(ca.jtimes(ca.vertcat(self._rows, gradient), self.piece.data, change))
        parts = ca.vertsplit(moved, [0, self.nw, self._rows.numel(), moved.numel()])
        return self._record(list(parts), multipliers, change)

    def native(self, level: int) -> Any:
        if level not in self._native:
            guess = self.piece.guess_state
            block = core.Block(
                self._sizes, self._values, self._linearize, self._row_start, self._column, guess
            )
            if level >= SECOND:
                block.set_hessian(*self._hessian)
            if level >= PERTURBED:
                block.set_perturbation(self._perturbation)
            self._native[level] = block
        return self._native[level]

    def stage_matrix(self, nonzeros: np.ndarray) -> sparse.csr_array:
        """The Jacobian of the equations in w, from the first nonzeros of the block's Jacobian."""
        n, first = self._row_start[self.nw], self._sizes[0] + self._sizes[1]
        rows = (nonzeros[:n], self._column[:n], self._row_start[: self.nw + 1])
        return sparse.csr_array(rows, shape=(self.nw, first + self.nw))[:, first:]

    def choose_pivots(self, xu: np.ndarray, w: np.ndarray, data: np.ndarray) -> None:
        """Fixes the first pivot order, at a typical point."""
        arguments = [np.repeat(np.asarray(part, float), LANES) for part in (xu, w, data)]
        matrix = self.stage_matrix(self._linearize(arguments)[2][::LANES])
        self._pivots = pivots.choose(matrix) or pivots.choose_by_pattern(matrix)

    def order(self, level: int) -> Any:
        if level not in self._orders:
            first = self._pivots or pivots.choose_by_pattern(self.stage_matrix(np.ones(len(self._column))))
            self._orders[level] = core.Elimination(self.native(level), *first)
        return self._orders[level]

    def sweep_length(self, level: int) -> int:
        """About the number of operations that carry one direction through the block."""
        return int(self.order(level).n_coefficients) + 2 * sum(self._sizes[:-1])

    @cached_property
    def links(self) -> int:
        """For an explicit block, the nonzeros of the Jacobian of its next state."""
        nx, nu, _, helpers, n_next = self._sizes[:5]
        depends = [1 << k for k in range(nx + nu)]
        for begin, end in pairwise(self._row_start[: helpers + n_next + 1]):
            depends.append(reduce(or_, (depends[k] for k in self._column[begin:end]), 0))
        return sum(bits.bit_count() for bits in depends[nx + nu + helpers :])

    @cached_property
    def outputs(self) -> int:
        """The number of its limits, and of its residuals that read more than the inputs."""
        nx, nu, nw, helpers, n_next, residuals, _, limits, _ = self._sizes
        rows = pairwise(self._row_start[nw + helpers + n_next :][: residuals + 1])
        return int(limits + sum(any(not nx <= k < nx + nu for k in self._column[a:b]) for a, b in rows))


def _nonzeros(matrix: ca.SX) -> ca.SX:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
