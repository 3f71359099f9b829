"""The channels of an ``mne.Info`` as sensors in MRI coordinates."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from mne.utils import logger, warn

from .._core.formulation.conductor import Conductor
from .._core.formulation.sensors import COIL, CONTACT, ELECTRODE, Sensor
from .._core.geometry.anatomy import INNER_SKULL
from .._core.geometry.head import Head
from .._core.geometry.mesh import Mesh
from .._core.geometry.queries import contains, nearest
from .files import existing_file
from .private_mne import on_missing, prepare_meg_channels, validate_type

INTRACRANIAL = dict(seeg=True, dbs=True, ecog=True)
# Distances from the scalp, in metres, that call for a warning or an error.
_TYPICAL_GAP, _SINGLE_GAP, _CONTACT_GAP, _COIL_GAP = 0.01, 0.025, 0.002, 0.15
# Electrodes this far above a surface with such a name rest on something else.
_UNDER_SCALP, _UNDER_SCALP_GAP = re.compile("brain|skull|csf|cortex|pial", re.I), 0.003
# What some readers leave in loc[3:6] when there is no reference.
NO_REFERENCE = 1.0, 0.0, 0.0


class Channels(NamedTuple):
    """Rows of a lead field: ``picks`` of the info, MEG first.

    If ``mixing`` is given, it turns the leading sensors into compensated MEG rows.
    The sensors end with the scalp references of contacts, if there are any, and
    ``references`` has the weight of each in each row.
    """

    picks: np.ndarray
    sensors: list[Sensor]
    mixing: np.ndarray | None
    references: np.ndarray

    def mix(self, readings: np.ndarray) -> np.ndarray:
        """Turn an array with one row per sensor into one per channel."""
        if self.mixing is not None:
            coils, others = np.split(readings, [self.mixing.shape[1]])
            readings = np.concatenate([np.tensordot(self.mixing, coils, 1), others])
        if self.references.size:
            rows, scalp = np.split(readings, [len(self.picks)])
            readings = rows + np.tensordot(self.references, scalp, 1)
        return readings


def read_info(info: Any) -> mne.Info:
    """Accept an Info or the file that holds one."""
    validate_type(info, (mne.Info, "path-like"), "info")
    if isinstance(info, str | os.PathLike):
        return mne.io.read_info(existing_file(info, "info"), verbose=False)
    return info


def has_electrodes(info: mne.Info, eeg: bool = True) -> bool:
    """Say whether there are intracranial channels, or wanted EEG channels."""
    return len(mne.pick_types(info, eeg=eeg, exclude=[], **INTRACRANIAL)) > 0


def list_names(names: Sequence[str]) -> str:
    """Name channels in a message."""
    more = f" and {len(names) - 10} more" if len(names) > 10 else ""
    return ", ".join(names[:10]) + more


def _names(info: mne.Info, picks: np.ndarray) -> str:
    return list_names([info["ch_names"][pick] for pick in picks])


def channel_positions(
    info: mne.Info, picks: np.ndarray, head_mri: np.ndarray
) -> np.ndarray:
    """Return electrode positions in MRI coordinates, all of which must be set."""
    positions = np.array([info["chs"][pick]["loc"][:3] for pick in picks]).reshape(
        -1, 3
    )
    missing = ~np.isfinite(positions).all(axis=1) | ~positions.any(axis=1)
    if missing.any():
        raise ValueError(
            f"{missing.sum()} of {len(picks)} electrodes have no position (NaN or 0, 0, 0): "
            f"{_names(info, picks[missing])}. Set a montage with set_montage, or drop "
            "these channels; marking them as bad is not enough."
        )
    return apply_trans(head_mri, positions)


def _check_on_scalp(names: np.ndarray, points: np.ndarray, scalp: Mesh) -> None:
    gaps = nearest(scalp, points).distances
    spread = np.linalg.norm(points - points.mean(axis=0), axis=1).max() / scalp.radius
    causes = (
        "Check that trans belongs to this subject and recording, and that the montage "
        "is in metres and in head coordinates (mne_calderon.viz.plot_electrodes)."
    )
    if gaps.max() > 2 * scalp.radius:
        if spread > 3:
            causes = (
                f"The montage is about {spread:.0f} times the size of the head, so its "
                "units are probably cm or mm; scale it to metres."
            )
        far = list_names(list(dict.fromkeys(names[gaps > 2 * scalp.radius])))
        raise ValueError(
            f"Electrodes are up to {gaps.max():.2f} m from the scalp: {far}. {causes}"
        )
    if np.median(gaps) > scalp.radius / 3:
        if len(points) > 3 and spread < 0.2:
            causes = "The montage is far smaller than the head; was it scaled twice?"
        raise ValueError(
            f"Electrodes are {1e3 * np.median(gaps):.0f} mm (median) from the scalp, so "
            f"they are not on this head: {list_names(list(dict.fromkeys(names)))}. {causes}"
        )
    if np.median(gaps) > _TYPICAL_GAP or gaps.max() > _SINGLE_GAP:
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
            f"{_names(info, picks[bipolar])}. "
            "Use the monopolar channels, or put each cathode's position in loc[3:6] "
            "and set coil_type to FIFF.FIFFV_COIL_EEG. An inverse then also needs "
            "set_eeg_reference(projection=True, ch_type=[their types])."
        )
    sensors = []
    for pick, position in zip(picks, channel_positions(info, picks, head_mri)):
        reference = info["chs"][pick]["loc"][3:6]
        is_set = np.isfinite(reference).all() and reference.any()
        if is_set and tuple(reference) != NO_REFERENCE:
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
    names: np.ndarray, points: np.ndarray, conductor: Conductor
) -> None:
    head = conductor.head
    under = head.skin.triangles[nearest(head.scalp, points).triangles]
    if (insulated := ~conductor.on_sides[under].any(axis=1)).any():
        tissue = head.names[head.sides[under[insulated][0]].max()]
        raise ValueError(
            f"Electrodes rest on {tissue!r}, whose conductivity is 0: "
            f"{list_names(list(names[insulated]))}. Drop these channels, or let it conduct."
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
    if _UNDER_SCALP.search(name):
        limit = _UNDER_SCALP_GAP
    elif len(head.names) == 1 and np.mean(heights > 0) > 0.9:
        limit = _TYPICAL_GAP
    if name == INNER_SKULL or limit < height < surface.radius / 2:
        raise RuntimeError(
            f"{what} needs a scalp, but this model ends at {name!r}, which lies "
            f"{1e3 * abs(height):.0f} mm (median) from the electrodes. Use a model with "
            f"skull and scalp, or {cure}. If that surface is the scalp, check its name "
            "and trans."
        )
    _check_on_scalp(names, points, surface)
    _check_conducting_scalp(names, points, conductor)


def _electrodes(
    info: mne.Info, picks: np.ndarray, head_mri: np.ndarray, conductor: Conductor
) -> list[Sensor]:
    sensors, names, points = _electric_sensors(info, picks, head_mri, ELECTRODE)
    _check_electrodes(names, points, conductor, "EEG", "eeg=False")
    return sensors


def _contacts(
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
    on_scalp = is_reference & (heights > (_CONTACT_GAP if name == INNER_SKULL else 0))
    _check_not_in_insulators(names[~on_scalp], points[~on_scalp], conductor)
    sites, which = np.unique(points[on_scalp], axis=0, return_inverse=True)
    weights = np.zeros((len(picks), len(sites)))
    if on_scalp.any():
        labels = np.char.add("the reference of ", names[on_scalp])
        what, cure = "A reference outside the model", "set the contacts' loc[3:6] to 0"
        _check_electrodes(labels, points[on_scalp], conductor, what, cure)
        weights[owners[on_scalp], which.ravel()] = -1
    for owner in owners[on_scalp]:
        sensors[owner] = Sensor(CONTACT, sensors[owner].points[:1], np.ones((1, 1)))
    sensors += [Sensor(ELECTRODE, site[None], np.ones((1, 1))) for site in sites]
    return sensors, weights


def _cannot_compensate(info: mne.Info, ignore_ref: bool) -> bool:
    """Warn if the data are compensated but the lead field will not be."""
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    # The grade is in the upper half of the coil type, and outlives the references.
    grade = max(int(info["chs"][pick]["coil_type"]) >> 16 for pick in picks)
    references = mne.pick_types(info, meg=False, ref_meg=True, exclude=[])
    available = len(references) > 0 and len(info["comps"]) > 0
    if grade == 0 or (available and not ignore_ref):
        return False
    cause, cure = (
        ("ignore_ref is set", "Leave ignore_ref off")
        if available
        else (
            "reference channels have been dropped",
            "Keep them, as with raw.pick(['mag', 'ref_meg'])",
        )
    )
    warn(
        f"The MEG data are compensated at grade {grade}, but {cause}, so the lead field "
        f"is uncompensated and does not match them. {cure}, or first call "
        "raw.apply_gradient_compensation(0)."
    )
    return True


def _report_csd(info: mne.Info, nothing_else: bool) -> None:
    if len(picks := mne.pick_types(info, csd=True, exclude=[])):
        message = (
            f"Current source density (CSD) channels have no lead field: "
            f"{_names(info, picks)}. Use the EEG from before "
            "compute_current_source_density, or drop these channels."
        )
        on_missing(
            "raise" if nothing_else else "warn", message, error_klass=RuntimeError
        )


def _coils(
    info: mne.Info,
    head_mri: np.ndarray,
    head: Head,
    on_inside: str,
    accuracy: str,
    ignore_ref: bool,
) -> tuple[list[Sensor], np.ndarray | None]:
    if info["dev_head_t"] is None:
        raise ValueError(
            "MEG needs the head position, but info['dev_head_t'] is None. Set it, or "
            "use meg=False."
        )
    ignore_ref = _cannot_compensate(info, ignore_ref) or ignore_ref
    prepared = prepare_meg_channels(
        info, accuracy=accuracy, ignore_ref=ignore_ref, verbose=False
    )
    coils, mixing, rows = (
        prepared["defs"],
        prepared["compensator"],
        prepared["post_picks"],
    )
    if mixing is not None:
        mixing = mixing[rows]
    elif rows is not None:
        coils = [coils[row] for row in rows]
    unplaced = [coil["chname"] for coil in coils if not np.isfinite(coil["rmag"]).all()]
    if unplaced:
        raise ValueError(
            f"MEG channels have no position: {list_names(unplaced)}. Drop these channels."
        )
    centers = apply_trans(head_mri, np.array([coil["r0"] for coil in coils]))
    name, surface = head.names[head.outermost], head.scalp
    if (gap := nearest(surface, centers).distances.min()) > _COIL_GAP:
        warn(
            f"The closest MEG sensor is {gap:.2f} m from the head. Check that trans and "
            "info['dev_head_t'] are right, and in metres."
        )
    inside = [coils[i]["chname"] for i in np.flatnonzero(contains(surface, centers))]
    if inside:
        message = (
            f"Found {len(inside)} MEG sensor{'s' * (len(inside) > 1)} inside the surface "
            f"{name!r}: {list_names(inside)}. Check trans and "
            "info['dev_head_t']."
        )
        on_missing(on_inside, message, name="on_inside", error_klass=RuntimeError)
    sensors = [
        Sensor(
            COIL,
            apply_trans(head_mri, coil["rmag"]),
            apply_trans(head_mri, coil["cosmag"], move=False) * coil["w"][:, None],
        )
        for coil in coils
    ]
    return sensors, mixing


def read_channels(
    info: mne.Info,
    head_mri: np.ndarray,
    conductor: Conductor,
    *,
    meg: bool = True,
    eeg: bool = True,
    intracranial: bool = True,
    ignore_ref: bool = False,
    on_inside: str = "raise",
    accuracy: str = "accurate",
) -> Channels:
    """Place and check the wanted channels, bad ones included."""
    meg_picks, eeg_picks, contact_picks = (
        mne.pick_types(info, ref_meg=False, exclude=[], **kinds)
        for kinds in (
            dict(meg=bool(meg)),
            dict(eeg=bool(eeg)),
            dict.fromkeys(INTRACRANIAL, bool(intracranial)),
        )
    )
    picks = np.concatenate([meg_picks, eeg_picks, contact_picks]).astype(int)
    if eeg:
        _report_csd(info, nothing_else=len(picks) == 0)
    if len(picks) == 0:
        raise RuntimeError("No MEG, EEG, sEEG, DBS or ECoG channels found.")
    for pick in picks[len(meg_picks) :]:
        if info["chs"][pick]["coord_frame"] == FIFF.FIFFV_COORD_MRI:
            raise ValueError(
                f"Channel {info['ch_names'][pick]} is in MRI coordinates. Move the montage "
                "to head coordinates with its apply_trans, and set it again."
            )
    sensors: list[Sensor] = []
    mixing, references = None, np.zeros((0, 0))
    if len(meg_picks):
        sensors, mixing = _coils(
            info, head_mri, conductor.head, on_inside, accuracy, ignore_ref
        )
    if len(eeg_picks):
        sensors += _electrodes(info, eeg_picks, head_mri, conductor)
    if len(contact_picks):
        contacts, weights = _contacts(info, contact_picks, head_mri, conductor)
        sensors += contacts
        references = np.pad(weights, [(len(picks) - len(weights), 0), (0, 0)])
    return Channels(picks, sensors, mixing, references)
