"""Mesh a labelled volume: clean, extract, fair and simplify."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..geometry.mesh import Mesh
from ..geometry.topology import drop_unused
from ..runtime.limits import require_memory
from ..runtime.threads import progress_meter
from .cleaning import drop_crumbs, drop_loose_bodies, seal_leaks
from .fairing import fair
from .net import extract_net
from .simplify import simplify

AIR = -1
#: Each compartment takes one bit of an integer.
MAX_TISSUES = 60
# Tissue below this conductivity, in S/m, is a barrier that must not be opened.
_BARRIER = 0.1
# Pieces below this volume, in m³, are crumbs. If the budget is too small for the
# pieces that remain, the next one is tried.
_CRUMBS = (15e-9, 120e-9, 1000e-9)
# Surfaces stay this share of a voxel apart.
_GAP = 0.1
_BYTES_PER_FACE = 1100
# Edges double in length at this distance from the brain, in metres.
_FALLOFF = 0.05


class Volume(NamedTuple):
    """The tissue of each voxel, or -1 for air, and the map from indices to metres."""

    labels: np.ndarray
    affine: np.ndarray


class Bath(NamedTuple):
    """A fluid around the tissues, and walls that no voxel of theirs comes near."""

    conductivity: float
    walls: Mesh


class Meshed(NamedTuple):
    """A mesh, the tissues behind and in front of each triangle, and what was changed.

    The volumes, in m³, are those of the voxels that went to another tissue, of the
    bodies apart from the head, and of the largest piece that counted as a crumb.
    """

    mesh: Mesh
    sides: np.ndarray
    relabelled: float
    loose: float
    crumb: float


def least_gap(affine: np.ndarray) -> float:
    """Return the distance that surfaces keep from each other."""
    return _GAP * np.linalg.svd(affine[:3, :3], compute_uv=False).min()


def _require_room(labels: np.ndarray) -> None:
    n_faces = sum(np.count_nonzero(np.diff(labels, axis=x)) for x in range(3))
    require_memory(
        _BYTES_PER_FACE * n_faces,
        f"Meshing {n_faces:,} voxel faces between tissues",
        "Resample the image to larger voxels, or merge tissues.",
    )


def _cropped(volume: Volume) -> Volume:
    """Leave one layer of air around the tissue."""
    box = ndimage.find_objects((volume.labels != AIR).view(np.uint8))[0]
    affine = volume.affine.copy()
    affine[:, 3] = affine @ [*(part.start - 1 for part in box), 1]
    return Volume(np.pad(volume.labels[box], 1, constant_values=AIR), affine)


def _weights(
    mesh: Mesh, sides: np.ndarray, conductivity: np.ndarray, brain: Volume
) -> np.ndarray:
    """Weigh each vertex by the contrast across it, and by how near the brain it is."""
    first, second = conductivity[sides.T]
    contrast = np.abs(first - second) / np.maximum(first + second, 1e-300)
    weights = np.zeros(mesh.n_vertices)
    np.maximum.at(weights, mesh.triangles.ravel(), np.repeat(contrast + 0.1, 3) ** 2)
    if not brain.labels.any():
        return weights
    spacing = np.linalg.norm(brain.affine[:3, :3], axis=0)
    distances = ndimage.distance_transform_edt(~brain.labels, spacing)
    indices = np.linalg.solve(
        brain.affine[:3, :3], (mesh.vertices - brain.affine[:3, 3]).T
    )
    away = ndimage.map_coordinates(distances, indices, order=1, mode="nearest")
    return weights / (1 + (away / _FALLOFF) ** 2) ** 8


def mesh_volume(
    volume: Volume,
    conductivity: np.ndarray,
    is_brain: np.ndarray,
    n_triangles: int,
    bath: Bath | None = None,
) -> Meshed:
    """Return a sound mesh of at most ``n_triangles``, or raise a ValueError.

    In air, only the largest body is kept. In a ``bath``, -1 stands for its fluid.
    """
    given, affine = _cropped(volume)
    walls = bath.walls if bath else Mesh(np.zeros((0, 3)), np.zeros((0, 3)))
    sigmas = np.r_[conductivity, bath.conductivity if bath else 0.0]
    # Where voxels meet diagonally, bone passes first, then air, then the best conductor.
    tissues = np.lexsort((-sigmas, sigmas >= _BARRIER))
    ranked = np.ascontiguousarray(np.argsort(tissues).astype(np.uint8)[given])
    tissues[tissues == len(conductivity)] = AIR
    n_barriers, voxel = int((sigmas < _BARRIER).sum()), abs(np.linalg.det(affine))
    brain = Volume(np.r_[is_brain, False][given[::3, ::3, ::3]], affine * [3, 3, 3, 1])
    # No tissue may vanish for being small, so its crumbs are also measured against it.
    counts = np.bincount(ranked.ravel(), minlength=len(sigmas))
    gap, budget = least_gap(affine), n_triangles + walls.n_triangles
    for crumb in _CRUMBS:
        with progress_meter("Meshing") as advance:
            labels = ranked.copy()
            drop_crumbs(labels, np.minimum(crumb / voxel, counts / 10), n_barriers)
            n_loose = 0 if bath else drop_loose_bodies(labels)
            seal_leaks(labels, n_barriers)
            _require_room(labels)
            advance(0.1)
            mesh, sides = fair(extract_net(labels), affine, gap, walls)
            sides = np.pad(tissues[sides], ((0, walls.n_triangles), (0, 0)))
            weights = _weights(mesh, sides, sigmas, brain)
            weights[mesh.n_vertices - walls.n_vertices :] = np.inf
            advance(0.3)
            mesh, origins = simplify(
                mesh,
                sides,
                budget,
                weights,
                gap,
                lambda done: advance(0.3 + 0.7 * done),
            )
        if mesh.n_triangles <= budget:
            own = origins < len(sides) - walls.n_triangles
            n_changed = np.count_nonzero(labels != ranked) - n_loose
            mesh = drop_unused(mesh.vertices, mesh.triangles[own])
            return Meshed(
                mesh, sides[origins[own]], voxel * n_changed, voxel * n_loose, crumb
            )
    raise ValueError(
        "n_triangles is too small: the pieces and tunnels of these tissues need about "
        f"{mesh.n_triangles:,} triangles. Raise it, or merge tissues."
    )
