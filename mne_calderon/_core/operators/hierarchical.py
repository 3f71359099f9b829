"""A symmetric matrix in nested low-rank (H²) form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..runtime.jit import padded_width
from ..runtime.threads import run_tasks, shares, thread_count
from .blocks import Blocks, apply_blocks, block_at

# Each thread sums into a vector of its own, so their number is bounded.
_MAX_ACCUMULATORS = 8


@dataclass(frozen=True, eq=False)
class HierarchicalMatrix:
    """The matrix Eᵀ (B + Bᵀ) E.

    E extends the unknowns by the strengths of all skeletons, through ``transfers``
    taken in order. B is the ``panels``: near ones couple unknowns, far ones couple
    skeletons. ``layout`` gives each panel's two surfaces, and how many of its
    leading rows and columns are potentials.
    """

    size: int
    extended_size: int
    transfers: Blocks
    surface_transfers: list[np.ndarray]
    panels: Blocks
    layout: np.ndarray

    @property
    def nbytes(self) -> int:
        """The memory taken."""
        return sum(array.nbytes for array in (*self.transfers, *self.panels))

    @property
    def n_panels(self) -> int:
        """The number of panels."""
        return len(self.layout)

    def weighted(
        self, weights: Mapping[tuple[int, int], np.ndarray]
    ) -> "HierarchicalMatrix":
        """Multiply the N, D and S blocks of each pair of surfaces by three factors."""
        panels = self.panels._replace(values=np.empty_like(self.panels.values))

        def scale(part: slice) -> None:
            for i in range(part.start, part.stop):
                first, second, n_down, n_across = self.layout[i]
                factors = weights[first, second].astype(np.float32)
                old, new = block_at(self.panels, i)[2], block_at(panels, i)[2]
                is_current = (np.arange(old.shape[1]) >= n_across).astype(int)
                np.multiply(old[:n_down], factors[is_current], out=new[:n_down])
                np.multiply(old[n_down:], factors[is_current + 1], out=new[n_down:])

        run_tasks(scale, shares(self.n_panels))
        return replace(self, panels=panels)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        extended = np.zeros((self.extended_size, padded_width(x.shape[1])), np.float32)
        extended[: self.size, : x.shape[1]] = x
        run_tasks(
            lambda up: apply_blocks(
                self.transfers, up, extended, extended, True, False
            ),
            self.surface_transfers,
        )
        n_sums = min(thread_count(), _MAX_ACCUMULATORS)

        def couple(first: int) -> np.ndarray:
            y = np.zeros(extended.shape, np.float32)
            mine = np.arange(first, self.n_panels, n_sums)
            apply_blocks(self.panels, mine, extended, y, True, True)
            return y

        y, *others = run_tasks(couple, range(n_sums))
        for other in others:
            y += other
        run_tasks(
            lambda up: apply_blocks(self.transfers, up[::-1].copy(), y, y, False, True),
            self.surface_transfers,
        )
        return np.ascontiguousarray(y[: self.size, : x.shape[1]])

    def expand(self, add: Callable[[np.ndarray, np.ndarray, np.ndarray], None]) -> None:
        """Call ``add(rows, columns, values)`` with disjoint pieces of Eᵀ B E."""
        extension = self._extension()

        def to_unknowns(
            indices: np.ndarray, matrix: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            if indices.max() < self.size:
                return indices, matrix
            rows = extension[indices]
            touched = np.flatnonzero(np.bincount(rows.indices))
            return touched, (rows.T @ matrix)[touched]

        def expand_panel(i: int) -> None:
            rows, columns, matrix = block_at(self.panels, i)
            if matrix.size:
                columns, wide = to_unknowns(columns, matrix.T)
                rows, basis = to_unknowns(rows, np.eye(len(rows), dtype=np.float32))
                add(rows, columns, basis @ wide.T)

        run_tasks(expand_panel, range(self.n_panels))

    def _extension(self) -> sparse.csr_array:
        """Return E as a sparse matrix."""
        shape = self.extended_size, self.extended_size
        entries = [(np.zeros(0, np.int64), np.zeros(0, np.int64))]
        for i in range(len(self.transfers.offsets) - 1):
            rows, columns, _ = block_at(self.transfers, i)
            entries.append((np.repeat(rows, len(columns)), np.tile(columns, len(rows))))
        places = tuple(np.concatenate(side) for side in zip(*entries))
        step = sparse.csr_array((self.transfers.values, places), shape)
        level = sparse.eye_array(shape[0], self.size, dtype=np.float32, format="csr")
        total = level
        while level.nnz:
            level = step @ level
            total = total + level
        return total
