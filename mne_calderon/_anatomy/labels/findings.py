"""Judge a traced head, and say what looks wrong, where, and what is known of the cause.

Lengths are in mm, as in the tracing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mne.utils import logger, warn
from scipy.spatial import ConvexHull

from ..._core.geometry.head import Role
from ..._core.inspection.thickness import USUAL
from ..images.volume import Volume
from ..segmentation.envelope import HEIGHTS, Envelope
from ..segmentation.head import Tracing
from ..segmentation.skull import LEAST_ADULT_COVER
from .checks import place_of

# Shares of the vault: what is not worth a word, the room of one electrode, and a part so
# large that it shifts source estimates. These and the limits below are guesses.
_NEGLIGIBLE, _ONE_ELECTRODE, _MUCH = 0.005, 0.02, 0.2
# Under 3 % of grown women have a smaller head, and they too have more than this over it.
_ADULT_GIRTH, _SMALL_ADULTS_COVER = 520, 12
# On top of an adult's head, bone and scalp are each thicker than this. By the age of ten,
# the bone is too.
_THIN = 3.0
# As shares of white matter's level: skin, and the least that fat has if it is not suppressed.
_SKIN_LEVEL, _FAT_LEVEL = 0.45, 1.0
# In ml. A brain's segmentation takes in less dura than this.
_MUCH_BRAIN = 30
#: Less than this, a thousandth of a brain, lies beyond the skull by the blur of its edge alone.
STRAY_ML = 1
_SIDES = ("left", "right"), ("back", "front"), ("bottom", "top")
#: The start of the warning that an age is missing.
CHILDLIKE = "The head looks like a child's"
_LOOK = "Check the surfaces against the MRI with mne_calderon.viz.plot_surfaces."


class _Remark(NamedTuple):
    """A sentence on a head, and the advice that makes it a warning."""

    text: str
    advice: str = ""


def _where(rays: np.ndarray, envelope: Envelope, grid: Volume) -> tuple[str, str]:
    """Name the side of the head that has the most of some rays, and their place."""
    worst = envelope.smoothed(1.0 * rays, 6).argmax()
    way = envelope.facing[worst]
    axis = abs(way).argmax()
    place = place_of(grid.places(envelope.points[worst] / envelope.voxel))
    return _SIDES[axis][int(way[axis] > 0)], place


def _extent(rays: np.ndarray, envelope: Envelope, grid: Volume) -> str:
    side, place = _where(rays, envelope, grid)
    return (
        f"over {100 * rays.sum() / envelope.vault.sum():.0f} % of the cranial vault, most "
        f"of all at the {side}, around {place}"
    )


def _of_a_cut(tracing: Tracing, grid: Volume) -> Iterator[_Remark]:
    envelope, cut = tracing.envelope, tracing.cut
    if not cut.any():
        return
    side, place = _where(cut, envelope, grid)
    share = cut.sum() / envelope.vault.sum()
    cause = "by the field of view"
    if side == "front":
        cause = f"by defacing or {cause}"
    text = (
        f"The image is cut off at the {side} of the head, around {place}, {cause}. Up to "
        f"{tracing.lost[cut].max():.0f} mm of scalp and skull are missing over "
        f"{100 * share:.0f} % of the cranial vault, and were extrapolated from their "
        "surroundings."
    )
    advice = (
        "The lead field of electrodes there is less accurate; use an image of the whole "
        "head if you have one."
    )
    yield _Remark(text, advice if share > _ONE_ELECTRODE else "")


def _of_the_skin(
    tracing: Tracing, profiles: np.ndarray, grid: Volume
) -> Iterator[_Remark]:
    envelope, skin = tracing.envelope, tracing.skin
    if skin.background > _SKIN_LEVEL:
        yield _Remark(
            f"The air around the head reaches {100 * skin.background:.0f} % of white "
            "matter's brightness, so that the skin cannot be told from the background "
            "and the scalp may be a few mm too thin.",
            _LOOK,
        )
    # Interpolation spreads the last voxel of the data over two.
    depths = (skin.heights + tracing.margins)[:, None] - HEIGHTS
    outermost = (profiles * (depths < 2 * envelope.voxel)).max(axis=1)
    scalp = (profiles * (tracing.skull.outer[:, None] < HEIGHTS)).max(axis=1)
    is_bare = (outermost > _FAT_LEVEL) & (outermost > 0.95 * scalp)
    is_bare &= envelope.vault & ~tracing.cut
    if is_bare.sum() > 2 * _MUCH * envelope.vault.sum():
        yield _Remark(
            "The image ends in the fat of the scalp, with no skin over it, "
            f"{_extent(is_bare, envelope, grid)}. A mask has cut into the head, so the "
            "scalp lies too far in.",
            "Give the T1 from before it was masked.",
        )


def _of_the_skull(
    tracing: Tracing, profiles: np.ndarray, grid: Volume, is_child: bool
) -> Iterator[_Remark]:
    envelope, (inner, outer, seen) = tracing.envelope, tracing.skull
    shown = envelope.vault & ~tracing.cut
    unseen = shown & ~seen
    if (share := unseen.sum() / envelope.vault.sum()) > _NEGLIGIBLE:
        yield _Remark(
            f"The image does not show the skull {_extent(unseen, envelope, grid)}. "
            "Default thickness ratios of scalp, skull and CSF are used there.",
            _LOOK if share > _MUCH else "",
        )

    in_bone = (inner[:, None] < HEIGHTS) & (outer[:, None] > HEIGHTS)
    bone = (profiles * in_bone).sum(axis=1) / in_bone.sum(axis=1).clip(1)
    fat = (profiles * (outer[:, None] < HEIGHTS)).max(axis=1)
    as_fat = shown & (bone > _FAT_LEVEL) & (bone > 0.8 * fat)
    if as_fat.sum() > _MUCH / 2 * envelope.vault.sum():
        yield _Remark(
            "What was labelled as skull is as bright as the fat of the scalp "
            f"{_extent(as_fat, envelope, grid)}, so it may lie in the scalp there.",
            _LOOK,
        )

    on_top = shown & (envelope.facing[:, 2] > 0.5)
    for name, role, thickness in (
        ("skull", Role.BONE, outer - inner),
        ("scalp", Role.SCALP, tracing.skin.heights - outer),
    ):
        thickest = 1.2e3 * USUAL[role][1]
        for rays, how in (
            (on_top & (thickness < _THIN) & (not is_child), f"under {_THIN:g} mm"),
            (on_top & (thickness > thickest), f"over {thickest:.0f} mm"),
        ):
            if rays.sum() > 1.5 * _MUCH * on_top.sum():
                yield _Remark(
                    f"The {name} came out {how} thick {_extent(rays, envelope, grid)}, "
                    "which is rare on top of the head.",
                    _LOOK,
                )


def describe_childlike(tracing: Tracing) -> str:
    """Say why a head looks like a child's, if it does, by its circumference and its cover."""
    envelope = tracing.envelope
    points = envelope.points[abs(envelope.facing[:, 2]) < 0.5]
    points = points - points.mean(axis=0)
    flat = points @ np.linalg.svd(points, full_matrices=False)[2][:2].T
    cover = np.median(tracing.skin.heights[envelope.vault])
    girth = ConvexHull(flat).area + 2 * np.pi * cover
    if cover > (LEAST_ADULT_COVER if girth > _ADULT_GIRTH else _SMALL_ADULTS_COVER):
        return ""
    return (
        f"{CHILDLIKE}: its circumference is about {girth / 10:.0f} cm, with {cover:.0f} mm "
        "from brain to skin."
    )


