"""Reading, exporting, saving and plotting a run."""

import csv
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import recede as rc
from recede.loop.plot import plot_runs

ODD = r"=a/b $\x$ °C"


@pytest.fixture(scope="module")
def run():
    m = rc.Model()
    h, c = m.state("h", 0.0, unit="m"), m.state("c", np.arange(6.0), unit="$/kg$")
    q = m.input("q", 0.0, bounds=(-1, 1))
    m.ode(h, q + m.parameter("d", 0.0))
    m.ode(c, q - c)
    m.output(ODD, 2 * h)
    cost = [
        rc.Track("h", rc.Schedule({0: 0.5, 2: 0.8})),
        rc.Track(c[4], 1, weight=1e-3),
        rc.Track(h * q, 0, 1e-3),
    ]
    limits = [rc.Limit("h", lower=-50, upper=rc.Schedule({0: 1, 5: 0.9}))]
    mpc = rc.MPC(m, dt=1, horizon=3, cost=cost, limits=limits, on_failure="fallback")
    kick = {"d": rc.Schedule({0: 0, 2: 2.5, 3: -1.5, 4: 0})}
    return rc.simulate(mpc, 6, disturbances=kick, noise={"h": 0.01}, seed=0, delay=0.25, time_unit=60)


def test_values_are_read_by_name(run):
    assert run["c"].shape == (7, 6) and np.array_equal(run["c[-2]"], run["c"][:, 4])
    assert "h" in run and "w" not in run and all(len(values) == 7 for values in dict(run).values())
    assert np.isnan(run.setpoints["c"]).all(axis=0).tolist() == [True] * 4 + [False, True]
    assert repr(run).startswith("<Run: 6 steps from time 0 to 6")
    with pytest.raises(KeyError, match="Did you mean 'h'"):
        run["H"]
    with pytest.raises(ValueError, match="c has 6 elements"):
        run["c[6]"]


def test_the_columns_of_the_moves_make_a_table_and_cannot_be_replaced(run):
    run.moves["time"] = None
    assert pd.DataFrame(run.moves)["time"].tolist() == [0, 1, 2, 3, 4, 5]


def test_the_table_has_a_row_per_instant(run):
    table = run.to_pandas()
    assert table.index.tolist() == run.time.tolist() and table.attrs["units"]["h"] == "m"
    assert table["c[5]"].tolist() == run["c"][:, 5].tolist()
    assert table["setpoint.h"].tolist() == [0.5] * 2 + [0.8] * 5
    assert table["upper.h"].tolist() == [1] * 5 + [0.9] * 2 and "lower.h" not in table
    assert table["run.cost"].iloc[-1] == pytest.approx(run.cost)
    assert (~table["move.ok"]).sum() == run.failures > 0 and table["move.ok"].iloc[-1] is pd.NA


def test_csv_keeps_every_digit_and_no_formula(run, tmp_path):
    run.to_csv(tmp_path / "run.csv")
    with open(tmp_path / "run.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["'" + ODD]) for row in rows] == (2 * run["h"]).tolist()
    assert [float(row["time"]) for row in rows] == run.time.tolist()


@pytest.mark.parametrize("name", ["run.npz", "no ending"])
def test_a_saved_run_comes_back_whole(run, tmp_path, name):
    run.save(tmp_path / name)
    for back in (rc.load_run(str(tmp_path / name)), pickle.loads(pickle.dumps(run))):
        pd.testing.assert_frame_equal(back.to_pandas(), run.to_pandas(), check_exact=True)
        assert (back.cost, back.violations, back.units) == (run.cost, run.violations, run.units)
        assert len(back.plot(path=tmp_path / "back.svg").axes) == 5


def rewritten(run, path, change):
    run.save(path)
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays.pop("header")))
    change(header, arrays)
    np.savez(path, header=json.dumps(header), **arrays)
    return path


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, arrays: header.update(version=2), "version 2.*Upgrade"),
        (lambda header, arrays: header.update(format="other"), "not a run"),
        (lambda header, arrays: header["notes"].pop("show"), "damaged.*'show' is missing"),
        (lambda header, arrays: arrays.pop("values_0"), "damaged"),
        (lambda header, arrays: arrays.update(values_0=np.zeros(3)), "h should have 7 rows"),
        (lambda header, arrays: arrays.update(values_0=np.array([None] * 7)), "damaged"),
    ],
)
def test_a_changed_file_is_refused(run, tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        rc.load_run(rewritten(run, tmp_path / "run.npz", change))


def test_columns_that_a_later_version_adds_are_kept(run, tmp_path):
    def extend(header, arrays):
        arrays["new"] = np.arange(6)
        header["groups"]["moves"]["refreshes"] = "new"
        header["groups"]["estimates"] = {"h": "values_0"}

    table = rc.load_run(rewritten(run, tmp_path / "run.npz", extend)).to_pandas()
    assert table["move.refreshes"].dropna().tolist() == list(range(6))


def test_a_cut_or_foreign_file_is_refused_by_name(run, tmp_path):
    path = tmp_path / "run.npz"
    run.save(path)
    whole = path.read_bytes()
    np.savez(path, a=[1])
    for content in (
        b"",
        b"time,h\n0,1\n",
        path.read_bytes(),
        whole[:10],
        whole[: len(whole) // 2],
        whole[:-30],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"run\.npz is (empty|not a run|damaged)"):
            rc.load_run(path)


def test_the_default_plot_shows_the_story(run, tmp_path):
    figure = run.plot(path=tmp_path / "run.png")
    panels = {axes.get_ylabel(): axes for axes in figure.axes}
    assert list(panels) == ["h (m)", "c[4] ($/kg$)", "h*q", "q", "d"]
    curves = [line.get_ydata().tolist() for line in panels["h (m)"].lines]
    assert run["h"].tolist() in curves and run.setpoints["h"].tolist() in curves
    assert [1] * 5 + [0.9] * 2 in curves and panels["h (m)"].get_ylim()[0] > -10
    failed, steps = panels["q"].lines[:2]
    assert failed.get_xdata().tolist() == run.moves["time"][~run.moves["ok"]].tolist()
    assert steps.get_drawstyle() == "steps-post" and steps.get_xdata()[:3].tolist() == [0, 0.25, 1.25]
    assert panels["d"].get_xlabel() == "time (min)"
    legend = {text.get_text() for text in figure.legends[0].get_texts()}
    assert legend == {"reading", "failed solve", "set point", "limit"}
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_names_and_labels_are_drawn_as_they_are(run, tmp_path):
    figure = plot_runs({"_a": run, r"$\b$": run}, [ODD, "c"], tmp_path / "run.png", title=r"$\c$")
    assert [axes.get_ylabel() for axes in figure.axes] == [ODD, "c ($/kg$)"]
    assert [text.get_text() for text in figure.legends[0].get_texts()][:2] == ["_a", r"$\b$"]


@pytest.mark.parametrize(("names", "message"), [("hh", "Did you mean"), ([], "empty"), ("a.png", "path=")])
def test_a_bad_choice_of_panels_is_refused(run, names, message):
    with pytest.raises(ValueError, match=message):
        run.plot(names)


def test_plots_and_tables_are_loaded_only_when_used():
    code = "import sys, recede; print(*{'matplotlib', 'pandas', 'rich', 'typer'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""
