"""The two surfaces of the skull, as heights over the brain's envelope.

From the brain outwards a T1 shows CSF, the dark inner table, marrow of any brightness,
the dark outer table, and then muscle or fat, with nothing dark until the air.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..images.voxels import blurred, dilated, eroded, opened
from .envelope import HEIGHTS, STEP, Envelope

# Over an adult's upper head, segmentations have about 1.5 mm of CSF, 6.3 mm of bone and
# 8.4 mm of scalp. Where the image cannot tell, the room is shared out like this.
_CSF, _BONE, _SCALP = 1.5, 6.3, 8.4
# The brain lies close against the sides of the skull. Towards the vertex the subarachnoid
# space widens, to these shares of the room under the outer skull.
_GAP_AT_SIDES, _GAP_AT_VERTEX = 0.1, 0.35
#: The temporal squama and a child's scalp are about this thin.
THINNEST_BONE, THINNEST_SCALP = 2.0, 3.0
# No vault is thicker in the median than the first, and no bone with its sinus than the second.
_THICKEST_VAULT, _THICKEST_BONE = 9.0, 20.0
# The dura is no darker than CSF, but conducts little and so goes with the bone.
_DURA = 0.5
# Marrow lies between the tables over at most this, and both tables take at least this.
_MARROW, _TABLES = 8.0, 3.5
# Muscle is about this share of the scalp's brightness, which fat dominates.
_MUSCLE = 0.65
# A scalp under this share of white matter's level has its fat suppressed. Skin and fat
# together are up to this thick.
_SUPPRESSED, _FAT = 0.65, 6.0
# A rise to the scalp of under the first share of muscle's level is no evidence.
_FAINT, _CLEAR = 0.1, 0.2
# CSF's brightness varies by about these shares of white matter's, down and up.
_DARKER, _BRIGHTER = 0.07, 0.1
# A place has a wide layer of CSF if this share of the rays within about 10 mm agree.
_AGREED = 0.6
# Air and dense bone are under this share of CSF's level. Those farther from the brain
# than this shape no potential on the scalp.
_DARK, _DEEPEST = 0.7, 25.0


class Skull(NamedTuple):
    """Heights of the inner and outer skull, and where the image showed the outer.

    ``cavities`` marks the voxels of bone or air that no single height describes.
    """

    inner: np.ndarray
    outer: np.ndarray
    seen: np.ndarray
    cavities: np.ndarray | bool = False


def usual_skull(envelope: Envelope, skin: np.ndarray) -> Skull:
    """Share out the room under the skin. Deep in the head, bone has its usual size."""
    room = envelope.smoothed(skin, 2).clip(0, _CSF + _BONE + _SCALP)
    outer = room * (_CSF + _BONE) / (_CSF + _BONE + _SCALP)
    return Skull(_usual_gap(envelope, outer), outer, np.zeros(len(skin), bool))


def _usual_gap(envelope: Envelope, outer: np.ndarray) -> np.ndarray:
    upwards = envelope.smoothed(envelope.normals[:, 2], 6).clip(0) ** 2
    share = _GAP_AT_SIDES + (_GAP_AT_VERTEX - _GAP_AT_SIDES) * upwards
    return share * np.minimum(outer, _CSF + _BONE + 2 * upwards)


def _scalp_level(
    profiles: np.ndarray, envelope: Envelope, skin: np.ndarray
) -> np.ndarray:
    """Return the brightness of the scalp nearby, since coils favour the surface."""
    in_scalp = (skin[:, None] / 2 < HEIGHTS) & (skin[:, None] > HEIGHTS)
    peaks = ndimage.uniform_filter1d(profiles, round(2 / STEP)) * in_scalp
    weights = 1.0 * (skin > THINNEST_BONE + THINNEST_SCALP) + 1e-6
    return envelope.filled_in(peaks.max(axis=1), weights, 20).clip(0.4, 1.0)


def _rises(
    shares: np.ndarray, skin: np.ndarray, fluid: np.ndarray, no_fat: np.ndarray
) -> np.ndarray:
    """Score each height by how much darker it is just below than anywhere above."""
    # Suppressed fat is a trough like bone, in about the outer third of the head's cover.
    highest = skin - np.maximum(THINNEST_SCALP / 2, no_fat * np.minimum(skin / 3, _FAT))
    levels = np.minimum(shares, 1)
    in_head = skin[:, None] > HEIGHTS
    # The skin fades into the air, which is no trough.
    beyond = ~np.logical_or.accumulate(((shares > 0.9) & in_head)[:, ::-1], axis=1)[
        :, ::-1
    ]
    beyond |= no_fat[:, None] & (highest[:, None] < HEIGHTS)
    above = np.where(beyond & (skin[:, None] / 2 < HEIGHTS), np.inf, levels)
    size, half = round(_MARROW / STEP), round(1 / STEP)
    above = np.minimum(
        levels, ndimage.minimum_filter1d(above, size, origin=-(size // 2))
    )
    rises = np.zeros_like(levels)
    rises[:, half:-half] = above[:, 2 * half :] - levels[:, : -2 * half]
    possible = (HEIGHTS > 0) & (fluid[:, None] + _THICKEST_BONE >= HEIGHTS)
    return rises.clip(0) * possible * (highest[:, None] > HEIGHTS)


def _peak(scores: np.ndarray) -> np.ndarray:
    """Return the middle of each row's highest peak."""
    around = abs(HEIGHTS - HEIGHTS[scores.argmax(axis=1), None]) <= 2
    weights = (scores - 0.7 * scores.max(axis=1, keepdims=True)).clip(1e-9) * around
    return weights @ HEIGHTS / weights.sum(axis=1)


