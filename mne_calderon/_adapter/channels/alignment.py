"""Whether ``trans`` lays a recording on the head model. Each check words what it finds."""

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import warn
from nibabel.affines import apply_affine

from ..._core.geometry.frame import head_frame
from ..._core.geometry.head import Head
from ..._core.geometry.mesh import unit
from ..._core.geometry.queries import nearest
from ..._core.geometry.regions import has_scalp
from ..._core.geometry.spheres import drawn_on_sphere
from ..._core.scalp.fitting import Digitised, fit_to_scalp, heights_over
from ..._core.scalp.poses import match_rigidly
from .info import cardinal_points, dig_points, has_position

# Lengths are in metres, and those that name no source are our own estimates.
# A careful coregistration is good to 2 to 5 mm, and that of MNE's sample subject is up to 5 mm
# from the best fit. Its points scatter by up to 1.6 mm about the scalp.
_SHIFTED, _SCATTERED = 0.009, 0.0025
# Fewer points on the vault cannot tell whether a coregistration is off, and more than the
# second number tell no more.
_FEWEST_DIGITISED, _MOST_DIGITISED = 16, 500
# An adult's ears and nasion in the head frame, as round figures. They hold the fit loosely to
# the given trans, and mark the face, whatever fiducials the recording has.
_USUAL_FIDUCIALS = np.array([[-0.075, 0, 0], [0, 0.1, 0], [0.075, 0, 0]])
# People agree on the nasion to 10 mm, and an estimate of it on a defaced image is as good.
_SAME_NASION, _OTHER_NASION = 0.01, 0.02
# In the head frame, the centroid of a brain is 40 to 55 mm above the origin.
_LOWEST_BRAIN = 0.03
# Coils lie about 20 mm behind the wall of a dewar, and on-scalp sensors 6 mm in their housing.
_IN_DEWAR, _IN_HOUSING, _ON_SCALP_COILS = 0.02, 0.006, range(8000, 9000)
# A head of any size is put up against the helmet. This is room for hair, a cap and slumping,
# and for a crown that is rounder than the helmet.
_HEADROOM = 0.035
# What a model that ends at the inner skull lacks, and the angle of the crown from the vertex.
_SCALP_AND_SKULL, _CROWN = 0.015, np.radians(30)
_CURE = (
    "Check that trans was made for this head model, since two subjects from one image can "
    "have different frames. mne_calderon.coregister makes one from digitised points, and "
    "mne_calderon.fit_montage for a standard cap."
)


def _brain_centroid(head: Head) -> np.ndarray:
    return head.outline(head.sources).vertices.mean(axis=0)


def are_on_axes(fiducials: np.ndarray) -> bool:
    """Tell the fiducials that MNE makes up: on the axes, and all at one distance."""
    on_axes = fiducials[1, 1] * np.sign(_USUAL_FIDUCIALS)
    return np.allclose(fiducials, on_axes, rtol=1e-5, atol=1e-9)


def _measured_fiducials(info: mne.Info) -> np.ndarray | None:
    points = cardinal_points(info.get("dig"))
    return None if points is None or are_on_axes(points) else points


def of_head_frame(info: mne.Info, head_mri: np.ndarray, head: Head) -> str | None:
    """Find positions that fiducials took into the head frame, with no trans to lead back."""
    marks = _measured_fiducials(info)
    if marks is None or not np.allclose(head_mri, np.eye(4), atol=1e-6):
        return None
    if not np.allclose(head_frame(marks), np.eye(4), atol=1e-3):
        return None
    if head.fiducials is not None:
        if np.linalg.norm(marks[1] - head.fiducials[1]) < _SAME_NASION:
            return None
    elif head.frame.to_scanner is None and _brain_centroid(head)[2] > _LOWEST_BRAIN:
        return None  # the model may have been moved into the head frame
    return (
        "The positions are in the head frame, to which set_montage moves a montage that has "
        "fiducials, but trans is None or the identity. So they are taken for MRI coordinates, "
        "and are probably centimetres off. Give the trans; if the montage was in the MRI "
        "frame, it is mne.channels.compute_native_head_t(montage)."
    )


