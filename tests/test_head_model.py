"""A head model is a list of dicts that knows its subject, its frame and its fiducials."""

import copy
import json
import pickle

import mne
import nibabel
import numpy as np
import pytest
from helpers import at_depths, lead_field, percent_error, small_head
from mne.io.constants import FIFF
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose
from phantoms import DrawnHead, ball_aseg

import mne_calderon as mc
from mne_calderon._adapter.model import verdict
from mne_calderon._anatomy.folders.fiducials import template_fiducials

HEAD = DrawnHead(voxel=3.0)
SCANNER = np.array([5, 20, -30]) / 1e3  # of the drawn head's surface RAS
NAMES = "lpa", "nasion", "rpa"
WAYS = np.array([[-1, 0, -0.3], [0, 1, -0.2], [1, 0, -0.3]])
WAYS /= np.linalg.norm(WAYS, axis=1, keepdims=True)
MARKS = (HEAD.CENTER + HEAD.radii(WAYS.T)[2][:, None] * WAYS) / 1e3


def write_marks(path):
    kind, frame = FIFF.FIFFV_POINT_CARDINAL, FIFF.FIFFV_COORD_MRI
    points = [
        dict(kind=kind, ident=i, r=r, coord_frame=frame) for i, r in enumerate(MARKS, 1)
    ]
    mne.io.write_fiducials(path, points, frame)


@pytest.fixture(scope="module")
def images():
    return dict(t1=HEAD.t1(), aseg=HEAD.aseg())


def write_subject(subjects_dir, images):
    for name in ("mri", "bem"):
        (subjects_dir / "s" / name).mkdir(parents=True)
    images["t1"].to_filename(subjects_dir / "s/mri/T1.mgz")
    images["aseg"].to_filename(subjects_dir / "s/mri/aseg.mgz")
    write_marks(subjects_dir / "s/bem/s-fiducials.fif")
    return subjects_dir


@pytest.fixture
def subjects(tmp_path, images):
    return write_subject(tmp_path, images)


@pytest.fixture(scope="module")
def three(tmp_path_factory, images):
    """The three shells of the subject as it is first written."""
    return shells("s", write_subject(tmp_path_factory.mktemp("subjects"), images))


@pytest.fixture(scope="module")
def template_bem():
    return mc.make_bem_solution(mc.template_head(2))


def shells(*args, **options):
    return mc.subject_head(*args, shells=True, ico=3, **options)


def marks_of(model):
    return np.array([model.fiducials[name] for name in NAMES])


def assert_same_head(found, expected):
    assert found.frame["kind"] == "surface_ras"
    assert_allclose(found.frame["to_scanner"], expected.frame["to_scanner"], atol=1e-7)
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a["rr"], b["rr"], atol=1e-5)


def cap_on(model, *args, **options):
    """Return where a standard cap lands, in the model's frame."""
    montage = mne.channels.make_standard_montage("biosemi32")
    info = mne.create_info(montage.ch_names, 100, "eeg").set_montage(montage)
    info, trans = mc.fit_montage(info, model, *args, **options)
    return mne.transforms.apply_trans(trans, [ch["loc"][:3] for ch in info["chs"]])


@pytest.mark.filterwarnings("ignore:.*(distorts thin|CSF is)")
@pytest.mark.slow
def test_every_builder_keeps_the_subject_and_its_fiducials(subjects, three):
    labels = subjects / "labels.mgz"
    whole = mc.subject_head("s", subjects, n_triangles=4000, save_labels=labels)
    plain = [
        {key: surf[key] for key in ("rr", "tris", "sigma", "id")} for surf in three
    ]
    mc.make_bem_solution(three).save(subjects / "a-bem.npz")
    models = [
        three,
        whole,
        mc.mesh_segmentation(labels, "head", None, 4000, t1=subjects / "s/mri/T1.mgz"),
        mc.add_csf(plain, subjects / "s/mri/aseg.mgz", n_triangles=5000),
        mc.add_skull_opening(three, HEAD.CENTER / 1e3 + [0, 0, 0.07], 0.012),
        mc.repair_surfaces(three),
        mc.make_bem_model([dict(surf) for surf in three], [0.4, 0.01, 0.3]),
        mc.read_bem_solution(subjects / "a-bem.npz").surfs,
        pickle.loads(pickle.dumps(whole)),
        copy.deepcopy(whole),
        whole.copy(),
    ]
    for model in models:
        assert type(model) is mc.HeadModel and isinstance(model, list)
        assert model.subject == "s"
        assert_allclose(marks_of(model), MARKS, atol=1e-7)
        assert_allclose(np.array(model.frame["to_scanner"])[:3, 3], SCANNER, atol=1e-7)
    assert repr(three) == (
        "<HeadModel | s | outer_skin 0.3, outer_skull 0.006, inner_skull 0.3 S/m | "
        "3,840 triangles in the subject's surface RAS | with fiducials>"
    )
    assert_allclose(marks_of(mc.template_head(2)), template_fiducials())


