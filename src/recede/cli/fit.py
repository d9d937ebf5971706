"""`recede fit`: a model file and log files in, a table out."""

import contextlib
import inspect
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from recede.cli.loading import load
from recede.cli.options import Json, Plot, Report, pairs
from recede.cli.output import check_destinations, complain, console, print_files, print_json, reporting
from recede.data import Log, read_log
from recede.data.log import elements
from recede.data.reading import WherePresent
from recede.fitting import Fit, fit
from recede.fitting.report import values_table
from recede.model import Model
from recede.model.names import listing, unknown
from recede.model.system import System

_OWN_OPTIONS = {"columns": "--column NAME=HEADER", "time": "--time HEADER", "dt": "--dt NUMBER"}
_READ_OPTIONS = [
    name for name in inspect.signature(read_log).parameters if name not in ("path", *_OWN_OPTIONS)
]


def fit_command(
    file: Annotated[str, typer.Argument(metavar="MODEL.py", help="A Python file that defines a Model.")],
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="CSV, TSV or Excel files.")],
    parameters: Annotated[
        list[str] | None,
        typer.Option(
            "--parameters",
            "-p",
            help="What to fit, as a,b,c; a state stands for its start. By default, all constant parameters.",
        ),
    ] = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            "--column", "-c", metavar="NAME=HEADER", help="For a header that is not the model's name."
        ),
    ] = None,
    time: Annotated[str | None, typer.Option(help="The header of the time column.")] = None,
    dt: Annotated[float | None, typer.Option(help="The sample time, in place of a time column.")] = None,
    read: Annotated[
        list[str] | None,
        typer.Option(metavar="OPTION=VALUE", help="Another option of read_log, as in day_first=True."),
    ] = None,
    model_name: Annotated[str | None, typer.Option("--model", help="Which, if the file has several.")] = None,
    plot: Plot = None,
    report: Report = None,
    as_json: Json = False,
) -> None:
    """Fit a model's parameters and start to logged data."""
    with reporting(file):
        check_destinations(plot, None, report)
        model = _model(file, model_name)
        system = System.of(model)
        options: dict[str, Any] = {"time": time, "dt": dt} | _read_options(read)
        with _spelling_options(), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                data = [read_log(path, _columns(system, column), **options) for path in logs]
                names = [name.strip() for entry in parameters or () for name in entry.split(",")]
                result = _fit(model, data, names or _constants(system, data))
            finally:
                for warning in caught:
                    complain(f"Warning: {warning.message}")
        if plot:
            result.plot(path=plot)
        if report:
            result.report(report, f"Fit of {Path(file).name}")
    files = [str(path) for path in (plot, report) if path]
    said = [str(warning.message) for warning in caught]
    if as_json:
        print_json({"name": Path(file).name, **_summary(result), "warnings": said, "files": files})
        return
    values = values_table(result)
    table = Table(box=None, header_style="bold", pad_edge=False)
    for heading in values.header:
        table.add_column(heading, justify="right" if heading else "left", overflow="fold")
    for row in values.rows:
        table.add_row(*row)
    console().print(table)
    for note in result.notes:
        if not any(note in warning for warning in said):
            console().print(note, soft_wrap=True)
    print_files(files)


@contextlib.contextmanager
def _spelling_options() -> Iterator[None]:
    """A message about a log names options of `read_log`. This adds how the command takes them."""
    try:
        yield
    except ValueError as error:
        spellings = _OWN_OPTIONS | {name: f"--read {name}=VALUE" for name in _READ_OPTIONS}
        named = [spelling for name, spelling in spellings.items() if re.search(rf"\b{name}=", str(error))]
        if not named:
            raise
        raise ValueError(f"{error}\nWith this command, write {' or '.join(named)}.") from None


def _model(file: str, name: str | None) -> Model:
    models = load(file).models
    if not models:
        raise ValueError(f"{file} has no Model at its top level. Add one, as in model = rc.Model().")
    if name is None and len(models) > 1 and "model" not in models:
        raise ValueError(f"{file} defines the models {listing(models)}. Choose one with --model.")
    name = name or ("model" if "model" in models else next(iter(models)))
    if name not in models:
        raise unknown(name, models, "model")
    return models[name]


def _columns(system: System, entries: list[str] | None) -> WherePresent:
    named = system.variables | system.outputs
    labels = [label for each in named.values() for label in each.labels]
    given = pairs(entries, "--column")
    for name in given.keys() - {*labels, *named}:
        raise unknown(name, labels, "variable or output")
    return WherePresent(given, labels)


def _read_options(entries: list[str] | None) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for name, text in pairs(entries, "--read").items():
        if name in ("time", "dt"):
            raise ValueError(f"--read does not take {name}. Write --{name} {text}.")
        if name not in _READ_OPTIONS:
            raise unknown(name, _READ_OPTIONS, "option of read_log")
        try:
            options[name] = float(text) if name in ("time_unit", "missing") else text.strip("\"'")
        except ValueError:
            options[name] = text
        if name in ("sort", "day_first"):
            options[name] = {"true": True, "false": False}.get(text.lower(), text)
    return options


def _constants(system: System, logs: list[Log]) -> list[str]:
    logged = {label for log in logs for label in elements(log)}
    variables = system.p.variables.items()
    names = [name for name, each in variables if each.signal is None and not logged & {name, *each.labels}]
    if not names:
        raise ValueError(
            "The model has no constant parameter. Name states with --parameters to fit their start."
        )
    return names


def _fit(model: Model, logs: list[Log], names: list[str]) -> Fit:
    errors = console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task = bar.add_task(f"Fitting {listing(names)}")

        def show(iteration: int, rmse: dict[str, float]) -> None:
            figures = listing((f"{name} {value:.4g}" for name, value in rmse.items()), 3)
            bar.update(task, description=f"Iteration {iteration}, RMSE: {figures}")

        return fit(model, logs if len(logs) > 1 else logs[0], names, progress=show)


def _summary(result: Fit) -> dict[str, Any]:
    tables: dict[str, Any] = {"values": result.values, "std": result.std, "rmse": result.rmse}
    summary = {key: {n: np.asarray(v).tolist() for n, v in table.items()} for key, table in tables.items()}
    rest = ("correlation", "rank", "undetermined", "notes", "iterations")
    return summary | {key: getattr(result, key) for key in rest}
