"""Heads whose compartments touch: accuracy, and every feature on them."""

import mne
import numpy as np
import pytest
from helpers import (
    IDENTITY,
    at_depths,
    ball,
    electrodes,
    gain_of,
    lead_field,
    percent_error,
    small_head,
    sources,
    spiral,
)
from matplotlib import pyplot as plt
from patched_heads import (
    HOLED,
    cavity_and_openmeeg,
    every_kind,
    holed_sphere,
    inclusion,
    junction_and_openmeeg,
    patch,
    ragged_cap,
    split_sphere,
    uncompressed,
)
from scipy.spatial.transform import Rotation
from sharing import quick_only

import mne_calderon as mc
from mne_calderon._cli import main
from mne_calderon.analytic import sphere_potential, sphere_surfaces

pytestmark = pytest.mark.usefixtures("shared_matrices")

DIPOLES = at_depths([45, 25], 6, 0.08)
PLUGGED = dict(HOLED, plug=1.0)


@pytest.fixture(scope="module")
def plugged():
    return mc.make_bem_solution(
        mc.make_bem_model(holed_sphere(0.022, "plug", 20), PLUGGED)
    )


@pytest.mark.slow
def test_the_holed_sphere_converges_to_finite_elements(data_file):
    reference = np.load(data_file("reference/holed-sphere-eeg.npz"))
    info, errors = electrodes(reference["pos"]), []
    for edge in (0.014, 0.01, 0.007):
        gain = lead_field(
            mc.make_bem_model(holed_sphere(edge), HOLED), info, reference["rr"]
        )
        errors.append(np.median(percent_error(gain, reference["gain"])))
    assert errors[-1] < 0.3
    assert np.polyfit(np.log([14, 10, 7]), np.log(errors), 1)[0] > 1.5


@pytest.mark.slow
def test_iterations_are_indifferent_to_mesh_size_and_contrast():
    def iterations(bem, contrast):
        model = bem.with_conductivity({"skull": 0.33 / contrast})
        lead_field(model, electrodes(0.092 * spiral(200)[:48:4]), DIPOLES[:1])
        return model.last_solve.n_iter

    coarse, fine = (
        mc.make_bem_solution(
            mc.make_bem_model(holed_sphere(edge), HOLED), solver="gmres"
        )
        for edge in (0.014, 0.005)
    )
    assert iterations(fine, 33) <= 1.3 * iterations(coarse, 33)
    assert iterations(coarse, 1000) <= 1.3 * iterations(coarse, 10)


@pytest.mark.parametrize("case", [junction_and_openmeeg, cavity_and_openmeeg])
@pytest.mark.slow
def test_against_openmeeg(case):
    model, points, dipoles, expected = case()
    for solver in ("direct", "gmres"):
        bem = mc.make_bem_solution(model, solver=solver)
        gain = lead_field(bem, electrodes(points), dipoles, compartments="all")
        assert np.median(percent_error(gain, expected)) < 0.1


@pytest.mark.slow
def test_an_idle_wall_changes_only_the_discretisation_error():
    sigmas, changes = dict(skull=0.01, scalp=0.43, north=0.33), []
    dipoles = DIPOLES[abs(DIPOLES[:, 2]) > 0.008]
    for edge in (0.03, 0.015):
        cut, whole = (
            mc.make_bem_solution(
                mc.make_bem_model(split_sphere(edge, halves=halves), s)
            )
            for halves, s in (
                (("north", "south"), dict(sigmas, south=0.33)),
                (("north", "north"), sigmas),
            )
        )
        changes.append(
            [
                np.median(
                    percent_error(
                        *(lead_field(b, info, dipoles) for b in (cut, whole)), average
                    )
                )
                for info, average in every_kind(0.09)
            ]
        )
    points = 0.09 * spiral(16)
    exact = sphere_potential(points, dipoles, (0.07, 0.08, 0.09), (0.33, 0.01, 0.43))
    error = np.median(
        percent_error(lead_field(whole, electrodes(points), dipoles), exact)
    )
    assert max(changes[1]) < error / 2
    assert (np.array(changes[1]) < np.array(changes[0]) / 3).all()


