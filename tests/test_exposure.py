"""Labels that lay bare what a real head covers are mended, or draw a located warning."""

import re

import nibabel
import numpy as np
import pytest
from helpers import electrodes, lead_field, percent_error, sources, spiral
from phantoms import FOUR_TISSUES, REAL_HEADS, distance, four_spheres, sample
from scipy import ndimage

import mne_calderon as mc
from mne_calderon._adapter.model.roles import decide_roles
from mne_calderon._anatomy.labels.checks import check_labels
from mne_calderon._anatomy.labels.exposure import find_holes, mend_rim
from mne_calderon._anatomy.labels.tissues import read_tissues


def read(image, tissues=FOUR_TISSUES):
    volume, names, _ = read_tissues(image, tissues, None)
    return volume, decide_roles(names, {})


def edited(change, voxel=2.0):
    image = four_spheres(voxel)
    labels = np.array(image.dataobj)
    x, y, z = nibabel.affines.apply_affine(image.affine, np.indices(labels.shape).T).T
    return nibabel.Nifti1Image(change(labels, x, y, z).astype(np.uint8), image.affine)


def place_in(warning):
    return np.array(
        re.search(r"\(([^(]*?)\) mm", str(warning.message))[1].split(","), float
    )


def test_csf_left_as_air():
    image = edited(
        lambda labels, x, y, z: np.where((labels == 2) & (y > 70), 0, labels)
    )
    with pytest.warns(
        RuntimeWarning, match=r"Air touches the brain over \d\d cm².*csf"
    ) as w:
        check_labels(*read(image))
    assert np.linalg.norm(place_in(w[0]) - [0, 78, 0]) < 4


@pytest.mark.parametrize("filling", [1, 2, 4], ids=["brain", "csf", "scalp"])
@pytest.mark.parametrize("way", [(0, 0, 1), (1, 0, 0), (0.6, -0.48, 0.64)])
def test_a_hole_is_found_whatever_fills_it(filling, way):
    def drill(labels, x, y, z):
        along = np.tensordot(way, [x, y, z], 1)
        bore = (along > 0) & (distance(x, y, z) ** 2 - along**2 < 2.6**2)
        return np.where(bore & np.isin(labels, (2, 3)), filling, labels)

    with pytest.warns(RuntimeWarning, match=r"has 1 hole.* ([4-9]|[12]\d) mm² at") as w:
        check_labels(*read(edited(drill)))
    assert np.linalg.norm(place_in(w[0]) - 86 * np.array(way)) < 7


def test_a_deep_hole_is_not_put_at_the_skin():
    def label_at(x, y, z):
        labels = np.select([distance(x, y, z) < r for r in (20, 25, 44.5)], [1, 3, 4])
        return np.where(
            (abs(y) < 5) & (abs(z) < 5) & (x > 0) & (labels == 3), 4, labels
        )

    holes, openings = find_holes(*read(sample(label_at, np.eye(3), 48)))
    (spot,) = holes + openings
    assert spot.depth > 0.015 and 60e-6 < spot.area < 100e-6


def test_a_hole_is_sized_at_the_bone_and_ranked_by_its_effect():
    """Soft tissue lines the skull, as sinuses and dura do in SPM's maps."""

    def label_at(x, y, z):
        labels = np.select(
            [distance(x, y, z) < r for r in (30, 33, 38, 45)], [1, 4, 3, 4]
        )
        small = (x == 0) & (y >= 0) & (y < 2) & (z > 0)
        large = (abs(y) < 2) & (abs(z) < 2) & (x > 0)
        return np.where((small | large) & (labels == 3), 4, labels)

    holes = find_holes(*read(sample(label_at, np.eye(3), 48)))[0]
    assert [round(1e6 * hole.area) for hole in holes] == [9, 2]
    np.testing.assert_allclose(holes[1].position, (0, 0, 0.038), atol=1.5e-3)


@pytest.mark.slow
def test_a_rim_of_bone_is_mended(capsys):
    def rimmed(labels, x, y, z):
        rim = (labels == 4) & ndimage.binary_dilation(labels == 0) & (z > 0)
        return np.where(rim, 3, labels)

    models = [
        mc.mesh_segmentation(image, FOUR_TISSUES, n_triangles=2500, verbose=True)
        for image in (edited(rimmed, 2.4), four_spheres(2.4))
    ]
    assert capsys.readouterr().out.count("thin rim on the outside of the skin") == 1
    cap = electrodes(0.092 * spiral(8))
    gains = [lead_field(model, cap, 0.05 * spiral(4)) for model in models]
    assert percent_error(*gains).max() < 3


@pytest.mark.parametrize("padding", [0, 5], ids=["field of view", "removed face"])
@pytest.mark.slow
def test_electrodes_where_the_image_cuts_the_head(padding):
    image = four_spheres(3.0).slicer[:, :52]
    labels = np.pad(image.dataobj, [(0, 0), (0, padding), (0, 0)])
    image = nibabel.Nifti1Image(labels, image.affine)
    if padding:
        assert mend_rim(*read(image)) == 0
    with (
        pytest.warns(RuntimeWarning, match="Air touches|hole")
        if padding
        else np.errstate()
    ):
        model = mc.mesh_segmentation(image, FOUR_TISSUES, n_triangles=2500)
    cap = electrodes(0.092 * np.r_[[[0, 1, 0]], np.eye(3)[::2], -np.eye(3)])
    message = "^1 electrode.*: E0 on 'brain'.*field of view"
    with pytest.warns(RuntimeWarning, match=message):
        mc.make_forward_solution(cap, None, sources([[0, 0, 0.01]]), model)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["colin27", "newyork", "spm"])
def test_real_heads_draw_only_the_warnings_that_matter(name, data_file):
    image, tissues = REAL_HEADS[name]
    if tissues is None:
        image = {tissue: data_file(path) for tissue, path in image.items()}
    volume, roles = read(data_file(image) if tissues else image, tissues)
    before = volume.labels.copy()
    if name == "colin27":  # its left temporal bone does have a gap
        with pytest.warns(RuntimeWarning, match=r"1 hole.* at \(-6\d, -1\d, -2\d\)"):
            check_labels(volume, roles)
    else:
        check_labels(volume, roles)
    assert (volume.labels != before).any() == (name == "spm")
