"""Rows of cells from a sheet of an .xlsx, .xlsb, .xls or .ods workbook."""

from __future__ import annotations

import datetime
import io
import re
import struct
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from recede.data.cells import Row, is_value, typed
from recede.data.limits import LARGEST_SHEET, check_size
from recede.model.names import listing, unknown

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DURATION = re.compile(r"(-?)PT(\d{1,9})H(\d\d?)M(\d\d?(?:\.\d+)?)S")


def sheet_rows(data: bytes, sheet: str | int | None) -> Iterator[Row]:
    try:
        rows = _read(data, sheet)
    except (ValueError, ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # damage shows as many types, and a panic of the reader is no Exception
        raise ValueError(f"It cannot be read as a workbook: {error}.") from None
    return ((number, [typed(_with_duration(value)) for value in row]) for number, row in enumerate(rows, 1))


def _read(data: bytes, sheet: str | int | None) -> list[Any]:
    from python_calamine import CalamineWorkbook

    if data.startswith(b"PK"):
        _check_archive(zipfile.ZipFile(io.BytesIO(data)))
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    names = book.sheet_names
    if sheet is None:
        filled = [name for name in names if _has_data(book.get_sheet_by_name(name))]
        if len(filled) > 1:
            raise ValueError(f"It has the sheets {listing(map(repr, filled))}. Choose one with sheet=.")
        sheet = (filled or names)[0]
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        sheet = names[sheet]
    if not isinstance(sheet, str) or sheet not in names:
        raise unknown(sheet, names, "sheet")
    return book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)


def _with_duration(value: Any) -> Any:
    """Those of a day or more come from an .ods file as text."""
    if not (isinstance(value, str) and (found := _DURATION.fullmatch(value))):
        return value
    duration = datetime.timedelta(hours=int(found[2]), minutes=int(found[3]), seconds=float(found[4]))
    return -duration if found[1] else duration


def _has_data(sheet: Any) -> bool:
    """Unlike a sheet of notes."""
    rows = sheet.to_python(nrows=100) if sheet.height else []
    return sum(any(is_value(typed(value)) for value in row) for row in rows) > 1


def _check_archive(archive: zipfile.ZipFile) -> None:
    """A small workbook may unpack to a huge one, and one stray cell far away makes a huge rectangle."""
    check_size(sum(member.file_size for member in archive.infolist()))
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") or name == "content.xml":
            extent = (
                _ods_extent if name == "content.xml" else _xlsb_extent if ".bin" in name else _xlsx_extent
            )
            with archive.open(name) as member:
                rows, columns = extent(member)
            if rows * columns > LARGEST_SHEET:
                raise ValueError(
                    f"A sheet reaches to row {rows:,} and column {columns:,}, and the limit is "
                    f"{LARGEST_SHEET:,} cells. Delete the rows and columns beyond the log."
                )


def _xlsx_extent(member: IO[bytes]) -> tuple[int, int]:
    if not (corner := re.search(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"', member.read(4096))):
        return 0, 0
    return int(corner[2]), sum((letter - 64) * 26**k for k, letter in enumerate(corner[1][::-1]))


def _xlsb_extent(member: IO[bytes]) -> tuple[int, int]:
    """The record BrtWsDim holds the first and the last row, then the first and the last column."""
    if not (record := re.search(rb"\x94\x01\x10(.{16})", member.read(4096), re.DOTALL)):
        return 0, 0
    _, row, _, column = struct.unpack("<4I", record[1])
    return row + 1, column + 1


def _ods_extent(member: IO[bytes]) -> tuple[int, int]:
    """Of the sheet that is largest. Rows and cells are repeated by a count, and empty ones fill the rest."""
    row = column = 0
    extent = largest = (0, 0)
    for tag in re.finditer(
        rb"<table:(table|table-row|(?:covered-)?table-cell)(?=[ />])([^>]*)", member.read()
    ):
        repeats = re.search(rb'-repeated="(\d+)"', tag[2])
        count = int(repeats[1]) if repeats else 1
        if tag[1] == b"table":
            row, extent = 0, (0, 0)
        elif tag[1] == b"table-row":
            row, column = row + count, 0
        else:
            column += count
            if b"value-type" in tag[2]:
                extent = row, max(extent[1], column)
                largest = max(largest, extent, key=lambda each: each[0] * each[1])
    return largest
