"""Mesh a labelled volume: clean, extract, fair, thin and simplify."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mne.utils import logger
from scipy import ndimage

from ..._core.geometry.head import AIR, BRAIN, Role
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.queries import nearest
from ..._core.geometry.regions import BARRIER
from ..._core.geometry.topology import drop_unused
from ..._core.runtime.limits import require_memory
from ..._core.runtime.threads import fill_in_parts, in_background, progress_meter
from ..images.volume import Volume
from ..images.voxels import PLANES_PER_TASK, bounding_box, count_labels
from .cleaning import drop_islands, drop_loose_bodies, seal_leaks
from .fairing import fair
from .net import extract_net
from .simplify import simplify
from .thinning import thin

# An island is below both this volume, in m³, and this count of voxels. If the budget
# is too small for the pieces that remain, larger ones go. The volume is that of a ball
# 3 mm across, which is about one triangle of a default mesh.
_ISLAND_VOLUME, _ISLAND_VOXELS, _ISLAND_GROWTH = 15e-9, 120, (1, 8, 64)
# Surfaces stay this share of a voxel apart. It is a guess.
_GAP = 0.1
# An estimate of the peak memory of meshing, for each face between voxels.
_BYTES_PER_FACE = 1500
# Edges double in length at this distance from the brain. It is a guess.
_FALLOFF = 0.05
# Cortical sources lie half as far from the brain's surface as from the skull, or less. So
# the default mesh gives it half the area per triangle, whose cost grows with the fourth power.
_CORTICAL = 2.0**4


class Budget(NamedTuple):
    """The triangles to aim for, and the most that will do."""

    target: int
    limit: int

    @property
    def is_default(self) -> bool:
        """Whether the count was left to us. The caller's own is also the limit."""
        return self.target < self.limit


class Bath(NamedTuple):
    """A fluid around the tissues, and walls that no voxel of theirs comes near."""

    conductivity: float
    walls: Mesh


class Meshed(NamedTuple):
    """A mesh, the tissues behind and in front of each triangle, and what was changed.

    The volumes, in m³, are those of the voxels that went to another tissue, of the
    bodies apart from the head, and of the largest piece that counted as an island.
    ``offset`` is the root mean square of the distance that simplifying moved the surfaces.
    """

    mesh: Mesh
    sides: np.ndarray
    relabelled: float
    loose: float
    island: float
    offset: float


def least_gap(affine: np.ndarray) -> float:
    """Return the distance that surfaces keep from each other."""
    return _GAP * np.linalg.svd(affine[:3, :3], compute_uv=False).min()


def _cropped(volume: Volume) -> Volume:
    """Leave one layer of air around the tissue."""
    box = bounding_box(volume.labels != AIR)
    affine = volume.affine.copy()
    affine[:, 3] = affine @ [*(part.start - 1 for part in box), 1]
    return Volume(np.pad(volume.labels[box], 1, constant_values=AIR), affine)


def count_faces(volume: Volume) -> int:
    """Count the faces between voxels of different tissue."""
    labels = _cropped(volume).labels
    return sum(int(np.count_nonzero(np.diff(labels, axis=axis))) for axis in range(3))


def _falloff(mesh: Mesh, brain: Volume) -> np.ndarray:
    """Return the factor by which each vertex counts less, for being far from the brain."""
    if not brain.labels.any():
        return np.ones(mesh.n_vertices)
    steps, origin = brain.affine[:3, :3], brain.affine[:3, 3]
    distances = ndimage.distance_transform_edt(
        ~brain.labels, np.linalg.norm(steps, axis=0)
    )

    def factors(part: slice) -> np.ndarray:
        indices = np.linalg.inv(steps) @ (mesh.vertices[part] - origin).T
        away = ndimage.map_coordinates(distances, indices, order=1, mode="nearest")
        # The cost of a collapse grows with the eighth power of its edge.
        return (1 + (away / _FALLOFF) ** 2) ** 8

    return fill_in_parts(np.empty(mesh.n_vertices), factors, 30_000)


def _weights(
    mesh: Mesh, sides: np.ndarray, sigmas: np.ndarray, brain: Volume
) -> np.ndarray:
    """Weigh each vertex by the contrast across it, and by how near the brain it is."""

    def by_contrast() -> np.ndarray:
        behind, ahead = (sigmas[side] for side in sides.T)
        contrast = abs(behind - ahead) / np.maximum(behind + ahead, 1e-300)
        weights = np.zeros(mesh.n_vertices)
        for corners in mesh.triangles.T:
            np.maximum.at(weights, corners, (contrast + 0.1) ** 2)
        return weights

    with in_background(by_contrast) as weights:
        falloff = _falloff(mesh, brain)
    return weights() / falloff


