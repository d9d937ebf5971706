"""A study's table, summed up for people."""

import pandas as pd

from recede.display.tables import Table, duration, number
from recede.studies.outline import Outline

_MOST_RUNS, _MOST_WORST = 100, 10


def figures(frame: pd.DataFrame, outline: Outline) -> list[str]:
    """The columns that say how good a run was."""
    names = ("cost", "violation", "reached_at", *outline.metrics)
    return [name for name in names if name in frame and frame[name].notna().any()]


def overview(frame: pd.DataFrame, outline: Outline) -> list[Table]:
    counts = [
        ("runs", str(len(frame))),
        ("runs with a failure", str((~frame["ok"]).sum())),
        ("runs that broke a limit", str((frame["violation"] > 0).sum())),
    ]
    if outline.has_ending:
        counts.append(("runs that never met until", str(frame["reached_at"].isna().sum())))
    counts.append(("seed", str(outline.seed)))
    rows = []
    for name in [*figures(frame, outline), "median_step_time", "worst_step_time"]:
        style = duration if name.endswith("step_time") else number
        values = (*frame[name].quantile([0, 0.5]), frame[name].mean(), *frame[name].quantile([0.95, 1]))
        rows.append((name, *map(style, values)))
    note = _left_out(frame)
    spread = Table("", ("", "least", "median", "mean", "95 %", "largest"), rows, note)
    return [Table("", (), counts), _by_point(frame, outline) if outline.grid else spread]


def _left_out(frame: pd.DataFrame) -> str:
    count = (~frame["ok"] & frame["cost"].isna()).sum() if frame["cost"].notna().any() else 0
    return f"The cost leaves out the runs that stopped early ({count})." if count else ""


def _by_point(frame: pd.DataFrame, outline: Outline) -> Table:
    means = [name for name in figures(frame, outline) if name != "violation"]
    rows = [
        (
            *(number(runs[outline.column(name)].iloc[0]) for name in outline.grid),
            *(number(runs[name].mean()) for name in means),
            number(runs["violation"].max()),
            str((~runs["ok"]).sum()),
            duration(runs["worst_step_time"].max()),
        )
        for _, runs in frame.groupby(frame.index % len(outline.clocks))
    ]
    header = (
        *outline.grid,
        *(f"mean {name}" for name in means),
        "worst violation",
        "failed runs",
        "worst step",
    )
    return Table("", header, rows, _left_out(frame))


def details(frame: pd.DataFrame, outline: Outline) -> list[Table]:
    """The runs that deserve a look."""
    given = [outline.column(name) for name in outline.given][:8]

    def listed(title: str, runs: pd.DataFrame, columns: list[str], most: int) -> Table:
        cells = runs[[*given, *columns]].head(most).itertuples(name=None)
        note = f"The first {most} of {len(runs)}." if len(runs) > most else "" if len(runs) else "None."
        return Table(title, ("run", *given, *columns), [tuple(map(number, row)) for row in cells], note)

    broke = frame[frame["violation"] > 0].sort_values("violation", ascending=False, kind="stable")
    costly = frame[frame["cost"].notna()].nlargest(_MOST_WORST, "cost")
    remarked = frame[frame["ok"] & (frame["message"] != "")]
    return [
        listed("Failures", frame[~frame["ok"]], ["steps", "failures", "message"], _MOST_RUNS),
        listed("Violations, largest first", broke, ["violation", "limit"], _MOST_WORST),
        *([listed("Warnings", remarked, ["message"], _MOST_WORST)] if len(remarked) else []),
        *([listed("Highest costs", costly, figures(frame, outline), _MOST_WORST)] if len(costly) else []),
    ]
