"""Potentials at electrodes and contacts while current flows through others.

Every site is solved as a contact, one on the scalp from just below it: the solution
for an electrode's own load is an adjoint, whose scalp values are not a potential.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..formulation.conductor import Conductor
from ..geometry.queries import contains, nearest
from ..geometry.topology import drop_unused, split_by_label
from ..operators.potentials import layer_potentials
from ..operators.triangle import GREEN, LANES
from ..runtime.threads import chunks
from .loads import CONTACT, Sensor, potential_functionals, settle_contacts
from .sensor_solver import SensorSolver


class _Probes(NamedTuple):
    """Sites in their domains, each with its mirror image in the closest boundary.

    Green's formula vanishes at the image, which lies outside the domain. Adding it,
    times the reflection coefficient, cancels the peak that a mesh cannot resolve.
    """

    points: np.ndarray
    homes: np.ndarray
    images: np.ndarray
    reflections: np.ndarray

    def batches(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield a domain and as many of its sites as a kernel takes."""
        for members in split_by_label(np.arange(len(self.homes)), self.homes):
            for part in chunks(len(members), LANES):
                yield self.homes[members[0]], members[part]

    def poles(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the points and then the images, with their weights."""
        ones = np.ones(len(self.points))
        return [(self.points, ones), (self.images, self.reflections)]


def _in_hollows(
    conductor: Conductor, homes: np.ndarray, images: np.ndarray
) -> np.ndarray:
    """Find images in an insulated hollow of their domain, where the formula floats."""
    mesh, (walls, behind, hollows, _) = conductor.head.mesh, conductor.walls
    found = np.zeros(len(images), bool)
    for hollow in np.unique(hollows[hollows < 0]):
        shell = drop_unused(mesh.vertices, mesh.triangles[walls[hollows == hollow]])
        found |= np.isin(homes, behind[hollows == hollow]) & contains(shell, images)
    return found


def _probes(conductor: Conductor, sites: np.ndarray) -> _Probes:
    head = conductor.head
    points, homes = settle_contacts(conductor, sites)
    images, beyond = np.empty_like(points), np.empty(len(points))
    for members in split_by_label(np.arange(len(points)), homes):
        domain = head.domains[homes[members[0]]]
        found = nearest(domain.mesh, points[members])
        feet = domain.mesh.points_at(found.triangles, found.weights)
        images[members] = 2 * feet - points[members]
        far_side = 1 - domain.flipped[found.triangles].astype(int)
        beyond[members] = conductor.on_sides[
            domain.triangles[found.triangles], far_side
        ]
    sigmas, outside = conductor.in_domains[homes], head.locate_domains(images) != homes
    outside &= ~_in_hollows(conductor, homes, images)
    reflections = outside * (sigmas - beyond) / (sigmas + beyond)
    return _Probes(points, homes, images, reflections)


def circuits(conductor: Conductor, sites: np.ndarray) -> np.ndarray:
    """Return the connected conductor of each site."""
    return conductor.unknowns.conductor_of[settle_contacts(conductor, sites)[1]]


def _boundary_part(
    solver: SensorSolver, probes: _Probes, sources: list[Sensor]
) -> np.ndarray:
    """Return what the boundaries add to each probe's reading of each source."""
    solutions = np.array(solver.solve(sources), float).T
    readings = np.zeros((len(probes.points), len(sources)))
    for home, some in probes.batches():
        for points, weights in probes.poles():
            loads = potential_functionals(solver.conductor, home, points[some])
            readings[some] += (loads * weights[some]).T @ solutions
    return readings


def injectors(sites: np.ndarray) -> list[Sensor]:
    """Return the sensors whose solutions are the potentials of an ampere into each site."""
    return [Sensor(CONTACT, site[None], np.ones((1, 1))) for site in sites]


def transfer(
    solver: SensorSolver, sites: np.ndarray, driven: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Return the volts at every site (row) for one ampere into each driven site.

    Each row has an offset of its own, which currents that sum to zero cancel.
    """
    probes = _probes(solver.conductor, sites)
    direct = sum(
        weights[:, None]
        / np.maximum(cdist(points, probes.points[driven]), radii[driven])
        for points, weights in probes.poles()
    )
    together = probes.homes[:, None] == probes.homes[driven]
    direct *= GREEN * together / solver.conductor.in_domains[probes.homes, None]
    return direct + _boundary_part(solver, probes, injectors(sites[driven]))


def _ground_shares(conductor: Conductor, circuit: int) -> np.ndarray:
    """Return each triangle's share of the surface whose mean potential is zero."""
    head, (walls, _, groups, grounded) = conductor.head, conductor.walls
    walls = walls[grounded & (groups == circuit)]
    shares = np.zeros(head.n_triangles)
    shares[walls] = head.mesh.areas[walls]
    return shares / shares.sum()


def _ground_readings(solver: SensorSolver, sites: np.ndarray) -> np.ndarray:
    """Return each site's reading of one ampere spread evenly over the ground."""
    conductor, head = solver.conductor, solver.conductor.head
    probes = _probes(conductor, sites)
    shares = _ground_shares(conductor, circuits(conductor, sites)[0])
    ground = Sensor(CONTACT, head.mesh.centroids[shares > 0], shares[shares > 0, None])
    readings = _boundary_part(solver, probes, [ground])[:, 0]
    for home, some in probes.batches():
        domain = head.domains[home]
        density = shares[domain.triangles] / domain.mesh.areas
        for points, weights in probes.poles():
            direct = density @ layer_potentials(domain.mesh, points[some])[0]
            readings[some] += weights[some] * direct / conductor.in_domains[home]
    return readings


def impedances(
    solver: SensorSolver, sites: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Return the symmetric matrix in ohms, for sites in one connected conductor."""
    matrix = transfer(solver, sites, np.arange(len(sites)), radii)
    matrix -= _ground_readings(solver, sites)[:, None]
    return (matrix + matrix.T) / 2
