"""Any volume of labels gives a sound mesh, which keeps volumes and keeps the skull shut."""

import nibabel
import numpy as np
import pytest
from helpers import ball, irregular_sphere, small_head
from phantoms import FOUR_TISSUES, distance, four_spheres, sample
from scipy import ndimage
from sharing import quick_only
from soundness import as_mesh, assert_sound, meet, volume_of, winding_numbers

import mne_calderon as mc
from mne_calderon._anatomy.images.raster import rasterize
from mne_calderon._anatomy.images.volume import Volume
from mne_calderon._anatomy.mesher import slabs
from mne_calderon._anatomy.mesher.clashes import find_clashes
from mne_calderon._anatomy.mesher.mesher import Budget, mesh_volume
from mne_calderon._core.geometry.contacts import find_contacts
from mne_calderon._core.geometry.mesh import Mesh
from mne_calderon._core.geometry.topology import orient

NAMES = ["scalp", "compact_bone", "csf", "spongy_bone", "grey"]
# Volumes that are all crumbs cannot keep them, and say so.
messy = pytest.mark.filterwarnings(
    "ignore:.*(meshing changed|not connected to the rest|distorts thin|Air touches|hole)"
)


def blobs(rng, n_labels):
    fields = rng.normal(size=(n_labels, *rng.integers(9, 14, 3)))
    return ndimage.gaussian_filter(fields, (0, 1.2, 1.2, 1.2)).argmax(axis=0)


def sheets(rng, n_labels):
    heights = np.tensordot(rng.uniform(-1, 1, 3), np.indices((9, 8, 7)), 1)
    return np.floor(heights).astype(int) % n_labels


def checkerboard(rng, n_labels):
    return np.tensordot(rng.permutation([1, 1, 2]), np.indices((6, 7, 5)), 1) % n_labels


def noise(rng, n_labels):
    return rng.integers(0, n_labels, rng.integers(5, 9, 3))


@messy
@pytest.mark.parametrize("seed", quick_only(range(5), 1))
@pytest.mark.parametrize("make", [blobs, sheets, checkerboard, noise])
def test_random_labels_give_a_sound_model(make, seed):
    rng = np.random.default_rng(seed)
    labels = make(rng, seed + 2).astype(np.uint8)
    edges = rng.choice([1.0, 2.0, 4.0], 3)
    steps = np.linalg.qr(rng.normal(size=(3, 3)))[0] * edges * (-1) ** seed
    padded = np.pad(labels, 1)
    budget = int(sum(np.count_nonzero(np.diff(padded, axis=x)) for x in range(3)))
    image = nibabel.Nifti1Image(labels, nibabel.affines.from_matvec(steps))
    model = mc.mesh_segmentation(image, dict(enumerate(NAMES, 1)), n_triangles=budget)
    mesh, sides = as_mesh(model)
    assert mesh.n_triangles <= budget
    assert_sound(mesh, sides, 0.99e-4 * edges.min())


def test_the_clash_test_passes_no_close_pair():
    rng, n = np.random.default_rng(0), 4000
    corners = rng.normal(size=(n, 2, 3, 3)) + 20 * np.arange(n)[:, None, None, None]
    corners[::3, :, :, 2] = corners[::3, :1, :1, 2]  # in one plane
    triangles = np.arange(6 * n).reshape(n, 2, 3)
    triangles[::2, 1, 0] = triangles[::2, 0, 0]  # with a shared vertex
    mesh = Mesh(corners.reshape(-1, 3), triangles.reshape(-1, 3))
    marked = find_clashes(mesh.vertices, mesh.triangles, np.ones(2 * n, bool), 0.1)[::2]
    close = np.isin(2 * np.arange(n), find_contacts(mesh, mesh, 0.1).first)
    assert 0.2 < close.mean() < 0.8
    assert marked[close].all() and marked[~close].mean() < 0.05


