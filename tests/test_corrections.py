"""What a user can correct in a subject: its labels, and a lesion."""

import os
import shutil
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest
from helpers import at_depths, electrodes, lead_field, percent_error, sources, spiral
from mne.utils import catch_logging
from nibabel.affines import apply_affine, from_matvec
from numpy.testing import assert_allclose
from phantoms import FOUR_RADII, LIA, DrawnHead, distance, sample, subject_of_format_1
from soundness import as_mesh, center_of, volume_of

import mne_calderon as mc
from mne_calderon._adapter.base.running import running
from mne_calderon._anatomy.folders.inputs import find_subject
from mne_calderon._anatomy.folders.subject import read_subject, write_subject_record
from mne_calderon._anatomy.images.frames import SCANNER_FRAME
from mne_calderon._anatomy.images.lesion_mask import read_lesion, with_lesion_filled
from mne_calderon._anatomy.images.reading import open_image, read_image
from mne_calderon._anatomy.labels import head_file
from mne_calderon._cli import main

SCANNER = np.array([5.0, 20.0, -30.0])
SCALP, SKULL, CSF, BRAIN, GREY, WHITE, LESION = range(1, 8)


def in_scanner(image, kind=nibabel.MGHImage):
    affine = from_matvec(np.eye(3), SCANNER) @ image.affine
    return kind(np.asarray(image.dataobj), affine)


def spheres(voxel):
    """Return the labels of four spheres, with white matter, around surface RAS's origin."""
    radii = [40, *(1e3 * np.array(FOUR_RADII))]
    labels = np.array([WHITE, GREY, CSF, SKULL, SCALP, 0])

    def label_at(*point):
        return labels[np.searchsorted(radii, distance(*point, (0.3, 0.6, 0.9)))]

    return in_scanner(sample(label_at, voxel * LIA, 100))


def mask(inside, value=1, dtype=np.uint8):
    """Sample a function of surface RAS on a grid that is not the subject's."""
    image = sample(lambda *p: value * inside(*p), np.diag([1.4, -1.6, 1.7]), 102, dtype)
    return in_scanner(image, nibabel.Nifti1Image)


def ball(center, radius=15, **options):
    return mask(lambda *p: distance(*p, center) < radius, **options)


def made(folder, labels, warnings=()):
    """Stand in for make_subject, whose T1 and aseg are not read while its labels are."""
    (folder / "mri").mkdir(parents=True)
    for name in ("T1", "aseg", "head"):
        labels.to_filename(folder / f"mri/{name}.mgz")
    write_subject_record(folder, "T1w.nii", warnings, head="It was drawn.")
    return folder


@pytest.fixture
def folder(tmp_path):
    return made(tmp_path / "s", spheres(3.0))


def edit(path, change):
    """Save a function of the voxels and their places in surface RAS, as a viewer may."""
    image = nibabel.load(path)
    places = apply_affine(image.header.get_vox2ras_tkr(), np.indices(image.shape).T).T
    data = change(np.asarray(image.dataobj), *places).astype(np.float32)
    nibabel.MGHImage(data, image.affine).to_filename(path)


def labels_of(folder, white=False, t1=None, aseg=None, lesion=None):
    with running(None):
        files = find_subject(folder.name, folder.parent, t1, aseg, lesion)
        return head_file.head_labels(files, white)


def places_of(labelled, name):
    """Return the volume in ml and the centroid in mm of a tissue."""
    volume, names, _ = labelled.tissues
    places = 1e3 * volume.places(np.argwhere(volume.labels == names.index(name)))
    return 1e6 * len(places) * volume.voxel**3, places.mean(axis=0)


def thicker_skull(labels, x, y, z):
    return np.where((labels == CSF) & (z > 0), SKULL, labels)


