"""The Forward behaves as MNE's does."""

import copy
import inspect
import pickle

import mne
import numpy as np
import pytest
from helpers import (
    IDENTITY,
    allow_shallow,
    at_depths,
    ball,
    electrodes,
    for_mne,
    gain_of,
    lead_field,
    percent_error,
    small_head,
    sources,
    spiral,
)
from mne.utils import object_diff
from numpy.testing import assert_allclose, assert_array_equal

import mne_calderon as mc

pytestmark = pytest.mark.usefixtures("shared_matrices")

DIPOLES = at_depths([40, 20], 5)


@pytest.fixture(scope="module")
def cortex(sample_model, tmp_path_factory):
    """Two bumpy hemispheres with patch statistics, partly outside the inner skull."""
    folder = tmp_path_factory.mktemp("subjects") / "toy" / "surf"
    folder.mkdir(parents=True)
    (sphere,) = mc.analytic.sphere_surfaces([1], [1], 4)
    center = 1e3 * sample_model(3)[-1]["rr"].mean(axis=0)
    bumpy = sphere["rr"] * (38 + 3 * np.sin(9 * sphere["rr"][:, 1:2]))
    for hemi, shift in (("lh", -33), ("rh", 33)):
        mne.write_surface(
            folder / f"{hemi}.white", bumpy + center + [shift, 0, 0], sphere["tris"]
        )
        mne.write_surface(folder / f"{hemi}.sphere", 100 * sphere["rr"], sphere["tris"])
    return mne.setup_source_space(
        "toy", "oct3", subjects_dir=folder.parents[1], add_dist="patch"
    )


@pytest.fixture(scope="module")
def grid():
    return mne.setup_volume_source_space(pos=18.0, sphere=(0, 0, 0.02, 0.1))


def test_signature_extends_mnes():
    for name in ("make_forward_solution", "fit_dipole"):
        ours = inspect.signature(getattr(mc, name)).parameters
        for position, theirs in enumerate(
            inspect.signature(getattr(mne, name)).parameters.values()
        ):
            assert (ours[theirs.name].default, ours[theirs.name].kind) == (
                theirs.default,
                theirs.kind,
            )
            assert (
                theirs.kind is theirs.KEYWORD_ONLY
                or list(ours)[position] == theirs.name
            )


@pytest.mark.parametrize("kind", ["surface", "mixed"])
def test_a_stimulation_field_on_cortex(
    kind, cortex, grid, sample_info, sample_trans, sample_bem, tmp_path
):
    inputs = sample_info, sample_trans, cortex if kind == "surface" else cortex + grid
    with allow_shallow():
        fwd = mc.make_forward_solution(*inputs, sample_bem, meg=False, mindist=5)
    currents = {fwd.ch_names[0]: 1e-3, fwd.ch_names[40]: -1e-3}
    expected = -1e-3 * (gain_of(fwd)[0] - gain_of(fwd)[40])
    mne.write_forward_solution(tmp_path / "a-fwd.fif", fwd)
    turned = mne.convert_forward_solution(fwd, surf_ori=True)
    for given in (fwd, turned, tmp_path / "a-fwd.fif"):
        field = mc.stimulation_field(given, currents)
        assert_allclose(field.data[..., 0], expected, atol=1e-5)
        assert type(field).__name__.startswith("Mixed" if kind == "mixed" else "Vector")
    assert abs(expected).max() > 0.1


@pytest.mark.parametrize("kind", ["surface", "volume", "mixed"])
@pytest.mark.parametrize("mindist", [0, 7])
@pytest.mark.oldest
@pytest.mark.slow
def test_same_structure_as_mne(
    kind,
    mindist,
    cortex,
    grid,
    sample_info,
    sample_trans,
    sample_bem,
    sample_mne_bem,
    tmp_path,
):
    src = dict(surface=cortex, volume=grid, mixed=cortex + grid)[kind]
    inputs = sample_info, sample_trans, src
    before = copy.deepcopy(inputs)
    with allow_shallow():
        ours = mc.make_forward_solution(*inputs, sample_bem, meg=False, mindist=mindist)
    assert (
        object_diff(
            [inputs[0], inputs[1], list(src)], [before[0], before[1], list(before[2])]
        )
        == ""
    )
    theirs = mne.make_forward_solution(
        *inputs, sample_mne_bem, meg=False, mindist=mindist
    )
    assert type(ours) is mne.Forward
    assert ours.keys() == theirs.keys()
    assert ours["info"].keys() == theirs["info"].keys() | {"kit_system_id"}
    assert 0 < ours["nsource"] == theirs["nsource"] < sum(s["nuse"] for s in src)
    for key in ("chs", "bads", "ch_names", "dev_head_t", "mri_head_t"):
        assert object_diff(ours["info"][key], theirs["info"][key]) == ""
    for mine, other in zip(ours["src"], theirs["src"]):
        assert_array_equal(mine["vertno"], other["vertno"])
        assert_array_equal(mine["inuse"], other["inuse"])
    assert_allclose(ours["source_rr"], theirs["source_rr"], atol=1e-9)
    assert np.median(percent_error(gain_of(ours), gain_of(theirs))) < 10

    mne.write_forward_solution(tmp_path / "a-fwd.fif", ours)
    again = mne.read_forward_solution(tmp_path / "a-fwd.fif")
    assert_allclose(again["sol"]["data"], ours["sol"]["data"], rtol=1e-6)
    turned = [mne.convert_forward_solution(f, surf_ori=True) for f in (ours, theirs)]
    assert_allclose(turned[0]["source_nn"], turned[1]["source_nn"], atol=1e-9)


