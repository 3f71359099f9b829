"""Products of tall matrices, shared between threads by rows.

BLAS would copy the tall factor first, which for so few columns costs as much as the product.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..runtime.jit import bare_kernel
from ..runtime.simd import SLAB, address_of, aligned_zeros
from ..runtime.small_products import add_product
from ..runtime.threads import chunks, fill_in_parts, run_tasks, shares
from .sparse_factor import N_VECTORS

Operator = Callable[[np.ndarray], np.ndarray]
_WORTH_SHARING, _ROWS_IN_CACHE = 2**18, 2048
# The rows of one small product, and the entries by which fetching leads multiplying.
_TILE, _AHEAD = 96, 2**14


@dataclass(frozen=True)
class BlockDiagonal:
    """Operators on separate rows, each given ``WIDTH`` columns at a time."""

    blocks: Sequence[tuple[slice, Operator]]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Multiply a block of vectors."""
        y = np.empty(x.shape, x.dtype)

        def apply(task: tuple[slice, Operator, slice]) -> None:
            rows, operator, columns = task
            part = x[rows, columns]
            wide = np.zeros((len(part), N_VECTORS), x.dtype)
            wide[:, : part.shape[1]] = part
            y[rows, columns] = operator(wide)[:, : part.shape[1]]

        parts = [slice(i, i + N_VECTORS) for i in range(0, x.shape[1], N_VECTORS)]
        run_tasks(apply, [(*block, part) for block in self.blocks for part in parts])
        return y


