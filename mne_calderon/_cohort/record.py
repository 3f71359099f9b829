"""What an output was made from, kept in a hidden file beside it."""

import hashlib
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .._adapter.base.files import atomic_write
from .._adapter.base.running import caught_warnings

# A recording may be huge, but its measurement info comes first.
_INFO_BYTES = 2**25
#: Stands in for the record while the output is being replaced.
UNFINISHED = {"the output": "unfinished"}


def _record_file(output: Path) -> Path:
    return output.with_name(f".{output.name}.json")


def _describe(name: str, value: Any) -> Any:
    if not isinstance(value, Path):
        return value
    if not value.is_file():
        return None
    with open(value, "rb") as file:
        if name == "info":
            return hashlib.sha256(file.read(_INFO_BYTES)).hexdigest()
        return hashlib.file_digest(file, "sha256").hexdigest()


def make_record(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Describe files by their content, so that a study can be moved or copied."""
    return {name: _describe(name, value) for name, value in inputs.items()}


def write_record(output: Path, record: Mapping[str, Any]) -> None:
    """Store the record of an output."""
    with atomic_write(_record_file(output)) as draft:
        draft.write_text(json.dumps(record, indent=1), encoding="utf-8")


def read_record(output: Path) -> dict[str, Any] | None:
    """Return the record of an output, or None if it was written without one."""
    try:
        return dict(json.loads(_record_file(output).read_bytes()))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, TypeError):
        return UNFINISHED


def keep_current(
    output: Path, inputs: Mapping[str, Any], make: Callable[[], Any], overwrite: bool
) -> tuple[Any, list[str]]:
    """Make an output unless it is up to date. Return the result and warnings of its making."""
    wanted, stored = make_record(inputs), read_record(output) or {}
    if overwrite or not output.exists() or stored.get("of") != wanted:
        output.parent.mkdir(parents=True, exist_ok=True)
        write_record(output, UNFINISHED)
        with caught_warnings() as messages:
            result = make()
        write_record(output, stored := dict(of=wanted, result=result, warned=messages))
    return stored["result"], stored["warned"]
