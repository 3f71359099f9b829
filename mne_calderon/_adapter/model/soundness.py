"""Let only sound heads through to the solver, and say what is wrong with the others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mne.utils import warn

from ..._core.formulation.conductor import Conductor
from ..._core.formulation.costs import require_room_for_meshes
from ..._core.geometry.refinement import refine_head
from ..._core.geometry.regions import default_sources
from ..._core.inspection.faults import Fault, Inspection
from ..._core.inspection.heads import inspect_head
from .dicts import read_model
from .verdict import inspected

_MOST_LISTED = 10
REPAIR_HINT = (
    "mne_calderon.check_surfaces lists every fault, mne_calderon.viz.plot_surfaces shows "
    "them, and mne_calderon.repair_surfaces repairs those that it safely can."
)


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


def sound_conductor(surfs: Any, quiet: bool = True, refine: int = 0) -> Conductor:
    """Read and tidy a model and settle where its sources lie, or raise on its faults."""
    given = read_model(surfs)
    require_room_for_meshes(given.head.n_triangles * 4**refine)
    inspection = inspected(given.head, surfs)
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
        f"The surfaces are valid as given, but not once smoothed by refine={levels}",
        "Use refine=0, or widen the gap first with repair_surfaces(min_thickness=...).",
    )
    _warn_of_faults(inspection)
    return Conductor(inspection.head, sound.conductivity)
