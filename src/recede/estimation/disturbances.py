"""The noise that moves a model's disturbances."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from recede.model.linear import Slopes, sampled
from recede.model.system import Quantity, System

_SAMPLES = 10  # over which a disturbance has to show in the readings
_LARGEST_NOISE = 0.02  # of a disturbance's scale, per sample


def default_noise(
    system: System, dt: float, sensors: Sequence[Quantity], deviations: np.ndarray, process: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Standard deviations of the noise per sample and of the prior, for each state that is a disturbance.

    A disturbance may change in one sample by as much as one reading can tell, given the sensors'
    `deviations` and the covariance `process` of the other states' noise. Its estimate then follows an upset
    within some ten samples, whatever the units.
    """
    noise, disturbed, scale = np.zeros(system.x.size), system.disturbed, system.x.scale
    if not system.disturbances:
        return noise, noise.copy()
    information = np.eye(disturbed.sum()) / _LARGEST_NOISE**2
    try:
        a, b, c, _ = Slopes(system, ca.vertcat(*map(system.expression, sensors))).scaled(
            *(each.value for each in system.layouts), 0.0
        )
    except ValueError:  # the model has no slopes at its declared values
        pass
    else:
        a = a if system.discrete else sampled(a, b, dt)[0]
        response = (noise_map(system) * scale / scale[:, None])[:, disturbed]
        added = process * np.outer(~disturbed / scale, ~disturbed / scale)
        spread = np.zeros_like(added)
        with np.errstate(all="ignore"):
            for _ in range(_SAMPLES):
                response, spread = a @ response, a @ spread @ a.T + added
                seen = c @ response / np.sqrt(deviations**2 + ((c @ spread) * c).sum(axis=1))[:, None]
                if np.isfinite(more := seen.T @ seen / _SAMPLES).all():
                    information += more
    noise[disturbed] = np.sqrt(np.diag(np.linalg.pinv(information, rcond=1e-30))) * scale[disturbed]
    return noise, _SAMPLES * noise


def noise_map(system: System) -> np.ndarray:
    """How noise on each state moves all states: a state with an output disturbance moves with that."""
    matrix = np.eye(system.x.size)
    for name, each in system.disturbances.items():
        if each.subject in system.x.variables:
            matrix[system.x.variables[each.subject].slice, system.x.variables[name].slice] = np.diag(
                each.gain
            )
    return matrix
