"""The benchmark problems, taken from `recede.cases`, and their description for the peers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import recede as rc
from benchmarks.bench import Bench, Task
from benchmarks.exchange import Description, to_graph
from benchmarks.ours import Controller
from recede.cases import cart_pole, chain, coupled_columns, ldpe
from recede.control.access import regulator_of
from recede.model.system import System

Y_CEILING = 2.2  # below the new grade's 2.239, so it must become active
NEWTON_STEPS = 4


@dataclass(frozen=True)
class Problem:
    name: str
    build: Callable[..., rc.MPC]
    samples: int  # of the whole scenario
    peer_samples: int  # fewer where a peer needs seconds for each
    integral: bool = False  # whether the case's own cost is an integral, which the peers sum at the nodes
    parameters: dict[str, float] = field(default_factory=dict)

    def controller(self, method: Any = None, integral: bool = False) -> rc.MPC:
        cost = {"at": "integral" if integral else "samples"} if self.integral else {}
        mpc = self.build(method=method, **cost)
        if self.parameters:
            mpc.update(parameters=self.parameters)
        return mpc

    def closed_loop(self, mpc: rc.MPC, samples: int) -> tuple[np.ndarray, float]:
        """The states that the controller meets on the accurately integrated model, and the loop's cost."""
        run = rc.simulate(mpc, samples, measured=self.parameters or None)
        return states_of(run, mpc), run.cost

    def task(self, bench: Bench, ours: Controller, leader: Controller | None = None) -> Task:
        """Times recede on the states of its own closed loop, or the leader's. The peers get the same."""
        bench.progress(f"{self.name}: recede")
        states, _ = self.closed_loop((leader or ours).mpc, bench.count(self.peer_samples))
        inputs = regulator_of(ours.mpc).system.u
        description = describe(self.name, ours.mpc) if bench.peers else None
        return Task(self.name, description, states, bench.time(ours, states), inputs.upper - inputs.lower)


def states_of(run: rc.Run, mpc: rc.MPC) -> np.ndarray:
    """A row for each move of the run."""
    return np.column_stack([run[name] for name in regulator_of(mpc).system.x.variables])[:-1]


def _columns(method: Any, at: str) -> rc.MPC:
    return coupled_columns.controller(method, rc.Radau(points=3, steps=2), at)


def _limited_ldpe(method: Any, at: str) -> rc.MPC:
    """The grade change with every state non-negative, and y under a ceiling, at all collocation points."""
    model = ldpe.model()
    limits = [
        rc.Limit(list(System.of(model).x.variables), lower=0.0, at="everywhere", name="states"),
        rc.Limit("y", upper=Y_CEILING, at="everywhere"),
    ]
    free = ldpe.controller(rc.RTI(), at=at)
    terms, horizon = regulator_of(free).goals.costs, len(regulator_of(free).settings.intervals)
    cost = [rc.Track(term.name, _setpoint(term), weight=term.weight, at=at) for term in terms]
    return rc.MPC(model, free.dt, horizon, cost, limits, method=method, discretization=free.discretization)


PROBLEMS = {
    problem.name: problem
    for problem in (
        Problem("cart", cart_pole.controller, 60, 60),
        Problem("chain21", partial(chain.controller, balls=3), 40, 40),
        Problem("chain57", partial(chain.controller, balls=9), 40, 40),
        Problem("columns", _columns, 30, 8, integral=True, parameters=coupled_columns.DISTURBED_FEED),
        Problem("ldpe", ldpe.controller, 15, 10, integral=True),  # inputs leave their bounds at the 8th
    )
}
LIMITED_LDPE = Problem("ldpe, limits", _limited_ldpe, 15, 5, integral=True)


def describe(name: str, mpc: rc.MPC) -> Description:
    """What the controller solves, read from the controller itself so that the two cannot drift apart."""
    system, scheme = regulator_of(mpc).system, mpc.discretization
    x, z, u = system.x.symbol, system.z.symbol, system.u.symbol
    p = ca.DM(regulator_of(mpc).goals.parameter_values(np.zeros(1))[0])
    f, g = system.dynamics(x, z, u, p, 0.0)

    of_state, of_input = [], []
    for term in regulator_of(mpc).goals.costs:
        value = term.quantity.function(x, z, u, p, 0.0)
        residual = ca.DM(term.root) * (_without_algebraic(value, term.quantity, system, g) - _setpoint(term))
        (of_input if ca.depends_on(residual, u) else of_state).append(residual)

    layouts = {"x": system.x, "z": system.z, "u": system.u}
    interval = float(regulator_of(mpc).settings.intervals[0])
    return Description(
        name=name,
        dynamics=to_graph(ca.Function("dynamics", [x, z, u], [f, g])),
        state_residual=to_graph(ca.Function("of_state", [x], [ca.vertcat(*of_state)])),
        input_residual=to_graph(ca.Function("of_input", [u], [ca.vertcat(*of_input)])),
        guess={kind: layout.value.tolist() for kind, layout in layouts.items()},
        scale={kind: layout.scale.tolist() for kind, layout in layouts.items()},
        lower=system.u.lower.tolist(),
        upper=system.u.upper.tolist(),
        horizon=len(regulator_of(mpc).settings.intervals),
        interval=interval,
        radau_points=scheme.points if isinstance(scheme, rc.Radau) else None,
        steps=scheme.steps,
        shift=interval == mpc.dt,
    )


def _setpoint(term: Any) -> np.ndarray:
    return term.setpoint.sample(np.zeros(1))[0]


def _without_algebraic(value: ca.SX, quantity: Any, system: System, g: ca.SX) -> ca.SX:
    """The value as a function of the states: the peers have no algebraic variables at the last node.

    The few that it needs are found by Newton steps from their nominal values, unrolled into the expression.
    """
    unknowns, equations = (index.tolist() for index in system.needs(quantity))
    if not unknowns:
        return value
    z, g = system.z.symbol[unknowns], g[equations]
    newton = z - ca.solve(ca.jacobian(g, z), g)
    solution = ca.SX(system.z.value[unknowns])
    for _ in range(1 if ca.is_linear(g, z) else NEWTON_STEPS):
        solution = ca.substitute(newton, z, solution)
    return ca.substitute(value, z, solution)
