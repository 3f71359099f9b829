"""EEG electrodes and intracranial contacts as sensors, checked against the head."""

from collections.abc import Sequence

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from mne.utils import logger, warn

from ..._core.formulation.conductor import Conductor
from ..._core.geometry.head import BRAIN, Head, Role
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.queries import contains, nearest, project_onto
from ..._core.geometry.regions import find_skull, has_scalp
from ..._core.geometry.spheres import best_sphere, drawn_on_sphere
from ..._core.sensors.loads import CONTACT, ELECTRODE, Sensor, settle_contacts
from .info import channel_positions, has_reference, list_names
from .layouts import check_contact_unit, check_names, drawing_error, is_bunched, is_flat
from .references import electrode_and_reference

# The limits here are our own estimates. These distances from the scalp, in metres,
# call for a warning or an error.
_TYPICAL_GAP, _SINGLE_GAP, _CONTACT_GAP = 0.01, 0.025, 0.002
_UNDER_SCALP = (*BRAIN, Role.CSF, Role.INTRACRANIAL, Role.BONE)
# Electrodes this far above a model that ends at such a tissue rest on something else.
_UNDER_SCALP_GAP = 0.003
# Real scalps differ from their best sphere by 3 to 6 % in the median.
_ROUND_HEAD = 0.01


def _is_unfitted_cap(points: np.ndarray, scalp: Mesh) -> bool:
    if not drawn_on_sphere(points):
        return False
    return best_sphere(project_onto(scalp, points)).misfit > _ROUND_HEAD


def _check_on_scalp(
    names: np.ndarray, points: np.ndarray, scalp: Mesh, explained: np.ndarray
) -> bool:
    """Check the distances, and say if they cast doubt on trans. The ``explained`` do not."""
    gaps = nearest(scalp, points).distances
    if np.median(gaps) > _UNDER_SCALP_GAP and is_flat(points):
        raise drawing_error(points)
    if np.median(gaps) > scalp.radius / 3 and is_bunched(points):
        raise drawing_error(points)
    spread = np.linalg.norm(points - points.mean(axis=0), axis=1).max() / scalp.radius
    causes = (
        "Check that trans belongs to this subject and recording, and that the montage "
        "is in metres and in head coordinates (mne_calderon.viz.plot_electrodes)."
    )
    if gaps.max() > 2 * scalp.radius:
        if spread > 3:
            causes = (
                f"The montage is about {spread:.0f} times the size of the head model, so "
                "its units are probably cm or mm; scale it to metres."
            )
        far = list_names(list(dict.fromkeys(names[gaps > 2 * scalp.radius])))
        raise ValueError(
            f"Electrodes are up to {gaps.max():.2f} m from the scalp: {far}. {causes}"
        )
    if np.median(gaps) > scalp.radius / 3:
        if len(points) > 3 and spread < 0.2:
            causes = (
                "The montage is far smaller than the head model; was it scaled twice?"
            )
        raise ValueError(
            f"Electrodes are {1e3 * np.median(gaps):.0f} mm (median) from the scalp, too "
            f"far to be projected onto it: {list_names(list(dict.fromkeys(names)))}. "
            f"{causes}"
        )
    is_unfitted = _is_unfitted_cap(points, scalp)
    is_far = np.median(gaps) > _TYPICAL_GAP or (gaps[~explained] > _SINGLE_GAP).any()
    if is_unfitted:
        warn(
            "The electrodes are a standard cap drawn on a sphere, but the head model is "
            f"not spherical. They are up to {1e3 * gaps.max():.0f} mm from the scalp, "
            "and projecting such a cap misplaces its electrodes by about 15 mm. Place it "
            "with mne_calderon.fit_montage first."
        )
    elif is_far:
        far = list_names(list(dict.fromkeys(names[gaps > _TYPICAL_GAP])))
        warn(
            f"Electrodes are {1e3 * np.median(gaps):.0f} mm (median) and up to "
            f"{1e3 * gaps.max():.0f} mm from the scalp, onto which they are projected: "
            f"{far}. {causes}"
        )
    logger.info(
        f"Projected the electrodes onto the scalp by up to {1e3 * gaps.max():.1f} mm"
    )
    return bool(is_unfitted or is_far)


