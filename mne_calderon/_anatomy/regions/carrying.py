"""Carry an atlas onto a subject's cortex, and into its voxels."""

from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from scipy.spatial import KDTree

from ..._core.geometry.mesh import unit
from ..folders.subject import Subject
from ..images.reading import Header, open_image, read_image
from ..images.voxels import distinct_values
from ..labels.from_t1 import MM
from ..registration.scan import mapped
from .atlases import (
    HEMISPHERES,
    Parcels,
    RegionGrid,
    SurfaceAtlas,
    VolumeAtlas,
    fsaverage_sphere,
    whole_numbers,
)
from .mni import MniMap

#: On each side, FreeSurfer's number for an atlas's first entry, which in aparc is "unknown".
FIRST_PARCEL = dict(lh=1000, rh=2000)
# Its label for the cortex as a whole.
_CORTEX = dict(lh=3, rh=42)
_SURFACES = "white", "pial", "sphere.reg"
# Grey matter farther than this from every parcel is not cortex, but the rim of a deep
# structure. It is half the distance between two sulci, which the template's folds may miss.
_FROM_CORTEX = 8.0
# A vertex takes the nearest region of a volume within the thickness of the cortex.
_THICKNESS = 3.0
# No warp moves a point of the brain farther than this from where its affine part puts it.
_LARGEST_SHIFT = 15.0


class Hemisphere(NamedTuple):
    """The vertices of a subject's surfaces, and their directions on fsaverage's sphere."""

    white: np.ndarray
    pial: np.ndarray
    sphere: np.ndarray


#: Both hemispheres.
Cortex = dict[str, Hemisphere]


def lacking_surface(folder: Path) -> Path | None:
    """Name a file that ``read_cortex`` needs, if there is one that is absent."""
    paths = (folder / "surf" / ".".join(x) for x in product(HEMISPHERES, _SURFACES))
    return next((path for path in paths if not path.is_file()), None)


def read_cortex(folder: Path) -> Cortex:
    """Read a subject's surfaces, at whatever resolution they have."""
    cortex = {}
    for side in HEMISPHERES:
        paths = [folder / "surf" / f"{side}.{name}" for name in _SURFACES]
        white, pial, sphere = (mne.read_surface(x, verbose="error")[0] for x in paths)
        if not len(white) == len(pial) == len(sphere):
            raise ValueError(
                f"{paths[0]}, {paths[1].name} and {paths[2].name} differ in their number of "
                "vertices, so they are not of one cortex. Make the subject again."
            )
        cortex[side] = Hemisphere(white, pial, unit(sphere))
    return cortex


def read_grid(labels: Path | Header, subject: Subject) -> RegionGrid:
    """Read a volume of a subject, in its surface RAS."""
    header = open_image(labels, labels.name) if isinstance(labels, Path) else labels
    assert subject.frame is not None
    image = read_image(header, subject.frame)
    return RegionGrid(whole_numbers(image.data), MM @ image.affine)


def onto_cortex(atlas: SurfaceAtlas, cortex: Cortex) -> SurfaceAtlas:
    """Give each vertex the parcel of the nearest one on fsaverage's sphere."""
    carried = {}
    for side, parcels in atlas.items():
        sphere = fsaverage_sphere(len(parcels.indices)).vertices
        nearest = KDTree(sphere).query(cortex[side].sphere)[1]
        carried[side] = parcels._replace(indices=parcels.indices[nearest])
    return carried


def _nearest_vertices(tree: KDTree, places: np.ndarray) -> np.ndarray:
    return tree.query(places, distance_upper_bound=_FROM_CORTEX)[1]


def into_cortical_voxels(
    atlas: SurfaceAtlas, cortex: Cortex, aseg: RegionGrid, firsts: dict[str, int]
) -> RegionGrid:
    """Give the cortex of an aseg the number ``firsts[side] + index`` of the nearest parcel.

    Where there is none, it gets the label of the cortex as a whole.
    """
    largest = max(firsts[side] + len(atlas[side].names) for side in cortex)
    fits = np.int16 if largest <= np.iinfo(np.int16).max else np.int32
    numbers = aseg.numbers.astype(np.promote_types(aseg.numbers.dtype, fits))
    for side, (white, pial, _) in cortex.items():
        indices, whole, first = atlas[side].indices, _CORTEX[side], FIRST_PARCEL[side]
        is_cortex = aseg.numbers == whole
        if aseg.numbers.max() >= first:
            is_cortex |= (aseg.numbers >= first) & (aseg.numbers < first + 1000)
        tree = KDTree(np.r_[white, (white + pial) / 2, pial], balanced_tree=False)
        found = np.where(indices < 0, whole, firsts[side] + indices)
        nearest = aseg.at_places(is_cortex, partial(_nearest_vertices, tree))
        numbers[is_cortex] = np.r_[found, found, found, whole][nearest]
    return aseg._replace(numbers=numbers)


def into_voxels(atlas: RegionGrid, mni: MniMap, like: RegionGrid) -> RegionGrid:
    """Sample regions in MNI space on a subject's grid."""
    to_indices = np.linalg.inv(like.affine) @ mni.warp.affine
    reached = mapped(to_indices, atlas.places(atlas.numbers != 0))
    margin = _LARGEST_SHIFT / np.linalg.norm(like.affine[:3, :3], axis=0)
    low = (reached.min(axis=0) - margin).astype(int).clip(0)
    high = (reached.max(axis=0) + margin).astype(int).clip(0)
    in_box = np.zeros(like.numbers.shape, bool)
    in_box[tuple(map(slice, low, high + 1))] = True
    numbers = np.zeros(in_box.shape, np.int32)
    numbers[in_box] = like.at_places(in_box, lambda at: atlas.at(mni.to_mni(at)))
    return like._replace(numbers=numbers)


def sample_cortex(
    atlas: VolumeAtlas, mni: MniMap, cortex: Cortex, colours: np.ndarray
) -> SurfaceAtlas:
    """Give each vertex the nearest region on its own side of the midline."""
    numbers, affine = atlas.grid
    x = sum(map(np.multiply, affine[0], np.ogrid[tuple(map(slice, numbers.shape))]))
    known, carried = np.array(list(atlas.names)), {}
    for (side, (white, pial, _)), sign in zip(cortex.items(), (-1, 1)):
        half = RegionGrid(np.where(sign * (x + affine[0, 3]) >= 0, numbers, 0), affine)
        found = half.at(mni.to_mni((white + pial) / 2), _THICKNESS)
        present = np.isin(known, distinct_values(found))
        indices = np.where(found == 0, -1, np.searchsorted(known[present], found))
        names = [atlas.names[number] for number in known[present]]
        carried[side] = Parcels(indices, names, colours[present])
    return carried
