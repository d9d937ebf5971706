"""Finds the header, the units and the body among a file's rows."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Sequence

from recede.data.cells import Cell, Column, Row, decimal_signs, fold, is_moment, is_value, split_unit, tidy
from recede.data.sources import HEAD, Source
from recede.model.names import listing, unknown

_TIME = re.compile(
    r"(date[ _/&]*|elapsed[ _]?|rel[ _.]*)?(time([ _]?stamp)?|zeit(stempel)?|uhrzeit|temps|heure|tiempo|hora"
    r"|tempo|tijd|tid|czas|время|时间|時間|時刻)([ _](m?s|secs?|min|h|utc))?|seconds|minutes|hours|elapsed"
)
_DATE = re.compile(r"date|datum|fecha|data|дата|日期|日付")
_SAMPLE_TIME = re.compile(r"ts|dt|sampl(e|ing)[ _]?(time|period|interval)")
_SUMMARY = re.compile(r"(grand )?(totals?|sum(me)?|mean|average|avg|min(imum)?|max(imum)?|count|gesamt)\W*")
_MARK = re.compile(r"bad.*|.*timeout|no data|n/a|nan?|null|none|#.*|.*fail.*|.*error.*|shutdown|pt created")


class Table:
    def __init__(self, source: Source, wanted: list[str], notes: list[str]) -> None:
        self._notes = notes
        head = list(itertools.islice(filter(_filled, source.rows), HEAD))
        if not head:
            raise ValueError("It is empty.")
        at = 0 if source.header_first else _header_row(head, wanted)
        self._number, cells = head[at]
        self.headers = [tidy(cell).lstrip("# ") for cell in cells]
        while self.headers and not self.headers[-1]:
            self.headers.pop()
        parts = [split_unit(header) for header in self.headers]
        self.names, self.units = [name for name, _ in parts], [unit for _, unit in parts]
        self._header, self._head, self._rest = list(cells), head[at + 1 :], source.rows
        if self._head and _is_units(self._head[0][1]):
            for k, cell in enumerate(self._head.pop(0)[1][: len(parts)]):
                self.units[k] = self.units[k] or re.sub(r"^[(\[](.*)[)\]]$", r"\1", tidy(cell))
        self.signs = decimal_signs(cell for _, row in self._head[:50] for cell in row)
        if source.separator == "," and not self.signs:
            self.signs = {"."} if not any("," in str(c) for _, row in self._head for c in row) else set()

    def matches(self, header: str) -> list[int]:
        """The columns of that name: as written, else without the unit, else in any letter case."""
        ways: list[Callable[[Cell], str]] = [tidy, fold, _squeezed]
        for way, names in itertools.product(ways, (self.headers, self.names)):
            if found := [k for k, name in enumerate(names) if name and way(name) == way(header)]:
                return found
        name, unit = split_unit(tidy(header))
        return [k for k in self.matches(name) if fold(self.units[k]) == fold(unit)] if unit else []

    def find(self, header: str) -> int:
        found = self.matches(header)
        if not found:
            raise unknown(header, filter(None, self.headers), "column")
        if len(found) > 1:
            choices = listing(f"{self.headers[k]!r} (column {k + 1})" for k in found)
            raise ValueError(
                f"Row {self._number}: {header!r} may be {choices}. "
                "Give the whole header in columns=, or rename one in the file."
            )
        return found[0]

    def sample(self, index: int) -> list[Cell]:
        """The first cells of a column that are not blank."""
        return [row[index] for _, row in self._head[:50] if index < len(row) and tidy(row[index])]

    def is_sample_time(self, index: int) -> bool:
        """Some logs have a column with one number in its first row, in place of times."""
        named = bool(_SAMPLE_TIME.fullmatch(fold(self.names[index])))
        return named and len(self.sample(index)) == 1 < len(self._head)

    def time_columns(self, taken: Iterable[int]) -> list[int]:
        """One column, or a date and a clock time."""
        free = sorted({*range(len(self.names))} - {*taken})
        moments = [k for k in free if any(map(is_moment, self.sample(k)[:3]))]
        dates = [k for k in moments if not any(":" in str(cell) for cell in self.sample(k))]
        times = [k for k in free if _is_time(self.names[k]) and k not in dates]
        times = times or [k for k in moments if k not in dates]
        if len(dates) == len(times) == 1 and times[0] in moments:
            return [*dates, *times] if re.match(r"\s*\d+:", str(self.sample(times[0])[0])) else times
        found = times or dates or [k for k in free if _DATE.fullmatch(fold(self.names[k]))]
        found = found or [k for k in free if self.is_sample_time(k)]
        if len(found) > 1:
            choices = " or ".join(repr(self.headers[k]) for k in found)
            raise ValueError(f"Row {self._number}: the time may be {choices}. Choose with time=.")
        if not found:
            raise ValueError(
                f"None of the columns ({listing(map(repr, self.headers))}) is known as the time. "
                "Name it with time=, or give the sample time as dt=."
            )
        return found

    def columns(self, indices: list[int], timed: list[int]) -> dict[int, Column]:
        """Reads the body, once. `timed` are those of `indices` that hold the time."""
        width = len(self.headers)
        rows: list[int] = []
        cells: dict[int, list[Cell]] = {k: [] for k in indices}
        summary: list[Row] = []
        short, text = [], []
        for number, row in itertools.chain(self._head, filter(_filled, self._rest)):
            if not any(isinstance(row[k], float) or str(row[k])[:1].isdigit() for k in timed if k < len(row)):
                if summary or any(_SUMMARY.fullmatch(fold(c)) for c in row[:: max(1, len(row) - 1)]):
                    summary.append((number, row))
                    continue
                if self._is_remark(row, timed):
                    text.append(number)
                    continue
            if summary:
                raise ValueError(f"Row {summary[0][0]} sums up the rows above, but more follow. Delete it.")
            if len(row) > width and _filled((number, row[width:])):
                raise ValueError(
                    f"Row {number} has {len(row)} cells, but the header in row {self._number} has {width}. "
                    "If its decimal commas are also the separator, export it with semicolons."
                )
            if len(row) < width:
                short.append(number)
                row = [*row, *[""] * width]
            rows.append(number)
            for k, column in cells.items():
                column.append(row[k])
        if not rows:
            raise ValueError(f"There are no rows of data below the header in row {self._number}.")
        self._check_summary(summary, timed)
        if short == rows[-1:] and len(rows) > 1:
            self._notes.append(f"Row {rows[-1]} is cut short, and is left out.")
            rows, cells = rows[:-1], {k: column[:-1] for k, column in cells.items()}
        elif short and len(short) < len(rows) / 2:
            self._note(short, "have fewer cells than the header, and the last ones are taken as missing")
        self._note(sorted([*text, *(number for number, _ in summary)]), "are not samples, and are left out")
        if not timed:
            blank = sorted({*range(rows[0], rows[-1])} - {*rows, *text})
            self._note(blank, "are empty, and do not count as samples")
        return {k: Column(self.headers[k], self.units[k], cells[k], rows) for k in indices}

    def _check_summary(self, summary: list[Row], timed: list[int]) -> None:
        """With no times to go by, a word such as "max" in a column of remarks must not end the log."""
        for number, row in summary if not timed else ():
            if any(map(is_value, row)) and not any(_SUMMARY.fullmatch(fold(cell)) for cell in row):
                raise ValueError(f"Row {summary[0][0]} sums up the rows above, but row {number} follows it.")

    def _is_remark(self, row: Sequence[Cell], timed: list[int]) -> bool:
        """A repeated header, or text with no value in it. Without times, a row of marks is still a sample."""
        if list(row) == self._header or re.match(r"\s*(```|# )", str(row[0])):
            return True
        if timed:
            return not any(map(is_value, row))
        return len(row) == 1 < len(self.headers) and not is_value(row[0])

    def _note(self, rows: list[int], what: str) -> None:
        if rows:
            self._notes.append(f"{len(rows)} row(s) {what}: {listing(map(str, rows), 5)}.")


def _filled(row: Row) -> bool:
    return any(isinstance(cell, float) or cell.strip() for cell in row[1])


def _squeezed(cell: Cell) -> str:
    return re.sub(r"[\s_]", "", fold(cell))


def _is_time(name: str) -> bool:
    return name == "t" or bool(_TIME.fullmatch(fold(name)))


def _is_units(row: Sequence[Cell]) -> bool:
    """A pure number may have the unit 1."""
    texts = [text for text in map(fold, row) if text not in ("", "1")]
    return bool(texts) and not any(
        is_value(t) or _MARK.fullmatch(t) or re.match(r"\d+\.|on$|off$|true$|false$", t) for t in texts
    )


def _header_row(head: list[Row], wanted: list[str]) -> int:
    """The row with most of the wanted names, then one that names the time, then the one with most names."""
    keys = {_squeezed(split_unit(tidy(name))[0]) for name in wanted}
    scores, run = {}, 0
    for at, (_, row) in enumerate(head):
        names = {split_unit(tidy(cell))[0] for cell in row} - {""}
        values, found = sum(map(is_value, row)), len(keys & {*map(_squeezed, names)})
        if not values or (found == len(keys) > 0 and values < len(names)):
            scores[at] = (found, any(map(_is_time, names)), len(names))
        run = run + 1 if values > 1 else 0
        if run > 20:
            break
    at = max(scores, key=scores.__getitem__, default=-1)
    if at < 0 or any(all(map(is_value, row)) and len(row) >= max(2, scores[at][2]) for _, row in head[:at]):
        raise ValueError("There is no row of column names above the data. Add one.")
    return at
