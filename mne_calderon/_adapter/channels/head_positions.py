"""Head positions as device-to-head matrices."""

import os
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..base.files import existing_file
from ..base.transforms import is_rigid

_DEVICE, _HEAD = FIFF.FIFFV_COORD_DEVICE, FIFF.FIFFV_COORD_HEAD
# Time, three terms of a quaternion, a translation, and three measures of the fit.
_N_COLUMNS = 10


def _matrix(position: Any, name: str) -> np.ndarray:
    if isinstance(position, mne.Transform):
        if (position["from"], position["to"]) == (_HEAD, _DEVICE):
            position = mne.transforms.invert_transform(position)
        if (position["from"], position["to"]) != (_DEVICE, _HEAD):
            raise ValueError(
                f"{name} must be a device-to-head transform, like info['dev_head_t'], "
                f"but it is from {position.from_str} to {position.to_str}."
            )
        position = position["trans"]
    if isinstance(position, dict) or np.shape(position) != (4, 4):
        raise TypeError(
            f"{name} must be a transform such as info['dev_head_t'], got "
            f"{type(position).__name__}."
        )
    if not is_rigid(matrix := np.array(position, float)):
        raise ValueError(
            f"{name} must be a rotation and a translation, but it scales, mirrors or "
            "holds NaN. Leave this position out."
        )
    return matrix


def read_head_positions(head_pos: Any) -> tuple[np.ndarray, list[str]]:
    """Return a 4 × 4 matrix for each position, and what to call it in a message."""
    if isinstance(head_pos, str | os.PathLike):
        head_pos = mne.chpi.read_head_pos(existing_file(head_pos, "head_pos"))
    if isinstance(head_pos, dict) or not np.iterable(head_pos):
        raise TypeError(
            "head_pos must be a list of device-to-head transforms, or what "
            f"mne.chpi.read_head_pos returns or reads, got {type(head_pos).__name__}."
        )
    positions = list(head_pos)
    if not positions:
        raise ValueError("head_pos is empty. Give at least one head position.")
    names = [f"head_pos[{i}]" for i in range(len(positions))]
    if all(np.shape(position) == (_N_COLUMNS,) for position in positions):
        shifts, turns, times = mne.chpi.head_pos_to_trans_rot_t(np.array(positions))
        matrices = np.tile(np.eye(4), (len(times), 1, 1))
        matrices[:, :3, :3], matrices[:, :3, 3] = turns, shifts
        positions = list(matrices)
        names = [f"{name} ({time:.3f} s)" for name, time in zip(names, times)]
    return np.array(list(map(_matrix, positions, names))), names
