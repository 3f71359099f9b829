"""Give intracranial channels the positions of a montage, as they are."""

import mne
import numpy as np

from ..._adapter.base.private_mne import unlocked
from ..._adapter.channels.info import INTRACRANIAL, list_names
from ..._adapter.channels.references import with_positions


def with_contacts_of(given: mne.Info, montage: mne.channels.DigMontage) -> mne.Info:
    """Return a copy whose head frame is the MRI frame of the montage."""
    found = montage.get_positions()
    if found["coord_frame"] != "mri":
        raise ValueError(
            "info has no EEG channels, and intracranial contacts are never fitted. Give their "
            "positions in the head model's frame, as a montage with coord_frame='mri'."
        )
    places = {name: at for name, at in found["ch_pos"].items() if np.isfinite(at).all()}
    contacts = mne.pick_info(given, mne.pick_types(given, exclude=[], **INTRACRANIAL))
    placed = {one["ch_name"]: one for one in with_positions(contacts, places)["chs"]}
    if missing := [name for name in contacts["ch_names"] if name not in placed]:
        raise ValueError(
            f"The montage lacks a contact of {list_names(missing)}. Add it, or drop these "
            "channels."
        )
    info = given.copy()
    with unlocked(info):
        info["chs"] = [placed.get(one["ch_name"], one) for one in info["chs"]]
        info["dig"] = None
    return info
