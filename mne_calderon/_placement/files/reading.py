"""Turn what a file lists into a montage: in metres, with its landmarks or its axes."""

import re
from collections import defaultdict
from pathlib import Path

import mne
import numpy as np
from mne.utils import logger, warn

from ..._adapter.base.files import PathLike, existing_file
from ..._adapter.channels.info import list_names
from ..._core.geometry.frame import is_triangle
from ..._core.geometry.spheres import best_sphere, is_whole
from ..caps.axes import from_als, has_head_axes, names_face_forward
from ..caps.builtin import builtin_name
from ..caps.drawings import refuse_drawing
from ..caps.names import find_electrodes
from ..caps.placement import Cap
from .coordsystem import read_sidecar
from .formats import read_listing
from .listing import ALS, RAS, UNITS, Listing, Row

#: In place of a montage, this means the positions that the recording already has.
FROM_INFO = "info"
_EAR = "(ear|pa|p(re|eri)?auricular(point)?)?"
#: What programs call the points that are not electrodes. Neuroscan has 76 to 82 as types.
_ROLES = dict(
    lpa=f"(fid|spm)?(lpa|left{_EAR})|fidt9|lhj|cardinal0*1|76.*",
    nasion="(fid|spm)?(nas|nasion|na)|fidnz|cardinal0*2|78.*",
    rpa=f"(fid|spm)?(rpa|right{_EAR})|fidt10|rhj|cardinal0*3|82.*",
    hsp=r"headshape\d*|(hsp|sfh)\d*|extra\d*",
    hpi=r"hpi.*|coil\d+",
    unused="centroid|total|ini(on)?|fid.*|cardinal.*",
)
_MARKS = "lpa", "nasion", "rpa"
# In metres: MNE's radius for a cap that has none, and a real head's, as a round figure.
_STANDARD, _USUAL = 0.095, 0.085
# Two takes of one point differ by no more than this, in metres. It is a guess.
_RETAKE = 0.01
_WAYS = {
    RAS: "x points to the right ear, y to the nose and z up",
    ALS: "x points to the nose, y to the left ear and z up",
}


def _role(row: Row) -> str:
    """Go by the name, and then by the type. Nz is an electrode or the nasion."""
    name = re.sub(r"[\W_]", "", row.name.casefold())
    if name == "nz":
        return name
    for text in ("" if name[:1].isdecimal() else name, row.kind and row.kind + name):
        for role, pattern in _ROLES.items():
            if re.fullmatch(pattern, text):
                return role
    return "eeg"


def _power_of_ten(size: float) -> float:
    return 10.0 ** round(np.log10(_USUAL / size))


def _to_metres(points: np.ndarray, unit: str | None = None) -> float:
    """Return the unit that gives points a head's size. A stated one is kept if it does."""
    size = reach = float(np.median(np.linalg.norm(points, axis=1)))
    if np.allclose(np.linalg.norm(points, axis=1), 1, atol=0.01):
        return _STANDARD / reach
    if is_whole(points):  # and then the origin may be anywhere
        size = best_sphere(points).radius
    found = _power_of_ten(size)
    if unit in UNITS and UNITS[unit] != found:
        if not is_whole(points) and 0.1 < size * UNITS[unit] / _USUAL < 10:
            return UNITS[unit]
        logger.info(
            f"The file gives its unit as {unit}, but only a unit of {found:g} m gives "
            "the cap the size of a human head, so that is used."
        )
    return found


def _spans(points: np.ndarray) -> float:
    return float(np.linalg.norm(points - points.mean(axis=0), axis=1).max())


def _one_each(rows: list[Row]) -> dict[str, np.ndarray]:
    """Average repeated takes, and leave out a name that stands for two places."""
    takes = defaultdict(list)
    for row in rows:
        takes[row.name].append(row.point)
    if twice := [
        name for name, at in takes.items() if _spans(np.array(at)) > _RETAKE / 2
    ]:
        warn(
            f"The file has several positions for {list_names(twice)}, so they get none. "
            "Remove the wrong rows, or give each its own name."
        )
    return {
        name: np.mean(at, axis=0) for name, at in takes.items() if name not in twice
    }


def _fiducials(rows: list[Row]) -> dict[str, np.ndarray]:
    """Return all three or none."""
    marks = _one_each(
        [row._replace(name=r) for row in rows if (r := _role(row)) in _MARKS]
    )
    if not marks:
        return {}
    if nz := [row.point for row in rows if _role(row) == "nz"]:
        marks.setdefault("nasion", nz[0])
    if len(marks) == 3 and is_triangle(np.array([*marks.values()])):
        return marks
    warn(
        f"The file's landmarks ({', '.join(marks)}) are left out, since a fit needs the nasion "
        "and both ears, at three places. Check the rows named Nasion, LPA and RPA."
    )
    return {}


def _placed(rows: list[Row]) -> list[Row]:
    """Drop the rows without a position. Programs write zeros for that too."""
    return [
        row
        for row in rows
        if np.isfinite(row.point).all() and (row.point.any() or _role(row) != "eeg")
    ]


