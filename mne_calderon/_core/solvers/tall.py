"""Products of tall matrices, shared between threads by rows."""

from collections.abc import Callable

import numpy as np

from ..runtime.threads import run_tasks, shares

Operator = Callable[[np.ndarray], np.ndarray]
_WORTH_SHARING = 2**18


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


def column_norms(a: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """Return the norms of the columns of ``a``, given the metric times ``a``."""
    return np.sqrt(np.abs(np.einsum("ij,ij->j", a, weighted, dtype=np.float64)))


def orthonormalizer(gram: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Return T and R such that a block times T is orthonormal, and times T R itself.

    Directions shorter than ``floor`` times the longest are dropped: that is how
    the block solvers cope with loss of rank.
    """
    squares, directions = np.linalg.eigh((gram + gram.T).astype(np.float64) / 2)
    kept = squares > floor**2 * max(squares[-1], 0)
    lengths, directions = np.sqrt(squares[kept]), directions[:, kept]
    return directions / lengths, (directions * lengths).T
