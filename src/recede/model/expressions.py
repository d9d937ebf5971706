"""Accepting, walking and printing the user's CasADi expressions."""

import math
from collections.abc import Container, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from recede.model.names import listing

_INFIX = {
    ca.OP_OR: (" or ", 0),
    ca.OP_AND: (" and ", 0),
    ca.OP_LT: (" < ", 1),
    ca.OP_LE: (" <= ", 1),
    ca.OP_EQ: (" == ", 1),
    ca.OP_NE: (" != ", 1),
    ca.OP_ADD: (" + ", 2),
    ca.OP_SUB: (" - ", 2),
    ca.OP_MUL: ("*", 3),
    ca.OP_DIV: ("/", 3),
    ca.OP_POW: ("**", 4),
    ca.OP_CONSTPOW: ("**", 4),
}
_UNARY = {ca.OP_NEG: ("-{}", 2), ca.OP_TWICE: ("2*{}", 3), ca.OP_INV: ("1/{}", 3), ca.OP_SQ: ("{}**2", 4)}
_OPERATIONS = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


def unwrap(value: Any) -> Any:
    """A CasADi matrix for anything that holds symbols; plain numbers and arrays come back as they are."""
    if hasattr(value, "to_casadi"):  # what NumPy functions return in CasADi's NumPy mode 1
        return value.to_casadi()
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
        return unwrap(value)
    if isinstance(value, list | tuple):
        items = [unwrap(item) for item in value]
        if any(isinstance(item, ca.SX | ca.MX) for item in items):
            return ca.vertcat(*(ca.DM(item) if isinstance(item, list | tuple) else item for item in items))
    return value


def as_column(value: Any, what: str) -> ca.SX:
    """A dense SX column from an expression, a number or a sequence of them."""
    try:
        value = unwrap(value)
        if isinstance(value, ca.MX):
            raise TypeError
        if not isinstance(value, ca.SX | ca.DM):
            numbers = np.asarray(value)
            if numbers.dtype.kind not in "fiub":
                raise TypeError
            value = ca.DM(numbers.astype(float))
    except (TypeError, ValueError, NotImplementedError):
        raise TypeError(
            f"{what} must be an expression in the model's own (casadi.SX) variables, or a number, "
            f"not {type(value).__name__}."
        ) from None
    if value.numel() == 0:
        raise ValueError(f"{what} is empty.")
    if not value.is_vector():
        raise ValueError(
            f"{what} is a {value.size1()} by {value.size2()} matrix, not a vector. Vector variables are "
            "columns: use @ for a matrix product, and casadi.DM(array) * x for an elementwise one."
        )
    column = ca.SX(value)
    return column if column.is_column() and column.is_dense() else ca.densify(ca.vec(column))


def stacked(columns: Sequence[ca.SX]) -> ca.SX:
    """One column, also of none. CasADi's `vertcat` takes ten times as long as a copy."""
    return ca.vertcat(*columns) if len(columns) > 1 else ca.SX(columns[0]) if columns else ca.SX(0, 1)


def check_expression(expression: ca.SX, own: Container[int], what: str) -> None:
    """Refuse symbols whose hashes are not in `own`, and NaN constants."""
    symbols = ca.symvar(expression)
    if foreign := [symbol.name() for symbol in symbols if symbol.element_hash() not in own]:
        raise ValueError(
            f"{what} uses {listing(foreign)}, which this model did not declare. Use the symbols that its "
            "state, input, parameter and algebraic methods returned, not those of another model."
        )
    if expression.is_symbolic():
        return
    function = ca.Function("check", [stacked(symbols)], [expression])
    operation, constant = function.instruction_id, function.instruction_constant
    for k in range(function.n_instructions()):
        if operation(k) == ca.OP_CONST and math.isnan(constant(k)):
            raise nan_error(what)


def nan_error(what: str) -> ValueError:
    return ValueError(
        f"{what} contains NaN. math.sqrt, math.exp, float and the like turn a symbol into NaN: "
        "write rc.sqrt, rc.exp and so on, and rc.where(condition, a, b) for a branch."
    )


def operands(node: ca.SX) -> list[ca.SX]:
    return [node.dep(i) for i in range(node.n_dep())]


def nodes(roots: Iterable[ca.SX], skip: Container[int] = ()) -> dict[int, ca.SX]:
    """The nodes under scalar expressions by hash, operands first, leaving out what lies under `skip`."""
    found: dict[int, ca.SX] = {}
    stack = [(root, False) for root in roots]
    while stack:
        node, expanded = stack.pop()
        key = node.element_hash()
        if expanded:
            found[key] = node
        elif key not in found and key not in skip:
            stack.append((node, True))
            stack.extend((operand, False) for operand in operands(node))
    return found


def text(expression: ca.SX, width: int = 60, levels: int = 6) -> str:
    """An expression much as the user wrote it, with its deepest parts elided to fit `width`."""
    elements = [expression[i] for i in range(min(expression.numel(), 3))]
    for depth in range(levels, 0, -1):
        written = ", ".join(_write(element, depth, 0) for element in elements)
        if len(written) <= width:
            break
    if expression.numel() == 1:
        return written
    return f"[{written}, ...]" if expression.numel() > 3 else f"[{written}]"


def _write(node: ca.SX, depth: int, binding: int) -> str:
    """`binding` is the lowest precedence that needs no brackets here."""
    if node.is_symbolic():
        return str(node.name())
    if node.is_constant():
        return f"{float(node):g}"
    if depth == 0:
        return "..."
    op, parts = node.op(), operands(node)
    if op in _INFIX:
        sign, rank = _INFIX[op]
        left = _write(parts[0], depth - 1, rank + (sign == "**"))
        written = left + sign + _write(parts[1], depth - 1, rank + (op not in (ca.OP_ADD, ca.OP_MUL)))
    elif op in _UNARY:
        pattern, rank = _UNARY[op]
        written = pattern.format(_write(parts[0], depth - 1, rank + 1))
    else:
        arguments = ", ".join(_write(part, depth - 1, 0) for part in parts)
        if op == ca.OP_IF_ELSE_ZERO:
            return f"where({arguments}, 0)"
        return f"{_OPERATIONS.get(op, 'call')}({arguments})"
    return f"({written})" if rank < binding else written
