"""Named variables, and the flat vectors that hold them."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from recede.model.names import listing, named_row, unknown

KINDS = {"x": "state", "z": "algebraic variable", "u": "input", "p": "parameter"}
OVER_TIME = "For values that change with time, give Schedule({time: value})."
_FLOAT = np.dtype(float)
_MOST_ELEMENTS = 100_000  # of one variable
_MOST_NUMBERS = 100_000_000


def numbers(value: Any, what: str) -> np.ndarray:
    """As `shaped_numbers`, with a single row or column flattened."""
    array = shaped_numbers(value, what)
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def shaped_numbers(value: Any, what: str) -> np.ndarray:
    """A new float array. Text, None and symbols are refused."""
    if hasattr(value, "to_casadi"):
        value = value.to_casadi()
    if isinstance(value, ca.DM):
        value = float(value) if value.is_scalar() else value.full()
    try:
        array = None if isinstance(value, ca.SX | ca.MX) else np.asarray(value)
    except Exception:  # ragged lists and lists of symbols: NumPy and CasADi raise several types
        array = None
    if array is None or array.dtype.kind not in "fiub":
        raise TypeError(f"{what} must be a number or an array of numbers, not {reprlib.repr(value)}.")
    if array.size > _MOST_NUMBERS:
        raise ValueError(f"{what} has {array.size:,} elements, and the limit is {_MOST_NUMBERS:,}.")
    if np.ma.is_masked(value):
        raise ValueError(f"{what} has masked (missing) elements.")
    return array.astype(float)


def element_labels(name: str, size: int, scalar: bool) -> list[str]:
    return [name] if scalar else [f"{name}[{i}]" for i in range(size)]


@dataclass(frozen=True, eq=False)
class Variable:
    """One declaration. NaN in `value` or `scale` means that the user gave none."""

    name: str
    kind: str
    slice: slice
    scalar: bool
    unit: str
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray
    signal: Callable[[float], Any] | None = None

    @property
    def size(self) -> int:
        return int(self.slice.stop - self.slice.start)

    @property
    def labels(self) -> list[str]:
        return element_labels(self.name, self.size, self.scalar)

    @classmethod
    def declare(
        cls,
        name: str,
        kind: str,
        start: int,
        value: Any,
        bounds: Any,
        unit: Any,
        scale: Any,
        size: Any = None,
    ) -> Variable:
        what = f"{KINDS[kind]} {name!r}"
        if not isinstance(unit, str | None):
            raise TypeError(f"The unit of {what} must be text, not {unit!r}.")
        if size is not None and (not isinstance(size, int | np.integer) or size < 1):
            raise ValueError(f"The size of {what} must be a positive integer, not {size!r}.")
        signal = value if kind == "p" and callable(value) else None
        if kind == "p" and isinstance(value, Mapping):
            raise TypeError(f"The value of {what} is a dict. {OVER_TIME}")
        given = value is not None or kind != "z"
        first = (
            numbers(signal(0.0) if signal else value, f"The value of {what}") if given else np.array(np.nan)
        )
        if first.ndim > 1 or first.size == 0:
            raise ValueError(f"The value of {what} must be a number or a vector, not of shape {first.shape}.")
        scalar, size = first.ndim == 0 and size is None, int(size or first.size)
        if size > _MOST_ELEMENTS:
            raise ValueError(f"The {what} has {size:,} elements, and the limit is {_MOST_ELEMENTS:,}.")
        labels = element_labels(name, size, scalar)
        first = _spread(first, size, f"The value of {what}")
        if given:
            require_finite(first, labels, KINDS[kind])
        lower, upper = checked_bounds(bounds, labels, what)
        typical = _spread(np.nan if scale is None else scale, size, f"The scale of {what}")
        if scale is not None and not (np.isfinite(typical) & (typical > 0)).all():
            raise ValueError(f"The scale of {what} must be positive and finite, not {scale!r}.")
        place = slice(start, start + size)
        return cls(name, kind, place, scalar, unit or "", first, lower, upper, typical, signal)

    def check(self, value: Any) -> np.ndarray:
        """`value` as a finite vector of this variable's size."""
        what = f"The value of {KINDS[self.kind]} {self.name!r}"
        array = numbers(value, what)
        if array.ndim > 1 or array.size != self.size:
            given = f"shape {array.shape}" if array.ndim > 1 else array.size
            raise ValueError(f"{what} must have {self.size} element(s), not {given}.")
        array = array.reshape(self.size)
        if not np.isfinite(array).all():
            require_finite(array, self.labels, KINDS[self.kind])
        return array

    def with_value(self, value: Any) -> Variable:
        signal = value if self.kind == "p" and callable(value) else None
        if self.kind == "p" and isinstance(value, Mapping):
            raise TypeError(f"The value of parameter {self.name!r} is a dict. {OVER_TIME}")
        return replace(self, value=self.check(signal(0.0) if signal else value), signal=signal)


def require_finite(values: np.ndarray, labels: list[str], kind: str) -> None:
    for k in np.flatnonzero(~np.isfinite(values)):
        raise ValueError(f"The value of {kind} {labels[k]!r} is {values[k]}; it must be finite.")


def _spread(value: Any, size: int, what: str) -> np.ndarray:
    array = numbers(value, what)
    if array.shape not in ((), (size,)):
        raise ValueError(f"{what} has {array.size} elements, but the variable has {size}.")
    return np.full(size, array)


