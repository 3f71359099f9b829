"""All that a page says of a head, gathered before anything is drawn."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np

from .._adapter.base.files import existing_file
from .._adapter.base.private_mne import validate_type
from .._adapter.base.running import running
from .._adapter.base.transforms import read_trans
from .._adapter.channels.info import read_info
from .._adapter.model.dicts import read_model
from .._adapter.outputs.provenance import Provenance, read_provenance
from .._adapter.sources.spaces import Sources, read_sources
from .._anatomy.images.reading import Image
from .._api.bem import SymmetricBEM, is_own_file, solving
from .._core.formulation.conductor import Conductor
from .._core.geometry.head import Head
from .._core.geometry.regions import default_sources
from .._core.inspection.heads import inspect_head
from .._core.inspection.thickness import Layers, measure_layers
from .._core.sensors.sensor_solver import SensorSolver
from ..viz._sections import read_mri
from . import findings as checks
from .findings import Finding
from .image_fit import fit_image
from .sensors import Sensors, check_sensors, compare_with_forward, locate_sensors
from .shifts import Shifts


@dataclass
class Facts:
    """What the user gave, and what follows from it. All positions are in MRI coordinates."""

    solver: SensorSolver
    image: Image | None
    fwd: mne.Forward | None
    findings: list[Finding] = field(default_factory=list)
    #: The names of the checks that were made.
    checked: list[str] = field(default_factory=list)
    layers: Layers | None = None
    #: None if the surfaces are too faulty to put anything on.
    sensors: Sensors | None = None
    sources: Sources | None = None
    #: The Forward's record, and its names for the compartments if it is of this geometry.
    made: Provenance | None = None
    made_names: list[str] | None = None
    shifts: Shifts | None = None

    @property
    def head(self) -> Head:
        """The geometry."""
        return self.solver.conductor.head

    @property
    def electrodes(self) -> np.ndarray | None:
        """The electrodes, or else the head shape."""
        if self.sensors is None or len(self.sensors.on_scalp) == 0:
            return None
        return self.sensors.on_scalp

    def add(self, check: str, findings: list[Finding]) -> None:
        """Record a check and its outcome."""
        self.checked.append(check)
        self.findings += findings


def _read_forward(fwd: Any) -> mne.Forward | None:
    validate_type(fwd, (mne.Forward, "path-like", None), "fwd")
    if isinstance(fwd, str | os.PathLike):
        return mne.read_forward_solution(existing_file(fwd, "fwd"), verbose=False)
    return fwd


def _channels(info: Any, fwd: mne.Forward | None) -> mne.Info | None:
    """Beside a Forward, only the channels that it has count."""
    if info is None:
        return None if fwd is None else fwd["info"]
    info = read_info(info)
    used = np.flatnonzero(
        np.isin(info["ch_names"], fwd["info"]["ch_names"] if fwd else [])
    )
    return mne.pick_info(info, used, verbose="error") if len(used) else info


def _inspected(bem: Any) -> tuple[SensorSolver, list[Any]]:
    if isinstance(bem, SymmetricBEM) or is_own_file(bem):
        with solving(bem, None) as solver:
            return solver, inspect_head(solver.conductor.head).faults
    given = read_model(bem)
    head, faults = inspect_head(given.head)
    if not any(fault.fatal for fault in faults):
        head = replace(
            head, sources=head.sources or default_sources(head, given.conductivity)
        )
    return SensorSolver(Conductor(head, given.conductivity)), faults


def _add_sources(facts: Facts, src: Any, mri_head_t: mne.Transform) -> None:
    """Place the sources as the Forward did, or else as one does by default."""
    head, fwd, made, names = facts.head, facts.fwd, facts.made, facts.made_names
    region = head.sources
    if made and made.compartments and names:
        region = tuple(names.index(name) for name in made.compartments)
    if src is None and fwd is not None:
        src = made.given_spaces(fwd) if made else fwd["src"]
        mri_head_t = fwd["mri_head_t"]
    mindist = made.mindist / 1e3 if made else 0.0
    facts.sources = read_sources(src, mri_head_t, head, region, mindist)
    facts.add("the sources", checks.of_sources(head, facts.sources, mri_head_t))


def gather(bem: Any, mri: Any, info: Any, trans: Any, fwd: Any, src: Any) -> Facts:
    """Read the arguments of ``add_to_report``, and make every check that they allow."""
    fwd = _read_forward(fwd)
    info = _channels(info, fwd)
    mri_head_t, head_mri, _ = read_trans(
        fwd["mri_head_t"] if fwd and trans is None else trans
    )
    with running(None):
        solver, faults = _inspected(bem)
        conductor, head = solver.conductor, solver.conductor.head
        facts = Facts(solver, None if mri is None else read_mri(mri, None, head), fwd)
        facts.add("the surfaces", checks.of_faults(faults))
        if any(fault.fatal for fault in faults):  # nothing else can be measured
            return facts
        if (layers := measure_layers(head)).thickness:
            facts.layers = layers
            facts.add("the layers", checks.of_layers(layers))
            facts.add("holes in the skull", checks.of_exposure(head))
        if facts.image is not None and (fit := fit_image(head, facts.image)):
            facts.add("the fit to the MRI", checks.of_image(fit))
        facts.sensors = Sensors()
        if info is not None:
            facts.sensors = locate_sensors(info, head_mri, head)
            outcomes = check_sensors(facts.sensors, info, head_mri, conductor)
            for check, found in outcomes.items():
                facts.add(check, found)
            if fwd is not None:
                facts.findings += compare_with_forward(facts.sensors, fwd, head)
        if fwd is not None and (made := read_provenance(fwd)):
            facts.made, facts.made_names = made, made.names_for(head)
            found = checks.of_forward(made, facts.made_names, conductor)
            facts.add(
                f"the Forward's {'model' if made.shapes else 'conductivities'}", found
            )
        if src is not None or fwd is not None:
            _add_sources(facts, src, mri_head_t)
    return facts
