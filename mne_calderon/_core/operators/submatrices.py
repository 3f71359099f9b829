"""Small dense pieces of a domain's matrix, good enough to precondition with."""

import numpy as np

from ..geometry.mesh import Mesh
from ..runtime.jit import bare_kernel
from .hierarchical import HierarchicalMatrix, unpacked
from .poles import dipoles, interactions, monopoles


def lumped_poles(mesh: Mesh) -> np.ndarray:
    """Return one dipole for each hat, then one monopole for each triangle."""
    moments, centers = np.zeros((2, mesh.n_vertices, 3))
    thirds = mesh.areas[:, None, None] / 3
    np.add.at(moments, mesh.triangles, thirds * mesh.normals[:, None])
    np.add.at(
        centers,
        mesh.triangles,
        thirds * (mesh.corners + 3 * mesh.centroids[:, None]) / 4,
    )
    origin = mesh.vertices.mean(axis=0)
    charges = monopoles(mesh.centroids - origin)
    charges[3] = mesh.areas
    hats = dipoles(centers / mesh.vertex_areas[:, None] - origin, moments)
    return np.hstack([hats, charges]).astype(np.float32)


@bare_kernel
def _add_entries(
    matrix: HierarchicalMatrix,
    near: tuple[np.ndarray, np.ndarray, np.ndarray],
    leaves: np.ndarray,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    entries: np.ndarray,
    out: np.ndarray,
) -> None:
    """Put the near values into ``entries``, then add all of them to ``out``.

    ``leaves`` has each leaf's segment, and the range of ``rows`` that lies in it.
    """
    segments, scales, (blocks, steps, panels) = matrix.segments, matrix.scales, near
    places, slots, factors = rows
    for b in range(len(leaves)):
        left, right = segments[leaves[b, 0], 0], segments[leaves[b, 0], 1]
        for block in range(panels[leaves[b, 0]], panels[leaves[b, 0] + 1]):
            for a in range(len(leaves)):
                if leaves[a, 0] == blocks[block, 0]:
                    top = segments[leaves[a, 0], 0]
                    for i in range(leaves[a, 1], leaves[a, 2]):
                        at = (
                            blocks[block, 5] + (places[i] - top) * (right - left) - left
                        )
                        for j in range(leaves[b, 1], leaves[b, 2]):
                            value = unpacked(
                                matrix.values[at + places[j]], steps[block]
                            )
                            value *= scales[places[i]] * scales[places[j]]
                            entries[i, j] = entries[j, i] = value
    for i in range(len(slots)):
        for j in range(len(slots)):
            out[slots[i], slots[j]] += factors[i] * factors[j] * entries[i, j]


class Submatrices:
    """Entries of close neighbours are the matrix's own, and the rest those of single poles."""

    def __init__(self, mesh: Mesh, matrix: HierarchicalMatrix) -> None:
        self._matrix, self._poles = matrix, lumped_poles(mesh)[:, matrix.order]
        spans = matrix.segments[: len(matrix.segments) // 2]
        plain = matrix.blocks[:, 1] < len(spans)
        panels = np.searchsorted(matrix.blocks[plain, 1], np.arange(len(spans) + 1))
        self._near = matrix.blocks[plain], matrix.steps[plain], panels
        by_start = np.argsort(spans[:, 0])
        self._leaf_of = np.repeat(by_start, np.diff(spans)[by_start, 0])

    def add_to(
        self,
        out: np.ndarray,
        places: np.ndarray,
        slots: np.ndarray,
        factors: np.ndarray,
    ) -> None:
        """Add the entries among rising ``places`` at ``slots``, times two ``factors``."""
        poles, leaf_of = self._poles[:, places], self._leaf_of[places]
        starts = np.flatnonzero(np.diff(leaf_of, prepend=-1))
        leaves = np.column_stack([leaf_of[starts], starts, [*starts[1:], len(places)]])
        rows, far = (places, slots, factors), interactions(poles, poles)
        _add_entries(self._matrix, self._near, leaves, rows, far, out)