def test_an_edit_of_the_labels_counts(folder):
    def top_of_inner_skull():
        shells = mc.subject_head("s", folder.parent, shells=True, ico=2)
        return 1e3 * shells[2]["rr"][:, 2].max(), shells[0]["origin"]

    before, origin = top_of_inner_skull()
    assert origin == "The brain was segmented in the T1-weighted image. It was drawn."
    edit(folder / "mri/head.mgz", thicker_skull)
    after, origin = top_of_inner_skull()
    assert before - after == pytest.approx(3, abs=1) and origin.endswith("then edited.")


@pytest.mark.slow
def test_the_guides_edit(made_subject, tmp_path, monkeypatch):
    shutil.copytree(made_subject, tmp_path / "subjects/sub-01")
    monkeypatch.chdir(tmp_path)
    guide = (Path(__file__).parents[1] / "docs/correcting.md").read_text(
        encoding="utf-8"
    )
    exec(guide.split("```python")[1].split("```")[0], names := {})
    before = np.asarray(nibabel.load(made_subject / "mri/head.mgz").dataobj)
    n_bone = np.count_nonzero(names["labels"] == SKULL)
    assert n_bone > 1.01 * np.count_nonzero(before == SKULL)
    found = volume_of(*as_mesh(names["model"]), "skull")
    assert 1e9 * found == pytest.approx(n_bone, rel=0.003)


def test_an_edit_is_checked(folder):
    def drilled(labels, x, y, z):
        return np.where(
            (labels == SKULL) & (np.hypot(x, y) < 5) & (z > 0), SCALP, labels
        )

    edit(path := folder / "mri/head.mgz", drilled)
    with pytest.warns(RuntimeWarning, match="The skull has 1 hole"):
        labels_of(folder)
    edit(path, lambda labels, *_: np.where(labels > CSF, BRAIN, labels))
    with pytest.raises(ValueError, match="no voxel of white. Its labels must be"):
        labels_of(folder, white=True)
    edit(path, lambda labels, x, y, z: np.where(z > 80, 9, labels))
    with pytest.raises(ValueError, match=r"unknown label\(s\) \[9\].* 7 for lesion"):
        labels_of(folder)


def test_the_warnings_of_the_labelling_last_until_an_edit(tmp_path):
    folder = made(tmp_path / "s", spheres(3.0), ["The image is cut off"])
    with pytest.warns(RuntimeWarning, match="The image is cut off"):
        labels_of(folder)
    edit(folder / "mri/head.mgz", thicker_skull)
    labels_of(folder)


def test_no_edit_is_lost_in_silence(folder, monkeypatch):
    monkeypatch.setattr(head_file, "label_subject", lambda files, white: files)
    aseg = folder / "mri/aseg.mgz"
    assert labels_of(folder, aseg=aseg).lesion is None
    edit(aseg, thicker_skull)
    assert labels_of(folder).aseg.name == str(aseg)
    edit(
        folder / "mri/head.mgz",
        lambda labels, *p: np.where(distance(*p) < 9, LESION, labels),
    )
    with pytest.warns(RuntimeWarning, match="Both .*head.mgz and aseg.mgz were edited"):
        assert "lesion" in labels_of(folder).tissues.names
    with pytest.warns(RuntimeWarning, match="The edits of .*head.mgz are not used"):
        assert labels_of(folder, aseg=aseg).lesion.data.any()


def test_another_programs_head_mgz_is_not_read(folder):
    assert read_subject(folder).head_inputs["labels"] == folder / "mri/head.mgz"
    (folder / "mne-calderon.json").unlink()
    assert set(read_subject(folder).head_inputs) == {"t1", "aseg"}


