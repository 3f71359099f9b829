"""Read volumes through nibabel, and place them in MRI coordinates."""

import math
import os
from typing import Any, NamedTuple

import nibabel
import numpy as np
from mne.utils import logger, warn
from nibabel.spatialimages import SpatialImage

from ..._core.runtime.limits import require_memory
from ..files import existing_file
from ..private_mne import validate_type

_METRES = {"meter": 1.0, "micron": 1e-6}
_BYTES_PER_VOXEL = 32
# The range of voxel edges, in metres, and the flattest voxel that can be meshed.
_FINEST, _COARSEST, _FLATTEST = 2e-5, 0.02, 20


class Image(NamedTuple):
    """Voxels, the map from their indices to metres, and a name for messages."""

    data: np.ndarray
    affine: np.ndarray
    name: str


def open_image(image: Any, argument: str) -> tuple[Any, str]:
    """Return a nibabel image whose voxels may be unread, and its name for messages."""
    validate_type(
        image, (SpatialImage, "path-like"), argument, "a path or a nibabel image"
    )
    if not isinstance(image, str | os.PathLike):
        return image, argument
    path = existing_file(image, argument)
    try:
        loaded = nibabel.load(path)
        if not isinstance(loaded, SpatialImage):
            raise ValueError("it is not a volume")
    except Exception as error:  # each format fails in its own way
        raise ValueError(
            f"Could not read an image from {path} ({error}). Give a NIfTI or .mgz file."
        ) from error
    return loaded, str(path)


def _world_affine(image: Any, name: str) -> np.ndarray:
    """Map indices to the image's own frame, in metres."""
    header, scale = image.header, 1e-3
    if isinstance(image, nibabel.Nifti1Pair):
        is_placed = header["sform_code"] > 0 or header["qform_code"] > 0
        scale = _METRES.get(header.get_xyzt_units()[0], scale)
    else:  # nibabel makes up an affine for Analyze files
        is_placed = not isinstance(image, nibabel.AnalyzeImage)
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


def _to_surface_ras(t1: Any) -> np.ndarray:
    """Map a subject's scanner RAS to its surface RAS, in metres."""
    image, name = open_image(t1, "t1")
    if not isinstance(image, nibabel.MGHImage):
        raise ValueError(
            f"Surface RAS is defined by the subject's mri/T1.mgz, but t1 is {name}, which "
            "is not an .mgz image. Without FreeSurfer, leave t1 out."
        )
    surface = np.diag([1e-3, 1e-3, 1e-3, 1.0]) @ image.header.get_vox2ras_tkr()
    return surface @ np.linalg.inv(_world_affine(image, name))


def _mri_affine(image: Any, name: str, t1: Any) -> np.ndarray:
    affine = _world_affine(image, name)
    if t1 is not None:
        logger.info(f"{name}: placed in the surface RAS of t1")
        return _to_surface_ras(t1) @ affine
    if not isinstance(image, nibabel.MGHImage):
        logger.info(f"{name}: placed in the frame of its own affine")
        return affine
    # FreeSurfer's own formula would turn or mirror a volume that is not conformed.
    affine[:3, 3] = -affine[:3, :3] @ image.shape[:3] / 2
    if not np.allclose(1e3 * affine[:3], image.header.get_vox2ras_tkr()[:3], atol=0.01):
        warn(
            f"{name} is not oriented as FreeSurfer's T1.mgz is, so its surface RAS may not "
            "be the subject's. Name the subject's T1.mgz as t1 (--t1)."
        )
    logger.info(f"{name}: placed in its surface RAS")
    return affine


def read_image(image: Any, argument: str, t1: Any = None) -> Image:
    """Read a volume in which NaN counts as 0. The data may be the caller's own."""
    image, name = open_image(image, argument)
    shape = tuple(int(n) for n in image.shape)
    if len(shape) < 3 or math.prod(shape[3:]) != 1 or min(shape[:3]) < 2:
        raise ValueError(
            f"{name} must be one 3D volume, but has the shape {shape}. Give probability "
            "maps as a dict with one image for each tissue."
        )
    affine = _mri_affine(image, name, t1)
    require_memory(
        _BYTES_PER_VOXEL * math.prod(shape),
        f"{name}, with {' by '.join(map(str, shape[:3]))} voxels,",
        "Crop it, or resample it to larger voxels.",
    )
    try:
        data = np.asarray(image.dataobj).reshape(shape[:3])
    except MemoryError:
        raise
    except Exception as error:  # from the file system, gzip, zlib or nibabel
        raise ValueError(f"Could not read the voxels of {name} ({error})") from error
    if data.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold one number per voxel, not {data.dtype}")
    return Image(np.nan_to_num(data) if data.dtype.kind == "f" else data, affine, name)
