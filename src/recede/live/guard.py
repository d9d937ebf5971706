"""The last check on an input before it is written, and the input to write when there is no move."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from recede.control import MPC
from recede.control.access import regulator_of
from recede.control.inputs import clip_input, input_limits
from recede.control.plan import Plan, planned_input
from recede.live.device import Device
from recede.model.names import listing
from recede.model.variables import require_finite
from recede.problem.options import check_choice


class Guard:
    """It shares nothing with the solver that could change, so it works while a solve is stuck."""

    def __init__(self, mpc: MPC, fallback: Any) -> None:
        self._inputs, self._dt = regulator_of(mpc).system.u, mpc.dt
        self._limits = input_limits(regulator_of(mpc).goals)
        self._bounds = [limit for limit in self._limits if limit.kind != "rate"]
        self._holds = isinstance(fallback, str) and fallback == "hold"
        self._fixed = np.full(self._inputs.size, np.nan)
        if isinstance(fallback, Mapping):
            self._fix(fallback, mpc.time)
        elif isinstance(fallback, str):
            check_choice(fallback, "fallback", ("plan", "hold"))
        else:
            raise TypeError(f'fallback must be "plan", "hold" or {{input: value}}, not {fallback!r}.')

    def _fix(self, values: Mapping[str, Any], time: float) -> None:
        self._fixed = self._inputs.pack(values, self._fixed)
        lower, upper = self._box(time)
        for k in np.flatnonzero((self._fixed < lower) | (self._fixed > upper)):
            raise ValueError(
                f"The fallback of {self._inputs.labels[k]} is {self._fixed[k]:g}, "
                f"outside its limits of {lower[k]:g} to {upper[k]:g}."
            )

    def _box(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.full(self._inputs.size, -np.inf), np.full(self._inputs.size, np.inf)
        for side in (lower, upper):
            clip_input(side, side, self._bounds, time)
        return lower, upper

    def fallback(self, plan: Plan, time: float, applied: np.ndarray) -> np.ndarray:
        """A plan says nothing about the time after its end, which a loop that was held up may reach."""
        u = planned_input(plan, time, self._dt)
        if self._holds or time > plan.time[-1] - self._dt / 2 or not np.isfinite(u).all():
            u = applied
        return np.where(np.isnan(self._fixed), u, self._fixed)

    def safe(self, u: np.ndarray, applied: np.ndarray, time: float, device: Device) -> np.ndarray:
        """Within the hard limits on the inputs and their rates, as the device will hold it; or an error."""
        u = np.array(u, dtype=float)
        require_finite(u, self._inputs.labels, "input")
        clip_input(u, applied, self._limits, time)
        lower, upper = self._box(time)
        if (representable := getattr(device, "representable", None)) is not None:
            for name, variable in self._inputs.variables.items():
                part = variable.slice
                u[part] = representable(name, u[part], lower[part], upper[part])
        if len(wrong := np.flatnonzero(~(np.isfinite(u) & (lower <= u) & (u <= upper)))):
            names = listing(self._inputs.labels[k] for k in wrong)
            raise ValueError(f"The device cannot hold a value of {names} within its limits.")
        return u
