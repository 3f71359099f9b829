"""A head as compartments bounded by closed surfaces."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .mesh import Mesh
from .queries import contains

AIR = -1
#: Points and surfaces closer than this, in metres, touch.
TOUCHING = 1e-6


def find_parents(meshes: Sequence[Mesh]) -> list[int]:
    """Give each surface the smallest one around it, or ``AIR``.

    Most of a surface decides, so the answer holds for surfaces that cross a little.
    """
    by_volume = np.argsort([abs(mesh.volume) for mesh in meshes], kind="stable")
    parents = [AIR] * len(meshes)
    for rank, inner in enumerate(by_volume):
        mesh = meshes[inner]
        sample = mesh.tree.order[:: max(1, mesh.n_triangles // 256)]
        for outer in by_volume[rank + 1 :]:
            inside = contains(meshes[outer], mesh.centroids[sample])
            if np.average(inside, weights=mesh.areas[sample] + 1e-300) > 0.5:
                parents[inner] = int(outer)
                break
    return parents


def neighbouring_surfaces(parents: Sequence[int]) -> list[tuple[int, int]]:
    """List the (child, parent) and (sibling, sibling) pairs."""
    pairs = [(child, parent) for child, parent in enumerate(parents) if parent != AIR]
    for first, parent in enumerate(parents):
        pairs += [(first, other) for other in range(first) if parents[other] == parent]
    return pairs


@dataclass(frozen=True, eq=False)
class Head:
    """Outward-facing surfaces. Compartment ``i`` lies just inside surface ``i``."""

    meshes: tuple[Mesh, ...]
    parents: tuple[int, ...]
    names: tuple[str, ...]

    @property
    def outermost(self) -> int:
        """The surface that borders on air."""
        return self.parents.index(AIR)

    @cached_property
    def outside_in(self) -> list[int]:
        """All surfaces, each one ahead of those it encloses."""
        return self.enclosed_by(self.outermost)

    def children(self, surface: int) -> list[int]:
        """List the surfaces directly inside one."""
        return [i for i, parent in enumerate(self.parents) if parent == surface]

    def enclosed_by(self, surface: int) -> list[int]:
        """List a surface and all that it encloses."""
        inner = [self.enclosed_by(child) for child in self.children(surface)]
        return sum(inner, [surface])

    def boundary(self, compartment: int) -> list[tuple[int, int]]:
        """List (surface, sign), the sign being +1 where the normal points out."""
        return [(compartment, 1)] + [(i, -1) for i in self.children(compartment)]

    def outline(self, region: Collection[int]) -> list[int]:
        """List the surfaces that part a set of compartments from the rest."""
        sides = enumerate(self.parents)
        return [i for i, parent in sides if (i in region) != (parent in region)]

    def locate(self, points: np.ndarray) -> np.ndarray:
        """Find the compartment of each point."""
        compartments = np.full(len(points), AIR)
        for surface in self.outside_in:
            candidates = np.flatnonzero(compartments == self.parents[surface])
            inside = contains(self.meshes[surface], points[candidates])
            compartments[candidates[inside]] = surface
        return compartments
