"""The operators of all domains of a head, which no conductivity changes."""

import logging
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..geometry.head import AIR, Head
from ..runtime.limits import release_freed_memory
from ..runtime.threads import run_tasks
from .assembly import Layout, assemble, lay_out, with_exact_constant
from .close_pairs import integrate_close_pairs
from .fineness import EXACT, Fineness
from .hierarchical import HierarchicalMatrix
from .islands import find_hosts, island_matrix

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
        held = {id(a): a.nbytes for m in self.matrices.values() for a in m.arrays}
        return sum(held.values())

    @cached_property
    def _hosts(self) -> dict[int, int]:
        return find_hosts(self.head)

    def _tile(self, index: int) -> Layout:
        domain = self.head.domains[index]
        crossed = (self.head.sides[domain.triangles] != AIR).all(axis=1)
        beyond = self.head.domain_sides[domain.triangles, 1 - domain.flipped]
        islands = [island for island, host in self._hosts.items() if host == index]
        parts = np.where(np.isin(beyond, islands), beyond, AIR)
        return lay_out(domain, crossed, parts - AIR, self.fineness)

    def missing(self, domains: Sequence[int]) -> dict[int, Layout]:
        """Return the layouts still to assemble for some domains. A host serves its islands."""
        wanted = set(domains) - self.matrices.keys()
        wanted -= {island for island, host in self._hosts.items() if host in wanted}
        new = sorted(wanted - self._layouts.keys())
        self._layouts.update(zip(new, run_tasks(self._tile, new)))
        return {i: self._layouts[i] for i in sorted(wanted)}

    def assembled(self, domains: Sequence[int]) -> list[HierarchicalMatrix]:
        """Return the matrices of some domains."""
        if missing := self.missing(domains):
            head, everywhere, new = self.head, self.head.domains, {}
            _logger.info(f"Assembling {head.n_triangles:,} triangles")
            close = integrate_close_pairs(head.mesh, head.domain_sides, self.fineness)
            for index, layout in missing.items():
                new[index] = assemble(everywhere[index], layout, close, self.fineness)
            del close
            for island, host in self._hosts.items():
                if host in missing:
                    pair = everywhere[island], everywhere[host]
                    new[island] = island_matrix(*pair, missing[host], new[host])
            exact = run_tasks(
                lambda i: with_exact_constant(new[i], everywhere[i]), [*new]
            )
            self.matrices.update(zip(new, exact))
            self._layouts = {i: v for i, v in self._layouts.items() if i not in new}
            del missing
            release_freed_memory()
        return [self.matrices[index] for index in domains]
