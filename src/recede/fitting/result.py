"""What a fit found."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from recede.data.log import Log
from recede.display.tables import as_html
from recede.fitting.report import values_table, write_report
from recede.fitting.search import Search
from recede.fitting.task import Task
from recede.fitting.uncertainty import Uncertainty
from recede.model import Model
from recede.model.names import listing, nearest
from recede.problem.values import as_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """The result of `fit`, by name and in the user's units. `print` it for a table.

    Attributes:
        values: The fitted values. A start state has a first axis of logs if a list of logs was given.
        std: Their standard errors. That of what the data do not determine is infinite.
        rmse: The root-mean-square error of each logged output, in a free run of the model.
        model: The model with the fitted values, starting as the first log does.
        correlation: `correlation[a][b]` for each pair of elements; NaN for those that are not determined.
        rank: How many combinations of the unknowns the data determine.
        undetermined: The groups of unknowns that cannot be told apart.
        notes: What to know before trusting the result.
        iterations: How many steps the search took, on all meshes.
        predicted: The model's outputs at the rows of the log, as a `Log`; a list for a list of logs.
    """

    def __init__(self, model: Model, search: Search, iterations: int, notes: list[str]) -> None:
        task, system = search.task, search.task.system
        values = np.clip(search.shot.nodes.flat[search.nodes.places] * task.scale, task.lower, task.upper)
        uncertainty = Uncertainty(search, values)
        self._labels, self._values, self._std = task.labels, values, uncertainty.std
        self._freedom, self._warnings = uncertainty.freedom, [*notes, *uncertainty.notes]
        self._places = {}
        self._units = {label: system.quantity(label).unit for label in task.outputs}
        for name, labels in task.named.items():
            places = np.array([np.flatnonzero(np.array(task.elements) == label) for label in labels]).T
            places = places if task.several and labels[0] in system.x.labels else places[0]
            self._places[name] = places[..., 0] if labels == [name] else places
        units = {label: v.unit for v in system.variables.values() for label in v.labels}
        self._units |= {label: units[each] for label, each in zip(task.labels, task.elements, strict=True)}

        self.values, self.std = self._by_name(values), self._by_name(uncertainty.std)
        self.rmse: dict[str, Any] = dict(zip(task.outputs, search.rmse.tolist(), strict=True))
        self._rmse = dict(self.rmse)
        for name, whole in (system.variables | system.outputs).items():
            if name not in self.rmse and self.rmse.keys() >= set(whole.labels):
                self.rmse[name] = np.array([self.rmse.pop(label) for label in whole.labels])
        self.correlation = {
            label: dict(zip(task.labels, row, strict=True))
            for label, row in zip(task.labels, uncertainty.correlation.tolist(), strict=True)
        }
        self.rank, self.undetermined = uncertainty.rank, uncertainty.undetermined
        self.notes, self.iterations = [*self._warnings, *uncertainty.remarks, *_unused(task)], iterations

        x, p, count = task.x0[0].copy(), system.p.value.copy(), len(task.parameters)
        p[task.parameters], x[task.starts] = values[:count], values[count : count + len(task.starts)]
        fitted = {
            n: v for n, v in system.p.unpack(p).items() if {*system.p.variables[n].labels} & {*task.elements}
        }
        self.model = model.replace(system.x.unpack(x) | fitted)

        def logs(table: np.ndarray) -> list[Log]:
            return [
                Log(task.time[rows], dict(zip(task.outputs, table[rows].T, strict=True)), units=self._units)
                for rows in task.rows_of_logs
            ]

        self._measured, self._predicted = logs(task.readings), logs(search.outputs)
        self.predicted: Any = self._predicted if task.several else self._predicted[0]

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """The (lower, upper) confidence interval of each value, from Student's distribution."""
        from scipy.special import stdtrit

        if not 0 < (level := as_number(level, "level")) < 1:
            raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level:g}.")
        reach = stdtrit(self._freedom, (1 + level) / 2) * self._std
        lower, upper = self._by_name(self._values - reach), self._by_name(self._values + reach)
        return {name: (lower[name], upper[name]) for name in lower}

    def plot(self, *, path: str | os.PathLike[str] | None = None) -> Figure:
        """Plot the readings, the model and the residuals, and return the Matplotlib figure.

        With `path` the figure is written there; without, it is left open for `matplotlib.pyplot.show()`.
        """
        from recede.fitting.plot import plot_fit

        return plot_fit(self._measured, self._predicted, path)

    def report(self, path: str | os.PathLike[str], title: str = "Fit") -> None:
        """Write one HTML page that opens offline: the values, their correlations, and the residuals."""
        write_report(self, path, title)

    def _repr_html_(self) -> str:
        return as_html([values_table(self)])

    def _by_name(self, values: np.ndarray) -> dict[str, Any]:
        return {name: values[at] if at.ndim else float(values[at]) for name, at in self._places.items()}

    def _rows(self) -> list[tuple[str, str, str, str]]:
        """The table of `print`: name, value, standard error and unit."""
        rows = [
            (
                label,
                f"{value:.6g}",
                f"{std:.2g}" if np.isfinite(std) else "not determined",
                self._units[label],
            )
            for label, value, std in zip(self._labels, self._values, self._std, strict=True)
        ]
        rows += [
            (f"RMSE of {label}", f"{rmse:.4g}", "", self._units[label]) for label, rmse in self._rmse.items()
        ]
        return [("", "value", "standard error", ""), *rows]

    def __str__(self) -> str:
        rows = self._rows()
        a, b, c = (max(len(row[k]) for row in rows) for k in range(3))
        lines = [f"{name:{a}}  {value:>{b}}  {std:>{c}}  {unit}".rstrip() for name, value, std, unit in rows]
        return "\n".join([*lines, *self.notes])

    def __repr__(self) -> str:
        return f"Fit(values={self.values}, rmse={self.rmse}, undetermined={self.undetermined})"


def _unused(task: Task) -> list[str]:
    """A column that was meant for a parameter leaves that at its declared value."""
    names = [*task.system.variables, *task.system.outputs]
    names = [name for name in names if not any(name in log for log in task.logs)]
    columns = [
        f"{column!r} (is it {near!r}?)" if (near := nearest(column, names)) else repr(column)
        for column in task.unused
    ]
    return [f"Not used, as the model has no such name: {listing(columns)}."] if columns else []
