"""A digest of a study's settings that is the same in every process, as a pickle's bytes are not."""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import casadi as ca
import numpy as np

_TIMINGS = ("prepare_time", "feedback_time", "_prepare_time")  # of a controller that has been used
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_OPERATIONS = {code: name for name, code in vars(ca).items() if name.startswith("OP_")}


def fingerprint(value: Any) -> str:
    digest = _Digest()
    digest.add(value)
    return digest.hash.hexdigest()[:16]


class _Digest:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._path: set[int] = set()  # to stop at cycles
        self._known: dict[int, tuple[Any, bytes]] = {}

    def add(self, value: Any) -> None:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if value is None or isinstance(value, str | bytes | int | float | complex):
            self.hash.update(f"{value!r},".encode())
        elif id(value) in self._known:
            self.hash.update(self._known[id(value)][1])
        elif id(value) not in self._path:
            outer, self.hash = self.hash, hashlib.sha256()
            self._path.add(id(value))
            for part in _parts(value):
                self.add(part)
            self._path.remove(id(value))
            self._known[id(value)] = (value, self.hash.digest())  # held, so that its id stays its own
            outer.update(self.hash.digest())
            self.hash = outer


def _parts(value: Any) -> Any:
    """What makes it what it is."""
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, dict):
        items = [(key, each) for key, each in value.items() if key not in _TIMINGS]
        return sorted(items) if all(isinstance(key, str) for key in value) else items
    if isinstance(value, np.ndarray):
        content = value.tolist() if value.dtype == object else hashlib.sha256(value.tobytes()).digest()
        return value.shape, value.dtype.str, content
    if isinstance(value, ca.Function | ca.SX | ca.MX | ca.DM):
        return _symbolic(value)
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, FunctionType):
        return _function(value)
    if isinstance(value, type):
        return value.__qualname__, [_members(base) for base in value.__mro__ if _users_class(base)]
    if callable(value) and _users(wrapped := getattr(value, "__wrapped__", None)):
        return type(value), wrapped  # cached, or a static method
    if isinstance(value, property | classmethod):
        return [value.fget] if isinstance(value, property) else [value.__func__]
    return _instance(value)


def _symbolic(value: Any) -> Any:
    """By its operations and exact constants, so that neither CasADi's printing nor its files matter."""
    if isinstance(value, ca.DM):
        return [value.full()]
    if not isinstance(value, ca.Function):
        symbols = ca.symvar(value)
        return [symbol.name() for symbol in symbols], ca.Function("of", symbols, [value])
    if not value.is_a("SXFunction"):  # such as an interpolant
        return [value.serialize()]
    steps = []
    for k in range(value.n_instructions()):
        operation = _OPERATIONS[value.instruction_id(k)]
        if operation == "OP_CALL":
            return [value.serialize()]
        source = value.instruction_constant(k) if operation == "OP_CONST" else value.instruction_input(k)
        steps.append((operation, source, value.instruction_output(k)))
    patterns = [*map(value.sparsity_in, range(value.n_in())), *map(value.sparsity_out, range(value.n_out()))]
    return repr(steps), repr([(each.shape, each.find()) for each in patterns])


def _users_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    library = module is not None and module.__name__ != "__main__" and _is_library(module)
    return not library or any(map(_users, vars(kind).values()))


def _members(kind: type) -> dict[str, Any]:
    """Without what Python itself notes about a class, such as its line."""
    return {name: each for name, each in vars(kind).items() if _users(each) or not name.startswith("__")}


def _users(function: Any) -> bool:
    """Whether it is the user's own code, which may have been edited since."""
    if not isinstance(function, FunctionType) or (function.__module__ or "").split(".")[0] == "recede":
        return False
    return not function.__code__.co_filename.startswith((*_LIBRARIES, "<frozen"))


def _function(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not yet assigned
            continue
    yield function.__defaults__, function.__kwdefaults__
    if not _users(function):
        yield function.__module__, function.__qualname__
        return
    yield function.__code__
    yield from _used(function.__globals__, set(_names(function.__code__)))


def _used(space: dict[str, Any], names: set[str]) -> Iterator[dict[str, Any]]:
    """The values of those names, also within the user's modules among them, as in settings.LEVEL."""
    yield (used := {name: value for name, value in space.items() if name in names})
    for name, module in sorted(used.items()):
        if isinstance(module, ModuleType) and not _is_library(module):
            yield from _used(vars(module), names - {name})


def _is_library(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    return file is None or file.startswith(_LIBRARIES) or module.__name__.split(".")[0] == "recede"


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _instance(value: Any) -> Any:
    kind = type(value)
    if hasattr(value, "rvs") and hasattr(value, "dist"):  # It holds much that is no setting.
        shape = [getattr(value.dist, name, None) for name in ("a", "b", "xk", "pk", "_histogram")]
        return type(value.dist), value.args, value.kwds, shape
    if isinstance(value, np.random.RandomState):
        return [kind]
    try:
        reduced: Any = value.__reduce_ex__(4)
    except Exception:  # a lock or a file, which is no setting
        return [kind]
    if isinstance(reduced, str):
        return [reduced]
    arguments, state, items = reduced[1], reduced[2] if len(reduced) > 2 else None, reduced[3:5]
    if isinstance(state, Mapping):
        state = {k: v for k, v in state.items() if not isinstance(getattr(kind, str(k), 0), cached_property)}
    return kind, arguments, state, [list(each) for each in items if each is not None]
