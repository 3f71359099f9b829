"""Thin a mesh of voxel faces in bulk, where the final mesh will be far coarser.

Guarding each collapse by itself costs ten times as much. Here a pass merges most stars
at once, looks for faults in what is left, and takes back the stars that caused them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.geometry.mesh import Mesh
from ..._core.runtime.threads import in_background, run_tasks, run_together, shares
from . import stars
from .clashes import find_clashes
from .draft import flattest_curvature, triangles_around

# These limits are guesses. They trade this step's speed against the work that it leaves
# to ``simplify``, and no value can make a mesh unsound.
# A star merges only if the final mesh is expected to have under this share of the
# triangles that it leaves there, so that guarded collapses still shape every part.
_FINAL_SHARE = 0.5
# A merged vertex stays within this many gaps, or half a voxel, of the planes of its
# triangles (root mean square). So it cannot pass over a piece of tissue.
_REACH = 5
# The worst triangle that a merge may leave, by ``Mesh.quality``.
_LEAST_QUALITY = 0.15
# Passes end with one that leaves more than this share of the triangles.
_STALLED = 0.6
# The number of steps in which a faulty vertex returns to the staircase of the voxels.
_RETREATS = 4


class Thinned(NamedTuple):
    """A mesh, the given triangle that each of its own was, and its vertices' weights."""

    mesh: Mesh
    origins: np.ndarray
    weights: np.ndarray


