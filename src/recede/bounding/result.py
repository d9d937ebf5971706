"""The set of parameter values that fit a log, between two sets of boxes."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import TYPE_CHECKING, Any

import numpy as np

from recede.bounding.inversion import Paving, Verdict, hull_of
from recede.bounding.statement import Statement
from recede.display.tables import Table, as_html
from recede.model.names import listing, unknown
from recede.model.variables import numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ParameterBounds:
    """Every value in `inner` fits the readings, and every value that fits is in `inner` or `boundary`.

    Attributes:
        names: The unknowns, with a name for each element of a vector.
        inner: The boxes that are proven to fit, as an array with the axes (box, unknown, lower or upper).
        boundary: The undecided boxes, likewise.
        empty: Whether it is proven that no value fits.
        converged: Whether the hull was refined to the tolerance. If not, it is looser but still holds.
        conflict: If empty, `(name, time, value)` of the reading at which the contradiction is first proven.
        message: All that in words.
    """

    def __init__(
        self,
        statement: Statement,
        paving: Paving,
        converged: bool,
        message: str,
        conflict: tuple[str, float, float] | None = None,
    ) -> None:
        self.names = tuple(statement.labels)
        inner = paving.verdicts == Verdict.INNER
        self.inner, self.boundary = paving.boxes[inner], paving.boxes[~inner]
        self.inner.flags.writeable = self.boundary.flags.writeable = False
        self.empty = not len(paving.boxes)
        self.converged, self.message, self.conflict = converged, message, conflict
        self._hull, self._units = hull_of(paving.boxes), statement.units
        self._places: dict[str, Any] = {label: k for k, label in enumerate(self.names)}
        for name, labels in statement.groups.items():
            self._places.setdefault(name, [self.names.index(label) for label in labels])
        self._given = list(statement.groups)

    @property
    def hull(self) -> dict[str, tuple[Any, Any]]:
        """`{name: (lower, upper)}`, the smallest box around all the boxes. An empty set raises ValueError."""
        if self.empty:
            raise ValueError(f"There is no hull. {self.message}")
        ends = {name: self._hull[self._places[name]] for name in self._given}
        return {name: tuple(end.tolist() if end.ndim == 1 else end.T) for name, end in ends.items()}

    def contains(self, values: Mapping[str, Any]) -> bool:
        """False proves that these values do not fit. Unknowns that are left out may have any value."""
        if not isinstance(values, Mapping):
            raise TypeError(f"Give the values in a dict by name, not as {type(values).__name__}.")
        candidates = [self.inner, self.boundary]
        for name, value in values.items():
            if name not in self._places:
                raise unknown(name, self._given, "bounded parameter or state")
            places, point = (
                np.atleast_1d(self._places[name]),
                numbers(value, f"The value of {name!r}").ravel(),
            )
            if point.size != places.size or np.isnan(point).any():
                raise ValueError(f"The value of {name!r} must be {places.size} number(s), not {value!r}.")
            for k, x in zip(places, point, strict=True):
                candidates = [boxes[(boxes[:, k, 0] <= x) & (x <= boxes[:, k, 1])] for boxes in candidates]
        return any(map(len, candidates))

    def plot(
        self, names: Sequence[str] | None = None, *, path: str | os.PathLike[str] | None = None
    ) -> Figure:
        """Draws the boxes and their hull, projected on each pair of `names` (by default, the first four)."""
        from recede.bounding.plot import plot_paving

        if self.empty:
            raise ValueError(f"There is nothing to plot. {self.message}")
        names = self.names[:4] if names is None else [names] if isinstance(names, str) else names
        for name in (name for name in names if name not in self._places):
            raise unknown(name, self._given, "bounded parameter or state")
        if not (sides := [int(k) for name in names for k in np.atleast_1d(self._places[name])]):
            raise ValueError(f"names is empty. Choose from {listing(map(repr, self._given))}.")
        labels = [f"{self.names[k]} ({self._units[k]})" if self._units[k] else self.names[k] for k in sides]
        return plot_paving(self.inner[:, sides], self.boundary[:, sides], labels, path)

    def __repr__(self) -> str:
        ranges = listing(f"{name} in [{low}, {high}]" for name, low, high, _ in self._rows())
        return f"<ParameterBounds: {ranges}{'. ' if ranges else ''}{self.message}>"

    def _repr_html_(self) -> str:
        return as_html(
            [Table("Guaranteed bounds", ("", "lower", "upper", "unit"), self._rows(), self.message)]
        )

    def _rows(self) -> list[tuple[str, str, str, str]]:
        sides = () if self.empty else zip(self.names, self._hull, self._units, strict=True)
        return [(name, _outward(low, -1), _outward(high, 1), unit) for name, (low, high), unit in sides]


def _outward(value: float, direction: int) -> str:
    """Six digits, rounded so that what is printed still holds."""
    if (float(f"{value:.6g}") - value) * direction >= 0:
        return f"{value:.6g}"
    context = Context(prec=6, rounding=ROUND_CEILING if direction > 0 else ROUND_FLOOR)
    return f"{float(context.create_decimal_from_float(float(value))):.6g}"
