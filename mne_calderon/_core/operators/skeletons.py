"""Nested interpolation of far fields.

Seen from afar, the currents of a cluster act like a few monopoles on it, and its
potentials like a few normal dipoles. These *skeleton* poles are picked from the
quadrature points in a leaf, and from the children's skeletons above.

Poles are columns of a (7, n) array: position, charge and dipole moment.
"""

import numpy as np
from scipy.linalg import cho_solve

from ..geometry.mesh import Mesh
from ..geometry.vectors import dot, sub
from ..runtime.jit import kernel
from .clusters import Cluster
from .quadrature import DEGREE_2, DEGREE_4, rule_points
from .triangle import GREEN
from .unknowns import CURRENT, POTENTIAL

_PROBES_PER_PARTNER = 40
_N_PROBES = 160


@kernel
def _fill_interactions(targets: np.ndarray, poles: np.ndarray, out: np.ndarray) -> None:
    for i in range(targets.shape[1]):
        x = targets[0, i], targets[1, i], targets[2, i]
        charge, moment = targets[3, i], (targets[4, i], targets[5, i], targets[6, i])
        for j in range(poles.shape[1]):
            offset = sub(x, (poles[0, j], poles[1, j], poles[2, j]))
            other = poles[4, j], poles[5, j], poles[6, j]
            inverse = 1 / np.sqrt(dot(offset, offset))
            square = inverse * inverse
            mine, theirs = dot(moment, offset), dot(other, offset)
            mixed = charge * theirs - poles[3, j] * mine + dot(moment, other)
            mixed -= 3 * mine * theirs * square
            out[i, j] = GREEN * inverse * (charge * poles[3, j] + square * mixed)


def interactions(targets: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Evaluate Green's function between two sets of poles."""
    out = np.empty((targets.shape[1], poles.shape[1]))
    _fill_interactions(np.ascontiguousarray(targets), np.ascontiguousarray(poles), out)
    return out


def monopoles(points: np.ndarray) -> np.ndarray:
    """Return unit monopoles at the points."""
    return np.vstack([points.T, np.ones(len(points)), np.zeros_like(points.T)])


def dipoles(points: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return dipoles at the points."""
    return np.vstack([points.T, np.zeros(len(points)), moments.T])


def rule_poles(
    mesh: Mesh, triangles: np.ndarray, rule: np.ndarray, kind: int
) -> np.ndarray:
    """Return the unit poles of one kind of unknown at a rule's points."""
    points = rule_points(mesh, rule, triangles).reshape(-1, 3)
    if kind == CURRENT:
        return monopoles(points)
    return dipoles(points, np.repeat(mesh.normals[triangles], len(rule), axis=0))


def sample_cluster(mesh: Mesh, cluster: Cluster) -> np.ndarray:
    """Return normal dipoles spread over a cluster."""
    step = -(-len(cluster.triangles) // _PROBES_PER_PARTNER)
    triangles = cluster.triangles[::step]
    return dipoles(mesh.centroids[triangles], mesh.normals[triangles])


@kernel
def spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """Pick columns of a (3, n) array, each as far as can be from those before."""
    n_points = points.shape[1]
    picked = np.zeros(min(count, n_points), np.int64)
    gaps = np.full(n_points, np.inf)
    for k in range(1, len(picked)):
        last = (
            points[0, picked[k - 1]],
            points[1, picked[k - 1]],
            points[2, picked[k - 1]],
        )
        for i in range(n_points):
            offset = sub((points[0, i], points[1, i], points[2, i]), last)
            gap = dot(offset, offset)
            gaps[i] = gap if gap < gaps[i] else gaps[i]
        widest = -1.0
        for i in range(n_points):
            if gaps[i] > widest:
                widest, picked[k] = gaps[i], i
    return picked


def thin_probes(cluster: Cluster, samples: np.ndarray) -> np.ndarray:
    """Keep samples of the far surfaces, densely where they are close."""
    offsets = samples[:3] - cluster.center[:, None]
    # Inversion in a sphere turns the far region into one where even spacing is right.
    inverted = np.ascontiguousarray(offsets / (offsets**2).sum(axis=0))
    return samples[:, spread_out(inverted, _N_PROBES)]


@kernel
def _pivoted_cholesky(
    fields: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pick rows until they span all others; factorise their Gram matrix on the way."""
    n_rows, n_columns = fields.shape
    factor = np.zeros((min(n_rows, n_columns), n_rows))
    picked = np.zeros(len(factor), np.int64)
    left = np.zeros(n_rows)
    floor = 0.0
    for i in range(n_rows):
        for j in range(n_columns):
            left[i] += fields[i, j] ** 2
        floor = max(floor, tolerance**2 * left[i])
    for rank in range(len(factor)):
        pivot = 0
        for i in range(n_rows):
            if left[i] > left[pivot]:
                pivot = i
        if left[pivot] <= floor:
            return picked[:rank], factor[:rank]
        picked[rank] = pivot
        column = np.dot(fields, fields[pivot])
        for k in range(rank):
            weight = factor[k, pivot]
            for i in range(n_rows):
                column[i] -= weight * factor[k, i]
        scale = 1 / np.sqrt(left[pivot])
        for i in range(n_rows):
            factor[rank, i] = column[i] * scale
            left[i] -= factor[rank, i] ** 2
        left[pivot] = 0
    return picked, factor


def _leaf_fields(mesh: Mesh, leaf: Cluster, probes: np.ndarray) -> np.ndarray:
    """Return the field of each hat's double layer at the probes."""
    poles = rule_poles(mesh, leaf.support, DEGREE_4, POTENTIAL)
    hats = mesh.triangles[leaf.support] == leaf.vertices[:, None, None]
    weights = hats @ (DEGREE_4[:, :3] * DEGREE_4[:, 3:]).T
    weights *= mesh.areas[leaf.support, None]
    return weights.reshape(len(hats), poles.shape[1]) @ interactions(poles, probes)


def interpolate(
    mesh: Mesh,
    cluster: Cluster,
    kind: int,
    inherited: np.ndarray | None,
    samples: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a cluster's skeleton and the matrix that gives its strengths.

    The matrix acts on the strengths of the ``inherited`` poles, or in a leaf, which
    has none, on the unknowns.
    """
    # Probe both potential and flux, each scaled to its size at that distance.
    distances = np.linalg.norm(samples[:3].T - cluster.center, axis=1)
    scale = distances ** (2 if kind == POTENTIAL else 1)
    probes = np.hstack([monopoles(samples[:3].T), samples])
    probes[3:] *= np.concatenate([scale, scale * distances])

    triangles = cluster.support if kind == POTENTIAL else cluster.triangles
    poles = (
        rule_poles(mesh, triangles, DEGREE_2, kind) if inherited is None else inherited
    )
    fields = interactions(poles, probes)
    picked, factor = _pivoted_cholesky(fields, tolerance)
    if inherited is not None:
        wanted = fields
    elif kind == POTENTIAL:
        wanted = _leaf_fields(mesh, cluster, probes)
    else:
        means = fields.reshape(len(triangles), 3, -1).mean(axis=1)
        wanted = means * mesh.areas[triangles, None]
    overlaps = fields[picked] @ wanted.T
    transfer = cho_solve((factor[:, picked], False), overlaps, check_finite=False)
    return poles[:, picked], transfer
