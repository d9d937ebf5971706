"""What the log has for each sample. Later releases append to it, so the columns must not change."""

from recede.control import MPC
from recede.control.access import regulator_of
from recede.estimation import Estimator
from recede.estimation.access import statement_of
from recede.live.device import Channels
from recede.live.pilot import Sample
from recede.model.variables import element_labels


def columns_of(mpc: MPC, estimator: Estimator | None, channels: Channels) -> list[str]:
    """Under an input's own name stands what was applied from that row on, as `fit` and `replay` expect."""
    columns = [label for channel in channels.all.values() for label in channel.labels]
    inputs = [label for name in channels.inputs for label in channels.all[name].labels]
    columns += [f"{prefix}.{label}" for prefix in ("read", "move") for label in inputs]
    if estimator is not None:
        statement = statement_of(estimator)
        for name in (*statement.system.x.variables, *statement.estimated_names):
            size = statement.system.variables[name].size
            columns += element_labels(f"estimate.{name}", size, size == 1)
    columns += ["loop.delay", "loop.failures", "loop.written"]
    for name in {name for name in ("utc", *columns) if ("utc", *columns).count(name) > 1}:
        raise ValueError(f"The log has a column {name!r} of its own. Rename it in the model.")
    return columns


def row_of(mpc: MPC, sample: Sample) -> dict[str, float]:
    values = sample.read | {f"estimate.{name}": value for name, value in sample.estimate.items()}
    for name, variable in regulator_of(mpc).system.u.variables.items():
        values |= {f"read.{name}": sample.read[name], name: sample.applied[variable.slice]}
        if sample.move is not None:
            values[f"move.{name}"] = sample.move[variable.slice]
    row = {
        "loop.delay": round(sample.delay, 6),
        "loop.failures": sample.failures,
        "loop.written": sample.written,
    }
    for name, value in values.items():
        row.update(zip(element_labels(name, value.size, value.size == 1), value.tolist(), strict=True))
    return row
