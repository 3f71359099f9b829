"""Heads from a T1 and an aseg: a drawn one whose skull is known, and real ones."""

import shutil

import mne
import nibabel
import numpy as np
import pytest
from helpers import IDENTITY, electrodes, gain_of, percent_error, sources, spiral
from mne.utils import catch_logging
from phantoms import DrawnHead, default_skull, spoiled

import mne_calderon as mc
from mne_calderon._adapter.model.dicts import read_model
from mne_calderon._anatomy.folders.folder import template_file, template_scalp
from mne_calderon._anatomy.segmentation import head as tracing
from mne_calderon._cli import main
from mne_calderon._core.geometry.head import Role
from mne_calderon._core.geometry.mesh import Mesh
from mne_calderon._core.geometry.queries import nearest
from mne_calderon._core.inspection.thickness import measure_layers

# The default thicknesses are far from this head's, so they pass no test of the image.
HEAD = DrawnHead(layers=DrawnHead.THICK_SKULL)
USUAL = DrawnHead()
CENTER = HEAD.CENTER / 1e3


@pytest.fixture(scope="module")
def images():
    return dict(t1=HEAD.t1(), aseg=HEAD.aseg())


@pytest.fixture(scope="module")
def shells(images):
    return shells_of(**images)


@pytest.fixture
def subjects(tmp_path, images):
    (tmp_path / "s/mri").mkdir(parents=True)
    images["t1"].to_filename(tmp_path / "s/mri/T1.mgz")
    images["aseg"].to_filename(tmp_path / "s/mri/aseg.mgz")
    return tmp_path


def shells_of(*args, **options):
    return mc.subject_head(*args, shells=True, **dict(ico=3) | options)


def edited(image, edit):
    """Apply a function of the voxels and their places around the brain's middle."""
    data = np.array(image.dataobj)
    places = nibabel.affines.apply_affine(
        image.header.get_vox2ras_tkr(), np.indices(data.shape).T
    ).T
    new = edit(data, *(places - HEAD.CENTER[:, None, None, None]))
    return nibabel.MGHImage(new.astype(data.dtype), image.affine)


def moves(first, second, floor):
    """Return the median distance in mm between like surfaces, above a height."""
    return [
        1e3
        * np.median(
            nearest(Mesh(b["rr"], b["tris"]), a["rr"][a["rr"][:, 2] > floor]).distances
        )
        for a, b in zip(first, second)
    ]


def is_found(head, shells):
    errors = head.errors(shells)
    return all(np.median(abs(each)) < 0.6 * head.voxel + 0.2 for each in errors)


@pytest.mark.filterwarnings("ignore:The image does not show the skull")
@pytest.mark.parametrize("layers", [DrawnHead.THICK_SKULL, DrawnHead.THIN_SKULL])
@pytest.mark.slow
def test_the_default_thicknesses_alone_miss_the_drawn_skulls(layers, monkeypatch):
    head = DrawnHead(layers=layers)
    assert is_found(head, shells_of(t1=head.t1(), aseg=head.aseg()))
    monkeypatch.setattr(tracing, "trace_skull", default_skull)
    assert not is_found(head, shells_of(t1=head.t1(), aseg=head.aseg()))


@pytest.mark.slow
def test_a_drawn_skull_is_found_with_its_thick_and_thin_places():
    head = DrawnHead(brain=50, voxel=1.0, layers=DrawnHead.THIN_SKULL)
    found = shells_of(t1=head.t1(), aseg=head.aseg())
    for errors in head.errors(found):
        assert np.median(abs(errors)) < 0.7 and abs(errors).max() < 2
    offsets = found[1]["rr"] - CENTER
    thickness = 1e3 * np.linalg.norm(found[1]["rr"] - found[2]["rr"], axis=1)
    top, side = offsets[:, 2].argmax(), offsets[:, 0].argmax()
    assert thickness[top] - thickness[side] > 1.5  # drawn as 5.2 and 2.8 mm


