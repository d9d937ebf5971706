"""The file of a study that is under way. It never gets the runs of another."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

import recede
from recede.files.writing import Appender, checked_path
from recede.model.names import listing
from recede.studies.fingerprint import fingerprint
from recede.studies.lines import Header, header_line, read_header, read_runs, run_line
from recede.studies.outline import Outline
from recede.studies.work import Outcome


class Store:
    def __init__(self, path: Any, settings: dict[str, Any], seed: int | None) -> None:
        """Checks what is there, and changes nothing. Without a `seed`, the stored one is taken."""
        self.path, self.seed = checked_path(path, "store"), seed
        self._settings = {name: fingerprint(value) for name, value in settings.items()}
        self._size = self.path.stat().st_size if self.path.exists() else 0
        self._sound, self._ended = 0, True  # the bytes that were read, and whether their last line is whole
        if self._size:
            self._check(read_header(self.path))

    def _check(self, header: Header) -> None:
        seed, choices = header.outline.seed, "choose another file, or read this one with load_study."
        if other := [name for name, version in _versions().items() if header.made_by.get(name) != version]:
            made_by = " and ".join(f"{name} {header.made_by.get(name)}" for name in other)
            raise ValueError(
                f"{self.path} was begun under {made_by}, so its runs may differ from these. "
                f"Finish it there, {choices}"
            )
        other = [name for name, digest in self._settings.items() if header.settings.get(name) != digest]
        other += [f"seed (it was {seed})"] if self.seed not in (None, seed) else []
        if other:
            raise ValueError(
                f"{self.path} holds a study that differs in: {listing(other)}. Its runs cannot be mixed with "
                f"these. Restore the settings, {choices}"
            )
        self.seed = seed

    def read(self, deliver: Callable[[Outcome], None]) -> None:
        if self._size:
            self._sound, self._ended = read_runs(self.path, deliver)

    @contextlib.contextmanager
    def appending(self, outline: Outline) -> Iterator[Callable[[Outcome], None]]:
        """After `read`: a function that stores a run."""
        with contextlib.closing(Appender(self.path, "study")) as appender:
            if appender.file.seek(0, os.SEEK_END) != self._size:
                raise ValueError(f"Another study has just written to {self.path}. Call this one again.")
            appender.file.truncate(self._sound)
            if not self._size:
                appender.write(header_line(Header(outline, _versions(), self._settings)))
            elif not self._ended:
                appender.write(b"\n")
            yield lambda outcome: appender.write(run_line(outcome))


def _versions() -> dict[str, str]:
    """Another release may give other results, and another Python other digests."""
    return {"recede": recede.__version__, "Python": "{}.{}".format(*sys.version_info)}
