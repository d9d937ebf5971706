"""The rules of the live loop, on a fake clock."""

from threading import Event

import numpy as np
import pytest
from live_bench import Bench, estimator, lag, states

import recede as rc
from recede.live import run_live

AUTO, FALLBACK, BACK = ["automatic"], ["fallback"], ["handed back"]


@pytest.fixture
def bench(monkeypatch):
    return Bench(monkeypatch)


def setter(table, values):
    return lambda: table.update(values)


def test_it_only_advises_unless_told_to_write(bench):
    reports = bench.run(4, write=False)
    assert bench.writes == [] and states(reports) == ["advising"] * 4
    assert [report.move["u"] for report in reports] == pytest.approx([4.5] * 4)  # never from its own advice


@pytest.mark.parametrize(
    "method",
    [rc.SQP(), rc.RTI(), rc.RTI("frozen"), rc.InteriorPoint(), rc.AdvancedStep(), rc.Ipopt()],
    ids=repr,
)
def test_it_takes_over_from_the_applied_input_and_follows_the_set_point(bench, method):
    mpc = bench.controller(method=method)
    bench.run(60, {25: setter(bench.tags, {"setpoint.x": 6.0})}, mpc, estimator())
    moves = bench.written("u")
    assert moves[:3] == pytest.approx([4.5, 5.0, 5.5], abs=1e-4)
    assert abs(np.diff([4.0, *moves])).max() <= 0.5 + 1e-12
    assert bench.x == pytest.approx(6.0, abs=0.01) and mpc.time == 0
    assert bench.written("heartbeat") == list(range(1, 61))
    assert bench.writes[-1] == ("automatic", False)


def test_a_plant_at_its_set_point_is_not_bumped(bench):
    bench.tags["setpoint.x"] = 4.0
    bench.run(5, estimator=estimator(rc.MHE))
    assert bench.written("u") == pytest.approx([4.0] * 5, abs=1e-4)


def test_samples_do_not_drift_however_late_each_one_wakes(bench):
    reports = bench.run(200, write=False, time_unit=0.25)
    assert bench.reads[2:] == pytest.approx(1000.03 + 0.25 * np.arange(1, 200), abs=1e-9)
    assert [report.time for report in reports] == list(range(200))


def test_samples_that_were_missed_are_skipped_and_not_made_up(bench, caplog):
    def hold_up():
        bench.clock.seconds += 3.9

    reports = bench.run(5, {1: hold_up}, estimator=estimator())
    assert [report.time for report in reports] == [0, 1, 5, 6, 7]
    assert states(reports) == AUTO * 5 and "skips 3 sample(s)" in caplog.text


def test_samples_that_were_skipped_count_as_blind(bench):
    def hold_up():
        bench.clock.seconds += 8
        bench.forced["x"] = None

    reports = bench.run(2, {0: hold_up}, estimator=estimator(), max_blind=3)
    assert states(reports) == AUTO + FALLBACK and "No reading has come" in reports[1].message


def test_a_plan_that_has_run_out_is_not_sent(bench):
    def hold_up():
        bench.clock.seconds += 100
        bench.forced["x"] = None

    assert states(bench.run(2, {0: hold_up})) == AUTO + FALLBACK
    assert bench.written("u") == pytest.approx([4.5, 4.5])


def test_a_move_is_not_written_once_its_sample_is_over(bench):
    def slow_read():
        bench.clock.seconds += 1.0
        return Bench.read(bench)

    reports = bench.run(2, {0: lambda: setattr(bench, "read", slow_read)})
    assert states(reports) == ["automatic", "holding"] and bench.written("u") == pytest.approx([4.5])


def test_the_next_sample_is_prepared_before_its_instant(bench):
    seen = []

    def limit(time):
        if time > 15:  # beyond the horizon of the first sample
            prepared.set()
        return 50.0

    prepared = Event()
    mpc = rc.MPC(lag(), 1.0, 15, rc.Track("x", 1.0), rc.Limit("x", upper=limit), rc.RTI())
    bench.run(1, {0: lambda: seen.append(prepared.wait(60))}, mpc)
    assert seen == [True]


