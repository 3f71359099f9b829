"""Morphology and connected pieces on grids of cubic voxels."""

from collections.abc import Callable

import numpy as np

from ..._core.runtime.jit import bare_kernel, inlined
from ..._core.runtime.threads import chunks, fill_in_parts, run_tasks

#: So many planes of an image make a task whose temporaries stay in the cache.
PLANES_PER_TASK = 8
_BITS = 64


@bare_kernel
def _grow_planes(
    lines: np.ndarray, ball: np.ndarray, n_words: int, first: int, grown: np.ndarray
) -> None:
    """Fill the planes from the ``first`` on. Each is a row of words, ``n_words`` to a line.

    ``ball`` lists the offsets of its lines and their half lengths, the longest first. What has
    been gathered grows by a bit at each end whenever the lines get shorter.
    """
    one, last, size = np.uint64(1), np.uint64(_BITS - 1), lines.shape[1]
    for plane in range(len(grown)):
        target, half_length = grown[plane], ball[0, 2]
        for n in range(len(ball)):
            while half_length > ball[n, 2]:
                half_length -= 1
                for start in range(0, size, n_words):
                    carried = np.uint64(0)
                    for k in range(start, start + n_words):
                        word = target[k]
                        target[k] |= word << one | word >> one | carried
                        target[k - (k > start)] |= (word << last) * np.uint64(k > start)
                        carried = word >> last
            source, shift = first + plane + ball[n, 0], n_words * ball[n, 1]
            if 0 <= source < len(lines) and abs(shift) < size:
                to, since = np.uint64(max(shift, 0)), np.uint64(max(-shift, 0))
                for k in range(np.uint64(size - abs(shift))):
                    target[to + k] |= lines[source, since + k]


