"""Lay the digitised points of a person on their scalp, by a rotation and a shift."""

from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from ..._core.geometry.frame import head_frame
from ..._core.geometry.mesh import Mesh, unit
from ..._core.geometry.queries import nearest
from .fitting import similarity

# All in metres. A digitiser and the scalp of an image agree to about this.
_NOISE = 0.002
# Electrodes and hair stand off the skin, and a stylus presses into it, by about this.
_STANDS_OFF = 0.004
# Each lab has its own place for the ears, from the tragus to the helix or the cheekbone.
_FIDUCIAL_SPREAD = np.array([0.015, 0.008, 0.015])
# Neighbouring points share their errors, so no head shape tells more than this many do.
_INDEPENDENT = 60
# Tukey's cut-off for outliers, in standard deviations.
_CUTOFF = 4.685
# Defacing reaches up to the brows, this far above the nasion.
_BROWS = 0.025
# A vault is nearly round from front to back, so the fit starts from several nods.
_NODS = np.radians([0, -10, 10, -20, 20])
_ROUNDS, _SETTLED = 40, 2e-5


class Digitised(NamedTuple):
    """The left ear, nasion and right ear, the electrodes, and more points of the skin."""

    fiducials: np.ndarray
    electrodes: np.ndarray
    shape: np.ndarray

    def without_face(self) -> "Digitised":
        """Leave out what defacing or a small field of view may have cut from an image."""
        to_head = np.linalg.inv(head_frame(self.fiducials))
        front = apply_affine(to_head, self.fiducials)[1, 1] / 2

        def vault(points: np.ndarray) -> np.ndarray:
            _, y, z = apply_affine(to_head, points).T
            return points[(y < front) | (z > _BROWS)]

        return Digitised(self.fiducials, vault(self.electrodes), vault(self.shape))

    @property
    def skin(self) -> np.ndarray:
        """The electrodes, and then the other points."""
        return np.r_[self.electrodes, self.shape]


class ScalpFit(NamedTuple):
    """A map onto the scalp's frame, and its standard error over the head in metres."""

    matrix: np.ndarray
    uncertainty: float


def match_rigidly(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the rotation and shift that best match pairs of points."""
    matrix, turn = np.eye(4), similarity(given, wanted).turn
    matrix[:3] = np.c_[turn, wanted.mean(axis=0) - turn @ given.mean(axis=0)]
    return matrix


def heights_over(scalp: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return distances from a scalp, negative inside it, and its normals there."""
    found = nearest(scalp, points)
    corners = scalp.vertex_normals[scalp.triangles[found.triangles]]
    normals = unit(np.einsum("ij,ijk->ik", found.weights, corners))
    gaps = points - scalp.points_at(found.triangles, found.weights)
    return np.copysign(found.distances, (gaps * normals).sum(axis=1)), normals


def distance_between(
    first: np.ndarray, second: np.ndarray, places: np.ndarray
) -> float:
    """Return how far apart two maps onto the scalp's frame are, on average over places."""
    others = apply_affine(first @ np.linalg.inv(second), places)
    return float(np.linalg.norm(others - places, axis=1).mean())


def _motions(offsets: np.ndarray) -> np.ndarray:
    """Differentiate points, of shape (n, 3), by a small turn and a shift: (n, 3, 6)."""
    turns = np.cross(np.eye(3), offsets[:, None]).transpose(0, 2, 1)
    return np.concatenate([turns, np.broadcast_to(np.eye(3), turns.shape)], axis=2)


def _turned(step: np.ndarray, center: np.ndarray) -> np.ndarray:
    matrix, turn = np.eye(4), Rotation.from_rotvec(step[:3]).as_matrix()
    matrix[:3] = np.c_[turn, center - turn @ center + step[3:6]]
    return matrix


class _Descent(NamedTuple):
    """A local best, its negative log likelihood, and the covariance of turn and shift."""

    matrix: np.ndarray
    cost: float
    covariance: np.ndarray


def _descend(
    matrix: np.ndarray, given: Digitised, scalp: Mesh, fiducials: np.ndarray
) -> _Descent:
    """Reweight Gauss-Newton steps. Electrodes and other points each have their own height."""
    skin, center, lifts = given.skin, fiducials.mean(axis=0), np.zeros(2)
    kinds = np.eye(2)[1 * (np.arange(len(skin)) >= len(given.electrodes))]
    share = min(1, _INDEPENDENT / max(len(skin), 1))
    for _ in range(_ROUNDS):
        points, marks = (
            apply_affine(matrix, skin),
            apply_affine(matrix, given.fiducials),
        )
        heights, normals = heights_over(scalp, points)
        gaps = heights - kinds @ lifts
        noise = max(_NOISE, 1.48 * np.median(abs(gaps))) if len(gaps) else _NOISE
        inlying = (1 - (gaps / noise / _CUTOFF) ** 2).clip(0)
        astray = (marks - fiducials) / _FIDUCIAL_SPREAD[:, None]
        # Student's t with 3 degrees of freedom, as a fiducial may be anywhere.
        squares = (astray**2).sum(axis=1) / 3
        pulls, weights = np.sqrt(2 / (1 + squares)), np.sqrt(share) * inlying / noise
        slopes = np.einsum("ij,ijk->ik", normals, _motions(points - center))
        drags = _motions(marks - center) * (pulls / _FIDUCIAL_SPREAD)[:, None, None]
        design = np.r_[
            np.c_[slopes, -kinds] * weights[:, None],
            np.c_[drags.reshape(9, 6), np.zeros((9, 2))],
            np.eye(8)[6:] / _STANDS_OFF,
        ]
        misfits = np.r_[
            gaps * weights, (astray * pulls[:, None]).ravel(), lifts / _STANDS_OFF
        ]
        step = np.linalg.lstsq(design, -misfits, None)[0]
        matrix, lifts = _turned(step, center) @ matrix, lifts + step[6:]
        if abs(_motions(marks - center) @ step[:6]).max() < _SETTLED:
            break
    cost = (
        share * (_CUTOFF**2 / 6 * (1 - inlying**3) + np.log(noise)).sum()
        + 3 * np.log1p(squares).sum()
        + ((lifts / _STANDS_OFF) ** 2).sum() / 2
    )
    return _Descent(matrix, cost, np.linalg.inv(design.T @ design)[:6, :6])


def fit_to_scalp(
    given: Digitised, scalp: Mesh, fiducials: np.ndarray, places: np.ndarray
) -> ScalpFit:
    """Fit points to the planes of a scalp, with a weak pull towards its ``fiducials``.

    The uncertainty is taken over ``places``. It counts how freely the points can slide,
    and any other pose that fits about as well.
    """
    start, center = match_rigidly(given.fiducials, fiducials), fiducials.mean(axis=0)
    across, given = head_frame(fiducials)[:3, 0], given.without_face()
    found = [
        _descend(
            _turned(np.r_[nod * across, 0, 0, 0], center) @ start,
            given,
            scalp,
            fiducials,
        )
        for nod in _NODS
    ]
    best, motions = min(found, key=lambda one: one.cost), _motions(places - center)
    sliding = np.einsum("nij,jk,nik->n", motions, best.covariance, motions).mean()
    rivals = np.average(
        [distance_between(one.matrix, best.matrix, places) ** 2 for one in found],
        weights=np.exp([best.cost - one.cost for one in found]),
    )
    return ScalpFit(best.matrix, float(np.sqrt(sliding + rivals)))
