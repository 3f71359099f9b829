"""The landmarks of a T1w image, and whether a subject shares its coordinates."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from ..._anatomy.images.frames import SCANNER_FRAME
from ..._anatomy.images.reading import open_image, read_image
from ..._core.geometry.frame import is_triangle
from ..._placement.files.coordsystem import points_of_session
from ..._placement.files.sidecars import check_fetched, merged_fields, sidecars_of

_NAMES = dict(lpa=0, lhj=0, nas=1, nasion=1, nz=1, rpa=2, rhj=2)
# In metres. A shift that is too small to matter, and that the voxels of a T1 can show.
_NUDGE = 0.003
# Two contrasts of one head correlate better than this, whatever their bias fields.
_ALIKE = 0.5


def fiducials_among(points: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """Return the left ear, the nasion and the right ear, if all are among some points."""
    found = np.full((3, 3), np.nan)
    for name, point in points.items():
        if name.casefold() in _NAMES:
            found[_NAMES[name.casefold()]] = point
    return found if is_triangle(found) else None


def landmark_voxels(t1: Path, session: str | None) -> np.ndarray | None:
    """Return the left ear, nasion and right ear of the sidecars, as indices of the image."""
    fields = merged_fields(sidecars_of(t1, "T1w.json"))
    if not (given := fields.get("AnatomicalLandmarkCoordinates")):
        return None
    field = f"AnatomicalLandmarkCoordinates in the sidecar of {t1.name}"
    points = points_of_session(given, session, field)
    voxels = fiducials_among(points)
    if voxels is None and any(name.casefold() in _NAMES for name in points):
        raise ValueError(
            f"{field} must give each of NAS, LPA and RPA. Mend them, or remove them."
        )
    return voxels


def in_scanner(t1: Path, voxels: np.ndarray) -> np.ndarray:
    """Turn indices of an image into metres in its scanner RAS."""
    return apply_affine(open_image(check_fetched(t1), "t1").affine, voxels)


def is_same_scan(t1: Path, other: Path) -> bool:
    """Tell whether two images overlay in scanner RAS better than with any small shift."""
    first, second = (
        read_image(open_image(check_fetched(path), "t1"), SCANNER_FRAME)
        for path in (t1, other)
    )
    sparse = second.data[::4, ::4, ::4]
    voxels = np.argwhere(sparse > sparse.mean())
    places, likeness = apply_affine(second.affine, 4 * voxels), []
    for shift in _NUDGE * np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3)]:
        at = apply_affine(np.linalg.inv(first.affine), places + shift)
        values = ndimage.map_coordinates(first.data, at.T, float, order=1)
        is_kept = values > 0  # one of the two may be defaced
        if is_kept.mean() < 0.5 or not values[is_kept].std():
            return False
        likeness.append(
            np.corrcoef(values[is_kept], sparse[tuple(voxels[is_kept].T)])[0, 1]
        )
    return bool(np.argmax(likeness) == 0 and likeness[0] > _ALIKE)
