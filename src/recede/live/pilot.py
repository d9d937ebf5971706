"""What is read, decided and written in one sample. Only this file writes to the plant."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from recede.control import MPC
from recede.control.access import regulator_of
from recede.control.plan import Plan
from recede.live.clock import Clock, Grid, Stamp
from recede.live.device import AUTOMATIC, BEATS, HEARTBEAT, Channels, Device, Values, plain
from recede.live.guard import Guard
from recede.live.rules import Rules
from recede.live.solver import Job, Solver
from recede.model.names import listing

_MISMATCH = 0.01  # of an input's scale, between what was written and what is read back


@dataclass
class Sample:
    stamp: Stamp
    read: Values
    remarks: list[str]
    applied: np.ndarray  # from this sample on, as far as is known
    state: str = "disconnected"
    estimate: Values = field(default_factory=dict)
    move: np.ndarray | None = None  # the controller's, if it came in time
    written: bool = False
    failures: int = 0
    delay: float = float("nan")


class Pilot:
    def __init__(
        self, mpc: MPC, device: Device, channels: Channels, guard: Guard, solver: Solver, rules: Rules
    ) -> None:
        self._device, self._channels, self._guard, self._solver = device, channels, guard, solver
        self._rules, self._inputs, self._dt = rules, regulator_of(mpc).system.u, mpc.dt
        self._applied = np.full(self._inputs.size, np.nan)  # the last that is known
        self._told: Values = {}
        self._last_reading = -np.inf  # its time
        self._plan: Plan | None = None  # of the last move, for as long as the loop has been in control since
        self._sent: np.ndarray | None = None
        self._failures = 0
        self._beat: int | None = None
        self._handed_back = False  # until the plant has shown manual mode
        self._automatic = False  # whether the plant is in automatic mode, as far as is known

    def sample(self, clock: Clock, grid: Grid) -> Sample:
        stamp, deadline = grid.stamp, grid.instant + self._rules.deadline
        read, remarks = self._read()
        values = read or self._channels.missing()
        sample = Sample(stamp, values, remarks, self._stacked(values))
        self._compare(sample)
        failure = self._take_in(sample)
        warm, plan, starting = self._solver.warm, None, False
        job = self._submit(sample, wants_move=not failure)
        if job is not None and clock.wait(job.done, deadline):
            failure, sample.estimate = failure or job.failure, job.estimate
            sample.move, plan = job.u, job.plan
            sample.remarks += job.remarks
        elif not failure:
            failure, starting = (
                "The solve is late." if warm else "The first solve has not ended yet.",
                not warm,
            )
        sample.delay = clock.now() - grid.instant
        if read is None:
            self._plan = None
        else:
            sample.remarks += [failure] if failure else []
            self._act(sample, plan, starting, lambda: clock.now() < grid.instant + grid.period)
        sample.failures = self._failures
        sample.remarks += [self._solver.trouble] if self._solver.trouble else []
        self._applied = np.where(np.isnan(sample.applied), self._applied, sample.applied)
        if np.isfinite(self._applied).all():
            self._solver.expect(grid.time_after, self._applied)
        return sample

    def leave(self) -> list[str]:
        """Hands control back at the end of a run."""
        remarks: list[str] = []
        if self._rules.write and self._automatic and AUTOMATIC in self._channels.all:
            sent = self._write({AUTOMATIC: False}, remarks)
            remarks.append("Control is handed back." if sent else "Control could not be handed back.")
        return remarks

    def _read(self) -> tuple[Values | None, list[str]]:
        try:
            return self._channels.sift(self._device.read())
        except Exception as error:
            return None, [f"The plant cannot be read: {_text(error)}."]

    def _write(self, values: dict[str, object], remarks: list[str]) -> bool:
        try:
            self._device.write(values)
        except Exception as error:
            remarks.append(f"The write of {listing(values)} failed: {_text(error)}.")
            return False
        return True

    def _stacked(self, values: Values) -> np.ndarray:
        return np.concatenate([values[name] for name in self._channels.inputs])

    def _compare(self, sample: Sample) -> None:
        sent, self._sent = self._sent, None
        if sent is not None and _automatic(sample.read):
            for k in np.flatnonzero(abs(sample.applied - sent) > _MISMATCH * self._inputs.scale):
                label, read = self._inputs.labels[k], sample.applied[k]
                sample.remarks.append(f"{label} was set to {sent[k]:.4g}, but it reads {read:.4g}.")

    def _take_in(self, sample: Sample) -> str:
        """Keeps the last good values. Returns why there can be no move, if there cannot."""
        channels, read = self._channels, sample.read
        self._applied = np.where(np.isnan(sample.applied), self._applied, sample.applied)
        self._told = self._told | {
            name: read[name] for name in channels.told if np.isfinite(read[name]).all()
        }
        present = np.isfinite(np.concatenate([np.empty(0), *(read[name] for name in channels.sensors)]))
        if present.any():
            self._last_reading = sample.stamp.time
        if np.isnan(sample.applied).any():
            return "The inputs now applied are not known."
        if unread := [name for name in channels.told if name not in self._told]:
            return f"{listing(unread)} has had no value yet."
        if not self._rules.estimates and not present.all():
            return "Without an estimator, each state must be read."
        if sample.stamp.time - self._last_reading > (self._rules.max_blind + 0.5) * self._dt:
            return f"No reading has come in over {self._rules.max_blind} samples, or none yet."
        return ""

    def _submit(self, sample: Sample, wants_move: bool) -> Job | None:
        if np.isnan(self._applied).any():
            return None
        readings = {name: sample.read[name] for name in self._channels.sensors}
        job = Job(sample.stamp, readings, self._applied, self._told, wants_move)
        self._solver.submit(job)
        return job

    def _act(self, sample: Sample, plan: Plan | None, starting: bool, in_time: Callable[[], bool]) -> None:
        if not self._rules.write:
            sample.state = "advising"
            return
        fresh: Values | None = sample.read
        if _automatic(sample.read) and AUTOMATIC in sample.read and not self._handed_back:
            fresh, remarks = self._read()  # the operator may have stepped in during the solve
            sample.remarks += [remark for remark in remarks if remark not in sample.remarks]
        if fresh is None:
            self._plan = None
            return
        sample.applied, automatic = self._stacked(fresh), _automatic(fresh)
        self._automatic = self._automatic if automatic is None else automatic
        if automatic is False:
            sample.state, self._failures, self._handed_back, self._plan = "manual", 0, False, None
        elif self._handed_back:
            self._hand_back(sample)
        elif automatic is None or starting:
            sample.state, self._plan = "holding", None
        else:
            self._control(sample, plan, in_time)
        if sample.state in ("automatic", "manual") and sample.move is not None and HEARTBEAT in fresh:
            self._beat_once(fresh[HEARTBEAT].item(), sample.remarks)

    def _control(self, sample: Sample, plan: Plan | None, in_time: Callable[[], bool]) -> None:
        sample.written = self._apply(sample, in_time)
        if sample.written and sample.move is not None:
            sample.state, self._failures, self._plan = "automatic", 0, plan
            return
        sample.state = "fallback" if sample.written else "holding"
        self._failures += 1
        if self._failures >= self._rules.max_failures:
            sample.remarks.append(f"{self._failures} sample(s) in a row have failed.")
            self._hand_back(sample)

    def _apply(self, sample: Sample, in_time: Callable[[], bool]) -> bool:
        """Writes the move, or else the fallback. A loop that is not in control has no fallback."""
        u, time, applied = sample.move, sample.stamp.time, sample.applied
        if np.isnan(applied).any():
            return False
        try:
            if u is None and self._plan is not None:
                u = self._guard.fallback(self._plan, time, applied)
            if u is None:
                return False
            u = self._guard.safe(u, applied, time, self._device)
        except Exception as error:
            sample.remarks.append(f"No safe input was found: {_text(error)}.")
            return False
        if not in_time():
            sample.remarks.append("The sample was over before its input could be written.")
            return False
        values = {name: plain(u[variable.slice]) for name, variable in self._inputs.variables.items()}
        if self._write(values, sample.remarks):
            sample.applied = self._sent = u
            return True
        sample.applied = self._stacked(self._read()[0] or self._channels.missing())  # a part may have arrived
        return False

    def _hand_back(self, sample: Sample) -> None:
        sample.state, self._handed_back, self._plan = "handed back", True, None
        if AUTOMATIC in self._channels.all:
            self._write({AUTOMATIC: False}, sample.remarks)

    def _beat_once(self, shown: float, remarks: list[str]) -> None:
        last = (0 if np.isnan(shown) else int(shown)) if self._beat is None else self._beat
        if self._write({HEARTBEAT: (last + 1) % BEATS}, remarks):
            self._beat = (last + 1) % BEATS


def _automatic(values: Values) -> bool | None:
    """None if the mode cannot be read. A plant without modes is always in automatic."""
    mode = values[AUTOMATIC].item() if AUTOMATIC in values else 1.0
    return None if np.isnan(mode) else bool(mode)


def _text(error: Exception) -> str:
    return str(error).rstrip(".") or type(error).__name__
