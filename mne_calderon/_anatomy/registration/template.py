"""The MNI's average brain and FreeSurfer's average cortex, from nilearn's package."""

from functools import cache
from typing import Any

import nibabel
import numpy as np

from ..._adapter.base.extras import import_extra
from .atlas import Atlas
from .scan import Scan

#: From fsaverage's coordinates to those of the maps, in mm, as FreeSurfer documents it.
MNI305_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0, 0, 0, 1],
    ]
)
CREDIT = (
    "The average brain is the ICBM 2009a nonlinear symmetric template, copyright (C) "
    "1993-2009 Louis Collins, McConnell Brain Imaging Centre, Montreal Neurological "
    "Institute, McGill University (Fonov et al., 2011). The cortex is FreeSurfer's "
    "fsaverage5 (Fischl et al., 1999). Both were read from nilearn's package."
)
_LOADERS = dict(
    grey="load_mni152_gm_template",
    white="load_mni152_wm_template",
    t1="load_mni152_template",
)
_MARGIN = 10


def _datasets() -> Any:
    return import_extra("nilearn.datasets", "mri", "The template of the brain")


def template_map(name: str) -> Scan:
    """Return ``grey``, ``white`` or the stripped ``t1``, from 0 to 1 on voxels of 1 mm."""
    image = getattr(_datasets(), _LOADERS[name])(resolution=1)
    values = np.pad(np.asarray(image.dataobj, np.float32), _MARGIN)
    return Scan(values, image.affine[:3, 3] - _MARGIN, 1.0)


def template_cortex(side: str, name: str) -> list[np.ndarray]:
    """Return the arrays of one of fsaverage5's files, such as ``white`` or ``curv``."""
    # These ship with the package.
    files = _datasets().fetch_surf_fsaverage("fsaverage5")
    image = nibabel.load(files[f"{name}_{dict(lh='left', rh='right')[side]}"])
    return [array.data for array in image.darrays]


@cache
def load_atlas() -> Atlas:
    """Return the ICBM 2009a symmetric template."""
    return Atlas(template_map("grey").halved(), template_map("white").halved())