def test_a_stuck_solve_sends_the_plan_then_hands_back_and_stops_the_heartbeat(bench):
    reports = bench.run(7, {0: bench.gate.close}, estimator=estimator())
    assert states(reports) == AUTO + FALLBACK * 2 + BACK + ["manual"] * 3
    assert bench.written("u") == pytest.approx([4.5, 5.0, 5.5, 6.0])
    assert bench.written("heartbeat") == [1] and bench.written("automatic") == [False]
    assert "late" in reports[1].message


@pytest.mark.parametrize(("fallback", "sent"), [("hold", [4.5, 4.5, 4.5]), ({"u": 3.7}, [4.0, 3.7, 3.7])])
def test_a_declared_fallback_is_sent_within_the_rate_limit(bench, fallback, sent):
    bench.run(5, {0: bench.gate.close}, fallback=fallback)
    assert bench.written("u") == pytest.approx([4.5, *sent])


def test_after_an_overrun_the_late_move_is_dropped_and_the_estimator_has_lost_nothing(monkeypatch):
    bench = Bench(monkeypatch, gain=1.3)
    script = {1: bench.gate.close, 3: bench.gate.open, 4: bench.gate.close, 6: bench.gate.open}
    reports = bench.run(9, script, estimator=estimator(), fallback="hold")
    assert states(reports) == AUTO * 2 + FALLBACK * 2 + AUTO + FALLBACK * 2 + AUTO * 2
    assert bench.written("u")[:5] == pytest.approx([4.5, 5.0, 5.0, 5.0, 5.5])
    offline = estimator()
    for report in reports:
        expected = offline.step({"x": report.read["x"]}, {"u": report.read["u"]})
    assert reports[-1].estimate == pytest.approx(expected.x, rel=1e-9)


def test_a_slow_first_solve_is_waited_for_without_a_heartbeat(bench):
    mpc = bench.controller()
    bench.gate.close()
    reports = bench.run(7, {4: bench.gate.open}, mpc)
    assert states(reports) == ["holding"] * 5 + AUTO * 2 and bench.written("heartbeat") == [1, 2]


def test_failed_solves_send_the_fallback_and_say_why(bench):
    script = {0: setter(bench.forced, {"x": 500.0}), 1: bench.forced.clear}
    script[2] = lambda: setattr(bench.gate, "error", ZeroDivisionError("oops"))
    reports = bench.run(4, script)
    assert states(reports) == (AUTO + FALLBACK) * 2
    assert "upper limit on x" in reports[1].message and "ZeroDivisionError: oops" in reports[3].message


def test_it_takes_control_again_only_after_the_plant_has_shown_manual(bench):
    script = {
        0: setter(bench.forced, {"x": None, "automatic": True}),
        1: lambda: bench.forced.pop("x"),
        3: bench.forced.clear,
        4: setter(bench.tags, {"automatic": True}),
    }
    reports = bench.run(6, script, max_failures=1)
    assert states(reports) == AUTO + BACK * 3 + ["manual"] + AUTO
    assert len(bench.written("u")) == 3 and len(bench.written("heartbeat")) == 3


def test_without_a_mode_control_is_handed_back_for_good(bench):
    del bench.tags["automatic"]
    reports = bench.run(5, {0: setter(bench.forced, {"x": None}), 1: bench.forced.clear}, max_failures=1)
    assert states(reports) == AUTO + BACK * 4 and reports[-1].move
    assert len(bench.written("u")) == 2 and bench.written("heartbeat") == [1]


def test_in_manual_it_follows_the_operator_and_goes_on_from_there(bench):
    script = {1: setter(bench.tags, {"automatic": False, "u": 2.0}), 5: setter(bench.tags, {"automatic": 1})}
    reports = bench.run(7, script, estimator=estimator())
    assert states(reports) == AUTO * 2 + ["manual"] * 4 + AUTO
    assert bench.written("u") == pytest.approx([4.5, 5.0, 2.5])
    assert reports[-1].estimate["gain"] == pytest.approx(1.0, abs=0.03)


