"""What the user says of the unknowns and the readings, checked and turned into an inversion."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from recede.bounding.inversion import Inversion
from recede.bounding.translation import translate
from recede.data.matching import match
from recede.data.unknowns import unknowns
from recede.model.names import as_dict, listing, unknown
from recede.model.system import System
from recede.model.variables import numbers
from recede.problem.values import as_number

_ROUNDING = 2.0**-50  # covers the sum of a reading and its error, and their conversion from decimals
_FINEST = 2.0**-42  # of a value: the narrowest side that is still worth halving
_LARGEST = 1e100
_MOST_UNKNOWNS = 30


class Statement:
    """`labels` name the sides of `box`, and `groups` maps each name that the user gave to its labels."""

    def __init__(self, system: System, log: Any, box: Any, errors: Any, tol: Any, outliers: Any) -> None:
        self.system, self._experiment = system, match(system, log)
        self._read_box(_entries(box, "box", '{"k": (0, 2)}'))
        self._read_errors(_entries(errors, "errors", '{"y": 0.02}'))
        self.tol = (1e-4 if len(self.labels) <= 2 else 1e-3) if tol is None else as_number(tol, "tol")
        if not 1e-12 <= self.tol <= 1:
            raise ValueError(f"tol is a fraction of the box's width, from 1e-12 to 1, so not {self.tol:g}.")
        if isinstance(outliers, bool) or not isinstance(outliers, Integral):
            raise TypeError(f"outliers must be a whole number of readings, not {outliers!r}.")
        if not 0 <= int(outliers) < len(self._values):
            raise ValueError(
                f"outliers cannot be {outliers}: one of the {len(self._values)} reading(s) must count."
            )
        self.inversion = self._inversion(int(outliers))

    def _read_box(self, box: Mapping[str, Any]) -> None:
        system = self.system
        variables = system.p.variables | system.x.variables
        self.groups = unknowns(system, [self._experiment], box, "box", "bounded")
        sides = [_ends(pair, self.groups[name], f"box[{name!r}]") for name, pair in box.items()]
        self.labels = [label for labels in self.groups.values() for label in labels]
        if len(self.labels) > _MOST_UNKNOWNS:
            raise ValueError(f"box has {len(self.labels):,} unknowns, and the limit is {_MOST_UNKNOWNS}.")
        self.box = np.concatenate(sides)
        self.units = [
            variables[label if label in variables else label.rpartition("[")[0]].unit for label in self.labels
        ]

    def _read_errors(self, errors: Mapping[str, Any]) -> None:
        columns, bands = self._experiment.readings, {}
        for name, error in errors.items():
            if not isinstance(name, str):
                raise TypeError(f"errors goes by the names of the log's columns, not by {name!r}.")
            labels, what = self.system.quantity(name).labels, f"errors[{name!r}]"
            if not any(label in columns for label in labels):
                raise unknown(name, columns, "logged reading")
            for label, (low, high) in zip(labels, _band(error, labels, what), strict=True):
                if not low <= 0 <= high or low == high:
                    raise ValueError(
                        f"{what} is a positive bound, or a pair such as (-0.1, 0.2): the reading is "
                        f"from 0.1 below the true value to 0.2 above it. Got {error!r}."
                    )
                if label in bands:
                    raise ValueError(f"errors names {label!r} twice.")
                if label in columns:
                    bands[label] = low, high
        self._outputs, self.half_widths = tuple(bands), np.ptp(list(bands.values()), axis=1) / 2
        table = np.column_stack([columns[label] for label in bands])
        self._rows, self._columns = np.nonzero(~np.isnan(table))
        self._values = table[self._rows, self._columns]
        self._bands = np.array(list(bands.values()))[self._columns]
        if not len(self._values):
            raise ValueError(f"Every reading of {listing(map(repr, bands))} is missing from the log.")

    def _inversion(self, outliers: int) -> Inversion:
        system, experiment = self.system, self._experiment
        high, low = self._values - self._bands.T
        margin = _ROUNDING * (np.abs(self._values) + np.abs(self._bands).max(axis=1))
        arguments = [*system.x.labels, None, *system.u.labels, *system.p.labels]
        finest = np.maximum(_FINEST * np.abs(self.box).max(axis=1), 1 / _LARGEST)
        return Inversion(
            *translate(system, self._outputs),
            discrete=bool(system.discrete),
            start=system.x.value,
            scales=system.x.scale,
            unknowns=[arguments.index(label) for label in self.labels],
            times=np.ascontiguousarray(experiment.time),
            held=np.ascontiguousarray(np.hstack([experiment.u, experiment.p])),
            readings=np.column_stack(
                [self._rows, self._columns, low - margin, low + margin, high - margin, high + margin]
            ),
            outliers=outliers,
            resolution=np.maximum(self.tol * np.ptp(self.box, axis=1), finest),
            # With these degrees a product of two models takes under 200 multiplications, up to 8 unknowns.
            degree={1: 6, 2: 4, 3: 3, 4: 3}.get(len(self.labels), 2),
            precision=min(max(1e-5 * self.tol, 1e-14), 1e-8),
        )

    def reading(self, index: int) -> tuple[str, float, float]:
        """The label, the time and the value."""
        time = self._experiment.time[self._rows[index]]
        return self._outputs[self._columns[index]], float(time), float(self._values[index])


def _entries(given: Any, argument: str, example: str) -> dict[str, Any]:
    if not (values := as_dict(given, argument)):
        raise ValueError(f"{argument} is empty. Write, for example, {example}.")
    return values


def _ends(pair: Any, labels: list[str], what: str) -> np.ndarray:
    """A row (low, high) for each label."""
    if not isinstance(pair, list | tuple | np.ndarray) or getattr(pair, "ndim", 1) == 0 or len(pair) != 2:
        raise ValueError(f"Write {what} as (lower, upper), not {pair!r}.")
    ends = np.empty((len(labels), 2))
    for column, end in zip(ends.T, (numbers(end, f"Each end of {what}") for end in pair), strict=True):
        if end.shape not in ((), column.shape):
            raise ValueError(f"An end of {what} has {end.size} elements, not {len(labels)}.")
        column[:] = end
    if not (np.abs(ends) < _LARGEST).all():
        raise ValueError(f"{what} must be finite, not {pair!r}.")
    for k in np.flatnonzero(ends[:, 0] > ends[:, 1]):
        raise ValueError(f"{what} has lower end {ends[k, 0]:g} above upper end {ends[k, 1]:g}.")
    return ends


def _band(error: Any, labels: list[str], what: str) -> np.ndarray:
    """A tuple is (low, high). A list or an array has a bound for each element of a vector."""
    if isinstance(error, tuple) or (len(labels) == 1 and np.shape(error) == (2,)):
        return _ends(error, labels, what)
    bound = numbers(error, what)
    if (bound <= 0).any() or not np.isfinite(bound).all():
        raise ValueError(f"{what} must be positive and finite, not {error!r}.")
    return _ends((-bound, bound), labels, what)
