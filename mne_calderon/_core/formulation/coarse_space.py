"""A few smooth functions on each interface, for any mesh.

The half power takes each surface alone, and so misses the modes that couple surfaces
across a layer. Those are smooth on the scale of its thickness.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..geometry.topology import split_by_label
from ..operators.clusters import bisect
from ..operators.surface_matrices import laplacian
from ..runtime.threads import run_tasks
from ..solvers.coarse import COLUMNS_AT_ONCE
from .conductor import Conductor

_MOST_FUNCTIONS, _UNKNOWNS_PER_FUNCTION = 900, 12
# With fewer digits than this to gain, there are fewer iterations to repay the functions.
_ENOUGH_DIGITS = 4
# A current needs fewer functions than a potential, and triangles are twice as many.
_CURRENT_SHARE = 0.6
_OVERLAP, _CENTERING_STEPS, _JOINING_STEPS = 8, 3, 2


def count_functions(n_unknowns: int, tol: float) -> int:
    """Return about how large the space will be."""
    most = round(_MOST_FUNCTIONS * np.clip(-np.log10(tol) / _ENOUGH_DIGITS, 0.25, 1))
    return min(most, n_unknowns // _UNKNOWNS_PER_FUNCTION)


def _partition_of_unity(
    points: np.ndarray, count: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return bumps around centres that share the points evenly, and those centres."""
    if count <= _OVERLAP:
        order, clusters = bisect(points, count)
        leaves = [cluster for cluster in clusters if not cluster.children]
        owners = np.empty(len(points), np.int64)
        for i, leaf in enumerate(leaves):
            owners[order[leaf.span]] = i
        bumps = sparse.csr_array(
            (np.ones(len(points)), (np.arange(len(points)), owners))
        )
        return bumps, np.array([leaf.center for leaf in leaves])
    some = points[:: max(1, len(points) // (40 * count))]
    centers = np.array([c.center for c in bisect(some, count)[1] if not c.children])
    for _ in range(_CENTERING_STEPS):
        owners = KDTree(centers).query(some)[1]
        sizes = np.bincount(owners, minlength=count)[:, None]
        sums = np.column_stack([np.bincount(owners, axis, count) for axis in some.T])
        centers = np.where(sizes > 0, sums / np.maximum(sizes, 1), centers)
    distances, owners = KDTree(centers).query(points, _OVERLAP + 1)
    weights = (1.001 - (distances[:, :-1] / distances[:, -1:]) ** 2) ** 3
    weights /= weights.sum(axis=1, keepdims=True)
    rows = (
        weights.ravel(),
        owners[:, :-1].ravel(),
        _OVERLAP * np.arange(len(points) + 1),
    )
    return sparse.csr_array(rows, (len(points), count)), centers


def _joined(conductor: Conductor, functions: sparse.csr_array) -> sparse.csr_array:
    """Smooth the potentials, which would otherwise jump where interfaces meet."""
    unknowns = conductor.unknowns
    weights = conductor.on_sides[unknowns.carriers].mean(axis=1)
    links = abs(laplacian(unknowns.mesh, weights))
    mean = sparse.diags_array(1 / links.sum(axis=1)) @ links
    potentials = functions[: unknowns.n_potentials]
    for _ in range(_JOINING_STEPS):
        potentials = mean @ potentials
    return sparse.vstack([potentials, functions[unknowns.n_potentials :]], "csr")


def coarse_functions(conductor: Conductor, count: int) -> sparse.csc_array:
    """Return about ``count`` columns, in an order that keeps neighbours together."""
    head, unknowns = conductor.head, conductor.unknowns
    pairs = np.unique((head.sides + 1) @ [len(head.names) + 1, 1], return_inverse=True)[
        1
    ]
    # A vertex on a junction goes with the interface that conducts best.
    by_conductance = np.argsort(
        conductor.on_sides[unknowns.carriers].sum(axis=1), kind="stable"
    )
    groups = np.empty(unknowns.size, np.int64)
    groups[unknowns.mesh.triangles[by_conductance]] = pairs[
        unknowns.carriers[by_conductance], None
    ]
    groups[unknowns.n_potentials :] = pairs.max() + 1 + pairs[unknowns.triangles]
    demand = np.where(
        np.arange(unknowns.size) < unknowns.n_potentials, 1, _CURRENT_SHARE
    )
    demand *= count / demand.sum()

    members = split_by_label(np.arange(unknowns.size), groups)
    bumps, centers = zip(
        *run_tasks(
            lambda rows: _partition_of_unity(
                unknowns.positions[rows], max(1, round(demand[rows].sum()))
            ),
            members,
        )
    )
    functions = sparse.block_diag(bumps, "csr")[np.argsort(np.concatenate(members))]
    if head.nesting is None:
        functions = _joined(conductor, functions)
    order = bisect(np.vstack(centers), -(-functions.shape[1] // COLUMNS_AT_ONCE))[0]
    kept = functions.tocsc()[:, order[functions.sum(axis=0)[order] > 0]]
    pattern = kept.indices.astype(np.int32), kept.indptr.astype(np.int32)
    return sparse.csc_array((kept.data.astype(np.float32), *pattern), kept.shape)
