"""The surface RAS that a new subject must keep, so that existing ``trans`` files hold."""

import numpy as np
from mne.utils import logger, warn
from nibabel.affines import apply_affine

from ..._core.geometry.frame import Frame
from ..._core.geometry.mesh import unit
from ..folders.subject import Subject
from ..images.frames import SCANNER_FRAME, conformed_frame
from ..images.reading import Header, Image, open_image, read_image
from ..images.sampling import values_at

# Every fourth voxel along each axis gives some 50,000 samples of a head.
_STRIDE = 4
# Edges are differences over this many voxels. A bias field hardly changes them.
_STEP = 2
# The sample subject's T1 correlates with itself at 0.76 if it is moved by 1 mm, and at 0.42
# by 2 mm. Two different heads that are both in MNI space, Colin27 and ICBM152, reach 0.35.
_SAME_IMAGE = 0.5


def edge_correlation(stored: Image, given: Image) -> float:
    """Correlate the edges of two images, at the same places in the scanner."""
    some = stored.data[::_STRIDE, ::_STRIDE, ::_STRIDE]
    voxels = _STRIDE * np.argwhere(some > some.mean())
    stencil = voxels + _STEP * np.r_[np.zeros((1, 3)), np.eye(3)][:, None]
    edges = []
    for image in (stored, given):
        to_image = np.linalg.inv(image.affine) @ stored.affine
        values = values_at(image.data, apply_affine(to_image, stencil)).astype(float)
        edges.append(unit((values[1:] - values[0]).ravel()))
    return float(edges[0] @ edges[1])


def _earlier_frame(earlier: Subject, t1: Image) -> Frame | None:
    if not earlier.made_by or earlier.is_template:
        return None
    try:
        stored = read_image(open_image(earlier.t1, "t1"), SCANNER_FRAME)
    except (OSError, ValueError):
        warn(
            f"{earlier.t1} cannot be read, so the subject may get another surface RAS than "
            "it had. Make its trans files and source spaces again."
        )
        return None
    if edge_correlation(stored, t1) > _SAME_IMAGE:
        logger.info("The subject keeps the surface RAS that it had")
        return earlier.frame
    logger.info(
        f"{earlier.folder} was made from another image, so its trans files and source "
        "spaces will not fit the new subject."
    )
    return None


def frame_to_keep(earlier: Subject, header: Header, t1: Image) -> Frame | None:
    """Return the frame of an earlier subject of this image, or else a conformed image's."""
    if frame := _earlier_frame(earlier, t1):
        return frame
    if frame := conformed_frame(header):
        logger.info(f"{header.name} is conformed, so the subject keeps its surface RAS")
    return frame
