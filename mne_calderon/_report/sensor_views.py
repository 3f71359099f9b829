"""The sensors and the fiducials on a head, from five sides."""

import re
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._core.geometry.mesh import Mesh, unit
from .._core.geometry.queries import project_onto
from .._core.inspection.heads import outer_surface
from ..viz._maps import draw_electrodes, draw_scalp
from ..viz._panels import PLANES, TOWARDS_VIEWER, make_panels
from .facts import Facts
from .sensors import Places, points_of

_VIEWS = (
    ("from the right", 0, 1),
    ("from behind", 1, 1),
    ("from above", 2, 1),
    ("from the left", 0, -1),
    ("from the front", 1, -1),
)
_FIDUCIALS = {
    "left ear": "red",
    "nasion": "limegreen",
    "right ear": "blue",
    "inion": "k",
}
_FAMILIAR = re.compile(r"Cz|Fz|Pz|Oz|Fp[12]|[CFP][34]|[FTP][78]|T[3-6]|O[12]", re.I)
# Names keep this far apart, in mm, across and up.
_ROOM_FOR_A_NAME = np.array([52, 24])
_HALO = dict(facecolor="w", alpha=0.7, lw=0, pad=0.5)


def _write_names(ax: Any, places: Places, shown: list[int]) -> None:
    """Write as many as have room, those of the 10-20 system first."""
    taken: list[np.ndarray] = []
    for name in sorted(places, key=lambda name: not _FAMILIAR.fullmatch(name)):
        spot = 1e3 * places[name][shown]
        if all((abs(spot - other) > _ROOM_FOR_A_NAME).any() for other in taken):
            taken.append(spot)
            ax.annotate(
                name,
                spot,
                (0, 5),
                textcoords="offset points",
                ha="center",
                size=9,
                bbox=_HALO,
            )


def _draw_view(ax: Any, facts: Facts, scalp: Mesh, axis: int, side: int) -> Any:
    """Draw what faces the viewer, and all contacts. Return the electrodes' colours."""
    sensors = facts.sensors
    assert sensors is not None
    shown = PLANES[axis][1]
    center, dots = scalp.vertices.mean(axis=0), None

    def facing(points: np.ndarray, least: float = -0.25) -> np.ndarray:
        return side * TOWARDS_VIEWER[axis] * unit(points - center)[..., axis] > least

    def mark(points: np.ndarray, label: str, marker: str, **style: Any) -> None:
        ax.plot(*1e3 * points[:, shown].T, marker, label=label, **style)

    draw_scalp(ax, axis, scalp, side)
    if sensors.meg:
        coils = points_of(sensors.meg)
        mark(coils[facing(coils)], "MEG sensors", "s", color="c", ms=4, mfc="none")
    if sensors.intracranial:
        mark(
            points_of(sensors.intracranial), "contacts", "D", color="saddlebrown", ms=3
        )
    if (points := facts.electrodes) is not None:
        pairs = np.stack([points, project_onto(scalp, points)], axis=1)
        dots = draw_electrodes(ax, axis, pairs, facing(points))
    is_near = facing(points_of(sensors.eeg), 0.3)
    named = {name: at for (name, at), near in zip(sensors.eeg.items(), is_near) if near}
    _write_names(ax, named | sensors.intracranial, shown)
    for points, whose, marker in (
        (facts.head.fiducials, "in the head model", "o"),
        (sensors.fiducials, "in the recording", "x"),
    ):
        for point, (name, color) in zip(
            () if points is None else points, _FIDUCIALS.items()
        ):
            style = dict(color=color, ms=9, mew=2, mfc="none", zorder=4)
            mark(point[None][facing(point[None])], f"{name}, {whose}", marker, **style)
    return dots


def has_marks(facts: Facts) -> bool:
    """Tell whether there is anything to draw."""
    if facts.sensors is None:
        return False
    return facts.head.fiducials is not None or any(len(s) for s in facts.sensors)


def draw_sensors(facts: Facts) -> Figure:
    """Draw the five views, with the legend in the sixth place."""
    figure, panels = make_panels(2, Figure)
    figure.set_size_inches(12.5, 9)
    scalp = outer_surface(facts.head)
    *axes, key = panels.ravel()
    for ax, (title, axis, side) in zip(axes, _VIEWS):
        dots = _draw_view(ax, facts, scalp, axis, side)
        ax.set_title(title)
        ax.xaxis.set_inverted(side < 0)
    key.axis("off")
    if (entries := axes[0].get_legend_handles_labels())[0]:
        key.legend(*entries, loc="upper center", frameon=False)
    if dots is not None:
        scale, label = (
            key.inset_axes((0.1, 0.05, 0.8, 0.04)),
            "distance to the scalp (mm)",
        )
        figure.colorbar(dots, scale, orientation="horizontal", label=label)
    return figure
