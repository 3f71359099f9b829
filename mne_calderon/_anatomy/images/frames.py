"""Every frame that an image defines, and where an image lies in a model's frame."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from mne.utils import logger, warn
from nibabel import orientations

from ..._core.geometry.frame import IMAGE, SAME_PLACE, SURFACE_RAS, Frame, shift_between
from ..._core.geometry.head import AIR
from .reading import Header, open_image
from .sampling import resampled
from .volume import Volume

#: Scanner RAS, which is the frame of an image's own affine.
SCANNER_FRAME = Frame(IMAGE, np.eye(4))
_LIA = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
# FreeSurfer conforms a volume to a cube of 256 mm, or a little more or less for small voxels.
_CONFORMED_EDGE = 0.25


def in_freesurfer_order(header: Header) -> tuple[np.ndarray, np.ndarray]:
    """Return an image's affine and shape, were its axes in FreeSurfer's order, LIA."""
    lia = orientations.axcodes2ornt("LIA")
    turn = orientations.ornt_transform(nibabel.io_orientation(header.affine), lia)
    affine = header.affine @ orientations.inv_ornt_aff(turn, header.shape)
    return affine, np.take(header.shape, np.argsort(turn[:, 0]))


def _is_freesurfers_cube(header: Header) -> bool:
    edges = np.linalg.norm(header.affine[:3, :3], axis=0)
    is_cube = len(set(header.shape)) == 1 and np.allclose(edges, edges[0], atol=1e-6)
    return bool(is_cube and edges[0] * header.shape[0] > _CONFORMED_EDGE)


def surface_ras(header: Header) -> Frame | None:
    """Return the surface RAS that an ``.mgz``, or a copy on FreeSurfer's grid, defines.

    FreeSurfer's formula takes the axes to be LIA, and would turn a head stored otherwise.
    """
    affine, shape = in_freesurfer_order(header)
    edges = np.linalg.norm(affine[:3, :3], axis=0)
    is_upright = np.allclose(affine[:3, :3], edges * _LIA, atol=1e-6)
    is_conformed = is_upright and _is_freesurfers_cube(header)
    if not (is_conformed or isinstance(header.image, nibabel.MGHImage)):
        return None
    to_surface = nibabel.affines.from_matvec(_LIA * edges, -_LIA * edges @ shape / 2)
    return Frame(SURFACE_RAS, affine @ np.linalg.inv(to_surface))


def conformed_frame(header: Header) -> Frame | None:
    """Return the surface RAS of an image that is on FreeSurfer's grid, in any format."""
    return surface_ras(header) if _is_freesurfers_cube(header) else None


def as_mne_reads(header: Header) -> Frame:
    """Return the frame in which MNE draws surfaces over an ``.mgz``, however it is stored."""
    to_surface = np.diag([1e-3, 1e-3, 1e-3, 1]) @ header.image.header.get_vox2ras_tkr()
    return Frame(SURFACE_RAS, header.affine @ np.linalg.inv(to_surface))


def subject_frame(t1: Any) -> Frame:
    """Return the surface RAS that a subject's ``T1.mgz`` defines."""
    header = open_image(t1, "t1")
    if (frame := surface_ras(header)) is None:
        raise ValueError(
            f"Surface RAS is defined by the subject's mri/T1.mgz, but t1 is {header.name}, "
            "which is not an .mgz image. Without FreeSurfer, leave t1 out."
        )
    return frame


def _centred(affine: np.ndarray, shape: Sequence[int]) -> Frame:
    """FreeSurfer's own formula would turn or mirror a volume that is not conformed."""
    to_scanner = np.eye(4)
    to_scanner[:, 3] = affine @ [*np.divide(shape, 2), 1]
    return Frame(SURFACE_RAS, to_scanner)


def conformed(volume: Volume) -> Volume:
    """Resample labels in surface RAS onto FreeSurfer's cube, which defines that frame."""
    ends = volume.places(np.array([[0, 0, 0], volume.labels.shape]))
    half = int(max(abs(ends).max(), 0.128) / volume.voxel + 0.5)
    affine = nibabel.affines.from_matvec(volume.voxel * _LIA)
    affine[:3, 3] = -affine[:3, :3] @ np.full(3, half)
    to_given = np.linalg.inv(volume.affine) @ affine
    return Volume(resampled(volume.labels, to_given, (2 * half,) * 3, 0, AIR), affine)


def own_frame(header: Header) -> Frame:
    """Return an ``.mgz`` image's surface RAS, or the frame of any other's affine."""
    if not isinstance(header.image, nibabel.MGHImage):
        return SCANNER_FRAME
    steps = header.affine[:3, :3]
    turned = not np.allclose(steps, _LIA * np.linalg.norm(steps, axis=0), atol=1e-5)
    if turned or len(set(header.shape)) > 1:
        how = "oriented as" if turned else "a cube, as"
        warn(
            f"{header.name} is not {how} FreeSurfer's T1.mgz is, so its surface RAS may "
            "not be the subject's. Name the subject's T1.mgz as t1 (--t1)."
        )
    return _centred(header.affine, header.shape)


def frame_of_images(headers: Sequence[Header], folder: Path) -> Frame:
    """Find the surface RAS of a subject whose own folder has no image that defines it."""
    for header in headers:
        if frame := surface_ras(header):
            return frame
    warn(
        f"{folder / 'mri'} has no T1.mgz or orig.mgz to define the subject's surface RAS, so "
        "the head model is in the scanner's coordinates. A trans file or a source space "
        "made with FreeSurfer will not fit it. Put the subject's T1.mgz there."
    )
    return SCANNER_FRAME


def _place_of_unplaced(frame: Frame, header: Header, t1: Any) -> Frame:
    if t1 is not None:
        return subject_frame(t1)
    if frame.kind != SURFACE_RAS or isinstance(header.image, nibabel.MGHImage):
        return own_frame(header)
    if found := surface_ras(header):
        logger.info(
            f"{header.name} is on FreeSurfer's grid, which gives its surface RAS"
        )
        return found
    warn(
        f"The head model is in {frame}, but {header.name} does not record how that maps "
        "to scanner RAS. The two frames are assumed equal, which is often 5 to 30 mm "
        "off. Name the subject's T1.mgz as t1."
    )
    return Frame(SURFACE_RAS, np.eye(4))


def completed(frame: Frame, header: Header, t1: Any = None) -> Frame:
    """Find a model's map to scanner RAS, so that an image can be placed in it.

    Unless the model records one, it comes from ``t1``, or else from the image itself.
    """
    if frame.to_scanner is not None:
        given = None if t1 is None else subject_frame(t1).to_scanner
        if given is not None and shift_between(given, frame.to_scanner) > SAME_PLACE:
            warn(
                "t1 is not used, because the head model already records that it is in "
                f"{frame}, and how that maps to scanner RAS. This t1 gives another map; "
                "leave it out, or check that it is of the same subject."
            )
        return frame
    found = _place_of_unplaced(frame, header, t1)
    return frame._replace(kind=found.kind, to_scanner=found.to_scanner)
