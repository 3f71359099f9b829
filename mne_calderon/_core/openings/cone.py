"""The shape of an opening: the cone from under the skull through an outline."""

from collections.abc import Collection

import numpy as np

from ..geometry.head import Head, Opening
from ..geometry.mesh import Mesh, unit
from ..geometry.planar import polygon_encloses
from ..geometry.queries import nearest

_CIRCLE = np.exp(2j * np.pi * np.arange(360) / 360)
# An opening spans at most this angle from its axis, and its points are this near bone.
_WIDEST, _FARTHEST = np.radians(65), 0.03


class Cone:
    """An ``outline``, as complex numbers, in the plane at ``depth`` along the axis.

    ``frame`` has the plane's two axes as rows, then the cone's.
    """

    def __init__(
        self, apex: np.ndarray, frame: np.ndarray, depth: float, outline: np.ndarray
    ) -> None:
        self.apex, self.frame, self.depth = apex, frame, depth
        outline = outline[abs(outline - np.roll(outline, -1)) > 1e-9]
        area = (outline.conj() * np.roll(outline, -1)).imag.sum() / 2
        self.outline = outline if area > 0 else outline[::-1]
        self._sides = np.roll(self.outline, -1) - self.outline
        self._starts = np.cumsum(np.r_[0, abs(self._sides)])
        self.area, self.perimeter = abs(area), self._starts[-1]

    def scaled(self, factor: float) -> "Cone":
        """Return a wider or narrower cone."""
        return Cone(self.apex, self.frame, self.depth, factor * self.outline)

    def crosses_itself(self) -> bool:
        """Tell whether two sides of the outline cross."""
        starts, sides = self.outline, self._sides[:, None].conj()
        before = (sides * (starts - starts[:, None])).imag
        parts = before * np.roll(before, -1, axis=1) < -1e-12 * abs(sides) ** 4
        return bool((parts & parts.T).any())

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Return the distance from the apex."""
        return np.linalg.norm(points - self.apex, axis=1)

    def project(self, points: np.ndarray) -> np.ndarray:
        """Follow rays from the apex to the plane. Points behind land far out."""
        x, y, z = self.frame @ (points - self.apex).T
        flat = (x + 1j * y) * self.depth / np.maximum(z, 1e-9)
        return np.where(z > 0.1 * self.depth, flat, 10 * self.depth)

    def _closest(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the signed distance to the outline, and the length along it."""
        offsets = flat[:, None] - self.outline
        shares = np.clip((offsets / self._sides).real, 0, 1)
        gaps = abs(offsets - shares * self._sides)
        rows, side = np.arange(len(flat)), gaps.argmin(axis=1)
        along = self._starts[side] + shares[rows, side] * abs(self._sides[side])
        signs = np.where(polygon_encloses(self.outline, flat), -1, 1)
        return signs * gaps[rows, side], along

    def level(self, points: np.ndarray) -> np.ndarray:
        """Return about the distance to the cone at the skull, negative inside."""
        flat = self.project(points)
        levels = abs(flat) - abs(self.outline).max()
        near = np.flatnonzero(levels < 0.1 * self.depth)
        for part in np.array_split(near, 1 + len(near) // 2000):
            levels[part] = self._closest(flat[part])[0]
        return levels

    def unroll(self, points: np.ndarray) -> np.ndarray:
        """Map points of the cone to a ring in the plane, as seen from outside the cone."""
        along, scale = (
            self._closest(self.project(points))[1],
            self.perimeter / (2 * np.pi),
        )
        ring = np.exp((self.distance(points) - self.depth - 1j * along) / scale)
        return np.column_stack([ring.real, ring.imag])

    def grid(self, low: float, high: float, step: float) -> np.ndarray:
        """Return staggered points of the cone between two distances from the apex."""
        count, rows = round(self.perimeter / step), [np.zeros((0, 3))]
        distances = np.linspace(low, high, 1 + round((high - low) / (0.87 * step)))
        for i, distance in enumerate(distances[1:-1]):
            along = (np.arange(count) + i % 2 / 2) * self.perimeter / count
            flat = np.interp(along, self._starts, np.r_[self.outline, self.outline[0]])
            rows.append(self.apex + distance * self.rays(flat))
        return np.vstack(rows)

    def rays(self, flat: np.ndarray) -> np.ndarray:
        """Return the directions from the apex to points of the plane."""
        local = np.c_[flat.real, flat.imag, np.full(len(flat), self.depth)]
        return unit(local) @ self.frame

    def as_opening(self) -> Opening:
        """Return the ball around the outline, where the cone passes the skull."""
        center = self.apex + self.depth * self.frame[2]
        rim = self.apex + self.depth * self.rays(self.outline)
        radius = np.linalg.norm(rim - center, axis=1).max()
        return Opening(tuple(center.tolist()), float(radius))

    def samples(self) -> np.ndarray:
        """Return some hundred points of the plane that fill the outline evenly."""
        step = np.sqrt(self.area / 200)
        x, y = (
            np.arange(axis.min() + step / 2, axis.max(), step)
            for axis in (self.outline.real, self.outline.imag)
        )
        flat = (x + 1j * y[:, None]).ravel()
        return flat[self._closest(flat)[0] < 0]

    def covered_by(self, corners: np.ndarray) -> float:
        """Return the share of the opening in which rays meet one of some triangles."""
        flat = self.project(corners.reshape(-1, 3)).reshape(-1, 3)
        flat = flat[abs(flat).max(axis=1, initial=0) < 9 * self.depth]
        sides = (np.roll(flat, -1, axis=1) - flat).conj()
        turns = (np.sign((sides * (point - flat)).imag) for point in self.samples())
        return float(np.mean([(abs(t.sum(axis=1)) == 3).any() for t in turns]))


def _axis(
    skull: Mesh, middle: np.ndarray, point: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the skull's mean normal near a point, and mid-skull on that line."""
    facing = (skull.normals * unit(skull.centroids - middle)).sum(axis=1)
    faces = [Mesh(skull.vertices, skull.triangles[s * facing > 0.3]) for s in (1, -1)]
    feet = [face.points_at(*nearest(face, point[None])[1:])[0] for face in faces]
    foot = np.mean(feet, axis=0)
    spread = np.linalg.norm(skull.centroids - foot, axis=1) / max(reach, 0.015)
    weights = skull.areas * np.sign(facing) * (abs(facing) > 0.3)
    normal = unit((weights * np.exp(spread.min() ** 2 - spread**2)) @ skull.normals)
    return normal, point + ((foot - point) @ normal) * normal


def aim_cone(
    head: Head, bone: Collection[int], points: np.ndarray, radius: float | None
) -> Cone:
    """Aim through the skull at one point, with a radius, or through an outline."""
    skull, brain = head.outline(bone), head.outline(head.sources)
    if (gap := nearest(skull, points).distances.max()) > _FARTHEST:
        raise ValueError(
            f"center is {1e3 * gap:.0f} mm from the skull. Give points on the skull or the "
            "scalp above it, in metres and MRI coordinates."
        )
    middle, center = (
        brain.areas @ brain.centroids / brain.areas.sum(),
        points.mean(axis=0),
    )
    reach = radius or np.linalg.norm(points - center, axis=1).mean()
    normal, foot = _axis(skull, middle, center, reach)
    depth = float(np.linalg.norm(foot - middle))
    first = unit(np.cross(normal, np.eye(3)[abs(normal).argmin()]))
    place = (
        foot - depth * normal,
        np.array([first, np.cross(normal, first), normal]),
        depth,
    )
    if radius is None:
        outline = Cone(*place, _CIRCLE).project(points)
    else:
        outline = depth * np.tan(np.arcsin(min(radius / depth, 1))) * _CIRCLE
    if abs(outline).max() > depth * np.tan(_WIDEST):
        raise ValueError(
            f"The opening is too wide for this skull, of radius {depth:.3f} m. Give it in "
            "metres, or cut it as several openings that overlap."
        )
    cone = Cone(*place, outline)
    if cone.area <= 1e-3 * cone.perimeter**2 or cone.crosses_itself():
        raise ValueError(
            "The outline crosses itself or encloses no area. Give its points in their "
            "order around the opening."
        )
    return cone
