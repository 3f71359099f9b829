"""Fit points to a scalp: rigidly if it is the person's own, and else with three scales.

The fit is an iterative closest point method. Each round finds the scalp's tangent plane under
each point, reweights the outliers, and solves for the pose by least squares. Landmarks, such
as the fiducials, keep the points from sliding over the nearly round vault.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ..geometry.frame import head_frame
from ..geometry.mesh import Mesh, unit
from ..geometry.queries import nearest, project_onto
from .poses import Pose, distance_between, match_rigidly, similarity

# Lengths are in metres. Those that name no source are our own estimates.
# A digitiser and the scalp of the same person's image agree to about this.
_DIGITISER_ERROR = 0.002
# Electrodes and hair stand off the skin, and a stylus presses into it, by about this.
_STANDOFF = 0.004
# Each lab has its own place for the ears, from the tragus to the helix or the cheekbone. On
# MNE's sample subject, the digitised ears are 25 mm from those that are marked on the MRI.
_FIDUCIAL_ERRORS = np.array([0.015, 0.008, 0.015])
# As shares of the head's radius. Two heads of one size differ in shape by about 3 mm, and a
# point that is 12 mm off is on something else. Only the landmarks say how the two heads
# correspond, so these count as if they were good to 5 mm.
_SHAPE_ERROR, _OFF_THE_SHAPE, _LANDMARK_ERROR = 0.033, 0.13, 0.055
# Length, breadth and height of heads vary by some 7 %. The fit allows three times that.
_LOG_SCALE_ERROR = 0.21
# Neighbouring points share their errors, so a scalp tells no more than this many points do.
_INDEPENDENT_POINTS = 60
# For normal errors: the usual cut-off of Tukey's biweight in standard deviations, and one
# standard deviation in median absolute deviations.
_TUKEY, _MAD = 4.685, 1.48
# Defacing reaches up to the brows, this far above the nasion.
_BROWS = 0.025
# The vault is nearly round from front to back, so a rigid fit starts at several pitches.
_PITCHES = np.radians([0, -10, 10, -20, 20])
# So often are points turned by what is left between their axes and a scalp's.
_TURNS = 3
_MOST_ROUNDS, _CONVERGED = 15, 5e-6


class Digitised(NamedTuple):
    """Landmarks, electrodes and more points of the skin.

    The landmarks of a rigid fit are the left ear, the nasion and the right ear.
    """

    landmarks: np.ndarray
    electrodes: np.ndarray
    shape: np.ndarray = np.zeros((0, 3))

    def without_face(self) -> "Digitised":
        """Leave out what defacing or a small field of view may have cut from an image."""
        to_head = np.linalg.inv(head_frame(self.landmarks))
        front = apply_affine(to_head, self.landmarks)[1, 1] / 2

        def vault(points: np.ndarray) -> np.ndarray:
            _, y, z = apply_affine(to_head, points).T
            return points[(y < front) | (z > _BROWS)]

        return Digitised(self.landmarks, vault(self.electrodes), vault(self.shape))

    @property
    def skin(self) -> np.ndarray:
        """The electrodes, and then the other points."""
        return np.r_[self.electrodes, self.shape]


class ScalpFit(NamedTuple):
    """A pose, its negative log likelihood, and how well it is determined.

    ``covariance`` is that of a rotation vector about ``pivot``, and of a translation.
    """

    pose: Pose
    cost: float
    covariance: np.ndarray
    pivot: np.ndarray

    def variance_at(self, places: np.ndarray) -> float:
        """Return the mean squared error that the fit leaves at some places."""
        by_rotation = np.cross(np.eye(3), (places - self.pivot)[:, None]).swapaxes(1, 2)
        by_translation = np.broadcast_to(np.eye(3), by_rotation.shape)
        slopes = np.concatenate([by_rotation, by_translation], axis=2)
        return float(np.einsum("nij,jk,nik->n", slopes, self.covariance, slopes).mean())


def heights_over(scalp: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return distances from a scalp, negative inside it, and its normals there."""
    found = nearest(scalp, points)
    corners = scalp.vertex_normals[scalp.triangles[found.triangles]]
    normals = unit(np.einsum("ij,ijk->ik", found.weights, corners))
    gaps = points - scalp.points_at(found.triangles, found.weights)
    return np.copysign(found.distances, (gaps * normals).sum(axis=1)), normals


