"""Read an ``mne.Info``, and the names and positions of its channels."""

import os
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from ..base.files import existing_file
from ..base.private_mne import validate_type

INTRACRANIAL = dict(seeg=True, dbs=True, ecog=True)
# What some readers leave in loc[3:6] when there is no reference.
_NO_REFERENCE = 1.0, 0.0, 0.0


def read_info(info: Any) -> mne.Info:
    """Accept an Info or the file that holds one."""
    validate_type(info, (mne.Info, "path-like"), "info")
    if isinstance(info, str | os.PathLike):
        return mne.io.read_info(existing_file(info, "info"), verbose=False)
    return info


def has_position(channel: dict[str, Any]) -> bool:
    """Say whether a channel has a position. Readers leave NaN or zeros for none."""
    point = channel["loc"][:3]
    return bool(np.isfinite(point).all() and point.any())


def has_reference(channel: dict[str, Any]) -> bool:
    """Say whether an electric channel has the position of a reference in ``loc[3:6]``."""
    point = channel["loc"][3:6]
    return bool(
        np.isfinite(point).all() and point.any() and tuple(point) != _NO_REFERENCE
    )


def without_channels(info: mne.Info, names: list[str]) -> mne.Info:
    """Return a copy that lacks some channels."""
    picks = [i for i, name in enumerate(info["ch_names"]) if name not in names]
    return mne.pick_info(info, picks, verbose="error")


def names_of(info: mne.Info, **kinds: bool) -> list[str]:
    """List the channels of some kinds, bad ones too."""
    return [info["ch_names"][i] for i in mne.pick_types(info, exclude=[], **kinds)]


def cardinal_points(dig: Any) -> np.ndarray | None:
    """Return the left ear, the nasion and the right ear, if all are there."""
    kind = FIFF.FIFFV_POINT_CARDINAL
    found = {point["ident"]: point["r"] for point in dig or () if point["kind"] == kind}
    points = np.array([found.get(i, [np.nan] * 3) for i in (1, 2, 3)], float)
    return points if np.linalg.norm(np.cross(*np.diff(points, axis=0))) > 0 else None


def dig_points(info: mne.Info, kind: int) -> np.ndarray:
    """Return the digitised points of one kind that have a position."""
    points = np.reshape(
        [p["r"] for p in info.get("dig") or () if p["kind"] == kind], (-1, 3)
    )
    return points[np.isfinite(points).all(axis=1) & points.any(axis=1)].astype(float)


def list_names(names: Sequence[str]) -> str:
    """Name channels in a message, each once."""
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - 10} more" if len(names) > 10 else ""
    return ", ".join(names[:10]) + more


def name_picks(info: mne.Info, picks: np.ndarray) -> str:
    """Name picked channels in a message."""
    return list_names([info["ch_names"][pick] for pick in picks])


def channel_positions(
    info: mne.Info, picks: np.ndarray, head_mri: np.ndarray
) -> np.ndarray:
    """Return electrode positions in MRI coordinates, all of which must be set."""
    positions = np.array([info["chs"][pick]["loc"][:3] for pick in picks]).reshape(
        -1, 3
    )
    missing = ~np.isfinite(positions).all(axis=1) | ~positions.any(axis=1)
    if missing.any():
        raise ValueError(
            f"{missing.sum()} of {len(picks)} electrodes have no position (NaN or 0, 0, 0): "
            f"{name_picks(info, picks[missing])}. Set a montage with set_montage, or drop "
            "these channels; marking them as bad is not enough."
        )
    return apply_trans(head_mri, positions)


def eeg_positions(info: mne.Info, head_mri: np.ndarray) -> np.ndarray:
    """Return those of all EEG channels, bad ones too."""
    picks = mne.pick_types(info, eeg=True, exclude=[])
    if len(picks) == 0:
        raise ValueError("info has no EEG channels")
    return channel_positions(info, picks, head_mri)
