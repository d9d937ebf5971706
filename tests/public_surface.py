"""Lists the public names with their signatures.

After an addition, `python tests/public_surface.py` rewrites the list that the tests compare with.
"""

import inspect
from enum import Enum
from functools import cache
from pathlib import Path

import recede as rc
import recede.cases
import recede.live

PINNED = Path(__file__).with_suffix(".txt")
NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (rc, recede.live)
    for name in module.__all__
}
OPERATORS = ("__call__", "__contains__", "__getitem__", "__iter__", "__len__")
CASE_OPTIONS = ("method", "discretization", "at", "balls")  # those that the cases' page shows


class Gauge:
    def read(self):
        return {"h": 1.0, "q": 0.4}

    def write(self, values):
        raise AssertionError("The loop only advises.")


@cache
def samples():
    """One object of each class, as some attributes exist only on objects: those built, and the results."""
    m = rc.Model()
    h = m.state("h", 1.0, bounds=(0, 2))
    m.ode(h, m.input("q", 0.4, bounds=(0, 1)) - m.parameter("k", 0.4) * h)
    track, moves, sensors = rc.Track("h", 1.2), rc.Moves("q"), {"h": 0.01}
    target, scenarios = rc.SteadyTarget({"h": 1.2}), rc.Scenarios({"k": [0.3, 0.5]})
    mpc, ekf = rc.MPC(m, 0.1, 3, [track, moves]), rc.EKF(m, 0.1, sensors)
    log = rc.Log([0, 1, 2, 3], {"q": [0.4] * 4, "h": [1, 1.001, 1, 0.999]})
    built = [
        *(m, log, mpc, ekf, rc.MHE(m, 0.1, sensors), target, scenarios, rc.Schedule({0: 1})),
        *(track, moves, rc.Minimize(h), rc.Limit(h, 0), rc.RateLimit("q", 1), rc.Bounded(1), rc.Rounded(1)),
        *(rc.SQP(), rc.RTI(), rc.InteriorPoint(), rc.AdvancedStep(), rc.Ipopt(), rc.Radau(), rc.RK4()),
        rc.LearningMPC(rc.MPC(m, 0.1, 3, track, scenarios=scenarios), sensors, 2),
    ]
    move = rc.MPC(m, 0.1, 3, [rc.Track("h"), moves], target=target, terminal="lqr").step([1])
    mpc.step([1])
    results = [
        *(m.steady_state(), m.linearize(), move, move.plan, move.target, move.terminal, move.status),
        *(mpc.sensitivity("k"), ekf.step([1]), rc.SolveError("failed"), rc.simulate(mpc, 1)),
        rc.study(mpc, 1, 1, executor=1, progress=False),
        rc.fit(m, log, ["k"], sensors=sensors),
        rc.bound_parameters(m, log, {"k": (0.3, 0.5)}, sensors, tol=0.1),
        rc.design_experiment(m, 1, 2, sensors, ["k"], starts=1),
        recede.live.run_live(mpc, Gauge(), steps=1),
    ]
    return built, results


def attributes(sample):
    """The public attributes that an object has from recede's own classes."""
    foreign = {name for base in type(sample).__mro__ if not is_ours(base) for name in vars(base)}
    if isinstance(sample, Enum):
        return list(type(sample).__members__)
    return [name for name in dir(sample) if name[0] != "_" and name not in foreign and hasattr(sample, name)]


def is_ours(kind):
    return kind.__module__.startswith("recede.")


def signature(function, keep=lambda name: name != "self"):
    parts = inspect.signature(function).parameters.values()
    return str(inspect.Signature([part.replace(annotation=part.empty) for part in parts if keep(part.name)]))


def members(sample):
    kind = type(sample)
    for name in attributes(sample):
        value = getattr(sample, name)
        yield f"{kind.__name__}.{name}{signature(value) if inspect.ismethod(value) else ''}"
    if not isinstance(sample, Enum):
        yield from (f"{kind.__name__}.{name}" for name in OPERATORS if hasattr(sample, name))


def lines():
    built, results = samples()
    given = {recede.live.Device, *map(type, results)}  # their constructors are not public
    found = [path + ("" if value in given else signature(value)) for path, value in NAMES.items()]
    found += [line for sample in (*built, *results) for line in members(sample)]
    found += [f"Device.{name}{signature(getattr(recede.live.Device, name))}" for name in ("read", "write")]
    for case in recede.cases.__all__:
        module = getattr(recede.cases, case)
        if inspect.ismodule(module):
            found += [
                f"recede.cases.{case}.{name}{signature(getattr(module, name), CASE_OPTIONS.__contains__)}"
                for name in ("model", "controller", "scenario")
            ]
    return sorted(found)


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in lines()), encoding="utf-8")
