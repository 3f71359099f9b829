from datetime import UTC, datetime

import mne
import numpy as np
import pytest
from helpers import (
    IDENTITY,
    allow_shallow,
    ball,
    electrodes,
    gain_of,
    lead_field,
    magnetometers,
    sources,
    spiral,
)
from numpy.testing import assert_allclose
from sharing import quick_only

import mne_calderon as mc
from mne_calderon._core.sensors import sensor_solver
from mne_calderon.analytic import sphere_potential, sphere_surfaces

pytestmark = pytest.mark.usefixtures("shared_matrices")

MOMENT = np.array([20e-9, -10e-9, 25e-9])


def recording(info, data):
    evoked = mne.EvokedArray(data.reshape(len(data), -1), info)
    evoked.set_eeg_reference(
        projection=True, ch_type=sorted(set(evoked.get_channel_types()))
    )
    return evoked, mne.Covariance(
        np.full(len(data), 1e-14), info.ch_names, [], [], nfree=1
    )


@pytest.mark.slow
def test_off_grid_dipoles_in_four_spheres(monkeypatch):
    radii, sigmas = (0.087 - 0.003, 0.087, 0.092, 0.1), (0.33, 1.79, 0.0042, 0.33)
    positions = np.array(
        [[0.0213, -0.0347, 0.0471], [-0.0612, 0.0133, 0.0398], [0.003, 0.011, -0.007]]
    )
    points = 0.1 * spiral(32)
    data = sphere_potential(points, positions, radii, sigmas) @ MOMENT
    solves, solve = [], sensor_solver.solve
    monkeypatch.setattr(
        sensor_solver, "solve", lambda *args: solves.append(1) or solve(*args)
    )
    bem = mc.make_bem_solution(sphere_surfaces(radii, sigmas, 4))
    dipole, residual = mc.fit_dipole(
        *recording(electrodes(points), data), bem, IDENTITY
    )
    assert len(solves) == 1
    assert isinstance(dipole, mne.Dipole)
    assert np.linalg.norm(dipole.pos - positions, axis=1).max() < 5e-4
    assert_allclose(dipole.amplitude[:, None] * dipole.ori, [MOMENT] * 3, rtol=0.01)
    assert dipole.gof.min() > 99.99
    assert abs(residual.data).max() < 0.01 * abs(data).max()


@pytest.mark.parametrize("picks", ["meg", "eeg"])
@pytest.mark.slow
def test_agrees_with_mne_on_the_exported_model(
    data, sample_bem, sample_trans, picks, tmp_path
):
    evoked = mne.read_evokeds(data / "sample-ave.fif.gz", 0, baseline=(None, 0))
    evoked.pick(picks).crop(0, 0)
    cov, position = mne.read_cov(data / "sample-cov.fif.gz"), [[0.04, 0.0, 0.03]]
    evoked.data += (
        10 * lead_field(sample_bem, evoked.info, position, sample_trans) @ MOMENT
    )
    evoked.data[[evoked.ch_names.index(name) for name in evoked.info["bads"]]] *= 1e3
    before = evoked.data.copy()
    ours, left = mc.fit_dipole(evoked, cov, sample_bem, sample_trans)
    np.testing.assert_array_equal(evoked.data, before)
    theirs, their_left = mne.fit_dipole(
        evoked, cov, sample_bem.to_mne(verbose="error"), sample_trans
    )
    assert np.linalg.norm(ours.pos - theirs.pos) < 5e-4
    assert ours.ori[0] @ theirs.ori[0] > 0.999
    assert ours.nfree == theirs.nfree
    for field in ("amplitude", "gof", "khi2"):
        assert_allclose(getattr(ours, field), getattr(theirs, field), rtol=0.02)
    for key, limit in theirs.conf.items():
        assert_allclose(ours.conf[key], limit, rtol=0.1, err_msg=key)
    good = [
        i for i, name in enumerate(evoked.ch_names) if name not in evoked.info["bads"]
    ]
    assert np.linalg.norm((left.data - their_left.data)[good]) < 0.05 * np.linalg.norm(
        left.data[good]
    )
    ours.save(tmp_path / "a.bdip")
    assert_allclose(mne.read_dipole(tmp_path / "a.bdip").pos, ours.pos, atol=1e-6)


@pytest.mark.oldest
def test_intracranial_and_scalp_together(small_bem):
    info = electrodes(
        np.vstack([0.07 * spiral(12), 0.092 * spiral(12)]), ["seeg"] * 12 + ["eeg"] * 12
    )
    position = np.array([[0.021, -0.013, 0.032]])
    data = np.vstack(
        [
            lead_field(small_bem, mne.pick_info(info, p), position)
            for p in np.split(np.arange(24), 2)
        ]
    )
    evoked, cov = recording(info, data @ MOMENT)
    dipole, _ = mc.fit_dipole(evoked, cov, small_bem, IDENTITY)
    assert np.linalg.norm(dipole.pos - position) < 1e-4


