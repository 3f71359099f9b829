"""Keep the sources of an ``mne.SourceSpaces`` that lie where they may."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger, warn
from scipy.spatial import KDTree

from .._core.formulation.conductor import Conductor
from .._core.geometry.frame import IMAGE
from .._core.geometry.head import TOUCHING, Head, Role
from .._core.geometry.queries import nearest
from .._core.geometry.regions import is_meshed_brain, margin_region
from .._core.geometry.settling import REACH, settle
from .._core.sensors.lead_field import CONTACT_RADIUS
from .._core.sensors.loads import (
    CONTACT,
    ELECTRODE,
    Sensor,
    gather_points,
    settle_contacts,
)
from .images.frames import SAME_PLACE, shift_between
from .private_mne import adjust_patch_info, ensure_src

# Closer to a surface than this share of a triangle's radius (a fifth of its edge),
# a source feels the facets.
_SHALLOW = 0.35
# Within this many radii of a contact at a surface, the mesh cannot follow its field.
_UNRESOLVED = 2.0
# Sources look misplaced if this share is outside, and they stop short of the opposite
# side by this share of its width.
_MANY_OUTSIDE, _SHORTFALL = 0.2, 0.15
# The medial wall, where the white surface has no cortex on it, is under a tenth of it.
_MEDIAL_WALL = 0.1
# A move of up to a voxel stays within what the labels know, in metres.
_SLIGHT_MOVE = 1e-3


class Sources(NamedTuple):
    """Source spaces in head coordinates, and their points in MRI coordinates.

    ``moves`` says how far each point is from its given place, and ``strays`` has those that
    were dropped for lying outside.
    """

    spaces: mne.SourceSpaces
    points: np.ndarray
    domains: np.ndarray
    moves: np.ndarray
    strays: np.ndarray


def _looks_misplaced(
    head: Head,
    region: Collection[int],
    points: np.ndarray,
    homes: np.ndarray,
    kind: str,
) -> bool:
    """Tell a shifted source space from a grid that was meant to be cut to size."""
    if np.mean(~np.isin(homes, list(region))) <= _MANY_OUTSIDE:
        return False
    outline = head.outline(region).vertices
    beyond = np.array(
        [
            outline.min(axis=0) - points.min(axis=0),
            points.max(axis=0) - outline.max(axis=0),
        ]
    )
    short = beyond < -_SHORTFALL * np.ptp(outline, axis=0)
    return kind == "surface" or bool((short & (beyond[::-1] > 0)).any())


def _moved_in(head: Head, points: np.ndarray, kind: str) -> np.ndarray:
    # A cortical source lies on the white surface, across which the lead field jumps.
    grey = [i for i in head.sources if head.roles[i] != Role.WHITE]
    if kind == "surf" and 0 < len(grey) < len(head.sources):
        points = settle(head, grey, points)
        white = [i for i in head.sources if i not in grey]
        if n_deep := np.isin(head.locate(points), white).sum():
            (warn if n_deep > _MEDIAL_WALL * len(points) else logger.info)(
                f"{n_deep} of {len(points)} sources of a cortical surface stay in white "
                f"matter, with no grey matter within {1e3 * REACH:g} mm. Their lead field "
                "can be twice that of cortex. Some are usual on the medial wall; if they "
                "are many, check that src and the model are in register."
            )
    return settle(head, head.sources, points)


def _screen(
    head: Head, region: Collection[int], points: np.ndarray, mindist: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each point's domain, whether it stays, and whether it is shallow."""
    domains, mesh = head.locate_domains(points), head.mesh
    kept = np.isin(head.compartment_of[domains], list(region))
    shallow = np.zeros(len(points), bool)
    found = nearest(mesh, points[kept], within=_SHALLOW * mesh.radii.max() + TOUCHING)
    # A surface from voxels is less exact than its facets, so finer ones would not help.
    reach = _SHALLOW * mesh.radii * (head.on_triangles("voxel") == 0)
    shallow[kept] = found.distances < reach[found.triangles]
    kept[kept] = found.distances >= TOUCHING
    if mindist > 0:
        vertices = head.outline(margin_region(head, region)).vertices
        kept &= (
            KDTree(vertices).query(points, distance_upper_bound=mindist)[0] >= mindist
        )
    return domains, kept, shallow


def _warn_of_other_frame(spaces: mne.SourceSpaces, head: Head) -> None:
    """Compare the frame that the model records with what the source spaces tell of theirs."""
    if head.frame.to_scanner is None:
        return
    for space in spaces:
        if space.get("mri_volume_name"):
            shift = shift_between(space["mri_ras_t"]["trans"], head.frame.to_scanner)
            differs, how = shift > SAME_PLACE, f", {1e3 * shift:.0f} mm away"
        else:  # fsaverage's surface RAS is its scanner RAS
            is_personal = space.get("subject_his_id") not in (None, "fsaverage")
            differs = (
                space["type"] == "surf" and is_personal and head.frame.kind == IMAGE
            )
            how = ""
        if differs:
            warn(
                f"The model is in {head.frame}, but src is in the surface RAS of "
                f"{space.get('subject_his_id') or 'another image'}{how}. Check that both "
                "are of one subject, and mesh the image with that subject's T1.mgz as t1."
            )
            return


