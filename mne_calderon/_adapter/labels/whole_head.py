"""Label a whole head from its T1 and aseg, and say what the image could not tell."""

from itertools import product
from typing import NamedTuple

import numpy as np
from mne.utils import logger, warn
from scipy import ndimage

from ..._core.geometry.frame import Frame
from ..._core.geometry.head import AIR
from ..._core.images.contrast import Contrast, flattened, measure_contrast
from ..._core.images.raster import rasterize
from ..._core.images.volume import Volume
from ..._core.images.voxels import resampled
from ..._core.labels import scalp
from ..._core.labels.envelope import Envelope, without_dura
from ..._core.labels.layers import nested_labels
from ..._core.labels.skull import (
    THINNEST_BONE,
    THINNEST_SCALP,
    Skull,
    find_cavities,
    find_skull,
    usual_skull,
)
from ..images.reading import Header, read_image
from ..subjects.folder import Scalp, subject_scalp, template_scalp
from ..subjects.inputs import SubjectFiles
from .aseg import IN_GREY, IN_WHITE, read_aseg
from .checks import place_of
from .tissues import Tissues

# The room that a head takes around its brain, with its nose and neck, in metres.
_BEHIND, _AHEAD = (0.038, 0.038, 1e-3 * scalp.FLOOR), (0.038, 0.055, 0.035)
_FINEST, _COARSEST = 1e-3, 3e-3
# In register, tissue explains half or more of a brain's variance, and else under a fifth.
_LEAST_FIT = 0.25
# An image with no scalp over this share of the vault has no skull.
_STRIPPED = 0.7
# Usual thicknesses over more than this share of the vault draw a warning.
_MUCH_GUESSED = 0.2
_SIDES = ("left", "right"), ("back", "front"), ("bottom", "top")


class Labelled(NamedTuple):
    """A head's tissues, and a sentence on where its scalp and skull come from."""

    tissues: Tissues
    origin: str


class _Layers(NamedTuple):
    head: np.ndarray
    skull: Skull
    origin: str


def tissue_names(white: bool) -> list[str]:
    """Name the labels."""
    return ["scalp", "skull", "csf", *(["grey", "white"] if white else ["brain"])]


def _on_own_grid(brain: Volume) -> Volume:
    """Resample onto cubes along the frame's axes. FreeSurfer's voxels stay as they are."""
    box = ndimage.find_objects((brain.labels != AIR).view(np.uint8))[0]
    ends = [(part.start, part.stop - 1) for part in box]
    corners = brain.places(np.array(list(product(*ends))))
    voxel = float(np.clip(round(brain.voxel, 3), _FINEST, _COARSEST))
    low = np.round((corners.min(axis=0) - _BEHIND) / voxel)
    shape = np.round((corners.max(axis=0) + _AHEAD) / voxel - low).astype(int)
    affine = np.diag([voxel, voxel, voxel, 1.0])
    affine[:3, 3] = voxel * low
    to_given = np.linalg.inv(brain.affine) @ affine
    return Volume(resampled(brain.labels, to_given, tuple(shape), 0, AIR), affine)


def _check_contrast(contrast: Contrast, t1: str, aseg: str) -> None:
    if contrast.shift.any() or contrast.fit < _LEAST_FIT:
        how = f"its tissues explain only {100 * contrast.fit:.0f} % of the brain's contrast"
        if contrast.fit >= _LEAST_FIT:
            how = f"it fits better when moved by {place_of(contrast.shift / 1e3)}"
        raise ValueError(
            f"{aseg} is not in register with {t1}: {how}. Give the T1 that the aseg was "
            "made from."
        )
    if contrast.csf > 1 or (np.isnan(contrast.csf) and contrast.grey > 1):
        raise ValueError(
            f"{t1} is not a T1: its CSF or grey matter is brighter than its white matter, "
            "as in a T2. Give the T1-weighted image."
        )


