import sys

import mne
import nibabel
import numpy as np
import pytest
import trimesh
from helpers import at_depths, ball, for_mne, lead_field, percent_error, small_head
from sharing import quick_only

import mne_calderon as mc

pytestmark = pytest.mark.usefixtures("shared_matrices")

DIPOLES = at_depths([40, 20], 5)
TEXT = ["obj", "off", "tri", "openmeeg.tri", "ascii.stl", "ascii.ply"]


def write(path, surf):
    rr, tris = 1e3 * surf["rr"], surf["tris"]
    if path.suffix == ".surf":
        mne.write_surface(path, rr, tris)
    elif path.suffix == ".fif":
        mne.write_bem_surfaces(path, for_mne([surf]))
    elif path.suffix == ".gii":
        arrays = (rr.astype("f4"), "pointset"), (tris.astype("i4"), "triangle")
        nibabel.GiftiImage(
            darrays=[nibabel.gifti.GiftiDataArray(*a) for a in arrays]
        ).to_filename(path)
    elif path.name.endswith(".openmeeg.tri"):
        rows = [
            ["-", len(rr)],
            *np.hstack([rr, rr / 80]),
            ["-", *[len(tris)] * 3],
            *tris,
        ]
        path.write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
    elif path.suffix == ".tri":
        tables = [[[len(table)], *table.tolist()] for table in (rr, tris + 1)]
        path.write_text(
            "".join(" ".join(map(str, row)) + "\n" for t in tables for row in t)
        )
    else:
        options = {
            "ascii.stl": dict(file_type="stl_ascii"),
            "ascii.ply": dict(encoding="ascii"),
        }.get(path.name.split(".", 1)[1], {})
        trimesh.Trimesh(rr, tris, process=False).export(path, **options)
    return path


@pytest.mark.parametrize(
    "suffix",
    quick_only(
        ["surf", "fif", "gii", "stl", "ply", *TEXT], "surf", "fif", "gii", "stl"
    ),
)
def test_formats(small_bem, cap, tmp_path, suffix):
    paths = [
        write(tmp_path / f"layer{i}.{suffix}", s) for i, s in enumerate(small_head())
    ]
    surfs = mc.make_bem_model(paths, [0.3, 0.006, 0.3])
    assert (
        percent_error(
            lead_field(surfs, cap, DIPOLES), lead_field(small_bem, cap, DIPOLES)
        ).max()
        < 0.002
    )


@pytest.mark.parametrize("suffix", TEXT)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_as_windows_saves_it(tmp_path, suffix, encoding):
    path = write(tmp_path / f"a.{suffix}", ball(0.08))
    (expected,) = mc.make_bem_model([path], [0.3])
    path.write_bytes(
        ("\r\n" + path.read_text().replace("\n", " \r\n") + "\r\n").encode(encoding)
    )
    np.testing.assert_equal(mc.make_bem_model([path], [0.3])[0], expected)


def test_units_and_names(tmp_path):
    path = write(tmp_path / "inner_skull.surf", ball(0.08 / 1000))
    with pytest.raises(ValueError, match="units='mm'"):
        mc.make_bem_model([path], [0.3])
    (surf,) = mc.make_bem_model([str(path)], [0.3], units="m")
    np.testing.assert_allclose(np.linalg.norm(surf["rr"], axis=1), 0.08, rtol=1e-6)
    assert surf["name"] == "inner_skull"


@pytest.mark.parametrize("suffix", ["surf", "gii", "stl", "ply", "obj", "off", "tri"])
def test_unreadable_files(tmp_path, suffix):
    (tmp_path / f"a.{suffix}").write_text("no mesh\n")
    with pytest.raises(ValueError, match="Could not read a surface from"):
        mc.make_bem_model([tmp_path / f"a.{suffix}"], [0.3])
    with pytest.raises(FileNotFoundError, match=r"surfaces\[0\]"):
        mc.make_bem_model([tmp_path / f"b.{suffix}"], [0.3])


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = write(tmp_path / "a.stl", ball(0.08))
    monkeypatch.setitem(sys.modules, "trimesh", None)
    with pytest.raises(ImportError, match="'mesh' extra"):
        mc.make_bem_model([path], [0.3])


@pytest.mark.slow
def test_decimation(cap):
    surfs = mc.make_bem_model(small_head(4), [0.3, 0.006, 0.3], n_triangles=1500)
    assert all(1400 <= surf["ntri"] <= 1500 for surf in surfs)
    exact = mc.analytic.sphere_potential(
        [ch["loc"][:3] for ch in cap["chs"]],
        DIPOLES,
        (0.08, 0.085, 0.092),
        (0.3, 0.006, 0.3),
    )
    assert np.median(percent_error(lead_field(surfs, cap, DIPOLES), exact)) < 1.5


@pytest.mark.slow
def test_decimation_of_the_sample_head(data, sample_info, sample_trans):
    paths = [
        data / f"subjects/sample/bem/{n}.surf"
        for n in ("inner_skull", "outer_skull", "outer_skin")
    ]
    surfs = mc.make_bem_model(paths, [0.3, 0.006, 0.3], n_triangles=1500)
    reference = np.load(data / "reference/openmeeg-sample-ico4-eeg.npz")
    gain = lead_field(surfs, sample_info, reference["rr"], sample_trans, meg=False)
    assert np.median(percent_error(gain, reference["gain"])) < 2


def test_a_tri_file_from_openmeeg(data, tmp_path):
    path = data / "openmeeg-cortex.tri"
    (surf,) = mc.make_bem_model([path], [0.3], names=["cortex"], units="m")
    assert (surf["np"], surf["ntri"]) == (42, 80)
    np.testing.assert_allclose(np.linalg.norm(surf["rr"], axis=1), 0.87, rtol=1e-4)
    (tmp_path / "cut.tri").write_text("\n".join(path.read_text().splitlines()[:-5]))
    with pytest.raises(ValueError, match="ends after 75 of its 80 triangles"):
        mc.make_bem_model([tmp_path / "cut.tri"], [0.3])


@pytest.mark.parametrize("name", ["a-bem.h5", "a-bem.fif"])
def test_our_surfaces_read_back(small_bem, cap, tmp_path, name):
    mne.write_bem_surfaces(tmp_path / name, small_bem.surfs)
    for surf in mne.read_bem_surfaces(tmp_path / name):
        outwards = surf["rr"] / np.linalg.norm(surf["rr"], axis=1, keepdims=True)
        np.testing.assert_allclose(surf["nn"], outwards, atol=1e-5)
    gains = [lead_field(bem, cap, DIPOLES) for bem in (tmp_path / name, small_bem)]
    assert percent_error(*gains).max() < 0.002
