"""Products of tall matrices, shared between threads by rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.jit import kernel
from ..runtime.threads import run_tasks, shares
from .sparse_factor import WIDTH

Operator = Callable[[np.ndarray], np.ndarray]
_WORTH_SHARING = 2**18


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
            wide = np.zeros((len(part), WIDTH), x.dtype)
            wide[:, : part.shape[1]] = part
            y[rows, columns] = operator(wide)[:, : part.shape[1]]

        parts = [slice(i, i + WIDTH) for i in range(0, x.shape[1], WIDTH)]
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


@kernel
def _sum_products(a: np.ndarray, b: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(a)):
        for j in range(len(sums)):
            sums[j] += a[i, j] * b[i, j]


def column_dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the product of each column of ``a`` with the same one of ``b``."""
    bands = _bands(a)
    sums = [np.zeros(a.shape[1]) for _ in bands]
    run_tasks(
        lambda i: _sum_products(a[bands[i]], b[bands[i]], sums[i]), range(len(bands))
    )
    return np.sum(sums, axis=0)


def column_norms(a: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """Return the norms of the columns of ``a``, given the metric times ``a``."""
    return np.sqrt(np.abs(column_dots(a, weighted)))


@kernel
def _add_multiples(target: np.ndarray, a: np.ndarray, factors: np.ndarray) -> None:
    for i in range(len(a)):
        for j in range(len(factors)):
            target[i, j] += factors[j] * a[i, j]


def add_multiples(target: np.ndarray, a: np.ndarray, factors: np.ndarray) -> None:
    """Add to ``target`` each column of ``a`` times its factor."""
    factors = factors.astype(a.dtype)
    run_tasks(lambda rows: _add_multiples(target[rows], a[rows], factors), _bands(a))


def orthonormalizer(gram: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Return T and R such that a block times T is orthonormal, and times T R itself.

    Directions shorter than ``floor`` times the longest are dropped: that is how
    block CG copes with loss of rank.
    """
    squares, directions = np.linalg.eigh((gram + gram.T).astype(np.float64) / 2)
    kept = squares > floor**2 * max(squares[-1], 0)
    lengths, directions = np.sqrt(squares[kept]), directions[:, kept]
    return directions / lengths, (directions * lengths).T