@pytest.mark.slow
def test_stock_mne_takes_it(tmp_path):
    model = mc.template_head(2)
    mne.write_bem_surfaces(tmp_path / "a-bem.fif", model)
    mne.write_bem_solution(tmp_path / "a-bem-sol.h5", mne.make_bem_solution(model))
    assert mne.read_bem_solution(tmp_path / "a-bem-sol.h5")["nsol"] == 3 * 162


@pytest.fixture
def inspections(monkeypatch):
    calls, inspect = [], verdict.inspect_head
    monkeypatch.setattr(
        verdict, "inspect_head", lambda head: calls.append(head) or inspect(head)
    )
    return calls


@pytest.mark.filterwarnings("ignore:.*CSF is")
@pytest.mark.slow
def test_a_model_is_inspected_again_only_if_its_surfaces_changed(inspections, cap):
    closed = mc.make_bem_model(small_head(), [0.3, 0.006, 0.3])
    patched = mc.add_csf(closed, ball_aseg(60, voxel_mm=8.0), n_triangles=2000)
    points = at_depths([45], 3)
    for model in (closed, patched):
        del inspections[:]
        gain = lead_field(model, cap, points)
        assert not inspections
        assert percent_error(gain, lead_field(list(model), cap, points)).max() < 1e-3
        assert len(inspections) == 1
        model[1]["rr"][0] *= 1.3  # in place, through the next surface
        with pytest.raises(ValueError, match="cannot be solved"):
            mc.make_bem_solution(model)


def test_edits_of_the_dicts_count():
    model = mc.template_head(2)
    model[1]["sigma"] = 0.02
    model[2]["roles"]["outer_skull"] = None
    model[2]["frame"]["fiducials"]["nasion"] = [0, 0.08, -0.03]
    bem = mc.make_bem_solution(model)
    assert bem.conductivity.tolist() == model.conductivity.tolist() == [0.3, 0.02, 0.3]
    assert bem.surfs[1]["roles"]["outer_skull"] is None
    assert bem.surfs.fiducials["nasion"].tolist() == [0, 0.08, -0.03]
    del model[:2]
    assert model.names == ["inner_skull"]
    del model[0]["rr"]
    assert "cannot be read" in repr(model)


@pytest.mark.parametrize(
    "edit, cure",
    [
        ("model.conductivity[1] = 1", "make_bem_model"),
        ("model.conductivity[1:][0] = 1", "make_bem_model"),
        ("model.conductivity *= 2", "make_bem_model"),
        ("model.names[0] = 'skin'", "make_bem_model"),
        ("model.names.sort()", "make_bem_model"),
        ("model.fiducials.update(lpa=0)", "fit_montage"),
        ("model.fiducials['lpa'][0] += 1", "fit_montage"),
        ("del model.fiducials['lpa']", "fit_montage"),
        ("model.frame['subject'] = 's'", "for each surf"),
        ("model.frame['fiducials']['lpa'][0] = 0", "for each surf"),
        ("bem.conductivity[1] = 1", "with_conductivity"),
        ("bem.names.pop()", "make_bem_model"),
        ("bem.surfs[1]['sigma'] = 1", "with_conductivity"),
        ("bem.surfs[1].update(sigma=1)", "with_conductivity"),
    ],
)
def test_an_edit_that_would_be_lost_is_refused(edit, cure, template_bem):
    with pytest.raises((TypeError, ValueError), match=f"read-only.*{cure}"):
        exec(edit, dict(model=template_bem.surfs, bem=template_bem))


@pytest.mark.oldest
def test_what_is_read_only_reads_and_copies_as_a_plain_value(template_bem):
    model, sigmas = template_bem.surfs, template_bem.conductivity
    assert json.loads(json.dumps([model.frame, model.names])) == [
        model.frame,
        model.names,
    ]
    assert repr(sigmas) == repr(np.array([0.3, 0.006, 0.3]))
    assert type(2 * sigmas) is np.ndarray and type(sigmas.max()) is np.float64
    for derived in (
        np.array(sigmas),
        sigmas.astype(float),
        sigmas[[0, 1]],
        np.sort(sigmas),
    ):
        derived[0] = 1
        derived *= 2
    for duplicate in (
        copy.copy,
        copy.deepcopy,
        lambda value: value.copy(),
        lambda value: pickle.loads(pickle.dumps(value)),
    ):
        values = sigmas, model.names, model.fiducials, model.frame, model[1]
        copies = own, _, marks, frame, skull = [duplicate(value) for value in values]
        assert list(map(type, copies)) == [np.ndarray, list, dict, dict, dict]
        np.testing.assert_equal(copies, list(values))
        own[1] = marks["lpa"][0] = frame["fiducials"]["lpa"][0] = skull["sigma"] = 0.02
    assert template_bem.conductivity[1] == model.conductivity[1] == 0.006
    # The cures that the errors name.
    own = copy.deepcopy(model)
    own[1]["sigma"] = 0.02
    named = mc.make_bem_model(model, dict(zip(model.names, own.conductivity)))
    assert named.conductivity.tolist() == [0.3, 0.02, 0.3]
    assert mne.make_bem_solution(model)["nsol"] == 3 * 162


