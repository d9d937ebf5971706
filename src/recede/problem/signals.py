"""Set points, limits and parameters that may change with time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from recede.problem.values import as_number, as_numbers, as_vector, fit_size, frozen

_USE_SCHEDULE = "For values that change with time, write Schedule({time: value})."


class Schedule:
    """A value that changes in steps: `Schedule({0: 1.0, 10: 1.5})` is 1.0 before time 10, then 1.5.

    Values are numbers or vectors. The last one is held for ever, and the first one also applies before
    its time. Call the schedule with a time, or an array of times, to read it.
    """

    def __init__(self, values: Mapping[Any, Any], /) -> None:
        if not hasattr(values, "items"):
            raise TypeError(f"Schedule takes a dict of {{time: value}}, not a {type(values).__name__}.")
        rows = [(as_number(time, "A time in a Schedule"), value) for time, value in values.items()]
        if not rows:
            raise ValueError("A Schedule needs at least one {time: value} entry.")
        rows.sort(key=lambda row: row[0])
        names = [f"The Schedule's value at time {time:g}" for time, _ in rows]
        levels = [as_vector(row[1], name, allow_inf=True) for row, name in zip(rows, names, strict=True)]
        size = max(map(len, levels))
        self._times = np.array([time for time, _ in rows])
        self._values = frozen(np.array([fit_size(v, size, n) for v, n in zip(levels, names, strict=True)]))
        switches, gaps = self._times[1:], np.diff(self._times)
        if (gaps == 0).any():
            raise ValueError(f"The Schedule has two values for time {switches[gaps == 0][0]:g}.")
        # A clock that misses a switch by rounding must still meet it. The cap keeps the
        # allowance far below a sample when times are large, as seconds since 1970 are.
        slack = np.minimum(1e-9 * np.maximum(abs(switches), gaps), np.maximum(1e-6, 1e-13 * abs(switches)))
        slack = np.minimum(slack, gaps.min(initial=np.inf) / 4)
        self._early, self._late = switches - slack, switches + slack

    def __call__(self, time: Any) -> Any:
        values = self._values[self._rows(as_numbers(time, "The time", allow_inf=True))]
        if values.shape[-1] > 1:
            return values.copy()
        return values.item() if values.ndim == 1 else values[..., 0]

    def __repr__(self) -> str:
        return f"Schedule({ {time: self(time) for time in self._times.tolist()} })"

    def _rows(self, times: np.ndarray, before: bool = False) -> np.ndarray:
        return self._late.searchsorted(times, "left") if before else self._early.searchsorted(times, "right")


def as_source(value: Any, what: str, allow_inf: bool = False) -> np.ndarray | Callable[[float], Any]:
    """Check a signal as far as is possible without knowing its size."""
    if isinstance(value, Schedule):
        if not allow_inf and not np.isfinite(value._values).all():
            raise ValueError(f"{what} must be finite, but it is {value}.")
        return value
    if isinstance(value, Mapping):
        raise TypeError(f"{what} is a dict. {_USE_SCHEDULE}")
    return value if callable(value) else as_vector(value, what, allow_inf)


@dataclass(frozen=True, eq=False)
class Signal:
    """A vector of known size at every time."""

    size: int
    what: str
    allow_inf: bool
    source: Callable[[float], Any] | None  # None for a constant
    levels: np.ndarray | None  # a row for each value it takes; None for a function, where that is unknown

    @classmethod
    def of(cls, value: Any, size: int, what: str, allow_inf: bool = False) -> Signal:
        """From a number, vector, function of time or Schedule. `what` begins the error messages."""
        if isinstance(value, float) and value - value == 0:  # the usual update, at every sample
            return cls(size, what, allow_inf, None, frozen(np.full((1, size), value)))
        source = as_source(value, what, allow_inf)
        if isinstance(source, np.ndarray):
            return cls(size, what, allow_inf, None, fit_size(source, size, what, _USE_SCHEDULE)[None])
        if isinstance(source, Schedule):
            levels = fit_size(source._values, size, what)
            return cls(size, what, allow_inf, source if len(levels) > 1 else None, levels)
        return cls(size, what, allow_inf, source, None)

    @property
    def constant(self) -> bool:
        return self.source is None

    def is_always(self, value: Any) -> bool:
        """Whether it is a constant with this very number or vector."""
        if self.source is not None or self.levels is None:
            return False
        return self.levels[0].tolist() == ([value] if isinstance(value, float) else np.ravel(value).tolist())

    @property
    def switches(self) -> np.ndarray:
        """The times at which it is known to jump."""
        return self.source._times[1:] if isinstance(self.source, Schedule) else np.empty(0)

    def sample(self, times: Any, before: bool = False) -> np.ndarray:
        """A new array with a row per time. `before` takes the left limit at a Schedule's switch."""
        if self.levels is None:
            values = np.empty((len(times), self.size))
            for row, time in enumerate(times):
                values[row] = self._call(float(time))
            return values
        if isinstance(self.source, Schedule):
            return self.levels[self.source._rows(times, before)]
        return self.levels.repeat(len(times), axis=0)

    def _call(self, time: float) -> float | np.ndarray:
        value = self.source(time) if self.source is not None else None
        if isinstance(value, float) and value - value == 0:
            return value
        what = f"{self.what} at time {time:g}"
        return fit_size(as_vector(value, what, self.allow_inf), self.size, what)


def check_order(lower: np.ndarray, upper: np.ndarray, what: str, times: Any = None) -> None:
    """Refuse limits (a row per time) that no value can meet."""
    wrong = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        low, high = lower[row, column], upper[row, column]
        where = f" in element {column}" if wrong.shape[1] > 1 else ""
        where += "" if times is None or not np.isfinite(times[row]) else f" at time {times[row]:g}"
        raise ValueError(
            f"{what} has lower {low:g} and upper {high:g}{where}, which no value can meet. "
            "Write limits as (lower, upper)."
        )


def check_limits(lower: Signal, upper: Signal, what: str) -> None:
    """`check_order` at all times; a function of time can only be checked when it is sampled."""
    if lower.levels is None or upper.levels is None:
        return
    if lower.constant and upper.constant:
        check_order(lower.levels, upper.levels, what)
    else:
        times = np.concatenate([[-np.inf], np.union1d(lower.switches, upper.switches)])
        check_order(lower.sample(times), upper.sample(times), what, times)