def _electric_sensors(
    info: mne.Info, picks: np.ndarray, head_mri: np.ndarray, kind: str
) -> tuple[list[Sensor], np.ndarray, np.ndarray]:
    """Return the sensors, and the channel name and position of each of their points."""
    sensors = []
    for pick, position in zip(picks, channel_positions(info, picks, head_mri)):
        if has_reference(info["chs"][pick]):
            reference = info["chs"][pick]["loc"][3:6]
            points = np.array([position, apply_trans(head_mri, reference)])
            sensors.append(Sensor(kind, points, np.array([[1.0], [-1.0]])))
        else:
            sensors.append(Sensor(kind, position[None], np.ones((1, 1))))
    names = np.repeat(
        np.array(info["ch_names"])[picks], [len(s.points) for s in sensors]
    )
    return sensors, names, np.vstack([sensor.points for sensor in sensors])


def _heights(head: Head, points: np.ndarray) -> np.ndarray:
    """Return distances from the outer surface, negative inside it."""
    gaps = nearest(head.scalp, points).distances
    return np.where(contains(head.scalp, points), -gaps, gaps)


def _check_conducting_scalp(
    names: np.ndarray, tissues: np.ndarray, conductor: Conductor
) -> None:
    if (insulated := conductor.conductivity[tissues] == 0).any():
        tissue = conductor.head.names[tissues[insulated][0]]
        raise ValueError(
            f"Electrodes rest on {tissue!r}, whose conductivity is 0: "
            f"{list_names(list(names[insulated]))}. Drop these channels, or give that "
            "compartment a conductivity. If it is the space around the head, name it "
            "'air'."
        )


def _warn_of_bare_tissue(names: np.ndarray, tissues: np.ndarray, head: Head) -> None:
    groups = "; ".join(
        f"{list_names(list(names[tissues == tissue]))} on {head.names[tissue]!r}"
        for tissue in np.unique(tissues)
    )
    warn(
        f"{len(names)} electrode(s) land where the head model has no scalp: {groups}. "
        "Their lead fields can be several times too large. The likely cause is an image "
        "whose field of view cuts the head, defacing, or bone that the segmentation left "
        "on the skin. Label scalp there, or drop these channels."
    )


def _check_not_in_insulators(
    names: np.ndarray, points: np.ndarray, conductor: Conductor
) -> None:
    domains = conductor.head.locate_domains(points)
    gaps = nearest(conductor.unknowns.mesh, points).distances
    if (lost := (conductor.in_domains[domains] == 0) & (gaps > _CONTACT_GAP)).any():
        place = conductor.head.name_of(conductor.head.compartment_of[domains[lost][0]])
        raise ValueError(
            f"Intracranial contacts are up to {1e3 * gaps[lost].max():.0f} mm deep in the "
            f"insulator {place!r}: {list_names(list(names[lost]))}. Check trans and their "
            "positions, or drop these channels."
        )


def _check_electrodes(
    names: np.ndarray, points: np.ndarray, conductor: Conductor, what: str, cure: str
) -> bool:
    """Require that the points are on a scalp, and say whether trans was doubted."""
    # A shared reference counts once.
    distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
    names, points = names[distinct], points[distinct]
    head = conductor.head
    name, surface, heights = (
        head.names[head.outermost],
        head.scalp,
        _heights(head, points),
    )
    height, limit = np.median(heights), np.inf
    # A lone sphere may be called brain, so the outermost tissue can serve as a scalp.
    skin = head.with_role(Role.SCALP) or [head.outermost]
    if head.roles[skin[0]] in _UNDER_SCALP:
        limit = _UNDER_SCALP_GAP
    elif len(head.names) == 1 and np.mean(heights > 0) > 0.9:
        limit = _TYPICAL_GAP
    if not has_scalp(head) or limit < height < surface.radius / 2:
        raise RuntimeError(
            f"{what} needs a scalp, but this head model ends at {name!r}, which lies "
            f"{1e3 * abs(height):.0f} mm (median) from the electrodes. Use a model with "
            f"skull and scalp, or {cure}. If that surface is the scalp, check its name "
            "and trans."
        )
    tissues = head.sides[head.skin.triangles[nearest(surface, points).triangles]].max(
        axis=1
    )
    bare = np.isin(tissues, np.setdiff1d(head.with_role(*_UNDER_SCALP), skin))
    is_doubted = _check_on_scalp(names, points, surface, bare)
    _check_conducting_scalp(names, tissues, conductor)
    if bare.any():
        _warn_of_bare_tissue(names[bare], tissues[bare], head)
    return is_doubted


