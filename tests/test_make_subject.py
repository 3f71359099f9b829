"""Subjects made from a T1 or from the template, in the hands of stock MNE."""

import json
import sys
from contextlib import nullcontext

import mne
import mne_bids
import nibabel
import numpy as np
import pytest
from matplotlib import pyplot as plt
from nibabel.affines import apply_affine, from_matvec
from numpy.testing import assert_allclose
from parcels import assert_regions_agree
from phantoms import ball_aseg, distance, spoiled, subject_of_format_1
from scans import BRAIN, against_freesurfer, dice, from_sample_references, on_grid_of

import mne_calderon as mc
from mne_calderon._adapter.base import running
from mne_calderon._adapter.model.dicts import read_model
from mne_calderon._anatomy.folders.subject import read_subject
from mne_calderon._anatomy.folders.talairach import read_talairach
from mne_calderon._anatomy.images.frames import SCANNER_FRAME
from mne_calderon._anatomy.images.reading import open_image
from mne_calderon._anatomy.images.voxels import dilated, filled
from mne_calderon._anatomy.labels.from_t1 import read_t1
from mne_calderon._anatomy.registration import template
from mne_calderon._anatomy.registration.warp import Warp
from mne_calderon._anatomy.subjects import brains, writing
from mne_calderon._anatomy.subjects.kept_frame import frame_to_keep
from mne_calderon._cli import main
from mne_calderon._core.geometry.mesh import Mesh
from mne_calderon._core.geometry.queries import contains, nearest
from mne_calderon._report.facts import gather


@pytest.fixture(scope="module")
def subjects(tmp_path_factory, data_file):
    """Make ``fsaverage`` from the template, and ``s`` from the sample's T1."""
    folder = tmp_path_factory.mktemp("made") / "subjects"
    assert main(["subject", "--template", "-s", "fsaverage", "-d", str(folder)]) == 0
    assert mc.make_subject(
        data_file("subjects/sample/mri/T1.mgz"), "s", folder
    ).is_dir()
    return folder


def agrees_with_freesurfer(subjects, data):
    overlap, near_cortex, _ = against_freesurfer(
        subjects / "s", data / "subjects/sample"
    )
    assert overlap > 0.95 and near_cortex > 0.9
    assert_regions_agree(subjects / "s", data / "subjects/sample/mri/aparc+aseg.mgz")
    mni, fiducials = from_sample_references(subjects / "s", data)
    assert mni < 4 and fiducials.max() < 8
    ours = nibabel.load(subjects / "fsaverage/mri/aseg.mgz")
    theirs = on_grid_of(nibabel.load(data / "subjects/fsaverage/mri/aseg.mgz"), ours)
    ours = np.asarray(ours.dataobj)
    assert dice(ours > 0, np.isin(theirs, BRAIN)) > 0.88  # theirs is a vote of 40 asegs
    for parts in ((2, 3), (41, 42), (7, 8, 46, 47)):
        assert dice(np.isin(ours, parts), np.isin(theirs, parts)) > 0.8
    record = json.loads((subjects / "s/mne-calderon.json").read_text())
    assert "make_subject" in record["made_by"] and "FreeSurfer" in record["credit"]


def serves_source_spaces(subjects):
    where = dict(subjects_dir=subjects)
    spaces = {
        spacing: mne.setup_source_space("s", spacing, add_dist=False, **where)
        for spacing in ("ico4", "oct6", "ico5")
    }
    assert [src[0]["nuse"] for src in spaces.values()] == [2562, 4098, 10242]
    # A bump and a label stay where they are in MNI coordinates.
    src, peak = spaces["ico4"], 321
    bump = np.exp(-np.sum((src[0]["rr"][:2562] - src[0]["rr"][peak]) ** 2, 1) / 0.01**2)
    stc = mne.SourceEstimate(
        np.r_[bump, 0 * bump], [s["vertno"] for s in src], 0, 1, subject="s"
    )
    morphed = mne.compute_source_morph(stc, "s", "fsaverage", **where).apply(stc)
    places = [
        mne.vertex_to_mni(vertex, 0, name, **where)
        for vertex, name in ((peak, "s"), (morphed.get_peak()[0], "fsaverage"))
    ]
    assert np.linalg.norm(np.subtract(*places)) < 8
    (label,) = mne.grow_labels("fsaverage", peak, 10, 0, **where)
    label.values[:] = 1
    label = label.morph("fsaverage", "s", smooth=1, grade=None, **where)
    assert stc.extract_label_time_course(label, src, mode="mean")[0, 0] > 0.3
    surface = subjects / "s/bem/inner_skull.surf"
    grid = mne.setup_volume_source_space("s", 10, surface=surface, **where)
    assert 1100 < grid[0]["nuse"] < 1700  # ml
    return spaces["ico5"]


