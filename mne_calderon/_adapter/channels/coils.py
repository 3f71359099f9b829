"""MEG coils as sensors, checked against the head."""

from collections.abc import Mapping

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import warn

from ..._core.geometry.head import Head
from ..._core.geometry.queries import contains, nearest
from ..._core.sensors.loads import COIL, Sensor
from ..base.private_mne import on_missing, prepare_meg_channels
from .info import list_names, name_picks

# The closest coil this far from the head, in metres, calls for a warning.
_COIL_GAP = 0.15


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


def check_head_positions(
    info: mne.Info, to_mri: Mapping[str, np.ndarray], head: Head, on_inside: str
) -> bool:
    """Name the device-to-MRI matrices that put coils far from the head, or inside it.

    Return whether anything was said.
    """
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    in_device = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    gaps, inside = {}, {}
    for name, matrix in to_mri.items():
        centers = apply_trans(matrix, in_device)
        if (gap := nearest(head.scalp, centers).distances.min()) > _COIL_GAP:
            gaps[name] = gap
        if len(found := picks[contains(head.scalp, centers)]):
            inside[name] = found
    if gaps:
        warn(
            f"The closest MEG sensor is {min(gaps.values()):.2f} m from the head model. "
            f"Check that trans and {list_names(list(gaps))} are right, and in metres."
        )
    if inside:
        found = np.unique(np.concatenate(list(inside.values())))
        noun = "sensors" if len(found) > 1 else "sensor"
        message = (
            f"Found {len(found)} MEG {noun} inside the surface "
            f"{head.names[head.outermost]!r}: {name_picks(info, found)}. Check trans and "
            f"{list_names(list(inside))}."
        )
        on_missing(on_inside, message, name="on_inside", error_klass=RuntimeError)
    return bool(gaps or (inside and on_inside != "ignore"))


def read_coils(
    info: mne.Info,
    head_mri: np.ndarray,
    head: Head,
    on_inside: str,
    ignore_ref: bool,
) -> tuple[list[Sensor], np.ndarray | None, bool]:
    """Return the coils, any matrix that compensates them, and whether trans was doubted."""
    if info["dev_head_t"] is None:
        raise ValueError(
            "MEG needs the head position, but info['dev_head_t'] is None. Set it, or "
            "use meg=False."
        )
    ignore_ref = _cannot_compensate(info, ignore_ref) or ignore_ref
    prepared = prepare_meg_channels(
        info, accuracy="accurate", ignore_ref=ignore_ref, verbose=False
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
    to_mri = {"info['dev_head_t']": head_mri @ info["dev_head_t"]["trans"]}
    is_doubted = check_head_positions(info, to_mri, head, on_inside)
    sensors = [
        Sensor(
            COIL,
            apply_trans(head_mri, coil["rmag"]),
            apply_trans(head_mri, coil["cosmag"], move=False) * coil["w"][:, None],
        )
        for coil in coils
    ]
    return sensors, mixing, is_doubted
