"""Read volumes through nibabel."""

import math
import os
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
from mne.utils import logger, warn
from nibabel.arrayproxy import ArrayProxy
from nibabel.freesurfer import mghformat
from nibabel.openers import ImageOpener
from nibabel.spatialimages import SpatialImage

from ..._adapter.base.files import PathLike, existing_file
from ..._adapter.base.private_mne import validate_type
from ..._core.geometry.frame import Frame
from ..._core.runtime.limits import require_memory
from .dicom import refuse_dicom

# By the low three bits of NIfTI's xyzt_units; 0 is "unknown", and in practice mm.
_METRES = {0: 1e-3, 1: 1.0, 2: 1e-3, 3: 1e-6}
# An estimate of the working memory: four copies in double precision.
_BYTES_PER_VOXEL = 32
# The range of voxel edges, and the largest ratio of two of them. They are guesses, wide
# enough for any image of a head, and catch a unit that is wrong by a factor of 1,000.
_FINEST, _COARSEST, _FLATTEST = 2e-5, 0.02, 20
# Both forms are stored in single precision, and the qform cannot hold a shear.
_FORMS_AGREE_MM = 1.0


class Header(NamedTuple):
    """A nibabel image whose voxels may be unread, and a name for messages.

    ``affine`` maps its indices to scanner RAS, in metres.
    """

    image: Any
    name: str
    affine: np.ndarray
    shape: tuple[int, ...]


class Image(NamedTuple):
    """Voxels, the map from their indices to metres, and a name for messages."""

    data: np.ndarray
    affine: np.ndarray
    name: str


def _load_mgh(path: Path) -> Any:
    """Leave out the footer, for which nibabel would unpack the whole file."""
    with ImageOpener(path) as file:
        start = file.read(mghformat.header_dtype.itemsize)
    # FreeSurfer 8 keeps an intent, such as "labels", in the version's upper bytes.
    header = mghformat.MGHHeader(bytes(3) + start[3:])
    files = nibabel.MGHImage.filespec_to_file_map(path)
    voxels = ArrayProxy(str(path), header, mmap=False)
    return nibabel.MGHImage(voxels, header.get_affine(), header, file_map=files)


def _load(path: Path) -> Any:
    if path.suffix.lower() in (".mgz", ".mgh"):
        return _load_mgh(path)
    image = nibabel.load(path)
    if not isinstance(image, SpatialImage):
        raise ValueError("it is not a volume")
    return image


def _nifti_scale(image: Any, name: str) -> float:
    if (unit := int(image.header["xyzt_units"]) & 7) not in _METRES:
        logger.info(
            f"The header of {name} gives no unit of length (xyzt_units), so mm are assumed."
        )
    return _METRES.get(unit, 1e-3)


def _warn_of_two_places(image: Any, name: str, scale: float) -> None:
    header = image.header
    if not (header["sform_code"] > 0 and header["qform_code"] > 0):
        return
    try:
        sform, qform = header.get_sform(), header.get_qform()
    except (ValueError, nibabel.spatialimages.HeaderDataError):
        return  # no other program can use that qform either
    corners = np.array(
        [(*c, 1) for c in product(*((0, n - 1) for n in image.shape[:3]))]
    )
    apart = 1e3 * scale * np.linalg.norm(corners @ (sform - qform).T, axis=1).max()
    if apart > _FORMS_AGREE_MM:
        is_mirrored = np.linalg.det(sform) * np.linalg.det(qform) < 0
        mirroring = ", and swap left and right" if is_mirrored else ""
        warn(
            f"The sform and the qform of {name} disagree by up to {apart:.0f} mm"
            f"{mirroring}. The sform is used, but other "
            "programs may show the qform. Copy the right one over the other, as with "
            "image.set_qform(image.get_sform())."
        )


def _has_mat_file(image: Any) -> bool:
    """Without SPM's .mat beside it, nibabel makes up the affine of an Analyze file."""
    name = getattr(image.file_map.get("mat"), "filename", None)
    return bool(name and os.path.isfile(name) and os.path.getsize(name))


def _scanner_affine(image: Any, name: str) -> np.ndarray:
    header, scale, is_placed = image.header, 1e-3, True
    if isinstance(image, nibabel.Nifti1Pair):
        is_placed = header["sform_code"] > 0 or header["qform_code"] > 0
        scale = _nifti_scale(image, name)
        _warn_of_two_places(image, name, scale)
    elif isinstance(image, nibabel.AnalyzeImage):
        is_placed = _has_mat_file(image)
    if image.affine is None or not is_placed:
        raise ValueError(
            f"{name} has no affine, so left and right are unknown. Save it as NIfTI with "
            "the affine of the MRI that it was made from."
        )
    affine = np.diag([scale, scale, scale, 1.0]) @ image.affine
    edges = np.linalg.svd(np.nan_to_num(affine[:3, :3]), compute_uv=False)
    least = max(_FINEST, edges[0] / _FLATTEST)
    if not (np.isfinite(affine).all() and least <= edges[2] and edges[0] <= _COARSEST):
        sizes = " by ".join(f"{1e3 * edge:.3g}" for edge in edges)
        raise ValueError(
            f"The affine of {name} gives voxels of {sizes} mm. Correct the affine or its "
            "unit, or resample the image to voxels of about 1 mm."
        )
    return affine


def image_file(fname: PathLike, argument: str) -> Path:
    """Return the path of an image to read."""
    refuse_dicom(path := Path(fname).expanduser())
    if path.is_dir():
        raise FileNotFoundError(
            f"{argument}: {path} is a folder. Give a NIfTI or .mgz file."
        )
    return existing_file(path, argument)


def open_image(image: Any, argument: str) -> Header:
    """Check a path or a nibabel image, without reading its voxels."""
    validate_type(
        image, (SpatialImage, "path-like"), argument, "a path or a nibabel image"
    )
    name = argument
    if isinstance(image, str | os.PathLike):
        name = str(path := image_file(image, argument))
        try:
            image = _load(path)
        except Exception as error:  # each format fails in its own way
            raise ValueError(
                f"Could not read an image from {path} ({error}). Give a NIfTI or .mgz file."
            ) from error
    shape = tuple(int(n) for n in image.shape)
    if len(shape) < 3 or math.prod(shape[3:]) != 1 or min(shape[:3]) < 2:
        raise ValueError(
            f"{name} must be one 3D volume, but has the shape {shape}. Give probability "
            "maps as a dict with one image for each tissue."
        )
    return Header(image, name, _scanner_affine(image, name), shape[:3])


def affine_in(frame: Frame, header: Header) -> np.ndarray:
    """Map an image's indices into a frame whose place in the scanner is known."""
    assert frame.to_scanner is not None
    return np.linalg.inv(frame.to_scanner) @ header.affine


def read_image(header: Header, frame: Frame) -> Image:
    """Read a volume in which NaN counts as 0. The data may be the caller's own."""
    image, name, _, shape = header
    require_memory(
        _BYTES_PER_VOXEL * math.prod(shape),
        f"{name}, with {' by '.join(map(str, shape))} voxels,",
        "Crop it, or resample it to larger voxels.",
    )
    try:
        data = np.asarray(image.dataobj).reshape(shape)
    except MemoryError:
        raise
    except Exception as error:  # from the file system, gzip, zlib or nibabel
        raise ValueError(f"Could not read the voxels of {name} ({error})") from error
    if data.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold one number per voxel, not {data.dtype}")
    data = np.nan_to_num(data) if data.dtype.kind == "f" else data
    return Image(data, affine_in(frame, header), name)
