"""Nested interpolation of far fields.

Seen from afar, the unknowns of a cluster act like a few monopoles and normal dipoles
on it. These *skeleton* poles are picked from the triangles' centroids in a leaf, and
from the children's skeletons above.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import strsm

from ..geometry.mesh import Mesh
from ..runtime.jit import kernel
from ..runtime.threads import run_tasks
from .clusters import Cluster, slots_of
from .poles import dipoles, interactions, monopoles, spread_out
from .quadrature import DEGREE_2, DEGREE_4, rule_points

_PROBES_PER_PARTNER = 40
_N_PROBES = 160


class Skeleton(NamedTuple):
    """Poles, and the strength of each (column) for a unit of what they replace (row).

    ``sizes`` has each pole's typical strength.
    """

    poles: np.ndarray
    transfer: np.ndarray
    sizes: np.ndarray


@kernel
def _pick_rows(
    fields: np.ndarray, n_candidates: int, first_wanted: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pick leading rows until they span the trailing ones, by Gram-Schmidt in place.

    Return them, and each row's coordinates in their orthonormal basis.
    """
    n_rows, n_columns = fields.shape
    coordinates = np.zeros((min(n_candidates, n_columns), n_rows), np.float32)
    picked = np.zeros(len(coordinates), np.int64)
    left, axis = np.ones(n_rows, np.float32), np.zeros(n_columns, np.float32)
    floor = 0.0
    for rank in range(len(picked) + 1):
        pivot, worst = 0, 0.0
        for i in range(n_rows):
            line, along, square = fields[i], np.float32(0), np.float32(0)
            for j in range(n_columns):
                along += line[j] * axis[j]
            for j in range(n_columns):
                line[j] -= along * axis[j]
                square += line[j] * line[j]
            left[i] = square
            if rank:
                coordinates[rank - 1, i] = along
            if i < n_candidates and square > left[pivot]:
                pivot = i
            if i >= first_wanted:
                worst = max(worst, float(square))
        floor = max(floor, tolerance**2 * worst)
        if worst <= floor or left[pivot] <= 1e-3 * floor or rank == len(picked):
            break
        picked[rank] = pivot
        for j in range(n_columns):
            axis[j] = fields[pivot, j] / np.sqrt(left[pivot])
    return picked[:rank], coordinates[:rank]


