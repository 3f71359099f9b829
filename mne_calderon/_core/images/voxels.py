"""Distances, morphology and sampling on grids of cubic voxels."""

import numpy as np
from scipy import ndimage

from ..runtime.jit import kernel
from ..runtime.threads import chunks, run_tasks, shares


def _spread_squares(squares: np.ndarray, axis: int, reach: int) -> None:
    lines = np.moveaxis(squares, axis, 0)
    given = np.ascontiguousarray(lines) + 0
    least = given.copy()
    for k in range(1, min(reach + 1, len(given))):
        farther = given + k * k
        np.minimum(least[k:], farther[:-k], out=least[k:])
        np.minimum(least[:-k], farther[k:], out=least[:-k])
    lines[:] = least


def dilated(mask: np.ndarray, radius: float) -> np.ndarray:
    """Grow a mask by a ball, whose radius is in voxels.

    Squared distances add up axis by axis. For a short reach that is many times quicker
    than SciPy's exact transform, or its dilation by a ball.
    """
    reach = int(radius)
    squares = np.where(mask, np.uint16(0), np.uint16((reach + 1) ** 2))
    for axis, across in ((0, 1), (1, 0), (2, 0)):
        slabs = [
            squares[(slice(None),) * across + (part,)]
            for part in chunks(mask.shape[across], 4)
        ]
        run_tasks(lambda slab, axis=axis: _spread_squares(slab, axis, reach), slabs)  # type: ignore[misc]
    return squares <= radius**2


def eroded(mask: np.ndarray, radius: float) -> np.ndarray:
    """Shrink a mask by a ball. The edge of the grid does not shrink it."""
    return ~dilated(~mask, radius)


def closed(mask: np.ndarray, radius: float) -> np.ndarray:
    """Fill the gaps into which a ball does not fit."""
    return eroded(dilated(mask, radius), radius)


def opened(mask: np.ndarray, radius: float) -> np.ndarray:
    """Keep what a ball fits into."""
    return dilated(eroded(mask, radius), radius)


def largest_piece(mask: np.ndarray) -> np.ndarray:
    """Keep the most voxels that are joined by faces."""
    pieces, count = ndimage.label(mask)
    return (
        pieces == 1 + np.bincount(pieces[mask], minlength=2)[1:].argmax()
        if count
        else mask
    )


def filled(mask: np.ndarray) -> np.ndarray:
    """Fill the cavities."""
    return ~largest_piece(np.pad(~mask, 1, constant_values=True))[1:-1, 1:-1, 1:-1]


def resampled(
    data: np.ndarray,
    to_data: np.ndarray,
    shape: tuple[int, ...],
    order: int,
    fill: float,
) -> np.ndarray:
    """Sample an array on a grid, given the map from that grid's indices to its own."""
    whole = np.round(to_data)
    if np.allclose(to_data, whole, atol=1e-4):  # the voxels coincide
        to_data, order = whole, 0
    out = np.empty(shape, np.float32 if order else data.dtype)

    def sample(part: slice) -> None:
        origin = to_data[:3] @ [part.start, 0, 0, 1]
        ndimage.affine_transform(
            data, to_data[:3, :3], origin, None, out[part], order, cval=fill
        )

    run_tasks(sample, shares(shape[0]))
    return out


def enlarged(coarse: np.ndarray, step: int, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate values that are given on every ``step``-th voxel."""
    for axis in (2, 1, 0):
        below, rest = np.divmod(np.arange(shape[axis]), step)
        above = np.minimum(below + 1, coarse.shape[axis] - 1)
        share = (rest / step).astype(np.float32).reshape(-1, *[1] * (2 - axis))
        low, coarse = coarse.take(below, axis), coarse.take(above, axis)
        coarse -= low
        coarse *= share
        coarse += low
    return coarse


@kernel
def _interpolate(data: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    nx, ny, nz = data.shape
    for n in range(len(out)):
        x, y, z = indices[n, 0], indices[n, 1], indices[n, 2]
        # Written so that NaN, too, ends inside the array.
        x = min(x, nx - 1.0) if x > 0 else 0.0
        y = min(y, ny - 1.0) if y > 0 else 0.0
        z = min(z, nz - 1.0) if z > 0 else 0.0
        i, j, k = int(x), int(y), int(z)
        above, u, v, w = min(k + 1, nz - 1), x - i, y - j, z - k
        total = 0.0
        for a, across in ((i, 1 - u), (min(i + 1, nx - 1), u)):
            for b, along in ((j, 1 - v), (min(j + 1, ny - 1), v)):
                total += (
                    across * along * ((1 - w) * data[a, b, k] + w * data[a, b, above])
                )
        out[n] = total


def values_at(data: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Interpolate at fractional indices, which run along the last axis.

    Beyond the grid, its edge goes on.
    """
    data = np.ascontiguousarray(data, np.uint8 if data.itemsize == 1 else np.float32)
    flat = np.ascontiguousarray(indices, np.float32).reshape(-1, 3)
    out = np.empty(len(flat), np.float32)
    run_tasks(
        lambda part: _interpolate(data, flat[part], out[part]),
        chunks(len(flat), 200_000),
    )
    return out.reshape(indices.shape[:-1])


def blurred(data: np.ndarray, sigma: float) -> np.ndarray:
    """Smooth by a Gaussian, whose width is in voxels."""
    return ndimage.gaussian_filter(
        data, sigma, output=np.float32, mode="nearest", truncate=3
    )
