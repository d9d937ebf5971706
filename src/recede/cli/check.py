"""`recede check`: a case or a file in, a table of findings out."""

from typing import Any

import typer
from rich.table import Table

from recede.cli.findings import examine
from recede.cli.loading import load
from recede.cli.options import Json, Target
from recede.cli.output import FAILED, console, print_json, reporting
from recede.loop.controllers import mpc_of

_STIFF = 1e3  # ratio of the fastest decay to the slowest


def check_command(target: Target, as_json: Json = False) -> None:
    """Report a model's sizes, index, stiffness and scaling, and its controller's discretization error."""
    with reporting(target):
        source = load(target)
        if source.build is None:
            reports = {name: examine(model, {}) for name, model in source.models.items()}
        else:
            loops = source.own_loops().items()
            reports = {
                name: examine(mpc_of(loop["mpc"]) if loop["mpc"] else loop["estimator"], loop)
                for name, loop in loops
            }
    if as_json:
        print_json({"name": source.name, "checks": reports})
    else:
        for name, report in reports.items():
            console().print(_table(source.name + f": {name}" * (len(reports) > 1), report))
    if any(report["errors"] for report in reports.values()):
        raise typer.Exit(FAILED)


def _table(title: str, report: dict[str, Any]) -> Table:
    table = Table(title=title, title_justify="left", box=None, show_header=False, pad_edge=False)
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    table.add_row("Sizes", ", ".join(f"{name} {count}" for name, count in report["sizes"].items()))
    kind = "discrete time" if report["discrete"] else "DAE" if report["index"] else "ODE"
    table.add_row("Index", f"{report['index']} ({kind})")
    table.add_row("Stiffness", _stiffness_text(report["stiffness"]))
    ends = [f"{end['scale']:.3g} ({end['name']})" for end in report["scaling"].values()]
    table.add_row("Scaling", f"typical sizes from {ends[0]} to {ends[1]}")
    if found := report["discretization"]:
        text = (
            f"{found['scheme']}, {found['intervals']} intervals. The largest error over an interval of the "
            f"first plan is {found['relative_error']:.2g} of the state's size "
            f"({found['error']:.2g} in {found['name']}, interval {found['interval']})."
        )
        table.add_row(
            "Discretization", text + " That plan is at rest, so this says little." * found["at_rest"]
        )
    else:
        table.add_row(
            "Discretization", "unknown" if report["errors"] else "not checked: there is no controller"
        )
    for key, heading, style in (("warnings", "Warning", "yellow"), ("errors", "Error", "red")):
        for message in report[key]:
            table.add_row(heading, message, style=style)
    return table


def _stiffness_text(found: dict[str, Any] | None) -> str:
    if found is None:
        return "unknown"
    stability = f"{found['unstable']} unstable mode(s)" if found["unstable"] else "no unstable mode"
    if "largest_magnitude" in found:
        return f"eigenvalues up to {found['largest_magnitude']:.4g} in magnitude; {stability}"
    if found["integrating"]:
        stability += f", {found['integrating']} integrating"
    if not found["fastest"]:
        return f"not stiff; {stability}"
    verdict = "stiff" if found["ratio"] > _STIFF else "not stiff"
    return (
        f"{verdict}: ratio {found['ratio']:.3g}, time scales from "
        f"{1 / found['fastest']:.3g} to {1 / found['slowest']:.3g}; {stability}"
    )