def checked_bounds(bounds: Any, labels: list[str], what: str) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, list) and any(isinstance(pair, tuple) for pair in bounds):
        raise ValueError(
            f"Write the bounds of {what} as (lower, upper), each a number or a list, "
            "not as a pair for each element."
        )
    try:
        low, high = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ValueError(
            f"Write the bounds of {what} as (lower, upper), with None for no bound; got {bounds!r}."
        ) from None
    sides = []
    for side, value, absent in (("lower", low, -np.inf), ("upper", high, np.inf)):
        if isinstance(value, list | tuple):
            value = [absent if item is None else item for item in value]
        sides.append(_spread(absent if value is None else value, len(labels), f"The {side} bound of {what}"))
        if (np.isnan(sides[-1]) | (sides[-1] == -absent)).any():
            raise ValueError(f"The {side} bound of {what} is {value}. Write None for no bound.")
    lower, upper = sides
    for k in np.flatnonzero(lower > upper):
        raise ValueError(
            f"{labels[k]!r} has lower bound {lower[k]:g} above upper bound {upper[k]:g}. "
            "Write bounds as (lower, upper)."
        )
    return lower, upper


class Layout:
    """The variables of one kind, stacked in order of declaration."""

    def __init__(self, kind: str, variables: Iterable[Variable], symbol: ca.SX) -> None:
        self.kind = KINDS[kind]
        self.symbol = symbol
        self.variables = {variable.name: variable for variable in variables}
        self.labels = [label for variable in self.variables.values() for label in variable.labels]
        self.size = len(self.labels)
        self.known: dict[str, str] = {}  # the kind of every name in the model
        self.value, self.lower, self.upper, self.scale = (
            np.concatenate([np.empty(0), *(getattr(variable, field) for variable in self.variables.values())])
            for field in ("value", "lower", "upper", "scale")
        )
        self._shape = (self.size,)
        self._all_scalar = all(variable.scalar for variable in self.variables.values())
        self._places = {
            name: (v.slice.start, None) if v.scalar else (v.slice, (v.size,))
            for name, v in self.variables.items()
        }

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "symbol": None}  # the System that owns it makes new symbols

    def freeze(self) -> None:
        for array in (self.value, self.lower, self.upper, self.scale):
            array.flags.writeable = False

    def pack(self, values: Any, default: np.ndarray | None = None) -> np.ndarray:
        """A new, checked vector from a mapping by name or an array in order of declaration.

        Names left out take their values from `default`; without one they are an error.
        """
        # The usual inputs take a short cut. Anything doubtful falls through to the path that explains itself.
        packed = None
        if type(values) is np.ndarray:
            if values.shape == self._shape and values.dtype == _FLOAT:
                packed = values.copy()
        elif type(values) is dict and len(values) == len(self._places):
            packed = np.empty(self.size)
            for name, (place, shape) in self._places.items():
                value = values.get(name)
                if shape is None:
                    if not (isinstance(value, (float, int)) and math.isfinite(value)):
                        return self._pack_checked(values, default)
                elif not (type(value) is np.ndarray and value.shape == shape and value.dtype == _FLOAT):
                    return self._pack_checked(values, default)
                packed[place] = value
            if self._all_scalar:
                return packed
        if packed is not None and 0 not in np.isfinite(packed).tobytes():
            return packed
        return self._pack_checked(values, default)

    def _pack_checked(self, values: Any, default: np.ndarray | None) -> np.ndarray:
        values = named_row(values)
        if self.kind == "input" and isinstance(getattr(values, "u", None), Mapping):
            raise TypeError(f"The inputs are wanted, not a whole {type(values).__name__}. Pass its .u.")
        if not isinstance(values, Mapping):
            array = numbers(values, f"The {self.kind}s ({listing(self.variables)}), unless given by name,")
            if array.ndim > 1 or array.size != self.size:
                given = f"shape {array.shape}" if array.ndim > 1 else array.size
                raise ValueError(
                    f"The {self.kind}s ({listing(self.labels)}) need {self.size} value(s), not {given}."
                )
            array = array.reshape(self.size)
            require_finite(array, self.labels, self.kind)
            return array
        packed = np.empty(self.size) if default is None else np.array(default, dtype=float)
        for name, value in values.items():
            if name not in self.variables:
                if name in self.known:
                    raise ValueError(
                        f"There is no {self.kind} named {name!r}: that is the model's {self.known[name]}. "
                        f"Choose from {listing(map(repr, self.variables))}."
                    )
                raise unknown(name, self.variables, self.kind)
            variable = self.variables[name]
            packed[variable.slice] = variable.check(value)
        if default is None and len(values) < len(self.variables):
            missing = listing(repr(name) for name in self.variables if name not in values)
            raise ValueError(f"No value was given for {self.kind} {missing}.")
        return packed

    def unpack(self, array: np.ndarray) -> dict[str, Any]:
        """Split the last axis by name. A scalar variable loses that axis. Arrays are views of `array`."""
        if array.ndim > 1:
            return {name: array[..., place] for name, (place, _) in self._places.items()}
        if self._all_scalar:
            return dict(zip(self._places, array.tolist(), strict=False))
        return {
            name: array[place] if shape else float(array[place])
            for name, (place, shape) in self._places.items()
        }
