"""The numbering of the unknowns: all potentials, then all currents."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry.head import AIR, Head

POTENTIAL, CURRENT = 0, 1


@dataclass(frozen=True)
class Unknowns:
    """One potential per vertex, and one normal current per triangle off the scalp."""

    potentials: Sequence[slice]
    currents: Sequence[slice]

    @classmethod
    def of(cls, head: Head) -> "Unknowns":
        """Number the unknowns of a head."""  # noqa: D401
        sizes = [mesh.n_vertices for mesh in head.meshes]
        for mesh, parent in zip(head.meshes, head.parents):
            sizes.append(0 if parent == AIR else mesh.n_triangles)
        edges = np.cumsum([0, *sizes]).tolist()
        parts = [slice(lo, hi) for lo, hi in zip(edges[:-1], edges[1:])]
        return cls(parts[: len(head.meshes)], parts[len(head.meshes) :])

    @property
    def n_potentials(self) -> int:
        """The number of vertices."""
        return self.potentials[-1].stop

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.currents[-1].stop

    def constants(self) -> np.ndarray:
        """Return a column for each constant potential or current on one surface."""
        parts = [p for p in (*self.potentials, *self.currents) if p.stop > p.start]
        columns = np.zeros((self.size, len(parts)))
        for i, part in enumerate(parts):
            columns[part, i] = 1
        return columns

    def has_currents(self, surface: int) -> bool:
        """Tell whether current crosses a surface."""
        return self.currents[surface].stop > self.currents[surface].start
