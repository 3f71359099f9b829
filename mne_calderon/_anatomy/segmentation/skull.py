"""The two surfaces of the skull, found together under the skin.

From the skin inwards a T1 shows fat, the galea or muscle, the dark outer table, marrow of
any brightness, the dark inner table, the dura, CSF and the brain. Each height on each ray
gets a cost as the outer skull and as the inner, and each thickness of bone gets one too.
A cost of 1 is about the evidence of a clear edge between bone and scalp.

Figures without a source are guesses from textbook anatomy and from looking at images.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from ..._adapter.model.growth import ADULTS_COVER, Cover
from ..._core.runtime.threads import fill_in_parts, in_background
from ..images.contrast import Contrast
from ..images.sampling import blurred
from ..images.voxels import dilated, eroded, opened
from .envelope import HEIGHTS, RAYS_PER_TASK, STEP, Envelope
from .surfaces import Sheets, coupled_surfaces

# The brain lies close against the sides of the skull. Towards the vertex the subarachnoid
# space widens, to these shares of the room under the outer skull.
_GAP_AT_SIDES, _GAP_AT_VERTEX = 0.1, 0.35
# The fissures of the vault lie less deep than this under the brain's convex hull.
_WIDEST_HOLLOW = 6.0
#: The temporal squama and a child's scalp are about this thin.
THINNEST_BONE, THINNEST_SCALP = 2.0, 3.0
#: An adult has more than this from the brain to the skin, in the median over the vault.
LEAST_ADULT_COVER = 10.0
# An adult's vault is mostly thicker than the first at the sides, and between the next two on
# top. No bone with its sinus is thicker than the last.
_THIN_AT_SIDES, _THIN_ON_TOP, _THICK_ON_TOP, _THICKEST_BONE = 4.5, 6.5, 7.5, 20.0
# Between people, the thickness of the vault varies by about this.
_SPREAD = 1.5
# Marrow lies between the tables over at most the first. The inner table lies at most the
# second under the fat, unless there is muscle between them.
_MARROW, _DEEPEST_TABLE = 8.0, 12.0
# Skin and fat together are about this thick, and the temporal muscle is at most this.
_SKIN_AND_FAT, _MUSCLE = 6.0, 20.0
# Between the fat and the bone lie the galea and the periosteum, and the thin muscles of the
# forehead and the occiput. With the blur of the fat's edge, they are between these.
_THINNEST_GALEA, _THICKEST_GALEA = 1.5, 4.5
# As shares of white matter's brightness: muscle or galea, and the dimmest and the usual
# scalp whose fat is not suppressed.
_MUSCLE_LEVEL, _SUPPRESSED, _FAT_LEVEL = 0.65, 0.65, 1.0
# The fat ends where the brightness falls under this share of its peak.
_FAT_EDGE = 0.7
# Added to a brightness before its logarithm, so that noise in dark bone makes no edge.
_NOISE_FLOOR = 0.25
# An edge under this is no evidence of the outer skull.
_FAINT = 0.15
# As shares of white matter's level: a step in brightness that noise can make, and a clear one.
_LEAST_STEP, _CLEAR_STEP = 0.05, 0.15
# Costs for each mm, from the surest evidence to the weakest. Fat, marrow or brain on the
# wrong side of a surface:
_WRONG_TISSUE = 0.3
# What is darker than CSF within the skull. Dim marrow can look like CSF, so it costs only
# half as much to take what has CSF's level for bone:
_WRONG_SHADE = 0.16
# Bone that is thicker or thinner than in most people:
_UNLIKELY = 0.12
# A departure from the usual share of the room, which decides where nothing else does:
_UNUSUAL = 0.03
# Air and dense bone are under this share of CSF's level. Those farther from the brain
# than this shape no potential on the scalp.
_DARK, _DEEPEST = 0.7, 25.0


class Skull(NamedTuple):
    """Heights of the inner and outer skull, and where the image showed the outer."""

    inner: np.ndarray
    outer: np.ndarray
    seen: np.ndarray


class _Fat(NamedTuple):
    """The heights of the outer and the inner edge of the scalp's fat, on each ray.

    ``level`` is the brightness of the scalp nearby, up to white matter's. ``trust`` runs
    from 0, where the fat is suppressed or has no inner edge, to 1.
    """

    top: np.ndarray
    edge: np.ndarray
    level: np.ndarray
    trust: np.ndarray


def _ramp(values: np.ndarray | float, low: float, high: float) -> np.ndarray:
    """Rise from 0 at ``low`` to 1 at ``high``."""
    return np.clip((values - low) / (high - low), 0, 1)


def usual_skull(
    envelope: Envelope, skin: np.ndarray, cover: Cover = ADULTS_COVER
) -> Skull:
    """Share out the room under the skin. Deep in the head, bone has its usual size."""
    room = envelope.smoothed(skin, 2).clip(0, sum(cover))
    outer = room * (cover.csf + cover.bone) / sum(cover)
    upwards = envelope.facing[:, 2].clip(0) ** 2
    share = _GAP_AT_SIDES + (_GAP_AT_VERTEX - _GAP_AT_SIDES) * upwards
    return Skull(share * outer, outer, np.zeros(len(skin), bool))


def smooth_skull(envelope: Envelope, skin: np.ndarray, cover: Cover) -> Skull:
    """Place a skull that no image shows. A vault is convex, and follows no gyrus or fissure."""
    planes = ConvexHull(envelope.points).equations.astype(np.float32)
    points = np.c_[envelope.points, np.ones(len(skin))].astype(np.float32)
    depths = fill_in_parts(
        np.empty(len(skin), np.float32),
        lambda part: -(points[part] @ planes.T).max(axis=1),
        RAYS_PER_TASK // 4,
    )
    # The base does follow the brain, over the orbits and the petrous bones.
    hull = _ramp(envelope.facing[:, 2], -0.6, -0.2) * depths.clip(0, _WIDEST_HOLLOW)
    inner, outer, seen = usual_skull(envelope, skin - hull, cover)
    return Skull(inner + hull, outer + hull, seen)


def _over_muscle(envelope: Envelope) -> np.ndarray:
    """Return from 0 to 1 how far each ray is below the temporal and the nuchal lines.

    The temporal muscle thins out where the side of the head faces about 35° upwards. At the
    forehead and the occiput, thick muscle begins only where the head faces downwards.
    """
    sideways, _, upwards = envelope.facing.T
    line = 0.6 * _ramp(abs(sideways), 0.3, 0.7)
    return _ramp(line - upwards, 0, 0.4)


def _last_height(marked: np.ndarray) -> np.ndarray:
    """Return the greatest height that is marked on each ray."""
    return np.where(marked, HEIGHTS, HEIGHTS[0]).max(axis=1)


def _find_fat(profiles: np.ndarray, envelope: Envelope, skin: np.ndarray) -> _Fat:
    """Take the outermost bright layer under the skin, since marrow may be as bright."""
    depths = skin[:, None] - HEIGHTS
    reach = np.maximum(skin / 2, _SKIN_AND_FAT)
    in_scalp = (depths > 0) & (depths < reach[:, None])
    peak = (profiles * in_scalp).max(axis=1)
    is_bright = profiles >= _FAT_EDGE * peak[:, None]
    top = _last_height(is_bright & in_scalp)
    edge = _last_height(~is_bright & (top[:, None] > HEIGHTS)) + STEP / 2
    # Coils favour the surface, so levels are measured against the scalp nearby.
    level = envelope.smoothed(peak, 20).clip(0.4, _FAT_LEVEL)
    # Suppressed fat is a trough like bone, in about the outer third of the head's cover.
    suppressed = skin - np.minimum(skin / 3, _SKIN_AND_FAT)
    top = np.where(level < _SUPPRESSED, np.minimum(suppressed, top), top)
    # Blur may join the fat to the marrow or the brain, and then it has no edge.
    deepest = skin - reach - _SKIN_AND_FAT
    trust = _ramp(level, _SUPPRESSED, _FAT_LEVEL) * (edge > deepest)
    return _Fat(top, np.maximum(edge, deepest), level, trust)


def _outer_edges(profiles: np.ndarray, fat: _Fat) -> np.ndarray:
    """Score each height by how much darker it is just below than in all the next 8 mm.

    So the rise into the marrow counts little wherever the outer table shows.
    """
    # The bone ends at the rise into the muscle or the galea. That into the fat must not score.
    shares = np.minimum(profiles / fat.level[:, None], _MUSCLE_LEVEL)
    logs = np.log(shares + _NOISE_FLOOR)
    # The skin's fading into the air is no trough.
    in_skin = fat.top[:, None] < HEIGHTS
    size, half = round(_MARROW / STEP), round(1 / STEP)
    above = ndimage.minimum_filter1d(
        np.where(in_skin, np.inf, logs), size, origin=-(size // 2)
    )
    above = np.minimum(above, logs)
    edges = np.zeros_like(logs)
    edges[:, half:-half] = above[:, 2 * half :] - logs[:, : -2 * half]
    return edges.clip(0) * ~in_skin


def _centred(edges: np.ndarray, voxel: float, next_to_fat: np.ndarray) -> np.ndarray:
    """Move edges outwards, since a logarithm rises most on the dark side of a blurred step.

    That is one step for voxels of 2 mm, and too little to tell for those of 1 mm. Next to
    bright fat, its own blur makes up for it.
    """
    share = (_ramp(voxel, 1, 2) * (1 - next_to_fat))[:, None]
    return (1 - share) * edges + share * np.roll(edges, 1, axis=1)


def _galea_costs(fat: _Fat, muscle: np.ndarray) -> np.ndarray:
    """Tie the outer skull to the fat. Without muscle, what is thick and grey is marrow.

    A thick galea shows its own edge, so where there is none a thin one is likelier.
    """
    galea, no_muscle = fat.edge[:, None] - HEIGHTS, 1 - muscle[:, None]
    too_thin = (_THINNEST_GALEA - galea).clip(0)
    too_thick = (galea - (_THICKEST_GALEA + muscle * _MUSCLE)[:, None]).clip(0)
    costs = _WRONG_TISSUE * (too_thin + no_muscle * too_thick)
    costs += _UNLIKELY / 2 * no_muscle * (galea - _THINNEST_GALEA).clip(0)
    return fat.trust[:, None] * costs


def _maybe_marrow(
    profiles: np.ndarray, fat: _Fat, cover: float, contrast: Contrast
) -> np.ndarray:
    """Return from 0 to 1 how far each height may be marrow that looks like cortex.

    Large voxels blur thin tables away. Where the room of an adult's skull under the fat
    then holds no dark bone, its brightness is no evidence of brain. A child's cortex does
    lie there, and ``cover``, the usual distance from brain to skin, tells the two apart.
    """
    depths = fat.edge[:, None] - HEIGHTS
    in_room = (depths > 0) & (depths < _THINNEST_GALEA + ADULTS_COVER.bone)
    trough = np.where(in_room, profiles, 1).min(axis=1)
    lacks_bone = _ramp(trough, contrast.csf, (contrast.csf + contrast.grey) / 2)
    is_adult = _ramp(cover, LEAST_ADULT_COVER, LEAST_ADULT_COVER + _SPREAD)
    return is_adult * in_room * (fat.trust * lacks_bone)[:, None]


def _cavity_costs(
    profiles: np.ndarray,
    envelope: Envelope,
    fat: _Fat,
    cover: float,
    contrast: Contrast,
) -> np.ndarray:
    """Return the cost of each mm of each ray, if it lay within the inner skull.

    Outwards, white matter, cortex and CSF only get darker. What is darker than CSF is
    bone, and what follows a trough is dura, marrow or scalp, even if it was taken for brain.
    """
    # A trough that is deeper than the skull can be is a sulcus.
    start = np.where(envelope.vault, np.minimum(fat.edge - _DEEPEST_TABLE, 0), 0)
    is_deep = start[:, None] > HEIGHTS
    darkest = np.minimum.accumulate(np.where(is_deep, np.inf, profiles), axis=1)
    after_trough = darkest < contrast.grey + _LEAST_STEP
    rise = np.maximum.accumulate(np.where(after_trough, profiles - darkest, 0), axis=1)
    beyond = _ramp(rise, _LEAST_STEP, _CLEAR_STEP)

    in_cover = (HEIGHTS > 0) & (fat.top[:, None] > HEIGHTS)
    troughs = np.where(in_cover, profiles, 1).min(axis=1)
    bone = np.quantile(troughs[envelope.vault], 0.1)
    difference = max(contrast.csf - bone, 1e-3)
    as_bone = _ramp(contrast.csf - darkest, 0, difference)
    shade = as_bone - (1 - as_bone) / 2
    shade *= _WRONG_SHADE * _ramp(difference, 0, _CLEAR_STEP)

    as_brain = _ramp(darkest, contrast.csf, contrast.grey) * (HEIGHTS < 0)
    within = (1 - as_brain) * shade - as_brain * _WRONG_TISSUE
    within *= 1 - _maybe_marrow(profiles, fat, cover, contrast)
    # Over the brain, a bright layer may also be a vein or a sinus within the skull.
    after = np.where(HEIGHTS < 0, _WRONG_TISSUE, _WRONG_SHADE)
    return (1 - beyond) * within + beyond * after


def _thickness_costs(envelope: Envelope, thicknesses: np.ndarray) -> np.ndarray:
    """Bone is thin at the temples, and thick only low down, at sinuses and ridges."""
    upwards = envelope.facing[:, 2, None]
    thin = _THIN_AT_SIDES + (_THIN_ON_TOP - _THIN_AT_SIDES) * _ramp(upwards, 0.2, 0.7)
    too_thick = _ramp(upwards, -0.5, 0.7) * (thicknesses - _THICK_ON_TOP).clip(0)
    # The cost sets in gently, so that clear evidence of a thinner skull prevails.
    too_thin = np.hypot((thin - thicknesses).clip(0), _SPREAD) - _SPREAD
    return _UNLIKELY * (too_thin + too_thick)


def trace_skull(
    image: np.ndarray,
    envelope: Envelope,
    skin: np.ndarray,
    contrast: Contrast,
    cut: np.ndarray,
) -> Skull:
    """Read the skull from a bias-corrected image.

    On the rays that are ``cut``, the image lacks the outer part of the head.
    """
    sheets, usual = Sheets(envelope, skin), usual_skull(envelope, skin)
    profiles = sheets.smoothed_profiles(envelope.profiles(image).clip(0))
    fat, muscle = _find_fat(profiles, envelope, skin), _over_muscle(envelope)
    fat.trust[cut | ~envelope.vault] = 0

    def cost_outer() -> tuple[np.ndarray, np.ndarray]:
        edges = _outer_edges(profiles, fat) * ~cut[:, None]
        edges = _centred(edges, envelope.voxel, fat.trust * (1 - muscle))
        edges = sheets.smoothed_profiles(edges)
        costs = sheets.smoothed_profiles(_galea_costs(fat, muscle)) - edges
        costs += _WRONG_TISSUE * (HEIGHTS - (skin - THINNEST_SCALP)[:, None]).clip(0)
        return costs + _UNUSUAL / 2 * np.hypot(HEIGHTS - usual.outer[:, None], 1), edges

    with in_background(cost_outer) as result:
        cover = float(np.median(skin[envelope.vault]))
        cavity = _cavity_costs(profiles, envelope, fat, cover, contrast)
        cavity[cut] = -_WRONG_TISSUE * (HEIGHTS < 0)
        inner_costs = STEP * (np.cumsum(cavity, axis=1) - cavity / 2)
        inner_costs += _UNUSUAL * np.hypot(HEIGHTS - usual.inner[:, None], 1)
        outer_costs, edges = result()

    thicknesses = np.arange(THINNEST_BONE, _THICKEST_BONE + STEP, STEP)
    inner, outer = coupled_surfaces(
        sheets,
        inner_costs,
        outer_costs,
        thicknesses,
        _thickness_costs(envelope, thicknesses),
    )
    at_outer = abs(HEIGHTS - outer[:, None]) <= 1.5
    at_edge = (edges * at_outer).max(axis=1) > _FAINT
    at_fat = (fat.trust > 0.5) & (abs(fat.edge - outer) <= _THICKEST_GALEA)
    return Skull(inner, outer, at_edge | at_fat)


def find_sinuses(
    image: np.ndarray, envelope: Envelope, head: np.ndarray, csf: float
) -> np.ndarray:
    """Mark the sinuses, mastoids and dense bone of the base. They all nearly insulate.

    They are darker than the eyes, which are like CSF.
    """
    voxel, found = envelope.voxel, np.zeros_like(head)
    low = np.s_[:, :, : round(np.median(envelope.points[:, 2]) / voxel)]
    dark = blurred(image[low], 1.5 / voxel, reach=2) < _DARK * csf
    dark &= eroded(head[low], (THINNEST_SCALP + 2) / voxel)
    dark &= dilated(envelope.mask[low], _DEEPEST / voxel)
    found[low] = opened(dark, THINNEST_BONE / voxel)
    return found
