"""The two ways to write a file: replace it whole, or append to it as its only writer."""

import contextlib
import os
import secrets
import shutil
import sys
from pathlib import Path
from typing import Any


def checked_path(path: Any, what: str) -> Path:
    """Of a file that is to be written after work that may be long."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{what} must be the name of a file, not {path!r}.")
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"{what} must be the name of a file, but {path} is a folder.")
    if not path.parent.is_dir():
        raise ValueError(f"{what} cannot write {path}: there is no folder {path.parent}.")
    return path


def replace_file(path: str | os.PathLike[str], content: bytes) -> None:
    """A reader finds the old file or the new one, even if the disk fills up or the power is cut."""
    if Path(path).exists() and not (Path(path).is_file() and os.access(path, os.W_OK)):
        Path(path).write_bytes(content)  # A pipe takes it, and a folder or a protected file refuses.
        return
    target = Path(path).resolve()
    draft = target.with_name(f".recede-{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


class Appender:
    """Keeps other appenders out until it is closed, where the system has such locks. Readers are let in."""

    def __init__(self, path: Path, rival: str) -> None:
        self.file = path.open("a+b")
        try:
            self._lock(True)
        except BlockingIOError:
            self.file.close()
            raise ValueError(f"Another {rival} is writing to {path}. Stop it first.") from None

    def write(self, content: bytes) -> None:
        self.file.write(content)
        self.file.flush()

    def close(self) -> None:
        self._lock(False)  # A forked process would keep the lock of a file that is only closed.
        self.file.close()

    def _lock(self, held: bool) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self.file, fcntl.LOCK_EX | fcntl.LOCK_NB if held else fcntl.LOCK_UN)
            except BlockingIOError:
                raise
            except OSError:  # some network drives have no locks
                pass
