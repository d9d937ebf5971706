"""A control problem in a form that crosses from recede's process to a peer's.

The two run different versions of CasADi, whose own serialisation does not travel backwards. So functions
travel as instruction lists with the operations spelt by name.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca

Graph = dict[str, Any]


def to_graph(function: ca.Function) -> Graph:
    """The instruction list of an SX function of dense columns, as plain data."""
    names = {getattr(ca, name): name for name in dir(ca) if name.startswith("OP_")}
    instructions = []
    for k in range(function.n_instructions()):
        operation = names[function.instruction_id(k)]
        reads = (
            [function.instruction_constant(k)] if operation == "OP_CONST" else function.instruction_input(k)
        )
        instructions.append([operation, list(reads), list(function.instruction_output(k))])
    return {
        "inputs": [function.nnz_in(i) for i in range(function.n_in())],
        "outputs": [function.nnz_out(i) for i in range(function.n_out())],
        "instructions": instructions,
    }


def from_graph(graph: Graph) -> ca.Function:
    """The function that `to_graph` was given."""
    inputs = [ca.SX.sym(f"in{i}", size) for i, size in enumerate(graph["inputs"])]
    outputs = [ca.SX.zeros(size) for size in graph["outputs"]]
    work = {}
    for operation, reads, writes in graph["instructions"]:
        if operation == "OP_CONST":
            work[writes[0]] = ca.SX(reads[0])
        elif operation == "OP_INPUT":
            work[writes[0]] = inputs[reads[0]][reads[1]]
        elif operation == "OP_OUTPUT":
            outputs[writes[0]][writes[1]] = work[reads[0]]
        else:
            apply = ca.SX.unary if len(reads) == 1 else ca.SX.binary
            work[writes[0]] = apply(getattr(ca, operation), *(work[i] for i in reads))
    return ca.Function("graph", inputs, outputs)


@dataclass(frozen=True)
class Description:
    """Minimise sum_{k=1..N} |r(x_k)|^2 + sum_{k=0..N-1} |s(u_k)|^2 for x' = f, 0 = g, within input bounds."""

    name: str
    dynamics: Graph  # (x, z, u) -> (f, g)
    state_residual: Graph  # x -> r
    input_residual: Graph  # u -> s
    guess: dict[str, list[float]]  # of "x", "z" and "u", at every node
    scale: dict[str, list[float]]  # their typical magnitudes
    lower: list[float]
    upper: list[float]
    horizon: int
    interval: float
    radau_points: int | None  # None stands for RK4
    steps: int  # of the integrator, in each interval
    shift: bool  # whether the iterate moves on by one interval between samples

    def symbols(self) -> tuple[ca.SX, ...]:
        """New columns x, z and u."""
        return tuple(ca.SX.sym(kind, len(self.guess[kind])) for kind in "xzu")

    def rk4(self) -> ca.Function:
        """The map (x, u) -> x at the end of one interval, for a model without algebraic variables."""
        dynamics = from_graph(self.dynamics)
        start, z, u = self.symbols()
        x = start
        for _ in range(self.steps):
            x = rk4_step(lambda at: dynamics(at, z, u)[0], x, self.interval / self.steps)
        return ca.Function("rk4", [start, u], [x])


def rk4_step(rate: Callable[[ca.SX], ca.SX], x: ca.SX, h: float) -> ca.SX:
    k1 = rate(x)
    k2 = rate(x + h / 2 * k1)
    k3 = rate(x + h / 2 * k2)
    k4 = rate(x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
