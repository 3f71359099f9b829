"""A page beside each output of a batch, and their index."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .record import read_record, write_record
from .table import title

INDEX = "index.html"
#: Starts the last part of a message, if only the page failed.
NO_PAGE = "The report failed: "


def page_of(output: Path) -> Path:
    """Name the page of a forward file."""
    stem = output.name.removesuffix(".gz").removesuffix(".fif").removesuffix(".h5")
    return output.with_name(f"{stem}.html")


def current_digest(output: Path) -> dict[str, Any] | None:
    """Return the digest of an output's page, if that was made from the output as it is."""
    page = page_of(output)
    stored = read_record(page) if page.is_file() else None
    is_current = stored and "digest" in stored and stored["of"] == read_record(output)
    return stored["digest"] if stored and is_current else None


def forget_page(output: Path) -> None:
    """Take away the page of an output that is being replaced."""
    if read_record(page_of(output)) is not None:
        page_of(output).unlink(missing_ok=True)


def write_subject_page(
    output: Path,
    subject: str,
    mri: Path | None,
    arguments: Mapping[str, Any],
    earlier: Sequence[str],
    choices: Mapping[str, Any],
) -> None:
    """Take the Forward's arguments, its head model's warnings, and any choices of inputs."""
    from .._report.facts import gather  # these import matplotlib, which is slow
    from .._report.page import digest, write_page

    bem, info, trans, src = (arguments[key] for key in ("bem", "info", "trans", "src"))
    facts = gather(bem, mri, info, trans, output, src)
    write_page(page_of(output), subject, facts, earlier, choices)
    write_record(page_of(output), dict(of=read_record(output), digest=digest(facts)))


def write_cohort_index(path: Path, summary: Sequence[Mapping[str, Any]]) -> None:
    """List every row of a summary that has a page, or a failure in its place."""
    from .._report.index import Entry, write_index

    entries = [
        Entry(
            title(row),
            page_of(output := Path(row["fwd"])),
            None if row["status"] == "failed" else current_digest(output),
            row["message"],
        )
        for row in summary
    ]
    failed = [row["status"] == "failed" or NO_PAGE in row["message"] for row in summary]
    write_index(path, [e for e, fails in zip(entries, failed) if e.digest or fails])
