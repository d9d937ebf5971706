"""Take the heater of a Temperature Control Lab (TCLab) board through a schedule of temperatures.

    python examples/tclab.py        writes tclab.png
    recede run examples/tclab.py
    recede check examples/tclab.py

Ua, Ub, CpH and CpS are the least-squares fit to a real board published by Alexander Dowling (University of
Notre Dame) in github.com/dowlinglab/pyomo-doe, notebooks/parmest.ipynb. The room temperature, set points,
weights and limits are chosen for this example. The controller is given both temperatures, though a real board
measures only Ts.
"""

import recede as rc

ROOM = 22.0
WATTS_PER_PERCENT = 0.032

model = rc.Model()
heater = model.state("Th", ROOM, unit="°C")
sensor = model.state("Ts", ROOM, unit="°C")
power = model.input("Q", 0.0, bounds=(0, 100), unit="%")
room = model.parameter("Ta", ROOM, unit="°C")
to_room = model.parameter("Ua", 0.0417, unit="W/K")
to_sensor = model.parameter("Ub", 0.00944, unit="W/K")
heater_capacity = model.parameter("CpH", 6.027, unit="J/K")
sensor_capacity = model.parameter("CpS", 0.1714, unit="J/K")

exchange = to_sensor * (heater - sensor)
model.ode(heater, (WATTS_PER_PERCENT * power - to_room * (heater - room) - exchange) / heater_capacity)
model.ode(sensor, exchange / sensor_capacity)

# The controller sees the schedule 200 s ahead, so it starts to heat or cool before each step.
mpc = rc.MPC(
    model,
    dt=5.0,
    horizon=40,
    cost=[rc.Track("Ts", rc.Schedule({0: 40, 300: 60, 600: 45})), rc.Moves("Q", weight=0.01)],
    limits=[rc.Limit("Th", upper=62, soft=1e3), rc.RateLimit("Q", 25)],
)

scenario = {"steps": 180, "noise": {"Th": 0.05, "Ts": 0.05}, "seed": 1}
show = ["Ts", "Th", "Q"]

if __name__ == "__main__":
    run = rc.simulate(mpc, **scenario)
    run.plot(show, path="tclab.png")
    print(f"Ts ends at {run['Ts'][-1]:.2f} °C with the heater at {run['Q'][-1]:.1f} %. Wrote tclab.png.")
