"""Random controllers under random sequences of calls, against the problem that the manual describes.

The plant is linear, so every method must find the optimum at once. The reference keeps its own account of
the settings, the clock and the last input, and gives an exactly discretised problem to IPOPT.
"""

import copy

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

import recede as rc

# The rates of (air, wall), from (air, wall, heat, cool, outside, gain).
RATES = np.array([[-0.3, 0.2, 0.8, -0.3, 0.1, 0.3], [0.1, -0.15, 0.0, 0.2, 0.05, 0.0]])
DECLARED = (0.5, 0.4)
ECONOMIC = [None, rc.InteriorPoint(), rc.AdvancedStep(), rc.AdvancedStep("direct"), rc.Ipopt()]
METHODS = [*ECONOMIC, rc.SQP(), rc.RTI(), rc.RTI("auto"), rc.RTI("frozen")]


def motion(length):
    return expm(np.vstack([RATES, np.zeros((4, 6))]) * length)[:2]


def at(signal, time):
    return signal(time) if callable(signal) else signal


class Room:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        method = METHODS[seed % len(METHODS)]
        self.dt, count = rng.choice([0.1, 0.25, 0.5]), int(rng.integers(1, 7))
        uneven = [rng.choice([1, 2]), *rng.choice([0.5, 1, 1.5, 4], count - 1)]
        self.lengths = self.dt * np.array(uneven if rng.random() < 0.6 else [1] * count)
        self.free = int(rng.integers(1, count + 1)) if rng.random() < 0.4 else count
        self.time, self.last, self.most, self.weights = 0.0, DECLARED, 2.0, (2.0, 0.3)
        self.setpoint, self.top = self.signal(0.5, 3), self.signal(0.8, 1.6)
        self.rate, self.outside = self.signal(0.1, 0.6), self.signal(-2, 2)
        self.price = self.signal(0, 1) if method in ECONOMIC and rng.random() < 0.5 else None
        self.gains = {-0.5: 0.3, 0.9: 0.7} if rng.random() < 0.3 else {0.2: 1.0}
        self.mpc = self.build(method)

    def signal(self, low, high):
        values = self.rng.uniform(low, high, 4)
        times = self.dt * self.rng.choice(16, 4, replace=False) - 1e-4
        schedule = rc.Schedule(dict(zip(times, values, strict=True)))
        kinds = [values[0], schedule, lambda t: low + (high - low) * np.sin(t + values[0]) ** 2]
        return kinds[self.rng.integers(3)]

    def scenarios(self):
        return rc.Scenarios({"gain": [*self.gains]}, [*self.gains.values()]) if len(self.gains) > 1 else None

    def build(self, method):
        m = rc.Model()
        x = [m.state("air", 1.0), m.state("wall", 1.0)]
        u = [m.input("heat", DECLARED[0], bounds=(0, self.most)), m.input("cool", DECLARED[1], bounds=(0, 3))]
        m.ode(x, RATES @ ca.vertcat(*x, *u, m.parameter("outside", self.outside), m.parameter("gain", 0.2)))
        cost = [rc.Track("air", self.setpoint, self.weights[0]), rc.Track("wall", 1, 0.7, at="end")]
        cost += [rc.Track("cool", 0.2, 0.2), rc.Moves("heat", self.weights[1], name="moves")]
        if self.price is not None:
            cost.append(rc.Minimize(m.parameter("price", self.price) * u[0]))
        limits = [rc.Limit("wall", upper=self.top, soft=5, name="top"), rc.RateLimit("heat", self.rate)]
        options = {"method": method, "free_moves": self.free, "scenarios": self.scenarios()}
        return rc.MPC(m, self.dt, self.lengths, cost, limits, discretization=rc.Radau(5, 2), **options)

    def optimum(self, start):
        opti, cost = ca.Opti(), 0
        times, first = self.time + np.r_[0, np.cumsum(self.lengths)], opti.variable(2)
        for gain, odds in self.gains.items():
            x, u = ca.DM(start), ca.DM(self.last)
            for k, length in enumerate(self.lengths):
                if k < self.free:
                    before, u = u[0], opti.variable(2) if k else first
                    samples = self.lengths[k - 1] / self.dt if k else 1
                    reach = samples * at(self.rate, times[k])
                    opti.subject_to(opti.bounded(0, u, ca.DM([self.most, 3])))
                    opti.subject_to(opti.bounded(-reach, u[0] - before, reach))
                    cost += odds * self.weights[1] * (u[0] - before) ** 2 / samples
                x = motion(length) @ ca.vertcat(x, u, at(self.outside, times[k]), gain)
                excess = opti.variable()
                opti.subject_to([excess >= 0, x[1] - excess <= at(self.top, times[k + 1])])
                cost += odds * (self.weights[0] * (x[0] - at(self.setpoint, times[k + 1])) ** 2 + 5 * excess)
                cost += odds * (0.2 * (u[1] - 0.2) ** 2 + at(self.price or 0, times[k]) * u[0])
            cost += odds * 0.7 * (x[1] - 1) ** 2
        opti.minimize(cost)
        opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
        solution = opti.solve()
        return solution.value(first), solution.value(cost)

    def meddle(self, given):
        """Does something between two moves. What is meant for the next call goes into `given`."""
        rng, mpc = self.rng, self.mpc
        match rng.integers(12):
            case 0:
                self.setpoint, self.top = self.signal(0.5, 3), self.signal(0.8, 1.6)
                mpc.update(setpoints={"air": self.setpoint}, bounds={"top": (None, self.top)})
            case 1:
                self.weights = rng.uniform(0.1, 5, 2)
                mpc.update(weights={"air": self.weights[0], "moves": self.weights[1]})
            case 2:
                self.rate = self.signal(0.1, 0.6)
                mpc.update(bounds={"heat": self.rate})
            case 3:
                self.most = max(self.last[0], DECLARED[0]) + rng.uniform(0, 0.3)
                mpc.update(bounds={"heat": (0, self.most)})
            case 4:
                self.outside = self.signal(-2, 2)
                given["parameters"] = {"outside": self.outside}
            case 5:
                given["last_input"] = self.last = rng.uniform(0, self.most, 2)
            case 6:
                given["time"] = self.time = rng.integers(9) * self.dt + rng.choice([0, 0.013])
            case 7 if not given:
                self.time, self.last = 0.0, DECLARED
                mpc.reset()
            case 8:
                self.mpc = (copy.copy, copy.deepcopy)[rng.integers(2)](mpc)
                mpc.update(weights={"air": 77})
                mpc.step([3, 0], last_input=DECLARED)
            case 9:
                mpc.prepare(**given)
                given.clear()
            case 10 if len(self.gains) > 1:
                odds = rng.uniform(0.1, 0.9)
                self.gains = {rng.uniform(-1, 0): odds, rng.uniform(0, 1): 1 - odds}
                mpc.update(scenarios=self.scenarios())
            case _:
                with pytest.raises(ValueError, match="air"):
                    mpc.step([np.nan, 1], last_input=[0, 0], time=99, parameters={"outside": 55})
                with pytest.raises(ValueError, match="roof"):
                    mpc.update(setpoints={"air": 9}, weights={"roof": 1})


@pytest.mark.parametrize(
    "seed", [*range(18), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(18, 180))]
)
def test_every_move_is_the_optimum_for_the_settings_then_in_force(seed):
    room, x = Room(seed), np.ones(2)
    for _ in range(6):
        given = {}
        for _ in range(3):
            room.meddle(given)
        move = room.mpc.step(x, **given)
        u, cost = room.optimum(x)
        assert move.time == pytest.approx(room.time)
        assert move.cost == pytest.approx(cost, rel=1e-5, abs=1e-5)
        assert [move.u["heat"], move.u["cool"]] == pytest.approx(u, abs=2e-4)
        room.time, room.last = room.time + room.dt, [move.u["heat"], move.u["cool"]]
        x = motion(room.dt) @ np.r_[x, u, 0, 0] + room.rng.normal(0, 0.1, 2)