def serves_coregistration(subjects, data, info, root):
    where = dict(subjects_dir=subjects)
    coreg = mne.coreg.Coregistration(info, "s", fiducials="auto", **where)
    trans = coreg.fit_fiducials().fit_icp(10).trans
    assert np.median(coreg.compute_dig_mri_distances()) < 0.004
    center = mne.bem.fit_sphere_to_headshape(info)[1][None]
    mni = mne.head_to_mni(center, "s", mne.transforms.invert_transform(trans), **where)
    assert np.linalg.norm(mni - [0, -18, 5]) < 20
    raw = mne.io.RawArray(np.zeros((info["nchan"], 600)), info)
    raw.info["line_freq"] = 60
    path = mne_bids.BIDSPath(subject="s", task="rest", root=root, datatype="meg")
    mne_bids.write_raw_bids(
        raw, path, allow_preload=True, format="FIF", verbose="error"
    )
    t1 = subjects / "s/mri/T1.mgz"
    landmarks = mne_bids.get_anat_landmarks(t1, info, trans, "s", subjects)
    anat = mne_bids.BIDSPath(subject="s", root=root, suffix="T1w")
    mne_bids.write_anat(t1, anat, landmarks=landmarks)
    again = mne_bids.get_head_mri_trans(
        path, fs_subject="s", fs_subjects_dir=subjects, verbose="error"
    )
    assert np.allclose(again["trans"], trans["trans"], atol=1e-4)
    return trans


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:__array__ implementation")  # in mne.viz.plot_bem
def test_a_subject_in_stock_mne(subjects, data, sample_info, tmp_path):
    """One test, so that the subjects are made once however the tests are shared out."""
    agrees_with_freesurfer(subjects, data)
    given = data / "subjects/sample/mri/T1.mgz"  # it is conformed, and keeps its frame
    affines = (nibabel.load(f).affine for f in (subjects / "s/mri/T1.mgz", given))
    assert_allclose(*affines, atol=1e-3)
    src = serves_source_spaces(subjects)
    trans = serves_coregistration(subjects, data, sample_info, tmp_path)
    for name in ("s", "fsaverage"):
        shells = mne.make_bem_model(name, ico=3, subjects_dir=subjects)
        assert mc.check_surfaces(shells).faults == []
        plt.close(mne.viz.plot_bem(name, subjects, slices=[128], show=False))
        assert (
            gather(shells, subjects / name / "mri/T1.mgz", *[None] * 4).findings == []
        )
    record = json.loads((subjects / "fsaverage/mne-calderon.json").read_text())
    assert "fsaverage template" in record["head"]
    scalp = Mesh(shells[0]["rr"], shells[0]["tris"])
    fiducials = [p["r"] for p in mne.coreg.get_mni_fiducials("fsaverage", subjects)]
    assert nearest(scalp, np.array(fiducials)).distances.max() < 0.008
    info = mne.pick_info(sample_info, mne.pick_types(sample_info, eeg=True)[::15])
    model = mc.subject_head("s", subjects)
    assert model.subject == "s"
    assert read_model(model).head.origin.startswith("The brain was segmented in the T1")
    assert mc.make_forward_solution(info, trans, src, model)["nsource"] == 20_484


