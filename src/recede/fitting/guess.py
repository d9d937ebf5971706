"""The first nodes: as near to the readings as the outputs allow, and else where the model goes."""

from __future__ import annotations

from functools import cache

import casadi as ca
import numpy as np

from recede.fitting.shooting import Shooting
from recede.fitting.task import Task
from recede.model.numeric import evaluate

_SWEEPS = 4


class Guess:
    def __init__(self, task: Task) -> None:
        self.task, system = task, task.system
        outputs = system.expression(task.quantity)
        slopes = ca.densify(ca.jacobian(outputs, system.x.symbol))
        self._at_rows = cache(system.function("outputs", ca.densify(outputs), slopes.T).map)
        self._direct = np.array([not ca.depends_on(each, system.z.symbol) for each in ca.vertsplit(outputs)])
        self.parameters = np.clip(
            task.p[0, task.parameters], *(side[: len(task.parameters)] for side in (task.lower, task.upper))
        )
        self.parameters /= system.p.scale[task.parameters]

    def declared(self, rows: np.ndarray) -> np.ndarray:
        """The scaled start of the log that each row is in."""
        task = self.task
        return task.first_states[np.searchsorted(task.edges, rows, side="right") - 1] / task.system.x.scale

    def towards(self, states: np.ndarray, rows: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """The nearest scaled states that give the readings, by Newton's method within their bounds."""
        task, system, count = self.task, self.task.system, len(rows)
        function, z = self._at_rows(count), np.tile(system.z.value, count)
        margin = np.minimum(1e-6, (system.x.upper - system.x.lower) / system.x.scale / 4)
        box = system.x.lower / system.x.scale + margin, system.x.upper / system.x.scale - margin
        used = ~np.isnan(readings) & self._direct
        best, least = states.copy(), np.full(count, np.inf)
        for _ in range(4):
            values, slopes = evaluate(
                function, states * system.x.scale, z, task.u[rows], task.p[rows], task.time[rows]
            )
            misses = np.where(used, (readings - values.reshape(count, -1)) / task.spread, 0.0)
            slopes = slopes.reshape(*used.shape, -1) * (used / task.spread)[..., None] * system.x.scale
            size = np.abs(misses).max(axis=1)
            better = size < least
            best[better], least[better] = states[better], size[better]
            if not size.max() > 1e-6 and better.any():
                break
            misses, slopes = (np.where(np.isfinite(each), each, 0.0) for each in (misses, slopes))
            states = np.clip(states + (np.linalg.pinv(slopes, 1e-6) @ misses[..., None])[..., 0], *box)
        return best

    def nodes(self, shooting: Shooting) -> np.ndarray:
        """Each sweep hands the end of every segment on to the next."""
        mesh, size = shooting.mesh, self.task.system.x.size
        rows, firsts = mesh.row[:: mesh.segment], mesh.first_nodes
        readings = mesh.at_nodes(self.task.readings)
        nodes = np.hstack([self.declared(rows), np.tile(self.parameters, (mesh.size, 1))])
        held = np.setdiff1d(np.arange(size), self.task.starts)
        states = nodes[:, :size].copy()
        for _ in range(min(_SWEEPS, mesh.size)):
            trial = nodes.copy()
            trial[:, :size] = self.towards(states, rows, readings)
            trial[np.ix_(firsts, held)] = nodes[np.ix_(firsts, held)]
            if (shot := shooting.run(trial)) is None:
                break
            nodes = trial
            states[1:] = shot.states[:-1, -1]
            states[firsts] = nodes[firsts, :size]
        return nodes
