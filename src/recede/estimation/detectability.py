"""Whether the sensors can see a model's disturbances."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import casadi as ca
import numpy as np

from recede.model.linear import Slopes
from recede.model.names import listing
from recede.model.system import Quantity, System

_SINGULAR, _NEARLY_SINGULAR = 1e-11, 1e-7  # singular values of a balanced matrix


def check_detectable(system: System, sensors: Sequence[Quantity]) -> None:
    """Refuses disturbances that leave no trace of their own in the readings at rest.

    That is so if [[A, Bd], [C, Cd]] lacks full column rank, or if an unstable mode is not measured. The
    declared values may be a special point, so a model is refused only if it fails around them too.
    """
    if not system.disturbances:
        return
    slopes, generator = Slopes(system, ca.vertcat(*map(system.expression, sensors))), np.random.default_rng(0)
    names = listing(sensor.name for sensor in sensors)
    reasons: list[tuple[float, str]] = []
    for spread in (0.0, 1e-2, 0.1):
        x, u, p = (
            each.value + spread * each.scale * generator.uniform(size=each.size)
            for each in (system.x, system.u, system.p)
        )
        try:
            a, _, c, _ = slopes.scaled(x, system.consistent(x, u, p, 0.0), u, p, 0.0)
        except ValueError:
            continue
        limit = _SINGULAR if spread else _NEARLY_SINGULAR
        if not (reason := _hidden(system, a, c, limit) or _unseen_growth(system, a, c)):
            if reasons and reasons[0][0] == 0:
                message = f"At the model's declared values, from {names} alone, {reasons[0][1]}"
                warnings.warn(message, RuntimeWarning, stacklevel=3)
            return
        reasons.append((spread, reason))
    if reasons:
        raise ValueError(f"The disturbances are not detectable. From {names} alone, {reasons[-1][1]}")


def _hidden(system: System, a: np.ndarray, c: np.ndarray, limit: float) -> str:
    rates = a - np.eye(len(a)) if system.discrete else a
    matrix = np.vstack([rates, c])
    for axis in (1, 0):
        norms = np.linalg.norm(matrix, axis=axis, keepdims=True)
        matrix = matrix / np.where(norms > 0, norms, 1.0)
    _, values, directions = np.linalg.svd(matrix)
    involved = np.linalg.norm(directions[values < limit], axis=0) > 1e-4
    disturbed = system.disturbed
    hidden = [
        f"the {each.kind} disturbance on {each.subject}"
        for name, each in system.disturbances.items()
        if involved[system.x.variables[name].slice].any()
    ]
    if not hidden:
        return ""
    if (involved & disturbed).sum() > 1:
        count = f"There are {disturbed.sum()} disturbances for {len(c)} reading(s). "
        return (
            f"{' and '.join(hidden) if len(hidden) > 1 else 'the elements of ' + hidden[0]} cannot be told "
            f"apart. {count if disturbed.sum() > len(c) else ''}Leave one out, or add a sensor."
        )
    states = listing(np.array(system.x.labels)[involved & ~disturbed].tolist(), 4)
    effect = f"cannot be told apart from a change of {states}" if states else "has no effect"
    return f"{hidden[0]} {effect} at rest. Put the disturbance elsewhere, or add a sensor."


def _unseen_growth(system: System, a: np.ndarray, c: np.ndarray) -> str:
    values, vectors = np.linalg.eig(a)
    growth = abs(values) - 1 if system.discrete else values.real
    for mode in vectors.T[growth > 1e-6 * max(abs(values).max(), 1e-300)]:
        if (abs(c @ mode) <= _SINGULAR * np.linalg.norm(c, axis=1)).all():
            return f"an unstable motion of {system.x.labels[abs(mode).argmax()]} goes unseen. Add a sensor."
    return ""
