"""The square root of the Calderón preconditioner, built from sparse matrices alone."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import ellipj, ellipkm1

from ..geometry.mesh import Mesh
from ..operators.surface_matrices import dual_laplacian, laplacian
from ..runtime.scratch import scratch_zeros
from ..runtime.threads import run_tasks
from ..solvers.sparse_factor import SparseFactor
from ..solvers.tall import BlockDiagonal, Operator
from .conductor import Conductor

_ROOT_ACCURACY = 0.1
# Smaller entries of the factors, half of them all, change the root by far less than that.
_LEAST = 1e-4


def inverse_root_fractions(
    low: float, high: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return c, w and t such that c + Σ w / (x + t) ≈ 1 / √x from ``low`` to ``high``.

    This is Zolotarev's best approximation, with as few poles as will do.
    """
    degree = np.log(4 / _ROOT_ACCURACY) * np.log(16 * high / low) / np.pi**2
    n_poles = max(1, int(np.ceil((degree - 1) / 2)))
    steps = np.arange(1, 2 * n_poles + 1) / (2 * n_poles + 1)
    sn, cn, _, _ = ellipj(steps * ellipkm1(low / high), 1 - low / high)
    poles, zeros = (low * (sn / cn) ** 2).reshape(-1, 2).T
    gaps = poles - poles[:, None] + np.eye(n_poles)
    residues = np.prod((zeros - poles[:, None]) / gaps, axis=1)
    x = np.geomspace(low, high, 200)
    ratio = np.sqrt(x) * (1 + (residues / (x[:, None] + poles)).sum(axis=1))
    constant = 2 / (ratio.min() + ratio.max())
    return constant, constant * residues, poles


def _half_power(
    stiffness: sparse.sparray, masses: np.ndarray, areas: np.ndarray, inverse: bool
) -> Operator:
    """Apply (M⁻¹ K + 1/R²)^(±1/2) M⁻¹, for a diagonal Gram matrix M.

    R is the radius of a sphere with the area of each connected piece. The result lies in
    the thread's scratch.
    """
    pieces = connected_components(stiffness.astype(bool), directed=False)[1]
    shifts = 4 * np.pi / np.bincount(pieces, areas)[pieces]
    mass = sparse.diags_array(masses)
    shifted = stiffness + sparse.diags_array(masses * shifts)
    low, high = shifts.min(), (abs(shifted).sum(axis=1) / masses).max()
    high = max(high, 2 * low)
    if inverse:
        constant, weights, poles = inverse_root_fractions(low, high)
    else:  # √x is the inverse root of 1/x
        constant, weights, poles = inverse_root_fractions(1 / high, 1 / low)
        constant += (weights / poles).sum()
        weights, poles = -weights / poles**2, 1 / poles
    diagonal = (constant / masses[:, None]).astype(np.float32)
    factors = run_tasks(
        lambda term: SparseFactor(
            (shifted + term[1] * mass) / term[0], np.float32, _LEAST
        ),
        list(zip(weights, poles)),
    )

    def apply(b: np.ndarray) -> np.ndarray:
        b = b.astype(np.float32, copy=False)
        x, work = scratch_zeros((2, *b.shape), b.dtype)
        np.multiply(diagonal, b, out=x)
        for factor in factors:
            factor.add_solution(b, work, x)
        return x

    return apply


def _on_potentials(conductor: Conductor) -> Operator:
    """Take all patches as one, so that the potential is continuous at junctions."""
    mesh = conductor.unknowns.mesh
    weights = conductor.on_sides[conductor.unknowns.carriers].mean(axis=1)
    masses = np.bincount(mesh.triangles.ravel(), np.repeat(weights * mesh.areas / 3, 3))
    return _half_power(laplacian(mesh, weights), masses, mesh.vertex_areas, True)


def _on_currents(conductor: Conductor) -> Operator:
    """Take each interface alone, with free edges, since currents jump at junctions."""
    head, triangles = conductor.head, conductor.unknowns.triangles
    # A current's sign follows its patch, so patches that face opposite ways stay apart.
    pairs = np.unique(
        head.sides[triangles] @ [len(head.names), 1], return_inverse=True
    )[1]
    corners = head.mesh.triangles[triangles] + head.mesh.n_vertices * pairs[:, None]
    used, corners = np.unique(corners.ravel(), return_inverse=True)
    mesh = Mesh(head.mesh.vertices[used % head.mesh.n_vertices], corners.reshape(-1, 3))
    weights = (1 / conductor.on_sides[triangles]).mean(axis=1)
    stiffness = sparse.diags_array(weights) @ dual_laplacian(mesh)
    return _half_power(stiffness, weights * mesh.areas, mesh.areas, False)


def half_power(conductor: Conductor) -> Operator:
    """Return the positive square root of the paper's P, which resembles |Z|⁻¹."""
    first_current, size = conductor.unknowns.n_potentials, conductor.unknowns.size
    blocks = [(slice(0, first_current), _on_potentials(conductor))]
    if size > first_current:
        blocks.insert(0, (slice(first_current, size), _on_currents(conductor)))
    return BlockDiagonal(blocks)
