"""export_sources, against a marker in an oblique T1 and against MNE's own coordinates."""

import csv
import shutil
from functools import partial

import mne
import nibabel
import numpy as np
import pytest
from helpers import IDENTITY, ball, sources
from mne.transforms import apply_trans
from nibabel.affines import apply_affine, from_matvec
from numpy.testing import assert_allclose, assert_array_equal
from phantoms import LIA, ball_aseg, distance
from scipy import ndimage
from scipy.spatial.transform import Rotation
from test_guides import run

import mne_calderon as mc
from mne_calderon._anatomy.folders.talairach import write_talairach

TURN = Rotation.from_rotvec([0.25, -0.15, 0.2]).as_matrix()
TRANS = mne.Transform("head", "mri", from_matvec(TURN.T, [0.003, -0.02, -0.04]))
# Where the scanner has the subject's surface RAS, and its Talairach transform. In mm.
SHIFT = np.array([7.0, -22.0, 31.0])
TALAIRACH = from_matvec(TURN @ np.diag([1.1, 0.9, 1.0]), [-12.0, 6.0, -20.0])
# From FreeSurfer's page on coordinate systems.
MNI305_TO_152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0, 0, 0, 1],
    ]
)


@pytest.fixture(scope="module")
def subjects(tmp_path_factory):
    """FreeSurfer's folder for ``fs``, at 2 mm, with a ball for each hemisphere."""
    folder = tmp_path_factory.mktemp("subjects") / "fs"
    (folder / "mri/transforms").mkdir(parents=True)
    (folder / "surf").mkdir()
    aseg = ball_aseg(voxel_mm=2.0)
    labels, affine = (
        np.asarray(aseg.dataobj),
        from_matvec(np.eye(3), SHIFT) @ aseg.affine,
    )
    assert_allclose(affine[:3, :3], 2 * LIA)
    nibabel.MGHImage(labels, affine).to_filename(folder / "mri/aseg.mgz")
    t1 = nibabel.MGHImage((labels > 0).astype(np.uint8), affine)
    t1.to_filename(folder / "mri/T1.mgz")
    shutil.copy(folder / "mri/T1.mgz", folder / "mri/orig.mgz")
    in_metres = from_matvec(TALAIRACH[:3, :3], TALAIRACH[:3, 3] / 1e3)
    write_talairach(folder / "mri/transforms/talairach.xfm", in_metres)
    for side, x in ("lh", -0.03), ("rh", 0.036):
        surf = ball(0.02, (x, 0.01, 0.02))
        mne.write_surface(folder / f"surf/{side}.white", 1e3 * surf["rr"], surf["tris"])
    return folder.parent


@pytest.fixture
def export(subjects, tmp_path):
    def export(given, name="a.nii", subject="fs", folder=subjects, **options):
        path = tmp_path / name
        mc.export_sources(path, given, subject, folder, overwrite=True, **options)
        if path.suffix == ".tsv":
            return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))
        return nibabel.load(path, mmap=False)

    return export


@pytest.fixture(scope="module")
def cortex(subjects):
    return mne.setup_source_space("fs", "all", subjects_dir=subjects, add_dist=False)


@pytest.fixture(scope="module")
def grid():
    """Its spacing puts no source on the border between two voxels."""
    src = mc.setup_volume_source_space([ball(0.016, (0.01, -0.03, -0.01))], pos=5.3)
    src[0]["subject_his_id"] = "fs"
    return src


def in_head_frame(src):
    src = src.copy()
    for space in src:
        mne.transform_surface_to(space, "head", mne.transforms.invert_transform(TRANS))
    return src


def used_points(src):
    return 1e3 * np.vstack([space["rr"][space["vertno"]] for space in src])


def peak(image):
    data = abs(np.asarray(image.dataobj))
    return apply_affine(image.affine, np.unravel_index(data.argmax(), data.shape)[:3])


def values_at(image, points):
    voxels = np.rint(apply_affine(np.linalg.inv(image.affine), points)).astype(int)
    return np.asarray(image.dataobj)[tuple(voxels.T)]


def drawn(image):
    return apply_affine(image.affine, np.argwhere(np.asarray(image.dataobj)))


def columns(row, name):
    return np.array([float(row[name.format(axis)]) for axis in "xyz"])


