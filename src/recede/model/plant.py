"""An accurate simulator of a model, independent of any controller's discretization."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from recede.model.numeric import evaluate
from recede.model.quiet import call_quietly
from recede.model.roots import Rounding
from recede.model.system import System

_TOLERANCE = 1e-10
_SLIGHT = 1e-7  # of a scale: an overshoot of a bound that may be an error of integration
_MOST_STEPS, _HASTY_STEPS, _CAREFUL_STEPS = 100_000, 3000, 5000


class Plant:
    """Advances a system by SUNDIALS (CVODES or IDAS), or by its map if it is discrete.

    Each integrand is a function (x, z, u, p, t) or (x, z, u, p, t, extra) -> column. All that take `extra`
    receive the same vector. A `hasty` plant gives up early on a hard interval, for a controller that only
    wants a guess and has a sample to meet.
    """

    def __init__(self, system: System, integrands: Iterable[ca.Function] = (), hasty: bool = False) -> None:
        self.system, self._hasty = system, hasty
        integrands = self._integrands = list(integrands)
        extra = ca.SX.sym("extra", max((f.numel_in(5) for f in integrands if f.n_in() > 5), default=0))
        arguments = [*system.arguments, extra]
        integrand = ca.densify(ca.vertcat(ca.SX(0, 1), *(f(*arguments[: f.n_in()]) for f in integrands)))
        self._rates = ca.Function("rates", arguments, [system.f, integrand, system.g])
        scale = ca.DM(system.x.scale)
        slopes = ca.jtimes(system.f, system.x.symbol, scale) / scale
        self._slopes = ca.Function("slopes", system.arguments, [slopes])
        self._integrator = None if system.discrete else self._build()

    def _build(self) -> ca.Function:
        """With scaled variables one tolerance fits all, and with a scaled clock any duration."""
        system = self.system
        x, z, u, p, start, extra = (ca.SX.sym("v", self._rates.numel_in(k)) for k in range(6))
        clock, duration = ca.SX.sym("clock"), ca.SX.sym("duration")
        x_scale, z_scale = ca.DM(system.x.scale), ca.DM(system.z.scale)
        f, integrand, g = self._rates(x * x_scale, z * z_scale, u, p, start + clock * duration, extra)
        problem = {
            "t": clock,
            "x": x,
            "p": ca.vertcat(u, p, start, duration, extra),
            "ode": duration * f / x_scale,
        }
        options = {
            "reltol": _TOLERANCE,
            "abstol": _TOLERANCE / 100,
            "max_num_steps": _HASTY_STEPS if self._hasty else _MOST_STEPS,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
            "linear_solver": "csparse",
        }
        if integrand.numel():
            # A mean over the interval, so that its tolerance does not depend on the unit of time.
            problem["quad"] = integrand
            options["quad_err_con"] = True
        if system.z.size:
            problem.update(z=z, alg=g)
        return ca.integrator("plant", "idas" if system.z.size else "cvodes", problem, 0.0, 1.0, options)

    def advance(
        self,
        x: np.ndarray,
        z: np.ndarray | None,
        u: np.ndarray,
        p: np.ndarray,
        t: float,
        duration: float,
        extra: Any = (),
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state, algebraic variables and stacked integrals after `duration`, with `u` and `p` held.

        `z` is only a guess. The one returned belongs to the new state and to this same `u`. A discrete system
        takes one step. A failure is a ValueError that names the equation.
        """
        system = self.system
        extra = np.asarray(extra, dtype=float).ravel()
        z = system.consistent(x, u, p, t, z)
        if self._integrator is None:
            end, integrand, _ = evaluate(self._rates, x, z, u, p, t, extra)
            if not np.isfinite(end).all():
                raise self._failure(x, z, u, p, t)
            means = integrand
        elif duration == 0:
            return np.array(x, dtype=float), z, np.zeros(self._rates.numel_out(1))
        else:
            try:
                end, z, means = self._sundials(x, z, u, p, t, duration, extra)
            except RuntimeError:
                arguments = x, z, u, p, t, duration, extra
                end, z, means = self._along_bounds(*arguments) or self._carefully(*arguments)
            end = self._onto_bounds(end, z, u, p, t + duration, extra)
        return end, system.consistent(end, u, p, t + duration, z), means * duration

    def _sundials(
        self,
        x: np.ndarray,
        z: np.ndarray,
        u: np.ndarray,
        p: np.ndarray,
        t: float,
        duration: float,
        extra: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        system, integrator = self.system, self._integrator
        assert integrator is not None
        held = np.concatenate([u, p, [t, duration], extra])
        result = call_quietly(integrator, x0=x / system.x.scale, z0=z / system.z.scale, p=held)
        x, z, means = (np.array(result[name].nonzeros()) for name in ("xf", "zf", "qf"))
        x, z = x * system.x.scale, z * system.z.scale
        # An all but infinite slope shrinks Newton's corrections to nothing. SUNDIALS then reports success
        # while it is stuck, for example at h = 0 in a tank that is being pumped out.
        (slopes,) = evaluate(self._slopes, x, z, u, p, t + duration)
        if not (
            np.isfinite(x).all() and np.isfinite(means).all() and (np.abs(slopes) < 1e16 / duration).all()
        ):
            raise RuntimeError("SUNDIALS' result cannot be trusted")
        return x, z, means

    @cached_property
    def _rounded(self) -> tuple[Plant, Rounding] | None:
        rounding = Rounding(self.system, _TOLERANCE / 100, given_inputs=True)
        integrands = [rounding.function(f) if f.n_in() == 5 else f for f in self._integrands]
        system = rounding.system()
        return None if system is self.system else (Plant(system, integrands, self._hasty), rounding)

    def _along_bounds(self, *arguments: Any) -> tuple[np.ndarray, ...] | None:
        """With roots rounded below the tolerance, for a tank that is all but empty, but not overdrawn."""
        if self._rounded is None:
            return None
        plant, rounding = self._rounded
        try:
            x, z, means = plant._sundials(*arguments)
        except RuntimeError:
            return None
        start, _, u, p, t, duration, extra = arguments
        if rounding.excess(np.array([start, x])).max() >= _SLIGHT:
            return None
        x = self._onto_bounds(x, z, u, p, t + duration, extra)
        return (x, z, means) if self._defined(x, z, u, p, t + duration, extra) else None

    def _onto_bounds(self, x: np.ndarray, z: np.ndarray, *rest: Any) -> np.ndarray:
        """Undo an overshoot of a bound by integration error, if the equations are undefined beyond it."""
        layout = self.system.x
        inside = np.clip(x, layout.lower, layout.upper)
        slight = (inside != x) & (np.abs(inside - x) < _SLIGHT * layout.scale)
        if slight.any() and not self._defined(x, z, *rest):
            return np.where(slight, inside, x)
        return x

    def _carefully(
        self,
        x: np.ndarray,
        z: np.ndarray,
        u: np.ndarray,
        p: np.ndarray,
        t: float,
        duration: float,
        extra: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """Step by step and without exact slopes, which are infinite in an empty tank.

        This either gets through where SUNDIALS did not, or finds the place at which the model breaks down.
        """
        if self._hasty:
            raise self._failure(x, z, u, p, t)
        from scipy.integrate import LSODA

        system, n = self.system, self.system.x.size

        def rates(clock: float, y: np.ndarray) -> np.ndarray:
            nonlocal z
            now = t + clock * duration
            state = y[:n] * system.x.scale
            if not self._defined(state, z, u, p, now, extra):
                state = np.clip(state, system.x.lower, system.x.upper)
            try:
                z = system.consistent(state, u, p, now, z)
            except ValueError as error:
                raise ValueError(f"The simulation failed at time {now:.6g}. {error}") from None
            f, integrand, _ = evaluate(self._rates, state, z, u, p, now, extra)
            if not (np.isfinite(f).all() and np.isfinite(integrand).all()):
                raise self._failure(state, z, u, p, now)
            return np.concatenate([duration * f / system.x.scale, integrand])

        start = np.concatenate([x / system.x.scale, np.zeros(self._rates.numel_out(1))])
        solver = LSODA(rates, 0.0, start, 1.0, rtol=_TOLERANCE, atol=_TOLERANCE / 100)
        for _ in range(_CAREFUL_STEPS):
            # Trial points may stray beyond a bound, but the solution itself has to be defined.
            now = t + solver.t * duration
            x = self._onto_bounds(solver.y[:n] * system.x.scale, z, u, p, now, extra)
            if solver.status == "failed" or not self._defined(x, z, u, p, now, extra):
                break
            if solver.status == "finished":
                return x, z, solver.y[n:]
            with warnings.catch_warnings(action="ignore"):
                solver.step()
        raise self._failure(x, z, u, p, now)

    def _defined(self, *point: Any) -> bool:
        return bool(np.isfinite(np.concatenate(evaluate(self._rates, *point))).all())

    def _failure(self, x: np.ndarray, z: np.ndarray, u: np.ndarray, p: np.ndarray, t: float) -> ValueError:
        system = self.system
        reason = system.explain(x, z, u, p, t)
        if reason is None:
            f, integrand, _ = evaluate(self._rates, x, z, u, p, t, np.zeros(self._rates.numel_in(5)))
            k = int(np.argmax(np.abs(f) / system.x.scale))
            reason = (
                f"{system.row_labels[k]} gives a rate of {f[k]:.3g} at {system.x.labels[k]} = {x[k]:.6g}, "
                "and the steps have become too short. The solution may blow up, or chatter at a switch"
                if np.isfinite(integrand).all()
                else "a cost that is integrated over time is not finite"
            )
        return ValueError(f"The simulation failed at time {t:.6g}: {reason}.")
