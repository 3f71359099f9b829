"""What a data set says of a person's head when it has no image: the age and the shape."""

from pathlib import Path

import mne
from mne.utils import warn

from ..._adapter.base.files import decode_text
from ..._adapter.base.running import caught_warnings
from ..._adapter.channels.info import cardinal_points
from ..._adapter.channels.layouts import FEWEST_NAMES
from ..._adapter.model.growth import check_age
from ..._placement.files.sidecars import check_fetched, read_fields, read_tsv
from ..._placement.placing.coregistration import digitised_points
from .dataset import recordings_of
from .recordings import choose_electrodes, read_recording

_PER_YEAR = dict(year=1, month=12, week=365.25 / 7, day=365.25)


def _units_per_year(root: Path) -> float:
    sidecar = root / "participants.json"
    column = read_fields(sidecar).get("age") if sidecar.exists() else None
    unit = column.get("Units", "year") if isinstance(column, dict) else "year"
    if (key := str(unit).strip().lower().removesuffix("s")) not in _PER_YEAR:
        raise ValueError(
            f"{sidecar.name} gives the age in {unit!r}. State it in years, months, weeks "
            "or days."
        )
    return _PER_YEAR[key]


def read_age(root: Path, subject: str) -> float | None:
    """Return a person's age in years, or warn that the data set has none."""
    table, rows = root / "participants.tsv", []
    if table.exists() or table.is_symlink():
        rows = read_tsv(decode_text(check_fetched(table).read_bytes(), "cp1252"))
    names = f"sub-{subject}", subject
    cells = {row.get("age", "") for row in rows if row.get("participant_id") in names}
    if not (cells := cells - {"", "n/a"}):
        warn(
            f"{table.name} has no age of {names[0]}, so the head is taken for an adult's."
        )
        return None
    try:
        # BIDS hides the oldest ages as 89+.
        (age,) = (float(cell.removesuffix("+").replace(",", ".")) for cell in cells)
    except ValueError:
        raise ValueError(
            f"The age of {names[0]} in {table.name} must be one number, but is "
            f"{' and '.join(sorted(cells))}."
        ) from None
    return check_age(age / _units_per_year(root))


def read_head_shape(path: Path, root: Path) -> mne.Info | None:
    """Return what a recording has digitised on the person, if that has fiducials."""
    with caught_warnings():  # the recording's own row has them
        header = read_recording(path, root)
        if path.parent.name == "meg":
            info = header.info
        else:
            electrodes = choose_electrodes(path, header, None)[1]
            if electrodes is None or not electrodes.are_digitised:
                return None
            info = mne.create_info(electrodes.montage.ch_names, 1.0, "eeg")
            info.set_montage(electrodes.montage)
    return None if cardinal_points(info["dig"]) is None else info


def find_head_shape(root: Path, subject: str, from_eeg: bool) -> Path | None:
    """Take the person's first recording with points on the scalp, or else with fiducials.

    All their recordings count, so that a run for one task or session gets the same head.
    """
    paths = recordings_of(root / f"sub-{subject}")
    kinds, with_fiducials = ("meg", "eeg") if from_eeg else ("meg",), None
    for path in (path for kind in kinds for path in paths if path.parent.name == kind):
        try:
            info = read_head_shape(path, root)
        except Exception:  # whatever it is, that recording's own row reports it
            continue
        if info is None:
            continue
        if len(digitised_points(info, electrodes=True).skin) >= FEWEST_NAMES:
            return path
        with_fiducials = with_fiducials or path
    return with_fiducials
