"""Matplotlib figures of heads and solves. None of them needs a display."""

from typing import Any

import mne
import nibabel
import numpy as np
from matplotlib import pyplot as plt
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from mne.transforms import apply_trans
from scipy.ndimage import map_coordinates

from ._adapter.images import open_image
from ._adapter.model import read_model
from ._adapter.sensors import channel_positions, read_info
from ._adapter.transforms import read_trans
from ._bem import SymmetricBEM, solving
from ._core.formulation.sensors import dipole_as_sensor
from ._core.geometry.head import Head
from ._core.geometry.inspection import inspect_head, measure_gaps, outer_surface
from ._core.geometry.mesh import Mesh, join
from ._core.operators.unknowns import NONE
from ._forward import project_electrodes

__all__ = [
    "plot_convergence",
    "plot_electrodes",
    "plot_scalp_potential",
    "plot_surfaces",
    "plot_thickness",
]

# For a cut or a view along each axis: its name, and the axes that run right and up.
_PLANES = (("sagittal", [1, 2]), ("coronal", [0, 2]), ("axial", [0, 1]))
_VIEWS = ("from the right", "from behind", "from above")
_TOWARDS_VIEWER = (1, -1, 1)
_MOST_CUTS = 4


def _panels(n_rows: int) -> tuple[Figure, np.ndarray]:
    figure, axes = plt.subplots(
        n_rows, 3, figsize=(11, 3.7 * n_rows + 0.4), squeeze=False, layout="constrained"
    )
    for row in axes:
        for ax, (_, (right, up)) in zip(row, _PLANES):
            ax.set(
                aspect="equal",
                xlabel=f"{'xyz'[right]} (mm)",
                ylabel=f"{'xyz'[up]} (mm)",
            )
    return figure, axes


def _finish(figure: Figure, show: bool) -> Figure:
    if show and figure.canvas.required_interactive_framework is not None:
        plt.show()
    return figure


def _section(mesh: Mesh, axis: int, level_mm: float) -> np.ndarray:
    """Return the segments, in mm, in which a plane cuts a mesh."""
    start = 1e3 * mesh.corners
    end = np.roll(start, 1, axis=1)
    cut = (start[..., axis] > level_mm) != (end[..., axis] > level_mm)
    start, end = start[cut], end[cut]
    share = (level_mm - start[:, axis]) / (end - start)[:, axis]
    return (start + share[:, None] * (end - start))[:, _PLANES[axis][1]].reshape(
        -1, 2, 2
    )


def _draw_mri(ax: Any, image: Any, head: Head, axis: int, level_mm: float) -> None:
    shown = _PLANES[axis][1]
    low, high, count = np.full(2, -128.0), np.full(2, 128.0), 257
    if head.segmented:  # in any frame, and with the voxels' edges visible
        points = 1e3 * head.mesh.vertices[:, shown]
        low, high, count = points.min(axis=0) - 5, points.max(axis=0) + 5, 700
    points = np.full((count, count, 3), level_mm)
    points[..., shown] = np.stack(
        np.meshgrid(*np.linspace(low, high, count).T), axis=-1
    )
    is_mgz = isinstance(image, nibabel.MGHImage)
    affine = image.header.get_vox2ras_tkr() if is_mgz else image.affine
    voxels = apply_trans(np.linalg.inv(affine), points.reshape(-1, 3))
    data = np.asarray(image.dataobj, np.float32).reshape(image.shape[:3])
    values = map_coordinates(data, voxels.T, order=0 if head.segmented else 1)
    half = (high - low) / (count - 1) / 2
    extent = np.column_stack([low - half, high + half]).ravel()
    ax.imshow(values.reshape(count, -1), cmap="gray", origin="lower", extent=extent)


def _outlines(head: Head) -> list[tuple[str, Mesh]]:
    """Name each patch, or each tissue of a segmentation, which has many patches."""
    if not head.segmented:
        return list(zip(head.patch_names, (patch.mesh for patch in head.patches)))
    return [
        (head.names[tissue], join([p.mesh for p in head.patches if p.inside == tissue]))
        for tissue in dict.fromkeys(patch.inside for patch in head.patches)
    ]


def _draw_values(
    figure: Figure,
    row: np.ndarray,
    mesh: Mesh,
    values: np.ndarray,
    label: str,
    **style: Any,
) -> None:
    """Colour a surface by vertex values, in three views."""
    for axis, ax in enumerate(row):
        back_to_front = np.argsort(_TOWARDS_VIEWER[axis] * mesh.centroids[:, axis])
        x, y = 1e3 * mesh.vertices[:, _PLANES[axis][1]].T
        shown = ax.tripcolor(
            x,
            y,
            values,
            triangles=mesh.triangles[back_to_front],
            shading="gouraud",
            **style,
        )
        ax.set_title(_VIEWS[axis])
    figure.colorbar(shown, ax=row, label=label, shrink=0.8)


