"""Impedances, stimulation fields and the calibration of conductivities."""

import injected
import mne
import numpy as np
import pytest
from helpers import SIGMAS, ball, electrodes, lead_field, small_head, sources, spiral
from injected import IMPLANT, PAIRS, noisy, percent, protocol
from numpy.testing import assert_allclose
from patched_heads import HOLED, holed_sphere, split_sphere

import mne_calderon as mc
from mne_calderon._core.operators.head_operators import Operators
from mne_calderon._core.sensors.calibration import calibrate
from mne_calderon._core.solvers.refinement import NotConvergedError

pytestmark = pytest.mark.usefixtures("shared_matrices")

INSIDE = 0.04 * spiral(6)
MIXED = electrodes(np.r_[INSIDE, 0.092 * spiral(14)], ["seeg"] * 6 + ["eeg"] * 14)
DIPOLES = 0.02 * spiral(5)
DRIVE = dict(E0=1e-3, E9=-1e-3)


@pytest.fixture(scope="module")
def coarse():
    return mc.make_bem_solution(mc.analytic.sphere_surfaces(ico=2), refine=1)


@pytest.fixture(scope="module")
def finer(coarse):
    return mc.make_bem_solution(coarse, refine=1)


@pytest.fixture(scope="module")
def truth(finer):
    return injected.driven_columns(finer)


@pytest.fixture(scope="module")
def recording(small_bem):
    return protocol(
        [(6, 19), (8, 15), (0, 5)], mc.impedance_matrix(MIXED, None, small_bem)
    )


@pytest.fixture(scope="module")
def fwd(small_bem):
    return mc.make_forward_solution(MIXED, None, sources(DIPOLES), small_bem)


@pytest.mark.slow
@pytest.mark.parametrize("sigmas", [SIGMAS, [1 / 3] * 3])
def test_spheres_follow_the_series(spheres_ico4, sigmas):
    bem = spheres_ico4 if sigmas is SIGMAS else spheres_ico4.with_conductivity(sigmas)
    far, worst_row, to_depth, diagonal, near = injected.series_errors(bem, sigmas)
    assert max(far, worst_row, to_depth, near) < 1
    assert diagonal < 3.2  # a ball on a curved scalp is defined to radius / 100 mm
    assert injected.field_errors(bem, sigmas)[0] < 1


def test_the_sample_head_follows_openmeeg(sample_bem, sample_model):
    assert injected.openmeeg_error(sample_bem, sample_model(3)[0]) < 1


@pytest.mark.parametrize("place", PAIRS)
@pytest.mark.slow
def test_the_skull_comes_back(coarse, truth, place, monkeypatch):
    currents, volts = protocol(PAIRS[place], truth)
    volts = noisy(volts, np.random.default_rng(1))
    skull = coarse.names[1]
    guess = coarse.with_conductivity({skull: 0.01})
    monkeypatch.delattr(Operators, "__init__")  # no new assembly
    fit = mc.fit_conductivity(IMPLANT, None, guess, currents, volts, skull)
    assert_allclose(fit.bem.conductivity, SIGMAS, rtol=0.05)
    assert fit.conductivity[skull] == fit.bem.conductivity[1]
    assert 0.005 < fit.misfit < 0.02
    assert guess.conductivity[1] == 0.01


@pytest.mark.slow
def test_intervals_cover_the_truth(coarse, truth):
    response = injected.skull_response(coarse)
    for pairs in PAIRS.values():
        errors, covered = injected.repeated_fits(response, truth, pairs)
        assert abs(errors).max() < 5
        assert 0.9 <= covered <= 0.99


@pytest.mark.slow
def test_intervals_hold_on_a_head_that_is_no_sphere():
    """The truth is the template with sixteen times the triangles of the model."""
    coarse, sigma = mc.template_head(2), 0.012
    fine = mc.template_head(4, (0.3, sigma, 0.3))
    cap = mne.channels.make_standard_montage("biosemi32")
    info = mne.create_info(cap.ch_names, 1000.0, "eeg").set_montage(cap)
    info.rename_channels({name: f"E{i}" for i, name in enumerate(cap.ch_names)})
    info, trans = mc.fit_montage(info, fine)
    ohms, rng = mc.impedance_matrix(info, trans, fine), np.random.default_rng(0)
    for refine in (0, 1):
        bem = mc.make_bem_solution(coarse, refine=refine)
        for pairs in ([(7, 22), (30, 15)], [(2, 19), (27, 11), (6, 23)]):
            currents, volts = protocol(pairs, ohms)
            volts = injected.noisy(volts, rng)
            fit = mc.fit_conductivity(info, trans, bem, currents, volts, "skull")
            low, high = fit.interval["skull"]
            assert low < sigma < high < 2 * low


@pytest.mark.slow
def test_intervals_allow_for_flat_facets(truth):
    flat = mc.make_bem_solution(mc.analytic.sphere_surfaces(ico=2))
    for pairs in PAIRS.values():
        currents, volts = protocol(pairs, truth)
        fit = mc.fit_conductivity(IMPLANT, None, flat, currents, volts, flat.names[1])
        low, high = fit.interval[flat.names[1]]
        assert low < SIGMAS[1] < high < 1.3 * low


