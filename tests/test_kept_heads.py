"""The head models that ``subject_head`` keeps in a subject's folder."""

import errno
import shutil
import subprocess
import sys
from unittest.mock import Mock

import mne
import nibabel
import numpy as np
import pytest
from phantoms import DrawnHead
from sharing import quick_only

import mne_calderon as mc
from mne_calderon._anatomy.meshing import cache
from mne_calderon._api import subject as api

SMALL = dict(smooth=True, ico=2)


@pytest.fixture
def own(made_subject, tmp_path):
    """A copy of a subject of ``make_subject``, with nothing kept."""
    skipped = shutil.ignore_patterns("mne-calderon-cache")
    return shutil.copytree(made_subject, tmp_path / made_subject.name, ignore=skipped)


@pytest.fixture
def freesurfers(tmp_path):
    (mri := tmp_path / "fs/mri").mkdir(parents=True)
    DrawnHead().t1().to_filename(mri / "T1.mgz")
    DrawnHead().aseg().to_filename(mri / "aseg.mgz")
    return mri.parent


@pytest.fixture
def labellings(monkeypatch):
    monkeypatch.setattr(api, "head_labels", spy := Mock(wraps=api.head_labels))
    return spy


def head_of(folder, **options):
    return mc.subject_head(folder.name, folder.parent, **(options or SMALL))


def kept(folder):
    return sorted(folder.glob("bem/mne-calderon-cache/*"))


def assert_same(first, second):
    assert type(first) is type(second)
    np.testing.assert_equal([dict(s) for s in first], [dict(s) for s in second])


KINDS = dict(smooth=SMALL, shells=dict(shells=True, ico=2), folded=dict(white=True))


@pytest.mark.parametrize("kind", quick_only(KINDS, "smooth"))
def test_the_second_call_gives_the_same_model_unmeshed(own, labellings, kind):
    first, second = (head_of(own, **KINDS[kind]) for _ in range(2))
    assert labellings.call_count == len(kept(own)) == 1
    assert_same(first, second)


def paint_a_bump(own, _):
    image = nibabel.load(own / "mri/head.mgz")
    labels = np.asarray(image.dataobj)
    labels[(labels == 0) & (np.roll(labels, -3, axis=1) > 0)] = labels[labels > 0][0]
    nibabel.MGHImage(labels, image.affine).to_filename(own / "mri/head.mgz")


