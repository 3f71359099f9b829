"""Segmentations as SimNIBS and FieldTrip leave them, and DICOM, which is refused."""

import nibabel
import numpy as np
import pytest
from helpers import small_head
from numpy.testing import assert_allclose, assert_array_equal
from phantoms import ball_aseg, distance, sample
from scipy.io import savemat

import mne_calderon as mc
from mne_calderon._anatomy.labels.tissues import read_tissues
from mne_calderon._cli import main

NAMES = ["scalp", "skull", "brain"]
# Each axis has another length, and the brain lies off the centre along each.
IMAGE = sample(
    lambda *p: (
        1 * (distance(*p) < 60) + (distance(*p) < 48) + (distance(*p, (2, 4, 6)) < 33)
    ),
    np.diag([4.0, -5.0, 6.0]),
    66,
)
LABELS = np.asarray(IMAGE.dataobj)
MASKS = {name: label == LABELS for label, name in enumerate(NAMES, 1)}
# MATLAB's first voxel is (1, 1, 1).
TRANSFORM = IMAGE.affine @ nibabel.affines.from_matvec(np.eye(3), [-1, -1, -1])
GEOMETRY = dict(dim=LABELS.shape, transform=TRANSFORM, unit="mm", coordsys="ras")
INDEXED = dict(tissue=1.0 * LABELS, tissuelabel=np.array(NAMES, object))


def names_in(image, tissues=None):
    """Return each voxel's name, and the affine in mm."""
    volume, names, _ = read_tissues(image, tissues, None)
    return np.array([*names, "air"])[volume.labels], 1e3 * volume.affine[:3]


def saved(tmp_path, fields, **more):
    structure = {
        key: value for key, value in (GEOMETRY | fields).items() if value is not None
    }
    savemat(tmp_path / "seg.mat", dict(segmentedmri=structure, **more))
    return tmp_path / "seg.mat"


@pytest.mark.parametrize(
    "fields",
    [
        INDEXED,
        dict(INDEXED, tissue=LABELS.ravel("F"), anatomy=7.0 * LABELS, coordsys="ctf"),
        dict(INDEXED, transform=np.diag([0.1, 0.1, 0.1, 1]) @ TRANSFORM, unit="cm"),
        dict(INDEXED, transform=np.diag([1e-3, 1e-3, 1e-3, 1]) @ TRANSFORM, unit=None),
        dict(seg=LABELS, anatomy=7.0 * LABELS),
        MASKS,
        dict(brain=LABELS >= 3, scalp=LABELS >= 1, skull=LABELS >= 2),
        dict(MASKS, skull=LABELS >= 2, brain=0.1 + 0.8 * MASKS["brain"]),
        {name: 0.05 + 0.8 * mask for name, mask in MASKS.items()},
    ],
    ids=[
        "indexed",
        "flat",
        "cm",
        "no-unit",
        "unnamed",
        "masks",
        "filled-masks",
        "mixed",
        "probabilities",
    ],
)
def test_fieldtrips_styles(tmp_path, fields):
    names, affine = names_in(saved(tmp_path, fields))
    assert_array_equal(names, np.array(["air", *NAMES])[LABELS])
    assert_allclose(affine, IMAGE.affine[:3], atol=1e-4)


def test_fieldtrips_names(tmp_path):
    fields = dict(softtissue=MASKS["scalp"], bone=MASKS["skull"], gray=MASKS["brain"])
    savemat(tmp_path / "fields.MAT", GEOMETRY | fields | dict(air=LABELS == 0), False)
    assert set(names_in(tmp_path / "fields.MAT")[0].flat) == {
        "air",
        "scalp",
        "bone",
        "grey",
    }
    own = names_in(saved(tmp_path, INDEXED), {1: "skin", 2: "bone", 3: "bone"})[0]
    assert set(own.flat) == {"air", "skin", "bone"}


@pytest.mark.parametrize(
    "fields, message",
    [
        (dict(seg=(4 - LABELS) % 4), "does not name its labels"),
        (dict(anatomy=LABELS), "holds no segmentation"),
        (dict(INDEXED, transform=None), "holds no segmentation"),
        (dict(INDEXED, unit="inch"), "ft_convert_units"),
        (dict(INDEXED, coordsys="las"), "right-handed"),
        (dict(INDEXED, seg=LABELS, seglabel="brain"), "several volumes of labels"),
        (dict(MASKS, seg=LABELS), "The field seg .* is not a mask"),
        (dict(MASKS, csf=MASKS["brain"][1:]), "differ in their shape"),
        (dict(INDEXED, tissuelabel="scalp"), r"unknown label\(s\) \[2, 3\]"),
    ],
)
def test_what_is_not_understood_in_a_mat_file(tmp_path, fields, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mc.mesh_segmentation(saved(tmp_path, fields))


def test_mat_files_that_are_refused(tmp_path):
    with pytest.raises(ValueError, match="several segmentations"):
        mc.mesh_segmentation(saved(tmp_path, INDEXED, other=GEOMETRY | MASKS))
    path = saved(tmp_path, dict(INDEXED, coordsys="ctf"))
    with pytest.raises(ValueError, match="'ctf', so it is not in register with t1"):
        mc.mesh_segmentation(path, t1=ball_aseg(voxel_mm=8.0))
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="Could not read MATLAB's variables"):
        mc.mesh_segmentation(path)
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400))
    with pytest.raises(ValueError, match="format 7.3.*'-v7'"):
        mc.mesh_segmentation(path)