@pytest.mark.slow
def test_a_template_follows_measurements_but_cannot_calibrate(data_file):
    info, currents, volts = injected.measured_eit(
        data_file("reference/eit-healthy.npz")
    )
    bem = mc.make_bem_solution(mc.template_head(ico=3))
    assert injected.eit_correlation(bem, info, currents, volts) >= 0.97
    with pytest.warns(RuntimeWarning) as caught:
        mc.fit_conductivity(info, "fsaverage", bem, currents, volts)
    assert "does not explain" in str(caught[0].message)


@pytest.mark.parametrize("kind", ["holed", "hollow", "insulated"])
def test_impedances_are_the_integral_of_the_lead_field(kind):
    if kind == "holed":
        model = mc.make_bem_model(holed_sphere(0.025, degrees=20), HOLED)
        info = mne.pick_info(MIXED, np.roll(np.arange(20), -6))  # as a Forward orders
    elif kind == "hollow":
        model = [*small_head(), ball(0.015, 1.5 * INSIDE[3]) | dict(sigma=0)]
        info = electrodes(INSIDE, "seeg")
    else:
        sigmas = dict(north=0.3, south=0.1, skull=0, scalp=0.4)
        model, info = (
            mc.make_bem_model(split_sphere(0.02), sigmas),
            electrodes(INSIDE, "seeg"),
        )
    bem, point = mc.make_bem_solution(model), np.array([0.005, 0.01, 0.02])
    steps = np.r_[point + 5e-4 * np.eye(3), point - 5e-4 * np.eye(3)]
    both = electrodes(
        np.r_[steps, [ch["loc"][:3] for ch in info["chs"]]],
        ["seeg"] * 6 + info.get_channel_types(),
    )
    ohms = mc.impedance_matrix(both, None, bem, radius=1e-4)
    slopes = (ohms[6:, :3] - ohms[6:, 3:6]) / 1e-3
    assert percent(slopes, lead_field(bem, info, point[None])[:, 0]) < 2
    assert np.linalg.eigvalsh(ohms).min() > 0


@pytest.mark.parametrize("radius", [1e-4, 1e-3, 5e-3])
def test_a_contact_in_a_ball_has_the_exact_self_impedance(radius):
    info = electrodes([[0, 0, 1e-6]], "dbs")
    ball = mc.analytic.sphere_surfaces([0.1], [0.25], ico=2)
    ohms = mc.impedance_matrix(info, None, ball, radius=radius)
    assert_allclose(ohms, (1 / radius - 1 / 0.1) / np.pi, atol=0.1)


@pytest.mark.slow
def test_a_grid_under_the_skull_converges(coarse, finer):
    grid = np.array([[x, y, 0.087] for x in (0, 0.01, 0.02) for y in (0.003, 0.013)])
    grid *= 0.0862 / np.linalg.norm(grid, axis=1, keepdims=True)
    info = electrodes(grid, "ecog")
    ohms = [mc.impedance_matrix(info, None, bem) for bem in (coarse, finer)]
    assert_allclose(*ohms, rtol=0.05)


def test_order_frame_references_and_scale(small_bem):
    ohms, rng = mc.impedance_matrix(MIXED, None, small_bem), np.random.default_rng(0)
    order, turn = rng.permutation(20), mne.transforms.rotation(*rng.normal(size=3))
    info = mne.pick_info(MIXED, order)
    for channel in info["chs"]:
        channel["loc"][:6] = *(channel["loc"][:3] @ turn[:3, :3]), 0, 0.092, 0
    doubled = small_bem.with_conductivity(2 * small_bem.conductivity)
    moved = mc.impedance_matrix(info, mne.Transform("head", "mri", turn), doubled)
    assert_allclose(2 * moved, ohms[np.ix_(order, order)], atol=0.05)
    assert info["chs"][0]["loc"][4] == 0.092


def test_the_field_ignores_source_orientations_and_a_shared_reference(fwd, small_bem):
    field = mc.stimulation_field(fwd, DRIVE)
    assert isinstance(field, mne.VolVectorSourceEstimate)
    src = mne.setup_volume_source_space(pos=dict(rr=DIPOLES, nn=spiral(5)))
    info = electrodes(0.092 * spiral(14))
    plain = mc.make_forward_solution(info, None, src, small_bem)
    for channel in info["chs"]:
        channel["loc"][3:6] = info["chs"][0]["loc"][:3]
    other = mc.make_forward_solution(info, None, src, small_bem)
    other = mne.convert_forward_solution(other, surf_ori=True)
    assert (
        percent(*(mc.stimulation_field(f, DRIVE).data for f in (other, plain))) < 0.01
    )
    other["info"]["chs"][9]["loc"][3:6] = 0
    with pytest.raises(ValueError, match="different references"):
        mc.stimulation_field(other, DRIVE)
    with pytest.raises(ValueError, match="fixed orientations"):
        mc.stimulation_field(
            mne.convert_forward_solution(plain, force_fixed=True), DRIVE
        )


