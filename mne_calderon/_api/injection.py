"""Impedances between electrodes, and the field of a stimulation."""

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np
from mne.utils import verbose, warn

from .._adapter.base.private_mne import validate_type
from .._adapter.base.transforms import read_trans
from .._adapter.channels.info import has_reference, list_names, read_info
from .._adapter.channels.injection import (
    check_apart,
    pick_electrodes,
    read_currents,
    read_sites,
)
from .._core.sensors.impedance import impedances
from .bem import solving

# Like a disc 10 mm across, and like a contact 0.8 mm across and 2 mm long.
_SCALP_RADIUS, _CONTACT_RADIUS, _LARGEST_RADIUS = 3.2e-3, 0.65e-3, 0.02
# A lead field this far below another channel's is the solver's noise.
_SILENT = 1e-7
# In amperes. Stimulators of scalp, cortex and deep brain end at about 25 mA.
_STRONGEST_CURRENT = 0.05
_ESTIMATES = dict(surface=mne.VectorSourceEstimate, mixed=mne.MixedVectorSourceEstimate)


def _read_radii(radius: Any, kinds: list[str]) -> np.ndarray:
    if radius is None:
        return np.where(np.array(kinds) == "eeg", _SCALP_RADIUS, _CONTACT_RADIUS)
    radii = np.array(radius, float)
    if radii.shape not in ((), (len(kinds),)):
        raise ValueError(
            f"radius must be one number, or one for each of the {len(kinds)} "
            f"electrodes, got shape {radii.shape}"
        )
    if not ((radii > 0) & (radii <= _LARGEST_RADIUS)).all():
        raise ValueError(
            f"radius must be in metres, above 0 and up to {_LARGEST_RADIUS}, got {radius}"
        )
    return np.full(len(kinds), radii)


