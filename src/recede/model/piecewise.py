"""Branches and look-up tables whose derivatives stay finite."""

from typing import Any

import casadi as ca
import numpy as np

from recede.model.expressions import as_column, nan_error, nodes, operands, unwrap
from recede.model.variables import numbers

# Operations whose value or slope can be NaN or infinite for finite operands.
_SINGULAR = {
    getattr(ca, f"OP_{name}")
    for name in (
        *("SQRT", "LOG", "LOG1P", "POW", "CONSTPOW", "DIV", "INV", "EXP", "EXPM1", "SINH", "COSH"),
        *("ASIN", "ACOS", "ACOSH", "ATANH", "ATAN2", "HYPOT", "ERFINV", "FMOD", "REMAINDER"),
    )
}


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Elementwise `if_true if condition else if_false`, for numbers and model expressions.

    The branch not taken may be undefined: `where(h > 1, sqrt(h - 1), 0)` and its derivatives are 0 at
    h = 0.5. Solvers converge best when the branches meet where the condition changes.
    """
    columns = _symbolic("where", condition, if_true, if_false)
    if columns is None:
        return np.where(condition, if_true, if_false)[()]
    return ca.vertcat(*(_select(*row) for row in zip(*map(ca.vertsplit, columns), strict=True)))


def maximum(a: Any, b: Any, /) -> Any:
    """The larger of two values, elementwise. Unlike `casadi.fmax`, it is safe under a root."""
    columns = _symbolic("maximum", a, b)
    if columns is None:
        return np.maximum(a, b)
    a, b = _constant_last(*columns)
    return ca.if_else(a <= b, b, a)


def minimum(a: Any, b: Any, /) -> Any:
    """The smaller of two values, elementwise. Unlike `casadi.fmin`, it is safe under a root."""
    columns = _symbolic("minimum", a, b)
    if columns is None:
        return np.minimum(a, b)
    a, b = _constant_last(*columns)
    return ca.if_else(b <= a, b, a)


def table(x: Any, points: Any, values: Any, *, smooth: bool = False) -> Any:
    """Look `x` up in a table, as `numpy.interp` does: straight lines between points, end values beyond them.

    `smooth=True` uses monotone cubic pieces (PCHIP), whose slope is continuous inside the table. That helps
    a solver whose optimum lies on one of the points.
    """
    points, values = numbers(points, "table's points"), numbers(values, "table's values")
    if points.ndim != 1 or points.size < 2 or values.shape != points.shape:
        raise ValueError(
            f"A table needs two or more points and a value for each; got {points.size} and {values.size}."
        )
    if not (np.isfinite(points).all() and np.isfinite(values).all()):
        raise ValueError("A table's points and values must be finite.")
    if (np.diff(points) <= 0).any():
        k = int(np.argmax(np.diff(points) <= 0))
        raise ValueError(f"A table's points must increase, but {points[k + 1]:g} follows {points[k]:g}.")
    if smooth:
        from scipy.interpolate import PchipInterpolator

        coefficients = PchipInterpolator(points, values).c
    else:
        coefficients = np.array([np.diff(values) / np.diff(points), values[:-1]])
    columns = _symbolic("table", x)
    if columns is None:
        inside = np.clip(numbers(x, "The value to look up"), points[0], points[-1])
        piece = np.clip(np.searchsorted(points, inside, side="right") - 1, 0, points.size - 2)
        return _polynomial(coefficients[:, piece], inside - points[piece])
    x = columns[0]
    result = ca.if_else(x < points[0], values[0], 0) + ca.if_else(x > points[-1], values[-1], 0)
    for k in range(points.size - 1):
        before_end = x <= points[-1] if k == points.size - 2 else x < points[k + 1]
        on_piece = ca.logic_and(x >= points[k], before_end)
        result += ca.if_else(on_piece, _polynomial(coefficients[:, k].tolist(), x - points[k]), 0)
    return result


def _polynomial(coefficients: Any, x: Any) -> Any:
    result = coefficients[0]
    for coefficient in coefficients[1:]:
        result = result * x + coefficient
    return result


def _symbolic(name: str, *arguments: Any) -> list[ca.SX] | None:
    """The arguments as columns of one size, or None if none of them is an expression."""
    values = [unwrap(argument) for argument in arguments]
    if not any(isinstance(value, ca.SX | ca.MX) for value in values):
        return None
    columns = [as_column(value, f"An argument of {name}") for value in values]
    size = max(column.numel() for column in columns)
    if any(column.numel() not in (1, size) for column in columns):
        raise ValueError(f"The arguments of {name} have sizes {[c.numel() for c in columns]}, which differ.")
    if any(column.is_constant() and np.isnan(ca.DM(column).full()).any() for column in columns):
        raise nan_error(f"An argument of {name}")
    return [ca.repmat(column, size // column.numel()) for column in columns]


def _constant_last(a: ca.SX, b: ca.SX) -> tuple[ca.SX, ca.SX]:
    """A tie goes to the last one. If that is the constant, sqrt(maximum(0, h)) has a finite slope at 0."""
    return (b, a) if a.is_constant() else (a, b)


def _select(condition: ca.SX, if_true: ca.SX, if_false: ca.SX) -> ca.SX:
    if condition.is_constant():
        return if_true if float(condition) else if_false
    tested = nodes([condition])
    return _branch(condition, if_true, tested) + _branch(ca.logic_not(condition), if_false, tested)


def _branch(taken: ca.SX, value: ca.SX, tested: dict[int, ca.SX]) -> ca.SX:
    """`value` if taken, else 0, on a private copy of the operations that may be undefined.

    CasADi's reverse mode keeps a NaN inside its branch only while one condition governs the node. A root that
    two branches share would receive the sum of two masked adjoints, and multiply that 0 by NaN. What the
    condition itself computes has to be defined anyway, and stays shared.
    """
    copies: dict[int, ca.SX] = {}
    for key, node in nodes([value], skip=tested).items():
        parts = operands(node)
        if not parts or node.op() in (ca.OP_CALL, -1):
            continue
        harmless = node.op() == ca.OP_DIV and parts[1].is_constant()
        if (node.op() in _SINGULAR and not harmless) or any(part.element_hash() in copies for part in parts):
            parts = [copies.get(part.element_hash(), part) for part in parts]
            copies[key] = (ca.SX.unary if len(parts) == 1 else ca.SX.binary)(node.op(), *parts)
    return ca.if_else(taken, copies.get(value.element_hash(), value), 0)


class _SymbolicBranchError(TypeError, RuntimeError):
    """Also a RuntimeError, as CasADi's own is, so that code which catches that one is unaffected."""


def _truth(self: ca.SX, casadi_truth: Any = ca.SX.__bool__) -> bool:
    try:
        return bool(casadi_truth(self))
    except RuntimeError:
        if self.is_constant():
            raise
        raise _SymbolicBranchError(
            "Cannot compute the truth value of a symbolic expression, so Python's if, and, or, min and max "
            "do not work on it. In a recede model, write rc.where(h > 1, rc.sqrt(h - 1), 0), "
            "rc.minimum(a, b) or rc.maximum(a, b)."
        ) from None


# Symbols are plain casadi.SX, and `if h > 1` fails before any of our code sees it. Rewording that one error
# is the only way to show the spelling that works.
ca.SX.__bool__ = _truth
