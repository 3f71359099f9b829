"""Label a whole head from its T1 and aseg, and say what the image could not tell."""

from typing import NamedTuple

import numpy as np
from mne.utils import logger, warn

from ..._adapter.model.growth import cover_at
from ..._core.geometry.head import AIR
from ..folders.folder import Scalp, subject_scalp
from ..folders.inputs import SubjectFiles
from ..folders.subject import BRAIN_FROM_T1
from ..images.contrast import Contrast
from ..images.raster import rasterize
from ..images.reading import Image, read_image
from ..images.volume import Volume
from ..images.voxels import largest_piece
from ..segmentation.brain import IN_GREY, IN_WHITE
from ..segmentation.cuts import add_neck
from ..segmentation.envelope import Envelope, without_dura, without_sulci
from ..segmentation.head import Tracing
from ..segmentation.hollows import find_hollows
from ..segmentation.layers import beyond_skull, nested_labels
from ..segmentation.scalp import skin_heights
from ..segmentation.skull import THINNEST_BONE, Skull, find_sinuses, smooth_skull
from .aseg import is_aseg, read_aseg
from .checks import place_of
from .findings import STRAY_ML, describe_childlike, report_findings
from .from_t1 import brain_within, find_brain, read_t1
from .lesion import lesion_voxels, with_lesion
from .tissues import Tissues
from .tracing import Corrected, corrected_t1, on_head_grid, trace_t1, voxel_mm

# In register, tissue explains half or more of a brain's variance, and else under a fifth.
_LEAST_FIT = 0.25


class Labelled(NamedTuple):
    """A head's tissues, and a sentence on where its scalp and skull come from."""

    tissues: Tissues
    origin: str
    #: A sentence on why the head looks like a child's, if it does.
    childlike: str = ""

    def with_lesion(self, lesion: Image) -> "Labelled":
        """Add a lesion."""
        origin = f"{self.origin} A lesion was added from a given mask."
        return self._replace(tissues=with_lesion(self.tissues, lesion), origin=origin)


class _Traced(NamedTuple):
    """A tracing, its image, the brain's voxels beyond the skull, and the hollows' volume."""

    tracing: Tracing
    corrected: Corrected
    outside: np.ndarray
    hollow_ml: float


class _Layers(NamedTuple):
    """The brain's labels within the skull, and what lies around them."""

    brain: np.ndarray
    envelope: Envelope
    skull: Skull
    head: np.ndarray
    sinuses: np.ndarray | None
    origin: str
    childlike: str = ""


def tissue_names(white: bool) -> list[str]:
    """Name the labels."""
    return ["scalp", "skull", "csf", *(["grey", "white"] if white else ["brain"])]


def _check_contrast(contrast: Contrast, t1: str, aseg: str) -> None:
    if contrast.shift_mm.any() or contrast.fit < _LEAST_FIT:
        how = f"its tissues explain only {100 * contrast.fit:.0f} % of the brain's contrast"
        if contrast.fit >= _LEAST_FIT:
            how = f"it fits better when moved by {place_of(contrast.shift_mm / 1e3)}"
        raise ValueError(
            f"{aseg} is not in register with {t1}: {how}. Give the T1 that the aseg was "
            "made from."
        )
    if contrast.csf > 1 or (np.isnan(contrast.csf) and contrast.grey > 1):
        raise ValueError(
            f"{t1} is not a T1: its CSF or grey matter is brighter than its white matter, "
            "as in a T2. Give the T1-weighted image."
        )


def _outline(brain: Volume, lesion: np.ndarray) -> np.ndarray:
    """Mark the brain with its sulci and any lesion, but without dura."""
    tissue, voxel = (brain.labels != AIR) & ~lesion, voxel_mm(brain)
    cortex = without_dura(tissue, brain.labels == IN_WHITE, voxel)
    return without_sulci(cortex | lesion, voxel)


def _trace(t1: Image, aseg: str, brain: Volume, lesion: np.ndarray) -> _Traced | None:
    """Return None if the image has no skull."""
    voxel, outline = voxel_mm(brain), _outline(brain, lesion)
    image, contrast = corrected = corrected_t1(t1, brain, outline)
    _check_contrast(contrast, t1.name, aseg)
    # A dark or bright lesion would pass for bone or marrow.
    image[lesion] = contrast.grey
    hollows = find_hollows(outline, voxel, image, (contrast.csf + contrast.grey) / 2)
    if n_hollow := np.count_nonzero(hollows):
        outline = without_sulci(outline | hollows, voxel)
    if (tracing := trace_t1(t1, corrected, brain, outline)) is None:
        return None
    outside = beyond_skull(tracing.envelope, tracing.skull) & (brain.labels != AIR)
    return _Traced(tracing, corrected, outside, voxel**3 * n_hollow / 1e3)


