"""Dipole fitting on any head, with any sensors."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from mne.utils import verbose, warn

from ._adapter.jobs import running
from ._adapter.private_mne import (
    check_option,
    make_projector,
    needs_average_reference,
    validate_type,
)
from ._adapter.sensors import INTRACRANIAL, read_channels
from ._adapter.transforms import read_trans
from ._bem import as_bem
from ._core.formulation.dipole_search import DipoleSearch
from ._core.formulation.sensors import COIL, CONTACT, gather_points
from ._core.geometry.mesh import unit
from ._core.runtime.threads import with_progress

# As in MNE, MEG ignores a third component this much weaker than the first.
_MEG_RANK_FLOOR = 0.2
_LIMITS = "vol", "depth", "long", "trans", "qlong", "qtrans"


def _vector(value: Any, name: str) -> np.ndarray | None:
    if value is None:
        return None
    vector = np.array(value, float)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be None or three finite numbers, got {value}")
    return vector


def _without_custom_reference(evoked: mne.Evoked) -> mne.Evoked:
    """Project out each electrode type's mean, and with it any reference in the data."""
    if not evoked.info["custom_ref_applied"]:
        return evoked
    evoked = evoked.copy()
    for kind in ("eeg", *INTRACRANIAL):
        if names := [
            evoked.ch_names[i] for i in mne.pick_types(evoked.info, **{kind: True})
        ]:
            vector = np.full((1, len(names)), len(names) ** -0.5)
            data = dict(
                nrow=1, ncol=len(names), row_names=None, col_names=names, data=vector
            )
            evoked.add_proj(mne.Projection(data=data, desc=f"Average {kind} reference"))
    return evoked


