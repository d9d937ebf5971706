"""Follow a winding road by real-time iteration, slowing for bends to keep the lateral acceleration down.

    python examples/vehicle.py               writes vehicle.png
    recede run examples/vehicle.py --method sqp,rti,auto

The kinematic bicycle model and its axle distances are those of Kong, Pfeiffer, Schildbach and Borrelli
(2015), "Kinematic and dynamic vehicle models for autonomous driving control design". Here it is written in
the road's coordinates. The road, the limits and the tuning are chosen for this example. Time is in seconds.
"""

import recede as rc

FRONT, REAR = 1.105, 1.738  # m, from the centre of mass to each axle
# The road's curvature in 1/m, by distance: a bend of radius 25 m to the left, then one of 50 m to the right.
ROAD = {0: 0.0, 60: 0.0, 75: 0.04, 105: 0.04, 120: 0.0, 170: 0.0, 185: -0.02, 225: -0.02, 240: 0.0}

model = rc.Model()
distance = model.state("distance", 0.0, scale=100, unit="m")
offset = model.state("offset", 0.8, unit="m")  # to the left of the centre line
heading = model.state("heading", 0.0, unit="rad")  # relative to the road
speed = model.state("speed", 10.0, bounds=(0, 30), unit="m/s")
throttle = model.input("throttle", 0.0, bounds=(-3, 1.5), unit="m/s²")
steering = model.input("steering", 0.0, bounds=(-0.6, 0.6), unit="rad")

curvature = rc.table(distance, list(ROAD), list(ROAD.values()), smooth=True)
slip = rc.atan(REAR / (FRONT + REAR) * rc.tan(steering))
turning = speed * rc.sin(slip) / REAR
progress = speed * rc.cos(heading + slip) / (1 - offset * curvature)
model.ode(distance, progress)
model.ode(offset, speed * rc.sin(heading + slip))
model.ode(heading, turning - curvature * progress)
model.ode(speed, throttle)
model.output("lateral", speed * turning, unit="m/s²")

mpc = rc.MPC(
    model,
    dt=0.1,
    horizon=40,
    cost=[
        rc.Track("offset", 0.0, weight=10),
        rc.Track("speed", 15.0, weight=0.1),
        rc.Moves("throttle", weight=2),
        rc.Moves("steering", weight=2000),
    ],
    limits=[
        rc.Limit("lateral", -3, 3, soft=1e3),
        rc.Limit("offset", -1, 1, soft=1e3, name="lane"),
        rc.RateLimit("steering", 0.02),
    ],
    method=rc.RTI(),
    discretization=rc.RK4(),
)
scenario = {"steps": 400, "until": {"distance": 300}, "time_unit": 1}
show = ["offset", "speed", "lateral", "steering"]

if __name__ == "__main__":
    run = rc.simulate(mpc, **scenario)
    run.plot(show, path="vehicle.png")
    print(f"300 m take {run.reached_at:.1f} s. Wrote vehicle.png.")
