"""FreeSurfer's ``talairach.xfm``: the map from scanner RAS to MNI305 coordinates."""

from pathlib import Path

import numpy as np

from ..._adapter.base.files import decode_text


def read_talairach(path: Path) -> np.ndarray:
    """Return the map, in metres."""
    rest = decode_text(path.read_bytes(), "latin-1").partition("Linear_Transform")[2]
    numbers = rest.partition("=")[2].partition(";")[0].split()
    if len(numbers) != 12:
        raise ValueError(f"{path} holds no linear transform of 3 by 4 numbers")
    rows = np.array(numbers, float).reshape(3, 4) * [1, 1, 1, 1e-3]
    return np.r_[rows, [[0, 0, 0, 1]]]


def write_talairach(path: Path, affine: np.ndarray) -> None:
    """Write a map that is in metres."""
    rows = "\n".join(
        " ".join(f"{x:.6f}" for x in row) for row in affine[:3] * [1, 1, 1, 1e3]
    )
    head = "MNI Transform File\n% mne-calderon\n\nTransform_Type = Linear;\n"
    path.write_text(f"{head}Linear_Transform =\n{rows};\n", newline="\n")
