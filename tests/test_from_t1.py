"""Heads from a real T1 alone, and from one that is lesioned, cut or of another contrast."""

from unittest.mock import Mock

import nibabel
import numpy as np
import pytest
from mne.utils import catch_logging
from phantoms import spoiled
from scans import (
    Painted,
    Scanned,
    brain_outside,
    dice,
    labels_of,
    on_grid_of,
    share_of_csf,
    top_thicknesses,
    vault_moves,
)
from scipy import ndimage

import mne_calderon as mc
from mne_calderon._anatomy.folders.inputs import find_subject
from mne_calderon._anatomy.labels import whole_head
from mne_calderon._anatomy.labels.from_t1 import read_t1
from mne_calderon._anatomy.segmentation.layers import FIRST_OF_BRAIN

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scan(data_file):
    """The sample subject, in voxels of 2 mm."""
    return Scanned(data_file("subjects/sample/mri/T1.mgz").parents[1], step=2)


@pytest.fixture(scope="module")
def t1(scan):
    return scan.image(scan.t1)


@pytest.fixture(scope="module")
def aseg(scan):
    return scan.image(scan.aseg)


@pytest.fixture(scope="module")
def plain(t1, aseg):
    return on_grid_of(labels_of(t1, aseg), t1)


def brain_of(labels):
    return labels > FIRST_OF_BRAIN


def test_a_tilted_biased_noisy_image_in_another_voxel_order(scan, t1, plain):
    worse = spoiled(t1, white=scan.white).as_reoriented([[2, -1], [0, 1], [1, -1]])
    worse, move = scan.turned(worse, (25, -10, 15))
    with catch_logging(verbose="info") as log:
        found = labels_of(worse)
    assert "child" not in log.getvalue()
    back = nibabel.Nifti1Image(found.dataobj, np.linalg.inv(move) @ found.affine)
    found = on_grid_of(back, t1)
    assert dice(brain_of(found), scan.brain) > 0.93
    assert vault_moves(scan, plain, found).max() < 1.5


def test_a_mask_and_labels_of_tissues_in_any_order(scan, t1, plain):
    by_mask = on_grid_of(labels_of(t1, scan.image(255 * scan.outline)), t1)
    assert dice(brain_of(by_mask), scan.brain) > 0.93
    assert vault_moves(scan, plain, by_mask).max() < 1.5
    white = np.isin(scan.aseg, (2, 41, 7, 46, 16))
    tissues = np.select([white, scan.brain, scan.outline], [1, 3, 2], 0)
    by_tissues = on_grid_of(labels_of(t1, scan.image(tissues)), t1)
    assert dice(brain_of(by_tissues), brain_of(plain)) > 0.99
    with pytest.raises(ValueError, match="ml, which is not the size of a brain"):
        labels_of(t1, scan.image(scan.head))
    with pytest.raises(ValueError, match="holds fractions"):
        labels_of(t1, scan.image(ndimage.gaussian_filter(1.0 * tissues, 1)))


@pytest.mark.parametrize("with_aseg", [True, False])
def test_a_resection_holds_csf(scan, with_aseg):
    assert share_of_csf(scan, scan.resection((1, 0.3, 0.5), 30), with_aseg) > 0.85


@pytest.mark.parametrize("depth, with_aseg", [(4, True), (6, False)])
def test_the_skull_does_not_follow_a_shrunken_brain(scan, depth, with_aseg):
    assert share_of_csf(scan, scan.atrophy(depth), with_aseg) > 0.7


@pytest.mark.parametrize("number", [2, 3, 7, 13, 16])
def test_old_heads(data_file, number):
    """Grey marrow (2, 3), large ventricles (7, 13) and bright marrow (16), with no warning."""
    found = labels_of(data_file(f"t1/old/subj{number}.nii.gz"))
    mask = nibabel.load(data_file(f"t1/old/subj{number}-brain.nii.gz"))
    assert brain_outside(found, mask) < 2
    # The network's mask holds the CSF too, so it is compared with all inside the skull.
    cavity = on_grid_of(found, mask) >= FIRST_OF_BRAIN
    assert dice(cavity, np.asarray(mask.dataobj) > 0) > 0.94
    assert np.mean(top_thicknesses(found)[1] < 3) < 0.1


