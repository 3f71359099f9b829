"""Channels as sites that can carry current, and the currents through them."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
from scipy.spatial.distance import cdist

from ..._core.formulation.conductor import Conductor
from ..._core.geometry.queries import nearest
from ..._core.sensors.impedance import circuits
from ..._core.sensors.loads import ELECTRODE
from ..base.private_mne import validate_type
from .info import INTRACRANIAL, list_names
from .references import is_marked_bipolar
from .sensors import read_channels


def pick_electrodes(info: mne.Info) -> np.ndarray:
    """Return the EEG and intracranial channels, bad ones too, in the info's order."""
    picks = mne.pick_types(info, eeg=True, exclude=[], **INTRACRANIAL)
    if len(picks) == 0:
        raise ValueError("There are no EEG, sEEG, DBS or ECoG channels")
    return picks


def read_sites(
    info: mne.Info, picks: np.ndarray, head_mri: np.ndarray, conductor: Conductor
) -> np.ndarray:
    """Place channels in MRI coordinates, and require that current can link them."""
    info = mne.pick_info(info, picks, verbose=False)
    if pairs := [c["ch_name"] for c in info["chs"] if is_marked_bipolar(c)]:
        raise ValueError(
            f"Current flows through single electrodes, but {list_names(pairs)} are bipolar "
            "channels. Use the channels from before set_bipolar_reference."
        )
    for channel in info["chs"]:
        channel["loc"][3:6] = 0  # a recording's reference carries no current
    channels = read_channels(info, head_mri, conductor, as_sites=True)
    scalp = conductor.head.scalp
    sensors = [channels.sensors[i] for i in np.argsort(channels.picks)]
    sites = np.vstack([sensor.points for sensor in sensors])
    if (on_scalp := np.array([sensor.kind == ELECTRODE for sensor in sensors])).any():
        found = nearest(scalp, sites[on_scalp])
        sites[on_scalp] = scalp.points_at(found.triangles, found.weights)
    labels, names = circuits(conductor, sites), np.array(info["ch_names"])
    if (apart := labels != np.bincount(labels).argmax()).any():
        raise ValueError(
            f"An insulator cuts {list_names(list(names[apart]))} off from the other "
            "channels, so no current can flow between them. Drop these channels, or give "
            "the insulator a conductivity above 0."
        )
    return sites


def check_apart(
    names: Sequence[str], sites: np.ndarray, radii: np.ndarray, cure: str
) -> None:
    """Require that no two electrodes overlap."""
    gaps = cdist(sites, sites)
    if len(pairs := np.argwhere(np.triu(gaps < radii + radii[:, None], 1))):
        a, b = pairs[0]
        raise ValueError(
            f"{names[a]} and {names[b]} are {1e3 * gaps[a, b]:.2f} mm apart, so they "
            f"overlap. {cure}"
        )


def read_currents(currents: Any, names: Sequence[str], argument: str) -> np.ndarray:
    """Turn a dict of amperes into one value for each named channel."""
    validate_type(currents, Mapping, argument, "a dict from channel names to amperes")
    if unknown := [repr(name) for name in currents if name not in names]:
        raise ValueError(
            f"{argument} has {list_names(unknown)}, but the EEG and intracranial "
            f"channels are {list_names(names)}"
        )
    for name, value in currents.items():
        validate_type(value, "numeric", f"{argument}[{name!r}]")
    amperes = np.array([currents.get(name, 0) for name in names], float)
    if not (np.isfinite(amperes).all() and amperes.any()):
        raise ValueError(f"{argument} must be finite and not all 0, got {currents}")
    if abs(amperes.sum()) > 1e-6 * abs(amperes).sum():
        raise ValueError(
            f"{argument} must sum to zero, but sums to {amperes.sum():g} A. Give the "
            "return electrode too, with a negative current."
        )
    return amperes
