"""Plants small enough to solve by hand, and the methods that every rule must hold for."""

import pytest

import recede as rc

METHODS = {
    "default": None,
    "sqp": rc.SQP(),
    "rti": rc.RTI(),
    "frozen": rc.RTI("frozen"),
    "auto": rc.RTI("auto"),
    "interior point": rc.InteriorPoint(),
    "predicted": rc.AdvancedStep(),
    "direct": rc.AdvancedStep("direct"),
    "shifted": rc.AdvancedStep("shifted"),
    "ipopt": rc.Ipopt(),
}
VARIANTS = {
    "refreshed": rc.RTI("frozen", refresh_every=3),
    "native only": rc.InteriorPoint(hand_over=False),
    "corrected": rc.AdvancedStep(correctors=1),
    "long cycle": rc.AdvancedStep("shifted", cycle=2, deterministic=True),
    "long predicted cycle": rc.AdvancedStep(cycle=2, deterministic=True),
    "long direct cycle": rc.AdvancedStep("direct", cycle=2, deterministic=True),
}


def for_methods(*names, but=None, variants=False):
    """Runs a test with these methods, or with all; then those that add least wait for the long tests."""
    later = () if names else ("sqp", "direct", "ipopt")
    chosen = [
        pytest.param(METHODS[name], id=name, marks=[pytest.mark.long] * (name in later))
        for name in names or METHODS
        if name != but
    ]
    if variants:
        chosen += [pytest.param(method, id=name, marks=pytest.mark.long) for name, method in VARIANTS.items()]
    return pytest.mark.parametrize("method", chosen)


def first_order(rate, start=0.0, last_input=0.0, bounds=(-1, 1), discrete=False, state_bounds=None):
    m = rc.Model(discrete=discrete)
    x, u = m.state("x", start, bounds=state_bounds), m.input("u", last_input, bounds=bounds)
    (m.next if discrete else m.ode)(x, rate(x, u))
    return m


def integrator(bounds=(-10, 10), **options):
    """x' = u + d. With dt = 1, each state is the last plus its input."""
    m = rc.Model()
    x = m.state("x", 0.0, bounds=options.get("state_bounds"))
    m.ode(x, m.input("u", options.get("last_input", 0.0), bounds=bounds) + m.parameter("d", 0.0))
    return m


def near(expected):
    """Barrier methods stop a little inside an active bound."""
    return pytest.approx(expected, abs=1e-6)


def needs_one_sample(method):
    if getattr(method, "cycle", 1) > 1:
        pytest.skip("a horizon of one sample has no room for a longer cycle")
