"""Interpolate, resample and smooth images, in threads.

SciPy's routines take several times as long, and use one thread.
"""

from typing import Any

import numpy as np

from ..._core.runtime.jit import bare_kernel, inlined
from ..._core.runtime.threads import chunks, fill_in_parts, run_tasks
from .voxels import PLANES_PER_TASK

_POINTS_PER_TASK = 100_000


@inlined
def _between(flat: np.ndarray, at: int, step: int, share: np.float32) -> Any:
    first = np.float32(flat[np.uint64(at)])  # unsigned indices need no wrapping
    return first + share * (np.float32(flat[np.uint64(at + step)]) - first)


@inlined
def _trilinear(
    flat: np.ndarray, shape: tuple[int, ...], x: float, y: float, z: float
) -> float:
    nx, ny, nz = shape
    # The last voxel is the far end of the last cell, unless it is the only one.
    i, j, k = (
        min(int(x), max(nx - 2, 0)),
        min(int(y), max(ny - 2, 0)),
        min(int(z), max(nz - 2, 0)),
    )
    plane, line, one = (nx > 1) * ny * nz, (ny > 1) * nz, int(nz > 1)
    u, v, w = np.float32(x - i), np.float32(y - j), np.float32(z - k)
    at = (i * ny + j) * nz + k
    near, far = _between(flat, at, one, w), _between(flat, at + plane, one, w)
    near += v * (_between(flat, at + line, one, w) - near)
    far += v * (_between(flat, at + plane + line, one, w) - far)
    return near + u * (far - near)


@bare_kernel
def _interpolate(
    flat: np.ndarray,
    shape: tuple[int, ...],
    places: np.ndarray,
    grid: tuple[float, float, float, float],
    out: np.ndarray,
) -> None:
    (nx, ny, nz), (x0, y0, z0, scale) = shape, grid
    for n in range(len(out)):
        x = (places[n, 0] - x0) * scale
        y = (places[n, 1] - y0) * scale
        z = (places[n, 2] - z0) * scale
        # Written so that NaN, too, ends inside the array.
        x = min(x, nx - 1.0) if x > 0 else 0.0
        y = min(y, ny - 1.0) if y > 0 else 0.0
        z = min(z, nz - 1.0) if z > 0 else 0.0
        out[n] = _trilinear(flat, shape, x, y, z)


@bare_kernel
def _sample_grid(
    flat: np.ndarray,
    shape: tuple[int, ...],
    to_data: np.ndarray,
    order: int,
    out: np.ndarray,
) -> None:
    """Leave ``out`` as it is beyond the data."""
    (nx, ny, nz), (dx, dy, dz) = (
        shape,
        (to_data[0, 2], to_data[1, 2], to_data[2, 2]),
    )
    # The few planes go innermost, so that the data stay in the cache however they are turned.
    for j in range(out.shape[1]):
        for i in range(out.shape[0]):
            x0 = to_data[0, 3] + to_data[0, 0] * i + to_data[0, 1] * j
            y0 = to_data[1, 3] + to_data[1, 0] * i + to_data[1, 1] * j
            z0 = to_data[2, 3] + to_data[2, 0] * i + to_data[2, 1] * j
            for k in range(out.shape[2]):
                x, y, z = x0 + dx * k, y0 + dy * k, z0 + dz * k
                if not (0 <= x <= nx - 1 and 0 <= y <= ny - 1 and 0 <= z <= nz - 1):
                    continue
                if order:
                    out[i, j, k] = _trilinear(flat, shape, x, y, z)
                else:
                    a, b, c = int(x + 0.5), int(y + 0.5), int(z + 0.5)
                    out[i, j, k] = flat[np.uint64((a * ny + b) * nz + c)]


def _as_levels(data: np.ndarray) -> np.ndarray:
    """Return one of the two types for which interpolation is compiled."""
    is_byte = data.dtype in (np.uint8, bool)
    return data.view(np.uint8) if is_byte else data.astype(np.float32, copy=False)


def resampled(
    data: np.ndarray,
    to_data: np.ndarray,
    shape: tuple[int, ...],
    order: int,
    fill: float,
) -> np.ndarray:
    """Sample an array on a grid, given the map from that grid's indices to its own.

    Order 0 takes the nearest voxel and keeps the type, and order 1 interpolates.
    """
    if order:
        data, out = _as_levels(data), np.empty(shape, np.float32)
    else:
        data = data.astype(data.dtype.newbyteorder("="), copy=False)
        out = np.empty(shape, data.dtype)
    if np.allclose(to_data, whole := np.round(to_data), atol=1e-4):
        to_data, order = whole, 0
    if not data.flags.c_contiguous:  # as most files are
        data, to_data = np.ascontiguousarray(data.T), to_data[[2, 1, 0, 3]]

    def as_compiled(array: np.ndarray) -> np.ndarray:
        return array.view(np.uint8) if array.itemsize == 1 else array

    def sample(part: slice) -> None:
        rows = np.array(to_data[:3], float, order="C")
        rows[:, 3] += part.start * rows[:, 0]
        out[part] = fill
        _sample_grid(
            as_compiled(data.ravel()), data.shape, rows, order, as_compiled(out[part])
        )

    run_tasks(sample, chunks(shape[0], 2 * PLANES_PER_TASK))
    return out