def warn_of_missing_age(childlike: str) -> None:
    """Warn of a head that ``describe_childlike`` had a sentence for."""
    if childlike:
        warn(
            f"{childlike} The default conductivities are those of adults, but a child's "
            "skull conducts better. Give the age in years, as age=5 (--age 5, or --use-age "
            "for BIDS)."
        )


def _of_the_brain(
    tracing: Tracing, outside: np.ndarray, grid: Volume
) -> Iterator[_Remark]:
    envelope = tracing.envelope
    if (volume := np.count_nonzero(outside) * envelope.voxel**3 / 1e3) < STRAY_ML:
        return
    side, place = _where(tracing.skull.inner < 0, envelope, grid)
    yield _Remark(
        f"{volume:.0f} ml of the brain's segmentation lie outside the inner skull, most of "
        f"all at the {side}, around {place}, and were left out of the brain.",
        _LOOK if volume > _MUCH_BRAIN else "",
    )


def report_findings(
    tracing: Tracing, image: np.ndarray, outside: np.ndarray, grid: Volume, child: str
) -> str:
    """Warn of what looks wrong, log the rest, and return it all for the head's record.

    ``outside`` marks what was given as brain but lies beyond the inner skull, and
    ``child`` is the sentence of ``describe_childlike``.
    """
    profiles = tracing.envelope.profiles(image)
    findings = [
        *_of_a_cut(tracing, grid),
        *_of_the_skin(tracing, profiles, grid),
        *_of_the_skull(tracing, profiles, grid, bool(child)),
        *_of_the_brain(tracing, outside, grid),
    ]
    if child:
        findings.append(_Remark(child))
    for text, advice in findings:
        if advice:
            warn(f"{text} {advice}")
        else:
            logger.info(text)
    return "".join(f" {finding.text}" for finding in findings)
