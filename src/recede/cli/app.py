"""The commands."""

from typing import Annotated

import typer
from rich.table import Table

from recede import __version__
from recede.cases import CASES
from recede.cli.check import check_command
from recede.cli.fit import fit_command
from recede.cli.live import live_command
from recede.cli.methods import METHODS
from recede.cli.options import Json
from recede.cli.output import console, print_json
from recede.cli.run import run_command
from recede.cli.serve import serve_command
from recede.cli.study import study_command

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _version(asked: bool) -> None:
    if asked:
        print(f"recede {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Nonlinear model predictive control in real time, with no compile step."""


@app.command("list")
def list_cases(as_json: Json = False) -> None:
    """List the bundled cases and the methods."""
    if as_json:
        cases = {name: {"summary": c.summary, "variants": list(c.variants)} for name, c in CASES.items()}
        print_json({"cases": cases, "methods": list(METHODS)})
        return
    table = Table(box=None, show_header=False, pad_edge=False)
    table.add_column(style="bold", no_wrap=True)
    for name, case in CASES.items():
        table.add_row(name, case.summary)
        if case.variants:
            table.add_row("", f"variants: {' | '.join(case.variants)}", style="dim")
    console().print(table, f"\nMethods: {', '.join(METHODS)}")
    console().print("Run a case with: recede run NAME [--method METHOD] [--compare] [--plot FILE.png]")


app.command("run")(run_command)
app.command("check")(check_command)
app.command("fit")(fit_command)
app.command("study")(study_command)
app.command("live")(live_command)
app.command("serve")(serve_command)
