"""What a cell says: a number in one of its spellings, a mark for a missing one, or a header."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Cell = str | float
Row = tuple[int, Sequence[Cell]]  # its number as an editor or a spreadsheet shows it, and its cells

_SPELLINGS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_MOMENT = re.compile(r"\d:\d\d|^\d{1,4}([-/.])\w{1,9}\1\d{1,4}|^\d\d? \w{3,9} \d{4}$|^\w{3,9} \d\d?, \d{4}$")
_WITH_UNIT = re.compile(r"(.*\d) ?((?:[^\W\d]|[%°])[^\d]{0,9}\d?)")
_HEADER_UNIT = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\]|(?:\s/|\sin\s|,)\s*(\S+)|/\s*(°\w|%|s|min|h))")
_NOT_PLAIN = re.compile(r"[^0-9eE+.\n-]")
_SWITCH = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}


def typed(value: Any) -> Cell:
    """Numbers stay numbers. Dates and durations become text that can be read in only one way."""
    if isinstance(value, int | float):
        return float(value) if value == value else ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}"
    return "" if value is None else str(value)


def tidy(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return " ".join(unicodedata.normalize("NFKC", cell).replace("\u2212", "-").split())


def fold(cell: Cell) -> str:
    return tidy(cell).casefold()


def split_unit(header: str) -> tuple[str, str]:
    """ "T1 (°C)" is ("T1", "°C"), but "c[2]" is the name of an element."""
    found = _HEADER_UNIT.fullmatch(header)
    if not found or re.fullmatch(r"\S+\[\d+\]", header):
        return header, ""
    return found[1], next((unit for unit in found.groups()[1:] if unit), "")


def is_moment(cell: Cell) -> bool:
    return isinstance(cell, str) and len(cell) < 50 and bool(_MOMENT.search(cell.strip()))


def is_value(cell: Cell) -> bool:
    """Whether it looks like a number, a date or a clock time, whatever it turns out to mean."""
    if isinstance(cell, float):
        return True
    text = tidy(cell)
    return bool(_meanings(text)) or (is_moment(text) and not re.search(r"[;\t|]|\d,\d+,|[^\W\d]{10}", text))


def _meanings(text: str) -> dict[str, float]:
    """Its value under each decimal sign that it can be read with."""
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return {
        decimal: float(re.sub(rf"[^\deE+{decimal}-]", "", text).replace(",", "."))
        for decimal, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }


def decimal_signs(cells: Iterable[Cell]) -> set[str]:
    """The decimal signs for which there is proof: 1.5 and 1,234.5 are proof of a point, but 1.234 is none."""
    meanings = (_meanings(tidy(cell)) for cell in cells if isinstance(cell, str))
    return {sign for meaning in meanings if len(meaning) == 1 for sign in meaning}


@dataclass
class Column:
    header: str
    unit: str
    cells: Sequence[Cell]
    rows: Sequence[int]

    def place(self, index: int) -> str:
        return f"Row {self.rows[index]}, column {self.header!r}"

    def refuse(self, cell: Cell, reason: str) -> ValueError:
        return ValueError(f"{self.place(self.cells.index(cell))}: {tidy(cell)[:60]!r} {reason}")


@dataclass(frozen=True)
class Numbers:
    """How a file writes them. `decimal` is the user's word; `signs` are those proved in the file's head."""

    decimal: str | None
    signs: set[str]

    def read(self, column: Column) -> tuple[np.ndarray, Counter[str]]:
        """The values, with NaN for each blank or mark, and how often each of those stands there."""
        cells = column.cells
        if (plain := self._plain(cells)) is not None:
            return plain, Counter()
        texts = {cell: tidy(cell) for cell in dict.fromkeys(cells) if isinstance(cell, str)}
        meanings = {cell: _meanings(text) for cell, text in texts.items()}
        if not any(meanings.values()) and not any(isinstance(cell, float) for cell in cells):
            meanings = _dressed_meanings(column, texts)
        signs = {sign for meaning in meanings.values() if len(meaning) == 1 for sign in meaning} or self.signs
        known: dict[Cell, float] = {
            cell: self._choose(column, cell, meaning, signs) for cell, meaning in meanings.items()
        }
        values = np.array([known.get(cell, cell) for cell in cells], float)
        values[np.isinf(values)] = np.nan
        return values, Counter(tidy(cells[k]) for k in np.flatnonzero(np.isnan(values)).tolist())

    def _plain(self, cells: Sequence[Cell]) -> np.ndarray | None:
        """A short cut for a column of nothing but numbers with decimal points."""
        try:
            if (self.decimal or self.signs) in (".", {"."}) and not _NOT_PLAIN.search("\n".join(cells)):  # type: ignore[arg-type]
                values = np.array(cells, float)
                return values if np.isfinite(values).all() else None
        except (TypeError, ValueError):
            pass
        return None

    def _choose(self, column: Column, cell: Cell, meaning: dict[str, float], signs: set[str]) -> float:
        if not meaning:
            text = tidy(cell)
            if re.search(r"\d", text) and not re.search(r"[^\W\d]|[#<>]", text):
                raise column.refuse(cell, "is not a number. Correct it, or list it in missing=.")
            return math.nan
        if self.decimal:
            if self.decimal not in meaning:
                raise column.refuse(cell, f"is not a number with decimal={self.decimal!r}.")
            return meaning[self.decimal]
        if len(set(meaning.values())) == 1:
            return next(iter(meaning.values()))
        if len(signs) != 1:
            raise column.refuse(
                cell,
                f"may be {meaning['.']:.12g} or {meaning[',']:.12g}. "
                'Name the decimal sign with decimal="." or decimal=",".',
            )
        return meaning[min(signs)]


def _dressed_meanings(column: Column, texts: dict[str, str]) -> dict[str, dict[str, float]]:
    """For a column with no bare number: the states of a switch, or numbers that all carry one unit."""
    meanings = {
        cell: dict.fromkeys(".,", _SWITCH[text.casefold()]) if text.casefold() in _SWITCH else {}
        for cell, text in texts.items()
    }
    found = {cell: _WITH_UNIT.fullmatch(text) for cell, text in texts.items()}
    parts = {cell: match for cell, match in found.items() if match and _meanings(match[1])}
    if len(units := {match[2] for match in parts.values()}) == 1:
        column.unit = units.pop()
        meanings.update((cell, _meanings(match[1])) for cell, match in parts.items())
    return meanings
