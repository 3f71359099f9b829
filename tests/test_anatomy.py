"""Lead fields of meshed segmentations, and of heads with added CSF."""

import copy

import mne
import nibabel
import numpy as np
import pytest
from helpers import (
    IDENTITY,
    allow_shallow,
    at_depths,
    ball,
    directions,
    electrodes,
    for_mne,
    gain_of,
    lead_field,
    percent_error,
    sources,
    spiral,
)
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from phantoms import (
    FOUR_RADII,
    FOUR_SIGMAS,
    FOUR_TISSUES,
    LIA,
    ball_aseg,
    four_spheres,
)
from soundness import as_mesh, assert_sound, meet, volume_of

import mne_calderon as mc
from mne_calderon._adapter.model.dicts import read_model
from mne_calderon._cli import main
from mne_calderon._core.geometry.queries import nearest
from mne_calderon._core.geometry.settling import settle

POINTS = 0.092 * spiral(16)
CAP = electrodes(POINTS)
DIPOLES = at_depths([30, 15, 6], 10, FOUR_RADII[0])
EXACT = mc.analytic.sphere_potential(POINTS, DIPOLES, FOUR_RADII, FOUR_SIGMAS)


def three_layers(ico=3):
    return for_mne(mc.analytic.sphere_surfaces(FOUR_RADII[1:], (0.33, 0.01, 0.43), ico))


def ball_volume(radius):
    return 4 / 3 * np.pi * radius**3


@pytest.fixture(scope="module")
def spheres():
    model = mc.mesh_segmentation(four_spheres(2.0), FOUR_TISSUES, n_triangles=5000)
    return mc.make_bem_solution(model)


def test_four_spheres_match_the_series(spheres):
    assert np.median(percent_error(lead_field(spheres, CAP, DIPOLES), EXACT)) < 2
    mesh, sides = as_mesh(spheres.surfs)
    assert np.percentile(mesh.quality, 1) > 0.4
    shells = np.diff(ball_volume(np.r_[0, FOUR_RADII]))
    assert_allclose(
        [volume_of(mesh, sides, n) for n in FOUR_TISSUES.values()], shells, 0.01
    )


def test_sources_just_outside_the_brain_are_moved_in(spheres, tmp_path):
    rays = directions(30)
    radii = np.repeat([0.07, 0.0795, 0.084], 10)
    src = sources(radii[:, None] * rays)
    spheres.save(tmp_path / "a-bem.npz")
    for bem in (spheres, tmp_path / "a-bem.npz"):
        moved = pytest.warns(
            RuntimeWarning,
            match=r"Moved 10 of 20 .* up to 2\.\d mm.* Dropped 10 .* 10 in 'skull'",
        )
        with moved, allow_shallow():
            fwd = mc.make_forward_solution(CAP, None, src, bem)
    assert list(fwd["src"][0]["vertno"]) == list(range(20))
    assert_allclose(fwd["source_rr"], src[0]["rr"][:20])
    exact = mc.analytic.sphere_potential(
        POINTS, 0.0773 * rays[10:20], FOUR_RADII, FOUR_SIGMAS
    )
    assert np.median(percent_error(gain_of(fwd)[:, 10:], exact)) < 8
    in_csf = lead_field(
        spheres, CAP, src[0]["rr"][10:20], compartments=["brain", "csf"]
    )
    assert np.median(percent_error(in_csf, exact)) > 20


@pytest.mark.filterwarnings(
    "ignore:.*meshing changed its volume"
)  # thin CSF in so few triangles
def test_no_source_moves_farther_than_the_manual_says():
    """A sheet of brain, too thin for a step straight on, has triangles of centimetres."""
    labels = np.full((60, 60, 21), 2, np.uint8)
    labels[5:55, 5:55, 10] = 1
    image = nibabel.Nifti1Image(labels, np.diag([2.0, 2.0, 0.25, 1]))
    with pytest.warns(RuntimeWarning, match="distorts thin layers"):
        model = mc.mesh_segmentation(image, {1: "brain", 2: "csf"}, n_triangles=600)
    head, rng = read_model(model).head, np.random.default_rng(0)
    points = rng.uniform((0.005, 0.005, 0), (0.115, 0.115, 0.005), (2000, 3))
    settled = settle(head, head.sources, points)
    assert 3e-3 < np.linalg.norm(settled - points, axis=1).max() <= 3.7e-3
    in_reach = nearest(head.outline(head.sources), points).distances < 2e-3
    assert in_reach.mean() > 0.5
    assert np.isin(head.locate(settled[in_reach]), head.sources).all()


