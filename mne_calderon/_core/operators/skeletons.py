"""Nested interpolation of far fields.

Seen from afar, the unknowns of a cluster act like a few monopoles and normal dipoles
on it. These *skeleton* poles are picked from the triangles' centroids in a leaf, and
from the children's skeletons above, to match the field at *probes* on all that is far.
What they stand for is then given an orthonormal basis, ordered by its field at the probes.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..geometry.mesh import Mesh
from ..runtime.jit import kernel
from ..runtime.threads import run_batched
from .clusters import Cluster
from .interpolation import interpolate_rows
from .poles import fill_interactions, spread_out
from .quadrature import DEGREE_2, DEGREE_4, rule_points

_SAMPLES_PER_PARTNER = 160
# A cluster above the leaves has this many times their probes.
_MORE_PROBES = 5 / 3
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
def _probes(samples: np.ndarray, center: np.ndarray) -> np.ndarray:
    """Probe both potential and flux, each scaled to its size at that distance."""
    count = samples.shape[1]
    probes = np.zeros((7, 2 * count), np.float32)
    for i in range(count):
        square = 0.0
        for x in range(3):
            probes[x, i] = probes[x, count + i] = samples[x, i]
            square += (samples[x, i] - center[x]) ** 2
        probes[3, i] = np.sqrt(square)
        for x in range(4, 7):
            probes[x, count + i] = samples[x, i] * square
    return probes


@kernel
def _leaf_fields(
    poles: np.ndarray,
    support: np.ndarray,
    places: np.ndarray,
    start: int,
    scales: np.ndarray,
    probes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the candidates, and their fields above those of the unknowns from ``start``."""
    first, n_probes = _N_CANDIDATES * len(support), probes.shape[1]
    candidates = np.empty((7, first), np.float32)
    out = np.zeros((first + len(scales), n_probes), np.float32)
    fields = np.empty((poles.shape[2], n_probes), np.float32)
    for i, t in enumerate(support):
        fill_interactions(poles[t], probes, fields)
        for k in range(_N_CANDIDATES):
            for x in range(7):
                candidates[x, _N_CANDIDATES * i + k] = poles[t, x, k]
            for j in range(n_probes):
                out[_N_CANDIDATES * i + k, j] = fields[k, j]
        for k in range(4):
            slot = places[t, k] - start
            if 0 <= slot < len(scales):
                for pole in range(len(fields)):
                    share = _SHARES[k, pole] / scales[slot]
                    if share != 0:
                        for j in range(n_probes):
                            out[first + slot, j] += share * fields[pole, j]
    return candidates, out