@verbose
def impedance_matrix(
    info: Any,
    trans: Any,
    bem: Any,
    *,
    radius: Any = None,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> np.ndarray:
    """Compute the impedances between all EEG electrodes and intracranial contacts.

    Tissue is purely resistive. The impedance between metal and tissue, the skin's
    outer layer and the shunting by large electrodes are not modelled, so the diagonal
    is far below what an amplifier's impedance check shows.

    Parameters
    ----------
    info : mne.Info | path-like
        The channels. Reference positions in ``loc[3:6]`` are ignored.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        The transform between head and MRI coordinates. ``None`` is the identity.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        As for :func:`make_forward_solution`.
    radius : float | array-like of shape (n_electrodes,) | None
        For the diagonal, each electrode is a ball of this radius in metres, or half a
        ball on a surface. For a disc, give 2/π of its radius. ``None`` is 3.2 mm for
        EEG and 0.65 mm for contacts.
    n_jobs : int | None
        The number of threads. The default is that of :func:`make_bem_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    impedance : ndarray of shape (n_electrodes, n_electrodes)
        Symmetric, in ohms, for the EEG, sEEG, DBS and ECoG channels in the order of
        ``info``, bad ones too. For currents into the head that sum to zero,
        ``impedance @ currents`` is the potential relative to its mean over the scalp,
        or over the conductor's surface if an insulator cuts it off from the scalp.

    Examples
    --------
    Drive 1 mA from C3 to C4, and read the voltage between Fz and Pz:

    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> info = mne.create_info(["Fz", "Cz", "Pz", "C3", "C4"], 250.0, "eeg")
    >>> info, trans = mne_calderon.fit_montage(info, model, montage="easycap-M1")
    >>> impedance = mne_calderon.impedance_matrix(info, trans, model)
    >>> impedance.shape
    (5, 5)
    >>> potentials = impedance @ [0, 0, 0, 1e-3, -1e-3]
    >>> voltage = potentials[0] - potentials[2]
    """
    info, head_mri = read_info(info), read_trans(trans)[1]
    picks = pick_electrodes(info)
    radii = _read_radii(radius, info.get_channel_types(picks))
    with solving(bem, n_jobs) as solver:
        sites = read_sites(info, picks, head_mri, solver.conductor)
        cure = "Check their positions, drop one, or give a smaller radius."
        check_apart([info["ch_names"][pick] for pick in picks], sites, radii, cure)
        return impedances(solver, sites, radii)


def _shared_reference(channels: list[dict[str, Any]]) -> bool:
    """Say whether the rows have a reference electrode, which must then be the same."""
    references = np.array([channel["loc"][3:6] for channel in channels])
    references[[not has_reference(channel) for channel in channels]] = 0
    if np.ptp(references, axis=0).any():
        raise ValueError(
            f"{list_names([channel['ch_name'] for channel in channels])} have different "
            "references in loc[3:6], which would carry current too. Make the Forward "
            "with loc[3:6] set to 0."
        )
    return bool(references.any())


def _check_closed_circuit(gain: np.ndarray, amperes: np.ndarray) -> None:
    """Require that the channels which reach a source return their own current."""
    sizes = np.linalg.norm(gain, axis=2)
    leaks = amperes @ (sizes > _SILENT * sizes.max(axis=0))
    if abs(leaks).max() > 1e-5 * abs(amperes).sum():
        raise ValueError(
            "Some of the channels in currents have a lead field of zero for sources that "
            "others record, so an insulator lies between them and the current cannot "
            "flow. Use channels on one side of the insulator, or give it a conductivity "
            "above 0."
        )


@verbose
def stimulation_field(
    fwd: Any, currents: Mapping[str, float], *, verbose: Any = None
) -> Any:
    """Compute the electric field of injected currents, at the sources of a Forward.

    The field follows from the lead field by reciprocity [1]_. Electrodes are modelled as
    points, so the field is accurate only beyond a few electrode diameters from them.

    Parameters
    ----------
    fwd : mne.Forward | path-like
        A forward solution with free orientations.
    currents : dict
        The current into the head in amperes, by the name of an EEG or intracranial
        channel, such as ``{"C3": 1e-3, "Fp2": -1e-3}``. They must sum to zero.
        Above 0.05 A there is a warning, since milliamperes were probably meant.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    field : VectorSourceEstimate | VolVectorSourceEstimate | MixedVectorSourceEstimate
        In V/m, with one time point, along the axes of the Forward's coordinate frame.
        For one from :func:`make_forward_solution`, those are head coordinates.

    References
    ----------
    .. [1] Rush S, Driscoll DA (1969). EEG electrode sensitivity: an application of
       reciprocity. IEEE Transactions on Biomedical Engineering 16(1):15-22.

    Examples
    --------
    The field in the brain during tDCS with 1 mA from C3 to C4:

    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> info = mne.create_info(["Fz", "Cz", "Pz", "C3", "C4"], 250.0, "eeg")
    >>> info, trans = mne_calderon.fit_montage(info, model, montage="easycap-M1")
    >>> src = mne_calderon.setup_volume_source_space(model, pos=20.0, mindist=5.0)
    >>> fwd = mne_calderon.make_forward_solution(info, trans, src, model)
    >>> field = mne_calderon.stimulation_field(fwd, {"C3": 1e-3, "C4": -1e-3})
    >>> print(f"Up to {field.magnitude().data.max():.1f} V/m")
    Up to 0.3 V/m
    """
    validate_type(fwd, (mne.Forward, "path-like"), "fwd")
    if not isinstance(fwd, mne.Forward):
        fwd = mne.read_forward_solution(fwd)
    if mne.forward.is_fixed_orient(fwd):
        raise ValueError(
            "fwd has fixed orientations, but a field has three components. Use the "
            "Forward from before convert_forward_solution(force_fixed=True)."
        )
    channels = [fwd["info"]["chs"][pick] for pick in pick_electrodes(fwd["info"])]
    amperes = read_currents(currents, [ch["ch_name"] for ch in channels], "currents")
    if (strongest := abs(amperes).max()) > _STRONGEST_CURRENT:
        warn(
            f"currents is in amperes, and has {strongest:g} A. Only electroconvulsive "
            "therapy and monitoring under anaesthesia use so much. If you meant "
            f"{strongest:g} mA, give {strongest / 1e3:g}."
        )
    driven, amperes = (
        [ch for ch, a in zip(channels, amperes) if a],
        amperes[amperes != 0],
    )
    rows = [fwd["sol"]["row_names"].index(channel["ch_name"]) for channel in driven]
    gain = fwd["sol"]["data"][rows].reshape(len(rows), -1, 3)
    if not _shared_reference(driven):  # the reference's own row is rightly silent
        _check_closed_circuit(gain, amperes)
    # By reciprocity, a channel's lead field is the gradient of its own potential.
    field = -np.einsum(
        "c,csk,skx->sx", amperes, gain, fwd["source_nn"].reshape(-1, 3, 3)
    )
    src = fwd["src"]
    return _ESTIMATES.get(src.kind, mne.VolVectorSourceEstimate)(
        field[..., None],
        [space["vertno"].copy() for space in src],
        tmin=0.0,
        tstep=1.0,
        subject=src[0].get("subject_his_id"),
    )