# The sample's forehead is flat and dented, which its record too takes for a cut.
@pytest.mark.filterwarnings("ignore:The image is cut off at the front")
@pytest.mark.slow
def test_a_folder_of_format_1(tmp_path):
    folder = subject_of_format_1(tmp_path / "sub-01")
    subject = read_subject(folder)
    assert "0.2.0" in subject.made_by and not subject.is_template
    with catch_logging(verbose="info") as log:
        anew = mc.subject_head("sub-01", tmp_path, shells=True)
    assert "found the skull less well" in log.getvalue()
    marked = mne.io.read_fiducials(folder / "bem/sub-01-fiducials.fif")[0]
    assert_allclose(anew.fiducials["nasion"], marked[1]["r"], atol=1e-7)
    assert anew[0]["origin"].startswith("The brain was segmented in the T1")
    assert "edited" not in anew[0]["origin"]

    later = (folder / "mne-calderon.json").stat().st_mtime + 60
    os.utime(subject.labels, (later, later))
    assert subject.was_edited(subject.labels) and not subject.was_edited(subject.aseg)
    edited = mc.subject_head("sub-01", tmp_path, shells=True)
    assert "edited" in edited[0]["origin"]
    for surf in edited:
        stored = mne.read_surface(folder / f"bem/{surf['name']}.surf")[0]
        assert np.median(np.linalg.norm(1e3 * surf["rr"] - stored, axis=1)) < 0.1


@pytest.fixture(scope="module")
def layer_of_lesion(tmp_path_factory):
    """A lesion that is a spherical layer within the brain, for which there is a series."""
    folder = made(tmp_path_factory.mktemp("lesion") / "s", spheres(2.0))
    shell = mask(lambda *p: abs(distance(*p, (0.3, 0.6, 0.9)) - 63) < 5)
    options = dict(conductivity=dict(lesion=0.03), n_triangles=6000)
    return mc.subject_head("s", folder.parent, lesion=shell, **options)


@pytest.mark.slow
def test_a_lesion_matches_the_series(layer_of_lesion):
    center, points = 1e-3 * np.array([0.3, 0.6, 0.9]), 0.092 * spiral(12)
    dipoles, radii = at_depths([30, 12], 6, 0.058), (0.058, 0.068, *FOUR_RADII)
    gain = lead_field(layer_of_lesion, electrodes(center + points), center + dipoles)

    def error_for(sigma):
        sigmas = 0.33, sigma, 0.33, 1.79, 0.01, 0.43
        exact = mc.analytic.sphere_potential(points, dipoles, radii, sigmas)
        return np.median(percent_error(gain, exact))

    assert error_for(0.03) < 1 and error_for(0.33) > 20
    assert layer_of_lesion[0]["sources"] == ["brain"]


@pytest.mark.filterwarnings("ignore:.*distorts thin layers")
def test_a_lesion_lies_where_its_mask_does_and_holds_no_sources(folder):
    center, path = np.array([35.0, -20.0, 30.0]), folder / "labels.mgz"
    ball(center, 28).to_filename(folder / "mri/mask.nii")
    flags = [
        "--lesion",
        "mask.nii",
        "--n-triangles",
        "2500",
        "--save-labels",
        str(path),
    ]
    assert main(["mesh", "-s", "s", "-d", str(folder.parent), *flags]) == 0
    bem = mc.read_bem_solution(folder / "bem/s-calderon-bem.npz")
    assert dict(zip(bem.names, bem.conductivity))["lesion"] == 1.79
    model = as_mesh(bem.surfs)
    assert_allclose(1e3 * center_of(*model, "lesion"), center, atol=0.5)
    assert 1e9 * volume_of(*model, "lesion") == pytest.approx(4.18879 * 28**3, rel=0.03)
    assert (np.asarray(nibabel.load(path).dataobj) == LESION).any()
    # A cortex of which over a tenth lies deep in the lesion is still in its place.
    cortex = sources(0.05 * spiral(60)[:24])
    cortex[0].update(type="surf", id=101, tris=np.zeros((0, 3), int), use_tris=None)
    cortex[0].update(nearest=None, patch_inds=None, dist=None, ntri=0, nuse_tri=0)
    deep = np.linalg.norm(1e3 * cortex[0]["rr"] - center, axis=1) < 25
    with catch_logging(verbose="info") as log:
        fwd = mc.make_forward_solution(electrodes(0.092 * spiral(3)), None, cortex, bem)
    assert deep.mean() > 0.1 and fwd["src"][0]["inuse"].tolist() == (~deep).tolist()
    assert f"Dropped {deep.sum()} source(s) that lie in the lesion" in log.getvalue()


