"""Put a cap on a head, or find where a recording lies on it."""

from typing import Any

import mne
from mne.utils import logger, verbose, warn

from .._adapter.base.files import PathLike
from .._adapter.channels.info import INTRACRANIAL, names_of, read_info
from .._adapter.model.dicts import read_model
from .._core.geometry.head import Head, Role
from .._placement.files.reading import load_montage
from .._placement.placing.channels import read_cap
from .._placement.placing.contacts import with_contacts_of
from .._placement.placing.coregistration import (
    SAME_PERSON,
    SCALE_TEMPLATE,
    is_standard_cap,
    read_digitised,
    register_digitised,
    report_registration,
)
from .._placement.placing.montage import move_electrodes
from .._placement.placing.target import read_target
from .bem import as_bem, is_own_file

_FOR_MEG = (
    "MEG needs a coregistration (trans, or --trans), as from mne_calderon.coregister. A "
    "template must first be scaled to the person, with mne.scale_mri."
)


def _head_with_scalp(bem: Any, what: str) -> Head:
    head = read_model(as_bem(bem, None) if is_own_file(bem) else bem).head
    if head.roles == (Role.INTRACRANIAL,):
        raise ValueError(
            f"The head model is an inner skull alone; {what} needs one with a scalp"
        )
    return head


@verbose
def read_montage(fname: PathLike, *, verbose: Any = None) -> mne.channels.DigMontage:
    """Read electrode positions from a file, in whatever unit and axes it has.

    It reads tables with any delimiter, header and order of columns, BIDS tables with their
    ``coordsystem.json``, and the formats of EEGLAB, BESA, EGI, Brain Products, ANT,
    Neuroscan, Polhemus, SimNIBS and MNE. Rows that are landmarks become the fiducials, and rows
    without a position are left out.

    Parameters
    ----------
    fname : path-like
        The file, or the name of one of MNE's montages.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    montage : mne.channels.DigMontage
        The positions in metres. With fiducials, they keep the file's axes. Without, they
        are turned to the axes of the head frame if the names, the format or the shape of
        the cap tell how, and otherwise their frame is ``"unknown"``.

    See Also
    --------
    fit_montage : Puts the electrodes on a head model.

    Examples
    --------
    A table in mm with the header ``name,x,y,z``, and rows for Nasion, LPA and RPA:

    >>> import mne_calderon
    >>> montage = mne_calderon.read_montage("electrodes.csv")
    >>> montage.ch_names[:3]
    ['Fp1', 'AF3', 'F7']
    """
    return load_montage(fname)


