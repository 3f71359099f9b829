"""Frames, kinds of image, and the errors for those that cannot be meshed."""

import gzip
import re

import mne
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose
from phantoms import LIA, distance, sample
from scipy import ndimage
from scipy.special import expit
from soundness import as_mesh, center_of, volume_of

import mne_calderon as mc
from mne_calderon._anatomy.images.sampling import resampled
from mne_calderon._anatomy.labels import aseg
from mne_calderon._core.runtime.limits import memory_cap

TISSUES, CENTER = {1: "scalp", 2: "brain"}, np.array([11.0, -6.0, 4.0])
OBLIQUE = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
CUBIC = 3 * np.eye(3)


def head(steps=CUBIC, **options):
    """Return a ball of 40 mm, with a brain of 18 mm off its centre."""
    return sample(
        lambda *p: (distance(*p) < 40) * 1 + (distance(*p, CENTER) < 18),
        steps,
        45,
        **options,
    )


def meshed(image, tissues=TISSUES, **options):
    return as_mesh(mc.mesh_segmentation(image, tissues, n_triangles=1200, **options))


def assert_brain_at(model, center_mm):
    assert_allclose(1e3 * center_of(*model, "brain"), center_mm, atol=0.3)
    assert 1e9 * volume_of(*model, "brain") == pytest.approx(4.18879 * 18**3, rel=0.03)


def moved(image, shift, kind):
    affine = nibabel.affines.from_matvec(np.eye(3), shift) @ image.affine
    return kind(np.asarray(image.dataobj), affine)


@pytest.mark.parametrize("edges", [(3, 3, 3), (-3, 3, 3), (1.5, 2, -5)])
def test_oblique_mirrored_and_unequal_voxels(edges):
    assert_brain_at(meshed(head(OBLIQUE * edges)), CENTER)


def test_float_labels_nan_a_fourth_axis_and_metres(tmp_path):
    image = head(dtype=np.float32)
    data = np.where(image.dataobj == 0, np.nan, image.dataobj + 1e-5)[..., None]
    image = nibabel.Nifti1Image(data, np.diag([1e-3, 1e-3, 1e-3, 1]) @ image.affine)
    image.header.set_xyzt_units("meter")
    image.to_filename(tmp_path / "labels.nii.gz")
    assert_brain_at(meshed(tmp_path / "labels.nii.gz"), CENTER)
    assert_brain_at(meshed(image), CENTER)
    assert np.isnan(data).any()


def test_a_head_cut_by_the_edge_is_closed_there():
    image = head().slicer[:, :, 10:]
    mesh, sides = meshed(image)
    assert 1e3 * mesh.vertices[:, 2].min() == pytest.approx(-16.5, abs=1)
    expected = 27e-9 * (image.get_fdata() == 1).sum()
    assert volume_of(mesh, sides, "scalp") == pytest.approx(expected, rel=0.005)


def test_surface_ras(tmp_path):
    scanner = np.array([20.0, -30.0, 7.0])
    t1 = moved(head(3 * LIA), scanner, nibabel.MGHImage)
    t1.to_filename(tmp_path / "T1.mgz")
    voxel = np.argwhere(t1.dataobj == 2).mean(axis=0)
    expected = nibabel.affines.apply_affine(t1.header.get_vox2ras_tkr(), voxel)
    assert_brain_at(meshed(tmp_path / "T1.mgz"), expected)

    nifti = moved(head(3 * OBLIQUE), scanner, nibabel.Nifti1Image)
    assert_brain_at(meshed(nifti), CENTER + scanner)
    assert_brain_at(meshed(nifti, t1=tmp_path / "T1.mgz"), expected)
    with pytest.raises(ValueError, match="not an .mgz"):
        meshed(nifti, t1=nifti)
    with pytest.warns(RuntimeWarning, match="not oriented as FreeSurfer"):
        assert_brain_at(meshed(moved(head(), scanner, nibabel.MGHImage)), expected)


def probability_maps():
    def chance(radius, center):
        return sample(lambda *p: expit(radius - distance(*p, center)), CUBIC, 45, float)

    inner, whole = chance(18, CENTER), chance(40, (0, 0, 0))
    scalp = nibabel.Nifti1Image(whole.dataobj - inner.dataobj, inner.affine)
    return dict(brain=inner, scalp=scalp), whole


