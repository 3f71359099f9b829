"""Express rows of a matrix through a few of them."""

import numpy as np

from ..runtime.jit import kernel


@kernel
def interpolate_rows(
    fields: np.ndarray,
    weights: np.ndarray,
    n_candidates: int,
    first_wanted: int,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pick leading rows until they span the trailing ones, by Gram-Schmidt in place.

    Rows count by their ``weights``. Return those picked, the factor of each for each
    wanted row, and the weight that each takes over.
    """
    n_rows, n_columns = fields.shape
    most = min(n_candidates, n_columns)
    coordinates = np.zeros((most + 1, n_rows), np.float32)
    picked, axis = np.empty(most, np.int64), np.zeros(n_columns, np.float32)
    left, floor = np.zeros(n_rows, np.float32), np.float32(0)
    for rank in range(most + 1):
        pivot, worst = 0, np.float32(0)
        for i in range(n_rows):
            # A row that is far within the tolerance has nothing to give or to gain.
            if rank == 0 or left[i] > 1e-3 * floor:
                along, square = np.float32(0), np.float32(0)
                for j in range(n_columns):
                    along += fields[i, j] * axis[j]
                for j in range(n_columns):
                    fields[i, j] -= along * axis[j]
                    square += fields[i, j] * fields[i, j]
                coordinates[rank, i], left[i] = along, square * weights[i] * weights[i]
            if i < n_candidates and left[i] > left[pivot]:
                pivot = i
            if i >= first_wanted and left[i] > worst:
                worst = left[i]
        if rank == 0:
            floor = np.float32(tolerance * tolerance * worst)
        if worst <= floor or left[pivot] <= 1e-3 * floor or rank == most:
            break
        picked[rank], scale = pivot, weights[pivot] / np.sqrt(left[pivot])
        for j in range(n_columns):
            axis[j] = scale * fields[pivot, j]

    n_wanted = n_rows - first_wanted
    factors, sizes = np.zeros((rank, n_wanted), np.float32), np.zeros(rank, np.float32)
    for k in range(rank - 1, -1, -1):
        for j in range(n_wanted):
            factors[k, j] = coordinates[k + 1, first_wanted + j]
        for later in range(k + 1, rank):
            overlap = coordinates[k + 1, picked[later]]
            for j in range(n_wanted):
                factors[k, j] -= overlap * factors[later, j]
        for j in range(n_wanted):
            factors[k, j] /= coordinates[k + 1, picked[k]]
            share = factors[k, j] * weights[first_wanted + j]
            sizes[k] += share * share
        sizes[k] = np.sqrt(sizes[k])
    return picked[:rank], factors, sizes
