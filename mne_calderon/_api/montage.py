"""Put a cap on a head."""

from typing import Any

import mne
from mne.utils import verbose

from .._adapter.channels.info import read_info
from .._adapter.channels.montage import move_electrodes
from .._adapter.channels.montage_files.reading import load_montage
from .._adapter.files import PathLike
from .._adapter.model.dicts import read_model
from .._adapter.subjects.fiducials import read_target
from .._core.geometry.head import Role
from .bem import as_bem, is_own_file


@verbose
def read_montage(fname: PathLike, *, verbose: Any = None) -> mne.channels.DigMontage:
    """Read electrode positions from a file, in whatever unit and axes it has.

    It reads tables with any delimiter, header and order of columns, BIDS tables with their
    ``coordsystem.json``, and the formats of EEGLAB, BESA, EGI, Brain Products, ANT,
    Neuroscan, Polhemus and MNE. Rows that are landmarks become the fiducials, and rows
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
    """Move EEG electrodes onto a head, for want of the person's MRI or of a digitiser.

    A standard cap goes where a technician would put it, by the 10-20 rule. Digitised
    electrodes keep their layout, and are fitted in size and pose. The head is not changed.

    Parameters
    ----------
    info : mne.Info | path-like
        The channels, with their positions unless ``montage`` is given. It is not modified.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The model or its surfaces.
    fiducials : str | path-like | dict | None
        The nasion and the ears of *the model*. ``None`` takes those that the model has
        from its subject, or else the template's. Otherwise give a ``-fiducials.fif`` file;
        a dict of ``"nasion"``, ``"lpa"``, ``"rpa"`` and optionally ``"inion"``, in metres
        and the model's frame; or a subject, whose ``bem/SUBJECT-fiducials.fif`` or else
        Talairach transform is used. A subject's are converted into the model's frame.
    montage : mne.channels.DigMontage | path-like | None
        The cap, or a file or name for :func:`read_montage`, in place of the positions in
        ``info``. The whole cap is fitted, however few of its electrodes were recorded, and
        names match loosely: ``"EEG Fp1-A1"`` is ``"FP1"``.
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
    viz.plot_electrodes : Shows the result.
    """
    info = read_info(info)
    if not isinstance(montage, mne.channels.DigMontage | None):
        montage = load_montage(montage)
    head = read_model(as_bem(bem, None) if is_own_file(bem) else bem).head
    if head.roles == (Role.INTRACRANIAL,):
        raise ValueError(
            "The model is an inner skull alone; a cap needs one with a scalp"
        )
    target = read_target(fiducials, subjects_dir, head)
    info, _ = move_electrodes(info, target, montage)
    return info, mne.Transform("head", "mri", target.frame)
