"""Take a neutralisation tank across its titration curve, while the buffer that flattens that curve fails.

    python examples/ph_neutralisation.py     writes ph_neutralisation.png
    recede run examples/ph_neutralisation.py --method sqp,rti --report ph.html

Nitric acid, a bicarbonate buffer and caustic soda mix in a tank. The states are the level and two reaction
invariants, and the pH follows from the charge balance: a DAE. The equations, the constants and the start are
those of Henson and Seborg (1994), "Adaptive nonlinear control of a pH neutralization process", without the
dynamics of valves and sensors. The bounds, the noise, the fault and the tuning are chosen for this example.
Time is in seconds.
"""

import recede as rc

AREA = 207.0  # cm²
VALVE, EXPONENT, DROP = 4.59, 0.607, 11.5  # outflow in ml/s = VALVE * (level + DROP in cm) ** EXPONENT
PK1, PK2 = 6.35, 10.25

model = rc.Model()
level = model.state("level", 14.0, bounds=(1, 30), unit="cm")
charge = model.state("charge", -4.32e-4, unit="mol/l")  # [H+] - [OH-] - [HCO3-] - 2 [CO3--]
carbon = model.state("carbon", 5.28e-4, bounds=(0, None), unit="mol/l")  # [H2CO3] + [HCO3-] + [CO3--]
ph = model.algebraic("pH", 7.0, bounds=(0, 14))
base = model.input("base", 15.6, bounds=(0, 30), unit="ml/s")
acid = model.parameter("acid", 16.6, unit="ml/s")
buffer = model.parameter("buffer", 0.55, bounds=(0, None), unit="ml/s")

feeds = [(acid, 3e-3, 0.0), (buffer, -3e-2, 3e-2), (base, -3.05e-3, 5e-5)]  # flow, charge, carbon
model.ode(level, (acid + buffer + base - VALVE * (level + DROP) ** EXPONENT) / AREA)
model.ode(charge, sum(flow * (fed - charge) for flow, fed, _ in feeds) / (AREA * level))
model.ode(carbon, sum(flow * (fed - carbon) for flow, _, fed in feeds) / (AREA * level))
ionised = (1 + 2 * 10 ** (ph - PK2)) / (1 + 10 ** (PK1 - ph) + 10 ** (ph - PK2))
model.equation(charge + 10 ** (ph - 14) - 10**-ph + carbon * ionised, name="charge balance")

mpc = rc.MPC(
    model,
    dt=15.0,
    horizon=15,
    cost=[rc.Track("pH", rc.Schedule({0: 7, 450: 9, 1050: 6, 1650: 7})), rc.Moves("base", weight=0.1)],
    limits=[rc.Limit("pH", 5.8, 9.1, soft=100), rc.RateLimit("base", 2.0)],
)
# Naming the two flows in the prior makes them estimated. Naming them in process lets them drift.
estimator = rc.MHE(
    model,
    dt=15.0,
    window=10,
    sensors={"pH": 0.02, "level": 0.1},
    process={"acid": 0.02, "buffer": 0.02},
    prior={"level": 1.0, "charge": 1e-4, "carbon": 1e-4, "acid": 0.5, "buffer": 0.2},
)
scenario = {
    "steps": 200,
    "disturbances": {"buffer": rc.Schedule({0: 0.55, 2100: 0.2})},
    "estimator": estimator,
    "seed": 1,
    "time_unit": 1,
}
show = ["pH", "base", "buffer"]

if __name__ == "__main__":
    run = rc.simulate(mpc, **scenario)
    run.plot(show, path="ph_neutralisation.png")
    print(f"The buffer flow is put at {run.estimates['buffer'][-1]:.2f} ml/s. Wrote ph_neutralisation.png.")