def _offset(fine: Mesh, weights: np.ndarray, coarse: Mesh) -> float:
    sample = np.flatnonzero(np.isfinite(weights))[:: fine.n_vertices // 20_000 + 1]
    distances = nearest(coarse, fine.vertices[sample]).distances
    return float(np.sqrt(np.average(distances**2, weights=weights[sample])))


def mesh_volume(
    volume: Volume,
    roles: Sequence[Role | None],
    conductivity: np.ndarray,
    budget: Budget,
    bath: Bath | None = None,
) -> Meshed:
    """Return a sound mesh within the budget, or raise a ValueError.

    In air, only the largest body is kept. In a ``bath``, -1 stands for its fluid.
    """
    n_faces = count_faces(volume)
    require_memory(
        _BYTES_PER_FACE * n_faces,
        f"Meshing {n_faces:,} voxel faces between tissues",
        "Resample the image to larger voxels, or merge tissues.",
    )
    given, affine = _cropped(volume)
    walls = bath.walls if bath else Mesh(np.zeros((0, 3)), np.zeros((0, 3)))
    sigmas = np.r_[conductivity, bath.conductivity if bath else 0.0]
    # Where voxels meet diagonally, bone passes first, then air, then the best conductor.
    is_barrier = (sigmas < BARRIER) | [role == Role.BONE for role in (*roles, None)]
    tissues = np.lexsort((-sigmas, ~is_barrier))  # the tissue that has each rank
    n_barriers = int(is_barrier.sum())
    ranks = np.argsort(tissues).astype(np.uint8)
    ranked = fill_in_parts(
        np.empty(given.shape, np.uint8),
        lambda part: ranks[given[part]],
        PLANES_PER_TASK,
    )
    tissues[tissues == len(roles)] = AIR
    is_brain = np.array([role in BRAIN for role in (*roles, None)])
    brain = Volume(is_brain[given[::3, ::3, ::3]], affine * [3, 3, 3, 1])
    # No tissue may vanish for being small, so its islands are also measured against it.
    counts = count_labels(ranked, len(sigmas))
    gap, voxel_volume = least_gap(affine), abs(np.linalg.det(affine))
    target, limit = (count + walls.n_triangles for count in budget)
    logger.info(f"Meshing {n_faces:,} voxel faces into {budget.target:,} triangles")
    islands = min(_ISLAND_VOLUME, _ISLAND_VOXELS * voxel_volume) * np.array(
        _ISLAND_GROWTH
    )
    for attempt, island in enumerate(islands, 1):
        with progress_meter("Meshing" if attempt == 1 else "Meshing again") as advance:
            labels = ranked.copy()
            drop_islands(
                labels, np.minimum(island / voxel_volume, counts / 10), n_barriers
            )
            n_loose = 0 if bath else drop_loose_bodies(labels)
            seal_leaks(labels, n_barriers)
            advance(0.1)
            fine, staircase, sides = fair(extract_net(labels), affine, walls)
            sides = np.pad(tissues[sides], ((0, walls.n_triangles), (0, 0)))
            weights = _weights(fine, sides, sigmas, brain)
            if budget.is_default:
                on_brain = is_brain[sides[:, 0]] | is_brain[sides[:, 1]]
                weights[fine.triangles[on_brain]] *= _CORTICAL
            weights[fine.n_vertices - walls.n_vertices :] = np.inf
            advance(0.4)
            thinned = thin(fine, staircase, sides, weights, target, gap)
            advance(0.6)
            mesh, origins = simplify(
                thinned.mesh,
                sides[thinned.origins],
                target,
                thinned.weights,
                gap,
                lambda x: advance(0.6 + 0.4 * x),
                limit,
            )
            origins = thinned.origins[origins]
        own = origins < fine.n_triangles - walls.n_triangles
        if own.sum() <= budget.limit:
            mesh = drop_unused(mesh.vertices, mesh.triangles[own])
            n_changed = np.count_nonzero(labels != ranked) - n_loose
            changes = voxel_volume * n_changed, voxel_volume * n_loose, island
            return Meshed(
                mesh, sides[origins[own]], *changes, _offset(fine, weights, mesh)
            )
        if attempt < len(islands):
            logger.info(
                f"These tissues need {own.sum():,} triangles, more than the "
                f"{budget.limit:,} allowed. Starting again (try {attempt + 1} of "
                f"{len(islands)}) without isolated pieces under "
                f"{1e9 * islands[attempt]:.3g} mm³."
            )
    raise ValueError(
        "n_triangles is too small: the shapes of these tissues, with their separate "
        f"pieces and holes, need about {mesh.n_triangles:,} triangles. Raise it, or "
        "merge tissues."
    )
