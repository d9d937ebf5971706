"""The file format of a run: a NumPy archive of plain arrays, with a JSON header that names them.

The header is {"format", "version", "notes", "groups": {group: {name: key in the archive}}}. Users' names
stay in the header, so any text will do. Readers keep groups, columns and notes they do not know: adding
one needs no new version, only a change of meaning does.
"""

import os
from typing import Any

import numpy as np

from recede.files.archive import read_archive, write_archive
from recede.files.formats import Format
from recede.loop import plans

FORMAT = Format("run", 1)

Groups = dict[str, dict[str, np.ndarray]]


def write(path: str | os.PathLike[str], groups: Groups, notes: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}
    index: dict[str, dict[str, str]] = {group: {} for group in groups}
    for group, members in groups.items():
        for name, values in members.items():
            index[group][name] = key = f"{group}_{len(index[group])}"
            arrays[key] = values
    write_archive(path, FORMAT, {"notes": notes, "groups": index}, arrays, compress=True)


def read(path: str | os.PathLike[str]) -> tuple[Groups, dict[str, Any]]:
    with read_archive(path, FORMAT) as (header, arrays):
        groups = {
            group: {name: arrays[key] for name, key in members.items()}
            for group, members in header["groups"].items()
        }
        _check(groups, header["notes"])
        return groups, header["notes"]


def _check(groups: Groups, notes: dict[str, Any]) -> None:
    clocks, values = groups["clocks"], groups["values"]
    rows = dict.fromkeys(("values", "setpoints", "lower", "upper", "readings", "costs"), len(clocks["time"]))
    rows |= {"moves": len(groups["moves"]["time"]), "applied": len(clocks["applied"])}
    rows |= {group: len(clocks["time"]) for group in ("estimates", "std", "targets") if group in groups}
    logs = [group for group in ("moves", "estimator") if group in groups]
    rows |= {group: len(groups[group]["time"]) for group in logs}
    for group, count in rows.items():
        for name, array in groups[group].items():
            if (
                array.ndim not in (1, 2)
                or len(array) != count
                or (group not in logs and array.dtype != float)
            ):
                raise ValueError(f"{name} should have {count} rows of numbers")
    for name, array in groups["costs"].items():
        if array.ndim != 1:
            raise ValueError(f"the cost {name} should have one number in each row")
    _check_times(clocks, [groups[log] for log in logs])
    if "plans" in groups:
        plans.from_groups(groups)
    _check_notes(notes, values)


def _check_times(clocks: dict[str, np.ndarray], logs: list[dict[str, np.ndarray]]) -> None:
    time = clocks["time"]
    instants = [time, clocks["applied"], *(log["time"] for log in logs)]
    sound: Any = len(time) and all(each.ndim == 1 and each.dtype == float for each in instants)
    sound = sound and np.isfinite(time).all() and (np.diff(time) > 0).all()
    for log in logs:
        sound = sound and all(column.ndim == 1 for column in log.values()) and log["ok"].dtype == bool
        sound = sound and (np.diff(np.searchsorted(time, log["time"])) > 0).all()
        sound = sound and all(column.dtype == float for name, column in log.items() if name.endswith("_time"))
    if not sound:
        raise ValueError("it has no valid record of times and moves")


def _check_notes(notes: dict[str, Any], values: dict[str, np.ndarray]) -> None:
    for note in ("kinds", "units"):
        if notes[note].keys() != values.keys() or not all(isinstance(v, str) for v in notes[note].values()):
            raise ValueError(f"its {note} do not match its variables")
    for note in {"violations", "show", "time_unit"} - notes.keys():
        raise KeyError(note)
    shown = notes["show"]
    if not isinstance(shown, list) or any(
        n not in values and n.rpartition("[")[0] not in values for n in shown
    ):
        raise ValueError("it shows what is not among its variables")
    times = [time for time in (notes["time_unit"], notes.get("reached_at")) if time is not None]
    if not all(isinstance(number, int | float) for number in (*notes["violations"].values(), *times)):
        raise ValueError("its violations or times are not numbers")