def _gap(
    profiles: np.ndarray, envelope: Envelope, outer: np.ndarray, csf: float
) -> np.ndarray:
    """Find where CSF gives way to darker bone, in an image that shows the difference."""
    usual = _usual_gap(envelope, outer)
    smooth = envelope.smoothed(profiles)
    within = (HEIGHTS > 0) & (outer[:, None] > HEIGHTS)
    bone = np.quantile(
        np.where(within, smooth, np.inf).min(axis=1)[envelope.vault], 0.1
    )
    gap = usual
    if csf > 2 * bone and csf > 0.1:
        dark = within & (smooth < (csf + bone) / 2)
        fall = HEIGHTS[dark.argmax(axis=1)] - STEP / 2 - _DURA
        # A fall that leaves no room for both tables is the outer one, past dim marrow.
        gap = np.where(
            dark.any(axis=1) & (fall < outer - _TABLES) & envelope.vault, fall, usual
        )
    excess = np.median((outer - gap)[envelope.vault]) - _THICKEST_VAULT
    gap = gap + max(excess, 0) * envelope.vault
    # On top of the head there is no sinus or ridge to make the bone any thicker.
    on_top = envelope.normals[:, 2] > 0.7
    return envelope.smoothed(np.maximum(gap, (outer - _THICKEST_VAULT) * on_top))


def _even_fluid(
    image: np.ndarray, envelope: Envelope, csf: float
) -> tuple[np.ndarray, np.ndarray]:
    """Measure the layer that starts at the brain and keeps the brightness of CSF.

    It ends at darker bone or, where bone is just as dark, one table short of the brighter
    marrow or scalp. Also return how far the second holds, from 0 to 1.
    """
    profiles = envelope.profiles(blurred(image, 0.5 / envelope.voxel))
    dark, bright = profiles < csf - _DARKER, profiles > csf + _BRIGHTER
    ended = (HEIGHTS > 0) & dark | (HEIGHTS > 1.5) & bright
    last = (ended | (HEIGHTS[-1] == HEIGHTS)).argmax(axis=1)
    at_bone = dark[np.arange(len(last)), last]
    # Where most rays end at dark bone, those that end bright have met dura or a vessel.
    blind = (1 - 2 * envelope.smoothed(1.0 * at_bone, 20)).clip(0)
    ends = HEIGHTS[last] - np.where(at_bone, _DURA, blind * _TABLES / 2)
    reached = envelope.smoothed(np.float32(1) * (ends[:, None] >= HEIGHTS), 6) > _AGREED
    return envelope.smoothed(HEIGHTS[0] + STEP * (reached.sum(axis=1) - 0.5)), blind


def trace_skull(
    image: np.ndarray, envelope: Envelope, skin: np.ndarray, csf: float, cut: np.ndarray
) -> Skull:
    """Read the skull from a flattened image, in which CSF has the level ``csf``.

    On the rays that are ``cut``, the image lacks the outer part of the head.
    """
    profiles = envelope.profiles(image)
    level = _scalp_level(profiles, envelope, skin)
    shares = profiles / (_MUSCLE * level[:, None])
    fluid, blind = _even_fluid(image, envelope, csf if csf > 0 else np.inf)
    # A layer of a voxel or so is only the blur of the brain's edge.
    fluid *= (fluid - 1).clip(0, 1) * ~cut
    scores = envelope.smoothed(_rises(shares, skin, fluid, level < _SUPPRESSED))
    trust = ((scores.max(axis=1) - _FAINT) / (_CLEAR - _FAINT)).clip(0, 1) * ~cut
    # Across a small blind spot the neighbours know better than the usual thickness.
    usual = fluid + usual_skull(envelope, skin - fluid).outer
    found = np.where(trust > 0, _peak(scores), usual)
    around = envelope.filled_in(found, trust + 0.01, 4)
    outer = envelope.smoothed(trust * found + (1 - trust) * around)
    bone = THINNEST_BONE + blind * (_TABLES - THINNEST_BONE)
    fluid = np.where(envelope.vault, np.minimum(fluid, outer - bone), fluid)
    inner = np.maximum(_gap(profiles, envelope, outer, csf), fluid)
    return Skull(inner, np.maximum(outer, fluid + bone), trust > 0)


def find_cavities(
    image: np.ndarray, envelope: Envelope, head: np.ndarray, csf: float
) -> np.ndarray:
    """Mark the sinuses, mastoids and dense bone of the base. They all nearly insulate.

    They are darker than the eyes, which are like CSF.
    """
    voxel, found = envelope.voxel, np.zeros_like(head)
    low = np.s_[:, :, : round(np.median(envelope.points[:, 2]) / voxel)]
    dark = ndimage.gaussian_filter(image[low], 1.5 / voxel, truncate=2) < _DARK * csf
    dark &= eroded(head[low], (THINNEST_SCALP + 2) / voxel)
    dark &= dilated(envelope.mask[low], _DEEPEST / voxel)
    found[low] = opened(dark, THINNEST_BONE / voxel)
    return found