@verbose
def fit_montage(
    info: Any,
    bem: Any,
    fiducials: Any = None,
    *,
    montage: Any = None,
    subjects_dir: PathLike | None = None,
    verbose: Any = None,
) -> tuple[mne.Info, mne.Transform]:
    """Fit EEG electrodes to a head model.

    A standard cap goes where a technician would put it, by the 10-20 system and its
    extensions [1]_. Digitised electrodes keep their layout. On a person's own head model
    they are rotated and shifted, as by :func:`coregister`. On the template, or if that fits
    poorly, they are also scaled. The head model is not changed.

    Parameters
    ----------
    info : mne.Info | path-like
        The channels, with their positions unless ``montage`` is given. It is not modified.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The head model or its BEM solution.
    fiducials : str | path-like | dict | None
        The nasion and the ears of *the head model*. ``None`` takes those that it has
        from its subject, or else the template's. Otherwise give a ``-fiducials.fif`` file;
        a dict of ``"nasion"``, ``"lpa"``, ``"rpa"`` and optionally ``"inion"``, in metres
        and the model's frame; or a subject, whose ``bem/SUBJECT-fiducials.fif`` or else
        Talairach transform is used. A subject's are converted into the model's frame.
    montage : mne.channels.DigMontage | path-like | None
        The cap, or a file or name for :func:`read_montage`, in place of the positions in
        ``info``. The whole cap is fitted, however few of its electrodes were recorded, and
        names match loosely: ``"EEG Fp1-A1"`` is ``"FP1"``, against ``"A1"``. A recording
        of intracranial contacts alone takes them unmoved from a montage in the frame
        ``"mri"``, which also serves names such as ``"LA1-LA2"``.
    subjects_dir : path-like | None
        The folder of the subject in ``fiducials``. The default is ``SUBJECTS_DIR``.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    info : mne.Info
        A copy, with the EEG electrodes on the scalp. Other channels are not moved.
    trans : mne.transforms.Transform
        From the head coordinates of that copy to the model's MRI coordinates.

    See Also
    --------
    coregister : Returns a ``trans`` alone, for MEG too.
    viz.plot_electrodes : Shows the result.

    References
    ----------
    .. [1] Oostenveld R, Praamstra P (2001). The five percent electrode system for
       high-resolution EEG and ERP measurements. Clinical Neurophysiology
       112(4):713-719.

    Examples
    --------
    Place some electrodes of a standard cap on the template:

    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> info = mne.create_info(["Fz", "Cz", "Pz", "C3", "C4"], 250.0, "eeg")
    >>> info, trans = mne_calderon.fit_montage(info, model, montage="easycap-M1")

    Both results go into :func:`make_forward_solution`.
    """
    info = read_info(info)
    if not isinstance(montage, mne.channels.DigMontage | None):
        montage = load_montage(montage)
    if not names_of(info, eeg=True):
        if names_of(info, meg=True):
            raise ValueError(
                f"info has no EEG channels, and MEG sensors cannot be moved. {_FOR_MEG}"
            )
        if montage is None or not names_of(info, **INTRACRANIAL):
            raise ValueError("info has no EEG channels.")
        return with_contacts_of(info, montage), mne.Transform("head", "mri")
    channels = read_cap(info, montage)
    head = _head_with_scalp(bem, "a cap")
    target = read_target(
        fiducials, subjects_dir, head, not is_standard_cap(channels.cap)
    )
    info, found = move_electrodes(info, channels, target)
    if not found.keeps_frame and names_of(info, meg=True):
        warn(
            "MEG sensors cannot be moved. Only the electrodes are fitted to the scalp, so "
            f"use the result for EEG alone, with meg=False or --eegonly. {_FOR_MEG}"
        )
    if not found.keeps_frame and names_of(info, **INTRACRANIAL):
        logger.info("Intracranial contacts are not moved")
    return info, mne.Transform("head", "mri", found.head_mri)


@verbose
def coregister(
    info: Any,
    bem: Any,
    fiducials: Any = None,
    *,
    subjects_dir: PathLike | None = None,
    verbose: Any = None,
) -> mne.Transform:
    """Find the ``trans`` of a recording, by fitting its digitised points to the scalp.

    The electrodes and the head shape are rotated and shifted onto the person's own head
    model, and the fiducials guide the fit only loosely. Outliers and the face are ignored.
    The log gives the residual and the uncertainty, and a poor or ambiguous fit draws a
    warning.

    Parameters
    ----------
    info : mne.Info | path-like
        The recording, with its digitised points. It is not modified.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The head model or its BEM solution. It must have a scalp.
    fiducials : str | path-like | dict | None
        The nasion and the ears of *the head model*, as in :func:`fit_montage`. ``None``
        takes those that it has from its subject, or else estimates them from its scalp.
    subjects_dir : path-like | None
        The folder of the subject in ``fiducials``. The default is ``SUBJECTS_DIR``.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    trans : mne.transforms.Transform
        From the recording's head coordinates to the model's MRI coordinates. It serves MEG
        and EEG alike.

    See Also
    --------
    fit_montage : Places a standard cap, or fits digitised electrodes to a template.

    Examples
    --------
    A head shape, made here from the template's own scalp:

    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> shape = model[0]["rr"][model[0]["rr"][:, 2] > 0]
    >>> montage = mne.channels.make_dig_montage(hsp=shape, **model.fiducials)
    >>> info = mne.create_info(1, 1000.0, "mag").set_montage(montage)
    >>> trans = mne_calderon.coregister(info, model)
    """
    info, head = read_info(info), _head_with_scalp(bem, "a coregistration")
    target = read_target(fiducials, subjects_dir, head, may_estimate=True)
    found = register_digitised(read_digitised(info, target), target)
    cure = f"{SAME_PERSON} Otherwise coregister by hand, with mne coreg."
    report_registration(found, cure if target.is_own else SCALE_TEMPLATE)
    return mne.Transform("head", "mri", found.head_mri)
