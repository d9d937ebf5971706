"""First-order expansions of a system."""

import casadi as ca
import numpy as np
from scipy import linalg

from recede.model.newton import factorize
from recede.model.numeric import Linearization, evaluate
from recede.model.steady import parameters_at
from recede.model.system import System


class Slopes:
    """A, B, C and D of the model and a column of quantities, with the algebraic variables eliminated."""

    def __init__(self, system: System, column: ca.SX | None = None) -> None:
        self._system, column = system, ca.SX(0, 1) if column is None else column
        variables = ca.vertcat(system.x.symbol, system.u.symbol, system.z.symbol)
        jacobian = ca.jacobian(ca.vertcat(system.f, column, system.g), variables)
        self._function = ca.Function("slopes", system.arguments, [jacobian])
        self._shape, self._entries = jacobian.shape, tuple(map(np.array, jacobian.sparsity().get_triplet()))
        self._scale = np.concatenate([system.x.scale, system.u.scale, system.z.scale])

    def scaled(self, *point: np.ndarray | float) -> list[np.ndarray]:
        """At (x, z, u, p, t), for scaled states and inputs. The quantities keep their units."""
        system, matrix = self._system, np.zeros(self._shape)
        if len(self._entries[0]):
            matrix[self._entries] = evaluate(self._function, *point)[0]
        if not np.isfinite(matrix).all():
            raise ValueError("a slope of the model is not finite there")
        matrix *= self._scale
        if nz := system.z.size:
            by_z = np.linalg.solve(matrix[-nz:, -nz:], matrix[-nz:, :-nz])
            matrix = matrix[:-nz, :-nz] - matrix[:-nz, -nz:] @ by_z
        nx = system.x.size
        matrix[:nx] /= system.x.scale[:, None]
        return [matrix[:nx, :nx], matrix[:nx, nx:], matrix[nx:, :nx], matrix[nx:, nx:]]


def sampled(a: np.ndarray, b: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    """The exact step of x' = a x + b u with u held."""
    n, m = b.shape
    step = linalg.expm(np.vstack([np.hstack([a, b]), np.zeros((m, n + m))]) * length)
    return step[:n, :n], step[:n, n:]


def expand(system: System, time: float) -> tuple[list[ca.SX], list[np.ndarray]]:
    """Affine versions of [f, g, each output] at the system's values, and the matrices [A, B, C, D].

    The expressions keep the algebraic variables, and so the model's sparsity. The matrices eliminate them.
    """
    x, u, p = system.x.value, system.u.value, parameters_at(system, time)
    z = system.consistent(x, u, p, time)
    outputs = [system.expression(output) for output in system.outputs.values()]
    column = ca.vertcat(system.f, system.g, *(outputs or [system.x.symbol]))
    variables = ca.vertcat(*system.arguments[:4])
    value, jacobian = Linearization(system.arguments, column, variables)(x, z, u, p, time)
    if not (np.isfinite(value).all() and np.isfinite(jacobian.data).all()):
        reason = system.explain(x, z, u, p, time, system.outputs.values())
        raise ValueError(f"Cannot linearize here: {reason or 'a slope in a parameter is not finite'}.")
    jacobian.eliminate_zeros()
    slopes = ca.DM(
        ca.Sparsity(*jacobian.shape, jacobian.indptr.tolist(), jacobian.indices.tolist()), jacobian.data
    )
    affine = ca.densify(ca.DM(value) + ca.mtimes(slopes, variables - ca.DM(np.concatenate([x, z, u, p]))))
    ends = np.cumsum([0, x.size, z.size, *(output.numel() for output in outputs)]).tolist()

    nx, n = x.size, x.size + z.size
    dense = jacobian.toarray()
    reduced = np.hstack([dense[:, :nx], dense[:, n : n + u.size]])
    if z.size:
        solve = factorize(jacobian[nx:n, nx:n], system.z.scale)
        if solve is None:
            raise ValueError("Cannot linearize here: the algebraic equations are singular at this point.")
        reduced -= dense[:, nx:n] @ np.column_stack([solve(rhs) for rhs in reduced[nx:n].T])
    matrices = [reduced[:nx, :nx], reduced[:nx, nx:], reduced[n:, :nx], reduced[n:, nx:]]
    return ca.vertsplit(affine[: ends[-1]], ends), [matrix.copy() for matrix in matrices]
