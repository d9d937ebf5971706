"""Files written by each version of each format still open. They are never written again."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from live_bench import Bench, estimator, lag

import recede as rc
from recede.live.checkpoint import Checkpoint
from recede.live.config import Security, read_config

STORED = Path(__file__).parent / "stored"


def test_a_run_of_version_1():
    """x+ = x + u from 0, sent to 1 in one step, with the plant pushed by d = 0.25."""
    run = rc.load_run(STORED / "run-1.npz")
    assert run.time.tolist() == [0, 1, 2, 3] and run["x"] == pytest.approx([0, 1.25, 1.25, 1.25])
    assert run.cost == pytest.approx(3 * 0.25**2) and run.moves["ok"].all()
    assert run.plans[1]["x"] == pytest.approx([1.25, 1, 1]) and run.setpoints["x"][-1] == 1


def test_a_run_of_version_1_with_scenarios_an_estimator_and_an_ending(tmp_path):
    """x+ = x + u + d for two elements, at d = 0, while the controller expects -1 or 2 at odds of 3 to 1.

    Each move aims at 1 - E[d] = 1.25. The estimator has exact readings, which it takes to be off by 0.1.
    """
    run = rc.load_run(STORED / "run-1-scenarios.npz")
    assert run["x"] == pytest.approx(np.array([[0, 0], [1.25, 1.25]]), abs=1e-6)
    assert run.units["x"] == "°C" and run.reached_at == pytest.approx(0.8) and not run.failures
    assert run.cost == pytest.approx(2 * 0.25**2) and run.violations == {}
    assert run.readings["x"] == pytest.approx(run["x"]) == run.estimates["x"]
    assert run.std["x"][:, 0] == pytest.approx([101**-0.5, 201**-0.5]) and run.estimator["ok"].all()
    assert run.plans[0]["x"][1, 0] == pytest.approx([0.25, 3.25])
    assert run.plans[0].probabilities.tolist() == [0.75, 0.25]
    assert run.to_pandas()["estimate.x[1]"].tolist() == run.estimates["x"][:, 1].tolist()
    assert run.plot(path=tmp_path / "x.png").axes[-1].get_xlabel() == "time (min)"


def test_a_study_of_version_1(tmp_path):
    """The first loop for 401 samples, with d drawn, at two weights. In the last run, `until` raised."""
    study = rc.load_study(STORED / "study-1.jsonl")
    table = study.to_pandas()
    assert table["weight"].tolist() == [1, 2, 1, 2] and study.seed == 1
    assert table["ok"].tolist() == [True, True, True, False] and table["steps"].tolist() == [401] * 3 + [0]
    done = table[:3]
    assert done["cost"].tolist() == pytest.approx(401 * done["weight"] * done["d"] ** 2)
    assert done["end"].tolist() == pytest.approx(1 + done["d"]) and table["reached_at"].isna().all()
    assert math.isnan(table["cost"][3]) and table["message"][3] == "ZeroDivisionError: division by zero"
    time, median = study.plot("x", path=tmp_path / "x.png").axes[0].lines[0].get_data()
    assert time.tolist() == list(range(0, 402, 2)) and median[-1] == pytest.approx(1 + table["d"].median())


def test_a_checkpoint_and_a_log_of_version_1(tmp_path, monkeypatch):
    """One reading of x = 5.2 at time 0, to 0.01, under priors of 0 ± 10 for x and 1 ± 0.5 for the gain."""
    log, checkpoint = (shutil.copy(STORED / name, tmp_path) for name in ("log-1.csv", "checkpoint-1.npz"))
    saved, variance = Checkpoint(checkpoint, estimator(), "").load(), 1 / (10**-2 + 0.01**-2)
    assert saved.values == pytest.approx([5.2 * variance / 0.01**2, 1], rel=1e-12)
    assert saved.covariance == pytest.approx(np.diag([variance, 0.25]))

    bench = Bench(monkeypatch)
    bench.clock.seconds += 5
    bench.forced["x"] = None
    (tick,) = bench.run(1, estimator=estimator(), log=log, checkpoint=checkpoint, write=False)
    assert tick.time == 5 and tick.estimate["x"] == pytest.approx(4 + 1.2 * math.exp(-1), abs=1e-4)
    rows = rc.read_log(log, ["u"])
    assert rows.time.tolist() == [0, 5] and rows["u"] == pytest.approx([4.5, 4])


@pytest.mark.parametrize("version", ["version = 1", ""])
def test_a_tag_file_of_version_1(tmp_path, version):
    """It has every setting. A file that states no version is of this one."""
    keys = [tmp_path / name for name in ("client.pem", "client-key.pem", "server.der")]
    for key in keys:
        key.touch()
    (path := tmp_path / "a.toml").write_text(
        (STORED / "tags-1.toml").read_text().replace("version = 1", version)
    )
    config = read_config(path, rc.MPC(lag(), 1, 2, rc.Track("x", 1)), rc.EKF(lag(), 1, {"x": 1}))
    assert (config.endpoint, config.timeout) == ("opc.tcp://127.0.0.1:4841", 5)
    assert config.security == Security(*keys, "Aes256Sha256RsaPss", "mpc")
    rules = {"time_unit": 30, "deadline": 20, "max_failures": 4, "max_blind": 7, "fallback": {"u": 1.5}}
    assert config.options == rules | {"log": tmp_path / "plant.csv", "checkpoint": tmp_path / "plant.npz"}
    assert {name: (*tag.nodes, *tag.targets) for name, tag in config.tags.items()} == {
        "x": ("ns=2;s=Tank.Level",),
        "u": ("nsu=urn:plant;i=8", "nsu=urn:plant;i=7"),
        "setpoint.x": ("ns=2;s=Tank.Wanted",),
        "gain": ("ns=2;s=Pump.Gain",),
        "automatic": ("ns=2;s=Mode",) * 2,
        "heartbeat": ("ns=2;s=Beat",) * 2,
    }
    level, wanted = config.tags["x"], config.tags["setpoint.x"]
    assert (level.range, level.max_age, level.frozen_after, wanted.max_age) == ((-1, 20), 100, 600, 900)
