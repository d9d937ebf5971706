"""The algebraic equations 0 = g(x, z, u, p, t): what determines what, and their solution."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from recede.model.names import listing
from recede.model.newton import DENSE_SIZE, Matrix, factorize, newton
from recede.model.numeric import Linearization, dependence

if TYPE_CHECKING:
    from recede.model.system import System

_NOT_INDEX_1 = (
    "The model is not index 1: given states and inputs, its equations must fix every algebraic variable."
)


class _Divisible(Linearization):
    def part(self, rows: np.ndarray, columns: np.ndarray) -> Callable[..., tuple[np.ndarray, Matrix]]:
        """Evaluates some equations and their slopes in some variables: dense, if they are few."""
        places = self.pattern.copy()
        places.data[:] = np.arange(places.nnz) + 1
        places = places[:, columns][rows].astype(int)
        dense = places.toarray() if len(rows) <= DENSE_SIZE else None

        def linearize(*arguments: Any) -> tuple[np.ndarray, Matrix]:
            value, entries = self.entries(*arguments)
            if dense is not None:
                return value[rows], np.concatenate([[0.0], entries])[dense]
            parts = entries[places.data - 1], places.indices.copy(), places.indptr.copy()
            return value[rows], sparse.csc_array(parts, shape=places.shape)

        return linearize


class AlgebraicPart:
    """Pairs each algebraic variable with an equation, refusing a system in which that is impossible."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.equation_of = self._match() if system.z.size or system.g.numel() else np.zeros(0, int)

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        return dependence(self._system.g, self._system.z.symbol)

    @cached_property
    def _needs(self) -> sparse.csr_array:
        """Variable i needs variable j if j appears in the equation paired with i."""
        return self._incidence[self.equation_of]

    @cached_property
    def _linearization(self) -> _Divisible:
        return _Divisible(self._system.arguments, self._system.g, self._system.z.symbol)

    @cached_property
    def _whole(self) -> Callable[..., tuple[np.ndarray, Matrix]]:
        return self._linearization.part(*[np.arange(self._system.z.size)] * 2)

    def _match(self) -> np.ndarray:
        labels, equations, incidence = self._system.z.labels, self._system.equation_labels, self._incidence
        equation_of = np.full(len(labels), -1)
        if incidence.nnz:
            equation_of = csgraph.maximum_bipartite_matching(incidence, perm_type="row")
        spare = listing((equations[k] for k in np.setdiff1d(np.arange(len(equations)), equation_of)), 3)
        counts = f"There are {len(equations)} algebraic equation(s) for {len(labels)} algebraic variable(s)"
        if loose := listing(repr(labels[k]) for k in np.flatnonzero(equation_of < 0)):
            reason = f"No variable is left for {spare}" if spare else counts
            raise ValueError(f"No algebraic equation determines {loose}. {reason}. {_NOT_INDEX_1}")
        if spare:
            raise ValueError(f"{counts}: no variable is left for {spare}. {_NOT_INDEX_1}")
        return equation_of.astype(int)

    def closure(self, used: np.ndarray, backwards: bool = False) -> np.ndarray:
        """The mask of variables that those in the mask `used` need; `backwards`, of those that need them."""
        graph = self._needs.T if backwards else self._needs
        while True:
            grown = used | (used.astype(float) @ graph > 0)
            if (grown == used).all():
                return used
            used = grown

    def blocks(self) -> Iterator[np.ndarray]:
        """The groups of variables that must be solved together, each after those that it needs."""
        count, block_of = csgraph.connected_components(self._needs, connection="strong")
        order: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(count), ()))
        for i, j in zip(*self._needs.nonzero(), strict=True):
            if block_of[i] != block_of[j]:
                order.add(int(block_of[i]), int(block_of[j]))
        return (np.flatnonzero(block_of == block) for block in order.static_order())

    def check_rank(self) -> None:
        """Refuse equations that repeat one another, which their pattern alone does not show."""
        system, generator = self._system, np.random.default_rng(0)
        for spread in (0.0, 1e-3, 0.3):
            point = [
                layout.value + spread * layout.scale * generator.uniform(size=layout.size)
                for layout in (system.x, system.z, system.u, system.p)
            ]
            _, jacobian = self._linearization(*point, spread)
            if not np.isfinite(jacobian.data).all() or factorize(jacobian, system.z.scale):
                return
        for block in self.blocks():
            rows = self.equation_of[block]
            if factorize(jacobian[rows][:, block], system.z.scale[block]) is None:
                raise ValueError(
                    f"No algebraic equation determines {listing(repr(system.z.labels[k]) for k in block)}: "
                    f"the Jacobian of {listing((system.equation_labels[k] for k in rows), 3)} is singular "
                    f"at and around the start values. {_NOT_INDEX_1}"
                )

    def solve(
        self, x: np.ndarray, u: np.ndarray, p: np.ndarray, t: float, guess: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        z, solved = newton(lambda z: self._whole(x, z, u, p, t), guess, scale, iterations=30)
        if solved and self._allowed(z, slice(None), scale):
            return z
        # One block at a time is slower, but can try other starts and tell which equation has no solution.
        z = np.array(guess, dtype=float)
        for block in self.blocks():
            z[block] = self._solve_block(block, x, z, u, p, t, scale[block])
        return z

    def _allowed(self, values: np.ndarray, block: np.ndarray | slice, scale: np.ndarray) -> bool:
        layout, slack = self._system.z, 1e-6 * scale
        return bool(((layout.lower[block] - slack <= values) & (values <= layout.upper[block] + slack)).all())

    def _solve_block(
        self,
        block: np.ndarray,
        x: np.ndarray,
        z: np.ndarray,
        u: np.ndarray,
        p: np.ndarray,
        t: float,
        scale: np.ndarray,
    ) -> np.ndarray:
        """Prefers a root within the declared bounds, but the plant may be breaking those."""
        system, rows, trial = self._system, self.equation_of[block], z.copy()
        part = self._linearization.part(rows, block)

        def equations(values: np.ndarray) -> tuple[np.ndarray, Matrix]:
            trial[block] = values
            return part(x, trial, u, p, t)

        lower, upper = system.z.lower[block], system.z.upper[block]
        others = (
            np.clip(k * scale, lower, upper) for k in (1, -1, 0, 0.1, 10, -10, 1e-3, 1e3, -1e3, 1e-6, 1e6)
        )
        outside = None
        for start in {start.tobytes(): start for start in (z[block], *others)}.values():
            root, solved = newton(equations, start, scale)
            if solved and self._allowed(root, block, scale):
                return root
            if solved and outside is None:
                outside = root
        if outside is not None:
            return outside
        names = listing(repr(system.z.labels[k]) for k in block)
        reason = system.explain(x, z, u, p, t, equations=rows) or (
            f"no solution of {listing((system.equation_labels[k] for k in rows), 3)} was found"
            f"{system.values_in(system.g[rows.tolist()], x, z, u, p, t, hide=block)}. "
            "If there is one, declare a value near it"
        )
        raise ValueError(f"Cannot find a consistent value of {names}: {reason}.")
