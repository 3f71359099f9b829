"""Sensors as weighted points, and the loads that they put on the system."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..formulation.conductor import Conductor
from ..geometry.head import TOUCHING
from ..geometry.queries import nearest
from ..geometry.topology import split_by_label
from ..operators.potentials import SingleLayers, layer_potentials
from ..operators.triangle import LANES
from ..runtime.threads import chunks, run_tasks
from .electrodes import scalp_readings

MU_0 = 4e-7 * np.pi
ELECTRODE, CONTACT, COIL = "electrode", "contact", "coil"
# Pieces of the loads: the sensors concerned, and their leading rows.
_Loads = list[tuple[np.ndarray, np.ndarray]]


class Sensor(NamedTuple):
    """A weighted sum of values at points.

    An electrode reads the potential at the closest points of the scalp, and a
    contact that in the tissue; both have one column of weights. A coil has three,
    for the components of the magnetic field.
    """

    kind: str
    points: np.ndarray
    weights: np.ndarray

    @property
    def is_gradiometer(self) -> bool:
        """Whether it is a coil that a uniform field hardly moves."""
        net, total = abs(self.weights.sum(axis=0)).sum(), abs(self.weights).sum()
        return self.kind == COIL and bool(net < total / 2)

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
    conductor: Conductor, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points, moved off any interface, and their domains.

    A point on an interface is read from the side that conducts better, where the
    potential varies least. A point in an insulator is read from the closest conductor.
    """
    head, mesh, points = conductor.head, conductor.unknowns.mesh, points.copy()
    if len(points) == 0:
        return points, np.zeros(0, np.int64)
    found = nearest(mesh, points)
    insulated = conductor.in_domains[head.locate_domains(points)] == 0
    moved = insulated | (found.distances < TOUCHING)
    triangles = found.triangles[moved]
    # Away from the edges, the triangle's normal surely leads to the right side.
    feet = mesh.points_at(triangles, 0.999 * found.weights[moved] + 0.001 / 3)
    behind, ahead = conductor.on_sides[conductor.unknowns.carriers[triangles]].T
    steps = np.where(behind >= ahead, -1e-5, 1e-5) * mesh.radii[triangles]
    points[moved] = feet + steps[:, None] * mesh.normals[triangles]
    return points, head.locate_domains(points)


def representation(conductor: Conductor, domain: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the unknowns of Green's formula in a domain, and their factors.

    They weigh the double layer of each vertex, then the single layer of each triangle.
    """
    indices, factors = conductor.restriction(domain)
    return indices, factors / -np.sqrt(conductor.in_domains[domain])


def potential_functionals(
    conductor: Conductor, domain: int, points: np.ndarray
) -> np.ndarray:
    """Return Green's representation at up to ``LANES`` points of one domain."""
    indices, factors = representation(conductor, domain)
    single, double = layer_potentials(conductor.head.domains[domain].mesh, points)
    columns, used = np.zeros((conductor.unknowns.size, len(points))), factors != 0
    columns[indices[used]] = (factors[:, None] * np.vstack([double, single]))[used]
    return columns


def _sum_by_owner(
    owners: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct owners, and the matrix that sums their weighted points."""
    distinct = np.unique(owners)
    return distinct, (owners[:, None] == distinct) * weights[:, None]


def _electrode_loads(conductor: Conductor, electrodes: PointSet) -> _Loads:
    owners, sums = _sum_by_owner(electrodes.owners, electrodes.weights[:, 0])
    return [(owners, scalp_readings(conductor, electrodes.points).T @ sums)]


def _contact_loads(conductor: Conductor, contacts: PointSet) -> _Loads:
    points, domains = settle_contacts(conductor, contacts.points)
    batches = [
        members[part]
        for members in split_by_label(np.arange(len(points)), domains)
        for part in chunks(len(members), LANES // 4)
    ]

    def integrate(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        owners, sums = _sum_by_owner(contacts.owners[some], contacts.weights[some, 0])
        columns = potential_functionals(conductor, domains[some[0]], points[some])
        return owners, columns @ sums

    return run_tasks(integrate, batches)


def _coil_loads(conductor: Conductor, coils: PointSet) -> _Loads:
    """Integrate Geselowitz's formula by parts: it becomes a single layer of n × ∇V."""
    mesh, singles = conductor.unknowns.mesh, SingleLayers(conductor.unknowns.mesh)
    jumps = conductor.on_sides[conductor.unknowns.carriers] @ [1, -1]
    # A row for each potential, and a column for each axis of each triangle.
    values = (MU_0 * jumps[:, None, None] * mesh.curls).transpose(0, 2, 1).ravel()
    rows = np.repeat(mesh.triangles, 3, axis=0).ravel()
    curls = sparse.csc_array((values, rows, np.arange(0, len(rows) + 1, 3)))

    def integrate(part: slice) -> tuple[np.ndarray, np.ndarray]:
        owners, sums = zip(
            *(_sum_by_owner(coils.owners[part], w) for w in coils.weights[part].T)
        )
        layers = singles.at(coils.points[part], np.hstack(sums))
        return owners[0], curls @ layers.reshape(curls.shape[1], -1)

    return run_tasks(integrate, chunks(len(coils.points), LANES))


_LOADS = {ELECTRODE: _electrode_loads, CONTACT: _contact_loads, COIL: _coil_loads}


def sensor_loads(conductor: Conductor, sensors: Sequence[Sensor]) -> np.ndarray:
    """Return one column per sensor, whose product with the unknowns is its reading."""
    loads = np.zeros((conductor.unknowns.size, len(sensors)))
    for kind in dict.fromkeys(sensor.kind for sensor in sensors):
        for owners, columns in _LOADS[kind](conductor, gather_points(sensors, kind)):
            loads[: len(columns), owners] += columns
    return loads
