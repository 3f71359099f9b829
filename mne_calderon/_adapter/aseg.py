"""Grey and white matter from FreeSurfer's segmentation."""

from typing import Any

import numpy as np
from mne.utils import warn

from .._core.meshing.volume import AIR, Volume
from .images import read_image
from .tissues import relabel

GREY, WHITE = 0, 1
# The numbers of FreeSurferColorLUT.txt, with the parcels of aparc and wmparc.
_CEREBRAL_WHITE = [2, 41, *range(3000, 4200), 5001, 5002]
_CEREBELLUM = [7, 8, 46, 47]
_WHITE = [
    *_CEREBRAL_WHITE,
    7,
    46,
    16,
    77,
    78,
    79,
    85,
    173,
    174,
    175,
    192,
    *range(250, 256),
]
_GREY = [3, *range(8, 14), 17, 18, 19, 20, 25, 26, 27, 28, 29, 80, 81, 82, 172]
_GREY += [42, *range(47, 62), *range(1000, 2300), *range(11100, 12200)]
# Ventricles, plexus and vessels, and what SAMSEG finds around the brain.
_NOT_BRAIN = [0, 4, 5, 14, 15, 24, 30, 31, 43, 44, 62, 63, 72, 165, 257, 258, 259]
_TABLE = (
    dict.fromkeys(_GREY, GREY)
    | dict.fromkeys(_WHITE, WHITE)
    | dict.fromkeys(_NOT_BRAIN, AIR)
)
NO_CEREBELLUM = (
    "{} no cerebellum, so its place is filled with CSF, which distorts the lead field of "
    "sources near it. The subject's mri/aseg.mgz has the whole brain."
)


def read_aseg(aseg: Any, t1: Any) -> Volume:
    """Label grey and white matter, and leave the rest at -1."""
    image = read_image(aseg, "brain", t1)
    cure = "Give a FreeSurfer aseg, or use mesh_segmentation for other labels."
    volume = relabel(image, _TABLE, cure)
    present = np.round(np.unique(image.data).astype(float))
    # Labels up to 10 alone would be some other program's tissues.
    if present.max() <= 10 or not np.isin(_CEREBRAL_WHITE, present).any():
        raise ValueError(
            f"{image.name} lacks FreeSurfer's labels of the cerebrum. {cure}"
        )
    if not np.isin(_CEREBELLUM, present).any():
        warn(NO_CEREBELLUM.format(f"{image.name} has"))
    return volume
