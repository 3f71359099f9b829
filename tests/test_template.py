"""The template without an MRI: its smooth layers, a person's head shape, and their age."""

import shutil

import mne
import nibabel
import numpy as np
import pytest
from caps import MARKS, SCALP, bare, cap, digitised, person
from helpers import electrodes, gain_of, percent_error, sources, spiral
from mne.transforms import apply_trans
from numpy.testing import assert_allclose
from phantoms import DrawnHead
from scipy.spatial import ConvexHull

import mne_calderon as mc
from mne_calderon._adapter.model.dicts import read_model
from mne_calderon._adapter.model.ranges import read_ranges
from mne_calderon._anatomy.folders.sized_template import TemplateSize
from mne_calderon._anatomy.folders.subject import read_subject
from mne_calderon._anatomy.regions.naming import regions_at
from mne_calderon._cli import main
from mne_calderon._core.geometry.frame import head_frame
from mne_calderon._core.geometry.mesh import Mesh, unit
from mne_calderon._core.geometry.queries import contains, nearest
from mne_calderon._placement.placing.head_size import fit_template_size

STRETCH = np.array([0.88, 0.99, 0.93])


def mesh_of(surf):
    return Mesh(surf["rr"], surf["tris"])


def white_of(folder):
    paths = (folder / f"surf/{side}.white" for side in ("lh", "rh"))
    return np.vstack([mne.read_surface(path)[0] for path in paths]) / 1e3


@pytest.fixture(scope="module")
def smooth(made_template):
    return mc.subject_head(made_template.name, made_template.parent)


def test_the_template_has_four_smooth_layers_around_its_cortex(smooth, made_template):
    assert [(s["inside"], s["ntri"]) for s in smooth] == [
        (name, 5120) for name in ("scalp", "skull", "csf", "brain")
    ]
    inner, brain = map(mesh_of, smooth[2:])
    assert contains(brain, white_of(made_template)).mean() > 0.999
    gaps = 1e3 * nearest(inner, brain.vertices).distances
    assert gaps.min() > 0.4 and 1 < np.median(gaps) < 3
    # A vault is convex. One that follows the gyri has grooves of 3 mm.
    planes = ConvexHull(inner.vertices).equations
    vault = inner.vertices[inner.vertices[:, 2] > 0.02]
    depths = -(vault @ planes[:, :3].T + planes[:, 3]).max(axis=1)
    assert np.quantile(1e3 * depths, 0.99) < 1.2


def test_what_keeps_the_folds(made_template, tmp_path, monkeypatch):
    monkeypatch.setattr(mc._api.subject, "mesh_subject", lambda *_: "folded")
    where = made_template.name, made_template.parent
    for options in dict(white=True), dict(n_triangles=20_000), dict(smooth=False):
        assert mc.subject_head(*where, **options) == "folded"
    for options in dict(white=True), dict(n_triangles=20_000), dict(shells=True):
        with pytest.raises(ValueError, match="With smooth=True"):
            mc.subject_head(*where, smooth=True, **options)
    copy = shutil.copytree(made_template, tmp_path / "edited")
    image = nibabel.load(copy / "mri/head.mgz")
    labels = np.asarray(image.dataobj).copy()
    labels[128, 128, 128] = 3 + (labels[128, 128, 128] == 3)
    nibabel.MGHImage(labels, image.affine).to_filename(copy / "mri/head.mgz")
    assert mc.subject_head("edited", tmp_path) == "folded"


def test_smooth_layers_of_a_round_head_match_the_series():
    class Round(DrawnHead):
        def radii(self, directions):
            return [np.full(np.shape(directions[2]), r) for r in (65.0, 71.5, 78.5)]

    head = Round()
    model = mc.subject_head(t1=head.t1(), aseg=head.aseg(), smooth=True, ico=3)
    points, dipoles = 0.0785 * spiral(24)[:12], 0.045 * spiral(10)[:5]
    center, radii = head.CENTER / 1e3, (0.062, 0.065, 0.0715, 0.0785)
    fwd = mc.make_forward_solution(
        electrodes(center + points), None, sources(center + dipoles), model
    )
    exact = mc.analytic.sphere_potential(
        points, dipoles, radii, (0.33, 1.79, 0.01, 0.43)
    )
    assert np.median(percent_error(gain_of(fwd), exact)) < 12  # the neck draws current