def _sidecar_fiducials(sidecar: Listing) -> dict[str, np.ndarray]:
    """Find their unit apart from that of the electrodes, since it may be another."""
    rows = _placed(sidecar.rows)
    if len(rows) < 3 or not (size := _spans(np.array([row.point for row in rows]))):
        return {}
    scale = _power_of_ten(size)
    return _fiducials([row._replace(point=scale * row.point) for row in rows])


def _check_depth(points: np.ndarray) -> None:
    reach = np.linalg.norm(points, axis=1)
    is_constant = np.ptp(points, axis=0).min() == 0
    if len(points) > 4 and is_constant and np.ptp(reach) > 0.3 * reach.max():
        raise ValueError(
            "One coordinate is the same in every row, so these are angles or a 2D layout "
            "of the cap, which is a flat drawing. If they are angles, name the columns theta "
            "and phi; otherwise give 3D positions."
        )


def _find_axes(places: dict[str, np.ndarray], stated: str | None) -> str | None:
    """Trust the names first, and then the stated axes unless the shape belies them."""
    points = np.array([*places.values()])
    turned = {RAS: points, ALS: from_als(points)}
    named = {axes: names_face_forward([*places], at) for axes, at in turned.items()}
    if None not in named.values():
        return next((axes for axes in named if named[axes]), None)
    if stated and has_head_axes(turned[stated]) is not False:
        logger.info(f"The file has no fiducials. By its format, {_WAYS[stated]}.")
        return stated
    found = next((axes for axes, at in turned.items() if has_head_axes(at)), None)
    if found:
        warn(
            "The file has no fiducials, and "
            + (
                "its stated axes do not match the shape of the cap. "
                if stated
                else "states no axes. "
            )
            + f"By the shape of the cap, {_WAYS[found]}. To be sure of that, add rows named "
            "Nasion, LPA and RPA."
        )
    return found


def _montage(listing: Listing, sidecar: Listing) -> mne.channels.DigMontage:
    rows = _placed(listing.rows)
    if lacking := [r.name for r in listing.rows if not np.isfinite(r.point).all()]:
        logger.info(f"The file has no position for {list_names(lacking)}")
    points = np.array([row.point for row in rows if _role(row) in ("eeg", "nz")])
    shape = np.array([row.point for row in rows if _role(row) == "hsp"])
    if not points.any() and not shape.any():
        raise ValueError("It has no electrode with a position.")
    if points.any():
        _check_depth(points)
    # A few electrodes, as beside MEG, show the size of the head less well than its shape.
    by_shape = not points.any() or (is_whole(shape) and not is_whole(points))
    scale = _to_metres(shape if by_shape else points, sidecar.unit or listing.unit)
    rows = [row._replace(point=scale * row.point) for row in rows]
    if points.any():
        names = [row.name for row in rows if _role(row) in ("eeg", "nz")]
        refuse_drawing(Cap(names, scale * points, None))
    marks = _fiducials(rows)
    is_nasion = bool(marks) and not any(_role(row) == "nasion" for row in rows)
    electrodes = ("eeg",) if is_nasion else ("eeg", "nz")
    places = _one_each([row for row in rows if _role(row) in electrodes])
    marks = marks or _sidecar_fiducials(sidecar)
    axes = (
        None
        if marks or not places
        else _find_axes(places, sidecar.axes or listing.axes)
    )
    turn = from_als if axes == ALS else np.asarray
    others = {key: [r.point for r in rows if _role(r) == key] for key in ("hsp", "hpi")}
    return mne.channels.make_dig_montage(
        {name: turn(point) for name, point in places.items()},
        **marks,
        **{key: turn(np.array(at)) for key, at in others.items() if at},
        coord_frame="head" if axes else "unknown",
    )


def contact_positions(rows: list[Row]) -> dict[str, np.ndarray]:
    """Return the contacts of a table, in its unit. Neighbours are too close to average."""
    places: dict[str, np.ndarray] = {}
    twice = []
    for name, point, _ in rows:
        if not (np.isfinite(point).all() and point.any()):
            continue
        if name in places and not np.array_equal(places[name], point):
            twice.append(name)
        places[name] = point
    if twice:
        raise ValueError(
            f"The table has several positions for {list_names(twice)}. Remove the wrong "
            "rows, or give each contact a name of its own."
        )
    return places


def load_montage(source: PathLike) -> mne.channels.DigMontage:
    """Read one of MNE's montages by its name, or a file."""
    if isinstance(source, str):
        if name := builtin_name(source):
            return mne.channels.make_standard_montage(name)
        if not Path(source).suffix and not Path(source).is_file():
            raise ValueError(
                f"montage {source!r} is neither a file nor one of MNE's montages: "
                f"{', '.join(mne.channels.get_builtin_montages())}"
            )
    path = existing_file(source, "montage")
    try:
        return _montage(read_listing(path), read_sidecar(path))
    except ValueError as error:
        raise ValueError(f"Could not read a montage from {path}. {error}") from error


def montage_for(info: mne.Info, source: PathLike) -> mne.channels.DigMontage | None:
    """Read ``--montage``, and check ahead of any long work that it has every channel."""
    if source == FROM_INFO:
        return None
    montage = load_montage(source)
    find_electrodes(info, montage)
    return montage
