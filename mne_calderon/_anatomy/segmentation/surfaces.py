"""Two smooth surfaces that are tied to each other, as the cheapest heights on all rays.

On each ray the best pair of heights is found exactly. Rays are coupled by averaging their
evidence, and then by drawing each height towards those of its neighbours.
"""

from functools import partial

import numpy as np

from ..._core.runtime.threads import fill_in_parts
from .envelope import HEIGHTS, RAYS_PER_TASK, STEP, Envelope

# Over about 12 mm (so many steps of smoothing) the skin is smooth, and what its height varies
# by is the relief of the brain. More than this is an ear or a fold of skin.
_RELIEF_WIDTH, _MOST_RELIEF = 9, 6.0
# The cost of each mm by which a height differs from its neighbours' within about 8 mm.
_ROUGHNESS, _NEIGHBOURHOOD, _ROUNDS = 0.05, 4, 3


class Sheets:
    """Smooths along sheets that lie parallel to the skin, and not to the uneven brain."""

    def __init__(self, envelope: Envelope, skin: np.ndarray) -> None:
        self.envelope = envelope
        relief = skin - envelope.smoothed(skin, _RELIEF_WIDTH)
        # Under the brain the skin is far away, and the skull follows the brain.
        near_skin = envelope.smoothed(1.0 * envelope.vault, _NEIGHBOURHOOD)
        self._relief = near_skin * relief.clip(-_MOST_RELIEF, _MOST_RELIEF)

    def smoothed_heights(self, heights: np.ndarray, times: int = 1) -> np.ndarray:
        """Average a surface over neighbouring rays."""
        return self._relief + self.envelope.smoothed(heights - self._relief, times)

    def smoothed_profiles(self, profiles: np.ndarray) -> np.ndarray:
        """Average values by ray and height over neighbouring rays."""
        steps = np.round(self._relief / STEP).astype(int)[:, None]

        def shifted(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
            columns = (np.arange(len(HEIGHTS)) + steps).clip(0, len(HEIGHTS) - 1)
            return np.take_along_axis(values, columns, axis=1)

        return shifted(self.envelope.smoothed(shifted(profiles, steps)), -steps)


def _roughness(around: np.ndarray) -> np.ndarray:
    """Return the cost of each height. Within a voxel of the neighbours' it is nearly free."""
    return _ROUGHNESS * np.sqrt((HEIGHTS - around[:, None]) ** 2 + 1)


def coupled_surfaces(
    sheets: Sheets,
    inner_costs: np.ndarray,
    outer_costs: np.ndarray,
    thicknesses: np.ndarray,
    thickness_costs: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights of the inner and the outer surface.

    The costs have a row for each ray, and a column for each height or thickness.
    """
    steps = np.round(thicknesses / STEP).astype(int)

    def cheapest(around: list[np.ndarray], part: slice) -> np.ndarray:
        inner, outer = inner_costs[part], outer_costs[part]
        if around:
            inner, outer = (
                inner + _roughness(around[0][part]),
                outer + _roughness(around[1][part]),
            )
        inner, under = inner.astype(np.float32), np.full(inner.shape, np.inf, "f4")
        for step, cost in zip(steps, thickness_costs[part].T.astype(np.float32)):
            above = under[:, step:]
            np.minimum(above, inner[:, :-step] + cost[:, None], out=above)
        top = (under + outer).argmin(axis=1)
        bottoms, rays = top[:, None] - steps, np.arange(len(inner))[:, None]
        totals = np.where(bottoms >= 0, inner[rays, bottoms], np.inf)
        bottom = top - steps[(totals + thickness_costs[part]).argmin(axis=1)]
        return HEIGHTS[np.column_stack([bottom, top])]

    heights = np.empty((len(inner_costs), 2))
    inner, outer = fill_in_parts(heights, partial(cheapest, []), RAYS_PER_TASK).T
    for _ in range(_ROUNDS):
        around = [sheets.smoothed_heights(h, _NEIGHBOURHOOD) for h in (inner, outer)]
        inner, outer = fill_in_parts(
            heights, partial(cheapest, around), RAYS_PER_TASK
        ).T
    return sheets.smoothed_heights(inner), sheets.smoothed_heights(outer)