def mend_the_mesher(own, monkeypatch):
    copy = shutil.copytree(
        cache._PACKAGE,
        own.parent / "code",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    monkeypatch.setattr(cache, "_PACKAGE", copy)
    head_of(own)  # a copy of the code is no change
    with open(copy / "_anatomy/mesher/shells.py", "a") as file:
        file.write("_LEAST_GAP = 1e-3\n")


def mark_fiducials(own, _):

    dig, frame = mne.io.read_fiducials(path := own / "bem/sub-01-fiducials.fif")
    dig[1]["r"] = dig[1]["r"] + 0.002
    mne.io.write_fiducials(path, dig, frame, overwrite=True)


CHANGES = dict(labels=paint_a_bump, code=mend_the_mesher, fiducials=mark_fiducials)


@pytest.mark.parametrize("change", quick_only(CHANGES, "code"))
def test_a_model_is_made_again_after_a_change(own, labellings, monkeypatch, change):
    head_of(own)
    CHANGES[change](own, monkeypatch)
    assert labellings.call_count == 1
    after = head_of(own)
    assert labellings.call_count == 2
    if change != "code":
        assert_same(after, head_of(own, cache=False, **SMALL))


@pytest.mark.slow
def test_each_option_has_its_own_model_and_the_oldest_go(own, atlas_head, monkeypatch):
    masks = (atlas_head.ball((x, -20, 20), 12) for x in (-30, 30))
    options = [
        SMALL,
        dict(smooth=True, ico=3),
        dict(shells=True, ico=2),
        dict(SMALL, age=8),
        dict(SMALL, conductivity=dict(csf=1.5)),
        *(dict(n_triangles=n) for n in (9000, 10_000)),
        *(dict(n_triangles=9000, lesion=atlas_head.image(mask)) for mask in masks),
    ]
    monkeypatch.setattr(cache, "_MOST_KEPT", len(options) - 1)
    monkeypatch.setattr(api, "mesh_subject", lambda *_: mc.template_head(ico=2))
    seen = []
    for each in options:
        head_of(own, **each)
        (new,) = set(kept(own)) - set(seen)
        seen.append(new)
    assert kept(own) == sorted(seen[1:])


@pytest.mark.parametrize("damage", quick_only(["cut", "bit", "empty", "other"], "bit"))
def test_a_damaged_model_is_replaced(own, labellings, damage):
    first, (path,) = head_of(own), kept(own)
    data = path.read_bytes()
    if damage == "other":
        mc.template_head(ico=2).save(path, overwrite=True)
    else:
        at = data.index(first[0]["rr"][5].tobytes()) + 6
        flipped = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
        path.write_bytes(dict(cut=data[:-100], bit=flipped, empty=b"")[damage])
    for _ in range(2):
        assert_same(head_of(own), first)
        assert labellings.call_count == 2


@pytest.mark.slow
def test_a_folder_that_cannot_be_written_still_gives_the_model(own, monkeypatch):
    expected = head_of(own, cache=False, **SMALL)
    assert kept(own) == []
    (blocker := own / "bem/mne-calderon-cache").touch()  # which stops root as well
    assert_same(head_of(own), expected)
    blocker.unlink()
    monkeypatch.setattr(
        np, "savez", Mock(side_effect=OSError(errno.EROFS, "Read-only"))
    )
    assert_same(head_of(own), expected)
    assert kept(own) == []


@pytest.mark.slow
def test_two_processes_share_a_folder(own):
    code = (
        "import sys, mne_calderon as mc\n"
        f"mc.subject_head({own.name!r}, {str(own.parent)!r}, **{SMALL}).save(sys.argv[1])"
    )
    paths = [own.parent / f"{i}-bem.npz" for i in range(2)]
    jobs = [subprocess.Popen([sys.executable, "-c", code, path]) for path in paths]
    assert [job.wait() for job in jobs] == [0, 0] and len(kept(own)) == 1
    expected = head_of(own, cache=False, **SMALL)
    for path in [*paths, *kept(own)]:
        for found, surf in zip(mc.read_bem_solution(path).surfs, expected, strict=True):
            np.testing.assert_array_equal(found["rr"], surf["rr"])


@pytest.mark.slow
def test_labels_that_change_during_meshing_are_not_kept(own, monkeypatch):
    mesh = api.mesh_smooth
    monkeypatch.setattr(
        api, "mesh_smooth", lambda *args: paint_a_bump(own, None) or mesh(*args)
    )
    head_of(own)
    assert kept(own) == []


@pytest.mark.slow
def test_a_subject_of_freesurfer_is_written_to_only_on_request(freesurfers, labellings):
    before, first = sorted(freesurfers.rglob("*")), head_of(freesurfers)
    assert sorted(freesurfers.rglob("*")) == before
    head_of(freesurfers, cache=True, **SMALL)
    assert_same(head_of(freesurfers), first)
    assert labellings.call_count == 2
    head_of(freesurfers, smooth=True, ico=3)
    given = dict(SMALL, cache=True, aseg=DrawnHead(brain=60).aseg())
    assert len(head_of(freesurfers, **given)) == 4 and labellings.call_count == 4
    assert len(kept(freesurfers)) == 1


@pytest.mark.slow
def test_a_kept_model_repeats_its_warnings(freesurfers, labellings):
    t1 = DrawnHead().t1()
    slices = np.asarray(t1.dataobj)[::2]
    thick = nibabel.MGHImage(slices, t1.affine * [2, 1, 1, 1])
    thick.to_filename(freesurfers / "mri/T1.mgz")
    head_of(freesurfers, cache=True, verbose="error", **SMALL)
    with pytest.warns(RuntimeWarning, match="voxels of 4 by 2"):
        head_of(freesurfers)
    assert labellings.call_count == 1
