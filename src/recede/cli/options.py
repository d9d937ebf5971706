"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from recede.cli.methods import METHODS

_METHODS = f"{', '.join(METHODS)}, or a variant."

Target = Annotated[str, typer.Argument(metavar="CASE_OR_FILE", help="A bundled case, or your Python file.")]
Method = Annotated[str | None, typer.Option("--method", "-m", help=_METHODS)]
Methods = Annotated[
    list[str] | None, typer.Option("--method", "-m", help=f"{_METHODS} Give several to compare them.")
]
Steps = Annotated[int | None, typer.Option(min=1, help="Samples to run, in place of the scenario's.")]
Seed = Annotated[int | None, typer.Option(min=0, help="In place of the scenario's, or of 0.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]
Plot = Annotated[Path | None, typer.Option(help="Write the plot here (.png, .pdf, .svg).")]
Report = Annotated[Path | None, typer.Option(help="Write a page that opens offline here (.html).")]


def pairs(entries: list[str] | None, option: str) -> dict[str, str]:
    found = {}
    for entry in entries or ():
        name, sign, value = (part.strip() for part in entry.partition("="))
        if not sign or name in found:
            raise ValueError(f"{option} takes NAME=VALUE, and each name once; {entry!r} is not that.")
        found[name] = value
    return found
