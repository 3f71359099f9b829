"""The connected pieces of compartments, each with its closed boundary."""

from typing import NamedTuple

import numpy as np

from .mesh import Mesh
from .queries import contains
from .topology import drop_unused, touching_groups, turned

AIR = -1


class Domain(NamedTuple):
    """A boundary that faces out of its compartment, as a ``mesh`` of its own.

    ``triangles`` are its numbers in the head. Those ``flipped`` have their corners in
    reverse order here.
    """

    compartment: int
    mesh: Mesh
    triangles: np.ndarray
    flipped: np.ndarray


def bound(
    mesh: Mesh, sides: np.ndarray, compartment: int, triangles: np.ndarray
) -> Domain:
    """Turn some of a compartment's triangles to face out of it."""
    flipped = sides[triangles, 1] == compartment
    outward = turned(mesh.triangles[triangles], flipped)
    return Domain(compartment, drop_unused(mesh.vertices, outward), triangles, flipped)


def find_shells(mesh: Mesh, sides: np.ndarray, compartment: int) -> list[Domain]:
    """Split a compartment's boundary into its closed surfaces.

    Those around a hollow have a negative volume.
    """
    walls = np.flatnonzero((sides == compartment).any(axis=1))
    return [bound(mesh, sides, compartment, g) for g in touching_groups(mesh, walls)]


def find_domains(mesh: Mesh, sides: np.ndarray) -> list[Domain]:
    """Give each hollow to the smallest piece of its compartment around it."""
    domains = []
    for compartment in range(sides.max() + 1):
        shells = find_shells(mesh, sides, compartment)
        shells.sort(key=lambda shell: shell.mesh.volume)
        hollows = [shell for shell in shells if shell.mesh.volume < 0]
        for outer in shells[len(hollows) :]:
            mine = np.ones(len(hollows), bool)
            if hollows and outer is not shells[-1]:
                mine = contains(outer.mesh, [h.mesh.centroids[0] for h in hollows])
            walls = [outer, *(h for h, taken in zip(hollows, mine) if taken)]
            hollows = [h for h, taken in zip(hollows, mine) if not taken]
            triangles = np.sort(np.concatenate([wall.triangles for wall in walls]))
            domains.append(bound(mesh, sides, compartment, triangles))
    return domains
