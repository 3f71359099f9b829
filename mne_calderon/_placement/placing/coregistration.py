"""Find the transform from a recording's digitised points to a head model, and judge it."""

from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import warn
from nibabel.affines import apply_affine

from ..._adapter.base.running import caught_warnings
from ..._adapter.channels.info import dig_points
from ..._anatomy.folders.fiducials import cardinal_points
from ..._core.geometry.frame import head_frame
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.queries import nearest
from ..._core.scalp.fitting import Digitised, fit_rigid, heights_over
from ..._core.scalp.poses import distance_between, match_rigidly
from ..caps.builtin import recognise
from ..caps.nets import vertex_of_standard_net
from ..caps.placement import FEWEST_NAMES, Cap, Target
from ..checks.landmarks import has_made_up_fiducials, reconciled

# All in metres, and our own estimates. Sound digitisations scatter by 1 to 3 mm about
# their common height, which runs from a stylus pressed into the skin to the top of a tall
# electrode.
_SCATTER, _HEIGHTS = 0.004, (-0.005, 0.012)
# Labs put the ears up to 25 mm apart, and an estimate from a template adds its own error.
_ASTRAY = 0.04
# A careful coregistration is good to 2 to 5 mm. Two of them differ by less than the second.
_UNCERTAIN, _DISAGREE = 0.007, 0.01
# Landmarks are on the skin, or where it was before defacing, and match the digitised ones.
_OFF_THE_SKIN, _MISMATCH = 0.025, 0.012
BY_LANDMARKS = "landmarks in the T1w's sidecar"
MARK = (
    "Coregister with mne coreg, and store the landmarks in the T1w's sidecar with "
    "mne_bids.update_anat_landmarks."
)


class Registration(NamedTuple):
    """A map from the head frame to the model's, how it was found, and how well it fits.

    ``residual`` is the median distance of the points from the scalp. ``fault`` says what is
    wrong with a poor fit.
    """

    head_mri: np.ndarray
    method: str
    residual: float | None = None
    uncertainty: float | None = None
    fault: str = ""


def may_be_digitised(cap: Cap) -> bool:
    """Tell measured positions with their fiducials from standard caps and all others."""
    if cap.fiducials is None or has_made_up_fiducials(cap):
        return False
    return not (cap.sphere or recognise(cap)) and vertex_of_standard_net(cap) is None


def has_sound_fiducials(cap: Cap, target: Target) -> bool:
    """Tell whether the electrodes bear out their fiducials."""
    with caught_warnings() as doubts:
        reconciled(cap, target)
    return not doubts


def digitised_points(info: mne.Info, electrodes: bool) -> Digitised:
    """Return the fiducials and the points of the skin, with or without the electrodes."""
    fiducials = cardinal_points(info["dig"])
    assert fiducials is not None
    kinds = FIFF.FIFFV_POINT_EEG, FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_HPI
    eeg, shape, coils = (dig_points(info, kind) for kind in kinds)
    return Digitised(fiducials, eeg if electrodes else eeg[:0], np.r_[shape, coils])


def _judged(
    found: Registration, given: Digitised, scalp: Mesh, marks: np.ndarray
) -> Registration:
    """Add the residual, which is that of the fiducials if there are hardly any other points."""
    astray = np.linalg.norm(
        apply_affine(found.head_mri, given.landmarks) - marks, axis=1
    )
    residual, fault = float(np.median(astray)), ""
    if astray.max() > _ASTRAY:
        fault = (
            f"a fiducial lies {1e3 * astray.max():.0f} mm from that of the head model"
        )
    if len(skin := given.without_face().skin) >= FEWEST_NAMES:
        heights = heights_over(scalp, apply_affine(found.head_mri, skin))[0]
        residual, height = float(np.median(abs(heights))), np.median(heights)
        if (scatter := np.median(abs(heights - height))) > _SCATTER:
            fault = f"the digitised points scatter by {1e3 * scatter:.1f} mm about the scalp"
        elif not _HEIGHTS[0] < height < _HEIGHTS[1]:
            side = "outside" if height > 0 else "inside"
            fault = (
                f"the digitised points lie {1e3 * abs(height):.0f} mm {side} the scalp"
            )
    return found._replace(residual=residual, fault=fault)


def _flaw(landmarks: np.ndarray, placed: np.ndarray, scalp: Mesh) -> str:
    """Say why landmarks cannot be the digitised fiducials that were ``placed`` on them."""
    if (gap := nearest(scalp, landmarks).distances.max()) > _OFF_THE_SKIN:
        return f"one is {1e3 * gap:.0f} mm from the scalp, so they may not be voxel indices"
    if head_frame(landmarks)[2, 2] < 0:
        return "they have left and right swapped"
    if (gap := np.linalg.norm(placed - landmarks, axis=1).max()) > _MISMATCH:
        return f"they differ from the digitised fiducials by {1e3 * gap:.0f} mm"
    return ""


def register_digitised(
    given: Digitised, target: Target, landmarks: np.ndarray | None = None
) -> Registration:
    """Go by the image's landmarks unless they are plainly wrong, and else by the scalp."""
    matrix, uncertainty = fit_rigid(
        given, target.scalp, target.fiducials, target.cortex
    )
    method = f"a fit of {len(given.without_face().skin)} digitised points to the scalp"
    fitted = Registration(matrix, method, uncertainty=uncertainty)
    fitted = _judged(fitted, given, target.scalp, target.fiducials)
    if landmarks is None:
        return fitted
    matrix = match_rigidly(given.landmarks, landmarks).matrix
    marked = Registration(matrix, BY_LANDMARKS)
    marked = _judged(marked, given, target.scalp, landmarks)
    is_sure = not fitted.fault and uncertainty < _UNCERTAIN
    flaw = _flaw(landmarks, apply_affine(matrix, given.landmarks), target.scalp)
    if is_sure and not flaw:  # otherwise the digitised points may be what is wrong
        flaw = marked.fault
    if flaw:
        warn(f"The landmarks in the T1w's sidecar are not used, as {flaw}. {MARK}")
        return fitted
    apart = distance_between(marked.head_mri, fitted.head_mri, target.cortex)
    if is_sure and apart > _DISAGREE:
        warn(
            f"The landmarks in the T1w's sidecar put the brain {1e3 * apart:.0f} mm from where "
            "the digitised points fit the scalp best. They are used, but check that they mark "
            f"the same places as the digitised fiducials. {MARK}"
        )
    return marked


def warn_of_doubts(found: Registration, cure: str) -> None:
    """Flag a poor or ambiguous coregistration."""
    if found.fault:
        warn(f"The coregistration is poor, as {found.fault}. {cure}")
    elif found.uncertainty is not None and found.uncertainty > _UNCERTAIN:
        warn(
            f"The coregistration is ambiguous: with {found.method}, the place of the brain is "
            f"uncertain by {1e3 * found.uncertainty:.0f} mm, and may be off by twice that. "
            + cure
        )
