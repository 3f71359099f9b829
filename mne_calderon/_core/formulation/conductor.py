"""A head with its conductivities: the one place that holds them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..geometry.head import Head
from ..geometry.topology import label_groups
from ..operators.unknowns import NONE, Unknowns


class Walls(NamedTuple):
    """Triangles with a conductor on one side only, and the domain on that side.

    A group is a connected conductor, or if negative a hollow inside one domain. The mean
    potential over the ``grounded`` triangles of each group is zero.
    """

    triangles: np.ndarray
    domains: np.ndarray
    groups: np.ndarray
    grounded: np.ndarray


@dataclass(frozen=True, eq=False)
class Conductor:
    """``conductivity`` has one value in S/m for each compartment; 0 insulates."""

    head: Head
    conductivity: np.ndarray

    @cached_property
    def unknowns(self) -> Unknowns:
        """The unknowns, of which insulators have none."""
        return Unknowns(self.head, self.conductivity > 0)

    @cached_property
    def in_domains(self) -> np.ndarray:
        """The conductivity of each domain. ``AIR`` indexes its own."""
        return np.append(self.conductivity, 0)[self.head.compartment_of]

    @cached_property
    def on_sides(self) -> np.ndarray:
        """The conductivity behind and in front of each triangle."""
        return self.in_domains[self.head.domain_sides]

    @cached_property
    def on_scalp(self) -> np.ndarray:
        """The potential of each vertex of the scalp, or ``NONE`` on an insulator."""
        return self.unknowns.on(self.head.skin)[: self.head.scalp.n_vertices]

    def restriction(self, domain: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the unknowns of a domain's vertices and triangles, and their factors.

        The factors, √σ on potentials and -1/√σ on outward currents, turn the domain's
        [[N, D*], [D, S]] into its share of Z. A triangle with no current gets 0.
        """
        boundary, root = self.head.domains[domain], np.sqrt(self.in_domains[domain])
        indices = self.unknowns.on(boundary)
        factors = np.r_[
            np.full(boundary.mesh.n_vertices, root),
            np.where(boundary.flipped, 1, -1) / root,
        ]
        return np.maximum(indices, 0), np.where(indices == NONE, 0.0, factors)

    @cached_property
    def walls(self) -> Walls:
        """The triangles that face an insulator."""
        head, mesh, unknowns = self.head, self.head.mesh, self.unknowns
        walls = np.flatnonzero((self.on_sides > 0).sum(axis=1) == 1)
        side = self.on_sides[walls].argmax(axis=1)
        a, b, c = unknowns.corners[walls].T
        pieces = label_groups(unknowns.n_potentials, np.r_[a, a], np.r_[b, c])
        offsets = mesh.centroids[walls] - mesh.vertices.mean(axis=0)
        heights = (1 - 2 * side) * (offsets * mesh.normals[walls]).sum(axis=1)
        is_hollow = (
            np.bincount(pieces[a], heights * mesh.areas[walls], pieces.max() + 1) < 0
        )
        is_hollow[pieces[unknowns.corners[unknowns.triangles]]] = False

        domains = head.domain_sides[walls, side]
        groups = np.where(
            is_hollow[pieces[a]], -1 - pieces[a], unknowns.conductor_of[domains]
        )
        on_scalp = np.isin(walls, head.skin.triangles)
        grounded = on_scalp | ~np.isin(groups, groups[on_scalp])
        return Walls(walls, domains, groups, grounded)

    @cached_property
    def grounds(self) -> sparse.csr_array:
        """For each null vector of the operators, a row w that adds -w wᵀ to Z.

        Each connected conductor has one. It fixes the mean potential at zero: over the
        scalp, or over the outside of a conductor that does not reach it. So has each
        insulated hollow, since a constant double layer on it has no field.
        """
        head, unknowns, grounded = self.head, self.unknowns, self.walls.grounded
        walls = self.walls.triangles[grounded]
        owners = np.unique(self.walls.groups[grounded], return_inverse=True)[1]
        areas = head.mesh.areas[walls]
        total = np.bincount(owners, areas)
        sigma = np.bincount(owners, areas * self.on_sides[walls].sum(axis=1)) / total
        strength = np.sqrt(sigma / (total * np.sqrt(total / (4 * np.pi))))
        values = np.repeat(strength[owners] * areas / 3, 3)
        places = np.repeat(owners, 3), unknowns.corners[walls].ravel()
        return sparse.csr_array((values, places), (len(total), unknowns.size))
