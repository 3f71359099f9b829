"""Tell what became of the sources, and warn of those that are misplaced or ill served."""

from collections.abc import Collection, Sequence
from typing import Any

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger, warn
from scipy.spatial import KDTree

from ..._core.formulation.conductor import Conductor
from ..._core.geometry.frame import IMAGE, SAME_PLACE, shift_between
from ..._core.geometry.head import Head, Role
from ..._core.geometry.queries import nearest
from ..._core.geometry.regions import is_meshed_brain, margin_region
from ..._core.geometry.settling import REACH, distance_outside
from ..._core.sensors.lead_field import CONTACT_RADIUS
from ..._core.sensors.loads import (
    CONTACT,
    ELECTRODE,
    Sensor,
    gather_points,
    settle_contacts,
)
from .spaces import Fate, Sources, in_lesion

# Closer to a surface than this share of a triangle's radius (a fifth of its edge),
# a source feels the facets. Beyond two thirds of an edge, a margin gains nothing.
_SHALLOW, _SAFE = 0.35, 1.15
# Within this many radii of a contact at a surface, the mesh cannot follow its field.
_UNRESOLVED = 2.0
# Sources look misplaced if this share is outside, and they stop short of the opposite
# side by this share of its width.
_MANY_OUTSIDE, _SHORTFALL = 0.2, 0.15
# The medial wall, where the white surface has no cortex on it, is under a tenth of it.
_MEDIAL_WALL = 0.1
# Up to a voxel, in metres, is within what the labels know.
_VOXEL = 1e-3
# Shares of a cortex. A gyrus is about a hundredth of it, and its crown half of that. A
# thousandth is 2 cm², less than any sensor resolves.
_GYRUS, _CROWN, _SPECK = 0.01, 0.005, 0.001
# So many points of a hemisphere measure those shares well.
_SAMPLE = 10_000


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
                f"The head model is in {head.frame}, but src is in the surface RAS of "
                f"{space.get('subject_his_id') or 'another image'}{how}. Check that both "
                "are of one subject, and mesh the image with that subject's T1.mgz as t1."
            )
            return