def _from_image(
    t1: Image, aseg: str, brain: Volume, lesion: np.ndarray, is_rough: bool
) -> _Layers | None:
    """Trace the head. If a rough brain held marrow, do so again around what is left."""
    traced = _trace(t1, aseg, brain, lesion)
    least = 1e3 * STRAY_ML / voxel_mm(brain) ** 3
    if traced and is_rough and np.count_nonzero(traced.outside) >= least:
        kept = largest_piece((brain.labels != AIR) & ~traced.outside) | lesion
        brain = brain._replace(labels=np.where(kept, brain.labels, np.int8(AIR)))
        traced = _trace(t1, aseg, brain, lesion)
    if traced is None:
        return None
    tracing, (image, contrast), outside, hollow_ml = traced
    if hollow_ml:
        logger.info(
            f"Found {hollow_ml:.0f} ml of fluid-filled cavities beside the brain, which "
            "are labelled as CSF."
        )
    envelope, skull = tracing.envelope, tracing.skull
    # Not in the continued head, since what was cut off is as dark as a sinus.
    sinuses = find_sinuses(image, envelope, tracing.shown, contrast.csf)
    childlike = describe_childlike(tracing)
    origin = "The scalp and the skull were segmented in the T1-weighted image."
    origin += report_findings(tracing, image, outside, brain, childlike)
    within, head = np.where(outside, np.int8(AIR), brain.labels), tracing.skin.head
    return _Layers(within, envelope, skull, head, sinuses, origin, childlike)


def _from_scalp(files: SubjectFiles, brain: Volume, outline: np.ndarray) -> _Layers:
    given, envelope = _stand_in_scalp(files), Envelope(outline, voxel_mm(brain))
    head = rasterize(given.mesh, brain.affine, brain.labels.shape)
    skin = skin_heights(head, envelope)
    if not THINNEST_BONE < np.median(skin[envelope.vault]) < 30:
        raise ValueError(
            f"{given.name} does not lie around the brain of the aseg. Check that both are "
            "of one subject."
        )
    origin = (
        "The scalp was a given surface, and the skull was placed between it and the "
        "brain using default thickness ratios."
    )
    age = files.template.age if files.template else files.frame.age
    skull = smooth_skull(envelope, skin, cover_at(age))
    return _Layers(brain.labels, envelope, skull, head, None, origin)


def _stand_in_scalp(files: SubjectFiles) -> Scalp:
    if files.template is not None:
        logger.info(
            "The template's scalp is that of MNE's fsaverage, and its skull is placed "
            "using default thickness ratios."
        )
        return files.template.scalp()
    lack = f"{files.t1.name} shows no skull or scalp" if files.t1 else "There is no T1"
    if files.subject is None or (found := subject_scalp(files.subject.folder)) is None:
        raise ValueError(
            f"{lack}, and there is no scalp surface in a subject's bem or surf folder. Give "
            "the T1 of the whole head, from before the skull was stripped."
        )
    warn(
        f"{lack}, so the scalp is {found.name}, and the whole skull is placed using "
        "default thickness ratios. That can shift source estimates by several mm. Give "
        "the T1 of the whole head if you have it."
    )
    return found


def _brain_of(files: SubjectFiles, t1: Image | None) -> tuple[Volume, str]:
    """Return grey and white matter, and a sentence unless they are of a given aseg."""
    if files.aseg is None:
        assert t1 is not None
        return find_brain(t1, files.lesion)[0], f"{BRAIN_FROM_T1} "
    labels = read_image(files.aseg, files.frame)
    if files.template is not None:
        how = ", scaled to this head" if files.template.is_scaled else ""
        return read_aseg(labels), f"The anatomy was the fsaverage template{how}. "
    if t1 is None or is_aseg(labels):
        return read_aseg(labels), files.subject.brain_origin if files.subject else ""
    brain = brain_within(t1, labels, files.lesion)
    return brain, "The brain came from a given mask or tissue labels. "


def label_subject(files: SubjectFiles, white: bool, is_rough: bool = False) -> Labelled:
    """Label scalp, skull, CSF and brain. An aseg ``is_rough`` if it is from ``find_brain``."""
    t1 = files.t1 and read_t1(files.t1, files.frame)
    brain, of_brain = _brain_of(files, t1)
    brain = on_head_grid(brain)
    lesion = np.zeros(brain.labels.shape, bool)
    if files.lesion is not None:
        lesion = lesion_voxels(files.lesion, brain)
        # As grey matter it lies under the skull, and is not taken for the level of CSF.
        brain.labels[lesion] = IN_GREY
    name = files.aseg.name if files.aseg else "The brain"
    layers = t1 and _from_image(t1, name, brain, lesion, is_rough or not files.aseg)
    layers = layers or _from_scalp(files, brain, _outline(brain, lesion))
    tissues, envelope, skull, head, sinuses, origin, childlike = layers
    if added := add_neck(head, envelope):
        logger.info(
            f"The image ends just below the brain, so {added:.0f} mm of neck is added."
        )
    if not white:
        tissues = np.minimum(tissues, IN_GREY)
    labels = nested_labels(tissues, envelope, skull, head, sinuses)
    volume = Volume(labels, brain.affine)
    labelled = Labelled(
        Tissues(volume, tissue_names(white), files.frame), of_brain + origin, childlike
    )
    return labelled if files.lesion is None else labelled.with_lesion(files.lesion)
