"""The 10-20 rule, with its places at every 5 % (Oostenveld and Praamstra, 2001)."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..geometry.mesh import unit

Surface = Callable[[np.ndarray], np.ndarray]
_ROWS = "AFp AF AFF F FFC FC FCC C CCP CP CPP P PPO PO POO".split()  # noqa: SIM905
_COLUMNS = "7 7h 5 5h 3 3h 1 1h".split()  # noqa: SIM905
# The three rings, from the highest: the front row, the column, and the back row.
_RINGS = ("Fp", "7", "O"), ("NFp", "9h", "OI"), ("N", "9", "I")
_SAMPLES = 64


def _sides(row: str, column: str) -> tuple[str, str]:
    """Name a place on the left, and its twin on the right."""
    row = row.replace("C", "T") if column[0] in "79" else row
    return row + column, f"{row}{int(column[0]) + 1}{column[1:]}"


def _arc(surface: Surface, a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Sample the surface over the circle from a through b to c. The central sample is b."""
    normal = np.cross(b - a, c - a)
    rows = np.array([b - a, c - a, normal])
    center = a + np.linalg.solve(rows, (rows**2).sum(axis=1) * [0.5, 0.5, 0])
    u = a - center
    v = np.cross(unit(normal), u)
    ends = [
        np.arctan2((p - center) @ v, (p - center) @ u) % (2 * np.pi) for p in (b, c)
    ]
    angles = np.interp(np.arange(2 * _SAMPLES + 1) / _SAMPLES, [0, 1, 2], [0, *ends])
    return surface(center + np.outer(np.cos(angles), u) + np.outer(np.sin(angles), v))


def _divided(curve: np.ndarray, count: int) -> np.ndarray:
    """Return the ends of equal parts."""
    lengths = np.r_[0, np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1))]
    marks = np.linspace(0, lengths[-1], count + 1)
    return np.column_stack([np.interp(marks, lengths, axis) for axis in curve.T])


def measure_places(surface: Surface, landmarks: np.ndarray) -> dict[str, np.ndarray]:
    """Mark every place, given the left ear, the nasion, the right ear and the inion.

    ``surface`` moves points onto the head.
    """
    left, nasion, right, inion = surface(landmarks)
    up = np.cross(right - left, nasion - inion) / np.linalg.norm(right - left) / 2
    (vertex,) = surface(((left + right) / 2 + up)[None])
    for _ in range(6):  # until the vertex halves both tapes
        across = _divided(_arc(surface, left, vertex, right), 20)
        along = _divided(_arc(surface, nasion, across[10], inion), 20)
        vertex = along[10]
    rows = ["N", "NFp", "Fp", *_ROWS, "O", "OI", "I"]
    places = {f"{row}z": point for row, point in zip(rows, along)}
    for level, (front, column, back) in zip((2, 1, 0), _RINGS):
        names = [(front, "1h"), (front, "1"), *((row, column) for row in _ROWS)]
        names += [(back, "1"), (back, "1h")]
        for side, ear in enumerate(across[[level, 20 - level]]):
            ring = _divided(_arc(surface, along[level], ear, along[20 - level]), 20)
            places |= {_sides(*name)[side]: p for name, p in zip(names, ring[1:])}
    for row in _ROWS:
        first, last = (places[name] for name in _sides(row, "7"))
        curve = _arc(surface, first, places[f"{row}z"], last)
        for side, half in enumerate((curve, curve[::-1])):
            marks = _divided(half[: _SAMPLES + 1], len(_COLUMNS))
            places |= {_sides(row, c)[side]: p for c, p in zip(_COLUMNS, marks)}
    return {name.casefold(): point for name, point in places.items()}


@cache
def ideal_places() -> dict[str, np.ndarray]:
    """Return the places on a unit sphere, whose equator has the ears, nasion and inion."""
    return measure_places(
        unit, np.array([[-1, 0, 0], [0, 1, 0], [1, 0, 0], [0, -1.0, 0]])
    )


@cache
def cap_places() -> dict[str, np.ndarray]:
    """Return the places on the unit sphere that fits a head, with Fpz and T7 on its equator."""
    places = np.array([*ideal_places().values()])
    from_vertex = np.arccos(places[:, 2].clip(-1, 1)) * 90 / 72
    azimuth = np.arctan2(places[:, 1], places[:, 0])
    x, y = np.sin(from_vertex) * [np.cos(azimuth), np.sin(azimuth)]
    return dict(zip(ideal_places(), np.c_[x, y, np.cos(from_vertex)]))
