"""Symmetric-BEM forward models for MNE-Python."""

from importlib import import_module as _import_module
from importlib.metadata import version as _version

from . import analytic
from ._adapter.model.head_model import HeadModel
from ._adapter.outputs.forward import write_forward_solution
from ._api.anatomy import add_csf, mesh_segmentation
from ._api.atlas import add_atlas
from ._api.bem import SymmetricBEM, make_bem_solution, read_bem_solution
from ._api.calibration import ConductivityFit, fit_conductivity
from ._api.checks import SurfaceReport, check_surfaces
from ._api.dipole import fit_dipole, make_forward_dipole
from ._api.export import export_sources
from ._api.forward import (
    estimate_error,
    make_forward_solution,
    project_electrodes,
    project_sources,
)
from ._api.injection import impedance_matrix, stimulation_field
from ._api.model import make_bem_model
from ._api.montage import coregister, fit_montage, read_montage
from ._api.opening import add_skull_opening
from ._api.positions import iter_forward_solutions
from ._api.repair import RepairReport, repair_surfaces
from ._api.sloreta import apply_sloreta
from ._api.subject import make_subject, subject_head
from ._api.sweep import ConductivitySweep, sweep_conductivity
from ._api.template import template_head
from ._api.volume import setup_volume_source_space
from ._cohort.batch import run_batch
from ._cohort.bids.run import run_bids
from ._report.api import add_to_report

__version__ = _version("mne-calderon")
__all__ = [
    "ConductivityFit",
    "ConductivitySweep",
    "HeadModel",
    "RepairReport",
    "SurfaceReport",
    "SymmetricBEM",
    "add_atlas",
    "add_csf",
    "add_skull_opening",
    "add_to_report",
    "analytic",
    "apply_sloreta",
    "check_surfaces",
    "estimate_error",
    "export_sources",
    "fit_conductivity",
    "coregister",
    "fit_dipole",
    "fit_montage",
    "impedance_matrix",
    "iter_forward_solutions",
    "make_bem_model",
    "make_bem_solution",
    "make_forward_dipole",
    "make_forward_solution",
    "make_subject",
    "mesh_segmentation",
    "project_electrodes",
    "project_sources",
    "read_bem_solution",
    "read_montage",
    "repair_surfaces",
    "run_batch",
    "run_bids",
    "setup_volume_source_space",
    "stimulation_field",
    "subject_head",
    "sweep_conductivity",
    "template_head",
    "write_forward_solution",
]


def __getattr__(name: str) -> object:
    if name == "viz":  # pyplot is slow to import
        return _import_module(".viz", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
