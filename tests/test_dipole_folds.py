"""Dipole fits in a segmented brain with sulci: their places and their limits."""

import nibabel
import numpy as np
import pytest
from helpers import IDENTITY, directions, electrodes, magnetometers, spiral
from numpy.testing import assert_allclose
from phantoms import FOUR_TISSUES, four_spheres
from scipy import ndimage
from spikes import are_covered, beside_csf, mm_apart, simulate

import mne_calderon as mc
from mne_calderon._core.sensors.dipole_search import DipoleSearch

INFO = electrodes(0.092 * spiral(32))
NO_NOISE = 1e7


@pytest.fixture(scope="module")
def labels():
    """Four spheres, with sulci of 4 mm every 14 mm in the upper part of the brain."""
    image = four_spheres(2)
    labels = np.array(image.dataobj)
    x, y, z = np.indices(labels.shape)
    labels[(labels == 1) & ((x % 7 < 2) | (y % 7 < 2)) & (z > 0.55 * z.max())] = 2
    return nibabel.Nifti1Image(labels, image.affine)


def solved(labels, n_triangles):
    model = mc.mesh_segmentation(labels, FOUR_TISSUES, None, n_triangles)
    return mc.make_bem_solution(model, tol=1e-3)


@pytest.fixture(scope="module")
def folded(labels):
    return solved(labels, 12_000)


@pytest.mark.slow
def test_a_fit_does_not_stay_on_the_wrong_side_of_a_sulcus(labels, folded):
    brain, z = np.asarray(labels.dataobj) == 1, np.arange(labels.shape[2])
    voxels = np.argwhere(ndimage.binary_erosion(brain) & (z > 0.7 * z.max()))
    voxels = np.random.default_rng(0).choice(voxels, 40)
    points = nibabel.affines.apply_affine(labels.affine, voxels) / 1e3
    fits = simulate(points, folded, INFO, IDENTITY, NO_NOISE).fit(
        folded, IDENTITY, min_dist=1
    )
    assert np.mean(mm_apart(fits.pos, points) < 0.5) >= 0.9


@pytest.mark.slow
def test_limits_cover_sources_beside_csf_and_a_finer_mesh_moves_few(labels, folded):
    finer = solved(labels, 24_000)
    spikes = simulate(beside_csf(finer, 120, 0.02), finer, INFO, IDENTITY, snr=10)
    fits = spikes.fit(folded, IDENTITY)
    covered = are_covered(spikes, fits, np.zeros(3))
    assert covered.mean(axis=0).min() >= 0.85
    assert fits.conf["vol"].min() > np.median(fits.conf["vol"]) / 5
    spikes.evoked.crop(tmax=0.039)
    moves = mm_apart(fits.pos[:40], spikes.fit(finer, IDENTITY).pos)
    assert np.mean(moves < 2) >= 0.9


@pytest.fixture(scope="module")
def coarse():
    return solved(four_spheres(3), 1500)


SHAFTS = [
    [0.01 + 0.005 * i, y, z]
    for y, z in [(-0.015, 0), (0.015, 0), (0, 0.025)]
    for i in range(8)
]


CONTACTS = electrodes(SHAFTS, "seeg")
DEEP = [0.03, 0, 0.01] + 0.008 * directions(20)


@pytest.mark.parametrize("info", [INFO, CONTACTS], ids=["eeg", "seeg"])
def test_data_without_noise_are_fitted_exactly(info, coarse):
    exact = simulate(DEEP[:1], coarse, info, IDENTITY, NO_NOISE)
    assert mm_apart(exact.fit(coarse, IDENTITY).pos, exact.positions) < 0.05


@pytest.mark.parametrize(
    "info", [INFO, magnetometers(0.11 * spiral(60), spiral(60))], ids=["eeg", "meg"]
)
def test_far_from_csf_the_fit_is_that_of_least_squares(info, coarse, monkeypatch):
    """There the likelihood is a normal distribution, with MNE's limits about its peak."""
    spikes = simulate(DEEP[:3], coarse, info, IDENTITY, snr=15)
    ours = spikes.fit(coarse, IDENTITY)
    never = property(lambda _: False, lambda *_: None)
    monkeypatch.setattr(DipoleSearch, "is_folded", never, raising=False)
    plain = spikes.fit(coarse, IDENTITY)
    assert 0 < mm_apart(ours.pos, plain.pos).max() < 0.3
    for key in ("vol", "long", "trans", "depth"):
        rtol = 0.3 if key == "vol" else 0.15
        assert_allclose(ours.conf[key], plain.conf[key], rtol=rtol)


@pytest.mark.slow
def test_limits_cover_sources_among_contacts(coarse):
    spikes = simulate(DEEP, coarse, CONTACTS, IDENTITY, snr=5)
    fits = spikes.fit(coarse, IDENTITY)
    assert are_covered(spikes, fits, np.zeros(3)).mean() >= 0.85
    assert np.median(fits.conf["long"]) < 4 * np.median(
        np.linalg.norm(fits.pos - spikes.positions, axis=1)
    )
