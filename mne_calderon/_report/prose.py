"""The page's words, as HTML in which every name stays text."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from .._adapter.outputs.provenance import current_versions
from .._adapter.sources.spaces import Sources
from .._core.geometry.queries import nearest
from .._core.inspection.thickness import USUAL, Layers
from .facts import Facts
from .findings import LAYER_NAMES
from .shifts import Shifts

_REFERENCES = (
    "Giunzioni V, Ortiz G. JE, Merlini A, Adrian SB, Andriulli FP (2022). On a "
    "Calderón preconditioner for the symmetric formulation of the electroencephalography "
    "forward problem without barycentric refinements. arXiv:2211.01967.",
    "Gramfort A, Luessi M, Larson E, et al. (2013). MEG and EEG data analysis with "
    "MNE-Python. Frontiers in Neuroscience 7:267.",
    "Kybic J, Clerc M, Abboud T, Faugeras O, Keriven R, Papadopoulo T (2005). A common "
    "formalism for the integral formulations of the forward EEG problem. IEEE Transactions on "
    "Medical Imaging 24:12–28.",
)


class Markup(str):
    """Text that is HTML already."""


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Lay out cells, of which all but ``Markup`` are escaped."""

    def line(tag: str, cells: Sequence[object]) -> str:
        texts = (c if isinstance(c, Markup) else escape(str(c)) for c in cells)
        return f"<tr>{''.join(f'<{tag}>{text}</{tag}>' for text in texts)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<table class="table align-middle">{line("th", header)}{body}</table>'


def picture(url: str, text: str) -> Markup:
    """Show an image."""
    return Markup(f'<img class="img-fluid" src="{escape(url)}" alt="{escape(text)}">')


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def verdict(facts: Facts, pictures: Sequence[str | None]) -> str:
    """Say whether the head is right, with a picture's address or None for each finding."""
    count = len(facts.findings)
    mood, words = "success", "Nothing looks wrong with this head model."
    if count:
        warnings = "1 warning" if count == 1 else f"{count} warnings"
        mood, words = "danger", f"Check this head model before you use it: {warnings}."
    rest = (
        "No check compares the surfaces with the MRI in detail, so look at their "
        "outlines below."
    )
    if facts.image is None:
        rest = "There is no MRI here to compare the outlines with."
    if facts.fwd is not None and facts.made is None:
        rest += " The Forward was not compared with the head model."
    html = (
        f'<div class="alert alert-{mood}"><strong>{words}</strong> '
        f"The checks covered {_listed(facts.checked)}. {rest}</div>"
    )
    for finding, url in zip(facts.findings, pictures):
        shown = (
            f'<div class="col-md-8">{picture(url, "Its place")}</div>' if url else ""
        )
        html += (
            '<div class="row mb-3 align-items-center">'
            f'<p class="col-md">{escape(finding.text)}</p>{shown}</div>'
        )
    return html


def thickness(layers: Layers) -> str:
    """Set each layer beside its usual range."""
    rows = [
        [
            LAYER_NAMES[role],
            f"{1e3 * np.median(values):.1f}",
            "{:.1f} to {:.1f}".format(*1e3 * np.quantile(values, [0.05, 0.95])),
            "{:g} to {:g}".format(*1e3 * np.array(USUAL[role])),
        ]
        for role, values in layers.thickness.items()
    ]
    return table(
        [
            "Layer",
            "Median, mm",
            "5th to 95th percentile, mm",
            "Usual range of the median, mm",
        ],
        rows,
    )


def describe_sources(sources: Sources) -> str:
    """Count the sources that are dropped, by cause, and those that are moved."""
    dropped = [f"{n:,} {cause}" for cause, n in sources.count_dropped().items()]
    text = f"All {len(sources.given):,} sources were kept."
    if dropped:
        text = f"Of {len(sources.given):,} sources, {_listed(dropped)} were dropped."
    if (moves := sources.moves).any():
        text += (
            f" {np.count_nonzero(moves):,} sources were moved by up to "
            f"{1e3 * moves.max():.1f} mm, to lie in the brain."
        )
    return text


