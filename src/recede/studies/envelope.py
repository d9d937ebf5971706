"""The band that many runs fill, in memory that does not grow with their number."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from recede.loop.panels import Panel
from recede.loop.run import Run

_MOST_TIMES = 400  # past this many, neighbouring samples share a bin that keeps their extremes
GUIDES = ("setpoints", "lower", "upper")


def stride_for(count: int) -> int:
    return math.ceil(count / _MOST_TIMES)


def _table(run: Run, group: str, labels: Sequence[str], count: int) -> np.ndarray:
    """A row for each label, with NaN after the run has ended."""
    table = np.full((len(labels), count), np.nan)
    for row, label in zip(table, labels, strict=True):
        try:
            values = Panel.of(run, label).pick(run, group)
        except KeyError:  # another point of the grid may have another model
            continue
        if values is not None:
            row[: len(values)] = values[:, 0]
    return table


def curves_of(run: Run, labels: Sequence[str], count: int) -> np.ndarray:
    """(1, label, time) for `count` samples, or (2, label, bin) with the least and the largest."""
    table, stride = _table(run, "values", labels, count), stride_for(count)
    if stride == 1:
        return table[None]
    return np.array(
        [side.reduceat(table, np.arange(0, count, stride), axis=1) for side in (np.fmin, np.fmax)]
    )


def guides_of(run: Run, labels: Sequence[str], count: int) -> np.ndarray:
    """(each of `GUIDES`, label, time or bin)."""
    return np.array([_table(run, group, labels, count)[:, :: stride_for(count)] for group in GUIDES])


class Envelope:
    """`low` and `high` are over all runs, and the quantiles over the first `sample` draws."""

    def __init__(self, times: np.ndarray, panels: int, sample: int) -> None:
        self.time, self.sample = times, sample
        self.low, self.high = np.full((2, panels, len(self.time)), np.nan)
        self.guides = np.full((len(GUIDES), *self.low.shape), np.nan)
        self._kept: list[np.ndarray] = []

    def add(self, draw: int, curves: np.ndarray | None, guides: np.ndarray | None) -> None:
        """The order of the calls does not matter."""
        if curves is not None:
            curves = curves.reshape(-1, *self.low.shape)
            self.low, self.high = np.fmin(self.low, curves[0]), np.fmax(self.high, curves[-1])
            if draw < self.sample:
                self._kept.append(curves.mean(axis=0))
        if guides is not None:
            self.guides = np.fmax(self.guides, guides.reshape(self.guides.shape))

    def quantiles(self) -> np.ndarray:
        """5 %, the median and 95 %, of the runs that were still going."""
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where none was
            return np.nanquantile(self._kept or [self.low], [0.05, 0.5, 0.95], axis=0)
