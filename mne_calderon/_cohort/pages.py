"""A page beside each output of a batch, and their index."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from .record import Record, read_record, reason_to_make, write_record
from .summary import title

INDEX = "index.html"


def page_of(output: Path) -> Path:
    """Name the page of a forward file."""
    stem = output.name.removesuffix(".gz").removesuffix(".fif").removesuffix(".h5")
    return output.with_name(f"{stem}.html")


def _shown(output: Path, more: Mapping[str, Any]) -> dict[str, Any]:
    record = read_record(output)
    return {**(record.inputs if record else {}), **more}


def current_digest(output: Path, more: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the digest of a page, if it shows the output as it is, and ``more`` too."""
    page = page_of(output)
    if (record := read_record(page)) is None:
        return None
    if reason_to_make(page, {**record.inputs, **_shown(output, more)}):
        return None
    return record.result


def forget_page(output: Path) -> None:
    """Take away the page of an output that is being replaced."""
    if read_record(page_of(output)) is not None:
        page_of(output).unlink(missing_ok=True)


def write_subject_page(
    output: Path,
    subject: str,
    mri: Path | None,
    arguments: Mapping[str, Any],
    of_head: Sequence[str],
    more: Mapping[str, Any],
) -> None:
    """Take the Forward's arguments, its head's warnings, and a task's ``page_inputs``."""
    from .._report.facts import gather  # these import matplotlib, which is slow
    from .._report.page import digest, write_page

    bem, info, trans, src = (arguments[key] for key in ("bem", "info", "trans", "src"))
    facts, page = gather(bem, mri, info, trans, output, src), page_of(output)
    write_page(page, subject, facts, [*more["notes"], *of_head], more["choices"])
    write_record(page, Record(_shown(output, more), digest(facts)))


def write_cohort_index(
    path: Path, summary: Sequence[Mapping[str, Any]], pageless: Collection[Path]
) -> None:
    """List every row of a summary that has a page, and those whose Forward or page failed."""
    from .._report.index import Entry, write_index

    entries = []
    for row in summary:
        output, has_failed = Path(row["fwd"]), row["status"] == "failed"
        digest = None if has_failed else current_digest(output, {})
        if digest or has_failed or output in pageless:
            entries.append(Entry(title(row), page_of(output), digest, row["message"]))
    write_index(path, entries)
