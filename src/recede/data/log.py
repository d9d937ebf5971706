"""Measured values against time."""

from __future__ import annotations

import contextlib
import reprlib
from collections.abc import Iterator, KeysView, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from recede.model.names import UnknownName, listing, unknown
from recede.model.variables import element_labels

if TYPE_CHECKING:
    import pandas as pd


class Log:
    """Inputs, readings and measured disturbances by their names in a model, with a row for each time.

    A row's inputs are held until the next row. A missing value is None or NaN. Times must increase, evenly or
    not; dates become seconds since the first row. A vector has a column for each element.

    `log[name]` is a read-only column, `log[100:500]` a log of those rows, and `len(log)` counts the rows.
    """

    def __init__(self, time: Any, values: Mapping[str, Any], *, units: Mapping[str, str] | None = None):
        if not hasattr(values, "items"):
            raise TypeError(f"Give a log's values in a dict by name, not as {type(values).__name__}.")
        self._time = _times(time)
        self._values: dict[str, np.ndarray] = {}
        for name, column in values.items():
            if not isinstance(name, str):
                raise TypeError(f"The name of a column must be text, not {name!r}.")
            if name == "time":
                raise ValueError("The name 'time' belongs to the log's first argument. Leave it out here.")
            self._values[name] = _column(name, column, self._time)
        self._units = {name: (units or {}).get(name, "") for name in self._values}

    @property
    def time(self) -> np.ndarray:
        """The instant of each row."""
        return self._time

    @property
    def units(self) -> Mapping[str, str]:
        """As the file gave them. They convert nothing."""
        return MappingProxyType(self._units)

    def keys(self) -> KeysView[str]:
        """The names that can be looked up."""
        return self._values.keys()

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __len__(self) -> int:
        return len(self._time)

    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...
    @overload
    def __getitem__(self, key: slice) -> Log: ...
    def __getitem__(self, key: str | slice) -> np.ndarray | Log:
        if isinstance(key, slice):
            return Log(self._time[key], {n: v[key] for n, v in self._values.items()}, units=self._units)
        if not isinstance(key, str):
            raise TypeError(f"A log is read by name or by a slice of rows, not by {key!r}.")
        if key not in self._values:
            raise UnknownName(str(unknown(key, self._values, "column")))
        return self._values[key]

    def __repr__(self) -> str:
        span = f"{len(self)} rows from time {self._time[0]:g} to {self._time[-1]:g}"
        return f"<Log: {span} of {listing(self._values) or 'nothing'}>"

    def to_pandas(self) -> pd.DataFrame:
        """A table indexed by time, with a column for each element."""
        import pandas as pd

        return pd.DataFrame(elements(self), index=pd.Index(self._time, name="time"))


def elements(log: Log) -> dict[str, np.ndarray]:
    """One-dimensional columns, by labels such as "T" and "c[2]"."""
    columns: dict[str, np.ndarray] = {}
    for name in log:
        table = log[name].reshape(len(log), -1)
        columns.update(zip(element_labels(name, table.shape[1], log[name].ndim == 1), table.T, strict=True))
    return columns


def _floats(values: Any, what: str) -> np.ndarray:
    array = None
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if hasattr(values, "to_numpy") and np.asarray(values).dtype == object:
            values = values.to_numpy(dtype=object, na_value=None)
        raw = np.asanyarray(values)
        if raw.dtype.kind in "fiub" or (
            raw.dtype == object and not any(isinstance(v, str) for v in raw.flat)
        ):
            array = np.array(np.ma.filled(raw.astype(float), np.nan))
    if array is None:
        raise TypeError(f"{what} must hold numbers, not {reprlib.repr(values)}. read_log can read text.")
    array.flags.writeable = False
    return array


def _times(time: Any) -> np.ndarray:
    if getattr(getattr(time, "dtype", None), "kind", "") in ("M", "m") and len(time):
        stamps = np.asarray(getattr(time, "values", time))
        time = (stamps - stamps[0]) / np.timedelta64(1, "s")
    times = _floats(time, "The time of a log")
    if times.ndim != 1 or not times.size:
        raise ValueError(
            f"The time of a log must be a vector of one row or more, not of shape {times.shape}."
        )
    for row in np.flatnonzero(~np.isfinite(times)):
        raise ValueError(f"time[{row}] is {times[row]}. Every row of a log needs a time.")
    for row in np.flatnonzero(np.diff(times) <= 0) + 1:
        raise ValueError(
            f"Times must increase, but time[{row}] = {times[row]:.12g} follows {times[row - 1]:.12g}."
        )
    return times


def _column(name: str, values: Any, time: np.ndarray) -> np.ndarray:
    column = _floats(values, f"Column {name!r}")
    if column.ndim not in (1, 2) or len(column) != len(time) or not column.size:
        raise ValueError(
            f"Column {name!r} needs a row for each of the {len(time)} times, not {column.shape}."
        )
    for row in np.nonzero(np.isinf(column))[0]:
        raise ValueError(f"Column {name!r} is infinite at time {time[row]:g}. Write NaN for a missing value.")
    return column
