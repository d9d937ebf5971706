"""do-mpc's multi-stage controller."""

from __future__ import annotations

from pathlib import Path
from time import perf_counter
from typing import Any

import casadi as ca
import do_mpc
import numpy as np

from benchmarks.branching import Branching
from benchmarks.exchange import from_graph, rk4_step
from benchmarks.peers.with_do_mpc import configure, figures, pin_unused
from benchmarks.timing import Contender


class DoMpcTree(Contender):
    """`options` are IPOPT's. `helped` fixes the placeholders. Each solve starts from the last, unshifted.

    do-mpc's constraints bind at steps 0..N-1, so the limit is put on the next state. With `as_state` it is
    a further state instead, which needs only a bound.
    """

    def __init__(
        self,
        problem: Branching,
        cache: Path,
        options: dict[str, Any],
        helped: bool = False,
        as_state: bool = False,
    ) -> None:
        start = perf_counter()
        self.guess, self.padding = problem.guess, [-1.0] * as_state
        model = do_mpc.model.Model("discrete")
        x, u = (model.set_variable(f"_{kind}", kind, (len(problem.guess[kind]), 1)) for kind in "xu")
        p = model.set_variable("_p", "p", (len(problem.branches[0]), 1))
        dynamics = from_graph(problem.dynamics)
        end = rk4_step(lambda at: dynamics(at, u, p), x, problem.interval)
        following = ca.Function("step", [x, u, p], [end])
        limit = from_graph(problem.limit)
        model.set_rhs("x", reached := following(x, u, p))
        if as_state:
            model.set_variable("_x", "margin")
            model.set_rhs("margin", limit(reached, p))
        model.setup()

        self.mpc = mpc = do_mpc.controller.MPC(model)
        configure(mpc.settings, problem.horizon, problem, options)
        mpc.settings.n_robust, mpc.settings.use_terminal_bounds = problem.robust_horizon, True
        x, u, p = model.x["x"], model.u["u"], model.p["p"]
        # The term at step 0 is a constant, so this is the sum over steps 1..N.
        cost = from_graph(problem.cost)(x)
        mpc.set_objective(mterm=cost, lterm=cost)
        mpc.set_rterm(u=0.0)
        for kind in "xu":
            mpc.bounds["lower", f"_{kind}", kind] = problem.lower[kind]
            mpc.bounds["upper", f"_{kind}", kind] = problem.upper[kind]
        if as_state:
            mpc.bounds["upper", "_x", "margin"] = 0.0
        else:
            mpc.set_nl_cons("limit", limit(following(x, u, p), p), ub=0.0)
        values = mpc.get_p_template(len(problem.branches))
        for index, branch in enumerate(problem.branches):
            values["_p", index] = np.array(branch)
        mpc.set_p_fun(lambda _: values)
        mpc.setup()
        if helped:
            pin_unused(mpc)
        self.setup = perf_counter() - start

    def reset(self) -> None:
        self.mpc.reset_history()
        self.mpc.x0, self.mpc.u0 = np.array(self.guess["x"] + self.padding), np.array(self.guess["u"])
        self.mpc.set_initial_guess()
        self.mpc.flags["initial_run"] = False  # forgets the multipliers

    def step(self, x: np.ndarray) -> np.ndarray:
        return self.mpc.make_step(np.append(x, self.padding))

    def finish(self, answer: np.ndarray) -> tuple[np.ndarray, dict[str, float]]:
        return answer, figures(self.mpc)
