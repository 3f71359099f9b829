"""Nested interpolation of far fields.

Seen from afar, the unknowns of a cluster act like a few monopoles and normal dipoles
on it. These *skeleton* poles are picked from the triangles' centroids in a leaf, and
from the children's skeletons above, to match the field at *probes* on all that is far.
What they stand for is then given an orthonormal basis, ordered by its field at the probes.
"""

from typing import NamedTuple

import numpy as np

from ..geometry.mesh import Mesh
from ..runtime.jit import kernel
from ..runtime.threads import run_batched
from .clusters import Cluster
from .interpolation import interpolate_rows
from .poles import fill_interactions, interactions, spread_out
from .quadrature import DEGREE_2, DEGREE_4, rule_points

_SAMPLES_PER_PARTNER = 40
# Each probe is both a monopole and a dipole.
_LEAF_PROBES, _PROBES = 96, 160
# A triangle's poles: two candidates, then the rules for its current and for its hats.
_N_CANDIDATES, _FIRST_DIPOLE = 2, 2 + len(DEGREE_2)


class Skeleton(NamedTuple):
    """A cluster's poles and its basis.

    ``basis`` has a column for each vector, in a leaf's scaled unknowns or in the children's
    bases. ``strengths`` has a row for each, with the poles that stand for it.
    """

    poles: np.ndarray
    basis: np.ndarray
    strengths: np.ndarray


def _triangle_poles(mesh: Mesh, origin: np.ndarray) -> np.ndarray:
    """Return the poles of each triangle, by triangle, component and pole."""
    middle = np.full((1, 4), 1 / 3)
    rule = np.vstack([middle, middle, DEGREE_2, DEGREE_4])
    poles = np.zeros((mesh.n_triangles, 7, len(rule)), np.float32)
    poles[:, :3] = (rule_points(mesh, rule) - origin).transpose(0, 2, 1)
    poles[:, 3, 0], poles[:, 4:, 1] = 1, mesh.normals
    weights = mesh.areas[:, None] * rule[:, 3]
    poles[:, 3, _N_CANDIDATES:_FIRST_DIPOLE] = weights[:, _N_CANDIDATES:_FIRST_DIPOLE]
    poles[:, 4:, _FIRST_DIPOLE:] = (
        mesh.normals[..., None] * weights[:, None, _FIRST_DIPOLE:]
    )
    return poles


# How each pole of a triangle counts for its three hats and its current.
_SHARES = np.zeros((4, _FIRST_DIPOLE + len(DEGREE_4)), np.float32)
_SHARES[:3, _FIRST_DIPOLE:], _SHARES[3, _N_CANDIDATES:_FIRST_DIPOLE] = (
    DEGREE_4[:, :3].T,
    1,
)


@kernel
def _fill_leaf_fields(
    poles: np.ndarray, slots: np.ndarray, probes: np.ndarray, out: np.ndarray
) -> None:
    """Add the fields of all candidates, then of the unknowns whose ``slots`` fit."""
    first, n_probes = _N_CANDIDATES * len(poles), probes.shape[1]
    fields = np.empty((poles.shape[2], n_probes), np.float32)
    for t in range(len(poles)):
        fill_interactions(poles[t], probes, fields)
        for k in range(_N_CANDIDATES):
            for j in range(n_probes):
                out[_N_CANDIDATES * t + k, j] = fields[k, j]
        for k in range(4):
            target = first + slots[t, k]
            if target >= first and target < len(out):
                for pole in range(len(fields)):
                    share = _SHARES[k, pole]
                    if share != 0:
                        for j in range(n_probes):
                            out[target, j] += share * fields[pole, j]


@kernel
def _invert_about(samples: np.ndarray, center: np.ndarray, out: np.ndarray) -> None:
    for i in range(samples.shape[1]):
        x, y, z = (
            samples[0, i] - center[0],
            samples[1, i] - center[1],
            samples[2, i] - center[2],
        )
        square = x * x + y * y + z * z
        out[0, i], out[1, i], out[2, i] = x / square, y / square, z / square


