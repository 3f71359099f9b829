"""A subject's regions, its map to MNI space, and atlases that users add."""

import shutil
import sys
from itertools import product
from unittest.mock import Mock

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine, from_matvec
from numpy.testing import assert_allclose, assert_array_equal
from parcels import (
    BALL_NAMES,
    BALLS,
    DEEP,
    assert_regions_agree,
    ball_atlas,
    centroid,
    quarter,
    voxels,
    write_quarters,
)
from phantoms import subject_of_format_1
from scans import dice, on_grid_of

import mne_calderon as mc
from mne_calderon._anatomy.folders.sized_template import TemplateSize
from mne_calderon._anatomy.folders.subject import read_subject
from mne_calderon._anatomy.regions import desikan, mni
from mne_calderon._anatomy.regions.adding import write_regions
from mne_calderon._anatomy.regions.atlases import RegionGrid, fsaverage_sphere
from mne_calderon._anatomy.regions.given import read_atlas
from mne_calderon._anatomy.regions.naming import regions_at
from mne_calderon._anatomy.registration.scan import Scan
from mne_calderon._anatomy.registration.template import MNI305_TO_MNI152
from mne_calderon._anatomy.registration.warp import Warp

# Textbook places in MNI space.
LANDMARKS = {
    "Left-Hippocampus": (-28, -20, -16),
    "Right-Thalamus-Proper": (12, -18, 8),
    "Left-Putamen": (-26, 2, 0),
    "ctx-lh-precentral": (-36, -18, 64),
    "ctx-rh-insula": (38, 6, 0),
    "Right-Cerebellum-Cortex": (32, -68, -36),
}


@pytest.fixture
def own(made_subject, tmp_path):
    """A copy of the subject to write into."""
    return shutil.copytree(made_subject, tmp_path / "subjects/sub-01")


@pytest.fixture
def bare_cortex(tmp_path):
    """Another program's subject with surfaces alone, whose vertices are in another order."""
    (surf := tmp_path / "s/surf").mkdir(parents=True)
    sphere = fsaverage_sphere(10242)
    order = np.random.default_rng(0).permutation(10242)
    mesh = 100 * sphere.vertices[order], np.argsort(order)[sphere.triangles]
    for side, name in product(("lh", "rh"), ("white", "pial", "sphere.reg")):
        mne.write_surface(surf / f"{side}.{name}", *mesh)
    return surf.parent


def at(folder):
    return dict(subject=folder.name, subjects_dir=folder.parent)


def in_surface_ras(folder, atlas_head, places):
    """Take places in MNI space to where the synthetic head has them."""
    origin = nibabel.load(folder / "mri/T1.mgz").header["Pxyz_c"]
    return apply_affine(atlas_head.MOVE, np.array(list(places), float)) - origin


def assert_balls_are_in_place(volume, atlas_head):
    for number, center in BALLS.items():
        expected = apply_affine(atlas_head.MOVE, center)
        assert_allclose(centroid(volume, number), expected, atol=2.5)


