"""Report the faults of surfaces."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mne.utils import logger, verbose

from .._adapter.jobs import running
from .._adapter.model.dicts import read_model
from .._adapter.model.head_model import inspected
from .._core.inspection.faults import Fault
from .._core.inspection.heads import measure_gaps


@dataclass(frozen=True, eq=False, repr=False)
class SurfaceReport:
    """What :func:`check_surfaces` found. Print it for a summary.

    Attributes
    ----------
    faults : list
        Each has a ``kind``, the names of its ``surfaces``, a ``position_mm`` in MRI
        coordinates, a ``size_mm`` (for a crossing, the depth), and whether it is
        ``fatal``. As a string it is a sentence.
    thickness_mm : dict
        For each pair of neighbouring surfaces, ``(inner, outer)`` or side by side,
        the distance from every vertex of the first to the second. Between closed
        surfaces it is negative on the wrong side. A patch is named "inside/outside".
    quality : dict
        For each surface, the shape of every triangle: 1 if equilateral, 0 if flat.
    """

    faults: list[Fault]
    thickness_mm: dict[tuple[str, str], np.ndarray]
    quality: dict[str, np.ndarray]

    @property
    def ok(self) -> bool:
        """Whether the surfaces can be solved."""
        return not any(fault.fatal for fault in self.faults)

    def __repr__(self) -> str:
        lines = [f"Surfaces {'can' if self.ok else 'CANNOT'} be solved"]
        lines += [f"  {'error' if f.fatal else 'warning'}: {f}" for f in self.faults]
        for name, quality in self.quality.items():
            lines.append(
                f"  {name}: {len(quality)} triangles, quality {quality.min():.2f} at worst "
                f"and {np.median(quality):.2f} in the median"
            )
        for (inner, outer), gaps in self.thickness_mm.items():
            lines.append(
                f"  {inner} to {outer}: {gaps.min():.1f} to {gaps.max():.1f} mm, median "
                f"{np.median(gaps):.1f} mm"
            )
        return "\n".join(lines)


@verbose
def check_surfaces(surfs: Any, *, verbose: Any = None) -> SurfaceReport:
    """Find and locate the faults of a head's surfaces.

    Order, winding, and unused or duplicated vertices are not faults. Arrays that
    make no sense at all (NaN, indices out of range, wrong units) raise at once.

    Parameters
    ----------
    surfs : list of dict | path-like | mne.bem.ConductorModel | SymmetricBEM
        The surfaces, as for :func:`make_bem_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    report : SurfaceReport
        Every fault with its surface, place and size, the thickness of the layers
        and the quality of the triangles.
    """
    given = read_model(surfs).head
    with running(None):
        head, faults = inspected(given, surfs)
        gaps, names = measure_gaps(head), head.patch_names
    logger.info(f"Found {len(faults)} fault(s) in {len(names)} surface(s)")
    return SurfaceReport(
        faults,
        {(names[a], names[b]): 1e3 * gap for (a, b), gap in gaps.items()},
        {name: patch.mesh.quality for name, patch in zip(names, head.patches)},
    )
