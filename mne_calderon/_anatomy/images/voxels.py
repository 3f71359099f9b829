"""Distances, morphology and sampling on grids of cubic voxels."""

import numpy as np
from scipy import ndimage

from ..._core.geometry.topology import label_groups
from ..._core.runtime.jit import inlined, kernel
from ..._core.runtime.threads import chunks, run_tasks, shares


def _spread_squares(squares: np.ndarray, axis: int, reach: int) -> None:
    """Do one axis's pass of a squared distance transform, in place, up to ``reach``."""
    given, least, before = squares.copy(), squares.copy(), (slice(None),) * axis
    for k in range(1, min(reach + 1, given.shape[axis])):
        farther = given + given.dtype.type(k * k)
        low, high = (*before, slice(None, -k)), (*before, slice(k, None))
        np.minimum(least[high], farther[low], out=least[high])
        np.minimum(least[low], farther[high], out=least[low])
    squares[:] = least


def dilated(mask: np.ndarray, radius: float) -> np.ndarray:
    """Grow a mask by a ball, whose radius is in voxels.

    Squared distances add up axis by axis. For a short reach that is many times quicker
    than SciPy's exact transform, or its dilation by a ball.
    """
    reach = int(radius)
    beyond = (reach + 1) ** 2
    squares = np.multiply(
        ~mask, beyond, dtype=np.min_scalar_type(2 * beyond), order="C"
    )
    for axis, across in ((0, 1), (1, 0), (2, 0)):
        slabs = [
            squares[(slice(None),) * across + (part,)]
            for part in chunks(mask.shape[across], 8)
        ]
        run_tasks(lambda slab, axis=axis: _spread_squares(slab, axis, reach), slabs)  # type: ignore[misc]
    return squares <= int(radius**2)


def eroded(mask: np.ndarray, radius: float) -> np.ndarray:
    """Shrink a mask by a ball. The edge of the grid does not shrink it."""
    return ~dilated(~mask, radius)


def closed(mask: np.ndarray, radius: float) -> np.ndarray:
    """Fill the gaps into which a ball does not fit."""
    return eroded(dilated(mask, radius), radius)


def opened(mask: np.ndarray, radius: float) -> np.ndarray:
    """Keep what a ball fits into."""
    return dilated(eroded(mask, radius), radius)


def distinct_values(data: np.ndarray) -> np.ndarray:
    """Sort only the first voxel of each run, which is far quicker for labels."""
    flat = data.ravel("K")
    return np.unique(np.r_[flat[0], flat[1:][flat[1:] != flat[:-1]]])


