"""Grey and white matter from a T1, within the registered atlas or within a given mask.

The constants are guesses, from anatomy and from looking at images.
"""

import numpy as np

from ..._core.geometry.head import AIR
from ..._core.geometry.mesh import unit
from ..._core.runtime.threads import fill_in_parts
from ..images.sampling import amplified, blurred, where_below
from ..images.voxels import PLANES_PER_TASK, at_voxels, dilated, largest_piece, opened
from ..registration.atlas import FAT, LEVELS, Atlas
from ..registration.scan import Scan, mapped
from ..registration.warp import Warp, fit_warp
from .mixture import FLUID, GREY, OTHER, WHITE, Mixture, fit_mixture

IN_GREY, IN_WHITE = 0, 1
# The folds of a brain are its own, so inside it every tissue has at least this prior.
_LEAST_PRIOR = 0.15
# How far the outline of the warped atlas is from a brain's, and how far at most.
_MISFIT, _REACH = 1.5, 5.0
# Dura, vessels and nerves are thinner than twice this, and gyri are thicker.
_STRANDS = 2.0
# A trough is under this share of grey matter's level, and this much under what follows.
_TROUGH, _RISE = 0.9, 0.1
_VOXELS_PER_TASK = 50_000


def _inside(atlas: Atlas) -> Scan:
    """Return the chance that a place is in the brain."""
    return atlas.grey.holding(atlas.mask).smoothed(_MISFIT)


def _priors(atlas: Atlas, outline: Scan, places: np.ndarray) -> np.ndarray:
    grey, white, inside = (
        scan.at(places) for scan in (atlas.grey, atlas.white, outline)
    )
    grey = (1 - 3 * _LEAST_PRIOR) * grey + _LEAST_PRIOR * inside
    white = (1 - 3 * _LEAST_PRIOR) * white + _LEAST_PRIOR * inside
    other = (1 - inside) / 2 + 0.01
    fluid = (1 - grey - white - other).clip(_LEAST_PRIOR)
    return np.array([fluid, grey, white, other])


