"""EEG lead fields against OpenMEEG and the series."""

from pathlib import Path

import mne
import numpy as np
import pytest
from helpers import (
    RADII,
    allow_shallow,
    at_depths,
    directions,
    electrodes,
    lead_field,
    magnetometers,
    openmeeg_gain,
    percent_error,
    sarvas,
    sources,
    spiral,
)

import mne_calderon as mc
from mne_calderon.analytic import sphere_potential, sphere_surfaces

pytestmark = pytest.mark.usefixtures("shared_matrices")

POINTS = 0.1 * spiral(64)
DEPTHS = (42, 20, 10, 5, 3, 2, 1)


def error_by_depth(gain, dipoles, n_depths):
    errors = percent_error(gain, sphere_potential(POINTS, dipoles))
    return np.median(errors.reshape(n_depths, -1), axis=1)


def openmeeg_on_spheres(surfs, dipoles):
    """Return OpenMEEG's gain, which takes a minute. Delete the file to compute it anew."""
    path = Path(__file__).parent / "data/openmeeg-spheres.npz"
    case = dict(points=POINTS, dipoles=dipoles, rr=np.vstack([s["rr"] for s in surfs]))
    if not path.is_file():
        gain = openmeeg_gain(surfs, [1, 2, -1], POINTS, dipoles, [0] * len(dipoles))
        np.savez_compressed(path, gain=np.float32(gain), **case)
    with np.load(path) as stored:
        for name, given in case.items():
            np.testing.assert_allclose(stored[name], given, atol=1e-12)
        return stored["gain"]


@pytest.mark.parametrize(
    "ico, solver", [(3, "direct"), (3, "gmres"), (3, "cg"), (4, "gmres")]
)
@pytest.mark.slow
def test_sample_head_matches_openmeeg(
    data, sample_model, sample_info, sample_trans, ico, solver
):
    reference = np.load(data / f"reference/openmeeg-sample-ico{ico}-eeg.npz")
    bem = mc.make_bem_solution(sample_model(ico), solver=solver)
    gain = lead_field(bem, sample_info, reference["rr"], sample_trans, meg=False)
    errors = percent_error(gain, reference["gain"])
    assert np.median(errors) < 0.01
    assert errors.max() < 0.1
    solve = bem.last_solve
    assert solve.solver == solver
    assert len(solve.residuals) == solve.n_iter + 1
    assert solve.residuals[-1] <= 1e-5 < solve.residuals[0]


@pytest.mark.slow
def test_spheres_are_as_accurate_as_openmeeg_and_better_refined():
    surfs, dipoles = sphere_surfaces(ico=3), at_depths(DEPTHS, 8)
    gains = [openmeeg_on_spheres(surfs, dipoles)]
    for refine in (0, 1):
        bem = mc.make_bem_solution(surfs, refine=refine)
        gains.append(lead_field(bem, electrodes(POINTS), dipoles))
    peer, given, refined = (error_by_depth(g, dipoles, len(DEPTHS)) for g in gains)
    assert (given <= 1.05 * peer).all() and given[:4].max() < 2
    assert (refined <= 0.1 * np.minimum(peer, given))[:4].all()


@pytest.mark.slow
def test_second_order_convergence(spheres_ico4):
    dipoles = at_depths(DEPTHS[:4], 20)
    models = sphere_surfaces(ico=2), sphere_surfaces(ico=3), spheres_ico4
    errors = [
        error_by_depth(lead_field(m, electrodes(POINTS), dipoles), dipoles, 4)
        for m in models
    ]
    orders = -np.polyfit([2, 3, 4], np.log2(errors), 1)[0]
    assert (orders > 1.9).all()