class _SameHead:
    """The errors of points on their own scalp.

    The two parameters are the heights of the electrodes and of the other points over it.
    """

    n_parameters = 2
    independent_points = _INDEPENDENT_POINTS

    def scales(self, parameters: np.ndarray) -> np.ndarray:
        return np.ones(3)

    def standoffs(self, parameters: np.ndarray) -> np.ndarray:
        return parameters

    def prior(self, parameters: np.ndarray) -> np.ndarray:
        return parameters / _STANDOFF

    def heights(self, scalp: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return heights_over(scalp, points)

    def error_and_cutoff(self, median_gap: float) -> tuple[float, float]:
        error = max(_DIGITISER_ERROR, _MAD * median_gap)
        return error, _TUKEY * error

    def landmark_weights(self, offsets: np.ndarray) -> tuple[np.ndarray, float]:
        """Follow Student's t with 3 degrees of freedom, as a fiducial may be anywhere."""
        squares = (offsets**2).sum(axis=1) / _FIDUCIAL_ERRORS**2 / 3
        weights = np.sqrt(2 / (1 + squares)) / _FIDUCIAL_ERRORS
        return weights, 3 * np.log1p(squares).sum()


@dataclass
class _OtherHead:
    """The errors of points on another's scalp. The parameters are three log scales."""

    radius: float
    n_parameters = 3
    # A difference in shape is smoother than a digitiser's error.
    independent_points = _INDEPENDENT_POINTS // 2

    def scales(self, parameters: np.ndarray) -> np.ndarray:
        return np.exp(parameters)

    def standoffs(self, parameters: np.ndarray) -> np.ndarray:
        """Leave them to the scales."""
        return np.zeros(2)

    def prior(self, parameters: np.ndarray) -> np.ndarray:
        return (parameters - parameters.mean()) / _LOG_SCALE_ERROR

    def heights(self, scalp: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Measure along the way that each electrode is then projected."""
        gaps = points - project_onto(scalp, points)
        return np.linalg.norm(gaps, axis=1), unit(gaps)

    def error_and_cutoff(self, median_gap: float) -> tuple[float, float]:
        cutoff = max(_OFF_THE_SHAPE * self.radius, 3 * median_gap)
        return _SHAPE_ERROR * self.radius, cutoff

    def landmark_weights(self, offsets: np.ndarray) -> tuple[np.ndarray, float]:
        """Let many named electrodes tell no more than three fiducials do."""
        weight = min(1, np.sqrt(3 / len(offsets))) / (_LANDMARK_ERROR * self.radius)
        return np.full(len(offsets), weight), ((weight * offsets) ** 2).sum() / 2


class _Template(_OtherHead):
    """Another's scalp that is to take the points' shape, which counts more than the ears.

    Its shape below the points is also used, so the scales keep to their usual range.
    """

    def prior(self, parameters: np.ndarray) -> np.ndarray:
        return 3 * super().prior(parameters)

    def landmark_weights(self, offsets: np.ndarray) -> tuple[np.ndarray, float]:
        return _SameHead().landmark_weights(offsets)


def fit_to_scalp(
    given: Digitised,
    scalp: Mesh,
    landmarks: np.ndarray,
    start: Pose,
    other: _OtherHead | None = None,
) -> ScalpFit:
    """Improve a pose until the points lie on a scalp, and theirs near its ``landmarks``.

    The fit is rigid, unless the scalp is of an ``other`` head. Then the points are scaled
    along their own axes, which should point to the right, to the front and up.
    """
    errors = other or _SameHead()
    skin, centroid = given.skin, given.landmarks.mean(axis=0)
    kinds = np.repeat([0, 1], [len(given.electrodes), len(given.shape)])

    def moved(pose: Pose, step: np.ndarray) -> Pose:
        """Apply a rotation vector, a translation and any scales, about the centroid."""
        rotation = Rotation.from_rotvec(step[:3]).as_matrix() @ pose.rotation
        scales = pose.scales * errors.scales(step[6:])
        translation = pose(centroid) + step[3:6] - rotation @ (scales * centroid)
        return Pose(scales, rotation, translation)

    def residuals(step: np.ndarray) -> np.ndarray:
        """Weigh the misfits to this round's planes, to the landmarks and to the prior."""
        trial, changed = moved(pose, step), parameters + step[6:]
        rises = ((trial(skin) - points) * normals).sum(axis=1)
        gaps = heights + rises - errors.standoffs(changed)[kinds]
        offsets = (trial(given.landmarks) - landmarks) * pulls[:, None]
        return np.concatenate([gaps * weights, offsets.ravel(), errors.prior(changed)])

    pose, parameters = start, np.zeros(errors.n_parameters)
    for _ in range(_MOST_ROUNDS):
        points, marks = pose(skin), pose(given.landmarks)
        heights, normals = errors.heights(scalp, points)
        gaps = abs(heights - errors.standoffs(parameters)[kinds])
        error, cutoff = errors.error_and_cutoff(np.median(gaps) if len(gaps) else 0.0)
        inlying = (1 - (gaps / cutoff) ** 2).clip(0)
        share = min(1, errors.independent_points / max((inlying**2).sum(), 1))
        weights = np.sqrt(share) * inlying / error
        pulls, landmark_cost = errors.landmark_weights(marks - landmarks)
        # The problem is almost linear and the next round renews it, so two steps are enough.
        solved = least_squares(residuals, np.zeros(6 + len(parameters)), max_nfev=3)
        pose, parameters = moved(pose, solved.x), parameters + solved.x[6:]
        if abs(pose(given.landmarks) - marks).max() < _CONVERGED:
            break
    point_costs = (cutoff / error) ** 2 / 6 * (1 - inlying**3) + np.log(error)
    cost = (
        point_costs.sum() * min(1, errors.independent_points / max(len(skin), 1))
        + landmark_cost
        + (errors.prior(parameters) ** 2).sum() / 2
    )
    covariance = np.linalg.pinv(solved.jac.T @ solved.jac)[:6, :6]
    return ScalpFit(pose, cost, covariance, pose(centroid))


def fit_scaled(
    given: Digitised, scalp: Mesh, landmarks: np.ndarray, radius: float
) -> Pose:
    """Fit the points of one head to the scalp of another."""
    start = similarity(given.landmarks, landmarks)
    return fit_to_scalp(given, scalp, landmarks, start, _OtherHead(radius)).pose


def fit_scales(
    given: Digitised, scalp: Mesh, fiducials: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Scale a scalp along its own axes to some points. Also return their heights over it."""
    for _ in range(_TURNS):
        start = similarity(given.landmarks, fiducials)
        pose = fit_to_scalp(given, scalp, fiducials, start, _Template(radius)).pose
        heights = heights_over(scalp, pose(given.skin))[0] / pose.scales.mean()
        given = Digitised(*(points @ pose.rotation.T for points in given))
    return 1 / pose.scales, heights


def fit_rigid(
    given: Digitised, scalp: Mesh, fiducials: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, float]:
    """Fit a person's points to their own scalp. Return the matrix and its uncertainty.

    That is a standard error over ``places``. It counts how freely the points can slide,
    and any other pose that fits about as well.
    """
    center, ear_to_ear = fiducials.mean(axis=0), head_frame(fiducials)[:3, 0]
    vault, fits = given.without_face(), []
    for pitch in _PITCHES:
        pitched = Rotation.from_rotvec(pitch * ear_to_ear).apply(fiducials - center)
        start = match_rigidly(given.landmarks, center + pitched)
        fits.append(fit_to_scalp(vault, scalp, fiducials, start))
    best = min(fits, key=lambda fit: fit.cost)
    rivals = np.average(
        [distance_between(f.pose.matrix, best.pose.matrix, places) ** 2 for f in fits],
        weights=np.exp([best.cost - fit.cost for fit in fits]),
    )
    return best.pose.matrix, float(np.sqrt(best.variance_at(places) + rivals))