@pytest.mark.oldest
@pytest.mark.slow
def test_downstream_functions(data, cortex, sample_trans, sample_bem):
    evoked = mne.read_evokeds(data / "sample-ave.fif.gz", 0).pick(["meg", "eeg"])
    cov = mne.read_cov(data / "sample-cov.fif.gz")
    fwd = mc.make_forward_solution(
        evoked.info, sample_trans, cortex, sample_bem, mindist=8
    )
    assert mne.pick_channels_forward(fwd, ["EEG 001", "MEG 0113"])["nchan"] == 2
    fixed = mne.convert_forward_solution(fwd, force_fixed=True)
    stc = mne.SourceEstimate(
        np.zeros((fwd["nsource"], 2)), [s["vertno"] for s in fwd["src"]], 0, 0.01
    )
    stc.data[20] = 5e-8
    simulated = mne.apply_forward(fixed, stc, evoked.info).add_proj(
        evoked.info["projs"]
    )
    simulated.info["bads"] = evoked.info["bads"]
    inverse = mne.minimum_norm.make_inverse_operator(
        simulated.info, fwd, cov, fixed=True, depth=None
    )
    found = mne.minimum_norm.apply_inverse(simulated, inverse, method="sLORETA")
    assert abs(found.data[:, 0]).argmax() == 20
    active = cov.copy()
    signal = simulated.copy().pick(cov.ch_names).data[:, :1]
    active["data"] = cov.data + signal @ signal.T
    filters = mne.beamformer.make_lcmv(
        simulated.info, fixed, active, noise_cov=cov, rank="info"
    )
    assert abs(mne.beamformer.apply_lcmv(simulated, filters).data[:, 0]).argmax() == 20


def test_every_form_of_input(cap, tmp_path):
    surfs, src = for_mne(small_head()), sources(DIPOLES)
    shift = mne.Transform("head", "mri", mne.transforms.translation(0.001, 0, -0.002))
    solution = mne.make_bem_solution(copy.deepcopy(surfs))
    expected = gain_of(mc.make_forward_solution(cap, shift, src, surfs))
    mne.io.write_info(tmp_path / "a-info.fif", cap)
    mne.write_trans(tmp_path / "a-trans.fif", shift)
    src.save(tmp_path / "a-src.fif")
    mne.write_bem_surfaces(tmp_path / "a-bem.fif", surfs)
    mne.write_bem_solution(tmp_path / "a-bem-sol.fif", solution)
    bem = mc.make_bem_solution(surfs)
    fwd = mc.make_forward_solution(cap, shift, src, bem)
    for arguments in [
        (
            tmp_path / "a-info.fif",
            str(tmp_path / "a-trans.fif"),
            tmp_path / "a-src.fif",
            solution,
        ),
        (cap, mne.transforms.invert_transform(shift), src, tmp_path / "a-bem.fif"),
        (cap, tmp_path / "a-trans.fif", fwd["src"], str(tmp_path / "a-bem-sol.fif")),
        (cap, shift, src, pickle.loads(pickle.dumps(bem))),
    ]:
        assert (
            percent_error(gain_of(mc.make_forward_solution(*arguments)), expected).max()
            < 1e-3
        )


def test_reference_electrode_in_loc(small_bem):
    points = 0.092 * spiral(6)
    plain, info = (
        lead_field(small_bem, electrodes(points), DIPOLES),
        electrodes(points[1:]),
    )
    for channel in info["chs"]:
        channel["loc"][3:6] = points[0]
    assert (
        percent_error(
            lead_field(small_bem, info, DIPOLES), plain[1:] - plain[0], False
        ).max()
        < 0.01
    )