@pytest.mark.slow
def test_a_grid_keeps_the_models_subject(subjects, three, monkeypatch):
    monkeypatch.delenv("SUBJECTS_DIR", raising=False)
    model, t1 = three, nibabel.load(subjects / "s/mri/T1.mgz")
    for where, shape in ((subjects, t1.shape), (None, (256, 256, 256))):
        src = mc.setup_volume_source_space(model, 20.0, subjects_dir=where)
        assert src[0]["subject_his_id"] == "s"
        peak = 1.0 * (np.arange(src[0]["nuse"]) == 50)
        stc = mne.VolSourceEstimate(peak[:, None], [src[0]["vertno"]], 0, 1, "s")
        image = stc.as_volume(src, mri_resolution=True)
        values = np.asarray(image.dataobj)[..., 0]
        assert values.shape == shape
        voxels = np.nonzero(values)
        center = np.average(voxels, axis=1, weights=values[voxels])
        expected = 1e3 * (src[0]["rr"][src[0]["vertno"][50]] + SCANNER)
        assert_allclose(apply_affine(image.affine, center), expected, atol=0.1)
    (light,) = mc.setup_volume_source_space(model, 20.0, mri=False)
    assert light["subject_his_id"] == "s" and light["interpolator"].nnz == light["np"]
    moved = t1.affine + np.outer([0, 9, 0, 0], [0, 0, 0, 1])
    nibabel.MGHImage(np.asarray(t1.dataobj), moved).to_filename(
        subjects / "s/mri/T1.mgz"
    )
    with pytest.warns(RuntimeWarning, match="lies 9.0 mm from that of the head model"):
        mc.setup_volume_source_space(model, 20.0, subjects_dir=subjects)


@pytest.mark.parametrize("order", ["RAS", "PSR", "ALI"])
@pytest.mark.slow
def test_any_order_of_voxels_gives_the_same_head(subjects, images, three, order):
    for name, image in zip(("T1", "aseg"), images.values()):
        turn = nibabel.orientations.ornt_transform(
            nibabel.io_orientation(image.affine),
            nibabel.orientations.axcodes2ornt(order),
        )
        image.as_reoriented(turn).to_filename(subjects / f"s/mri/{name}.mgz")
    assert_same_head(shells("s", subjects), three)


@pytest.mark.slow
def test_subjects_with_no_t1_mgz(subjects, images, three, monkeypatch):
    expected, mri = three, subjects / "s/mri"
    (mri / "T1.mgz").rename(mri / "orig.mgz")
    (mri / "aseg.mgz").rename(mri / "aparc.DKTatlas+aseg.deep.mgz")
    assert_same_head(shells("s", subjects), expected)  # as FastSurfer leaves it
    (mri / "aparc.DKTatlas+aseg.deep.mgz").unlink()
    t1, aseg = (nibabel.Nifti1Image(i.dataobj, i.affine) for i in images.values())
    aseg.slicer[2:, 1:].to_filename(mri / "seg.nii.gz")
    assert_same_head(shells("s", subjects, t1="orig.mgz", aseg="seg.nii.gz"), expected)
    (mri / "orig.mgz").rename(subjects / "orig.mgz")
    monkeypatch.chdir(subjects)
    assert_same_head(shells("s", subjects, t1="orig.mgz", aseg="seg.nii.gz"), expected)
    with pytest.warns(RuntimeWarning, match="is in the scanner's coordinates"):
        shells("s", subjects, t1=t1.slicer[1:], aseg="seg.nii.gz")


@pytest.mark.slow
def test_a_cap_takes_the_fiducials_of_the_subject_in_any_frame(subjects, images, three):
    model = three
    expected = cap_on(model, dict(zip(NAMES, MARKS)))
    assert_allclose(cap_on(model), expected, atol=1e-6)
    in_scanner = shells(
        **{key: nibabel.Nifti1Image(i.dataobj, i.affine) for key, i in images.items()}
    )
    for given in ("s", subjects / "s/bem/s-fiducials.fif"):
        found = cap_on(in_scanner, given, subjects_dir=subjects)
        assert np.linalg.norm(found - SCANNER - expected, axis=1).max() < 2e-3
    write_marks(subjects / "copy-fiducials.fif")
    with pytest.warns(RuntimeWarning, match="Give the subject's name"):
        cap_on(in_scanner, subjects / "copy-fiducials.fif")


@pytest.mark.slow
def test_a_talairach_transform_gives_the_fiducials_that_mne_finds(subjects, data_file):
    (subjects / "s/bem/s-fiducials.fif").write_text("damaged")
    (subjects / "s/mri/transforms").mkdir()
    xfm = data_file("reference/sample-talairach.xfm").read_bytes()
    (subjects / "s/mri/transforms/talairach.xfm").write_bytes(xfm)
    with pytest.warns(RuntimeWarning, match="Could not read the subject's fiducials"):
        model = shells("s", subjects)
    expected = [point["r"] for point in mne.coreg.get_mni_fiducials("s", subjects)]
    assert_allclose(marks_of(model), expected, atol=1e-6)
