"""Bring the surfaces of a head down to a number of triangles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._core.geometry import topology
from ..._core.geometry.head import Head
from ..._core.geometry.mesh import Mesh, join
from ..._core.repair.mending import mend
from ..images.volume import MAX_COMPARTMENTS
from .simplify import simplify

# Surfaces take turns to shrink by this factor, so that close ones make room for
# each other. This and the gaps are guesses.
_STEP = 4
# The gap that is kept is a tenth of an edge, within these bounds in metres.
_GAPS = 1e-5, 1e-4


def _tidy(mesh: Mesh) -> Mesh:
    mesh = topology.weld(mesh)
    stray = topology.stray_triangles(mesh)
    if stray.all():
        raise ValueError("A surface has no triangle with three distinct corners")
    return topology.orient(topology.drop_unused(mesh.vertices, mesh.triangles[~stray]))


def _gap(mesh: Mesh) -> float:
    return float(np.clip(np.median(np.linalg.norm(mesh.sides, axis=2)) / 10, *_GAPS))


def _shrink(mesh: Mesh, others: Sequence[Mesh], n_triangles: int) -> Mesh:
    whole = join([mesh, *others])
    weights = np.where(np.arange(whole.n_vertices) < mesh.n_vertices, 1.0, np.inf)
    sides = np.tile([0, -1], (whole.n_triangles, 1))
    budget = whole.n_triangles - mesh.n_triangles + n_triangles
    whole, origins = simplify(whole, sides, budget, weights, _gap(mesh))
    own = whole.triangles[origins < mesh.n_triangles]
    return topology.drop_unused(whole.vertices, own)


def decimate_surfaces(head: Head, n_triangles: int) -> Head:
    """Leave each closed surface ``n_triangles``, or as few as make no new fault."""
    given = [patch.mesh for patch in head.patches]
    large = [i for i, mesh in enumerate(given) if mesh.n_triangles > n_triangles]
    meshes = [_tidy(mesh) if i in large else mesh for i, mesh in enumerate(given)]
    shrinking = True
    while shrinking:
        shrinking = False
        for i in large:
            if (size := meshes[i].n_triangles) > n_triangles:
                others = meshes[:i] + meshes[i + 1 :]
                meshes[i] = _shrink(meshes[i], others, max(n_triangles, size // _STEP))
                shrinking |= meshes[i].n_triangles < 0.95 * size
    for i in large:  # small faults that the dense surface already had
        mended = mend(meshes[i])[0]
        meshes[i] = topology.drop_unused(mended.vertices, mended.triangles)
    patches = [patch._replace(mesh=mesh) for patch, mesh in zip(head.patches, meshes)]
    return replace(head, patches=tuple(patches))


def decimate_patches(head: Head, n_triangles: int) -> Head:
    """Leave a sound head ``n_triangles`` in all, or as few as keep it sound."""
    if head.n_triangles <= n_triangles:
        return head
    if len(head.names) > MAX_COMPARTMENTS:
        raise ValueError(
            f"n_triangles applies to at most {MAX_COMPARTMENTS} compartments, but there are "
            f"{len(head.names)}. Merge some, or leave n_triangles out."
        )
    weights = np.ones(head.mesh.n_vertices)
    mesh, origins = simplify(
        head.mesh, head.sides, n_triangles, weights, _gap(head.mesh)
    )
    owners = head.patch_of[origins]
    patches = [
        head.patches[i]._replace(
            mesh=topology.drop_unused(mesh.vertices, mesh.triangles[owners == i])
        )
        for i in np.unique(owners)
    ]
    return replace(head, patches=tuple(patches))
