"""The index of a cohort's pages, with those that need a look first."""

import os
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import mne
import numpy as np

from .page import save_report
from .prose import Markup, picture, table

# An outlier is this many robust deviations from the median (Iglewicz and Hoaglin, 1993),
# among enough subjects to tell. A deviation under half a mm or per cent counts as that.
_OUTLYING, _FEWEST, _LEAST_SPREAD = 3.5, 5, 0.5
# The headings of the figures that a page's record stores.
_HEADINGS = {
    "scalp, mm": "Scalp thickness, mm",
    "skull, mm": "Skull thickness, mm",
    "CSF, mm": "CSF thickness, mm",
    "off the scalp, mm": "Electrodes' distance to the scalp, mm",
    "dropped, %": "Sources dropped, %",
}


class Entry(NamedTuple):
    """A subject, its page and that page's digest, or else why it has none."""

    subject: str
    page: Path
    digest: dict[str, Any] | None
    failure: str


def _outliers(entries: Sequence[Entry], name: str) -> np.ndarray:
    values = np.array(
        [e.digest["figures"].get(name, np.nan) if e.digest else np.nan for e in entries]
    )
    if np.isfinite(values).sum() < _FEWEST:
        return np.zeros(len(values), bool)
    gaps = abs(values - np.nanmedian(values))
    return gaps > _OUTLYING * max(1.48 * np.nanmedian(gaps), _LEAST_SPREAD)


def _row(entry: Entry, odd: dict[str, bool], folder: Path) -> tuple[int, list[object]]:
    """Return how urgent a subject is, the most urgent being 0, and its cells."""
    if entry.digest is None:
        state = Markup(f'<b class="text-danger">Failed.</b> {escape(entry.failure)}')
        return 0, [entry.subject, "", state, *[""] * len(odd)]
    link = escape(quote(Path(os.path.relpath(entry.page, folder)).as_posix()))
    warnings, figures = entry.digest["warnings"], entry.digest["figures"]
    rank, state = 3, Markup('<b class="text-success">No warnings.</b>')
    if warnings:
        rank, state = (
            1,
            Markup(f'<b class="text-danger">Check.</b> {escape(" ".join(warnings))}'),
        )
    elif any(odd.values()):
        rank, state = 2, Markup("<b>Unlike the others.</b>")
    cells = [
        Markup(f"<mark>{figures[n]:.1f}</mark>") if odd[n] else figures.get(n, "")
        for n in odd
    ]
    shown = entry.subject, picture(entry.digest["thumbnail"], entry.subject)
    name = Markup(f'<a href="{link}">{escape(shown[0])}</a>')
    return rank, [
        name,
        Markup(f'<a href="{link}" style="display: block; width: 288px">{shown[1]}</a>'),
        state,
        *cells,
    ]


def write_index(path: Path, entries: Sequence[Entry]) -> None:
    """List failures, then warnings, then outliers, then the rest."""
    names = dict.fromkeys(n for e in entries if e.digest for n in e.digest["figures"])
    odd = {name: _outliers(entries, name) for name in names}
    rows = [
        _row(entry, {name: marks[i] for name, marks in odd.items()}, path.parent)
        for i, entry in enumerate(entries)
    ]
    counts = np.bincount([rank for rank, _ in rows], minlength=4)
    words = "failed", "to check", "unlike the others", "without warnings"
    summary = ", ".join(f"{n} {state}" for n, state in zip(counts, words)) + "."
    ordered = [cells for _, cells in sorted(rows, key=lambda row: row[0])]
    report = mne.Report(title="Head models", verbose="error")
    header = ["Subject", "", "Verdict", *(_HEADINGS.get(name, name) for name in names)]
    html = f"<p>{summary}</p>{table(header, ordered)}"
    report.add_html(html, "Subjects", tags=("bem",))
    save_report(report, path)
