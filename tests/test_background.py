"""Advanced-step cycles of several samples, with the solve on a real thread."""

import pickle
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from reactors import cooled_reactor

import recede as rc
from recede.control.access import rebuilt, regulator_of
from recede.lowering.native import Stop
from recede.methods.converged import Converged
from recede.methods.solvers import Report

START, PATIENCE = [1, 0, 330], 20


class Gate:
    """Holds each solve on another thread until it is opened, then lets `trouble` replace it."""

    def __init__(self):
        self.entered, self.opened, self.trouble = threading.Event(), threading.Event(), None

    def wrap(self, solve):
        def gated(*arguments):
            if threading.current_thread() is not threading.main_thread():
                self.entered.set()
                assert self.opened.wait(PATIENCE)
                if self.trouble:
                    return self.trouble()
            return solve(*arguments)

        return gated


@pytest.fixture
def gate(monkeypatch):
    gate = Gate()
    monkeypatch.setattr(Converged, "converge", gate.wrap(Converged.converge))
    yield gate
    gate.opened.set()


def following(move):
    return [1.0005 * move.plan[name][1] for name in "abT"]


def drive(mpc, samples, x=START):
    moves = []
    for _ in range(samples):
        moves.append(mpc.step(x))
        x = following(moves[-1])
    return moves


def let_finish(mpc):
    if (job := regulator_of(mpc).runner._job) and job.future:
        job.future.exception(PATIENCE)


def assert_near_ideal(mpc, x, distance=2e-2):
    wanted = rebuilt(mpc, method=None).step(x, regulator_of(mpc).last_input, mpc.time)
    move = mpc.step(x)
    assert move.u == pytest.approx(wanted.u, rel=distance)
    return move


@pytest.fixture
def busy(gate):
    """A controller in the middle of a background solve, and its next state."""
    mpc = cooled_reactor(rc.AdvancedStep(cycle=3))
    x = following(drive(mpc, 2)[-1])
    assert gate.entered.wait(PATIENCE)
    return mpc, x


@pytest.mark.parametrize("variant", ["predicted", "direct", "shifted"])
def test_a_thread_that_is_on_time_gives_the_deterministic_moves(gate, variant):
    threaded, plain = (cooled_reactor(rc.AdvancedStep(variant, 3, deterministic=d)) for d in (False, True))
    gate.opened.set()
    x = START
    for _ in range(10):
        move = threaded.step(x)
        assert move.u == plain.step(x).u
        let_finish(threaded)
        x = following(move)
    assert gate.entered.is_set()


def test_simulate_uses_no_thread(gate):
    assert rc.simulate(cooled_reactor(rc.AdvancedStep(cycle=3)), 8).failures == 0
    assert not gate.entered.is_set()


def test_feedback_goes_on_while_the_solve_is_late(gate, busy):
    mpc, x = busy
    for _ in range(5):
        move = assert_near_ideal(mpc, x)
        assert move.solver == "advanced step"
        x = following(move)
    assert regulator_of(mpc).runner._newest.horizon.time == 0
    gate.opened.set()
    let_finish(mpc)
    assert_near_ideal(mpc, x)
    assert regulator_of(mpc).runner._newest.horizon.time == pytest.approx(0.3)


def test_a_solve_is_waited_for_when_the_plan_runs_out(gate, busy):
    mpc, x = busy
    x = following(drive(mpc, 13, x)[-1])
    threading.Timer(0.05, gate.opened.set).start()
    assert mpc.step(x).solver == "advanced step"
    assert gate.opened.is_set() and regulator_of(mpc).runner._newest.horizon.time == pytest.approx(0.3)


def test_a_failure_in_the_background_brings_a_solve_at_the_measured_state(gate, busy):
    mpc, x = busy
    gate.trouble = lambda: Report(Stop.NO_PROGRESS, "sqp", 1)
    gate.opened.set()
    let_finish(mpc)
    move = assert_near_ideal(mpc, following(mpc.step(x)), 1e-6)
    assert "solved at the measured state" in move.message
    assert mpc.step(following(move)).solver == "advanced step"


def test_an_exception_in_the_background_is_raised_once(gate, busy):
    mpc, x = busy
    gate.trouble = lambda: 1 / 0
    gate.opened.set()
    let_finish(mpc)
    x = following(mpc.step(x))
    with pytest.raises(ZeroDivisionError):
        mpc.step(x)
    assert_near_ideal(mpc, x)


def test_a_solve_in_the_foreground_overtakes_the_thread(gate, busy):
    mpc, x = busy
    x = following(mpc.step(x, time=10.0))
    assert not gate.opened.is_set()
    gate.opened.set()
    let_finish(mpc)
    assert assert_near_ideal(mpc, x).solver == "advanced step"
    assert regulator_of(mpc).runner._newest.horizon.time == 10


def test_an_update_during_a_solve_holds_at_once_and_after_it(gate, busy):
    mpc, x = busy
    mpc.update(bounds={"q": (0.7, 0.8), "a": (0.1, None)}, setpoints={"b": 0.45})
    for k in range(8):
        move = assert_near_ideal(mpc, x)
        assert 0.7 <= move.plan["q"].min() <= move.plan["q"].max() <= 0.8
        x = following(move)
        if k:
            gate.opened.set()
            let_finish(mpc)


def test_a_reset_during_a_solve_starts_afresh(gate, busy):
    mpc, _ = busy
    mpc.reset()
    assert mpc.step(START).u == cooled_reactor(rc.AdvancedStep(cycle=3)).step(START).u


def test_a_controller_can_be_stored_during_a_solve(gate, busy):
    mpc, x = busy
    threading.Timer(0.05, gate.opened.set).start()
    stored = pickle.loads(pickle.dumps(mpc))
    for ours, theirs in zip(drive(stored, 3, x), drive(mpc, 3, x), strict=True):
        assert ours.u == pytest.approx(theirs.u, rel=1e-6)


def test_the_interpreter_can_exit_during_a_solve():
    script = """
import recede as rc
from recede.control.access import regulator_of
from reactors import cooled_reactor
mpc = cooled_reactor(rc.AdvancedStep(cycle=3), economic=True, horizon=300)
mpc.step([1, 0, 330])
mpc.prepare()
print(regulator_of(mpc).runner._job.future is not None)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent, capture_output=True)
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, b"True", b"")
