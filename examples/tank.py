"""Hold the level of a tank whose outlet is not known well, first in simulation and then over OPC UA.

    python examples/tank.py                                   writes tank.png
    recede serve examples/tank.py                             the simulated plant
    recede live examples/tank.py examples/tank.toml --write   in a second terminal

All figures are chosen for this example. Time is in seconds.
"""

import recede as rc

model = rc.Model()
level = model.state("level", 0.5, bounds=(0, 2), unit="m")
inflow = model.input("inflow", 0.3, bounds=(0, 1), unit="m³/s")
outlet = model.parameter("outlet", 0.4)
model.ode(level, (inflow - outlet * rc.sqrt(level)) / 2)

mpc = rc.MPC(
    model,
    dt=1.0,
    horizon=20,
    cost=[rc.Track("level", 1.2), rc.Moves("inflow", weight=0.5)],
    limits=[rc.RateLimit("inflow", 0.1)],
)
estimator = rc.EKF(
    model,
    dt=1.0,
    sensors={"level": 0.005},
    process={"level": 0.002, "outlet": 0.001},
    prior={"level": 0.5, "outlet": 0.1},
)
scenario = {"steps": 60, "plant": model.replace(outlet=0.5), "estimator": estimator, "seed": 1}

if __name__ == "__main__":
    run = rc.simulate(mpc, **scenario)
    run.plot(path="tank.png")
    print(f"The level ends at {run['level'][-1]:.3f} m. Wrote tank.png.")
