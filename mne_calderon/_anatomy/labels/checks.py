"""Mend what is safe to mend in a segmentation, and warn of the rest, with its place."""

from collections.abc import Sequence

import numpy as np
from mne.utils import logger, warn

from ..._core.geometry.head import AIR, Role
from ..._core.inspection.thickness import USUAL, Layers
from ..images.volume import Volume
from ..images.voxels import bounding_box
from .exposure import Spot, find_air_on_brain, find_holes, mend_rim

# A real brain meets air only where a thin sinus wall was missed, under 1 cm² in all.
# Colin27, the New York Head and SPM's maps all stay under it.
_AIR_AREA = 1e-4
# No human head is shorter or wider than these. A newborn's is about 12 cm long, and an
# adult's under 25 cm.
_SHORTEST, _WIDEST = 0.06, 0.35
# Read as mm, the voxels of an image in cm are finer than this.
_FINE = 9e-4
_MOST_LISTED = 3


def place_of(position: np.ndarray) -> str:
    """Write a position for a message."""
    return f"({', '.join(f'{round(x)}' for x in 1e3 * position)}) mm"


def describe_air(spots: Sequence[Spot]) -> str | None:
    """Return the warning for air on the brain, if there is enough of it."""
    if (area := sum(spot.area for spot in spots)) < _AIR_AREA:
        return None
    return (
        f"Air touches the brain over {1e4 * area:.0f} cm², most of it around "
        f"{place_of(spots[0].position)}. Air insulates, so the lead field can be wholly "
        "wrong. If that is CSF left as label 0, give it a label of its own, named 'csf'."
    )


def describe_holes(spots: Sequence[Spot]) -> str:
    """Return the warning for holes in the skull, of which the worst come first."""
    listed = "; ".join(
        f"{1e6 * spot.area:.0f} mm² at {place_of(spot.position)}, "
        f"{1e3 * spot.depth:.0f} mm under the skin"
        for spot in spots[:_MOST_LISTED]
    )
    if len(spots) > _MOST_LISTED:
        listed += f"; and {len(spots) - _MOST_LISTED} of less effect"
    return (
        f"The skull has {len(spots)} hole(s) between the brain and the scalp: "
        f"{listed}. Even a hole of a few "
        "mm² can change the EEG lead field above it by 10 % or more. Unless a hole is "
        "real, label it as bone."
    )


def describe_thick_csf(layers: Layers) -> str | None:
    """Return the warning for a gap between brain and skull that few heads have."""
    gap, most = np.median(layers.thickness.get(Role.CSF, 0)), USUAL[Role.CSF][1]
    if gap <= most:
        return None
    return (
        f"The CSF is {1e3 * gap:.1f} mm thick (median) over the upper brain, where few "
        f"people have over {1e3 * most:g} mm. The inner skull surface probably lies "
        "within the bone, as those of mri_watershed and of MNE's fsaverage do, which "
        "shifts source estimates by about 6 mm. Use mne_calderon.subject_head, which "
        "finds the skull in the T1."
    )


def warn_of_head_size(volume: Volume) -> None:
    """Catch an affine whose unit is not the one that its header states."""
    box = bounding_box(volume.labels != AIR)
    edges = np.linalg.norm(volume.affine[:3, :3], axis=0)
    extent = edges * [part.stop - part.start for part in box]
    is_small = extent.max() < _SHORTEST and volume.voxel < _FINE
    if is_small or extent.min() > _WIDEST:
        warn(
            f"The head's size is {' by '.join(f'{1e3 * x:.0f}' for x in extent)} mm, too "
            f"{'small' if is_small else 'large'} for a human's. Its voxels are read as "
            f"{1e3 * volume.voxel:.2g} mm; if the affine is in another unit, such as "
            "centimetres, scale it to mm and correct xyzt_units."
        )


def check_labels(volume: Volume, roles: Sequence[Role | None]) -> None:
    """Mend a rim of bone in place, and report what would spoil a lead field."""
    warn_of_head_size(volume)
    if mended := mend_rim(volume, roles):
        logger.info(
            f"Relabelled {1e6 * mended:.2f} ml of bone as scalp, since it was a thin rim "
            "on the outside of the skin."
        )
    if message := describe_air(find_air_on_brain(volume, roles)):
        warn(message)
    holes, openings = find_holes(volume, roles)
    if holes:
        warn(describe_holes(holes))
    if openings:
        logger.info(
            f"The skull has {len(openings)} opening(s) too small or too deep to affect "
            "the EEG much."
        )