def test_mindist_counts_from_the_skull(spheres):
    vertices = next(p["rr"] for p in spheres.surfs if p["name"] == "csf/skull")[:5]
    src = sources(np.vstack([vertices * 73 / 81, vertices * 75.5 / 81]))
    with allow_shallow():
        fwd = mc.make_forward_solution(CAP, None, src, spheres, mindist=6.5)
    assert list(fwd["src"][0]["vertno"]) == list(range(5))


def test_a_fitted_dipole_keeps_its_distance_from_the_skull(spheres):
    true = 0.0745 * directions(3)  # 3.5 mm under the CSF, and 6.5 mm under the skull
    data = 1e-8 * lead_field(spheres, CAP, true)[:, :, 0]
    evoked = mne.EvokedArray(data, CAP).set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(evoked.info)
    assert_allclose(
        mc.fit_dipole(evoked, cov, spheres, IDENTITY)[0].pos, true, atol=3e-4
    )
    held = mc.fit_dipole(evoked, cov, spheres, IDENTITY, min_dist=10)[0].pos
    assert_allclose(np.linalg.norm(held, axis=1), 0.071, atol=1e-3)


def test_an_estimate_is_saved_in_the_frame_of_the_model(spheres, tmp_path):
    grid = mc.setup_volume_source_space(spheres, pos=20.0, mindist=8.0)
    grid.save(tmp_path / "a-src.fif")
    fwd = mc.make_forward_solution(CAP, None, tmp_path / "a-src.fif", spheres)
    mc.write_forward_solution(tmp_path / "a-fwd.fif", fwd)
    vertno = grid[0]["vertno"]
    stc = mne.VolSourceEstimate(np.eye(len(vertno))[:, [7]], [vertno], 0, 1)
    for src in (grid, mne.read_forward_solution(tmp_path / "a-fwd.fif")["src"]):
        image = stc.as_volume(src)
        (voxel,) = np.argwhere(image.get_fdata()[..., 0])
        place = nibabel.affines.apply_affine(image.affine, voxel)
        assert_allclose(place, 1e3 * grid[0]["rr"][vertno[7]], atol=1e-3)


def test_refining_and_opening_a_segmented_head():
    model = mc.mesh_segmentation(
        four_spheres(3.0), FOUR_TISSUES | {2: "brain"}, n_triangles=1000
    )
    refined = mc._api.bem.as_bem(model, None, refine=1).surfs
    assert sum(patch["ntri"] for patch in refined) == 4000
    for name in ("brain", "skull"):
        assert volume_of(*as_mesh(refined), name) == pytest.approx(
            volume_of(*as_mesh(model), name)
        )
    holed = mc.add_skull_opening(model, (0, 0, 0.085), 0.015)
    assert meet(*as_mesh(holed), "scalp", "brain") and holed[0]["segmented"]


@pytest.mark.slow
def test_add_csf_matches_the_series():
    given = three_layers()
    before = copy.deepcopy(given)
    model = mc.add_csf(given, [ball(0.078, ico=4)], n_triangles=5500)
    np.testing.assert_equal(given, before)
    assert sum(patch["ntri"] for patch in model) <= 5500
    for patch, surf in zip(model, given):
        assert_allclose(np.sort(patch["rr"], axis=0), np.sort(surf["rr"], axis=0))
    bem = mc.make_bem_solution(model)
    assert dict(zip(bem.names, bem.conductivity)) == dict(
        zip(FOUR_TISSUES.values(), FOUR_SIGMAS)
    )
    # The facets of the given inner skull take a tenth of the CSF.
    radii = np.cbrt(
        [
            mc._core.geometry.mesh.Mesh(s["rr"], s["tris"]).volume / ball_volume(1)
            for s in given
        ]
    )
    exact = mc.analytic.sphere_potential(
        POINTS, DIPOLES, (0.07794, *radii[::-1]), FOUR_SIGMAS
    )
    assert np.median(percent_error(lead_field(bem, CAP, DIPOLES), exact)) < 2


