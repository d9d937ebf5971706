"""The one stopwatch, used for recede and for every peer."""

from __future__ import annotations

import gc
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from time import perf_counter, thread_time
from typing import Any

import numpy as np

MOST_PASSES = 500
clock = perf_counter

Pass = tuple[list[list[float]], list[dict[str, float]]]
"""The answers of one closed loop, and the figures of each sample."""


def use_cpu_time(chosen: bool) -> None:
    """CPU time leaves out the moments when other programs have the core."""
    global clock
    clock = thread_time if chosen else perf_counter


def counts_cpu_time() -> bool:
    return clock is thread_time


class Contender(ABC):
    """A controller or an estimator as the stopwatch sees it. Only `step` and `feedback` are timed."""

    setup: float  # seconds from the equations to a controller that can be called
    splits = False  # whether it has `prepare` and `feedback`
    cold = 1  # samples at the start that the statistics leave out

    @abstractmethod
    def reset(self) -> None:
        """Go back to the first guess."""

    @abstractmethod
    def step(self, x: np.ndarray) -> Any:
        """All that a user calls to get an input from a state, or an estimate from a reading."""

    @abstractmethod
    def finish(self, answer: Any) -> tuple[np.ndarray, dict[str, float]]:
        """Check the solve and get ready for the next sample. Return the answer and any figures to keep."""

    def prepare(self) -> None:
        raise NotImplementedError

    def feedback(self, x: np.ndarray) -> Any:
        raise NotImplementedError


@dataclass
class Timing:
    """One closed loop. Each list has an entry per sample; times are seconds, the median over the passes."""

    setup: float
    cold: int
    passes: int
    answers: list[list[float]]
    step: list[float]
    feedback: list[float] = field(default_factory=list)
    figures: dict[str, list[float]] = field(default_factory=dict)

    def warm(self, name: str = "step") -> np.ndarray:
        """The "step" or "feedback" times, or one of the figures, without the cold start."""
        return np.array(
            {"step": self.step, "feedback": self.feedback, **self.figures}.get(name, [])[self.cold :]
        )

    def median(self, name: str = "step") -> float | None:
        series = self.warm(name)
        return float(np.median(series)) if series.size else None

    def cells(self) -> dict[str, Any]:
        """The statistics that tables show, by the name of their column."""
        return {
            "median": self.median(),
            "worst": float(self.warm().max()),
            "first": self.step[0],
            "feedback": self.median("feedback"),
            "iterations": self.median("iterations"),
            "set-up": self.setup,
        }


def measure(contender: Contender, states: np.ndarray, seconds: float) -> Timing:
    """Feed the states to the contender, pass after pass for about `seconds`, and at least once."""
    return measure_in_turns([(contender, states)], seconds)[0]


def measure_in_turns(entries: Sequence[tuple[Contender, np.ndarray]], seconds: float) -> list[Timing]:
    """A pass of each in turn, so that a slow spell of the machine falls on all of them."""
    timings = []
    for (contender, states), passes in zip(entries, _repeat(entries, seconds, split=False), strict=True):
        figures, answers = _medians(passes), passes[-1][0]
        timing = Timing(contender.setup, contender.cold, len(passes), answers, figures.pop("time"))
        timing.figures = figures
        if contender.splits:
            timing.feedback = _medians(_repeat([(contender, states)], seconds / 2, split=True)[0])["time"]
        timings.append(timing)
    return timings


def _repeat(entries: Sequence[tuple[Contender, np.ndarray]], seconds: float, split: bool) -> list[list[Pass]]:
    deadline = perf_counter() + seconds * len(entries)
    rounds: list[list[Pass]] = []
    while not rounds or (perf_counter() < deadline and len(rounds) < MOST_PASSES):
        rounds.append([_one_pass(contender, states, split) for contender, states in entries])
    return [list(passes) for passes in zip(*rounds, strict=True)]


def _medians(passes: list[Pass]) -> dict[str, list[float]]:
    return {
        name: np.median([[sample[name] for sample in samples] for _, samples in passes], axis=0).tolist()
        for name in passes[0][1][0]
    }


def _one_pass(contender: Contender, states: np.ndarray, split: bool) -> Pass:
    call = contender.feedback if split else contender.step
    answers, samples = [], []
    contender.reset()
    gc.disable()  # a collection would be charged to whichever step it fell in
    try:
        for x in states:
            if split:
                contender.prepare()
            start = clock()
            answer = call(x)
            elapsed = clock() - start
            values, figures = contender.finish(answer)
            answers.append(np.ravel(values).tolist())
            samples.append({"time": elapsed, **figures})
    finally:
        gc.enable()
    return answers, samples