def read_electrodes(
    info: mne.Info, picks: np.ndarray, head_mri: np.ndarray, conductor: Conductor
) -> tuple[list[Sensor], bool]:
    """Return the EEG channels as sensors, and whether a warning has doubted trans."""
    sensors, names, points = _electric_sensors(info, picks, head_mri, ELECTRODE)
    is_doubted = _check_electrodes(names, points, conductor, "EEG", "eeg=False")
    channels = [info["chs"][pick] for pick in picks]
    electrodes = [electrode_and_reference(channel)[0] for channel in channels]
    check_names(electrodes, np.array([c["loc"][:3] for c in channels]), electrodes)
    return sensors, is_doubted


def describe_outer_contacts(
    names: Sequence[str], points: np.ndarray, conductor: Conductor
) -> str | None:
    """Name the contacts that read bone or scalp, and not what lies within the skull."""
    head = conductor.head
    tissues = head.compartment_of[settle_contacts(conductor, points)[1]]
    outer = {*find_skull(head, conductor.conductivity), *head.with_role(Role.SCALP)}
    outer = (outer | {head.outermost}) - set(head.sources)
    groups = [
        f"{', '.join(np.compress(tissues == tissue, names))} in {head.names[tissue]!r}"
        for tissue in sorted(outer.intersection(tissues))
    ]
    if not groups:
        return None
    return (
        f"Intracranial contacts lie in bone or scalp: {'; '.join(groups)}. That is usual for "
        "the outermost contacts of a shaft. A grid or strip belongs inside the skull, so "
        "check its positions, the model's inner skull and trans."
    )


def _origins(head_mri: np.ndarray, head: Head) -> np.ndarray:
    """List those of the frames in which contacts may have been given."""
    origins = [np.zeros(3), head_mri[:3, 3]]
    if head.frame.to_scanner is not None:
        origins.append(np.linalg.inv(head.frame.to_scanner)[:3, 3])
    return np.array(origins)


def read_contacts(
    info: mne.Info, picks: np.ndarray, head_mri: np.ndarray, conductor: Conductor
) -> tuple[list[Sensor], np.ndarray]:
    """Return the contacts and then their scalp references, and the latter's weights."""
    sensors, names, points = _electric_sensors(info, picks, head_mri, CONTACT)
    head = conductor.head
    name, heights = head.names[head.outermost], _heights(head, points)
    owners = np.repeat(np.arange(len(picks)), [len(s.points) for s in sensors])
    is_reference = np.r_[False, np.diff(owners) == 0]
    has_dbs = any(info["chs"][pick]["kind"] == FIFF.FIFFV_DBS_CH for pick in picks)
    origins = _origins(head_mri, head)
    check_contact_unit(points[~is_reference], origins, has_dbs, head.scalp.radius)
    if (outside := ~is_reference & (heights > _CONTACT_GAP)).any():
        raise ValueError(
            f"Intracranial contacts are up to {1e3 * heights[outside].max():.0f} mm "
            f"outside {name!r}: {list_names(list(names[outside]))}. Check trans "
            "and the montage's units, drop these channels, or use intracranial=False."
        )
    on_scalp = is_reference & (heights > (0 if has_scalp(head) else _CONTACT_GAP))
    _check_not_in_insulators(names[~on_scalp], points[~on_scalp], conductor)
    if text := describe_outer_contacts(
        list(names[~is_reference]), points[~is_reference], conductor
    ):
        logger.info(text)
    sites, which = np.unique(points[on_scalp], axis=0, return_inverse=True)
    weights = np.zeros((len(picks), len(sites)))
    if on_scalp.any():
        labels = np.char.add("the reference of ", names[on_scalp])
        what, cure = (
            "A reference electrode outside the head model",
            "set the contacts' loc[3:6] to 0",
        )
        _check_electrodes(labels, points[on_scalp], conductor, what, cure)
        weights[owners[on_scalp], which.ravel()] = -1
    for owner in owners[on_scalp]:
        sensors[owner] = Sensor(CONTACT, sensors[owner].points[:1], np.ones((1, 1)))
    sensors += [Sensor(ELECTRODE, site[None], np.ones((1, 1))) for site in sites]
    return sensors, weights
