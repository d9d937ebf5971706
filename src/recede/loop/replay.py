"""A model or an estimator, driven by a log instead of a controller."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from recede.data.log import Log, elements
from recede.data.matching import Experiment, match
from recede.estimation import Estimator
from recede.estimation.access import statement_of
from recede.loop.run import Run, element_labels
from recede.loop.trace import Noted, Trace
from recede.loop.wiring import start_of
from recede.methods.status import SolveError
from recede.model import Model
from recede.model.interrupts import insistent_interrupts
from recede.model.names import listing
from recede.model.plant import Plant
from recede.model.system import System


@insistent_interrupts()
def replay(model: Model | Estimator, log: Log, *, x0: Any = None) -> Run:
    """Simulate a model under a log's inputs, or run a copy of an estimator over its inputs and readings.

    The run has the log's times, and `run.readings` holds what was measured. A model starts at `x0`, or at its
    declared values, and is integrated accurately by SUNDIALS. If an estimate fails, the error's `.run` holds
    those until then.
    """
    if isinstance(model, Estimator):
        if x0 is not None:
            raise ValueError("An estimator starts from its prior, around its model's values. Leave out x0.")
        return _estimate(copy.deepcopy(model), log)
    if not isinstance(model, Model):
        raise TypeError(f"replay needs a Model, such as a fit's .model, or an estimator, not {model!r}.")
    system = System.of(model)
    experiment = match(system, log)
    time, u, p = experiment.time, experiment.u, experiment.p
    x, z = np.empty((len(time), system.x.size)), np.empty((len(time), system.z.size))
    x[0] = start_of(system, x0)
    plant, guess = Plant(system), system.z.value
    for k, now in enumerate(time.tolist()):
        z[k] = system.consistent(x[k], u[k], p[k], now, guess)
        if k + 1 < len(time):
            x[k + 1], guess, _ = plant.advance(x[k], z[k], u[k], p[k], now, time[k + 1] - now)
    trace = Trace(time)
    trace.add_system(system, x, z, u, p)
    return _finish(trace, system, experiment, experiment.readings, [])


def _estimate(estimator: Estimator, log: Log) -> Run:
    statement = statement_of(estimator)
    system, sensors = statement.system, statement.sensors
    experiment = match(system, log)
    columns = elements(log) | experiment.readings
    if absent := [repr(label) for label in sensors.labels if label not in columns]:
        raise ValueError(
            f"The log has no column for the sensor {listing(absent)}, only {listing(map(repr, log))}."
        )
    readings = np.column_stack([columns[label] for label in sensors.labels])
    estimated = list(statement.estimated_names)
    told = {
        name: variable.slice
        for name, variable in system.p.variables.items()
        if experiment.logged[variable.slice].any() and name not in estimated
    }
    estimates: list[Noted] = []

    def run() -> Run:
        trace = Trace(experiment.time)
        for name, values in system.u.unpack(experiment.u).items():
            trace.add(name, values, "input", system.variables[name].unit)
        for name, values in system.p.unpack(experiment.p).items():
            if name not in estimated:
                trace.add(name, values, "parameter", system.variables[name].unit)
        trace.add_estimates(system, estimates)
        return _finish(trace, system, experiment, columns, [*estimated, *system.disturbances])

    for k, now in enumerate(experiment.time.tolist()):
        parameters = {name: experiment.p[k, place] for name, place in told.items()} or None
        try:
            estimates.append(
                Noted.of(estimator.step(readings[k], experiment.u[max(k - 1, 0)], now, parameters))
            )
        except SolveError as error:
            estimates.append(Noted.of(error.estimate))
            error.add_note(f"The replay stopped at time {now:g}; see this error's .run.")
            error.run = run()
            raise
    return run()


def _finish(
    trace: Trace, system: System, experiment: Experiment, columns: Mapping[str, np.ndarray], more: list[str]
) -> Run:
    """Sets the readings beside the values. The plot shows those, `more`, and what drove the model."""
    missing, readings = np.full(len(trace.time), np.nan), {}
    for name, values in trace.values.items():
        labels = element_labels(name, values)
        if trace.kinds[name] not in ("input", "parameter") and columns.keys() & set(labels):
            table = np.column_stack([columns.get(label, missing) for label in labels])
            readings[name] = table.reshape(values.shape)
    trace.add_readings(readings)
    logged = [name for name, each in system.p.variables.items() if experiment.logged[each.slice].any()]
    return trace.run([*(readings or system.x.variables), *more, *system.u.variables, *logged])
