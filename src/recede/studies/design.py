"""Which runs a study consists of. Run n has draw n // points, at grid point n % points."""

import copy
import inspect
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from recede.control import MPC
from recede.loop.closed_loop import Loop
from recede.loop.panels import FEW_ELEMENTS, MOST_PANELS, shown
from recede.loop.run import Run
from recede.loop.wiring import by_name
from recede.model.names import unknown
from recede.problem.options import check_count
from recede.studies.envelope import stride_for
from recede.studies.outline import Caption, Clock, Outline
from recede.studies.variation import Changes, Place, sampler, stream
from recede.studies.work import RESULTS, Parcel, Task, simulate_task

_SCENARIO = [name for name in inspect.signature(Loop).parameters if name != "seed"]
_UPDATES = ("weights", "setpoints", "bounds", "parameters")
_MOST_POINTS, _MOST_RUNS = 10_000, 10_000_000
_GRID = " A grid also takes weights.NAME, setpoints.NAME, and the named arguments of a controller function."
_GUIDED = 4  # the first draws bring the set points and limits, which are the same in all


class Point:
    """One combination of the grid's values, checked."""

    def __init__(self, scenario: dict[str, Any], choices: dict[str, Any], vary: dict[str, Any]) -> None:
        self.choices = choices
        self.scenario, on_plant = _tuned(scenario, choices)
        loop = Loop(**self.scenario)
        self.scenario["x0"] = loop.wiring.plant.x.unpack(loop.x)
        history, samples = loop.history, len(loop.history.times)
        self.clock = Clock(
            float(history.times[0]), history.dt, samples, stride_for(samples), history.time_unit
        )
        self._places = {
            name: Place.of(name, loop, "" if name in vary else _GRID) for name in [*on_plant, *vary]
        }
        labels = [label for name in [*on_plant, *vary] for label in self._places[name].labels]
        labels += [name for name in choices if name not in on_plant]  # They too have a column each.
        for label in {label for label in labels if labels.count(label) > 1}:
            raise ValueError(f"{label} is set twice among vary and grid.")
        self._fixed = {n: self._places[n].checked(choices[n], f"The grid's value of {n}") for n in on_plant}
        self._samplers = {name: sampler(name, rule, self._places[name]) for name, rule in vary.items()}
        self.units = {label: p.variable.unit for p in self._places.values() for label in p.labels}
        self.drawn(0, 0)

    def drawn(self, seed: int, draw: int) -> tuple[dict[str, float], Changes]:
        """The sampled values by element, and what they and the grid change in the scenario."""
        values = {n: f(np.random.default_rng(stream(seed, draw, n))) for n, f in self._samplers.items()}
        changes: Changes = {}
        for name, value in (self._fixed | values).items():
            self._places[name].put(value, changes)
        pairs = (
            zip(self._places[name].labels, value.tolist(), strict=True) for name, value in values.items()
        )
        return dict(itertools.chain(*pairs)), changes


