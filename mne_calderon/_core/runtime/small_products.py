"""Products of small blocks with slabs of sixteen vectors, summed in registers.

BLAS would copy both factors first, which at this size costs as much as the product.
"""

import numpy as np

from .jit import bare_kernel, inlined
from .simd import (
    SLAB,
    add_multiple,
    has_wide_registers,
    load_runs,
    prefetch,
    store_runs,
)

#: Six rows fill twelve of AVX2's sixteen registers. AVX-512 takes two slabs at once.
ROWS_AT_ONCE = 6
# Fetched with each column of those rows: as much as they take in single precision.
_BYTES_AHEAD = 4 * ROWS_AT_ONCE


@inlined
def _add_rows(
    values: np.ndarray,
    at: int,
    steps: tuple[int, int],
    x: np.ndarray,
    columns: tuple[int, int],
    y: np.ndarray,
    rows: tuple[int, int],
    apart: tuple[int, int] | tuple[None, None],
    upcoming: int,
) -> None:
    """Take six rows of one slab, or of two that lie this far apart in x and in y."""
    # Rows past the end repeat the last.
    (top, last), (in_x, in_y) = rows, apart
    i1, i2, i3, i4, i5 = (
        min(1, last),
        min(2, last),
        min(3, last),
        min(4, last),
        min(5, last),
    )
    a, b = load_runs(y, SLAB * top, in_y), load_runs(y, SLAB * (top + i1), in_y)
    c, d = load_runs(y, SLAB * (top + i2), in_y), load_runs(y, SLAB * (top + i3), in_y)
    e, f = load_runs(y, SLAB * (top + i4), in_y), load_runs(y, SLAB * (top + i5), in_y)
    for column in range(columns[0], columns[1]):
        runs = load_runs(x, SLAB * column, in_x)
        a = add_multiple(a, values, at, runs)
        b = add_multiple(b, values, at + i1 * steps[0], runs)
        c = add_multiple(c, values, at + i2 * steps[0], runs)
        d = add_multiple(d, values, at + i3 * steps[0], runs)
        e = add_multiple(e, values, at + i4 * steps[0], runs)
        f = add_multiple(f, values, at + i5 * steps[0], runs)
        prefetch(upcoming)
        at, upcoming = at + steps[1], upcoming + _BYTES_AHEAD
    store_runs(y, SLAB * top, in_y, a)
    store_runs(y, SLAB * (top + i1), in_y, b)
    store_runs(y, SLAB * (top + i2), in_y, c)
    store_runs(y, SLAB * (top + i3), in_y, d)
    store_runs(y, SLAB * (top + i4), in_y, e)
    store_runs(y, SLAB * (top + i5), in_y, f)


@bare_kernel
def add_product(
    values: np.ndarray,
    offset: int,
    steps: tuple[int, int],
    x: np.ndarray,
    columns: tuple[int, int],
    y: np.ndarray,
    rows: tuple[int, int],
    upcoming: int,
) -> None:
    """Add a block times a range of x to a range of y, both by slab, row and vector.

    The block starts at ``offset``, and has the given steps between rows and columns. As many
    entries from the address ``upcoming`` on are fetched meanwhile, for the next product.
    """
    can_pair, apart = has_wide_registers() and x.itemsize == 4, (x[0].size, y[0].size)
    for first in range(rows[0], rows[1], ROWS_AT_ONCE):
        at, slab = offset + (first - rows[0]) * steps[0], 0
        while slab < len(x):
            across = slab * x.shape[1] + columns[0], slab * x.shape[1] + columns[1]
            down = slab * y.shape[1] + first, rows[1] - 1 - first
            if can_pair and slab + 1 < len(x):
                _add_rows(values, at, steps, x, across, y, down, apart, upcoming)
                slab += 2
            else:
                _add_rows(values, at, steps, x, across, y, down, (None, None), upcoming)
                slab += 1
        upcoming += _BYTES_AHEAD * (columns[1] - columns[0])