@messy
@pytest.mark.parametrize("n_triangles", [1000, 6000])
@pytest.mark.parametrize("two_bones", [False, True])
def test_a_skull_of_diagonal_voxels_stays_shut(two_bones, n_triangles):
    inside = sample(lambda *p: distance(*p) < 30, 3 * np.eye(3), 45)
    csf = np.asarray(inside.dataobj) > 0
    bone = ndimage.binary_dilation(csf) & ~csf
    kind = np.where(two_bones & (np.indices(csf.shape)[0] > 20), 4, 2)
    labels = np.select([csf, bone], [3, kind], 1).astype(np.uint8)
    assert (ndimage.binary_dilation(csf, np.ones((3, 3, 3))) & (labels == 1)).any()
    image = nibabel.Nifti1Image(labels, inside.affine)
    mesh, sides = as_mesh(
        mc.mesh_segmentation(image, dict(enumerate(NAMES, 1)), n_triangles=n_triangles)
    )
    assert not meet(mesh, sides, "scalp", "csf")
    volume = sum(volume_of(mesh, sides, name) for name in NAMES if "bone" in name)
    # Between two kinds of bone, the leaks must be filled.
    assert volume == pytest.approx(27e-9 * bone.sum(), rel=0.1 if two_bones else 0.01)


def test_a_hole_in_the_labels_stays_open():
    def label_at(x, y, z):
        r = distance(x, y, z)
        in_hole = (x == 0) & (y == 0) & (z > 0)
        return np.select([r < 30, (r < 36) & ~in_hole, r < 44], [3, 2, 1], 0)

    image = sample(label_at, 3 * np.eye(3), 48)
    model = mc.mesh_segmentation(image, dict(enumerate(NAMES, 1)), n_triangles=1500)
    assert "csf/scalp" in [patch["name"] for patch in model]


@pytest.mark.oldest
def test_crumbs_and_loose_bodies_go_and_are_logged(capsys):
    labels = np.zeros((30, 20, 20), np.uint8)
    labels[:20], labels[3:17, 3:17, 3:17], labels[6:14, 6:14, 6:14] = 1, 2, 3
    labels[1, 5, 5:9], labels[10, 10, 10], labels[25:29, 2:7, 2:7] = 3, 0, 1
    image = nibabel.Nifti1Image(labels, np.eye(4))
    model = mc.mesh_segmentation(image, dict(enumerate(NAMES, 1)), verbose=True)
    assert [p["name"] for p in model] == [
        "scalp/air",
        "compact_bone/scalp",
        "csf/compact_bone",
    ]
    log = capsys.readouterr().out
    assert "Relabelled 5 mm³" in log and "Left out 100 mm³" in log
    assert volume_of(*as_mesh(model), "csf") == pytest.approx(512e-9, rel=0.01)


@pytest.mark.slow
def test_the_mesh_is_the_same_on_every_run(monkeypatch):
    monkeypatch.setattr(
        slabs, "_FEWEST_TRIANGLES", 1000
    )  # as many slabs as a real head has
    image = four_spheres(3.0).slicer[32:, 32:, 20:]
    first, second = (
        mc.mesh_segmentation(image, FOUR_TISSUES, n_triangles=5000, n_jobs=n)
        for n in (1, 3)
    )
    np.testing.assert_equal(first, second)


def test_a_budget_that_is_too_small(capsys):
    labels = np.ones((12, 12, 12), np.uint8)
    labels[1::3, 1::3] = (
        0  # sixteen tunnels, which no mesh of 100 triangles has room for
    )
    image = nibabel.Nifti1Image(labels, np.diag([3.0, 3, 3, 1]))
    with pytest.raises(ValueError, match="n_triangles is too small.*need about"):
        mc.mesh_segmentation(image, {1: "scalp"}, n_triangles=100, verbose=True)
    assert "100 allowed. Starting again (try 2 of 3)" in capsys.readouterr().out


@pytest.mark.slow
def test_tunnels_keep_the_triangles_that_a_default_budget_allows():
    labels = np.zeros((24, 24, 6), np.int8)
    labels[1::3, 1::3] = -1
    volume, sigma = Volume(labels, np.diag([3e-3, 3e-3, 3e-3, 1])), np.ones(1)
    roomy = mesh_volume(volume, [None], sigma, Budget(100, 10_000))
    assert 64 * 6 < roomy.mesh.n_triangles < 2500
    assert roomy.mesh.n_vertices - roomy.mesh.n_triangles // 2 == 2 - 2 * 64  # Euler
    with pytest.raises(ValueError, match="too small"):
        mesh_volume(volume, [None], sigma, Budget(100, 100))