def _report_guesses(skull: Skull, envelope: Envelope, grid: Volume) -> str:
    blind = envelope.vault & ~skull.seen
    share = blind.sum() / envelope.vault.sum()
    if share < 0.005:
        return ""
    worst = envelope.smoothed(1.0 * blind, 6).argmax()
    way = envelope.normals[worst]
    axis = abs(way).argmax()
    text = (
        f"The image does not show the skull over {100 * share:.0f} % of the vault, most of "
        f"all at the {_SIDES[axis][int(way[axis] > 0)]}, around "
        f"{place_of(grid.places(envelope.points[worst] / envelope.voxel))}. Usual "
        "thicknesses stand in there."
    )
    if share > _MUCH_GUESSED:
        warn(f"{text} Look at the outlines; the cause is often a tight field of view.")
    else:
        logger.info(text)
    return f" {text}"


def _from_image(
    t1: Header, aseg: Header, frame: Frame, brain: Volume, envelope: Envelope
) -> _Layers | None:
    """Return None if the image has no skull."""
    data, affine, _ = read_image(t1, frame)
    image = resampled(
        data, np.linalg.inv(affine) @ brain.affine, brain.labels.shape, 1, 0
    )
    image = flattened(image, brain.labels == IN_WHITE)
    masks = [
        envelope.mask & (brain.labels == kind) for kind in (AIR, IN_GREY, IN_WHITE)
    ]
    contrast = measure_contrast(image, masks, envelope.voxel)
    _check_contrast(contrast, t1.name, aseg.name)
    head = scalp.outline(image, envelope)
    skin = scalp.skin_heights(head, envelope)
    if np.mean(skin[envelope.vault] < THINNEST_BONE + THINNEST_SCALP) > _STRIPPED:
        return None
    head = scalp.without_pads(head, envelope, skin)
    skull = find_skull(
        image, envelope, scalp.skin_heights(head, envelope), contrast.csf
    )
    skull = skull._replace(cavities=find_cavities(image, envelope, head, contrast.csf))
    origin = "The scalp and the skull were read from the T1-weighted image."
    return _Layers(head, skull, origin + _report_guesses(skull, envelope, brain))


def _from_scalp(given: Scalp, brain: Volume, envelope: Envelope) -> _Layers:
    head = rasterize(given.mesh, brain.affine, brain.labels.shape)
    skin = scalp.skin_heights(head, envelope)
    if not THINNEST_BONE < np.median(skin[envelope.vault]) < 30:
        raise ValueError(
            f"{given.name} does not lie around the brain of the aseg. Check that both are "
            "of one subject."
        )
    origin = (
        "The scalp was a given surface, and the skull took its usual share of the room "
        "between the scalp and the brain."
    )
    return _Layers(head, usual_skull(envelope, skin), origin)


def _stand_in_scalp(files: SubjectFiles) -> Scalp:
    if files.template_scale is not None:
        logger.info("The template's skull has usual thicknesses, under MNE's scalp")
        return template_scalp(files.template_scale)
    lack = f"{files.t1.name} shows no skull or scalp" if files.t1 else "There is no T1"
    if files.folder is None or (found := subject_scalp(files.folder)) is None:
        raise ValueError(
            f"{lack}, and there is no scalp surface in a subject's bem or surf folder. Give "
            "the T1 of the whole head, from before the skull was stripped."
        )
    warn(
        f"{lack}, so the scalp is {found.name}, and the skull has usual thicknesses over the "
        "whole vault. That can move sources by several mm. The T1 of the whole head does "
        "better."
    )
    return found


def label_subject(files: SubjectFiles, white: bool) -> Labelled:
    """Label scalp, skull, CSF and brain."""
    t1, aseg, frame = files[:3]
    brain = _on_own_grid(read_aseg(aseg, frame))
    voxel = round(1e3 * brain.voxel)
    cortex = without_dura(brain.labels != AIR, brain.labels == IN_WHITE, voxel)
    envelope = Envelope(cortex, voxel)
    layers = t1 and _from_image(t1, aseg, frame, brain, envelope)
    layers = layers or _from_scalp(_stand_in_scalp(files), brain, envelope)
    if added := scalp.add_neck(layers.head, envelope):
        logger.info(
            f"The head is cut off below the brain, so {added:.0f} mm of neck is added"
        )
    tissues = brain.labels if white else np.minimum(brain.labels, IN_GREY)
    labels = nested_labels(tissues, envelope, layers.skull, layers.head)
    volume = Volume(labels, brain.affine)
    return Labelled(Tissues(volume, tissue_names(white), frame), layers.origin)
