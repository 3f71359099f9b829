"""Where labels lay bare what a real head covers: bone on the skin, and brain without bone.

What lies at the edge of the image was cut by it, and is never blamed.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow
from scipy.spatial import KDTree

from ..._core.geometry.head import AIR, BRAIN, Role
from ..._core.geometry.topology import split_by_label
from ..images.volume import Volume

_Roles = Sequence[Role | None]
# Partial volume of skin and air is as dark as bone, over a voxel or two, as in SPM's maps.
_RIM = 3e-3
# The next two distances and those of the base are guesses from adult anatomy. The tests
# try them on Colin27, the New York Head and SPM's maps.
# CSF this close to the brain is within the skull. The eyes, often labelled CSF, are not.
_FLUID = 0.012
# Scalp and bone together are thinner than this over the vault. Every opening of the
# base, the orbit's included, is farther than this from the skin.
_VAULT = 0.025
# Soft tissue conducts about 40 times as well as bone, and an electrode at a distance d
# draws on about 2π d² of skull. So a hole's area over d² adds a tenth to what it reads
# at the first of these, and doubles it at the second.
_NOTICEABLE, _DOMINANT = 0.015, 0.15
# The base of the skull, which has real openings, lies under muscle that is thicker than
# this, and beside the lowest third of the brain.
_BASE_DEPTH, _BASE_SHARE = 0.012, 1 / 3


class Spot(NamedTuple):
    """A place in metres, an area in m², and how far that place is under the skin."""

    position: np.ndarray
    area: float
    depth: float = 0.0

    @property
    def effect(self) -> float:
        """A measure of what a hole here adds to the potential on the skin."""
        return self.area / self.depth**2


def _with_role(volume: Volume, roles: _Roles, *wanted: Role) -> np.ndarray:
    """Mark the voxels of some roles. Air, whose label is -1, takes the last entry."""
    return np.array([role in wanted for role in (*roles, None)])[volume.labels]


def _spread(seeds: np.ndarray, through: np.ndarray | None, steps: float) -> np.ndarray:
    """Grow a mask from face to face, as current passes between voxels."""
    return ndimage.binary_dilation(seeds, iterations=max(round(steps), 1), mask=through)


def _outer_air(volume: Volume) -> np.ndarray:
    """Mark the air with a free view in three directions, which no sinus or canal has.

    Under the head there is none, since a neck would be there.
    """
    air = volume.labels == AIR
    views = np.zeros(air.shape, np.uint8)
    for axis, way in product(range(3), (1, -1)):
        lines, counts = (np.moveaxis(a, axis, 0)[::way] for a in (air, views))
        counts += np.logical_and.accumulate(lines)
    (i, j, k), up = np.indices(air.shape, sparse=True), volume.affine[2]
    heights = i * up[0] + j * up[1] + k * up[2]
    return (views >= 3) & (heights > heights[~air].min() + _RIM)


def _minimum_cut(
    corridor: np.ndarray, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Cut the fewest faces that part ``start`` from ``end``, and mark the side of ``end``.

    Of equal cuts, this is the one nearest to ``end``.
    """
    nodes = np.full(corridor.shape, -1, np.int32)
    nodes[corridor] = np.arange(2, 2 + corridor.sum())
    nodes[start], nodes[corridor & end] = 0, 1
    links = []
    for axis in range(3):
        lines = np.moveaxis(nodes, axis, 0)
        joined = (lines[1:] != lines[:-1]) & (lines[1:] >= 0) & (lines[:-1] >= 0)
        links.append([lines[1:][joined], lines[:-1][joined]])
    a, b = np.hstack(links)
    size = 2 + int(corridor.sum())
    faces = sparse.csr_matrix((np.ones(len(a), np.int32), (a, b)), (size, size))
    faces += faces.T
    spare = faces - maximum_flow(faces, 1, 0).flow
    spare.eliminate_zeros()
    return np.isin(nodes, breadth_first_order(spare, 1, return_predecessors=False))