@pytest.mark.parametrize(
    "options", [dict(value=255), dict(value=0.8, dtype=np.float32)], ids=str
)
def test_masks_of_any_kind(folder, options):
    volume, center = places_of(
        labels_of(folder, lesion=ball((9, 0, 50), **options)), "lesion"
    )
    assert volume == pytest.approx(14.1, rel=0.05)
    assert_allclose(center, (9, 0, 50), atol=0.5)


def test_what_a_lesion_holds_is_hidden_from_the_registration():
    lesion = read_lesion(ball((9, 0, 50)), SCANNER_FRAME)
    coarse = read_image(open_image(spheres(3.0), "t1"), SCANNER_FRAME)
    places = apply_affine(
        np.diag([1e3, 1e3, 1e3, 1]) @ coarse.affine, np.indices(coarse.data.shape).T
    ).T
    inside = distance(*places, SCANNER + (9, 0, 50)) < 15
    bright = coarse._replace(data=np.where(inside, 200, coarse.data))
    filled = with_lesion_filled(bright, lesion).data
    assert (filled[inside] == GREY).all()
    assert_allclose(filled, with_lesion_filled(coarse, lesion).data)


def test_a_mask_is_cut_off_at_the_skull(folder):
    with pytest.warns(
        RuntimeWarning, match=r"[12]\d % of the lesion.* around \(0, 0, 8\d\)"
    ):
        labelled = labels_of(folder, lesion=ball((0, 0, 77)))
    assert places_of(labelled, "skull")[0] == places_of(labels_of(folder), "skull")[0]


def test_bad_masks_are_refused(folder):
    def intensities(x, y, z):
        return distance(x, y, z)

    for options, message in (
        (dict(lesion=ball((0, 0, 92), 9)), "lies outside the inner skull"),
        (dict(lesion=ball((0, 0, 0), value=0)), "marks no voxel"),
        (dict(lesion=ball((1.4, 1.6, 1.7), 1)), "too small to model"),
        (dict(lesion=ball((0, 0, 0), 70)), "more than a hemisphere"),
        (dict(lesion=mask(intensities)), "not the mask of a lesion"),
        (dict(lesion=ball((0, 0, 0)), shells=True), "Leave shells or lesion out"),
        (dict(conductivity=dict(lesion=1.0)), "this head has none"),
    ):
        with pytest.raises(ValueError, match=message):
            mc.subject_head("s", folder.parent, **options)


def test_a_bright_tumour_on_the_brain_is_not_taken_for_its_cover(tmp_path):
    head, folder = DrawnHead(), tmp_path / "s"
    (folder / "mri").mkdir(parents=True)
    t1, aseg, center = head.t1(), head.aseg(), head.CENTER + [0, 0, 62]
    places = apply_affine(t1.header.get_vox2ras_tkr(), np.indices(t1.shape).T).T
    tumour = (distance(*places, center) < 25) & (distance(*places, head.CENTER) < 62)
    for name, image, value in (("T1", t1, 120), ("aseg", aseg, 0)):
        data = np.where(tumour, value, image.dataobj).astype(np.float32)
        nibabel.MGHImage(data, t1.affine).to_filename(folder / f"mri/{name}.mgz")
    labelled = labels_of(
        folder, lesion=nibabel.Nifti1Image(np.uint8(tumour), t1.affine)
    )
    assert places_of(labelled, "lesion")[0] == pytest.approx(
        8e-3 * tumour.sum(), rel=0.03
    )
    volume = labelled.tissues.volume
    bone = 1e3 * volume.places(np.argwhere(volume.labels == 1)) - head.CENTER
    above = bone[(np.hypot(*bone.T[:2]) < 10) & (bone[:, 2] > 0), 2]
    inner, outer, _ = head.radii((0, 0, 1))
    assert_allclose([above.min() - 1, above.max() + 1], [inner, outer], atol=2.5)
