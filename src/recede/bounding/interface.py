"""Guaranteed parameter estimation by set inversion."""

from __future__ import annotations

import bisect
import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from recede.bounding.inversion import Paving, Verdict
from recede.bounding.result import ParameterBounds
from recede.bounding.search import Search
from recede.bounding.statement import Statement
from recede.data.log import Log
from recede.display.progress import check_progress
from recede.model import Model
from recede.model.interrupts import insistent_interrupts
from recede.model.names import listing
from recede.model.system import System
from recede.problem.values import as_number

Progress = Callable[[float], object]


@insistent_interrupts()
def bound_parameters(
    model: Model,
    log: Log,
    box: Mapping[str, Any],
    errors: Mapping[str, Any],
    tol: float | None = None,
    time_limit: float | None = None,
    executor: Any = None,
    *,
    outliers: int = 0,
    previous: ParameterBounds | None = None,
    hull_only: bool = False,
    progress: bool | Progress = False,
) -> ParameterBounds:
    """Encloses all values in a box for which the model meets every reading within its error bound.

    No value that fits is lost: rounding and the error of integration are part of the bounds. The model starts
    from its declared state at the log's first row, and a row's inputs are held until the next.

    Args:
        box: `{name: (lower, upper)}` for the unknown parameters, and for states whose start is uncertain.
        errors: `{reading: bound}`, or `{reading: (low, high)}` for the error, which is the reading less
            the true value. Columns that are not named here are not used as readings.
        tol: The width, as a fraction of `box`, at which a box is no longer split. The default is 1e-4 for
            one or two unknowns, and 1e-3 for more.
        time_limit: Seconds, after which a looser set that still holds is returned.
        executor: One from `concurrent.futures`, or a Dask client, to spread the boxes over.
        outliers: How many of the readings may be wrong by any amount.
        previous: An earlier result, such as that of a shorter log. Only its hull is searched.
        hull_only: Leave unsplit the boxes that cannot change the hull, which is much quicker.
        progress: True for a progress bar, or a function of the fraction that is done.
    """
    seconds = np.inf if time_limit is None else as_number(time_limit, "time_limit")
    if seconds <= 0:
        raise ValueError(f"time_limit must be a positive number of seconds, not {seconds:g}.")
    deadline = time.monotonic() + seconds
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be from concurrent.futures, or a Dask client, not {executor!r}.")
    check_progress(progress, "fraction")
    statement = Statement(System.of(model), log, box, errors, tol, outliers)
    start = statement.box if previous is None else _within(statement, previous)
    if (start[:, 0] > start[:, 1]).any():
        nothing = Paving(np.empty((0, *start.shape)), np.empty(0, int))
        if previous is not None and previous.empty:
            return ParameterBounds(statement, nothing, True, previous.message, previous.conflict)
        return ParameterBounds(
            statement, nothing, True, "No parameter fits: box lies outside the previous hull."
        )
    search = Search(statement.inversion, start, deadline, executor, detailed=not hull_only)
    with _reporting(progress) as report:
        search.run(report)
    paving = search.paving()
    scope = "" if (start == statement.box).all() else " Only the previous hull was searched."
    if not len(paving.boxes):
        conflict = _first_conflict(statement, start, deadline, executor)
        return ParameterBounds(statement, paving, True, _why_empty(statement, conflict) + scope, conflict)
    lost = search.lost_track
    converged = search.hull_is_final and not lost
    return ParameterBounds(statement, paving, converged, _summary(search, paving, lost, hull_only) + scope)


def _within(statement: Statement, previous: Any) -> np.ndarray:
    if not isinstance(previous, ParameterBounds):
        raise TypeError(f"previous must be a result of bound_parameters, not {type(previous).__name__}.")
    if set(previous.names) != set(statement.labels):
        raise ValueError(
            f"previous bounds {listing(previous.names)}, but box has {listing(statement.labels)}."
        )
    hull = previous._hull[[previous.names.index(label) for label in statement.labels]]
    return np.column_stack(
        [np.maximum(hull[:, 0], statement.box[:, 0]), np.minimum(hull[:, 1], statement.box[:, 1])]
    )


@contextlib.contextmanager
def _reporting(progress: bool | Progress) -> Iterator[Progress | None]:
    if progress is True:
        from rich.console import Console
        from rich.progress import Progress as Bar

        with Bar(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Bounding parameters", total=1.0)
            yield lambda done: bar.update(task, completed=done)
    else:
        yield progress or None
        if progress:
            progress(1.0)


def _first_conflict(
    statement: Statement, start: np.ndarray, deadline: float, executor: Any
) -> tuple[str, float, float] | None:
    """The last reading of the shortest part of the log that nothing fits, if there is time to find it."""
    whole = statement.inversion

    def contradicts(last: int) -> bool:
        search = Search(replace(whole, readings=whole.readings[: last + 1]), start, deadline, executor, False)
        return search.is_refuted()

    last = bisect.bisect_left(range(len(whole.readings) - 1), True, key=contradicts)
    return statement.reading(last) if time.monotonic() < deadline else None


def _why_empty(statement: Statement, conflict: tuple[str, float, float] | None) -> str:
    inversion = statement.inversion
    allowed = f", even with {inversion.outliers} outlier(s)" if inversion.outliers else ""
    words = [f"No parameter fits these data within the stated errors{allowed}."]
    if conflict is not None:
        name, when, value = conflict
        words.append(f"The conflict first shows at the reading {name} = {value:.12g} at time {when:.12g}.")
        if when == inversion.times[0]:
            words.append("That is the log's first row, where the model is in its declared start state.")
    words.append(
        "The model, its start, the box or an error bound is wrong, or a reading is an outlier "
        f"(try outliers={inversion.outliers + 1})."
    )
    return " ".join(words)


def _summary(search: Search, paving: Paving, lost: bool, hull_only: bool) -> str:
    cause = "The time limit was reached" if search.out_of_time else "The limit on the work was reached"
    words = ["Every value that fits is enclosed."]
    if not search.hull_is_final:
        words.append(f"{cause}, so the set is looser than tol asks for.")
    elif not hull_only and (paving.verdicts >= Verdict.OPEN).any():
        words.append(f"{cause}: the hull is final, but boxes inside it are wider than tol.")
    if lost:
        words.append(
            "For some values the model could not be followed to the last reading, so they are kept. It may "
            "be undefined there, grow without bound, or be too stiff or too sensitive."
        )
    if not (paving.verdicts == Verdict.INNER).any():
        words.append("No value is proven to fit.")
    return " ".join(words)