def test_a_budget_that_blurs_the_surfaces_warns_and_a_fair_one_does_not():
    def folded(x, y, z):
        return distance(x, y, z) < 60 + 8 * np.sin(x / 7) * np.sin(y / 7) * np.sin(
            z / 7
        )

    image = sample(folded, 2 * np.eye(3), 72)
    with pytest.warns(RuntimeWarning, match="distorts thin layers") as caught:
        mc.mesh_segmentation(image, {1: "brain"}, n_triangles=100)
    moved = float(str(caught[0].message).split("surfaces by ")[1].split()[0])
    assert moved > 2 * 0.7  # well beyond the limit, in mm
    mc.mesh_segmentation(image, {1: "brain"}, n_triangles=3000)


def test_rasterizing_agrees_with_solid_angles():
    surf = ball(0.02)
    twice = np.vstack([surf["rr"], surf["rr"] + 0.011])  # one mesh that crosses itself
    mesh = Mesh(twice, np.vstack([surf["tris"], surf["tris"] + len(surf["rr"])]))
    steps = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0] * [4, -3, 5]
    affine = nibabel.affines.from_matvec(steps / 1e3, steps @ [-5, -7, -4] / 1e3)
    points = nibabel.affines.apply_affine(affine, np.argwhere(np.ones((11, 12, 9))))
    turns = winding_numbers(mesh.corners, points).round()
    assert set(turns) == {0, 1, 2}
    assert (rasterize(mesh, affine, (11, 12, 9)).ravel() == (turns > 0)).all()


@pytest.mark.slow
def test_decimation_keeps_close_surfaces_apart():
    waves, given = np.random.default_rng(0).normal(0, 4, (3, 6)), []
    for seed, radius in enumerate((0.08, 0.0812, 0.0824)):
        surf = irregular_sphere(1.0, 1.0, 2500, seed)
        bumps = 1 + 0.02 * np.sin(surf["rr"] @ waves).sum(axis=1, keepdims=True)
        given.append(
            (
                radius * bumps * surf["rr"],
                orient(Mesh(surf["rr"], surf["tris"])).triangles,
            )
        )
    alone = [mc.make_bem_model([one], [1], n_triangles=800)[0] for one in given]
    assert not mc.check_surfaces(alone).ok
    model = mc.make_bem_model(given, [1, 1, 1], n_triangles=800)
    assert mc.check_surfaces(model).ok
    for before, after in zip(given, model):
        assert after["ntri"] == 800
        volume = Mesh(after["rr"], after["tris"]).volume
        assert volume == pytest.approx(Mesh(*before).volume, rel=1e-3)


@pytest.mark.slow
def test_decimation_sweeps_no_small_surface_out():
    surf = ball(0.08, ico=3)
    beads = [ball(4e-4, 0.98 * point, ico=0) for point in surf["rr"][:642:20]]
    model = mc.make_bem_model([surf, *beads], np.ones(34), n_triangles=200)
    centers = np.array([bead["rr"].mean(axis=0) for bead in beads])
    corners = model[0]["rr"][model[0]["tris"]]
    np.testing.assert_allclose(winding_numbers(corners, centers), 1)


@pytest.mark.oldest
def test_decimation_of_patches():
    holed = mc.add_skull_opening(small_head(3), (0, 0, 0.085), 0.02)
    conductivity = {f"surface {i}": sigma for i, sigma in enumerate((0.3, 0.006, 0.3))}
    model = mc.make_bem_model(holed, conductivity, n_triangles=1500)
    before, after = as_mesh(holed), as_mesh(model)
    assert 1490 < after[0].n_triangles <= 1500
    assert_sound(*after, 1e-5)
    for name in conductivity:
        assert volume_of(*after, name) == pytest.approx(
            volume_of(*before, name), rel=0.005
        )
    with pytest.warns(RuntimeWarning, match="Decimation stopped at"):
        mc.make_bem_model(holed, conductivity, n_triangles=20)
