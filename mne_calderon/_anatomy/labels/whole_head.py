"""Label a whole head from its T1 and aseg, and say what the image could not tell."""

from typing import NamedTuple

import numpy as np
from mne.utils import logger, warn
from scipy.spatial import ConvexHull

from ..._core.geometry.head import AIR
from ..folders.folder import Scalp, subject_scalp, template_scalp
from ..folders.inputs import SubjectFiles
from ..folders.subject import BRAIN_FROM_T1
from ..images.contrast import Contrast, bias_corrected, measure_contrast
from ..images.raster import rasterize
from ..images.reading import Image, read_image
from ..images.volume import Volume, on_cubes
from ..images.voxels import resampled
from ..segmentation import scalp
from ..segmentation.brain import IN_GREY, IN_WHITE
from ..segmentation.envelope import Envelope, without_dura, without_sulci
from ..segmentation.hollows import find_hollows
from ..segmentation.layers import nested_labels
from ..segmentation.skull import (
    THINNEST_BONE,
    THINNEST_SCALP,
    Skull,
    find_cavities,
    trace_skull,
    usual_skull,
)
from .aseg import is_aseg, read_aseg
from .checks import place_of
from .from_t1 import beyond_view, brain_within, find_brain, read_t1
from .lesion import lesion_voxels, with_lesion
from .tissues import Tissues

# The room that a head takes around its brain, with its nose and neck, in metres.
_BEHIND, _AHEAD = (0.038, 0.038, 1e-3 * scalp.FLOOR), (0.038, 0.055, 0.035)
# In register, tissue explains half or more of a brain's variance, and else under a fifth.
_LEAST_FIT = 0.25
# An image with no scalp over this share of the vault has no skull.
_STRIPPED = 0.7
# Usual thicknesses over more than this share of the vault draw a warning.
_MUCH_GUESSED = 0.2
# So does a head that is cut off over this share, which is about the room of one electrode.
_MUCH_CUT = 0.02
# In mm. Under 3 % of grown women have a smaller head.
# Adults have 11 mm or more from the brain to the skin.
_ADULT_GIRTH, _ADULT_COVER = 520, 10
_SIDES = ("left", "right"), ("back", "front"), ("bottom", "top")


class Labelled(NamedTuple):
    """A head's tissues, and a sentence on where its scalp and skull come from."""

    tissues: Tissues
    origin: str

    def with_lesion(self, lesion: Image) -> "Labelled":
        """Add a lesion."""
        origin = f"{self.origin} A lesion was added from a given mask."
        return Labelled(with_lesion(self.tissues, lesion), origin)


class _Layers(NamedTuple):
    envelope: Envelope
    head: np.ndarray
    skull: Skull
    origin: str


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


def _where(rays: np.ndarray, envelope: Envelope, grid: Volume) -> tuple[str, str]:
    """Name the side of the head that has the most of some rays, and their place."""
    worst = envelope.smoothed(1.0 * rays, 6).argmax()
    way = envelope.normals[worst]
    axis = abs(way).argmax()
    place = place_of(grid.places(envelope.points[worst] / envelope.voxel))
    return _SIDES[axis][int(way[axis] > 0)], place


def _report_guesses(blind: np.ndarray, envelope: Envelope, grid: Volume) -> str:
    share = blind.sum() / envelope.vault.sum()
    if share < 0.005:
        return ""
    side, place = _where(blind, envelope, grid)
    text = (
        f"The image does not show the skull over {100 * share:.0f} % of the cranial "
        f"vault, most of all at the {side}, around {place}. Default thickness ratios of "
        "scalp, skull and CSF are used there."
    )
    if share > _MUCH_GUESSED:
        warn(
            f"{text} The cause is often blur or low contrast. Check the surfaces against "
            "the MRI with mne_calderon.viz.plot_surfaces."
        )
    else:
        logger.info(text)
    return f" {text}"


def _report_cut(
    cut: np.ndarray, lost: np.ndarray, envelope: Envelope, grid: Volume
) -> str:
    side, place = _where(cut, envelope, grid)
    share, cause = cut.sum() / envelope.vault.sum(), "by the field of view"
    text = (
        f"The image is cut off at the {side} of the head, around {place}, "
        f"{f'by defacing or {cause}' if side == 'front' else cause}. Up to "
        f"{lost[cut].max():.0f} mm of scalp and skull are missing over {100 * share:.0f} "
        "% of the cranial vault, and were extrapolated from their surroundings."
    )
    if share > _MUCH_CUT:
        warn(
            f"{text} The lead field of electrodes there is less accurate; use an image "
            "of the whole head if you have one."
        )
    else:
        logger.info(text)
    return f" {text}"


def _note_of_a_child(envelope: Envelope, skin: np.ndarray) -> str:
    """Measure the head's circumference, as with a tape, and its cover."""
    ring = abs(envelope.normals[:, 2]) < 0.5
    points = envelope.points[ring] - envelope.points.mean(axis=0)
    flat = points @ np.linalg.svd(points, full_matrices=False)[2][:2].T
    cover = np.median(skin[envelope.vault])
    girth = ConvexHull(flat).area + 2 * np.pi * cover
    if girth > _ADULT_GIRTH and cover > _ADULT_COVER:
        return ""
    text = (
        f"The head looks like a child's: its circumference is about {girth / 10:.0f} cm, "
        f"with {cover:.0f} mm from brain to skin. The default conductivities are those "
        "of adults and may not suit it, since a child's skull conducts better."
    )
    logger.info(text)
    return f" {text}"


