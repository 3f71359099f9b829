"""The outline of the head."""

import numpy as np
from scipy import ndimage

from ..._core.geometry.mesh import unit
from ..images.contrast import powers
from ..images.voxels import closed, filled, largest_piece, opened
from .envelope import HEIGHTS, STEP, Envelope

# Skin is over a third as bright as white matter, and its edge is at half of that.
_EDGE = 0.2
# Nostrils, ear canals and the cut through a removed face's airways are narrower than
# twice the first, and a vitamin capsule or an artefact joins by less than twice the second.
_CANAL, _NECK_OF_BLOB = 5.0, 2.5
#: How far under the brain the model ends: about the level of the chin.
FLOOR = 55.0
# The scalp swells by less than this over 40 mm. Ears and pads stand out by more.
_SWELLING = 4.0
# Nowhere on the vault is the skin this share of its usual distance from the brain, and
# over a few centimetres that distance changes by about this much.
_TOO_THIN, _UNEVEN = 0.45, 1.5
# So many rays cover half a square centimetre, and define a plane.
_FEWEST_RAYS = 6
# Harmonics up to this degree draw a vault to about a millimetre. The skin within 2 cm of a
# cut (so many steps of smoothing) decides them, and the rest only keeps them from straying.
_VAULT_DEGREE, _AROUND_A_CUT, _FAR_WEIGHT = 4, 30, 0.01
# Ears and nose are narrower than twice this.
_EAR = 15.0
# A neck is about two thirds as wide as the brain is long, and lies under the brain stem. The
# jaws in front of it are half air and bone, so the head narrows to it at 45°.
_NECK = 1 / 3


def outline(image: np.ndarray, envelope: Envelope) -> np.ndarray:
    """Mark the head in a flattened image."""
    voxel = envelope.voxel
    smooth = ndimage.uniform_filter(image, 3) if voxel < 1.5 else image
    # The grid's upper corners are air, whatever the noise makes of it.
    air = smooth[np.ix_(*[np.r_[:8, -8:0]] * 2, np.r_[-8:0])]
    noise = np.quantile(air, 0.5) + 6 * np.subtract(*np.quantile(air, (0.75, 0.5)))
    bright = smooth > max(_EDGE, noise)
    head = closed(bright | envelope.mask, _CANAL / voxel)
    lowest = np.flatnonzero(head.any(axis=(0, 1)))[0]
    for level in range(lowest, head.shape[2]):  # the airways are open below
        pieces = ndimage.label(~head[..., level])[0]
        head[..., level] = ~np.isin(pieces, [*pieces[0], *pieces[-1]]) | (pieces == 0)
    return largest_piece(opened(filled(head), _NECK_OF_BLOB / voxel))


def skin_heights(head: np.ndarray, envelope: Envelope) -> np.ndarray:
    """Return where each ray first leaves the head, or the end of the ray."""
    inside = envelope.profiles(head.view(np.uint8))
    left = np.logical_or.accumulate(inside == 0, axis=1)
    return HEIGHTS[0] + STEP * ((inside * ~left).sum(axis=1) - 0.5)


def without_pads(head: np.ndarray, envelope: Envelope, skin: np.ndarray) -> np.ndarray:
    """Cut off what stands out from the vault and the sides of the head."""
    limit = envelope.smoothed(envelope.without_peaks(skin, 2)) + _SWELLING
    sideways = envelope.vault | (abs(envelope.normals[:, 0]) > 0.9)
    stands_out = sideways & (skin > limit)
    if not stands_out.any():
        return head
    near = sideways & (envelope.smoothed(1.0 * stands_out) > 0)
    far = np.full(len(skin), HEIGHTS[-1] - 1)
    kept, reached = envelope.under(np.where(near, np.minimum(limit, far), far), far)
    return largest_piece(head & (kept | ~reached))


