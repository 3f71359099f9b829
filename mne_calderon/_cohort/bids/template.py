"""Give the template's cortex the vertices of the full fsaverage, whose name it has.

MNE-BIDS-Pipeline calls ``fetch_fsaverage``, which adds whatever files of fsaverage a
folder lacks, such as its labels. They have 163,842 vertices, of which our cortex has the
first 10,242. So the others are interpolated, and all that is added then fits.
"""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
from nibabel import freesurfer

from ..._adapter.base.files import atomic_write
from ..._anatomy.folders.folder import ico_sphere
from .anatomy import CORTEX

_OURS, _FULL = 5, 7
_SURFACES = "white", "pial", "inflated", "sphere", "sphere.reg", "sphere.left_right"
_VALUES = "curv", "sulc"


def _n_vertices(grade: int) -> int:
    return 10 * 4**grade + 2


@cache
def _parents(grade: int) -> np.ndarray:
    """Return the ends of the edge that each new vertex of a grade halves."""
    triangles, n_old = ico_sphere(grade).triangles, _n_vertices(grade - 1)
    edges = np.c_[triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()]
    edges = edges[(edges[:, 0] >= n_old) & (edges[:, 1] < n_old)]
    return edges[edges[:, 0].argsort(), 1].reshape(-1, 2)


def _interpolated(values: np.ndarray, are_labels: bool = False) -> np.ndarray:
    for grade in range(_OURS + 1, _FULL + 1):
        ends = values[_parents(grade)]
        values = np.concatenate(
            [values, ends[:, 0] if are_labels else ends.mean(axis=1)]
        )
    return values


def _refine_surface(path: Path) -> None:
    with warnings.catch_warnings(action="ignore"):  # of a surface that names no image
        vertices, _, geometry = freesurfer.read_geometry(path, read_metadata=True)
    if len(vertices) == _n_vertices(_OURS):
        fine = _interpolated(vertices)
        if "sphere" in path.name:
            added, radius = (
                fine[len(vertices) :],
                np.linalg.norm(vertices, axis=1).mean(),
            )
            added *= radius / np.linalg.norm(added, axis=1, keepdims=True)
        with atomic_write(path) as draft:
            freesurfer.write_geometry(
                draft,
                fine,
                ico_sphere(_FULL).triangles,
                "mne-calderon",
                geometry or None,
            )


def _refine_values(path: Path) -> None:
    if len(values := freesurfer.read_morph_data(path)) == _n_vertices(_OURS):
        with atomic_write(path) as draft:
            freesurfer.write_morph_data(draft, _interpolated(values), 20 * 4**_FULL)


def _refine_labels(path: Path) -> None:
    labels, colours, names = freesurfer.read_annot(path)
    if len(labels) == _n_vertices(_OURS):
        with atomic_write(path) as draft:
            fine = _interpolated(labels, are_labels=True)
            freesurfer.write_annot(draft, fine, colours, names)


def refine_cortex(folder: Path) -> None:
    """Add the vertices that a template's files lack. Those that they have stay as they are."""
    for names, refine in (_SURFACES, _refine_surface), (_VALUES, _refine_values):
        for name in names:
            for path in (folder / "surf").glob(f"[lr]h.{name}"):
                refine(path)
    for path in (folder / "label").glob("[lr]h.*.annot"):
        with suppress(Exception):  # whoever needs a damaged file will be told
            _refine_labels(path)


@contextmanager
def coarse_subjects_dir(folder: Path) -> Iterator[Path]:
    """Give the cortex without the added vertices, which would add 20 MB to every Forward."""
    with tempfile.TemporaryDirectory() as subjects_dir:
        (coarse := Path(subjects_dir, folder.name)).joinpath("surf").mkdir(parents=True)
        for name in CORTEX:
            vertices = freesurfer.read_geometry(folder / name)[0][: _n_vertices(_OURS)]
            freesurfer.write_geometry(
                coarse / name, vertices, ico_sphere(_OURS).triangles
            )
        yield coarse.parent
