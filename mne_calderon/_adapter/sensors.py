"""The channels of an ``mne.Info`` as sensors in MRI coordinates."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from mne.utils import logger, warn

from .._core.formulation.sensors import COIL, CONTACT, ELECTRODE, Sensor
from .._core.geometry.anatomy import INNER_SKULL
from .._core.geometry.head import AIR, Head
from .._core.geometry.mesh import Mesh
from .._core.geometry.queries import nearest
from .files import existing_file
from .private_mne import on_missing, prepare_meg_channels, validate_type

INTRACRANIAL = dict(seeg=True, dbs=True, ecog=True)
# Distances from the scalp, in metres, that call for a warning or an error.
_TYPICAL_GAP, _SINGLE_GAP, _CONTACT_GAP, _COIL_GAP = 0.01, 0.025, 0.002, 0.15


class Channels(NamedTuple):
    """Rows of a lead field: ``picks`` of the info, MEG first.

    If ``mixing`` is given, it turns the leading sensors into compensated MEG rows.
    """

    picks: np.ndarray
    sensors: list[Sensor]
    mixing: np.ndarray | None

    def mix(self, readings: np.ndarray) -> np.ndarray:
        """Turn an array with one row per sensor into one per channel."""
        if self.mixing is None:
            return readings
        coils, others = np.split(readings, [self.mixing.shape[1]])
        return np.concatenate([np.tensordot(self.mixing, coils, 1), others])


def read_info(info: Any) -> mne.Info:
    """Accept an Info or the file that holds one."""
    validate_type(info, (mne.Info, "path-like"), "info")
    if isinstance(info, str | os.PathLike):
        return mne.io.read_info(existing_file(info, "info"), verbose=False)
    return info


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
            "and set coil_type to FIFF.FIFFV_COIL_EEG."
        )
    sensors = []
    for pick, position in zip(picks, channel_positions(info, picks, head_mri)):
        reference = info["chs"][pick]["loc"][3:6]
        if np.isfinite(reference).all() and reference.any():
            points = np.array([position, apply_trans(head_mri, reference)])
            sensors.append(Sensor(kind, points, np.array([[1.0], [-1.0]])))
        else:
            sensors.append(Sensor(kind, position[None], np.ones((1, 1))))
    names = np.repeat(
        np.array(info["ch_names"])[picks], [len(s.points) for s in sensors]
    )
    return sensors, names, np.vstack([sensor.points for sensor in sensors])


def _electrodes(
    info: mne.Info, picks: np.ndarray, head_mri: np.ndarray, head: Head
) -> list[Sensor]:
    if head.names[head.outermost] == INNER_SKULL:
        raise RuntimeError(
            "EEG needs a scalp, but this model ends at the inner skull. Use a 3-layer "
            "model, or eeg=False."
        )
    sensors, names, points = _electric_sensors(info, picks, head_mri, ELECTRODE)
    # A shared reference counts once.
    distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
    _check_on_scalp(names[distinct], points[distinct], head.meshes[head.outermost])
    return sensors


def _contacts(
    info: mne.Info, picks: np.ndarray, head_mri: np.ndarray, head: Head
) -> list[Sensor]:
    sensors, names, points = _electric_sensors(info, picks, head_mri, CONTACT)
    gaps = nearest(head.meshes[head.outermost], points).distances
    outside = (head.locate(points) == AIR) & (gaps > _CONTACT_GAP)
    if outside.any():
        raise ValueError(
            f"Intracranial contacts are up to {1e3 * gaps[outside].max():.0f} mm outside "
            f"{head.names[head.outermost]!r}: {list_names(list(names[outside]))}. Check trans "
            "and the montage's units, drop these channels, or use intracranial=False."
        )
    return sensors


def _coils(
    info: mne.Info, head_mri: np.ndarray, head: Head, on_inside: str, **options: Any
) -> tuple[list[Sensor], np.ndarray | None]:
    if info["dev_head_t"] is None:
        raise ValueError(
            "MEG needs the head position, but info['dev_head_t'] is None. Set it, or "
            "use meg=False."
        )
    prepared = prepare_meg_channels(info, verbose=False, **options)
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
    if (
        gap := nearest(head.meshes[head.outermost], centers).distances.min()
    ) > _COIL_GAP:
        warn(
            f"The closest MEG sensor is {gap:.2f} m from the head. Check that trans and "
            "info['dev_head_t'] are right, and in metres."
        )
    inside = [
        c["chname"] for c, home in zip(coils, head.locate(centers)) if home != AIR
    ]
    if inside:
        message = (
            f"Found {len(inside)} MEG sensor{'s' * (len(inside) > 1)} inside the surface "
            f"{head.names[head.outermost]!r}: {list_names(inside)}. Check trans and "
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
    head: Head,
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
    if len(picks) == 0:
        raise RuntimeError("No MEG, EEG, sEEG, DBS or ECoG channels found.")
    for pick in picks[len(meg_picks) :]:
        if info["chs"][pick]["coord_frame"] == FIFF.FIFFV_COORD_MRI:
            raise ValueError(
                f"Channel {info['ch_names'][pick]} is in MRI coordinates. Move the montage "
                "to head coordinates with its apply_trans, and set it again."
            )
    sensors: list[Sensor] = []
    mixing = None
    if len(meg_picks):
        sensors, mixing = _coils(
            info, head_mri, head, on_inside, accuracy=accuracy, ignore_ref=ignore_ref
        )
    if len(eeg_picks):
        sensors += _electrodes(info, eeg_picks, head_mri, head)
    if len(contact_picks):
        sensors += _contacts(info, contact_picks, head_mri, head)
    return Channels(picks, sensors, mixing)
