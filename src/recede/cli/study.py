"""`recede study`: a case or a file in, the spread of many runs out."""

import contextlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from recede.cli.loading import load
from recede.cli.options import Json, Methods, Plot, Report, Seed, Steps, Target, pairs
from recede.cli.output import (
    FAILED,
    check_destinations,
    complain,
    console,
    print_files,
    print_json,
    reporting,
)
from recede.cli.results import Result, Results
from recede.cli.source import Source
from recede.loop.summary import stop_reason
from recede.loop.wiring import by_name
from recede.model.names import unknown
from recede.studies import Study, study
from recede.studies.design import Design
from recede.studies.store import Store

_RUNS = 100
_FROM_FILE = ("runs", "vary", "grid", "metrics")


def study_command(
    target: Target,
    runs: Annotated[
        int | None, typer.Option(min=1, help=f"For each point of the grid ({_RUNS} by default).")
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="Draw a parameter or start state of the plant evenly."),
    ] = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=A,B,C", help="Try each: weights.NAME, or an argument of controller()."),
    ] = None,
    method: Methods = None,
    steps: Steps = None,
    seed: Seed = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes (one a core by default).")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Of a Dask cluster.")] = None,
    store: Annotated[Path | None, typer.Option(help="Keep finished runs here, and resume from it.")] = None,
    rerun: Annotated[int | None, typer.Option(min=0, help="Simulate just this run, in full.")] = None,
    plot: Plot = None,
    save: Annotated[
        Path | None, typer.Option(help="Write the table here (.csv), or the run of --rerun (.npz, .csv).")
    ] = None,
    report: Report = None,
    as_json: Json = False,
) -> None:
    """Run many closed loops over sampled plants and noise, or over a grid of tunings."""
    with reporting(target):
        check_destinations(plot, save, report)
        if save and rerun is None and save.suffix.lower() != ".csv":
            raise ValueError(f"--save needs a file name that ends in .csv, not {save}.")
        if store and store.resolve() in [file.resolve() for file in (plot, save, report) if file]:
            raise ValueError(f"--store needs a file of its own, and {store} would be overwritten.")
        if workers and scheduler:
            raise ValueError("Give --workers or --scheduler, not both.")
        source = load(target)
        settings = _settings(source, method or [], _ranges(vary), _lists(grid), steps)
        settings |= {name: value for name, value in {"runs": runs, "seed": seed}.items() if value is not None}
        if rerun is None:
            with _executor(scheduler, workers) as executor:
                result = study(**settings, executor=executor, store=store)
            files = _write(result, source.name, save, plot, report)
        else:
            again = _rerun(settings, rerun, store)
            results = Results(f"{source.name}, run {rerun}", {f"run {rerun}": again}, source.show or None)
            results.write(save, plot, report)
    if rerun is None:
        failed = _print(result, source.name, files, as_json) == len(result)
    else:
        results.print(as_json)
        failed = again.error is not None
    if failed:
        raise typer.Exit(FAILED)


def _settings(source: Source, methods: list[str], vary: Any, grid: Any, steps: int | None) -> dict[str, Any]:
    """The arguments of `study`. The options add to what the file sets."""
    own = source.study
    for name in own.keys() - set(_FROM_FILE):
        raise unknown(name, _FROM_FILE, "study setting")
    vary, grid = by_name(own.get("vary"), "vary") | vary, by_name(own.get("grid"), "grid") | grid
    loops = source.loops(methods) if methods else {"": source.main_loop()}
    first = next(iter(loops.values()))
    noisy = any(loop.get("noise") or loop.get("estimator") for loop in loops.values())
    build, grid = _builder(source, loops, grid, steps)
    if not (vary or grid or noisy):
        raise ValueError(
            f"Every run of {source.name} would be the same. Add --vary NAME=LOW:HIGH or --grid NAME=A,B,C."
        )
    return {
        "mpc": build,
        "runs": own.get("runs", _RUNS if vary or noisy else 1),
        "steps": steps or first["steps"],
        "vary": vary,
        "grid": grid,
        "metrics": own.get("metrics"),
        "show": source.show or None,
        "seed": first["seed"] or 0,
    }


def _builder(
    source: Source, loops: dict[str, dict[str, Any]], grid: dict[str, Any], steps: int | None
) -> tuple[Any, dict[str, Any]]:
    """A function from a point of the grid to arguments of `simulate`, and the grid with the methods in it."""
    tuned = [name for name in grid if source.tunable and name in inspect.signature(source.tunable).parameters]
    if "method" in grid:
        raise ValueError("To compare methods, give --method for each, and leave method out of the grid.")
    if tuned and "" not in loops:
        raise ValueError(f"--method does not go with a grid of {tuned[0]}, an argument of controller().")

    def build(**chosen: Any) -> dict[str, Any]:
        loop = dict(loops[chosen.pop("method", next(iter(loops)))])
        if source.tunable and chosen:
            loop["mpc"] = source.tunable(**chosen)
        del loop["seed"]
        return loop | {"steps": steps or loop["steps"]}

    if len(loops) > 1:
        tuned, grid = ["method"], {"method": list(loops), **grid}
    # A study passes it the names in its signature, and takes the others to be the plant's.
    keywords = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in tuned]
    build.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    return build, grid


def _ranges(entries: list[str] | None) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, text in pairs(entries, "--vary").items():
        try:
            low, high = map(float, text.split(":"))
        except ValueError:
            raise ValueError(f"--vary takes NAME=LOW:HIGH, as in {name}=0.3:0.5, not {text!r}.") from None
        ranges[name] = (low, high)
    return ranges


def _lists(entries: list[str] | None) -> dict[str, list[Any]]:
    return {name: [*map(_value, text.split(","))] for name, text in pairs(entries, "--grid").items()}


def _value(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False, "none": None}.get(text.strip().lower(), text.strip())


@contextlib.contextmanager
def _executor(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    if scheduler is None:
        yield workers
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install recede with its extra `cluster`.") from None
    with Client(scheduler, set_as_default=False) as client:
        if not client.nthreads():
            complain(f"Warning: the scheduler at {scheduler} has no workers yet. Waiting for one.")
        yield client


def _rerun(settings: dict[str, Any], number: int, store: Path | None) -> Result:
    """With a store, it is refused unless it is a run of that very study."""
    scenario = {"mpc": settings["mpc"], "steps": settings["steps"]}
    design = Design(scenario, *(settings[name] for name in (*_FROM_FILE, "show")))
    design.seed = settings["seed"]
    if store is not None:
        Store(store, design.settings, design.seed)
    run = design.rerun(number)
    return Result(design.points[number % len(design.points)].scenario["mpc"], run, stop_reason(run))


def _write(result: Study, title: str, save: Path | None, plot: Path | None, report: Path | None) -> list[str]:
    if save:
        result.to_csv(save)
    if plot:
        result.plot(path=plot)
    if report:
        result.report(report, title)
    return [str(file) for file in (save, plot, report) if file]


def _print(result: Study, title: str, files: list[str], as_json: bool) -> int:
    """Returns the number of runs that failed."""
    frame = result.to_pandas()
    if as_json:
        runs = frame.reset_index().to_dict("records")
        print_json({"name": title, "seed": result.seed, "runs": runs, "files": files})
    else:
        console().print(f"{title}\n{result}", soft_wrap=True)
        print_files(files)
    failed = frame["message"][~frame["ok"]]
    for number, message in failed.head(1).items():
        complain(
            f"Warning: {len(failed)} failed. The first is run {number} (see --rerun {number}): {message}"
        )
    return len(failed)