def of_shifts(shifts: Shifts) -> str:
    """Say how far the uncertain conductivities can move a dipole."""
    ranges = [
        f"the {name} from {low:g} to {high:g} S/m"
        for name, (low, high) in shifts.ranges.items()
    ]
    median, high = np.quantile(shifts.mm, [0.5, 0.9])
    return (
        f"Varying the conductivity of {_listed(ranges)} displaced dipoles fitted to "
        f"simulated {shifts.signals} by up to {median:.1f} mm (median over "
        f"{len(shifts.mm):,} sources; 90th percentile {high:.1f} mm)."
    )


def settings(facts: Facts) -> str:
    """List the conductivities, and how the head is solved."""
    solver, head = facts.solver, facts.head
    tissues = [
        [name, role or "none", f"{sigma:g}", "yes" if i in head.sources else ""]
        for i, (name, role, sigma) in enumerate(
            zip(head.names, head.roles, solver.conductor.conductivity)
        )
    ]
    rows = {
        "Subject": head.subject or "not recorded",
        "Frame": head.frame,
        "Triangles": f"{head.n_triangles:,}",
        "Refinements": head.refinements,
        "Solver": solver.last_solve.solver if solver.last_solve else solver.method,
        "Relative residual": f"{solver.fineness.tol:g}",
        "Versions": "mne-calderon {}, mne {}".format(*current_versions()),
    }
    return table(["Tissue", "Tissue type", "S/m", "Holds sources"], tissues) + table(
        ["Setting", "Value"], rows.items()
    )


def _sensors_and_sources(facts: Facts) -> Iterable[str]:
    if facts.electrodes is not None:
        gaps = 1e3 * nearest(facts.head.scalp, facts.electrodes).distances
        if gaps.max() < 0.1:  # as after fit_montage, so the distance would say nothing
            yield f"The {len(gaps)} electrodes had been placed on the scalp of the model."
        else:
            yield (
                f"The {len(gaps)} electrodes or digitised points lay {np.median(gaps):.1f} "
                "mm (median) from the scalp, and any electrodes were projected onto it."
            )
    if facts.fwd is not None:
        yield (
            f"The lead field had {facts.fwd['nchan']} channels and {facts.fwd['nsource']:,} "
            "sources."
        )
    if facts.made is not None and facts.made.error:
        yield (
            "It was derived from solutions for other head positions or conductivities, "
            f"with an estimated median error of {100 * facts.made.error:.2g} %."
        )
    if facts.sources is not None:
        yield describe_sources(facts.sources)
    if facts.shifts is not None:
        yield of_shifts(facts.shifts)


def methods(facts: Facts) -> str:
    """Write a paragraph for a paper, and its references. A Forward's record comes first."""
    head, made, caveat = facts.head, facts.made, ""
    sigmas = dict(zip(head.names, facts.solver.conductor.conductivity))
    n_triangles, (ours, mnes) = head.n_triangles, current_versions()
    if made is not None:
        if facts.made_names is None:
            return (
                "<p>No paragraph is given, as the Forward was made with another head "
                "model.</p>"
            )
        sigmas, n_triangles = made.conductivity, made.n_triangles or n_triangles
        ours, mnes = made.versions or (ours, mnes)
    elif facts.fwd is not None:
        caveat = (
            "<p><strong>This holds only if the Forward was solved with this head model, "
            "which could not be checked.</strong></p>"
        )
    tissues = [f"{name} ({sigma:g} S/m)" for name, sigma in sigmas.items()]
    sentences = [
        "The forward model was computed by the symmetric boundary-element method (Kybic et "
        "al., 2005) with a Calderón preconditioner (Giunzioni et al., 2022), using "
        f"mne-calderon {ours} and MNE-Python {mnes} (Gramfort et al., 2013).",
        f"The head model had {n_triangles:,} triangles, and comprised {_listed(tissues)}.",
        head.origin,
        *_sensors_and_sources(facts),
    ]
    items = "".join(f"<li>{escape(entry)}</li>" for entry in _REFERENCES)
    return f"{caveat}<p>{escape(' '.join(filter(None, sentences)))}</p><ul>{items}</ul>"
