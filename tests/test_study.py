"""What a study's rows and envelopes hold."""

import csv
import threading
import warnings

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats
from small_plants import integrator
from studied_plants import deadbeat, results

import recede as rc
from recede.studies import result

VARY = {"d": (-0.5, 0.5)}


def here(mpc, runs, steps=3, seed=1, **options):
    return rc.study(mpc, runs, steps, seed=seed, executor=1, **options)


@pytest.fixture(scope="module")
def limited():
    mpc = deadbeat(limits=rc.Limit("x", upper=1.2, name="top"))
    return here(mpc, 30, vary=VARY | {"x": (-2, -1)}, metrics={"first": lambda run: run["u"][0]})


def test_each_row_is_the_closed_form_of_its_draw(limited):
    table = limited.to_pandas()
    assert table.index.tolist() == list(range(30)) and table["d"].nunique() == 30
    assert table["d"].between(-0.5, 0.5).all() and table["x"].between(-2, -1).all()
    assert table["cost"].tolist() == pytest.approx(3 * table["d"] ** 2)
    assert table["violation"].tolist() == pytest.approx((table["d"] - 0.2).clip(lower=0))
    assert (table["limit"] == "top").tolist() == (table["d"] > 0.2).tolist()
    assert table["first"].tolist() == pytest.approx(1 - table["x"])
    assert table["ok"].all() and not table["failures"].any() and (table["steps"] == 3).all()
    assert (table["median_step_time"] <= table["worst_step_time"]).all()


def test_the_envelope_is_that_of_the_runs(limited, tmp_path):
    ends = 1 + limited.to_pandas()["d"]
    axes = limited.plot("x", path=tmp_path / "envelope.png").axes[0]
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(ends.median())
    for band, share in zip(axes.collections, ([0, 1], [0.05, 0.95]), strict=True):
        last = [y for x, y in band.get_paths()[0].vertices if x == 3]
        assert [min(last), max(last)] == pytest.approx(ends.quantile(share).tolist())
    with pytest.raises(ValueError, match=r"study\(show="):
        limited.plot("d")


def test_the_range_loses_no_peak_of_a_long_or_a_late_run(monkeypatch):
    monkeypatch.setattr(result, "_SAMPLE", 2)
    monkeypatch.setattr(result, "_LEAST_SAMPLE", 2)
    monkeypatch.setattr("recede.studies.envelope._MOST_TIMES", 4)
    study = here(deadbeat(), 6, steps=10, noise={"x": 0.1})
    (envelope,), runs = study._envelopes, np.array([study.rerun(k)["x"] for k in range(6)])
    assert envelope.time.tolist() == [0, 3, 6, 9] and len(envelope._kept) == 2
    assert envelope.high[0].tolist() == [runs[:, k : k + 3].max() for k in range(0, 11, 3)]
    assert envelope.low[0].tolist() == [runs[:, k : k + 3].min() for k in range(0, 11, 3)]


def test_a_rerun_is_the_same_run_whatever_became_of_the_controller():
    mpc = deadbeat()
    ekf = rc.EKF(integrator(), 1, sensors={"x": 0.1}, process={"x": 0.1}, prior={"x": 1, "d": 0.3})
    study = here(mpc, 4, vary=VARY, estimator=ekf)
    assert mpc.time == ekf.time == 0
    mpc.update(setpoints={"x": 5})
    run, row = study.rerun(2), study.to_pandas().loc[2]
    assert run.cost == row["cost"] and run["d"][0] == row["d"] and len(run.plans) == 3
    with pytest.raises(ValueError, match="from 0 to 3"):
        study.rerun(4)


def test_draws_depend_on_the_seed_and_their_own_name_alone():
    few = here(deadbeat(), 3, vary=VARY).to_pandas()
    more = here(deadbeat(), 5, vary={"x": (-0.5, 0.5)} | VARY).to_pandas()
    assert few["d"].tolist() == more["d"][:3].tolist() != more["x"][:3].tolist()
    unseeded = here(deadbeat(), 3, seed=None, vary=VARY, noise={"x": 0.1})
    assert unseeded.to_pandas()["d"].tolist() != few["d"].tolist()
    again = here(deadbeat(), 3, seed=unseeded.seed, vary=VARY, noise={"x": 0.1})
    assert_frame_equal(results(unseeded), results(again), check_exact=True)


def test_distributions_functions_and_elements():
    m = rc.Model(discrete=True)
    x = m.state("x", np.zeros(2))
    m.next(x, m.parameter("a", [1.0, 2.0]) + m.parameter("cost", 0.0) + 0 * m.input("u", 0.0))
    mpc = rc.MPC(m, 1, 1, [rc.Track("x", 0), rc.Track("u", 0)])
    vary = {"a[1]": stats.norm(10, 0.1), "x": ([0, 5], [1, 6]), "cost": lambda rng: rng.choice([3, 4])}
    table = here(mpc, 12, steps=1, vary=vary).to_pandas()
    assert table["a[1]"].between(9.5, 10.5).all() and table["x[1]"].between(5, 6).all()
    assert set(extra := table["varied.cost"]) == {3, 4}
    assert table["cost"].tolist() == pytest.approx((1 + extra) ** 2 + (table["a[1]"] + extra) ** 2)


def test_a_measured_parameter_is_varied_with_the_controllers_knowledge():
    assert here(deadbeat(), 3, vary=VARY, measured={"d": 0.0}).to_pandas()["cost"].max() < 1e-12


