"""Express the solution as monopoles on the vertices, the form that MNE stores.

By reciprocity, the potential at a vertex is the source's share of one field, which
is harmonic in the brain. Monopoles outside the brain are fitted to that field on a
surface just inside it, and the maximum principle carries the fit to all depths.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._core.geometry.head import AIR, Head
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.queries import contains, nearest
from ..._core.operators.poles import interactions, monopoles, spread_out
from ..._core.operators.triangle import LANES
from ..._core.runtime.threads import chunks, run_tasks, threaded_blas, with_progress
from ..._core.sensors.lead_field import LeadField
from ..._core.sensors.loads import Sensor, potential_functionals, sensor_loads
from ..._core.sensors.sensor_solver import SensorSolver
from ..._core.solvers.refinement import solve

# In triangle radii: deep enough that one sample per vertex resolves the field.
_FIT_DEPTH = 0.9
_REGULARIZATION = 1e-6
# The export is tested with sources this far under the inner skull, in metres.
_TEST_DEPTH = 5e-3
_N_TEST_SENSORS, _N_TEST_SOURCES = 32, 250


def _points_under_vertices(mesh: Mesh, depth: float) -> np.ndarray:
    """Step inwards, less far where a narrow part would bring the other side close."""
    depths = np.full(mesh.n_vertices, depth)
    for _ in range(8):
        points = mesh.vertices - depths[:, None] * mesh.vertex_normals
        good = contains(mesh, points) & (nearest(mesh, points).distances > depths / 2)
        depths[~good] /= 2
    return points[good]


def _innermost(head: Head) -> int:
    return min(range(len(head.patches)), key=lambda i: head.patches[i].mesh.volume)


def vertex_spans(head: Head) -> list[slice]:
    """Return where each closed surface's vertices are among the potentials."""
    corners = [head.mesh.triangles[span] for span in head.spans]
    return [slice(own.min(), own.max() + 1) for own in corners]


def fit_monopoles(solver: SensorSolver) -> np.ndarray:
    """Return the strength of the monopole on each vertex (column) for each vertex."""
    conductor, head = solver.conductor, solver.conductor.head
    brain = _innermost(head)
    mesh, n_vertices = head.patches[brain].mesh, head.mesh.n_vertices
    domain = head.domain_sides[head.spans[brain].start, 0]
    points = _points_under_vertices(mesh, _FIT_DEPTH * float(np.median(mesh.radii)))
    # Monopoles on the inner skull itself would be felt one by one by shallow sources.
    outer = np.delete(np.arange(n_vertices), vertex_spans(head)[brain])
    dense = 8 * len(points) * (len(points) + 2 * n_vertices) + 16 * n_vertices**2
    solver.plan(LANES, output=dense, method="direct")

    fields = np.empty((n_vertices, len(points)), np.float32)
    factor, blocks = solver.methods["direct"].solver, chunks(len(points), 4 * LANES)
    for block in with_progress(blocks, len(blocks), "Solving"):
        loads = run_tasks(
            lambda some: potential_functionals(conductor, domain, some),
            np.array_split(points[block], 4),
        )
        fields[:, block] = -factor.solve(np.hstack(loads))[:n_vertices]

    vertices = head.mesh.vertices
    design = interactions(monopoles(points), monopoles(vertices[outer]))
    design -= design.mean(axis=0)  # a constant has no gradient
    strengths = np.zeros((n_vertices, n_vertices))
    with threaded_blas():
        gram = np.vstack(
            [design[part] @ design.T for part in chunks(len(design), 2048)]
        )
        gram.flat[:: len(gram) + 1] += _REGULARIZATION**2 * np.trace(gram)
        design = cho_solve(cho_factor(gram, overwrite_a=True), design, overwrite_b=True)
        blocks = chunks(n_vertices, 1024)
        for block in with_progress(blocks, len(blocks), "Fitting"):
            samples = fields[block].astype(float)
            strengths[block, outer] = (
                samples - samples.mean(axis=1, keepdims=True)
            ) @ design
    return strengths


def _spread(points: np.ndarray, count: int) -> np.ndarray:
    return spread_out(np.ascontiguousarray(points.T), count)


def probe_sources(head: Head) -> np.ndarray:
    """Return points of the brain at which to test the fit, half of them shallow."""
    brain = head.patches[_innermost(head)].mesh
    shallow = _points_under_vertices(brain, min(_TEST_DEPTH, brain.radius / 4))
    shallow = shallow[_spread(shallow, _N_TEST_SOURCES)]
    center = shallow.mean(axis=0)
    deep = center + np.linspace(0.2, 0.95, len(shallow))[:, None] * (shallow - center)
    return np.vstack([shallow, deep[contains(brain, deep)]])


def probe_sites(head: Head, heights: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return points of the scalp with air at these heights, and its normals there.

    They lie anywhere in their triangles, as MNE's integration is best over a vertex.
    """
    scalp = head.scalp
    chosen = _spread(scalp.centroids, _N_TEST_SENSORS)
    weights = np.random.default_rng(0).dirichlet(np.ones(3), len(chosen))
    sites, normals = scalp.points_at(chosen, weights), scalp.normals[chosen]
    clear = np.all([head.locate(sites + h * normals) == AIR for h in heights], axis=0)
    return sites[clear], normals[clear]


def native_gain(
    solver: SensorSolver, sensors: list[Sensor], points: np.ndarray
) -> np.ndarray:
    """Solve for sources in the brain, without adding to the model's stored sensors."""
    conductor, tol = solver.conductor, solver.fineness.tol
    loads = sensor_loads(conductor, sensors)
    factor = solver.methods["direct"].solver
    solutions = solve(solver.equations.system, factor, -loads, tol)[0]
    lead_field = LeadField(conductor, sensors, list(solutions.T))
    return lead_field.at(points, conductor.head.locate_domains(points), np.eye(3))
