"""The parameters and start states that are to be found from logs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import compress

from recede.data.matching import Experiment
from recede.model.names import unknown
from recede.model.system import System


def elements_of(system: System, name: str) -> list[str]:
    """The labels of a parameter, a state, or an element of one."""
    variables = system.p.variables | system.x.variables
    if name in variables:
        return variables[name].labels
    if name in system.p.labels or name in system.x.labels:
        return [name]
    raise unknown(name, variables, "parameter or state")


def unknowns(
    system: System, experiments: Sequence[Experiment], names: Iterable[str], argument: str, verb: str
) -> dict[str, list[str]]:
    """The labels of each name. What is known already cannot be `verb`, such as "fitted"."""
    givers = {
        label: "it is a function of time"
        for variable in system.p.variables.values()
        if variable.signal is not None
        for label in variable.labels
    }
    for experiment in experiments:
        givers |= dict.fromkeys(compress(system.p.labels, experiment.logged), "the log has a column for it")
    groups, seen = {}, set()
    for name in names:
        groups[name] = elements_of(system, name)
        for label in groups[name]:
            if label in seen:
                raise ValueError(f"{argument} names {label!r} twice.")
            if label in givers:
                raise ValueError(f"{label!r} cannot be {verb}, since {givers[label]}.")
            seen.add(label)
    return groups
