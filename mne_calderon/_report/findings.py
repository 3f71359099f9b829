"""What is wrong with a head, its sensors or its sources, and where."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._adapter.channels.info import INTRACRANIAL, eeg_positions
from .._adapter.channels.sensors import read_channels
from .._adapter.jobs import caught_warnings
from .._adapter.labels.checks import (
    describe_air,
    describe_holes,
    describe_thick_csf,
    place_of,
)
from .._adapter.sources import Sources, read_sources
from .._core.caps.fitting import best_shift
from .._core.formulation.conductor import Conductor
from .._core.geometry.head import BRAIN, Head, Role
from .._core.geometry.queries import nearest
from .._core.geometry.regions import is_meshed_brain
from .._core.images.raster import rasterize_head
from .._core.inspection.faults import Fault
from .._core.inspection.thickness import USUAL, Layers
from .._core.labels.exposure import find_air_on_brain, find_holes

LAYER_NAMES = {Role.SCALP: "scalp", Role.BONE: "skull", Role.CSF: "CSF"}
_MOST_FAULTS = 6
# In metres. A careful coregistration is good to 2 to 5 mm. Fewer points cannot tell.
_SHIFTED, _FEWEST_POINTS = 0.008, 16
# The ventricles and the wide spaces around the brain hold under this share of a grid.
_MANY_STRAYS = 0.1
_VOXEL = 1e-3


class Finding(NamedTuple):
    """A warning, the place to show, and whether the electrodes are to be shown there."""

    text: str
    place: np.ndarray | None = None
    is_of_sensors: bool = False


def of_faults(faults: Sequence[Fault]) -> list[Finding]:
    """Word the first faults of the surfaces."""
    return [
        Finding(
            f"{fault}.{' It cannot be solved.' * fault.fatal}",
            np.array(fault.position_mm) / 1e3,
        )
        for fault in faults[:_MOST_FAULTS]
    ]


def of_layers(layers: Layers) -> list[Finding]:
    """Compare each layer with its usual range."""
    found = []
    for role, values in layers.thickness.items():
        median, (least, most) = np.median(values), USUAL[role]
        if not least <= median <= most:
            text = (
                f"The {LAYER_NAMES[role]} is {1e3 * median:.1f} mm thick (median) over the "
                f"upper head, outside the usual {1e3 * least:g} to {1e3 * most:g} mm. "
                "Compare the outlines with the MRI."
            )
            typical = np.argsort(abs(values - median))[: len(values) // 10]
            place = layers.dome.vertices[
                typical[layers.dome.vertices[typical, 2].argmax()]
            ]
            found.append(
                Finding(role == Role.CSF and describe_thick_csf(layers) or text, place)
            )
    return found


def of_exposure(head: Head) -> list[Finding]:
    """Look for holes in the skull, and for air on the brain."""
    inner = np.isin(head.sides, head.with_role(*BRAIN, Role.CSF, Role.INTRACRANIAL))
    is_bone = np.isin(head.sides, head.with_role(Role.BONE))
    if (inner | is_bone)[inner.any(axis=1)].all():  # bone lies all round
        return []
    volume = rasterize_head(head, _VOXEL)
    # With no brain of its own, a model has it wherever it has nothing else in the skull.
    roles = [Role.BRAIN if role == Role.INTRACRANIAL else role for role in head.roles]
    found, bare = [], find_air_on_brain(volume, roles)
    if message := describe_air(bare):
        found.append(Finding(message, bare[0].position))
    if holes := find_holes(volume, roles)[0]:
        found.append(Finding(describe_holes(holes), holes[0].position))
    return found


def _of_shift(points: np.ndarray, head: Head) -> list[Finding]:
    shift = (
        best_shift(points, head.scalp) if len(points) >= _FEWEST_POINTS else np.zeros(3)
    )
    if np.linalg.norm(shift) < _SHIFTED:
        return []
    text = (
        f"The digitised points would fit the scalp better if moved by "
        f"{1e3 * np.linalg.norm(shift):.0f} mm, along {place_of(shift)}, so trans seems to be "
        "off by that much. Coregister again, or use fit_montage for a standard cap."
    )
    return [Finding(text, None, True)]


def of_channels(
    info: mne.Info, head_mri: np.ndarray, conductor: Conductor
) -> tuple[np.ndarray | None, list[Finding]]:
    """Return the electrodes, or else the head shape, and what a Forward would warn of."""
    head, shown = conductor.head, None
    has_scalp = head.roles[head.outermost] != Role.INTRACRANIAL
    has_eeg = has_scalp and len(mne.pick_types(info, eeg=True, exclude=[])) > 0
    has_others = len(mne.pick_types(info, meg=True, exclude=[], **INTRACRANIAL)) > 0
    extra = [
        p["r"] for p in info.get("dig") or () if p["kind"] == FIFF.FIFFV_POINT_EXTRA
    ]
    with caught_warnings() as messages:
        try:
            shown = eeg_positions(info, head_mri) if has_eeg else None
            if has_eeg or has_others:
                read_channels(info, head_mri, conductor, eeg=has_eeg, ignore_ref=True)
        except (RuntimeError, ValueError) as error:
            messages.append(str(error))
    if shown is None and extra and has_scalp:
        shown = apply_trans(head_mri, extra)
    # Only the sensors' places are judged here, so their references were left out.
    found = [Finding(m, None, True) for m in messages if "compensated" not in m]
    return shown, found or ([] if shown is None else _of_shift(shown, head))


def _as_given(fwd: mne.Forward) -> mne.SourceSpaces:
    """Put back the sources that a Forward's spaces show to have been dropped."""
    spaces = fwd["src"].copy()
    for space in spaces:
        if space.get("use_tris") is not None:
            space["inuse"][space["use_tris"]] = 1
        elif space.get("neighbor_vert") is not None:
            space["inuse"][(np.asarray(space["neighbor_vert"]) >= 0).any(axis=1)] = 1
        space["vertno"] = np.flatnonzero(space["inuse"])
        space["nuse"] = len(space["vertno"])
    return spaces


def of_sources(
    src: Any, fwd: mne.Forward | None, mri_head_t: mne.Transform, head: Head
) -> tuple[Sources | None, list[Finding]]:
    """Place the sources as a Forward does by default."""
    if src is None and fwd is not None:
        src, mri_head_t = _as_given(fwd), fwd["mri_head_t"]
    sources = None
    with caught_warnings() as messages:
        try:
            sources = read_sources(src, mri_head_t, head, head.sources, 0.0)
        except RuntimeError as error:
            messages.append(str(error))
    if sources is None:
        return None, [Finding(message) for message in messages]
    # How shallow they are depends on the Forward's mindist, and it has warned of that.
    messages = [message for message in messages if "too shallow" not in message]
    strays, place = sources.strays, None
    if len(strays):
        place = strays[nearest(head.outline(head.sources), strays).distances.argmax()]
    share = len(strays) / (len(strays) + len(sources.points))
    if not messages and share > _MANY_STRAYS and is_meshed_brain(head, head.sources):
        messages.append(
            f"{100 * share:.0f} % of the sources are too far from the brain, and are dropped. "
            "Check that they belong to this head."
        )
    return sources, [Finding(message, place) for message in messages]
