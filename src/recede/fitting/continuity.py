"""The linearised condition that each segment ends where the next begins."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from recede.fitting.linear import svd

_PORTION = 10_000_000  # numbers of the band for one call of LAPACK, which Ctrl-C has to wait for


class Chain:
    """Factors of [H G'; G -S], where (G v)[k] = v[k] - T[k] v[k - 1] in every element that is not `free`.

    Carrying v forward from the first node, as condensing and the Riccati recursion do, overflows on a long
    record of an unstable plant. A banded LU factorisation with pivoting follows a growing mode backwards.
    """

    def __init__(
        self, hessians: np.ndarray, transitions: np.ndarray, free: np.ndarray, slack: np.ndarray | float = 0.0
    ) -> None:
        count, size = free.shape
        self._free, self._band = free, 2 * size - 1
        matrix = np.zeros((3 * self._band + 1, 2 * size * count), order="F")
        # The band by columns. A node has a column for each of its multipliers m, then for each element of v.
        by_m, by_v = matrix.T.reshape(count, 2, size, -1).swapaxes(0, 1)
        middle, rows, columns = 2 * self._band, np.arange(size)[:, None], np.arange(size)
        links = -transitions[1:] * ~free[1:, :, None]
        diagonal, nodes = np.where(free, 1.0, -slack), max(1, _PORTION * count // matrix.size)
        for part in (slice(first, first + nodes) for first in range(0, count, nodes)):
            by_m[part, :, middle] = diagonal[part]
            by_m[part, :, middle + size] = by_v[part, :, middle - size] = ~free[part]
            by_v[part, columns, middle + rows - columns] = hessians[part]
            by_v[:-1][part, columns, middle + size + rows - columns] = links[part]
            by_m[1:][part, rows, middle - size - rows + columns] = links[part]
        self._factors, self._pivots = matrix, _factorise(matrix, 2 * size, nodes)

    def solve(self, forces: np.ndarray | float, gaps: np.ndarray | float) -> np.ndarray:
        """The v of H v + G' m = forces and G v - S m = gaps. All are nodes x elements x cases."""
        right = np.empty((len(self._free), 2, *np.broadcast(gaps, forces).shape[1:]))
        right[:, 0], right[:, 1] = gaps * ~self._free[..., None], forces
        flat, cases = right.reshape(-1, right.shape[-1]), max(1, _PORTION // self._factors.size)
        for first in range(0, flat.shape[1], cases):
            part = flat[:, first : first + cases]
            part[:] = lapack.dgbtrs(self._factors, self._band, self._band, part, self._pivots)[0]
        return right[:, 1]


def _factorise(matrix: np.ndarray, width: int, nodes: int) -> np.ndarray:
    """LAPACK's banded LU in place, by so many nodes of `width` columns at a time. Returns the pivots.

    A node is coupled to its neighbours alone. So a portion takes in the next node too, and then undoes that
    node's own elimination, which leaves there what the portion before has made of it.
    """
    band, pivots = width - 1, np.empty(matrix.shape[1], np.intc)
    for start in range(0, len(pivots), width * nodes):
        end = start + width * nodes
        order = lapack.dgbtrf(matrix[:, start : end + width], band, band, overwrite_ab=True)[1]
        pivots[start : end + width] = start + order
        if end + width >= len(pivots):
            break
        rows, columns = np.indices((width, width))
        places = 2 * band + rows - columns, end + columns
        factors = matrix[places]
        block = np.triu(factors)
        for k in reversed(range(width)):
            block[k + 1 :] += np.outer(factors[k + 1 :, k], block[k])
            swapped = [k, pivots[end + k] - end]
            block[swapped] = block[swapped[::-1]]
        matrix[places] = block
    return pivots


class Continuity:
    """Changes v of the nodes that join the segments, measured by |weights * v|."""

    def __init__(self, transitions: np.ndarray, free: np.ndarray, weights: np.ndarray) -> None:
        self._weights, self._count = weights[..., None], int(free.sum())
        self._unit = 1e-4 / weights.max() ** 2  # small, so that the pivots come from G where they can
        self._chain = Chain(self._unit * self._weights**2 * np.eye(free.shape[1]), transitions, free)

    def close(self, gaps: np.ndarray) -> np.ndarray:
        """The shortest change that closes the gaps."""
        return self._chain.solve(0.0, gaps[..., None])[..., 0]

    def basis(self) -> np.ndarray:
        """Nodes x elements x directions: orthonormal changes that leave the gaps as they are."""
        weights, count = self._weights, self._count
        probes = _probes(*weights.shape[:2], count + 2)
        projected = self._chain.solve(self._unit * weights * probes, 0.0)
        _, sizes, turn = svd((weights * projected).reshape(-1, count + 2))
        return projected @ (turn[:count].T / sizes[:count])


@lru_cache(maxsize=1)
def _probes(*shape: int) -> np.ndarray:
    """Any regular set of vectors to project would miss some direction for some model."""
    return np.random.default_rng(0).standard_normal(shape)
