"""Fitting a model's parameters and start to logged data."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from recede.data.log import Log
from recede.fitting.result import Fit
from recede.fitting.solving import Progress, Solver
from recede.fitting.task import Task
from recede.model import Model
from recede.model.interrupts import insistent_interrupts
from recede.model.names import listing
from recede.model.system import System


@insistent_interrupts()
def fit(
    model: Model,
    log: Log | Sequence[Log],
    parameters: Sequence[Any],
    *,
    bounds: Mapping[str, Any] | None = None,
    sensors: Mapping[str, Any] | None = None,
    x0: Any = None,
    progress: bool | Progress = False,
) -> Fit:
    """The values with which the model, driven by a log's inputs, comes closest to its readings.

    The search is local, from the model's values. It is multiple shooting, so a record may be long, and the
    plant unstable. The integration steps are halved until that no longer changes the result.

    Args:
        log: One log or a list. Columns named after inputs and parameters drive the model; those named after
            states, algebraic variables and outputs are the readings.
        parameters: By name or symbol: parameters, which all logs share, and states, whose start is fitted
            in each.
        bounds: `{name: (lower, upper)}`, in place of the declared bounds.
        sensors: `{reading: standard deviation}`. Others are weighted by the size of their own residuals.
        x0: The start, in place of the declared one: a dict, or a list with one for each log.
        progress: True for a line on the terminal, or a function of the iteration and the RMSE by name.

    Unknowns that the data cannot tell apart are named in a warning. A failed search raises `SolveError`.
    """
    if not isinstance(progress, bool) and not callable(progress):
        raise TypeError(
            f"progress must be True, False or a function of the iteration and the RMSE, not {progress!r}."
        )
    task = Task(System.of(model), log, parameters, bounds, sensors, x0)
    with _reporting(progress) as report, np.errstate(all="ignore"):  # a trial that overflows is rejected
        solver = Solver(task, report)
        search = solver.solve()
    result = Fit(model, search, solver.iterations, solver.notes)
    if result._warnings:
        warnings.warn(" ".join(result._warnings), stacklevel=3)
    return result


@contextlib.contextmanager
def _reporting(progress: bool | Progress) -> Iterator[Progress | None]:
    if progress is True:
        from rich.console import Console
        from rich.text import Text

        def show(iteration: int, rmse: dict[str, float]) -> None:
            errors = listing((f"{name} {value:.4g}" for name, value in rmse.items()), 3)
            line.update(Text(f"Fitting: iteration {iteration}, RMSE of {errors}"))

        with Console(stderr=True).status("Fitting") as line:
            yield show
    else:
        yield progress or None
