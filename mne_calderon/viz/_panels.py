"""Rows of three orthogonal views."""

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

# For a cut or a view along each axis: its name, and the axes that run right and up.
PLANES = (("sagittal", [1, 2]), ("coronal", [0, 2]), ("axial", [0, 1]))
VIEWS = ("from the right", "from behind", "from above")


def make_panels(n_rows: int) -> tuple[Figure, np.ndarray]:
    """Make a figure with labelled axes for each of the three planes."""
    figure, axes = plt.subplots(
        n_rows, 3, figsize=(11, 3.7 * n_rows + 0.4), squeeze=False, layout="constrained"
    )
    for row in axes:
        for ax, (_, (right, up)) in zip(row, PLANES):
            ax.set(
                aspect="equal",
                xlabel=f"{'xyz'[right]} (mm)",
                ylabel=f"{'xyz'[up]} (mm)",
            )
    return figure, axes


def finish(figure: Figure, show: bool) -> Figure:
    """Show a figure if that is wanted and possible."""
    if show and figure.canvas.required_interactive_framework is not None:
        plt.show()
    return figure
