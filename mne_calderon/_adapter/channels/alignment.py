"""Whether ``trans`` lays a recording's digitised points on the head model."""

import numpy as np
from nibabel.affines import apply_affine

from ..._core.geometry.mesh import Mesh
from ..._core.scalp.fitting import Digitised, fit_to_scalp, heights_over
from ..._core.scalp.poses import match_rigidly

# In metres. A careful coregistration is good to 2 to 5 mm, and that of MNE's sample subject
# is up to 5 mm from the best fit. Its points scatter by up to 1.6 mm about the scalp.
_SHIFTED, _SCATTERED = 0.009, 0.0025
#: Fewer points on the vault cannot tell whether a coregistration is off.
FEWEST_DIGITISED = 16
# More points tell no more, and take longer.
_MOST_DIGITISED = 500
# An adult's ears and nasion in the head frame, as round figures. They hold the fit loosely to
# the given trans, and mark the face, whatever fiducials the recording has.
_USUAL_FIDUCIALS = np.array([[-0.075, 0, 0], [0, 0.1, 0], [0.075, 0, 0]])


def better_shift(
    electrodes: np.ndarray, shape: np.ndarray, head_mri: np.ndarray, scalp: Mesh
) -> np.ndarray | None:
    """Return how a fit moves points of the head frame, if that is clearly better."""
    shape = shape[:: 1 + len(shape) // _MOST_DIGITISED]
    given = Digitised(_USUAL_FIDUCIALS, electrodes, shape).without_face()
    if len(given.skin) < FEWEST_DIGITISED:
        return None
    points = apply_affine(head_mri, given.skin)
    heights = heights_over(scalp, points)[0]
    if np.median(abs(heights - np.median(heights))) < _SCATTERED:
        return None
    marks = apply_affine(head_mri, given.landmarks)
    fit = fit_to_scalp(given, scalp, marks, match_rigidly(given.landmarks, marks))
    shift = (fit.pose(given.skin) - points).mean(axis=0)
    error = np.sqrt(fit.variance_at(shift + points.mean(axis=0, keepdims=True)))
    return shift if np.linalg.norm(shift) > max(_SHIFTED, 2 * error) else None
