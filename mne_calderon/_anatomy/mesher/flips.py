"""Turn an edge to the other diagonal of its two triangles, where they gain by it."""

import numpy as np

from ..._core.geometry.vectors import dot, row, sub
from ..._core.runtime.jit import bare_kernel
from .clashes import normal_of, quality_of
from .draft import Draft, Scratch, try_edit

# A flip must raise the worse quality by this factor, so that no edge flips back and forth.
# The value is a guess.
_GAIN = 1.1


@bare_kernel
def flip_edges(
    draft: Draft, scratch: Scratch, poor: np.ndarray, limits: np.ndarray
) -> None:
    """Try each side of the ``poor`` triangles, at no more than each one's limit of cost."""
    points, triangles, locked = draft.points, draft.triangles, draft.locked
    for i in range(3 * len(poor)):
        t, k = poor[i // 3], i % 3
        a, b, c = triangles[t, k], triangles[t, (k + 1) % 3], triangles[t, (k + 2) % 3]
        if locked[a] or locked[b] or locked[c]:
            continue
        n_others = u = d = np.int64(0)  # a literal would compile try_edit once more
        for j in range(draft.starts[a], draft.starts[a + 1]):
            x, y, z = row(triangles, draft.around[j])
            if draft.around[j] != t and (x == b) | (y == b) | (z == b):
                n_others += 1
                u = draft.around[j]
                d = x + y + z - a - b  # the third corner of u
        if n_others != 1 or locked[d]:
            continue
        joined = False
        for j in range(draft.starts[c], draft.starts[c + 1]):
            x, y, z = row(triangles, draft.around[j])
            joined |= (x == d) | (y == d) | (z == d)
        p, q, r, s = row(points, a), row(points, b), row(points, c), row(points, d)
        before = min(quality_of(p, q, r), quality_of(q, p, s))
        after = min(quality_of(p, s, r), quality_of(s, q, r))
        if (
            joined
            or after < _GAIN * before
            or dot(normal_of(p, q, r), sub(s, p)) ** 2 > limits[i // 3]
            or dot(normal_of(p, s, r), normal_of(s, q, r)) <= 0
        ):
            continue
        scratch.slots[0], scratch.slots[1] = t, u
        for j in range(3):  # each keeps its own winding
            scratch.rows[0, j] = d if triangles[t, j] == b else triangles[t, j]
            scratch.rows[1, j] = c if triangles[u, j] == a else triangles[u, j]
        if try_edit(draft, scratch, n_others + 1, d, s):
            locked[a] = locked[b] = locked[c] = locked[d] = True
