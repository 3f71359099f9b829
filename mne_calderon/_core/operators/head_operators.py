"""The operators of all domains of a head, which no conductivity changes."""

import logging
from collections.abc import Sequence

from ..geometry.head import AIR, Head
from ..runtime.limits import release_freed_memory
from ..runtime.threads import run_tasks
from .assembly import Layout, assemble, lay_out
from .close_pairs import integrate_close_pairs
from .fineness import EXACT, Fineness
from .hierarchical import HierarchicalMatrix

_logger = logging.getLogger("mne")


class Operators:
    """One matrix for each domain, assembled when it is first needed."""

    def __init__(self, head: Head, fineness: Fineness = EXACT) -> None:
        self.head, self.fineness = head, fineness
        self._layouts: dict[int, Layout] = {}
        self.matrices: dict[int, HierarchicalMatrix] = {}

    @property
    def nbytes(self) -> int:
        """The memory taken so far."""
        return sum(matrix.nbytes for matrix in self.matrices.values())

    def missing(self, domains: Sequence[int]) -> dict[int, Layout]:
        """Return the layout of each of some domains that is not yet assembled."""

        def tile(index: int) -> Layout:
            domain = self.head.domains[index]
            crossed = (self.head.sides[domain.triangles] != AIR).all(axis=1)
            return lay_out(domain, crossed, self.fineness)

        new = sorted(set(domains) - self.matrices.keys() - self._layouts.keys())
        self._layouts.update(zip(new, run_tasks(tile, new)))
        return {i: self._layouts[i] for i in domains if i not in self.matrices}

    def assembled(self, domains: Sequence[int]) -> list[HierarchicalMatrix]:
        """Return the matrices of some domains."""
        if missing := self.missing(domains):
            _logger.info(f"Assembling {self.head.n_triangles:,} triangles")
            close = integrate_close_pairs(self.head.mesh, self.head.domain_sides)
            for index, layout in missing.items():
                domain = self.head.domains[index]
                self.matrices[index] = assemble(domain, layout, close, self.fineness)
                del self._layouts[index]
            del close, missing
            release_freed_memory()
        return [self.matrices[index] for index in domains]
