"""Hold two levels of the quadruple tank without offset, though a pump is weak and a leak opens.

    python examples/quadruple_tank.py        writes quadruple_tank.png and quadruple_tank.html
    recede check examples/quadruple_tank.py

The equations, the areas, the start and the non-minimum-phase setting of the valves and pumps are those of
Johansson (2000), "The quadruple-tank process: a multivariable laboratory process with an adjustable zero".
The bounds, the noise, the faults and the tuning are chosen for this example. Time is in seconds.
"""

import numpy as np

import recede as rc

AREA = np.array([28.0, 32.0, 28.0, 32.0])  # cm²
HOLE = np.array([0.071, 0.057, 0.071, 0.057])  # cm²
GRAVITY = 981.0  # cm/s²
SPLIT = (0.43, 0.34)  # the share of each pump's flow that goes straight to a lower tank

tanks = rc.Model()
h = tanks.state("h", [12.6, 13.0, 4.8, 4.9], bounds=(0, 20), unit="cm")
v = tanks.input("v", [3.15, 3.15], bounds=(0, 10), unit="V")
k = tanks.parameter("k", [3.14, 3.29], unit="cm³/Vs")
leak = tanks.parameter("leak", 0.0, unit="cm³/s")

pump, drain = k * v, HOLE * rc.sqrt(2 * GRAVITY * h)
inflow = [
    SPLIT[0] * pump[0] + drain[2] - leak,
    SPLIT[1] * pump[1] + drain[3],
    (1 - SPLIT[1]) * pump[1],
    (1 - SPLIT[0]) * pump[0],
]
tanks.ode(h, [(inflow[i] - drain[i]) / AREA[i] for i in range(4)])
tanks.output("level", h[:2], unit="cm")  # only the lower tanks have sensors

model = tanks.with_disturbances(inputs=["v"])
mpc = rc.MPC(
    model,
    dt=5.0,
    horizon=30,
    cost=[rc.Track("level"), rc.Moves("v", weight=5.0)],
    limits=[rc.RateLimit("v", 0.2)],
    target=rc.SteadyTarget({"level": rc.Schedule({0: [12.6, 13.0], 300: [14.0, 12.0]})}),
    terminal="lqr",
)
estimator = rc.EKF(model, dt=5.0, sensors={"level": 0.05}, process={"v_disturbance": 0.02})
scenario = {
    "steps": 320,
    "plant": tanks.replace(k=[0.9 * 3.14, 3.29]),
    "disturbances": {"leak": rc.Schedule({0: 0.0, 800: 1.0})},
    "estimator": estimator,
    "seed": 1,
    "time_unit": 1,
}
show = ["level", "v", "v_disturbance"]

if __name__ == "__main__":
    run = rc.simulate(mpc, **scenario)
    run.plot(show, path="quadruple_tank.png")
    run.report("quadruple_tank.html", "Quadruple tank")
    print(f"The levels end at {run['level'][-1].round(2)} cm. Wrote quadruple_tank.png and .html.")