def values_at(
    data: np.ndarray,
    places: np.ndarray,
    origin: np.ndarray | tuple[float, ...] = (0, 0, 0),
    voxel: float = 1.0,
) -> np.ndarray:
    """Interpolate at places, which run along the last axis. By default they are indices.

    Beyond the grid, its edge goes on.
    """
    data = np.ascontiguousarray(_as_levels(data))
    flat = np.ascontiguousarray(places, np.float32).reshape(-1, 3)
    out, grid = np.empty(len(flat), np.float32), (*map(float, origin), 1 / float(voxel))
    run_tasks(
        lambda part: _interpolate(
            data.ravel(), data.shape, flat[part], grid, out[part]
        ),
        chunks(len(flat), _POINTS_PER_TASK),
    )
    return out.reshape(places.shape[:-1])


def _enlarged(
    coarse: np.ndarray, step: int, shape: tuple[int, ...], part: slice
) -> np.ndarray:
    """Interpolate some planes, from values that are given on every ``step``-th voxel."""
    first = min(part.start // step, len(coarse) - 1)
    coarse = coarse[first : (part.stop - 1) // step + 2]
    wanted = np.arange(part.start, part.stop) - first * step, *map(np.arange, shape[1:])
    for axis in (2, 1, 0):
        below, rest = np.divmod(wanted[axis], step)
        above = np.minimum(below + 1, coarse.shape[axis] - 1)
        share = (rest / step).astype(np.float32).reshape(-1, *[1] * (2 - axis))
        low, coarse = coarse.take(below, axis), coarse.take(above, axis)
        coarse -= low
        coarse *= share
        coarse += low
    return coarse


def where_below(
    coarse: np.ndarray, step: int, shape: tuple[int, ...], level: float
) -> np.ndarray:
    """Mark where values that are given on every ``step``-th voxel lie under a level."""
    return fill_in_parts(
        np.empty(shape, bool),
        lambda part: _enlarged(coarse, step, shape, part) < level,
        PLANES_PER_TASK,
    )


def amplified(image: np.ndarray, gain: np.ndarray, step: int) -> np.ndarray:
    """Multiply an image by a gain that is given on every ``step``-th voxel."""
    gain = gain.astype(np.float32)
    return fill_in_parts(
        np.empty(image.shape, np.float32),
        lambda part: _enlarged(gain, step, image.shape, part) * image[part],
        PLANES_PER_TASK,
    )


@inlined
def _add_line(
    target: np.ndarray, at: int, source: np.ndarray, start: int, weight: float, n: int
) -> None:
    to, since = np.uint64(at), np.uint64(start)
    for k in range(np.uint64(n)):
        target[to + k] += weight * source[since + k]


@bare_kernel
def _filter_planes(
    data: np.ndarray,
    shape: tuple[int, ...],
    weights: np.ndarray,
    first: int,
    work: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    """Add to ``out`` the planes from the ``first`` on. All arrays are flat."""
    (nx, ny, nz), (plane, line), reach = shape, work, len(weights) // 2
    for i in range(len(out) // len(plane)):
        plane[:] = 0
        for t, weight in enumerate(weights):
            source = min(max(first + i + t - reach, 0), nx - 1) * len(plane)
            _add_line(plane, np.int64(0), data, source, weight, len(plane))
        for j in range(ny):
            line[:] = 0
            for t, weight in enumerate(weights):
                source = min(max(j + t - reach, 0), ny - 1) * nz
                _add_line(line, reach, plane, source, weight, nz)
            for t in range(reach):
                line[t], line[reach + nz + t] = line[reach], line[reach + nz - 1]
            for t, weight in enumerate(weights):
                _add_line(out, (i * ny + j) * nz, line, t, weight, nz)


def filtered(data: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Average along each axis by an odd number of weights. The grid's edge goes on."""
    flat = np.ascontiguousarray(data, np.float32).ravel()
    shares, out = np.float32(weights / weights.sum()), np.empty(data.shape, np.float32)

    def smooth(part: slice) -> None:
        sizes = out[0].size, data.shape[2] + len(weights)
        work, out[part] = tuple(np.empty(size, np.float32) for size in sizes), 0
        _filter_planes(flat, data.shape, shares, part.start, work, out[part].ravel())

    run_tasks(smooth, chunks(len(data), 2 * PLANES_PER_TASK))
    return out


def blurred(data: np.ndarray, sigma: float, reach: float = 3.0) -> np.ndarray:
    """Smooth by a Gaussian, whose width is in voxels, out to so many widths."""
    half = int(reach * sigma + 0.5)
    return filtered(data, np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2))
