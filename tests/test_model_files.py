"""HeadModel.save: the unsolved model, and its surfaces for other programs."""

import sys

import nibabel
import numpy as np
import pytest
from helpers import ball, electrodes, lead_field, small_head
from nibabel.affines import apply_affine, from_matvec
from numpy.testing import assert_allclose, assert_array_equal
from patched_heads import split_sphere
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import mne_calderon as mc

TO_SCANNER = from_matvec(
    Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix(), [0.005, 0.02, -0.03]
)
SUFFIXES = ".stl", ".ply", ".obj", ".off", ".gii", ".surf"


@pytest.fixture
def model():
    """Three shells with no symmetry, whose frame is not the scanner's."""
    frame = dict(kind="surface_ras", to_scanner=TO_SCANNER.tolist(), subject="sub-01")
    return mc.HeadModel(
        dict(surf, rr=surf["rr"] * [0.8, 1, 0.9] + [0.001, 0.002, 0.003], frame=frame)
        for surf in small_head()
    )


def corners_in(path):
    """Return the corners of each triangle, as a reader other than ours finds them."""
    if path.suffix == ".gii":
        vertices, triangles = nibabel.load(path).agg_data(("pointset", "triangle"))
    elif path.suffix == ".surf":
        vertices, triangles = nibabel.freesurfer.read_geometry(path)
    else:
        mesh = pytest.importorskip("trimesh").load(path, force="mesh", process=False)
        vertices, triangles = mesh.vertices, mesh.faces
    return np.asarray(vertices)[triangles]


def assert_same_triangles(found, expected):
    gaps, order = KDTree(found.reshape(-1, 9)).query(expected.reshape(-1, 9))
    assert gaps.max() < 1e-3 and len(set(order)) == len(found)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_surfaces_are_in_mm_and_in_the_frame_asked_for(model, suffix, tmp_path):
    corners = np.concatenate([surf["rr"][surf["tris"]] for surf in model])
    (path,) = model.save(tmp_path / f"m{suffix}")
    assert_same_triangles(corners_in(path), 1e3 * corners)
    with pytest.raises(FileExistsError):
        model.save(path)
    model.save(path, space="scanner", overwrite=True)
    assert_same_triangles(corners_in(path), 1e3 * apply_affine(TO_SCANNER, corners))
    if suffix in (".stl", ".ply", ".obj"):
        assert b"SPACE=RAS" in path.read_bytes()[: 80 if suffix == ".stl" else 200]
    if suffix == ".obj":
        names = [line[2:] for line in path.read_text().splitlines() if line[:2] == "o "]
        assert names == [name.replace(" ", "-") for name in model.names]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_for_each_surface_is_read_back(model, suffix, tmp_path):
    paths = model.save(tmp_path / f"{{name}}{suffix}")
    again = mc.make_bem_model(paths, list(model.conductivity))
    assert_allclose(again.conductivity, model.conductivity)
    for ours, theirs in zip(model, again, strict=True):
        assert KDTree(ours["rr"]).query(theirs["rr"])[0].max() < 1e-7


def test_gifti_and_freesurfer_files_record_the_map_to_the_scanner(model, tmp_path):
    in_mm = from_matvec(TO_SCANNER[:3, :3], 1e3 * TO_SCANNER[:3, 3])
    points = nibabel.load(model.save(tmp_path / "m.gii")[0]).darrays[0]
    assert_allclose(points.coordsys.xform, in_mm, atol=1e-5)
    path = model.save(tmp_path / "m.surf")[0]
    volume = nibabel.freesurfer.read_geometry(path, read_metadata=True)[2]
    header = nibabel.freesurfer.mghformat.MGHHeader()
    header.set_data_shape(volume["volume"])
    header["Mdc"] = [volume[key] for key in ("xras", "yras", "zras")]
    header["Pxyz_c"] = volume["cras"]
    found = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
    assert_allclose(found, in_mm, atol=1e-4)


@pytest.mark.oldest
def test_the_unsolved_model_comes_back_whole(model, tmp_path):
    model[1]["sigma"] = 0.011
    (path,) = model.save(tmp_path / "m-bem.npz")
    bem = mc.read_bem_solution(path)
    assert bem.last_solve is None and bem.surfs.frame == model.frame
    assert bem.names == model.names
    assert_array_equal(bem.conductivity, model.conductivity)
    point = [[0.01, 0.02, 0.03]]
    cap = electrodes(model[-1]["rr"][::10])
    assert_allclose(lead_field(path, cap, point), lead_field(model, cap, point))


def test_patches_get_names_that_files_can_have(tmp_path):
    sigmas = dict(north=0.33, south=1.2, skull=0.02, scalp=0.43)
    model = mc.make_bem_model(split_sphere(0.028), sigmas)
    paths = model.save(tmp_path / "m-{name}.gii")
    assert sorted(paths) == sorted(tmp_path.iterdir()) and len(paths) == len(model)
    again = mc.read_bem_solution(model.save(tmp_path / "m-bem.npz")[0]).surfs
    assert again.names == model.names
    twins = mc.HeadModel([ball(0.09, name="Skin"), ball(0.08, name="skin")])
    assert [p.name for p in twins.save(tmp_path / "{name}.gii")] == [
        "Skin-0.gii",
        "skin-1.gii",
    ]


def test_faulty_surfaces_can_be_exported_for_repair(tmp_path):
    model = mc.HeadModel([ball(0.09), ball(0.05, (0.06, 0, 0))])
    with pytest.raises(ValueError, match="cannot be solved"):
        model.save(tmp_path / "m-bem.npz")
    assert len(corners_in(model.save(tmp_path / "m.gii")[0])) == 640


def test_refusals_write_nothing(model, tmp_path, monkeypatch):
    for name in "m.vtk", "m-bem.fif", "m":
        with pytest.raises(ValueError, match="must end in -bem.npz"):
            model.save(tmp_path / name)
    with pytest.raises(ValueError, match="keeps the model's own frame"):
        model.save(tmp_path / "m-bem.npz", space="scanner")
    with pytest.raises(ValueError, match="does not record where it lies"):
        mc.HeadModel(small_head()).save(tmp_path / "m.gii", space="scanner")
    monkeypatch.setitem(sys.modules, "trimesh", None)
    with pytest.raises(ImportError, match="'mesh' extra"):
        model.save(tmp_path / "m.stl")
    assert list(tmp_path.iterdir()) == []
    last = model.save(tmp_path / "{name}.gii")[-1]
    for path in set(tmp_path.iterdir()) - {last}:
        path.unlink()
    with pytest.raises(FileExistsError):
        model.save(tmp_path / "{name}.gii")
    assert list(tmp_path.iterdir()) == [last]


def test_a_solution_under_the_name_of_a_mesh_draws_a_warning(small_bem, tmp_path):
    with pytest.warns(RuntimeWarning, match=r"use bem.surfs.save\(fname\)"):
        small_bem.save(tmp_path / "m.stl")
    assert mc.read_bem_solution(tmp_path / "m.stl").names == small_bem.names
    small_bem.surfs.save(tmp_path / "m.gii")
