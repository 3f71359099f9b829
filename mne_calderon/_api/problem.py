"""The arguments of a Forward, read and checked once for any number of solves."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from .._adapter.base.private_mne import check_option, validate_type
from .._adapter.base.transforms import read_trans
from .._adapter.channels.info import read_info
from .._adapter.channels.sensors import Channels, read_channels
from .._adapter.model.compartments import source_region
from .._adapter.outputs.forward import build_forward
from .._adapter.outputs.provenance import command_line
from .._adapter.sources.checks import (
    check_sources,
    report_sources,
    warn_of_insulated_sources,
    warn_of_sources_near_contacts,
)
from .._adapter.sources.spaces import Sources, read_sources
from .._core.runtime.limits import require_memory
from .._core.sensors.sensor_solver import SensorSolver
from .bem import SymmetricBEM, as_bem, solving

ON_INSIDE = "raise", "warn", "ignore"


@dataclass(frozen=True)
class Problem:
    """A head model with its channels and sources in place."""

    bem: SymmetricBEM
    solver: SensorSolver
    n_jobs: int | None
    info: mne.Info
    channels: Channels
    sources: Sources
    mri_head_t: mne.Transform
    head_mri: np.ndarray
    #: The names of the files of ``info`` and ``trans``, as a Forward records them.
    files: dict[str, str]

    @property
    def dipoles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, domains and axes at which a lead field is evaluated."""
        sources = self.sources
        return sources.points, sources.domains[sources.kept], self.head_mri[:3, :3]

    @property
    def n_bytes(self) -> int:
        """The size of a Forward, which holds the gain twice."""
        return 2 * 24 * len(self.channels.sensors) * len(self.sources.points)

    def forward(
        self,
        readings: np.ndarray,
        solver: SensorSolver | None = None,
        error: float = 0.0,
    ) -> mne.Forward:
        """Wrap the sensors' readings, which have an ``error`` if they were derived."""
        solver = solver or self.solver
        call = command_line(SymmetricBEM(solver), solver.conductor, self.sources, error)
        return build_forward(
            self.channels.mix(readings),
            self.info,
            self.channels.picks,
            self.sources.spaces.copy(),
            mri_head_t=self.mri_head_t.copy(),
            command_line=call,
            **self.files,
        )

    def solve(self) -> mne.Forward:
        """Solve for every sensor."""
        with solving(self.bem, self.n_jobs) as solver:
            lead_field = solver.lead_field(self.channels.sensors, self.n_bytes)
            return self.forward(lead_field.at(*self.dipoles))


def read_problem(
    info: Any,
    trans: Any,
    src: Any,
    bem: Any,
    dev_head_t: mne.Transform | None = None,
    /,
    *,
    meg: bool = True,
    eeg: bool = True,
    intracranial: bool = True,
    compartments: str | Sequence[str | int] | None = None,
    mindist: float = 0.0,
    ignore_ref: bool = False,
    n_jobs: int | None = None,
    on_inside: str = "raise",
    **unknown: Any,
) -> Problem:
    """Take the arguments of ``make_forward_solution``, and perhaps another head position."""
    if unknown:
        raise TypeError(f"make_forward_solution has no option {', '.join(unknown)}")
    check_option("on_inside", on_inside, ON_INSIDE)
    validate_type(mindist, "numeric", "mindist")
    if not 0 <= mindist < np.inf:
        raise ValueError(f"mindist must be a distance in mm, 0 or more, got {mindist}")
    is_file = isinstance(info, str | os.PathLike)
    meas_file = os.path.basename(info) if is_file else "instance of Info"
    info = read_info(info).copy()
    if dev_head_t is not None:
        info["dev_head_t"] = dev_head_t
    mri_head_t, head_mri, mri_file = read_trans(trans)
    bem = as_bem(bem, n_jobs)
    with solving(bem, n_jobs) as solver:
        conductor, head = solver.conductor, solver.conductor.head
        region = source_region(conductor, compartments)
        channels = read_channels(
            info,
            head_mri,
            conductor,
            meg=meg,
            eeg=eeg,
            intracranial=intracranial,
            ignore_ref=ignore_ref,
            on_inside=on_inside,
        )
        sources = read_sources(src, mri_head_t, head, region, mindist / 1000)
        check_sources(head, sources, mri_head_t)
        report_sources(head, sources)
        files = dict(mri_file=mri_file, meas_file=meas_file)
        problem = Problem(
            bem,
            solver,
            n_jobs,
            channels.info,
            channels,
            sources,
            mri_head_t,
            head_mri,
            files,
        )
        points, domains, _ = problem.dipoles
        warn_of_sources_near_contacts(head, points, channels.sensors)
        warn_of_insulated_sources(conductor, domains, channels.sensors)
    job = f"A Forward of {len(channels.sensors):,} sensors and {len(points):,} sources"
    require_memory(problem.n_bytes, job, "Use fewer sources or sensors per call.")
    return problem
