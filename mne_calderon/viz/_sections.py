"""Cuts through a head, over its MRI."""

from typing import Any

import nibabel
import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from mne.transforms import apply_trans
from scipy.ndimage import map_coordinates

from .._adapter.model.dicts import read_model
from .._anatomy.images.frames import as_mne_reads, completed
from .._anatomy.images.reading import Image, open_image, read_image
from .._core.geometry.frame import SURFACE_RAS
from .._core.geometry.head import Head
from .._core.geometry.mesh import Mesh, join
from .._core.inspection.heads import inspect_head
from ._panels import PLANES, finish, make_panels

_MOST_CUTS, _MARGIN_MM = 4, 12
# More levels than these would only make a page larger.
_GREYS = colormaps["gray"].resampled(40)
# Colours that stand out from both the black and the white of an image.
_BRIGHT = "#00c8ff", "#ffd500", "#20e050", "#ff3050", "#e060ff", "#ff8c00", "#00ffd0"


def _section(mesh: Mesh, axis: int, level_mm: float) -> np.ndarray:
    """Return the segments, in mm, in which a plane cuts a mesh."""
    above = (1e3 * mesh.vertices[:, axis] > level_mm)[mesh.triangles].sum(axis=1)
    start = 1e3 * mesh.corners[above % 3 > 0]
    end = np.roll(start, 1, axis=1)
    cut = (start[..., axis] > level_mm) != (end[..., axis] > level_mm)
    start, end = start[cut], end[cut]
    share = (level_mm - start[:, axis]) / (end - start)[:, axis]
    return (start + share[:, None] * (end - start))[:, PLANES[axis][1]].reshape(
        -1, 2, 2
    )


def read_mri(mri: Any, t1: Any, head: Head) -> Image:
    """Place an image in a head's frame."""
    header = open_image(mri, "mri")
    is_unplaced = head.frame.kind == SURFACE_RAS and head.frame.to_scanner is None
    if t1 is None and is_unplaced and isinstance(header.image, nibabel.MGHImage):
        return read_image(header, as_mne_reads(header))
    return read_image(header, completed(head.frame, header, t1))


def _draw_mri(ax: Any, image: Image, head: Head, axis: int, level_mm: float) -> None:
    shown = PLANES[axis][1]
    outline = 1e3 * head.mesh.vertices[:, shown]
    low, high = outline.min(axis=0) - _MARGIN_MM, outline.max(axis=0) + _MARGIN_MM
    step = min(1e3 * np.linalg.norm(image.affine[:3, :3], axis=0).min(), 1) / 2
    lines = [np.arange(a, b, step) for a, b in zip(low, high)]
    points = np.full((len(lines[1]), len(lines[0]), 3), level_mm)
    points[..., shown] = np.stack(np.meshgrid(*lines), axis=-1)
    voxels = apply_trans(np.linalg.inv(image.affine), points / 1e3)
    values = map_coordinates(image.data, np.moveaxis(voxels, -1, 0), float, order=0)
    extent = [end for line in lines for end in line[[0, -1]] + (-step / 2, step / 2)]
    ax.set_facecolor("k")
    # A few bright voxels would darken the rest.
    top = np.quantile(values, 0.997) or None
    ax.imshow(
        values, _GREYS, vmax=top, origin="lower", extent=extent, interpolation="nearest"
    )


def _outlines(head: Head) -> list[tuple[str, Mesh]]:
    """Name each patch, or each tissue of a segmentation, which has many patches."""
    if not any(patch.voxel for patch in head.patches):
        return list(zip(head.patch_names, (patch.mesh for patch in head.patches)))
    return [
        (head.names[tissue], join([p.mesh for p in head.patches if p.inside == tissue]))
        for tissue in dict.fromkeys(patch.inside for patch in head.patches)
    ]


class Sections:
    """Draw any cut through a head, over its image if there is one."""

    def __init__(self, head: Head, image: Image | None) -> None:
        self.head, self.image, self.outlines = head, image, _outlines(head)
        self._width = 1.1 if any(patch.voxel for patch in head.patches) else 1.5

    def draw(self, ax: Any, axis: int, level_mm: float) -> None:
        """Fill an empty panel."""
        if self.image is not None:
            _draw_mri(ax, self.image, self.head, axis, level_mm)
        for i, (name, mesh) in enumerate(self.outlines):
            segments = _section(mesh, axis, level_mm)
            is_bright = self.image is not None and i < len(_BRIGHT)
            style = dict(color=_BRIGHT[i] if is_bright else f"C{i}", capstyle="round")
            ax.add_collection(
                LineCollection(segments, lw=self._width, label=name, **style)
            )
        ax.margins(0.12 if self.image is None else 0)
        ax.autoscale()
        ax.set_title(f"{PLANES[axis][0]}, {'xyz'[axis]} = {level_mm:.0f} mm")


def plot_surfaces(
    surfs: Any,
    *,
    mri: Any = None,
    t1: Any = None,
    position_mm: Any = None,
    show: bool = True,
) -> Figure:
    """Draw the surfaces in three slices, and circle their faults.

    Parameters
    ----------
    surfs : list of dict | path-like | mne.bem.ConductorModel | SymmetricBEM
        The surfaces, which may be faulty.
    mri : path-like | nibabel.spatialimages.SpatialImage | None
        An MRI of this subject to draw beneath, such as the subject's ``T1.mgz``.
    t1 : path-like | nibabel.MGHImage | None
        The subject's ``T1.mgz``, to place another ``mri`` under surfaces that do not
        record their transform to scanner RAS, such as those of :func:`mne.make_bem_model`.
    position_mm : array-like of shape (3,) | None
        Where to cut, in MRI coordinates. The default is one row of cuts through
        each of the first four faults, or through the middle if there are none.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> figure = mne_calderon.viz.plot_surfaces(
    ...     model, position_mm=[0, -20, 30], show=False
    ... )
    """
    model = read_model(surfs)
    image = None if mri is None else read_mri(mri, t1, model.head)
    head, faults = inspect_head(model.head)
    sections = Sections(head, image)
    meshes = [mesh for _, mesh in sections.outlines]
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
        for axis, (ax, (_, shown)) in enumerate(zip(row, PLANES)):
            sections.draw(ax, axis, cut[axis])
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
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=min(len(meshes), 6))
    return finish(figure, show)