def test_a_subject_from_a_synthetic_t1(made_subject, atlas_head):
    aseg = nibabel.load(made_subject / "mri/aseg.mgz")
    assert dice(on_grid_of(aseg, atlas_head.t1) > 0, atlas_head.brain) > 0.93
    corners = 50.0 * np.r_[np.eye(3), -np.eye(3)]
    to_fsaverage = read_talairach(made_subject / "mri/transforms/talairach.xfm")
    found = 1e3 * apply_affine(
        to_fsaverage, apply_affine(atlas_head.MOVE, corners) / 1e3
    )
    assert_allclose(apply_affine(template.MNI305_TO_MNI152, found), corners, atol=3)
    where = dict(subject="sub-01", subjects_dir=made_subject.parent)
    shells = mc.subject_head(**where, shells=True)
    assert "edited" not in shells[0]["origin"]
    for ours, stored in zip(shells, mne.make_bem_model(**where, ico=None)):
        assert_allclose(ours["rr"], stored["rr"], atol=1e-6)
    inner = Mesh(shells[2]["rr"], shells[2]["tris"])
    assert contains(
        inner, mne.read_surface(made_subject / "surf/lh.white")[0] / 1e3
    ).all()


def test_which_frame_a_subject_keeps(made_subject, atlas_head, tmp_path):
    def origin_kept(folder, data, affine):
        header = open_image(nibabel.Nifti1Image(data, affine), "t1")
        frame = frame_to_keep(
            read_subject(folder), header, read_t1(header, SCANNER_FRAME)
        )
        return frame and 1e3 * frame.to_scanner[:3, 3]

    earlier = nibabel.load(made_subject / "mri/T1.mgz").header["Pxyz_c"]
    t1 = spoiled(atlas_head.t1)
    data, affine = np.asarray(t1.dataobj), t1.affine
    assert_allclose(origin_kept(made_subject, data, affine), earlier, atol=1e-4)
    assert origin_kept(tmp_path, data, affine) is None
    assert origin_kept(made_subject, np.roll(data, 2, axis=1), affine) is None
    cube = np.pad(
        data, [(0, 144 - n) for n in data.shape]
    )  # of 259 mm, as FreeSurfer's
    assert_allclose(origin_kept(made_subject, cube, affine), earlier, atol=1e-4)
    # FreeSurfer's centre is voxel 72 in the order LIA, where this image has RAS.
    own = apply_affine(affine, [71, 72, 71])
    assert_allclose(origin_kept(tmp_path, cube, affine), own, atol=1e-3)


@pytest.mark.slow
def test_an_old_subject_is_made_again_with_a_mask_and_a_lesion(tmp_path):
    """The T1 is conformed around another centre, and a tumour outshines its white matter."""
    folder = subject_of_format_1(tmp_path / "sub-01")
    old_t1, old_aseg = (nibabel.load(folder / f"mri/{n}.mgz") for n in ("T1", "aseg"))
    talairach = folder / "mri/transforms/talairach.xfm"
    before, brain = read_talairach(talairach), np.asarray(old_aseg.dataobj) > 0
    tumour = distance(*np.ogrid[:256, :256, :256], (100, 100, 140)) < 22
    t1 = np.where(tumour, 170, np.maximum(old_t1.dataobj, 1))
    affine = old_t1.affine @ from_matvec(np.eye(3), [0, 9, 0])
    words = ["subject", "-s", "sub-01", "-d", str(tmp_path), "--overwrite"]
    for name, data in dict(
        t1=t1, aseg=filled(dilated(brain, 2)), lesion=tumour
    ).items():
        image = nibabel.MGHImage(np.roll(data, -9, axis=1).astype(np.uint8), affine)
        image.to_filename(tmp_path / f"{name}.mgz")
        words += [f"--{name}", str(tmp_path / f"{name}.mgz")]
    assert main(words) == 0
    aseg, head = (nibabel.load(folder / f"mri/{n}.mgz") for n in ("aseg", "head"))
    assert_allclose(aseg.affine, old_t1.affine, atol=1e-4)
    labelled = np.asarray(aseg.dataobj) > 0
    assert not (labelled & tumour).any() and dice(labelled, brain & ~tumour) > 0.97
    assert dice(on_grid_of(head, aseg) == 7, tumour) > 0.99
    places = apply_affine(aseg.affine, np.argwhere(brain)[::500]) / 1e3
    after = read_talairach(talairach)
    moves = apply_affine(after, places) - apply_affine(before, places)
    assert np.linalg.norm(moves, axis=1).mean() < 3e-3
    assert "given aseg, mask" in read_subject(folder).origin


