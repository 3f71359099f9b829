"""Noisy dipoles in a folded brain, and how well their fits' limits cover them.

For the tests and the benchmarks. Positions are in head coordinates.
"""

from typing import NamedTuple

import mne
import numpy as np
from helpers import directions
from mne.transforms import apply_trans

import mne_calderon as mc
from mne_calderon._core.geometry.queries import nearest

# In V, or in T: only the ratio to the signal counts.
NOISE = 1e-6
LIMITS = "long", "trans", "depth", "qlong", "qtrans"


class Spikes(NamedTuple):
    positions: np.ndarray
    moments: np.ndarray
    evoked: mne.Evoked

    def fit(self, bem, trans, **options):
        names = self.evoked.ch_names
        cov = mne.Covariance(np.full(len(names), NOISE**2), names, [], [], nfree=1)
        return mc.fit_dipole(self.evoked, cov, bem, trans, **options)[0]


def in_brain(bem, points):
    head = bem._solver.conductor.head
    return points[np.isin(head.locate(points), head.sources)]


def beside_csf(bem, count, lowest, seed=0):
    """Return points 0.2 to 1 mm inside the brain and above a height, in MRI coordinates."""
    head, rng = bem._solver.conductor.head, np.random.default_rng(seed)
    outline = head.outline(head.sources)
    areas = outline.areas * (outline.centroids[:, 2] > lowest)
    chosen = rng.choice(outline.n_triangles, 3 * count, p=areas / areas.sum())
    depths = rng.uniform(2e-4, 1e-3, (len(chosen), 1))
    points = in_brain(bem, outline.centroids[chosen] - depths * outline.normals[chosen])
    return points[nearest(outline, points).distances > 2e-4][:count]


def simulate(points, bem, info, trans, snr, seed=0):
    """Give each point a time of its own. The SNR is a ratio of standard deviations."""
    n, positions = len(points), apply_trans(np.linalg.inv(trans["trans"]), points)
    ways = directions(n, seed)
    dipoles = mne.Dipole(np.arange(n) / 1e3, positions, np.ones(n), ways, np.ones(n))
    maps = mc.make_forward_dipole(dipoles, bem, info, trans)[0]["sol"]["data"]
    amplitudes = snr * NOISE / maps.std(axis=0)
    noise = np.random.default_rng(seed + 1).normal(0, NOISE, maps.shape)
    evoked = mne.EvokedArray(maps * amplitudes + noise, info)
    if "mag" not in evoked:
        evoked.set_eeg_reference(projection=True)
    return Spikes(positions, amplitudes[:, None] * ways, evoked)


def are_covered(spikes, fits, center):
    """Tell for each fit and each of ``LIMITS`` whether the truth is within it."""
    across = np.cross(fits.pos - center, fits.ori)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    axes = np.stack([fits.ori, across, np.cross(fits.ori, across)], axis=1)
    shifts = np.einsum("fax,fx->fa", axes, spikes.positions - fits.pos)
    changes = spikes.moments - fits.amplitude[:, None] * fits.ori
    errors = np.c_[shifts, np.einsum("fax,fx->fa", axes[:, :2], changes)]
    return abs(errors) < np.transpose([fits.conf[key] for key in LIMITS])


def mm_apart(first, second):
    return 1e3 * np.linalg.norm(first - second, axis=1)
