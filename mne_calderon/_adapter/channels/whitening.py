"""A whitener that is blind to everything that the projectors remove."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

# Of a projector's vector, a share below this survives whitening only through rounding.
_LEAK = 1e-6


def _projected_out(projs: Sequence[mne.Projection], names: list[str]) -> np.ndarray:
    """Return one column for each vector of the projectors, on the given channels."""
    vectors = []
    for proj in projs:
        for row in proj["data"]["data"]:
            weights = dict(zip(proj["data"]["col_names"], row))
            vectors.append([weights.get(name, 0.0) for name in names])
    return np.array([v for v in vectors if any(v)], float).reshape(-1, len(names)).T


def make_whitener(
    cov: mne.Covariance, info: mne.Info, picks: np.ndarray, rank: Any
) -> np.ndarray:
    """Return one row for each degree of freedom, and one column for each pick.

    MNE whitens each channel type on its own, which lets through a projector that spans
    types. The data lack that component and the model does not, so it is removed here.
    """
    names = [info["ch_names"][pick] for pick in picks]
    whitener, order = mne.cov.compute_whitener(
        cov, info, picks=np.sort(picks), rank=rank, pca=True
    )
    whitener = whitener[:, [order.index(name) for name in names]]
    vectors = _projected_out([*info["projs"], *cov["projs"]], names)
    if vectors.size == 0:
        return whitener
    sizes = np.linalg.norm(abs(whitener) @ abs(vectors), axis=0)
    basis, leaks, _ = np.linalg.svd(whitener @ vectors / np.where(sizes, sizes, 1))
    return basis[:, (leaks > _LEAK).sum() :].T @ whitener
