"""Move a cap onto a head: a standard one by the 10-20 rule, a measured one as it is."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine
from scipy.interpolate import RBFInterpolator

from ..._adapter.channels.layouts import FEWEST_NAMES
from ..._adapter.channels.names import plain
from ..._core.geometry.frame import head_frame
from ..._core.geometry.mesh import Mesh, unit
from ..._core.geometry.spheres import Sphere, best_sphere, drawn_on_sphere
from ..._core.scalp.dome import Dome
from ..._core.scalp.fitting import Digitised, fit_scaled
from ..._core.scalp.poses import Pose, similarity
from ..._core.scalp.ten_twenty import measure_places

PointMap = Callable[[np.ndarray], np.ndarray]
# From between the ears, the template's inion is this far above the plane of its fiducials.
_INION = np.radians(3.0)
# A name is true within this share of the head's radius, which is one step of the 10-10 system.
_NEAR = 0.35
# Scalp, skull and CSF take up about a fifth of an adult head's radius.
_CORTEX = 0.8


class Cap(NamedTuple):
    """Electrodes, with the left ear, nasion and right ear, and more points of the skin.

    An electrode that the recording lacks may have an empty name. ``in_head_frame`` says
    whether the points came with the axes of a head frame.
    """

    names: Sequence[str]
    points: np.ndarray
    fiducials: np.ndarray | None
    shape: np.ndarray = np.zeros((0, 3))
    in_head_frame: bool = True

    @property
    def sphere(self) -> Sphere | None:
        """That of a standard cap. A few electrodes share it with fiducials or the axes."""
        if len(self.points) >= FEWEST_NAMES:
            return drawn_on_sphere(self.points)
        on_axes = np.linalg.norm(self.points[0]) * np.eye(3)
        marks = on_axes if self.fiducials is None else self.fiducials
        return drawn_on_sphere(np.r_[self.points, marks])


class Placement(NamedTuple):
    """A map from a cap's frame to near the scalp, and the size and pose that it began with."""

    warp: PointMap
    pose: Pose


class Target:
    """A scalp and its three fiducials, which an inion may follow.

    ``is_own`` says that it may be the scalp of the person who was recorded, and
    ``is_estimated`` that the fiducials are the template's, fitted to it.
    """

    def __init__(
        self,
        scalp: Mesh,
        landmarks: np.ndarray,
        is_own: bool = False,
        is_estimated: bool = False,
    ) -> None:
        self.is_estimated = is_estimated
        self.scalp, self.fiducials, self.is_own = scalp, landmarks[:3], is_own
        self.frame, self.dome = head_frame(landmarks), Dome(scalp, landmarks)
        self._inion = landmarks[3:]

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """The places of the 10-20 rule, by their plain names."""
        inion = self._inion
        if len(inion) == 0:
            backwards = self.frame[:3, :3] @ [0, -np.cos(_INION), np.sin(_INION)]
            line = (
                self.frame[:3, 3]
                + np.outer(np.linspace(0.3, 2, 400), backwards) * self.width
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

    @property
    def cortex(self) -> np.ndarray:
        """Points at about the depth of the cortex, over which transforms are compared."""
        offsets = np.array(list(self.places.values())) - self.dome.center
        return self.dome.center + _CORTEX * offsets

    def anchors(self, cap: Cap) -> tuple[np.ndarray, np.ndarray] | None:
        """Pair electrodes with this head's places, if their names can be trusted."""
        return named_anchors(cap, self.places, self.radius)


def names_of_places(
    cap: Cap, places: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the electrodes that have the name of a place, and those places."""
    names = [plain(name) for name in cap.names]
    picks = [i for i, name in enumerate(names) if name in places]
    return cap.points[picks], np.array([places[names[i]] for i in picks]).reshape(-1, 3)


def agree(placed: np.ndarray, places: np.ndarray, radius: float) -> np.ndarray:
    """Mark the names to trust. If most of a cap's are out of place, the rest are by chance."""
    near = np.linalg.norm(placed - places, axis=1) < _NEAR * radius
    return near if near.sum() >= 0.75 * len(near) else np.zeros_like(near)


def named_anchors(
    cap: Cap, places: dict[str, np.ndarray], radius: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Pair electrodes with places, if most have such names and the layout bears them out."""
    points, wanted = names_of_places(cap, places)
    if len(points) < max(FEWEST_NAMES, sum(map(bool, cap.names)) / 2):
        return None
    true = agree(similarity(points, wanted)(points), wanted, radius)
    return (points[true], wanted[true]) if true.any() else None


def _rule_on_sphere(sphere: Sphere, fiducials: np.ndarray) -> dict[str, np.ndarray]:
    """Measure on the cap's own sphere, so that its convention of angles drops out."""

    def surface(points: np.ndarray) -> np.ndarray:
        return sphere.center + sphere.radius * unit(points - sphere.center)

    nasion, forward = fiducials[1], head_frame(fiducials)[:3, 1]
    inion = nasion - 2 * forward * (forward @ (nasion - sphere.center))
    return measure_places(surface, np.r_[fiducials, [inion]])


def bent(
    base: PointMap, starts: np.ndarray, wanted: np.ndarray, radius: float
) -> PointMap:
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
    else:
        anchors = target.anchors(cap)
        assert anchors is not None
        given, wanted = anchors
        own = np.eye(4)
        own[:3, :3] = similarity(given, wanted).rotation.T @ target.frame[:3, :3]
    to_own = np.linalg.inv(own)
    skin = np.r_[cap.points, cap.shape]
    # Noses, chins and necks differ far more between people than the rest does.
    roughly_placed = similarity(given, wanted)(skin)
    heights = apply_affine(np.linalg.inv(target.frame), roughly_placed)[:, 2]
    upper = skin[heights >= min(heights.max(), 0)]
    digitised = Digitised(apply_affine(to_own, given), apply_affine(to_own, upper))
    pose = fit_scaled(digitised, target.scalp, wanted, target.radius)
    return Placement(lambda points: pose(apply_affine(to_own, points)), pose)


def drawn_to(
    placement: Placement, points: np.ndarray, places: np.ndarray, target: Target
) -> Placement:
    """Bend a placed cap so that some of its points go to their places."""
    warp = placement.warp
    return placement._replace(warp=bent(warp, warp(points), places, target.radius))


def place_by_rule(cap: Cap, target: Target) -> Placement:
    """Put the places of a standard cap on those of a head, and the rest in between."""
    sphere, anchors = cap.sphere, target.anchors(cap)
    if sphere and not anchors:
        assert cap.fiducials is not None
        own = _rule_on_sphere(sphere, cap.fiducials)
        anchors = np.array([*own.values()]), np.array([*target.places.values()])
    if sphere and anchors:
        pose = similarity(*anchors)
        placement = drawn_to(Placement(pose, pose), *anchors, target)
    else:
        placement = fit_layout(cap, target)
    points, places = names_of_places(cap, target.places)
    if len(points) == 0:
        return placement
    true = agree(placement.warp(points), places, target.radius)
    if not true.any():
        return placement
    return drawn_to(placement, points[true], places[true], target)