@pytest.mark.slow
def test_compression_with_long_ragged_junctions():
    patches = ragged_cap(small_head(3), ["brain", "skull", "scalp"])
    assert len(patches[0]["tris"]) > 500
    bem = mc.make_bem_solution(mc.make_bem_model(patches, PLUGGED), tol=2e-6)
    dense = uncompressed(bem)
    for info, average in every_kind(0.092):
        gains = [lead_field(model, info, DIPOLES) for model in (bem, dense)]
        assert percent_error(*gains, average).max() < 0.02
    assert bem._solver.operators.nbytes < 0.7 * dense._solver.operators.nbytes


def test_closed_surfaces_are_the_simple_case(small_bem, cap):
    names = ["brain", "skull", "scalp", "air"]
    patches = [
        patch(s["rr"], s["tris"], *names[i : i + 2]) for i, s in enumerate(small_head())
    ]
    model = mc.make_bem_model(patches, dict(brain=0.3, skull=0.006, scalp=0.3))
    for solver in ("direct", "cg"):
        gain = lead_field(mc.make_bem_solution(model, solver=solver), cap, DIPOLES)
        assert percent_error(gain, lead_field(small_bem, cap, DIPOLES)).max() < 0.01


@pytest.mark.parametrize("seed", quick_only(range(3), 0))
def test_order_winding_sides_rotation_and_scale(plugged, seed):
    rng, patches = np.random.default_rng(seed), []
    turn, scale = Rotation.random(random_state=seed).as_matrix(), rng.uniform(0.5, 1.5)
    for i in rng.permutation(6):
        given = holed_sphere(0.022, "plug", 20)[i]
        soup = given["rr"][rng.permuted(rng.permutation(given["tris"]), axis=1)]
        soup = scale * soup.reshape(-1, 3) @ turn.T + rng.normal(
            0, 1e-9, (soup.size // 3, 3)
        )
        sides = rng.permutation([given["inside"], given["outside"]]).tolist()
        patches.append(patch(soup, np.arange(len(soup)).reshape(-1, 3), *sides))
    points = 0.092 * spiral(12)
    gain = lead_field(
        mc.make_bem_model(patches, PLUGGED),
        electrodes(scale * points @ turn.T),
        scale * DIPOLES @ turn.T,
    )
    expected = lead_field(plugged, electrodes(points), DIPOLES)
    assert percent_error(scale**2 * gain @ turn, expected).max() < 0.02


@pytest.mark.slow
def test_with_conductivity_to_zero_and_back(plugged, cap):
    sealed = plugged.with_conductivity({"plug": 0})
    assert sealed.n_unknowns < plugged.n_unknowns
    nearly = lead_field(plugged.with_conductivity({"plug": 1e-6}), cap, DIPOLES)
    assert np.median(percent_error(lead_field(sealed, cap, DIPOLES), nearly)) < 0.5
    reopened = mc.make_bem_solution(sealed.surfs).with_conductivity({"plug": 1.0})
    expected = lead_field(plugged, cap, DIPOLES)
    assert percent_error(lead_field(reopened, cap, DIPOLES), expected).max() < 0.01
    assert np.median(percent_error(nearly, expected)) > 3


@pytest.mark.slow
def test_an_insulating_closed_surface_is_a_cavity(cap):
    center, dipoles = (0, 0, 0.02), DIPOLES[6:]
    closed = [*small_head(), ball(0.02, center, ico=2) | dict(sigma=0)]
    patches = [
        *(
            patch(s["rr"], s["tris"], *sides)
            for s, sides in zip(
                small_head(), [("brain", "skull"), ("skull", "scalp"), ("scalp", "air")]
            )
        ),
        inclusion(0.02, center, "air", "brain"),
    ]
    model = mc.make_bem_model(patches, dict(brain=0.3, skull=0.006, scalp=0.3, air=0))
    gains = [lead_field(m, cap, dipoles) for m in (closed, model, small_head())]
    assert (
        percent_error(*gains[:2]).max()
        < 0.01
        < 1
        < np.median(percent_error(*gains[1:]))
    )
    fwd = mc.make_forward_solution(cap, None, sources([center, *dipoles]), closed)
    assert fwd["src"][0]["vertno"].tolist() == list(range(1, 7))
    with pytest.raises(ValueError, match="No source can lie in"):
        lead_field(closed, cap, dipoles, compartments=[3])
    with pytest.raises(ValueError, match="deep in the insulator 'surface 3': E0"):
        lead_field(closed, electrodes([center], "seeg"), dipoles)


@pytest.mark.parametrize("solver", quick_only(["direct", "gmres"], "direct"))
def test_a_conductor_that_is_cut_off_stands_alone(solver, cap):
    bem = mc.make_bem_solution(small_head(), solver=solver, tol=1e-6).with_conductivity(
        {1: 0}
    )
    for info, average in every_kind(0.092)[1:]:
        gains = [lead_field(m, info, DIPOLES) for m in (bem, small_head()[:1])]
        assert percent_error(*gains, average).max() < 0.01
    with pytest.warns(RuntimeWarning, match="cut 12 of 12 sources off"):
        assert not lead_field(bem, cap, DIPOLES).any()
    with pytest.raises(ValueError, match="Electrodes rest on 'surface 2'"):
        lead_field(bem.with_conductivity({2: 0}), cap, DIPOLES)


def test_conductors_that_meet_in_a_point_stay_apart():
    """A sharp tip of the brain touches the scalp through an insulating skull."""
    inner, middle, outer = small_head()
    inner["rr"][0] = middle["rr"][0]
    names = ["brain", "skull", "scalp", "air"]
    patches = [
        patch(s["rr"], s["tris"], *names[i : i + 2])
        for i, s in enumerate([inner, middle, outer])
    ]
    model = mc.make_bem_model(patches, dict(HOLED, skull=0))
    with pytest.warns(RuntimeWarning, match="sources off"):
        assert not lead_field(model, electrodes(outer["rr"][:5]), DIPOLES).any()


@pytest.mark.slow
def test_a_compartment_of_several_pieces(cap):
    """One piece lies in a hollow of another."""
    radii, sigmas = (0.03, 0.045, 0.08, 0.085, 0.092), (0.3, 1.5, 0.3, 0.006, 0.3)
    closed, names = sphere_surfaces(radii, sigmas, 2), ["a", "b", "a", "c", "a", "air"]
    patches = [
        patch(s["rr"], s["tris"], *names[i : i + 2]) for i, s in enumerate(closed)
    ]
    model = mc.make_bem_model(patches, dict(a=0.3, b=1.5, c=0.006))
    dipoles = np.outer([0.01, 0.037, 0.06], [0.6, 0, 0.8])
    gains = [lead_field(m, cap, dipoles, compartments="all") for m in (model, closed)]
    assert percent_error(*gains).max() < 0.01


def test_where_sources_lie(plugged, cap):
    heights = [0.03, 0.082, 0.089, -0.082]

    def kept(model, **options):
        src = sources(np.outer(heights, [0, 0, 1]))
        with pytest.warns(RuntimeWarning) if options else np.errstate():
            return mc.make_forward_solution(cap, None, src, model, **options)["src"][0][
                "vertno"
            ].tolist()

    assert kept(plugged, compartments=["brain", "plug"]) == [0, 1]
    assert kept(plugged, compartments="all") == [0, 1, 2, 3]
    head = plugged._solver.conductor.head
    assert [head.names[i] for i in head.sources] == ["brain"]
    renamed = [
        p | {side: "core" for side in ("inside", "outside") if p[side] == "brain"}
        for p in holed_sphere(0.03)
    ]
    model = mc.make_bem_model(renamed, dict(core=0.33, skull=0.01, scalp=0.43))
    assert mc.make_bem_solution(model).surfs[0]["sources"] == ["core"]


@pytest.mark.slow
def test_refinement_keeps_junctions_sharp():
    model = mc.make_bem_model(holed_sphere(0.025, degrees=40), HOLED)
    inner, _, wall, outer, _ = mc.make_bem_solution(model, refine=1).surfs
    radii = np.linalg.norm(wall["rr"], axis=1)
    np.testing.assert_allclose(
        np.degrees(np.arccos(wall["rr"][:, 2] / radii)), 40, atol=0.2
    )
    assert radii.min() > 0.0799 and radii.max() < 0.0861
    for surf, radius in ((inner, 0.08), (outer, 0.086)):
        np.testing.assert_allclose(
            np.linalg.norm(surf["rr"], axis=1), radius, rtol=0.005
        )
    # The same crease, inside one patch.
    given = holed_sphere(0.025, degrees=40)
    wall, outer = given[2:4]
    given[2:4] = [
        patch(
            np.r_[wall["rr"], outer["rr"]],
            np.r_[wall["tris"], outer["tris"] + len(wall["rr"])],
            "skull",
            "scalp",
        )
    ]
    merged = mc.make_bem_solution(mc.make_bem_model(given, HOLED), refine=1).surfs[2][
        "rr"
    ]
    assert (
        np.degrees(np.arccos(merged[:, 2] / np.linalg.norm(merged, axis=1))).min()
        > 39.8
    )


def test_dipole_fit(plugged):
    info, position = electrodes(0.092 * spiral(32)), np.array([[0.01, -0.02, 0.05]])
    evoked = mne.EvokedArray(
        lead_field(plugged, info, position) @ [1e-8, 0, 2e-8], info
    )
    evoked.set_eeg_reference(projection=True)
    dipole, _ = mc.fit_dipole(evoked, mne.make_ad_hoc_cov(info), plugged, IDENTITY)
    assert np.linalg.norm(dipole.pos - position) < 1e-4


def test_saved_model_on_the_command_line(plugged, cap, tmp_path, capsys):
    expected = lead_field(plugged.with_conductivity({"skull": 0.02}), cap, DIPOLES)
    plugged.save(tmp_path / "a-bem.npz")
    np.testing.assert_equal(
        mc.read_bem_solution(tmp_path / "a-bem.npz").surfs, plugged.surfs
    )
    mne.io.write_info(tmp_path / "a-info.fif", cap)
    mne.write_trans(tmp_path / "a-trans.fif", IDENTITY)
    sources(DIPOLES).save(tmp_path / "a-src.fif")
    files = dict(
        meas="info.fif", trans="trans.fif", src="src.fif", bem="bem.npz", fwd="fwd.fif"
    )
    flags = [f"--{flag}={tmp_path}/a-{name}" for flag, name in files.items()]
    assert main(["forward", *flags, "--skullc=0.02"]) == 0
    gain = gain_of(mne.read_forward_solution(tmp_path / "a-fwd.fif"))
    assert percent_error(gain, expected).max() < 0.01
    assert main(["check", str(tmp_path / "a-bem.npz")]) == 0
    assert "brain/skull to skull/scalp" in capsys.readouterr().out


def test_plots(plugged, cap):
    axial = mc.viz.plot_surfaces(plugged, position_mm=(0, 0, 60)).axes[2]
    assert [len(c.get_segments()) > 0 for c in axial.collections] == [1, 0, 0, 1, 1, 0]
    gaps = mc.viz.plot_thickness(plugged).axes[0].collections[0].get_array()
    assert 5.5 < np.ma.median(gaps) < 6.1
    scalp = mc.viz.plot_scalp_potential(plugged, [0, 0, 0.05], [0, 0, 1e-8]).axes[0]
    top = plugged._solver.conductor.head.scalp.vertices[
        scalp.collections[0].get_array().argmax()
    ]
    assert top[2] > 0.09
    assert (
        len(
            mc.viz.plot_electrodes(cap, None, plugged)
            .axes[0]
            .collections[-1]
            .get_offsets()
        )
        == 24
    )
    plt.close("all")


def test_what_patches_cannot_do(plugged, small_bem):
    for model in (plugged, small_bem.with_conductivity({1: 0})):
        with pytest.raises(ValueError, match="solver='cg'.*closed surfaces"):
            mc.make_bem_solution(model, solver="cg")
        with pytest.raises(ValueError, match="cannot hold openings"):
            model.to_mne()


def test_a_grid_of_sources(plugged, cap):
    src = mc.setup_volume_source_space(plugged, 8.0, mindist=10, subject="someone")
    points = src[0]["rr"][src[0]["vertno"]]
    assert (src.kind, src[0]["subject_his_id"]) == ("volume", "someone")
    assert 0.066 < np.linalg.norm(points, axis=1).max() < 0.07
    assert len(points) * 0.008**3 == pytest.approx(4 / 3 * np.pi * 0.069**3, rel=0.05)
    fwd = mc.make_forward_solution(cap, None, src, plugged)
    assert fwd["nsource"] == len(points)
    neighbours = mne.spatial_src_adjacency(fwd["src"]).tocoo()
    assert (
        np.linalg.norm(points[neighbours.row] - points[neighbours.col], axis=1).max()
        < 0.015
    )
    (plug,) = mc.setup_volume_source_space(plugged, 3.0, compartments="plug")
    assert (plug["rr"][plug["vertno"], 2] > 0.075).all() and plug["nuse"] > 100
    for options, message in [
        (dict(pos=0.005), "in mm"),
        (dict(mindist=90), "No point"),
    ]:
        with pytest.raises(ValueError, match=message):
            mc.setup_volume_source_space(plugged, **options)