class _Pass:
    """The stars of one mesh, and the places that they merge to."""

    def __init__(self, mesh: Mesh, patches: np.ndarray, weights: np.ndarray) -> None:
        self.points, self.triangles = mesh.vertices.copy(), mesh.triangles
        count = len(self.points)
        free, self.owner = np.isfinite(weights), np.arange(count)
        _, incidence = run_together(
            lambda: stars.mark_junctions(
                self.triangles, patches, np.full(count, -1), free
            ),
            lambda: triangles_around(self.triangles, count),
        )
        stars.gather_stars(self.points, self.triangles, *incidence, free, self.owner)
        self.sizes = np.bincount(self.owner, minlength=count)
        self.merged = self.sizes > 1
        sums = [np.bincount(self.owner, x, count) for x in self.points.T]
        self.places = np.column_stack(sums) / np.maximum(self.sizes, 1)[:, None]

    def _summed(self, add: Callable[..., None], n_columns: int) -> np.ndarray:
        out = np.zeros((len(self.points), n_columns))
        arrays = self.points, self.triangles, self.owner, self.places
        run_tasks(lambda s: add(*arrays, (s.start, s.stop), out), shares(len(out)))
        return out

    def keep_volumes(self) -> None:
        """Push each star along its normal, by the volume that merging it sweeps."""
        sums = self._summed(stars.add_sweeps, 4)[self.merged]
        normals, swept = sums[:, :3], sums[:, 3]
        squares = np.maximum(np.einsum("ij,ij->i", normals, normals), 1e-300)
        self.places[self.merged] -= normals * (swept / squares)[:, None]

    def dissolve(self, centers: np.ndarray) -> np.ndarray:
        """Take back the marked stars, and mark their vertices."""
        released = (centers & self.merged)[self.owner]
        listed = np.flatnonzero(released)
        self.owner[listed], self.places[listed] = listed, self.points[listed]
        self.merged[listed] = False
        return released

    def choose(self, weights: np.ndarray, n_final: int, reach: float) -> None:
        """Keep the stars that are discs, nearly flat, and cheap for ``n_final`` triangles."""
        self.keep_volumes()
        centers = np.flatnonzero((self.sizes > 0) & np.isfinite(weights))
        area, squares, n_gone = self._summed(stars.add_departures, 3)[centers].T
        floor = area * flattest_curvature(self.points) / 8
        heights = np.minimum(squares / area, reach**2)
        costs = weights[centers] * area**2 * (heights + floor**2)
        # The cost grows with the fourth power of the area, and ends alike everywhere.
        shares = costs**0.25
        shares *= n_final / max(2 * shares.sum(), 1e-300)
        is_disc = n_gone == 2 * (self.sizes[centers] - 1)  # by Euler's formula
        refused = np.zeros(len(self.points), bool)
        refused[centers] = (shares > _FINAL_SHARE) | (heights == reach**2) | ~is_disc
        self.dissolve(refused)
        self.keep_volumes()
        refused[:] = True
        refused[self.survivors()[0]] = False
        area, squares, _ = self._summed(stars.add_departures, 3).T
        refused |= squares > area * reach**2
        self.dissolve(refused)

    def survivors(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the triangles that are left, and which they were."""
        triangles = np.empty_like(self.triangles)
        origins = np.empty(len(triangles), np.int64)
        count = stars.list_survivors(self.triangles, self.owner, triangles, origins)
        return triangles[:count], origins[:count]

    def _misshapen(self, triangles: np.ndarray, origins: np.ndarray) -> np.ndarray:
        before, quality = self.triangles.take(origins, axis=0), np.empty(len(origins))
        stars.rate_survivors(self.points, before, self.places, triangles, quality)
        # Two stars that touch in two places would share an edge of four triangles.
        edge_keys = triangles * len(self.points) + np.roll(triangles, 1, axis=1)
        ordered = np.sort(edge_keys, axis=None)
        repeated = ordered[1:][ordered[1:] == ordered[:-1]]
        starts, ends = np.divmod(repeated, len(self.points))
        repeated = repeated[self.merged[starts] | self.merged[ends]]
        is_start = np.zeros(len(self.points), bool)
        is_start[starts] = True
        doubtful, misshapen = (
            np.flatnonzero(is_start[triangles]),
            quality < _LEAST_QUALITY,
        )
        misshapen[doubtful[np.isin(edge_keys.ravel()[doubtful], repeated)] // 3] = True
        return misshapen

    def _faulty(
        self,
        triangles: np.ndarray,
        origins: np.ndarray,
        suspect: np.ndarray,
        gap: float,
    ) -> np.ndarray:
        listed = np.flatnonzero(suspect)
        with in_background(
            lambda: self._misshapen(triangles.take(listed, axis=0), origins[listed])
        ) as misshapen:
            faulty = find_clashes(self.places, triangles, suspect, gap)
        faulty[listed[misshapen()]] = True
        return faulty

    def mend(
        self, gap: float, safe: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return sound triangles, and which they were.

        A faulty triangle loses its largest star. If it has none, it goes a step towards
        the ``safe`` points. Without those, the mesh was sound before it was merged.
        """
        n_steps = np.full(len(self.points), 0 if safe is None else _RETREATS, np.int8)
        changed = self.merged | (n_steps > 0)
        while True:
            triangles, origins = self.survivors()
            suspect = changed[triangles[:, 0]]
            suspect |= changed[triangles[:, 1]] | changed[triangles[:, 2]]
            if not suspect.any():
                return triangles, origins
            faulty = triangles[self._faulty(triangles, origins, suspect, gap)]
            sizes = np.where(self.merged[faulty], self.sizes[faulty], 0)
            blamed = np.zeros(len(self.points), bool)
            blamed[faulty[np.arange(len(faulty)), sizes.argmax(axis=1)]] = True
            moved = np.unique(faulty[~sizes.any(axis=1)])
            moved = moved[n_steps[moved] > 0]
            changed = self.dissolve(blamed)
            if safe is not None:
                step = (safe[moved] - self.points[moved]) / n_steps[moved, None]
                self.places[moved] = self.points[moved] = self.points[moved] + step
                n_steps[moved] -= 1
                changed[moved] = True


def thin(
    mesh: Mesh,
    safe: np.ndarray | None,
    sides: np.ndarray,
    weights: np.ndarray,
    n_final: int,
    gap: float,
) -> Thinned:
    """Return a sound mesh from which ``simplify`` can reach ``n_final`` triangles.

    The given one need only be sound with its vertices at ``safe``. The other arguments
    are those of ``simplify``.
    """
    # One number for each pair of sides.
    patches = 256 * (sides[:, 0].astype(np.int64) + 1) + sides[:, 1] + 1
    origins, n_before = np.arange(mesh.n_triangles), np.inf
    while mesh.n_triangles < _STALLED * n_before:
        state, n_before = _Pass(mesh, patches[origins], weights), mesh.n_triangles
        state.choose(weights, n_final, _REACH * gap)
        triangles, kept = state.mend(gap, safe)
        used = state.owner == np.arange(mesh.n_vertices)
        mesh = Mesh(state.places[used], (np.cumsum(used) - 1)[triangles])
        origins, weights, safe = origins[kept], weights[used], None
    return Thinned(mesh, origins, weights)