@kernel
def _parent_fields(
    left: Skeleton, right: Skeleton, probes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the children's poles, and their fields above those of the children's bases."""
    n_poles, n_vectors = left.poles.shape[1] + right.poles.shape[1], 0
    candidates, first = np.empty((7, n_poles), np.float32), 0
    height = n_poles + len(left.strengths) + len(right.strengths)
    out = np.empty((height, probes.shape[1]), np.float32)
    for poles, _, strengths in (left, right):
        for x in range(7):
            for i in range(poles.shape[1]):
                candidates[x, first + i] = poles[x, i]
        fields, top = out[first : first + poles.shape[1]], n_poles + n_vectors
        fill_interactions(poles, probes, fields)
        np.dot(strengths, fields, out[top : top + len(strengths)])
        first, n_vectors = first + len(fields), n_vectors + len(strengths)
    return candidates, out


@kernel
def _pick_poles(
    candidates: np.ndarray, fields: np.ndarray, radius: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Do as ``interpolate_rows``, but return the poles themselves."""
    count = candidates.shape[1]
    # A dipole of about the cluster's size goes with a charge of one.
    sizes = np.empty(count, np.float32)
    for i in range(count):
        sizes[i] = 1 if candidates[3, i] else radius
        for j in range(fields.shape[1]):
            fields[i, j] *= sizes[i]
    picked, factors, along = interpolate_rows(fields, count, tolerance)
    for k, i in enumerate(picked):
        for j in range(factors.shape[1]):
            factors[k, j] *= sizes[i]
    return _columns(candidates, picked), factors, along


@kernel
def _thin(samples: np.ndarray, center: np.ndarray, count: int) -> np.ndarray:
    """Keep samples of the far surfaces, densely where they are close."""
    # Inversion in a sphere turns the far region into one where even spacing is right.
    inverted = np.empty((3, samples.shape[1]), np.float32)
    a, b, c = np.float32(center[0]), np.float32(center[1]), np.float32(center[2])
    for i in range(samples.shape[1]):
        x, y, z = samples[0, i] - a, samples[1, i] - b, samples[2, i] - c
        square = x * x + y * y + z * z
        inverted[0, i], inverted[1, i], inverted[2, i] = (
            x / square,
            y / square,
            z / square,
        )
    return _columns(samples, spread_out(inverted, count))


@kernel
def _sample(poles: np.ndarray, support: np.ndarray) -> np.ndarray:
    """Return normal dipoles spread over some triangles."""
    step = -(-len(support) // (4 * _SAMPLES_PER_PARTNER))
    some = np.empty((7, -(-len(support) // step)), np.float32)
    for i in range(some.shape[1]):
        for x in range(7):
            some[x, i] = poles[support[step * i], x, 1]
    return _columns(some, spread_out(some, np.int64(_SAMPLES_PER_PARTNER)))


@kernel
def _columns(poles: np.ndarray, picked: np.ndarray) -> np.ndarray:
    out = np.empty((7, len(picked)), np.float32)
    for x in range(7):
        for k, i in enumerate(picked):
            out[x, k] = poles[x, i]
    return out


def _orthonormal(along: np.ndarray, complete: bool) -> np.ndarray:
    """Return columns that span the rows in turn. NumPy would work in double precision."""
    (rank, size), (reflections, factors, *_) = along.shape, lapack.sgeqrf(along.T)
    room = np.zeros((size, size if complete else min(rank, size)), np.float32, "F")
    room[:, :rank] = reflections[:, :size]
    return np.ascontiguousarray(lapack.sorgqr(room, factors, overwrite_a=True)[0])


def pick_skeletons(
    mesh: Mesh,
    places: np.ndarray,
    scales: np.ndarray,
    clusters: list[Cluster],
    far: np.ndarray,
    tolerances: np.ndarray,
    n_probes: int,
) -> dict[int, Skeleton]:
    """Return, from the leaves up, those of the clusters that have anything far away.

    ``places`` has the position in tree order of each triangle's potentials and current.
    ``scales`` gives the unknowns there like sizes.
    The poles' positions are relative to the mean vertex.
    """
    if len(far) == 0:
        return {}
    origin = mesh.vertices.mean(axis=0)
    poles, centers = (
        _triangle_poles(mesh, origin),
        [c.center - origin for c in clusters],
    )
    paired = np.unique(far).tolist()
    sampled = run_batched(lambda i: _sample(poles, clusters[i].support), paired)
    samples = dict(zip(paired, sampled))
    seen: list[list[np.ndarray]] = [[] for _ in clusters]
    for a, b in far.tolist():
        seen[a].append(samples[b])
        seen[b].append(samples[a])
    probes: dict[int, np.ndarray] = {}
    skeletons: dict[int, Skeleton] = {}

    def thin(cluster: Cluster) -> None:
        i, count = cluster.index, n_probes * (_MORE_PROBES if cluster.children else 1)
        probes[i] = _thin(np.concatenate(seen[i], axis=1), centers[i], round(count))
        for child in cluster.children:  # what is far from a parent is far from it
            seen[child.index].append(probes[cluster.index])

    def pick(cluster: Cluster) -> Skeleton:
        i, span = cluster.index, cluster.span
        at = _probes(probes.pop(i), centers[i])
        if cluster.children:
            fields = _parent_fields(*(skeletons[c.index] for c in cluster.children), at)
        else:
            fields = _leaf_fields(
                poles, cluster.support, places, span.start, scales[span], at
            )
        picked, factors, along = _pick_poles(*fields, cluster.radius, tolerances[i])
        # After the pivoting above, this orders the vectors nearly as an SVD would.
        basis = _orthonormal(along, complete=not cluster.children)
        return Skeleton(picked, basis, basis.T @ factors.T)

    levels = []
    for depth in range(max(cluster.level for cluster in clusters) + 1):
        levels.append([c for c in clusters if c.level == depth and seen[c.index]])
        run_batched(thin, levels[-1])
    for level in reversed(levels):
        skeletons.update(zip([c.index for c in level], run_batched(pick, level)))
    return skeletons
