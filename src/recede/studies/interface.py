"""Run a study."""

import contextlib
import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from recede.display.progress import check_progress, counter
from recede.estimation import Estimator
from recede.model.interrupts import insistent_interrupts
from recede.problem.options import check_count
from recede.studies.design import Design
from recede.studies.dispatch import checked_executor, dispatch
from recede.studies.result import Study
from recede.studies.store import Store
from recede.studies.work import Outcome


@insistent_interrupts()
def study(
    mpc: Any,
    runs: int,
    steps: int,
    vary: Mapping[str, Any] | None = None,
    estimator: Estimator | None = None,
    seed: int | None = None,
    executor: Any = None,
    *,
    grid: Mapping[str, Sequence[Any]] | None = None,
    metrics: Mapping[str, Callable[[Any], float]] | None = None,
    show: str | Sequence[str] | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | Callable[[int], object] = True,
    **scenario: Any,
) -> Study:
    """Simulate `runs` closed loops of `steps` samples, each with its own plant and noise.

    The results depend on `seed`, and not on the executor. A run that fails is a row like any other.
    Further keywords are those of `simulate`, such as `plant`, `noise` and `until`.

    Args:
        mpc: A controller, or a function of `grid`'s names that returns one or a dict of such keywords.
        vary: For a parameter or start state of the plant: `(low, high)` to draw evenly from, a SciPy
            distribution, or a function of a NumPy generator. The controller does not know the values.
        executor: One from `concurrent.futures`, a Dask client, or a number of processes, where 1 is this
            process. The default is a process for each core.
        grid: `{name: values}`. Each combination gets the same `runs` plants and noises. A name is an argument
            of `mpc`, something that `vary` takes, or as in "weights.level" something that `update` takes.
        metrics: `{column: function of a run}`, for more columns of numbers.
        show: The names whose envelopes are kept. The default is what a run's plot shows.
        store: A file that gets each run as it finishes. The same call then resumes, or adds more `runs`.
        progress: A bar in a terminal or notebook, or a function of the number of runs done, or False.
    """
    seed = None if seed is None else check_count(seed, "seed", least=0)
    check_progress(progress, "runs")
    scenario = {"mpc": mpc, "steps": steps, "estimator": estimator, **scenario}
    design = Design(scenario, runs, vary, grid, metrics, show)
    executor = checked_executor(executor, design)
    file = None if store is None else Store(store, design.settings, seed)
    seed = seed if file is None else file.seed
    design.seed = secrets.randbits(32) if seed is None else seed
    outline = design.outline()
    result = Study(outline, design)
    if file is not None:
        file.read(result._add)
    if len(result) == len(design):
        return result

    with (
        contextlib.nullcontext(lambda _: None) if file is None else file.appending(outline) as keep,
        counter(progress, "runs", len(design), len(result)) as advance,
    ):

        def deliver(outcome: Outcome) -> None:
            keep(outcome)
            result._add(outcome)
            advance(len(result))

        try:
            dispatch(design, result._rows, executor, deliver)
        except BaseException as error:
            if file is not None:
                error.add_note(f"{len(result)} of {len(design)} runs are in {store}. The same call resumes.")
            raise
    return result