class Packed(NamedTuple):
    """A block in half the memory: each row as multiples of its own step."""

    counts: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, block: np.ndarray) -> "Packed":
        """Round a block in place, by a few parts in 100,000, and return it packed."""
        steps = np.empty((len(block), 1), np.float32)

        def rounded(rows: slice) -> np.ndarray:
            largest = abs(block[rows]).max(axis=1, keepdims=True)
            steps[rows] = np.maximum(largest, 1e-30) / np.iinfo(np.int16).max
            whole = np.rint(block[rows] / steps[rows])
            np.multiply(whole, steps[rows], out=block[rows])
            return whole

        counts = np.empty(block.shape, np.int16)
        return cls(fill_in_parts(counts, rounded, _ROWS_IN_CACHE), steps)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the block."""
        return self.counts.shape


def _rows_of(block: np.ndarray | Packed, rows: slice, dtype: np.dtype) -> np.ndarray:
    if isinstance(block, Packed):
        return np.multiply(block.counts[rows], block.steps[rows], dtype=dtype)
    return np.ascontiguousarray(block[rows], dtype)


def _in_slabs(n_rows: int, n_columns: int, dtype: np.dtype) -> np.ndarray:
    return aligned_zeros((-(-n_columns // SLAB), n_rows, SLAB), dtype)


@bare_kernel
def _sum_tiles(
    a: np.ndarray, b: np.ndarray, tile: np.ndarray, sums: np.ndarray, total: np.ndarray
) -> None:
    """Add aᵀ b to the slabs ``total``, whose double precision keeps long sums exact."""
    zero, width, n_sums = np.int64(0), a.shape[1], np.uint64(a.shape[1])
    for first in range(0, len(a), _TILE):
        count = min(_TILE, len(a) - first)
        for i in range(count):
            for slab in range(len(tile)):
                at = np.uint64(SLAB * slab)
                for j in range(np.uint64(min(SLAB, b.shape[1] - SLAB * slab))):
                    tile[slab, i, j] = b[first + i, at + j]
        steps, after = (np.int64(1), width), address_of(a, (first + _TILE) * width)
        add_product(
            a, first * width, steps, tile, (zero, count), sums, (zero, width), after
        )
        for slab in range(len(tile)):
            for i in range(n_sums):
                for j in range(SLAB):
                    total[slab, i, j] += sums[slab, i, j]
                    sums[slab, i, j] = 0


@bare_kernel
def _add_tiles(
    a: np.ndarray, small: np.ndarray, tile: np.ndarray, target: np.ndarray
) -> None:
    """Add ``a`` times the slabs ``small``. The tile comes and is left as zeros."""
    zero, width = np.int64(0), a.shape[1]
    for first in range(0, len(a), _TILE):
        count = min(_TILE, len(a) - first)
        # What follows the first rows is fetched while they are multiplied.
        steps, after = (width, np.int64(1)), address_of(a, first * width + _AHEAD)
        add_product(
            a, first * width, steps, small, (zero, width), tile, (zero, count), after
        )
        for i in range(count):
            for slab in range(len(tile)):
                at = np.uint64(SLAB * slab)
                for j in range(np.uint64(min(SLAB, target.shape[1] - SLAB * slab))):
                    target[first + i, at + j] += tile[slab, i, j]
                    tile[slab, i, j] = 0


def inner(a: np.ndarray | Packed, b: np.ndarray) -> np.ndarray:
    """Return aᵀ b."""
    dtype, width = (
        b.dtype if isinstance(a, Packed) else np.result_type(a, b),
        a.shape[1],
    )
    parts = chunks(len(b), _ROWS_IN_CACHE)

    def over(band: slice) -> np.ndarray:
        tile, sums = (_in_slabs(n, b.shape[1], dtype) for n in (_TILE, width))
        total = np.zeros(sums.shape)
        for rows in parts[band]:
            _sum_tiles(*(_rows_of(x, rows, dtype) for x in (a, b)), tile, sums, total)
        return total.transpose(1, 0, 2).reshape(width, len(tile) * SLAB)

    bands = shares(len(parts)) if len(b) * width > _WORTH_SHARING else [slice(None)]
    return np.sum(run_tasks(over, bands), axis=0)[:, : b.shape[1]].astype(dtype)


def _as_slabs(coefficients: np.ndarray, dtype: np.dtype) -> np.ndarray:
    slabs = _in_slabs(len(coefficients), width := coefficients.shape[1], dtype)
    for slab, first in zip(slabs, range(0, width, SLAB)):
        slab[:, : width - first] = coefficients[:, first : first + SLAB]
    return slabs


def times(
    a: np.ndarray, coefficients: np.ndarray, overwrite: bool = False
) -> np.ndarray:
    """Return a @ coefficients in the precision of ``a``, and in its place if allowed."""
    shape, small = (len(a), coefficients.shape[1]), _as_slabs(coefficients, a.dtype)

    def multiply(rows: slice) -> np.ndarray:
        product = np.zeros((rows.stop - rows.start, shape[1]), a.dtype)
        tile = _in_slabs(_TILE, shape[1], a.dtype)
        _add_tiles(_rows_of(a, rows, a.dtype), small, tile, product)
        return product

    out = a if overwrite and a.shape == shape else np.empty(shape, a.dtype)
    return fill_in_parts(out, multiply, _ROWS_IN_CACHE)


def add_products(
    target: np.ndarray, blocks: Sequence[np.ndarray | Packed], coefficients: np.ndarray
) -> None:
    """Add to ``target`` the blocks, side by side, times the coefficients."""
    cuts, dtype = np.cumsum([block.shape[1] for block in blocks]), target.dtype
    smalls = [_as_slabs(part, dtype) for part in np.split(coefficients, cuts)]

    def add(rows: slice) -> None:
        tile = _in_slabs(_TILE, target.shape[1], dtype)
        for block, small in zip(blocks, smalls):
            _add_tiles(_rows_of(block, rows, dtype), small, tile, target[rows])

    run_tasks(add, chunks(len(target), _ROWS_IN_CACHE))


def column_norms(a: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """Return the norms of the columns of ``a``, given the metric times ``a``."""
    return np.sqrt(np.abs(np.einsum("ij,ij->j", a, weighted, dtype=float)))


def orthonormalizer(gram: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Return T and R such that a block times T is orthonormal, and times T R itself.

    Directions shorter than ``floor`` times the longest are dropped: that is how
    block CG copes with loss of rank.
    """
    squares, directions = np.linalg.eigh((gram + gram.T).astype(np.float64) / 2)
    kept = squares > floor**2 * max(squares[-1], 0)
    lengths, directions = np.sqrt(squares[kept]), directions[:, kept]
    return directions / lengths, (directions * lengths).T
