"""Typical magnitudes of variables, from their values, their bounds and the equations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np

from recede.model.variables import Layout

if TYPE_CHECKING:
    from recede.model.system import System

_NO_BOUND = 1e6  # beyond this, a bound on a variable that starts at 0 is more likely a way of saying "none"
_FLOOR = 2.0**-10  # the least share of what its neighbours can move it by that a variable's scale may be
_ROUNDS = 4
_RETREATS = 5
_LEEWAY = 16.0  # by which a size may differ from what its effect suggests


class _Gains(NamedTuple):
    """The entries of a sparse matrix of `height` rows."""

    row: np.ndarray
    col: np.ndarray
    data: np.ndarray
    height: int


def declared_magnitude(layout: Layout) -> np.ndarray:
    """What the declarations alone suggest; 0 where they say nothing."""
    value, reach = np.abs(layout.value), _largest_bound(layout)
    between = np.clip(np.sqrt(value * reach), value, value / _FLOOR)
    guess = np.where(value > 0, between, np.where(reach < _NO_BOUND, reach, 0.0))
    return np.where(np.isnan(layout.scale), guess, layout.scale)


def _largest_bound(layout: Layout) -> np.ndarray:
    return np.asarray(_magnitudes([layout.lower, layout.upper]).max(axis=0))


def _magnitudes(values: Any) -> np.ndarray:
    """0 for what is not finite."""
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def choose_scales(system: System) -> list[np.ndarray]:
    """Powers of two for x, z, u and p.

    A start value of 0, or of almost 0, says nothing about a variable's size. Such a variable gets the size of
    its response to the others, so that a model in nanomoles or in pascals is scaled like one in units of 1.
    """
    layouts = (system.x, system.z, system.u, system.p)
    size = np.concatenate([declared_magnitude(layout) for layout in layouts])
    n = system.x.size + system.z.size
    automatic = np.isnan(np.concatenate([system.x.scale, system.z.scale]))
    value, slopes = _at_start(system)
    gain, drift, settles = _responses(system, value, slopes)
    own, reach = size[:n], np.concatenate([_largest_bound(system.x), _largest_bound(system.z)])
    two_sided = np.concatenate([np.isfinite(each.upper - each.lower) for each in layouts[:2]])
    reach[~two_sided | (reach == 0)] = np.inf
    known = np.maximum(np.where(own > 0, own, drift), np.where(reach < np.inf, reach, 0.0))
    size[n:] = np.where(size[n:] > 0, size[n:], _size_by_effect(gain, known, len(size))[n:])
    declared = own.copy()
    for _ in range(_RETREATS + 1):
        own[:] = declared
        for _ in range(_ROUNDS):
            response = np.minimum(np.maximum(_row_maxima(gain, size), drift), reach)
            floor = np.where(own <= 1e-12 * response, response, _FLOOR * response * settles)
            own[automatic] = np.maximum(own, floor)[automatic]
        if not (bent := _beyond_linear(system, slopes, size, declared < 1e-12 * own)).any():
            break
        reach[bent] = own[bent] / 4
    # Further down a long chain the gains would multiply up to nonsense, so take the neighbour's size.
    gain.data[:] = gain.data > 0
    while (inherited := _row_maxima(gain, size) * (own == 0)).any():
        own += inherited
    size[size == 0] = 1.0
    powers = np.exp2(np.clip(np.round(np.log2(size)), -300, 300))
    return np.split(powers, np.cumsum([layout.size for layout in layouts[:-1]]))


def _beyond_linear(system: System, slopes: np.ndarray, size: np.ndarray, guessed: np.ndarray) -> np.ndarray:
    """Of the `guessed` sizes of (x, z), those at which the `slopes` that gave them are far from true.

    The attitude of a drone responds to its thrusts by hundreds of radians, on paper.
    """
    if not guessed.any():
        return guessed
    x, z, nx = system.x, system.z, system.x.size
    start, upper = np.append(x.value, z.value), np.append(x.upper, z.upper)
    step = size[: len(start)] * guessed
    point = start + np.where(start + step > upper, -step, step)
    there = system.linearization.entries(point[:nx], point[nx:], system.u.value, system.p.value, 0.0)[1]
    rows, columns = system.linearization.places()
    linear = np.bincount(rows, _magnitudes(slopes) * size[columns])[rows]
    bent = (linear > 0) & (_magnitudes(there) * size[columns] > _LEEWAY * linear)
    return guessed & np.isin(np.arange(len(guessed)), columns[bent])


def _size_by_effect(gain: _Gains, known: np.ndarray, count: int) -> np.ndarray:
    """For inputs that declare no size: 1, unless that moves the `known` sizes by far too much or little."""
    with np.errstate(all="ignore"):
        needed = known[gain.row] / gain.data
    telling = (needed > 1e-12) & (needed < 1e12)  # the rest is rounding error, or zero
    least, most = np.full(count, np.nan), np.full(count, np.nan)
    np.fmin.at(least, gain.col[telling], needed[telling])
    np.fmax.at(most, gain.col[telling], needed[telling])
    return np.fmin(np.fmax(1.0, least / _LEEWAY), most * _LEEWAY)


def typical_change(system: System, column: ca.SX, parameters: bool = False) -> np.ndarray:
    """A power of two for each element: how much it changes when the variables do, by their scales."""
    layouts = system.layouts[: 3 + parameters]
    scales = np.concatenate([layout.scale for layout in layouts])
    slopes = ca.jacobian(column, ca.vertcat(*(layout.symbol for layout in layouts)))
    function = ca.Function("size", system.arguments, [ca.fabs(slopes) @ scales])
    start = [layout.value for layout in system.layouts]
    # A second point, in case the slope happens to vanish at the first.
    beside = [layout.value + 0.01 * layout.scale * (layout in layouts) for layout in system.layouts]
    size = np.fmax(*(function(*point, 0).full().ravel() for point in (start, beside)))
    return 2.0 ** np.round(np.log2(np.where(np.isfinite(size) & (size > 0), size, 1.0)))


def _row_maxima(gain: _Gains, size: np.ndarray) -> np.ndarray:
    largest = np.zeros(gain.height)
    np.maximum.at(largest, gain.row, gain.data * size[gain.col])
    return largest


def _at_start(system: System) -> tuple[np.ndarray, np.ndarray]:
    """The equations' values, and the entries of their Jacobian."""
    entries = system.linearization.entries
    value, slopes = entries(system.x.value, system.z.value, system.u.value, system.p.value, 0.0)
    # A slope such as cos(pi / 2) is rounding error: a nudge to the point changes it by far more than itself.
    x, z, u = (layout.value * (1 + 1e-10) for layout in (system.x, system.z, system.u))
    slopes[np.abs(entries(x, z, u, system.p.value, 0.0)[1]) > 100 * np.abs(slopes)] = 0.0
    return value, slopes