def _corrected(image: Scan, mixture: Mixture) -> np.ndarray:
    """Take the bias out."""
    shape = [n // 4 + 2 for n in image.values.shape]
    places = Scan(np.empty(shape), image.origin, 4 * image.voxel).places()
    gain = fill_in_parts(
        np.empty(shape),
        lambda part: mixture.gain_at(places[part].reshape(-1, 3)).reshape(
            -1, *shape[1:]
        ),
        PLANES_PER_TASK,
    )
    return amplified(image.values, gain, 4)


def bend_atlas(image: Scan, healthy: Scan, atlas: Atlas, affine: np.ndarray) -> Warp:
    """Give an image the atlas's levels, and warp the atlas onto it."""
    grid = atlas.picture
    places = grid.places(atlas.mask)
    within = mapped(affine, places)
    image = image.around(within, 3 * _REACH)
    used = healthy.at(within) > 0.5
    places, within = places[used], within[used]
    priors = _priors(atlas, _inside(atlas), places)
    mixture = fit_mixture(image.at(within), within, priors)
    corrected = _corrected(image, mixture)
    levelled = fill_in_parts(
        np.empty_like(corrected),
        lambda part: np.interp(corrected[part], mixture.levels, LEVELS),
        PLANES_PER_TASK,
    )
    # Over a child's thin skull, the fat of the scalp would pass for white matter.
    levelled[dilated(opened(corrected > FAT, 1), 2 / image.voxel)] = LEVELS[FLUID]
    nodes = mapped(affine, grid.places())
    seen = grid.holding(image.holding(levelled).halved().at(nodes))
    return fit_warp(seen, grid.holding(healthy.at(nodes)), atlas, affine)


def _beyond_a_trough(
    corrected: Scan, within: np.ndarray, outline: Scan, grey: float
) -> np.ndarray:
    """Mark what is near the outline and lies over something darker than cortex.

    Outwards, a brain only gets darker. This also holds at the base, where no skull is traced
    from the skin.
    """
    smooth = outline.smoothed(2 * _MISFIT)
    near = within & where_below(smooth.values, 2, within.shape, 0.9)
    slopes = [smooth.holding(slope) for slope in np.gradient(smooth.values)]

    def is_beyond(indices: np.ndarray) -> np.ndarray:
        places = corrected.placed(indices)
        inwards = unit(np.column_stack([slope.at(places) for slope in slopes]))
        *under, own, first, second = (
            corrected.at(places + depth * inwards) for depth in (3, 2, 1, 0, -1, -2)
        )
        lowest = np.min([*under, own], axis=0)
        over_trough = (lowest < _TROUGH * grey) & (own > lowest + _RISE)
        in_trough = (own < _TROUGH * grey) & (np.maximum(first, second) > own + _RISE)
        return over_trough | in_trough

    near[near] = at_voxels(near, is_beyond)
    return near


def _classified(
    image: Scan, region: np.ndarray, priors: np.ndarray, outline: Scan
) -> Scan:
    """Label a region, given a rough outline of the brain on every second voxel."""
    mixture = fit_mixture(image.values[region], image.places(region), priors)
    corrected = _corrected(image, mixture)
    classes, values = np.full(corrected.shape, OTHER, np.int8), corrected[region]
    classes[region] = fill_in_parts(
        np.empty(len(values), np.int8),
        lambda part: mixture.weigh(values[part], priors[:, part]).argmax(axis=0),
        _VOXELS_PER_TASK,
    )
    tissue = (classes == GREY) | (classes == WHITE)
    smooth = image.holding(corrected).smoothed(0.5)
    doubtful = _beyond_a_trough(smooth, tissue, outline, mixture.levels[GREY])
    core = largest_piece(opened(tissue & ~doubtful, _STRANDS / image.voxel))
    brain = tissue & dilated(core, 1.5 / image.voxel)
    labels = np.where(classes == WHITE, np.int8(IN_WHITE), np.int8(IN_GREY))
    return image.holding(np.where(brain, labels, np.int8(AIR)))


def label_by_atlas(image: Scan, atlas: Atlas, warp: Warp) -> Scan:
    """Label grey and white matter, and all else as -1."""
    image = image.around(mapped(warp.affine, atlas.grey.places(atlas.mask)), 3 * _REACH)
    nodes = Scan(image.values[::2, ::2, ::2], image.origin, 2 * image.voxel)
    mask, places = atlas.grey.holding(atlas.mask), nodes.places()
    outline = nodes.holding(
        fill_in_parts(
            np.empty(nodes.values.shape, np.float32),
            lambda part: mask.at(warp.to_atlas(places[part])),
            PLANES_PER_TASK,
        )
    )
    inside = where_below(-outline.values, 2, image.values.shape, -0.5)
    region, chance = dilated(inside, _REACH / image.voxel), _inside(atlas)
    priors = at_voxels(
        region, lambda at: _priors(atlas, chance, warp.to_atlas(image.placed(at)))
    )
    return _classified(image, region, priors, outline)


def label_in_mask(image: Scan, mask: np.ndarray) -> Scan:
    """Do the same within a mask, which may also hold CSF and some dura."""
    values = image.values[mask]
    nearby = blurred(image.values * mask, 20 / image.voxel)[mask]
    corrected = (
        values * blurred(mask, 20 / image.voxel)[mask] / np.maximum(nearby, 1e-9)
    )
    # About a seventh of such a mask is CSF, and a third is white matter.
    ranks = np.searchsorted(np.quantile(corrected, (0.15, 0.65)), corrected)
    priors = np.where(ranks == np.arange(4)[:, None], 0.6, 0.2).astype(np.float32)
    priors[OTHER] = 0.01
    outline = Scan(mask[::2, ::2, ::2], image.origin, 2 * image.voxel)
    return _classified(image, mask, priors, outline)
