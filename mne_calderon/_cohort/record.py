"""What an output was made from, kept in a hidden file beside it, and whether that holds."""

import gzip
import hashlib
import json
import struct
import zipfile
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
from mne.io.constants import FIFF

from .._adapter.base.files import atomic_write
from .._adapter.base.running import caught_warnings
from .corrections import REVISION, Stage, corrected_since

# A recording may be huge, but its measurement info comes first.
_INFO_BYTES = 2**25
# The last tag of every FIF file: its kind, type and size, and that none follows.
_FIF_END = struct.pack(">4i", FIFF.FIFF_NOP, FIFF.FIFFT_VOID, 0, FIFF.FIFFV_NEXT_NONE)


class Record(NamedTuple):
    """The described inputs of an output, and the result and warnings of its making."""

    inputs: Mapping[str, Any]
    result: Any = None
    warnings: Sequence[str] = ()
    revision: int = REVISION


#: Stands in for the record while the output is being replaced.
UNFINISHED = Record({"the output": "unfinished"})


def _record_file(output: Path) -> Path:
    return output.with_name(f".{output.name}.json")


def _describe(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_describe(name, item) for item in value]
    if not isinstance(value, Path):
        return value
    if not value.is_file():
        return None
    with open(value, "rb") as file:
        if name == "info":
            return hashlib.sha256(file.read(_INFO_BYTES)).hexdigest()
        return hashlib.file_digest(file, "sha256").hexdigest()


def describe_inputs(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Describe files by their content, so that a study can be moved or copied."""
    return {name: _describe(name, value) for name, value in inputs.items()}


def write_record(output: Path, record: Record) -> None:
    """Store the record of an output."""
    fields = dict(zip(("of", "result", "warned", "revision"), record))
    with atomic_write(_record_file(output)) as draft:
        draft.write_text(json.dumps(fields, indent=1), encoding="utf-8")


def read_record(output: Path) -> Record | None:
    """Return the record of an output, or None if it was written without one."""
    try:
        fields = dict(json.loads(_record_file(output).read_bytes()))
        # In revision 1, a Forward's record was its inputs, and a page's result its digest.
        return Record(
            dict(fields.get("of", fields) or {}),
            fields.get("result", fields.get("digest")),
            list(fields.get("warned", [])),
            int(fields.get("revision", 1)),
        )
    except FileNotFoundError:
        return None
    except (OSError, ValueError, TypeError):
        return UNFINISHED


def _is_whole(output: Path) -> bool:
    """Tell whether a file goes on to its format's end, as a broken copy does not."""
    try:
        if output.name.endswith(".fif.gz"):
            return gzip.decompress(output.read_bytes()).endswith(_FIF_END)
        if output.suffix == ".fif":
            with open(output, "rb") as file:
                file.seek(-len(_FIF_END), 2)
                return file.read() == _FIF_END
        if output.suffix == ".h5":
            mne.read_forward_solution(output, verbose="error")
    except (OSError, EOFError, zlib.error):
        return False
    return output.suffix != ".npz" or zipfile.is_zipfile(output)


def reason_to_make(
    output: Path, inputs: Mapping[str, Any], stages: Collection[Stage] = ()
) -> str:
    """Say why an output must be made from the described inputs, or nothing if it need not.

    Without a record, nothing is known against an output that is whole.
    """
    if not output.exists():
        return "It is missing."
    if not _is_whole(output):
        return "The earlier output was cut short."
    if (record := read_record(output)) is None:
        return ""
    if record.inputs == UNFINISHED.inputs:
        return "The earlier output was not finished."
    if corrected := corrected_since(record.revision, stages):
        return (
            "The earlier output was made by a release before we corrected "
            f"{' and '.join(corrected)}."
        )
    changed = [name for name, was in record.inputs.items() if was != inputs.get(name)]
    if changed:
        return f"The earlier output was out of date, as {', '.join(changed)} changed."
    return ""


def keep_current(
    output: Path,
    inputs: Mapping[str, Any],
    make: Callable[[], Any],
    overwrite: bool,
    stages: Collection[Stage] = (),
) -> Record:
    """Make a file of our own, unless its record shows that it is up to date."""
    described, record = describe_inputs(inputs), read_record(output)
    if overwrite or record is None or reason_to_make(output, described, stages):
        output.parent.mkdir(parents=True, exist_ok=True)
        write_record(output, UNFINISHED)
        with caught_warnings() as messages:
            result = make()
        write_record(output, record := Record(described, result, messages))
    return record


def has_whole_files(*paths: Path) -> bool:
    """Tell whether files that go with an output, and have no record, are there in full."""
    return not any(reason_to_make(path, {}) for path in paths)
