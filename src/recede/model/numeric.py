"""Calling CasADi functions on NumPy arrays."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

_MOST_SLOPES = 2_000_000


def evaluate(function: ca.Function, *arguments: Any) -> list[np.ndarray]:
    """The nonzeros of each result. Buffers avoid the cost of converting to and from `casadi.DM`."""
    buffer, run = function.buffer()
    inputs = [np.array(argument, dtype=float).ravel() for argument in arguments]
    results = [np.empty(function.nnz_out(k)) for k in range(function.n_out())]
    if len(inputs) != function.n_in():
        raise TypeError(f"{function.name()} takes {function.n_in()} arguments, not {len(inputs)}.")
    for k, array in enumerate(inputs):
        if array.size:
            buffer.set_arg(k, array.data)
    for k, array in enumerate(results):
        if array.size:
            buffer.set_res(k, array.data)
    run()
    return results


class Linearization:
    """Evaluates a column of expressions and its sparse Jacobian."""

    def __init__(self, arguments: list[ca.SX], column: ca.SX, variables: ca.SX) -> None:
        might_be_many = column.numel() * variables.numel() > _MOST_SLOPES
        if might_be_many and (slopes := ca.jacobian_sparsity(column, variables).nnz()) > _MOST_SLOPES:
            raise ValueError(
                f"The model's Jacobian has {slopes:,} entries, and the limit is {_MOST_SLOPES:,}. "
                "Declare a term that many equations share as an algebraic variable."
            )
        jacobian = ca.jacobian(column, variables)
        self._function = ca.Function("linearization", arguments, [column, jacobian])
        self._sparsity = jacobian.sparsity()

    @cached_property
    def pattern(self) -> sparse.csc_array:
        return pattern(self._sparsity)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each of the `entries`, which go column by column."""
        rows, columns = self._sparsity.get_triplet()
        return np.array(rows, int), np.array(columns, int)

    def entries(self, *arguments: Any) -> list[np.ndarray]:
        """The values, and the nonzeros of the Jacobian."""
        return evaluate(self._function, *arguments)

    def __call__(self, *arguments: Any) -> tuple[np.ndarray, sparse.csc_array]:
        (value, entries), like = self.entries(*arguments), self.pattern
        return value, sparse.csc_array((entries, like.indices.copy(), like.indptr.copy()), shape=like.shape)


def pattern(sparsity: ca.Sparsity) -> sparse.csc_array:
    """Ones where a CasADi matrix has entries."""
    rows, starts = (np.array(part, dtype=np.int32) for part in (sparsity.row(), sparsity.colind()))
    return sparse.csc_array((np.ones(rows.size), rows, starts), shape=sparsity.shape)


def dependence(column: ca.SX, variables: ca.SX) -> sparse.csr_array:
    """Ones where an element of `column` depends on an element of `variables`, even by a condition alone."""
    if column.numel() == 0 or variables.numel() == 0:
        return sparse.csr_array((column.numel(), variables.numel()))
    return pattern(ca.jacobian_sparsity(column, variables)).tocsr()