def plot_surfaces(
    surfs: Any,
    *,
    mri: Any = None,
    position_mm: Any = None,
    show: bool = True,
) -> Figure:
    """Draw the surfaces in section, and ring their faults.

    Parameters
    ----------
    surfs : list of dict | path-like | mne.bem.ConductorModel | SymmetricBEM
        The surfaces, which may be faulty.
    mri : path-like | nibabel.spatialimages.SpatialImage | None
        A FreeSurfer volume of the subject, such as ``T1.mgz``, to draw beneath. For a
        model from a segmentation, also an image whose affine gives the model's frame.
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
    image = None if mri is None else open_image(mri, "mri")[0]
    if not (
        image is None or model.head.segmented or isinstance(image, nibabel.MGHImage)
    ):
        raise ValueError(f"mri must be a FreeSurfer .mgz or .mgh volume, got {mri}")
    head, faults = inspect_head(model.head)
    names, meshes = zip(*_outlines(head))
    width = 0.8 if head.segmented else 1.5
    inner = min(meshes, key=lambda mesh: mesh.radius) if head.layered else head.mesh
    middle = 1e3 * inner.vertices.mean(axis=0)
    cuts = [fault.position_mm for fault in faults[:_MOST_CUTS]] or [middle]
    cuts = cuts if position_mm is None else [position_mm]
    figure, axes = _panels(len(cuts))
    for row, cut in zip(axes, np.array(cuts, float)):
        for axis, (ax, (plane, shown)) in enumerate(zip(row, _PLANES)):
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
    return _finish(figure, show)


def plot_thickness(surfs: Any, *, show: bool = True) -> Figure:
    """Map the distance between each pair of neighbouring surfaces.

    Parameters
    ----------
    surfs : list of dict | path-like | mne.bem.ConductorModel | SymmetricBEM
        At least two surfaces, which may be faulty. Crossings are drawn in red.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    head = inspect_head(read_model(surfs).head).head
    meshes, names = [patch.mesh for patch in head.patches], head.patch_names
    gaps = measure_gaps(head)
    if not gaps:
        raise ValueError("A single surface has no thickness; give at least two")
    figure, axes = _panels(len(gaps))
    colors = plt.get_cmap("viridis").with_extremes(under="red")
    for row, ((a, b), gap) in zip(axes, gaps.items()):
        label, top = (
            f"{names[a]} to {names[b]} (mm)",
            2e3 * np.median(abs(gap)),
        )
        _draw_values(
            figure, row, meshes[a], 1e3 * gap, label, cmap=colors, vmin=0, vmax=top
        )
    return _finish(figure, show)


def plot_electrodes(info: Any, trans: Any, bem: Any, *, show: bool = True) -> Figure:
    """Draw the EEG electrodes, each joined to its projection onto the scalp.

    Parameters
    ----------
    info : mne.Info | path-like
        The channels.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        The transform between head and MRI coordinates.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The model or its surfaces.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure, in MRI coordinates.
    """
    info, head_mri = read_info(info), read_trans(trans)[1]
    scalp = outer_surface(read_model(bem).head)
    projected, distances = project_electrodes(info, trans, bem)
    given = channel_positions(
        info, mne.pick_types(info, eeg=True, exclude=[]), head_mri
    )
    pairs = 1e3 * np.stack([given, apply_trans(head_mri, projected)], axis=1)
    figure, (row,) = _panels(1)
    for ax, view, (_, shown) in zip(row, _VIEWS, _PLANES):
        ax.triplot(
            *1e3 * scalp.vertices[:, shown].T,
            scalp.triangles,
            color="0.85",
            lw=0.3,
            zorder=0,
        )
        ax.add_collection(LineCollection(pairs[:, :, shown], color="k", lw=0.8))
        ax.scatter(*pairs[:, 1, shown].T, s=6, color="k")
        dots = ax.scatter(
            *pairs[:, 0, shown].T,
            s=16,
            c=1e3 * distances,
            cmap="plasma",
            vmin=0,
            zorder=3,
        )
        ax.set_title(view)
    figure.colorbar(dots, ax=row, label="distance to the scalp (mm)", shrink=0.8)
    return _finish(figure, show)


def plot_scalp_potential(
    bem: Any, position: Any, moment: Any, *, show: bool = True
) -> Figure:
    """Map the potential of one dipole over the whole scalp.

    Parameters
    ----------
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The model.
    position : array-like of shape (3,)
        The dipole's position, in metres and MRI coordinates.
    moment : array-like of shape (3,)
        Its moment, in A·m.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    position, moment = np.array(position, float), np.array(moment, float)
    if position.shape != (3,) or moment.shape != (3,) or not moment.any():
        raise ValueError(
            "position and moment must be three numbers each, moment not all 0"
        )
    with solving(bem, None) as solver:
        conductor, scalp = solver.conductor, solver.conductor.head.scalp
        if conductor.in_domains[conductor.head.locate_domains(position[None])[0]] == 0:
            raise ValueError(
                f"position {position} is outside the head or in an insulator; give metres, "
                "in MRI coordinates"
            )
        (solution,) = solver.solve([dipole_as_sensor(position, moment)])
    values = 1e6 * solution[conductor.on_scalp] * (conductor.on_scalp != NONE)
    figure, (row,) = _panels(1)
    top = abs(values).max()
    _draw_values(
        figure, row, scalp, values, "potential (µV)", cmap="RdBu_r", vmin=-top, vmax=top
    )
    return _finish(figure, show)


def plot_convergence(*bems: SymmetricBEM, show: bool = True) -> Figure:
    """Plot the residual history of each model's latest solve.

    Parameters
    ----------
    *bems : SymmetricBEM
        Models that have been used for a forward solution.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure.
    """
    solves = [(bem, bem.last_solve) for bem in bems if bem.last_solve is not None]
    if not bems or len(solves) < len(bems):
        raise ValueError(
            "A model has solved nothing yet; call make_forward_solution first"
        )
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    for bem, solve in solves:
        ax.semilogy(
            solve.residuals, ".-", label=f"{solve.solver}, {bem.n_unknowns:,} unknowns"
        )
    ax.set(xlabel="iteration", ylabel="worst relative residual")
    ax.legend()
    return _finish(figure, show)
