"""What a study found."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from recede.display.tables import as_html, as_text
from recede.loop.run import Run
from recede.studies.design import Design
from recede.studies.envelope import Envelope
from recede.studies.lines import read_header, read_runs
from recede.studies.outline import Outline
from recede.studies.work import RESULTS, Outcome

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SAMPLE, _LEAST_SAMPLE = 300, 20  # runs whose curves are kept for quantiles: in all, and of each grid point


class Study:
    """The result of `study`: a row for each run, and the envelopes of all. `print` it for a summary."""

    def __init__(self, outline: Outline, design: Design | None = None) -> None:
        self._outline, self._design = outline, design
        results = [name for name in RESULTS if name != "reached_at" or outline.has_ending]
        place = results.index("limit")
        self._columns = [*results[:place], *outline.metrics, *results[place:]]
        self._rows: dict[int, tuple[Any, ...]] = {}
        sample = max(_LEAST_SAMPLE, _SAMPLE // len(outline.clocks))
        self._envelopes = [Envelope(clock.times, len(outline.panels), sample) for clock in outline.clocks]

    def _add(self, outcome: Outcome) -> None:
        number, outline = outcome.number, self._outline
        if (self._design is None or number < len(self._design)) and number not in self._rows:
            given = [outcome.given[name] for name in outline.given]
            row = outcome.row | {name: float(outcome.row.get(name, math.nan)) for name in outline.metrics}
            draw, point = divmod(number, len(outline.clocks))
            self._envelopes[point].add(draw, outcome.curves, outcome.guides)
            results = (row[name] for name in self._columns)
            self._rows[number] = (*given, *results)

    @property
    def seed(self) -> int:
        """The one given, or else the one that was drawn."""
        return self._outline.seed

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> pd.DataFrame:
        """A row for each run, indexed by its number: the values it was given, then its results."""
        import pandas as pd

        outline, numbers = self._outline, sorted(self._rows)
        columns = [*map(outline.column, outline.given), *self._columns]
        return pd.DataFrame([self._rows[n] for n in numbers], pd.Index(numbers, name="run"), columns)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table of `to_pandas`, at full precision."""
        from recede.loop.table import write_frame

        write_frame(self.to_pandas(), path)

    def rerun(self, run: int) -> Run:
        """Simulate that run again, in full. One that stopped early is returned as far as it got."""
        if self._design is None:
            raise ValueError(
                "A loaded study has no controller. Call study(..., store=) to rerun one of its runs."
            )
        return self._design.rerun(run)

    def plot(
        self, names: str | Sequence[str] | None = None, *, path: str | os.PathLike[str] | None = None
    ) -> Figure:
        """Plot the median, the middle 90 % and the whole range of the runs against time.

        With `path` the figure is written there; without, it is left open for `matplotlib.pyplot.show()`.
        """
        from recede.studies.plot import plot_envelopes

        return plot_envelopes(self._outline, self._envelopes, names, path)

    def report(self, path: str | os.PathLike[str], title: str = "Study") -> None:
        """Write one HTML page that opens offline."""
        from recede.studies.report import write_report

        write_report(self.to_pandas(), self._outline, self._envelopes, path, title)

    def _tables(self) -> list[Any]:
        from recede.studies.summary import overview

        return overview(self.to_pandas(), self._outline)

    def __str__(self) -> str:
        return as_text(self._tables())

    def _repr_html_(self) -> str:
        return as_html(self._tables())

    def __repr__(self) -> str:
        return f"<Study: {len(self)} runs, {(~self.to_pandas()['ok']).sum()} with failures, seed {self.seed}>"


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read the runs that `study(store=path)` has finished, with this or an earlier recede.

    It needs none of the study's code, and leaves the file as it is.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {path!r}.")
    result = Study(read_header(Path(path)).outline)
    read_runs(Path(path), result._add)
    if not len(result):
        raise ValueError(f"{path} holds no finished run.")
    return result
