"""The page's figures. None goes through pyplot, so any thread may draw them."""

import base64
import io
from collections.abc import Iterator
from typing import Any

import mne
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from mne.transforms import apply_trans
from PIL import Image

from .._adapter.sources.spaces import Fate, Sources
from .._core.inspection.thickness import USUAL, Layers
from ..viz._maps import draw_values
from ..viz._panels import PLANES, VIEWS, label_axes, make_panels
from ..viz._sections import Sections
from .findings import LAYER_NAMES
from .shifts import Shifts

_DPI, _N_SLICES, _CLOSE_UP_MM = 80, 10, 45
# More of a neck than this would only make the rest smaller.
_NECK_MM = 30
_KINDS = dict(eeg="EEG", mag="magnetometers", grad="gradiometers")


def pixels(figure: Figure) -> np.ndarray:
    """Draw a figure."""
    figure.set_dpi(_DPI)
    (canvas := FigureCanvasAgg(figure)).draw()
    return np.array(canvas.buffer_rgba())


def data_url(figure: Figure) -> str:
    """Return a figure as the source of an image in a page."""
    file = io.BytesIO()
    Image.fromarray(pixels(figure)[..., :3]).save(file, "jpeg", quality=88)
    return f"data:image/jpeg;base64,{base64.b64encode(file.getvalue()).decode()}"


def _inner_range(sections: Sections) -> np.ndarray:
    head = sections.head
    inner = head.outline(head.sources) if head.sources else head.mesh
    return 1e3 * np.array([inner.vertices.min(axis=0), inner.vertices.max(axis=0)])


def slices(sections: Sections, axis: int) -> Iterator[tuple[np.ndarray, str]]:
    """Yield cuts across the brain, with their captions."""
    figure = Figure(figsize=(9.5, 8.5))
    ax = figure.add_axes((0.08, 0.12, 0.9, 0.87))
    vertices, inner = 1e3 * sections.head.mesh.vertices, _inner_range(sections)
    box = np.array([vertices.min(axis=0) - 8, vertices.max(axis=0) + 8])
    box[0, 2] = max(box[0, 2], inner[0, 2] - _NECK_MM)
    (right, up), (first, last) = box.T[PLANES[axis][1]], inner[:, axis]
    for level in np.linspace(first, last, _N_SLICES + 2)[1:-1]:
        for artist in (*ax.images, *ax.collections):
            artist.remove()
        sections.draw(ax, axis, level)
        label_axes(ax, axis)
        caption = ax.get_title()
        ax.set(xlim=right, ylim=up, title="")
        if not figure.legends:
            figure.legend(loc="lower center", ncols=6, frameon=False)
        yield pixels(figure), caption


def close_up(sections: Sections, place: np.ndarray) -> Figure:
    """Cut through a place in three planes, and ring it."""
    figure, (row,) = make_panels(1, Figure)
    for axis, (ax, (_, shown)) in enumerate(zip(row, PLANES)):
        sections.draw(ax, axis, 1e3 * place[axis])
        x, y = 1e3 * place[shown]
        ax.scatter(x, y, s=900, facecolors="none", edgecolors="red", zorder=3)
        reach = np.array([-_CLOSE_UP_MM, _CLOSE_UP_MM])
        ax.set(xlim=x + reach, ylim=y + reach)
    handles = row[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=6, frameon=False)
    return figure


def thumbnail(sections: Sections) -> Figure:
    """Cut through the brain from the side and from the front."""
    figure, middle = Figure(figsize=(3.6, 1.8)), _inner_range(sections).mean(axis=0)
    for axis, level in enumerate(middle[:2] + (12, 0)):
        ax = figure.add_axes((axis / 2, 0, 0.5, 1), aspect="equal")
        sections.draw(ax, axis, level)
        ax.set_title("")
        ax.axis("off")
    return figure


def thickness_maps(layers: Layers) -> Figure:
    """Map each layer, with its usual range marked on the scale."""
    figure, axes = make_panels(len(layers.thickness), Figure)
    figure.set_figheight(2.5 * len(axes) + 0.3)
    for row, (role, values) in zip(axes, layers.thickness.items()):
        usual, label = 1e3 * np.array(USUAL[role]), f"{LAYER_NAMES[role]} (mm)"
        draw_values(
            figure, row, layers.dome, 1e3 * values, label, vmin=0, vmax=1.3 * usual[1]
        )
        figure.axes[-1].plot([0.5, 0.5], usual, "w_-", lw=2, ms=9)
    return figure


def sources(found: Sources) -> Figure:
    """Draw the sources that stay, that were moved, and that were dropped."""
    figure, (row,) = make_panels(1, Figure)
    in_margin = found.given[found.fates == Fate.WITHIN_MINDIST]
    groups = {
        "kept in place": (found.points[found.moves == 0], "0.8", 3),
        "moved": (found.points[found.moves > 0], "tab:blue", 3),
        "within mindist": (in_margin, "orange", 3),
        "outside": (found.strays, "red", 6),
    }
    for ax, view, (_, shown) in zip(row, VIEWS, PLANES):
        for name, (points, color, size) in groups.items():
            label = f"{len(points):,} {name}"
            ax.plot(*1e3 * points[:, shown].T, ".", color=color, ms=size, label=label)
        ax.set_title(view)
    handles = row[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _project(
    figure: Figure,
    row: Any,
    mm: np.ndarray,
    values: np.ndarray,
    label: str,
    **style: Any,
) -> None:
    size = int(np.clip(np.cbrt(len(mm)), 4, 40))
    for ax, view, (_, shown) in zip(row, VIEWS, PLANES):
        cells = ax.hexbin(*mm[:, shown].T, values, gridsize=size, vmin=0, **style)
        ax.set_title(view)
    figure.colorbar(cells, ax=row, label=label, shrink=0.8)


def sensitivity(fwd: mne.Forward) -> Figure:
    """Show the strongest source along each line of sight, for each kind of sensor."""
    by_type = mne.channel_indices_by_type(fwd["info"])
    kinds = {kind: picks for kind, picks in by_type.items() if len(picks)}
    points = 1e3 * apply_trans(
        np.linalg.inv(fwd["mri_head_t"]["trans"]), fwd["source_rr"]
    )
    figure, axes = make_panels(len(kinds), Figure)
    figure.set_figheight(2.9 * len(axes) + 0.3)
    for row, (kind, picks) in zip(axes, kinds.items()):
        gain = fwd["sol"]["data"][picks].reshape(len(picks), len(points), -1)
        gain = gain - gain.mean(axis=0) if kind == "eeg" and len(picks) > 1 else gain
        sizes = np.sqrt(np.einsum("cso,cso->s", gain, gain, dtype=float))
        sizes /= np.quantile(sizes, 0.99) or 1
        style = dict(reduce_C_function=np.max, vmax=1, cmap="magma")
        _project(figure, row, points, sizes, _KINDS.get(kind, kind), **style)
    return figure


def shifts(found: Shifts) -> Figure:
    """Show the median shift along each line of sight."""
    figure, (row,) = make_panels(1, Figure)
    figure.set_figheight(3.2)
    style = dict(reduce_C_function=np.median, vmax=np.quantile(found.mm, 0.98))
    _project(figure, row, 1e3 * found.points, found.mm, "shift (mm)", **style)
    return figure