def test_only_a_brain_that_held_marrow_is_traced_twice(
    data_file, atlas_head, tmp_path, monkeypatch
):
    monkeypatch.setattr(whole_head, "trace_t1", spy := Mock(wraps=whole_head.trace_t1))
    labels_of(atlas_head.t1)
    assert spy.call_count == 1
    folder = mc.make_subject(data_file("t1/old/subj16.nii.gz"), "old", tmp_path)
    assert spy.call_count == 3
    aseg, head = (nibabel.load(folder / f"mri/{x}.mgz") for x in ("aseg", "head"))
    in_brain = np.isin(on_grid_of(head, aseg), [5, 6])
    assert not (aseg.get_fdata() > 0)[~in_brain].any()


@pytest.mark.parametrize("marrow, voxel", [(0.7, 1), (1.3, 2)])
def test_marrow_in_the_skull_of_colin27(data_file, marrow, voxel):
    head = Painted(nibabel.load(data_file("colin27-labels.nii.gz")))
    found = labels_of(head.t1(marrow, voxel=voxel), head.aseg(voxel))
    errors = abs(head.errors(found)[0])
    assert np.median(errors) < 1.2 and np.mean(errors < 3) > 0.9


def test_ventricles_of_200_ml(scan, t1, plain):
    fluid = scan.ventricles(200)
    found = on_grid_of(labels_of(scan.without(fluid)["t1"]), t1)
    assert dice(brain_of(found), scan.brain & ~fluid) > 0.92
    assert vault_moves(scan, plain, found).max() < 1.5


def test_slices_of_6_mm(scan, t1, plain):
    with pytest.warns(RuntimeWarning, match="Slices over|does not show the skull"):
        found = on_grid_of(labels_of(scan.thick_slices(2, 3)), t1)
    assert vault_moves(scan, plain, found).max() < 2


def test_the_noise_of_an_mp2rage_is_no_scalp(scan, t1, aseg, plain, data):
    found = labels_of(Scanned(data / "subjects/sample").mp2rage(), aseg)
    assert vault_moves(scan, plain, on_grid_of(found, t1))[0] < 1.5
    files = find_subject(None, None, scan.mp2rage(), aseg)
    with pytest.warns(RuntimeWarning, match="MP2RAGE image. Its voxels are too large"):
        read_t1(files.t1, files.frame)


@pytest.mark.parametrize(
    "way, cause",
    [((0, 0, 1), "top .* field of view"), ((0, 1, 0.2), "front .* defacing")],
)
def test_a_cut_scalp_is_named_and_continued(scan, t1, aseg, plain, way, cause):
    cut = scan.cut(np.array(way), 2)
    with pytest.warns(RuntimeWarning, match=f"cut off at the {cause}"):
        found = on_grid_of(labels_of(cut, aseg), t1)
    lost = (plain > 0) & (cut.get_fdata() == 0) & (scan.xyz[2] > 10)
    assert np.mean(found[lost] > 0) > 0.7
    assert (found[lost] == 2).sum() < (plain[lost] == 2).sum() + 0.2 * lost.sum()


@pytest.mark.oldest
def test_a_child_is_noticed(data_file):
    child = nibabel.load(data_file("t1/child-3y.nii.gz"))
    with catch_logging(verbose="info") as log:
        found = labels_of(child)
    assert "looks like a child's" in log.getvalue()
    labels = np.asarray(found.dataobj)
    x, y, z = np.round(ndimage.center_of_mass(brain_of(labels))).astype(int)
    # Above the brain's middle, this image has 9 mm from the cortex to the air.
    assert 7 <= np.isin(labels[x + 20, y, z + 40 :], (1, 2, 3)).sum() <= 12


@pytest.mark.parametrize(
    "spoil, message",
    [
        (Scanned.t2, "is not a T1.* as in a T2"),
        (Scanned.flair, "contrast of .* a FLAIR"),
        (Scanned.proton_density, "proton density"),
        (lambda s: s.turned(s.image(s.t1), (0, 0, 180))[0], "registration .* failed"),
        (Scanned.newborn, "That is the contrast of a newborn"),
        (lambda s: s.turned(s.image(s.t1), (120, 0, 0))[0], "registration .* failed"),
        (lambda s: s.image(s.t1 * (s.xyz[2] > 0)), "field of view|registration"),
        (lambda s: nibabel.Nifti1Image(s.t1, s.affine / [1e3, 1e3, 1e3, 1]), "unit"),
    ],
    ids=[
        "T2",
        "FLAIR",
        "PD",
        "back to front",
        "newborn",
        "wrong axes",
        "half a head",
        "metres",
    ],
)
def test_images_that_cannot_be_segmented_are_refused(scan, spoil, message):
    with pytest.raises(ValueError, match=message):
        labels_of(spoil(scan))