def add_neck(head: np.ndarray, envelope: Envelope) -> float:
    """Continue a head that ends above the floor, and return the length added."""
    voxel, lowest = envelope.voxel, head.argmax(axis=2)
    bottom = np.flatnonzero(envelope.mask.any(axis=(0, 1)))[0]
    under_stem = envelope.mask[..., : bottom + round(10 / voxel)].any(axis=2)
    floor = max(bottom - round(FLOOR / voxel), 0)
    cut = np.median(lowest[under_stem])
    if voxel * (cut - floor) < 10:
        return 0.0
    top = max(int(cut), bottom) + round(3 / voxel)
    margins = voxel * ndimage.distance_transform_edt(head[..., : top + 1].any(axis=2))
    middle, length = ndimage.center_of_mass(under_stem), np.ptp(envelope.points[:, 1])
    i, j = np.indices(under_stem.shape)
    neck = voxel * np.hypot(i - middle[0], j - middle[1]) < _NECK * length
    for level in range(floor, top):
        # Ears and the nose end in the air, where a neck does not.
        core = margins > _EAR + voxel * (top - level)
        jaw = core.any() and voxel * ndimage.distance_transform_edt(~core) <= _EAR
        head[..., level] |= (jaw | neck & (margins > 0)) & (level < lowest)
    return float(voxel * (cut - floor))


def _bridged(skin: np.ndarray, cut: np.ndarray, envelope: Envelope) -> np.ndarray:
    """Continue the skin over a cut, by a smooth radius that is fitted around it.

    Its height over the brain would not do, since the brain is far more uneven.
    """
    points = envelope.points - envelope.points.mean(axis=0)

    def polar(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = points + heights[:, None] * envelope.normals
        return powers(unit(ends), _VAULT_DEGREE), np.linalg.norm(ends, axis=1)

    known = envelope.vault & (envelope.smoothed(1.0 * cut) == 0)
    near = known * envelope.smoothed(1.0 * cut, _AROUND_A_CUT)
    weights = np.sqrt(near / max(near.max(), 1e-9) + _FAR_WEIGHT * known)
    terms, radii = polar(skin)
    shape = np.linalg.lstsq(terms * weights[:, None], radii * weights, 1e-6)[0]
    heights = skin
    for _ in range(5):
        terms, radii = polar(heights)
        heights = (heights + terms @ shape - radii).clip(0, HEIGHTS[-1] - 1)
    return np.where(known, skin, heights)


def _in_its_plane(ends: np.ndarray, seed: np.ndarray, envelope: Envelope) -> np.ndarray:
    """Spread a patch of rays to those around it that end in the same plane."""
    patch = seed
    for _ in range(20):
        middle = ends[patch].mean(axis=0)
        normal = np.linalg.eigh(np.cov(ends[patch].T))[1][:, 0]
        flat = abs((ends - middle) @ normal) < max(_UNEVEN, envelope.voxel)
        grown = seed | flat & (envelope.smoothed(1.0 * patch) > 0)
        if (grown == patch).all():
            break
        patch = grown
    return patch


def missing_skin(
    envelope: Envelope, skin: np.ndarray, at_edge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find where the vault was cut off, and how high its skin would have been.

    A cut is a flat patch that spreads from the edge of the image, or from a place where
    the skin is too close to the brain for any skull and scalp. Skin must be missing at that
    very place, since a whole head touches the edge too if its background was masked.
    """
    vault, usual = envelope.vault, np.median(skin[envelope.vault])
    seeds = vault & (at_edge | (envelope.smoothed(skin) < _TOO_THIN * usual))
    ends, cut = envelope.points + skin[:, None] * envelope.normals, np.zeros_like(seeds)
    flats = [
        (seed, _in_its_plane(ends, seed, envelope) & (envelope.normals[:, 2] > -0.3))
        for seed in envelope.patches(seeds)
        if seed.sum() >= _FEWEST_RAYS
    ]
    if not flats:
        return cut, skin
    expected = _bridged(skin, np.any([flat for _, flat in flats], axis=0), envelope)
    deep = envelope.smoothed(expected - skin) > 2 * _UNEVEN
    for seed, flat in flats:
        cut |= flat & deep[seed].any()
    return cut, expected
