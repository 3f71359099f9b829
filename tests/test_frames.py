"""A model records its frame, and images, sources and estimates follow it."""

import ast
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest
from helpers import electrodes, small_head, spiral
from nibabel.affines import apply_affine, from_matvec
from numpy.testing import assert_allclose
from phantoms import FOUR_TISSUES, ball_aseg, distance, four_spheres, sample
from soundness import as_mesh, center_of

import mne_calderon as mc

SCANNER, CENTER = np.array([6.0, -20.0, 11.0]), np.array([3.0, -2.0, 4.0])


def in_scanner(image, kind=nibabel.MGHImage):
    return kind(
        np.asarray(image.dataobj), from_matvec(np.eye(3), SCANNER) @ image.affine
    )


ASEG = in_scanner(ball_aseg(60, CENTER, 8.0))
COPY = nibabel.Nifti1Image(ASEG.dataobj, ASEG.affine)


def brain_center(model, aseg, **options):
    model = mc.add_csf(model, aseg, n_triangles=3000, **options)
    return 1e3 * center_of(*as_mesh(model), "brain"), model[0]["frame"]


def test_one_module_places_frames_in_the_scanner():
    def places_a_frame(node):
        if not isinstance(node, ast.Call):
            return False
        is_frame = getattr(node.func, "id", None) == "Frame"
        has_map = any(word.arg == "to_scanner" for word in node.keywords)
        is_edit = getattr(node.func, "attr", None) == "_replace"
        return (is_frame and len(node.args) > 1) or ((is_frame or is_edit) and has_map)

    package = Path(mc.__file__).parent
    makers = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if any(map(places_a_frame, ast.walk(ast.parse(path.read_bytes()))))
    }
    # The second only reads back what was stored.
    assert makers == {"_anatomy/images/frames.py", "_adapter/model/frames.py"}


def test_a_copy_of_an_aseg_finds_its_place():
    expected = brain_center(small_head(), ASEG)[0]
    assert_allclose(expected, CENTER, atol=1)
    for copy in (COPY, nibabel.as_closest_canonical(COPY)):
        center, frame = brain_center(small_head(), copy)
        assert_allclose(center, expected, atol=0.1)
        assert_allclose(np.array(frame["to_scanner"])[:3, 3], SCANNER / 1e3, atol=1e-7)
    cropped = COPY.slicer[3:, 2:, 1:]
    assert_allclose(brain_center(small_head(), cropped, t1=ASEG)[0], expected, atol=0.1)
    with pytest.warns(RuntimeWarning) as caught:
        brain_center(small_head(), cropped)
    assert "T1.mgz as t1" in str(caught[0].message)
    with pytest.warns(RuntimeWarning, match="not a cube"):
        brain_center(small_head(), ASEG.slicer[1:])


@pytest.fixture(scope="module")
def models():
    """The same spheres, in the scanner's frame and in surface RAS."""
    image = in_scanner(four_spheres(5.0), nibabel.Nifti1Image)
    tissues = FOUR_TISSUES | {2: "brain"}
    return [
        mc.mesh_segmentation(image, tissues, n_triangles=1500, t1=t1)
        for t1 in (None, ASEG)
    ]


@pytest.mark.filterwarnings("ignore:The CSF is .* thick")
def test_a_model_places_an_aseg_by_its_own_frame(models, tmp_path):
    mc.make_bem_solution(models[1]).save(tmp_path / "a-bem.npz")
    stored = mc.read_bem_solution(tmp_path / "a-bem.npz")
    for model, kind, shift in (
        (models[0], "image", SCANNER),
        (stored, "surface_ras", 0),
    ):
        for aseg in (ASEG, COPY.slicer[3:, 2:, 1:]):
            center, frame = brain_center(model, aseg)
            assert_allclose(center, CENTER + shift, atol=1)
            assert frame["kind"] == kind
    with pytest.raises(ValueError, match="frames that are 24 mm apart"):
        mc.check_surfaces([*models[0][:1], *models[1][1:]])


