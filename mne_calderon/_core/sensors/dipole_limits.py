"""The 95 % confidence limits of a fitted dipole."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri, softmax

from ..geometry.mesh import unit
from .dipole_clouds import Cloud, Location
from .dipole_search import STENCIL, DipoleSearch

#: The names of the limits, as in MNE's ``Dipole.conf``.
LIMITS = "vol", "depth", "long", "trans", "qlong", "qtrans"
#: In standard deviations: a limit along one axis, and the radius of the ellipsoid.
ONE_AXIS, ELLIPSOID = ndtri(0.975), np.sqrt(chdtri(3, 0.05))
# In a folded brain, slopes are averaged with this standard deviation, in metres. It spans
# a few triangles and a sulcus, and is small beside the distance to a sensor on the scalp.
_SMOOTHING = 3e-3
# Beside a contact the field itself changes faster, so they take this share of the distance
# to it, and no less than the least.
_SHARE_OF_DISTANCE, _LEAST_SMOOTHING = 0.25, 1e-3
# Within this many metres of CSF a source's field is least like its neighbours'. That layer
# is thin, but it is cortex, so its points count this many times. The factor is a guess.
_RIM, _RIM_WEIGHT = 1e-3, 10.0


class _Errors(NamedTuple):
    """The second moments of the errors of position and of moment."""

    position: np.ndarray
    moment: np.ndarray


class _Refit(NamedTuple):
    """The best moment at each of some points, its covariance, and what it leaves."""

    moments: np.ndarray
    covariances: np.ndarray
    residuals: np.ndarray


def dipole_axes(outward: np.ndarray, moment: np.ndarray) -> np.ndarray:
    """Return MNE's axes as rows: along the moment, across it, and in depth.

    ``outward`` leads from the centre of the head to the dipole.
    """
    along = unit(moment)
    across = np.cross(outward, along)
    if not across.any():  # a radial dipole has no preferred depth axis
        across = np.cross(np.eye(3)[abs(along).argmin()], along)
    across = unit(across)
    return np.array([along, across, np.cross(along, across)])


def _refit(gains: np.ndarray, field: np.ndarray) -> _Refit:
    inverses = np.linalg.pinv(gains, 1e-6)
    moments = inverses @ field
    residuals = field - np.einsum("psx,px->ps", gains, moments)
    return _Refit(moments, inverses @ inverses.transpose(0, 2, 1), residuals)


def _linearised(
    offsets: np.ndarray, weights: np.ndarray, gains: np.ndarray, field: np.ndarray
) -> _Errors:
    """Take the slopes of the fit from a weighted regression over points around it."""
    fit, roots = _refit(gains, field), np.sqrt(weights)
    regression = np.linalg.pinv(roots[:, None] * (offsets - weights @ offsets)) * roots
    spreads = np.linalg.pinv(regression @ fit.residuals, 1e-7)
    position, drift = spreads.T @ spreads, regression @ fit.moments
    in_place = np.tensordot(weights, fit.covariances, 1)
    return _Errors(position, in_place + drift.T @ position @ drift)


def _sampled(
    cloud: Cloud,
    prior: np.ndarray,
    data: np.ndarray,
    position: np.ndarray,
    moment: np.ndarray,
) -> _Errors:
    """Average the squared error over every point at which the source may be."""
    fit = _refit(cloud.gains, data)
    squares = (fit.residuals**2).sum(axis=1)
    weights = softmax(np.log(prior) - squares / 2 - cloud.log_density)
    offsets, changes = cloud.points - position, fit.moments - moment
    in_place = np.tensordot(weights, fit.covariances, 1)
    return _Errors(
        (weights * offsets.T) @ offsets, in_place + (weights * changes.T) @ changes
    )


def _limits(errors: _Errors, axes: np.ndarray) -> np.ndarray:
    (long, trans, depth), (qlong, qtrans, _) = (
        ONE_AXIS * np.sqrt(abs(np.diag(axes @ part @ axes.T))) for part in errors
    )
    volume = 4 * np.pi / 3 * ELLIPSOID**3 * np.sqrt(abs(np.linalg.det(errors.position)))
    return np.array([volume, depth, long, trans, qlong, qtrans])


def confidence_limits(
    search: DipoleSearch,
    data: np.ndarray,
    location: Location,
    contacts: np.ndarray,
) -> np.ndarray:
    """Return the ``LIMITS`` of a dipole that was fitted to whitened data.

    They are linearised, as in MNE. Among folds the slopes are averaged, since at one point
    they belong to the nearest facet. The limits then also reach as far as the likelihood
    does. That alone would be too narrow where the edge of the brain cuts it off, because
    the edge is not known so exactly.
    """
    position, cloud = location
    gains = search.white_gain(position + STENCIL)
    moment = search.moment(gains[0], data, None).moment
    axes, field = dipole_axes(position - search.center, moment), gains[0] @ moment
    if cloud is None:
        equal = np.full(len(STENCIL), 1 / len(STENCIL))
        return _limits(_linearised(STENCIL, equal, gains, field), axes)
    distance = np.linalg.norm(contacts - position, axis=1).min(initial=np.inf)
    width = np.clip(_SHARE_OF_DISTANCE * distance, _LEAST_SMOOTHING, _SMOOTHING)
    offsets = cloud.points - position
    weights = softmax(-0.5 * ((offsets / width) ** 2).sum(axis=1) - cloud.log_density)
    prior = np.where(search.are_near_outline(cloud.points, _RIM), _RIM_WEIGHT, 1.0)
    return np.maximum(
        _limits(_linearised(offsets, weights, cloud.gains, field), axes),
        _limits(_sampled(cloud, prior, data, position, moment), axes),
    )
