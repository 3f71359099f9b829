"""Which closed surface lies inside which."""

from collections.abc import Sequence

import numpy as np

from ..geometry.head import AIR
from ..geometry.mesh import Mesh
from ..geometry.queries import contains


def find_parents(meshes: Sequence[Mesh]) -> list[int]:
    """Give each surface the smallest one around it, or ``AIR``.

    Most of a surface decides, so the answer holds for surfaces that cross a little.
    """
    by_volume = np.argsort([abs(mesh.volume) for mesh in meshes], kind="stable")
    parents = [AIR] * len(meshes)
    for rank, inner in enumerate(by_volume):
        mesh = meshes[inner]
        sample = mesh.tree.order[:: max(1, mesh.n_triangles // 256)]
        for outer in by_volume[rank + 1 :]:
            inside = contains(meshes[outer], mesh.centroids[sample])
            if np.average(inside, weights=mesh.areas[sample] + 1e-300) > 0.5:
                parents[inner] = int(outer)
                break
    return parents


def neighbouring_surfaces(parents: Sequence[int]) -> list[tuple[int, int]]:
    """List the (child, parent) and (sibling, sibling) pairs."""
    pairs = [(child, parent) for child, parent in enumerate(parents) if parent != AIR]
    for first, parent in enumerate(parents):
        pairs += [(first, other) for other in range(first) if parents[other] == parent]
    return pairs
