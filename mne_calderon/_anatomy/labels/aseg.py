"""Grey and white matter, from FreeSurfer's segmentation or from surfaces."""

from typing import Any

import numpy as np
from mne.utils import warn

from ..._adapter.base.private_mne import validate_type
from ..._adapter.model.mesh_files import load_surface
from ..._adapter.model.surfaces import check_mesh
from ..._core.geometry import topology
from ..._core.geometry.frame import Frame
from ..._core.geometry.head import AIR
from ..._core.geometry.mesh import Mesh
from ..folders.fiducials import identified
from ..folders.folder import folder_of
from ..images.frames import SCANNER_FRAME, completed
from ..images.raster import grid_around, rasterize
from ..images.reading import Image, affine_in, open_image, read_image
from ..images.volume import Volume
from ..images.voxels import distinct_values
from ..segmentation.brain import IN_GREY, IN_WHITE
from .tissues import Tissues, relabel

# The numbers of FreeSurferColorLUT.txt, with the parcels of aparc and wmparc.
_CEREBRAL_WHITE = [2, 41, *range(3000, 4300), 5001, 5002]
_CEREBRAL_WHITE += [*range(13100, 13176), *range(14100, 14176)]
_CEREBELLUM = [7, 8, 46, 47]
_WHITE = [*_CEREBRAL_WHITE, 7, 46, 16, 77, 78, 79, 85, 173, 174, 175, 192]
_WHITE += [*range(250, 256), 99]  # the callosum, and SAMSEG's lesions of white matter
_GREY = [3, *range(8, 14), 17, 18, 19, 20, 25, 26, 27, 28, 29, 80, 81, 82, 172]
_GREY += [42, *range(47, 62), *range(1000, 2300), *range(11100, 12200)]
# Ventricles, plexus and vessels, and what SAMSEG finds around the brain.
_NOT_BRAIN = [0, 4, 5, 14, 15, 24, 30, 31, 43, 44, 62, 63, 72, 165, 257, 258, 259]
_TABLE = (
    dict.fromkeys(_GREY, IN_GREY)
    | dict.fromkeys(_WHITE, IN_WHITE)
    | dict.fromkeys(_NOT_BRAIN, AIR)
)
_NO_CEREBELLUM = (
    "{} no cerebellum, so other tissue takes its place, which distorts the lead field of "
    "sources near it. The subject's mri/aseg.mgz has the whole brain."
)
# Labels up to this alone are some other program's tissues, since FreeSurfer's right
# hemisphere begins at 41.
_MOST_TISSUES = 10
# A cerebrum alone is about 0.68 as high as it is long and wide, and a whole brain 0.8, by
# the standard deviations of their voxels. The limit lies between the two.
_FLAT = 0.73
# Surfaces are sampled on this many voxels along the skull: about 1 mm in an adult.
_VOXELS_ALONG = 180


def _is_flat(volume: Volume) -> bool:
    points = volume.places(2 * np.argwhere(volume.labels[::2, ::2, ::2] != AIR))
    least, *others = np.sqrt(np.linalg.eigvalsh(np.cov(points.T)))
    return bool(least < _FLAT * np.sqrt(np.prod(others)))


def is_aseg(image: Image) -> bool:
    """Tell FreeSurfer's labels from a mask, or from the few tissues of another program."""
    values = distinct_values(image.data)
    return bool(values.max() > _MOST_TISSUES and len(values) > 2)


def read_aseg(image: Image) -> Volume:
    """Return grey and white matter, and -1 for all else."""
    cure = "Give a FreeSurfer aseg, or use mesh_segmentation for other labels."
    present = distinct_values(image.data)
    volume = relabel(image, present, _TABLE, cure)
    present = np.round(present.astype(float))
    if present.max() <= _MOST_TISSUES or not np.isin(_CEREBRAL_WHITE, present).any():
        raise ValueError(
            f"{image.name} lacks FreeSurfer's labels of the cerebrum. {cure}"
        )
    # Some programs give the cerebellum the labels of the cerebrum.
    if not np.isin(_CEREBELLUM, present).any() and _is_flat(volume):
        warn(_NO_CEREBELLUM.format(f"{image.name} has"))
    return volume


def _fill(volume: Volume, surfaces: Any, argument: str, tissue: int) -> None:
    for i, surface in enumerate(surfaces):
        label = f"{argument}[{i}]"
        surf, cure = load_surface(surface, label, "mm")
        mesh = topology.weld(check_mesh(surf, label, cure and "Files must be in mm."))
        if (topology.edge_counts(mesh) % 2).any():
            raise ValueError(f"{label} is not closed. Repair it with repair_surfaces.")
        inside = rasterize(topology.orient(mesh), volume.affine, volume.labels.shape)
        volume.labels[inside] = tissue


def _read_surfaces(pial: Any, white: Any, skull: Mesh) -> Volume:
    if not pial or white is True:
        raise ValueError(
            "brain must list one or more surfaces, and white be False or list the white "
            "surfaces, such as lh.white and rh.white"
        )
    spacing = np.ptp(skull.vertices, axis=0).max() / _VOXELS_ALONG
    volume = grid_around(skull, spacing)
    _fill(volume, pial, "brain", IN_GREY)
    _fill(volume, white or (), "white", IN_WHITE)
    if len(pial) == 2:
        warn(_NO_CEREBELLUM.format("The surfaces of the two hemispheres have"))
    return volume


def read_brain(brain: Any, white: Any, t1: Any, skull: Mesh, frame: Frame) -> Tissues:
    """Return a volume in the frame of a skull, which is -1 outside the brain."""
    if isinstance(brain, list | tuple):
        validate_type(white, (bool, list, tuple), "white")
        volume = _read_surfaces(brain, white, skull)
    else:
        validate_type(white, bool, "With an aseg, white")
        header = open_image(brain, "brain")
        labels = read_aseg(read_image(header, SCANNER_FRAME)).labels
        frame = completed(frame, header, t1)
        if frame.subject is None and frame.fiducials is None:
            frame = identified(frame, folder_of(brain if t1 is None else t1))
        volume = Volume(labels, affine_in(frame, header))
    if white:
        return Tissues(volume, ["grey", "white"], frame)
    whole = volume._replace(labels=np.minimum(volume.labels, IN_GREY))
    return Tissues(whole, ["brain"], frame)