class Design:
    def __init__(
        self, scenario: dict[str, Any], runs: Any, vary: Any, grid: Any, metrics: Any, show: Any
    ) -> None:
        self.runs, self.seed = check_count(runs, "runs"), 0
        vary, self.metrics = by_name(vary, "vary"), _metrics(metrics)
        self.grid = {name: _values(name, values) for name, values in by_name(grid, "grid").items()}
        size = check_count(math.prod(map(len, self.grid.values())), "The size of grid", most=_MOST_POINTS)
        check_count(self.runs * size, "The number of runs in all", most=_MOST_RUNS)
        self.points = [
            Point(scenario, dict(zip(self.grid, values, strict=True)), vary)
            for values in itertools.product(*self.grid.values())
        ]
        first = self.points[0]
        self.varied = list(first.drawn(0, 0)[0])
        self.panels = _panels(first.scenario, show)
        self.parcels = [Parcel.of(p.scenario, self.metrics, list(self.panels)) for p in self.points]
        self.settings = {"vary": vary, "grid": list(self.grid.items()), "metrics": self.metrics}
        self.settings |= {"show": list(self.panels)}
        self.settings |= {name: [point.scenario.get(name) for point in self.points] for name in _SCENARIO}

    def __len__(self) -> int:
        return self.runs * len(self.points)

    def task(self, number: int) -> Task:
        draw, point = divmod(number, len(self.points))
        drawn, changes = self.points[point].drawn(self.seed, draw)
        chosen = {name: _cell(value) for name, value in self.points[point].choices.items()}
        return Task(number, chosen | drawn, stream(self.seed, draw), changes, draw < _GUIDED)

    def outline(self) -> Outline:
        labels = [", ".join(f"{name} = {_cell(v)}" for name, v in p.choices.items()) for p in self.points]
        return Outline(
            self.seed,
            list(self.grid),
            self.varied,
            list(self.metrics),
            self.points[0].units,
            self.panels,
            labels,
            [point.clock for point in self.points],
            any(point.scenario.get("until") is not None for point in self.points),
        )

    def rerun(self, number: Any) -> Run:
        number = check_count(number, "The number of the run", least=0, most=len(self) - 1)
        try:
            return simulate_task(self.parcels[number % len(self.points)].open().scenario, self.task(number))
        except Exception as error:
            if (run := getattr(error, "run", None)) is None:
                raise
            return run


def _tuned(scenario: dict[str, Any], choices: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The scenario with these choices, and the names among them that are left for the plant."""
    scenario, rest = _checked(scenario), dict(choices)
    updates = {name: rest.pop(name) for name in choices if "." in name and name.split(".")[0] in _UPDATES}
    if callable(build := scenario["mpc"]) and not hasattr(build, "step"):
        parameters = inspect.signature(build).parameters
        built = build(**{name: rest.pop(name) for name in list(rest) if name in parameters})
        scenario |= _checked(built) if isinstance(built, Mapping) else {"mpc": built}
    for name, value in updates.items():
        if not isinstance(scenario["mpc"], MPC):
            raise ValueError(f"grid[{name!r}] needs a controller made by MPC(...).")
        argument, _, key = name.partition(".")
        scenario["mpc"] = copy.deepcopy(scenario["mpc"])
        change: dict[str, Any] = {argument: {key: value}}
        scenario["mpc"].update(**change)
    return scenario, list(rest)


def _checked(scenario: Mapping[str, Any]) -> dict[str, Any]:
    for name in scenario:
        if name not in _SCENARIO:
            raise unknown(name, [*_SCENARIO, "vary", "grid", "metrics", "store"], "argument of study")
    return dict(scenario)


def _values(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Sequence | np.ndarray) or not len(values):
        raise TypeError(f"grid[{name!r}] must be a list of the values to try, not {values!r}.")
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def _cell(value: Any) -> Any:
    return value if isinstance(value, int | float | str) else getattr(value, "__name__", None) or str(value)


def _metrics(metrics: Any) -> dict[str, Any]:
    metrics = by_name(metrics, "metrics")
    for name, function in metrics.items():
        if not callable(function):
            raise TypeError(f"metrics[{name!r}] must be a function of a run, not {function!r}.")
        if name in RESULTS or name == "run":
            raise ValueError(f"The table has a column {name} already. Give the metric another name.")
    return metrics


def _panels(scenario: dict[str, Any], show: Any) -> dict[str, Caption]:
    """The elements whose envelopes are kept. A few samples tell what a run will hold."""
    try:
        with warnings.catch_warnings(action="ignore"):
            run = Loop(**scenario | {"steps": min(3, scenario["steps"]), "until": None, "seed": 0}).run()
    except Exception as error:
        if (run := getattr(error, "run", None)) is None:  # type: ignore[assignment]
            raise
    captions: dict[str, Caption] = {}
    for panel in shown(run, show):
        if show is not None or panel.kind != "parameter":
            elements = panel.elements
            kept = elements if len(elements) <= FEW_ELEMENTS else [elements[0], elements[-1]]
            captions |= {each.label: Caption(each.unit, each.held) for each in kept}
    return dict(list(captions.items())[: MOST_PANELS if show is None else None])
