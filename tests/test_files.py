"""Replacing a file loses nothing."""

import os
import sys

import pytest
from studied_plants import deadbeat

import recede as rc
from recede.files.writing import replace_file


@pytest.mark.parametrize(("method", "name"), [("save", "run.npz"), ("report", "run.html")])
def test_a_full_disk_leaves_the_old_file(method, name, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / name).write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=f"No space.*{name}"):
        getattr(rc.simulate(deadbeat(), 1), method)(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform == "win32", reason="has other links and rights")
def test_links_and_rights_stay(tmp_path):
    (tmp_path / "file").touch(mode=0o600)
    (tmp_path / "link").symlink_to("file")
    replace_file(tmp_path / "link", b"new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "file").read_bytes() == b"new"
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o600
