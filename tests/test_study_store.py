"""Interrupting and resuming a study."""

import json
import sys

import casadi as ca
import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats
from small_plants import integrator
from studied_plants import deadbeat, results

import recede as rc
from recede.studies.fingerprint import fingerprint


def run(store, **changes):
    """Returns the study, and how many runs it had to simulate."""
    done = []
    options = {
        "mpc": deadbeat(),
        "runs": 5,
        "steps": 3,
        "vary": {"d": stats.norm(0, 0.1)},
        "noise": {"x": 0.1},
    }
    options |= {"seed": 1, "executor": 1, "store": store, "progress": done.append}
    return rc.study(**options | changes), len(done)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "rows.jsonl"
    return run(path)[0], path.read_bytes()


def assert_same(study, other):
    assert_frame_equal(results(study), results(other), check_exact=True)
    (one,), (two,) = study._envelopes, other._envelopes
    for part in (lambda e: e.low, lambda e: e.high, lambda e: e.guides, lambda e: e.quantiles()):
        np.testing.assert_array_equal(part(one), part(two))


def test_an_interrupted_study_resumes_and_can_grow(whole, tmp_path):
    def interrupt(done):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match="2 of 4 runs are in"):
        run(tmp_path / "rows", runs=4, progress=interrupt)
    np.random.random()  # SciPy's distributions hold this generator, which is no setting.
    assert run(tmp_path / "rows", runs=4, seed=None)[1] == 2
    study, simulated = run(tmp_path / "rows")
    assert simulated == 1
    assert_same(study, whole[0])
    assert len(run(tmp_path / "rows", runs=2)[0]) == 2 and run(tmp_path / "rows")[1] == 0


@pytest.mark.parametrize(
    ("change", "repeated"),
    [
        (lambda text: text[:-40], 1),
        (lambda text: text[:-1], 0),
        (lambda text: text.split(b"\n")[0], 5),
        (lambda text: b"", 5),
        (lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n\r\n"), 0),
        (lambda text: text + text.splitlines(keepends=True)[2], 0),
    ],
    ids=["torn", "no last newline", "header alone", "empty", "saved on Windows", "a run twice"],
)
def test_a_file_that_was_cut_or_saved_again_resumes(whole, change, repeated, tmp_path):
    (tmp_path / "rows").write_bytes(change(whole[1]))
    for expected in (repeated, 0):
        study, simulated = run(tmp_path / "rows")
        assert simulated == expected
        assert_same(study, whole[0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 2}, r"seed \(it was 1\)"),
        ({"steps": 4}, "steps"),
        ({"vary": {"d": stats.norm(0, 0.2)}}, "vary"),
        ({"noise": {"x": rc.Bounded(0.1)}}, "noise"),
        ({"x0": {"x": 0.1}}, "x0"),
        ({"plant": integrator()}, "plant"),
        ({"mpc": deadbeat(weight=2)}, "mpc"),
        ({"mpc": deadbeat(method=rc.RTI())}, "mpc"),
        ({"mpc": rc.MPC(integrator(), 1, 2, rc.Track("x", lambda time: 1.5))}, "mpc"),
        ({"metrics": {"one": lambda run: 1}}, "metrics"),
    ],
)
def test_other_settings_are_refused_by_name(whole, changes, message, tmp_path):
    (tmp_path / "rows").write_bytes(whole[1])
    with pytest.raises(ValueError, match=f"differs in: {message}\\. "):
        run(tmp_path / "rows", **changes)
    assert (tmp_path / "rows").read_bytes() == whole[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: b"time,h\n0,1", "not a study that recede"),
        (lambda text: b"\xff\xfe\x00", "not a study that recede"),
        (lambda text: text.replace(b'"version": 1', b'"version": 2'), "Upgrade recede"),
        (lambda text: text.replace(b'"Python": "3', b'"Python": "2'), r"begun under Python 2\.\d+, so"),
        (lambda text: 2 * text, "second study from line 7"),
        (lambda text: text.replace(b'{"run": 1, ', b"", 1), "damaged in line 3"),
        (lambda text: text.replace(b'"ok": true', b'"ok": "no"', 1), "damaged in line 2"),
        (lambda text: text.replace(b'"curves": "', b'"curves": "AAAA', 1), "damaged in line 2"),
    ],
)
def test_a_foreign_newer_or_damaged_file_is_left_alone(whole, change, message, tmp_path):
    (tmp_path / "rows").write_bytes(content := change(whole[1]))
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "rows")
    assert (tmp_path / "rows").read_bytes() == content


def test_the_file_is_json_lines(whole):
    header, *runs = (json.loads(line, parse_constant=pytest.fail) for line in whole[1].splitlines())
    assert (header["format"], header["version"], header["seed"]) == ("recede study", 1, 1)
    assert [each["row"]["cost"] for each in runs] == whole[0].to_pandas()["cost"].tolist()


