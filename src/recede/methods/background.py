"""A converged solve that is owed by a later sample, on a thread or when it falls due."""

from __future__ import annotations

from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recede.lowering.horizon import Horizon
from recede.methods.runner import Outcome
from recede.model.plant import Plant
from recede.model.system import System


@dataclass
class Job:
    start: np.ndarray
    inputs: np.ndarray
    due: float
    future: Future[Outcome] | None = None
    overtaken: bool = False  # by a solve of a later state, so that only its end is waited for

    def for_later(self) -> Job | None:
        """The job as plain data, once its thread has let go of the solver."""
        if self.future is not None:
            self.future.exception()
        return None if self.overtaken else replace(self, future=None)


class Predictor:
    """Where the plant will be some samples after the start of a plan. All is scaled."""

    def __init__(self, system: System) -> None:
        self._system = system

    @cached_property
    def _plant(self) -> Plant:
        return Plant(self._system, hasty=True)

    def planned(self, horizon: Horizon, inputs: np.ndarray, samples: int) -> np.ndarray | None:
        """The plan's own state, if it has a node there and the plant got its first input."""
        t, z = horizon.transcription, horizon.engine.z
        node = int(np.abs(t.times - samples * t.dt).argmin())
        followed = np.allclose(inputs, z[t.inputs[0]], rtol=0, atol=1e-9)
        return z[t.states[node]] if followed and np.isclose(t.times[node] / t.dt, samples) else None

    def held(self, horizon: Horizon, start: np.ndarray, inputs: np.ndarray, samples: int) -> np.ndarray:
        t, system, parameters = horizon.transcription, self._system, horizon.feed.parameters[0]
        x, u = start[: system.x.size] * system.x.scale, inputs * system.u.scale
        try:
            z = system.consistent(x, u, parameters, horizon.time)
            for k in range(samples):
                x, z, _ = self._plant.advance(x, z, u, parameters, horizon.time + k * t.dt, t.dt)
        except (ValueError, RuntimeError):
            return start  # the solve from here reports what is wrong with the model
        return np.concatenate([x / system.x.scale, inputs[t.pieces.remembered]])
