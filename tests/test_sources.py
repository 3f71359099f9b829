"""A cortex comes through whole, and what becomes of other sources is told."""

import mne
import nibabel
import numpy as np
import pytest
from helpers import electrodes, gain_of, sources, spiral
from numpy.testing import assert_allclose

import mne_calderon as mc
from mne_calderon._adapter.base.running import caught_warnings
from mne_calderon._report import prose
from mne_calderon._report.facts import gather
from mne_calderon.analytic import sphere_surfaces

pytestmark = pytest.mark.usefixtures("shared_matrices")

CAP = electrodes(0.092 * spiral(8))
(BALL,) = sphere_surfaces([1], [1], 3)
# The share of a sphere above this height is 5 %, and above the second 15 %.
WALL, TOO_MUCH = 0.9, 0.7


@pytest.fixture(scope="module")
def bem():
    """Radii of 92, 86, 80 and 77 mm, and a ventricle of 30 mm in the middle."""
    affine = nibabel.affines.from_matvec(3 * np.eye(3), [-97.5] * 3)
    radii = np.linalg.norm(3 * np.indices((66,) * 3) - 97.5, axis=0)
    labels = np.uint8([2, 1, 2, 3, 4, 0])[np.digitize(radii, [30, 77, 80, 86, 92])]
    tissues = {1: "brain", 2: "csf", 3: "skull", 4: "scalp"}
    image = nibabel.Nifti1Image(labels, affine)
    return mc.make_bem_solution(mc.mesh_segmentation(image, tissues, n_triangles=4000))


def as_cortex(*hemispheres):
    spaces = []
    for id_, (rr, tris) in enumerate(hemispheres, 101):
        (space,) = sources(rr)
        space.update(type="surf", id=id_, tris=tris, ntri=len(tris), use_tris=None)
        space.update(nuse_tri=0, nearest=None, patch_inds=None, pinfo=None, dist=None)
        spaces.append(space)
    return mne.SourceSpaces(spaces)


def cortex(wall=WALL, shift=0.0):
    """Return a sphere of 74 mm, whose top dips to 12 mm deep in the ventricle."""
    radii = np.where(BALL["rr"][:, 2:] > wall, 0.018, 0.074)
    return as_cortex((radii * BALL["rr"] + shift, BALL["tris"]))


@pytest.mark.slow
def test_a_medial_wall_is_moved_out_of_a_wide_ventricle(bem):
    src, turn = cortex(), mne.transforms.rotation(0.3, -0.2, 0.5)
    trans = mne.Transform("mri", "head", turn)
    cap = electrodes(0.092 * spiral(8) @ turn[:3, :3].T)
    fwd = mc.make_forward_solution(cap, trans, src, bem)
    assert fwd["nsource"] == 642
    positions, distances = mc.project_sources(fwd["src"], fwd["mri_head_t"], bem)
    on_wall = BALL["rr"][:, 2] > WALL
    assert_allclose(distances, 0.0127 * on_wall, atol=1.5e-3)
    assert_allclose(
        np.linalg.norm(positions - fwd["source_rr"], axis=1), distances, atol=1e-9
    )
    there = mc.make_forward_solution(cap, trans, sources(positions @ turn[:3, :3]), bem)
    assert_allclose(gain_of(fwd), gain_of(there), atol=1e-3)


def test_the_same_points_of_a_grid_are_dropped_and_told(bem):
    src, on_wall = sources(cortex()[0]["rr"]), BALL["rr"][:, 2] > WALL
    n_wall = on_wall.sum()
    with pytest.warns(RuntimeWarning, match=f"Dropped {n_wall} .* {n_wall} in 'csf'"):
        mc.make_forward_solution(CAP, None, src, bem)
    positions, distances = mc.project_sources(src, None, bem)
    assert list(np.isnan(distances)) == list(np.isnan(positions[:, 0])) == list(on_wall)


@pytest.mark.parametrize(
    "options, place",
    [
        (dict(shift=[0.008, 0, 0]), "inner skull"),
        (dict(shift=[0, 0, -0.008]), "inner skull"),
        (dict(wall=TOO_MUCH), "brain"),
    ],
)
def test_a_cortex_out_of_register_is_told(bem, options, place):
    with pytest.warns(
        RuntimeWarning, match=f"outside the {place}, so src seems out of"
    ):
        mc.make_forward_solution(CAP, None, cortex(**options), bem)


def test_mindist_takes_a_notable_share_of_a_cortex(bem):
    assert (
        mc.make_forward_solution(CAP, None, cortex(), bem, mindist=5)["nsource"] == 642
    )
    with pytest.warns(RuntimeWarning, match="mindist=9 drops .* needs none") as caught:
        fwd = mc.make_forward_solution(CAP, None, cortex(), bem, mindist=9)
    assert f"drops {642 - fwd['nsource']} of 642" in str(caught[0].message)


def test_counts_by_cause_reach_the_warning_and_the_report(bem, tmp_path):
    radii = np.repeat([0.05, 0.0755, 0.01], [20, 7, 4])
    skull = next(p["rr"] for p in bem.surfs if p["name"] == "csf/skull")[:31]
    points = radii[:, None] * skull / np.linalg.norm(skull, axis=1, keepdims=True)
    with pytest.warns(
        RuntimeWarning, match="Kept 20 of 31 .* 4 outside .* 7 within mindist=7 mm"
    ):
        fwd = mc.make_forward_solution(CAP, None, sources(points), bem, mindist=7)
    mne.write_forward_solution(tmp_path / "a-fwd.fif", fwd)
    facts = gather(bem, None, None, None, tmp_path / "a-fwd.fif", None)
    assert (
        "Of 31 sources, 4 outside the allowed tissues and 7 within mindist=7 mm were dropped."
    ) in prose.methods(facts)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*meshing changed its volume", "ignore:The CSF is")
def test_fsaverages_cortex(data_file):
    from nilearn.datasets import fetch_surf_fsaverage

    files = fetch_surf_fsaverage("fsaverage5")  # which is in the package
    halves = [nibabel.load(files[f"white_{s}"]).agg_data() for s in ("left", "right")]
    src = as_cortex(*((rr.astype(float) / 1e3, tris) for rr, tris in halves))
    subjects_dir = data_file("subjects/fsaverage/mri/aseg.mgz").parents[2]
    shells = mc.subject_head("fsaverage", subjects_dir, shells=True)
    aseg = nibabel.load(subjects_dir / "fsaverage/mri/aseg.mgz").slicer[::2, ::2, ::2]
    model = mc.add_csf(shells, aseg, n_triangles=24_000)
    distances = mc.project_sources(src, None, model)[1]
    assert len(distances) == 20_484 and 0.004 < distances.max() < 0.008
    assert gather(model, None, None, None, None, src).findings == []

    cap = electrodes(shells[0]["rr"][shells[0]["rr"][:, 2].argsort()[-600::200]])
    bem = mc.make_bem_solution(shells)
    assert mc.make_forward_solution(cap, None, src, bem)["nsource"] == 20_484
    with caught_warnings() as messages:
        fwd = mc.make_forward_solution(cap, None, src, bem, mindist=5)
    (message,) = messages
    assert f"drops {20_484 - fwd['nsource']} of 20484" in message and "none" in message
    (finding,) = gather(bem, None, None, None, fwd, None).findings
    assert finding.text == message
