"""Mend surfaces, and say what that changed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mne.utils import logger, verbose

from ._adapter.jobs import running
from ._adapter.surfaces import read_model
from ._checks import require_sound
from ._core.geometry import topology
from ._core.geometry.contacts import find_contacts
from ._core.geometry.faults import Fault, inspect_surfaces
from ._core.geometry.head import neighbouring_surfaces
from ._core.geometry.mending import mend
from ._core.geometry.separation import separate

_UNSAFE = "These faults are not safe to repair automatically"
_CURE = "Correct the segmentation, or edit the mesh there."
_WIDEST_TOUCH_MM = 100
_THICKNESS_RANGE = 1e-5, 0.01


@dataclass(frozen=True, eq=False, repr=False)
class RepairReport:
    """What :func:`repair_surfaces` changed. Print it for a summary.

    Attributes
    ----------
    actions : list of str
        One line for each change; empty if there was nothing to mend.
    displacement_mm : dict
        For each surface, how far each vertex of the result has moved.
    """

    actions: list[str]
    displacement_mm: dict[str, np.ndarray]

    def __repr__(self) -> str:
        return "\n".join(self.actions) or "Nothing to repair"


def _can_be_separated(fault: Fault) -> bool:
    """Surfaces that coincide widely give no hint of which belongs inside."""
    return fault.kind == "crossing" or (
        fault.kind == "touching" and fault.size_mm < _WIDEST_TOUCH_MM
    )


@verbose
def repair_surfaces(
    surfs: Any,
    min_thickness: float = 0.0005,
    *,
    return_report: bool = False,
    verbose: Any = None,
) -> Any:
    """Mend the faults that can be mended locally.

    This removes dangling and degenerate triangles, closes holes of up to 12 edges
    and smooths out small folds. Then it pushes apart surfaces that cross or are too
    close. Both give way, by the least smooth displacement, which ends 10 mm beyond
    the triangles at fault. Every change is logged.

    Parameters
    ----------
    surfs : list of dict | path-like | mne.bem.ConductorModel
        The surfaces, as for :func:`make_bem_solution`. They are not modified.
    min_thickness : float
        The least distance between surfaces, in metres.
    return_report : bool
        Whether to return the report as well.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    surfs : list of dict
        New surfaces in the same order, which pass :func:`check_surfaces`.
    report : RepairReport
        What moved, and by how much. Only with ``return_report=True``.

    Raises
    ------
    ValueError
        If a fault remains.
    """
    if not _THICKNESS_RANGE[0] <= min_thickness <= _THICKNESS_RANGE[1]:
        raise ValueError(
            f"min_thickness is in metres, from {_THICKNESS_RANGE[0]} to "
            f"{_THICKNESS_RANGE[1]}, got {min_thickness}. For 1 mm, give 0.001."
        )
    model = read_model(surfs)
    actions, origins, meshes = [], [], []
    with running(None):
        for name, given in zip(model.names, model.meshes):
            mesh, changes = mend(given)
            actions += [f"{name}: {change}" for change in changes]
            origins.append(topology.weld(given).vertices[np.unique(mesh.triangles)])
            meshes.append(topology.drop_unused(mesh.vertices, mesh.triangles))
        inspection = inspect_surfaces(meshes, model.names)
        unsafe = [fault for fault in inspection.faults if not _can_be_separated(fault)]
        require_sound(inspection._replace(faults=unsafe), _UNSAFE, _CURE)
        meshes = separate(meshes, inspection.parents, min_thickness)
        if any(fault.fatal for fault in inspect_surfaces(meshes, model.names).faults):
            require_sound(inspection, _UNSAFE, _CURE)
            raise ValueError(
                "The surfaces fold if moved that far. Lower min_thickness."
            )
        for a, b in neighbouring_surfaces(inspection.parents):
            if len(
                gaps := find_contacts(
                    meshes[a], meshes[b], 0.99 * min_thickness
                ).distances
            ):
                raise ValueError(
                    f"{model.names[a]!r} and {model.names[b]!r} could only be moved "
                    f"{1e3 * gaps.min():.2f} mm apart. Lower min_thickness."
                )
    moved = {}
    for name, mesh, origin in zip(model.names, meshes, origins):
        moved[name] = shifts = 1e3 * np.linalg.norm(mesh.vertices - origin, axis=1)
        if shifts.any():
            place = ", ".join(f"{x:.1f}" for x in 1e3 * origin[shifts.argmax()])
            actions.append(
                f"{name}: moved {np.count_nonzero(shifts)} of {len(shifts)} vertices, by up "
                f"to {shifts.max():.2f} mm at ({place}) mm"
            )
    report, repaired = (
        RepairReport(actions, moved),
        model._replace(meshes=meshes).to_dicts(),
    )
    logger.info(repr(report))
    return (repaired, report) if return_report else repaired
