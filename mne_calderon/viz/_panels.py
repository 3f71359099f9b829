"""Rows of three orthogonal views."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

# For a cut or a view along each axis: its name, and the axes that run right and up.
PLANES = (("sagittal", [1, 2]), ("coronal", [0, 2]), ("axial", [0, 1]))
VIEWS = ("from the right", "from behind", "from above")
TOWARDS_VIEWER = (1, -1, 1)


def label_axes(ax: Any, axis: int) -> None:
    """Prepare a cut or a view along an axis."""
    right, up = (f"{'xyz'[shown]} (mm)" for shown in PLANES[axis][1])
    ax.set(aspect="equal", xlabel=right, ylabel=up)


def make_panels(
    n_rows: int, new_figure: Callable[..., Figure] = plt.figure
) -> tuple[Figure, np.ndarray]:
    """Make a figure with labelled axes for each of the three planes."""
    figure = new_figure(figsize=(11, 3.7 * n_rows + 0.4), layout="constrained")
    axes = figure.subplots(n_rows, 3, squeeze=False)
    for row in axes:
        for axis, ax in enumerate(row):
            label_axes(ax, axis)
    return figure, axes


def finish(figure: Figure, show: bool) -> Figure:
    """Show a figure if that is wanted and possible."""
    if show and figure.canvas.required_interactive_framework is not None:
        plt.show()
    return figure