def peak_of(src, index, **options):
    vertno = src[0]["vertno"]
    stc = mne.VolSourceEstimate(np.eye(len(vertno))[:, [index]], [vertno], 0, 1)
    image = stc.as_volume(src, **options)
    values = image.get_fdata()[..., 0]
    middle = np.average(np.argwhere(values), 0, values[values != 0])
    return apply_affine(image.affine, middle), values


@pytest.fixture
def subjects_dir(tmp_path):
    (tmp_path / "s" / "mri").mkdir(parents=True)
    in_scanner(ball_aseg()).to_filename(tmp_path / "s/mri/T1.mgz")
    return tmp_path


def test_a_subjects_grid_is_that_of_mne(subjects_dir):
    where = dict(subject="s", subjects_dir=subjects_dir)
    src = mc.setup_volume_source_space(small_head(), 12.0, **where)
    src.save(subjects_dir / "a-src.fif")
    stock = mne.setup_volume_source_space(pos=12.0, sphere=(0, 0, 0, 0.08), **where)
    point = src[0]["rr"][src[0]["vertno"][300]]
    index = np.linalg.norm(stock[0]["rr"][stock[0]["vertno"]] - point, axis=1).argmin()
    expected = peak_of(stock, index, mri_resolution=True)
    assert_allclose(expected[0], 1e3 * point + SCANNER, atol=0.01)
    for grid in (src, mne.read_source_spaces(subjects_dir / "a-src.fif")):
        assert_allclose(peak_of(grid, 300)[0], expected[0], atol=0.01)
        assert_allclose(
            peak_of(grid, 300, mri_resolution=True)[1], expected[1], atol=1e-5
        )
    with pytest.warns(RuntimeWarning, match="'nobody' has no mri/T1.mgz"):
        mc.setup_volume_source_space(
            small_head(), 20.0, **where | dict(subject="nobody")
        )


def test_estimates_land_in_the_scanner_for_any_box(models, tmp_path):
    box = sample(distance, np.diag([4.0, 5.0, 3.0]), np.array([90, 100, 120]))
    in_scanner(box, nibabel.Nifti1Image).to_filename(tmp_path / "box.nii")
    for model, shift in zip(models, (0, SCANNER)):
        for mri in (None, tmp_path / "box.nii"):
            src = mc.setup_volume_source_space(model, 15.0, mri=mri)
            assert len(set(src[0]["shape"])) > 1 or np.any(shift)
            expected = 1e3 * src[0]["rr"][src[0]["vertno"][77]] + shift
            for fine in (False, True):
                found = peak_of(src, 77, mri_resolution=fine)[0]
                assert_allclose(found, expected, atol=0.2)


def test_sources_of_another_frame_draw_a_warning(models, subjects_dir):
    src = mne.setup_volume_source_space(
        "s", 20.0, sphere=(0, 0, 0, 0.04), subjects_dir=subjects_dir
    )
    points = 0.092 * spiral(3)
    mc.make_forward_solution(electrodes(points), None, src, models[1])
    with pytest.warns(RuntimeWarning, match="surface RAS of s, 24 mm away.* t1"):
        mc.make_forward_solution(
            electrodes(points + SCANNER / 1e3), None, src, models[0]
        )


def test_any_image_is_drawn_under_a_model_that_knows_its_place(models):
    for model, shift in zip(models, (SCANNER, np.zeros(3))):
        (drawn,) = (
            mc.viz.plot_surfaces(model, mri=COPY, position_mm=shift).axes[2].images
        )
        pixels, extent = drawn.get_array(), np.reshape(drawn.get_extent(), (2, 2))
        share = ((np.argwhere(pixels > 0) + 0.5).mean(axis=0) / pixels.shape)[::-1]
        middle = extent[:, 0] + share * np.diff(extent)[:, 0]
        assert_allclose(middle, (CENTER + shift)[:2], atol=1.5)
