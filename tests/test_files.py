"""Atomic writes of files and folders, by several writers at once."""

import errno
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from mne_calderon._adapter.base import files
from mne_calderon._adapter.base.files import atomic_write


def write(path, text):
    with atomic_write(path) as draft:
        draft.write_text(text)


def test_only_abandoned_drafts_are_removed(tmp_path):
    path = tmp_path / "a[1].txt"
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    killed, elsewhere, old = drafts = [
        tmp_path / f".{path.name}.{writer}.draft"
        for writer in (f"{files._HOST}-{ended.pid}-0", f"0-{ended.pid}-0", "k2x9")
    ]
    for folder in drafts:
        folder.mkdir()
    os.utime(old, (time.time() - 25 * 3600,) * 2)
    with atomic_write(path) as draft:
        draft.write_text("slow")
        write(path, "quick")
    assert path.read_text() == "slow" and set(tmp_path.iterdir()) == {path, elsewhere}


def test_a_draft_is_made_with_the_usual_permissions(tmp_path):
    """On Windows, a file keeps those of the folder that it was made in."""
    (tmp_path / "usual").mkdir()
    with atomic_write(tmp_path / "a") as draft:
        draft.mkdir()
        modes = {p.stat().st_mode for p in (draft.parent, draft, tmp_path / "usual")}
    assert len(modes) == 1


def test_a_folder_is_replaced_whole_or_not_at_all(tmp_path, monkeypatch):
    path, rename = tmp_path / "subject", Path.rename

    def fill(name):
        with atomic_write(path) as draft:
            (draft / "mri").mkdir(parents=True)
            (draft / "mri" / name).touch()

    def refuse_drafts(source, target):
        if source != path and source.name == path.name:
            raise PermissionError(errno.EACCES, "In use", str(source))
        return rename(source, target)

    fill("first")
    fill("second")
    monkeypatch.setattr(Path, "rename", refuse_drafts)
    with pytest.raises(PermissionError):
        fill("third")
    assert sorted(p.name for p in tmp_path.rglob("*")) == ["mri", "second", "subject"]


def test_a_failed_write_names_the_file(tmp_path):
    path = tmp_path / "a.txt"
    write(path, "old")
    with pytest.raises(OSError, match="No space") as caught, atomic_write(path):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert caught.value.filename == str(path) and path.read_text() == "old"
    with pytest.raises(FileNotFoundError, match="input"), atomic_write(path):
        (tmp_path / "input").read_text()
