"""The CSV file that gets a row for each sample."""

from __future__ import annotations

import csv
import io
import math
import os
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

from recede.display.tables import csv_text
from recede.files.writing import Appender, checked_path
from recede.live.clock import Stamp

_ADVICE = "Move it away, or name another file."


class Journal:
    """Each row is on the disk when `append` returns. A restart goes on in the same file.

    The last of `columns` must always hold one digit, which tells a whole row from one that was cut off.
    """

    def __init__(self, path: str | os.PathLike[str], columns: list[str]) -> None:
        self.path, self._columns = checked_path(path, "log"), columns
        self._appender = Appender(self.path, "live loop")
        try:
            self.last = self._take_up(_line(map(csv_text, ["time", "utc", *columns])))
        except BaseException:
            self._appender.close()
            raise

    def _take_up(self, header: bytes) -> Stamp | None:
        """The stamp of the last row, once the file is ready for the next."""
        file = self._appender.file
        file.seek(0)
        first = file.readline(2 * len(header))
        if first != header and header.startswith(first):  # new, or cut off within its header
            self._write(header[len(first) :])
            return None
        if first.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n") != header.rstrip() or first[-1:] != b"\n":
            raise ValueError(f"The log {self.path} has other columns than this loop writes. {_ADVICE}")
        start = max(len(first), file.seek(0, os.SEEK_END) - 65536 - 64 * len(self._columns))
        file.seek(start)
        tail = file.read()
        *lines, rest = tail.split(b"\n")
        whole = self._stamp(rest)
        rows = [line for line in lines if line.strip()]
        last = whole or (self._stamp(rows[-1]) if rows else None)
        if rows and last is None:
            raise ValueError(f"The last row of the log {self.path} is not one that the loop wrote. {_ADVICE}")
        if whole:
            self._write(b"\n")
        elif rest:
            file.truncate(start + len(tail) - len(rest))
        return last

    def _stamp(self, line: bytes) -> Stamp | None:
        cells = line.decode(errors="replace").strip().split(",")
        if len(cells) != 2 + len(self._columns) or not cells[-1].isdigit():
            return None
        try:
            stamp = Stamp(float(cells[0]), datetime.fromisoformat(cells[1]).timestamp())
        except ValueError:
            return None
        return stamp if math.isfinite(stamp.time) else None

    def append(self, stamp: Stamp, values: Mapping[str, float]) -> None:
        numbers = (float(values.get(column, math.nan)) for column in self._columns)
        cells = (repr(number).removesuffix(".0") if math.isfinite(number) else "" for number in numbers)
        utc = datetime.fromtimestamp(stamp.wall, UTC).isoformat(timespec="milliseconds")
        self._write(_line([f"{stamp.time:.14g}", utc.replace("+00:00", "Z"), *cells]))

    def _write(self, line: bytes) -> None:
        self._appender.write(line)
        os.fsync(self._appender.file.fileno())

    def close(self) -> None:
        self._appender.close()


def _line(cells: Iterable[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(" ".join(cell.splitlines()) for cell in cells)
    return text.getvalue().encode()
