"""The MNI's average brain and FreeSurfer's average cortex, from nilearn's package."""

from functools import cache
from pathlib import Path

import nibabel
import numpy as np

from ..._adapter.base.extras import locate_extra
from ..._core.runtime.threads import run_tasks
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
_FILES = {
    name: f"mni_icbm152_{short}_tal_nlin_sym_09a_converted.nii.gz"
    for name, short in dict(grey="gm", white="wm", t1="t1").items()
}
_MARGIN = 10
#: The level in a map that stands for a probability of one, or for the brightest voxel.
FULL = 255


def template_folder() -> Path:
    """Find nilearn's files. Importing it would take longer than reading them."""
    return (
        locate_extra("nilearn", "mri", "The template of the brain")
        / "datasets"
        / "data"
    )


@cache
def template_map(name: str) -> Scan:
    """Return ``grey``, ``white`` or the stripped ``t1``, as bytes on voxels of 1 mm."""
    image = nibabel.load(template_folder() / _FILES[name])
    values = np.pad(np.asarray(image.dataobj, np.uint8), _MARGIN)
    return Scan(values, image.affine[:3, 3] - _MARGIN, 1.0)


@cache
def template_cortex(side: str, name: str) -> list[np.ndarray]:
    """Return the arrays of one of fsaverage5's files, such as ``white`` or ``curv``."""
    file = f"{name}_{dict(lh='left', rh='right')[side]}.gii.gz"
    image = nibabel.load(template_folder() / "fsaverage5" / file)
    return [array.data for array in image.darrays]


@cache
def load_atlas() -> Atlas:
    """Return the ICBM 2009a symmetric template."""
    maps = run_tasks(lambda name: template_map(name).halved(), ("grey", "white"))
    return Atlas(*(scan.holding(scan.values / FULL) for scan in maps))