@pytest.mark.filterwarnings("ignore:The CSF is .* thick")
@pytest.mark.oldest
@pytest.mark.slow
def test_an_aseg_with_white_matter_and_a_ventricle():
    model = mc.add_csf(three_layers(2), ball_aseg(), white=True, n_triangles=3000)
    mesh, sides = as_mesh(model)
    assert_sound(mesh, sides, 1e-4)
    shells = np.diff(ball_volume(np.array([0.014, 0.054, 0.074])))
    assert_allclose(
        [volume_of(mesh, sides, n) for n in ("white", "grey")], shells, 0.01
    )
    assert meet(mesh, sides, "white", "csf")

    # Cortical sources lie on the white surface, and must not fall to either side.
    bem, surf = mc.make_bem_solution(model), ball(0.054, ico=1)
    cortex = sources(surf["rr"])
    cortex[0].update(
        type="surf", id=101, tris=surf["tris"], ntri=80, use_tris=None, nuse_tri=0
    )
    cortex[0].update(nearest=None, patch_inds=None, dist=None)
    gain = gain_of(mc.make_forward_solution(CAP, None, cortex, bem))
    in_grey, in_white = (
        lead_field(bem, CAP, surf["rr"] * scale) for scale in (56 / 54, 52 / 54)
    )
    sizes = [
        np.linalg.norm(np.einsum("esx,sx->es", g - g.mean(axis=0), surf["rr"]), axis=0)
        for g in (gain, in_grey, in_white)
    ]
    assert (sizes[2] > 1.6 * sizes[1]).all() and (
        abs(sizes[0] / sizes[1] - 1) < 0.25
    ).all()
    cortex[0]["rr"] = (
        surf["rr"] * np.where(np.arange(42) < 5, 45 / 54, 58 / 54)[:, None]
    )
    with (
        pytest.warns(RuntimeWarning, match="5 of 42 .* stay in white"),
        allow_shallow(),
    ):
        mc.make_forward_solution(CAP, None, cortex, bem)


def test_a_brain_that_pokes_through_the_skull():
    model = mc.add_csf(three_layers(2), ball_aseg(center=(0, 0, 12)), n_triangles=2200)
    mesh, sides = as_mesh(model)
    assert_sound(mesh, sides, 1e-4)
    assert not meet(mesh, sides, "brain", "skull")
    with pytest.warns(RuntimeWarning, match="outside the inner skull"):
        mc.add_csf(three_layers(2), ball_aseg(center=(0, 0, 20)), n_triangles=2200)
    with pytest.raises(ValueError, match="outside the inner skull.*one subject"):
        mc.add_csf(three_layers(2), ball_aseg(center=(45, 0, 0)))


@pytest.mark.filterwarnings("ignore:The CSF is .* thick")
def test_overlapping_hemispheres(tmp_path):
    left, right = ball(0.02, (-0.0185, 0, 0), ico=4), ball(0.02, (0.0185, 0, 0), ico=4)
    mne.write_surface(tmp_path / "lh.pial", 1e3 * left["rr"], left["tris"][:, ::-1])
    white = [ball(0.012, (0.0185, 0, 0), ico=4)]
    with pytest.warns(RuntimeWarning, match="no cerebellum"):
        model = mc.add_csf(
            three_layers(2),
            [tmp_path / "lh.pial", right],
            white=white,
            n_triangles=2000,
        )
    mesh, sides = as_mesh(model)
    assert_sound(mesh, sides, 5e-5)
    union = 2 * ball_volume(0.02) - 2 * np.pi * 0.0015**2 * (0.02 - 0.0005)
    volumes = np.cumsum([volume_of(mesh, sides, name) for name in ("white", "grey")])
    assert_allclose(volumes, [ball_volume(0.012), union], rtol=0.01)


@pytest.mark.slow
def test_the_sample_subject(data_file, sample_model):
    t1 = data_file("subjects/sample/mri/aseg.mgz")
    aseg = nibabel.load(t1).slicer[::3, ::3, ::3]
    model = mc.add_csf(sample_model(4), aseg, t1=t1, n_triangles=15360 + 12000)
    mesh, sides = as_mesh(model)
    assert_sound(mesh, sides, 1e-4, n_probes=10)
    assert 1100 < 1e6 * volume_of(mesh, sides, "brain") < 1280


@pytest.mark.parametrize(
    "changes, message",
    [
        (dict(brain=four_spheres(6.0)), "unknown label"),
        (
            dict(brain=nibabel.Nifti1Image(np.full((3, 3, 3), 2, np.uint8), np.eye(4))),
            "lacks",
        ),
        (dict(brain=[dict(ball(0.05), tris=ball(0.05)["tris"][1:])]), "not closed"),
        (dict(brain=[ball(0.05)], white=True), "list the white"),
        (dict(n_triangles=1000), "already has 960"),
        (dict(conductivity={"skull": 0.01}), "the tissues are"),
        (
            dict(model=mc.analytic.sphere_surfaces(FOUR_RADII, FOUR_SIGMAS, 2)),
            "one compartment",
        ),
    ],
)
def test_add_csf_refuses(changes, message):
    with pytest.raises(ValueError, match=message):
        mc.add_csf(**dict(model=three_layers(2), brain=ball_aseg()) | changes)


