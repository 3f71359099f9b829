"""Mend surfaces, and say what that changed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mne.utils import logger, verbose

from .._adapter.base.running import running
from .._adapter.model.dicts import read_model
from .._adapter.model.head_model import head_model
from .._adapter.model.soundness import require_sound
from .._core.formulation.conductor import Conductor
from .._core.geometry import topology
from .._core.geometry.contacts import find_contacts
from .._core.geometry.head import Head
from .._core.geometry.mesh import Mesh
from .._core.inspection.faults import Fault
from .._core.inspection.heads import inspect_head
from .._core.inspection.nesting import neighbouring_surfaces
from .._core.repair.capping import cap_neck
from .._core.repair.mending import mend
from .._core.repair.separation import separate

_UNSAFE = "These faults are not safe to repair automatically"
_CURE = "Correct the segmentation, or edit the mesh there."
_WIDEST_TOUCH_MM = 100
# In metres. A larger min_thickness was probably meant in mm.
_THICKNESS_RANGE = 1e-5, 0.01


@dataclass(frozen=True, eq=False, repr=False)
class RepairReport:
    """What :func:`repair_surfaces` changed. Print it for a summary.

    Attributes
    ----------
    actions : list of str
        One line for each change; empty if there was nothing to repair.
    displacement_mm : dict
        For each surface, how far each vertex of the result has moved.

    Examples
    --------
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> model[0]["tris"] = model[0]["tris"][1:]  # make a hole in the scalp
    >>> model, report = mne_calderon.repair_surfaces(model, return_report=True)
    >>> report.actions
    ['outer_skin: closed 1 hole(s) with 1 triangle(s)']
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


def _with_meshes(head: Head, meshes: list[Mesh]) -> Head:
    patches = [patch._replace(mesh=mesh) for patch, mesh in zip(head.patches, meshes)]
    return replace(head, patches=tuple(patches))


def _separated(head: Head, min_thickness: float) -> Head:
    inspection = inspect_head(head)
    unsafe = [fault for fault in inspection.faults if not _can_be_separated(fault)]
    require_sound(inspection._replace(faults=unsafe), _UNSAFE, _CURE)
    parents = [patch.outside for patch in inspection.head.patches]
    meshes = separate([patch.mesh for patch in head.patches], parents, min_thickness)
    head = _with_meshes(head, meshes)
    if any(fault.fatal for fault in inspect_head(head).faults):
        require_sound(inspection, _UNSAFE, _CURE)
        raise ValueError("The surfaces fold if moved that far. Lower min_thickness.")
    for a, b in neighbouring_surfaces(parents):
        gaps = find_contacts(meshes[a], meshes[b], 0.99 * min_thickness).distances
        if len(gaps):
            raise ValueError(
                f"{head.names[a]!r} and {head.names[b]!r} could only be moved "
                f"{1e3 * gaps.min():.2f} mm apart. Lower min_thickness."
            )
    return head


def _repair_closed(head: Head, min_thickness: float) -> tuple[Head, RepairReport]:
    actions, origins, meshes = [], [], []
    scalp = max(head.patches, key=lambda p: np.ptp(p.mesh.corners, axis=(0, 1)).prod())
    for name, patch in zip(head.names, head.patches):
        mesh, changes = mend(patch.mesh)
        given = topology.weld(patch.mesh).vertices
        if patch is scalp and (capped := cap_neck(mesh)) is not mesh:
            n_added = capped.n_triangles - mesh.n_triangles
            changes.append(f"capped the neck with {n_added} triangles")
            mesh, given = capped, np.vstack([given, capped.vertices[len(given) :]])
        actions += [f"{name}: {change}" for change in changes]
        origins.append(given[np.unique(mesh.triangles)])
        meshes.append(topology.drop_unused(mesh.vertices, mesh.triangles))
    head, moved = _separated(_with_meshes(head, meshes), min_thickness), {}
    for name, patch, origin in zip(head.names, head.patches, origins):
        moved[name] = shifts = 1e3 * np.linalg.norm(
            patch.mesh.vertices - origin, axis=1
        )
        if shifts.any():
            place = ", ".join(f"{x:.1f}" for x in 1e3 * origin[shifts.argmax()])
            actions.append(
                f"{name}: moved {np.count_nonzero(shifts)} of {len(shifts)} vertices, by up "
                f"to {shifts.max():.2f} mm at ({place}) mm"
            )
    return head, RepairReport(actions, moved)


def _pass_patches(head: Head) -> tuple[Head, RepairReport]:
    """Compartments that touch have no thickness to restore."""
    inspection = inspect_head(head)
    require_sound(
        inspection,
        "Only closed, separate surfaces can be repaired. These join each other, and have "
        "the following faults",
        _CURE,
    )
    head = inspection.head
    still = [np.zeros(patch.mesh.n_vertices) for patch in head.patches]
    return head, RepairReport([], dict(zip(head.patch_names, still)))


@verbose
def repair_surfaces(
    surfs: Any,
    min_thickness: float = 0.0005,
    *,
    return_report: bool = False,
    verbose: Any = None,
) -> Any:
    """Repair small, local faults of a head model's surfaces.

    This removes dangling and degenerate triangles and separate pieces of under 1 per cent
    of a surface's area, closes holes of up to 12 edges, caps a scalp that is open at the
    neck and smooths out small folds. Then it pushes apart surfaces that cross or are too
    close. Both surfaces move, smoothly and as little as possible, and only within 10 mm
    of the faulty triangles. Every change is logged.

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
    surfs : HeadModel
        New surfaces in the same order, which pass :func:`check_surfaces`.
    report : RepairReport
        What moved, and by how much. Only with ``return_report=True``.

    Raises
    ------
    ValueError
        If a fault remains.

    Examples
    --------
    Make the inner skull cross the outer skull, and move the two 1 mm apart again:

    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> inner_skull = model[2]["rr"]
    >>> inner_skull[inner_skull[:, 2].argmax(), 2] += 0.007
    >>> mne_calderon.check_surfaces(model).ok
    False
    >>> model = mne_calderon.repair_surfaces(model, min_thickness=0.001)
    >>> mne_calderon.check_surfaces(model).ok
    True
    """
    if not _THICKNESS_RANGE[0] <= min_thickness <= _THICKNESS_RANGE[1]:
        raise ValueError(
            f"min_thickness is in metres, from {_THICKNESS_RANGE[0]} to "
            f"{_THICKNESS_RANGE[1]}, got {min_thickness}. For 1 mm, give 0.001."
        )
    given = read_model(surfs)
    with running(None):
        if given.head.of_closed_surfaces:
            head, report = _repair_closed(given.head, min_thickness)
        else:
            head, report = _pass_patches(given.head)
    repaired = head_model(Conductor(head, given.conductivity))
    logger.info(repr(report))
    return (repaired, report) if return_report else repaired
