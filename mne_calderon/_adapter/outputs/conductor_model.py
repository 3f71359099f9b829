"""Write the symmetric solution into a stock ``mne.bem.ConductorModel``."""

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger, warn

from ..._core.formulation.conductor import Conductor
from ..._core.sensors.sensor_solver import SensorSolver
from ..base.private_mne import add_gamma_multipliers
from ..model.surfaces import MNE_SURFACES
from .export_error import GRADIOMETER, ON_SCALP, measure_export
from .monopoles import fit_monopoles, vertex_spans

# A FIF tag holds less than 2 GiB, and the matrix is one tag of 4-byte numbers.
_MAX_VERTICES = 23_170
# Relative errors of an export that call for a warning. They are our choice.
_POOR_MEDIAN, _POOR_TAIL = 0.005, 0.05
# Taking a difference magnifies the error of MNE's integration about this much.
_GRADIOMETER_FACTOR = 3
_INSTEAD = "Use mne_calderon.make_forward_solution and mne_calderon.fit_dipole instead."


def _check_exportable(conductor: Conductor) -> None:
    head, n_vertices = conductor.head, conductor.unknowns.n_potentials
    if head.nesting is None or not conductor.conductivity.all():
        raise ValueError(
            "MNE's format holds closed surfaces that do not touch, and no insulator; it "
            f"cannot hold openings, shared walls or cavities. {_INSTEAD}"
        )
    if len(head.patches) == 1:
        raise ValueError(
            "A one-layer model cannot be exported: MNE's format needs vertices outside "
            f"the brain to carry the symmetric solution. {_INSTEAD}"
        )
    if len(head.patches) != 3 or len({patch.outside for patch in head.patches}) != 3:
        side_by_side = ", some side by side" if len(head.patches) == 3 else ""
        raise ValueError(
            "MNE's format holds three nested layers, but this model has the surfaces "
            f"{list(head.names)}{side_by_side}. {_INSTEAD}"
        )
    if n_vertices > _MAX_VERTICES:
        raise ValueError(
            f"MNE's format holds at most {_MAX_VERTICES:,} vertices (2 GB), but this model "
            f"has {n_vertices:,}. Export a coarser one. {_INSTEAD}"
        )


def _report_fit(errors: dict[str, np.ndarray]) -> None:
    for kind, error in errors.items():
        median, tail, worst = np.percentile(error, [50, 99, 100])
        summary = (
            f"In MNE, the exported {kind} lead field differs from that of "
            f"mne_calderon.make_forward_solution by {100 * median:.3f} % (median), "
            f"{100 * tail:.2f} % (99th percentile) and {100 * worst:.2f} % (worst), for "
            "sources 5 mm deep or more"
        )
        factor = _GRADIOMETER_FACTOR if kind == GRADIOMETER else 1
        if kind == ON_SCALP:  # poor on every mesh, so a warning would tell nothing
            logger.info(f"{summary}. Do not use the export for OPMs. {_INSTEAD}")
        elif median <= factor * _POOR_MEDIAN and tail <= factor * _POOR_TAIL:
            logger.info(summary)
        else:
            warn(
                f"{summary}. That is a poor fit; finer surfaces or refine=1 improve it."
            )


def export_conductor_model(solver: SensorSolver) -> mne.bem.ConductorModel:
    """Fit, measure the fit, and arrange it from the scalp inwards as MNE does."""
    _check_exportable(conductor := solver.conductor)
    strengths = fit_monopoles(solver)
    surfs, order = [], conductor.head.nesting or []
    for index, id_ in zip(order, MNE_SURFACES):
        mesh, inside = conductor.head.patches[index][:2]
        surf = dict(
            id=id_,
            sigma=float(conductor.conductivity[inside]),
            coord_frame=FIFF.FIFFV_COORD_MRI,
            rr=mesh.vertices.copy(),
            tris=mesh.triangles.copy(),
            np=mesh.n_vertices,
            ntri=mesh.n_triangles,
        )
        surfs.append(mne.surface.complete_surface_info(surf, copy=False, verbose=False))
    model = mne.bem.ConductorModel(
        is_sphere=False,
        surfs=surfs,
        solver="mne",
        bem_method=FIFF.FIFFV_BEM_APPROX_LINEAR,
        nsol=len(strengths),
    )
    add_gamma_multipliers(model)
    if order != sorted(order):
        vertices = np.r_[tuple(vertex_spans(conductor.head)[i] for i in order)]
        strengths = strengths[np.ix_(vertices, vertices)]
    strengths /= np.repeat(model["source_mult"], [surf["np"] for surf in surfs])
    model["solution"] = strengths
    logger.info(f"The exported surfaces are in {conductor.head.frame}")
    _report_fit(measure_export(solver, model))
    return model