@pytest.mark.parametrize(
    "currents, message",
    [
        (dict(E0=1e-3, E1=-0.9e-3), "sum to zero"),
        (dict(E0=1e-3, Cz=-1e-3), "has 'Cz'"),
        (dict(E0=np.nan, E1=1), "finite"),
        ({}, "not all 0"),
    ],
)
def test_bad_currents(fwd, currents, message):
    with pytest.raises(ValueError, match=message):
        mc.stimulation_field(fwd, currents)


def test_milliamperes_given_as_amperes(fwd):
    strong = mc.stimulation_field(fwd, dict(E0=0.025, E5=-0.025))
    with pytest.warns(RuntimeWarning, match="has 2 A.*2 mA, give 0.002"):
        field = mc.stimulation_field(fwd, dict(E0=2, E5=-2))
    assert_allclose(field.data, 80 * strong.data)


def test_no_current_crosses_an_insulator(small_bem):
    bem = small_bem.with_conductivity({small_bem.names[1]: 0})
    with pytest.raises(ValueError, match="cuts E0, E1"):
        mc.impedance_matrix(MIXED, None, bem)
    with pytest.warns(RuntimeWarning):
        fwd = mc.make_forward_solution(MIXED, None, sources(DIPOLES), bem)
    with pytest.raises(ValueError, match="insulator lies between"):
        mc.stimulation_field(fwd, DRIVE)


@pytest.mark.parametrize(
    "radius, message", [(5, "metres"), (0, "metres"), ([1e-3] * 3, "each of the 20")]
)
def test_bad_radii(radius, message):
    with pytest.raises(ValueError, match=message):
        mc.impedance_matrix(MIXED, None, small_head(), radius=radius)


def test_overlapping_electrodes(small_bem):
    info = electrodes([[0.01, 0, 0], [0.011, 0, 0]], "dbs")
    with pytest.raises(ValueError, match="E0 and E1 are 1.00 mm apart"):
        mc.impedance_matrix(info, None, small_bem)


@pytest.mark.parametrize("factor", [0.1, 10])
@pytest.mark.slow
def test_all_values_from_a_poor_guess_past_bad_channels(small_bem, recording, factor):
    currents, volts = recording
    volts, info = np.nan_to_num(volts, nan=5.0), MIXED.copy()
    volts[:, 12], info["bads"] = 7.0, ["E12"]
    guess = small_bem.with_conductivity(small_bem.conductivity * [2, factor, 2])
    fit = mc.fit_conductivity(info, None, guess, currents, volts, small_bem.names)
    assert_allclose(fit.bem.conductivity, small_bem.conductivity, rtol=0.01)


def test_a_compartment_that_no_current_reaches_is_not_determined(small_bem):
    brain, skull, scalp = small_bem.names
    bem, info = small_bem.with_conductivity({skull: 0}), electrodes(INSIDE, "seeg")
    data = protocol([(0, 5), (1, 3)], mc.impedance_matrix(info, None, bem))
    with pytest.warns(RuntimeWarning, match=f"do not determine .*'{scalp}'"):
        fit = mc.fit_conductivity(info, None, bem, *data, [brain, scalp])
    assert fit.interval[scalp] == (0, np.inf)
    assert_allclose(fit.conductivity[brain], 0.3, rtol=0.01)
    assert fit.interval[brain][0] < 0.3 < fit.interval[brain][1]
    with pytest.raises(ValueError, match="is an insulator"):
        mc.fit_conductivity(info, None, bem, *data, skull)


def test_values_that_trade_off_or_reach_the_bound_have_no_interval():
    volts = np.random.default_rng(0).normal(size=(3, 20))
    product = calibrate(lambda v: volts * v.prod(), np.array([1.0, 2.0]), volts)
    bounded = calibrate(lambda v: volts * v[0], np.ones(1), 1000 * volts)
    assert (np.r_[product.intervals, bounded.intervals] == [0, np.inf]).all()


def test_bad_recordings(small_bem, recording):
    (currents, volts), skull = recording, small_bem.names[1]
    for arguments, message in [
        ((currents, volts.T, skull), "a row for each"),
        ((currents, 0 * volts, skull), "two different values"),
        ((currents, volts + np.inf, skull), "infinite"),
        ((currents, volts, "bone"), "the head model has only"),
        ((currents, volts, [skull, skull]), "once each"),
    ]:
        with pytest.raises(ValueError, match=message):
            mc.fit_conductivity(MIXED, None, small_bem, *arguments)


def test_a_fit_that_runs_into_an_unsolvable_contrast():
    truth = np.random.default_rng(0).normal(size=(2, 30))

    def predict(values):
        if values[0] < 1e-3:
            raise NotConvergedError
        return truth / values[0]

    fit = calibrate(predict, np.array([0.01]), truth / 2e-4)
    assert 1e-3 <= fit.values[0] < 1.5e-3 and fit.intervals.tolist() == [[0, np.inf]]
    with pytest.raises(NotConvergedError):
        calibrate(predict, np.array([5e-4]), truth / 2e-4)
