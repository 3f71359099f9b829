"""The landmarks of a T1w image, and whether a subject shares its coordinates."""

from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from ..._anatomy.images.frames import SCANNER_FRAME
from ..._anatomy.images.reading import open_image, read_image
from ..._core.geometry.frame import is_triangle
from ..._placement.files.coordsystem import read_fields
from .dataset import check_fetched

_NAMES = dict(lpa=0, nas=1, nasion=1, rpa=2)
# In metres. A shift that is too small to matter, and that the voxels of a T1 can show.
_NUDGE = 0.003
# Two contrasts of one head correlate better than this, whatever their bias fields.
_ALIKE = 0.5


def landmark_voxels(t1: Path, session: str | None) -> np.ndarray | None:
    """Return the left ear, nasion and right ear of the sidecar, as indices of the image.

    MNE-BIDS stores several sets under names such as ``NAS_ses-01``.
    """
    sidecar = t1.with_name(f"{t1.name.partition('.')[0]}.json")
    fields = read_fields(sidecar) if sidecar.is_file() else {}
    if not (given := fields.get("AnatomicalLandmarkCoordinates")) or given == "n/a":
        return None
    kinds: dict[str, np.ndarray] = {}
    try:
        for key, point in dict(given).items():
            name, _, kind = key.casefold().partition("_")
            if name in _NAMES and kind != "deface":
                kinds.setdefault(kind, np.full((3, 3), np.nan))[_NAMES[name]] = point
    except (TypeError, ValueError):
        raise ValueError(
            f"The AnatomicalLandmarkCoordinates of {sidecar.name} must give three numbers for "
            "each of NAS, LPA and RPA. Mend them, or remove them."
        ) from None
    kinds = {kind: points for kind, points in kinds.items() if is_triangle(points)}
    label = str(session).casefold()
    suited = f"ses-{label}", f"session{label}", label, "", *[*kinds] * (len(kinds) == 1)
    return next((kinds[kind] for kind in suited if kind in kinds), None)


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
        if not values.std():
            return False
        likeness.append(np.corrcoef(values, sparse[tuple(voxels.T)])[0, 1])
    return bool(np.argmax(likeness) == 0 and likeness[0] > _ALIKE)
