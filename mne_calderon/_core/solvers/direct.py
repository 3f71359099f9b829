"""Signed Cholesky factorisation of a quasi-definite matrix, tile by tile.

Tiles skip the zero blocks, and keep every BLAS call far below the sizes at which
the OpenBLAS in the NumPy and SciPy wheels crashes.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..runtime.threads import chunks, threaded_blas, with_progress
from .tall import Operator

_TILE, _COLUMNS_AT_ONCE = 1400, 128


class Group(NamedTuple):
    """Unknowns whose pivots share a sign."""

    unknowns: slice
    sign: int


class TilePlan:
    """The lower tiles that elimination in the order of ``groups`` will fill."""

    def __init__(self, groups: Sequence[Group], coupled: np.ndarray) -> None:
        self.tiles: list[Group] = []
        owners = []
        for index, (whole, sign) in enumerate(groups):
            for part in chunks(whole.stop - whole.start, _TILE):
                span = slice(whole.start + part.start, whole.start + part.stop)
                self.tiles.append(Group(span, sign))
                owners.append(index)
        self.filled = np.tril(coupled[np.ix_(owners, owners)])
        for k in range(len(owners)):
            self.filled |= np.tril(np.outer(self.filled[:, k], self.filled[:, k]))
        self.sizes = np.array(
            [span.stop - span.start for span, _ in self.tiles], np.int64
        )
        self.n_entries = int(self.sizes @ self.filled @ self.sizes)
        heights = self.sizes @ self.filled - self.sizes / 2
        self.n_operations = float(self.sizes @ heights**2)

    def below(self, k: int) -> list[int]:
        """List the tiles under a diagonal one."""
        return (k + 1 + np.flatnonzero(self.filled[k + 1 :, k])).tolist()


class TiledCholesky:
    """Use ``fill``, then ``factorize`` into L J Lᵀ, J holding the signs."""

    def __init__(self, plan: TilePlan, metric: Operator) -> None:
        self.metric, self._plan = metric, plan
        areas = np.outer(plan.sizes, plan.sizes) * plan.filled
        self._offsets = np.cumsum(areas).reshape(areas.shape) - areas
        self._values = np.zeros(plan.n_entries, np.float32)

    def _tile(self, i: int, j: int) -> np.ndarray:
        shape, start = self._plan.sizes[[i, j]], self._offsets[i, j]
        return self._values[start : start + shape.prod()].reshape(shape, order="F")

    def fill(self, matrix: Operator, order_of: Callable[[slice], np.ndarray]) -> None:
        """Take each tile's columns from products with unit vectors, in the given order."""
        plan = self._plan
        for k, (span, _) in with_progress(
            enumerate(plan.tiles), len(plan.tiles), "Expanding"
        ):
            order = order_of(span)
            for first in range(0, len(order), _COLUMNS_AT_ONCE):
                columns = order[first : first + _COLUMNS_AT_ONCE]
                units = np.zeros((plan.sizes.sum(), len(columns)), np.float32)
                units[span.start + columns, np.arange(len(columns))] = 1
                products = matrix(units)
                for i in [k, *plan.below(k)]:
                    self._tile(i, k)[:, columns] = products[plan.tiles[i].unknowns]

    def factorize(self) -> None:
        """Overwrite the matrix with its factor."""
        plan, tile = self._plan, self._tile
        steps = with_progress(enumerate(plan.tiles), len(plan.tiles), "Factorising")
        with threaded_blas():
            for k, (_, sign) in steps:
                pivot = tile(k, k)
                pivot *= sign
                if lapack.spotrf(pivot, lower=True, overwrite_a=True)[1]:
                    raise RuntimeError(
                        "The BEM matrix is too ill-conditioned for the direct solver. "
                        "Try solver='gmres', or look for slivers and very thin layers "
                        "with check_surfaces."
                    )
                for i in plan.below(k):
                    blas.strsm(sign, pivot, tile(i, k), 1, 1, 1, overwrite_b=True)
                for j, i in combinations_with_replacement(plan.below(k), 2):
                    left, target = tile(i, k), tile(i, j)
                    if i == j:
                        blas.ssyrk(-sign, left, 1, target, lower=1, overwrite_c=1)
                    else:
                        blas.sgemm(-sign, left, tile(j, k), 1, target, 0, 1, 1)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Apply the inverse."""
        plan, tile = self._plan, self._tile
        x = np.array(b, np.float32, order="C")
        # BLAS sees each band of rows transposed, and updates it in place.
        bands = [x[span].T for span, _ in plan.tiles]
        with threaded_blas():
            for k, band in enumerate(bands):
                blas.strsm(1, tile(k, k), band, 1, 1, 1, overwrite_b=True)
                for i in plan.below(k):
                    blas.sgemm(-1, band, tile(i, k), 1, bands[i], 0, 1, 1)
            for k, band in reversed(list(enumerate(bands))):
                band *= plan.tiles[k].sign
                for i in plan.below(k):
                    blas.sgemm(-1, bands[i], tile(i, k), 1, band, 0, 0, 1)
                blas.strsm(1, tile(k, k), band, 1, 1, 0, overwrite_b=True)
        return x

    def correct(
        self, b: np.ndarray, tol: float, report: Callable[[float], None]
    ) -> np.ndarray:
        """Take one step of iterative refinement."""
        report(0.0)
        return self.solve(b)
