"""Elementary functions that take numbers, arrays and symbols alike."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from recede.model.expressions import operands, unwrap


def _elementary(name: str, numeric: np.ufunc, symbolic: Any = None) -> Callable[..., Any]:
    symbolic = symbolic or getattr(ca, name)

    def apply(*arguments: Any) -> Any:
        values = [unwrap(argument) for argument in arguments]
        if any(isinstance(value, ca.SX | ca.MX | ca.DM) for value in values):
            return symbolic(*values)
        return numeric(*values)

    def unary(x: Any, /) -> Any:
        return apply(x)

    def binary(y: Any, x: Any, /) -> Any:
        return apply(y, x)

    function: Callable[..., Any] = unary if numeric.nin == 1 else binary
    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"Elementwise `numpy.{numeric.__name__}` of numbers, arrays or model expressions."
    return function


def _has_branch(node: ca.SX, depth: int = 6) -> bool:
    if node.op() == ca.OP_IF_ELSE_ZERO:
        return True
    return depth > 0 and any(_has_branch(operand, depth - 1) for operand in operands(node))


def _root(x: Any) -> Any:
    """Where a branch holds the argument at 0, as in sqrt(maximum(dp, 0) / rho), the slope is 0, not 0/0."""
    if not isinstance(x, ca.SX):
        return ca.sqrt(x)
    root = ca.sqrt(x)
    for k in range(x.nnz()):
        if _has_branch(x.nz[k]):
            root.nz[k] = ca.if_else(x.nz[k] != 0, root.nz[k], 0)
    return root


sqrt = _elementary("sqrt", np.sqrt, _root)
exp = _elementary("exp", np.exp)
log = _elementary("log", np.log)
log10 = _elementary("log10", np.log10)
sin = _elementary("sin", np.sin)
cos = _elementary("cos", np.cos)
tan = _elementary("tan", np.tan)
asin = _elementary("asin", np.arcsin)
acos = _elementary("acos", np.arccos)
atan = _elementary("atan", np.arctan)
atan2 = _elementary("atan2", np.arctan2)
sinh = _elementary("sinh", np.sinh)
cosh = _elementary("cosh", np.cosh)
tanh = _elementary("tanh", np.tanh)