def test_projected_electrodes(small_bem):
    scalp = small_head()[2]
    feet = np.array([scalp["rr"][3], scalp["rr"][scalp["tris"][9]].mean(axis=0)])
    normal = np.cross(*np.diff(scalp["rr"][scalp["tris"][9]], axis=0))
    lifted = feet + [0.004 * feet[0] / 0.092, -0.002 * normal / np.linalg.norm(normal)]
    shift = mne.Transform("head", "mri", mne.transforms.translation(0.01, 0, 0))
    positions, distances = mc.project_electrodes(
        electrodes(lifted - [0.01, 0, 0]), shift, small_bem
    )
    assert_allclose(positions + [0.01, 0, 0], feet, atol=1e-12)
    assert_allclose(distances, [0.004, 0.002])
    gains = [lead_field(small_bem, electrodes(p), DIPOLES) for p in (lifted, feet)]
    assert percent_error(*gains).max() < 0.01


def test_eeg_without_a_device_transform_saves(cap, small_bem, tmp_path):
    cap["dev_head_t"] = None
    fwd = mc.make_forward_solution(cap, None, sources(DIPOLES), small_bem)
    mne.write_forward_solution(tmp_path / "a-fwd.fif", fwd)
    assert_allclose(
        gain_of(mne.read_forward_solution(tmp_path / "a-fwd.fif")),
        gain_of(fwd),
        rtol=1e-6,
    )
    assert cap["dev_head_t"] is None
    sphere = mne.make_sphere_model((0, 0, 0), 0.092)
    theirs = mne.make_forward_solution(cap, None, sources(DIPOLES), sphere)
    if mne.utils.check_version("mne", "1.12"):
        assert fwd["info"]["dev_head_t"] is theirs["info"]["dev_head_t"] is None


@pytest.mark.parametrize("position", [np.nan, 0.0])
def test_electrodes_without_positions(cap, small_bem, position):
    cap["chs"][3]["loc"][:3] = cap["chs"][5]["loc"][:3] = position
    with pytest.raises(ValueError, match="no position.*E3, E5. Set a montage"):
        lead_field(small_bem, cap, DIPOLES)
    with pytest.raises(ValueError, match="no position.*Cz, Pz. Set a montage"):
        lead_field(small_bem, mne.create_info(["Cz", "Pz"], 100.0, "eeg"), DIPOLES)


def test_misplaced_montages(cap, small_bem):
    with pytest.raises(ValueError, match="about 10. times the size.*cm or mm"):
        lead_field(small_bem, electrodes(9.2 * spiral(24)), DIPOLES)
    with pytest.raises(ValueError, match="from the scalp.*scaled twice"):
        lead_field(small_bem, electrodes(0.00092 * spiral(24)), DIPOLES)
    with pytest.raises(
        ValueError, match=r"9. mm \(median\).*too far to be projected.*trans"
    ):
        lead_field(small_bem, electrodes(0.186 * spiral(24)), DIPOLES)
    off = mne.Transform("head", "mri", mne.transforms.translation(0, 0.03, 0))
    with pytest.warns(RuntimeWarning, match="from the scalp.*Check that trans"):
        lead_field(small_bem, cap, DIPOLES, off)
    with pytest.raises(ValueError, match="trans must be a rotation"):
        lead_field(
            small_bem,
            cap,
            DIPOLES,
            mne.Transform("head", "mri", np.diag([2.0, 2, 2, 1])),
        )


def test_shallow_and_outside_sources(cap, small_bem):
    inner = small_head()[0]
    corners = inner["rr"][inner["tris"][0]]
    spots = np.array([corners[0], corners[:2].mean(axis=0), corners.mean(axis=0)])
    up = spots / np.linalg.norm(spots, axis=1, keepdims=True)
    points = np.vstack(
        [spots - 1e-3 * depth * up for depth in (20, 1, 0.1, 0, -0.1, -30)]
    )
    with (
        pytest.warns(RuntimeWarning, match="Dropped . of 18 sources"),
        pytest.warns(RuntimeWarning, match="6 of 9 sources are too shallow"),
    ):
        fwd = mc.make_forward_solution(cap, IDENTITY, sources(points), small_bem)
    assert_array_equal(fwd["src"][0]["vertno"], np.arange(9))
    exact = mc.analytic.sphere_potential(
        0.092 * spiral(24), points[:9], (0.08, 0.085, 0.092), (0.3, 0.006, 0.3)
    )
    assert percent_error(gain_of(fwd), exact).max() < 50
    with pytest.raises(RuntimeError, match="No points left"):
        mc.make_forward_solution(cap, IDENTITY, sources(points[9:]), small_bem)


