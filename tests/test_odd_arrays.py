"""No array crashes the interpreter, whatever its shape, type or strides."""

import contextlib
import dataclasses
import warnings
from unittest import mock

import numpy as np
import pytest
from apart import run_apart

import recede as rc
from recede.control.access import regulator_of
from recede.lowering.native import Stop, core


def layouts(good):
    """The same numbers, stored otherwise."""
    good = np.array(good, dtype=float)
    unaligned = np.zeros(good.nbytes + 1, np.uint8)[1:].view(float).reshape(good.shape)
    unaligned[...] = good
    return [
        np.repeat(good[..., None], 3, axis=-1)[..., 1],
        np.flip(np.flip(good).copy()),
        np.asfortranarray(good),
        np.broadcast_to(good, good.shape),
        good.astype(">f8"),
        good.astype(np.longdouble),
        unaligned,
    ]


def misfits(good):
    good = np.array(good, dtype=float)
    kinds = (
        np.float16,
        np.int8,
        np.int32,
        np.uint64,
        bool,
        complex,
        object,
        "U4",
        "S2",
        "m8[s]",
        [("a", "f8")],
    )
    shapes = ((), (0,), (0, 4), (1,), (good.size + 1,), (*good.shape, 2), (1,) * 20, (good.size, 0))
    return [
        *(good.astype(kind) for kind in kinds),
        *(np.ones(shape) for shape in shapes),
        *(np.full_like(good, value) for value in (np.nan, np.inf, -np.inf, 1e308, -1e200, 5e-324, -1, 0)),
        *(good.T, good[None], np.ma.masked_all(good.shape), np.broadcast_to(1.0, (1000, 1000))),
        *(None, "12", b"12345678", [[1], [1, 2]], [None] * good.size, 10**400),
    ]


def plant(**given):
    given = {"value": [0.5, 0.25], "lower": [-4, -4], "scale": [1, 1]} | given
    m = rc.Model()
    x = m.state("x", given["value"], bounds=(given["lower"], None), scale=given["scale"])
    u, k, z = m.input("u", [0, 0], bounds=(-1, 1)), m.parameter("k", [1, 2]), m.algebraic("z", 0)
    m.equation(z + z**3 - x[0])
    m.ode(x, u - k * x - z)
    return m


def controller(model=None, method=None, setpoint=(1, 0), weight=1, horizon=2, **options):
    cost = [rc.Track("x", setpoint, weight), rc.Moves("u", 0.5)]
    return rc.MPC(model or plant(), 0.5, horizon, cost, method=method, **options)


def public_calls():
    """By name: a good array, and a call that takes it and returns numbers."""
    m, x, pair = plant(), [0.5, 0.25], [0.5, 1]
    noise = {"x": 0.5}, {"x": 0.5}, {"x": 1}

    def fresh(subject, call):
        def run(value):
            subject.reset()
            return call(value)

        return run

    def planned(move):
        return np.append(move.plan["x"], move.u["u"])

    def replayed(times=(0, 0.5), u=((0, 1), (1, 0))):
        return rc.replay(m, rc.Log(times, {"u": u}))["x"]

    calls = {
        "value": (x, lambda a: planned(controller(plant(value=a)).step(x))),
        "bounds": ([-4, -4], lambda a: planned(controller(plant(lower=a)).step(x))),
        "scale": ([1, 2], lambda a: planned(controller(plant(scale=a)).step(x))),
        "set point": (pair, lambda a: planned(controller(m, setpoint=a).step(x))),
        "weight": ([[2, 1], [1, 3]], lambda a: planned(controller(m, weight=a).step(x))),
        "horizon": (pair, lambda a: planned(controller(m, horizon=a).step(x))),
        "branches": ([pair, x], lambda a: planned(controller(m, scenarios=rc.Scenarios({"k": a})).step(x))),
        "prior": ([[2, 1], [1, 3]], lambda a: rc.MHE(m, 1, *noise[:2], {"x": a}, 1).step(x).x["x"]),
        "sensors": (pair, lambda a: rc.EKF(m, 1, {"x": a}, *noise[1:]).step(x).x["x"]),
        "times": (pair, lambda a: replayed(times=a)),
        "logged": ([pair, x], lambda a: replayed(u=a)),
    }
    for name, method in {"sqp": None, "rti": rc.RTI(), "barrier": rc.InteriorPoint()}.items():
        mpc = controller(m, method)
        calls[f"state, {name}"] = x, fresh(mpc, lambda a, mpc=mpc: planned(mpc.step(a)))
        calls[f"last input, {name}"] = x, fresh(mpc, lambda a, mpc=mpc: planned(mpc.step(x, a)))
        calls[f"parameter, {name}"] = (
            x,
            fresh(mpc, lambda a, mpc=mpc: planned(mpc.step(x, parameters={"k": a}))),
        )
    for name, e in {"ekf": rc.EKF(m, 1, *noise), "mhe": rc.MHE(m, 1, *noise, 2)}.items():
        calls[f"reading, {name}"] = x, fresh(e, lambda a, e=e: e.step(a) and e.step(a, x).x["x"])
        calls[f"input, {name}"] = x, fresh(e, lambda a, e=e: e.step(x) and e.step(x, a).x["x"])
    return calls


