"""The benchmark harness, without its peers. No time is asserted."""

import json
from dataclasses import asdict, replace

import casadi as ca
import numpy as np
import pytest

from benchmarks import heater, report, timing
from benchmarks.__main__ import SECTIONS, main
from benchmarks.bench import Bench, Task
from benchmarks.environment import ROOT, PeerError, Peers
from benchmarks.exchange import Description, from_graph
from benchmarks.problems import PROBLEMS, describe
from benchmarks.results import Result, Table
from benchmarks.timing import Timing

SMALLEST = {
    "rti": "cart",
    "converged": "cart",
    "cold": "ldpe",
    "advanced": "ldpe",
    "adjoint": "chain57",
    "scaling": "cart",
    "estimation": "batch",
    "robust": "reactor",
    "bounds": "reactor",
    "fitting": "tclab",
    "studies": "tank",
}


@pytest.mark.parametrize("section", SECTIONS)
def test_a_section_runs_without_peers_and_its_results_can_be_shown_again(section, tmp_path, capsys):
    arguments = [section, "--only", SMALLEST[section], "--results", str(tmp_path)]
    assert main([*arguments, "--quick", "--no-peers"]) == 0
    shown = capsys.readouterr().out
    result = Result.load(tmp_path / f"{section}.json")
    rows = [row for table in result.tables for row in table.rows]
    assert {row.get("solver", "recede") for row in rows} == {"recede"}
    assert all(np.isfinite(value) for row in rows for value in row.values() if isinstance(value, float))
    assert "peers were left out" in report.markdown(result)
    assert main([*arguments, "--saved"]) == 0
    assert capsys.readouterr().out == shown != ""


def test_the_problem_that_the_peers_get_has_the_known_optimum():
    problem = Description(**json.loads(json.dumps(asdict(describe("cart", PROBLEMS["cart"].controller())))))
    of_state, of_input = from_graph(problem.state_residual), from_graph(problem.input_residual)
    opti = ca.Opti()
    x, u = opti.variable(4, problem.horizon + 1), opti.variable(1, problem.horizon)
    opti.minimize(ca.sumsqr(of_state(x[:, 1:])) + ca.sumsqr(of_input.map(problem.horizon)(u)))
    opti.subject_to([x[:, 0] == problem.guess["x"], x[:, 1:] == problem.rk4()(x[:, :-1], u)])
    opti.subject_to(opti.bounded(problem.lower[0], u, problem.upper[0]))
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    assert opti.solve().value(opti.f) == pytest.approx(232.44145, rel=1e-6)


def test_both_fits_find_the_values_behind_the_log():
    log = heater.simulated_log(600, "steps")
    values = heater.fit_by_recede(log)
    assert values == pytest.approx(heater.fit_by_scipy(log, "LSODA", 1e-8), rel=1e-4)
    assert values == pytest.approx(list(heater.TRUE.values()), rel=0.02)


OURS = Timing(setup=0.1, cold=1, passes=1, answers=[[0.0], [1.0], [2.0]], step=[9.0, 1.0, 1.0])
TASK = Task("plant", None, np.zeros((3, 1)), OURS, np.array([10.0]))


class ScriptedPeers:
    def run(self, peer, settings, *_):
        if not settings:
            raise PeerError("it crashed")
        return replace(OURS, **settings)


def race(settings):
    table = Table("Race", ["problem", "solver", "settings", "difference", "ratio", "goal"])
    table.rows += Bench(ScriptedPeers()).race(table, TASK, "peer", settings, goal=2)
    return report.markdown(Result([table], ""))


def test_a_peer_is_shown_at_its_fastest_setting_that_agrees():
    wrong = {"step": [1, 1, 1], "answers": [[0], [1], [2.1]]}
    text = race({"slow": {"step": [1, 5, 5]}, "wrong": wrong, "fast": {"step": [99, 3, 3]}, "broken": {}})
    assert "| plant | peer | fast | 0e+00 | 3.00 | ratio ≥ 2: met |" in text
    assert "peer on plant was not measured (broken): it crashed" in text


@pytest.mark.parametrize("answer", [2.1, np.nan])
def test_other_answers_never_meet_a_goal(answer):
    text = race({"wrong": {"step": [9, 9, 9], "answers": [[0], [1], [answer]]}})
    assert "MISMATCH" in text and "MISSED" in text


def test_a_peer_that_wins_is_named():
    assert "peer on plant is faster than recede" in race({"fast": {"step": [1, 0.5, 0.5]}})


def test_a_missing_peer_gets_a_note_and_no_row(tmp_path):
    peers = Peers(tmp_path / "peers", tmp_path, tmp_path / "log", str(tmp_path / "no-python"))
    table = Table("Race", [])
    assert Bench(peers).race(table, TASK, "acados", {"any": {}}) == []
    assert "not installed" in table.notes[0]


def test_rewriting_a_section_leaves_the_rest_of_the_page(tmp_path):
    page, result = tmp_path / "page.md", Result([Table("New", ["ratio"], [{"ratio": 2.0}])], "")
    page.write_bytes((ROOT / "docs" / "benchmarks.md").read_bytes())
    report.rewrite(page, dict.fromkeys(SECTIONS, result))
    before = page.read_text(encoding="utf-8")
    report.rewrite(page, {"cold": replace(result, conditions="Later.")})
    after = page.read_text(encoding="utf-8")
    assert before.count("**New**") == len(SECTIONS) and after != before
    assert after.replace("\n\nLater.", "") == before
    with pytest.raises(ValueError, match="no place"):
        report.rewrite(page, {"cold": result, "unknown": result})
    assert page.read_text(encoding="utf-8") == after


@pytest.mark.parametrize("text", ["", "[]", '{"format": 2}', '{"format": 1, "tables": [{}]}'])
def test_an_unusable_result_is_refused(text, tmp_path):
    (tmp_path / "rti.json").write_text(text)
    with pytest.raises(ValueError, match="Run its section again"):
        Result.load(tmp_path / "rti.json")


def test_a_slow_spell_of_the_machine_falls_on_all_who_take_turns(monkeypatch):
    now = [0.0]

    class Worker(timing.Contender):
        setup = 0.0

        def __init__(self, work):
            self.work = work

        def reset(self):
            pass

        def step(self, x):
            now[0] += self.work * (2 if now[0] < 60 else 1)

        def finish(self, answer):
            return np.zeros(1), {}

    for name in ("clock", "perf_counter"):
        monkeypatch.setattr(timing, name, lambda: now[0])
    quick, slow = timing.measure_in_turns([(Worker(work), np.zeros((2, 1))) for work in (1, 3)], 50)
    assert slow.median() / quick.median() == 3