def _spread(mask: np.ndarray, radius: float, value: bool) -> np.ndarray:
    """Give a value to all voxels within a ball around those that have it.

    A ball is a bundle of lines along the last axis, along which 64 voxels fit in a word.
    """
    offsets = np.argwhere(np.ones((2 * int(radius) + 1,) * 2)) - int(radius)
    rests = int(radius**2) - (offsets**2).sum(axis=1)
    order = np.argsort(-rests)[: np.count_nonzero(rests >= 0)]
    # The last entry is the middle line again, so that the lengths end at zero.
    ball = np.r_[np.c_[offsets[order], np.sqrt(rests[order]).astype(int)], [[0, 0, 0]]]
    ball, (nx, ny, nz) = np.ascontiguousarray(ball), mask.shape
    n_words = -(-nz // _BITS)
    lines = np.zeros((nx, ny * n_words), "<u8")

    def pack(part: slice) -> np.ndarray:
        return np.packbits(mask[part] if value else ~mask[part], 2, "little")

    def grow(part: slice) -> np.ndarray:
        grown = np.zeros_like(lines[part])
        _grow_planes(lines, ball, n_words, part.start, grown)
        packed = (grown if value else ~grown).view(np.uint8).reshape(len(grown), ny, -1)
        return np.unpackbits(packed, 2, nz, "little").view(bool)

    in_bytes = lines.view(np.uint8).reshape(nx, ny, -1)[..., : -(-nz // 8)]
    fill_in_parts(in_bytes, pack, 4 * PLANES_PER_TASK)
    return fill_in_parts(np.empty(mask.shape, bool), grow, 2 * PLANES_PER_TASK)


def dilated(mask: np.ndarray, radius: float) -> np.ndarray:
    """Grow a mask by a ball, whose radius is in voxels."""
    return _spread(mask, radius, True)


def eroded(mask: np.ndarray, radius: float) -> np.ndarray:
    """Shrink a mask by a ball. The edge of the grid does not shrink it."""
    return _spread(mask, radius, False)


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


def count_labels(labels: np.ndarray, n_labels: int) -> np.ndarray:
    """Count the voxels of each label from 0, with no copy in 64 bits as ``bincount`` makes."""
    return np.array([np.count_nonzero(labels == label) for label in range(n_labels)])


def at_voxels(
    mask: np.ndarray, function: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Apply a function to the indices of the marked voxels, a few planes at a time.

    Its results, whose last axis runs over the voxels, are joined in the order of ``a[mask]``.
    """

    def apply(part: slice) -> np.ndarray:
        found = np.unravel_index(np.flatnonzero(mask[part]), mask.shape)
        indices = np.stack(found, axis=1, dtype=np.float32)
        indices[:, 0] += part.start
        return function(indices)

    return np.concatenate(run_tasks(apply, chunks(len(mask), PLANES_PER_TASK)), axis=-1)


@inlined
def _root(parents: np.ndarray, run: int) -> int:
    while parents[run] != run:
        parents[run] = parents[parents[run]]
        run = parents[run]
    return run


@bare_kernel
def _number_pieces(
    starts: np.ndarray, values: np.ndarray, shape: tuple[int, ...], pieces: np.ndarray
) -> None:
    """Join each run to those beside it in the row and the plane before. Each starts alone."""
    for axis in range(2):
        step, period = shape[2], shape[2] * shape[1]
        if axis:
            step, period = period, starts[-1]
        other = 0
        for run in range(len(values)):
            if starts[run] % period < step:
                continue
            while starts[other + 1] <= starts[run] - step:
                other += 1
            beside = other
            while starts[beside] < starts[run + 1] - step:
                if values[beside] == values[run]:
                    a, b = _root(pieces, run), _root(pieces, beside)
                    pieces[max(a, b)] = min(a, b)
                beside += 1
    count = 0
    for run in range(len(values)):  # a parent comes before its children
        is_root = pieces[run] == run
        pieces[run] = count if is_root else pieces[pieces[run]]
        count += is_root


def find_pieces(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split a volume into runs of one label, and number the pieces that these form.

    Return the length, the label and the piece of each run, in C order.
    """
    flat, plane = labels.ravel(), labels[0].size

    def find_starts(part: slice) -> np.ndarray:
        some = flat[plane * part.start : plane * part.stop]
        begins = np.empty(len(some), bool)
        np.not_equal(some[1:], some[:-1], out=begins[1:])
        begins[:: labels.shape[2]] = True
        return np.flatnonzero(begins) + plane * part.start

    found = run_tasks(find_starts, chunks(len(labels), 2 * PLANES_PER_TASK))
    starts = np.concatenate([*found, [len(flat)]])
    values, pieces = flat[starts[:-1]], np.arange(len(starts) - 1)
    _number_pieces(starts, values.astype(np.int64), labels.shape, pieces)
    return np.diff(starts), values, pieces


def voxels_of_runs(lengths: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """List the flat indices in some of the runs of ``find_pieces``."""
    counts = lengths[chosen]
    skipped = np.cumsum(lengths)[chosen] - np.cumsum(counts)
    return np.arange(counts.sum()) + np.repeat(skipped, counts)


def largest_piece(mask: np.ndarray) -> np.ndarray:
    """Keep the most voxels that are joined by faces."""
    kept = np.array(mask, order="C")
    lengths, marked, pieces = find_pieces(kept)
    others = marked & (pieces != np.bincount(pieces, lengths * marked).argmax())
    kept.ravel()[voxels_of_runs(lengths, others)] = False
    return kept


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """Return the least box that holds every marked voxel."""
    columns, rows = (np.logical_or.reduce(mask, axis) for axis in (2, 0))
    marked = columns.any(axis=1), columns.any(axis=0), rows.any(axis=0)
    return tuple(
        slice(int(at[0]), int(at[-1]) + 1) for at in map(np.flatnonzero, marked)
    )


def filled(mask: np.ndarray) -> np.ndarray:
    """Fill the cavities, which are all but the pieces of air at the edge of the grid."""
    solid = np.array(mask, order="C")
    lengths, marked, pieces = find_pieces(solid)
    (nx, ny, nz), stops = solid.shape, np.cumsum(lengths)
    i, j = np.divmod((stops - 1) // nz, ny)
    at_edge = (stops % nz == 0) | ((stops - lengths) % nz == 0)
    at_edge |= (i == 0) | (i == nx - 1) | (j == 0) | (j == ny - 1)
    is_open = np.bincount(pieces, at_edge) > 0
    solid.ravel()[voxels_of_runs(lengths, ~marked & ~is_open[pieces])] = True
    return solid
