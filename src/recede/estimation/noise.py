"""Standard deviations, covariances and bounds of noise, as users write them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from recede.model.names import as_dict, listing
from recede.model.variables import checked_bounds
from recede.problem.values import as_numbers, as_vector, fit_size

# From a key of the user's dict to the labels of its elements and their places in a stacked vector.
Locate = Callable[[Any], tuple[list[str], list[int]]]


def members(key: Any) -> tuple[Any, ...]:
    """A tuple as a key gives several quantities one covariance matrix."""
    return key if isinstance(key, tuple) and key else (key,)


def _located(values: Any, argument: str, locate: Locate) -> Iterator[tuple[list[str], list[int], Any]]:
    seen: set[int] = set()
    for key, value in as_dict(values, argument).items():
        labels, places = [], []
        for member in members(key):
            for label, place in zip(*locate(member), strict=True):
                if place in seen:
                    raise ValueError(f"{argument} names {label} twice.")
                seen.add(place)
                labels.append(label)
                places.append(place)
        yield labels, places, value


def read_root(values: Any, argument: str, size: int, locate: Locate) -> tuple[np.ndarray, np.ndarray]:
    """G with G G' the covariance and a column for each source of noise, and which elements were named."""
    columns, named = [np.zeros((size, 0))], np.zeros(size, bool)
    for labels, places, value in _located(values, argument, locate):
        block = _root(value, len(places), f"{listing(labels, 3)} in {argument}")
        columns.append(np.zeros((size, block.shape[1])))
        columns[-1][places], named[places] = block, True
    return np.hstack(columns), named


def read_bounds(values: Any, argument: str, deviations: np.ndarray, locate: Locate) -> np.ndarray:
    """The lower and the upper bounds, in standard deviations."""
    sides = np.array([[-np.inf], [np.inf]]).repeat(len(deviations), axis=1)
    for labels, places, value in _located(values, argument, locate):
        if not deviations[places].all():
            raise ValueError(f"{argument} bounds the noise on {listing(labels, 3)}, which has none.")
        what = f"the noise on {listing(labels, 3)} in {argument}"
        sides[:, places] = np.array(checked_bounds(value, labels, what)) / deviations[places]
    return sides


def _root(value: Any, size: int, where: str) -> np.ndarray:
    what = f"The standard deviation of {where}"
    array = as_numbers(value, what)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        deviations = fit_size(as_vector(array, what), size, what)
        if deviations.min() < 0:
            raise ValueError(f"{what} cannot be {deviations.min():g}.")
        return np.diag(deviations)[:, deviations > 0]
    return covariance_root(array, size, f"The covariance matrix of {where}")


def covariance_root(array: np.ndarray, size: int, what: str) -> np.ndarray:
    if len(array) != size:
        raise ValueError(f"{what} must be {size} by {size}, not {len(array)} by {len(array)}.")
    deviations = np.sqrt(abs(np.diag(array)))
    units = np.where(deviations > 0, deviations, 1e-8 * deviations.max() or 1e-100)
    correlation = array / np.outer(units, units)
    values, vectors = np.linalg.eigh(correlation)
    if abs(correlation - correlation.T).max() > 1e-8 or values[0] < -1e-8:
        raise ValueError(f"{what} must be symmetric and positive semidefinite.")
    kept = values > 1e-14
    return deviations[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def triangular(root: np.ndarray) -> np.ndarray:
    """The square, lower triangular root of the same covariance."""
    padded = np.vstack([root.T, np.zeros((len(root), len(root)))])
    return np.ascontiguousarray(np.transpose(np.linalg.qr(padded, mode="r")))
