"""An engine's problem as one nonlinear program for IPOPT, built from the symbols and not from the tapes."""

from __future__ import annotations

from time import perf_counter
from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from recede.lowering.engine import Engine, Iterate
from recede.lowering.native import Stop
from recede.problem.form import Form

_STOPS = {
    "Solve_Succeeded": Stop.OK,
    "Infeasible_Problem_Detected": Stop.INFEASIBLE,
    "Maximum_Iterations_Exceeded": Stop.ITERATION_LIMIT,
    "Maximum_WallTime_Exceeded": Stop.TIME_LIMIT,
    "User_Requested_Stop": Stop.TIME_LIMIT,
    "Diverging_Iterates": Stop.UNBOUNDED,
    "Invalid_Number_Detected": Stop.NON_FINITE,
}
_programs: WeakKeyDictionary[Engine, dict[bytes, Program]] = WeakKeyDictionary()


def run_ipopt(
    engine: Engine, tol: float, max_iterations: int, warm: bool, deadline: float
) -> tuple[Any, int]:
    """Solves from the engine's iterate and leaves the result there, with its cost, rows and defects."""
    # This also fills in the stage values, with a plain guess where they cannot be solved for.
    if engine.run(lambda: engine.work.evaluate(1e-6, False)) is not Stop.OK:
        engine.forget_stages()
        if (stop := engine.work.evaluate(0.0, False)) is not Stop.OK:
            return stop, 0
    if perf_counter() > deadline:
        return Stop.TIME_LIMIT, 0
    program = _program(engine, np.isfinite(engine.penalty))
    stop, iterations = program.solve(engine, tol, max_iterations, warm, deadline)
    evaluation = engine.run(lambda: engine.work.evaluate(0.0, stop is Stop.NON_FINITE))
    if stop is Stop.NON_FINITE:
        stop = Stop.NO_PROGRESS if evaluation is Stop.OK else evaluation
    return stop, iterations


def set_up_ipopt(engine: Engine, soft: np.ndarray, tol: float, max_iterations: int) -> None:
    """For solves with a deadline, which could not cut this short. `soft` marks the soft rows."""
    for pattern in (soft, soft | np.isfinite(engine.firmness)):  # the second restores feasibility
        for warm in (False, True):
            _program(engine, pattern).solver(tol, max_iterations, warm, True)


def _program(engine: Engine, soft: np.ndarray) -> Program:
    programs = _programs.setdefault(engine, {})
    if soft.tobytes() not in programs:
        programs[soft.tobytes()] = Program(engine.form, soft)
    return programs[soft.tobytes()]


class _Clock(ca.Callback):
    """Ends a solve at its deadline."""

    def __init__(self) -> None:
        ca.Callback.__init__(self)
        self.deadline = np.inf
        self.construct("clock", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(perf_counter() > self.deadline)]


