"""Three-vectors as tuples, which kernels keep in registers."""

import numpy as np

from ..runtime.jit import inlined

Vector = tuple[float, float, float]


@inlined
def row(array: np.ndarray, index: int) -> Vector:
    """Read one row of an (n, 3) array."""
    return array[index, 0], array[index, 1], array[index, 2]


@inlined
def corners_of(corners: np.ndarray, t: int) -> tuple[Vector, Vector, Vector]:
    """Read one triangle of an (n, 3, 3) array."""
    return (
        (corners[t, 0, 0], corners[t, 0, 1], corners[t, 0, 2]),
        (corners[t, 1, 0], corners[t, 1, 1], corners[t, 1, 2]),
        (corners[t, 2, 0], corners[t, 2, 1], corners[t, 2, 2]),
    )


@inlined
def sub(a: Vector, b: Vector) -> Vector:
    """Return a - b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def scaled(a: Vector, factor: float) -> Vector:
    """Return factor * a."""
    return a[0] * factor, a[1] * factor, a[2] * factor


@inlined
def add_scaled(a: Vector, b: Vector, factor: float) -> Vector:
    """Return a + factor * b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def combine(a: Vector, b: Vector, c: Vector, weights: Vector) -> Vector:
    """Return the weighted sum of three vectors."""
    return add_scaled(add_scaled(scaled(a, weights[0]), b, weights[1]), c, weights[2])


@inlined
def dot(a: Vector, b: Vector) -> float:
    """Return the scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    """Return the vector product."""
    return (
        a[1] * b[2] - a[2] * b[1],
        a[2] * b[0] - a[0] * b[2],
        a[0] * b[1] - a[1] * b[0],
    )


@inlined
def norm(a: Vector) -> float:
    """Return the length."""
    return np.sqrt(dot(a, a))


@inlined
def nearest_on_segment(point: Vector, a: Vector, b: Vector) -> tuple[float, float]:
    """Return the squared distance to segment ab, and the fraction along it."""
    edge, offset = sub(b, a), sub(point, a)
    fraction = min(max(dot(offset, edge) / max(dot(edge, edge), 1e-300), 0.0), 1.0)
    gap = add_scaled(offset, edge, -fraction)
    return dot(gap, gap), fraction