@pytest.mark.parametrize(
    "options",
    [
        dict(layers=DrawnHead.USUAL),
        dict(marrow=1.1),
        dict(marrow=0.1, fat=0.45),
        pytest.param(dict(brain=48, size=0.6, voxel=1.0), marks=pytest.mark.slow),
    ],
    ids=["usual", "bright marrow", "fat suppression", "a child"],
)
def test_contrasts_and_sizes(options):
    head = DrawnHead(**dict(layers=DrawnHead.THICK_SKULL) | options)
    age = 4 if "size" in options else None
    assert is_found(head, shells_of(t1=head.t1(), aseg=head.aseg(), age=age))


@pytest.mark.parametrize("seed, scale", [(0, 1e-4), (1, 300.0)])
@pytest.mark.slow
def test_bias_noise_and_any_scale(images, shells, seed, scale):
    t1 = edited(spoiled(images["t1"], seed), lambda data, *_: scale * data)
    found = shells_of(t1=t1, aseg=images["aseg"])
    assert max(moves(shells, found, CENTER[2])) < 1 and is_found(HEAD, found)


def test_a_removed_face_pads_and_a_missing_neck(images, shells):
    def spoil(data, x, y, z):
        data[(y > 66) & (z < -10) | (z < -72)] = 0
        data[(abs(x) > 76) & (abs(x) < 96) & (np.hypot(y, z) < 18)] = 90
        return data

    with catch_logging(verbose="info") as log:
        found = shells_of(t1=edited(images["t1"], spoil), aseg=images["aseg"])
    assert "mm of neck is added" in log.getvalue()
    assert max(moves(shells, found, CENTER[2])) < 0.5 and is_found(HEAD, found)
    assert abs(found[0]["rr"][:, 0] - CENTER[0]).max() < 0.084  # the pads reach 96 mm
    assert found[0]["rr"][:, 2].min() < CENTER[2] - 0.1


def test_where_the_image_cannot_tell_is_said():
    def blind(data, x, y, z):
        r = np.sqrt(x**2 + y**2 + z**2)
        return np.where((x < -0.5 * r) & (r > 62) & (r < 75), 65, data)

    with pytest.warns(
        RuntimeWarning, match=r"not show the skull over [23]\d % .* the left"
    ):
        found = shells_of(t1=edited(USUAL.t1(), blind), aseg=USUAL.aseg())
    assert "Default thickness ratios" in found[0]["origin"]
    assert all(np.median(abs(errors)) < 1.5 for errors in USUAL.errors(found))


@pytest.mark.slow
def test_no_skull_in_the_image(subjects, images):
    shells = shells_of(t1=USUAL.t1(), aseg=USUAL.aseg())
    stripped = edited(images["t1"], lambda v, x, y, z: v * (x**2 + y**2 + z**2 < 63**2))
    with pytest.raises(ValueError, match="shows no skull or scalp.*no scalp surface"):
        shells_of("s", subjects, t1=stripped)
    (subjects / "s/mri/T1.mgz").unlink()
    with pytest.raises(ValueError, match="There is no T1.*no scalp surface"):
        shells_of("s", subjects)
    (subjects / "s/bem").mkdir()
    scalp = 1e3 * shells[0]["rr"], shells[0]["tris"]
    mne.write_surface(subjects / "s/bem/outer_skin.surf", *scalp)
    for t1 in (None, stripped):
        with pytest.warns(
            RuntimeWarning, match="outer_skin.surf.*default thickness ratios"
        ):
            found = shells_of("s", subjects, t1=t1)
        assert all(np.median(abs(errors)) < 1.5 for errors in USUAL.errors(found))


