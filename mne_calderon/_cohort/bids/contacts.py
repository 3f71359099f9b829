"""Intracranial contacts, which count only in the space of the person's own T1."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.utils import warn
from nibabel.affines import apply_affine, from_matvec

from ..._adapter.base.private_mne import unlocked
from ..._adapter.channels.info import INTRACRANIAL, list_names, names_of
from ..._adapter.channels.references import with_positions
from ..._anatomy.folders.subject import read_subject
from ..._anatomy.images.reading import open_image
from ..._placement.files.coordsystem import coordsystem_fields
from ..._placement.files.formats import read_listing
from ..._placement.files.listing import UNITS
from ..._placement.files.reading import contact_positions
from ..._placement.files.sidecars import check_fetched, entities
from .dataset import resolve_reference
from .spaces import Space, described_space, names_an_mri
from .tables import electrode_tables, warn_of_other_takes

_SYSTEMS = dict(scanras=Space.SCANNER, acpc=Space.ACPC)
# What data sets call the space of the person's own T1, though BIDS has no such system.
_OWN = "t1w", "t1", "individual", "native", "fsnative", "anat", "orig", "mri"
_IMAGE = re.compile(r".*\.(nii|nii\.gz|mgz|mgh)", re.IGNORECASE)
_T1 = re.compile(r"(.*_)?(t1w?|orig|nu|rawavg)\..*", re.IGNORECASE)
_SURFACE = re.compile(
    r"[lr]h\..*|.*\.(gii|surf|pial|obj|stl|ply|vtk|mat)", re.IGNORECASE
)
_CURE = (
    "Add an electrodes.tsv in the coordinates of the person's T1w image, with a "
    "coordsystem.json that has ScanRAS as its iEEGCoordinateSystem."
)


class ContactTable(NamedTuple):
    """A table of contacts, its space and unit, and the T1 that it names, if any."""

    table: Path
    #: None if nothing settles it, and then scanner RAS is taken.
    space: Space | None
    metres: float
    t1: Path | None


class _Intended(NamedTuple):
    """What the files of ``IntendedFor`` say."""

    t1: Path | None = None
    has_surface: bool = False
    is_freesurfers: bool = False


def _named_t1(reference: str, found: Path | None, t1s: Sequence[Path]) -> Path:
    """Take the file that a path leads to. A wrong path into the raw data goes by the name."""
    if found is not None:
        return found
    stem = PurePosixPath(reference.replace(":", "/")).name.partition(".")[0].casefold()
    is_elsewhere = re.match(r"bids:[^:]+:|.*(derivatives|sourcedata)/", reference)
    for t1 in () if is_elsewhere else t1s:
        if t1.name.partition(".")[0].casefold() == stem:
            return t1
    raise ValueError(f"the space of {reference}, which is not in the data set")


def _intended(given: Any, root: Path, path: Path, t1s: Sequence[Path]) -> _Intended:
    listed = given if isinstance(given, list) else [given]
    references = [
        str(one).replace("\\", "/") for one in listed if one not in (None, "n/a")
    ]
    names = {one: PurePosixPath(one.replace(":", "/")).name for one in references}
    files = {one: resolve_reference(one, root, path) for one in references}
    images = [one for one in references if _IMAGE.fullmatch(names[one])]
    surfaces = [one for one in references if _SURFACE.fullmatch(names[one])]
    own = [one for one in surfaces if re.fullmatch(r"(.*/)?surf/[lr]h\.\w+", one)]
    intended = _Intended(None, bool(surfaces), bool(own) and not images)
    if named := [one for one in images if _T1.fullmatch(names[one])]:
        return intended._replace(t1=_named_t1(named[0], files[named[0]], t1s))
    if images:
        raise ValueError(f"the space of {names[images[0]]}, which is no T1")
    if own and (surface := files[own[0]]):
        t1 = read_subject(surface.parents[1]).t1
        return intended._replace(t1=t1 if t1.is_file() else None)
    return intended


def _space(
    label: str, system: str, description: str, intended: _Intended
) -> Space | None:
    """Weigh the name of the table, the sidecar's system, and its description."""
    stated: Space | None
    if system.casefold() in _SYSTEMS:
        if label.casefold() not in ("", "other", system.casefold(), *_OWN):
            raise ValueError(
                f"the space {label} by the table's name, but in {system} by its sidecar"
            )
        stated = _SYSTEMS[system.casefold()]
    elif system.casefold() in ("", "other", *_OWN):
        if label.casefold() not in ("", "other", *_SYSTEMS, *_OWN):
            raise ValueError(f"the space {label}")
        stated = _SYSTEMS.get(label.casefold())
    else:
        contrary = label.casefold() in (*_SYSTEMS, *_OWN)
        aside = f", although the table is named for {label}" if contrary else ""
        raise ValueError(f"the space {system}{aside}")
    if stated is not None:
        # Such descriptions often tell of other files too, so only a plain conflict counts.
        described = _plainly_described(description)
        if described in (Space.LPS, Space.SURFACE):
            raise ValueError(
                f"the space {system or label}, which is described as {described.value}"
            )
        return stated
    described = described_space(description)
    names = label.casefold(), system.casefold()
    if described is None and (intended.is_freesurfers or "fsnative" in names):
        described = Space.SURFACE
    is_own = intended.t1 or intended.has_surface or any(name in _OWN for name in names)
    is_told = described is Space.SURFACE or (described and names_an_mri(description))
    if not (is_own or is_told):
        raise ValueError(f"the space {label or system or 'that nothing names'}")
    return described


