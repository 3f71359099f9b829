"""The operators of all domains of a head, which no conductivity changes."""

import logging
from collections.abc import Sequence
from functools import cached_property

from ..geometry.domains import Domain
from ..geometry.head import AIR, Head
from ..runtime.limits import release_freed_memory
from ..runtime.threads import run_tasks
from .assembly import Layout, assemble, lay_out, with_exact_constant
from .close_pairs import integrate_close_pairs
from .fineness import EXACT, Fineness
from .hierarchical import HierarchicalMatrix
from .sharing import cut_out, find_hosts, join_shared

_logger = logging.getLogger("mne")
# Domains that are assembled together: a host, then its guests.
_Group = tuple[int, ...]


class Operators:
    """One matrix for each domain, assembled when it is first needed."""

    def __init__(self, head: Head, fineness: Fineness = EXACT) -> None:
        self.head, self.fineness = head, fineness
        self._tilings: dict[_Group, tuple[Domain, Layout]] = {}
        self.matrices: dict[int, HierarchicalMatrix] = {}

    @property
    def nbytes(self) -> int:
        """The memory taken so far."""
        held = {id(a): a.nbytes for m in self.matrices.values() for a in m.arrays}
        return sum(held.values())

    @cached_property
    def _hosts(self) -> dict[int, int]:
        return find_hosts(self.head)

    def _tile(self, members: _Group) -> tuple[Domain, Layout]:
        whole, trees = join_shared(self.head, members)
        crossed = (self.head.sides[whole.triangles] != AIR).all(axis=1)
        return whole, lay_out(whole, crossed, trees, self.fineness)

    def missing(self, domains: Sequence[int]) -> dict[_Group, Layout]:
        """Return the layouts still to assemble for some domains, by those that each serves."""
        wanted = sorted(set(domains) - self.matrices.keys())
        hosts = {i: host for i in wanted if (host := self._hosts.get(i)) in wanted}
        groups = [
            (i, *(guest for guest in hosts if hosts[guest] == i))
            for i in wanted
            if i not in hosts
        ]
        new = [group for group in groups if group not in self._tilings]
        self._tilings.update(zip(new, run_tasks(self._tile, new)))
        return {group: self._tilings[group][1] for group in groups}

    def _assemble(self, groups: Sequence[_Group]) -> dict[int, HierarchicalMatrix]:
        head, new = self.head, {}
        _logger.info(f"Assembling {head.n_triangles:,} triangles")
        close = integrate_close_pairs(head.mesh, head.domain_sides, self.fineness)
        for group in groups:
            whole, layout = self._tilings.pop(group)
            matrix = assemble(whole, layout, close, self.fineness)
            for i in group:
                new[i] = cut_out(head, head.domains[i], whole, layout, matrix)
        del close
        exact = run_tasks(
            lambda i: with_exact_constant(new[i], head.domains[i]), [*new]
        )
        return dict(zip(new, exact))

    def assembled(self, domains: Sequence[int]) -> list[HierarchicalMatrix]:
        """Return the matrices of some domains."""
        if groups := list(self.missing(domains)):
            self.matrices.update(self._assemble(groups))
            release_freed_memory()
        return [self.matrices[index] for index in domains]
