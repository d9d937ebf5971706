"""When the samples fall."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from threading import Event
from typing import NamedTuple

# On Linux and macOS, `time.monotonic` stands still in a suspension. Windows has neither of these.
_COUNTER = getattr(time, "CLOCK_BOOTTIME", getattr(time, "CLOCK_MONOTONIC", None))


class Clock:
    """Seconds that never jump, for the samples, and seconds since 1970, for the records."""

    def now(self) -> float:
        """They go on while the machine is suspended, as the plant does."""
        return time.monotonic() if _COUNTER is None else time.clock_gettime(_COUNTER)

    def wall(self) -> float:
        return time.time()

    def wait(self, event: Event, until: float) -> bool:
        """Whether the event was set by then."""
        while (left := until - self.now()) > 0 and not event.wait(min(left, 0.25)):
            pass  # short waits let Ctrl-C through on Windows
        return event.is_set()

    sleep = wait


class Stamp(NamedTuple):
    time: float  # of the model
    wall: float


class Grid:
    """Each instant is counted from the first, so delays do not add up."""

    def __init__(self, clock: Clock, dt: float, period: float, start: float, past: Iterable[Stamp]) -> None:
        """The model's time goes on from the `past` stamps of earlier runs, by the time that has gone by."""
        self._clock, self._dt, self.period = clock, dt, period
        self._first, self._index, wall = clock.now(), 0, clock.wall()
        later = (s.time + dt * max(1, round((wall - s.wall) / period)) for s in past)
        self._start = max(later, default=start)

    @property
    def instant(self) -> float:
        return self._first + self._index * self.period

    @property
    def time(self) -> float:
        return self._start + self._index * self._dt

    @property
    def time_after(self) -> float:
        return self._start + (self._index + 1) * self._dt

    @property
    def stamp(self) -> Stamp:
        return Stamp(self.time, self._clock.wall() - (self._clock.now() - self.instant))

    def advance(self) -> None:
        self._index += 1

    def skip(self, grace: float) -> int:
        """Moves past the instants that are `grace` seconds old or more, and returns their number."""
        count = max(0, math.floor((self._clock.now() - self.instant - grace) / self.period) + 1)
        self._index += count
        return count
