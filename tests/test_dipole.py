import mne
import numpy as np
import pytest
from helpers import IDENTITY, electrodes, lead_field, spiral
from numpy.testing import assert_allclose

import mne_calderon as mc
from mne_calderon._core.formulation import conductor
from mne_calderon.analytic import sphere_potential, sphere_surfaces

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
    radii, sigmas = (0.085, 0.087, 0.092, 0.1), (0.33, 1.79, 0.0042, 0.33)
    positions = np.array(
        [[0.0213, -0.0347, 0.0471], [-0.0612, 0.0133, 0.0398], [0.003, 0.011, -0.007]]
    )
    points = 0.1 * spiral(32)
    data = sphere_potential(points, positions, radii, sigmas) @ MOMENT
    solves, solve = [], conductor.solve
    monkeypatch.setattr(
        conductor, "solve", lambda *args: solves.append(1) or solve(*args)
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
