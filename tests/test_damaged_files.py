"""A saved run, study or checkpoint that is damaged anywhere is refused by name, or else usable."""

import io
import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from apart import run_apart
from forms import seeds
from small_plants import integrator

import recede as rc
from recede.estimation.access import resume as resume_from
from recede.live.checkpoint import Belief, Checkpoint
from recede.live.clock import Stamp

STRANGERS = (None, "x", -1, 1e308, 10**30, [], {}, [[None]], {"a": 1}, True)


def torn(content, rng):
    """As a disk or a transfer would leave it."""
    start = int(rng.integers(len(content)))
    end = start + int(rng.choice([1, 1, 4, 100]))
    middle = [b"", rng.bytes(end - start), bytes(end - start), 2 * content[start:end]][rng.integers(4)]
    return content[:start] + middle + (content[end:] if rng.random() < 0.8 else b"")


def edited(value, rng):
    """Valid JSON, with one part missing or of another kind."""
    if not (isinstance(value, dict | list) and value and rng.random() < 0.9):
        return STRANGERS[rng.integers(len(STRANGERS))]
    key = list(value if isinstance(value, dict) else range(len(value)))[rng.integers(len(value))]
    if rng.random() < 0.15:
        del value[key]
    else:
        value[key] = edited(value[key], rng)
    return value


def repacked(content, rng):
    """A sound archive with a wrong member."""
    arrays = dict(np.load(io.BytesIO(content)))
    name = "header" if rng.random() < 0.5 else rng.choice(list(arrays))
    if name == "header":
        arrays[name] = np.array(json.dumps(edited(json.loads(str(arrays[name])), rng)))
    else:
        a = arrays[name]
        others = (
            a[:0],
            a[1:],
            a[None],
            a[..., None],
            a.astype(str),
            np.zeros(a.shape, int),
            np.full(a.shape, np.nan),
        )
        arrays[name] = others[rng.integers(len(others))]
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for key, array in arrays.items():
            np.save(member := io.BytesIO(), array)
            lie = key == name and rng.random() < 0.1  # a shape of petabytes
            archive.writestr(
                f"{key}.npy",
                member.getvalue().replace(b"'shape': (", b"'shape': (" + lie * b"999999999999999,"),
            )
    return buffer.getvalue()


def relined(content, rng):
    lines = content.splitlines()
    k = rng.integers(len(lines))
    lines[k] = json.dumps(edited(json.loads(lines[k]), rng)).encode()
    return b"\n".join(lines) + b"\n"


def damage(folder, seed):
    warnings.simplefilter("ignore")
    rng, path, model = np.random.default_rng(seed), Path(folder, "saved"), integrator()
    mpc, ekf = rc.MPC(model, 1, 2, rc.Track("x", 1), rc.Limit("x", upper=0.5)), rc.EKF(model, 1, {"x": 0.1})
    checkpoint = Checkpoint(path, ekf, "plant")

    def run():
        loaded = rc.load_run(path)
        return loaded.to_pandas(), str(loaded), repr(loaded), loaded._repr_html_()

    def study():
        return str(rc.study(mpc, 2, 2, {"d": (0, 1)}, seed=1, executor=1, store=path, progress=False))

    def resume():
        belief = checkpoint.load()
        resume_from(ekf, belief.values, belief.covariance)
        return ekf.step([0])

    faults = set()
    for write, read, rewrite, count in (
        (study, study, relined, 20),
        (lambda: rc.simulate(mpc, 3, estimator=ekf).save(path), run, repacked, 60),
        (lambda: checkpoint.save(Belief.of(ekf.step([1]), Stamp(0, 0))), resume, repacked, 60),
    ):
        write(), read()
        content, refused = path.read_bytes(), 0
        for k in range(count):
            path.write_bytes((rewrite if k % 3 else torn)(content, rng))
            try:
                read()
            except Exception as error:
                refused += 1
                if not (isinstance(error, ValueError) and str(path) in str(error)):
                    faults.add(f"{read.__name__}: {error!r:.200}")
        assert refused
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("seed", seeds(1, 8))
def test_damage_is_refused_by_name_or_harmless(seed, tmp_path):
    run_apart(damage, str(tmp_path), seed)
