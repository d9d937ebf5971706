"""The plans of a run: which are kept, and how they are laid out in a file."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_BUDGET = 16_000_000  # bytes
_OVERHEAD = 1000  # of the Python objects in a plan
_AXES = 3  # steps, elements, scenarios


class Keeper:
    """Keeps every plan, or past the budget every second, fourth, ... one."""

    def __init__(self) -> None:
        self.plans: dict[int, Any] = {}  # by row
        self._sizes: list[int] = []
        self._total, self._offered, self._stride = 0, 0, 1

    def offer(self, row: int, move: Any) -> None:
        self._offered += 1
        if (self._offered - 1) % self._stride or (plan := move.plan) is None:
            return
        arrays = [value for value in vars(plan).values() if isinstance(value, np.ndarray)]
        self.plans[row] = plan
        self._sizes.append(_OVERHEAD + sum(array.nbytes for array in arrays))
        self._total += self._sizes[-1]
        if self._total > _BUDGET and len(self.plans) > 1:
            self.plans, self._sizes = dict(list(self.plans.items())[::2]), self._sizes[::2]
            self._total, self._stride = sum(self._sizes), 2 * self._stride


class StoredPlan(dict[str, np.ndarray]):
    """Reads like a move's plan."""

    time: np.ndarray
    probabilities: np.ndarray | None


def to_groups(plans: Mapping[int, Any], names: Iterable[str]) -> dict[str, dict[str, np.ndarray]]:
    values = {name: [plan.get(name) for plan in plans.values()] for name in names}
    values["time"] = [plan.time for plan in plans.values()]
    odds = {"probabilities": [plan.probabilities for plan in plans.values()]}
    groups = {"plan_rows": {"row": np.array(list(plans), int)}}
    groups["plans"], groups["plan_shapes"] = _packed(values)
    groups["plan_odds"], groups["plan_odds_shapes"] = _packed(odds)
    return groups


def from_groups(groups: Mapping[str, Mapping[str, np.ndarray]]) -> dict[int, Any]:
    rows, plans = groups["plan_rows"]["row"].tolist(), {}
    values = _unpacked(groups["plans"], groups["plan_shapes"], len(rows))
    odds = _unpacked(groups.get("plan_odds", {}), groups.get("plan_odds_shapes", {}), len(rows))
    for row, by_name, own in zip(rows, values, odds, strict=True):
        plans[row] = plan = StoredPlan(by_name)
        plan.time, plan.probabilities = plan.pop("time"), own.get("probabilities")
    return plans


def _packed(series: Mapping[str, list[Any]]) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each name's arrays end to end, and their shapes, which may differ. Zeros stand for absent axes."""
    flat, shapes = {}, {}
    for name, entries in series.items():
        arrays = [np.empty(0) if entry is None else entry for entry in entries]
        if any(array.size for array in arrays):
            flat[name] = np.concatenate([array.ravel() for array in arrays])
            shapes[name] = np.array([array.shape + (0,) * (_AXES - array.ndim) for array in arrays])
    return flat, shapes


def _unpacked(
    packed: Mapping[str, Any], shapes: Mapping[str, Any], count: int
) -> list[dict[str, np.ndarray]]:
    entries: list[dict[str, np.ndarray]] = [{} for _ in range(count)]
    for name, flat in packed.items():
        start = 0
        for entry, axes in zip(entries, shapes[name].tolist(), strict=True):
            if shape := [length for length in axes if length]:
                entry[name] = flat[start : (start := start + int(np.prod(shape)))].reshape(shape)
    return entries
