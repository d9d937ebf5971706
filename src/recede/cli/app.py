"""The commands and their options."""

from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.table import Table

from recede.cases import CASES
from recede.cli import checking, running, tables
from recede.cli.fitting import fit_command
from recede.cli.live import live_command
from recede.cli.methods import METHODS
from recede.cli.options import Json, Plot, Report, Target
from recede.cli.output import FAILED, check_destinations, complain, console, print_json, reporting
from recede.cli.serve import serve_command
from recede.cli.source import load
from recede.cli.study import study_command
from recede.loop.controllers import mpc_of

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _version(asked: bool) -> None:
    if asked:
        try:
            print(f"recede {metadata.version('recede')}")
        except metadata.PackageNotFoundError:
            print("recede (from source, not installed)")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show it.")
    ] = False,
) -> None:
    """Nonlinear model predictive control in real time, with no compile step."""


@app.command("list")
def list_cases(as_json: Json = False) -> None:
    """List the bundled cases and the methods."""
    if as_json:
        print_json({"cases": {name: case.summary for name, case in CASES.items()}, "methods": list(METHODS)})
        return
    table = Table(box=None, show_header=False, pad_edge=False)
    table.add_column(style="bold", no_wrap=True)
    for name, case in CASES.items():
        table.add_row(name, case.summary)
        if case.variants:
            table.add_row("", f"variants: {' | '.join(case.variants)}", style="dim")
    console().print(table, f"\nMethods: {', '.join(METHODS)}")
    console().print("Run a case with: recede run NAME [--method METHOD] [--compare] [--plot FILE.png]")


@app.command()
def run(
    target: Target,
    method: Annotated[
        list[str] | None,
        typer.Option(
            "--method", "-m", help=f"{', '.join(METHODS)}, or a variant. Give several to compare them."
        ),
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Compare all its variants, or all methods.")
    ] = False,
    steps: Annotated[
        int | None, typer.Option(min=1, help="Samples to run, in place of the scenario's.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, help="Seed of the noise, in place of the scenario's.")
    ] = None,
    delay: Annotated[str | None, typer.Option(help='Feedback delay: a time, or "measured".')] = None,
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
        loops = {label: loop | options for label, loop in source.loops(method or (), compare).items()}
        runs, errors = running.run_all(loops, console(stderr=True))
        summaries = {
            label: running.summary(runs.get(label), errors.get(label), source.show, loop["mpc"])
            for label, loop in loops.items()
        }
        files = running.save_all(runs, save) if save else []
        if plot and runs:
            from recede.loop.plot import plot_runs

            plot_runs(runs, source.show or None, plot, source.name)
            files.append(plot)
        if report and runs:
            from recede.loop.report import write_report

            write_report(runs, report, source.name, source.show or None)
            files.append(report)
    if as_json:
        print_json({"name": source.name, "runs": summaries, "files": [str(file) for file in files]})
    else:
        console().print(tables.runs_table(source.name, summaries, runs))
        for file in files:
            console().print(f"Wrote {file}", soft_wrap=True)
    for label in loops:
        if label in errors:
            complain(f"Error: {label} {errors[label]}")
        elif runs[label].failures:
            time, message = running.first_failure(runs[label])
            complain(f"Warning: {label} used its fallback, first at time {time:g}: {message}")
    # That a variant fails is a result of the comparison, unless it was asked for by name.
    if errors and (method or len(errors) == len(loops)):
        raise typer.Exit(FAILED)


@app.command()
def check(target: Target, as_json: Json = False) -> None:
    """Report a model's sizes, index, stiffness and scaling, and its controller's discretization error."""
    with reporting(target):
        source = load(target)
        if source.build is None:
            reports = {name: checking.check(model, {}) for name, model in source.models.items()}
        else:
            loops = source.own_loops().items()
            reports = {
                name: checking.check(mpc_of(loop["mpc"]) if loop["mpc"] else loop["estimator"], loop)
                for name, loop in loops
            }
    if as_json:
        print_json({"name": source.name, "checks": reports})
    else:
        for name, report in reports.items():
            console().print(checking.report_table(source.name + f": {name}" * (len(reports) > 1), report))
    if any(report["errors"] for report in reports.values()):
        raise typer.Exit(FAILED)


app.command("fit")(fit_command)
app.command("study")(study_command)
app.command("live")(live_command)
app.command("serve")(serve_command)


def _number_or_text(text: str | None) -> Any:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
