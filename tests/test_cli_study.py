"""`recede study`, and `--report`."""

import json
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from recede.cli.app import app

FILE = """
import recede as rc

m = rc.Model()
m.ode(m.state("x", 0.0), m.input("u", 0.0) + m.parameter("d", 0.0))

def controller(method=None, weight=1.0):
    return rc.MPC(m, 1, 2, rc.Track("x", 1, weight=weight), method=method)

scenario = {"steps": 3}
"""


@pytest.fixture
def recede(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("loop.py").write_text(FILE)
    return lambda line: CliRunner().invoke(app, line.split())


def test_a_study_is_tabled_stored_drawn_and_rerun(recede):
    line = (
        "study loop.py --runs 3 --vary d=-1:1 --grid weight=1,10 --grid x=0.5 --workers 1 --store rows --json"
    )
    result = json.loads(recede(f"{line} --save a.csv --plot a.png --report a.html").stdout)
    rows = result["runs"]
    assert [row["run"] for row in rows] == list(range(6)) and {row["x"] for row in rows} == {0.5}
    assert [row["cost"] for row in rows] == pytest.approx([3 * row["weight"] * row["d"] ** 2 for row in rows])
    assert (
        sorted(result["files"]) == sorted(path.name for path in Path().glob("a.*"))
        and len(result["files"]) == 3
    )
    assert json.loads(recede(line).stdout)["runs"] == rows  # timings and all, so none was repeated
    assert (
        json.loads(recede(f"{line} --rerun 5 --report b.html").stdout)["runs"]["run 5"]["cost"]
        == rows[5]["cost"]
    )
    assert "differs in: seed" in recede(f"{line} --rerun 5 --seed 7").stderr
    assert "loop.py, run 5" in Path("b.html").read_text()
    assert "differs in: steps" in recede(f"{line} --steps 4").stderr


def test_a_file_may_state_its_study_and_methods_make_a_grid(recede):
    own = "study = {'runs': 2, 'vary': {'d': lambda rng: 2.0}, 'metrics': {'end': lambda run: run['x'][-1]}}"
    Path("loop.py").write_text(FILE + own)
    rows = json.loads(recede("study loop.py -m sqp,rti --workers 1 --json").stdout)["runs"]
    assert [(row["method"], row["end"]) for row in rows] == [
        ("sqp", pytest.approx(3)),
        ("rti", pytest.approx(3)),
    ] * 2
    assert "mean cost" in recede("study loop.py -m sqp,rti --workers 1").stdout


def test_the_exit_code_tells_when_every_run_failed(recede):
    Path("loop.py").write_text(FILE + "scenario['until'] = lambda values: 1 / 0")
    result = recede("study loop.py --runs 2 --vary d=0:1 --workers 1")
    assert result.exit_code == 1 and "2 failed" in result.stderr and "ZeroDivisionError" in result.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "would be the same"),
        ("--vary d=1", "NAME=LOW:HIGH"),
        ("--vary e=0:1", "no parameter or state"),
        ("--vary d=0:1 --report a.txt", "--report needs"),
        ("--vary d=0:1 --save a.npz", "ends in .csv"),
        ("--vary d=0:1 --save a.csv --store a.csv", "file of its own"),
        ("--vary d=0:1 --store loop.py", "not a study that recede"),
        ("--vary d=0:1 --rerun 100", "from 0 to 99"),
        ("--grid weight=1,2 -m rti", "does not go with"),
    ],
)
def test_mistakes_get_one_message(recede, options, message):
    result = recede(f"study loop.py {options}")
    assert result.exit_code == 2 and message in result.stderr and not result.stdout


def test_run_and_fit_write_reports(recede):
    assert json.loads(recede("run loop.py -m sqp,rti --report run.html --json").stdout)["files"] == [
        "run.html"
    ]
    assert '"label":"rti"' in Path("run.html").read_text()
    Path("log.csv").write_text("time,u,x\n0,0,0\n1,0,1.25\n2,0,2.5\n3,0,3.75\n")
    assert "Wrote fit.html" in recede("fit loop.py log.csv --report fit.html").stdout
    assert ">1.25</td>" in Path("fit.html").read_text()


def test_a_controller_with_scenarios_can_be_checked_and_studied(recede):
    Path("loop.py").write_text(FILE.replace("method=method", "scenarios=rc.Scenarios({'d': [-1, 1]})"))
    assert recede("check loop.py").exit_code == 0
    (row,) = json.loads(recede("study loop.py --grid d=0.5 --workers 1 --json").stdout)["runs"]
    assert row["cost"] == pytest.approx(0.75)


def test_a_file_may_have_its_own_controller_and_a_batch_time(recede):
    own = """
class Steady:
    mpc = controller()

    def step(self, x, time, parameters):
        return {"u": 0.4}

controller = Steady()
scenario = {"steps": 9, "until": {"x": 1}}
"""
    Path("loop.py").write_text(FILE + own)
    assert json.loads(recede("run loop.py --json").stdout)["runs"]["Steady"]["reached_at"] == pytest.approx(
        2.5
    )
    (row,) = json.loads(recede("study loop.py --grid d=0.1 --workers 1 --json").stdout)["runs"]
    assert row["reached_at"] == pytest.approx(2) and recede("check loop.py").exit_code == 0
    assert "until met at" in recede("run loop.py").stdout
    assert "controller(method)" in recede("run loop.py -m rti").stderr
