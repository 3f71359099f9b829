"""The paper's refinement-free Calderón preconditioner, for closed surfaces."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..geometry.mesh import Mesh
from ..operators.surface_matrices import dual_laplacian, gram, laplacian, mixed_gram
from ..runtime.threads import run_tasks
from ..solvers.cg import BlockCG
from ..solvers.sparse_factor import SparseFactor
from ..solvers.tall import BlockDiagonal, Operator
from .conductor import Conductor
from .method import Cost, Method

# Builds one diagonal block from a mesh and the conductivity inside and outside it.
_Builder = Callable[[Mesh, float, float], Operator]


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


def _surface_rows(conductor: Conductor) -> list[tuple[slice, int, bool]]:
    """List the rows of each surface's currents, then potentials, and which they are."""
    head, unknowns = conductor.head, conductor.unknowns
    return [
        (
            slice(table[span].min(), table[span].max() + 1),
            patch,
            table is unknowns.corners,
        )
        for table in (unknowns.currents, unknowns.corners)
        for patch, span in enumerate(head.spans)
        if table[span].min() >= 0
    ]


def _by_surface(
    conductor: Conductor, on_potentials: _Builder, on_currents: _Builder
) -> Operator:
    def build(item: tuple[slice, int, bool]) -> tuple[slice, Operator]:
        rows, patch, is_potential = item
        sigmas = conductor.on_sides[conductor.head.spans[patch].start]
        builder = on_potentials if is_potential else on_currents
        return rows, builder(conductor.head.patches[patch].mesh, *sigmas)

    return BlockDiagonal(run_tasks(build, _surface_rows(conductor)))


def calderon_pair(conductor: Conductor) -> tuple[Operator, Operator]:
    """Return the paper's Q G P Gᵀ Q, which stands between the two Z, and Q M² Q."""
    return (
        _by_surface(conductor, _inverse_laplacian, _dual_laplacian_in_patches),
        _by_surface(conductor, _inverse_hat_gram, _inverse_patch_gram),
    )


class PapersMethod(Method[BlockCG]):
    """Conjugate gradients, with each surface's constants as its slow modes."""

    name, work_bytes = "cg", 220

    def is_candidate(self) -> bool:
        """Stand back, since GMRES is always quicker."""
        return False

    def cost(self, n_sensors: int, product: float) -> Cost:
        """Count two products for each of about a hundred iterations."""
        return Cost(0, 200 * n_sensors * product)

    def require_suitable(self) -> None:
        """Refuse a head that the paper's method does not cover."""
        conductor = self.equations.conductor
        if conductor.head.nesting is None or not conductor.conductivity.all():
            raise ValueError(
                "solver='cg', the method of Giunzioni et al. (2022), needs closed "
                "surfaces that do not touch, with no insulator inside. Use solver='auto' "
                "or 'gmres'."
            )

    def _set_up(self) -> BlockCG:
        equations, conductor = self.equations, self.equations.conductor
        parts = _surface_rows(conductor)
        constants = np.zeros((conductor.unknowns.size, len(parts)))
        for column, (rows, _, _) in enumerate(parts):
            constants[rows, column] = 1
        return BlockCG(
            equations.system, equations.metric, *calderon_pair(conductor), constants
        )
