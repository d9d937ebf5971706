"""Ctrl-C ends a long call soon, and leaves nothing behind that would give a wrong answer later.

Delays are counted in processor time, so a busy machine does not change them.
"""

import contextlib
import copy
import itertools
import signal
import sys
import threading
import time

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import block_diag
from small_plants import first_order, for_methods

import recede as rc
from recede.fitting import continuity
from recede.model import interrupts
from recede.model.interrupts import insistent_interrupts, interruptibly

timed = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer of processor time")
long = pytest.mark.long


def interrupt(call, after=0.15):
    """Ctrl-C's own handler runs after that many seconds, and has to end the call within one more."""
    previous = signal.signal(signal.SIGPROF, lambda *given: signal.getsignal(signal.SIGINT)(*given))
    started = time.process_time()
    signal.setitimer(signal.ITIMER_PROF, after)
    try:
        with pytest.raises(KeyboardInterrupt):
            call()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    assert time.process_time() - started < after + 1


def spinner(count, speed, algebraic=False):
    """Oscillators that take an integrator very many steps."""
    m = rc.Model()
    a, b, k = m.state("a", np.ones(count)), m.state("b", np.zeros(count)), m.parameter("k", 1.0)
    force = m.input("u", 0.0, bounds=(-1, 1)) - k * rc.sin(a)
    if algebraic:
        m.equation((z := m.algebraic("z", np.zeros(count))) - force)
    m.ode([a, b], [speed * b, speed * (z if algebraic else force)])
    m.output("y", a[0])
    return m


def log(rows):
    times = np.arange(rows, dtype=float)
    return rc.Log(times, {"u": 0.1 * np.sin(times), "y": np.cos(times)})


def slow_controller(method, **options):
    """Hundreds of iterations from a = 3, and next to none from rest."""
    m = rc.Model(discrete=True)
    a, u = m.state("a", np.zeros(6)), m.input("u", np.zeros(6), bounds=(-1, 1))
    m.next(a, a + 1.5 * rc.sin(3 * ca.vertcat(a[1:], a[0])) + u)
    return rc.MPC(m, 1, 300, [rc.Track("a", 0), rc.Track("u", 0)], method=method, **options)


CONVERGING = [
    pytest.param(rc.SQP(1e-14, max_iterations=10**6), id="sqp"),
    pytest.param(rc.InteriorPoint(max_iterations=10**6), id="interior point"),
    pytest.param(rc.Ipopt(), id="ipopt", marks=long),
    pytest.param(rc.AdvancedStep(), id="advanced step", marks=long),
]
FAR = np.linspace(3, 40, 6)


@timed
@pytest.mark.parametrize("method", CONVERGING)
def test_a_solve_is_interrupted_and_the_controller_goes_on(method):
    mpc = slow_controller(method)
    mpc.step(np.zeros(6))
    interrupt(lambda: mpc.step(FAR))
    move = mpc.step(np.zeros(6))
    assert move.time == 1 and move.cost == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("method", CONVERGING)
def test_a_time_limit_allows_one_iteration_more_at_most(method):
    move = slow_controller(method, time_limit=1e-9, on_failure="fallback").step(FAR)
    assert move.status == "time limit" and move.iterations <= 1


@pytest.mark.parametrize("method", CONVERGING[:2])
def test_a_time_limit_covers_all_attempts(method):
    mpc = slow_controller(method, time_limit=0.05, on_failure="fallback")
    for _ in range(2):
        started = time.process_time()
        assert mpc.step(FAR).status == "time limit"
        assert time.process_time() - started < 0.5


def bounds():
    """One box takes many seconds, as the explicit steps have to be short."""
    m = rc.Model()
    m.ode(y := m.state("y", 0), 1000 * (m.parameter("k", 1) * m.input("u", 0) - y))
    return rc.bound_parameters(m, log(20_000), {"k": (1, 2)}, {"y": 3})


def watcher(model):
    return rc.EKF(model, 1, {"y": 0.1})


def stepper(model):
    return rc.MPC(model, 1, 2, rc.Track("u", 0), method=rc.RTI(), on_failure="fallback")


CALLS = {
    "replay by CVODES": lambda: rc.replay(spinner(40, 3000), log(1000)),
    "replay by IDAS": lambda: rc.replay(spinner(40, 3000, algebraic=True), log(1000)),
    "replay of an estimator": lambda: rc.replay(watcher(spinner(1, 1)), log(100_000)),
    "simulate": lambda: rc.simulate(stepper(spinner(40, 1)), 1000, plant=spinner(40, 3000)),
    "fit": lambda: rc.fit(spinner(20, 3), log(3000), ["k"]),
    "bound_parameters": bounds,
    "study": lambda: rc.study(stepper(spinner(1, 1)), 1000, 100, executor=1, progress=False),
    "study in processes": lambda: rc.study(stepper(spinner(1, 1)), 10_000, 10, executor=2, progress=False),
}


@timed
@pytest.mark.parametrize("after", [0.4, pytest.param(1.0, marks=long)])
@pytest.mark.parametrize("name", [pytest.param(n, marks=[long] * ("processes" in n)) for n in CALLS])
def test_a_long_call_is_interrupted(name, after):
    interrupt(CALLS[name], after)