@pytest.mark.parametrize(
    ("mpc", "name"),
    [(deadbeat(), "weights.x"), (deadbeat, "weight"), (lambda w: {"mpc": deadbeat(w)}, "w")],
)
def test_every_point_of_a_grid_meets_the_same_plants(mpc, name):
    study = here(mpc, 3, vary=VARY, grid={name: [1, 10], "x": np.array([0.0, 2.0])})
    table = study.to_pandas()
    assert len(table) == 12 and (table.groupby("d").size() == 4).all()
    assert table["cost"].tolist() == pytest.approx(3 * table[name] * table["d"] ** 2)
    assert [study.rerun(k)["x"][0] for k in range(4)] == table["x"][:4].tolist() == [0, 2, 0, 2]
    assert "mean cost" in str(study)


def test_a_run_that_fails_is_a_row():
    """Past d = 0.3, the input cannot bring x = 1 + d back under its limit."""
    mpc = rc.MPC(integrator(bounds=(-0.3, 1)), 1, 2, rc.Track("x", 1), rc.Limit("x", upper=1))
    study = here(mpc, 12, steps=2, vary={"d": (0, 0.6)})
    table = study.to_pandas()
    bad = table["d"] > 0.3
    assert 0 < bad.sum() < 12 and (table["ok"] == ~bad).all() and (table["failures"] == bad).all()
    assert (table["cost"].isna() == bad).all() and (table["steps"] == 2 - bad).all()
    assert table["message"][bad].str.contains("upper limit on x").all()
    assert not study.rerun(int(bad.idxmax())).moves["ok"][-1]
    assert f"stopped early ({bad.sum()})" in str(study)


def test_the_users_own_errors_and_warnings_are_noted():
    def until(values):
        if values["d"] == 2:
            warnings.warn("that is large", RuntimeWarning, stacklevel=1)
        return 1 / (values["d"] - 1) > 0

    metrics = {"root": lambda run: {0: 5}[run["d"][0]]}
    table = here(deadbeat(), 1, grid={"d": [0, 1, 2]}, until=until, metrics=metrics).to_pandas()
    assert table["ok"].tolist() == [True, False, True] and table["root"].isna().tolist() == [0, 1, 1]
    assert table["message"][0] == "" and "ZeroDivisionError" in table["message"][1]
    assert "metric root failed" in table["message"][2] and "that is large" in table["message"][2]
    assert table["reached_at"].fillna(-1).tolist() == [-1, -1, 0]


def test_what_cannot_be_sent_runs_here_or_is_refused():
    lock = threading.Lock()
    options = {"vary": VARY, "seed": 1, "metrics": {"held": lambda run: lock.locked()}}
    with pytest.warns(RuntimeWarning, match="runs on one core"):
        assert rc.study(deadbeat(), 2, 2, **options).to_pandas()["held"].tolist() == [0, 0]
    with pytest.raises(TypeError, match=r"cannot be sent.*executor=1"):
        rc.study(deadbeat(), 2, 2, executor=2, **options)


def test_csv_keeps_every_digit_and_no_formula(tmp_path):
    study = here(
        lambda label: deadbeat(), 1, vary=VARY, grid={"label": ["=1+1", 2]}, metrics={"@a": lambda _: 1}
    )
    study.to_csv(tmp_path / "rows.csv")
    rows = list(csv.DictReader((tmp_path / "rows.csv").open()))
    assert [row["label"] for row in rows] == ["'=1+1", "2"] and "'@a" in rows[0]
    assert float(rows[0]["d"]) == study.to_pandas()["d"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be at least 1"),
        ({"runs": 10**12}, "runs in all must be from 1 to"),
        ({"steps": 2.5}, "steps must be a whole"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"mpc": "tank"}, "needs a controller"),
        ({"vary": {"D": (0, 1)}}, "Did you mean 'd'"),
        ({"vary": {"u": (0, 1)}}, "no parameter or state of the plant named 'u'"),
        ({"vary": {"d": (1, 0)}}, r"\(low, high\)"),
        ({"vary": {"d": (0, np.inf)}}, "range of d must be finite"),
        ({"vary": {"d": [1, 2, 3]}}, "use grid"),
        ({"vary": {"d": lambda rng: "a"}}, "value drawn for d"),
        ({"vary": VARY, "disturbances": {"d": lambda time: time}}, "d changes with time"),
        ({"vary": VARY, "grid": {"d": [1]}}, "d is set twice"),
        ({"grid": {"horizon": [1]}}, "arguments of a controller function"),
        ({"mpc": lambda d: deadbeat(), "vary": VARY, "grid": {"d": [1]}}, "d is set twice"),
        ({"grid": {"d": 1}}, "list of the values"),
        ({"grid": {"weights.x": [1, -1]}}, "must not be negative"),
        ({"metrics": {"cost": len}}, "column cost already"),
        ({"noise": {"y": 1}}, "no state named 'y'"),
        ({"nosie": {"x": 1}}, "Did you mean 'noise'"),
        ({"show": "y"}, "no variable named 'y'"),
        ({"executor": "dask"}, "executor must be"),
        ({"executor": 0}, "at least 1"),
    ],
)
def test_bad_settings_are_refused_before_any_run(options, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        rc.study(**{"mpc": deadbeat(), "runs": 2, "steps": 2, "store": tmp_path / "rows"} | options)
    assert not (tmp_path / "rows").exists()