def test_probability_maps():
    maps, whole = probability_maps()
    air = nibabel.Nifti1Image(1 - whole.dataobj, whole.affine)
    model = meshed(dict(maps, air=air), None)
    assert_brain_at(model, CENTER)
    assert -1e9 * volume_of(*model, "air") == pytest.approx(4.18879 * 40**3, rel=0.01)
    for scalp, message in (
        (whole, "overlap"),
        (whole.slicer[1:], "not on the grid"),
        (nibabel.Nifti1Image(255 * whole.dataobj, whole.affine), "from 0 to 1"),
    ):
        with pytest.raises(ValueError, match=message):
            meshed(dict(maps, scalp=scalp), None)
    with pytest.raises(ValueError, match="leave tissues out"):
        meshed(maps)


def test_simnibs_and_conductivities():
    labels = np.broadcast_to(np.repeat(np.arange(1, 13, dtype=np.uint8), 3), (4, 4, 36))
    image = nibabel.Nifti1Image(labels, np.diag([3.0, 3, 3, 1]))
    model = mc.mesh_segmentation(image, "simnibs", {"blood": 0.7})
    outer = [patch for patch in model if patch["outside"] == "air"]
    outer.sort(key=lambda patch: patch["rr"][:, 2].mean())
    expected = [0.14, 0.33, 1.79, 0.01, 0.43, 0.5, 0.008, 0.025, 0.7, 0.16, 0.88, 0.078]
    assert [patch["sigma"] for patch in outer] == expected
    assert sorted(model[0]["sources"]) == ["grey", "white"]
    shared = dict.fromkeys(range(1, 13), "Gray matter") | {13: "csf"}
    (patch,) = mc.mesh_segmentation(image, shared)
    assert (patch["inside"], patch["sigma"]) == ("Gray matter", 0.33)


def test_the_names_in_the_tables_of_simnibs():
    """These are spelt as in its final_tissues_LUT.txt, and in its tissue_names."""
    labels = np.broadcast_to(np.repeat(np.arange(1, 6, dtype=np.uint8), 3), (4, 4, 15))
    names = ["White-Matter", "GM", "Eye_balls", "Compact_bone", "Spongy_bone"]
    image = nibabel.Nifti1Image(labels, np.diag([3.0, 3, 3, 1]))
    model = mc.mesh_segmentation(image, dict(enumerate(names, 1)))
    sigmas = {patch["inside"]: patch["sigma"] for patch in model}
    assert [sigmas[name] for name in names] == [0.14, 0.33, 0.5, 0.008, 0.025]


def test_the_table_of_an_aseg_agrees_with_freesurfers_own():
    expected = {
        "wm[-_][lr]h|Cerebr?al-White|Cerebellum-White|^CC_|^(Left-|Right-)?WM-hypo": 1,
        "ctx[-_][lr]h|(Cerebral|Cerebellum)-Cortex|t-(Thalamus|Putamen|Amygdala)$": 0,
        "Ventricle$|Inf-Lat-Vent|^CSF$|choroid|^Skull$": -1,
    }
    labels = mne.read_freesurfer_lut()[0]
    for pattern, tissue in expected.items():
        found = {n: i for n, i in labels.items() if re.search(pattern, n)}
        # Tools other than recon-all use the labels of these ranges.
        found = {n: i for n, i in found.items() if not 5002 < i < 11100}
        assert len(found) > 8
        assert {n for n, i in found.items() if aseg._TABLE.get(i) != tissue} == set()
    assert aseg._TABLE[99] == aseg._TABLE[labels["WM-hypointensities"]]


def test_unusual_headers(tmp_path):
    image = head()
    for code in (5, 56 + 2, 255):
        image.header["xyzt_units"] = code
        assert_brain_at(meshed(image), CENTER)
    nibabel.Spm2AnalyzeImage(head().dataobj, head().affine).to_filename(
        tmp_path / "a.img"
    )
    assert_brain_at(meshed(tmp_path / "a.hdr"), CENTER)
    (tmp_path / "a.mat").unlink()
    with pytest.raises(ValueError, match="no affine"):
        meshed(tmp_path / "a.img")
    content = head(3 * LIA, kind=nibabel.MGHImage).to_bytes()
    (tmp_path / "b.mgz").write_bytes(gzip.compress((257).to_bytes(4) + content[4:]))
    assert_brain_at(meshed(tmp_path / "b.mgz"), CENTER)
    assert_brain_at(meshed(head(), t1=tmp_path / "b.mgz"), CENTER)


def test_a_qform_that_disagrees():
    image = head()
    image.set_qform(image.affine, 1)
    meshed(image)
    image.set_qform(np.diag([-1, 1, 1, 1]) @ image.affine, 1)
    with pytest.warns(RuntimeWarning, match="sform and the qform.*swap left and right"):
        assert_brain_at(meshed(image), CENTER)


