"""Rows of cells from a text file, a workbook or a pandas frame."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recede.data.cells import Row, fold, is_value, typed
from recede.data.limits import LARGEST_FILE, check_size
from recede.data.workbooks import SIGNATURES, sheet_rows

HEAD = 1000  # the rows that are searched for a separator and a header

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)]
_SINGLE = "\x1f"  # separates nothing, for a file of one column


@dataclass
class Source:
    rows: Iterator[Row]
    separator: str = ""
    guessed_encoding: str = ""
    header_first: bool = False


def open_file(path: Path, wanted: list[str], encoding: str | None, sheet: str | int | None) -> Source:
    """By content, since exports are often text under the name of a workbook."""
    with path.open("rb") as file:
        check_size(path.stat().st_size)
        data = file.read(LARGEST_FILE + 1)
    check_size(len(data))
    if data.startswith(SIGNATURES):
        return Source(sheet_rows(data, sheet))
    if sheet is not None:
        raise ValueError("This is a text file, which has no sheets. Leave out sheet=.")
    text, guessed = _decode(data, encoding, wanted)
    if "\0" in text.rstrip("\0"):
        raise ValueError("This is not a text file or a workbook. If it is text, give its encoding=.")
    lines = io.StringIO(text.rstrip("\0\x1a").lstrip("\ufeff"), newline=None)
    head = list(itertools.islice(lines, HEAD))
    if head and (declared := re.fullmatch(r'"?sep=(.)"?', head[0].strip(" \n"), re.IGNORECASE)):
        head[0], separator = "\n", declared[1]
    else:
        separator = _separator(head)
    return Source(_split(itertools.chain(head, lines), separator), separator, guessed)


def open_frame(frame: Any) -> Source:
    """Rows are counted from 0, as `iloc` does. An index that is more than a row count becomes a column."""
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    columns = [frame.iloc[:, k] for k in range(len(names))]
    index = frame.index
    if index.name is not None or index.dtype.kind in "fMm":
        name = "time" if index.name is None else str(index.name)
        if fold(name) not in map(fold, names):
            names, columns = [name, *names], [index, *columns]
    cells = [[typed(value) for value in column.to_numpy(dtype=object, na_value=None)] for column in columns]
    return Source(itertools.chain([(-1, names)], enumerate(zip(*cells, strict=True))), header_first=True)


def _decode(data: bytes, encoding: str | None, wanted: list[str]) -> tuple[str, str]:
    """The text, and its code page if that had to be guessed."""
    known = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if known is None and max(even, odd) > min(len(data), 2000) / 4:
        known = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return data.decode(known or "utf-8"), ""
    except LookupError:
        raise ValueError(f"There is no encoding named {encoding!r}.") from None
    except UnicodeError as error:
        if known:
            raise ValueError(f"It is not {known} text ({error}). Give its encoding=.") from None
    sample = b"\n".join(line for line in data[:200_000].splitlines()[:HEAD] if not line.isascii())
    if telling := [fold(name) for name in wanted if not name.isascii()]:
        for page in _CODE_PAGES:
            if all(name in fold(sample.decode(page, "replace")) for name in telling):
                return data.decode(page, "replace"), ""
    from charset_normalizer import from_bytes

    # A few accents look alike in many code pages, so the commonest wins unless it makes more of a mess.
    matches = from_bytes(sample, cp_isolation=_CODE_PAGES)
    best = matches.best()
    western = [match for match in matches if "cp1252" in match.could_be_from_charset]
    few = sum(byte > 127 for byte in sample) < 0.2 * len(sample)
    page = "cp1252" if best is None or (western and (few or western[0].chaos < best.chaos)) else best.encoding
    return data.decode(page, "replace"), page


def _separator(head: list[str]) -> str:
    """The one that sets most values free. Decimal commas make the comma a candidate in any file."""
    if len(head) == 1:
        return max("\t;|,", key=head[0].count)
    lines = [line for line in head if any(map(str.isdigit, line))][-30:]

    def count(separator: str) -> int:
        rows = [row for line in lines for _, row in _split([line[:10_000]], separator)]
        return sum(sum(map(is_value, row)) for row in rows if len(row) > 1)

    counts = {separator: count(separator) for separator in "\t;|,"}
    titles = [line for line in head if re.search(r"[^\W\d_eE]", line)]
    if titles and not any("," in line for line in titles):
        counts[","] = 0
    best = max(counts, key=counts.__getitem__)
    if counts[best] >= len(lines) / 2:
        return best
    return " " if count(" ") > len(lines) else _SINGLE


def _split(lines: Any, separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.strip("# \t\n").expandtabs(1) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number, runs_on = 1, re.compile(rf"\n[^\n]*\d.?{re.escape(separator)}\W*\d")
    try:
        for row in reader:
            # A quote that is never closed would swallow the rows after it.
            if reader.line_num > number and any(runs_on.search(cell) for cell in row):
                raise csv.Error("a quoted cell runs on into the next rows")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Row {number} cannot be read: {error}. Check its quotation marks.") from None
