"""Products of tall matrices, shared between threads by rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.threads import chunks, run_tasks, shares
from .sparse_factor import N_VECTORS

Operator = Callable[[np.ndarray], np.ndarray]
_WORTH_SHARING, _ROWS_IN_CACHE = 2**18, 2048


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


def _bands(a: np.ndarray) -> list[slice]:
    return shares(len(a)) if a.size > _WORTH_SHARING else [slice(None)]


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return aᵀ b."""
    return np.sum(run_tasks(lambda rows: a[rows].T @ b[rows], _bands(a)), axis=0)


def times(a: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return a @ coefficients in the precision of ``a``."""
    small = coefficients.astype(a.dtype)
    out = np.empty((len(a), small.shape[1]), a.dtype)
    run_tasks(lambda rows: np.matmul(a[rows], small, out=out[rows]), _bands(a))
    return out


def add_products(
    target: np.ndarray, blocks: Sequence[np.ndarray], coefficients: np.ndarray
) -> None:
    """Add to ``target`` the blocks, side by side, times the coefficients."""
    cuts = np.cumsum([block.shape[1] for block in blocks])
    terms = list(zip(blocks, np.split(coefficients.astype(target.dtype), cuts)))

    def add(rows: slice) -> None:
        for a, small in terms:
            target[rows] += a[rows] @ small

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