def report_moves(head: Head, region: Collection[int], sources: Sources) -> None:
    """Say what a meshed brain did to the sources."""
    if not is_meshed_brain(head, region):
        return
    moves, strays, parts = sources.moves, sources.strays, []
    if moves.any():
        parts.append(
            f"Moved {np.count_nonzero(moves)} of {len(moves)} sources into the brain (into "
            f"grey matter, if cortical), by up to {1e3 * moves.max():.1f} mm. The Forward "
            "keeps their vertices and given positions."
        )
    if len(strays):
        homes, counts = np.unique(head.locate(strays), return_counts=True)
        places = ", ".join(f"{n} in {head.name_of(i)!r}" for i, n in zip(homes, counts))
        parts.append(
            f"Dropped {len(strays)} source(s) that are over {1e3 * REACH:g} mm from the "
            f"brain: {places}. Some are usual in the ventricles. If they are many, check "
            "that src is in register, and that roles names every tissue of the brain."
        )
    if parts:
        is_slight = moves.max() <= _SLIGHT_MOVE and not len(strays)
        (logger.info if is_slight else warn)(" ".join(parts))


def read_sources(
    src: Any,
    mri_head_t: mne.Transform,
    head: Head,
    region: Collection[int],
    mindist: float,
) -> Sources:
    """Copy the source spaces, and drop what is outside ``region`` or near its outline.

    There is a warning if they fit neither ``region`` nor the head's default one.
    """
    spaces = ensure_src(src).copy()
    for key in ("working_dir", "command_line"):
        spaces.info.pop(key, None)
    _warn_of_other_frame(spaces, head)
    head_mri = np.linalg.inv(mri_head_t["trans"])
    screened = []
    for space in spaces:
        mne.transform_surface_to(space, "head", mri_head_t)
        used = np.flatnonzero(space["inuse"])
        positions = apply_trans(head_mri, space["rr"][used])
        if not np.isfinite(positions).all():
            raise ValueError("src has NaN or infinite positions; remove those sources")
        given = positions
        if is_meshed_brain(head, region):
            positions = _moved_in(head, given, space["type"])
        domains, kept, shallow = _screen(head, region, positions, mindist)
        moves = np.linalg.norm(positions - given, axis=1) * kept
        space["inuse"][used[~kept]] = 0
        space["vertno"], space["nuse"] = used[kept], int(kept.sum())
        if not kept.all():
            adjust_patch_info(space)
        screened.append((positions, domains, kept, shallow, moves))
    points, domains, kept, shallow, moves = map(np.concatenate, zip(*screened))
    homes = head.compartment_of[domains]
    n_given, n_kept, n_shallow = len(points), kept.sum(), (shallow & kept).sum()
    names = [head.names[i] for i in region]
    if n_kept == 0:
        raise RuntimeError(
            f"No points left in the source space: none of its {n_given} sources is in the "
            f"compartments {names} and {1e3 * mindist:g} mm from their outline. Check the "
            "units and frame of src, mindist and compartments."
        )
    logger.info(
        f"Kept {n_kept} of {n_given} sources, those in the compartments {names}"
    )
    if all(
        _looks_misplaced(head, r, points, homes, spaces.kind)
        for r in (region, head.sources)
    ):
        warn(
            f"Dropped {np.sum(~np.isin(homes, list(region)))} of {n_given} sources that are "
            f"outside the compartments {names}, so src seems out of place. Check that it "
            "belongs to this subject, and is in metres and the surfaces' MRI coordinates."
        )
    if n_shallow:
        warn(
            f"{n_shallow} of {n_kept} sources are too shallow for the mesh: closer to a "
            "surface than a fifth of a triangle's edge, where the lead field loses "
            "accuracy. Raise mindist, or use finer surfaces or refine."
        )
    strays = points[~np.isin(homes, list(region))]
    return Sources(spaces, points[kept], domains[kept], moves[kept], strays)


def warn_of_sources_near_contacts(
    head: Head, points: np.ndarray, sensors: Sequence[Sensor]
) -> None:
    """Count the sources inside a contact, and those close to one at an interface."""
    contacts = gather_points(sensors, CONTACT).points
    if len(contacts) == 0:
        return
    tree = KDTree(points)

    def within(centers: np.ndarray, reach: Any) -> set[int]:
        return set().union(*tree.query_ball_point(centers, reach))

    if inside := within(contacts, CONTACT_RADIUS):
        radius = f"{1e3 * CONTACT_RADIUS:g} mm"
        warn(
            f"{len(inside)} source(s) are within {radius} of a contact. A contact reads the "
            f"mean potential over a ball of radius {radius}, so their lead field is finite, "
            "but it says little about a real electrode."
        )
    unresolved: set[int] = set()
    for mesh in (patch.mesh for patch in head.patches):
        found = nearest(mesh, contacts)
        radii = mesh.radii[found.triangles]
        if (at_surface := found.distances < radii).any():
            unresolved |= within(contacts[at_surface], _UNRESOLVED * radii[at_surface])
    if unresolved:
        warn(
            f"{len(unresolved)} of {len(points)} sources are too shallow for the mesh under "
            "a contact: within about one triangle of a contact at an interface, where its "
            "reading can be off by 10 % or more. Finer surfaces or refine reduce that."
        )


def warn_of_insulated_sources(
    conductor: Conductor,
    domains: np.ndarray,
    sensors: Sequence[Sensor],
    what: str = "sources",
) -> None:
    """Count the sources whose current cannot reach some electrode or contact."""
    head, conductor_of = conductor.head, conductor.unknowns.conductor_of
    if np.ptp(conductor_of[conductor.unknowns.domains]) == 0:
        return
    touched = nearest(head.scalp, gather_points(sensors, ELECTRODE).points).triangles
    under = head.domain_sides[head.skin.triangles[touched]].max(axis=1)
    around = settle_contacts(conductor, gather_points(sensors, CONTACT).points)[1]
    read = np.unique(conductor_of[np.r_[under, around]])
    if n_cut_off := (conductor_of[domains, None] != read).any(axis=1).sum():
        warn(
            f"Insulators cut {n_cut_off} of {len(domains)} {what} off from some electrodes "
            "or contacts, which read exactly 0 for them. Check the conductivities of 0."
        )
