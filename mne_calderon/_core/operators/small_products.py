"""Products of small blocks with slabs of sixteen vectors, summed in registers.

BLAS would copy both factors first, which at this size costs as much as the product.
"""

import numpy as np

from ..runtime.jit import bare_kernel
from ..runtime.simd import SLAB, add_multiple, load_run, store_run

#: Six rows fill twelve of AVX2's sixteen registers.
ROWS_AT_ONCE = 6


@bare_kernel
def add_product(
    values: np.ndarray,
    offset: int,
    steps: tuple[int, int],
    x: np.ndarray,
    columns: tuple[int, int],
    y: np.ndarray,
    rows: tuple[int, int],
) -> None:
    """Add a block times a range of x to a range of y, both by slab, row and vector.

    The block starts at ``offset``, and has the given steps between rows and columns.
    """
    # Rows past the end repeat the last.
    for first in range(rows[0], rows[1], ROWS_AT_ONCE):
        last = rows[1] - 1 - first
        i1, i2, i3, i4, i5 = (
            min(1, last),
            min(2, last),
            min(3, last),
            min(4, last),
            min(5, last),
        )
        for slab in range(len(x)):
            at, top = offset + (first - rows[0]) * steps[0], slab * y.shape[1] + first
            a, b = load_run(y, SLAB * top), load_run(y, SLAB * (top + i1))
            c, d = load_run(y, SLAB * (top + i2)), load_run(y, SLAB * (top + i3))
            e, f = load_run(y, SLAB * (top + i4)), load_run(y, SLAB * (top + i5))
            for column in range(columns[0], columns[1]):
                run = load_run(x, SLAB * (slab * x.shape[1] + column))
                a = add_multiple(a, values, at, run)
                b = add_multiple(b, values, at + i1 * steps[0], run)
                c = add_multiple(c, values, at + i2 * steps[0], run)
                d = add_multiple(d, values, at + i3 * steps[0], run)
                e = add_multiple(e, values, at + i4 * steps[0], run)
                f = add_multiple(f, values, at + i5 * steps[0], run)
                at += steps[1]
            store_run(y, SLAB * top, a)
            store_run(y, SLAB * (top + i1), b)
            store_run(y, SLAB * (top + i2), c)
            store_run(y, SLAB * (top + i3), d)
            store_run(y, SLAB * (top + i4), e)
            store_run(y, SLAB * (top + i5), f)
