"""Judge a cap once it is on the scalp."""

import numpy as np
from mne.utils import warn

from ..._adapter.channels.info import list_names
from ..._anatomy.folders.fiducials import NAMES
from ..._core.geometry.queries import nearest
from ..caps.placement import Cap, Placement, PointMap, Target, names_of_places

# The limits in this module are our own estimates. These are in metres: two heads of one size
# differ by about 3 mm, and a fiducial by 5 to 10.
_POOR, _WILD, _ASTRAY = 0.006, 0.025, 0.02
# The radius of the upper head, from a premature baby to the largest adult.
_RADII = 0.04, 0.125
# No head is this much longer, broader or higher than another of its size.
_MOST_STRETCHED = 1.5
# A fit that leaves the fiducials this much nearer or farther apart has run away.
_DIVERGED = 2.0


def warn_of_size(scales: np.ndarray, target: Target) -> None:
    radius = target.radius / np.cbrt(scales.prod())
    if not _RADII[0] < radius < _RADII[1]:
        warn(
            f"The montage has a radius of {1e3 * radius:.3g} mm, which is not the size "
            "of a human head. It is scaled to fit, but check that its positions are in "
            "metres."
        )
    if (stretch := scales.max() / scales.min()) > _MOST_STRETCHED:
        warn(
            f"The montage fits the scalp only if one axis is stretched {stretch:.1f} "
            "times as much as another, which is more than human heads differ. Check its "
            "axes and fiducials."
        )


def check_convergence(
    cap: Cap, placement: Placement, residual: float, target: Target
) -> None:
    scales, (given, wanted) = placement.pose.scales, names_of_places(cap, target.places)
    if cap.fiducials is not None:
        given, wanted = cap.fiducials, target.fiducials
    shrunk = np.sqrt(placement.warp(given).var(axis=0).sum() / wanted.var(axis=0).sum())
    is_sized = (
        1 / _DIVERGED < shrunk < _DIVERGED
        and scales.max() < _DIVERGED**2 * scales.min()
    )
    if not (is_sized and residual < _WILD):
        raise ValueError(
            "The montage cannot be fitted to the scalp: its electrodes, fiducials and "
            "head-shape points do not agree with each other. Check that they have the "
            "same unit and axes, and read its file with mne_calderon.read_montage."
        )


def warn_of_poor_fit(cap: Cap, warp: PointMap, residual: float, target: Target) -> bool:
    astray = np.zeros(3)
    if cap.fiducials is not None:
        astray = np.linalg.norm(warp(cap.fiducials) - target.fiducials, axis=1)
    if is_poor := residual > _POOR or astray.max() > _ASTRAY:
        warn(
            f"The montage is a poor fit: its electrodes are {1e3 * residual:.0f} mm "
            f"(median) from the scalp, and its {NAMES[astray.argmax()]} is "
            f"{1e3 * astray.max():.0f} mm from that of the head model. Check the "
            "digitisation and the fiducials with mne_calderon.viz.plot_electrodes."
        )
    return is_poor


def warn_of_wild_electrodes(
    names: list[str], points: np.ndarray, target: Target
) -> None:
    gaps = nearest(target.scalp, points).distances
    if (wild := gaps > _WILD).any():
        warn(
            f"{list_names(list(np.compress(wild, names)))} lie up to "
            f"{1e3 * gaps.max():.0f} mm from the scalp, and are projected onto it. If "
            "they were digitised wrongly, mark them as bad."
        )