def _from_image(
    t1: Image, aseg: str, brain: Volume, outline: np.ndarray
) -> _Layers | None:
    """Return None if the image has no skull."""
    voxel, shape = round(1e3 * brain.voxel), brain.labels.shape
    image = resampled(t1.data, np.linalg.inv(t1.affine) @ brain.affine, shape, 1, 0)
    image = bias_corrected(image, brain.labels == IN_WHITE)
    masks = [outline & (brain.labels == kind) for kind in (AIR, IN_GREY, IN_WHITE)]
    contrast = measure_contrast(image, masks, voxel)
    _check_contrast(contrast, t1.name, aseg)
    hollows = find_hollows(outline, voxel, image, (contrast.csf + contrast.grey) / 2)
    if hollows.any():
        outline = without_sulci(outline | hollows, voxel)
        logger.info(
            f"Found {voxel**3 * hollows.sum() / 1e3:.0f} ml of fluid-filled cavities "
            "beside the brain, which are labelled as CSF."
        )
    envelope = Envelope(outline, voxel)
    head = scalp.outline(image, envelope)
    skin = scalp.skin_heights(head, envelope)
    if np.mean(skin[envelope.vault] < THINNEST_BONE + THINNEST_SCALP) > _STRIPPED:
        return None
    head = scalp.without_pads(head, envelope, skin)
    skin = scalp.skin_heights(head, envelope)
    origin = "The scalp and the skull were segmented in the T1-weighted image."
    ends = brain.places((envelope.points + skin[:, None] * envelope.normals) / voxel)
    cut, expected = scalp.missing_skin(envelope, skin, beyond_view(t1, ends))
    # Before the head is continued, since what was cut off is as dark as a sinus.
    cavities = find_cavities(image, envelope, head, contrast.csf)
    if cut.any():
        origin += _report_cut(cut, expected - skin, envelope, brain)
        near = envelope.smoothed(1.0 * cut) > 0.1
        head |= envelope.under(
            np.where(near, expected, np.minimum(skin - 2, expected))
        )[0]
        skin = np.where(cut, expected, skin)
    skull = trace_skull(image, envelope, skin, contrast.csf, cut)
    skull = skull._replace(cavities=cavities)
    origin += _report_guesses(envelope.vault & ~skull.seen & ~cut, envelope, brain)
    return _Layers(envelope, head, skull, origin + _note_of_a_child(envelope, skin))


def _from_scalp(given: Scalp, brain: Volume, outline: np.ndarray) -> _Layers:
    envelope = Envelope(outline, round(1e3 * brain.voxel))
    head = rasterize(given.mesh, brain.affine, brain.labels.shape)
    skin = scalp.skin_heights(head, envelope)
    if not THINNEST_BONE < np.median(skin[envelope.vault]) < 30:
        raise ValueError(
            f"{given.name} does not lie around the brain of the aseg. Check that both are "
            "of one subject."
        )
    origin = (
        "The scalp was a given surface, and the skull was placed between it and the "
        "brain using default thickness ratios."
    )
    return _Layers(envelope, head, usual_skull(envelope, skin), origin)


def _stand_in_scalp(files: SubjectFiles) -> Scalp:
    if files.template_scale is not None:
        logger.info(
            "The template's scalp is that of MNE's fsaverage, and its skull is placed "
            "using default thickness ratios."
        )
        return template_scalp(files.template_scale)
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
    if files.template_scale is not None:
        how = "" if (files.template_scale == 1).all() else ", scaled to this head"
        return read_aseg(labels), f"The anatomy was the fsaverage template{how}. "
    if t1 is None or is_aseg(labels):
        return read_aseg(labels), files.subject.brain_origin if files.subject else ""
    brain = brain_within(t1, labels, files.lesion)
    return brain, "The brain came from a given mask or tissue labels. "


def label_subject(files: SubjectFiles, white: bool) -> Labelled:
    """Label scalp, skull, CSF and brain."""
    t1 = files.t1 and read_t1(files.t1, files.frame)
    brain, of_brain = _brain_of(files, t1)
    brain = on_cubes(brain, _BEHIND, _AHEAD)
    voxel = round(1e3 * brain.voxel)
    cortex = without_dura(brain.labels != AIR, brain.labels == IN_WHITE, voxel)
    if files.lesion is not None:
        # As grey matter it lies under the skull, and is not taken for the level of CSF.
        marked = lesion_voxels(files.lesion, brain)
        brain.labels[marked] = IN_GREY
        cortex |= marked
    outline, name = (
        without_sulci(cortex, voxel),
        files.aseg.name if files.aseg else "The brain",
    )
    layers = t1 and _from_image(t1, name, brain, outline)
    envelope, head, skull, origin = layers or _from_scalp(
        _stand_in_scalp(files), brain, outline
    )
    if added := scalp.add_neck(head, envelope):
        logger.info(
            f"The image ends just below the brain, so {added:.0f} mm of neck is added."
        )
    tissues = brain.labels if white else np.minimum(brain.labels, IN_GREY)
    volume = Volume(nested_labels(tissues, envelope, skull, head), brain.affine)
    labelled = Labelled(
        Tissues(volume, tissue_names(white), files.frame), of_brain + origin
    )
    return labelled if files.lesion is None else labelled.with_lesion(files.lesion)