def test_refusals(cap, small_bem):
    with pytest.raises(RuntimeError, match="EEG needs a scalp"):
        lead_field(for_mne(small_head()[:1]), cap, DIPOLES)
    with pytest.raises(RuntimeError, match="No MEG, EEG"):
        lead_field(small_bem, cap, DIPOLES, eeg=False)
    with pytest.raises(ValueError, match="sphere model"):
        lead_field(mne.make_sphere_model(), cap, DIPOLES)
    with pytest.raises(ValueError, match="mindist"):
        lead_field(small_bem, cap, DIPOLES, mindist=-1)


def test_a_shared_reference_does_not_hide_a_loose_cap(small_bem):
    info = electrodes(0.11 * spiral(24))
    for channel in info["chs"]:
        channel["loc"][3:6] = 0, 0, 0.092
    with pytest.warns(RuntimeWarning, match=r"are 19 mm \(median\)"):
        lead_field(small_bem, info, DIPOLES)


def test_a_mirroring_transform(small_bem, cap):
    with pytest.raises(ValueError, match="mirrors"):
        lead_field(
            small_bem,
            cap,
            DIPOLES,
            mne.Transform("head", "mri", np.diag([-1.0, 1, 1, 1])),
        )


@pytest.mark.parametrize(
    "surfs",
    [
        [ball(0.08, name="brain")],
        [ball(0.08)],
        [ball(0.08, name="inner_skull"), ball(0.085, sigma=0.006, name="outer_skull")],
    ],
    ids=["brain", "unnamed", "no scalp"],
)
def test_eeg_on_a_head_without_its_scalp(cap, surfs):
    with pytest.raises(RuntimeError, match="EEG needs a scalp.*eeg=False"):
        lead_field(surfs, cap, DIPOLES)


@pytest.mark.parametrize("name", ["brain", "head"])
@pytest.mark.slow
def test_a_homogeneous_head_under_its_own_electrodes(cap, name):
    gain = lead_field([ball(0.092, ico=4, name=name)], cap, DIPOLES)
    exact = mc.analytic.sphere_potential(0.092 * spiral(24), DIPOLES, [0.092], [0.3])
    assert np.median(percent_error(gain, exact)) < 1


@allow_shallow()
def test_a_misplaced_source_space_is_told_from_a_generous_grid(cap, small_bem):
    box = np.mgrid[-0.1:0.11:0.02, -0.1:0.15:0.02, -0.2:0.11:0.02].reshape(3, -1).T
    brain = box[np.linalg.norm(box, axis=1) < 0.075]
    for shift in ([0, 0, 0.05], [0.029, -0.029, 0.029]):
        with pytest.warns(RuntimeWarning) as caught:
            fwd = mc.make_forward_solution(cap, None, sources(brain + shift), small_bem)
        dropped = f"Dropped {len(brain) - fwd['nsource']} of {len(brain)} sources"
        assert any(dropped in str(warning.message) for warning in caught)
    with_nucleus = [*small_head(), ball(0.025, (0.04, 0, 0), name="nucleus")]
    for points, bem, options in [
        (box, small_bem, {}),
        (box[abs(box[:, 2]) < 0.01], small_bem, {}),
        (brain, small_bem, dict(mindist=40)),
        (brain[brain[:, 0] < 0.03], with_nucleus, dict(compartments="nucleus")),
    ]:
        fwd = mc.make_forward_solution(cap, None, sources(points), bem, **options)
        assert fwd["nsource"] < len(points) / 2


def test_csd_channels_are_named(small_bem, cap):
    evoked = mne.EvokedArray(np.ones((24, 1)), cap)
    positions = dict(zip(cap.ch_names, 0.092 * spiral(24)))
    evoked.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    csd = mne.preprocessing.compute_current_source_density(evoked, (0, 0, 0, 0.092))
    with pytest.raises(RuntimeError, match="CSD.*E0, E1"):
        lead_field(small_bem, csd.info, DIPOLES)
    with pytest.raises(RuntimeError, match="CSD.*E0, E1"):
        mc.fit_dipole(csd, mne.make_ad_hoc_cov(cap), small_bem, IDENTITY)
    cap["chs"][2] = csd.info["chs"][2]
    with pytest.warns(RuntimeWarning, match="CSD.*: E2. "):
        assert len(lead_field(small_bem, cap, DIPOLES)) == 23