@pytest.mark.parametrize(
    "edges, message",
    [
        ((1, 1, 3), None),
        ((1, 1, 4), "Slices over 3 mm thick blur"),
        ((6.0001, 0.5, 0.5), "6 by 0.5 by 0.5 mm. Slices over 3 mm"),
        ((1, 7, 1), "Slices over 6 mm thick do not show"),
        ((0.1, 0.1, 0.1), "check the unit of its affine"),
        ((10, 10, 10), "check the unit of its affine"),
    ],
)
def test_thick_slices_and_wrong_units(edges, message):
    shape = [200 if len(set(edges)) == 1 else round(200 / edge) for edge in edges]
    image = nibabel.Nifti1Image(np.zeros(shape, np.uint8), np.diag([*edges, 1]))
    expectation = nullcontext()
    if message:
        is_accepted = "over 3 mm" in message
        check = pytest.warns if is_accepted else pytest.raises
        expectation = check(
            RuntimeWarning if is_accepted else ValueError, match=message
        )
    with expectation:
        read_t1(open_image(image, "t1"), SCANNER_FRAME)


def test_the_ears_follow_a_turned_head_but_not_a_twisted_brain():
    turn, twist = mne.transforms.rotation(0.2, 0.1, -0.3), np.eye(4)
    twist[1:3, 0] = 0.08, 0.03  # which would put one ear 13 mm ahead of the other
    warp = Warp(turn @ twist @ np.linalg.inv(brains.MNI305_TO_MNI152), [])
    far_skin = writing.ico_sphere(1)
    found = writing._fiducials(brains.Brain(None, None, np.eye(4), warp), far_skin)
    usual = writing.template_fiducials()
    np.testing.assert_allclose(found, usual @ turn[:3, :3].T, atol=1e-6)


def test_no_folder_is_replaced_by_mistake(tmp_path, monkeypatch):
    (tmp_path / "real/mri").mkdir(parents=True)
    with pytest.raises(FileExistsError, match="never replaced"):
        mc.make_subject(None, "real", tmp_path, overwrite=True)
    with pytest.raises(ValueError, match="name of a folder"):
        mc.make_subject(None, "../real", tmp_path)

    def write(folder, *_, fail=False):
        folder.mkdir()
        (folder / "mne-calderon.json").write_text('{"made_by": "make_subject"}')
        if fail:
            raise OSError("The disk is full")

    monkeypatch.setattr(mc._api.subject, "template_brain", lambda size: None)
    monkeypatch.setattr(mc._api.subject, "write_subject", write)
    (added := mc.make_subject(None, "ours", tmp_path) / "added").touch()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        mc.make_subject(None, "ours", tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(mc._api.subject, "write_subject", lambda *a: write(*a, fail=True))
        for name in ("ours", "new"):
            with pytest.raises(OSError, match="disk is full"):
                mc.make_subject(None, name, tmp_path, overwrite=True)
    assert added.exists() and {p.name for p in tmp_path.iterdir()} == {"ours", "real"}
    ball_aseg(20).to_filename(mask := tmp_path / "ours/mask.mgz")
    with pytest.raises(ValueError, match="lies in the folder that would be replaced"):
        mc.make_subject(mask, "ours", tmp_path, overwrite=True)
    with pytest.raises(ValueError, match="give that as t1 too"):
        mc.make_subject(None, "ours", tmp_path, aseg=mask)
    mc.make_subject(None, "ours", tmp_path, overwrite=True)
    assert not added.exists()
    (tmp_path / "ours/scripts").mkdir()  # recon-all has since been run on it
    with pytest.raises(FileExistsError, match="never replaced"):
        mc.make_subject(None, "ours", tmp_path, overwrite=True)


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    for name in ("nilearn", "nilearn.datasets"):
        monkeypatch.setitem(sys.modules, name, None)
    template.load_atlas.cache_clear()
    with pytest.raises(ImportError, match="its 'mri' extra"):
        mc.make_subject(None, "s", tmp_path / "subjects")
    assert not (tmp_path / "subjects").exists()


@pytest.mark.slow
def test_the_threads_change_no_voxel(made_subject, atlas_head, tmp_path, monkeypatch):
    monkeypatch.setattr(running, "usable_cores", lambda: 3)
    folder = mc.make_subject(atlas_head.t1, "sub-01", tmp_path, n_jobs=3)
    for name in ("T1", "aparc+aseg", "head"):
        images = (nibabel.load(x / f"mri/{name}.mgz") for x in (folder, made_subject))
        np.testing.assert_array_equal(*(image.dataobj for image in images))