def find_pieces(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split a volume into runs of one label, and number the pieces that these form.

    Return the length, the label and the piece of each run, in C order. Two runs share a
    face only if one begins beside the other, so there is no need to visit every voxel.
    """
    flat, (_, n_rows, n_columns) = labels.ravel(), labels.shape
    begins = np.ones(len(flat), bool)
    np.not_equal(flat[1:], flat[:-1], out=begins[1:])
    begins[::n_columns] = True
    starts = np.flatnonzero(begins)
    values, links = flat[starts], []
    plane, row = np.divmod(starts // n_columns, n_rows)
    for step, exists in (
        (n_columns, row < n_rows - 1),
        (-n_columns, row > 0),
        (n_rows * n_columns, plane < len(labels) - 1),
        (-n_rows * n_columns, plane > 0),
    ):
        runs = np.flatnonzero(exists)
        runs = runs[flat[starts[runs] + step] == values[runs]]
        links.append([runs, np.searchsorted(starts, starts[runs] + step, "right") - 1])
    pieces = label_groups(len(starts), *np.hstack(links))
    return np.diff(starts, append=len(flat)), values, pieces


def largest_piece(mask: np.ndarray) -> np.ndarray:
    """Keep the most voxels that are joined by faces."""
    lengths, marked, pieces = find_pieces(mask)
    kept = marked & (pieces == np.bincount(pieces, lengths * marked).argmax())
    return np.repeat(kept, lengths).reshape(mask.shape)


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """Return the least box that holds every marked voxel."""
    marked = (mask.any(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(
        slice(int(at[0]), int(at[-1]) + 1) for at in map(np.flatnonzero, marked)
    )


def filled(mask: np.ndarray) -> np.ndarray:
    """Fill the cavities."""
    return ~largest_piece(np.pad(~mask, 1, constant_values=True))[1:-1, 1:-1, 1:-1]


def _copy_voxels(data: np.ndarray, to_data: np.ndarray, out: np.ndarray) -> None:
    """Copy where two grids overlap that differ by whole voxels and the order of axes."""
    here, there = [], []
    axes = abs(to_data[:3, :3]).argmax(axis=0)
    for own, axis in enumerate(axes):
        step, first = to_data[axis, own], to_data[axis, 3]
        if step < 0:
            data, first = np.flip(data, axis), data.shape[axis] - 1 - first
        low, high = np.clip([-first, data.shape[axis] - first], 0, out.shape[own])
        here.append(slice(low, high))
        there.append(slice(low + first, high + first))
    out[tuple(here)] = data.transpose(axes)[tuple(there)]


def resampled(
    data: np.ndarray,
    to_data: np.ndarray,
    shape: tuple[int, ...],
    order: int,
    fill: float,
) -> np.ndarray:
    """Sample an array on a grid, given the map from that grid's indices to its own."""
    whole = np.round(to_data).astype(int)
    coincide = np.allclose(to_data, whole, atol=1e-4)
    if coincide:
        to_data, order = whole, 0
    out = np.full(shape, fill, np.float32 if order else data.dtype)
    only_reorders_axes = (whole[:3, :3] @ whole[:3, :3].T == np.eye(3)).all()
    if coincide and only_reorders_axes:
        _copy_voxels(data, whole, out)
        return out

    if order:
        data = np.ascontiguousarray(data, np.float32)

    def sample(part: slice) -> None:
        steps = np.array(to_data[:3, :3], float)
        origin = to_data[:3] @ [part.start, 0, 0, 1.0]
        if order:
            _interpolate_on_grid(data, steps, origin, out[part])
        else:
            ndimage.affine_transform(data, steps, origin, None, out[part], 0, cval=fill)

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


@inlined
def _trilinear(data: np.ndarray, x: float, y: float, z: float) -> float:
    nx, ny, nz = data.shape
    i, j, k = int(x), int(y), int(z)
    above, u, v, w = min(k + 1, nz - 1), x - i, y - j, z - k
    total = 0.0
    for a, across in ((i, 1 - u), (min(i + 1, nx - 1), u)):
        for b, along in ((j, 1 - v), (min(j + 1, ny - 1), v)):
            total += across * along * ((1 - w) * data[a, b, k] + w * data[a, b, above])
    return total


@kernel
def _interpolate(data: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    nx, ny, nz = data.shape
    for n in range(len(out)):
        x, y, z = indices[n, 0], indices[n, 1], indices[n, 2]
        # Written so that NaN, too, ends inside the array.
        x = min(x, nx - 1.0) if x > 0 else 0.0
        y = min(y, ny - 1.0) if y > 0 else 0.0
        z = min(z, nz - 1.0) if z > 0 else 0.0
        out[n] = _trilinear(data, x, y, z)


@kernel
def _interpolate_on_grid(
    data: np.ndarray, steps: np.ndarray, origin: np.ndarray, out: np.ndarray
) -> None:
    """Leave ``out`` as it is beyond the data. SciPy's routine takes several times as long."""
    nx, ny, nz = data.shape
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for k in range(out.shape[2]):
                x = origin[0] + steps[0, 0] * i + steps[0, 1] * j + steps[0, 2] * k
                y = origin[1] + steps[1, 0] * i + steps[1, 1] * j + steps[1, 2] * k
                z = origin[2] + steps[2, 0] * i + steps[2, 1] * j + steps[2, 2] * k
                if 0 <= x <= nx - 1 and 0 <= y <= ny - 1 and 0 <= z <= nz - 1:
                    out[i, j, k] = _trilinear(data, x, y, z)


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
