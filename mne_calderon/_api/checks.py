"""Report the faults of surfaces."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mne.utils import logger, verbose

from .._adapter.base.running import running
from .._adapter.model.dicts import read_model
from .._adapter.model.verdict import inspected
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
        surfaces it is negative where they cross. A surface that was given with the
        compartments on its two sides is named after them, as in ``"brain/csf"``.
    quality : dict
        For each surface, the shape of every triangle: 1 if equilateral, 0 if flat.

    Examples
    --------
    >>> import mne_calderon
    >>> report = mne_calderon.check_surfaces(mne_calderon.template_head(ico=3))
    >>> report.faults
    []
    >>> skull = report.thickness_mm["inner_skull", "outer_skull"]
    >>> print(f"The skull is up to {skull.max():.0f} mm thick")
    The skull is up to 6 mm thick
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
                f"and {np.median(quality):.2f} in the median (1 is equilateral)"
            )
        for (inner, outer), gaps in self.thickness_mm.items():
            lines.append(
                f"  {inner} to {outer}: {gaps.min():.1f} to {gaps.max():.1f} mm, median "
                f"{np.median(gaps):.1f} mm"
            )
        return "\n".join(lines)


@verbose
def check_surfaces(surfs: Any, *, verbose: Any = None) -> SurfaceReport:
    """Find and locate the faults of a head model's surfaces.

    The order of the surfaces, the orientation of their triangles, and unused or duplicated
    vertices are not faults. NaN, indices out of range and wrong units raise an error.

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

    Examples
    --------
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> mne_calderon.check_surfaces(model).ok
    True

    Remove a triangle from the scalp, and the hole is found:

    >>> model[0]["tris"] = model[0]["tris"][1:]
    >>> print(mne_calderon.check_surfaces(model).faults[0])
    'outer_skin' has a hole ... mm across at (...) mm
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