def test_an_operator_who_steps_in_during_the_solve_is_not_overwritten(bench):
    wait = bench.clock.wait
    bench.clock.wait = lambda *arguments: bench.tags.update(automatic=False, u=1.0) or wait(*arguments)
    (report,) = bench.run(1)
    assert (report.state, report.applied, bench.written("u")) == ("manual", {"u": 1.0}, [])


@pytest.mark.parametrize("mode", [None, np.nan, 2, "on"])
def test_nothing_is_written_in_an_unknown_mode(bench, mode):
    reports = bench.run(2, {0: setter(bench.forced, {"automatic": mode})})
    assert reports[1].state == "holding" and [name for name, _ in bench.writes[2:]] == ["automatic"]


def test_a_refused_write_is_noticed_and_the_controller_starts_from_what_was_applied(bench):
    reports = bench.run(4, {0: lambda: bench.refused.add("u"), 2: bench.refused.clear})
    assert states(reports) == AUTO + ["holding"] * 2 + AUTO and "locked" in reports[1].message
    assert [report.applied["u"] for report in reports] == pytest.approx([4.5, 4.5, 4.5, 5.0])
    assert bench.written("heartbeat") == [1, 2]


def test_a_write_that_the_plant_changes_in_silence_is_noticed(bench):
    reports = bench.run(2, {0: setter(bench.tags, {"u": 4.1})})
    assert reports[1].message == "u was set to 4.5, but it reads 4.1."
    assert bench.written("u") == pytest.approx([4.5, 4.6])


@pytest.mark.parametrize("bad", [None, np.nan, np.inf, "Bad", [1, 2], OSError("wire broken")], ids=repr)
def test_a_bad_reading_is_a_missing_one_until_the_loop_is_blind_for_too_long(bench, bad):
    reports = bench.run(12, {5: setter(bench.forced, {"x": bad})}, estimator=estimator(), max_blind=3)
    assert states(reports) == AUTO * 9 + FALLBACK * 2 + BACK and "x is missing" in reports[6].message
    assert reports[-1].estimate["x"] == pytest.approx(bench.x, abs=0.05)


@pytest.mark.parametrize("name", ["x", "u", "setpoint.x"])
def test_it_does_not_take_over_on_a_guess(bench, name):
    bench.forced[name] = None
    reports = bench.run(3, estimator=estimator(), fallback={"u": 0})
    assert states(reports) == ["holding"] * 2 + BACK and bench.writes[0] == ("automatic", False)


def test_a_missing_set_point_keeps_its_last_value(bench):
    bench.run(40, {0: setter(bench.forced, {"setpoint.x": None})})
    assert bench.x == pytest.approx(8.0, abs=0.01)


def test_a_measured_parameter_reaches_controller_and_estimator(monkeypatch):
    bench = Bench(monkeypatch, gain=2.0)
    bench.tags["gain"] = 2.0
    reports = bench.run(10, estimator=rc.EKF(lag(), 1.0, {"x": 0.01}, {}, {"x": 10.0}))
    assert bench.written("u") == pytest.approx([4.0] * 10, abs=1e-3)
    assert reports[-1].estimate["x"] == pytest.approx(8.0, abs=1e-3)


def test_after_an_outage_it_goes_on_from_what_the_plant_then_has(bench):
    def back():
        bench.offline, bench.tags["u"] = False, 1.0

    reports = bench.run(9, {0: lambda: setattr(bench, "offline", True), 6: back}, estimator=estimator())
    assert states(reports) == AUTO + ["disconnected"] * 6 + AUTO * 2 and "no route" in reports[1].message
    assert bench.written("u") == pytest.approx([4.5, 1.5, 2.0])


