"""Put a cap on a head."""

from typing import Any

import mne
from mne.utils import verbose

from .._adapter.base.files import PathLike
from .._adapter.channels.info import read_info
from .._adapter.model.dicts import read_model
from .._core.geometry.head import Role
from .._placement.files.reading import load_montage
from .._placement.placing.montage import move_electrodes
from .._placement.placing.target import read_target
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
    """Fit EEG electrodes to a head model, for data without an MRI or a digitisation.

    A standard cap goes where a technician would put it, by the 10-20 system and its
    extensions [1]_. Digitised electrodes keep their layout, and are scaled, rotated and
    shifted to fit the scalp. The head model is not changed.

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
    head = read_model(as_bem(bem, None) if is_own_file(bem) else bem).head
    if head.roles == (Role.INTRACRANIAL,):
        raise ValueError(
            "The head model is an inner skull alone; a cap needs one with a scalp"
        )
    target = read_target(fiducials, subjects_dir, head)
    info, _ = move_electrodes(info, target, montage)
    return info, mne.Transform("head", "mri", target.frame)
