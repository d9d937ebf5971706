"""Numbers and weights as users write them, turned into checked, read-only arrays."""

import reprlib
from typing import Any

import casadi as ca
import numpy as np

from recede.model.variables import shaped_numbers


def frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def as_numbers(value: Any, what: str, allow_inf: bool = False) -> np.ndarray:
    """A read-only float copy of `value`, of whatever shape it has."""
    if isinstance(value, ca.SX | ca.MX):
        raise TypeError(f"{what} must be numbers, but it is the expression {value}.")
    array = shaped_numbers(value, what)
    if array.size == 0 or np.asarray(value).dtype == bool:
        raise TypeError(f"{what} must be a number or a list of numbers, not {reprlib.repr(value)}.")
    if not np.isfinite(array).all() and (not allow_inf or np.isnan(array).any()):
        rule = "must not be NaN" if allow_inf else "must be finite"
        raise ValueError(f"{what} {rule}, but it is {reprlib.repr(array.tolist())}.")
    return frozen(array)


def as_number(value: Any, what: str, allow_inf: bool = False) -> float:
    array = as_numbers(value, what, allow_inf)
    if array.size != 1:
        raise ValueError(f"{what} must be one number, but it has {array.size}.")
    return array.item()


def as_vector(value: Any, what: str, allow_inf: bool = False) -> np.ndarray:
    """A number, row or column as a 1-D array."""
    array = as_numbers(value, what, allow_inf)
    if array.ndim > 1 and max(array.shape) != array.size:
        raise ValueError(f"{what} must be a number or a vector, but it has shape {array.shape}.")
    return array.reshape(-1)


def fit_size(values: np.ndarray, size: int, what: str, advice: str = "") -> np.ndarray:
    """Give the last axis `size` entries; a single entry stands for all of them."""
    count = values.shape[-1]
    if count == size:
        return values
    if count == 1:
        return frozen(np.repeat(values, size, axis=-1))
    expected = "one" if size == 1 else f"one or {size}"
    raise ValueError(f"{what} has {count} values, but needs {expected}. {advice}".strip())


def as_weight(value: Any, what: str) -> np.ndarray:
    """The weight of a sum of squares: a non-negative vector or a positive semidefinite matrix."""
    weight = as_numbers(value, what)
    if weight.ndim < 2 or max(weight.shape) == weight.size:
        if weight.min() < 0:
            raise ValueError(f"{what} must not be negative, but it has the value {weight.min():g}.")
        return weight.reshape(-1)
    if weight.ndim > 2 or weight.shape[0] != weight.shape[1]:
        raise ValueError(f"{what} must be a number, a vector or a square matrix, not shape {weight.shape}.")
    unit, _ = _unit_diagonal(weight)
    if np.abs(unit - unit.T).max() > 1e-8:
        raise ValueError(f"{what} must be a symmetric matrix. (W + W.T) / 2 gives the same cost.")
    if np.linalg.eigvalsh(unit)[0] < -1e-8:
        raise ValueError(f"{what} must be positive semidefinite: as it is, some errors lower the cost.")
    return frozen((weight + weight.T) / 2)


def square_root(weight: np.ndarray) -> np.ndarray:
    """R of the same shape as the weight W, with R'R = W."""
    if weight.ndim == 1:
        return frozen(np.sqrt(weight))
    unit, scale = _unit_diagonal(weight)
    values, vectors = np.linalg.eigh(unit)
    return frozen((vectors * np.sqrt(values.clip(min=0))) @ vectors.T * scale)


def _unit_diagonal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take the units out, so that a small weight beside a huge one is not lost in rounding."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    divisor = np.where(scale > 0, scale, 1e-8 * scale.max() or 1e-8)
    return matrix / np.outer(divisor, divisor), scale