class _Picker:
    def __init__(
        self, mesh: Mesh, places: np.ndarray, scales: np.ndarray, tolerances: np.ndarray
    ) -> None:
        self.mesh, self.places = mesh, places
        self.scales, self.tolerances = scales, tolerances
        self.origin = mesh.vertices.mean(axis=0)
        self.poles = _triangle_poles(mesh, self.origin)

    def sample(self, cluster: Cluster) -> np.ndarray:
        """Return normal dipoles spread over a cluster."""
        step = -(-len(cluster.support) // (8 * _SAMPLES_PER_PARTNER))
        some = np.ascontiguousarray(self.poles[cluster.support[::step], :, 1].T)
        return some[:, spread_out(some, _SAMPLES_PER_PARTNER)]

    def thin(self, cluster: Cluster, seen: list[np.ndarray]) -> np.ndarray:
        """Keep samples of the far surfaces, densely where they are close."""
        samples = np.ascontiguousarray(np.hstack(seen))
        # Inversion in a sphere turns the far region into one where even spacing is right.
        inverted = np.empty((3, samples.shape[1]), np.float32)
        _invert_about(samples, cluster.center - self.origin, inverted)
        count = _PROBES if cluster.children else _LEAF_PROBES
        return samples[:, spread_out(inverted, count)]

    def probes(self, cluster: Cluster, samples: np.ndarray) -> np.ndarray:
        """Probe both potential and flux, each scaled to its size at that distance."""
        squares = ((samples[:3].T + self.origin - cluster.center) ** 2).sum(axis=1)
        probes = np.zeros((7, 2, len(squares)), np.float32)
        probes[:3, 0] = probes[:3, 1] = samples[:3]
        probes[3, 0], probes[4:, 1] = np.sqrt(squares), samples[4:] * squares
        return probes.reshape(7, -1)

    def pick(
        self, cluster: Cluster, samples: np.ndarray, below: list[Skeleton]
    ) -> Skeleton:
        """Find the skeleton of a leaf, or of the skeletons ``below`` a cluster."""
        probes = self.probes(cluster, samples)
        if below:
            poles = np.hstack([skeleton.poles for skeleton in below])
            fields = interactions(poles, probes)
            parts = np.split(fields, [below[0].poles.shape[1]])
            fields = np.vstack(
                [fields, *(s.strengths @ f for s, f in zip(below, parts))]
            )
        else:
            own, scales = self.poles[cluster.support], self.scales[cluster.span]
            poles = own[:, :, :_N_CANDIDATES].transpose(1, 0, 2).reshape(7, -1)
            fields = np.zeros(
                (poles.shape[1] + len(scales), probes.shape[1]), np.float32
            )
            slots = self.places[cluster.support] - cluster.span.start
            _fill_leaf_fields(own, slots, probes, fields)
            fields[-len(scales) :] /= scales[:, None]
        # A dipole of about the cluster's size goes with a charge of one.
        sizes = np.where(poles[3], 1, cluster.radius).astype(np.float32)
        fields[: len(sizes)] *= sizes[:, None]
        picked, factors, along = interpolate_rows(
            fields, len(sizes), self.tolerances[cluster.index]
        )
        # After the pivoting above, this orders the vectors nearly as an SVD would.
        basis = np.linalg.qr(along.T, "reduced" if below else "complete")[0]
        strengths = (basis.T @ factors.T) * sizes[picked]
        return Skeleton(np.ascontiguousarray(poles[:, picked]), basis, strengths)


def pick_skeletons(
    mesh: Mesh,
    places: np.ndarray,
    scales: np.ndarray,
    clusters: list[Cluster],
    far: np.ndarray,
    tolerances: np.ndarray,
) -> dict[int, Skeleton]:
    """Return, from the leaves up, those of the clusters that have anything far away.

    ``places`` has the position in tree order of each triangle's potentials and current.
    ``scales`` gives the unknowns there like sizes.
    The poles' positions are relative to the mean vertex.
    """
    if len(far) == 0:
        return {}
    picker = _Picker(mesh, places, scales, tolerances)
    samples = {i: picker.sample(clusters[i]) for i in np.unique(far).tolist()}
    seen: list[list[np.ndarray]] = [[] for _ in clusters]
    for a, b in far.tolist():
        seen[a].append(samples[b])
        seen[b].append(samples[a])
    probes: dict[int, np.ndarray] = {}
    skeletons: dict[int, Skeleton] = {}

    def thin(cluster: Cluster) -> None:
        probes[cluster.index] = picker.thin(cluster, seen[cluster.index])
        for child in cluster.children:  # what is far from a parent is far from it
            seen[child.index].append(probes[cluster.index])

    def pick(cluster: Cluster) -> Skeleton:
        below = [skeletons[child.index] for child in cluster.children]
        return picker.pick(cluster, probes.pop(cluster.index), below)

    levels = []
    for depth in range(clusters[-1].level + 1):
        levels.append([c for c in clusters if c.level == depth and seen[c.index]])
        run_batched(thin, levels[-1])
    for level in reversed(levels):
        skeletons.update(zip([c.index for c in level], run_batched(pick, level)))
    return skeletons
