"""Express rows of a matrix through a few of them."""

import numpy as np

from ..runtime.jit import kernel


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
    picked, axis = np.empty(most, np.int64), np.zeros(n_columns, np.float32)
    left, floor = np.zeros(n_rows, np.float32), np.zeros(2, np.float32)
    for rank in range(most + 1):
        pivot, worst = 0, np.float32(0)
        for i in range(n_rows):
            # A row that is far within the tolerance has nothing to give or to gain.
            if rank == 0 or left[i] > 1e-2 * floor[int(i >= n_candidates)]:
                along, square = np.float32(0), np.float32(0)
                for j in range(n_columns):
                    along += fields[i, j] * axis[j]
                for j in range(n_columns):
                    fields[i, j] -= along * axis[j]
                    square += fields[i, j] * fields[i, j]
                coordinates[rank, i], left[i] = along, square
            if i < n_candidates and left[i] > left[pivot]:
                pivot = i
            if i >= n_candidates and left[i] > worst:
                worst = left[i]
        if rank == 0:
            floor[0], floor[1] = tolerance**2 * left[pivot], tolerance**2 * worst
        if worst <= floor[1] or left[pivot] <= 1e-2 * floor[0] or rank == most:
            break
        picked[rank], scale = pivot, 1 / np.sqrt(left[pivot])
        for j in range(n_columns):
            axis[j] = scale * fields[pivot, j]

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
