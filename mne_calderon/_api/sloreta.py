"""sLORETA as published, on MNE's own inverse operator."""

from typing import Any

import mne
import numpy as np
from mne import minimum_norm
from mne.io.constants import FIFF
from mne.utils import verbose

from .._adapter.base.private_mne import validate_type

# A direction with less of a source's variance than this is rounding: an operator is stored
# in single precision. To keep such a direction adds a little noise, but moves no peak.
_SILENT = 1e-12
# Raw data pass through the operator in pieces of so many samples.
_N_SAMPLES = 2000


def _inverse_roots(blocks: np.ndarray) -> np.ndarray:
    """Return the inverse square root of each block, on the directions that it has."""
    variances, axes = np.linalg.eigh(blocks)
    is_seen = variances > _SILENT * variances[:, -1:]
    factors = np.where(is_seen, variances, np.inf) ** -0.5
    return (axes * factors[:, None]) @ axes.transpose(0, 2, 1)


def _standardised(operator: Any, nave: int, lambda2: float) -> Any:
    """Prepare an operator whose minimum-norm currents are the standardised ones."""
    prepared = minimum_norm.prepare_inverse_operator(
        operator, nave, lambda2, "MNE", copy="non-src"
    )
    leads = np.array(prepared["eigen_leads"]["data"], float)
    if not prepared["eigen_leads_weighted"]:
        leads *= np.sqrt(prepared["source_cov"]["data"])[:, None]
    n_axes = 3 if prepared["source_ori"] == FIFF.FIFFV_MNE_FREE_ORI else 1
    by_source = leads.reshape(-1, n_axes, leads.shape[1])
    resolved = prepared["sing"] * prepared["reginv"]  # s² / (s² + λ²), up to the rank
    blocks = (by_source * resolved) @ by_source.transpose(0, 2, 1)
    # The root of lambda2 gives the scale of MNE's sLORETA.
    standardised = np.sqrt(lambda2) * _inverse_roots(blocks) @ by_source
    prepared["eigen_leads"]["data"] = standardised.reshape(leads.shape)
    prepared["eigen_leads_weighted"] = True
    return prepared


@verbose
def apply_sloreta(
    inst: Any,
    inverse_operator: Any,
    lambda2: float = 1 / 9,
    *,
    label: Any = None,
    pick_ori: str | None = None,
    nave: int | None = None,
    start: int | None = None,
    stop: int | None = None,
    return_generator: bool = False,
    verbose: Any = None,
) -> Any:
    """Estimate sources by sLORETA as it was published, which has no localisation error.

    Each source's three minimum-norm currents are standardised by their 3 × 3 block of the
    resolution matrix [1]_. With the true Forward and no noise, the peak is then at the
    source, whatever its orientation. MNE's ``method="sLORETA"`` divides by one number
    instead, and so can miss by a centimetre unless the orientations are fixed. With fixed
    orientations the two are equal.

    Parameters
    ----------
    inst : mne.Evoked | mne.Epochs | mne.io.Raw
        The data.
    inverse_operator : mne.minimum_norm.InverseOperator
        From :func:`mne.minimum_norm.make_inverse_operator`, with any ``depth`` and
        ``loose``. Its whitening, rank and projectors apply. It is not modified.
    lambda2 : float
        The regularisation, which is one over the square of the signal-to-noise ratio.
    label : mne.Label | None
        A region to which the estimate is restricted.
    pick_ori : None | 'normal' | 'vector'
        ``None`` gives the length of the standardised current, ``'normal'`` its component
        normal to the cortex, and ``'vector'`` all three components. Only the length is
        free of localisation error.
    nave : int | None
        The number of trials in the data. The default is that of an ``Evoked``, and else 1.
    start, stop : int | None
        For ``Raw`` only, the first sample and the one after the last.
    return_generator : bool
        For ``Epochs`` only, whether to make the estimates one at a time.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    stc : mne.SourceEstimate | list | generator
        The kind of estimate that MNE gives for this source space and ``pick_ori``. For
        ``Epochs`` there is one for each epoch.

    References
    ----------
    .. [1] Pascual-Marqui RD (2002). Standardized low-resolution brain electromagnetic
       tomography (sLORETA): technical details. Methods and Findings in Experimental and
       Clinical Pharmacology 24 Suppl D:5-12.

    Examples
    --------
    Find a dipole on a grid in the template:

    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> src = mne_calderon.setup_volume_source_space(model, pos=15.0, mindist=5.0)
    >>> cap = mne.channels.make_standard_montage("biosemi32")
    >>> info = mne.create_info(cap.ch_names, 1000.0, "eeg")
    >>> info, trans = mne_calderon.fit_montage(info, model, montage=cap)
    >>> fwd = mne_calderon.make_forward_solution(info, trans, src, model)
    >>> evoked = mne.EvokedArray(1e-8 * fwd["sol"]["data"][:, [3 * 100]], info)
    >>> evoked = evoked.set_eeg_reference(projection=True)
    >>> cov = mne.make_ad_hoc_cov(info)
    >>> inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov)
    >>> int(mne_calderon.apply_sloreta(evoked, inverse).data.argmax())
    100
    """
    kinds = mne.Evoked, mne.BaseEpochs, mne.io.BaseRaw
    validate_type(inst, kinds, "inst", "Evoked, Epochs or Raw")
    validate_type(inverse_operator, minimum_norm.InverseOperator, "inverse_operator")
    validate_type(lambda2, "numeric", "lambda2")
    if not 0 < lambda2 < np.inf:
        raise ValueError(f"lambda2 must be over 0, such as 1 / 9, got {lambda2}")
    is_raw, is_epochs = isinstance(inst, kinds[2]), isinstance(inst, kinds[1])
    if not is_raw and (start is not None or stop is not None):
        raise ValueError("start and stop are for Raw data only. Crop other data first.")
    if return_generator and not is_epochs:
        raise ValueError("return_generator is for Epochs only.")
    if nave is None:
        nave = 1 if is_raw or is_epochs else inst.nave
    arguments = inst, _standardised(inverse_operator, nave, lambda2), lambda2, "MNE"
    options = dict(label=label, pick_ori=pick_ori, prepared=True)
    if is_raw:
        return minimum_norm.apply_inverse_raw(
            *arguments, start=start, stop=stop, buffer_size=_N_SAMPLES, **options
        )
    if is_epochs:
        return minimum_norm.apply_inverse_epochs(
            *arguments, return_generator=return_generator, verbose=verbose, **options
        )
    return minimum_norm.apply_inverse(*arguments, **options)
