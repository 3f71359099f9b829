"""The transform between head and MRI coordinates."""

from typing import Any

import mne
import numpy as np

from .private_mne import get_trans


def is_rigid(matrix: np.ndarray) -> bool:
    """Tell whether a 4 × 4 matrix is a rotation and a translation."""
    turn = matrix[:3, :3]
    return bool(
        np.isfinite(matrix).all()
        and np.allclose(turn @ turn.T, np.eye(3), atol=0.01)
        and np.linalg.det(turn) > 0
    )


def read_trans(trans: Any) -> tuple[mne.Transform, np.ndarray, str]:
    """Return MRI to head as MNE stores it, its inverse as a matrix, and its source."""
    mri_head_t, source = get_trans(trans)
    if not is_rigid(matrix := mri_head_t["trans"]):
        raise ValueError(
            "trans must be a rotation and a translation, but it scales, mirrors or holds "
            "NaN. To fit a template to a person, scale its surfaces with mne.scale_mri."
        )
    return mri_head_t.copy(), np.linalg.inv(matrix), str(source)
