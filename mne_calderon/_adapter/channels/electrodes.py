"""EEG electrodes and intracranial contacts as sensors, checked against the head."""

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from mne.utils import logger, warn

from ..._core.formulation.conductor import Conductor
from ..._core.geometry.head import BRAIN, Head, Role
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.queries import contains, nearest, project_onto
from ..._core.geometry.regions import has_scalp
from ..._core.geometry.spheres import best_sphere, drawn_on_sphere
from ..._core.sensors.loads import CONTACT, ELECTRODE, Sensor
from .info import channel_positions, has_reference, list_names, name_picks

# Distances from the scalp, in metres, that call for a warning or an error.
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
) -> None:
    """Check the distances. Those that are ``explained`` cast no doubt on trans."""
    gaps = nearest(scalp, points).distances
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
    if _is_unfitted_cap(points, scalp):
        warn(
            "The electrodes are a standard cap drawn on a sphere, but the head model is "
            f"not spherical. They are up to {1e3 * gaps.max():.0f} mm from the scalp, "
            "and projecting such a cap misplaces its electrodes by about 15 mm. Place it "
            "with mne_calderon.fit_montage first."
        )
    elif np.median(gaps) > _TYPICAL_GAP or (gaps[~explained] > _SINGLE_GAP).any():
        far = list_names(list(dict.fromkeys(names[gaps > _TYPICAL_GAP])))
        warn(
            f"Electrodes are {1e3 * np.median(gaps):.0f} mm (median) and up to "
            f"{1e3 * gaps.max():.0f} mm from the scalp, onto which they are projected: "
            f"{far}. {causes}"
        )
    logger.info(
        f"Projected the electrodes onto the scalp by up to {1e3 * gaps.max():.1f} mm"
    )


def _electric_sensors(
    info: mne.Info, picks: np.ndarray, head_mri: np.ndarray, kind: str
) -> tuple[list[Sensor], np.ndarray, np.ndarray]:
    """Return the sensors, and the channel name and position of each of their points."""
    bipolar = (
        np.array([info["chs"][pick]["coil_type"] for pick in picks])
        == FIFF.FIFFV_COIL_EEG_BIPOLAR
    )
    if bipolar.any():
        raise ValueError(
            "MNE keeps no cathode position for bipolar channels: "
            f"{name_picks(info, picks[bipolar])}. "
            "Use the monopolar channels, or put each cathode's position in loc[3:6] "
            "and set coil_type to FIFF.FIFFV_COIL_EEG. An inverse then also needs "
            "set_eeg_reference(projection=True, ch_type=[their types])."
        )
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
) -> None:
    """Require that the outer surface is a scalp, and that the points are on it."""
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
    _check_on_scalp(names, points, surface, bare)
    _check_conducting_scalp(names, tissues, conductor)
    if bare.any():
        _warn_of_bare_tissue(names[bare], tissues[bare], head)


def read_electrodes(
    info: mne.Info, picks: np.ndarray, head_mri: np.ndarray, conductor: Conductor
) -> list[Sensor]:
    """Return the EEG channels as sensors."""
    sensors, names, points = _electric_sensors(info, picks, head_mri, ELECTRODE)
    _check_electrodes(names, points, conductor, "EEG", "eeg=False")
    return sensors


def read_contacts(
    info: mne.Info, picks: np.ndarray, head_mri: np.ndarray, conductor: Conductor
) -> tuple[list[Sensor], np.ndarray]:
    """Return the contacts and then their scalp references, and the latter's weights."""
    sensors, names, points = _electric_sensors(info, picks, head_mri, CONTACT)
    head = conductor.head
    name, heights = head.names[head.outermost], _heights(head, points)
    owners = np.repeat(np.arange(len(picks)), [len(s.points) for s in sensors])
    is_reference = np.r_[False, np.diff(owners) == 0]
    if (outside := ~is_reference & (heights > _CONTACT_GAP)).any():
        raise ValueError(
            f"Intracranial contacts are up to {1e3 * heights[outside].max():.0f} mm "
            f"outside {name!r}: {list_names(list(names[outside]))}. Check trans "
            "and the montage's units, drop these channels, or use intracranial=False."
        )
    on_scalp = is_reference & (heights > (0 if has_scalp(head) else _CONTACT_GAP))
    _check_not_in_insulators(names[~on_scalp], points[~on_scalp], conductor)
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