def test_an_interrupt_does_not_wait_for_a_long_native_call():
    released, finished = threading.Event(), threading.Event()

    def call():
        signal.raise_signal(signal.SIGINT)
        released.wait(10)
        finished.set()

    with pytest.raises(KeyboardInterrupt):
        interruptibly(np.inf, call)
    assert not finished.is_set()
    released.set()


@pytest.mark.parametrize("nodes", [1, 2, 3, 7, 8])
@pytest.mark.parametrize("slack", [0.0, 0.3])
def test_a_chain_that_is_factorised_in_portions_solves_its_equations(nodes, slack, monkeypatch):
    monkeypatch.setattr(continuity, "_PORTION", nodes * 6 * 16)  # a node's columns, and the band's rows
    generator, free = np.random.default_rng(0), np.zeros((8, 3), bool)
    free[0, 1:] = free[4, 0] = True
    roots, transitions, forces, gaps = generator.normal(size=(4, 8, 3, 3))
    hessians, held = 1e-2 * roots @ roots.swapaxes(1, 2), ~free.ravel()
    links = (np.eye(24) - block_diag(*transitions) @ np.eye(24, k=-3))[held]
    matrix = np.block([[block_diag(*hessians), links.T], [links, -slack * np.eye(len(links))]])
    expected = np.linalg.solve(matrix, np.vstack([forces.reshape(24, 3), gaps.reshape(24, 3)[held]]))
    found = continuity.Chain(hessians, transitions, free, slack).solve(forces, gaps)
    assert found.reshape(24, 3) == pytest.approx(expected[:24], rel=1e-8)


def test_a_fit_is_the_same_with_its_native_calls_in_threads(monkeypatch):
    m = spinner(1, 0.3)
    data = rc.Log(log(40).time, {"u": log(40)["u"], "y": rc.replay(m.replace(k=1.1), log(40))["y"]})
    monkeypatch.setattr(interrupts, "_LONG_CALL", 0)
    assert rc.fit(m, data, ["k"]).values["k"] == pytest.approx(1.1, abs=1e-5)


def test_an_interrupt_that_casadi_swallows_is_raised_again(monkeypatch):
    convert = ca.DM_from_array

    def pressed_meanwhile(*arguments):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        return convert(*arguments)

    def call():
        for module in (ca, ca.casadi):
            monkeypatch.setattr(module, "DM_from_array", pressed_meanwhile)
        with contextlib.suppress(NotImplementedError):
            ca.vertcat(ca.SX.sym("x"), np.ones(2))

    call()  # lost
    with pytest.raises(KeyboardInterrupt), insistent_interrupts():
        call()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler and sys.gettrace() is None


def interrupted_everywhere(original, call, stride):
    """Copies of `original`, on each of which `call` was interrupted `stride` lines of recede later."""
    for lines in itertools.count(0, stride):
        subject, left = copy.deepcopy(original), lines

        def trace(frame, event, _):
            nonlocal left
            if event == "line" and (left := left - 1) == -1:
                raise KeyboardInterrupt
            return trace if frame.f_globals["__name__"].startswith("recede") else None

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            call(subject)
            return
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(previous)
        yield subject


@pytest.mark.parametrize("stride", [79, pytest.param(13, marks=long)])
@for_methods("default", "rti", "frozen", "predicted")
def test_a_step_that_is_interrupted_anywhere_can_be_repeated(method, stride):
    cost = [rc.Track("x", rc.Schedule({0: 0, 3: 2})), rc.Moves("u", 1)]
    mpc = rc.MPC(first_order(lambda x, u: x + u, discrete=True), 1, 3, cost, method=method)
    mpc.step([0])
    mpc.update(weights={"x": 3}, bounds={"x": (None, 1.5)})

    def step(mpc):
        return mpc.step([0.4], last_input=[0.1], time=1).plan["u"]

    expected = step(copy.deepcopy(mpc))
    plans = [step(subject) for subject in interrupted_everywhere(mpc, step, stride)]
    assert len(plans) > 2 and plans == [pytest.approx(expected, abs=1e-6)] * len(plans)


@pytest.mark.parametrize("stride", [17, pytest.param(1, marks=long)])
@pytest.mark.parametrize("options", [None, {}, {"method": rc.RTI()}], ids=["ekf", "mhe", "rti"])
def test_an_interrupted_estimator_repeats_its_step_or_refuses_until_reset(options, stride):
    arguments = first_order(lambda x, u: 0.9 * x + u, discrete=True), 1, {"x": 0.5}, {"x": 0.2}, {"x": 1}
    estimator = rc.EKF(*arguments) if options is None else rc.MHE(*arguments, 2, **options)
    first, *_ = (estimator.step([y], [0.1]).x["x"] for y in (1, 0, 2))

    def step(estimator):
        return estimator.step([3], [0.3], time=3).x["x"]

    def rest(estimator):
        return [estimator.step([y], [0]).x["x"] for y in (1, 2)]

    spared, repeated = copy.deepcopy(estimator), 0
    expected = [step(spared), *rest(spared)]
    for subject in interrupted_everywhere(estimator, step, stride):
        try:
            values = [step(subject), *rest(subject)]
        except RuntimeError as error:
            assert "reset()" in str(error)
            subject.reset()
            assert subject.step([1], [0.1]).x["x"] == first
        except ValueError as error:  # the step was complete
            assert "Time must move on" in str(error) and rest(subject) == pytest.approx(expected[1:])
        else:
            assert values == pytest.approx(expected)
            repeated += 1
    assert repeated
