"""Lead fields by reciprocity: the gradient of each sensor's own field."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..formulation.conductor import Conductor
from ..geometry.topology import split_by_label
from ..geometry.vectors import add_scaled, cross, dot, row, sub
from ..operators.expansions import Branch, branches
from ..operators.fineness import EXACT, Fineness
from ..operators.gradients import LayerGradients
from ..operators.triangle import GREEN
from ..runtime.jit import kernel
from ..runtime.threads import run_tasks
from .loads import (
    COIL,
    CONTACT,
    MU_0,
    PointSet,
    Sensor,
    gather_points,
    representation,
    settle_contacts,
)

#: A sensor point reads the mean over a ball of this radius, in metres. That changes
#: nothing for a source outside the ball, and keeps one inside it finite.
CONTACT_RADIUS = 0.5e-3


@kernel
def _add_free_space(
    poles: np.ndarray, owners: np.ndarray, points: np.ndarray, out: np.ndarray
) -> None:
    """Add the direct field, for poles given as position, current and charge."""
    for p, owner in enumerate(owners):
        position, current = row(poles, p), (poles[p, 3], poles[p, 4], poles[p, 5])
        charge, xs, ys, zs = poles[p, 6], out[owner, 0], out[owner, 1], out[owner, 2]
        for i in range(points.shape[1]):
            offset = sub(position, (points[0, i], points[1, i], points[2, i]))
            square = max(dot(offset, offset), CONTACT_RADIUS**2)
            weight = GREEN / (square * np.sqrt(square))
            term = add_scaled(cross(offset, current), offset, charge)
            xs[i] += weight * term[0]
            ys[i] += weight * term[1]
            zs[i] += weight * term[2]


class _Interior(NamedTuple):
    """The sensors' fields in one domain: layers on its boundary, and direct poles."""

    gradients: LayerGradients
    poles: np.ndarray
    owners: np.ndarray


class LeadField:
    """The readings of solved sensors for unit dipoles in any conducting domain."""

    def __init__(
        self,
        conductor: Conductor,
        sensors: Sequence[Sensor],
        solutions: Sequence[np.ndarray],
        fineness: Fineness = EXACT,
    ) -> None:
        """Take one of the ``solutions`` of Z x = -load for each sensor."""
        self.conductor, self._solutions = conductor, solutions
        self._reach = fineness.reach
        self._coils, contacts = (gather_points(sensors, k) for k in (COIL, CONTACT))
        points, self._homes = settle_contacts(conductor, contacts.points)
        self._contacts = contacts._replace(points=points)
        self._interiors: dict[int, _Interior] = {}

    def _prepare(self, domain: int) -> _Interior:
        mesh = self.conductor.head.domains[domain].mesh
        indices, factors = representation(self.conductor, domain)
        if not factors[mesh.n_vertices :].any():  # no current crosses the boundary
            indices, factors = indices[: mesh.n_vertices], factors[: mesh.n_vertices]
        densities = np.empty((len(self._solutions), len(indices)), np.float32)
        for density, solution in zip(densities, self._solutions):
            density[:] = factors * solution[indices]
            # A constant has no gradient, but its rounding would.
            density[: mesh.n_vertices] -= density[: mesh.n_vertices].mean()
        # Coils see a source directly in every domain, contacts only in theirs.
        coils = self._coils
        contacts = PointSet(*(part[self._homes == domain] for part in self._contacts))
        charges = contacts.weights / self.conductor.in_domains[domain]
        poles = np.r_[
            np.c_[coils.points, MU_0 * coils.weights, np.zeros(len(coils.points))],
            np.c_[contacts.points, 0 * contacts.points, charges],
        ]
        owners = np.r_[coils.owners, contacts.owners]
        return _Interior(
            LayerGradients(mesh, densities.T), np.ascontiguousarray(poles), owners
        )

    def at(
        self, points: np.ndarray, domains: np.ndarray, axes: np.ndarray
    ) -> np.ndarray:
        """Return readings by sensor, point and dipole along each column of ``axes``."""
        gain = np.empty((len(self._solutions), len(points), 3))
        tasks = []
        for members in split_by_label(np.arange(len(points)), domains):
            if (domain := domains[members[0]]) not in self._interiors:
                self._interiors[domain] = self._prepare(domain)
            layers = self._interiors[domain].gradients
            tasks += branches(layers, points, members, self._reach)

        def evaluate(branch: Branch) -> None:
            for members, layers in branch.gradients():
                _, poles, owners = self._interiors[domains[members[0]]]
                values = np.ascontiguousarray(layers.transpose(2, 0, 1))
                lanes = np.ascontiguousarray(points[members].T)
                _add_free_space(poles, owners, lanes, values)
                gain[:, members] = values.transpose(0, 2, 1) @ axes

        run_tasks(evaluate, tasks, "Lead field" if len(tasks) > 1 else None)
        return gain
