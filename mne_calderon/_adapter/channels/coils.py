"""MEG coils as sensors, checked against the head."""

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import warn

from ..._core.geometry.head import Head
from ..._core.geometry.queries import contains, nearest
from ..._core.sensors.loads import COIL, Sensor
from ..private_mne import on_missing, prepare_meg_channels
from .info import list_names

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


def read_coils(
    info: mne.Info,
    head_mri: np.ndarray,
    head: Head,
    on_inside: str,
    ignore_ref: bool,
) -> tuple[list[Sensor], np.ndarray | None]:
    """Return the coils, and the matrix that compensates them, if there is one."""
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
