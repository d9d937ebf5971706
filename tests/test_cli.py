import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import recede as rc
from recede.cases import CASES
from recede.cli.app import app

MODEL = """
import recede as rc
print("chatter")
m = rc.Model()
x, u = m.state("x", 1.0, unit="[/bold]"), m.input("u", 0.0, bounds=(-1.25, 1.25))
m.ode(x, m.parameter("gain", 1.0) * u + m.parameter("d", 0.0))
def make(**options):
    return rc.MPC(m, dt=1, horizon=1, cost=rc.Track("x", 0), **options)
"""
HALVING = "scenario = {'steps': 2, 'plant': m.replace(gain=0.5)}\n"  # x is 1, 1/2, 1/4
KICKED = "scenario = {'steps': 5, 'disturbances': {'d': rc.Schedule({0: 0, 1: 3, 2: 0})}}\n"


@pytest.fixture
def recede(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(command, file=None):
        if file is not None:
            Path("mine.py").write_text(file, encoding="utf-8")
        return CliRunner().invoke(app, shlex.split(command), catch_exceptions=False, env={"COLUMNS": "200"})

    return call


def parsed(result, code=0):
    assert result.exit_code == code, result.output
    return json.loads(result.stdout)


def test_list_names_every_case(recede):
    assert all(name in recede("list").stdout for name in CASES)
    assert list(parsed(recede("list --json"))["cases"]) == list(CASES)


@pytest.mark.parametrize(
    "definition",
    [
        "anything = make()",
        "other, mpc = make(limits=rc.Limit('u', lower=-0.1)), make()",
        "def controller(): return make()",
        "def controller(method): return make(method=method)",
    ],
)
@pytest.mark.parametrize("option", ["", "--method rti"])
def test_the_ways_to_define_a_controller(recede, definition, option):
    result = recede(f"run mine.py --json {option}", MODEL + HALVING + definition)
    ((label, run),) = parsed(result)["runs"].items()
    assert label == "rti" or not option
    assert run["cost"] == pytest.approx(1 / 4 + 1 / 16) and run["final"]["x"] == pytest.approx(0.25)
    assert run["ok"] and "chatter" in result.stderr


def test_methods_are_compared_on_the_same_noise(recede):
    file = MODEL + "mpc = make()\ndef scenario(): return {'noise': {'x': 0.1}}"
    report = parsed(recede("run mine.py -m sqp,RTI -m ipopt --json --plot all.svg --save run.npz", file))
    assert report["files"] == ["run-sqp.npz", "run-rti.npz", "run-ipopt.npz", "all.svg"]
    runs = [rc.load_run(name) for name in report["files"][:3]]
    assert len(runs[0].time) == 4 and np.ptp(runs[0]["x"][1:]) > 0.01
    np.testing.assert_allclose([run["x"] for run in runs], [runs[0]["x"]] * 3, atol=1e-3)
    assert "ipopt" in Path("all.svg").read_text()


def test_several_controllers_and_variants_are_compared(recede):
    two = "quick, slow = make(), make(limits=rc.Limit('u', lower=-0.25))\nsteps = 1"
    runs = parsed(recede("run mine.py --json", MODEL + two))["runs"]
    assert {label: run["final"]["x"] for label, run in runs.items()} == pytest.approx(
        {"quick": 0, "slow": 0.75}
    )
    variants = MODEL + "mpc = make()\nvariants = {'usual': None, 'fast': rc.RTI()}"
    assert list(parsed(recede("run mine.py --json --compare", variants))["runs"]) == ["usual", "fast"]
    assert list(parsed(recede("run mine.py --json -m fast"))["runs"]) == ["fast"]


def test_a_variant_changes_the_scenario_and_one_that_stops_is_a_row(recede):
    variants = """
mpc = make()
variants = {
    "calm": {"disturbances": {}},
    "tight": lambda: {"mpc": make(limits=rc.Limit("x", upper=1.5))},
    "stored": rc.RTI("frozen", refresh_every=4),
}
"""
    runs = parsed(recede("run mine.py --compare --json", MODEL + KICKED + variants))["runs"]
    assert [run["cost"] for run in runs.values()] == pytest.approx([0, 9, 9 + 1.75**2 + 0.5**2], abs=1e-9)
    assert [run["refreshed"] for run in runs.values()] == [None, None, 2 / 5]
    assert [run["ok"] for run in runs.values()] == [True, False, True]
    assert runs["tight"]["violation"] == pytest.approx(1.5) and "upper limit" in runs["tight"]["error"]
    result = recede("run mine.py --compare --plot all.svg")
    rows = {line.split()[0]: line for line in result.stdout.splitlines()}
    assert "stopped after 2 steps" in rows["tight"] and "40%" in rows["stored"]
    assert "tight" in Path("all.svg").read_text()
    assert recede("run mine.py -m calm,tight").exit_code == 1


def test_every_method_is_compared_that_suits_the_cost(recede):
    runs = parsed(recede("run mine.py --compare --json", MODEL + HALVING + "mpc = make()"))["runs"]
    assert list(runs) == parsed(recede("list --json"))["methods"]
    assert [run["final"]["x"] for run in runs.values()] == pytest.approx([0.25] * len(runs), abs=1e-6)
    result = recede("run mine.py --compare --json", MODEL + "mpc = rc.MPC(m, 1, 1, rc.Minimize(x**2))")
    assert "interior-point" in parsed(result)["runs"] and "rti is left out" in result.stderr


def test_variants_may_bring_estimators_and_need_no_controller(recede):
    file = """
def watching(prior):
    return {"estimator": rc.EKF(m, 1, {"x": 1.0}, {}, {"x": prior})}
scenario = {"steps": 2, "x0": {"x": 5.0}, "noise": {}}
variants = {"wide, prior": watching(1.0), "narrow": watching(1e-6)}
"""
    runs = parsed(recede("run mine.py --compare --json", MODEL + file))["runs"]
    assert [run["estimates"]["x"] for run in runs.values()] == pytest.approx([(1 + 3 * 5) / 4, 1])
    assert runs["narrow"]["cost"] is None and runs["narrow"]["final"]["x"] == 5
    assert "estimated x ([/bold]) 4" in " ".join(recede("run mine.py -m 'wide, prior'").stdout.split())
    assert "last x" in recede("run mine.py --compare").stdout
    controlled = parsed(recede("run mine.py -m narrow --json", MODEL + file + "mpc = make()"))["runs"]
    assert controlled["narrow"]["final"]["x"] == pytest.approx(4)  # It believes that one move has sufficed.


def test_options_replace_the_scenario_and_the_table_keeps_units_as_text(recede):
    result = recede("run mine.py --steps 1 --delay 0.5 --save run.csv", MODEL + HALVING + "mpc = make()")
    rows = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert {"steps 1", "cost 0.5625", "final x ([/bold]) 0.75", "Wrote run.csv"} <= set(rows)
    assert len(Path("run.csv").read_text().splitlines()) == 3


def test_a_run_that_stops_reports_what_it_did_and_fails(recede):
    file = MODEL + KICKED + "mpc = make(limits=rc.Limit('x', upper=1.5))"
    result = recede("run mine.py --json --plot part.png", file)
    (run,) = parsed(result, code=1)["runs"].values()
    assert (run["ok"], run["steps"], run["violations"]) == (False, 2, {"x": pytest.approx(1.5)})
    assert "stopped at time 2" in result.stderr and Path("part.png").exists()
    result = recede("run mine.py --json", file.replace("make(limits", "make(on_failure='fallback', limits"))
    (run,) = parsed(result)["runs"].values()
    assert run["steps"] == 5 and run["failures"] > 0 and "fallback, first at time 2" in result.stderr


@pytest.mark.parametrize(
    ("command", "file", "message"),
    [
        ("run cartpole", None, "Did you mean 'cart-pole'"),
        ("run absent.py", None, "no file absent.py"),
        ("check .", None, "is a folder"),
        ("run mine.py", "a = 1", "defines no Model"),
        ("run mine.py", MODEL, "defines no controller"),
        ("run mine.py", "a = (", "mine.py, line 1"),
        ("run mine.py", "import sys\nsys.exit(0)", "exits when it is read"),
        ("check mine.py", "a = 1\nb = c[0]", "line 2: NameError"),
        ("run mine.py", MODEL + "def controller(): return make(limits=rc.Limit('y', 0))", "named 'y'"),
        ("run mine.py", MODEL + "def controller(): make()", "must return an MPC"),
        ("run mine.py", MODEL + "mpc = make()\nscenario = {'step': 3}", "Did you mean 'steps'"),
        ("run mine.py", MODEL + "mpc = make()\nscenario = {'steps': 'ten'}", "whole number"),
        ("run mine.py", MODEL + "mpc = make()\nscenario = 3", "scenario must be a dict"),
        ("run mine.py", MODEL + "mpc = make()\nshow = ['X']", "Did you mean 'x'"),
        ("check mine.py", MODEL + "m.algebraic('z')\nm.equation(x - 1)", "z"),
        ("run mine.py --compare", MODEL + "mpc = make()\nvariants = {'a': {'step': 3}}", "mean 'steps'"),
        ("run mine.py --compare", MODEL + "mpc = make()\nvariants = {'a': 'rti'}", "method must be"),
        ("run cart-pole -m newton", None, "sqp, rti, frozen, auto, interior-point, advanced-step"),
        ("run cart-pole --delay soon", None, '"measured"'),
        ("run cart-pole --steps 0", None, "--steps"),
        ("run cart-pole --plot a.doc", None, ".png"),
        ("run cart-pole --save nowhere/a.npz", None, "no folder nowhere"),
    ],
)
def test_a_mistake_gives_one_message_and_code_2(recede, command, file, message):
    result = recede(f"{command} --json", file)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize(
    "command", ["run run.npz", "check run", "fit run.csv mine.py", "study run.npz", "live run.csv mine.py"]
)
def test_a_data_file_is_not_run_as_a_program(recede, command):
    parsed(recede("run mine.py --steps 1 --save run.npz --json", MODEL + "mpc = make()"))
    rc.load_run("run.npz").save("run")
    rc.load_run("run.npz").to_csv("run.csv")
    result = recede(command)
    assert result.exit_code == 2 and f"{command.split()[1]} is not a Python file" in result.stderr


def test_check_finds_the_time_scales_behind_an_algebraic_equation(recede):
    file = """
import recede as rc
def model():
    m = rc.Model()
    a, b, z = m.state("a", 1e5), m.state("b", 3.0, bounds=(0, 2)), m.algebraic("z")
    m.ode(a, -z)
    m.ode(b, 0.5 * b)
    m.equation(z - 2000 * a)
    return m
"""
    report = parsed(recede("check mine.py --json", file))["checks"]["model"]
    assert report["sizes"] == {"states": 2, "algebraic": 1, "inputs": 0, "parameters": 0}
    expected = {"fastest": 2000, "slowest": 0.5, "ratio": 4000, "unstable": 1, "integrating": 0}
    assert report["index"] == 1 and report["stiffness"] == pytest.approx(expected)
    assert report["scaling"]["largest"]["name"] == "z" and "outside the bounds for b" in report["warnings"][0]
    assert "stiff: ratio 4e+03" in recede("check mine.py").stdout


@pytest.mark.parametrize(
    ("scheme", "growth", "warned"), [("Radau(1)", 1 / 2, True), ("Radau(3)", 39 / 106, False)]
)
def test_check_measures_the_discretization_error(recede, scheme, growth, warned):
    # One step of x' = -x multiplies by the scheme's Pade approximant of exp(-1).
    file = f"""
import recede as rc
m = rc.Model()
x, u = m.state("x", 1.0), m.input("u", 0.0)
m.ode(x, u - x)
mpc = rc.MPC(m, dt=1, horizon=3, cost=rc.Track("u", 0), discretization=rc.{scheme}, method=rc.RTI())
"""
    report = parsed(recede("check mine.py --json", file))["checks"]["controller"]
    assert report["discretization"]["error"] == pytest.approx(abs(growth - np.exp(-1)), rel=1e-3)
    assert bool(report["warnings"]) == warned


def test_check_fails_when_the_first_solve_does(recede):
    result = recede("check mine.py", MODEL + "mpc = make(limits=rc.Limit('x', upper=-1))")
    assert result.exit_code == 1 and "The first solve failed" in result.stdout


@pytest.mark.parametrize("name", CASES)
def test_every_case_runs(recede, name):
    variant = "".join(f"-m '{label}'" for label in list(CASES[name].variants)[-1:])
    (run,) = parsed(recede(f"run {name} --steps 2 --json {variant}"))["runs"].values()
    assert run["ok"] and list(run["final"]) == list(CASES[name].show)
    assert all(np.isfinite(value).all() for value in run["final"].values())


def test_some_cases_compare_their_variants_unasked(recede):
    runs = parsed(recede("run batch-reactor --steps 2 --json"))["runs"]
    assert list(runs) == list(CASES["batch-reactor"].variants)


def test_python_dash_m_prints_nothing_but_json(tmp_path):
    (tmp_path / "beside.py").write_text(MODEL)
    (tmp_path / "mine.py").write_text("from beside import *\nmpc = make(method=rc.Ipopt())")
    command = [sys.executable, "-m", "recede", "run", str(tmp_path / "mine.py"), "--json"]
    assert json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["runs"]["ipopt"]["ok"]