def defined(source):
    names = {}
    exec(source, names)
    return names["f"]


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda t: t + {}",
        "a = {}\nf = lambda t: [a for _ in t]",
        "f = lambda t, a={}: a",
        "f = (lambda a: lambda t: a)({})",
        "def g(t): return g(t) + {}\nf = lambda t: g(t)",
        "import functools\nf = functools.partial(max, {})",
        "class C:\n  a = {}\n  def step(self): return self.a\nf = C()",
        "class C:\n  def step(self): return {}\nf = C().step",
        "class C:\n  _a = {}\n  def step(self): return self._a\nf = C()",
        "class B:\n  a = {}\n  def step(self): return self.a\nclass C(B): pass\nf = C()",
        "__name__ = '__main__'\nclass Settings:\n  a = {}\nf = lambda t: Settings.a",
        "class C:\n  def step(self): pass\n  @property\n  def _a(self): return {}\nf = C()",
        "class C:\n  def step(self): pass\n  @staticmethod\n  def a(): return {}\nf = C()",
        "class C:\n  def step(self): pass\n  @classmethod\n  def a(cls): return {}\nf = C()",
        "import functools\n@functools.cache\ndef f(t): return {}",
        "from scipy import stats\nf = stats.rv_discrete(values=([0, {}], [0.5, 0.5]))()",
        "import casadi\nf = casadi.SX.sym('x') * 1.00000000000{}",
        "import casadi\nf = casadi.MX.sym('x') * 1.00000000000{}",
        "import casadi\nf = casadi.interpolant('f', 'linear', [[0, 1]], [0, {}])",
        "import numpy\nf = numpy.poly1d([1, {}])",
        "from scipy.interpolate import interp1d\nf = interp1d([0, 1], [0, {}])",
        "import pandas\ntable = pandas.DataFrame(dict(a=[0, {}]))\nf = lambda t: table.a[t]",
        "import dataclasses\n@dataclasses.dataclass\nclass C:\n  a: int = 0\nf = C()\nf.b = {}",
    ],
)
def test_a_setting_is_what_it_computes_with_and_not_where_it_stands(source):
    one = fingerprint(defined(source.format(1)))
    assert one == fingerprint(defined("\n\n" + source.format(1))) != fingerprint(defined(source.format(2)))


def test_a_models_equations_count_and_a_controllers_timings_do_not():
    def used(gain):
        m = rc.Model()
        m.ode(m.state("x", 0.0), gain * m.input("u", 0.0))
        mpc, mhe = rc.MPC(m, 1, 2, rc.Track("x", 1)), rc.MHE(m, 1, {"x": 0.1}, {"x": 0.1}, {"x": 1}, 2)
        mpc.step(mhe.step({"x": 0.1}))
        return [fingerprint(each) for each in (m, mpc, mhe)]

    assert used(2.0) == used(2.0) and not set(used(2.0)) & set(used(2.0 + 1e-12))


def test_a_store_loads_without_its_code_and_stays_as_it_is(tmp_path):
    path = tmp_path / "rows"
    study, _ = run(
        path, runs=2, grid={"weight": [1, 2.5]}, mpc=deadbeat, metrics={"first": lambda r: r["u"][0]}
    )
    torn = path.read_bytes().replace(b'"recede": "', b'"recede": "0.0.') + b'{"ru'
    path.write_bytes(torn)
    loaded = rc.load_study(path)
    assert_frame_equal(loaded.to_pandas(), study.to_pandas(), check_exact=True)
    assert str(loaded) == str(study) and path.read_bytes() == torn
    for name, each in (("loaded", loaded), ("made", study)):
        each.report(tmp_path / f"{name}.html")
    assert (tmp_path / "loaded.html").read_bytes() == (tmp_path / "made.html").read_bytes()
    with pytest.raises(ValueError, match="no controller"):
        loaded.rerun(0)


def test_casadis_printing_is_no_setting():
    expression = ca.SX.sym("x") / 3 + 0.123456789
    before, digits = fingerprint([expression, deadbeat()]), ca.SX.get_precision()
    ca.SX.set_precision(3)
    try:
        assert fingerprint([expression, deadbeat()]) == before
    finally:
        ca.SX.set_precision(digits)


def test_values_keep_their_names_when_vary_is_reordered(tmp_path):
    run(tmp_path / "rows", runs=2, vary={"d": (0, 0.1), "x": (5, 6)})
    resumed, simulated = run(tmp_path / "rows", runs=3, vary={"x": (5, 6), "d": (0, 0.1)})
    for table in (resumed.to_pandas(), rc.load_study(tmp_path / "rows").to_pandas()):
        assert simulated == 1 and table["d"].between(0, 0.1).all() and table["x"].between(5, 6).all()


def test_a_row_has_the_value_that_was_simulated_even_if_it_cannot_be_drawn_again():
    values = iter(range(100))
    table = run(None, vary={"d": lambda _: next(values) / 100}, noise={})[0].to_pandas()
    assert table["cost"].tolist() == pytest.approx((3 * table["d"] ** 2).tolist())


def test_numbers_that_json_lacks_come_back(tmp_path):
    metrics = {"high": lambda _: np.inf, "low": lambda _: -np.inf, "none": lambda _: np.nan}
    run(tmp_path / "rows", runs=1, metrics=metrics)
    stored = rc.load_study(tmp_path / "rows").to_pandas()[list(metrics)]
    np.testing.assert_array_equal(stored, [[np.inf, -np.inf, np.nan]])


@pytest.mark.skipif(sys.platform == "win32", reason="has no such lock")
def test_two_studies_cannot_write_one_file_at_once(whole, tmp_path):
    def rival(done):
        if done == 2:
            with pytest.raises(ValueError, match="Another study is writing"):
                run(tmp_path / "rows")
            seen.append(len(rc.load_study(tmp_path / "rows")))

    seen = []
    run(tmp_path / "rows", progress=rival)
    assert seen == [2] and len((tmp_path / "rows").read_bytes().splitlines()) == 6
