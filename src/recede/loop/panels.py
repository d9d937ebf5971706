"""What plots, reports and tables show of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from recede.display.charts import titled
from recede.loop.run import Run

MOST_PANELS = 12  # of a default plot
FEW_ELEMENTS = 4  # a vector with more shares one panel, and is left out of tables

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Panel:
    """A variable, or one element of it."""

    name: str
    index: int | None  # None for a scalar, or for all elements of a vector
    kind: str = field(compare=False)
    unit: str = field(compare=False)
    length: int = field(compare=False)  # of a whole vector; otherwise 0

    @classmethod
    def of(cls, run: Run, label: str) -> Self:
        name, index = run._locate(label)
        length = run[name].shape[1] if index is None and run[name].ndim > 1 else 0
        return cls(name, index, run._notes["kinds"][name], run.units[name], length)

    @property
    def label(self) -> str:
        return self.name if self.index is None else f"{self.name}[{self.index}]"

    @property
    def title(self) -> str:
        return titled(self.label, self.unit)

    @property
    def held(self) -> bool:
        """Whether it is constant over each sample."""
        return self.kind in ("input", "parameter")

    @property
    def elements(self) -> list[Self]:
        return [replace(self, index=index, length=0) for index in range(self.length)] or [self]

    def pick(self, run: Run, group: str) -> np.ndarray | None:
        """Its columns in one of the run's groups, if it is there."""
        values = run._group(group).get(self.name)
        if values is None:
            return None
        values = values.reshape(len(values), -1) if self.index is None else values[:, [self.index]]
        return None if group != "values" and np.isnan(values).all() else values

    def as_applied(self, run: Run, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times and the values to draw: `values`, or those of an input as it really arrived."""
        if (applied := self.pick(run, "applied")) is None:
            return run.time, values
        return np.append(run._groups["clocks"]["applied"], run.time[-1]), np.vstack([applied, applied[-1:]])


def shown(run: Run, names: Names = None) -> list[Panel]:
    """Those names, or else what the run is about."""
    chosen = run._notes["show"] if names is None else [names] if isinstance(names, str) else names
    return [Panel.of(run, label) for label in chosen]


def plotted(run: Run, names: Names) -> list[Panel]:
    """As `shown`, with short vectors split up if there is room, and by default no more than fit."""
    names = None if names is None else [names] if isinstance(names, str) else list(names)
    for label in names or ():
        if str(label).endswith((".png", ".pdf", ".svg")) and label not in run:
            raise ValueError(f"To write the plot to a file, say plot(path={str(label)!r}).")
    if not (whole := shown(run, names)):
        raise ValueError("There is nothing to plot: names is empty.")
    split = [
        each for panel in whole for each in (panel.elements if panel.length <= FEW_ELEMENTS else [panel])
    ]
    panels = list(dict.fromkeys(split if len(split) <= MOST_PANELS else whole))
    if names is None and len(panels) > MOST_PANELS:
        inputs = [panel for panel in panels if panel.kind == "input"]
        kept = list(dict.fromkeys(inputs[: MOST_PANELS // 2] + panels))[:MOST_PANELS]
        panels = [panel for panel in panels if panel in kept]
    return panels


def is_stepped(signal: np.ndarray) -> bool:
    """Whether a set point or a limit is drawn as steps: unless it changes at many samples, as a ramp does."""
    changes = np.nan_to_num(np.diff(signal.reshape(len(signal), -1), axis=0)).any(axis=1)
    return int(changes.sum()) <= max(3, len(signal) // 3)