def shape_of(scale=STRETCH, age=None, n_points=120, noise=1e-3, seed=0):
    """Return points on a template of another size and its fiducials, in their head frame."""
    rng, size = np.random.default_rng(seed), TemplateSize(scale, age)
    marks = size.on_skin(MARKS)
    to_head = np.linalg.inv(head_frame(marks))
    skin = apply_trans(to_head, size.on_skin(SCALP.vertices))
    points = rng.choice(skin[skin[:, 2] > 0], n_points, replace=False)
    return points + rng.normal(0, noise, points.shape), apply_trans(to_head, marks)


def meg_with(points, marks):
    montage = mne.channels.make_dig_montage(
        hsp=points, **dict(zip(("lpa", "nasion", "rpa"), marks)), coord_frame="head"
    )
    return mne.create_info(1, 1000.0, "mag").set_montage(montage)


@pytest.mark.parametrize(
    "scale, age", [(STRETCH, None), ([1.06, 0.98, 1.0], None), ([0.8, 0.84, 0.86], 3)]
)
def test_three_scales_are_found(scale, age):
    size = fit_template_size(meg_with(*shape_of(np.array(scale), age)), age)
    assert_allclose(size.scale, scale, atol=0.02)


def test_outliers_the_nose_and_misplaced_ears_change_little():
    points, marks = shape_of()
    strays = 1.5 * points[:12]
    nose = marks[1] + np.linspace([0, 0.01, -0.005], [0, 0.045, -0.04], 40)
    ears = marks + [[0, 0.012, -0.008], [0, 0, 0], [0, 0.012, -0.008]]
    to_head = np.linalg.inv(head_frame(ears))
    info = meg_with(
        *(apply_trans(to_head, p) for p in (np.r_[points, strays, nose], ears))
    )
    # The ears say where the head ends below, so their 14 mm go partly into its height.
    errors = abs(fit_template_size(info, None).scale - STRETCH)
    assert (errors < [0.015, 0.015, 0.05]).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_few_dozen_electrodes(seed):
    info = digitised(*shape_of(n_points=32, noise=1.5e-3, seed=seed))
    assert_allclose(fit_template_size(info, None).scale, STRETCH, atol=0.05)


def test_too_little_or_the_wrong_unit_is_named():
    points, marks = shape_of(np.full(3, 0.9))
    with pytest.warns(RuntimeWarning, match="three fiducials alone, by 0.90"):
        assert_allclose(fit_template_size(meg_with(None, marks), None).scale, 0.9, 1e-3)
    with mne.use_log_level("error"):
        in_cm = meg_with(100 * points, 100 * marks)
    with pytest.raises(ValueError, match="Check that the points are in metres"):
        fit_template_size(in_cm, None)
    with pytest.raises(ValueError, match="standard cap.*fit_montage"):
        fit_template_size(cap("biosemi64"), None)
    with pytest.raises(ValueError, match="no digitised fiducials"):
        fit_template_size(bare(["Cz"]), None)
    rough = points + np.random.default_rng(0).normal(0, 0.012, (120, 1)) * unit(points)
    with pytest.warns(RuntimeWarning, match="That is a poor fit"):
        fit_template_size(meg_with(rough, marks), None)


