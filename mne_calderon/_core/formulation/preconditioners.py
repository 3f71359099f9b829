"""Refinement-free Calderón preconditioners, built from sparse matrices alone."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.special import ellipj, ellipkm1

from ..geometry.head import Head
from ..geometry.mesh import Mesh
from ..operators.surface_matrices import dual_laplacian, gram, laplacian, mixed_gram
from ..operators.unknowns import Unknowns
from ..runtime.jit import padded_width
from ..runtime.threads import run_tasks
from ..solvers.sparse_factor import SparseFactor
from ..solvers.tall import Operator
from .system import conductivity_outside

# Builds one diagonal block from a mesh and the conductivity inside and outside it.
_Builder = Callable[[Mesh, float, float], Operator]
_ROOT_ACCURACY = 0.1


class _BlockDiagonal:
    def __init__(
        self,
        head: Head,
        conductivity: np.ndarray,
        on_potentials: _Builder,
        on_currents: _Builder,
    ) -> None:
        unknowns = Unknowns.of(head)
        surfaces = list(
            zip(head.meshes, conductivity, conductivity_outside(head, conductivity))
        )
        plans = [(on_currents, *item) for item in zip(unknowns.currents, surfaces)]
        del plans[head.outermost]
        plans += [(on_potentials, *item) for item in zip(unknowns.potentials, surfaces)]
        self._blocks: Sequence[tuple[slice, Operator]] = run_tasks(
            lambda plan: (plan[1], plan[0](*plan[2])), plans
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        y = np.empty_like(x)

        def apply(block: tuple[slice, Operator]) -> None:
            rows, operator = block
            wide = np.zeros((len(y[rows]), padded_width(x.shape[1])), x.dtype)
            wide[:, : x.shape[1]] = x[rows]
            y[rows] = operator(wide)[:, : x.shape[1]]

        run_tasks(apply, self._blocks)
        return y


def _potential_scale(mesh: Mesh, inside: float, outside: float) -> float:
    """Return the square of the paper's Q on potentials."""
    return mesh.radius / max(inside, outside)


def _current_scale(mesh: Mesh, inside: float, outside: float) -> float:
    """Return the square of the paper's Q on currents."""
    return min(inside, outside) / mesh.radius


def _inverse_laplacian(mesh: Mesh, inside: float, outside: float) -> Operator:
    """Invert Δ + w wᵀ / (A R²) through Δ with one vertex grounded."""
    area, shares = mesh.areas.sum(), mesh.vertex_areas / mesh.areas.sum()
    ground = sparse.csr_array(([1.0], ([0], [0])), (mesh.n_vertices,) * 2)
    factor = SparseFactor(laplacian(mesh) + ground, np.float64)
    scale = _potential_scale(mesh, inside, outside) / mesh.radius**2

    def apply(b: np.ndarray) -> np.ndarray:
        total = b.sum(axis=0)
        x = factor.solve(b - np.outer(shares, total))
        return scale * (x - shares @ x + total * mesh.radius**2 / area)

    return apply


def _dual_laplacian_in_patches(mesh: Mesh, inside: float, outside: float) -> Operator:
    mixed, stiffness = mixed_gram(mesh), dual_laplacian(mesh)
    left, right = SparseFactor(mixed, np.float64), SparseFactor(mixed.T, np.float64)
    mean = mixed.sum(axis=1) / (np.sqrt(mesh.areas.sum()) * mesh.radius)
    scale = _current_scale(mesh, inside, outside) * mesh.radius**2

    def apply(b: np.ndarray) -> np.ndarray:
        x = right.solve(b)
        return scale * left.solve(stiffness @ x + np.outer(mean, mean @ x))

    return apply


def _inverse_hat_gram(mesh: Mesh, inside: float, outside: float) -> Operator:
    scale = _potential_scale(mesh, inside, outside)
    return SparseFactor(gram(mesh) / scale, np.float64).solve


def _inverse_patch_gram(mesh: Mesh, inside: float, outside: float) -> Operator:
    diagonal = _current_scale(mesh, inside, outside) / mesh.areas[:, None]
    return lambda b: diagonal * b


def calderon_pair(head: Head, conductivity: np.ndarray) -> tuple[Operator, Operator]:
    """Return the paper's Q G P Gᵀ Q, which stands between the two Z, and Q M² Q."""
    return (
        _BlockDiagonal(
            head, conductivity, _inverse_laplacian, _dual_laplacian_in_patches
        ),
        _BlockDiagonal(head, conductivity, _inverse_hat_gram, _inverse_patch_gram),
    )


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
    stiffness: sparse.sparray,
    masses: np.ndarray,
    radius: float,
    scale: float,
    inverse: bool,
) -> Operator:
    """Apply scale * (M⁻¹ K + 1/R²)^(±1/2) M⁻¹, for a diagonal Gram matrix M."""
    mass = sparse.diags_array(masses)
    shifted = stiffness + mass / radius**2
    low, high = radius**-2, (abs(shifted).sum(axis=1) / masses).max()
    if inverse:
        constant, weights, poles = inverse_root_fractions(low, high)
    else:  # √x is the inverse root of 1/x
        constant, weights, poles = inverse_root_fractions(1 / high, 1 / low)
        constant += (weights / poles).sum()
        weights, poles = -weights / poles**2, 1 / poles
    diagonal = (scale * constant / masses[:, None]).astype(np.float32)
    factors = [
        SparseFactor((shifted + pole * mass) / (scale * weight), np.float32)
        for weight, pole in zip(weights, poles)
    ]

    def apply(b: np.ndarray) -> np.ndarray:
        x = diagonal * b
        for factor in factors:
            x += factor.solve(b)
        return x

    return apply


def _root_on_potentials(mesh: Mesh, inside: float, outside: float) -> Operator:
    scale = 2 / (inside + outside)
    return _half_power(laplacian(mesh), mesh.vertex_areas, mesh.radius, scale, True)


def _root_on_currents(mesh: Mesh, inside: float, outside: float) -> Operator:
    scale = 2 / (1 / inside + 1 / outside)
    return _half_power(dual_laplacian(mesh), mesh.areas, mesh.radius, scale, False)


def half_power(head: Head, conductivity: np.ndarray) -> Operator:
    """Return the positive square root of the paper's P, which resembles |Z|⁻¹."""
    return _BlockDiagonal(head, conductivity, _root_on_potentials, _root_on_currents)
