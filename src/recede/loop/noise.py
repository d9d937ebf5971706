"""What a simulated sensor does to the true value."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from recede.loop.wiring import by_name
from recede.model.names import unknown
from recede.problem.values import as_vector, fit_size


class Bounded:
    """An error drawn evenly from ±`limit`, or with two arguments from `limit` up to `upper`.

    The error is the reading minus the true value. Use it in `simulate(noise={name: Bounded(0.05)})`.
    """

    def __init__(self, limit: Any, upper: Any = None, /) -> None:
        first = as_vector(limit, "The limit of a Bounded error")
        if upper is None and first.min() < 0:
            raise ValueError(f"Bounded({limit!r}) is negative. Write Bounded(size) or Bounded(lower, upper).")
        last = first if upper is None else as_vector(upper, "The upper limit of a Bounded error")
        size = max(len(first), len(last))
        self._lower = fit_size(-first if upper is None else first, size, "The lower limit of a Bounded error")
        self._upper = fit_size(last, size, "The upper limit of a Bounded error")
        if (self._lower > self._upper).any():
            raise ValueError(f"Bounded({limit!r}, {upper!r}) has its lower limit above its upper limit.")

    def __repr__(self) -> str:
        return f"Bounded({self._lower.squeeze().tolist()}, {self._upper.squeeze().tolist()})"


class Rounded:
    """A reading rounded to the nearest multiple of `step`, so its error is at most half of that.

    `noise`, a standard deviation or a `Bounded` error, is added before the rounding.
    """

    def __init__(self, step: Any, *, noise: Any = 0.0) -> None:
        self._step = as_vector(step, "The step of a Rounded reading")
        if self._step.min() <= 0:
            raise ValueError(f"The step of a Rounded reading must be positive, not {step!r}.")
        if not isinstance(noise, Bounded):
            as_vector(noise, "The noise of a Rounded reading")
        self._noise = noise

    def __repr__(self) -> str:
        return f"Rounded({self._step.squeeze().tolist()}, noise={self._noise!r})"


class Noise:
    """The errors of stacked readings. `places` says where each name is among them."""

    def __init__(self, places: Mapping[str, slice], noise: Any, noun: str) -> None:
        size = max(place.stop for place in places.values())
        self._table = np.zeros((4, size))
        self._errors = np.zeros((0, size))
        for name, value in by_name(noise, "noise").items():
            if name not in places:
                advice = " Noise on anything but a state needs estimator=." if noun == "state" else ""
                raise ValueError(f"{unknown(name, list(places), noun)}{advice}")
            what, place = f"The noise on {name}", places[name]
            step, value = (value._step, value._noise) if isinstance(value, Rounded) else (0.0, value)
            parts = (0.0, value._lower, value._upper) if isinstance(value, Bounded) else (value, 0.0, 0.0)
            for row, part in zip(self._table, (*parts, step), strict=True):
                row[place] = fit_size(as_vector(part, what), place.stop - place.start, what)
            if (least := self._table[0].min()) < 0:
                raise ValueError(f"{what} is a standard deviation, so it cannot be {least:g}.")
        self._rounded = np.flatnonzero(self._table[3])

    @property
    def present(self) -> np.ndarray:
        """For each reading, whether it can differ from the truth."""
        return np.asarray(self._table.any(axis=0))

    def draw(self, generator: np.random.Generator, samples: int, correlation: Any = None) -> None:
        """For every sample at once, so that controllers compared on one seed meet the same noise."""
        std, lower, upper, _ = self._table
        normal = generator.standard_normal((samples, len(std)))
        self._errors = std * (normal if correlation is None else normal @ np.linalg.cholesky(correlation).T)
        if lower.any() or upper.any():
            from scipy.special import ndtr

            self._errors += np.clip(lower + (upper - lower) * ndtr(normal), lower, upper)

    def read(self, truth: np.ndarray, sample: int) -> np.ndarray:
        reading = truth + self._errors[sample]
        if len(self._rounded):
            step = self._table[3, self._rounded]
            reading[self._rounded] = np.round(reading[self._rounded] / step) * step
        return reading
