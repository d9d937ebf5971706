"""Priors so wide that they mean "unknown", kept within what double precision can work with.

What counts is an unknown's width beside its resolution: the change of it that moves a reading by one standard
deviation. A square-root filter loses as many digits as that ratio has, and a solver twice as many. A
resolution is NaN where it is not known.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from recede.estimation.noise import triangular

_ORDINARY_SCALES = 10.0  # a prior of no more is meant as it stands
_FILTER_RATIO = 1e8
_FILTER_SIZES = 1e3  # however fine the sensors, a prior may be this many times the unknown's size
_SOLVER_RATIO, _TETHER_RATIO = 1e6, 1e5  # beyond the first, a solve is held to the second
_SETTLED = 1e-4  # in standard deviations: the most by which a tether may hold a solution back
_LOOSENING, _MOST_LOOSENINGS = 10.0, 2  # what is slow even then is not determined to seven digits


@dataclass(frozen=True, eq=False, slots=True)
class Prior:
    """The scaled unknowns are mean + root e, at the cost |e|^2 + cost."""

    mean: np.ndarray
    root: np.ndarray
    cost: float = 0.0

    @property
    def widths(self) -> np.ndarray:
        return np.asarray(np.hypot.reduce(abs(self.root), axis=1))

    def given(self, centre: np.ndarray, reach: np.ndarray) -> Prior:
        """With a reading `centre` of each unknown that is wider than its `reach`, the error of that reading.

        A reflection gathers the unknown's row in one column, which is then scaled. So nothing cancels.
        """
        mean, root, cost = self.mean.copy(), self.root.copy(), self.cost
        for k in np.flatnonzero(self.widths > reach):
            row, column = root[k].copy(), abs(root[k]).argmax()
            if not (width := np.copysign(np.linalg.norm(row), row[column])):
                continue
            row[column] += width
            root -= np.outer(root @ row, row / (width * row[column]))
            root[k], root[k, column] = 0.0, -width
            total = np.hypot(width, reach[k])
            surprise = (centre[k] - mean[k]) / total
            mean -= root[:, column] * (width / total * surprise)
            root[:, column] *= reach[k] / total
            cost += surprise**2
        return Prior(mean, triangular(root), cost)


def ordinary_width(finest: float) -> float:
    """Up to which a prior needs no care, if the finest sensor resolves so much of a scale at one instant."""
    return max(_ORDINARY_SCALES, _TETHER_RATIO * finest)


def for_filter(prior: Prior, resolutions: np.ndarray) -> Prior:
    """The change is of the size of round-off for all that the readings determine."""
    reach = np.maximum(_FILTER_RATIO * resolutions, _FILTER_SIZES * np.maximum(1.0, abs(prior.mean)))
    return prior.given(prior.mean, reach) if (prior.widths > reach).any() else prior


class Tether:
    """Holds the widest unknowns loosely to a centre. Once that is the solution, it no longer changes it."""

    def __init__(self, prior: Prior, resolutions: np.ndarray, centre: np.ndarray) -> None:
        self._free, self._centre, self._pull, self._loosenings = prior, centre, np.inf, 0
        resolutions = np.nan_to_num(resolutions, nan=1 / _TETHER_RATIO, posinf=np.inf)
        # However fine the sensors, a tether shorter than a scale would stall what they determine only weakly.
        reach = np.maximum(_TETHER_RATIO * resolutions, 1.0)
        self._reach = np.where(prior.widths > _SOLVER_RATIO / _TETHER_RATIO * reach, reach, np.inf)

    @property
    def holds(self) -> bool:
        return bool(np.isfinite(self._reach).any())

    def prior(self) -> Prior:
        return self._free.given(self._centre, self._reach) if self.holds else self._free

    def follow(self, solution: np.ndarray) -> bool:
        """Moves the centre to a solution that it has held back, and says so. If that is slow, it loosens."""
        # Its pull, stretch / reach^2, times a standard deviation is by how many of those it holds back.
        deviations = np.minimum(self._free.widths, np.maximum(abs(solution), 1.0))
        stretch = abs(solution - self._centre) / self._reach
        pulls = stretch * np.maximum(1.0, deviations / self._reach)
        slow = pulls.max() > self._pull / _LOOSENING
        if not pulls.max() > _SETTLED or (slow and self._loosenings == _MOST_LOOSENINGS):
            return False
        if slow:
            self._reach[pulls > _SETTLED] *= _LOOSENING
            self._loosenings += 1
        self._centre, self._pull = solution, pulls.max()
        return True
