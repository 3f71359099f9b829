"""The picture that a command leaves beside its output."""

from pathlib import Path
from typing import Any

from .._adapter.base.files import atomic_write

FIGURE_ENDINGS = (".png", ".pdf", ".svg")


def write_sections(path: Path, surfs: Any, mri: Any) -> None:
    """Draw a head's outlines over an image."""
    from matplotlib import pyplot as plt  # slow to import

    from ..viz import plot_surfaces

    figure = plot_surfaces(surfs, mri=mri, show=False)
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=150)
    plt.close(figure)
    print(f"Wrote {path}")
