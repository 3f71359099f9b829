"""The potentials of one flat triangle in closed form, at a batch of points.

A batch is one flat array with a fixed number of lanes per quantity. Constant
offsets let the compiler prove that the lanes do not overlap, and so vectorise.
"""

import numpy as np

from ..geometry.vectors import (
    Vector,
    add_scaled,
    combine,
    cross,
    dot,
    norm,
    scaled,
    sub,
)
from ..runtime.jit import inlined, kernel
from .elementary import arctan2, log_ratio

LANES = 128
POINT, SINGLE, DOUBLE, GRADIENT, BATCH_SIZE = (LANES * k for k in (0, 3, 4, 7, 10))
GREEN = 1 / (4 * np.pi)


@inlined
def load(batch: np.ndarray, at: int) -> Vector:
    """Read a vector from three consecutive rows of lanes."""
    return batch[at], batch[at + LANES], batch[at + 2 * LANES]


@inlined
def store(batch: np.ndarray, at: int, value: Vector) -> None:
    """Write a vector into three consecutive rows of lanes."""
    batch[at], batch[at + LANES], batch[at + 2 * LANES] = value


@inlined
def _edge_integral(to_ends: float, length: float) -> float:
    """Integrate 1/r along an edge. The floor keeps a point on the edge finite."""
    shortfall, floor = to_ends - length, 1e-16 * length
    return log_ratio(to_ends + length, shortfall if shortfall > floor else floor)


@kernel
def evaluate_triangle(
    corners: tuple[Vector, Vector, Vector], batch: np.ndarray, n_points: int
) -> None:
    """Fill a batch with the single layer, its gradient and the hats' double layers."""
    a, b, c = corners
    side_a, side_b, side_c = sub(c, b), sub(a, c), sub(b, a)
    lengths = norm(side_a), norm(side_b), norm(side_c)
    normal = cross(side_a, side_b)
    twice_area = norm(normal)
    normal = scaled(normal, 1 / twice_area)
    out_a = scaled(cross(side_a, normal), 1 / lengths[0])
    out_b = scaled(cross(side_b, normal), 1 / lengths[1])
    out_c = scaled(cross(side_c, normal), 1 / lengths[2])
    slopes = scaled(lengths, GREEN / twice_area)
    # Spare lanes are cheaper than a scalar remainder loop.
    for i in range(min((n_points + 7) // 8 * 8, LANES)):
        point = load(batch, POINT + i)
        to_a, to_b, to_c = sub(a, point), sub(b, point), sub(c, point)
        ra, rb, rc = norm(to_a), norm(to_b), norm(to_c)
        logs = (
            _edge_integral(rb + rc, lengths[0]),
            _edge_integral(rc + ra, lengths[1]),
            _edge_integral(ra + rb, lengths[2]),
        )
        height = -dot(normal, to_a)
        mixed = dot(to_b, to_c) * ra + dot(to_c, to_a) * rb + dot(to_a, to_b) * rc
        solid_angle = 2 * arctan2(twice_area * height, ra * rb * rc + mixed)
        insets = dot(out_a, to_b), dot(out_b, to_c), dot(out_c, to_a)
        in_plane = combine(out_a, out_b, out_c, logs)
        batch[SINGLE + i] = GREEN * (dot(insets, logs) - height * solid_angle)
        double = (
            slopes[0] * (insets[0] * solid_angle + height * dot(out_a, in_plane)),
            slopes[1] * (insets[1] * solid_angle + height * dot(out_b, in_plane)),
            slopes[2] * (insets[2] * solid_angle + height * dot(out_c, in_plane)),
        )
        store(batch, DOUBLE + i, double)
        gradient = add_scaled(in_plane, normal, solid_angle)
        store(batch, GRADIENT + i, scaled(gradient, -GREEN))
