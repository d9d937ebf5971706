"""The Gauss-Newton method for multiple shooting, within a trust region and the bounds.

The segments need not meet before the end (Bock, 1983). A trial is judged by the residual that it would have
with its gaps closed, plus a penalty on the change that closes them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from recede.fitting.continuity import Continuity
from recede.fitting.linear import LeastSquares
from recede.fitting.nodes import Nodes
from recede.fitting.shooting import Shooting, Shot

_STATE_WEIGHT = 0.1  # of the states' root-mean-square change, beside the unknowns' relative change
_LARGEST_RADIUS = 0.9  # so that no value leaps across zero, where a time constant turns a model unstable
_JOINED = 1e-7  # the largest scaled change that closing the gaps may still take
_SETTLED = 1e-6  # in variances: the fit is within a thousandth of a standard error
_MOST_ITERATIONS, _MOST_APART = 200, 30  # in all, and in a row with wide gaps


class Search:
    """Improves `nodes` on one mesh. Afterwards its attributes describe the last linearisation."""

    def __init__(self, shooting: Shooting, noise: np.ndarray) -> None:
        self.shooting, self.mesh, self.noise = shooting, shooting.mesh, noise
        self.task = task = self.mesh.task
        self.nodes = Nodes(self.mesh)
        self._present = np.flatnonzero(~np.isnan(task.readings))
        self.exhausted = False
        self.left_over = 0.0  # what a search that stalled at a kink might have gained, in variances

    def start(self, nodes: np.ndarray) -> bool:
        shot = self.shooting.run(self.nodes.admissible(nodes), derivatives=True)
        return shot is not None and self._linearize(shot)

    def solve(self, report: Callable[[np.ndarray], None]) -> bool:
        """Whether it ends on a trajectory of the model."""
        radius, stalls, apart = 0.5, 0, 0
        for iteration in range(_MOST_ITERATIONS + 5):
            joined = bool(np.abs(self.closure).max() <= _JOINED * max(1.0, np.abs(self.shot.nodes).max()))
            self.left_over = self.model.gain(self._step(1.0, 1.0)) / self._variance
            self.exhausted = iteration >= _MOST_ITERATIONS  # the last few only join the segments
            if joined and (abs(self.left_over) <= _SETTLED or stalls >= 32 or self.exhausted):
                return True
            gained, radius = self._advance(1e-9 if self.exhausted else radius)
            apart = apart + 1 if np.abs(self.closure).max() > 1e-3 else 0
            if gained is None or apart > _MOST_APART:
                return joined and not apart
            # Long steps that gain little may be on their way off a plateau.
            stalls = stalls + (4 if radius < _LARGEST_RADIUS else 1) if gained < 1e-3 else 0
            report(self.rmse)
        return False

    @property
    def drifting(self) -> np.ndarray:
        """For each output, whether its residuals are correlated from row to row, as noise is not."""
        found = []
        for errors, least in zip((self.outputs - self.task.readings).T, self.task.least_noise, strict=True):
            errors = errors[~np.isnan(errors)]
            squares = max(errors @ errors, len(errors) * least**2)
            found.append(errors[1:] @ errors[:-1] / squares > np.clip(4 / np.sqrt(len(errors)), 0.3, 0.8))
        return np.array(found)

    def release(self) -> None:
        """Frees the native workspace, which is most of the memory. The search cannot go on after it."""
        del self.shooting

    def errors(self, shot: Shot) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The change that closes a shot's gaps; its effect on each row's outputs; those outputs after it."""
        closure = self._continuity.close(self.nodes.gaps(shot))
        effect = self._effect(closure[..., None])[..., 0]
        stride = shot.outputs.shape[1] // self.mesh.segment
        outputs = shot.outputs.reshape(-1, effect.shape[1]).take(stride * self.mesh.first_step, 0)
        return closure, effect, outputs + effect

    def weighted(self, errors: np.ndarray) -> np.ndarray:
        return (errors / self.noise).take(self._present)

    def _effect(self, changes: np.ndarray) -> np.ndarray:
        effects = self._slopes.outputs @ changes
        return effects.reshape(len(self.mesh.row), -1, changes.shape[2]).take(self.mesh.first_step, 0)

    def _linearize(self, shot: Shot) -> bool:
        task = self.task
        slopes = self.shooting.slopes()
        if not max(np.abs(slopes.ends).max(), np.abs(shot.states).max()) < 1e50:
            return False
        self.shot, self._slopes = shot, slopes
        weights = self.nodes.weights(shot.nodes, _STATE_WEIGHT)
        self._continuity = Continuity(self.nodes.transitions(slopes), self.nodes.free, weights)
        self.closure, effect, self.outputs = self.errors(shot)
        if not np.abs(self.closure).max() < 1e50:
            return False
        errors = self.outputs - task.readings
        self.rmse = np.sqrt(np.nansum(errors**2, axis=0) / task.counts)
        if np.abs(self.closure).max() < 1e-3:
            self.noise = np.where(np.isnan(task.noise), np.maximum(self.rmse, task.least_noise), task.noise)
        residual, basis = self.weighted(errors), self._continuity.basis()
        # Gaps give a flat direction a slope, and following that would open new gaps without end.
        doubt = min(np.abs(self.closure).max(), 1e-3)
        jacobian = (self._effect(basis) / self.noise[:, None]).reshape(-1, basis.shape[2])
        self.model = LeastSquares(jacobian.take(self._present, 0), residual, doubt)
        self._basis = basis @ self.model.turn
        self.directions = self._basis.reshape(shot.nodes.size, -1)[self.nodes.places]  # of the unknowns
        self._residual, self._cost = residual, float(residual @ residual)
        self._variance = max(self._cost / len(residual), (task.least_noise / self.noise).min() ** 2)
        self._penalty = self._penalty_of(self.closure, effect)
        return True

    def _penalty_of(self, closure: np.ndarray, effect: np.ndarray) -> float:
        return float(np.sum(self.weighted(effect) ** 2) + self._cost * np.mean(closure**2))

    def _step(self, radius: float, share: float) -> np.ndarray:
        values = (self.shot.nodes + share * self.closure).flat[self.nodes.places]
        return self.model.step(radius, self.directions, self.nodes.lower - values, self.nodes.upper - values)

    def _advance(self, radius: float) -> tuple[float | None, float]:
        """One accepted step: its gain in variances, or None if there is none, and the next radius."""
        most, start = 1.0, self.shot.nodes
        best = self.model.gain(self._step(1e3, 1.0)) if np.abs(self.closure).max() > 1e-3 else 0.0
        while radius > 1e-11 and most > 1e-9:
            # A step that stops short closes only its share of the gaps, so the nodes stay near the readings.
            step = self._step(radius, 1.0)
            share = most
            if best > 0:
                share *= max(0.1, 1 - np.sqrt(max(0.0, 1 - self.model.gain(step) / best)))
            step = step if share == 1 else self._step(radius, share)
            length = float(np.linalg.norm(step))
            promise = self.model.gain(step) + (1 - (1 - share) ** 2) * self._penalty
            nodes = self.nodes.admissible(start + share * self.closure + self._basis @ step)
            gain, closure, residual = self._try(nodes)
            if (
                residual is not None
                and share == 1
                and promise - gain > 0.25 * abs(promise) > self._variance / 100
            ):
                # A second-order correction lets long steps follow a curved valley.
                bend = self.model.correction(residual - self._residual, step)
                bent = self.nodes.admissible(nodes + closure + self._basis @ bend)
                if np.linalg.norm(bend) < length / 2 and (other := self._try(bent))[0] > gain:
                    nodes, (gain, closure, _) = bent, other
            variance = self._variance
            miss = (promise - gain) / (abs(promise) + 1e-8 * variance + 1e-13 * self._cost)
            if miss < 0.9 and self._move(nodes, closure if share == 1 else None):
                grown = max(radius, 2 * length) if miss < 0.25 else radius if miss < 0.75 else length / 2
                return gain / variance, float(np.clip(grown, 1e-9, _LARGEST_RADIUS))
            radius, most = max(min(radius, length), radius / 100) / 3, most / 2
        return None, radius

    def _try(self, nodes: np.ndarray) -> tuple[float, np.ndarray, np.ndarray | None]:
        """The gain at those nodes, the change that closes their gaps, and the weighted residual after it."""
        if (shot := self.shooting.run(nodes)) is None:
            return -np.inf, self.closure, None
        closure, effect, outputs = self.errors(shot)
        residual = self.weighted(outputs - self.task.readings)
        merit = residual @ residual + self._penalty_of(closure, effect)
        return float(self._cost + self._penalty - merit), closure, residual

    def _move(self, nodes: np.ndarray, closure: np.ndarray | None) -> bool:
        """Small gaps that the step opened are closed on the way, which costs nothing."""
        if closure is not None and np.abs(closure).max() < 0.02 and self.start(nodes + closure):
            return True
        return self.start(nodes)
