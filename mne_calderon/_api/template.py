"""A head that needs no download."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mne.utils import verbose

from .._adapter.base.private_mne import check_option
from .._adapter.model.compartments import check_conductivity
from .._adapter.model.head_model import HeadModel
from .._adapter.model.surfaces import MNE_SURFACES
from .._anatomy.folders.fiducials import template_fiducials
from .._anatomy.folders.folder import (
    SHELL_CONDUCTIVITY,
    TEMPLATE_CENTER,
    read_surface,
    template_file,
)
from .._anatomy.meshing.shells import three_shells
from .._core.geometry.frame import Frame
from .._core.geometry.mesh import Mesh
from .._core.geometry.queries import contains
from .._core.geometry.subdivision import icosphere

# About the mean thickness of an adult's cranial vault.
_THICKEST_SKULL = 6e-3


def _reach(name: str, center: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Bisect for the distance at which each ray leaves one of MNE's surfaces."""
    mesh, reach = read_surface(template_file(name)), np.zeros(len(directions))
    for step in 0.128 / 2 ** np.arange(18):
        reach += step * contains(mesh, center + (reach + step)[:, None] * directions)
    return reach


@verbose
def template_head(
    ico: int = 4,
    conductivity: Sequence[float] = SHELL_CONDUCTIVITY,
    *,
    verbose: Any = None,
) -> HeadModel:
    """Build a three-layer head model from the fsaverage surfaces that ship with MNE.

    The scalp and the inner skull of fsaverage [1]_ are resampled along rays from the
    centre of the brain. MNE ships no outer skull, so that surface is placed halfway
    between the two, and at most 6 mm from the inner skull. This head model is meant for
    demonstrations and tests; for real data use :func:`make_subject` with ``t1=None``, and
    then :func:`subject_head`. Use it with :func:`fit_montage` or ``trans="fsaverage"``.

    Parameters
    ----------
    ico : int
        Each surface gets ``20 * 4**ico`` triangles, ``ico`` being from 2 to 5.
    conductivity : array-like of shape (3,)
        Brain, skull and scalp in S/m, as for :func:`mne.make_bem_model`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    surfs : HeadModel
        Scalp, outer skull and inner skull, like those of :func:`mne.make_bem_model`.

    References
    ----------
    .. [1] Fischl B, Sereno MI, Tootell RBH, Dale AM (1999). High-resolution
       intersubject averaging and a coordinate system for the cortical surface. Human
       Brain Mapping 8(4):272-284.

    Examples
    --------
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> [(surf["name"], len(surf["tris"])) for surf in model]
    [('outer_skin', 1280), ('outer_skull', 1280), ('inner_skull', 1280)]
    """
    check_option("ico", ico, (2, 3, 4, 5))
    names = list(MNE_SURFACES.values())
    sigmas = check_conductivity(conductivity, names[::-1], "conductivity")[::-1]
    sphere, center = icosphere(ico), TEMPLATE_CENTER
    inner, scalp = (
        _reach(name, center, sphere.vertices) for name in ("inner_skull-bem", "head")
    )
    skull = inner + np.minimum((scalp - inner) / 2, _THICKEST_SKULL)
    meshes = [
        Mesh(center + reach[:, None] * sphere.vertices, sphere.triangles)
        for reach in (scalp, skull, inner)
    ]
    origin = (
        "The surfaces were fsaverage's scalp and inner skull, with an outer skull placed "
        "between them."
    )
    return three_shells(meshes, sigmas, Frame(fiducials=template_fiducials()), origin)