def _fixed_dipole(
    evoked: mne.Evoked, pos: np.ndarray, ori: np.ndarray, data: np.ndarray
) -> mne.DipoleFixed:
    info = mne.create_info(
        ["dip 01", "goodness"], evoked.info["sfreq"], ["dipole", "gof"]
    )
    info["chs"][0].update(loc=np.r_[pos, ori, np.zeros(6)], unit=FIFF.FIFF_UNIT_AM)
    info["dev_head_t"] = evoked.info["dev_head_t"]
    aspect = FIFF.FIFFV_ASPECT_AVERAGE
    return mne.DipoleFixed(
        info, data, evoked.times.copy(), evoked.nave, aspect, evoked.comment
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
) -> tuple[Any, mne.Evoked]:
    """Fit one dipole at each time, as :func:`mne.fit_dipole` does.

    All good MEG, EEG, sEEG, DBS and ECoG channels take part. The system is solved
    once, for the sensors.

    Parameters
    ----------
    evoked : mne.Evoked
        The data. Electrodes need an average-reference projector, or else one
        reference for each channel type, set with ``set_eeg_reference``.
    cov : mne.Covariance | path-like
        The noise covariance.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The model, as for :func:`make_forward_solution`.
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
        The integration over MEG coils.
    tol : float
        The accuracy sought for positions, in metres.
    verbose : bool | str | int | None
        The log level, as in MNE.
    compartments : list of str or int | 'all' | None
        Where the dipole may lie, as for :func:`make_forward_solution`.
    ignore_ref : bool
        Whether to ignore MEG reference channels, as KIT data require.

    Returns
    -------
    dipole : mne.Dipole | mne.DipoleFixed
        The fits; a :class:`mne.DipoleFixed` if both ``pos`` and ``ori`` are given.
    residual : mne.Evoked
        The data that the dipole leaves unexplained.
    """
    validate_type(evoked, mne.Evoked, "evoked")
    validate_type(cov, (mne.Covariance, "path-like"), "cov")
    check_option("accuracy", accuracy, ("normal", "accurate"))
    pos, ori = _vector(pos, "pos"), _vector(ori, "ori")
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
    if needs_average_reference(evoked.info):
        raise ValueError(
            "Dipole fitting needs an average reference for all electrodes. Add one with "
            "evoked.set_eeg_reference(projection=True, ch_type=[their types])."
        )
    evoked = _without_custom_reference(evoked)
    mri_head_t, head_mri, _ = read_trans(trans)
    cov = cov if isinstance(cov, mne.Covariance) else mne.read_cov(cov)
    bem = as_bem(bem, n_jobs)
    good = mne.pick_types(evoked.info, meg=True, eeg=True, ref_meg=True, **INTRACRANIAL)
    if len(good) == 0:
        raise RuntimeError("No good MEG, EEG, sEEG, DBS or ECoG channels found.")
    info, conductor = mne.pick_info(evoked.info, good), bem._conductor

    with running(bem._threads(n_jobs)):
        channels = read_channels(
            info, head_mri, conductor.head, accuracy=accuracy, ignore_ref=ignore_ref
        )
        picks = good[channels.picks]
        names, data = [evoked.ch_names[pick] for pick in picks], evoked.data[picks]
        if not np.isfinite(data).all():
            raise ValueError(
                "evoked has NaN or infinite data; mark those channels as bad"
            )
        whitener, whitened, n_free = mne.cov.compute_whitener(
            cov,
            evoked.info,
            picks=np.sort(picks),
            rank=rank,
            pca=True,
            return_rank=True,
        )
        whitener = whitener[:, [whitened.index(name) for name in names]]
        mixing, white = channels.mix(np.eye(len(channels.sensors))), whitener @ data
        search = DipoleSearch(
            conductor.head,
            bem._region(compartments),
            min_dist / 1000,
            conductor.lead_field(channels.sensors),
            whitener @ mixing,
            _MEG_RANK_FLOOR if channels.sensors[-1].kind == COIL else 1e-6,
        )
        n_times, active = data.shape[1], np.flatnonzero(white.any(axis=0))
        if len(active) < n_times:
            warn(
                f"The field is zero at {n_times - len(active)} time(s), which get no dipole"
            )
        if pos is None:
            starts = search.guess(
                white, gather_points(channels.sensors, CONTACT).points
            )
            positions = starts[:, 0].copy()
        else:
            positions = np.tile(apply_trans(head_mri, pos), (n_times, 1))
            if (slack := search.slack(positions[:1])[0]) <= 0:
                raise ValueError(
                    f"pos is {-1e3 * slack:.1f} mm outside the space that the inner skull "
                    "and min_dist allow. It must be in metres and head coordinates."
                )
        direction = None if ori is None else head_mri[:3, :3] @ ori
        moments, left = np.zeros((n_times, 3)), data.copy()
        nfree = np.full(n_times, n_free)
        conf = {key: np.zeros(n_times) for key in _LIMITS * (pos is None)}
        for t in with_progress(active, len(active), "Fitting dipoles"):
            if pos is None:
                positions[t] = search.refine(white[:, t], starts[t], tol)
            gain = search.gain(positions[t, None])[0]
            moments[t], n_components = search.moment(gain, white[:, t], direction)
            left[:, t] -= mixing @ gain @ moments[t]
            nfree[t] -= n_components
            if pos is None:
                for key, limit in search.confidence(positions[t], moments[t]).items():
                    conf[key][t] = limit

    khi2, gof = ((whitener @ left) ** 2).sum(axis=0), np.zeros(n_times)
    gof[active] = 100 * (1 - khi2[active] / (white[:, active] ** 2).sum(axis=0))
    moments = apply_trans(mri_head_t, moments, move=False)
    residual = evoked.copy().apply_proj()
    residual.data[picks] = make_projector(info["projs"], names)[0] @ left
    if pos is not None and ori is not None:
        return _fixed_dipole(evoked, pos, ori, np.array([moments @ ori, gof])), residual
    dipole = mne.Dipole(
        evoked.times.copy(),
        apply_trans(mri_head_t, positions),
        np.linalg.norm(moments, axis=1),
        unit(moments),
        gof,
        evoked.comment,
        conf,
        khi2,
        nfree,
    )
    return dipole, residual
