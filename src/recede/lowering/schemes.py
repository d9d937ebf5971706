"""Integration schemes: the equations of one step, in symbols."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from typing import Any, Protocol

import casadi as ca
import numpy as np
from numpy.polynomial import Polynomial, legendre

from recede.problem.options import check_count, check_positive

_MOST_STEPS = 10_000  # in an interval


@dataclass(frozen=True)
class Point:
    """A point inside a step: its place from 0 to 1, quadrature weight, states and algebraic variables."""

    fraction: float
    weight: float
    x: ca.SX
    z: ca.SX | None  # None if the scheme does not solve for them there


@dataclass(frozen=True)
class Step:
    end: ca.SX
    quadrature: list[Point]
    inside: list[Point]  # where limits that hold everywhere are checked; the last is the end


class Draft(Protocol):
    """What a scheme needs of the piece that it writes into. States are scaled."""

    def unknown_state(self) -> ca.SX: ...
    def algebraic(self, x: ca.SX, fraction: float) -> ca.SX: ...
    def increment(self, x: ca.SX, z: ca.SX, fraction: float) -> ca.SX: ...
    def require(self, residual: ca.SX) -> None: ...
    def stage(self, value: ca.SX) -> ca.SX: ...


@cache
def radau_rule(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes c, weights b, and D with D[j, i] the slope at c[j] of the Lagrange polynomial of (0, c)[i]."""
    roots = legendre.Legendre([0] * (points - 1) + [-1, 1]).roots()  # of P_s - P_(s-1)
    c = (np.sort(roots.real) + 1) / 2
    c[-1] = 1.0
    b = np.array([(polynomial.integ()(1.0)) for polynomial in lagrange_basis(c)])
    slopes = np.array([polynomial.deriv()(c) for polynomial in lagrange_basis(np.append(0.0, c))]).T
    return c, b, slopes


def lagrange_basis(nodes: np.ndarray) -> list[Polynomial]:
    products = [
        Polynomial.fromroots(np.delete(nodes, i)) if len(nodes) > 1 else Polynomial([1.0])
        for i in range(len(nodes))
    ]
    return [product / product(node) for product, node in zip(products, nodes, strict=True)]


@dataclass(frozen=True)
class Radau:
    """Radau IIA collocation: implicit, of order 2 * points - 1, and stable however stiff the model is.

    Each interval takes `steps` equal steps. With `tol` that is only the fewest: error control places them so
    that the estimated error of each stays below `tol`, relative to the states' scales.
    """

    points: int = 3
    steps: int = 1
    tol: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_count(self.points, "points", most=5)
        check_count(self.steps, "steps", most=_MOST_STEPS)
        if self.tol is not None and not 1e-12 <= check_positive(self.tol, "tol") < 1:
            raise ValueError(f"tol is a relative error, from 1e-12 to below 1, so it cannot be {self.tol:g}.")

    def __repr__(self) -> str:
        return f"Radau(points={self.points}, steps={self.steps}{f', tol={self.tol:g}' if self.tol else ''})"

    def _step(self, draft: Draft, x: ca.SX) -> Step:
        c, b, slopes = radau_rule(self.points)
        states = [draft.unknown_state() for _ in c]
        points = []
        for fraction, weight, row, state in zip(c.tolist(), b.tolist(), slopes.tolist(), states, strict=True):
            z = draft.algebraic(state, fraction)
            # The slopes of a row sum to zero, and differences lose no digits to a large state.
            change = sum(slope * (other - x) for slope, other in zip(row[1:], states, strict=True))
            draft.require(change - draft.increment(state, z, fraction))
            points.append(Point(fraction, weight, state, z))
        return Step(states[-1], points, points)


@dataclass(frozen=True)
class RK4:
    """The classical Runge-Kutta method: explicit and cheap, but only for models that are not stiff.

    Each interval takes `steps` equal steps. Algebraic equations are solved at every stage.
    """

    steps: int = 1

    def __post_init__(self) -> None:
        check_count(self.steps, "steps", most=_MOST_STEPS)

    def _step(self, draft: Draft, x: ca.SX) -> Step:
        states, points = [x], []
        for fraction, weight, reach in (
            (0.0, 1 / 6, 0.5),
            (0.5, 1 / 3, 0.5),
            (0.5, 1 / 3, 1.0),
            (1.0, 1 / 6, 0.0),
        ):
            z = draft.algebraic(states[-1], fraction)
            points.append(Point(fraction, weight, states[-1], z))
            increment = draft.increment(states[-1], z, fraction)
            if reach:
                states.append(draft.stage(x + reach * increment))
        # Written in the stage values, each slope of the model enters the Jacobian once.
        second, third, fourth = (state - x for state in states[1:])
        end = x + (second + 2 * third + fourth) * (1 / 3) + increment * (1 / 6)
        middle = x + second * (5 / 12) + third * (1 / 3) + fourth * (1 / 6) - increment * (1 / 24)
        return Step(end, points, [Point(0.5, 0.0, middle, None), Point(1.0, 0.0, end, None)])


class Map:
    """The step of a discrete-time model."""

    steps = 1

    def _step(self, draft: Draft, x: ca.SX) -> Step:
        return Step(draft.increment(x, draft.algebraic(x, 0.0), 0.0), [], [])


Scheme = Radau | RK4 | Map


def takes_one_step(scheme: Scheme) -> bool:
    """In each interval."""
    return scheme.steps == 1 and not (isinstance(scheme, Radau) and scheme.tol)


def checked_scheme(scheme: Any, discrete: bool) -> Radau | RK4 | None:
    """A user's `discretization`, or its default. None for a discrete model."""
    if scheme is None:
        return None if discrete else Radau()
    if not isinstance(scheme, Radau | RK4):
        raise TypeError(f"discretization must be Radau(...) or RK4(...), not {scheme!r}.")
    if discrete:
        raise ValueError("The model is discrete already, so it takes no discretization.")
    return scheme
