"""Group triangles into one patch for each pair of compartments."""

import numpy as np

from ..._core.geometry.head import Patch
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.topology import distinct_rows, drop_unused, turned


def split_patches(
    mesh: Mesh, sides: np.ndarray, voxel: float, default_size: bool = False
) -> list[Patch]:
    """Return patches from the outside in, each with its deeper compartment inside.

    The compartment -1 surrounds all others.
    """
    # A compartment's depth is the rank of its border's mean distance from the centre.
    reach = np.linalg.norm(mesh.centroids - mesh.centroids.mean(axis=0), axis=1)
    owners, areas = sides.ravel() + 1, np.repeat(mesh.areas, 2)
    moments = np.bincount(owners, areas * np.repeat(reach, 2))
    radii = moments / np.maximum(np.bincount(owners, areas), 1e-300)
    radii[0] = np.inf
    order = np.argsort(-radii, kind="stable")
    depths = np.argsort(order)[sides + 1]
    triangles = turned(mesh.triangles, depths[:, 0] < depths[:, 1])
    pairs, ranks = distinct_rows(np.sort(depths, axis=1))
    return [
        Patch(
            drop_unused(mesh.vertices, triangles[ranks == rank]),
            int(order[pair[1]]) - 1,
            int(order[pair[0]]) - 1,
            voxel=voxel,
            default_size=default_size,
        )
        for rank, pair in enumerate(pairs)
    ]
