"""Values and electrodes on a whole surface."""

from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from .._adapter.base.transforms import read_trans
from .._adapter.channels.info import eeg_positions, read_info
from .._adapter.model.dicts import read_model
from .._api.bem import solving
from .._core.geometry.mesh import Mesh
from .._core.geometry.queries import project_onto
from .._core.inspection.heads import inspect_head, measure_gaps, outer_surface
from .._core.operators.unknowns import NONE
from .._core.sensors.loads import dipole_as_sensor
from ._panels import PLANES, TOWARDS_VIEWER, VIEWS, finish, make_panels


def _shade(
    ax: Any, mesh: Mesh, axis: int, values: np.ndarray, side: int = 1, **style: Any
) -> Any:
    back_to_front = np.argsort(side * TOWARDS_VIEWER[axis] * mesh.centroids[:, axis])
    x, y = 1e3 * mesh.vertices[:, PLANES[axis][1]].T
    triangles = mesh.triangles[back_to_front]
    return ax.tripcolor(x, y, values, triangles=triangles, shading="gouraud", **style)


def draw_values(
    figure: Figure,
    row: np.ndarray,
    mesh: Mesh,
    values: np.ndarray,
    label: str,
    **style: Any,
) -> None:
    """Colour a surface by vertex values, in three views."""
    for axis, ax in enumerate(row):
        shown = _shade(ax, mesh, axis, values, **style)
        ax.set_title(VIEWS[axis])
    figure.colorbar(shown, ax=row, label=label, shrink=0.8)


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

    Examples
    --------
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> figure = mne_calderon.viz.plot_thickness(model, show=False)
    """
    head = inspect_head(read_model(surfs).head).head
    meshes, names = [patch.mesh for patch in head.patches], head.patch_names
    gaps = measure_gaps(head)
    if not gaps:
        raise ValueError("A single surface has no thickness; give at least two")
    figure, axes = make_panels(len(gaps))
    colors = plt.get_cmap("viridis").with_extremes(under="red")
    for row, ((a, b), gap) in zip(axes, gaps.items()):
        label, top = (
            f"{names[a]} to {names[b]} (mm)",
            2e3 * np.median(abs(gap)),
        )
        draw_values(
            figure, row, meshes[a], 1e3 * gap, label, cmap=colors, vmin=0, vmax=top
        )
    return finish(figure, show)


def draw_scalp(ax: Any, axis: int, scalp: Mesh, side: int = 1) -> None:
    """Shade a scalp in pale grey. A ``side`` of -1 is the opposite view."""
    light = abs(scalp.vertex_normals[:, axis])
    _shade(ax, scalp, axis, light, side, cmap="gray", vmin=-3, vmax=1.2)
    ax.use_sticky_edges = False


def draw_electrodes(ax: Any, axis: int, pairs: np.ndarray, visible: Any = ...) -> Any:
    """Join electrodes to their projections, and colour them by the distance."""
    gaps = 1e3 * np.linalg.norm(pairs[:, 0] - pairs[:, 1], axis=1)
    flat = 1e3 * pairs[visible][:, :, PLANES[axis][1]]
    ax.add_collection(LineCollection(flat, color="k", lw=0.8))
    ax.scatter(*flat[:, 1].T, s=6, color="k")
    style = dict(s=16, cmap="plasma", vmin=0, vmax=max(gaps.max(), 5), zorder=3)
    return ax.scatter(*flat[:, 0].T, c=gaps[visible], **style)


def plot_electrodes(info: Any, trans: Any, bem: Any, *, show: bool = True) -> Figure:
    """Draw the EEG electrodes, each joined to its projection onto the scalp.

    Parameters
    ----------
    info : mne.Info | path-like
        The channels.
    trans : mne.transforms.Transform | path-like | 'fsaverage' | None
        The transform between head and MRI coordinates.
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The head model or its BEM solution.
    show : bool
        Whether to show the figure.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure, in MRI coordinates.

    Examples
    --------
    >>> import mne
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> montage = mne.channels.make_standard_montage("biosemi32")
    >>> info = mne.create_info(montage.ch_names, 250.0, "eeg")
    >>> info, trans = mne_calderon.fit_montage(info, model, montage=montage)
    >>> figure = mne_calderon.viz.plot_electrodes(info, trans, model, show=False)
    """
    info, head_mri = read_info(info), read_trans(trans)[1]
    scalp = outer_surface(read_model(bem).head)
    given = eeg_positions(info, head_mri)
    figure, (row,) = make_panels(1)
    pairs = np.stack([given, project_onto(scalp, given)], axis=1)
    for axis, ax in enumerate(row):
        draw_scalp(ax, axis, scalp)
        dots = draw_electrodes(ax, axis, pairs)
        ax.set_title(VIEWS[axis])
    figure.colorbar(dots, ax=row, label="distance to the scalp (mm)", shrink=0.8)
    return finish(figure, show)


def plot_scalp_potential(
    bem: Any, position: Any, moment: Any, *, show: bool = True
) -> Figure:
    """Map the potential of one dipole over the whole scalp.

    Parameters
    ----------
    bem : SymmetricBEM | list of dict | path-like | mne.bem.ConductorModel
        The head model or its BEM solution.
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

    Examples
    --------
    A dipole of 10 nA·m that points forwards, in the left hemisphere:

    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> figure = mne_calderon.viz.plot_scalp_potential(
    ...     model, position=[-0.04, -0.02, 0.04], moment=[0, 10e-9, 0], show=False
    ... )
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
                f"position {position} is outside the head model or in an insulator. Give "
                "it in metres and MRI coordinates."
            )
        (solution,) = solver.solve([dipole_as_sensor(position, moment)])
    values = np.where(conductor.on_scalp == NONE, 0, 1e6 * solution[conductor.on_scalp])
    figure, (row,) = make_panels(1)
    top = abs(values).max()
    draw_values(
        figure, row, scalp, values, "potential (µV)", cmap="RdBu_r", vmin=-top, vmax=top
    )
    return finish(figure, show)
