"""From a file as it was saved to a log."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from recede.data.cells import Column, Numbers, is_moment, tidy
from recede.data.clock import Clock
from recede.data.log import Log
from recede.data.sources import open_file, open_frame
from recede.data.table import Table
from recede.model.names import listing


class WherePresent(dict[str, str]):
    """`columns` that also takes each of `optional` from the column of its own name, if there is one."""

    def __init__(self, columns: Mapping[str, str], optional: Iterable[str]) -> None:
        super().__init__(columns)
        self.optional = [name for name in optional if name not in columns]


def read_log(
    path: Any,
    columns: Mapping[str, str | Sequence[str]] | Sequence[str] | None = None,
    time: str | Sequence[str] | float | None = None,
    *,
    dt: float | None = None,
    time_unit: float | None = None,
    time_format: str | None = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    sort: bool = False,
    repeated: str | None = None,
    decimal: str | None = None,
    missing: Sequence[float | str] = (),
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Log:
    """Read a CSV or TSV file or a workbook of up to 500 MB, or a pandas frame.

    The encoding, separator, decimal sign, header and time column are found out. What can be read in two ways
    is a ValueError that names the row, the column and the option that settles it. Blanks and marks such as
    "Bad" are missing values, counted in a warning.

    Args:
        columns: `{name in the model: header}`; a list of headers makes a vector. Letter case, spaces and a
            unit in the header do not matter. By default, every column of numbers under its own name.
        time: The header of the time column, or those of a date and a clock column. Numbers are taken as they
            stand; dates and clock times become seconds since the first row. A number means `dt`.
        dt: The sample time, in place of a time column.
        time_unit: Seconds per unit of model time: 60 converts dates, or a column "Time (s)", to minutes.
        time_format: A `strptime` format, "number", "spreadsheet" (days) or "unix ms".
        day_first: Whether 01/02/2024 is in February.
        timezone: Of local times that cross a change to or from summer time, such as "Europe/Berlin".
        sort: Put the rows in order of time.
        repeated: Keep the "first" or the "last" of rows with the same time, or their "mean".
        decimal: "." or ",".
        missing: Further numbers or texts that stand for a missing value, such as -9999.
        sheet: The name or position of a workbook's sheet, if several have data.
    """
    if isinstance(time, Real) and dt is None:
        time, dt = None, float(time)
    if time is not None and dt is not None:
        raise ValueError("Give either time= or dt=, not both.")
    if dt is not None and time_unit is not None:
        raise ValueError("dt= is in the model's unit already, so time_unit= cannot apply. Leave it out.")
    for option, value in (("dt", dt), ("time_unit", time_unit)):
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise ValueError(f"{option} must be a positive number, not {value!r}.")
    _check_choice("decimal", decimal, ".", ",")
    _check_choice("repeated", repeated, "first", "last", "mean")
    _check_choice("day_first", day_first, True, False)
    _check_choice("sort", sort, True, False)
    if "%" not in str(time_format):
        _check_choice("time_format", time_format, "number", "spreadsheet", "unix ms")
    asked = _asked(columns)
    stamps = [] if time is None else _headers(time, "time")
    wanted = [*stamps, *(header for headers in asked.values() for header in headers)]
    is_frame = hasattr(path, "iloc") and hasattr(path, "columns")
    if not is_frame and not isinstance(path, str | os.PathLike):
        raise TypeError(f"read_log takes the path of a file or a pandas frame, not {type(path).__name__}.")
    origin = "The frame" if is_frame else Path(path).name
    notes: list[str] = []
    try:
        source = open_frame(path) if is_frame else open_file(Path(path).expanduser(), wanted, encoding, sheet)
        table = Table(source, wanted, notes)
        places = {name: [table.find(header) for header in headers] for name, headers in asked.items()}
        taken = [k for indices in places.values() for k in indices]
        timed = [] if dt else [table.find(header) for header in stamps] or table.time_columns(taken)
        if columns is None or isinstance(columns, WherePresent):
            places |= _own_names(table, [*taken, *timed], getattr(columns, "optional", None))
        if source.guessed_encoding and not all(name.isascii() or name in asked for name in places):
            notes.append(
                f"Its names are read as {source.guessed_encoding}. If they are garbled, give encoding=."
            )
        once = len(timed) == 1 and table.is_sample_time(timed[0])
        body = table.columns([*timed, *(k for each in places.values() for k in each)], [] if once else timed)
        numbers = Numbers(decimal, table.signs)
        values = _values(body, places, numbers, missing, asked, notes)
        clock = Clock(time_format, day_first, timezone, time_unit)
        if dt or once:
            step = dt or clock.in_model_unit(body[timed[0]], numbers.read(body[timed[0]])[0])[0]
            times = step * np.arange(len(next(iter(values.values()))))
        else:
            stamp = _joined([body[k] for k in timed])
            times = clock.read(stamp, numbers, notes)
            times, values = _in_order(stamp, times, values, sort, repeated)
        vectors = (
            {n for n, h in columns.items() if not isinstance(h, str)} if isinstance(columns, Mapping) else ()
        )
        values = {name: column if name in vectors else column[:, 0] for name, column in values.items()}
        log = Log(times, values, units={name: body[places[name][0]].unit for name in values})
    except ValueError as error:
        raise ValueError(f"{origin}: {error}") from None
    if notes:
        warnings.warn(f"{origin}: {' '.join(notes)}", stacklevel=2)
    return log


def _check_choice(option: str, value: Any, *choices: Any) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"{option} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def _headers(value: Any, what: str) -> list[str]:
    headers = list(value) if isinstance(value, list | tuple) else [value]
    if not headers or not all(isinstance(header, str) for header in headers):
        raise TypeError(f"{what} must be a header or a list of headers, not {value!r}.")
    return headers


def _asked(columns: Any) -> dict[str, list[str]]:
    if not isinstance(columns, Mapping):
        return {} if columns is None else {name: [name] for name in _headers(columns, "columns, if no dict,")}
    if "time" in columns:
        raise ValueError(f"The time is not among the columns. Say time={columns['time']!r}.")
    return {name: _headers(headers, f"columns[{name!r}]") for name, headers in columns.items()}


def _own_names(table: Table, taken: list[int], names: list[str] | None) -> dict[str, list[int]]:
    """The columns that are not asked for by header: those among `names`, or else all that have a header."""
    free = [k for k, header in enumerate(table.headers) if header and k not in taken]
    if names is not None:
        exact = {k for k in free if table.names[k] in names}
        return {
            name: [table.find(name)]
            for name in names
            if any(k in free and (k not in exact or table.names[k] == name) for k in table.matches(name))
        }
    free = [k for k in free if table.headers[k] != "time" and not _holds_moments(table, k)]
    shared = {name for name in table.names if table.names.count(name) > 1 or name == "time"}
    return {
        table.headers[k] if table.names[k] in shared else table.names[k]: [table.find(table.headers[k])]
        for k in free
    }


def _holds_moments(table: Table, index: int) -> bool:
    return any(is_moment(cell) for cell in table.sample(index)[:3])


def _values(
    body: dict[int, Column],
    places: dict[str, list[int]],
    numbers: Numbers,
    missing: Any,
    asked: Mapping[str, object],
    notes: list[str],
) -> dict[str, np.ndarray]:
    """A table of rows by elements for each name. A column with no number is an error if it was asked for."""
    missing = [missing] if isinstance(missing, str | Real) else list(missing)
    texts = {tidy(mark) for mark in missing if isinstance(mark, str)}
    read = {}
    for k in dict.fromkeys(k for indices in places.values() for k in indices):
        column = body[k]
        if texts:
            column.cells = ["" if tidy(cell) in texts else cell for cell in column.cells]
        read[k], marks = numbers.read(column)
        marked = np.isin(read[k], [mark for mark in missing if not isinstance(mark, str)])
        marks.update(f"{value:g}" for value in read[k][marked])
        read[k][marked] = np.nan
        if marks and marks.total() < len(marked):
            kinds = listing(
                (f"{n} {repr(text[:30]) if text else 'blank'}" for text, n in marks.most_common()), 4
            )
            first = column.rows[np.isnan(read[k]).argmax()]
            notes.append(
                f"Column {column.header!r} has {marks.total()} missing ({kinds}), first in row {first}."
            )
    values = {}
    for name, indices in places.items():
        empty = [body[k] for k in indices if np.isnan(read[k]).all()]
        if not empty:
            values[name] = np.column_stack([read[k] for k in indices])
        elif name in asked:
            raise empty[0].refuse(empty[0].cells[0], "is not a number, and nor is any cell below it.")
        else:
            notes.append(f"Column {empty[0].header!r} has no numbers, and is left out.")
    if not values:
        raise ValueError("It has no column of numbers to read, besides the time.")
    return values


def _joined(columns: list[Column]) -> Column:
    if len(columns) == 1:
        return columns[0]
    cells = [" ".join(map(tidy, row)) for row in zip(*(column.cells for column in columns), strict=True)]
    return Column(" and ".join(column.header for column in columns), "", cells, columns[0].rows)


def _in_order(
    stamp: Column, times: np.ndarray, values: dict[str, np.ndarray], sort: bool, repeated: str | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    def refuse(k: int, before: int, verb: str, advice: str) -> ValueError:
        other = f"{tidy(stamp.cells[before])!r} in row {stamp.rows[before]}"
        return ValueError(f"{stamp.place(k)}: {tidy(stamp.cells[k])!r} {verb} {other}. {advice}")

    for k in () if sort else np.flatnonzero(np.diff(times) < 0).tolist():
        summer = " If summer time ended, give timezone=." * bool(times[k] - times[k + 1] <= 3600)
        advice = "If the rows are only out of order, say sort=True. If the clock restarted, split the file."
        raise refuse(k + 1, k, "is earlier than", advice + summer * is_moment(stamp.cells[k]))
    order = np.argsort(times, kind="stable")
    new = np.append(True, np.diff(times[order]) > 0)
    for k in () if repeated else np.flatnonzero(~new).tolist():
        advice = 'Say repeated="first", "last" or "mean", or give dt= if the times are too coarse.'
        raise refuse(order[k], order[k - 1], "repeats", advice)
    if repeated == "mean":
        import pandas as pd

        return times[order[new]], {
            n: pd.DataFrame(v).groupby(times).mean().to_numpy() for n, v in values.items()
        }
    kept = order[np.roll(new, -1) if repeated == "last" else new]
    return times[kept], {name: column[kept] for name, column in values.items()}
