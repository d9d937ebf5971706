"""What a command works on: a bundled case or a user's file, brought to one form."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from recede.cli.methods import METHODS, method_name
from recede.cli.output import complain
from recede.control import MPC
from recede.control.access import regulator_of
from recede.loop import simulate
from recede.loop.controllers import is_controller, mpc_of
from recede.model import Model
from recede.model.names import listing, unknown

_SCENARIO_KEYS = [name for name in inspect.signature(simulate).parameters if name not in ("mpc", "progress")]
_HORIZONS = 3  # the length of a run that states none
_READINGS = 100  # the same without a controller


@dataclass
class Source:
    name: str
    build: Callable[[Any], Any] | None  # a controller: from a method, or from None for its own choice
    settings: Callable[[], Any]  # the scenario
    models: dict[str, Model] = field(default_factory=dict)
    show: Sequence[str] | None = None
    # label -> a method, None, a controller, arguments of `simulate`, or a function that gives one of these
    variants: Mapping[str, Any] = field(default_factory=dict)
    compare_by_default: bool = False
    tunable: Callable[..., Any] | None = None  # the function whose arguments a grid may set
    study: Mapping[str, Any] = field(default_factory=dict)

    def loops(self, methods: Sequence[str] = (), compare: bool = False) -> dict[str, dict[str, Any]]:
        """Arguments of `simulate`, by label. All are built before any runs, so that mistakes show early."""
        loops: dict[str, dict[str, Any]] = {}
        if compare or (self.compare_by_default and not methods):
            loops = {label: self._loop(v) for label, v in self.variants.items()} or self._every_method()
        entries = ([entry] if entry in self.variants else entry.split(",") for entry in methods)
        for name in (part.strip() for entry in entries for part in entry):
            if name in self.variants:
                loops[name] = self._loop(self.variants[name])
            elif name.lower() in METHODS:
                loops[name.lower()] = self._loop(METHODS[name.lower()])
            else:
                names = ", ".join([*METHODS, *(repr(label) for label in self.variants)])
                raise ValueError(f"There is no method named {name!r}. Choose from: {names}.")
        if not loops:
            loop = self._loop(None)
            mpc = loop["mpc"]
            other = "estimator" if mpc is None else type(mpc).__name__
            loops[method_name(mpc.method) if isinstance(mpc, MPC) else other] = loop
        return loops

    def main_loop(self) -> dict[str, Any]:
        return self._loop(None)

    def own_loops(self) -> dict[str, dict[str, Any]]:
        """The main loop, or one for each of several controllers that a file builds."""
        built = controllers_among(self.variants)
        chosen = built if len(built) > 1 else {"controller": None}
        return {label: self._loop(mpc) for label, mpc in chosen.items()}

    def live_loop(self, method: str | None) -> dict[str, Any]:
        """The one loop that is meant for a plant."""
        loops = self.loops([method]) if method else self.own_loops()
        if len(loops) > 1:
            raise ValueError(f"Only one controller can run a plant. Choose with --method: {listing(loops)}.")
        (loop,) = loops.values()
        if (mpc := loop["mpc"]) is None:
            raise ValueError(f"{self.name} has no controller.")
        if not isinstance(mpc, MPC):
            raise ValueError(f"A live loop needs a controller made by MPC(...), not a {type(mpc).__name__}.")
        return loop

    def _every_method(self) -> dict[str, dict[str, Any]]:
        self._loop(None)  # What fails here is the file's mistake, and no method's.
        loops = {}
        for name, method in METHODS.items():
            try:
                loops[name] = self._loop(method)
            except ValueError as error:
                complain(f"Warning: {name} is left out. {error}")
        return loops

    def _loop(self, variant: Any) -> dict[str, Any]:
        """The seed is fixed, so that compared runs meet the same noise."""
        variant = called(variant)
        changes = variant if isinstance(variant, Mapping) else {"mpc": variant}
        loop = _checked(self.settings(), _SCENARIO_KEYS) | _checked(changes, ["mpc", *_SCENARIO_KEYS])
        mpc = loop.get("mpc")
        if not is_controller(mpc) and self.build is not None:
            mpc = self.build(mpc)
        if not is_controller(mpc) and (mpc is not None or loop.get("estimator") is None):
            raise ValueError(
                f"{self.name} defines no controller. Add one at its top level, as in "
                "mpc = rc.MPC(model, dt, horizon, cost), or a function controller() that returns one."
            )
        steps = _READINGS
        if mpc is not None:
            settings = regulator_of(mpc_of(mpc)).settings
            steps = math.ceil(_HORIZONS * sum(settings.intervals) / settings.dt - 1e-9)
        return {"steps": steps, "seed": 0, **loop, "mpc": mpc}


def _checked(settings: Any, allowed: list[str]) -> dict[str, Any]:
    if not isinstance(settings, Mapping):
        raise TypeError(f"scenario must be a dict of simulate's arguments, not {settings!r}.")
    for key in settings:
        if key not in allowed:
            raise unknown(key, allowed, "scenario setting")
    return dict(settings)


def instances(names: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """Each object of that kind, under the first name it has."""
    found: dict[int, tuple[str, Any]] = {}
    for name, value in names.items():
        if isinstance(value, kind):
            found.setdefault(id(value), (name, value))
    return dict(found.values())


def controllers_among(names: Mapping[str, Any]) -> dict[str, Any]:
    return instances({name: value for name, value in names.items() if is_controller(value)}, object)


def called(value: Any) -> Any:
    return value() if callable(value) else value