def test_the_heartbeat_goes_on_from_the_plants_count_and_wraps(bench):
    bench.tags["heartbeat"] = 32766
    bench.run(3)
    assert bench.written("heartbeat") == [32767, 0, 1]


def test_any_end_hands_control_back(bench):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bench.run(9, {1: interrupt})
    assert bench.tags["automatic"] is False
    bench.tags["automatic"], stop = True, Event()
    assert len(bench.run(9, {1: stop.set}, stop=stop)) == 2 and bench.tags["automatic"] is False


@pytest.mark.parametrize(("wrong", "sent"), [(np.nan, []), (np.inf, []), (1e9, [4.5]), (-1e9, [3.5])])
def test_a_wrong_move_from_the_controller_does_not_reach_the_plant(bench, monkeypatch, wrong, sent):
    step = rc.MPC.step

    def faulty(*arguments):
        move = step(*arguments)
        move.u = {"u": wrong}
        return move

    monkeypatch.setattr(rc.MPC, "step", faulty)
    bench.run(1)
    assert bench.written("u") == sent


@pytest.mark.parametrize("seed", range(6))
def test_no_mix_of_faults_makes_it_write_anything_unsafe(bench, seed):
    random, write, checked = np.random.default_rng(seed), bench.write, []

    def upset():
        name = random.choice(["x", "u", "setpoint.x", "automatic"])
        wild = [None, np.nan, -np.inf, *([1e300, -1e6] if name in ("x", "setpoint.x") else [])]
        bench.forced = {name: random.choice(wild)} if random.random() < 0.2 else {}
        bench.refused, bench.offline = {"u"} if random.random() < 0.1 else set(), random.random() < 0.1
        (bench.gate.close if random.random() < 0.15 else bench.gate.open)()
        bench.tags |= {"automatic": random.random() < 0.9, "setpoint.x": random.uniform(-5, 15)}
        if not bench.tags["automatic"]:
            bench.tags["u"] = random.uniform(0, 10)

    def watch(values):
        if "u" in values:
            near = abs(values["u"] - bench.tags["u"]) <= 0.5 + 1e-12
            checked.append(0 <= values["u"] <= 10 and near and bench.tags["automatic"])
        write(values)

    bench.write = watch
    chosen = [None, estimator(), estimator(rc.MHE)][seed % 3]
    mpc = bench.controller(method=rc.RTI() if seed % 2 else None)
    reports = bench.run(120, dict.fromkeys(range(120), upset), mpc, chosen)
    assert len(reports) == 120 and len(checked) > 5 and all(checked)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deadline": 1.0}, "within the sample of 1 s"),
        ({"time_unit": 0}, "time_unit must be positive"),
        ({"write": "no"}, "write must be True or False"),
        ({"max_failures": 0}, "at least 1"),
        ({"fallback": {"u": 11}}, "outside its limits of 0 to 10"),
        ({"fallback": {"u": np.nan}}, "finite"),
        ({"fallback": {"v": 1}}, "no input named 'v'"),
        ({"fallback": "hodl"}, "Did you mean 'hold'"),
        ({"stop": True}, "threading.Event"),
        ({"log": "."}, "is a folder"),
        ({"checkpoint": "a"}, "no estimator"),
        ({"log": "nowhere/a.csv"}, "no folder"),
        ({"estimator": rc.EKF(lag(), 2.0, {"x": 1})}, "dt = 2"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(bench, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bench.run(1, **options)
    assert bench.writes == []


@pytest.mark.parametrize(
    ("read", "message"),
    [
        ({"x": 1}, "Nothing supplies 'u'"),
        ({"x": 1, "u": 1, "automatc": False}, "Did you mean 'automatic'"),
        ({"x": [1, 2], "u": 1}, "x needs 1 value"),
        ([1, 2], "must return a dict"),
    ],
)
def test_a_device_that_does_not_fit_is_refused(bench, read, message):
    bench.read = lambda: read
    with pytest.raises((ValueError, TypeError), match=message):
        run_live(bench.controller(), bench, write=True)