@pytest.mark.parametrize("thickness", [0.001, 0.003])
@pytest.mark.slow
def test_csf_in_sign_and_units(thickness):
    radii, sigmas = (RADII[0] - thickness, *RADII), (1 / 3, 1.79, 1 / 240, 1 / 3)
    dipoles, points = at_depths(DEPTHS[:4], 20, radii[0]), POINTS[::4]
    gain = lead_field(sphere_surfaces(radii, sigmas, 4), electrodes(points), dipoles)
    errors = percent_error(
        gain, sphere_potential(points, dipoles, radii, sigmas), average=False
    )
    assert (np.median(errors.reshape(4, -1), axis=1) < 1).all()


@pytest.mark.slow
def test_sloreta_finds_sources_simulated_by_openmeeg(
    data, sample_bem, sample_info, sample_trans
):
    reference = np.load(data / "reference/openmeeg-sample-ico3-eeg.npz")
    info = mne.pick_info(sample_info, mne.pick_types(sample_info, eeg=True, exclude=[]))
    fwd = mc.make_forward_solution(
        info, sample_trans, sources(reference["rr"]), sample_bem
    )
    true = np.arange(0, 780, 6)
    signals = np.einsum("csx,sx->cs", reference["gain"], fwd["src"][0]["nn"])[:, true]
    evoked = (
        mne.EvokedArray(1e-8 * signals, info)
        .del_proj()
        .set_eeg_reference(projection=True)
    )
    # With known orientations sLORETA has no bias, so every peak must be exact.
    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, fwd, mne.make_ad_hoc_cov(evoked.info), fixed=True, depth=None
    )
    stc = mne.minimum_norm.apply_inverse(evoked, inverse, 1e-4, method="sLORETA")
    np.testing.assert_array_equal(abs(stc.data).argmax(axis=0), true)


@pytest.mark.slow
def test_error_estimate_tracks_the_true_error():
    dipoles, info = at_depths([42, 30, 20, 10], 10), electrodes(POINTS)
    exact, estimates, errors = sphere_potential(POINTS, dipoles), [], []
    for refine in (0, 1):
        bem = mc.make_bem_solution(sphere_surfaces(ico=2), refine=refine)
        estimates.append(mc.estimate_error(info, None, sources(dipoles), bem))
        difference = lead_field(bem, info, dipoles) - exact
        errors.append(np.divide(*np.linalg.norm([difference, exact], axis=(1, 3))))
    np.testing.assert_allclose(estimates, [errors[0]] * 2, rtol=0.3)
    # Refining by one level gains the order's factor of 4, and at most two orders more by
    # letting the facets straddle the sphere.
    assert (estimates[1] > 3 * errors[1]).all()
    assert 4 < np.median(estimates[1] / errors[1]) < 16


@pytest.mark.slow
def test_error_estimate_marks_sources_that_the_other_level_drops():
    surfs = sphere_surfaces(ico=2)
    face = surfs[0]["rr"][surfs[0]["tris"][0]].mean(axis=0)
    bem, src = mc.make_bem_solution(surfs, refine=1), sources([1.004 * face, face / 2])
    with allow_shallow():
        estimate = mc.estimate_error(electrodes(POINTS), None, src, bem)
    assert np.isnan(estimate).tolist() == [True, False]


@pytest.mark.slow
def test_refinement_serves_meg_and_contacts_too(spheres_ico4):
    """From ico-3, it is no worse than facets of the same size through exact vertices."""
    refined = mc.make_bem_solution(sphere_surfaces(ico=3), refine=1)
    dipoles, coils = at_depths([20, 10], 10), (0.12 * spiral(16), directions(16))
    cases = [(magnetometers(*coils), sarvas(*coils, dipoles))]
    for radius in (0.07, 0.087, 0.0895):
        points = radius * spiral(5)
        cases.append((electrodes(points, "seeg"), sphere_potential(points, dipoles)))
    for info, exact in cases:
        smooth, flat = (
            np.median(percent_error(lead_field(bem, info, dipoles), exact, False))
            for bem in (refined, spheres_ico4)
        )
        assert smooth < 1.02 * flat
