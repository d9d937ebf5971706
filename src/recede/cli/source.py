"""What a command works on: a bundled case or a user's file, brought to one form."""

import inspect
import math
import runpy
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from recede.cases import CASES
from recede.cli.methods import METHODS, method_name
from recede.cli.output import complain
from recede.control import MPC
from recede.estimation import Estimator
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
        built = _controllers(self.variants)
        chosen = built if len(built) > 1 else {"controller": None}
        return {label: self._loop(mpc) for label, mpc in chosen.items()}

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
        variant = _called(variant)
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
        steps = (
            math.ceil(_HORIZONS * sum(mpc_of(mpc)._intervals) / mpc_of(mpc).dt - 1e-9) if mpc else _READINGS
        )
        return {"steps": steps, "seed": 0, **loop, "mpc": mpc}


def _checked(settings: Any, allowed: list[str]) -> dict[str, Any]:
    if not isinstance(settings, Mapping):
        raise TypeError(f"scenario must be a dict of simulate's arguments, not {settings!r}.")
    for key in settings:
        if key not in allowed:
            raise unknown(key, allowed, "scenario setting")
    return dict(settings)


def load(target: str) -> Source:
    if target in CASES:
        case = CASES[target]
        return Source(
            target,
            case.controller,
            case.scenario,
            {},
            case.show,
            case.variants,
            case.compare_by_default,
            case.controller,
        )
    path = Path(target)
    if path.is_dir():
        raise ValueError(f"{target} is a folder. Give a Python file or the name of a case.")
    if not path.exists():
        if path.suffix or len(path.parts) > 1:
            raise ValueError(f"There is no file {target}.")
        raise unknown(target, CASES, "case or file")
    sys.path.insert(0, str(path.resolve().parent))  # as `python FILE` does, for the modules beside it
    arguments, sys.argv = sys.argv, [target]
    try:
        return _from_names(path.name, runpy.run_path(target, run_name="__recede__"))
    except SystemExit:
        raise ValueError(
            f'{target} exits when it is read. Put that under if __name__ == "__main__".'
        ) from None
    finally:
        sys.argv = arguments


def _from_names(file: str, names: dict[str, Any]) -> Source:
    controllers, models = _controllers(names), _instances(names, Model)
    variants = _called(names.get("variants", {}))
    if not isinstance(variants, Mapping) or not all(isinstance(label, str) for label in variants):
        raise TypeError(
            f"variants must be a dict of {{label: method, controller or dict}}, not {variants!r}."
        )
    main = next((names[name] for name in ("controller", "mpc") if is_controller(names.get(name))), None)
    function = names.get("controller") if callable(names.get("controller")) else None
    several = False
    if main is None and function is None:
        found = controllers or _controllers(variants)
        main, several = next(iter(found.values()), None), len(found) > 1
    if not variants and len(controllers) > 1:
        variants = controllers

    def build(method: Any) -> Any:
        if function is None:
            mpc = main
        elif method is not None and "method" in inspect.signature(function).parameters:
            mpc, method = function(method=method), None
        else:
            parameter = inspect.signature(function).parameters.get("method")
            mpc = function(method=None) if parameter and parameter.default is parameter.empty else function()
        if not is_controller(mpc):
            raise TypeError(f"controller() in {file} must return an MPC, but it returned {mpc!r}.")
        if method is None:
            return mpc
        if not isinstance(mpc, MPC):
            raise ValueError(
                f"To choose the method of a {type(mpc).__name__}, build it in controller(method)."
            )
        return mpc._with(method=method)

    def settings() -> Any:
        if "scenario" in names:
            return _called(names["scenario"])
        loose = {"steps": int, "plant": Model, "estimator": Estimator}
        return {name: names[name] for name, kind in loose.items() if isinstance(names.get(name), kind)}

    has_controller = main is not None or function is not None
    if not has_controller and not models:
        models = _instances({"model": _called(names.get("model"))}, Model)
    if not has_controller and not models:
        defined = listing(name for name in names if not name.startswith("_")) or "nothing"
        raise ValueError(
            f"{file} defines no Model, MPC, model() or controller() at its top level (it defines {defined}). "
            'What is under if __name__ == "__main__" is not run.'
        )
    show = names.get("show")
    show = [show] if isinstance(show, str) else show if isinstance(show, list | tuple) else None
    study = names["study"] if isinstance(names.get("study"), Mapping) else {}
    return Source(
        file, build if has_controller else None, settings, models, show, variants, several, function, study
    )


def _instances(names: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """Each object of that kind, under the first name it has."""
    found: dict[int, tuple[str, Any]] = {}
    for name, value in names.items():
        if isinstance(value, kind):
            found.setdefault(id(value), (name, value))
    return dict(found.values())


def _controllers(names: Mapping[str, Any]) -> dict[str, Any]:
    return _instances({name: value for name, value in names.items() if is_controller(value)}, object)


def _called(value: Any) -> Any:
    return value() if callable(value) else value
