"""Report the faults of surfaces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mne.utils import logger, verbose, warn

from .._adapter.jobs import running
from .._adapter.model.dicts import read_model
from .._core.formulation.conductor import Conductor
from .._core.geometry.refinement import refine_head
from .._core.geometry.regions import default_sources
from .._core.inspection.faults import Fault, Inspection
from .._core.inspection.heads import inspect_head, measure_gaps

_MOST_LISTED = 10
REPAIR_HINT = (
    "mne_calderon.check_surfaces lists every fault, mne_calderon.viz.plot_surfaces "
    "shows them, and mne_calderon.repair_surfaces mends what is safe to mend."
)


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


def _listing(faults: Sequence[Fault]) -> str:
    lines = [f"\n  - {fault}" for fault in faults[:_MOST_LISTED]]
    if len(faults) > _MOST_LISTED:
        lines.append(f"\n  - and {len(faults) - _MOST_LISTED} more")
    return "".join(lines)


def describe_fatal(inspection: Inspection, opening: str, cure: str) -> str | None:
    """Return the message for the fatal faults, if there are any."""
    fatal = [fault for fault in inspection.faults if fault.fatal]
    return f"{opening}:{_listing(fatal)}\n{cure}" if fatal else None


def require_sound(
    inspection: Inspection,
    opening: str = "The surfaces cannot be solved",
    cure: str = REPAIR_HINT,
) -> None:
    """Raise on any fatal fault."""
    if message := describe_fatal(inspection, opening, cure):
        raise ValueError(message)


def _warn_of_faults(inspection: Inspection) -> None:
    if inspection.faults:
        warn(f"The surfaces can be solved, but:{_listing(inspection.faults)}")


def sound_conductor(given: Conductor, quiet: bool = True) -> Conductor:
    """Tidy a model and settle where its sources lie, or raise on its faults."""
    inspection = inspect_head(given.head)
    require_sound(inspection)
    if not quiet:
        _warn_of_faults(inspection)
    head, conductivity = inspection.head, given.conductivity
    sources = head.sources or default_sources(head, conductivity)
    return Conductor(replace(head, sources=sources), conductivity)


def refined_conductor(sound: Conductor, levels: int) -> Conductor:
    """Subdivide the surfaces that were first given, and check them again."""
    inspection = inspect_head(refine_head(sound.head.unrefined or sound.head, levels))
    require_sound(
        inspection,
        f"The surfaces are sound as given, but not once smoothed by refine={levels}",
        "Use refine=0, or widen the gap first with repair_surfaces(min_thickness=...).",
    )
    _warn_of_faults(inspection)
    return Conductor(inspection.head, sound.conductivity)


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
        head, faults = inspect_head(given)
        gaps, names = measure_gaps(head), head.patch_names
    logger.info(f"Found {len(faults)} fault(s) in {len(names)} surface(s)")
    return SurfaceReport(
        faults,
        {(names[a], names[b]): 1e3 * gap for (a, b), gap in gaps.items()},
        {name: patch.mesh.quality for name, patch in zip(names, head.patches)},
    )