def test_fixed_fits_and_limits(small_bem, cap, tmp_path):
    position, size = np.array([0.0, 0.02, 0.06]), np.linalg.norm(MOMENT)
    evoked, cov = recording(
        cap, lead_field(small_bem, cap, [position]) @ MOMENT * [1, -2]
    )

    def fit(**options):
        return mc.fit_dipole(evoked, cov, small_bem, IDENTITY, **options)[0]

    assert_allclose(fit(pos=position).amplitude, [size, 2 * size], rtol=1e-4)
    fixed = fit(pos=position, ori=MOMENT / size)
    fixed.save(tmp_path / "a-dip.fif")
    assert_allclose(
        mne.read_dipole(tmp_path / "a-dip.fif").data,
        [[size, -2 * size], [100, 100]],
        rtol=1e-4,
    )
    assert_allclose(np.linalg.norm(fit(min_dist=30).pos, axis=1), 0.049, atol=0.001)
    for options, message in [
        (dict(pos=1000 * position), "outside"),
        (dict(ori=[0, 0, 1]), "needs pos"),
        (dict(min_dist=100), "no room"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(**options)
    evoked.data[:, 0] = 0
    with pytest.warns(RuntimeWarning, match="zero at 1 time"):
        assert fit().amplitude[0] == 0
    with pytest.raises(ValueError, match="average reference"):
        mc.fit_dipole(mne.EvokedArray(evoked.data, cap), cov, small_bem, IDENTITY)


@pytest.mark.parametrize("reference", ["average", ["E3"], ["E1", "E20"]])
def test_data_with_a_reference_applied(small_bem, cap, reference):
    position = np.array([[0.02, -0.01, 0.05]])
    evoked = mne.EvokedArray(lead_field(small_bem, cap, position) @ MOMENT, cap)
    evoked.set_eeg_reference(reference)
    dipole, _ = mc.fit_dipole(evoked, mne.make_ad_hoc_cov(cap), small_bem, IDENTITY)
    assert np.linalg.norm(dipole.pos - position) < 1e-4
    assert evoked.info["projs"] == []


@pytest.mark.slow
def test_dipoles_between_shafts(small_bem):
    shafts = [(-0.015, 0), (0.015, 0), (0, 0.025)]
    info = electrodes(
        [[0.01 + 0.005 * i, y, z] for y, z in shafts for i in range(8)], "seeg"
    )
    positions = np.random.default_rng(0).uniform(
        [0.01, -0.02, -0.005], [0.05, 0.02, 0.03], (12, 3)
    )
    evoked, cov = recording(info, lead_field(small_bem, info, positions) @ MOMENT)
    dipole, _ = mc.fit_dipole(evoked, cov, small_bem, IDENTITY)
    assert np.linalg.norm(dipole.pos - positions, axis=1).max() < 5e-4


@pytest.mark.parametrize("second", ["dbs", "eeg"])
@pytest.mark.parametrize("applied", quick_only([False, True], True))
def test_a_projector_that_spans_channel_types(small_bem, second, applied):
    radius = dict(dbs=0.02, eeg=0.092)[second]
    points = np.vstack([0.06 * spiral(24), radius * spiral(16)])
    info = electrodes(points, ["seeg"] * 24 + [second] * 16)
    positions = np.array([[0.021, -0.013, 0.032], [-0.005, 0.03, -0.01]])
    with allow_shallow():
        fwd = mc.make_forward_solution(info, None, sources(positions), small_bem)
    data = gain_of(fwd.pick_channels(info.ch_names, ordered=True)) @ MOMENT
    evoked = mne.EvokedArray(data, info)
    evoked.set_eeg_reference(projection=True, ch_type=["seeg", second], joint=True)
    if applied:
        evoked.apply_proj()
    noise = np.random.default_rng(0).normal(0, 1e-7, (40, 2000))
    cov = mne.Covariance(np.cov(noise), info.ch_names, [], [], nfree=1999)
    dipole, residual = mc.fit_dipole(evoked, cov, small_bem, IDENTITY)
    assert np.linalg.norm(dipole.pos - positions, axis=1).max() < 1e-4
    assert_allclose(dipole.amplitude[:, None] * dipole.ori, [MOMENT] * 2, rtol=0.01)
    assert abs(residual.data).max() < 0.01 * abs(data).max()
    assert dipole.nfree.max() <= 40 - 1 - 3


@pytest.mark.parametrize("min_dist", [0, 25])
@pytest.mark.slow
def test_a_position_fitted_on_the_boundary_can_be_fixed(small_bem, cap, min_dist):
    radius = 0.083 if min_dist == 0 else 0.07
    gain = lead_field(small_bem, cap, radius * spiral(6), compartments="all")
    evoked, cov = recording(cap, gain @ MOMENT)
    free, _ = mc.fit_dipole(evoked, cov, small_bem, IDENTITY, min_dist)
    assert np.linalg.norm(free.pos, axis=1).max() > 0.078 - min_dist / 1000
    for t, pos in enumerate(free.pos):
        fixed, _ = mc.fit_dipole(evoked, cov, small_bem, IDENTITY, min_dist, pos=pos)
        assert_allclose(fixed.amplitude[t], free.amplitude[t], rtol=1e-4)
        mc.fit_dipole(evoked, cov, small_bem, IDENTITY, min_dist, pos=pos.round(5))


def test_a_fixed_dipole_describes_the_recording_as_mnes_does(small_bem, cap, tmp_path):
    data = np.random.default_rng(0).normal(0, 1e-6, (24, 20))
    evoked, cov = recording(cap, data)
    evoked.filter(50, 200, method="iir").crop(0, 0.001)
    evoked.set_meas_date(datetime(2020, 1, 2, tzinfo=UTC))
    place = dict(pos=[0, 0, 0.03], ori=[1, 0, 0])
    ours, _ = mc.fit_dipole(evoked, cov, small_bem, IDENTITY, **place)
    sphere = mne.make_sphere_model((0, 0, 0), 0.092)
    theirs, _ = mne.fit_dipole(evoked, cov, sphere, **place)
    ours.save(tmp_path / "a-dip.fif")
    info = mne.read_dipole(tmp_path / "a-dip.fif").info
    for key in ("meas_date", "highpass", "lowpass", "sfreq"):
        assert info[key] == theirs.info[key]
    for key in ("coil_type", "kind", "unit"):
        assert info["chs"][0][key] == theirs.info["chs"][0][key]


def test_meg_sensors_inside_the_head(small_bem):
    info = magnetometers(np.vstack([0.12 * spiral(11), [0, 0, 0.089]]), spiral(12))
    position = [0.02, 0.01, 0.03]
    gain = lead_field(small_bem, info, [position], on_inside="ignore")
    inputs = (
        mne.EvokedArray(2e-8 * gain[..., 0], info),
        mne.make_ad_hoc_cov(info),
        small_bem,
    )
    with pytest.raises(RuntimeError, match="1 MEG sensor inside"):
        mc.fit_dipole(*inputs, IDENTITY)
    with pytest.warns(RuntimeWarning, match="1 MEG sensor inside"):
        dipole, _ = mc.fit_dipole(
            *inputs, IDENTITY, pos=position, ori=[1, 0, 0], on_inside="warn"
        )
    assert_allclose(dipole.data[:, 0], [2e-8, 100], rtol=1e-4)


def test_a_bad_meg_reference_still_compensates(data):
    raw = mne.io.read_raw_fif(data / "ctf_comp_raw.fif").apply_gradient_compensation(3)
    info = raw.pick(["mag", "ref_meg"]).info
    bem, position = [ball(0.06, (0, 0, 0.04), ico=3)], [0.02, 0.01, 0.06]
    evoked = mne.EvokedArray(np.zeros((info["nchan"], 1)), info)
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    evoked.data[picks] = lead_field(bem, info, [position]) @ MOMENT
    evoked.info["bads"] = info["comps"][-1]["data"]["col_names"][:1]
    cov = mne.make_ad_hoc_cov(info)
    dipole, _ = mc.fit_dipole(evoked, cov, bem, IDENTITY, pos=position)
    assert dipole.gof[0] > 99.999


def test_regions_that_the_channels_cannot_see_draw_a_warning(small_bem):
    info = electrodes(0.06 * spiral(16), "seeg")
    bem = small_bem.with_conductivity({1: 0})
    position = np.array([0.01, -0.02, 0.015])
    data = lead_field(bem, info, position[None])[:, 0] @ MOMENT
    with pytest.warns(RuntimeWarning, match="cut 1 of 2 allowed regions off"):
        dipole, _ = mc.fit_dipole(
            *recording(info, data), bem, IDENTITY, compartments="all"
        )
    assert_allclose(dipole.pos[0], position, atol=1e-4)


def test_a_fit_after_a_forward_solves_nothing(data, sample_model, sample_trans):
    evoked = mne.read_evokeds(data / "sample-ave.fif.gz", 0, proj=False)
    evoked.pick("mag").crop(0.1, 0.1)
    bem = mc.make_bem_solution(sample_model(3)[-1:])
    position, cov = [0.04, 0.0, 0.03], mne.make_ad_hoc_cov(evoked.info)
    evoked.data = lead_field(bem, evoked.info, [position], sample_trans) @ MOMENT
    solve = bem.last_solve
    dipole, _ = mc.fit_dipole(evoked, cov, bem, sample_trans)
    assert bem.last_solve is solve and dipole.gof[0] > 99
