"""Dipoles on any head, with any sensors: their fits and their Forward."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import verbose

from .._adapter.base.private_mne import check_option, validate_type
from .._adapter.base.transforms import read_trans
from .._adapter.channels.evoked import (
    WhitenedEvoked,
    read_evoked,
    require_average_reference,
)
from .._adapter.model.compartments import source_region
from .._adapter.outputs.dipoles import build_dipoles
from .._adapter.sources.checks import warn_of_insulated_sources
from .._adapter.sources.dipoles import (
    Dipoles,
    amplitude_estimate,
    discrete_space,
    read_dipoles,
)
from .._adapter.sources.spaces import Sources, read_sources
from .._core.sensors.dipole_fits import fit_anywhere, fit_in_place
from .._core.sensors.dipole_search import DipoleSearch
from .._core.sensors.loads import COIL, CONTACT, Sensor, gather_points
from .._core.sensors.sensor_solver import SensorSolver
from .bem import as_bem, solving
from .forward import make_forward_solution

# As in MNE, MEG ignores a third component this much weaker than the first.
_MEG_RANK_FLOOR = 0.2
_MOST_LISTED = 5


def _vector(value: Any, name: str) -> np.ndarray | None:
    if value is None:
        return None
    vector = np.array(value, float)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be None or three finite numbers, got {value}")
    return vector


def _check_request(
    info: mne.Info,
    trans: Any,
    min_dist: float,
    pos: np.ndarray | None,
    ori: np.ndarray | None,
) -> None:
    if trans is None:
        raise ValueError(
            "trans is required; for the identity, give mne.Transform('head', 'mri')"
        )
    if not min_dist >= 0:
        raise ValueError(
            f"min_dist must be a distance in mm, 0 or more, got {min_dist}"
        )
    if ori is not None and (pos is None or not np.isclose(np.linalg.norm(ori), 1)):
        raise ValueError("ori must be a unit vector, and needs pos")
    require_average_reference(info)


def rank_floor(sensors: Sequence[Sensor]) -> float:
    """Return how much weaker than the first a dipole's third component may be."""
    return _MEG_RANK_FLOOR if sensors[-1].kind == COIL else 1e-6


def prepare_search(
    solver: SensorSolver, recording: WhitenedEvoked, compartments: Any, margin: float
) -> DipoleSearch:
    """Solve for the sensors, and prepare to fit at least ``margin`` from the skull."""
    conductor, channels = solver.conductor, recording.channels
    region = source_region(conductor, compartments)
    domains = np.flatnonzero(np.isin(conductor.head.compartment_of, region))
    warn_of_insulated_sources(conductor, domains, channels.sensors, "allowed regions")
    return DipoleSearch(
        conductor.head,
        region,
        margin,
        solver.lead_field(channels.sensors),
        recording.sensor_whitener,
        rank_floor(channels.sensors),
    )


