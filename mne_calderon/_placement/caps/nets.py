"""EGI's geodesic nets, whose numbered electrodes are laid out around Cz."""

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from ..._adapter.channels.names import net_size, plain, vertex_names
from ..._core.geometry.frame import head_frame
from ..._core.geometry.mesh import unit
from ..._core.geometry.spheres import best_sphere
from ..._core.scalp.poses import FEWEST_TO_STRETCH, match_affinely
from .placement import Cap

# As a share of the head's radius. No digitised net is the mirror image of itself this well.
# The figure, 0.5 mm, is under the error of a digitiser.
_SYMMETRIC = 0.005
# The electrodes next to Cz, in the HydroCel nets and the older ones of 64, 128 and 256.
_RINGS = (
    (4, 7, 16, 21, 34, 41, 51, 54),
    (5, 18, 30, 43, 55),
    (7, 31, 55, 80, 106),
    (7, 32, 55, 81, 107),
    (9, 45, 81, 132, 186),
)


def _is_drawn(points: np.ndarray, radius: float) -> bool:
    """Tell the maker's average, also after a program has stretched it onto a template."""
    twins = points[KDTree(points).query(points * [-1, 1, 1])[1]]
    gaps = np.linalg.norm(match_affinely(points, twins)(points) - twins, axis=1)
    return len(points) > FEWEST_TO_STRETCH and bool(
        np.median(gaps) < _SYMMETRIC * radius
    )


def _center_of_ring(places: dict[str, np.ndarray]) -> np.ndarray | None:
    """Find where the vertex was left out: as far from each electrode around it."""
    points = np.array([*places.values()])
    center = best_sphere(points).center
    for numbers in _RINGS:
        names = {f"e{number}" for number in numbers}
        if names <= set(places):
            ring = np.array([places[name] for name in sorted(names)]) - center
            direction = unit(np.linalg.lstsq(unit(ring), np.ones(len(ring)), None)[0])
            vertex = center + direction * np.linalg.norm(ring, axis=1).mean()
            near = KDTree(points).query(vertex, len(ring))[1]
            if set(np.take([*places], near)) == names:
                return vertex
    return None


def vertex_of_standard_net(cap: Cap) -> np.ndarray | None:
    """Return the Cz of a net that was drawn and not digitised."""
    if cap.fiducials is None or not (size := net_size(cap.names)):
        return None
    points = apply_affine(np.linalg.inv(head_frame(cap.fiducials)), cap.points)
    if not _is_drawn(points, best_sphere(points).radius):
        return None
    places = dict(zip(map(plain, cap.names), cap.points))
    named = [places[name] for name in vertex_names(size) if name in places]
    return named[0] if named else _center_of_ring(places)
