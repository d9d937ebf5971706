"""A NumPy archive of plain arrays, with JSON text in its member `header`. It never holds a pickle."""

import contextlib
import io
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from recede.files.formats import Format
from recede.files.writing import replace_file


def write_archive(
    path: str | os.PathLike[str], kind: Format, header: dict[str, Any], arrays: dict[str, Any], compress: bool
) -> None:
    buffer, text = io.BytesIO(), json.dumps(kind.header | header)
    (np.savez_compressed if compress else np.savez)(buffer, header=np.array(text), **arrays)
    replace_file(path, buffer.getvalue())


@contextlib.contextmanager
def read_archive(
    path: str | os.PathLike[str], kind: Format
) -> Iterator[tuple[dict[str, Any], Mapping[str, np.ndarray]]]:
    """The header and the arrays. Whatever goes wrong while they are taken apart counts as damage."""
    content, header = Path(path).read_bytes(), {}
    with _damage(path):
        if not content:
            raise ValueError("it is empty")
        arrays = np.load(io.BytesIO(content), allow_pickle=False) if content.startswith(b"PK") else {}
        if "header" in arrays:
            header = json.loads(str(arrays["header"]))
    kind.check(header, path)
    with _damage(path):
        yield header, arrays


@contextlib.contextmanager
def _damage(path: object) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zipfile, zlib, NumPy and json each have their own ways to object
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged or incomplete ({reason}).") from error