@verbose
def fit_dipole(
    evoked: mne.Evoked,
    cov: Any,
    bem: Any,
    trans: Any = None,
    min_dist: float = 5.0,
    n_jobs: int | None = None,
    pos: Any = None,
    ori: Any = None,
    rank: Any = None,
    accuracy: str = "normal",
    tol: float = 5e-5,
    verbose: Any = None,
    *,
    compartments: str | Sequence[str | int] | None = None,
    ignore_ref: bool = False,
    on_inside: str = "raise",
) -> tuple[Any, mne.Evoked]:
    """Fit one dipole at each time, as :func:`mne.fit_dipole` does.

    All good MEG, EEG, sEEG, DBS and ECoG channels take part. The system is solved
    once, for the sensors. In a segmented brain with CSF, the position is the centre of the
    likelihood, and the confidence limits allow for the folds.

    Parameters
    ----------
    evoked : mne.Evoked
        The data. Electrodes need an average-reference projector, or else one
        reference for each channel type, set with ``set_eeg_reference``.
    cov : mne.Covariance | path-like
        The noise covariance.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The BEM solution or head model, as for :func:`make_forward_solution`.
    trans : mne.transforms.Transform | path-like | 'fsaverage'
        The transform between head and MRI coordinates, which is required. For the
        identity, give ``mne.Transform("head", "mri")``.
    min_dist : float
        The least distance from the inner skull, in mm.
    n_jobs : int | None
        The number of threads. The default is that of :func:`make_bem_solution`.
    pos : array-like of shape (3,) | None
        A fixed position, in metres and head coordinates.
    ori : array-like of shape (3,) | None
        A fixed unit orientation, which needs ``pos``.
    rank : None | 'info' | 'full' | dict
        The rank of the covariance, as for :func:`mne.cov.compute_whitener`.
    accuracy : 'normal' | 'accurate'
        Accepted as in MNE, but without effect. MEG coils are always integrated as in a
        forward solution, so that sensors which ``bem`` has solved are not solved again.
    tol : float
        The accuracy sought for positions, in metres.
    verbose : bool | str | int | None
        The log level, as in MNE.
    compartments : list of str or int | 'all' | None
        Where the dipole may lie, as for :func:`make_forward_solution`.
    ignore_ref : bool
        Whether to ignore MEG reference channels, as KIT data require.
    on_inside : 'raise' | 'warn' | 'ignore'
        What to do if MEG sensors are inside the outermost surface.

    Returns
    -------
    dipole : mne.Dipole | mne.DipoleFixed
        The fits; a :class:`mne.DipoleFixed` if both ``pos`` and ``ori`` are given.
    residual : mne.Evoked
        The data that the dipole leaves unexplained.

    See Also
    --------
    make_forward_dipole : Computes the fields of fitted dipoles.

    Examples
    --------
    Simulate a dipole at one point of a grid, and find it again:

    >>> import mne
    >>> import numpy as np
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> montage = mne.channels.make_standard_montage("biosemi32")
    >>> info = mne.create_info(montage.ch_names, 250.0, "eeg")
    >>> info, trans = mne_calderon.fit_montage(info, model, montage=montage)
    >>> src = mne_calderon.setup_volume_source_space(model, pos=20.0, mindist=5.0)
    >>> bem = mne_calderon.make_bem_solution(model)
    >>> fwd = mne_calderon.make_forward_solution(info, trans, src, bem)
    >>> evoked = mne.EvokedArray(50e-9 * fwd["sol"]["data"][:, [3 * 100]], info)
    >>> evoked = evoked.set_eeg_reference(projection=True)
    >>> cov = mne.make_ad_hoc_cov(info)
    >>> dipole, residual = mne_calderon.fit_dipole(evoked, cov, bem, trans)
    >>> print(f"{1e3 * np.linalg.norm(dipole.pos - fwd['source_rr'][100]):.0f} mm off")
    0 mm off
    """
    validate_type(evoked, mne.Evoked, "evoked")
    validate_type(cov, (mne.Covariance, "path-like"), "cov")
    check_option("accuracy", accuracy, ("normal", "accurate"))
    check_option("on_inside", on_inside, ("raise", "warn", "ignore"))
    pos, ori = _vector(pos, "pos"), _vector(ori, "ori")
    _check_request(evoked.info, trans, min_dist, pos, ori)
    mri_head_t, head_mri, _ = read_trans(trans)
    options = dict(ignore_ref=ignore_ref, on_inside=on_inside)
    with solving(bem, n_jobs) as solver:
        recording = read_evoked(
            evoked, cov, rank, head_mri, solver.conductor, **options
        )
        search = prepare_search(solver, recording, compartments, min_dist / 1000)
        if pos is None:
            contacts = gather_points(recording.channels.sensors, CONTACT).points
            fits = fit_anywhere(search, recording.white, contacts, tol)
        else:
            direction = None if ori is None else head_mri[:3, :3] @ ori
            position = apply_trans(head_mri, pos)
            fits = fit_in_place(search, recording.white, position, direction)
    return build_dipoles(recording, fits, mri_head_t, pos, ori)


