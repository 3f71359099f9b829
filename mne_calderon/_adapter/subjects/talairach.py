"""FreeSurfer's ``talairach.xfm``: the map from scanner RAS to MNI305 coordinates."""

from pathlib import Path

import numpy as np

from ..files import decode_text


def read_talairach(path: Path) -> np.ndarray:
    """Return the map, in metres."""
    rest = decode_text(path.read_bytes(), "latin-1").partition("Linear_Transform")[2]
    numbers = rest.partition("=")[2].partition(";")[0].split()
    if len(numbers) != 12:
        raise ValueError(f"{path} holds no linear transform of 3 by 4 numbers")
    rows = np.array(numbers, float).reshape(3, 4) * [1, 1, 1, 1e-3]
    return np.r_[rows, [[0, 0, 0, 1]]]
