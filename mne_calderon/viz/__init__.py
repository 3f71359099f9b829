"""Matplotlib figures of heads and solves. None of them needs a display."""

from ._convergence import plot_convergence
from ._maps import plot_electrodes, plot_scalp_potential, plot_thickness
from ._sections import plot_surfaces

__all__ = [
    "plot_convergence",
    "plot_electrodes",
    "plot_scalp_potential",
    "plot_surfaces",
    "plot_thickness",
]
