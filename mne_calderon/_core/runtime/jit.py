"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.extending import register_jitable

# Enough to vectorise sums and roots, while inf and NaN keep their meaning.
_FAST_MATH = {"arcp", "afn", "contract", "nsz", "reassoc"}
_OPTIONS = dict(nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    # The cache builds on numba's internals, which can change in any way. Then, and without
    # a writable folder or readable sources, each process compiles for itself.
    with suppress(Exception):
        from .kernel_cache import KernelCache

        compiled._cache = KernelCache(function)
    return compiled


def is_yet_to_store(compiled: Any) -> bool:
    """Tell whether a kernel can be cached on disk, but is not."""
    with suppress(Exception):
        return bool(compiled._cache.is_empty)
    return False


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop that runs without the GIL and is cached on disk."""
    return _compile(function, fastmath=_FAST_MATH)


def bare_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel that makes no array, and so need not count references to any.

    Each count is an atomic operation, which in short calls can cost more than their work.
    """
    return _compile(function, fastmath=_FAST_MATH, _nrt=False)


def exact_kernel(function: Callable[..., Any]) -> Any:
    """Compile a kernel whose logic depends on strict IEEE rounding."""
    return _compile(function, fastmath=False)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into kernels, so that their loops still vectorise.

    It gets no wrapper for Python, which would take longer to compile than itself.
    """
    return register_jitable(fastmath=_FAST_MATH, forceinline=True, **_OPTIONS)(function)
