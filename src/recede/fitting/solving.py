"""From a task to its solution: a first guess, the search, and finer steps until they no longer matter."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import compress

import numpy as np

from recede.fitting.guess import Guess
from recede.fitting.mesh import Mesh, Pace, first_scheme, plan
from recede.fitting.relaxed import Relaxed
from recede.fitting.search import Search
from recede.fitting.shooting import Shooting, Shot, Step
from recede.fitting.task import Task
from recede.lowering.schemes import RK4, Radau
from recede.methods.status import SolveError
from recede.model.names import listing

Progress = Callable[[int, dict[str, float]], object]

_ROUNDS = 8  # of refinement
_MOST_STEPS = 400_000  # or four for each row, if that is more
# What halving the steps may change: the unknowns in standard errors, and the outputs in units of the noise.
_SHIFT, _BLUR = 0.1, 0.02
# A drifting residual above these shares of the readings' spread calls for another start, and for a warning.
_DOUBTFUL, _POOR = 0.2, 0.5
_OVERDRAWN = 1e-3  # of a scale; less may be an error of integration


class Solver:
    def __init__(self, task: Task, progress: Progress | None) -> None:
        self.task, self._progress = task, progress
        self.iterations = 0
        self.notes: list[str] = []
        self._step = cache(partial(Step, task))
        self._most_steps = max(_MOST_STEPS, 4 * len(task.time))
        self._samples = np.unique(np.linspace(0, len(task.time) - 1, 9).astype(int))[-8:]
        self._first_noise = np.where(np.isnan(task.noise), task.spread, task.noise)
        self._failure = ""

    def solve(self) -> Search:
        found = []
        for search in filter(None, self._attempts()):
            found.append(search)
            if not _unexplained(search, _DOUBTFUL):
                break
        if not found and not self._failure:
            raise ValueError(
                f"The {len(self.task.time):,} rows take more steps of integration than a fit has room for. "
                "Fit a shorter part, as in log[:n]."
            )
        if not found:
            raise SolveError(
                f"{self._failure} Start from better values, or give bounds that keep the model defined. "
                "If the plant is unstable, name its states among the parameters, to fit their start."
            )
        search = min(found, key=lambda each: self.task.counts @ np.log(each.rmse + self.task.least_noise))
        if not self.task.system.discrete:
            search = self._refine(search)
        self._note_overdrawn(search)
        if poor := _unexplained(search, _POOR):
            self.notes.append(
                f"The model explains little of {listing(poor)}. Check its units and its start, "
                "or fit again from other values: this may be a local minimum."
            )
        elif search.exhausted:
            self.notes.append(
                "The search ran out of iterations while the values were still moving. Some may be on their "
                "way to zero or infinity: give them bounds, or fit fewer."
            )
        elif search.left_over > 1:
            self.notes.append(
                "The search ended at a kink or a jump in the model, so a better fit may lie nearby, and the "
                "standard errors are rough. Smooth the switch, or fit again from other values."
            )
        return search

    def _note_overdrawn(self, search: Search) -> None:
        """A rounded root has a value beyond its bound, but the user's model has none."""
        x, rounding = self.task.system.x, self._step(search.mesh.scheme).rounding
        if rounding is None:
            return
        excess = rounding.excess(search.shot.path * x.scale).max(axis=0)
        if beyond := list(compress(x.labels, excess > _OVERDRAWN)):
            self.notes.append(
                f"The fitted model takes {listing(beyond)} beyond its bounds, where its root may have no "
                "value. Check the inputs and the start."
            )

    def _attempts(self) -> Iterator[Search | None]:
        """Ways to a first solution, the most promising first. The second scheme is for when all fail."""
        task, guess, rows = self.task, Guess(self.task), self._samples
        states = guess.towards(guess.declared(rows), rows, task.readings[rows])
        pace = Pace.along(task, rows, states, guess.parameters)
        schemes = [first_scheme(task, pace)]
        if not task.system.discrete and not task.system.z.size:
            schemes.append(Radau() if schemes[0] == RK4() else RK4())
        lively, solved = pace.growth * task.lengths.sum() > 10, False
        for mesh in filter(None, (plan(task, scheme, pace, self._most_steps) for scheme in schemes)):
            ways = [partial(self._direct, mesh), partial(self._relaxed, mesh)][:: -1 if lively else 1]
            # Newton's method cannot join segments across a jump in the model. One segment has none to join.
            for way in (*ways, partial(self._direct, mesh.whole())):
                if way.args[0].is_whole and solved and lively:
                    break
                yield (search := way(guess))
                solved = solved or search is not None
            if solved:
                return

    def _direct(self, mesh: Mesh, guess: Guess) -> Search | None:
        shooting = self._shooting(mesh)
        return self._search(shooting, guess.nodes(shooting), self._first_noise) if shooting else None

    def _relaxed(self, mesh: Mesh, guess: Guess) -> Search | None:
        if (shooting := self._shooting(mesh.shortened())) is None:
            return None
        nodes = Relaxed(shooting, self._first_noise).improve(guess.nodes(shooting), self._report)
        return self._search(shooting, nodes, self._first_noise)

    def _shooting(self, mesh: Mesh) -> Shooting | None:
        """None beyond the limit on memory. One segment takes as much as eight, so other meshes may serve."""
        step = self._step(mesh.scheme)
        try:
            return Shooting(step, mesh)
        except ValueError:
            return None

    def _search(self, shooting: Shooting, nodes: np.ndarray, noise: np.ndarray) -> Search | None:
        search = Search(shooting, noise)
        if not search.start(nodes):
            failure = shooting.trouble()
        elif not search.solve(self._report):
            failure = "The fit found no trajectory of the model near the readings."
        else:
            search.release()
            return search
        self._failure = self._failure or failure
        return None

    def _report(self, rmse: np.ndarray) -> None:
        self.iterations += 1
        if self._progress:
            self._progress(self.iterations, dict(zip(self.task.outputs, rmse.tolist(), strict=True)))

    def _refine(self, search: Search) -> Search:
        for done in range(_ROUNDS + 1):
            counts, blur = self._needed_steps(search)
            if counts is None:
                return search
            hopeless = done == _ROUNDS or search.exhausted or (done > 1 and _unexplained(search, _POOR))
            if hopeless or (finer := self._on_finer_mesh(search, counts)) is None:
                break
            search = finer
        size = f"changes the outputs by {blur:.2g} times the noise" if np.isfinite(blur) else "fails"
        self.notes.append(
            f"The integration has not settled: halving its steps still {size}. "
            "Check the result with replay, and look for jumps in the model."
        )
        return search

    def _needed_steps(self, search: Search) -> tuple[np.ndarray | None, float]:
        """Runs the solution again in steps of half the length. None if that changes nothing that matters."""
        mesh = search.mesh
        shooting = self._shooting(mesh.halved())
        fine = shooting.run(search.shot.nodes) if shooting else None
        # An implicit step far too long damps a growing mode, and so does half of it.
        if fine is None or (mesh.scheme == Radau() and self._pace(search).rise * np.median(mesh.length) > 3):
            return 2 * mesh.counts, np.inf
        change = search.errors(fine)[2] - search.outputs
        weighted, sizes = search.weighted(change), np.sqrt(np.mean(change**2, axis=0))
        shift = np.linalg.norm((search.model.left.T @ weighted)[search.model.values > 0])
        blur = float((sizes / search.noise).max())
        excess = min(max(shift / _SHIFT, blur / _BLUR), (sizes / (0.1 * self.task.least_noise)).max())
        if excess <= 1:
            return None, blur
        return _refined(mesh, search.shot, fine, 4 if excess > 10 else 2), blur

    def _pace(self, search: Search) -> Pace:
        states = search.shot.path[search.mesh.first_step[self._samples]]
        return Pace.along(self.task, self._samples, states, search.shot.nodes[0, self.task.system.x.size :])

    def _on_finer_mesh(self, search: Search, counts: np.ndarray) -> Search | None:
        task, old, path = self.task, search.mesh, search.shot.path
        parameters, pace = search.shot.nodes[0, task.system.x.size :], self._pace(search)
        schemes = [old.scheme]
        if old.scheme == RK4():  # the model may have become stiff on the way
            schemes.insert(first_scheme(task, pace) == RK4(), Radau())
        for cut in filter(None, (plan(task, scheme, pace, self._most_steps, counts) for scheme in schemes)):
            for mesh in [cut.whole()] if old.is_whole else [cut, cut.whole()]:
                nodes = np.hstack([mesh.carried_from(old, path), np.tile(parameters, (mesh.size, 1))])
                shooting = self._shooting(mesh)
                if shooting and (finer := self._search(shooting, nodes, search.noise)):
                    return finer
        return None


def _unexplained(search: Search, share: float) -> list[str]:
    task = search.task
    return [task.outputs[k] for k in np.flatnonzero(search.drifting & (search.rmse > share * task.spread))]


def _refined(mesh: Mesh, coarse: Shot, fine: Shot, factor: int) -> np.ndarray:
    """More steps for the rows of those segments in which the two runs drift apart most."""
    drift = np.abs(fine.states[:, 1::2] - coarse.states).max(axis=(1, 2))
    counts = mesh.counts.copy()
    counts[np.unique(mesh.row[np.repeat(drift >= drift.max() / 30, mesh.segment)])] *= factor
    return counts
