"""What is measured and how well, and readings as users pass them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from recede.estimation.noise import members, read_root
from recede.model.names import as_dict, listing, named_row, unknown
from recede.model.system import Quantity, System
from recede.model.variables import numbers

_MOST_PATTERNS = 256


class Sensors:
    """Readings are stacked in the order of the user's dict. NaN stands for a missing one."""

    def __init__(self, system: System, sensors: Any) -> None:
        self._system = system
        self.quantities: dict[str, Quantity] = {}
        self.slices: dict[str, slice] = {}
        self.labels: list[str] = []
        for key in as_dict(sensors, "sensors"):
            for quantity in map(system.quantity, members(key)):
                if quantity.name in self.quantities:
                    raise ValueError(
                        f"sensors names {quantity.name} twice. For a second sensor, add a model.output."
                    )
                self.quantities[quantity.name] = quantity
                self.slices[quantity.name] = slice(len(self.labels), len(self.labels) + quantity.size)
                self.labels += quantity.labels
        self.size = len(self.labels)
        if not self.size:
            raise ValueError("sensors is empty. Give {name: standard deviation} for what is measured.")
        root, _ = read_root(sensors, "sensors", self.size, self.locate)
        self.deviations = np.linalg.norm(root, axis=1)
        if not self.deviations.all():
            label = self.labels[self.deviations.argmin()]
            raise ValueError(f"The standard deviation of {label} in sensors must be positive.")
        if root.shape[1] < self.size:
            raise ValueError("A covariance matrix in sensors is singular: no readings are free of error.")
        self.correlation = root @ root.T / np.outer(self.deviations, self.deviations)
        self.correlated = bool(abs(np.tril(self.correlation, -1)).max() > 1e-14)
        self.missing = np.full(self.size, np.nan)
        self._scalars = {name: self.slices[name].start for name, q in self.quantities.items() if q.size == 1}
        self._weights: dict[bytes, np.ndarray] = {}

    def _name(self, key: Any) -> str:
        name = self._system.name_of(key)
        if name not in self.slices:
            raise unknown(name, self.slices, "sensor")
        return name

    def locate(self, key: Any) -> tuple[list[str], list[int]]:
        where = self.slices[self._name(key)]
        return self.labels[where], list(range(where.start, where.stop))

    def pack(self, y: Any) -> np.ndarray:
        """A new vector, from a dict by name or an array."""
        reading = self.missing.copy()
        if type(y) is not dict:
            if type(y) is not np.ndarray:
                y = named_row(y)
            if not isinstance(y, Mapping):
                return reading if y is None else _values(y, self.labels)
        for key, value in y.items():
            if (
                isinstance(value, float)
                and type(key) is str
                and key in self._scalars
                and not math.isinf(value)
            ):
                reading[self._scalars[key]] = value
            else:
                labels, places = self.locate(key)
                if value is not None:
                    reading[places] = _values(value, labels)
        return reading

    def unpack(self, values: np.ndarray) -> dict[str, Any]:
        return {
            name: float(values[where.start]) if self.quantities[name].scalar else values[where].copy()
            for name, where in self.slices.items()
        }

    def weights(self, absent: np.ndarray) -> np.ndarray:
        """What whitens the errors, in standard deviations, of the readings that are present.

        It is a diagonal, or with correlation a matrix by columns.
        """
        key = absent.tobytes()
        if key not in self._weights:
            if len(self._weights) >= _MOST_PATTERNS:
                self._weights.clear()
            weights = 1.0 - absent
            if self.correlated:
                part, weights = np.ix_(~absent, ~absent), np.zeros((self.size, self.size))
                weights[part] = np.linalg.inv(np.linalg.cholesky(self.correlation[part])).T
            self._weights[key] = weights.ravel()
        return self._weights[key]


def _values(value: Any, labels: list[str]) -> np.ndarray:
    if type(value) is np.ndarray and value.dtype == float and value.shape == (len(labels),):
        array = value.copy()
    else:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
            value = [np.nan if item is None else item for item in value]
        array = numbers(value, f"The reading of {listing(labels, 3)}")
        if array.ndim == 0 and np.isnan(array):
            return np.full(len(labels), np.nan)
        if array.ndim > 1 or array.size != len(labels):
            given = f"shape {array.shape}" if array.ndim > 1 else array.size
            raise ValueError(f"The reading of {listing(labels)} needs {len(labels)} value(s), not {given}.")
    if 1 in (infinite := np.isinf(array)).tobytes():
        raise ValueError(
            f"The reading of {labels[infinite.argmax()]} is infinite. Write None or NaN for a missing one."
        )
    return array.reshape(len(labels))
