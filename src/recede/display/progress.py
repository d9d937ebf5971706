"""What a `progress=` argument stands for."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any


def check_progress(progress: Any, noun: str) -> None:
    if not isinstance(progress, bool) and not callable(progress):
        raise TypeError(f"progress must be True, False or a function of the {noun} done, not {progress!r}.")


@contextlib.contextmanager
def counter(progress: Any, label: str, total: int, done: int = 0) -> Iterator[Callable[[int], object]]:
    """A function of the number done: the user's, or for True that of a bar in a terminal or a notebook."""
    if progress is not True:
        yield progress or (lambda _: None)
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    console, title = Console(stderr=True), TextColumn("{task.description}", markup=False)
    columns = (title, BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    hidden = not (console.is_terminal or console.is_jupyter)
    with Progress(*columns, console=console, transient=True, disable=hidden, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total, completed=done)
        yield lambda count: bar.update(task, completed=count)
