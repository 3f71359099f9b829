"""Simulated dipolar responses in MEG and EEG, for the tests and the benchmarks."""

import warnings

import mne
import numpy as np
from helpers import gain_of, sources
from scipy import linalg

import mne_calderon as mc

#: About the hand's area of the sample subject's left hemisphere, in MRI coordinates.
HAND = np.array([[-0.038, -0.012, 0.058]])


def dipole_fields(info, trans, bem, points=HAND):
    """Return fields of 1 A·m by source and channel, from tangential to radial for MEG."""
    gain = gain_of(mc.make_forward_solution(info, trans, sources(points), bem))
    grads = gain[mne.pick_types(info, meg="grad", exclude=[])].transpose(1, 0, 2)
    return np.linalg.svd(grads, full_matrices=False)[2] @ gain.transpose(1, 2, 0)


def response(info, cov, field, nave, seed):
    """Add the noise of an average, with its correlations between MEG and EEG."""
    order = [cov.ch_names.index(name) for name in info["ch_names"]]
    matrix = cov.data[np.ix_(order, order)]
    scales = np.sqrt(np.diag(matrix))
    squares, axes = linalg.eigh(matrix / np.outer(scales, scales))
    draws = np.random.default_rng(seed).normal(size=len(order))
    noise = scales * (axes @ (np.sqrt(squares.clip(0)) * draws)) / np.sqrt(nave)
    return mne.EvokedArray((field + noise)[:, None], info, nave=nave)


def repeated_fits(sweep, info, cov, field, truth, nave, n_trials):
    """Return the error in per cent, the interval's ratio and if it covers, or NaN."""
    rows = []
    for seed in range(n_trials):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The data do not determine")
            fit = sweep.fit(response(info, cov, field, nave, seed), cov)
        value, (low, high) = fit.conductivity["skull"], fit.interval["skull"]
        row = [100 * (value / truth - 1), high / max(low, 1e-9), low < truth < high]
        rows.append(np.where(np.isnan(value), np.nan, row))
    return np.transpose(rows)


def fitted_shifts(info, trans, bem, own, others, some=slice(None)):
    """Fit each source's principal orientations in other Forwards; return the most mm."""
    cov = mne.make_ad_hoc_cov(info)
    whitener = mne.cov.compute_whitener(cov, info, picks=range(info["nchan"]))[0]
    white = whitener @ gain_of(own)[:, some].transpose(1, 0, 2)
    _, sizes, axes = np.linalg.svd(white, full_matrices=False)
    maps = [np.einsum("esx,sox->eos", gain_of(fwd)[:, some], axes) for fwd in others]
    evoked = mne.EvokedArray(1e-8 * np.stack(maps, 1).reshape(own["nchan"], -1), info)
    found = mc.fit_dipole(evoked, cov, bem, trans, min_dist=1)[0].pos
    gaps = found.reshape(len(others), 3, -1, 3) - own["source_rr"][some]
    is_seen = (sizes > 0.2 * sizes[:, :1]).T | ("eeg" in info)
    return 1e3 * (np.linalg.norm(gaps, axis=3) * is_seen).max(axis=(0, 1))