def vault_points(info: mne.Info, eeg_picks: np.ndarray, head: Head) -> Digitised | None:
    """Return the electrodes and the head shape, if they are enough to judge a trans by."""
    channels = [info["chs"][pick] for pick in eeg_picks]
    electrodes = np.reshape(
        [c["loc"][:3] for c in channels if has_position(c)], (-1, 3)
    )
    shape = dig_points(info, FIFF.FIFFV_POINT_EXTRA)
    shape = shape[:: 1 + len(shape) // _MOST_DIGITISED]
    given = Digitised(_USUAL_FIDUCIALS, electrodes, shape).without_face()
    return given if has_scalp(head) and len(given.skin) >= _FEWEST_DIGITISED else None


def of_vault(given: Digitised, head_mri: np.ndarray, head: Head) -> str | None:
    """Find points that scatter about the scalp, and that a rigid fit moves far."""
    points = apply_affine(head_mri, given.skin)
    heights = heights_over(head.scalp, points)[0]
    if np.median(abs(heights - np.median(heights))) < _SCATTERED:
        return None
    marks = apply_affine(head_mri, given.landmarks)
    fit = fit_to_scalp(given, head.scalp, marks, match_rigidly(given.landmarks, marks))
    centroid = fit.pose(given.skin).mean(axis=0)
    shift, error = (
        centroid - points.mean(axis=0),
        np.sqrt(fit.variance_at(centroid[None])),
    )
    if np.linalg.norm(shift) < max(_SHIFTED, 2 * error):
        return None
    what = "head shape" if len(given.shape) else "electrodes"
    return (
        f"The digitised {what} would fit the scalp better if moved by "
        f"{1e3 * np.linalg.norm(shift):.0f} mm, along "
        f"({', '.join(str(round(x)) for x in 1e3 * shift)}) mm, so trans seems to be off by "
        f"that much. {_CURE}"
    )


def of_fiducials(info: mne.Info, head_mri: np.ndarray, head: Head) -> str | None:
    """Find a nasion and an ear that are both far from the head model's."""
    if (marks := _measured_fiducials(info)) is None or head.fiducials is None:
        return None
    gaps = np.linalg.norm(apply_affine(head_mri, marks) - head.fiducials[:3], axis=1)
    if min(gaps[1], np.median(gaps)) < _OTHER_NASION:
        return None
    return of_head_frame(info, head_mri, head) or (
        f"With this trans, the recording's nasion lies {1e3 * gaps[1]:.0f} mm from that of "
        f"the head model, and its ears {1e3 * gaps[0]:.0f} and {1e3 * gaps[2]:.0f} mm. {_CURE}"
    )


def of_helmet(info: mne.Info, head_mri: np.ndarray, head: Head) -> str | None:
    """Find a helmet that is too high over the crown. Its sides stay close as it rises."""
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    channels = [info["chs"][pick] for pick in picks]
    coils = np.array([channel["coil_type"] & 0xFFFF for channel in channels])
    if (
        coils == FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    ).all():  # a simulation has no helmet
        return None
    to_mri = head_mri @ info["dev_head_t"]["trans"]
    points = apply_affine(to_mri, [channel["loc"][:3] for channel in channels])
    over = unit(points - _brain_centroid(head)) @ head_mri[:3, 2] > np.cos(_CROWN)
    gaps = nearest(head.scalp, points).distances
    gap = np.median(gaps[over]) if over.any() else gaps.min()
    usual = _IN_HOUSING if np.isin(coils, _ON_SCALP_COILS).all() else _IN_DEWAR
    usual += 0 if has_scalp(head) else _SCALP_AND_SKULL
    if gap <= usual + _HEADROOM:
        return None
    return (
        f"The {'MEG sensors over the crown' if over.any() else 'closest MEG sensors'} are "
        f"{1e3 * gap:.0f} mm from the {'scalp' if has_scalp(head) else 'inner skull'}, where "
        f"{1e3 * usual:.0f} to {1e3 * (usual + _HEADROOM):.0f} mm is usual. Unless the head "
        "really was that far from them, trans or info['dev_head_t'] is wrong."
    )


def of_coregistration(
    info: mne.Info, eeg_picks: np.ndarray, head_mri: np.ndarray, head: Head
) -> str | None:
    """Go by the points of the vault, or else by the fiducials."""
    if (vault := vault_points(info, eeg_picks, head)) is not None:
        return of_vault(vault, head_mri, head)
    return of_fiducials(info, head_mri, head)


def warn_of_trans(
    info: mne.Info,
    eeg_picks: np.ndarray,
    has_meg: bool,
    head_mri: np.ndarray,
    head: Head,
) -> None:
    """Warn of the first finding. A sphere is nobody's scalp, and for MEG has any size."""
    if drawn_on_sphere(head.scalp.vertices):
        return
    text = of_coregistration(info, eeg_picks, head_mri, head)
    if text is None and has_meg:
        text = of_helmet(info, head_mri, head)
    if text:
        warn(text)
