"""Cost terms and limits as the user writes them, checked as far as is possible without a model."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import casadi as ca
import numpy as np

from recede.problem.signals import Schedule, Signal, as_source, check_limits
from recede.problem.values import as_number, as_vector, as_weight

_COST_PLACES = ("samples", "integral", "end")
_LIMIT_PLACES = ("samples", "everywhere", "end")


@dataclass(frozen=True, eq=False)
class Track:
    """Keep `what` near `setpoint`: the cost is e' W e, with e = what - setpoint and W = weight.

    `what` is a name, an expression or a list of them. The set point is a number, a vector, a function of
    time or a `Schedule`; the controller sees its future. The weight is a number, a vector or a matrix.
    Without a set point, `what` follows its value at the controller's `SteadyTarget`.

    `at="samples"` sums over steps 1..N, or over 0..N-1 if an input reaches `what` directly or through an
    algebraic equation. `at="integral"` integrates over the horizon, and `at="end"` counts its last point.
    """

    what: Any
    setpoint: Any = None
    weight: Any = 1.0
    at: str = "samples"
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        label = _check_subject(self, "what")
        _check_place(self.at, _COST_PLACES, label)
        if isinstance(self.setpoint, ca.SX | str):
            raise TypeError(
                f"The set point of {label} must be a number, a function of time or a Schedule. "
                "To follow another variable, track the difference: Track(h - other, 0)."
            )
        if self.setpoint is not None:
            _keep(self, "setpoint", as_source(self.setpoint, f"The set point of {label}"))
        _keep(self, "weight", as_weight(self.weight, f"The weight of {label}"))


@dataclass(frozen=True, eq=False)
class Moves:
    """Penalise changes of `input`: the cost is d' W d for each change d per sample, with W = weight.

    The first change is counted from the last input applied. `input` may be a list of inputs.
    """

    input: Any
    weight: Any = 1.0
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        label = _check_subject(self, "input")
        _keep(self, "weight", as_weight(self.weight, f"The weight of {label}"))


@dataclass(frozen=True, eq=False)
class Minimize:
    """Add `weight * what` itself to the cost, not its square: a price, an energy, minus a yield.

    The elements of a vector are added up. `at` is as for `Track`.
    """

    what: Any
    at: str = "samples"
    _: KW_ONLY
    weight: Any = 1.0
    name: str | None = None

    def __post_init__(self) -> None:
        label = _check_subject(self, "what")
        _check_place(self.at, _COST_PLACES, label)
        _keep(self, "weight", as_vector(self.weight, f"The weight of {label}"))


@dataclass(frozen=True, eq=False)
class Limit:
    """Keep the predictions of `what` between `lower` and `upper`; the measured state is never bound.

    Each side is a number, a vector, a function of time or a `Schedule`. With `soft`, the limit may be
    broken at that price per unit of excess; a high enough price keeps it whenever that is possible.

    `at="samples"` binds at steps 1..N, or at 0..N-1 if an input reaches `what`. `at="everywhere"` adds
    the points inside each interval, and `at="end"` binds the last point alone.
    """

    what: Any
    lower: Any = None
    upper: Any = None
    soft: float | None = None
    at: str = "samples"
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        label = _check_subject(self, "what")
        _check_place(self.at, _LIMIT_PLACES, label)
        if self.lower is None and self.upper is None:
            raise ValueError(
                f"{label} limits nothing. Give lower=, upper= or both, as in Limit(h, upper=1.5)."
            )
        size = 1
        for side in ("lower", "upper"):
            value = getattr(self, side)
            if isinstance(value, ca.SX | str):
                raise TypeError(
                    f"The {side} side of {label} must be a number, a function of time or a Schedule. "
                    f"To compare two variables, limit the difference: Limit(h - other, {side}=0)."
                )
            if value is not None:
                source = as_source(value, f"The {side} side of {label}", allow_inf=True)
                _keep(self, side, source)
                known = source(0) if isinstance(source, Schedule) else source
                size = max(size, len(known) if isinstance(known, np.ndarray) else 1)
        limit_signals(self.lower, self.upper, size, label)
        if self.soft is not None:
            if isinstance(self.soft, bool):
                raise TypeError(f"soft= of {label} is the price of breaking it: give a number, such as 1e3.")
            soft = as_number(self.soft, f"soft= of {label}", allow_inf=True)
            if soft <= 0:
                raise ValueError(
                    f"soft= of {label} must be positive, not {soft:g}. Omit it for a hard limit."
                )
            object.__setattr__(self, "soft", soft)


@dataclass(frozen=True, eq=False)
class RateLimit:
    """Let `input` change by at most `largest_move` per sample, up or down, from the last input applied."""

    input: Any
    largest_move: Any
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        label = _check_subject(self, "input")
        what = f"The largest move of {label}"
        source = as_source(self.largest_move, what, allow_inf=True)
        if isinstance(source, np.ndarray | Schedule):
            _check_not_negative(source if isinstance(source, np.ndarray) else source._values, what)
        _keep(self, "largest_move", source)


def limit_signals(lower: Any, upper: Any, size: int, label: str) -> tuple[Signal, Signal]:
    """The two sides of a limit, where None is no limit."""
    low = Signal.of(-np.inf if lower is None else lower, size, f"The lower side of {label}", allow_inf=True)
    high = Signal.of(np.inf if upper is None else upper, size, f"The upper side of {label}", allow_inf=True)
    check_limits(low, high, label)
    return low, high


def rate_signals(largest_move: Any, size: int, label: str) -> tuple[Signal, Signal]:
    """The two sides of a limit on the change per sample."""
    high = Signal.of(largest_move, size, f"The largest move of {label}", allow_inf=True)
    if high.levels is None:
        return Signal(size, high.what, True, _Negated(high), None), high
    _check_not_negative(high.levels, high.what)
    return Signal(size, high.what, True, high.source, -high.levels), high


@dataclass(frozen=True)
class _Negated:
    """A class and not a closure, so that it can be pickled."""

    signal: Signal

    def __call__(self, time: float) -> np.ndarray:
        value = self.signal.sample([time])[0]
        _check_not_negative(value, f"{self.signal.what} at time {time:g}")
        return -value


def _check_not_negative(values: np.ndarray, what: str) -> None:
    if values.min() < 0:
        raise ValueError(f"{what} must not be negative, but it is {values.min():g}. It applies up and down.")


def _check_subject(term: Any, field: str) -> str:
    """Check the term's name and what it is about, and return how messages should refer to it."""
    kind, subject = type(term).__name__, getattr(term, field)
    if term.name is not None and not isinstance(term.name, str):
        raise TypeError(f"name= of a {kind} must be text, not {term.name!r}.")
    if term.name is not None and not term.name.strip():
        raise ValueError(f"name= of a {kind} must not be blank.")
    if isinstance(subject, np.ndarray) and subject.dtype.kind in "OU":
        subject = subject.ravel().tolist()
    parts = list(subject) if isinstance(subject, list | tuple) else [subject]
    if not parts or not all(isinstance(part, str | ca.SX) for part in parts):
        advice = ""
        if any(isinstance(part, float) and np.isnan(part) for part in parts):
            advice = " A function from `math` turns a symbol into NaN: use rc.sqrt, rc.exp and their kin."
        raise TypeError(f"{kind} takes a name, an expression or a list of them, not {subject!r}.{advice}")
    if isinstance(subject, list | tuple):
        object.__setattr__(term, field, parts)
    text = term.name or ", ".join(str(part) for part in parts)
    return f"{kind}({text if len(text) <= 60 else text[:57] + '...'})"


def _check_place(at: Any, places: tuple[str, ...], label: str) -> None:
    if not isinstance(at, str) or at not in places:
        choices = ", ".join(f'"{place}"' for place in places)
        raise ValueError(f"at= of {label} must be one of {choices}, not {at!r}.")


def _keep(term: Any, field: str, value: Any) -> None:
    """Store the checked copy, so that later changes to the user's array do not reach the term."""
    single = isinstance(value, np.ndarray) and value.size == 1
    object.__setattr__(term, field, value.item() if single else value)
