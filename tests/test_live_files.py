"""The live loop's log and checkpoint."""

import json
import os
import pickle
import sys

import numpy as np
import pytest
from live_bench import Bench, estimator, lag

import recede as rc
from recede.live.checkpoint import Checkpoint


@pytest.fixture
def bench(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return Bench(monkeypatch, gain=1.3)


def restart(bench, seconds, samples=1, kind=rc.EKF, **files):
    bench.clock.seconds += seconds
    bench.tags["automatic"] = True
    return bench.run(samples, estimator=estimator(kind), **files)


@pytest.mark.filterwarnings("error")
def test_the_log_opens_and_identifies_the_plant(bench):
    bench.clock.sleep = lambda event, until: setattr(bench.clock, "seconds", until)
    reports = bench.run(20, estimator=estimator(), log="a.csv")
    log = rc.read_log("a.csv")
    assert log.time.tolist() == list(range(20)) and log["u"].tolist() == bench.written("u")
    assert log["read.u"].tolist() == [4.0, *bench.written("u")[:-1]]
    assert log["estimate.gain"].tolist() == [report.estimate["gain"] for report in reports]
    fitted = rc.fit(lag(), rc.read_log("a.csv", ["x", "u"]), ["gain", "x"])
    assert fitted.values["gain"] == pytest.approx(1.3, rel=1e-5)


@pytest.mark.parametrize("kind", [rc.EKF, rc.MHE])
def test_a_restart_resumes_as_an_estimator_that_only_missed_readings(bench, kind):
    files = {"log": "a.csv", "checkpoint": "a.checkpoint"}
    reports = bench.run(8, estimator=estimator(kind), **files) + restart(bench, 4, 2, kind, **files)
    assert rc.read_log("a.csv").time.tolist() == [*range(8), 11, 12]
    unbroken = estimator(kind)
    for report in reports:
        expected = unbroken.step({"x": report.read["x"]}, {"u": report.read["u"]}, report.time)
    assert reports[-1].estimate == pytest.approx(expected.x, rel=1e-9 if kind is rc.EKF else 1e-4)


def test_after_a_long_stop_the_parameters_are_kept_and_the_state_is_read_anew(bench):
    (*_, before) = bench.run(10, estimator=estimator(), checkpoint="c")
    bench.tags["u"] = 1.0
    (after,) = restart(bench, 1e6, checkpoint="c")
    assert after.time == 9 + 1e6 and after.state == "automatic"
    assert after.estimate == pytest.approx({"x": 1.3, "gain": before.estimate["gain"]}, abs=1e-3)


def test_the_logs_time_goes_on_without_a_checkpoint_even_if_the_clock_was_set_back(bench):
    bench.run(3, log="a.csv")
    bench.clock.wall = lambda: 1e9 + bench.clock.seconds
    bench.run(2, log="a.csv", write=False)
    assert rc.read_log("a.csv", ["x"]).time.tolist() == [0, 1, 2, 3, 4]


def test_a_log_that_was_cut_anywhere_keeps_its_whole_rows(bench, tmp_path):
    path, mpc = tmp_path / "a.csv", bench.controller()
    bench.run(2, mpc=mpc, log=path)
    content = path.read_bytes()
    for end in [*range(0, len(content), 13), len(content) - 2, len(content) - 1]:
        path.write_bytes(content[:end])
        bench.run(1, mpc=mpc, log=path, write=False)
        *kept, added = path.read_bytes().splitlines()
        assert kept == content.splitlines()[: max(1, content[: end + 1].count(b"\n"))]
        assert added.count(b",") == kept[0].count(b",")


@pytest.mark.parametrize("content", [b"time,T\n0,1\n", b"notes", b"\xff\xfe\x00"])
def test_another_file_is_not_taken_for_the_log(bench, tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match="other columns"):
        bench.run(1, log="a.csv")
    assert (tmp_path / "a.csv").read_bytes() == content and bench.writes == []


@pytest.mark.skipif(sys.platform == "win32", reason="has no such lock")
def test_two_loops_cannot_share_a_log(bench):
    with pytest.raises(ValueError, match="Another live loop"):
        bench.run(2, {0: lambda: bench.run(1, log="a.csv")}, log="a.csv")


def rewritten(path, header=None, **arrays):
    with np.load(path) as archive:
        old = dict(archive)
    old["header"] = np.array(json.dumps(json.loads(str(old["header"])) | (header or {})))
    np.savez(path, **old | arrays)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(b""), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-30]), "is damaged"),
        (lambda path: path.write_bytes(pickle.dumps({})), "not a checkpoint that recede"),
        (lambda path: np.savez(path, x=[1]), "not a checkpoint that recede"),
        (lambda path: rewritten(path, values=np.array([{}, {}])), "is damaged.*pickle"),
        (lambda path: rewritten(path, values=[1.0, np.nan]), "not finite"),
        (lambda path: rewritten(path, values=[1.0]), "do not match"),
        (lambda path: rewritten(path, covariance=[[1, 2], [2, 1]]), "positive semidefinite"),
        (lambda path: rewritten(path, {"version": 2}), "version 2.*Upgrade"),
        (lambda path: rewritten(path, {"units": ["cm", ""]}), "x in cm, gain, not x in m, gain"),
        (lambda path: rewritten(path, {"device": "other"}), "belongs to the plant 'other'"),
    ],
)
def test_a_damaged_or_foreign_checkpoint_is_refused_and_left_alone(bench, tmp_path, spoil, message):
    path = tmp_path / "c.npz"
    bench.run(1, estimator=estimator(), checkpoint=path, write=False)
    spoil(path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        restart(bench, 1, checkpoint=path)
    assert path.read_bytes() == content and bench.writes == []


def test_a_checkpoint_is_read_by_name(bench, tmp_path):
    path = tmp_path / "c.npz"
    bench.run(3, estimator=estimator(), checkpoint=path)
    saved = Checkpoint(path, estimator(), "").load()
    arrays = {"values": saved.values[::-1], "covariance": saved.covariance[::-1, ::-1]}
    rewritten(path, {"names": ["gain", "x"], "units": ["", "m"]}, **arrays)
    again = Checkpoint(path, estimator(), "").load()
    assert (again.values == saved.values).all() and (again.covariance == saved.covariance).all()


def test_a_flipped_bit_in_the_estimate_is_found(bench, tmp_path):
    (report,) = bench.run(1, estimator=estimator(), checkpoint="c")
    content = bytearray((tmp_path / "c").read_bytes())
    content[content.index(np.float64(report.estimate["x"]).tobytes())] ^= 1
    (tmp_path / "c").write_bytes(content)
    with pytest.raises(ValueError, match="is damaged"):
        restart(bench, 1, checkpoint="c")


def test_a_checkpoint_that_cannot_be_saved_keeps_the_old_one_and_control_goes_on(
    bench, tmp_path, monkeypatch
):
    def full(_):
        raise OSError(28, "No space left")

    bench.run(2, estimator=estimator(), checkpoint="c")
    content = (tmp_path / "c").read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    report = restart(bench, 1, 3, checkpoint="c")[-1]
    assert report.state == "automatic" and "not saved: [Errno 28] No space left" in report.message
    assert (tmp_path / "c").read_bytes() == content and os.listdir() == ["c"]
