"""Find where an image lacks a part of the head, and continue the head there.

Figures without a source are guesses from textbook anatomy and from looking at images.
"""

import numpy as np
from scipy import ndimage

from ..._core.geometry.mesh import unit
from ..images.contrast import powers
from .envelope import HEIGHTS, Envelope

#: How far under the brain the model ends: about the level of the chin.
FLOOR = 55.0
# Nowhere on the vault is the skin this share of its usual distance from the brain, and
# over a few centimetres that distance changes by about this much.
_TOO_THIN, _UNEVEN = 0.45, 1.5
#: The data end at the skin if zeros begin within this, which allows for interpolation.
AT_THE_SKIN = 3.0
# Zeros within this distance of this share of the skin are a mask of the background.
_MASK_MARGIN, _MASKED = 10.0, 0.3
# A cut is followed down to the brow, where the brain faces about 35° downwards.
_BROW = -0.6
# So many rays cover half a square centimetre, and define a plane.
_FEWEST_RAYS = 6
# Harmonics up to this degree draw a vault to about a millimetre. The skin within 2 cm of a
# cut (so many steps of smoothing) decides them, and the rest counts for little.
_VAULT_DEGREE, _AROUND_A_CUT, _FAR_WEIGHT = 5, 30, 0.01
# Ears and nose are narrower than twice this.
_EAR = 15.0
# A neck is about two thirds as wide as the brain is long, and lies under the brain stem. The
# jaws in front of it are half air and bone, so the head narrows to it at 45°.
_NECK = 1 / 3
# Nothing lies under the plane of a cut, but for this share that rounding puts there.
_UNDER_THE_CUT = 0.1
# A neck that lacks less than this is left as it is.
_SHORT = 10.0


def _bridged(skin: np.ndarray, cut: np.ndarray, envelope: Envelope) -> np.ndarray:
    """Continue the skin over a cut, by a smooth radius that is fitted around it.

    Its height over the brain would not do, since the brain is far more uneven.
    """
    centroid = envelope.points.mean(axis=0)

    def polar(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = envelope.ends(heights) - centroid
        return powers(unit(ends), _VAULT_DEGREE), np.linalg.norm(ends, axis=1)

    known = envelope.vault & (envelope.smoothed(1.0 * cut) == 0)
    near = known * envelope.smoothed(1.0 * cut, _AROUND_A_CUT)
    weights = near / max(near.max(), 1e-9) + _FAR_WEIGHT * known
    terms, radii = polar(skin)
    # Where nothing is known, an ellipsoid keeps the higher harmonics from straying.
    quadratic = powers(unit(envelope.ends(skin) - centroid))
    ellipsoid = quadratic @ np.linalg.lstsq(quadratic[known], radii[known], 1e-6)[0]
    radii = np.where(known, radii, ellipsoid)
    weights = np.sqrt(np.where(known, weights, _FAR_WEIGHT / 10))
    shape = np.linalg.lstsq(terms * weights[:, None], radii * weights, 1e-6)[0]
    heights = skin
    for _ in range(5):
        terms, radii = polar(heights)
        heights = (heights + terms @ shape - radii).clip(0, HEIGHTS[-1] - 1)
    return np.where(known, skin, heights)


def _in_its_plane(ends: np.ndarray, seed: np.ndarray, envelope: Envelope) -> np.ndarray:
    """Spread a patch of rays to those around it that end in the same plane."""
    # The plane stays on the seed, or it would sink into a round head and meet it in a ring.
    patch, centroid = seed, ends[seed].mean(axis=0)
    for _ in range(20):
        normal = np.linalg.eigh(np.cov(ends[patch].T))[1][:, 0]
        flat = abs((ends - centroid) @ normal) < max(_UNEVEN, envelope.voxel)
        grown = seed | flat & (envelope.smoothed(1.0 * patch) > 0)
        if (grown == patch).all():
            break
        patch = grown
    return patch


def missing_skin(
    envelope: Envelope, skin: np.ndarray, at_edge: np.ndarray, margins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the rays that were cut off, and how high their skin would have been.

    A cut is a flat patch of skin where the data end: ``at_edge`` of the image, or at
    zeros, which begin ``margins`` beyond the skin. Skin must be missing at that very place,
    since a whole head may just touch the edge, or a mask of its background.
    """
    vault, usual = envelope.vault, np.median(skin[envelope.vault])
    at_zeros = margins < AT_THE_SKIN
    if np.mean(margins[vault] < _MASK_MARGIN) > _MASKED:
        at_zeros = at_zeros & (envelope.smoothed(skin) < _TOO_THIN * usual)
    ends, cut = envelope.ends(skin), np.zeros_like(vault)
    within = envelope.facing[:, 2] > _BROW
    flats = [
        (seed, _in_its_plane(ends, seed, envelope) & within)
        for seed in envelope.patches(vault & (at_edge | at_zeros))
        if seed.sum() >= _FEWEST_RAYS
    ]
    if not flats:
        return cut, skin
    expected = _bridged(skin, np.any([flat for _, flat in flats], axis=0), envelope)
    deep = envelope.smoothed(expected - skin) > 2 * _UNEVEN
    for seed, flat in flats:
        if deep[seed].any():
            cut |= flat
    return cut, expected


def _plane_under(levels: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Fit a plane to the lowest of some columns by quantile regression, and give it for all."""
    terms = np.stack([np.ones(levels.shape), *np.indices(levels.shape)], axis=-1)
    known, wanted, weights = terms[columns], levels[columns], np.ones(columns.sum())
    for _ in range(40):
        plane = np.linalg.lstsq(known * weights[:, None], wanted * weights, None)[0]
        above = wanted - known @ plane
        costs = np.where(above > 0, _UNDER_THE_CUT, 1 - _UNDER_THE_CUT)
        weights = np.sqrt(costs / np.maximum(abs(above), 0.1))
    return terms @ plane


def add_neck(head: np.ndarray, envelope: Envelope) -> float:
    """Continue a head that ends above the floor, and return the length added.

    The cut may be tilted, as it is in a slab that was turned to the AC-PC line.
    """
    voxel, lowest = envelope.voxel, head.argmax(axis=2)
    bottom = np.flatnonzero(envelope.mask.any(axis=(0, 1)))[0]
    floor = max(bottom - round(FLOOR / voxel), 0)
    stem = ndimage.center_of_mass(
        envelope.mask[..., : bottom + round(10 / voxel)].any(axis=2)
    )
    x, y = np.indices(lowest.shape)
    radius = _NECK * np.ptp(envelope.points[:, 1])
    neck = (voxel * np.hypot(x - stem[0], y - stem[1]) < radius) & head.any(axis=2)
    # The occiput overhangs a thin neck, and its front may have been removed with the face.
    cut = _plane_under(lowest, neck)
    length = voxel * (np.median(cut[neck & (y <= stem[1])]) - floor)
    if length < _SHORT:
        return 0.0
    top = np.round(cut + 3 / voxel)
    section = head.any(axis=2) & (lowest <= top)
    margins = voxel * ndimage.distance_transform_edt(section)
    # Ears and the nose end in the air, where a neck does not.
    depths = np.where(neck & section, np.inf, 0)
    for depth in range(1, int((margins.max() - _EAR) / voxel)):
        core = margins > _EAR + voxel * depth
        jaw = voxel * ndimage.distance_transform_edt(~core) <= _EAR
        depths[jaw] = np.maximum(depths[jaw], depth)
    levels = np.arange(head.shape[2])
    first = np.where(depths > 0, np.maximum(top - depths, floor), np.inf)
    head |= (levels >= first[..., None]) & (levels < lowest[..., None])
    return float(length)
