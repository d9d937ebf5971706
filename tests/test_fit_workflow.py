"""From a file to a result, by the command and by the tutorial."""

import json
import re
import sys
from pathlib import Path

import pytest
from logged_plants import measured
from typer.testing import CliRunner

from recede.cli.app import app

ROOT = Path(__file__).parent.parent
SIMULATED = ROOT / "examples" / "tclab_log.csv"
MODEL = """
import recede as rc
print("chatter")
m = rc.Model()
m.ode(m.state("x", 0.0), m.parameter("gain", 1.0) * m.input("u", 0.0))
"""


@pytest.fixture
def recede_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(MODEL)
    Path("log.csv").write_text("Zeit;U;Level\n0;1;0\n1;2;2,5\n2;1;Bad\n2;1;Bad\n3;0;10\n")
    return lambda *words: CliRunner().invoke(app, ["fit", *map(str, words)], catch_exceptions=False)


def test_the_command_recovers_the_values_behind_the_simulated_log(recede_fit):
    options = "-p Ua,Ub -p CpH,CpS -c Q=Q1 -c Ts=T1 --plot fit.png --json"
    result = json.loads(recede_fit(ROOT / "examples" / "tclab.py", SIMULATED, *options.split()).stdout)
    assert abs(result["values"]["Ua"] - 0.045) < 3 * result["std"]["Ua"]
    assert result["rmse"]["Ts"] == pytest.approx(0.15, rel=0.05)
    assert (result["rank"], result["undetermined"], result["std"]["Ub"]) == (3, [["Ub", "CpH", "CpS"]], None)
    assert Path(*result["files"]).read_bytes().startswith(b"\x89PNG")


def test_the_command_prints_a_table_and_its_warnings(recede_fit):
    result = recede_fit("mine.py", "log.csv", "-c", "x=level", "--read", "repeated=last")
    assert re.search(r"gain +2\.5 ", result.stdout) and "chatter" not in result.stdout
    assert "2 'Bad'" in result.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("log.csv -c x=Level", "Row 5, column 'Zeit'"),
        ("log.csv -c x=Level", "write --dt NUMBER or --read repeated=VALUE."),
        ("log.csv --dt 1", "no readings"),
        ("log.csv --dt 1", "write --column NAME=HEADER."),
        ("log.csv -c X=Level", "Did you mean 'x'"),
        ("log.csv --read repeat=last", "Did you mean 'repeated'"),
        ("none.csv", "none.csv"),
        ("log.csv --plot mine.py", "--plot"),
    ],
)
def test_the_command_explains_bad_input(recede_fit, words, message):
    result = recede_fit("mine.py", *words.split())
    assert (result.exit_code, result.stdout) == (2, "") and message in result.stderr


@pytest.mark.parametrize(
    ("name", "power", "temperature", "rmse"),
    [
        (None, "Q1", "T1", 0.2),
        ("tclab_sine_test_5min_period.csv", "Q1", "T1", 0.27),
        ("tclab_two_heater_steps.csv", "Heater 1", "Temperature 1", 1.0),
    ],
)
def test_the_tutorial_ends_without_offset_on_any_log(tmp_path, monkeypatch, name, power, temperature, rmse):
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    code = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    assert len(code.splitlines()) < 40
    code = code.replace('"examples/tclab_log.csv"', repr(str(measured(name) if name else SIMULATED)))
    monkeypatch.chdir(tmp_path)
    exec(code.replace('"Q1"', repr(power)).replace('"T1"', repr(temperature)), names := {})
    assert names["fit"].rmse["Ts"] < rmse
    assert names["run"]["Ts"][-50:].mean() == pytest.approx(50, abs=0.1)
