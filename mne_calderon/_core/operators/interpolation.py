"""Express rows of a matrix through a few of them."""

import numpy as np

from ..runtime.jit import kernel

# What is left of a row is a difference of squares, which must not come out too small.
_ROUNDED_UP = np.float32(1 + 1e-6)


@kernel
def interpolate_rows(
    fields: np.ndarray, n_candidates: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pick leading rows until they span the trailing ones, by Gram-Schmidt in place.

    Return those picked, the factor of each for each trailing row, and the coordinates of
    those rows along the axes that were found.
    """
    n_rows, n_columns = fields.shape
    most = min(n_candidates, n_columns)
    coordinates = np.zeros((most + 1, n_rows), np.float32)
    picked, axes = np.empty(most, np.int64), np.zeros((most + 2, n_columns), np.float32)
    left, floor = np.zeros(n_rows, np.float32), np.zeros(2, np.float32)
    for rank in range(most + 1):
        # A row loses each axis one step late, so that one loop over it does all.
        pivot, worst, before, axis = 0, np.float32(0), axes[rank], axes[rank + 1]
        for i in range(n_rows):
            # A row that is far within the tolerance has nothing to give or to gain.
            if rank == 0 or left[i] > 1e-2 * floor[int(i >= n_candidates)]:
                along, square = np.float32(0), np.float32(0)
                owed = coordinates[max(rank - 1, 0), i]
                for j in range(n_columns):
                    fields[i, j] = value = fields[i, j] - owed * before[j]
                    along += value * axis[j]
                    square += value * value
                coordinates[rank, i], left[i] = (
                    along,
                    _ROUNDED_UP * square - along * along,
                )
            if i < n_candidates and left[i] > left[pivot]:
                pivot = i
            if i >= n_candidates and left[i] > worst:
                worst = left[i]
        if rank == 0:
            floor[0], floor[1] = tolerance**2 * left[pivot], tolerance**2 * worst
        if worst <= floor[1] or left[pivot] <= 1e-2 * floor[0] or rank == most:
            break
        following, square = axes[rank + 2], np.float32(1e-37)
        for j in range(n_columns):
            following[j] = fields[pivot, j] - coordinates[rank, pivot] * axis[j]
            square += following[j] * following[j]
        picked[rank], left[pivot], coordinates[rank + 1, pivot] = (
            pivot,
            0,
            np.sqrt(square),
        )
        for j in range(n_columns):
            following[j] /= coordinates[rank + 1, pivot]

    n_wanted = n_rows - n_candidates
    factors = np.zeros((rank, n_wanted), np.float32)
    for k in range(rank - 1, -1, -1):
        for j in range(n_wanted):
            factors[k, j] = coordinates[k + 1, n_candidates + j]
        for later in range(k + 1, rank):
            overlap = coordinates[k + 1, picked[later]]
            for j in range(n_wanted):
                factors[k, j] -= overlap * factors[later, j]
        for j in range(n_wanted):
            factors[k, j] /= coordinates[k + 1, picked[k]]
    return picked[:rank], factors, coordinates[1 : rank + 1, n_candidates:]
