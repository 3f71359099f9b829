"""Move a cap onto a head: a standard one by the 10-20 rule, a measured one as it is."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator

from ..geometry.mesh import Mesh, unit
from .fitting import Pose, fit_pose, similarity
from .shapes import Dome, Sphere, best_sphere, drawn_on_sphere, head_frame, moved
from .ten_twenty import measure_places, plain

Warp = Callable[[np.ndarray], np.ndarray]
# From between the ears, the template's inion is this far above the plane of its fiducials.
_INION = np.radians(3.0)
# A name is true within this share of the head's radius: a tenth of the way over the head.
_NEAR = 0.35
_FEWEST_NAMES = 6


class Cap(NamedTuple):
    """Electrodes, with the left ear, nasion and right ear, and more points of the skin."""

    names: Sequence[str]
    points: np.ndarray
    fiducials: np.ndarray | None
    shape: np.ndarray = np.zeros((0, 3))


class Placement(NamedTuple):
    """A map from a cap's frame to near the scalp, and the size and pose that it began with."""

    warp: Warp
    pose: Pose


class Target:
    """A scalp and its three fiducials, which an inion may follow."""

    def __init__(self, scalp: Mesh, landmarks: np.ndarray) -> None:
        self.scalp, self.fiducials = scalp, landmarks[:3]
        self.frame, self.dome = head_frame(landmarks), Dome(scalp, landmarks)
        self._inion = landmarks[3:]

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """The places of the 10-20 rule, by their plain names."""
        inion = self._inion
        if len(inion) == 0:
            way = self.frame[:3, :3] @ [0, -np.cos(_INION), np.sin(_INION)]
            line = (
                self.frame[:3, 3] + np.outer(np.linspace(0.3, 2, 400), way) * self.width
            )
            inion = line[[np.linalg.norm(self.dome(line) - line, axis=1).argmin()]]
        return measure_places(self.dome, np.r_[self.fiducials, inion])

    @property
    def width(self) -> float:
        """The distance between the ears."""
        return float(np.linalg.norm(self.fiducials[0] - self.fiducials[2]))

    @cached_property
    def radius(self) -> float:
        """The size of the upper head."""
        return best_sphere(np.array(list(self.places.values()))).radius

    def named(self, cap: Cap) -> tuple[np.ndarray, np.ndarray]:
        """Return the electrodes that have the name of a place, and those places."""
        names = [plain(name) for name in cap.names]
        picks = [i for i, name in enumerate(names) if name in self.places]
        places = np.array([self.places[names[i]] for i in picks]).reshape(-1, 3)
        return cap.points[picks], places


def _agree(placed: np.ndarray, places: np.ndarray, target: Target) -> np.ndarray:
    """Mark the names to trust. If most of a cap's are out of place, the rest are by chance."""
    near = np.linalg.norm(placed - places, axis=1) < _NEAR * target.radius
    return near & (near.sum() >= 0.75 * len(near))


def _named_anchors(cap: Cap, target: Target) -> tuple[np.ndarray, np.ndarray] | None:
    """Pair electrodes with places, if most have such names and the layout bears them out."""
    points, places = target.named(cap)
    if len(points) < max(_FEWEST_NAMES, len(cap.points) / 2):
        return None
    true = _agree(similarity(points, places)(points), places, target)
    return (points[true], places[true]) if true.any() else None


def _rule_on_sphere(sphere: Sphere, fiducials: np.ndarray) -> dict[str, np.ndarray]:
    """Measure on the cap's own sphere, so that its convention of angles drops out."""

    def surface(points: np.ndarray) -> np.ndarray:
        return sphere.center + sphere.radius * unit(points - sphere.center)

    nasion, forward = fiducials[1], head_frame(fiducials)[:3, 1]
    inion = nasion - 2 * forward * (forward @ (nasion - sphere.center))
    return measure_places(surface, np.r_[fiducials, [inion]])


def bent(base: Warp, starts: np.ndarray, wanted: np.ndarray, radius: float) -> Warp:
    """Follow ``base``, then bend smoothly to take ``starts`` to where they are wanted."""
    bend = RBFInterpolator(
        starts / radius,
        wanted - starts,
        kernel="inverse_multiquadric",
        epsilon=1.5,
        smoothing=1e-5,
        degree=-1,
    )
    return lambda points: (first := base(points)) + bend(first / radius)


def fit_layout(cap: Cap, target: Target) -> Placement:
    """Fit size and pose alone, by the fiducials or else by the names."""
    if cap.fiducials is not None:
        own, given, wanted = head_frame(cap.fiducials), cap.fiducials, target.fiducials
    elif anchors := _named_anchors(cap, target):
        given, wanted = anchors
        own = np.eye(4)
        own[:3, :3] = similarity(given, wanted).turn.T @ target.frame[:3, :3]
    else:
        raise ValueError(
            "The electrodes come with no nasion and ears, and with fewer than "
            f"{_FEWEST_NAMES} names of the 10-20 system that suit their layout, so nothing "
            "says how they lie on the head. Set a montage that has the three fiducials."
        )
    to_own = np.linalg.inv(own)
    skin = np.r_[cap.points, cap.shape]
    # Noses, chins and necks differ far more between people than the rest does.
    heights = moved(np.linalg.inv(target.frame), similarity(given, wanted)(skin))[:, 2]
    points = moved(to_own, skin[heights >= min(heights.max(), 0)])
    pose = fit_pose(points, moved(to_own, given), wanted, target.scalp, target.radius)
    return Placement(lambda points: pose(moved(to_own, points)), pose)


def place_by_rule(cap: Cap, target: Target) -> Placement:
    """Put the places of a standard cap on those of a head, and the rest in between."""
    sphere, anchors = drawn_on_sphere(cap.points), _named_anchors(cap, target)
    if sphere and anchors:
        pose = similarity(*anchors)
        return Placement(bent(pose, pose(anchors[0]), anchors[1], target.radius), pose)
    if sphere and cap.fiducials is not None:
        own = _rule_on_sphere(sphere, cap.fiducials)
        pairs = [np.array(list(places.values())) for places in (own, target.places)]
        pose = similarity(*pairs)
        return Placement(bent(pose, pose(pairs[0]), pairs[1], target.radius), pose)
    warp, pose = fit_layout(cap, target)
    points, places = target.named(cap)
    true = _agree(warp(points), places, target)

    if true.any():
        warp = bent(warp, warp(points[true]), places[true], target.radius)
    return Placement(warp, pose)
