"""`recede run`: simulate each loop, and sum the runs up."""

from pathlib import Path
from typing import Annotated, Any

import typer

from recede.cli.loading import load
from recede.cli.options import Json, Methods, Plot, Report, Seed, Steps, Target
from recede.cli.output import FAILED, check_destinations, plain_warnings, reporting
from recede.cli.results import Result, Results
from recede.display.progress import counter
from recede.loop import simulate


def run_command(
    target: Target,
    method: Methods = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Compare all its variants, or all methods.")
    ] = False,
    steps: Steps = None,
    seed: Seed = None,
    delay: Annotated[
        str | None, typer.Option(help="From a reading to its input: a time in the model's unit, or measured.")
    ] = None,
    plot: Plot = None,
    report: Report = None,
    save: Annotated[Path | None, typer.Option(help="Write the run here (.npz, .csv); one file each.")] = None,
    as_json: Json = False,
) -> None:
    """Simulate the closed loop and sum it up."""
    with reporting(target):
        check_destinations(plot, save, report)
        source = load(target)
        options = {"steps": steps, "seed": seed, "delay": _number_or_text(delay)}
        options = {name: value for name, value in options.items() if value is not None}
        loops = source.loops(method or (), compare)
        each = {label: _simulate(label, loop | options) for label, loop in loops.items()}
        results = Results(source.name, each, source.show or None)
        results.write(save, plot, report)
    results.print(as_json)
    # That a variant fails is a result of the comparison, unless it was asked for by name.
    if (any if method else all)(result.error is not None for result in each.values()):
        raise typer.Exit(FAILED)


def _simulate(label: str, loop: dict[str, Any]) -> Result:
    try:
        with plain_warnings(f"{label}: "), counter(True, label, loop["steps"]) as advance:
            return Result(loop["mpc"], simulate(**loop, progress=advance), None)
    except Exception as error:
        if not hasattr(error, "run"):  # It never started.
            raise
        return Result(loop["mpc"], error.run, str(error))


def _number_or_text(text: str | None) -> Any:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
