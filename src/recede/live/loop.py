"""The live loop: checks its arguments, keeps time, and records each sample."""

from __future__ import annotations

import itertools
import logging
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass
from threading import Event
from typing import Any

from recede.control import MPC
from recede.control.access import regulator_of
from recede.estimation import Estimator
from recede.live.clock import Clock, Grid
from recede.live.columns import columns_of, row_of
from recede.live.device import Channels, Device, offered, plain
from recede.live.guard import Guard
from recede.live.journal import Journal
from recede.live.pilot import Pilot, Sample
from recede.live.rules import checked_files, checked_rules
from recede.live.solver import Solver
from recede.problem.options import check_count

events = logging.getLogger("recede.live")

_CALM = ("advising", "manual", "automatic")


@dataclass(frozen=True)
class Tick:
    """One sample of a live loop, at the model's `time`.

    `state` is "advising", "manual", "automatic", "fallback", "holding", "handed back" or "disconnected".
    `message` has the causes. The rest are plain dicts by name, with NaN for what is not known: `read` is what
    the device gave, `estimate` the states and estimated parameters, `move` the controller's inputs, and
    `applied` the inputs from now on. `estimate` and `move` are empty unless they were found in time.
    """

    time: float
    state: str
    read: dict[str, Any]
    estimate: dict[str, Any]
    move: dict[str, Any]
    applied: dict[str, Any]
    message: str


def run_live(
    mpc: MPC,
    device: Device,
    estimator: Estimator | None = None,
    *,
    write: bool = False,
    time_unit: float = 1.0,
    deadline: float | None = None,
    fallback: str | Mapping[str, Any] = "plan",
    max_failures: int = 3,
    max_blind: int = 10,
    log: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    steps: int | None = None,
    stop: Event | None = None,
    on_sample: Callable[[Tick], object] | None = None,
) -> Tick | None:
    """Runs copies of `mpc` and `estimator` against `device`, in real time. Returns the last `Tick`.

    It ends after `steps`, when `stop` is set, or with an exception such as Ctrl-C, and hands control back.
    Changes of state, and their causes, go to the logger "recede.live".

    Args:
        write: Without it the loop only advises, and never calls `device.write`.
        time_unit: Seconds per unit of model time.
        deadline: Seconds from a sample's instant after which its solve is late; by default 80 % of a sample.
        fallback: What a late or failed solve sends: the next input of the last "plan", "hold", or
            `{input: value}`, where inputs left out follow the plan.
        max_failures: Failed samples in a row after which control is handed back.
        max_blind: Samples in a row for which the estimator may go without any reading.
        log: A CSV file to which each sample is appended.
        checkpoint: A file that keeps the estimate, and from which a restart resumes.
    """
    offered(mpc, estimator)
    rules = checked_rules(mpc, estimator, write, time_unit, deadline, max_failures, max_blind)
    if stop is not None and not callable(getattr(stop, "is_set", None)):
        raise TypeError(f"stop must be a threading.Event, not {stop!r}.")
    guard, stop = Guard(mpc, fallback), stop or Event()
    count = itertools.count() if steps is None else range(check_count(steps, "steps"))
    if on_sample is not None and not callable(on_sample):
        raise TypeError(f"on_sample must be a function of a Tick, not {on_sample!r}.")
    keeper = checked_files(log, checkpoint, estimator, str(getattr(device, "name", "")))
    saved = keeper.load() if keeper else None
    channels = _first_contact(mpc, estimator, device, write)

    with ExitStack() as stack:
        journal = None
        if log is not None:
            journal = stack.enter_context(closing(Journal(log, columns_of(mpc, estimator, channels))))
        solver = stack.enter_context(closing(Solver(mpc, estimator, keeper, saved)))
        pilot, clock = Pilot(mpc, device, channels, guard, solver, rules), Clock()
        stack.callback(_leave, pilot)
        past = [stamp for stamp in (saved and saved.stamp, journal and journal.last) if stamp]
        grid, tick = Grid(clock, mpc.dt, rules.period, mpc.time, past), None
        if past:
            source = "the log" if saved is None else f"the estimate of time {saved.stamp.time:.12g}"
            events.info("Resuming at time %.12g, from %s.", grid.time, source)
        for _ in count:
            if not _await_sample(clock, grid, stop, rules.deadline):
                break
            sample = pilot.sample(clock, grid)
            if journal is not None:
                journal.append(sample.stamp, row_of(mpc, sample))
            tick = _announce(_tick(mpc, sample), tick)
            if on_sample is not None:
                on_sample(tick)
            grid.advance()
    return tick


def _first_contact(mpc: MPC, estimator: Estimator | None, device: Any, write: bool) -> Channels:
    for method in ("read", "write") if write else ("read",):
        if not callable(getattr(device, method, None)):
            raise TypeError(f"The device, a {type(device).__name__}, needs a method {method}.")
    if not isinstance(first := device.read(), Mapping):
        raise TypeError(f"The device's read() must return a dict by name, not {first!r}.")
    channels = Channels(mpc, estimator, first)
    channels.sift(first, strict=True)
    return channels


def _await_sample(clock: Clock, grid: Grid, stop: Event, deadline: float) -> bool:
    """False if the run is to end. A sample whose deadline has passed is skipped, never made up for."""
    if clock.sleep(stop, grid.instant):
        return False
    if skipped := grid.skip(deadline):
        events.warning("The loop was held up, and skips %d sample(s) before time %.12g.", skipped, grid.time)
    return not clock.sleep(stop, grid.instant)


def _leave(pilot: Pilot) -> None:
    if remarks := pilot.leave():
        events.warning("%s", " ".join(remarks))


def _tick(mpc: MPC, sample: Sample) -> Tick:
    inputs = regulator_of(mpc).system.u
    return Tick(
        sample.stamp.time,
        sample.state,
        {name: plain(value) for name, value in sample.read.items()},
        {name: plain(value) for name, value in sample.estimate.items()},
        {} if sample.move is None else inputs.unpack(sample.move.copy()),
        inputs.unpack(sample.applied.copy()),
        " ".join(sample.remarks),
    )


def _announce(tick: Tick, last: Tick | None) -> Tick:
    if last is None or (tick.state, tick.message) != (last.state, last.message):
        level = logging.INFO if tick.state in _CALM and not tick.message else logging.WARNING
        events.log(level, "%s", f"Time {tick.time:.12g}: {tick.state}. {tick.message}".strip())
    return tick