class Program:
    """Unknowns: z, every w, the excesses of the soft rows. Constraints: defects, equations, rows."""

    def __init__(self, form: Form, soft: np.ndarray) -> None:
        self._form, self._soft = form, np.flatnonzero(soft)
        is_bound = np.arange(form.n_rows) < len(form.bounded)
        self._hard_bounds = np.flatnonzero(is_bound & ~soft)
        self._general = np.flatnonzero(~is_bound | soft)
        z = ca.MX.sym("z", form.size)
        unknowns, data, defects, equations, rows = [z], [], [], [], [z[form.bounded.tolist()]]
        cost, linked = 0, [np.zeros(0, int)]
        for placement in form.placements:
            piece, (paths, steps) = placement.piece, placement.shape
            nx, size = piece.x.numel(), piece.arguments[0].numel()
            sources = placement.sources[:, None]
            places = np.where(
                np.arange(size) < (form.nx + form.nu)[sources],
                form.offsets[sources] + np.arange(size),
                form.size,
            )
            xu = ca.reshape(ca.vertcat(z, 0)[places.ravel().tolist()], size, paths)
            w = ca.MX.sym("w", piece.w.numel() * steps, paths)
            table = ca.MX.sym("data", piece.data.numel() * steps, paths)
            limits = []
            for own_w, own_data in zip(_split(w, steps), _split(table, steps), strict=True):
                residual, following, spent, limited = piece.function.map(paths)(xu, own_w, own_data)
                equations.append(ca.vec(residual))
                limits.append(limited)
                cost += ca.sum2(spent)
                if steps > 1:
                    xu = ca.vertcat(following, xu[nx:, :])
            if placement.targets is not None:
                linked.append((form.offsets[placement.targets, None] + np.arange(piece.next.numel())).ravel())
                defects.append(ca.vec(following) - z[linked[-1].tolist()])
            rows.append(ca.vec(ca.vertcat(*limits)))
            unknowns.append(ca.vec(w))
            data.append(ca.vec(table))
        self._linked = np.concatenate(linked)
        self._cuts = np.cumsum([unknown.numel() for unknown in unknowns])
        above, below, penalty, unit = (ca.MX.sym("soft", len(self._soft)) for _ in range(4))
        all_rows = ca.vertcat(*rows)
        if len(self._soft):
            all_rows[self._soft.tolist()] -= (above - below) / unit
            cost += ca.dot(penalty / unit, above + below)
        equalities = ca.vertcat(*defects, *equations)
        self._n_equalities = equalities.numel()
        self._nlp = {
            "x": ca.vertcat(*unknowns, above, below),
            "p": ca.vertcat(*data, penalty, unit),
            "f": cost,
            "g": ca.vertcat(
                equalities, all_rows[self._general.tolist(), 0] if len(self._general) else ca.MX(0, 1)
            ),
        }
        self._clock = _Clock()
        self._solvers: dict[tuple[Any, ...], Any] = {}

    def solver(self, tol: float, max_iterations: int, warm: bool, timed: bool) -> Any:
        key = (tol, max_iterations, warm, timed)
        if key not in self._solvers:
            ipopt = {
                "print_level": 0,
                "sb": "yes",
                "tol": tol,
                "max_iter": max_iterations,
                "acceptable_iter": 0,
            }
            ipopt |= {"bound_relax_factor": 0.0, "constr_viol_tol": max(tol, 1e-10)}
            if warm:
                ipopt |= {"mu_init": 1e-4, "bound_push": 1e-4, "bound_frac": 1e-4}
            options = {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
            if timed:
                options["iteration_callback"] = self._clock
            if self._solvers:  # the derivatives are the costly part of the set-up
                first = next(iter(self._solvers.values()))
                names = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
                options |= {option: first.get_function(name) for option, name in names.items()}
            self._solvers[key] = ca.nlpsol("ipopt", "ipopt", self._nlp, options)
        return self._solvers[key]

    def solve(
        self, engine: Engine, tol: float, max_iterations: int, warm: bool, deadline: float
    ) -> tuple[Any, int]:
        """IPOPT scales the cost by its largest slope, so a high price would loosen tol for all the rest.

        Hence the excesses are measured by what they cost; or, if that fails, like their rows.
        """
        solver, self._clock.deadline = self.solver(tol, max_iterations, warm, deadline < np.inf), deadline
        prices, guess = np.maximum(engine.penalty[self._soft], 1.0), engine.iterate()
        stop, iterations = self._attempt(solver, engine, prices)
        if stop in (Stop.OK, Stop.TIME_LIMIT, Stop.ITERATION_LIMIT) or (prices == 1).all():
            return stop, iterations
        engine.restore(guess)
        stop, more = self._attempt(solver, engine, np.ones(len(prices)))
        return stop, iterations + more

    def _attempt(self, solver: Any, engine: Engine, unit: np.ndarray) -> tuple[Any, int]:
        form, nx = self._form, len(engine.start)
        stages = [engine.stages(i) for i in range(len(form.placements))]
        excess = [
            np.maximum(0, gap[self._soft]) * unit
            for gap in (engine.rows - engine.upper, engine.lower - engine.rows)
        ]
        guess = np.concatenate([engine.z, *(table.ravel() for table in stages), *excess])
        lower, upper = np.full(len(guess), -np.inf), np.full(len(guess), np.inf)
        lower[:nx] = upper[:nx] = engine.start
        lower[self._cuts[-1] :] = 0.0
        variables = form.bounded[self._hard_bounds]
        lower[variables], upper[variables] = engine.lower[self._hard_bounds], engine.upper[self._hard_bounds]
        zeros = np.zeros(self._n_equalities)
        result = solver(
            x0=guess,
            p=np.concatenate([*(table.ravel() for table in engine.tables), engine.penalty[self._soft], unit]),
            lbx=lower,
            ubx=upper,
            lbg=np.concatenate([zeros, engine.lower[self._general]]),
            ubg=np.concatenate([zeros, engine.upper[self._general]]),
        )
        stats = solver.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":  # how CasADi reports Ctrl-C
            raise KeyboardInterrupt
        x, on_x, on_g = (result[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        z, *ws, _ = np.split(np.clip(x, lower, upper), self._cuts)
        costates, multipliers = np.zeros(form.size), np.zeros(form.n_rows)
        costates[:nx], costates[self._linked] = -on_x[:nx], on_g[: len(self._linked)]
        multipliers[self._hard_bounds], multipliers[self._general] = (
            on_x[variables],
            on_g[self._n_equalities :],
        )
        engine.restore(Iterate(z, costates, multipliers, ws))
        return _STOPS.get(stats["return_status"], Stop.NO_PROGRESS), stats["iter_count"]


def _split(matrix: ca.MX, parts: int) -> list[ca.MX]:
    size = matrix.size1() // parts
    return ca.vertsplit(matrix, [size * i for i in range(parts + 1)])