def test_a_new_subject_has_regions(made_subject, atlas_head):
    labels = mne.read_labels_from_annot(**at(made_subject))
    assert len(labels) == 68 and labels[0].name == "bankssts-lh"
    colour = mne.read_freesurfer_lut()[1]["ctx-lh-bankssts"]
    assert_allclose(labels[0].color[:3], colour[:3] / 255)
    aseg, both = (voxels(made_subject / f"mri/{x}.mgz") for x in ("aseg", "aparc+aseg"))
    assert_array_equal(aseg[both < 1000], both[both < 1000])
    assert set(np.ravel(list(DEEP.values()))) < set(np.unique(aseg[aseg > 0]))
    assert set(aseg[both // 1000 == 1]) == {3} and set(aseg[both > 2000]) == {42}
    places = in_surface_ras(
        made_subject, atlas_head, [*LANDMARKS.values(), (0, 0, 200)]
    )
    subject = read_subject(made_subject)
    assert regions_at(subject, places) == [*LANDMARKS, "n/a"]
    to_mni = mni.mni_map(subject).to_mni
    assert_allclose(to_mni(places[:-1]), list(LANDMARKS.values()), atol=3)
    assert not subject.was_edited(subject.aseg)
    notices = (made_subject / "LICENSES.txt").read_text()
    assert "Louis Collins" in notices and "FreeSurfer Software License" in notices


def test_the_stored_map_is_the_warp(tmp_path):
    (tmp_path / "mri").mkdir()
    grid = Scan(np.zeros((30, 32, 34), np.float32), np.array([-60.0, -70, -50]), 4.0)
    waves = 3 * np.sin(grid.places() / 17)
    shifts = [grid.holding(waves[..., axis]) for axis in (1, 2, 0)]
    warp = Warp(mne.transforms.rotation(0.1, 0.2, 0.3), shifts)
    mni.write_mni_map(tmp_path, warp)
    points = np.random.default_rng(0).uniform(-40, 40, (100, 3))
    stored = mni.mni_map(read_subject(tmp_path))
    assert_allclose(stored.to_mni(points), warp.to_atlas(points), atol=0.02)
    assert_allclose(stored.from_mni(stored.to_mni(points)), points, atol=1e-3)
    path = tmp_path / "mri/transforms/mni152.npz"
    with np.load(path) as file:
        arrays = dict(file)
    np.savez(path, **dict(arrays, version=2))
    with pytest.raises(ValueError, match="format 2. Upgrade"):
        mni.mni_map(read_subject(tmp_path))
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ValueError, match="is damaged.*Delete it"):
        mni.mni_map(read_subject(tmp_path))


def test_another_programs_subject_goes_by_its_talairach(own, monkeypatch):
    for name in ("mne-calderon.json", "mri/transforms/mni152.npz"):
        (own / name).unlink()
    shutil.copy(own / "mri/T1.mgz", own / "mri/orig.mgz")
    white = mne.read_surface(own / "surf/lh.white")[0][:50]
    expected = apply_affine(
        MNI305_TO_MNI152, mne.vertex_to_mni(range(50), 0, **at(own))
    )
    assert_allclose(mni.mni_map(read_subject(own)).to_mni(white), expected, atol=1e-2)
    monkeypatch.setattr(mni, "register_t1", Mock(side_effect=ValueError))
    with pytest.warns(RuntimeWarning, match="failed.*talairach.xfm takes its place"):
        assert (
            mni.mni_map(read_subject(own), register=True).method == "its talairach.xfm"
        )
    (own / "mri/transforms/talairach.xfm").unlink()
    with pytest.raises(FileNotFoundError, match="no .*talairach.xfm"):
        mni.mni_map(read_subject(own))


def test_a_scaled_template_has_its_own_coordinates(tmp_path):
    scale, point = np.array([0.9, 1.0, 1.1]), np.array([30.0, -40, 50])
    subject = read_subject(tmp_path)._replace(template=TemplateSize(scale))
    expected = apply_affine(MNI305_TO_MNI152, point)
    assert_allclose(mni.mni_map(subject).to_mni(scale * point), expected)


def test_the_nearest_region_within_a_reach():
    rng = np.random.default_rng(0)
    numbers = rng.integers(1, 9, (9, 10, 11)) * (rng.random((9, 10, 11)) < 0.02)
    affine = mne.transforms.rotation(0.3, 0, 1) @ np.diag([1, -2, 1.5, 1])
    grid = RegionGrid(numbers, affine)
    places = apply_affine(affine, rng.integers(-3, 13, (300, 3)))
    distances = np.linalg.norm(places[:, None] - grid.places(numbers > 0), axis=2)
    least, found = distances.min(axis=1), grid.at(places, 3.1)
    assert_array_equal(found > 0, least < 3.1)
    is_found = numbers[numbers > 0] == found[:, None]
    to_found = np.where(is_found, distances, np.inf).min(axis=1)
    assert_allclose(to_found[found > 0], least[found > 0], atol=1e-4)


@pytest.mark.oldest
@pytest.mark.parametrize("grade", [4, 7])
def test_annotations_at_any_resolution(bare_cortex, tmp_path, grade):
    folder = bare_cortex
    left, right = write_quarters(tmp_path, grade)
    assert mc.add_atlas((right, left), **at(folder)) == (None, {})  # it has no aseg
    labels = mne.read_labels_from_annot(parc="quarters", **at(folder))
    assert len(labels) == 8 and labels[2].color[:3] == (40 / 255, 50 / 255, 60 / 255)
    for label in labels:
        sphere = mne.read_surface(folder / f"surf/{label.hemi}.sphere.reg")[0]
        found = quarter(sphere[label.vertices] / 100, label.hemi)
        share = np.mean(found == "ABCD".index(label.name[0]))
        assert share > (0.95 if grade == 4 else 0.99)


def test_an_image_in_mni_space(own, atlas_head, tmp_path):
    ball_atlas().to_filename(path := tmp_path / "balls.nii.gz")
    fetched = dict(maps=str(path), labels=["Background", *BALL_NAMES.values()])
    volume, regions = mc.add_atlas(fetched, **at(own))
    assert regions == {name: number for number, name in BALL_NAMES.items()}
    assert_balls_are_in_place(volume, atlas_head)
    assert mne.read_freesurfer_lut(own / "label/balls-lut.txt")[0]["Left_eye"] == 300
    labels = mne.read_labels_from_annot(parc="balls", **at(own))
    assert [x.name for x in labels] == ["Left eye-lh", "Left hand-lh", "Right ear-rh"]
    middles = in_surface_ras(own, atlas_head, (BALLS[n] for n in (300, 3, 7)))
    for label, middle in zip(labels, middles):
        assert np.linalg.norm(1e3 * label.pos - middle, axis=1).max() < 14


def test_the_forms_of_names():
    image, names = ball_atlas().slicer[::2, ::2, ::2], list(BALL_NAMES.values())
    table = pd.DataFrame(dict(index=[0, 300, 7, 3], name=["Background", *names[::-1]]))
    for atlas in (
        dict(maps=image, lut=table, labels=list(table["name"])),
        dict(maps=image, labels=table.set_index("index")),
        dict(maps=image, labels=table.to_records(index=False)),
        dict(maps=image, labels=names[::-1], indices=["300", "7", "3"]),
        dict(maps=image, labels=np.array(names, bytes)),
        (image, {name: number for number, name in BALL_NAMES.items()}),
        (image, [BALL_NAMES.get(number, "absent") for number in range(1, 301)]),
    ):
        assert read_atlas(atlas)[0].names == BALL_NAMES
    assert read_atlas(image)[0].names == {3: "3", 7: "7", 300: "300"}
    assert read_atlas((image, list("aab")))[0].names == {3: "a_3", 7: "a_7", 300: "b"}
    left = desikan.desikan_parcels()["lh"]
    arrays = dict(map_left=left.indices, map_right=left.indices, labels=left.names)
    assert_array_equal(read_atlas(arrays)[0]["rh"].indices, left.indices)


def test_what_is_no_atlas_is_refused(tmp_path):
    image = ball_atlas().slicer[::2, ::2, ::2]
    data, affine = np.asarray(image.dataobj), image.affine
    shifted = from_matvec(np.eye(3), [90, 126, 72]) @ affine
    left, right = write_quarters(tmp_path, 4)
    shuffle = np.random.default_rng(0).permutation
    (broken := tmp_path / "rh.broken.annot").write_bytes(right.read_bytes()[:99])
    for atlas, message in (
        (write_quarters(tmp_path, 4, "a", lambda x: x[:2000]), "has 2,000 vertices"),
        (write_quarters(tmp_path, 4, "b", shuffle), "scattered over fsaverage"),
        ((left, tmp_path / "lh.a.annot"), "same hemisphere"),
        ((left, broken), "Could not read an annotation"),
        (left, "must be the paths of lh.NAME.annot and rh"),
        ("schaefer", "must be the paths"),
        ((image, list("abcd")), "3 regions, numbered up to 300, but there are 4 names"),
        ((image, {3: "a", 7: "b"}), "no name, such as number 300"),
        (nibabel.Nifti1Image(data / 2, affine), "fractions"),
        (nibabel.Nifti1Image(0 * data, affine), "is empty"),
        (nibabel.Nifti1Image(np.stack([data] * 2, 3), affine), "deterministic atlas"),
        (nibabel.Nifti1Image(data, shifted), "not in MNI space"),
        (dict(maps=image, template="Talairach"), "Talairach space"),
        (dict(thin_7=image), "no entry maps, only thin_7"),
    ):
        with pytest.raises(ValueError, match=message):
            read_atlas(atlas)
    with pytest.raises(TypeError, match="not a path"):
        read_atlas((image, "names.txt"))
    with pytest.warns(RuntimeWarning, match="names say left lie on the right"):
        read_atlas((nibabel.Nifti1Image(data[::-1], affine), BALL_NAMES))


def test_no_atlas_is_replaced_by_mistake(bare_cortex, tmp_path):
    folder = bare_cortex
    annots = write_quarters(tmp_path, 4)
    mc.add_atlas(annots, **at(folder))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        mc.add_atlas(annots, **at(folder))
    speck = write_quarters(tmp_path, 7, "c", lambda x: np.r_[x[:-1].clip(0, 2), 3])
    with pytest.warns(RuntimeWarning, match="too small .* left out: D-lh, D-rh"):
        mc.add_atlas(speck, **at(folder), name="quarters", overwrite=True)
    assert len(mne.read_labels_from_annot(parc="quarters", **at(folder))) == 6
    (folder / "label/lh.aparc.annot").write_text("FreeSurfer's")
    with pytest.raises(FileExistsError, match="never replaced"):
        mc.add_atlas("aparc", **at(folder), overwrite=True)
    with pytest.raises(ValueError, match="name of a file"):
        mc.add_atlas(annots, **at(folder), name="../a")
    (folder / "surf/rh.sphere.reg").unlink()
    with pytest.raises(FileNotFoundError, match="no .*rh.sphere.reg"):
        mc.add_atlas(annots, **at(folder), name="d")


@pytest.mark.oldest
def test_abagens_files():
    for side, parcels in desikan.desikan_parcels().items():
        present = [parcels.names[index] for index in np.unique(parcels.indices)[1:]]
        assert len(present) == 34 and parcels.names[24] == "precentral", side
    places = np.array(list(LANDMARKS.values()), float)
    assert_array_equal(desikan._deep_structures().at(places), [17, 49, 12, 0, 0, 0])


def test_the_persons_own_deep_structures_go_first():
    numbers = np.zeros((6, 6, 6), np.int32)
    numbers[1:] = 2
    given = np.resize([10, 49, 17, 4, 3, 1024], numbers.shape)
    grids = RegionGrid(numbers, np.eye(4)), None, RegionGrid(given, np.eye(4))
    found = desikan.with_deep_structures(*grids).numbers
    assert not found[0].any() and (found[1:] == [10, 49, 17, 2, 2, 2]).all()


def test_without_abagen_a_subject_has_no_regions(own, monkeypatch):
    assert desikan.desikan_parcels() and "abagen" not in sys.modules
    monkeypatch.setitem(sys.modules, "abagen", None)
    aseg = RegionGrid(np.full((2, 2, 2), 3), np.eye(4))
    with pytest.warns(RuntimeWarning, match="needs abagen.*has no regions"):
        write_regions(own, Warp(np.eye(4), []), aseg, None)
    assert (nibabel.load(own / "mri/aseg.mgz").get_fdata() == aseg.numbers).all()
    with pytest.raises(ImportError, match="needs abagen.*its 'mri' extra"):
        mc.add_atlas("aparc", **at(own), overwrite=True)


@pytest.mark.slow
def test_labels_in_stock_mne(own):
    where = dict(subjects_dir=own.parent)
    labels = mne.read_labels_from_annot(**at(own))
    names = [label.name for label in labels]
    motor = labels[names.index("precentral-lh")]
    for spacing in ("oct6", "ico5"):
        src = mne.setup_source_space(**at(own), spacing=spacing, add_dist=False)
        vertices = [hemisphere["vertno"] for hemisphere in src]
        data = np.r_[np.isin(vertices[0], motor.vertices), 0.0 * vertices[1]]
        stc = mne.SourceEstimate(data[:, None], vertices, 0, 1, subject=own.name)
        courses = stc.extract_label_time_course(labels, src, mode="mean")
        assert_array_equal(courses[:, 0], [name == motor.name for name in names])
    parts = motor.split(3, **at(own))
    assert sum(map(len, parts)) == len(motor) and min(map(len, parts)) > 50
    assert motor.center_of_mass(**at(own)) in parts[1].vertices
    assert stc.center_of_mass(**at(own))[0] in parts[1].vertices

    # Each parcel's number is morphed to the other side, where the atlas should agree.
    numbers = np.full((2, 10242), -1)
    for label in labels:
        row = int(label.hemi == "rh")
        numbers[row, label.vertices] = names.index(label.name) // 2
    stc = mne.SourceEstimate(
        1.0 * (numbers.reshape(-1, 1) == np.arange(34)), vertices, 0, 1, own.name
    )
    morph = mne.compute_source_morph(
        stc, own.name, own.name, spacing=5, smooth=0, xhemi=True, **where
    )
    found = morph.apply(stc).data.argmax(axis=1).reshape(2, -1)
    assert np.mean(found[numbers >= 0] == numbers[numbers >= 0]) > 0.88
    stc.data[10242:] = 0
    assert not morph.apply(stc).lh_data.any()
    for spacing in ("ico6", "oct7"):  # as the guide says
        with pytest.raises((RuntimeError, ValueError)):
            mne.setup_source_space(**at(own), spacing=spacing, add_dist=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:__array__ implementation")  # in to_volume_labels
def test_volumes_in_stock_mne(own, atlas_head, tmp_path):
    (motor,) = mne.read_labels_from_annot(regexp="precentral-rh", **at(own))
    deep = in_surface_ras(own, atlas_head, LANDMARKS.values())[:3] / 1e3
    ones = np.ones(len(places := np.r_[deep, motor.pos]))
    dipole = mne.Dipole(ones.cumsum(), places, ones, np.eye(3)[[0] * len(ones)], ones)
    found = dipole.to_volume_labels(mne.Transform("head", "mri"), **at(own))
    assert found[:3] == list(LANDMARKS)[:3]
    in_cortex = [name for name in found if name.startswith("ctx")]
    assert in_cortex.count("ctx-rh-precentral") > 0.9 * len(in_cortex) > 100

    surface = own / "bem/inner_skull.surf"
    grid = mne.setup_volume_source_space(**at(own), pos=6, surface=surface)
    points = grid[0]["rr"][grid[0]["vertno"]]  # each source holds its own coordinates
    stc = mne.VolSourceEstimate(1e3 * points, [grid[0]["vertno"]], 0, 1, own.name)
    hippocampi = ["Left-Hippocampus", "Right-Hippocampus"]
    named = own / "mri/aparc+aseg.mgz", [*hippocampi, "ctx-lh-cuneus"]
    found = stc.extract_label_time_course(named, grid, mode="mean")
    expected = (-26, -22, -14), (26, -22, -14), (-7, -80, 22)
    assert_allclose(found, in_surface_ras(own, atlas_head, expected), atol=5)
    balls = mc.add_atlas((ball_atlas(), BALL_NAMES), **at(own))
    found = stc.extract_label_time_course(balls, grid, mode="mean")
    assert_allclose(found, in_surface_ras(own, atlas_head, BALLS.values()), atol=2)
    volume, regions = mc.add_atlas(write_quarters(tmp_path, 5), **at(own))
    to_voxels = np.linalg.inv(nibabel.load(volume).header.get_vox2ras_tkr())
    numbers = voxels(volume)
    for label in mne.read_labels_from_annot(parc="quarters", **at(own)):
        indices = np.round(apply_affine(to_voxels, 1e3 * label.pos)).astype(int)
        found = numbers[tuple(indices.T)]
        assert np.mean(found[found >= 1000] == regions[label.name]) > 0.9

    src = mne.setup_source_space(**at(own), spacing="ico4", add_dist=False)
    src += mne.setup_volume_source_space(
        **at(own), mri="aseg.mgz", volume_label=hippocampi, add_interpolator=False
    )
    assert all(15 < space["nuse"] < 45 for space in src[2:])  # 2 to 5.5 ml
    cap = mne.channels.make_standard_montage("biosemi16")
    model = mc.subject_head(**at(own), shells=True, ico=3)
    info = mne.create_info(cap.ch_names, 100.0, "eeg")
    fwd = mc.make_forward_solution(
        *mc.fit_montage(info, model, montage=cap), src, model
    )
    src = fwd["src"]
    data = np.concatenate([np.full(s["nuse"], i) for i, s in enumerate(src)])
    stc = mne.MixedSourceEstimate(1.0 * data[:, None], [s["vertno"] for s in src], 0, 1)
    labels = mne.read_labels_from_annot(regexp="insula", **at(own))
    found = mne.extract_label_time_course(
        stc, labels, src, "mean", mri_resolution=False
    )
    assert_allclose(found[:, 0], [0, 1, 2, 3])


@pytest.mark.slow
def test_the_deep_structures_do_not_change_the_head_model(made_subject):
    """The head keeps the white matter that the T1 shows in them."""
    options = dict(at(made_subject), shells=True, ico=3)
    aseg = nibabel.load(made_subject / "mri/aseg.mgz")
    head = on_grid_of(nibabel.load(made_subject / "mri/head.mgz"), aseg)
    assert np.mean(head[np.isin(np.asarray(aseg.dataobj), DEEP["pallidum"])] == 6) > 0.3
    # Labelled anew from the aseg, as after an edit, they are grey matter.
    stored, anew = (mc.subject_head(**options, aseg=x) for x in (None, "aseg.mgz"))
    for first, second in zip(stored, anew):
        moves = np.linalg.norm(first["rr"] - second["rr"], axis=1)
        assert moves.mean() < 3e-4


@pytest.mark.slow
def test_a_folder_of_format_1(made_subject, atlas_head, tmp_path, monkeypatch):
    """It has no map and no regions. Its cortex, which the sample lacks, is a new one's."""
    folder = subject_of_format_1(tmp_path / "sub-01")
    new_only = shutil.ignore_patterns("*left_right")
    shutil.copytree(made_subject / "surf", folder / "surf", ignore=new_only)
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    places = in_surface_ras(folder, atlas_head, LANDMARKS.values())
    assert regions_at(read_subject(folder), places) == list(LANDMARKS)
    monkeypatch.setattr(mni, "register_t1", None)  # the map was kept
    assert_balls_are_in_place(mc.add_atlas(ball_atlas(), **at(folder))[0], atlas_head)
    volume, regions = mc.add_atlas("aparc", **at(folder))
    assert len(regions) == 68 + 14 and regions["Left-Hippocampus"] == 17
    new = made_subject / "mri/aparc+aseg.mgz"
    assert_allclose(centroid(volume, 17), centroid(new, 17), atol=1.5)
    assert len(mne.read_labels_from_annot(**at(folder))) == 68
    assert (folder / "surf/rh.sphere.left_right").is_file()
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.slow
def test_the_template_and_published_atlases(made_template, data_file, tmp_path):
    folder = shutil.copytree(made_template, tmp_path / "template")
    ours = voxels(folder / "mri/aseg.mgz")
    theirs = voxels(data_file("subjects/fsaverage/mri/aseg.mgz"))
    for name, least in ("hippocampus", 0.65), ("thalamus", 0.8):
        assert np.mean([dice(ours == n, theirs == n) for n in DEEP[name]]) > least
    for name, count in ("schaefer_100", 102), ("Yeo2011_7Networks_N1000", 16):
        paths = [data_file(f"atlases/{side}.{name}.annot") for side in ("lh", "rh")]
        assert len(mc.add_atlas(paths, **at(folder))[1]) == count
        for path in paths:  # fsaverage5's vertices are the first of fsaverage's
            given, _, names = nibabel.freesurfer.read_annot(path)
            found = nibabel.freesurfer.read_annot(folder / "label" / path.name)
            assert_array_equal(found[0], given[:10242])
            assert found[2] == names
    # The same atlas as a volume must give the parcels that it has on the surface.
    table = pd.read_csv(desikan._file(".csv"))
    names = dict(zip(table["id"], table["label"] + table["hemisphere"]))
    mc.add_atlas((desikan._file(".nii.gz"), names), **at(folder), name="sampled")
    sampled = {
        x.name: x for x in mne.read_labels_from_annot(parc="sampled", **at(folder))
    }
    same = [
        np.isin(
            x.vertices, sampled[f"{x.name[:-3]}{x.hemi[0].upper()}-{x.hemi}"].vertices
        )
        for x in mne.read_labels_from_annot(**at(folder))
    ]
    assert np.concatenate(same).mean() > 0.85


@pytest.mark.slow
def test_a_patients_regions_against_freesurfer(make_subject_once, data_file):
    """``test_a_subject_in_stock_mne`` does the same for the sample subject."""
    t1 = data_file("subjects/sample_ecog/mri/T1.mgz")
    reference = data_file("subjects/sample_ecog/mri/aparc+aseg.mgz")
    assert_regions_agree(make_subject_once(t1, "sample_ecog"), reference)
