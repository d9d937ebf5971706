"""A grade change in a low-density polyethylene plant with two gas recycles.

After Zavala, Laird and Biegler (2008), "Fast implementations and rigorous models: can both be accommodated in
NMPC?". The components, the form of the balances and of the cost, the six delays, the state counts, the inputs
and the time grid are the paper's. Every other equation and number is a reconstruction, not the real plant.

    fresh ethylene + butane + L6 -> V1..V8 -> L1 -> V9..V14 -> L2 -> reactor -> V15
    V15 -> L3 -> V16..V27 -> L4 -> V9                  high-pressure recycle
    V15 -> V28 -> L5 -> V29..V38 -> purge -> L6        low-pressure recycle

V is a mixed volume and L a delay line. A composition holds the mass fractions of butane, methane and
impurities; the rest is ethylene. Units: h, kg, m3, bar, K.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

import recede as rc

SUMMARY = "Change the grade of a polyethylene plant whose transport delays are uncertain (294 + 64 states)"
SHOW = ("y", "Fb", "Fpu")

GRADE_A = {"Fb": 18.0, "Fpu": 400.0}
GRADE_B = {"Fb": 30.0, "Fpu": 300.0}
DT, SAMPLES = 0.1, 15

# Number of volumes, the size of each, and pressure and temperature in the first and the last.
_SECTIONS = (
    (8, 0.5, (30, 250), (320, 320)),  # primary compressor
    (6, 0.5, (250, 2200), (320, 350)),  # hypercompressor
    (1, 6.0, (280, 280), (500, 500)),  # high-pressure separator
    (12, 0.6, (275, 255), (480, 320)),  # recycle coolers
    (1, 25.0, (2, 2), (480, 480)),  # low-pressure separator
    (10, 1.5, (2, 30), (320, 320)),  # booster compressor
)
VOLUME = np.concatenate([np.full(count, size) for count, size, _, _ in _SECTIONS])
PRESSURE = np.concatenate([np.geomspace(*ends, count) for count, _, ends, _ in _SECTIONS])
TEMPERATURE = np.concatenate([np.linspace(*ends, count) for count, _, _, ends in _SECTIONS])
LINE_HOLD_UP = (300.0, 800.0, 1000.0, 1200.0, 100.0, 100.0)
CELLS = 10
REACTOR_FLOW = 40_000.0
FRESH = (0.0, 0.0002, 0.0004)
_HIGH_SOLUBILITY, _LOW_SOLUBILITY = (3.0, 0.6, 1.2), (8.0, 0.3, 1.5)  # in polymer, relative to ethylene
_FLOW_GUESS = {
    "FP": 11e3,
    "FG": 29e3,
    "FD": 1.7e3,
    "FH": 27e3,
    "FW": 23,
    "FL": 1.7e3,
    "FT": 1.3e3,
    "FA": 13e3,
    "FE": 12e3,
}

# Redlich-Kwong constants per kg of ethylene, butane, methane and impurities (taken as ethane).
_R = 0.08314462618
_MOLAR_MASS = np.array([28.05, 58.12, 16.04, 30.07])
_CRITICAL_T = np.array([282.3, 425.1, 190.6, 305.3])
_CRITICAL_P = np.array([50.4, 38.0, 46.0, 48.7])
_GAS_CONSTANT = _R / _MOLAR_MASS
_COVOLUME = 0.08664 * _R * _CRITICAL_T / (_CRITICAL_P * _MOLAR_MASS)
_ATTRACTION = np.sqrt(0.42748 * _R**2 * _CRITICAL_T**2.5 / _CRITICAL_P) / _MOLAR_MASS


def _redlich_kwong(density: Any, partial: Any, pressure: float, temperature: float) -> Any:
    masses = ca.vertcat(density - ca.sum1(partial), partial)
    r, b, a = (ca.dot(ca.DM(constant), masses) for constant in (_GAS_CONSTANT, _COVOLUME, _ATTRACTION))
    return (r * temperature / (1 - b) - a**2 / (temperature**0.5 * (1 + b))) / pressure - 1


def _dissolved(gas: Any, solubility: tuple[float, ...]) -> Any:
    return ca.DM(solubility) * gas / (1 + ca.dot(ca.DM(solubility) - 1, gas))


def _draft() -> rc.Model:
    """The equations, with rough values."""
    m = rc.Model()
    # An ideal gas with a covolume: close enough, and on the physical side of the pole at b = 1.
    guess = 1 / (_GAS_CONSTANT[0] * TEMPERATURE / PRESSURE + _COVOLUME[0])
    fractions = np.full(3, 0.01)
    c = {i: m.state(f"c{i}", rho * fractions, unit="kg/m3") for i, rho in enumerate(guess, 1)}
    cells = {
        line: [m.state(f"d{line}_{k}", fractions, unit="kg/kg") for k in range(1, CELLS + 1)]
        for line in range(1, 7)
    }
    rho = m.algebraic("rho", guess, unit="kg/m3")
    conversion = m.algebraic("X", 0.3)
    fp, fg, fd, fh, fw, fl, ft, fa, fe = (m.algebraic(k, v, unit="kg/h") for k, v in _FLOW_GUESS.items())
    wa, wb, wg, wd, ww = (
        m.algebraic(name, fractions, unit="kg/kg") for name in ("wA", "wB", "wG", "wD", "wW")
    )
    y = m.algebraic("y", 1.0, unit="wt % butane")
    feed = m.input("Fb", GRADE_A["Fb"], bounds=(0, 140), unit="kg/h")
    purge = m.input("Fpu", GRADE_A["Fpu"], bounds=(100, 600), unit="kg/h")
    theta = m.parameter("theta", np.ones(6))  # multiplies the six delays

    w = {i: c[i] / rho[i - 1] for i in c}
    outlet = {line: cells[line][-1] for line in cells}
    fr, butane = REACTOR_FLOW, ca.DM([1, 0, 0])
    for first, last, flow, inlet in (
        (1, 8, fa, wa),
        (9, 14, fr, wb),
        (16, 27, fh, outlet[3]),
        (29, 38, fl, outlet[5]),
    ):
        for i in range(first, last + 1):
            m.ode(c[i], flow / float(VOLUME[i - 1]) * ((inlet if i == first else w[i - 1]) - w[i]))
    m.ode(c[15], (fg * wg - fh * w[15] - fd * wd) / float(VOLUME[14]))
    m.ode(c[28], (fd * wd - fl * w[28] - fw * ww) / float(VOLUME[27]))
    for line, (flow, source) in enumerate(((fa, 8), (fr, 14), (fh, 15), (fh, 27), (fl, 28), (ft, 38)), 1):
        rate = CELLS * flow / (theta[line - 1] * LINE_HOLD_UP[line - 1])
        for before, cell in zip([w[source], *cells[line]], cells[line], strict=False):
            m.ode(cell, rate * (before - cell))

    conditions = zip(PRESSURE.tolist(), TEMPERATURE.tolist(), strict=True)
    m.equation([_redlich_kwong(rho[k], c[k + 1], *pt) for k, pt in enumerate(conditions)], name="density")
    reactor = outlet[2]
    transfer = 0.02 * reactor[0]  # butane ends chains, and a little of it is built into the polymer
    definitions = {
        "X": 0.30 / (1 + 4 * reactor[2]),
        "FP": fr * conversion * (1 - ca.sum1(reactor) + transfer),  # polymer made
        "FG": fr - fp,  # gas leaving the reactor
        "FD": 0.15 * fp,  # gas dissolved in the polymer
        "FH": fg - fd,  # high-pressure recycle
        "FW": 0.002 * fp,  # gas lost with the product
        "FL": fd - fw,  # low-pressure recycle
        "FT": fl - purge,  # what returns of it
        "FA": fr - fh,  # through the primary compressor
        "FE": fa - ft - feed,  # fresh ethylene
        "wA": (fe * ca.DM(FRESH) + feed * butane + ft * outlet[6]) / fa,
        "wB": (fa * outlet[1] + fh * outlet[4]) / fr,
        "wG": fr * (reactor - conversion * transfer * butane) / fg,
        "wD": _dissolved(w[15], _HIGH_SOLUBILITY),
        "wW": _dissolved(w[28], _LOW_SOLUBILITY),
    }
    for name, value in definitions.items():
        m.equation(m[name] - value, name=name)
    m.equation(y - 100 * w[15][0], name="y")
    return m


def model() -> rc.Model:
    """The plant at rest on grade A. `y`, the butane in the high-pressure recycle, sets the grade."""
    m = _draft()
    return m.replace(m.steady_state())


def controller(method: Any = None, discretization: Any = None, at: str = "integral") -> rc.MPC:
    """Drives the plant to grade B over 15 intervals of 0.1 h. `at="samples"` sums the cost at the nodes."""
    m = model()
    target = m.steady_state(GRADE_B)
    cost = [
        rc.Track(name, target[name], weight=w, at=at)
        for name, w in {"y": 100, "Fb": 1e-4, "Fpu": 4e-6}.items()
    ]
    discretization = discretization or rc.Radau(points=3, steps=1)
    return rc.MPC(m, dt=DT, horizon=15, cost=cost, method=method, discretization=discretization)


def delays() -> np.ndarray:
    """The plant's six delay factors at each sample, within 50 % of 1, from the Park-Miller generator."""
    modulus = 2**31 - 1
    draws = [2006 * pow(16807, k, modulus) % modulus for k in range(1, 6 * SAMPLES + 1)]
    return 0.5 + np.reshape(draws, (SAMPLES, 6)) / modulus


def scenario() -> dict[str, Any]:
    """1.5 h in which the plant's delays change at every sample, unknown to the controller."""
    theta = rc.Schedule({k * DT: factors for k, factors in enumerate(delays())})
    return {"steps": SAMPLES, "disturbances": {"theta": theta}, "time_unit": 3600}


# The paper's three controllers, whose update is one backsolve, and the default advanced step.
VARIANTS = {
    "ideal": lambda: {"mpc": controller()},
    "direct": lambda: {"mpc": controller(rc.AdvancedStep("direct", follow_limits=False))},
    "shifted": lambda: {"mpc": controller(rc.AdvancedStep("shifted", follow_limits=False))},
    "advanced-step": lambda: {"mpc": controller(rc.AdvancedStep())},
}
COMPARE_BY_DEFAULT = True
