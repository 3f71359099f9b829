"""Place images in a model's frame, and keep that frame in dicts and files."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import nibabel
import numpy as np
from mne.utils import logger, warn
from nibabel import orientations

from ..._core.geometry.frame import IMAGE, SURFACE_RAS, UNRECORDED, Frame
from ..._core.geometry.head import AIR
from ..._core.images.volume import Volume
from ..._core.images.voxels import resampled
from .reading import Header, open_image

_MM = np.diag([1e-3, 1e-3, 1e-3, 1.0])
_LIA = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
# FreeSurfer conforms a volume to a cube of at least this edge, in metres.
_CONFORMED_EDGE = 0.25
#: Frames that differ by less than this over a head, in metres, are the same.
SAME_PLACE = 2.5e-4


def frame_to_dict(frame: Frame) -> dict[str, Any]:
    """Describe a frame in plain types."""
    matrix = None if frame.to_scanner is None else frame.to_scanner.tolist()
    return dict(kind=frame.kind, to_scanner=matrix)


def frame_from_dict(given: Any) -> Frame:
    """Read what ``frame_to_dict`` wrote."""
    kinds = SURFACE_RAS, IMAGE, UNRECORDED
    if not isinstance(given, Mapping) or given.get("kind") not in kinds:
        raise ValueError(f"A model's 'frame' needs a 'kind' among {kinds}, got {given}")
    if given.get("to_scanner") is None:
        return Frame(given["kind"], np.eye(4) if given["kind"] == IMAGE else None)
    matrix = np.array(given["to_scanner"], float)
    if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
        raise ValueError("A frame's 'to_scanner' must be a 4 by 4 matrix, or None")
    return Frame(given["kind"], matrix)


def shift_between(first: np.ndarray, second: np.ndarray) -> float:
    """Return how far two maps to scanner RAS put a point of a head apart, at most."""
    corners = np.array([(*corner, 1) for corner in product((-0.1, 0.1), repeat=3)])
    return float(np.linalg.norm(corners @ (first - second).T, axis=1).max())


def common_frame(frames: Sequence[Frame]) -> Frame:
    """Return the frame that several surfaces share, with all that any knows of it."""
    known = [frame for frame in frames if frame.to_scanner is not None]
    maps = [frame.to_scanner for frame in known if frame.to_scanner is not None]
    if (
        shift := max((shift_between(m, maps[0]) for m in maps), default=0)
    ) > SAME_PLACE:
        raise ValueError(
            f"The surfaces record frames that are {1e3 * shift:.0f} mm apart. Mesh all "
            "parts of a head with the same t1."
        )
    return (known or frames or [Frame()])[0]


def subject_frame(t1: Any) -> Frame:
    """Return the surface RAS that a subject's ``T1.mgz`` defines."""
    header = open_image(t1, "t1")
    if not isinstance(header.image, nibabel.MGHImage):
        raise ValueError(
            f"Surface RAS is defined by the subject's mri/T1.mgz, but t1 is {header.name}, "
            "which is not an .mgz image. Without FreeSurfer, leave t1 out."
        )
    to_surface = _MM @ header.image.header.get_vox2ras_tkr()
    return Frame(SURFACE_RAS, header.affine @ np.linalg.inv(to_surface))


def _centred(affine: np.ndarray, shape: Sequence[int]) -> Frame:
    """FreeSurfer's own formula would turn or mirror a volume that is not conformed."""
    to_scanner = np.eye(4)
    to_scanner[:, 3] = affine @ [*np.divide(shape, 2), 1]
    return Frame(SURFACE_RAS, to_scanner)


def _conformed_frame(header: Header) -> Frame | None:
    """Recognise FreeSurfer's grid in a copy, whose axes may have been reordered."""
    lia = orientations.axcodes2ornt("LIA")
    turn = orientations.ornt_transform(nibabel.io_orientation(header.affine), lia)
    affine = header.affine @ orientations.inv_ornt_aff(turn, header.shape)
    voxel = abs(affine[0, 0])
    is_cube = len(set(header.shape)) == 1 and voxel * header.shape[0] > _CONFORMED_EDGE
    if is_cube and np.allclose(affine[:3, :3], voxel * _LIA, atol=1e-6):
        return _centred(affine, header.shape)
    return None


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
        return Frame(IMAGE, np.eye(4))
    steps = header.affine[:3, :3]
    turned = not np.allclose(steps, _LIA * np.linalg.norm(steps, axis=0), atol=1e-5)
    if turned or len(set(header.shape)) > 1:
        how = "oriented as" if turned else "a cube, as"
        warn(
            f"{header.name} is not {how} FreeSurfer's T1.mgz is, so its surface RAS may "
            "not be the subject's. Name the subject's T1.mgz as t1 (--t1)."
        )
    return _centred(header.affine, header.shape)


def completed(frame: Frame, header: Header, t1: Any = None) -> Frame:
    """Find a model's map to scanner RAS, so that an image can be placed in it.

    Unless the model records one, it comes from ``t1``, or else from the image itself.
    """
    if frame.to_scanner is not None:
        given = None if t1 is None else subject_frame(t1).to_scanner
        if given is not None and shift_between(given, frame.to_scanner) > SAME_PLACE:
            warn(
                f"t1 is not used: the model records that it is in {frame}, with its place."
            )
        return frame
    if t1 is not None:
        return subject_frame(t1)
    if frame.kind != SURFACE_RAS or isinstance(header.image, nibabel.MGHImage):
        return own_frame(header)
    if found := _conformed_frame(header):
        logger.info(
            f"{header.name} is on FreeSurfer's grid, which gives its surface RAS"
        )
        return found
    warn(
        f"The model is in {frame}, but {header.name} does not say where that is. Its "
        "scanner coordinates are taken as they are, which is often 5 to 30 mm off. Name "
        "the subject's T1.mgz as t1."
    )
    return Frame(SURFACE_RAS, np.eye(4))