def test_wrong_images_are_refused(images, subjects):
    t1, aseg = images.values()
    shift = nibabel.affines.from_matvec(np.eye(3), [0, 5, 0])
    moved = nibabel.MGHImage(np.asarray(aseg.dataobj), shift @ aseg.affine)
    with pytest.raises(ValueError, match="not in register"):
        shells_of(t1=t1, aseg=moved)
    t2 = edited(t1, lambda v, x, y, z: np.where(x**2 + y**2 + z**2 < 64**2, 140 - v, v))
    with pytest.raises(ValueError, match="is not a T1"):
        shells_of(t1=t2, aseg=aseg)
    with pytest.raises(ValueError, match="Give a subject, or a T1"):
        shells_of(aseg=aseg)
    for name in ("aseg", "T1"):
        (subjects / f"s/mri/{name}.mgz").unlink()
    with pytest.raises(FileNotFoundError, match="none of aseg.mgz"):
        shells_of("s", subjects)


def test_nifti_files_on_any_grid_give_the_same_head_in_their_frame(images, shells):
    turned = {
        key: nibabel.as_closest_canonical(
            nibabel.Nifti1Image(image.dataobj, image.affine)
        )
        for key, image in images.items()
    }
    found = shells_of(**turned)
    assert found[0]["frame"]["kind"] == "image"
    to_scanner = np.array(shells[0]["frame"]["to_scanner"])
    expected = [
        dict(s, rr=mne.transforms.apply_trans(to_scanner, s["rr"])) for s in shells
    ]
    assert max(moves(expected, found, -0.02)) < 0.6


@pytest.mark.oldest
@pytest.mark.slow
def test_the_whole_head_its_saved_labels_and_its_lead_field(subjects):
    path = subjects / "labels.mgz"
    model = mc.subject_head("s", subjects, n_triangles=5000, save_labels=path)
    head = read_model(model).head
    assert set(head.names) == {"scalp", "skull", "csf", "brain"}
    assert [head.names[i] for i in head.sources] == ["brain"]
    with pytest.raises(FileExistsError):
        mc.subject_head("s", subjects, save_labels=path)
    again = mc.mesh_segmentation(path, "head", n_triangles=5000)
    assert np.allclose(again[0]["frame"]["to_scanner"], model[0]["frame"]["to_scanner"])
    info = electrodes(CENTER + 0.079 * spiral(40)[:16])
    for channel, point in zip(info["chs"], mc.project_electrodes(info, None, model)[0]):
        channel["loc"][:3] = point
    src = sources(CENTER + 0.048 * spiral(16))
    gains = [
        gain_of(mc.make_forward_solution(info, None, src, m)) for m in (model, again)
    ]
    assert np.median(percent_error(*gains)) < 2
    layers = measure_layers(head).thickness
    for role, drawn in ((Role.SCALP, 5.5), (Role.BONE, 8.0), (Role.CSF, 1.5)):
        assert abs(1e3 * np.median(layers[role]) - drawn) < 1.2


@pytest.mark.slow
def test_the_command_writes_shells_that_stock_mne_takes(subjects, shells, capsys):
    command = ["mesh", "-s", "s", "-d", str(subjects), "--shells", "3"]
    (subjects / "s/bem").mkdir()
    (kept := subjects / "s/bem/watershed_surface").write_text("kept")
    (subjects / "s/bem/outer_skull.surf").symlink_to(kept)
    assert main(command) == 1 and "--overwrite" in capsys.readouterr().err
    assert not (subjects / "s/bem/inner_skull.surf").exists()
    assert main([*command, "--overwrite"]) == 0
    assert kept.read_text() == "kept" and (subjects / "s/bem/s-shells.png").is_file()
    model = mne.make_bem_model("s", ico=2, subjects_dir=subjects)
    assert mne.make_bem_solution(model)["nsol"] == 3 * 162
    model = mne.make_bem_model("s", ico=None, subjects_dir=subjects)
    assert max(moves(model, shells, -1)) < 1e-3
    assert mne.make_bem_solution(shells_of("s", subjects, ico=2))["nsol"] == 3 * 162