def _contacts(volume: Volume, first: np.ndarray, second: np.ndarray) -> list[Spot]:
    """Return each piece of the border between two masks, the largest first."""
    steps = volume.affine[:3, :3]
    faces = np.zeros((3, *first.shape), np.uint8)
    for axis in range(3):
        own, other = np.moveaxis(first, axis, 0), np.moveaxis(second, axis, 0)
        counts = np.moveaxis(faces[axis], axis, 0)
        counts[1:] += own[1:] & other[:-1]
        counts[:-1] += own[:-1] & other[1:]
    sizes = np.linalg.norm(np.cross(steps.T[[1, 2, 0]], steps.T[[2, 0, 1]]), axis=1)
    voxels = np.argwhere(border := faces.any(axis=0))
    pieces = ndimage.label(border, np.ones((3, 3, 3)))[0][border]
    points, areas, spots = volume.places(voxels), faces[:, border].T * sizes, []
    for members in split_by_label(np.arange(len(voxels)), pieces):
        centroid = points[members].mean(axis=0)
        from_centroid = np.linalg.norm(points[members] - centroid, axis=1)
        # The steps of a slanted border are its shadows along the three axes.
        area = float(np.linalg.norm(areas[members].sum(axis=0)))
        spots.append(Spot(points[members[from_centroid.argmin()]], area))
    return sorted(spots, key=lambda spot: -spot.area)


def mend_rim(volume: Volume, roles: _Roles) -> float:
    """Turn thin bone that lies on the scalp into scalp, and return its volume.

    A skull that comes to the surface goes on in depth or rests on the brain, and stays.
    """
    bone, scalp = (_with_role(volume, roles, role) for role in (Role.BONE, Role.SCALP))
    air, steps = _outer_air(volume), _RIM / volume.voxel
    if not scalp.any() or not (_spread(air, bone, 1) & bone).any():
        return 0.0
    shallow = _spread(air, None, steps) & bone
    under = _with_role(volume, roles, *BRAIN, Role.CSF, Role.INTRACRANIAL)
    deep_bone = bone & ~shallow
    rim = shallow & ~_spread(deep_bone | under, bone, 2 * steps)
    rim &= _spread(air, rim, 2 * steps) & _spread(scalp, rim, 2 * steps)
    volume.labels[rim] = np.bincount(volume.labels[scalp]).argmax()
    return float(rim.sum() * volume.voxel**3)


def find_air_on_brain(volume: Volume, roles: _Roles) -> list[Spot]:
    """Find where the brain meets air, in a head that has a skull."""
    if not _with_role(volume, roles, Role.BONE).any():
        return []
    return _contacts(volume, _with_role(volume, roles, *BRAIN), volume.labels == AIR)


def find_holes(volume: Volume, roles: _Roles) -> tuple[list[Spot], list[Spot]]:
    """Find short ways from the brain to the skin that pass no bone, the worst first.

    Return those that matter on the scalp, and the others.
    """
    bone, brain = (
        _with_role(volume, roles, Role.BONE),
        _with_role(volume, roles, *BRAIN),
    )
    if not (bone.any() and brain.any()):
        return [], []
    within = _spread(brain, _with_role(volume, roles, Role.CSF), _FLUID / volume.voxel)
    soft = (volume.labels != AIR) & ~bone & ~within
    skin = _spread(_outer_air(volume), soft, 1) & soft
    shallow = _spread(skin, soft, _VAULT / volume.voxel)
    corridor = shallow & _spread(within, shallow, _VAULT / volume.voxel)
    if not (corridor & skin).any():
        return [], []
    # The longest ways end in a tip at the skin, which must not pass for the narrowest place.
    corridor |= _spread(corridor & skin, shallow, _BASE_DEPTH / volume.voxel)
    outside = _minimum_cut(corridor, within, skin)
    spots = _contacts(volume, (within | corridor) & ~outside, outside)
    tree = KDTree(volume.places(np.argwhere(skin)))
    floor = np.quantile(volume.places(np.argwhere(brain))[:, 2], _BASE_SHARE)
    holes, openings = list[Spot](), list[Spot]()
    for spot in spots:
        spot = spot._replace(depth=max(tree.query(spot.position)[0], volume.voxel))
        in_base = spot.position[2] < floor and spot.depth > _BASE_DEPTH
        matters = spot.effect > (_DOMINANT if in_base else _NOTICEABLE)
        (holes if matters else openings).append(spot)
    return sorted(holes, key=lambda spot: -spot.effect), openings
