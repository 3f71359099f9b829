"""One work array for each thread, used again and again.

Large arrays come fresh from the system, whose page faults can cost as much as the work on them.
"""

import threading
from typing import Any

import numpy as np

from .simd import aligned_zeros

_held = threading.local()


def scratch_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return aligned zeros, which last until this thread's next call."""
    n_bytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if len(getattr(_held, "space", ())) < n_bytes:
        release_scratch()
        _held.space = aligned_zeros((n_bytes,), np.uint8)
    else:
        _held.space[:n_bytes] = 0
    return _held.space[:n_bytes].view(dtype).reshape(shape)


def release_scratch() -> None:
    """Free this thread's array. That of a pool's thread goes with the pool."""
    vars(_held).clear()
