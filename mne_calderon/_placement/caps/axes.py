"""Tell how electrodes lie on a head when no fiducials say so, or when those are in doubt."""

from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from ..._core.geometry.frame import head_frame
from ..._core.geometry.mesh import unit
from ..._core.geometry.queries import project_onto
from ..._core.geometry.spheres import Sphere, best_sphere, is_whole
from ..._core.scalp.poses import Pose, similarity
from ..._core.scalp.ten_twenty import ideal_places
from .placement import Cap, Target, named_anchors

#: Caps sit askew, and people mark the ears differently, by up to some 15 degrees. This
#: limit is our own estimate.
ASKEW = np.radians(25.0)
# Length less breadth, over their sum. A cephalic index of 0.75 gives 0.14, and 0.9 gives 0.05.
_ELONGATED = 0.04
# A head is lower and narrower in front. The digitised caps of the tests give -0.02 to -0.26
# for the two together.
_BACKWARDS = 0.08
# On a sphere with Fpz and T7 on its equator, the 10-20 rule has the fiducials 22.5° lower.
_LOWER = np.radians(22.5)
# Between the ears is 0.3 to 0.65 of a head's radius under its centre, which is the other
# usual origin. So an origin within this share of the radius from there is meant to be there.
# These shares are our own estimates.
_NEAR_EARS = 0.25


def from_als(points: np.ndarray) -> np.ndarray:
    """Turn axes that point to the nose, to the left and up into those of a head frame."""
    return points[..., [1, 0, 2]] * [-1, 1, 1]


def angle_of(rotation: np.ndarray) -> float:
    """Return the angle of a rotation matrix."""
    return float(Rotation.from_matrix(rotation).magnitude())


def names_face_forward(names: Sequence[str], points: np.ndarray) -> bool | None:
    """Say whether 10-20 names bear out the axes of a head frame, or None without such."""
    anchors = named_anchors(Cap(names, points, None), ideal_places(), 1.0)
    return None if anchors is None else angle_of(similarity(*anchors).rotation) < ASKEW


def has_head_axes(points: np.ndarray) -> bool | None:
    """Say whether a cap is open below and longest along y, or None if it cannot tell."""
    if not is_whole(points):
        return None
    sphere = best_sphere(points)
    offsets = (points - sphere.center) / sphere.radius
    directions = unit(offsets)
    x, y, z = directions.T
    terms = np.c_[
        y * y - x * x,
        2 * x * y,
        y * z,
        x * x * y,
        x * z,
        z * z,
        directions,
        np.ones(len(x)),
    ]
    radii = np.linalg.norm(offsets, axis=1)
    long, skew, slope, taper = np.linalg.lstsq(terms, radii, None)[0][:4]
    if np.hypot(long, skew) < _ELONGATED or len(points) < 1.5 * terms.shape[1]:
        return None
    trials = unit(np.random.default_rng(0).normal(size=(2000, 3)))
    # The widest gap among the electrodes is at the neck, or else one hardly wider than that.
    gaps = np.arccos((trials @ directions.T).max(axis=1))
    is_open_below = gaps[trials[:, 2] < -np.cos(ASKEW)].max() > 0.5 * gaps.max()
    is_backwards = slope + taper > _BACKWARDS and len(points) > 3 * terms.shape[1]
    is_turned = abs(np.arctan2(skew, long)) / 2 > ASKEW
    return bool(is_open_below and not is_turned and not is_backwards)


def fiducials_on_sphere(sphere: Sphere) -> np.ndarray:
    """Return those of a standard cap that has the axes of a head frame."""
    out, down = np.cos(_LOWER), -np.sin(_LOWER)
    directions = np.array([[-out, 0, down], [0, out, down], [out, 0, down]])
    return sphere.center + sphere.radius * directions


def assumed_fiducials(points: np.ndarray, target: Target) -> tuple[np.ndarray, bool]:
    """Return those of points with a head frame's axes, and whether it is that frame itself.

    The target's are scaled to the cap, and shifted if the origin is not between the ears.
    """
    marks = apply_affine(np.linalg.inv(target.frame), target.fiducials)
    rotation, origin = target.frame[:3, :3], target.frame[:3, 3]
    if not is_whole(points):
        scale = target.radius / np.median(np.linalg.norm(points, axis=1))
        for _ in range(4):
            offsets = scale * points @ rotation.T
            reach = np.linalg.norm(
                project_onto(target.scalp, origin + offsets) - origin, axis=1
            )
            scale *= np.median(reach / np.linalg.norm(offsets, axis=1))
        return marks / scale, True
    own, theirs = best_sphere(points), Sphere(target.dome.center, target.radius, 0)
    for _ in range(4):  # until both spheres are those of the same part of a head
        scale = theirs.radius / own.radius
        pose = Pose(
            np.full(3, scale), rotation, theirs.center - scale * rotation @ own.center
        )
        theirs = best_sphere(project_onto(target.scalp, pose(points)))
    ears = (origin - pose.translation) @ rotation / scale
    is_head_frame = bool(np.linalg.norm(ears) < _NEAR_EARS * own.radius)
    if is_head_frame:
        return marks / scale, True
    return marks / scale + ears, False


def angle_between(first: np.ndarray, second: np.ndarray) -> float:
    """Return the angle between the head frames of two sets of fiducials."""
    return angle_of(head_frame(first)[:3, :3].T @ head_frame(second)[:3, :3])
