"""The transform between head and MRI coordinates."""

from typing import Any

import mne
import numpy as np

from .private_mne import get_trans


def read_trans(trans: Any) -> tuple[mne.Transform, np.ndarray, str]:
    """Return MRI to head as MNE stores it, its inverse as a matrix, and its source."""
    mri_head_t, source = get_trans(trans)
    matrix = mri_head_t["trans"]
    turn = matrix[:3, :3]
    if not np.isfinite(matrix).all() or not np.allclose(
        turn @ turn.T, np.eye(3), atol=0.01
    ):
        raise ValueError(
            "trans must be a rotation and a translation, but it scales, shears or holds "
            "NaN. To fit a template to a head, scale the surfaces (mne.scale_mri)."
        )
    return mri_head_t.copy(), np.linalg.inv(matrix), str(source)
