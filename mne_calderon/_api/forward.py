"""Forward solutions, their error estimate, and where electrodes and sources end up."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import verbose

from .._adapter.base.transforms import read_trans
from .._adapter.channels.info import eeg_positions, read_info
from .._adapter.model.compartments import source_region
from .._adapter.model.dicts import read_model
from .._adapter.model.soundness import refined_conductor
from .._adapter.sources.spaces import read_sources
from .._core.formulation.conductor import Conductor
from .._core.geometry.queries import nearest
from .._core.inspection.heads import outer_surface
from .._core.runtime.threads import thread_count
from .._core.sensors.sensor_solver import SensorSolver
from .bem import SymmetricBEM, as_bem, solving
from .problem import read_problem


@verbose
def make_forward_solution(
    info: Any,
    trans: Any,
    src: Any,
    bem: Any,
    meg: bool = True,
    eeg: bool = True,
    *,
    intracranial: bool = True,
    compartments: str | Sequence[str | int] | None = None,
    mindist: float = 0.0,
    ignore_ref: bool = False,
    n_jobs: int | None = None,
    on_inside: str = "raise",
    verbose: Any = None,
) -> mne.Forward:
    """Compute a forward solution, as :func:`mne.make_forward_solution` does.

    It uses the symmetric boundary-element method [1]_. By reciprocity [2]_, the system is
    solved once for each sensor, however many sources there are.

    Parameters
    ----------
    info : mne.Info | path-like
        The channels, or a file that holds them. Bad channels get rows too.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        The transform between head and MRI coordinates. ``None`` is the identity.
    src : mne.SourceSpaces | path-like
        Surface, volume, discrete or mixed source spaces.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The BEM solution, its saved file, or anything :func:`make_bem_solution` takes.
    meg : bool
        Whether to include MEG channels.
    eeg : bool
        Whether to include EEG channels. They are projected onto the scalp.
    intracranial : bool
        Whether to include sEEG, DBS and ECoG channels. They stay where they are.
    compartments : list of str or int | 'all' | None
        Where sources may lie, by name or position in ``bem.names``. Other sources are
        dropped. ``None`` is everything inside the inner skull for nested surfaces, and
        the brain for a head model from an MRI or a segmentation. There, sources up to 3 mm
        outside the brain are moved into it, as are cortical ones anywhere inside the skull.
    mindist : float
        Drop sources closer than this, in mm, to a vertex of the inner skull, or of
        the surfaces that outline ``compartments``. Unlike MNE's solver, this one needs
        no such margin, and warns if it drops over 1 per cent of a cortical source space.
    ignore_ref : bool
        Whether to ignore MEG reference channels, as KIT data require.
    n_jobs : int | None
        The number of threads. The default is that of :func:`make_bem_solution`.
    on_inside : 'raise' | 'warn' | 'ignore'
        What to do if MEG sensors are inside the outermost surface.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    fwd : mne.Forward
        Free orientations in head coordinates, with MEG rows first, then EEG, then
        intracranial ones. Potentials are in V/(A·m), relative to their mean over the
        scalp unless a channel has a reference position in ``loc[3:6]``.

    See Also
    --------
    iter_forward_solutions : For many head positions.
    project_sources : Tells where moved sources went.
    write_forward_solution : Saves intracranial rows, which MNE's writer drops.

    References
    ----------
    .. [1] Kybic J, Clerc M, Abboud T, Faugeras O, Keriven R, Papadopoulo T (2005). A
       common formalism for the integral formulations of the forward EEG problem. IEEE
       Transactions on Medical Imaging 24(1):12-28.
    .. [2] Rush S, Driscoll DA (1969). EEG electrode sensitivity: an application of
       reciprocity. IEEE Transactions on Biomedical Engineering 16(1):15-22.

    Examples
    --------
    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> info = mne.create_info(["Fz", "Cz", "Pz", "C3", "C4"], 250.0, "eeg")
    >>> info, trans = mne_calderon.fit_montage(info, model, montage="easycap-M1")
    >>> src = mne_calderon.setup_volume_source_space(model, pos=20.0, mindist=5.0)
    >>> bem = mne_calderon.make_bem_solution(model)
    >>> fwd = mne_calderon.make_forward_solution(info, trans, src, bem)
    >>> fwd["sol"]["data"].shape == (5, 3 * fwd["nsource"])
    True
    """
    return read_problem(
        info,
        trans,
        src,
        bem,
        meg=meg,
        eeg=eeg,
        intracranial=intracranial,
        compartments=compartments,
        mindist=mindist,
        ignore_ref=ignore_ref,
        n_jobs=n_jobs,
        on_inside=on_inside,
    ).solve()


@verbose
def estimate_error(
    info: Any, trans: Any, src: Any, bem: Any, *, verbose: Any = None, **options: Any
) -> np.ndarray:
    """Estimate each source's discretisation error from two levels of refinement.

    The head model is compared with the next coarser level, or with ``refine=1`` if it is
    not refined. The difference is about the error of the coarser of the two. The error of
    the finer is about a third of that for real anatomy, and less for smoother surfaces.

    Parameters
    ----------
    info : mne.Info | path-like
        As for :func:`make_forward_solution`.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        As for :func:`make_forward_solution`.
    src : mne.SourceSpaces | path-like
        As for :func:`make_forward_solution`.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        As for :func:`make_forward_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.
    **options : dict
        Further arguments of :func:`make_forward_solution`.

    Returns
    -------
    error : ndarray of shape (n_sources,)
        For each source of the Forward that these arguments give, the norm of the
        difference relative to that of the lead field, for the worst channel type.
        EEG is average-referenced. NaN marks a source that the other level drops.

    Examples
    --------
    >>> import mne
    >>> import numpy as np
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=2)
    >>> montage = mne.channels.make_standard_montage("biosemi32")
    >>> info = mne.create_info(montage.ch_names, 250.0, "eeg")
    >>> info, trans = mne_calderon.fit_montage(info, model, montage=montage)
    >>> src = mne_calderon.setup_volume_source_space(model, pos=20.0, mindist=10.0)
    >>> error = mne_calderon.estimate_error(info, trans, src, model)
    >>> print(f"The median error of this coarse mesh is {np.median(error):.2f}")
    The median error of this coarse mesh is 0.02
    """
    bem = as_bem(bem, options.get("n_jobs"))
    fwd = make_forward_solution(info, trans, src, bem, **options)
    with solving(bem, options.get("n_jobs")) as solver:
        conductor, levels = solver.conductor, abs(solver.conductor.head.refinements - 1)
        region = source_region(conductor, options.get("compartments"))
        other_level = (
            refined_conductor(conductor, levels)
            if levels
            else Conductor(
                conductor.head.unrefined or conductor.head, conductor.conductivity
            )
        )
        other_bem = SymmetricBEM(SensorSolver(other_level, solver.method, solver.tol))
        options.update(mindist=0.0, compartments=region, n_jobs=thread_count())
    other = make_forward_solution(info, trans, fwd["src"], other_bem, **options)
    shared = np.concatenate(
        [np.isin(a["vertno"], b["vertno"]) for a, b in zip(fwd["src"], other["src"])]
    )
    gain = fwd["sol"]["data"].reshape(fwd["nchan"], -1, 3)[:, shared]
    difference = gain - other["sol"]["data"].reshape(gain.shape)
    error = np.where(shared, 0.0, np.nan)
    for kind, picks in mne.channel_indices_by_type(fwd["info"]).items():
        if len(picks):
            parts = np.array([difference[picks], gain[picks]])
            if kind == "eeg" and len(picks) > 1:
                parts -= parts.mean(axis=1, keepdims=True)
            change, size = np.linalg.norm(parts, axis=(1, 3))
            error[shared] = np.maximum(error[shared], change / size)
    return error


@verbose
def project_electrodes(
    info: Any, trans: Any, bem: Any, *, verbose: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Find the points of the scalp at which EEG electrodes are modelled.

    Parameters
    ----------
    info : mne.Info | path-like
        The channels. All EEG channels are used, bad ones too, in their order.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        The transform between head and MRI coordinates.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The head model or its BEM solution.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    positions : ndarray of shape (n_eeg, 3)
        The closest points of the scalp, in metres and head coordinates.
    distances : ndarray of shape (n_eeg,)
        How far each electrode was moved, in metres.

    Examples
    --------
    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> info = mne.create_info(["Fz", "Cz", "Pz"], 250.0, "eeg")
    >>> info = info.set_montage("easycap-M1")
    >>> positions, distances = mne_calderon.project_electrodes(info, "fsaverage", model)
    >>> positions.shape
    (3, 3)
    """
    info = read_info(info)
    mri_head_t, head_mri, _ = read_trans(trans)
    given, scalp = eeg_positions(info, head_mri), outer_surface(read_model(bem).head)
    found = nearest(scalp, given)
    positions = scalp.points_at(found.triangles, found.weights)
    return apply_trans(mri_head_t, positions), found.distances


@verbose
def project_sources(
    src: Any, trans: Any, bem: Any, *, verbose: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Find the points at which sources are modelled, with the default ``compartments``.

    Sources just outside the brain of a segmentation are moved into it, but a Forward
    keeps their given positions.

    Parameters
    ----------
    src : mne.SourceSpaces | path-like
        The source spaces. Give ``fwd["src"]`` for a row for each source of a Forward.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        The transform between head and MRI coordinates, such as ``fwd["mri_head_t"]``.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The head model or its BEM solution.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    positions : ndarray of shape (n_sources, 3)
        In metres and head coordinates. NaN marks a source that a Forward would drop.
    distances : ndarray of shape (n_sources,)
        How far each source was moved, in metres, or NaN.

    Examples
    --------
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> src = mne_calderon.setup_volume_source_space(model, pos=20.0, mindist=5.0)
    >>> positions, distances = mne_calderon.project_sources(src, "fsaverage", model)
    >>> print(f"The sources were moved by up to {1e3 * distances.max():.0f} mm")
    The sources were moved by up to 0 mm
    """
    mri_head_t = read_trans(trans)[0]
    with solving(bem, None) as solver:
        head = solver.conductor.head
        sources = read_sources(src, mri_head_t, head, head.sources, 0.0)
    placed = np.where(sources.kept[:, None], sources.placed, np.nan)
    return apply_trans(mri_head_t, placed), np.linalg.norm(
        placed - sources.given, axis=1
    )
