"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from .kernel_cache import KernelCache

# Enough to vectorise sums and roots, while inf and NaN keep their meaning.
_FAST_MATH = {"arcp", "afn", "contract", "nsz", "reassoc"}


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    # Without a writable folder or readable sources, each process compiles for itself.
    with suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop that runs without the GIL and is cached on disk."""
    return _compile(function, fastmath=_FAST_MATH)


def exact_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose logic depends on strict IEEE rounding."""
    return _compile(function, fastmath=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers, so that their loops still vectorise."""
    return _compile(function, fastmath=_FAST_MATH, forceinline=True)
