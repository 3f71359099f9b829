"""How thick scalp, skull and CSF are over the upper head."""

from typing import NamedTuple

import numpy as np

from ..geometry.head import BRAIN, Head, Role
from ..geometry.mesh import Mesh, unit
from ..geometry.queries import nearest
from ..geometry.subdivision import icosphere

#: The range of each layer's median over the upper head, in metres, from a young child to old
#: age. Segmentations of adults have 6.5 to 10.5 mm of scalp, 5 to 7.5 of bone, 1 to 3 of CSF.
#: The margins around those figures are our guess.
USUAL = {Role.SCALP: (3e-3, 13e-3), Role.BONE: (2e-3, 10e-3), Role.CSF: (0.0, 5e-3)}
# The upper head lies this far above level from the brain's centre, as a sine (6°).
_LOWEST = 0.1


class Layers(NamedTuple):
    """A mesh over the upper scalp, and the thickness of each layer under its vertices."""

    dome: Mesh
    thickness: dict[Role, np.ndarray]


def measure_layers(head: Head) -> Layers:
    """Go from the skin to the closest point of each deeper surface in turn.

    Layers that the head lacks are left out. The closest brain is the crown of a gyrus, so
    the CSF in the sulci does not count.
    """
    brain = head.with_role(*BRAIN)
    cavity = [*brain, *head.with_role(Role.CSF, Role.INTRACRANIAL)]
    bone, fluid = head.with_role(Role.BONE), head.with_role(Role.CSF)
    inner = head.outline(cavity).vertices if cavity else head.scalp.vertices
    center, sphere = (inner.min(axis=0) + inner.max(axis=0)) / 2, icosphere(4)
    upper = (sphere.vertices[sphere.triangles, 2] > _LOWEST).all(axis=1)
    used, corners = np.unique(sphere.triangles[upper], return_inverse=True)
    points = center + np.ptp(inner, axis=0).max() / 2 * sphere.vertices[used]
    for _ in range(3):  # along the rays, onto the skin
        found = nearest(head.scalp, points)
        feet = head.scalp.points_at(found.triangles, found.weights)
        reach = np.linalg.norm(feet - center, axis=1, keepdims=True)
        points = center + reach * unit(points - center)
    dome, thickness = Mesh(feet, corners.reshape(-1, 3)), {}
    # For each layer, the compartments that lie under it.
    under = {}
    if bone:
        under[Role.SCALP] = bone + cavity
    if bone and cavity:
        under[Role.BONE] = cavity
    if bone and fluid and brain:
        under[Role.CSF] = brain
    for role, region in under.items():
        surface = head.outline(region)
        found = nearest(surface, feet)
        thickness[role] = found.distances
        feet = surface.points_at(found.triangles, found.weights)
    return Layers(dome, thickness)