@pytest.mark.parametrize("factor, word", [(0.1, "small"), (5, "large")])
def test_voxels_in_another_unit(factor, word):
    image = nibabel.Nifti1Image(head().dataobj, np.diag([3 * factor] * 3 + [1]))
    size = f"size is {round(81 * factor)} by .* too {word}"
    with pytest.warns(RuntimeWarning, match=size):
        meshed(image)


def with_data(change):
    return nibabel.Nifti1Image(
        change(np.asarray(head().dataobj, np.float32)), np.eye(4)
    )


@pytest.mark.parametrize(
    "changes, message",
    [
        (dict(tissues={1: "scalp"}), r"unknown label\(s\) \[2\]"),
        (dict(tissues={"scalp": 1}), "whole numbers to names"),
        (dict(tissues={1: 0.3, 2: 0.3}), "by a string"),
        (dict(tissues=None), "dict of names by label"),
        (dict(tissues="charm"), "simnibs"),
        (dict(tissues={1: "scalp", 2: "tumour"}), r"no default .* \['tumour'\]"),
        (dict(conductivity={"skull": 0.01}), "the tissues are"),
        (dict(conductivity={"brain": -1}), "finite and positive"),
        (dict(conductivity=[0.3, 0.3]), "dict of S/m"),
        (dict(n_triangles=10), "at least 100"),
        (dict(image=np.ones((4, 4, 4))), "a path or a nibabel image"),
        (dict(image="nothing.nii"), "no file"),
        (dict(image=__file__), "Could not read"),
        (dict(image=with_data(lambda x: 0 * x)), "nothing but air"),
        (dict(image=with_data(lambda x: x / 3)), "intensities"),
        (dict(image=with_data(lambda x: x.cumsum(0).cumsum(1))), "intensity image"),
        (dict(image=with_data(lambda x: np.stack([x, x], -1))), "one 3D volume"),
        (dict(image=nibabel.Nifti1Image(head().dataobj, None)), "no affine"),
        (dict(image=nibabel.AnalyzeImage(head().dataobj, np.eye(4))), "no affine"),
        (
            dict(image=nibabel.Nifti1Image(head().dataobj, np.diag([1e-3] * 3 + [1]))),
            "voxels of",
        ),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        mc.mesh_segmentation(**dict(image=head(), tissues=TISSUES) | changes)


def test_bad_files(tmp_path):
    nibabel.Nifti1Image(head().dataobj, None).to_filename(tmp_path / "a.nii")
    with pytest.raises(ValueError, match="no affine"):
        meshed(tmp_path / "a.nii")
    head().to_filename(tmp_path / "b.nii")
    (tmp_path / "b.nii").write_bytes((tmp_path / "b.nii").read_bytes()[:5000])
    with pytest.raises(ValueError, match="Could not read the voxels"):
        meshed(tmp_path / "b.nii")


def test_an_image_that_cannot_fit():
    huge = nibabel.Nifti1Image(np.broadcast_to(np.uint8(1), (9000,) * 3), np.eye(4))
    with pytest.raises(MemoryError, match="9000 by 9000 by 9000"):
        meshed(huge)
    with memory_cap(0), pytest.raises(MemoryError, match="resample"):
        meshed(head())


@pytest.mark.parametrize("seed", range(12))
def test_a_grid_of_the_same_voxels_is_sampled_as_scipy_does(seed):
    rng, to_data = np.random.default_rng(seed), np.eye(4)
    data = rng.integers(1, 100, (7, 9, 5), np.int8)
    signs = rng.choice([-1, 1], 3)
    to_data[:3, :3] = (np.diag(signs) * (1 + (seed == 0)))[:, rng.permutation(3)]
    to_data[:3, 3] = rng.integers(-3, 4, 3) + 6 * (signs < 0) + 40 * (seed == 1)
    expected = ndimage.affine_transform(
        data, to_data, None, (8, 6, 10), None, 0, cval=-1
    )
    assert (expected > 0).any() == (seed != 1)
    np.testing.assert_array_equal(resampled(data, to_data, (8, 6, 10), 1, -1), expected)


def test_an_oblique_grid_is_interpolated_as_scipy_does():
    rng, to_data = np.random.default_rng(0), np.eye(4)
    data = np.asfortranarray(rng.integers(1, 100, (7, 9, 5), np.int16))
    to_data[:3] += rng.normal(0, 0.2, (3, 4))
    expected = ndimage.affine_transform(
        data, to_data, None, (8, 9, 6), "f4", 1, cval=-1
    )
    assert 0.2 < np.mean(expected == -1) < 0.8
    found = resampled(data, to_data, (8, 9, 6), 1, -1)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