def _plainly_described(description: str) -> Space | None:
    try:
        return described_space(description)
    except ValueError:
        return None


def _read_space(
    table: Path, root: Path, path: Path, t1s: Sequence[Path]
) -> ContactTable:
    """Raise an error whose text is words for the space, if it is none that we can use."""
    fields = coordsystem_fields(table)
    intended = _intended(fields.get("IntendedFor"), root, path, t1s)
    space = _space(
        entities(table).get("space", ""),
        str(fields.get("iEEGCoordinateSystem", "")),
        str(fields.get("iEEGCoordinateSystemDescription", "")),
        intended,
    )
    unit = str(fields.get("iEEGCoordinateUnits", "that is not stated"))
    if unit.casefold() not in UNITS:
        raise ValueError(f"a unit ({unit}) that is none of m, cm and mm")
    return ContactTable(table, space, UNITS[unit.casefold()], intended.t1)


def find_contact_table(path: Path, root: Path, t1s: Sequence[Path]) -> ContactTable:
    """Choose among a recording's tables, given the person's images."""
    if not (tables := electrode_tables(path)):
        raise ValueError(f"The intracranial contacts have no positions. {_CURE}")
    usable, refusals = [], []
    for table in tables:
        try:
            usable.append(_read_space(table, root, path, t1s))
        except ValueError as error:
            refusals.append(f"Those of {table.name} are in {str(error).rstrip('.')}.")
    if not usable:
        raise ValueError(
            "The intracranial contacts are not known to be in the space of the person's own "
            f"T1. {' '.join(refusals)} {_CURE}"
        )
    chosen = min(usable, key=lambda one: [*Space, None].index(one.space))
    warn_of_other_takes(chosen.table, tables, path)
    if chosen.space is None:
        warn(
            f"Nothing says which coordinates of the T1 {chosen.table.name} has, so they are "
            "taken for its scanner RAS. In FreeSurfer's surface RAS or in LPS they would be "
            "centimetres off. State ScanRAS as the iEEGCoordinateSystem, or else 'tkrRAS' or "
            "'LPS' in the iEEGCoordinateSystemDescription."
        )
    return chosen


def to_scanner_ras(contacts: ContactTable, folder: Path, t1: Path | None) -> np.ndarray:
    """Map the table's space into scanner RAS, given the subject's folder and its image."""
    if contacts.space is Space.LPS:
        return np.diag([-1.0, -1, 1, 1])
    if contacts.space is not Space.SURFACE:
        return np.eye(4)
    subject = read_subject(folder)
    if t1 is None or not subject.made_by:
        assert subject.frame is not None and subject.frame.to_scanner is not None
        return subject.frame.to_scanner
    # FreeSurfer's surface RAS has the scanner's axes, and its origin at the image's centre.
    header = open_image(check_fetched(t1), "t1")
    center = apply_affine(header.affine, np.array(header.image.shape[:3]) / 2)
    if t1.suffix != ".mgz":
        warn(
            f"The contacts are in FreeSurfer's surface RAS, which is taken to have its origin "
            f"at the centre of {t1.name}. That holds if FreeSurfer ran on this very image. To "
            "be sure, give its subject in --subjects-dir."
        )
    return from_matvec(np.eye(3), center)


def with_contacts(
    given: mne.Info, references: Mapping[str, str], contacts: ContactTable
) -> mne.Info:
    """Return the channels that have a position. Their head frame is the table's space."""
    rows = read_listing(check_fetched(contacts.table)).rows
    places = {
        name: contacts.metres * point for name, point in contact_positions(rows).items()
    }
    info = with_positions(given, places, references)
    if not names_of(info, **INTRACRANIAL):
        raise ValueError(
            f"{contacts.table.name} has a position for no intracranial channel. Check its "
            "names, and that channels.tsv gives the contacts the type SEEG, ECOG or DBS."
        )
    if lacking := [name for name in given["ch_names"] if name not in info["ch_names"]]:
        warn(
            f"The channels {list_names(lacking)} have no position in {contacts.table.name}, "
            "so the Forward lacks them."
        )
    with unlocked(info):
        info["dig"] = None
    return info
