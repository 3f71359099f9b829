"""Sensors as weighted points, and the loads that they put on the system."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..geometry.head import AIR, TOUCHING, Head
from ..geometry.queries import nearest
from ..operators.potentials import layer_potentials
from ..operators.triangle import LANES
from ..operators.unknowns import Unknowns
from ..runtime.threads import chunks, run_tasks
from .system import conductivity_outside

MU_0 = 4e-7 * np.pi
ELECTRODE, CONTACT, COIL = "electrode", "contact", "coil"


class Sensor(NamedTuple):
    """A weighted sum of values at points.

    An electrode reads the potential at the closest points of the scalp, and a
    contact that in the tissue; both have one column of weights. A coil has three,
    for the components of the magnetic field.
    """

    kind: str
    points: np.ndarray
    weights: np.ndarray

    def digest(self) -> str:
        """Return a name that only an identical sensor shares."""
        numbers = np.hstack([self.points, self.weights]).astype("<f8").tobytes()
        return hashlib.sha256(self.kind.encode() + numbers).hexdigest()


def dipole_as_sensor(position: np.ndarray, moment: np.ndarray) -> Sensor:
    """Return the pair of contacts whose solution is, by reciprocity, the dipole's."""
    step, signs = 1e-5 / np.linalg.norm(moment), np.array([[1.0], [-1.0]])
    return Sensor(CONTACT, position + signs * step * moment, signs / (2 * step))


class PointSet(NamedTuple):
    """The points of all sensors of one kind, with the sensor that owns each."""

    points: np.ndarray
    weights: np.ndarray
    owners: np.ndarray


def gather_points(sensors: Sequence[Sensor], kind: str) -> PointSet:
    """Join the sensors of one kind."""
    chosen = [i for i, sensor in enumerate(sensors) if sensor.kind == kind]
    width = 3 if kind == COIL else 1
    return PointSet(
        np.vstack([np.zeros((0, 3))] + [sensors[i].points for i in chosen]),
        np.vstack([np.zeros((0, width))] + [sensors[i].weights for i in chosen]),
        np.repeat(chosen, [len(sensors[i].points) for i in chosen]).astype(np.int64),
    )


def settle_contacts(
    head: Head, conductivity: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points, moved off any interface, and their compartments.

    A point on an interface is read from the side that conducts better, where the
    potential varies least. A point in the air is read from the closest scalp.
    """
    points = points.copy()
    outside = conductivity_outside(head, conductivity)
    in_air = head.locate(points) == AIR
    for surface, mesh in enumerate(head.meshes):
        found = nearest(mesh, points)
        moved = (found.distances < TOUCHING) | (in_air & (surface == head.outermost))
        triangles = found.triangles[moved]
        # Away from the edges, the triangle's normal surely leads to the right side.
        feet = mesh.points_at(triangles, 0.999 * found.weights[moved] + 0.001 / 3)
        side = -1 if conductivity[surface] >= outside[surface] else 1
        points[moved] = (
            feet + side * 1e-5 * mesh.radii[triangles, None] * mesh.normals[triangles]
        )
    return points, head.locate(points)


def potential_functionals(
    head: Head, conductivity: np.ndarray, compartment: int, points: np.ndarray
) -> np.ndarray:
    """Return Green's representation at up to ``LANES`` points of one compartment."""
    unknowns = Unknowns.of(head)
    columns = np.zeros((unknowns.size, len(points)))
    for surface, sign in head.boundary(compartment):
        single, double = layer_potentials(head.meshes[surface], points)
        columns[unknowns.potentials[surface]] = -sign * double
        if unknowns.has_currents(surface):
            columns[unknowns.currents[surface]] = (
                sign / conductivity[compartment] * single
            )
    return columns


def _add_electrodes(head: Head, electrodes: PointSet, loads: np.ndarray) -> None:
    scalp = head.meshes[head.outermost]
    found = nearest(scalp, electrodes.points)
    first = Unknowns.of(head).potentials[head.outermost].start
    places = first + scalp.triangles[found.triangles], electrodes.owners[:, None]
    np.add.at(loads, places, found.weights * electrodes.weights)


def _sum_by_owner(
    owners: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct owners, and the matrix that sums their weighted points."""
    distinct = np.unique(owners)
    return distinct, (owners[:, None] == distinct) * weights[:, None]


def _contact_loads(
    head: Head, conductivity: np.ndarray, contacts: PointSet
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    points, compartments = settle_contacts(head, conductivity, contacts.points)
    for compartment in np.unique(compartments):
        members = np.flatnonzero(compartments == compartment)
        for part in chunks(len(members), LANES):
            some = members[part]
            owners, sums = _sum_by_owner(
                contacts.owners[some], contacts.weights[some, 0]
            )
            yield (
                owners,
                potential_functionals(head, conductivity, compartment, points[some])
                @ sums,
            )


def _coil_loads(
    head: Head, conductivity: np.ndarray, coils: PointSet
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Integrate Geselowitz's formula by parts: it becomes a single layer of n × ∇V."""
    if len(coils.points) == 0:
        return []
    jumps = conductivity - conductivity_outside(head, conductivity)
    curls = []
    for mesh, jump in zip(head.meshes, jumps):
        places = mesh.triangles.ravel(), np.repeat(np.arange(mesh.n_triangles), 3)
        values = MU_0 * jump * mesh.curls.reshape(-1, 3).T
        curls.append([sparse.csr_array((axis, places)) for axis in values])

    def integrate(part: slice) -> tuple[np.ndarray, np.ndarray]:
        sums = [_sum_by_owner(coils.owners[part], w) for w in coils.weights[part].T]
        rows = []
        for mesh, by_axis in zip(head.meshes, curls):
            single = layer_potentials(mesh, coils.points[part])[0]
            rows.append(sum(c @ (single @ s) for c, (_, s) in zip(by_axis, sums)))
        return sums[0][0], np.vstack(rows)

    return run_tasks(integrate, chunks(len(coils.points), LANES))


def sensor_loads(
    head: Head, conductivity: np.ndarray, sensors: Sequence[Sensor]
) -> np.ndarray:
    """Return one column per sensor, whose product with the unknowns is its reading."""
    loads = np.zeros((Unknowns.of(head).size, len(sensors)))
    _add_electrodes(head, gather_points(sensors, ELECTRODE), loads)
    for owners, columns in (
        *_contact_loads(head, conductivity, gather_points(sensors, CONTACT)),
        *_coil_loads(head, conductivity, gather_points(sensors, COIL)),
    ):
        loads[: len(columns), owners] += columns
    return loads
