"""The output folder, as a BIDS derivative."""

import json
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..._adapter.base.files import PathLike, atomic_write
from ..._placement.files.sidecars import read_fields
from ..summary import SUMMARY
from .anatomy import SUBJECTS

_NAME, _DESCRIPTION = "mne-calderon", "dataset_description.json"
# BIDS has no standard for forward models yet, so its validator is told to pass these over.
_IGNORED = f"{SUBJECTS}/ tpl-*/ {SUMMARY} *.html *.fif *_bem.npz *_trans.json".split()


def write_json(path: Path, fields: Mapping[str, Any]) -> None:
    """Write a sidecar."""
    with atomic_write(path) as draft:
        draft.write_text(json.dumps(fields, indent=2) + "\n", encoding="utf-8")


def output_folder(output_dir: PathLike, root: Path) -> Path:
    """Refuse a folder among the raw data, or one that is another program's."""
    output = Path(output_dir).expanduser().resolve()
    usual = root / "derivatives" / _NAME
    if output.is_relative_to(root) and root / "derivatives" not in output.parents:
        raise ValueError(
            f"{output} lies among the raw data, which are never written to. Give a folder "
            f"elsewhere, or {usual}."
        )
    if output.exists() and not output.is_dir():
        raise NotADirectoryError(f"{output} is a file. Give a folder, such as {usual}.")
    path = output / _DESCRIPTION
    if path.is_file() and _NAME not in str(read_fields(path).get("GeneratedBy")):
        raise FileExistsError(
            f"{output} holds another data set. Give a folder of its own, such as {usual}."
        )
    return output


def describe(output: Path, root: Path) -> None:
    """Make the folder, and say what it is. Fields that a user has added stay."""
    output.mkdir(parents=True, exist_ok=True)
    path = output / _DESCRIPTION
    fields = dict(Name="Forward models", BIDSVersion="1.10.0")
    fields |= read_fields(path) if path.is_file() else {}
    own = dict(
        DatasetType="derivative",
        GeneratedBy=[dict(Name=_NAME, Version=version(_NAME))],
        SourceDatasets=[dict(URL=root.as_uri())],
        DatasetLinks=dict(raw=root.as_uri()),
    )
    write_json(path, fields | own)
    if not (path := output / ".bidsignore").exists():
        with atomic_write(path) as draft:
            draft.write_text("\n".join(_IGNORED) + "\n", encoding="utf-8")
