"""Lead fields by reciprocity: the gradient of each sensor's own field."""

from collections.abc import Sequence

import numpy as np

from ..geometry.head import Head
from ..geometry.tree import build_tree
from ..geometry.vectors import add_scaled, cross, dot, row, sub
from ..operators.potentials import LayerGradients
from ..operators.triangle import GREEN, LANES
from ..operators.unknowns import Unknowns
from ..runtime.jit import kernel
from ..runtime.threads import chunks, run_tasks
from .sensors import COIL, CONTACT, MU_0, Sensor, gather_points, settle_contacts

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
        for i in range(len(points)):
            offset = sub(position, row(points, i))
            square = max(dot(offset, offset), CONTACT_RADIUS**2)
            weight = GREEN / (square * np.sqrt(square))
            term = add_scaled(cross(offset, current), offset, poles[p, 6])
            for x in range(3):
                out[owner, x, i] += weight * term[x]


class LeadField:
    """The readings of solved sensors for unit dipoles anywhere in the head."""

    def __init__(
        self,
        head: Head,
        conductivity: np.ndarray,
        sensors: Sequence[Sensor],
        solutions: np.ndarray,
    ) -> None:
        """Take one row of ``solutions`` per sensor, solving Z x = -load."""
        self._head, self._conductivity, self._solutions = head, conductivity, solutions
        self._unknowns = Unknowns.of(head)
        self._gradients = [LayerGradients(mesh) for mesh in head.meshes]
        coils, contacts = gather_points(sensors, COIL), gather_points(sensors, CONTACT)
        points, homes = settle_contacts(head, conductivity, contacts.points)
        coil_poles = np.c_[
            coils.points, MU_0 * coils.weights, np.zeros(len(coils.points))
        ]
        # Coils see a source directly in every compartment, contacts only in theirs.
        self._direct = []
        for compartment, sigma in enumerate(conductivity):
            here = homes == compartment
            poles = np.c_[
                points[here], 0 * points[here], contacts.weights[here] / sigma
            ]
            self._direct.append(
                (
                    np.ascontiguousarray(np.vstack([coil_poles, poles])),
                    np.concatenate([coils.owners, contacts.owners[here]]),
                )
            )

    def _in_compartment(self, compartment: int, points: np.ndarray) -> np.ndarray:
        out = np.zeros((len(self._solutions), 3, len(points)))
        flat = out.reshape(len(out), -1)
        for surface, sign in self._head.boundary(compartment):
            single, double = self._gradients[surface].at(points)
            potentials = self._solutions[:, self._unknowns.potentials[surface]]
            flat -= sign * (potentials @ double.reshape(len(double), -1))
            if self._unknowns.has_currents(surface):
                currents = self._solutions[:, self._unknowns.currents[surface]]
                factor = sign / self._conductivity[compartment]
                flat += factor * (currents @ single.reshape(len(single), -1))
        _add_free_space(*self._direct[compartment], points, out)
        return out.transpose(0, 2, 1)

    def at(
        self, points: np.ndarray, compartments: np.ndarray, axes: np.ndarray
    ) -> np.ndarray:
        """Return readings by sensor, point and dipole along each column of ``axes``."""
        gain = np.empty((len(self._solutions), len(points), 3))
        batches = []
        for compartment in np.unique(compartments):
            members = np.flatnonzero(compartments == compartment)
            if len(members) > LANES:  # compact batches are far from most triangles
                tree = build_tree(points[members], np.zeros(len(members)), LANES // 2)
                members = members[tree.order]
            batches += [members[part] for part in chunks(len(members), LANES)]

        def evaluate(batch: np.ndarray) -> None:
            values = self._in_compartment(compartments[batch[0]], points[batch])
            gain[:, batch] = values @ axes

        run_tasks(evaluate, batches, "Lead field" if len(batches) > 1 else None)
        return gain