def dipole_at(mm, ori=(1.0, 0, 0), limits=None, time=0.1):
    """Take a position and an orientation in surface RAS, and long, trans and depth in mm."""
    to_head, conf = np.linalg.inv(TRANS["trans"]), None
    if limits is not None:
        conf = dict(zip(("long", "trans", "depth"), np.reshape(limits, (3, 1)) / 1e3))
        conf.update(qlong=[4e-9], qtrans=[5e-9], vol=[6e-7])
    pos, ori = apply_trans(to_head, np.divide(mm, 1e3)), to_head[:3, :3] @ ori
    return mne.Dipole([time], [pos], [80e-9], [ori], [91.5], conf=conf)


@pytest.mark.oldest
@pytest.mark.parametrize("kind", ["surface", "volume", "mixed"])
def test_each_source_keeps_its_place_and_its_value(kind, cortex, grid, export):
    src, scalar, vector = dict(
        surface=(cortex, mne.SourceEstimate, mne.VectorSourceEstimate),
        volume=(grid, mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
        mixed=(cortex + grid, mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
    )[kind]
    points, vertices = used_points(src) + SHIFT, [space["vertno"] for space in src]
    currents = np.random.default_rng(0).normal(size=(len(points), 3, 1))
    stc = scalar(currents[:, 0], vertices, 0.1, 0.002, "fs")
    image = export(stc, src=src)
    assert image.shape == (128,) * 3 and image.header.get_qform(coded=True)[1] == 1
    assert_allclose(values_at(image, points), stc.data[:, 0], rtol=1e-6)
    assert abs(peak(image) - points[abs(stc.data).argmax()]).max() <= 1.001
    moved = export(stc, src=in_head_frame(src))  # as in a Forward, and with no trans
    assert_allclose(moved.get_fdata(), image.get_fdata(), atol=1e-3)
    image = export(vector(currents, vertices, 0.1, 0.002), src=src)
    magnitudes = np.linalg.norm(currents[..., 0], axis=1)
    assert_allclose(values_at(image, points), magnitudes, rtol=1e-6)


def test_a_constant_leaves_no_gaps_and_spreads_no_farther(cortex, grid, export):
    ones = mne.VolSourceEstimate(
        np.ones((grid[0]["nuse"], 1)), [grid[0]["vertno"]], 0, 1
    )
    for space, to_world in [
        ("scanner", from_matvec(np.eye(3), SHIFT)),
        ("mni", MNI305_TO_152 @ TALAIRACH @ from_matvec(np.eye(3), SHIFT)),
    ]:
        image = export(ones, src=grid, space=space)
        inner = np.random.default_rng(0).uniform(-7, 7, (500, 3)) + [10, -30, -10]
        assert_allclose(values_at(image, apply_affine(to_world, inner)), 1, rtol=1e-5)
        back = apply_affine(np.linalg.inv(to_world), drawn(image))
        assert distance(*back.T, (10, -30, -10)).max() < 16 + 6
    left = mne.SourceEstimate(np.ones((162, 1)), [np.arange(162), []], 0, 1)
    for src in None, cortex:
        radii = distance(*drawn(export(left, src=src)).T, SHIFT + [-30, 10, 20])
        assert radii.min() > 13 and radii.max() < 27


def test_a_series_keeps_its_times(grid, export):
    data = np.zeros((grid[0]["nuse"], 3))
    data[[5, 40, 80], [0, 1, 2]] = 1e-9, -2e-9, 3e-9
    stc = mne.VolSourceEstimate(data, [grid[0]["vertno"]], -0.1, 0.004)
    image = export(stc, "a.nii.gz", src=grid, space="mni")
    assert image.shape == (91, 109, 91, 3) and image.header["sform_code"] == 4
    assert_array_equal(
        image.affine[:3], [[-2, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72]]
    )
    assert_allclose([image.header["toffset"], image.header["pixdim"][4]], [-0.1, 0.004])
    scanner = used_points(grid)[[5, 40, 80]] + SHIFT
    mni = apply_affine(MNI305_TO_152 @ TALAIRACH, scanner)
    for series, points in (image, mni), (export(stc, src=grid), scanner):
        assert_allclose(np.diag(values_at(series, points)), data.sum(axis=0), rtol=1e-6)


def test_an_ellipsoid_has_the_axes_and_the_size_of_the_limits(export):
    """The dipole lies above the centre, so its depth is along z."""
    along, limits = np.array([0.6, 0.8, 0]), np.array([12.0, 4.0, 8.0])
    axes = np.array([along, np.cross([0, 0, 1], along), [0, 0, 1]])
    radii = limits * np.sqrt(7.815) / 1.96
    dipole = dipole_at([0, 0, 50], along, limits)
    for space, to_world in ("scanner", np.eye(4)), ("mni", MNI305_TO_152 @ TALAIRACH):
        image = export(dipole, trans=TRANS, space=space)
        center = SHIFT + [0, 0, 50]
        assert abs(peak(image) - apply_affine(to_world, center)).max() <= 1.001
        offsets = (
            apply_affine(np.linalg.inv(to_world), drawn(image)) - center
        ) @ axes.T
        assert_allclose(offsets.mean(axis=0), 0, atol=0.3)
        # The variance of a filled ellipsoid is a fifth of its radius squared.
        assert_allclose(np.sqrt(5 * offsets.var(axis=0)), radii, rtol=0.05)
    plain = export([dipole_at([0, 0, 50]), dipole_at([20, 0, 0])], trans=TRANS)
    assert_array_equal(values_at(plain, SHIFT + [[0, 0, 50], [20, 0, 0]]), 1)
    assert len(drawn(plain)) < 20


@pytest.mark.oldest
def test_the_table(subjects, export):
    fitted = dipole_at([50, 20, 30], (0, 0.6, 0.8), (1, 2, 3), 0.0123)
    silent = mne.Dipole([0.3], [[0, 0, 0]], [0], [[0, 0, 0]], [0])
    first, second, third = export(
        [fitted, dipole_at([0, 0, -60]), silent], "a.tsv", trans=TRANS
    )
    assert_allclose(columns(first, "scanner_{}_mm"), SHIFT + [50, 20, 30], atol=0.01)
    mni305 = mne.head_to_mni(fitted.pos, "fs", TRANS, subjects)[0]
    expected = apply_affine(MNI305_TO_152, mni305)
    assert_allclose(columns(first, "mni_{}_mm"), expected, atol=0.02)
    assert_allclose(columns(first, "orientation_{}"), [0, 0.6, 0.8], atol=1e-4)
    numbers = dict(time_s=0.0123, moment_nAm=80, gof_percent=91.5, volume_mm3=600)
    numbers.update(limit_long_mm=1, limit_trans_mm=2, limit_depth_mm=3)
    numbers.update(limit_qlong_nAm=4, limit_qtrans_nAm=5)
    assert {name: float(first[name]) for name in numbers} == numbers
    assert second["region"] == "Left-Cerebellum-Cortex"
    assert second["volume_mm3"] == third["scanner_x_mm"] == third["region"] == "n/a"


def test_a_subject_with_no_map_to_mni_space(subjects, export, tmp_path):
    shutil.copytree(subjects, tmp_path / "s", ignore=shutil.ignore_patterns("*.xfm"))
    options = dict(folder=tmp_path / "s", trans=TRANS)
    with pytest.warns(RuntimeWarning, match="MNI coordinates are n/a.*talairach.xfm"):
        (row,) = export(dipole_at([0, 0, 50]), "a.tsv", **options)
    assert row["mni_x_mm"] == "n/a" and float(row["scanner_z_mm"]) == 81
    with pytest.raises(FileNotFoundError, match="talairach.xfm"):
        export(dipole_at([0, 0, 50]), space="mni", **options)


def test_a_discrete_space_in_head_coordinates_needs_trans(export):
    src = in_head_frame(sources([[0.01, 0.02, 0.03], [-0.04, 0.0, 0.0]]))
    stc = mne.VolSourceEstimate(np.array([[2.0], [0.0]]), [np.arange(2)], 0, 1)
    with pytest.raises(ValueError, match="Give trans too"):
        export(stc, src=src)
    offsets = drawn(export(stc, src=src, trans=TRANS)) - SHIFT - [10, 20, 30]
    assert len(offsets) and np.linalg.norm(offsets, axis=1).max() <= 3.001


def test_refusals_write_nothing(subjects, cortex, grid, export, tmp_path):
    def volume(value=1.0, vertex=grid[0]["vertno"][0], subject=None):
        return mne.VolSourceEstimate(np.full((1, 1), value), [[vertex]], 0, 1, subject)

    foreign, shifted = grid.copy(), grid.copy()
    foreign[0]["subject_his_id"] = "other"
    shifted[0]["mri_ras_t"]["trans"][:3, 3] = SHIFT / 1e3 + [0.01, 0, 0]
    far = mne.SourceEstimate(np.ones((1, 1)), [[500], []], 0, 1)
    for given, options, message in [
        (volume(), {}, "needs src"),
        (volume(), dict(src=cortex), "of which 2 are surfaces"),
        (volume(), dict(src=foreign), "src belongs to the subject 'other'"),
        (volume(), dict(src=shifted), "10 mm from the surface RAS"),
        (volume(), dict(src=grid, name="a.tsv"), "must end in .nii"),
        (volume(), dict(src=grid, space="head"), "Invalid value for the 'space'"),
        (volume(subject="other"), dict(src=grid), "belongs to the subject 'other'"),
        (volume(vertex=0), dict(src=grid), "not in src"),
        (volume(np.nan), dict(src=grid), "NaN"),
        (volume(1j), dict(src=grid), "complex"),
        (far, {}, "not in the subject's white surface"),
        (dipole_at([0, 0, 50]), {}, "trans is required"),
        (dipole_at([0, 0, 5e4]), dict(trans=IDENTITY), "outside the MRI"),
    ]:
        with pytest.raises(ValueError, match=message):
            export(given, **options)
    with pytest.raises(TypeError, match="one source estimate"):
        export([volume()], src=grid)
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "a.nii").write_text("kept")
    with pytest.raises(FileExistsError):
        mc.export_sources(tmp_path / "a.nii", volume(), "fs", subjects, src=grid)


@pytest.mark.slow
def test_a_marker_in_an_oblique_t1(atlas_head, export, tmp_path):
    """The marker is found in the subject's T1.mgz as MNE reads it, and exported."""
    in_mni = np.array([-26.0, -22.0, -14.0])  # the left hippocampus
    marker = atlas_head.ball(in_mni, 3.5)
    affine = from_matvec(TURN, [11.3, -8.6, 20.4]) @ atlas_head.affine
    marked = np.where(marker, 255, atlas_head.t1.dataobj).astype(np.uint8)
    in_scanner = apply_affine(affine, np.argwhere(marker).mean(axis=0))
    folder = mc.make_subject(nibabel.Nifti1Image(marked, affine), "sub", tmp_path)
    t1 = nibabel.load(folder / "mri/T1.mgz")
    smooth = ndimage.uniform_filter(np.asarray(t1.dataobj, np.float32), 3)
    voxel = np.argwhere(smooth > 0.85 * smooth.max()).mean(axis=0)
    point = apply_affine(t1.header.get_vox2ras_tkr(), voxel)
    stc = mne.VolSourceEstimate(np.ones((1, 1)), [[0]], 0, 1)
    options = dict(
        subject="sub", folder=tmp_path, trans=TRANS, src=sources([point / 1e3])
    )
    for given in stc, dipole_at(point, limits=(3, 4, 5)):
        for space, expected, mm in ("scanner", in_scanner, 0.5), ("mni", in_mni, 2):
            center = drawn(export(given, space=space, **options)).mean(axis=0)
            print(space, np.linalg.norm(center - expected))
            assert np.linalg.norm(center - expected) < mm
    (row,) = export(dipole_at(point), "a.tsv", **options)
    assert np.linalg.norm(columns(row, "scanner_{}_mm") - in_scanner) < 0.5
    assert np.linalg.norm(columns(row, "mni_{}_mm") - in_mni) < 2
    assert row["region"] == "Left-Hippocampus"


@pytest.mark.slow
def test_the_guide(made_subject, tmp_path, monkeypatch):
    """Three coarse shells keep it short."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        mc, "subject_head", partial(mc.subject_head, shells=True, ico=3)
    )
    shutil.copytree(made_subject, "subjects/sub-01")
    model = mc.subject_head("sub-01", "subjects")
    cap = mne.channels.make_standard_montage("biosemi32")
    info, trans = mc.fit_montage(
        mne.create_info(cap.ch_names, 200, "eeg"), model, montage=cap
    )
    truth = mne.Dipole([0.09], [[-0.035, 0.01, 0.08]], [1e-7], [[0, 1, 0]], [100])
    fwd, stc = mc.make_forward_dipole(truth, model, info, trans)
    field = np.tile(fwd["sol"]["data"] @ stc.data, 5)
    mne.EvokedArray(field, info, 0.08).save("sub-01-ave.fif")
    mne.make_ad_hoc_cov(info).save("sub-01-cov.fif")
    trans.save("sub-01-trans.fif")
    run("dipoles")
    to_scanner = np.array(model.frame["to_scanner"]) @ trans["trans"]
    expected = 1e3 * apply_affine(to_scanner, truth.pos[0])
    assert np.linalg.norm(peak(nibabel.load("dipoles.nii.gz")) - expected) < 1
    assert "\tctx-lh-" in (tmp_path / "dipoles.tsv").read_text()
    assert len(list(tmp_path.glob("head-*.stl"))) == 3
