"""The landmarks and the head shape that a MEG recording keeps in files beside it.

A CTF recording's cardinal points are its head coils, which sit a centimetre or two from
the anatomical landmarks. Its ``coordsystem.json`` and head-shape file have both.
"""

from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import warn
from nibabel.affines import apply_affine
from scipy.spatial.distance import cdist

from ..._adapter.base.private_mne import unlocked
from ..._adapter.channels.info import cardinal_points, dig_points
from ..._anatomy.folders.fiducials import NAMES
from ..._core.geometry.frame import head_frame
from ..._core.scalp.poses import match_rigidly
from ..._placement.files.coordsystem import points_of_session
from ..._placement.files.listing import UNITS
from ..._placement.files.reading import load_montage
from ..._placement.files.sidecars import (
    check_fetched,
    entities,
    inherited,
    merged_fields,
    sidecars_of,
)
from .dataset import resolve_reference
from .images import fiducials_among

# In metres. A digitiser and the MEG system each find a coil to 2 or 3 mm.
_SAME_POINT = 0.006
# In metres, about the distance between the ears. It tells the unit, which files often misstate.
_HEAD_WIDTH = 0.15
_NO_POINTS = np.zeros((0, 3))
_SHAPES = "headshape.pos", "headshape.txt", "headshape.hsp", "headshape.tsv"


class _Digitisation(NamedTuple):
    """Points in one frame, in metres: the left ear, nasion and right ear, coils and skin."""

    landmarks: np.ndarray | None
    coils: np.ndarray
    shape: np.ndarray = _NO_POINTS


def _in_metres(points: np.ndarray) -> np.ndarray:
    if len(points) < 3:
        return points[:0]
    width = cdist(points, points).max()
    return points * min(
        UNITS.values(), key=lambda unit: abs(width * unit / _HEAD_WIDTH - 1)
    )


def _of_sidecar(fields: Mapping[str, Any], session: str | None) -> _Digitisation:
    def points(prefix: str) -> dict[str, np.ndarray]:
        field = f"{prefix}Coordinates"
        given = points_of_session(fields.get(field, {}), session, field)
        return {name: at for name, at in given.items() if np.isfinite(at).all()}

    landmarks = fiducials_among(points("AnatomicalLandmark"))
    coils = np.reshape([*points("HeadCoil").values()], (-1, 3))
    systems = {
        fields.get(f"{prefix}CoordinateSystem")
        for prefix in ("AnatomicalLandmark", "HeadCoil")
    }
    if len(systems - {None}) > 1:
        coils = coils[:0]
    return _Digitisation(
        None if landmarks is None else _in_metres(landmarks), _in_metres(coils)
    )


def _of_file(path: Path) -> _Digitisation:
    found = load_montage(check_fetched(path)).get_positions()
    marks = [found[name] for name in NAMES]
    parts = [found["hsp"], [*(found["ch_pos"] or {}).values()]]
    return _Digitisation(
        None if any(mark is None for mark in marks) else np.array(marks),
        np.reshape([] if found["hpi"] is None else found["hpi"], (-1, 3)),
        np.vstack([np.reshape([] if p is None else p, (-1, 3)) for p in parts]),
    )


def _shape_file(path: Path, root: Path, fields: Mapping[str, Any]) -> Path | None:
    """Take the file that the sidecar names, whose path is often stale, or else by its name."""
    if isinstance(named := fields.get("DigitizedHeadPoints"), str):
        beside = PurePosixPath(named.replace("\\", "/").replace(":", "/")).name
        for reference in (named, beside):
            if found := resolve_reference(reference, root, path):
                return found
    for ending in _SHAPES:
        if levels := inherited(path, ending, free=["acq"]):
            return levels[0][0]
    return None


def _in_ctf_axes(cardinals: np.ndarray) -> np.ndarray:
    """Give three points in the frame that they define for CTF, 4D and KIT: x to the nose."""
    left, nasion, right = cardinals - (cardinals[0] + cardinals[2]) / 2
    forward = nasion / np.linalg.norm(nasion)
    up = np.cross(forward, left - right)
    up /= np.linalg.norm(up)
    return np.array([left, nasion, right]) @ np.c_[forward, np.cross(up, forward), up]


def _cardinals_are_coils(info: mne.Info, cardinals: np.ndarray) -> bool:
    """Tell a CTF recording that holds no other points than its coils for the three."""
    if FIFF.FIFFV_COIL_CTF_GRAD not in {ch["coil_type"] & 0xFFFF for ch in info["chs"]}:
        return False
    coils = dig_points(info, FIFF.FIFFV_POINT_HPI)
    return not len(coils) or bool(
        cdist(cardinals, coils).min(axis=1).max() < _SAME_POINT
    )


