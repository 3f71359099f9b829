"""From the cells of a table's row to its job."""

import math
from collections.abc import Mapping
from pathlib import Path

from .._anatomy.folders.fiducials import is_file_name
from .._anatomy.folders.folder import TEMPLATE, subject_aseg, subject_folder
from .._placement.caps.builtin import builtin_name
from .._placement.files.reading import FROM_INFO
from .job import AUTO, Alignment, Job, Options, choose_alignment
from .recipe import TISSUES, Recipe
from .table import TableRow, lacking
from .task import Task, name_error

_Cells = Mapping[str, str]
_TRUTH = dict.fromkeys(("1", "true", "yes", "y"), True) | dict.fromkeys(
    ("0", "false", "no", "n"), False
)


def _resolve(cell: str, folder: Path) -> Path:
    """Read a path, as typed on any system, relative to the table's folder."""
    return folder / Path(cell.replace("\\", "/")).expanduser()


def _number(cells: _Cells, column: str, default: float, whole: bool = False) -> float:
    """Read a number with a decimal point or comma; none is large enough to be grouped."""
    try:
        value = float(cells.get(column, str(default)).replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf or (whole and value % 1):
        kind = "a whole number" if whole else "a number"
        raise ValueError(f"{column} must be {kind}, 0 or more, got {cells[column]!r}")
    return value


def _flag(cells: _Cells, column: str, default: str) -> bool:
    if (cell := cells.get(column, default).lower()) not in _TRUTH:
        raise ValueError(f"{column} must be yes or no, got {cells[column]!r}")
    return _TRUTH[cell]


def _recipe(cells: _Cells, folder: Path, subjects_dir: Path | None) -> Recipe:
    if "bem" in cells and "ico" in cells:
        raise ValueError("ico does not apply to a bem file; leave one of the two empty")
    subject, cell = cells.get("anatomy", cells["subject"]), cells.get("csf", "no")
    csf = None if cell.lower() in _TRUTH else _resolve(cell, folder)
    if _TRUTH.get(cell.lower()):
        csf = subject_aseg(subject_folder(subject, subjects_dir))
    is_as_given = cells.get("ico", "").lower() == "none"
    return Recipe(
        _resolve(cells["bem"], folder) if "bem" in cells else None,
        subject,
        subjects_dir,
        from_mri=_flag(cells, "from_mri", "no"),
        ico=None if is_as_given else int(_number(cells, "ico", 4, whole=True)),
        refine=int(_number(cells, "refine", 0, whole=True)),
        csf=csf,
        conductivity={
            name: _number(cells, f"{name}c", 0)
            for name in TISSUES
            if f"{name}c" in cells
        },
    )


def _alignment(cells: _Cells, folder: Path, head: Recipe) -> Alignment:
    trans: str | Path | None = None
    if cell := cells.get("trans"):
        is_word = cell.lower() in (TEMPLATE, AUTO)
        trans = cell.lower() if is_word else _resolve(cell, folder)
    montage: str | Path | None = None
    if cell := cells.get("montage"):
        name = FROM_INFO if cell.lower() == FROM_INFO else builtin_name(cell)
        montage = name or _resolve(cell, folder)
    fiducials: str | Path | None = None
    if cell := cells.get("fiducials"):
        fiducials = _resolve(cell, folder) if is_file_name(cell) else cell
    return choose_alignment(head, trans, montage, fiducials)


def _job(row: TableRow, folder: Path, subjects_dir: Path | None) -> Job:
    if not row.is_aligned:
        raise ValueError(
            "The row does not line up with the header. Put quotes, in pairs, around cells "
            "that hold the separator, such as decimal commas."
        )
    if empty := lacking(cells := row.cells):
        raise ValueError(f"The row has no {', '.join(empty)}")
    head = _recipe(cells, folder, subjects_dir)
    return Job(
        head,
        _alignment(cells, folder, head),
        _resolve(cells["info"], folder),
        _resolve(cells["src"], folder),
        Options(
            meg=_flag(cells, "meg", "yes"),
            eeg=_flag(cells, "eeg", "yes"),
            mindist=_number(cells, "mindist", 0),
            ignore_ref=_flag(cells, "ignore_ref", "no"),
        ),
    )


def task_of_row(
    row: TableRow, folder: Path, subjects_dir: Path | None, destination: Path
) -> Task:
    """Read a row whose inputs lie in ``folder``, and whose output goes to ``destination``."""
    subject = row.cells.get("subject", "")
    default = subject.replace("\\", "_").replace("/", "_") + "-fwd.fif"
    output = _resolve(row.cells.get("fwd", default), destination)
    try:
        return Task(subject, output, _job(row, folder, subjects_dir))
    except (OSError, ValueError) as error:
        return Task(subject, output, None, name_error(error))
