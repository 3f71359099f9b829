"""The public way into the report."""

from typing import Any

import mne
from mne.utils import verbose

from .._adapter.base.private_mne import validate_type
from .._api.sweep import ConductivitySweep


@verbose
def add_to_report(
    report: "mne.Report",
    bem: Any,
    mri: Any = None,
    info: Any = None,
    trans: Any = None,
    fwd: Any = None,
    *,
    src: Any = None,
    sweep: ConductivitySweep | None = None,
    section: str = "Head model",
    verbose: Any = None,
) -> list[str]:
    """Check a head model, and add a section on it to an MNE report.

    It has a verdict, each warning beside its place, the outlines in three planes, the layers'
    thickness, the sensors, the sources, the settings and a paragraph for a paper. It needs
    no 3D back end and no network, and nothing is solved.

    Parameters
    ----------
    report : mne.Report
        The report to add to.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The head model, which may be faulty, or its BEM solution.
    mri : path-like | nibabel.spatialimages.SpatialImage | None
        An MRI of this subject, such as its ``T1.mgz``.
    info : mne.Info | path-like | None
        The channels. The default is those of ``fwd``.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        The transform between head and MRI coordinates. The default is that of ``fwd``, or
        else the identity.
    fwd : mne.Forward | path-like | None
        A forward solution of this head model, for its sources and their sensitivity. It
        is checked against the head model, ``info`` and ``trans``.
    src : mne.SourceSpaces | path-like | None
        The sources as they were given. The default is those that ``fwd`` was made from.
    sweep : ConductivitySweep | None
        A sweep of this head model. Its :meth:`~ConductivitySweep.dipole_shift` is shown
        as a map and in the paragraph, for EEG alone if the sweep has EEG.
    section : str
        The section's name. One of that name is replaced.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    warnings : list of str
        The warnings in the verdict. It is empty if no check found a problem.

    Examples
    --------
    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> report = mne.Report(title="Template")
    >>> mne_calderon.add_to_report(report, model)
    []
    >>> path = report.save("template.html", open_browser=False)
    """
    from .facts import gather  # these import matplotlib, which is slow
    from .page import add_section
    from .shifts import measure_shifts

    validate_type(report, mne.Report, "report")
    validate_type(sweep, (ConductivitySweep, None), "sweep")
    facts = gather(bem, mri, info, trans, fwd, src)
    if sweep is not None:
        facts.shifts = measure_shifts(sweep, facts.solver.conductor)
    add_section(report, facts, section)
    return [finding.text for finding in facts.findings]
