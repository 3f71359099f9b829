"""Cuts through a head, over its MRI."""

from typing import Any

import nibabel
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from mne.transforms import apply_trans
from scipy.ndimage import map_coordinates

from .._adapter.heads.frames import completed
from .._adapter.heads.images import Image, open_image, read_image
from .._adapter.heads.model import read_model
from .._core.building.inspection import inspect_head
from .._core.geometry.frame import SURFACE_RAS
from .._core.geometry.head import Head
from .._core.geometry.mesh import Mesh, join
from ._panels import PLANES, finish, make_panels

_MOST_CUTS, _MARGIN_MM = 4, 12


def _section(mesh: Mesh, axis: int, level_mm: float) -> np.ndarray:
    """Return the segments, in mm, in which a plane cuts a mesh."""
    start = 1e3 * mesh.corners
    end = np.roll(start, 1, axis=1)
    cut = (start[..., axis] > level_mm) != (end[..., axis] > level_mm)
    start, end = start[cut], end[cut]
    share = (level_mm - start[:, axis]) / (end - start)[:, axis]
    return (start + share[:, None] * (end - start))[:, PLANES[axis][1]].reshape(
        -1, 2, 2
    )


def _read_mri(mri: Any, t1: Any, head: Head) -> Image:
    header = open_image(mri, "mri")
    is_unplaced = head.frame.kind == SURFACE_RAS and head.frame.to_scanner is None
    if t1 is None and is_unplaced and isinstance(header.image, nibabel.MGHImage):
        t1 = header.image
    return read_image(header, completed(head.frame, header, t1))


def _draw_mri(ax: Any, image: Image, head: Head, axis: int, level_mm: float) -> None:
    shown = PLANES[axis][1]
    outline, count = 1e3 * head.mesh.vertices[:, shown], 700
    low, high = outline.min(axis=0) - _MARGIN_MM, outline.max(axis=0) + _MARGIN_MM
    points = np.full((count, count, 3), level_mm)
    points[..., shown] = np.stack(
        np.meshgrid(*np.linspace(low, high, count).T), axis=-1
    )
    voxels = apply_trans(np.linalg.inv(image.affine), points.reshape(-1, 3) / 1e3)
    data = image.data.astype(np.float32)
    values = map_coordinates(data, voxels.T, order=0)
    half = (high - low) / (count - 1) / 2
    extent = np.column_stack([low - half, high + half]).ravel()
    ax.imshow(values.reshape(count, -1), cmap="gray", origin="lower", extent=extent)


def _outlines(head: Head) -> list[tuple[str, Mesh]]:
    """Name each patch, or each tissue of a segmentation, which has many patches."""
    if not any(patch.voxel for patch in head.patches):
        return list(zip(head.patch_names, (patch.mesh for patch in head.patches)))
    return [
        (head.names[tissue], join([p.mesh for p in head.patches if p.inside == tissue]))
        for tissue in dict.fromkeys(patch.inside for patch in head.patches)
    ]


def plot_surfaces(
    surfs: Any,
    *,
    mri: Any = None,
    t1: Any = None,
    position_mm: Any = None,
    show: bool = True,
) -> Figure:
    """Draw the surfaces in section, and ring their faults.

    Parameters
    ----------
    surfs : list of dict | path-like | mne.bem.ConductorModel | SymmetricBEM
        The surfaces, which may be faulty.
    mri : path-like | nibabel.spatialimages.SpatialImage | None
        An image of this head to draw beneath, such as the subject's ``T1.mgz``.
    t1 : path-like | nibabel.MGHImage | None
        The subject's ``T1.mgz``, to place another ``mri`` under surfaces that do not
        record where the scanner was, such as those of :func:`mne.make_bem_model`.
    position_mm : array-like of shape (3,) | None
        Where to cut, in MRI coordinates. The default is one row of cuts through
        each of the first four faults, or through the middle if there are none.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    model = read_model(surfs)
    image = None if mri is None else _read_mri(mri, t1, model.head)
    head, faults = inspect_head(model.head)
    names, meshes = zip(*_outlines(head))
    width = 0.8 if any(patch.voxel for patch in head.patches) else 1.5
    inner = (
        min(meshes, key=lambda mesh: mesh.radius)
        if head.of_closed_surfaces
        else head.mesh
    )
    middle = 1e3 * inner.vertices.mean(axis=0)
    cuts = [fault.position_mm for fault in faults[:_MOST_CUTS]] or [middle]
    cuts = cuts if position_mm is None else [position_mm]
    figure, axes = make_panels(len(cuts))
    for row, cut in zip(axes, np.array(cuts, float)):
        for axis, (ax, (plane, shown)) in enumerate(zip(row, PLANES)):
            if image is not None:
                _draw_mri(ax, image, head, axis, cut[axis])
            for i, (mesh, name) in enumerate(zip(meshes, names)):
                segments = _section(mesh, axis, cut[axis])
                ax.add_collection(
                    LineCollection(segments, color=f"C{i}", lw=width, label=name)
                )
            for fault in faults:
                if abs(fault.position_mm[axis] - cut[axis]) < 5:
                    place = np.take(fault.position_mm, shown)
                    color = "red" if fault.fatal else "darkorange"
                    ax.scatter(
                        *place, s=400, facecolors="none", edgecolors=color, zorder=3
                    )
                    ax.annotate(
                        fault.kind,
                        place,
                        (11, 9),
                        textcoords="offset points",
                        color=color,
                    )
            ax.margins(0.12 * (image is None))
            ax.autoscale()
            ax.set_title(f"{plane}, {'xyz'[axis]} = {cut[axis]:.0f} mm")
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=min(len(meshes), 6))
    return finish(figure, show)