def _nearest_three(points: np.ndarray, cardinals: np.ndarray) -> np.ndarray | None:
    """Find the cardinals among points in their own frame, with MNE's axes or CTF's."""
    for expected in (cardinals, _in_ctf_axes(cardinals)) if len(points) else ():
        if (gaps := cdist(expected, points)).min(axis=1).max() < _SAME_POINT:
            return points[gaps.argmin(axis=1)]
    return None


def _counterparts(
    given: _Digitisation, cardinals: np.ndarray, are_coils: bool
) -> np.ndarray | None:
    """Return the points of a digitisation that are the recording's three."""
    landmarks, coils = given.landmarks, given.coils
    among_coils = _nearest_three(coils, cardinals)
    if landmarks is None:
        return _in_ctf_axes(cardinals) if are_coils and not len(coils) else among_coils
    if are_coils and len(coils) == 3:
        return coils[cdist(landmarks, coils).argmin(axis=1)]
    if _nearest_three(landmarks, cardinals) is not None:
        return landmarks
    if are_coils and not len(coils):  # CTF's frame is that of the coils
        return _in_ctf_axes(cardinals)
    return landmarks if among_coils is None else among_coils


def _match(points: np.ndarray | None, targets: np.ndarray) -> np.ndarray:
    if points is not None:
        matrix = match_rigidly(points, targets).matrix
        gaps = np.linalg.norm(apply_affine(matrix, points) - targets, axis=1)
        if gaps.max() < _SAME_POINT:
            return matrix
    raise ValueError(
        "Neither its landmarks nor its head coils match the three points of the recording. "
        "Check that it is of this session."
    )


def _take_coils_for_cardinals(info: mne.Info) -> None:
    """Older CTF files have only the three head coils, which then define the head frame."""
    coils = dig_points(info, FIFF.FIFFV_POINT_HPI)
    coils = coils[coils[:, 0].argsort()]
    if len(coils) == 3 and np.allclose(head_frame(coils), np.eye(4), atol=1e-3):
        _set_points(info, coils, _NO_POINTS)


def _set_points(info: mne.Info, landmarks: np.ndarray, shape: np.ndarray) -> None:
    """Replace the cardinal points and add to the skin's. The head frame stays as it is."""
    added = mne.channels.make_dig_montage(
        **dict(zip(NAMES, landmarks)),
        hsp=shape if len(shape) else None,
        coord_frame="head",
    )
    kept = [p for p in info["dig"] or () if p["kind"] != FIFF.FIFFV_POINT_CARDINAL]
    with unlocked(info):
        info["dig"] = [*added.dig[:3], *kept, *added.dig[3:]]


def complete_digitisation(info: mne.Info, path: Path, root: Path) -> None:
    """Give a MEG recording its anatomical landmarks as cardinal points, and its head shape."""
    if cardinal_points(info["dig"]) is None:
        _take_coils_for_cardinals(info)
    if (cardinals := cardinal_points(info["dig"])) is None:
        return
    if not np.allclose(
        apply_affine(head_frame(cardinals), cardinals), cardinals, atol=1e-3
    ):
        return  # they do not define the head frame, so the reader has found the landmarks
    are_coils = _cardinals_are_coils(info, cardinals)
    fields: dict[str, Any] = {}
    landmarks, from_sidecar, shape = None, None, _NO_POINTS
    try:
        fields = merged_fields(sidecars_of(path, "coordsystem.json"))
        stated = _of_sidecar(fields, entities(path).get("ses"))
        if stated.landmarks is not None:
            from_sidecar = _match(
                _counterparts(stated, cardinals, are_coils), cardinals
            )
            landmarks = apply_affine(from_sidecar, stated.landmarks)
    except ValueError as error:
        warn(f"The recording's coordsystem.json is not used. {error}")
    has_shape = len(dig_points(info, FIFF.FIFFV_POINT_EXTRA)) > 0
    if not has_shape and (file := _shape_file(path, root, fields)):
        try:
            found = _of_file(file)
            if len(found.coils) or landmarks is None:
                to_head = _match(_counterparts(found, cardinals, are_coils), cardinals)
            elif found.landmarks is not None:
                to_head = _match(found.landmarks, landmarks)
            else:
                assert from_sidecar is not None
                to_head = from_sidecar
            shape = apply_affine(to_head, found.shape)
            if landmarks is None and found.landmarks is not None:
                landmarks = apply_affine(to_head, found.landmarks)
        except (OSError, ValueError) as error:
            warn(f"The head shape in {file.name} is not used. {error}")
    _set_points(info, cardinals if landmarks is None else landmarks, shape)
