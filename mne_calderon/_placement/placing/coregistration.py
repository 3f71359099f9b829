"""Find the transform from a recording's digitised points to a head model, and judge it."""

from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger, warn
from nibabel.affines import apply_affine

from ..._adapter.base.running import caught_warnings
from ..._adapter.channels.alignment import are_on_axes
from ..._adapter.channels.info import (
    INTRACRANIAL,
    cardinal_points,
    dig_points,
    has_position,
    names_of,
)
from ..._adapter.channels.layouts import FEWEST_NAMES
from ..._core.geometry.frame import head_frame
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.queries import nearest, project_onto
from ..._core.scalp.fitting import Digitised, fit_rigid, heights_over
from ..._core.scalp.poses import distance_between, match_rigidly, similarity
from ..caps.builtin import recognise
from ..caps.drawings import refuse_drawing
from ..caps.nets import vertex_of_standard_net
from ..caps.placement import Cap, Target
from ..checks.landmarks import (
    has_made_up_fiducials,
    reflection_of,
    with_assumed_fiducials,
    with_sound_landmarks,
)
from .channels import own_cap

# All in metres, and our own estimates. Sound digitisations scatter by 1 to 3 mm about
# their common height, which runs from a stylus pressed into the skin to the top of a tall
# electrode.
SCATTER, _HEIGHTS = 0.004, (-0.005, 0.012)
# Labs put the ears up to 25 mm apart, and an estimate from a template adds its own error.
_ASTRAY = 0.04
# A careful coregistration is good to 2 to 5 mm. Two of them differ by less than the second.
_UNCERTAIN, _DISAGREE = 0.007, 0.01
# Landmarks are on the skin, or where it was before defacing, and match the digitised ones.
_OFF_THE_SKIN, _MISMATCH = 0.025, 0.012
BY_LANDMARKS = "landmarks in the T1w's sidecar"
SCALE_TEMPLATE = (
    "The template is not scaled to the person. Use their own T1 image, or scale the template "
    "with make_subject(None, subject, subjects_dir, headshape=info)."
)
MARK = (
    "Coregister with mne coreg, and store the landmarks in the T1w's sidecar with "
    "mne_bids.update_anat_landmarks."
)

SAME_PERSON = "Check that the image and the recording are of one person."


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
    #: Whether the head frame is the recording's, so that the map suits all its sensors.
    keeps_frame: bool = True


def is_standard_cap(cap: Cap) -> bool:
    """Tell a cap that was drawn or averaged from one that may have been measured."""
    return bool(cap.sphere or recognise(cap)) or vertex_of_standard_net(cap) is not None


def may_be_digitised(cap: Cap) -> bool:
    """Tell measured positions with their fiducials from standard caps and all others."""
    if cap.fiducials is None or has_made_up_fiducials(cap):
        return False
    return not is_standard_cap(cap)


def has_sound_fiducials(cap: Cap, target: Target) -> bool:
    """Tell whether the electrodes bear out their fiducials."""
    with caught_warnings() as doubts:
        with_sound_landmarks(cap, target)
    return not doubts


def fiducials_for_fit(cap: Cap, target: Target) -> np.ndarray:
    """Return a cap's fiducials, or else where its 10-20 names put them."""
    if cap.fiducials is not None:
        return cap.fiducials
    anchors = target.anchors(cap)
    assert anchors is not None
    return similarity(*anchors[::-1])(target.fiducials)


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
        if (scatter := np.median(abs(heights - height))) > SCATTER:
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
    fiducials = target.fiducials
    if (
        target.is_estimated
    ):  # so they only start the fit, and then follow it over the skin
        for _ in range(2):
            matrix = fit_rigid(given, target.scalp, fiducials, target.cortex)[0]
            fiducials = project_onto(
                target.scalp, apply_affine(matrix, given.landmarks)
            )
    matrix, uncertainty = fit_rigid(given, target.scalp, fiducials, target.cortex)
    method = f"a fit of {len(given.without_face().skin)} digitised points to the scalp"
    fitted = Registration(matrix, method, uncertainty=uncertainty)
    fitted = _judged(fitted, given, target.scalp, fiducials)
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


def report_registration(found: Registration, cure: str) -> None:
    """Log a coregistration, and flag a poor or ambiguous one."""
    assert found.residual is not None
    residual = f"{1e3 * found.residual:.1f} mm"
    text = f"Coregistered by {found.method}. The median residual is {residual}"
    if found.uncertainty is not None:
        text += f", and the uncertainty over the brain {1e3 * found.uncertainty:.1f} mm"
    logger.info(f"{text}.")
    if found.fault:
        warn(f"The coregistration is poor, as {found.fault}. {cure}")
    elif found.uncertainty is not None and found.uncertainty > _UNCERTAIN:
        warn(
            f"The coregistration is ambiguous: with {found.method}, the place of the brain is "
            f"uncertain by {1e3 * found.uncertainty:.0f} mm, and may be off by twice that. "
            + cure
        )


def read_digitised(info: mne.Info, target: Target) -> Digitised:
    """Return all that was measured on the person. A standard cap says nothing of them."""
    picks = mne.pick_types(info, eeg=True, exclude=[])
    picks = (
        picks[[has_position(info["chs"][pick]) for pick in picks]]
        if len(picks)
        else picks
    )
    shape = np.r_[
        dig_points(info, FIFF.FIFFV_POINT_EXTRA), dig_points(info, FIFF.FIFFV_POINT_HPI)
    ]
    if len(picks):
        refuse_drawing(cap := own_cap(info, picks))
    if len(picks) and not is_standard_cap(cap):
        if reflection_of(cap) is not None:
            raise ValueError(
                "No trans can undo a mirrored axis. Correct the montage, or use fit_montage."
            )
        cap = with_sound_landmarks(cap._replace(shape=shape), target)
        if cap.fiducials is None and not target.anchors(cap):
            cap = with_assumed_fiducials(cap, target)
        return Digitised(fiducials_for_fit(cap, target), cap.points, cap.shape)
    if len(picks) and len(shape) < FEWEST_NAMES:
        raise ValueError(
            "The electrodes are a standard cap, and nothing was digitised on the person. "
            "Place the cap with mne_calderon.fit_montage, which also returns a trans."
        )
    marks = cardinal_points(info["dig"])
    if marks is None or are_on_axes(marks):
        raise ValueError(
            "info has no digitised fiducials, so nothing says how the head frame lies. Set a "
            "montage that has them, or place a cap with mne_calderon.fit_montage."
        )
    # The channels may have been picked, while their electrodes are still among the points.
    electrodes = shape[:0] if len(picks) else dig_points(info, FIFF.FIFFV_POINT_EEG)
    if len(electrodes) and is_standard_cap(
        Cap([""] * len(electrodes), electrodes, marks)
    ):
        electrodes = shape[:0]
    if names_of(info, **INTRACRANIAL):  # contacts are points of the same kind
        electrodes = shape[:0]
    return Digitised(marks, electrodes, shape)
