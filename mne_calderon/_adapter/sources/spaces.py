"""Keep the sources of an ``mne.SourceSpaces`` that lie where they may."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from ..._core.geometry.head import TOUCHING, Head, Role
from ..._core.geometry.queries import nearest
from ..._core.geometry.regions import is_meshed_brain, margin_region
from ..._core.geometry.settling import REACH, distance_outside, settle
from ..base.private_mne import adjust_patch_info, ensure_src
from ..model.roles import LESION


class Fate(IntEnum):
    """Whether a source is kept, or else the first reason to drop it."""

    KEPT, OUTSIDE, ON_A_SURFACE, WITHIN_MINDIST = range(4)


@dataclass(frozen=True)
class Sources:
    """What became of some sources. The arrays have all that were given, in MRI coordinates."""

    region: Collection[int]
    mindist: float
    #: In head coordinates, without the dropped ones.
    spaces: mne.SourceSpaces
    #: Which of all their vertices were in use as given.
    in_use: np.ndarray
    given: np.ndarray
    placed: np.ndarray
    domains: np.ndarray
    fates: np.ndarray
    is_cortical: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        """Whether each has a lead field."""
        return self.fates == Fate.KEPT

    @property
    def points(self) -> np.ndarray:
        """Where the kept ones are modelled."""
        return self.placed[self.kept]

    @property
    def moves(self) -> np.ndarray:
        """How far that is from where they were given."""
        return np.linalg.norm(self.placed - self.given, axis=1)[self.kept]

    @property
    def strays(self) -> np.ndarray:
        """Those that were dropped for lying outside the region."""
        return self.given[self.fates == Fate.OUTSIDE]

    def count_dropped(self) -> dict[str, int]:
        """Count the dropped ones by cause."""
        causes = {
            Fate.OUTSIDE: "outside the allowed tissues",
            Fate.ON_A_SURFACE: "exactly on a surface",
            Fate.WITHIN_MINDIST: f"within mindist={1e3 * self.mindist:g} mm",
        }
        counts = np.bincount(self.fates, minlength=len(Fate))
        return {
            text: int(counts[fate]) for fate, text in causes.items() if counts[fate]
        }


def in_lesion(head: Head, points: np.ndarray) -> np.ndarray:
    """Mark the points in a lesion, where a source space that is in its place has some."""
    if LESION not in head.names:
        return np.zeros(len(points), bool)
    return head.locate(points) == head.names.index(LESION)


def _settle_cortex(head: Head, points: np.ndarray) -> np.ndarray:
    """Move a cortex into the brain from anywhere in the skull, so that it stays whole."""
    # It lies on the white surface, across which the lead field jumps.
    grey = [i for i in head.sources if head.roles[i] != Role.WHITE]
    if 0 < len(grey) < len(head.sources):
        points = settle(head, grey, points)
    # The medial wall closes a hemisphere across the ventricles, however wide they are.
    in_skull = distance_outside(head, margin_region(head, head.sources), points) < REACH
    # Deep in a lesion there is no cortex, and an estimate must not show activity there.
    if (lost := in_lesion(head, points)).any():
        in_skull[lost] = distance_outside(head, head.sources, points[lost]) < REACH
    points = points.copy()
    points[in_skull] = settle(head, head.sources, points[in_skull], np.inf)
    return points


def _judge(
    head: Head, region: Collection[int], points: np.ndarray, mindist: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's domain and fate."""
    domains, fates = head.locate_domains(points), np.full(len(points), Fate.KEPT)
    if mindist > 0:
        tree = KDTree(head.outline(margin_region(head, region)).vertices)
        gaps = tree.query(points, distance_upper_bound=mindist)[0]
        fates[gaps < mindist] = Fate.WITHIN_MINDIST
    gaps = nearest(head.mesh, points, within=TOUCHING).distances
    fates[gaps < TOUCHING] = Fate.ON_A_SURFACE
    fates[~np.isin(head.compartment_of[domains], list(region))] = Fate.OUTSIDE
    return domains, fates


def read_sources(
    src: Any,
    mri_head_t: mne.Transform,
    head: Head,
    region: Collection[int],
    mindist: float,
) -> Sources:
    """Copy the source spaces, and drop what is outside ``region`` or near its outline."""
    spaces = ensure_src(src).copy()
    for key in ("working_dir", "command_line"):
        spaces.info.pop(key, None)
    in_use = np.concatenate([space["inuse"] for space in spaces]) > 0
    head_mri, parts = np.linalg.inv(mri_head_t["trans"]), []
    for space in spaces:
        mne.transform_surface_to(space, "head", mri_head_t)
        used, is_cortex = np.flatnonzero(space["inuse"]), space["type"] == "surf"
        placed = given = apply_trans(head_mri, space["rr"][used])
        if not np.isfinite(given).all():
            raise ValueError("src has NaN or infinite positions; remove those sources")
        if is_meshed_brain(head, region):
            placed = (
                _settle_cortex(head, given)
                if is_cortex
                else settle(head, region, given)
            )
        domains, fates = _judge(head, region, placed, mindist)
        kept = fates == Fate.KEPT
        space["inuse"][used[~kept]] = 0
        space["vertno"], space["nuse"] = used[kept], int(kept.sum())
        if not kept.all():
            adjust_patch_info(space)
        parts.append((given, placed, domains, fates, np.full(len(used), is_cortex)))
    return Sources(region, mindist, spaces, in_use, *map(np.concatenate, zip(*parts)))
