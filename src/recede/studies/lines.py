"""The file format of a study: JSON Lines, with a header and then a line for each run as it arrived.

Readers pass over keys that they do not know: adding one needs no new version, only a change of meaning does.
NaN is written as null and infinity as 1e999, since JSON has no words for them. `curves` and `guides` are
little-endian doubles in Base64, shaped as in `envelope.py`. Only the last line can be torn by a kill.
"""

import base64
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from recede.files.formats import Format
from recede.studies.outline import Caption, Clock, Outline
from recede.studies.work import Outcome

FORMAT = Format("study", 1)
_LONGEST_HEADER = 20_000_000  # bytes
_DAMAGE = (AttributeError, KeyError, OverflowError, TypeError, ValueError)
_COLUMNS = {"failures": int, "ok": bool, "steps": int, "limit": str, "message": str}  # all others are numbers
_NUMBERS = ("cost", "violation", "reached_at", "median_step_time", "worst_step_time", "run_time")


class Header(NamedTuple):
    outline: Outline
    made_by: dict[str, str]  # versions
    settings: dict[str, str]  # digests, which mean something only under those versions


def header_line(header: Header) -> bytes:
    outline = header.outline
    points = [
        {
            "label": label,
            "start": clock.start,
            "dt": clock.dt,
            "samples": clock.samples,
            "stride": clock.stride,
            "time_unit": clock.time_unit,
        }
        for label, clock in zip(outline.labels, outline.clocks, strict=True)
    ]
    entry = {
        "seed": outline.seed,
        "grid": outline.grid,
        "varied": outline.varied,
        "metrics": outline.metrics,
        "until": outline.has_ending,
        "units": outline.units,
        "envelopes": [{"name": name, "unit": c.unit, "held": c.held} for name, c in outline.panels.items()],
        "points": points,
        "made_by": header.made_by,
        "settings": header.settings,
    }
    return f"{json.dumps(FORMAT.header | entry)}\n".encode()


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        entry = _parsed(file.readline(_LONGEST_HEADER))
    FORMAT.check(entry, path)
    try:
        return Header(_outline(entry), dict(entry["made_by"]), dict(entry["settings"]))
    except _DAMAGE:
        raise ValueError(f"{path} is damaged in line 1.") from None


def _outline(entry: dict[str, Any]) -> Outline:
    if not entry["points"]:
        raise ValueError("no points")
    grid, varied, metrics = ([_of(str, n) for n in entry[key]] for key in ("grid", "varied", "metrics"))
    return Outline(
        _of(int, entry["seed"]),
        grid,
        varied,
        metrics,
        {name: _of(str, unit or "") for name, unit in entry["units"].items()},
        {_of(str, e["name"]): Caption(_of(str, e["unit"]), _of(bool, e["held"])) for e in entry["envelopes"]},
        [_of(str, point["label"]) for point in entry["points"]],
        [_clock(point) for point in entry["points"]],
        _of(bool, entry["until"]),
    )


def _clock(point: dict[str, Any]) -> Clock:
    samples, stride, unit = _of(int, point["samples"]), _of(int, point["stride"]), point["time_unit"]
    start, dt = float(point["start"]), float(point["dt"])
    if not (
        0 < stride <= samples <= min(1e8, 1e4 * stride) and dt > 0 and math.isfinite(start + samples * dt)
    ):
        raise ValueError("not a clock")
    return Clock(start, dt, samples, stride, unit and float(unit))


def run_line(outcome: Outcome) -> bytes:
    entry = {"run": outcome.number, "given": outcome.given, "row": outcome.row}
    for name, array in (("curves", outcome.curves), ("guides", outcome.guides)):
        if array is not None:
            entry[name] = base64.b64encode(array.astype("<f8").tobytes()).decode()
    return f"{_json(entry)}\n".encode()


def _json(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)}: {_json(each)}" for key, each in value.items()) + "}"
    if isinstance(value, float) and not math.isfinite(value):
        return "null" if math.isnan(value) else "1e999" if value > 0 else "-1e999"
    return json.dumps(value)


def read_runs(path: Path, deliver: Callable[[Outcome], None]) -> tuple[int, bool]:
    """Delivers the stored runs. Returns the bytes that they reach to, and whether a line end is the last."""
    with path.open("rb") as file:
        size = len(last := file.readline())
        for count, line in enumerate(file, 2):
            if "format" in (entry := _parsed(line)):
                raise ValueError(f"{path} holds a second study from line {count} on. Give each its own file.")
            try:
                if line.strip():
                    deliver(_outcome(entry))
            except _DAMAGE:
                if not line.endswith(b"\n"):
                    break
                advice = "Delete that line to repeat its run."
                raise ValueError(f"{path} is damaged in line {count}. {advice}") from None
            size, last = size + len(line), line
    return size, last.endswith(b"\n")


def _outcome(entry: dict[str, Any]) -> Outcome:
    if (number := _of(int, entry["run"])) < 0 or {*_COLUMNS, *_NUMBERS} - entry["row"].keys():
        raise ValueError("not a run")
    row = {name: math.nan if value is None else value for name, value in entry["row"].items()}
    row |= {name: _of(kind, row[name]) for name, kind in _COLUMNS.items()}
    row |= {name: _number(row[name]) for name in _NUMBERS}
    given = {name: math.nan if value is None else value for name, value in entry["given"].items()}
    if not all(isinstance(value, int | float | str) for value in given.values()):
        raise TypeError("not a cell")
    curves, guides = (
        np.frombuffer(base64.b64decode(entry[name], validate=True), "<f8") if name in entry else None
        for name in ("curves", "guides")
    )
    return Outcome(number, given, row, curves, guides)


def _number(value: Any) -> float:
    return float(value if type(value) is int else _of(float, value))


def _of(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise TypeError(f"not of type {kind.__name__}")
    return value


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line.decode("utf-8-sig"))
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}