def test_the_mesh_command(tmp_path, capsys):
    four_spheres(6.0).to_filename(tmp_path / "labels.nii.gz")
    words = ["mesh", str(tmp_path / "labels.nii.gz"), "-o", str(tmp_path / "a-bem.npz")]
    names = ["--tissues", "1=brain", "2=brain", "3=skull", "4=scalp"]
    assert (
        main([*words, *names, "--conductivity", "skull=0.02", "--n-triangles", "3000"])
        == 0
    )
    bem = mc.read_bem_solution(tmp_path / "a-bem.npz")
    assert dict(zip(bem.names, bem.conductivity)) == dict(
        scalp=0.43, skull=0.02, brain=0.33
    )
    assert sum(patch["ntri"] for patch in bem.surfs) <= 3000
    assert plt.imread(tmp_path / "a-bem.png").std() > 0.1
    for more, message in (
        (names, "--overwrite"),
        ([], "--tissues or --simnibs"),
        ([*names, "4=skull", "--overwrite"], "4 twice"),
    ):
        assert main([*words, *more]) == 1
        assert message in capsys.readouterr().err


def test_outlines_lie_on_the_labels(spheres):
    ax = mc.viz.plot_surfaces(
        spheres, mri=four_spheres(2.0), position_mm=(0, 0, 0)
    ).axes[2]
    pixels, (left, right, bottom, top) = (
        ax.images[0].get_array(),
        ax.images[0].get_extent(),
    )
    y, x = ((np.argwhere(pixels == 1) + 0.5) / pixels.shape).T
    reach = np.hypot(left + x * (right - left), bottom + y * (top - bottom))
    assert 78 < reach.max() < 79.6
    (brain,) = [lines for lines in ax.collections if lines.get_label() == "brain"]
    assert np.median(abs(np.linalg.norm(brain.get_segments(), axis=2) - 78)) < 0.5
    plt.close("all")


@pytest.mark.filterwarnings("ignore:.*is not oriented as")
@pytest.mark.parametrize("frame", ["own affine", "turned .mgz", "t1"])
def test_an_image_is_drawn_in_the_frame_that_it_was_meshed_in(frame):
    labels = np.zeros((48, 60, 40), np.uint8)
    labels[6:24, 16:52, 8:20] = 1
    affine = nibabel.affines.from_matvec(2 * np.eye(3), [-20, -30, 10])
    kind = nibabel.MGHImage if frame == "turned .mgz" else nibabel.Nifti1Image
    image, t1 = kind(labels, affine), None
    if frame == "t1":
        t1 = nibabel.MGHImage(labels, nibabel.affines.from_matvec(LIA, [30, 5, 50]))
    model = mc.mesh_segmentation(image, {1: "brain"}, n_triangles=1000, t1=t1)
    figure = mc.viz.plot_surfaces(model, mri=image, t1=t1, show=False)
    for ax in figure.axes:
        pixels, extent = ax.images[0].get_array(), ax.images[0].get_extent()
        shares = (np.argwhere(pixels == 1)[:, ::-1] + 0.5) / pixels.shape[::-1]
        lit = extent[::2] + shares * np.subtract(extent[1::2], extent[::2])
        outline = np.vstack(ax.collections[0].get_segments())
        for end in (np.min, np.max):
            assert_allclose(end(lit, axis=0), end(outline, axis=0), atol=1.5)


@pytest.mark.filterwarnings("ignore:.*too shallow")
@pytest.mark.filterwarnings("ignore:The CSF is .* thick")
@pytest.mark.slow
def test_the_flag_and_the_column(tmp_path):
    (tmp_path / "s" / "mri").mkdir(parents=True)
    aseg, model = ball_aseg(70, voxel_mm=8.0), three_layers(2)
    aseg.to_filename(tmp_path / "s/mri/aseg.mgz")
    files = {n: str(tmp_path / f"a-{n}.fif") for n in ("info", "trans", "src", "bem")}
    points = at_depths([40], 5)
    mne.io.write_info(files["info"], CAP)
    mne.write_trans(files["trans"], IDENTITY)
    sources(points).save(files["src"])
    mne.write_bem_surfaces(files["bem"], model)
    expected = lead_field(mc.add_csf(files["bem"], aseg), CAP, points)

    def error_of(name):
        gain = gain_of(mne.read_forward_solution(tmp_path / name))
        return np.median(percent_error(gain, expected))

    flags = [word for name, path in files.items() for word in (f"--{name}", path)]
    flags += ["--fwd", str(tmp_path / "a-fwd.fif"), "--csf"]
    assert main(["forward", *flags]) == 1
    assert main(["forward", *flags, str(tmp_path / "s/mri/aseg.mgz")]) == 0
    assert error_of("a-fwd.fif") < 0.01
    for cell, (low, high) in dict(no=(10, 100), yes=(0, 0.01)).items():
        rows = [dict(files, subject="s", csf=cell)]
        assert (
            mc.run_batch(rows, tmp_path, subjects_dir=tmp_path)[0]["status"] == "done"
        )
        assert low <= error_of("s-fwd.fif") < high
