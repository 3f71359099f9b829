"""The numbering of the unknowns: all potentials, then all currents."""

import numpy as np

from ..geometry.domains import Domain
from ..geometry.head import Head
from ..geometry.mesh import Mesh
from ..geometry.topology import label_groups, turned

#: In place of an unknown that does not exist.
NONE = -1


class Unknowns:
    """A potential on each vertex of a conductor, and a current between two conductors.

    Conductors that meet only in a vertex or an edge have a potential each there.
    """

    def __init__(self, head: Head, conducts: np.ndarray) -> None:
        """Take a truth value for each compartment."""
        mesh, sides = head.mesh, head.domain_sides
        live = np.append(conducts, False)[head.sides]
        passing, touched = live.all(axis=1), live.any(axis=1)
        n_domains = len(head.domains)
        #: The domains that conduct, and for each domain its connected conductor.
        self.domains = np.unique(sides[live]).tolist()
        self.conductor_of = label_groups(n_domains, *sides[passing].T)

        # Each corner is seen from both sides, or twice from the one that conducts.
        seen_from = np.where(live, sides, sides[:, ::-1])[touched]
        keys = mesh.triangles[touched] * n_domains + seen_from.T[:, :, None]
        nodes, links = np.unique(keys.ravel(), return_inverse=True)
        links = links.reshape(2, -1)
        labels = label_groups(len(nodes), *links)
        self.n_potentials = int(labels.max()) + 1
        self.size = self.n_potentials + int(passing.sum())
        #: The potential at each corner of each triangle, and each one's vertex.
        self.corners = np.full_like(mesh.triangles, NONE)
        self.corners[touched] = labels[links[0]].reshape(-1, 3)
        self.vertices = nodes[np.unique(labels, return_index=True)[1]] // n_domains
        #: The current through each triangle, and each one's triangle.
        self.currents = np.full(mesh.n_triangles, NONE)
        self.currents[passing] = np.arange(self.n_potentials, self.size)
        self.triangles = np.flatnonzero(passing)
        #: The triangles that carry potentials, and a mesh with those as its vertices.
        self.carriers = np.flatnonzero(touched)
        self.mesh = Mesh(mesh.vertices[self.vertices], self.corners[touched])
        #: Where each unknown is.
        self.positions = np.vstack([self.mesh.vertices, mesh.centroids[passing]])

    def on(self, domain: Domain) -> np.ndarray:
        """Return the unknown of each vertex of a domain's mesh, then each triangle."""
        corners = turned(self.corners[domain.triangles], domain.flipped)
        potentials = np.full(domain.mesh.n_vertices, NONE)
        potentials[domain.mesh.triangles[corners != NONE]] = corners[corners != NONE]
        return np.concatenate([potentials, self.currents[domain.triangles]])
