"""What is worth knowing about a model and its controller before trusting them."""

from typing import Any

import numpy as np

from recede.control import MPC, SolveError
from recede.control.access import rebuilt, regulator_of
from recede.control.plan import rows_of
from recede.estimation import Estimator
from recede.estimation.access import statement_of
from recede.loop.wiring import by_name, start_of
from recede.model import Model
from recede.model.linear import expand
from recede.model.names import listing
from recede.model.plant import Plant
from recede.model.system import System
from recede.problem.signals import Signal

_COARSE = 1e-3  # error over one interval, as a share of the state's scale
_OUT_OF_SCALE = 1e3  # how far the first plan may exceed a scale


def examine(subject: Model | MPC | Estimator, scenario: dict[str, Any]) -> dict[str, Any]:
    """Plain data. A section that could not be worked out is None, and `errors` says why."""
    system = _system(subject)
    report: dict[str, Any] = {"warnings": [], "errors": []}
    names = ("states", "algebraic", "inputs", "parameters")
    report["sizes"] = {name: layout.size for name, layout in zip(names, system.layouts, strict=True)}
    report["discrete"] = system.discrete
    report["index"] = 1 if system.z.size else 0  # A higher index is refused when the system is made.
    report["scaling"] = _scaling(system, report)
    report["stiffness"] = _stiffness(system, report)
    report["discretization"] = _first_plan(subject, scenario, report) if isinstance(subject, MPC) else None
    return report


def _system(subject: Model | MPC | Estimator) -> System:
    if isinstance(subject, MPC):
        return regulator_of(subject).system
    return System.of(subject) if isinstance(subject, Model) else statement_of(subject).system


def _scaling(system: System, report: dict[str, Any]) -> dict[str, Any]:
    layouts = system.layouts[:3]
    labels = [label for layout in layouts for label in layout.labels]
    scale, value, lower, upper = (
        np.concatenate([getattr(layout, name) for layout in layouts])
        for name in ("scale", "value", "lower", "upper")
    )
    if outside := [labels[k] for k in np.flatnonzero((value < lower) | (value > upper))]:
        report["warnings"].append(f"The declared value is outside the bounds for {listing(outside)}.")
    ends = {"smallest": int(scale.argmin()), "largest": int(scale.argmax())}
    return {end: {"name": labels[k], "scale": float(scale[k])} for end, k in ends.items()}


def _stiffness(system: System, report: dict[str, Any]) -> dict[str, Any] | None:
    """From the eigenvalues at the declared values, with the algebraic variables eliminated."""
    try:
        _, (a, *_) = expand(system, 0.0)
    except ValueError as error:
        report["warnings"].append(f"The stiffness is unknown at the declared values. {error}")
        return None
    eigenvalues = np.linalg.eigvals(a).astype(complex)
    if system.discrete:
        radius = float(np.abs(eigenvalues).max())
        return {"largest_magnitude": radius, "unstable": int(np.sum(np.abs(eigenvalues) > 1 + 1e-7))}
    sizes = np.abs(eigenvalues)
    moving = sizes[sizes > 1e-12 * sizes.max()]
    return {
        "fastest": float(sizes.max()),
        "slowest": float(moving.min()) if moving.size else 0.0,
        "ratio": float(moving.max() / moving.min()) if moving.size else 1.0,
        "unstable": int(np.sum(eigenvalues.real > 1e-7 * sizes + 1e-12 * sizes.max())),
        "integrating": int(sizes.size - moving.size),
    }


def _first_plan(mpc: MPC, scenario: dict[str, Any], report: dict[str, Any]) -> dict[str, Any] | None:
    """Solve once, then integrate each interval of the plan accurately from the plan's own start of it."""
    system = _system(mpc)
    mpc = rebuilt(mpc, method=None, time_limit=np.inf, on_failure="raise")  # so that only the scheme errs
    # A scenario often starts at rest, where any scheme is exact. Its last measured values set it moving.
    end = [mpc.time + scenario["steps"] * mpc.dt]
    mpc.update(
        parameters={
            name: Signal.of(signal, system.p.variables[name].size, f"The parameter {name}").sample(end)[0]
            for name, signal in by_name(scenario.get("measured"), "measured").items()
            if name in system.p.variables
        }
    )
    try:
        plan = mpc.step(_start(system, scenario)).plan
    except SolveError as error:
        report["errors"].append(f"The first solve failed. {error}")
        return None
    x, u, p = rows_of(plan)
    plant, z = Plant(system), system.z.value
    errors = np.zeros((len(u), system.x.size))
    for k, duration in enumerate(np.diff(plan.time)):
        state = x[k]
        pieces = round(duration / mpc.dt) if system.discrete else 1
        try:
            for piece in range(pieces):
                time = plan.time[k] + piece * mpc.dt
                state, z, _ = plant.advance(state, z, u[k], p[k], time, duration / pieces)
        except ValueError as error:
            report["errors"].append(f"The first plan cannot be simulated. {error}")
            return None
        errors[k] = np.abs(state - x[k + 1])
    size = np.abs(x).max(axis=0)
    if large := [system.x.labels[k] for k in np.flatnonzero(size > _OUT_OF_SCALE * system.x.scale)]:
        report["warnings"].append(
            f"The first plan is far larger than the scale of {listing(large)}. Give scale=."
        )
    shares = errors / np.maximum(size, system.x.scale)
    step, element = np.unravel_index(shares.argmax(), shares.shape)
    label = system.x.labels[element]
    if shares.max() > _COARSE:
        report["warnings"].append(
            f"The prediction of {label} is off by {errors[step, element]:.2g} over one interval. "
            "Give the discretization more steps, such as Radau(steps=4), if that matters."
        )
    return {
        "scheme": "none (discrete)" if system.discrete else repr(mpc.discretization),
        "dt": mpc.dt,
        "intervals": len(u),
        "relative_error": float(shares.max()),
        "error": float(errors[step, element]),
        "name": label,
        "interval": int(step),
        "at_rest": bool((np.ptp(x, axis=0) < 1e-2 * system.x.scale).all()),
    }


def _start(system: System, scenario: dict[str, Any]) -> np.ndarray:
    plant = System.of(scenario["plant"]) if scenario.get("plant") is not None else system
    values = plant.x.unpack(start_of(plant, scenario.get("x0")))
    return system.x.pack({n: v for n, v in values.items() if n in system.x.variables}, default=system.x.value)
