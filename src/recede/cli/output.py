"""What goes to which stream: results to stdout; progress, errors and a user's own prints to stderr."""

import contextlib
import json
import math
import sys
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import typer
from rich.console import Console

from recede.control import SolveError
from recede.files.writing import checked_path

FAILED, BAD_INPUT = 1, 2


def console(stderr: bool = False) -> Console:
    """Names and messages are users' text, in which brackets and colons mean nothing."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def complain(message: str) -> None:
    console(stderr=True).print(message, style="red", soft_wrap=True)


@contextlib.contextmanager
def plain_warnings(prefix: str = "") -> Iterator[None]:
    """Warnings as one line each, without the place in the code."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain(f"Warning: {prefix}{message}")
        yield


@contextlib.contextmanager
def reporting(target: str) -> Iterator[None]:
    """Keep stdout clean, and turn a user's mistake into one message. Our own faults keep their traceback."""
    try:
        with contextlib.redirect_stdout(sys.stderr), plain_warnings():
            yield
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is(frame.filename, target)]
        if isinstance(error, SyntaxError):
            _leave(f"{error.filename or target}, line {error.lineno}: {error.msg}", BAD_INPUT)
        code = FAILED if isinstance(error, SolveError) else BAD_INPUT
        if frames:
            place = f"{target}, line {frames[-1].lineno}"
            _leave(f"{place}: {type(error).__name__}: {error}\n    {frames[-1].line}", code)
        if isinstance(error, OSError) and error.filename:
            _leave(f"{error.filename}: {error.strerror}.", code)
        if isinstance(error, ValueError | TypeError | OSError | SolveError):
            _leave(str(error), code)
        raise


def check_destinations(plot: Path | None, save: Path | None, report: Path | None = None) -> None:
    """Before the run, which may be long."""
    endings = {
        "--plot": (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"),
        "--save": (".npz", ".csv"),
        "--report": (".html", ".htm"),
    }
    for (option, allowed), path in zip(endings.items(), (plot, save, report), strict=True):
        if path is None:
            continue
        if checked_path(path, option).suffix.lower() not in allowed:
            raise ValueError(
                f"{option} needs a file name that ends in one of {', '.join(allowed)}, not {path}."
            )


def print_files(files: list[str]) -> None:
    for file in files:
        console().print(f"Wrote {file}", soft_wrap=True)


def print_json(data: Any) -> None:
    print(json.dumps(_finite(data), indent=2, allow_nan=False))


def _finite(data: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(data, dict):
        return {key: _finite(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_finite(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def _is(filename: str, target: str) -> bool:
    return Path(filename).resolve() == Path(target).resolve()


def _leave(message: str, code: int) -> NoReturn:
    complain(f"Error: {message}")
    raise typer.Exit(code)