@pytest.mark.filterwarnings("ignore:.*(distorts thin|too shallow)")
@pytest.mark.slow
def test_commands_and_tables_take_a_subject(subjects, monkeypatch):
    monkeypatch.setattr(mc._anatomy.meshing.tissues, "_DEFAULT_RANGE", (3000, 3000))
    monkeypatch.chdir(subjects)
    info = electrodes(CENTER + [0.079, 0.077, 0.078] * spiral(20)[:8] * [1, 1, 1.04])
    mne.io.write_info("a-info.fif", info)
    mne.write_trans("a-trans.fif", IDENTITY)
    sources(CENTER + 0.03 * spiral(4)).save("a-src.fif")
    row = dict(subject="s", info="a-info.fif", trans="a-trans.fif", src="a-src.fif")
    (done,) = mc.run_batch([dict(row, from_mri="yes")], ".", subjects_dir=".")
    assert done["status"] == "done", done
    assert main(["mesh", "-s", "s", "-d", "."]) == 0
    flags = [
        "forward",
        "--info",
        row["info"],
        "--trans",
        row["trans"],
        "--src",
        row["src"],
    ]
    flags += ["--fwd", "b-fwd.fif", "--overwrite"]
    for head in (
        ["-s", "s", "-d", ".", "--from-mri"],
        ["--bem", "s/bem/s-calderon-bem.npz"],
    ):
        assert main(flags + head) == 0
        gains = (
            gain_of(mne.read_forward_solution(f)) for f in ("s-fwd.fif", "b-fwd.fif")
        )
        assert percent_error(*gains).max() < 0.1


@pytest.mark.slow
def test_thick_csf_names_subject_head(images, shells):
    scalp, outer, inner = shells
    in_the_bone = dict(inner, rr=0.25 * inner["rr"] + 0.75 * outer["rr"])
    with pytest.warns(RuntimeWarning, match=r"CSF is 7\.\d mm thick.*subject_head"):
        mc.add_csf([scalp, outer, in_the_bone], images["aseg"], n_triangles=5000)
    mc.add_csf(shells, images["aseg"], n_triangles=5000)


@pytest.mark.slow
def test_the_sample_subject_against_its_flash_surfaces(data, data_file, sample_model):
    data_file("subjects/sample/mri/T1.mgz")
    found, flash = shells_of("sample", data / "subjects", ico=4), sample_model(4)
    floor = flash[2]["rr"][:, 2].mean()
    assert (np.array(moves(found, flash, floor)) < [1.5, 2, 2]).all()
    assert mc.check_surfaces(found).faults == []


@pytest.mark.slow
def test_the_template_from_its_aseg_alone_and_scaled(data_file, tmp_path):
    aseg = nibabel.load(data_file("subjects/fsaverage/mri/aseg.mgz"))
    coarse = nibabel.MGHImage(
        np.asarray(aseg.dataobj)[::2, ::2, ::2], aseg.affine @ np.diag([2, 2, 2, 1])
    )
    for name in ("mri", "bem", "surf"):
        (tmp_path / "fsaverage" / name).mkdir(parents=True)
    coarse.to_filename(tmp_path / "fsaverage/mri/aseg.mgz")
    for name in ("fiducials", "head"):
        shutil.copy(template_file(name), tmp_path / "fsaverage/bem")
    found, scalp = shells_of("fsaverage", tmp_path), template_scalp().mesh
    upper = found[0]["rr"][:, 2] > 0
    assert np.median(nearest(scalp, found[0]["rr"][upper]).distances) < 6e-4
    scale = np.array([0.9, 0.95, 0.85])
    mne.scale_mri("fsaverage", "small", scale, subjects_dir=tmp_path, labels=False)
    small, expected = (
        shells_of("small", tmp_path),
        [dict(found[0], rr=found[0]["rr"] * scale)],
    )
    assert moves(small, expected, 0)[0] < 0.5 and mc.check_surfaces(small).ok