def test_fieldtrips_template_lies_on_colin27(data_file):
    """Both are of one head, and the labels have their own affine."""
    path = data_file("fieldtrip-standard-seg.mat")
    volume, names, _ = read_tissues(path, None, None)
    assert names == NAMES
    assert_allclose(1e3 * volume.affine[:3, 3], [-90, -125, -72])  # the MNI's Colin27
    theirs = nibabel.load(data_file("colin27-labels.nii.gz"))
    brain = np.argwhere(np.isin(np.asarray(theirs.dataobj)[::3, ::3, ::3], (4, 5)))
    to_ours = np.linalg.inv(volume.affine) @ np.diag([1e-3] * 3 + [1]) @ theirs.affine
    voxels = np.round(nibabel.affines.apply_affine(to_ours, 3 * brain)).astype(int)
    assert np.mean(volume.labels[tuple(voxels.clip(0).T)] == 2) > 0.98


@pytest.mark.parametrize(
    "name, last",
    [
        ("final_tissues.nii.gz", ["eyes", "compact_bone", "spongy_bone"]),
        ("ernie_final_contr.nii.gz", ["eyes"]),
        ("ernie_masks_contr.nii", ["air", "eyes", "csf"]),
    ],
)
def test_the_layouts_of_simnibs(tmp_path, name, last):
    expected = ["air", "white", "grey", "csf", "bone", "scalp", *last]
    labels = np.tile(np.arange(len(expected), dtype=np.uint16)[:, None], (2, 2, 1, 1))
    nibabel.Nifti1Image(labels, np.eye(4)).to_filename(tmp_path / name)
    (tmp_path / f"._{name}").write_bytes(b"\0\5\26\7")
    for tissues in (None, "simnibs"):
        assert names_in(tmp_path, tissues)[0][0, 0].tolist() == expected


def test_the_command_takes_a_folder_of_simnibs(tmp_path, capsys):
    (folder := tmp_path / "m2m_ernie").mkdir()
    words = [
        "mesh",
        str(folder),
        "-o",
        str(tmp_path / "a-bem.npz"),
        "--n-triangles",
        "1500",
    ]
    assert main(words) == 1 and "neither the final_tissues" in capsys.readouterr().err
    labels = np.array([0, 5, 4, 2], np.uint8)[LABELS]
    nibabel.Nifti1Image(labels, IMAGE.affine).to_filename(
        folder / "a_final_contr.nii.gz"
    )
    nibabel.Nifti1Image(0 * labels, IMAGE.affine).to_filename(
        folder / "a_masks_contr.nii.gz"
    )
    assert main(words) == 0
    assert mc.read_bem_solution(tmp_path / "a-bem.npz").names == [
        "scalp",
        "bone",
        "grey",
    ]


@pytest.mark.parametrize("given", ["export", "export/series/IM0001", "slice.dcm"])
def test_every_route_says_how_to_convert_dicom(tmp_path, given):
    (tmp_path / "export/series").mkdir(parents=True)
    (tmp_path / "export/README.txt").write_text("From the scanner")
    (tmp_path / "export/series/IM0001").write_bytes(bytes(128) + b"DICM" + bytes(99))
    (tmp_path / "slice.dcm").write_bytes(b"\x08\0\5\0")
    path, model = tmp_path / given, small_head()
    for call in (
        lambda: mc.make_subject(path, "s", tmp_path),
        lambda: mc.make_subject(IMAGE, "s", tmp_path, aseg=path),
        lambda: mc.make_subject(IMAGE, "s", tmp_path, lesion=str(path)),
        lambda: mc.subject_head(t1=path),
        lambda: mc.mesh_segmentation(path),
        lambda: mc.mesh_segmentation(dict(brain=path)),
        lambda: mc.mesh_segmentation(IMAGE, "head", t1=path),
        lambda: mc.add_csf(model, path),
        lambda: mc.setup_volume_source_space(model, 30.0, mri=path),
        lambda: mc.viz.plot_surfaces(model, mri=path),
    ):
        with pytest.raises(ValueError, match="DICOM is not read.*dcm2niix"):
            call()


def test_another_folder_is_not_called_dicom(tmp_path):
    IMAGE.to_filename(tmp_path / "T1.nii")
    with pytest.raises(FileNotFoundError, match="is a folder. Give a NIfTI"):
        mc.subject_head(t1=tmp_path)
