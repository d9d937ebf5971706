"""A log's columns, sorted into the inputs, disturbances and readings of a model."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from recede.data.log import Log, elements
from recede.model.names import listing
from recede.model.system import System


@dataclass(frozen=True, eq=False)
class Experiment:
    """`u` and `p` have a row for each time and no gaps. `readings` are by label, with NaN where missing."""

    time: np.ndarray
    u: np.ndarray
    p: np.ndarray
    logged: np.ndarray  # which parameters the log gives
    readings: dict[str, np.ndarray]
    unused: list[str]  # the columns that the model has no name for


def match(system: System, log: Any) -> Experiment:
    """Every input must be logged. Columns that the model has no name for are left alone."""
    if not isinstance(log, Log):
        raise TypeError(f"Expected a recede.Log, not {type(log).__name__}. read_log makes one from a table.")
    groups = {name: each.labels for name, each in (system.variables | system.outputs).items()}
    columns = elements(log)
    for name in log.keys() & groups.keys():
        table = log[name].reshape(len(log), -1)
        if table.shape[1] != len(groups[name]):
            raise ValueError(
                f"{name!r} has {len(groups[name])} element(s) in the model but {table.shape[1]} in the log."
            )
        columns.update(zip(groups[name], table.T, strict=True))
    if absent := [repr(label) for label in system.u.labels if label not in columns]:
        raise ValueError(
            f"The log has no column for the input {listing(absent)}, only {listing(map(repr, log))}. "
            f"Name it with read_log(..., columns={{{absent[0]}: header}})."
        )
    unlogged = {name.casefold(): name for name in groups if not columns.keys() & {*groups[name]}}
    for name in (name for name in log if name not in groups and name.casefold() in unlogged):
        warnings.warn(
            f"The log's column {name!r} is ignored. The model calls it {unlogged[name.casefold()]!r}, "
            "if that is what it holds.",
            stacklevel=3,
        )
    if system.discrete:
        _check_spacing(log.time)
    u = np.empty((len(log), system.u.size))
    for k, label in enumerate(system.u.labels):
        u[:, k] = _held(columns[label], log.time, f"input {label!r}")
    p = np.tile(system.p.value, (len(log), 1))
    for variable in system.p.variables.values():
        if variable.signal is not None and not columns.keys() >= set(variable.labels):
            p[:, variable.slice] = [variable.check(variable.signal(t)) for t in log.time.tolist()]
    logged = np.array([label in columns for label in system.p.labels], bool)
    for k in np.flatnonzero(logged).tolist():
        p[:, k] = _held(columns[system.p.labels[k]], log.time, f"parameter {system.p.labels[k]!r}")
    known = {*system.u.labels, *system.p.labels}
    measurable = {label for labels in groups.values() for label in labels} - known
    readings = {label: column for label, column in columns.items() if label in measurable}
    unused = [name for name in log if name not in groups and name not in known | measurable]
    return Experiment(log.time, u, p, logged, readings, unused)


def _check_spacing(time: np.ndarray) -> None:
    steps = np.diff(time)
    usual = np.median(steps) if len(steps) else 0.0
    for k in np.flatnonzero(np.abs(steps - usual) > 0.25 * usual):
        raise ValueError(
            f"A discrete model takes one step for each row, but the rows are {usual:g} apart, and "
            f"{steps[k]:g} after time {time[k]:g}. Add rows with missing readings, or split the log there."
        )


def _held(column: np.ndarray, time: np.ndarray, what: str) -> np.ndarray:
    missing = np.isnan(column)
    if missing[0]:
        advice = "" if missing.all() else f" Start at its first value, with log[{missing.argmin()}:]."
        raise ValueError(f"The {what} is missing in the log's first row, at time {time[0]:g}.{advice}")
    if missing[:-1].any():
        warnings.warn(
            f"The {what} is missing in {missing.sum()} row(s), first at time {time[missing.argmax()]:g}. "
            "The value before each gap is held.",
            stacklevel=4,
        )
    return column[np.maximum.accumulate(np.where(missing, 0, np.arange(len(column))))]