@pytest.mark.slow
def test_everything_moves_with_the_head_shape(made_template, tmp_path):
    points, marks = shape_of()
    mne.io.write_info(path := tmp_path / "a-info.fif", info := meg_with(points, marks))
    flags = ["-s", "s", "-d", tmp_path, "--headshape", path]
    assert main(["subject", "--template", *map(str, flags)]) == 0
    subject, model = read_subject(tmp_path / "s"), mc.subject_head("s", tmp_path)
    scale, white = subject.template.scale, white_of(tmp_path / "s")
    assert subject.is_template and abs(scale - STRETCH).max() < 0.02
    assert_allclose(white, scale * white_of(made_template), atol=1e-5)
    assert_allclose([*model.fiducials.values()], scale * MARKS, atol=1e-5)
    assert contains(mesh_of(model[3]), white).mean() > 0.999
    trans = mc.coregister(info, model)
    gaps = nearest(mesh_of(model[0]), apply_trans(trans, points)).distances
    assert np.median(gaps) < 1e-3
    assert_allclose(trans["trans"], head_frame(STRETCH * MARKS), atol=0.02)
    vertices = np.arange(0, 10242, 500)
    in_mni = mne.vertex_to_mni(vertices, 0, "s", tmp_path)
    assert_allclose(in_mni, 1e3 * white_of(made_template)[vertices], atol=0.01)
    deep = 1e3 * scale * np.array([[-0.028, -0.02, -0.016], [0.012, -0.018, 0.008]])
    assert regions_at(subject, deep) == ["Left-Hippocampus", "Right-Thalamus-Proper"]


@pytest.mark.slow
def test_the_template_of_a_child(smooth, tmp_path):
    mc.make_subject(None, "s", tmp_path, age=3)
    model = mc.subject_head("s", tmp_path)
    scalp, outer, inner, brain = map(mesh_of, model)
    assert 1e6 * inner.volume == pytest.approx(1110, rel=0.05)  # Liu et al. (2022)
    top = outer.vertices[outer.vertices[:, 2] > 0.03]
    assert 2 < 1e3 * np.median(nearest(inner, top).distances) < 3.5
    assert 3.5 < 1e3 * np.median(nearest(scalp, top).distances) < 6.5
    assert contains(brain, white_of(tmp_path / "s")).mean() > 0.995
    assert nearest(scalp, np.array([*model.fiducials.values()])).distances.max() < 0.004
    assert model.conductivity[1] > 3 * smooth.conductivity[1]
    info, trans = mc.fit_montage(digitised(*person()[1:]), model)
    assert mc.project_electrodes(info, trans, model)[1].max() < 1e-3
    with pytest.warns(RuntimeWarning, match="made for another age"):
        assert mc.subject_head("s", tmp_path, age=30).conductivity[1] == 0.01


def test_age_sets_the_skull_and_its_range(tmp_path):
    head = DrawnHead(voxel=3.0)
    images = dict(t1=head.t1(), aseg=head.aseg(), ico=2)
    child = mc.subject_head(**images, age=10, smooth=True)
    assert child.conductivity.tolist() == pytest.approx([0.43, 0.013, 1.79, 0.33])
    child.save(tmp_path / "a-bem.npz")
    stored = read_model(mc.read_bem_solution(tmp_path / "a-bem.npz").surfs)
    assert_allclose(read_ranges(None, stored)[1].limits, [[1.3 * 0.0016, 1.3 * 0.033]])
    for age, sigma in (10, 0.0078), (18, 0.006), (80, 0.006):
        assert mc.subject_head(**images, age=age, shells=True)[1]["sigma"] == (
            pytest.approx(sigma)
        )


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(age=1.5), "fetch_infant_template"),
        (dict(age=360), "in years"),
        (dict(age=np.nan), "in years"),
        (dict(t1="a.nii", headshape="a.fif"), "already has the person's shape"),
    ],
)
def test_what_is_refused_at_once(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        mc.make_subject(subject="s", subjects_dir=tmp_path, **dict(t1=None) | options)
    assert not any(tmp_path.iterdir())


@pytest.mark.slow
def test_a_childs_image_asks_for_the_age():
    head = DrawnHead(brain=56, size=0.65)
    images = dict(t1=head.t1(), aseg=head.aseg(), shells=True, ico=2)
    with pytest.warns(RuntimeWarning, match="looks like a child's.* age=5"):
        mc.subject_head(**images)
    mc.subject_head(**images, age=4)
    mc.subject_head(**images, conductivity=dict(skull=0.02))