def try_the_public_interface(per_step):
    warnings.simplefilter("ignore")
    faults = []
    for name, (good, call) in public_calls().items():
        if ("," in name) != per_step:
            continue
        expected = call(good)
        for same in layouts(good):
            assert call(same) == pytest.approx(expected, abs=1e-7), name
        for odd in misfits(good):
            try:
                assert np.isfinite(call(odd)).all()
            except (ValueError, TypeError, rc.SolveError):
                pass
            except Exception as error:
                faults.append(f"{name} = {odd!r:.60}: {error!r:.200}")
        assert call(good) == pytest.approx(expected, abs=1e-7), name
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("per_step", [True, pytest.param(False, marks=pytest.mark.long)])
def test_the_public_interface_reads_any_layout_and_refuses_or_survives_the_rest(per_step):
    run_apart(try_the_public_interface, per_step)


def spoilt(value):
    """`value`, with one thing wrong at a time."""
    if isinstance(value, np.ndarray):
        yield from layouts(value) + misfits(value)
        for place in np.linspace(0, value.size - 1, min(value.size, 12), dtype=int):
            for number in (-1, 1, 999, 2**31 - 1):
                (other := value.copy()).flat[place] = number
                yield other
    elif isinstance(value, list | tuple):
        yield from (None, value[:-1], value * 2, value[::-1], [], np.zeros(3))
        for k in range(len(value)) if len(value) < 10 else (0, len(value) // 2, len(value) - 1):
            yield from ([*value[:k], other, *value[k + 1 :]] for other in spoilt(value[k]))
    elif dataclasses.is_dataclass(value):
        for name, part in vars(value).items():
            yield from (dataclasses.replace(value, **{name: other}) for other in spoilt(part))
    elif type(value) is int:
        yield from (-2, -1, 0, value - 1, value + 1, 2**31 - 1, 2**40, None)
    else:
        yield from (None, np.nan, np.zeros(3))


def exercise(made):
    """Uses whatever a constructor let through."""
    if isinstance(made, core.Workspace):
        core.Sqp(made).solve(1e-8, 3, True, 1.0)
        core.InteriorPoint(made).solve(0.1, False, 0.01)
        rti = core.Rti(made)
        if rti.prepare(core.Matrices.GAUSS_NEWTON) is Stop.OK and rti.feedback(False) is Stop.OK:
            rti.finish(), made.gradient(), made.push_step()
        made.shift(), made.fault()
    elif isinstance(made, core.Kalman):
        made.run(0), made.compress(), made.root(), made.slope(0)
    elif isinstance(made, core.Paver):
        made.pave(np.array([0.5, 1.0]), np.ones(1), np.empty(0), 10, 0.01)


def try_the_bindings():
    warnings.simplefilter("ignore")
    names = ("Tape", "Block", "Elimination", "Workspace", "Kalman", "Paver")
    with contextlib.ExitStack() as stack:
        spies = [stack.enter_context(mock.patch.object(core, n, wraps=getattr(core, n))) for n in names]
        mhe = rc.MHE(plant(), 1, {"x": 0.5}, {"x": 0.5}, {"x": 1}, 1)
        mhe.step([1, 1]), mhe.step([1, 1], [0, 0])
        m = rc.Model()
        m.ode(x := m.state("x", 1), -m.parameter("k", 1) * x)
        rc.bound_parameters(m, rc.Log([0, 1], {"x": [1, 0.5]}), {"k": (0, 2)}, {"x": 0.1})
        (mpc := controller()).step([0, 0]), mpc.sensitivity({"k": [1, 1]})
    calls = [(getattr(core, name), spy.call_args.args) for name, spy in zip(names, spies, strict=True)]
    engine, kalman = regulator_of(mpc).runner.horizon.engine, mhe._window.chain.kalman
    work, shift = engine.work, engine._settings["set_shift", 0]
    tape = spies[0].call_args.args
    calls += [
        (core.Tape(*tape), ([np.ones((size, 8)) for size in tape[2]],)),
        (work.set_data, (0, engine.tables[0])),
        (work.set_guess, (0, engine.guesses[0])),
        (work.set_steps, (0, [1, 1])),
        (work.set_shift, shift),
        (work.read_stages, (0,)),
        (work.write_stages, (0, engine.stages(0))),
        (work.reorder, (0, engine.blocks[0].order(engine.level), False)),
        (regulator_of(mpc)._derivatives._rti.differentiate, (engine.start.copy(), engine.tables)),
        (kalman.begin, (np.eye(2), np.ones(2), False)),
        *((method, (0,)) for method in (kalman.correct, kalman.predict, kalman.run, kalman.slope)),
        (core.Paver(*calls[5][1]).pave, (np.array([[[0.0, 2.0]]]), np.ones(1), np.empty(0), 10, 0.01)),
    ]
    for function, good in calls:
        print(function, flush=True)
        function(*good)
        refused = 0
        for k, argument in enumerate(good):
            for other in spoilt(argument):
                try:
                    made = function(*good[:k], other, *good[k + 1 :])
                    exercise(work if getattr(function, "__self__", None) is work else made)
                except (TypeError, ValueError, RuntimeError, IndexError):
                    refused += 1
        assert refused


def test_the_bindings_refuse_or_survive_any_argument():
    run_apart(try_the_bindings)
