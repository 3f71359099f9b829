"""What a T1 shows inside the brain: its bias, its levels, and whether the labels fit."""

from functools import reduce
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from ..._core.runtime.threads import run_tasks
from .sampling import amplified, values_at
from .voxels import eroded

# Enough voxels to fit a mean or ten coefficients to well under a per cent.
_SAMPLES = 30_000
# A coil's sensitivity changes by less than this factor either way over a head. It is a
# guess.
_MOST_BIAS = 2.0
# In mm. A shift by more than the thickness of the cortex moves grey matter off itself.
_SHIFTS_MM = np.array(list(product((0, -4, 4), repeat=3)))


class Contrast(NamedTuple):
    """The levels of CSF and grey matter, as shares of white matter's.

    ``fit`` is the share of the brain's variance that the labels explain, and ``shift_mm``
    the step at which they explain the most.
    """

    csf: float
    grey: float
    fit: float
    shift_mm: np.ndarray


def _some_voxels(mask: np.ndarray) -> np.ndarray:
    found = np.flatnonzero(mask)
    some = found[:: len(found) // _SAMPLES + 1]
    return np.column_stack(np.unravel_index(some, mask.shape))


def powers(points: np.ndarray, degree: int = 2) -> np.ndarray:
    """Return the terms of a polynomial: the constant, the linear ones and the rest."""
    terms = np.column_stack([np.ones(len(points)), points]).T
    factors = combinations_with_replacement(terms, degree)
    return np.column_stack([reduce(np.multiply, each) for each in factors])


def bias_corrected(image: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Divide by the bias field: a quadratic fitted to the log of white matter's level."""
    core = eroded(white, 1)
    voxels = _some_voxels(core if core.sum() > 1000 else white)
    values = image[tuple(voxels.T)].astype(float)
    level = max(np.median(values), 1e-30)
    logs = np.log(np.maximum(values / level, 0.1))
    centroid, size = voxels.mean(axis=0), voxels.std(axis=0)
    factors = np.linalg.lstsq(powers((voxels - centroid) / size), logs, rcond=None)[0]
    shape = [n // 8 + 2 for n in image.shape]
    nodes = (8 * np.indices(shape).reshape(3, -1).T - centroid) / size
    # Only the linear trend is trusted beyond the brain, which ends at about 2.5 standard
    # deviations of its white matter's positions.
    held = nodes / np.maximum(np.linalg.norm(nodes, axis=1, keepdims=True) / 2.5, 1)
    field = powers(held) @ factors + (nodes - held) @ factors[1:4]
    gain = np.exp(-field).clip(1 / _MOST_BIAS, _MOST_BIAS) / level
    return amplified(image, gain.reshape(shape), 8)


def measure_contrast(
    image: np.ndarray, tissues: list[np.ndarray], voxel_mm: float
) -> Contrast:
    """Take a bias-corrected image, and the masks of CSF, grey and white matter."""
    voxels = _some_voxels(tissues[0] | tissues[1] | tissues[2])
    kinds = np.argmax([mask[tuple(voxels.T)] for mask in tissues], axis=0)
    counts = np.maximum(np.bincount(kinds, minlength=3), 1)

    def fit_at(shift: np.ndarray) -> float:
        values = values_at(image, voxels + shift / voxel_mm).astype(float)
        means = np.bincount(kinds, values, 3) / counts
        return means[kinds].var() / max(values.var(), 1e-30)

    fits = run_tasks(fit_at, list(_SHIFTS_MM))
    # Sulci are blurred by the cortex, so CSF is measured where it is wide.
    wide = eroded(tissues[0], 1.5 / voxel_mm + 0.5)
    csf, grey = run_tasks(
        lambda mask: float(np.median(image[mask])) if mask.any() else np.nan,
        (wide, tissues[1]),
    )
    return Contrast(csf, grey, fits[0], _SHIFTS_MM[np.argmax(fits)])
