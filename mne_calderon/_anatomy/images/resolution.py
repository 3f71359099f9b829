"""Whether a T1 is large enough and fine enough to show a skull."""

import numpy as np
from mne.utils import warn

from .reading import Header

# The diagonal of a field of view that holds a head: from a newborn's head alone to the
# 45 cm cube that is about the most that a scanner images at once.
_SMALLEST_VIEW_MM, _LARGEST_VIEW_MM = 170, 800
# The vault of an adult's skull is about 6 mm thick. A slice of over half of that blurs it
# with its neighbours, and one that is thicker than all of it can hide it.
_THICK_MM, _THICKEST_MM = 3.0, 6.0


def check_resolution(t1: Header) -> None:
    """Refuse a T1 in a wrong unit or with too thick slices, and warn of thick ones."""
    edges_mm = 1e3 * np.linalg.norm(t1.affine[:3, :3], axis=0)
    view_mm = np.linalg.norm(edges_mm * t1.shape)
    text = f"{t1.name} has voxels of {' by '.join(f'{x:.2g}' for x in edges_mm)} mm"
    if not _SMALLEST_VIEW_MM < view_mm < _LARGEST_VIEW_MM:
        raise ValueError(
            f"{text} and is {view_mm:.0f} mm across, which is not the size of an image of a "
            "head. Give a T1 of the whole head, or check the unit of its affine."
        )
    thickness_mm = round(edges_mm.max(), 1)
    if thickness_mm > _THICKEST_MM:
        raise ValueError(
            f"{text}. Slices over {_THICKEST_MM:g} mm thick do not show the skull. Give a "
            "T1 with thinner slices, or use the template, with make_subject(None, ...)."
        )
    if thickness_mm > _THICK_MM:
        warn(
            f"{text}. Slices over {_THICK_MM:g} mm thick blur the skull where they run "
            "along it, so its surfaces may be several mm off there. Use a T1 with thinner "
            "slices if you have one, and check the outlines with "
            "mne_calderon.viz.plot_surfaces."
        )
