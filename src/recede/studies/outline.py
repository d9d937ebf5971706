"""What tables and plots need to know of a study: plain data, so that a stored one opens without its code."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from recede.studies.work import RESULTS


class Caption(NamedTuple):
    """Of an envelope."""

    unit: str
    held: bool  # over each sample


class Clock(NamedTuple):
    """Of the runs at one point of the grid."""

    start: float
    dt: float
    samples: int
    stride: int  # samples that share an entry of an envelope
    time_unit: float | None

    @property
    def times(self) -> np.ndarray:
        """Of the entries of an envelope."""
        return self.start + self.dt * np.arange(0, self.samples, self.stride)


@dataclass(frozen=True)
class Outline:
    seed: int
    grid: list[str]
    varied: list[str]
    metrics: list[str]
    units: dict[str, str]
    panels: dict[str, Caption]
    labels: list[str]  # of the grid's points
    clocks: list[Clock]
    has_ending: bool

    @property
    def given(self) -> list[str]:
        """The names whose values differ between runs."""
        return [*self.grid, *self.varied]

    def column(self, name: str) -> str:
        """A varied name gives way to a result of the same name."""
        return f"varied.{name}" if name in RESULTS or name in self.metrics or name == "run" else name