def _describe_register(
    head: Head, spaces: mne.SourceSpaces, mri_head_t: mne.Transform
) -> str:
    """Say how a cortex misses a meshed brain. Its whole surface counts, used or not."""
    surfaces = [space["rr"] for space in spaces if space["type"] == "surf"]
    points = np.vstack([rr[:: max(1, len(rr) // _SAMPLE)] for rr in surfaces])
    points = apply_trans(np.linalg.inv(mri_head_t["trans"]), points)
    points = points[~in_lesion(head, points)]
    for name, region, slack, usual in (
        ("inner skull", margin_region(head, head.sources), _VOXEL, _CROWN),
        ("brain", head.sources, REACH, _MEDIAL_WALL),
    ):
        gaps = distance_outside(head, region, points)
        if (share := np.mean(gaps > slack)) > usual:
            return (
                f"{100 * share:.1f} % of the cortical surface lies {1e3 * slack:g} to "
                f"{1e3 * gaps.max():.0f} mm outside the {name}"
            )
    return ""


def _warn_of_cortex_in_white_matter(head: Head, sources: Sources) -> None:
    homes = head.compartment_of[sources.domains[sources.is_cortical]]
    white = set(head.with_role(Role.WHITE))
    if set(head.sources) - white and (n_deep := np.isin(homes, list(white)).sum()):
        tell = warn if n_deep > _MEDIAL_WALL * len(homes) else logger.info
        tell(
            f"{n_deep} of {len(homes)} sources of a cortical surface stay in white "
            f"matter, with no grey matter within {1e3 * REACH:g} mm. Their lead field "
            "can be twice that of cortex. Some are expected on the medial wall; if they "
            "are many, check that src is aligned with the head model."
        )


def _are_shallow(head: Head, points: np.ndarray, radii: float) -> np.ndarray:
    # A surface from voxels is less exact than its facets, so finer ones would not help.
    reach = np.where(head.on_triangles("voxel") == 0, radii * head.mesh.radii, 0.0)
    found = nearest(head.mesh, points, within=reach.max())
    return found.distances < reach[found.triangles]


def _warn_of_mindist(head: Head, sources: Sources) -> None:
    lost = sources.placed[sources.is_cortical & (sources.fates == Fate.WITHIN_MINDIST)]
    n_cortical = sources.is_cortical.sum()
    if np.sum(~_are_shallow(head, lost, _SAFE)) > _GYRUS * n_cortical:
        warn(
            f"mindist={1e3 * sources.mindist:g} drops {len(lost)} of {n_cortical} cortical "
            f"sources ({100 * len(lost) / n_cortical:.0f} %): those nearest the skull, which "
            "the sensors see best. MNE's own solver needs such a margin, but this one needs "
            "none. Leave mindist at 0 to keep the whole cortex."
        )


def check_sources(head: Head, sources: Sources, mri_head_t: mne.Transform) -> None:
    """Require some sources, and warn if they miss the head or mindist takes too many."""
    spaces, region, n_given = sources.spaces, sources.region, len(sources.given)
    _warn_of_other_frame(spaces, head)
    names = [head.names[i] for i in region]
    if not sources.kept.any():
        raise RuntimeError(
            f"No points left in the source space: none of its {n_given} sources is in "
            f"the compartments {names} and at least {1e3 * sources.mindist:g} mm from "
            "their boundary. Check the units and frame of src, mindist and compartments."
        )
    homes, fault = head.compartment_of[sources.domains], ""
    if all(
        _looks_misplaced(head, r, sources.placed, homes, spaces.kind)
        for r in (region, head.sources)
    ):
        fault = (
            f"Dropped {len(sources.strays)} of {n_given} sources that are outside the "
            f"compartments {names}"
        )
    elif sources.is_cortical.any() and is_meshed_brain(head, region):
        fault = _describe_register(head, spaces, mri_head_t)
        _warn_of_cortex_in_white_matter(head, sources)
    if fault:
        warn(
            f"{fault}, so src seems out of place. Check that it belongs to this subject, "
            "and is in metres and the surfaces' MRI coordinates."
        )
    _warn_of_mindist(head, sources)


def report_sources(head: Head, sources: Sources) -> None:
    """Count the sources that were dropped, by cause, and the moved and shallow ones."""
    moves, strays, dropped = sources.moves, sources.strays, sources.count_dropped()
    causes = " and ".join(f"{n} {cause}" for cause, n in dropped.items())
    parts = [
        f"Kept {len(moves)} of {len(sources.given)} sources, in the compartments "
        f"{[head.names[i] for i in sources.region]}"
        + (f", leaving out {causes}." if dropped else ".")
    ]
    if moves.any():
        parts.append(
            f"Moved {np.count_nonzero(moves)} of {len(moves)} sources into the brain (into "
            f"grey matter, if cortical), by up to {1e3 * moves.max():.1f} mm. Their lead "
            "field is computed there. The Forward still lists the positions that you gave, "
            "and project_sources returns the new ones."
        )
    if (is_lost := in_lesion(head, strays)).any():
        parts.append(f"Dropped {is_lost.sum()} source(s) that lie in the lesion.")
        strays = strays[~is_lost]
    if has_strays := len(strays) > 0 and is_meshed_brain(head, sources.region):
        homes, counts = np.unique(head.locate(strays), return_counts=True)
        places = ", ".join(f"{n} in {head.name_of(i)!r}" for i, n in zip(homes, counts))
        parts.append(
            f"Dropped {len(strays)} source(s) that are over {1e3 * REACH:g} mm from the "
            f"brain: {places}. Some points of a volume grid are expected in the "
            "ventricles. If they are many, check that src is aligned with the head "
            "model, and that the argument roles marks every brain tissue as 'brain' or "
            "'white'."
        )
    # A cortex is expected to need moves, and is judged as a whole.
    is_cortical = sources.is_cortical[sources.kept]
    is_notable = has_strays or (moves[~is_cortical] > _VOXEL).any()
    tell = warn if is_notable else logger.info
    tell(" ".join(parts))
    if n_shallow := _are_shallow(head, sources.points, _SHALLOW).sum():
        tell = warn if n_shallow > _SPECK * is_cortical.sum() else logger.info
        tell(
            f"{n_shallow} of {len(moves)} sources are too shallow for the mesh: closer to a "
            "surface than a fifth of a triangle's edge, where the lead field loses "
            "accuracy. Use finer surfaces or refine, or else raise mindist."
        )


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