def _require_all_kept(dipoles: Dipoles, sources: Sources, names: list[str]) -> None:
    if len(lost := np.flatnonzero(~sources.kept)):
        listed = ", ".join(
            f"number {i} at {1e3 * dipoles.times[i]:g} ms" for i in lost[:_MOST_LISTED]
        )
        raise ValueError(
            f"{len(lost)} of {len(sources.kept)} dipoles are outside the compartments "
            f"{names}: {listed}{', ...' if len(lost) > _MOST_LISTED else ''}. Check that "
            "they are in metres and head coordinates, and that trans is this subject's. "
            "The argument compartments allows other tissues."
        )


@verbose
def make_forward_dipole(
    dipole: mne.Dipole | Sequence[mne.Dipole],
    bem: Any,
    info: Any,
    trans: Any = None,
    n_jobs: int | None = None,
    *,
    on_inside: str = "raise",
    compartments: str | Sequence[str | int] | None = None,
    ignore_ref: bool = False,
    verbose: Any = None,
) -> tuple[mne.Forward, Any]:
    """Compute the Forward of some dipoles, as :func:`mne.make_forward_dipole` does.

    It takes any head model, such as one with CSF, and intracranial channels too.

    Parameters
    ----------
    dipole : mne.Dipole | list of mne.Dipole
        The dipoles, in head coordinates. Several may be active at one time.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The BEM solution or head model, as for :func:`make_forward_solution`.
    info : mne.Info | path-like
        The channels, or a file that holds them.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        The transform between head and MRI coordinates. ``None`` is the identity.
    n_jobs : int | None
        The number of threads. The default is that of :func:`make_bem_solution`.
    on_inside : 'raise' | 'warn' | 'ignore'
        What to do if MEG sensors are inside the outermost surface.
    compartments : list of str or int | 'all' | None
        Where the dipoles may lie, as for :func:`make_forward_solution`.
    ignore_ref : bool
        Whether to ignore MEG reference channels, as KIT data require.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    fwd : mne.Forward
        One column for each dipole, with its orientation fixed.
    stc : mne.VolSourceEstimate | list of mne.VolSourceEstimate
        Each dipole's amplitude at its own time, and 0 at the others. If the times are
        unevenly spaced, this is a list with one estimate for each time.

    Raises
    ------
    ValueError
        If a dipole lies where :func:`make_forward_solution` would drop a source. One that
        is up to 3 mm outside a segmented brain is moved into it, as a source is.

    Examples
    --------
    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=2)
    >>> info = mne.create_info(["Fz", "Cz", "Pz", "C3", "C4"], 250.0, "eeg")
    >>> info, trans = mne_calderon.fit_montage(info, model, montage="easycap-M1")
    >>> dipole = mne.Dipole([0.1], [[0.02, 0.0, 0.07]], [50e-9], [[0, 0, 1]], [100])
    >>> fwd, stc = mne_calderon.make_forward_dipole(dipole, model, info, trans)
    >>> (fwd["sol"]["data"] @ stc.data).shape
    (5, 1)
    """
    mri_head_t, head_mri, _ = read_trans(trans)
    dipoles = read_dipoles(dipole, "dipole", head_mri)
    src, bem = discrete_space(dipoles), as_bem(bem, n_jobs)
    with solving(bem, n_jobs) as solver:
        head = solver.conductor.head
        region = source_region(solver.conductor, compartments)
        sources = read_sources(src, mri_head_t, head, region, 0.0)
    _require_all_kept(dipoles, sources, [head.names[i] for i in region])
    fwd = make_forward_solution(
        info,
        trans,
        src,
        bem,
        compartments=compartments,
        ignore_ref=ignore_ref,
        n_jobs=n_jobs,
        on_inside=on_inside,
    )
    mne.convert_forward_solution(fwd, force_fixed=True, copy=False, use_cps=False)
    return fwd, amplitude_estimate(dipoles)
