"""The public names and signatures are a promise: a release may add to them, but not take away."""

import inspect
import tomllib
from pathlib import Path

from public_surface import NAMES, PINNED, lines, samples

import recede as rc


def test_the_public_surface_is_the_pinned_one():
    pinned, found = set(PINNED.read_text(encoding="utf-8").splitlines()), set(lines())
    assert sorted(pinned - found) == [], "Users' code may rely on these."
    assert sorted(found - pinned) == [], "If these are meant to be public: python tests/public_surface.py"


def test_every_public_class_is_sampled():
    sampled = {type(sample) for group in samples() for sample in group}
    missing = [path for path, value in NAMES.items() if inspect.isclass(value) and value not in sampled]
    assert missing == ["recede.live.Device"]  # a protocol


def test_the_version_is_that_of_the_package():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
    assert rc.__version__ == project["project"]["version"]
