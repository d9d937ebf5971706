"""A column of numbers, dates or clock times as the time of each row."""

from __future__ import annotations

import contextlib
import re
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np

from recede.data.cells import Cell, Column, Numbers, fold, is_moment, tidy

_DAY = 86400.0
_SECONDS = {
    name: seconds
    for names, seconds in (
        ("us μs", 1e-6),
        ("ms msec millisecond milliseconds", 1e-3),
        ("s sec secs second seconds", 1.0),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days", _DAY),
    )
    for name in names.split()
}
_COUNTS = {"spreadsheet": _DAY, "unix ms": 1e-3}
_RUN_TOGETHER = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by the number of digits
_STAMP = re.compile(
    r"(?:(?P<date>.+?)(?:,? |T|_))??"
    r"(?P<sign>-)?(?P<a>\d+):(?P<b>[0-5]\d)(?::(?P<c>[0-5]\d))?(?P<part>[.,]\d+)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>(?:Z|UTC|GMT)?(?:(?P<side>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)",
    re.IGNORECASE,
)
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
_PLAIN_DATES = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%Y %b %d")


@dataclass(frozen=True)
class Clock:
    """The user's word on what the times mean."""

    time_format: str | None
    day_first: bool | None
    timezone: str | None
    time_unit: float | None

    def read(self, column: Column, numbers: Numbers, notes: list[str]) -> np.ndarray:
        """Numbers as they stand; dates and clock times counted from the earliest."""
        if self.time_format is None:
            counted = not any(map(is_moment, column.cells[:5]))
        else:
            counted = "%" not in self.time_format
        if counted:
            return self._counted(column, numbers)
        if self.time_format in (None, "%H:%M", "%M:%S"):
            seconds = self._stamps(column, notes)
        else:
            seconds = self._formatted(column, notes)
        return (seconds - seconds.min()) / (self.time_unit or 1.0)

    def _counted(self, column: Column, numbers: Numbers) -> np.ndarray:
        values, _ = numbers.read(column)
        for k in np.flatnonzero(np.isnan(values)).tolist():
            raise _not_a_time(column, column.cells[k])
        if self.time_format in _COUNTS:
            seconds = (values - values.min()) * _COUNTS[self.time_format]
            return seconds.round(3) / (self.time_unit or 1.0)
        if _unit_of(column) is None and self.time_format is None:
            _refuse_disguised_dates(column, values)
        return self.in_model_unit(column, values)

    def in_model_unit(self, column: Column, values: np.ndarray) -> np.ndarray:
        if self.time_unit is None:
            return values
        if (unit := _unit_of(column)) is None:
            raise ValueError(f"Column {column.header!r} states no unit of time, so time_unit= cannot apply.")
        return values * (unit / self.time_unit)

    def _formatted(self, column: Column, notes: list[str]) -> np.ndarray:
        import pandas as pd

        texts = [tidy(cell) for cell in column.cells]
        stamps = pd.to_datetime(texts, format=self.time_format, errors="coerce", utc=True)
        for k in np.flatnonzero(stamps.isna()).tolist():
            raise column.refuse(column.cells[k], f"does not match time_format={self.time_format!r}.")
        first = stamps[0].normalize()
        seconds = (stamps - first).total_seconds().to_numpy()
        if "%z" in str(self.time_format):
            return seconds
        return self._local(column, first.toordinal(), seconds, notes)

    def _stamps(self, column: Column, notes: list[str]) -> np.ndarray:
        dates, clocks, zoned = zip(*(self._stamp(column, cell) for cell in column.cells), strict=True)
        for kinds in (zoned, [bool(text) for text in dates]):
            if len(set(kinds)) > 1:
                odd = column.cells[kinds.index(not kinds[0])]
                raise column.refuse(odd, f"is not written like the first time, {tidy(column.cells[0])!r}.")
        seconds = np.array(clocks)
        if not dates[0]:
            steps = np.diff(seconds)
            midnight = (steps < -_DAY / 2) & (steps + _DAY <= 10 * steps.max(initial=60.0)) & (steps > -_DAY)
            return seconds + _DAY * np.append(0, np.cumsum(midnight))
        days = self._days(column, dates)
        seconds += (days - days[0]) * _DAY
        return seconds if zoned[0] else self._local(column, int(days[0]), seconds, notes)

    def _stamp(self, column: Column, cell: Cell) -> tuple[str, float, bool]:
        """The date as written, the seconds since its midnight, and whether those are in UTC."""
        text = tidy(cell)
        if not (found := _STAMP.fullmatch(text)):
            if ":" in text or not is_moment(text):
                raise _not_a_time(column, cell)
            return text, 0.0, False
        first, second, part = int(found["a"]), int(found["b"]), float("0." + (found["part"] or ".")[1:])
        if found["half"]:
            first = first % 12 + 12 * (found["half"].lower() == "pm")
        if found["date"] and (first > 24 or found["sign"] or (found["part"] and not found["c"])):
            raise _not_a_time(column, cell)
        if found["c"] or found["date"] or found["half"] or self.time_format == "%H:%M":
            seconds = 3600 * first + 60 * second + int(found["c"] or 0) + part
        elif found["part"] or self.time_format:
            seconds = 60 * first + second + part
        else:
            raise column.refuse(
                cell, 'may be hours or minutes. Say time_format="%H:%M" or time_format="%M:%S".'
            )
        if found["side"]:
            seconds -= int(found["side"] + "60") * (60 * int(found["hours"]) + int(found["minutes"] or 0))
        return found["date"] or "", -seconds if found["sign"] else seconds, bool(found["zone"])

    def _days(self, column: Column, dates: tuple[str, ...]) -> np.ndarray:
        """Each way to write a date is tried on all rows. Those that remain must agree on the time passed."""
        distinct = list(dict.fromkeys(dates))
        dotted = self.day_first is None and "." in distinct[0]
        formats = [*_PLAIN_DATES, *_DAY_FIRST * (self.day_first is not False)]
        formats += _MONTH_FIRST * (not self.day_first and not dotted)
        formats += ["%y %m %d"] * (self.day_first is None and not dotted)
        readings = [_ordinals(distinct, each) for each in formats]
        whole = [days for days in readings if len(days) == len(distinct)]
        if not whole:
            raise _not_a_time(column, column.cells[dates.index(distinct[max(map(len, readings))])])
        for other in whole[1:]:
            for k in np.flatnonzero(np.diff(other) != np.diff(whole[0])) + 1:
                raise column.refuse(
                    column.cells[dates.index(distinct[k])],
                    f"may be {date.fromordinal(whole[0][k]):%d %B %Y} or "
                    f"{date.fromordinal(other[k]):%d %B %Y}."
                    " Say day_first=True or day_first=False, or give time_format=.",
                )
        ordinals = dict(zip(distinct, whole[0], strict=True))
        return np.array([ordinals[text] for text in dates])

    def _local(self, column: Column, day: int, seconds: np.ndarray, notes: list[str]) -> np.ndarray:
        """Wall-clock times jump when summer time starts or ends."""
        if self.timezone is None:
            steps = np.diff(seconds)
            usual = np.median(steps) if len(steps) > 2 else np.nan
            night = ((day + seconds[1:] // _DAY) % 7 == 0) & (seconds[1:] % _DAY <= 4 * 3600 + usual)
            for k in np.flatnonzero(night & (np.abs(steps - usual - 3600) <= min(usual, 600)))[:1]:
                notes.append(
                    f"{column.place(k + 1)}: the clock skips an hour. If summer time began, give timezone=."
                )
            return seconds
        import pandas as pd

        stamps = pd.Timestamp(date.fromordinal(day)) + pd.to_timedelta(seconds, unit="s")
        try:
            local = stamps.tz_localize(self.timezone, ambiguous="infer")
        except Exception as error:  # pandas and its time zone libraries raise several types
            raise ValueError(
                f"Column {column.header!r} cannot be read with timezone={self.timezone!r}: {error}"
            ) from None
        return (local - local[0]).total_seconds().to_numpy()


def _unit_of(column: Column) -> float | None:
    """In seconds."""
    return _SECONDS.get(fold(column.unit), _SECONDS.get(re.split(r"[ _]", fold(column.header))[-1]))


def _ordinals(dates: list[str], spelling: str) -> list[int]:
    """As far as they can be read that way."""
    days = []
    with contextlib.suppress(ValueError):
        for text in dates:
            days.append(datetime.strptime(re.sub(r"[-/., ]+", " ", text).strip(), spelling).toordinal())
    return days


def _not_a_time(column: Column, cell: Cell) -> ValueError:
    return column.refuse(
        cell, "is not a time. Correct the row, or give time_format=, another column as time=, or dt=."
    )


def _refuse_disguised_dates(column: Column, values: np.ndarray) -> None:
    low, high, steps = values.min(), values.max(), np.diff(values)
    dated = re.search("date|datum|stamp", fold(column.header))
    if low > 25569 and high < 73050 and (dated or (len(steps) and np.median(np.abs(steps)) < 0.05)):
        meaning, option = "a spreadsheet's count of days", "spreadsheet"
    elif digits := _run_together(values):
        meaning, option = "a date with its digits run together", digits
    elif low > 1e12 and high < 4e12:
        meaning, option = "milliseconds since 1970", "unix ms"
    else:
        return
    raise column.refuse(
        column.cells[0],
        f'may be {meaning}. Say time_format="{option}", or time_format="number" if it is not.',
    )


def _run_together(values: np.ndarray) -> str | None:
    """The format of numbers such as 20240131 and 20240131235959, which jump at each month or minute."""
    spelling = _RUN_TOGETHER.get(len(f"{values[0]:.0f}"))
    try:
        dates = [datetime.strptime(f"{value:.0f}", spelling) for value in values[:100] if spelling]
    except ValueError:
        return None
    return spelling if dates and all(1970 <= each.year < 2100 for each in dates) else None
