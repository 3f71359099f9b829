"""Lay out the page of one head."""

from collections.abc import Mapping, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
import mne
import numpy as np

from .._adapter.base.files import atomic_write
from .._adapter.base.private_mne import add_slider
from .._core.geometry.queries import nearest
from ..viz._panels import PLANES
from ..viz._sections import Sections
from . import pictures, prose
from .facts import Facts
from .findings import LAYER_NAMES, Finding
from .sensor_views import draw_sensors, has_marks

_TAGS = ("bem",)
# A tissue's name may hold dollar signs.
_STYLE = {"text.parse_math": False}


def _picture_of(finding: Finding, facts: Facts, sections: Sections) -> str | None:
    if finding.place is not None:
        return pictures.data_url(pictures.close_up(sections, finding.place))
    if finding.is_of_sensors and has_marks(facts):
        return pictures.data_url(draw_sensors(facts))
    return None


def _add_figures(report: mne.Report, facts: Facts, **where: Any) -> None:
    def add(title: str, figure: Any, caption: str, before: str = "") -> None:
        image = prose.picture(pictures.data_url(figure), title)
        html = f'{before}<div class="text-center">{image}<p>{caption}</p></div>'
        report.add_html(html, title, **where)

    if facts.layers is not None:
        caption = "The white line on each colour bar is the usual range of the median."
        add(
            "Thickness",
            pictures.thickness_maps(facts.layers),
            caption,
            prose.thickness(facts.layers),
        )
    if has_marks(facts):
        caption = (
            "Each view shows the sensors and digitised points on that side of the head, "
            "and all intracranial contacts."
        )
        add("Sensors and fiducials", draw_sensors(facts), caption)
    if facts.sources is not None:
        caption = prose.describe_sources(facts.sources)
        add("Sources", pictures.sources(facts.sources), caption)
    if facts.fwd is not None:
        caption = (
            "The norm of the lead field, relative to the largest, as a maximum-intensity "
            "projection."
        )
        add("Sensitivity", pictures.sensitivity(facts.fwd), caption)
    if facts.shifts is not None:
        caption = "The median along each line of sight. " + prose.of_shifts(
            facts.shifts
        )
        add("Shift of dipoles", pictures.shifts(facts.shifts), escape(caption))


def add_section(report: mne.Report, facts: Facts, section: str) -> None:
    """Add the verdict, the pictures, the settings and the paragraph."""
    where: dict[str, Any] = dict(section=section, tags=_TAGS, replace=True)
    add_html, sections = (
        partial(report.add_html, **where),
        Sections(facts.head, facts.image),
    )
    with matplotlib.rc_context(_STYLE):
        shown = [_picture_of(finding, facts, sections) for finding in facts.findings]
        add_html(prose.verdict(facts, shown), "Verdict")
        for axis, (plane, _) in enumerate(PLANES):
            images, captions = map(list, zip(*pictures.slices(sections, axis)))
            add_slider(
                report,
                figs=images,
                imgs=None,
                title=f"Outlines, {plane}",
                captions=captions,
                start_idx=len(images) // 2,  # add_figure would start at the edge
                image_format=report.image_format,
                **where,
            )
        _add_figures(report, facts, **where)
    add_html(prose.settings(facts), "Conductivities and settings")
    add_html(prose.methods(facts), "For a methods section")


def save_report(report: mne.Report, path: Path) -> None:
    """Write a page atomically."""
    with atomic_write(path) as draft:
        report.save(draft, open_browser=False, verbose="error")


def write_page(
    path: Path,
    title: str,
    facts: Facts,
    earlier: Sequence[str] = (),
    choices: Mapping[str, Any] | None = None,
) -> None:
    """Write a page of its own.

    It also lists the ``earlier`` warnings of making the head model, and any ``choices``
    of inputs that were made for the user.
    """
    known = {finding.text for finding in facts.findings}
    facts.findings += [
        Finding(text) for text in dict.fromkeys(earlier) if text not in known
    ]
    report = mne.Report(title=title, verbose="error")
    if choices:
        rows = [
            (k.replace("_mm", ", mm").capitalize(), v) for k, v in choices.items() if v
        ]
        html = prose.table(["Part", "Used"], rows)
        report.add_html(html, "Inputs and coregistration", tags=_TAGS)
    add_section(report, facts, "Head model")
    save_report(report, path)


def digest(facts: Facts) -> dict[str, Any]:
    """Return what an index shows of a page, in plain types."""
    layers = facts.layers.thickness if facts.layers else {}
    figures = {
        f"{LAYER_NAMES[role]}, mm": 1e3 * np.median(v) for role, v in layers.items()
    }
    if facts.electrodes is not None:
        gaps = nearest(facts.head.scalp, facts.electrodes).distances
        figures["off the scalp, mm"] = 1e3 * np.median(gaps)
    if facts.sources is not None:
        figures["dropped, %"] = 100 * np.mean(~facts.sources.kept)
    with matplotlib.rc_context(_STYLE):
        thumbnail = pictures.thumbnail(Sections(facts.head, facts.image))
    return dict(
        warnings=[finding.text for finding in facts.findings],
        figures={name: round(float(value), 1) for name, value in figures.items()},
        thumbnail=pictures.data_url(thumbnail),
    )
