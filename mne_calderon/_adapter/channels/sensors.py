"""The channels of an ``mne.Info`` as sensors in MRI coordinates."""

from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import warn

from ..._core.formulation.conductor import Conductor
from ..._core.sensors.loads import Sensor
from ..base.private_mne import on_missing
from .alignment import of_head_frame, warn_of_trans
from .coils import read_coils
from .electrodes import read_contacts, read_electrodes
from .info import INTRACRANIAL, name_picks
from .references import warn_of_unplaced_references, with_references


class Channels(NamedTuple):
    """Rows of a lead field: ``picks`` of ``info``, MEG first, whose references are set.

    If ``mixing`` is given, it turns the leading sensors into compensated MEG rows.
    The sensors end with the scalp references of contacts, if there are any, and
    ``references`` has the weight of each in each row.
    """

    info: mne.Info
    picks: np.ndarray
    sensors: list[Sensor]
    mixing: np.ndarray | None
    references: np.ndarray

    def mix(self, readings: np.ndarray) -> np.ndarray:
        """Turn an array with one row per sensor into one per channel."""
        if self.mixing is not None:
            coils, others = np.split(readings, [self.mixing.shape[1]])
            readings = np.concatenate([np.tensordot(self.mixing, coils, 1), others])
        if self.references.size:
            rows, scalp = np.split(readings, [len(self.picks)])
            readings = rows + np.tensordot(self.references, scalp, 1)
        return readings


def _report_csd(info: mne.Info, nothing_else: bool) -> None:
    if len(picks := mne.pick_types(info, csd=True, exclude=[])):
        message = (
            f"Current source density (CSD) channels have no lead field: "
            f"{name_picks(info, picks)}. Use the EEG from before "
            "compute_current_source_density, or drop these channels."
        )
        on_missing(
            "raise" if nothing_else else "warn", message, error_klass=RuntimeError
        )


def read_channels(
    info: mne.Info,
    head_mri: np.ndarray,
    conductor: Conductor,
    *,
    meg: bool = True,
    eeg: bool = True,
    intracranial: bool = True,
    ignore_ref: bool = False,
    on_inside: str = "raise",
    as_sites: bool = False,
    check_trans: bool = True,
) -> Channels:
    """Place and check the wanted channels, bad ones included.

    Every Forward, dipole fit and calibration passes through here. With ``as_sites``, the
    references that channels name are ignored. The report makes the checks of ``check_trans``
    by itself.
    """
    meg_picks, eeg_picks, contact_picks = (
        mne.pick_types(info, ref_meg=False, exclude=[], **kinds)
        for kinds in (
            dict(meg=bool(meg)),
            dict(eeg=bool(eeg)),
            dict.fromkeys(INTRACRANIAL, bool(intracranial)),
        )
    )
    picks = np.concatenate([meg_picks, eeg_picks, contact_picks]).astype(int)
    if eeg:
        _report_csd(info, nothing_else=len(picks) == 0)
    if len(picks) == 0:
        raise RuntimeError("No MEG, EEG, sEEG, DBS or ECoG channels found.")
    for pick in picks[len(meg_picks) :]:
        if info["chs"][pick]["coord_frame"] == FIFF.FIFFV_COORD_MRI:
            raise ValueError(
                f"Channel {info['ch_names'][pick]} is in MRI coordinates. Move the montage "
                "to head coordinates with its apply_trans, and set it again."
            )
    if not as_sites:
        info = with_references(info, picks)
        warn_of_unplaced_references(info, eeg_picks)
        warn_of_unplaced_references(info, contact_picks)
    head, is_doubted = conductor.head, False
    sensors: list[Sensor] = []
    mixing, references = None, np.zeros((0, 0))
    if len(contact_picks) and (text := of_head_frame(info, head_mri, head)):
        warn(text)  # first, as it explains any contacts that are outside the head
        is_doubted = True
    if len(meg_picks):
        sensors, mixing, doubts = read_coils(
            info, head_mri, head, on_inside, ignore_ref
        )
        is_doubted |= doubts
    if len(eeg_picks):
        electrodes, doubts = read_electrodes(info, eeg_picks, head_mri, conductor)
        sensors += electrodes
        is_doubted |= doubts
    if len(contact_picks):
        contacts, weights = read_contacts(info, contact_picks, head_mri, conductor)
        sensors += contacts
        references = np.pad(weights, [(len(picks) - len(weights), 0), (0, 0)])
    if check_trans and not is_doubted:  # one warning is enough for one cause
        warn_of_trans(info, eeg_picks, len(meg_picks) > 0, head_mri, head)
    return Channels(info, picks, sensors, mixing, references)
