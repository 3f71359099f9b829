"""Check a head in either of the forms in which it is given."""

import numpy as np

from ..geometry.contacts import clearance
from ..geometry.head import AIR, Head
from ..geometry.mesh import Mesh
from ..geometry.queries import nearest
from ..geometry.topology import drop_unused, touching_groups
from .faults import Inspection
from .nesting import neighbouring_surfaces
from .patch_faults import inspect_patches
from .surface_faults import inspect_closed_surfaces


def inspect_head(head: Head) -> Inspection:
    """Tidy a head and locate its faults, the fatal ones first."""
    inspect = inspect_closed_surfaces if head.of_closed_surfaces else inspect_patches
    head, faults = inspect(head)
    return Inspection(head, sorted(faults, key=lambda fault: not fault.fatal))


def measure_gaps(head: Head) -> dict[tuple[int, int], np.ndarray]:
    """For patches that face each other, return each vertex's distance to the second.

    Between closed surfaces, it is negative on the wrong side.
    """
    meshes = [patch.mesh for patch in head.patches]
    if head.of_closed_surfaces:
        parents = [patch.outside for patch in head.patches]
        return {
            (a, b): clearance(meshes[a].vertices, meshes[b], parents[a] == b)
            for a, b in neighbouring_surfaces(parents)
        }
    return {
        (a, b): nearest(outer.mesh, inner.mesh.vertices).distances
        for a, inner in enumerate(head.patches)
        for b, outer in enumerate(head.patches)
        if inner.outside == outer.inside != AIR
    }


def outer_surface(head: Head) -> Mesh:
    """Return the scalp of a head that may be faulty: the widest surface on the air."""
    walls = np.flatnonzero((head.sides == AIR).any(axis=1))
    shells = [
        drop_unused(head.mesh.vertices, head.mesh.triangles[group])
        for group in touching_groups(head.mesh, walls)
    ]
    return max(shells, key=lambda mesh: np.ptp(mesh.corners, axis=(0, 1)).prod())
