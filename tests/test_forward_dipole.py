"""make_forward_dipole, against MNE's function and against the series solution."""

import mne
import numpy as np
import pytest
from helpers import IDENTITY, directions, electrodes, percent_error, spiral
from mne.transforms import apply_trans
from nibabel.affines import from_matvec
from numpy.testing import assert_allclose, assert_array_equal
from phantoms import FOUR_RADII, FOUR_SIGMAS
from scipy.spatial.transform import Rotation

import mne_calderon as mc
from mne_calderon.analytic import sphere_potential, sphere_surfaces

POSITIONS = np.array([[0.02, 0.01, 0.05], [-0.03, 0.02, 0.04], [0.01, -0.02, 0.06]])
AMPLITUDES = np.array([10e-9, -20e-9, 30e-9])


def dipoles(times, positions=POSITIONS):
    return mne.Dipole(np.array(times), positions, AMPLITUDES, directions(3), np.ones(3))


# At ico-3, MNE's solver is 6 % off for EEG. With our solution, only its export's error is.
@pytest.mark.slow
@pytest.mark.parametrize("solver, percent", [("MNE's", 8), ("ours", 1.5)])
def test_agrees_with_mne_on_three_shells(
    solver, percent, sample_bem, sample_mne_bem, sample_info, sample_trans
):
    model = sample_bem.to_mne(verbose="error") if solver == "ours" else sample_mne_bem
    info = mne.pick_info(sample_info, mne.pick_types(sample_info, "mag", True)[::3])
    given = dipoles([0.1, 0.1, 0.102])
    fwd, stc = mc.make_forward_dipole(given, sample_bem, info, sample_trans)
    theirs, their_stc = mne.make_forward_dipole(given, model, info, sample_trans)
    assert fwd.ch_names == theirs.ch_names and mne.forward.is_fixed_orient(fwd)
    for key in "source_rr", "source_nn":
        assert_allclose(fwd[key], theirs[key], atol=1e-6)
    for kind in "meg", "eeg":
        picks = mne.pick_types(fwd["info"], **{kind: True})
        gains = (f["sol"]["data"][picks, :, None] for f in (fwd, theirs))
        assert percent_error(*gains, average=kind == "eeg").max() < percent
    assert type(stc) is type(their_stc)
    assert_array_equal(stc.data, their_stc.data)
    assert_allclose(stc.times, their_stc.times)
    evoked = mne.simulation.simulate_evoked(fwd, stc, info, nave=np.inf)
    assert_allclose(evoked.data, fwd["sol"]["data"] @ stc.data, rtol=1e-5)


@pytest.mark.oldest
def test_four_spheres_in_a_turned_frame():
    turn = Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix()
    mri_head = from_matvec(turn, [0.002, -0.01, 0.04])
    points = 0.092 * spiral(16)
    given = dipoles([0.0, 0.001, 0.002], apply_trans(mri_head, POSITIONS / 2))
    fwd, _ = mc.make_forward_dipole(
        given,
        sphere_surfaces(FOUR_RADII, FOUR_SIGMAS, 2),
        electrodes(apply_trans(mri_head, points)),
        mne.Transform("mri", "head", mri_head),
    )
    gain = sphere_potential(points, POSITIONS / 2, FOUR_RADII, FOUR_SIGMAS)
    expected = np.einsum("esx,sx->es", gain, given.ori @ turn)
    assert percent_error(fwd["sol"]["data"][..., None], expected[..., None]).max() < 6
    assert_array_equal(given.pos, apply_trans(mri_head, POSITIONS / 2))


def test_each_dipole_keeps_its_own_time(small_bem, cap):
    first, second = dipoles([0.003, 0.001, 0.002]), dipoles([0.001, 0.002, 0.003])
    _, stc = mc.make_forward_dipole([first, second], small_bem, cap)
    assert_allclose(stc.times, [0.001, 0.002, 0.003])
    assert_array_equal(abs(stc.data).argmax(axis=1), [2, 0, 1, 0, 1, 2])
    assert_array_equal(stc.data.sum(axis=1), np.tile(AMPLITUDES, 2))
    with pytest.warns(RuntimeWarning, match="unevenly spaced"):
        _, stcs = mc.make_forward_dipole(dipoles([0, 0.1, 0.3]), small_bem, cap)
    assert_allclose([stc.tmin for stc in stcs], [0, 0.1, 0.3])
    assert_array_equal(np.hstack([stc.data for stc in stcs]), np.diag(AMPLITUDES))


def test_the_field_of_a_fit_is_what_it_explained(small_bem, cap):
    fwd, stc = mc.make_forward_dipole(dipoles([0, 0.001, 0.002]), small_bem, cap)
    evoked = mne.EvokedArray(fwd["sol"]["data"] @ stc.data * [1, 0, 1], cap)
    evoked.set_eeg_reference(projection=True)
    with pytest.warns(RuntimeWarning, match="zero at 1 time"):
        fits, _ = mc.fit_dipole(evoked, mne.make_ad_hoc_cov(cap), small_bem, IDENTITY)
    fwd, stc = mc.make_forward_dipole(fits, small_bem, cap)
    assert_allclose(fwd["sol"]["data"] @ stc.data, evoked.data, atol=1e-9)


def test_dipoles_that_cannot_be_modelled_are_named(small_bem, cap):
    outside = dipoles([0, 0.001, 0.002], POSITIONS * [[1], [1], [1000]])
    with pytest.raises(ValueError, match="1 of 3 dipoles .* number 2 at 2 ms"):
        mc.make_forward_dipole(outside, small_bem, cap)
    with pytest.raises(ValueError, match="NaN"):
        mc.make_forward_dipole(dipoles([0, 1, 2], POSITIONS * np.nan), small_bem, cap)
    with pytest.raises(ValueError, match="no dipoles"):
        mc.make_forward_dipole([], small_bem, cap)
    with pytest.raises(TypeError, match="mne.Dipole"):
        mc.make_forward_dipole(POSITIONS, small_bem, cap)