def _responses(
    system: System, value: np.ndarray, slopes: np.ndarray
) -> tuple[_Gains, np.ndarray, np.ndarray]:
    """How far (x, z) move per unit of (x, z, u), how far by themselves, and which have their own pace."""
    nx, n = system.x.size, system.x.size + system.z.size
    order = np.concatenate([np.arange(nx), nx + system.algebraic.equation_of])
    rows, columns = system.linearization.places()
    value, rows = value[order], np.argsort(order)[rows]
    if system.discrete:
        value[:nx] -= system.x.value
    value, slopes, own, pace = _magnitudes(value), _magnitudes(slopes), rows == columns, np.zeros(n)
    pace[rows[own]] = slopes[own]
    pace[:nx] = 1.0 if system.discrete else _frequencies(_Gains(rows, columns, slopes, nx))
    settles = pace > 0
    rates = pace[:nx][settles[:nx]]
    pace[:nx][~settles[:nx]] = np.median(rates) if rates.size else 1.0
    pace[pace == 0] = np.inf
    gain = _Gains(rows, columns, np.where(own, 0.0, slopes / pace[rows]), n)
    drift = value / pace
    drift[nx:n] = 0.0
    # At rest, what remains of the rate is rounding error, which must not pass for a magnitude.
    drift[_row_maxima(gain, np.ones(n + system.u.size)) > 1e12 * drift] = 0.0
    return gain, drift, settles


def _frequencies(slopes: _Gains) -> np.ndarray:
    """An undamped oscillator has no diagonal, but sqrt(a_ij a_ji) is its frequency in any units."""
    n = slopes.height
    rows, columns, data = (part[(slopes.row < n) & (slopes.col < n)] for part in slopes[:3])
    _, ours, mirrored = np.intersect1d(rows * n + columns, columns * n + rows, True, return_indices=True)
    products = _Gains(rows[ours], columns[ours], data[ours] * data[mirrored], n)
    return np.sqrt(_row_maxima(products, np.ones(n)))
