"""Find the controller, the models and the scenario in a bundled case or a user's file."""

import inspect
import runpy
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from recede.cases import CASES
from recede.cli.source import Source, called, controllers_among, instances
from recede.control import MPC
from recede.control.access import rebuilt
from recede.estimation import Estimator
from recede.loop.controllers import is_controller
from recede.model import Model
from recede.model.names import listing, unknown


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
    if path.suffix.lower() != ".py":
        raise ValueError(f"{target} is not a Python file. Give one that ends in .py, or the name of a case.")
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
    controllers, models = controllers_among(names), instances(names, Model)
    variants = called(names.get("variants", {}))
    if not isinstance(variants, Mapping) or not all(isinstance(label, str) for label in variants):
        raise TypeError(
            f"variants must be a dict of {{label: method, controller or dict}}, not {variants!r}."
        )
    main = next((names[name] for name in ("controller", "mpc") if is_controller(names.get(name))), None)
    function = names.get("controller") if callable(names.get("controller")) else None
    several = False
    if main is None and function is None:
        found = controllers or controllers_among(variants)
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
        return rebuilt(mpc, method=method)

    def settings() -> Any:
        if "scenario" in names:
            return called(names["scenario"])
        loose = {"steps": int, "plant": Model, "estimator": Estimator}
        return {name: names[name] for name, kind in loose.items() if isinstance(names.get(name), kind)}

    has_controller = main is not None or function is not None
    if not has_controller and not models:
        models = instances({"model": called(names.get("model"))}, Model)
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
