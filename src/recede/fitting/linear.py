"""The linear least-squares problem of one iteration, once the segments are joined."""

from __future__ import annotations

import numpy as np

from recede.model.interrupts import interruptibly

_RANK_TOL = 1e-7  # a singular value below this share of the largest is taken for zero
_GRADES = np.linspace(0, 1, 100)  # of damping, on a logarithmic scale


def svd(tall: np.ndarray) -> tuple[np.ndarray, ...]:
    return interruptibly(tall.size * tall.shape[1], lambda: np.linalg.svd(tall, full_matrices=False))


class LeastSquares:
    """min |residual + jacobian c| in the coordinates of the singular vectors, which `turn` maps to c."""

    def __init__(self, jacobian: np.ndarray, residual: np.ndarray, doubt: float) -> None:
        """`doubt` is the relative error of the Jacobian."""
        rows, columns = jacobian.shape
        if rows < columns:  # the directions that no reading is left for count too
            jacobian = np.pad(jacobian, ((0, columns - rows), (0, 0)))
        left, values, turn = svd(jacobian)
        self.left, self.turn = left[:rows], turn.T
        self.values = values * (values > max(_RANK_TOL, doubt) * values[0])
        self.reach = self.left.T @ residual
        self._least = self._damping = max((_RANK_TOL * values[0]) ** 2, 1e-300)

    def gain(self, step: np.ndarray) -> float:
        change = self.values * step
        return float(-change @ (2 * self.reach + change))

    def correction(self, change: np.ndarray, step: np.ndarray) -> np.ndarray:
        """What undoes the nonlinear part of the residual's `change` over `step`, damped as that was."""
        return -self.values * (self.left.T @ change - self.values * step) / (self.values**2 + self._damping)

    def step(self, radius: float, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Levenberg and Marquardt's step of about that length at most, with lower <= rows step <= upper."""
        pull = -self.values * self.reach
        bounded = bool((np.isfinite(lower) | np.isfinite(upper)).any())
        most = max(np.sqrt(pull @ pull) / radius, self._least)
        dampings = self._least ** (1 - _GRADES) * most**_GRADES
        squares = ((pull / (self.values**2 + dampings[:, None])) ** 2).sum(axis=1)
        free = int(np.argmax(squares <= (1.001 * radius) ** 2))
        # Bounds may shorten a less damped step enough.
        for damping in dampings[[*range(0, free * bounded, 4), free]]:
            root, self._damping = np.sqrt(self.values**2 + damping), damping
            step = pull / root**2
            change = rows @ step
            if bounded and not ((lower <= change) & (change <= upper)).all():
                step = step + _nearest(rows / root, lower - change, upper - change) / root
            if step @ step <= radius**2:
                break
        return step


def _nearest(rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The shortest y with lower <= rows y <= upper (Lawson and Hanson, chapter 23)."""
    from scipy.optimize import nnls

    sides = np.concatenate([lower, -upper])
    rows = np.vstack([rows, -rows])[np.isfinite(sides)]
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-150)
    sides = sides[np.isfinite(sides)] / norms
    unit = sides.max()
    matrix = np.vstack([rows.T / norms, np.maximum(sides / unit, -1e12)])
    target = np.append(np.zeros(rows.shape[1]), 1.0)
    residual = matrix @ nnls(matrix, target, maxiter=100 * len(sides))[0] - target
    return -unit * residual[:-1] / min(residual[-1], -1e-16)