class _Picker:
    def __init__(self, mesh: Mesh, order: np.ndarray, tolerance: float) -> None:
        self.order, self.tolerance, self.slots = order, tolerance, slots_of(mesh)
        self.origin, self.mesh = mesh.vertices.mean(axis=0), mesh
        self.centroids = mesh.centroids - self.origin

    def sample(self, cluster: Cluster) -> np.ndarray:
        """Return normal dipoles spread over a cluster."""
        some = cluster.support[:: -(-len(cluster.support) // (8 * _PROBES_PER_PARTNER))]
        points = np.ascontiguousarray(self.centroids[some].T)
        some = some[spread_out(points, _PROBES_PER_PARTNER)]
        return dipoles(self.centroids[some], self.mesh.normals[some])

    def thin(self, cluster: Cluster, samples: np.ndarray) -> np.ndarray:
        """Keep samples of the far surfaces, densely where they are close."""
        offsets = samples[:3] - (cluster.center - self.origin)[:, None]
        # Inversion in a sphere turns the far region into one where even spacing is right.
        inverted = np.ascontiguousarray(offsets / (offsets**2).sum(axis=0))
        return samples[:, spread_out(inverted, _N_PROBES)]

    def probes(self, cluster: Cluster, samples: np.ndarray) -> np.ndarray:
        """Probe both potential and flux, each scaled to its size at that distance."""
        distances = np.linalg.norm(samples[:3].T + self.origin - cluster.center, axis=1)
        probes = np.hstack([monopoles(samples[:3].T), samples])
        probes[3:] *= np.concatenate([distances, distances**2])
        return probes.astype(np.float32)

    def leaf_fields(self, leaf: Cluster, probes: np.ndarray) -> np.ndarray:
        """Return each hat's double layer and each triangle's single one at the probes."""
        mesh, items = self.mesh, self.order[leaf.span]
        vertices, crossed = (
            items[items < mesh.n_vertices],
            items[items >= mesh.n_vertices],
        )
        hats = mesh.triangles[leaf.support] == vertices[:, None, None]
        under = hats.any(axis=(0, 2))
        triangles = leaf.support[under]
        weights = hats[:, under] @ (DEGREE_4[:, :3] * DEGREE_4[:, 3:]).T
        weights = (weights * mesh.areas[triangles, None]).astype(np.float32)
        points = rule_points(mesh, DEGREE_4, triangles).reshape(-1, 3) - self.origin
        poles = dipoles(
            points, np.repeat(mesh.normals[triangles], len(DEGREE_4), axis=0)
        )
        double = interactions(poles.astype(np.float32), probes)
        double = weights.reshape(len(hats), len(double)) @ double

        crossed = crossed - mesh.n_vertices
        points = rule_points(mesh, DEGREE_2, crossed).reshape(-1, 3) - self.origin
        single = interactions(monopoles(points).astype(np.float32), probes)
        single = single.reshape(len(crossed), 3, probes.shape[1]).mean(axis=1)
        return np.vstack([double, single * mesh.areas[crossed, None]], dtype=np.float32)

    def pick(
        self, cluster: Cluster, samples: np.ndarray, below: list[Skeleton]
    ) -> Skeleton:
        """Find the skeleton of a leaf, or of the skeletons ``below`` a cluster."""
        probes = self.probes(cluster, samples)
        if below:
            poles = np.hstack([skeleton.poles for skeleton in below])
            sizes = np.concatenate([skeleton.sizes for skeleton in below])
            fields = interactions(poles, probes) * sizes[:, None]
            weights, first_wanted = sizes, 0
        else:
            points, normals = self.centroids[cluster.support], self.mesh.normals
            poles = np.hstack(
                [monopoles(points), dipoles(points, normals[cluster.support])]
            ).astype(np.float32)
            # A potential of about the cluster's size goes with a current of one.
            is_vertex = self.order[cluster.span] < self.mesh.n_vertices
            sizes = (
                np.where(is_vertex, cluster.radius, 1)
                / self.mesh.areas[cluster.support].mean()
            )
            weights = np.repeat([1, cluster.radius], len(points))
            fields = np.vstack(
                [
                    interactions(poles, probes) * weights[:, None],
                    self.leaf_fields(cluster, probes) * sizes[:, None],
                ],
                dtype=np.float32,
            )
            first_wanted = len(weights)
        picked, coordinates = _pick_rows(
            fields, len(weights), first_wanted, self.tolerance
        )
        solved = strsm(1, coordinates[:, picked], coordinates[:, first_wanted:])
        strengths = (solved.T * weights[picked]).astype(np.float32)
        return Skeleton(
            np.ascontiguousarray(poles[:, picked]),
            (strengths / sizes[:, None]).astype(np.float32),
            np.linalg.norm(strengths, axis=0),
        )


def pick_skeletons(
    mesh: Mesh,
    order: np.ndarray,
    clusters: list[Cluster],
    far: np.ndarray,
    tolerance: float,
) -> dict[int, Skeleton]:
    """Return, from the leaves up, those of the clusters that have anything far away.

    Their positions are relative to the mean vertex.
    """
    picker = _Picker(mesh, order, tolerance)
    samples = {i: picker.sample(clusters[i]) for i in np.unique(far).tolist()}
    seen: list[list[np.ndarray]] = [[] for _ in clusters]
    for a, b in far.tolist():
        seen[a].append(samples[b])
        seen[b].append(samples[a])
    levels, probes = [], {}
    for depth in range(clusters[-1].level + 1):
        levels.append([c for c in clusters if c.level == depth and seen[c.index]])
        kept = run_tasks(lambda c: picker.thin(c, np.hstack(seen[c.index])), levels[-1])
        for cluster, thinned in zip(levels[-1], kept):
            probes[cluster.index] = thinned
            for child in cluster.children:  # what is far from a parent is far from it
                seen[child.index].append(thinned)

    skeletons: dict[int, Skeleton] = {}

    def pick(cluster: Cluster) -> Skeleton:
        below = [skeletons[child.index] for child in cluster.children]
        return picker.pick(cluster, probes[cluster.index], below)

    for level in reversed(levels):
        skeletons.update(zip([c.index for c in level], run_tasks(pick, level)))
    return skeletons
