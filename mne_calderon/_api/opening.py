"""Burr holes, craniotomies and fontanelles."""

from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
from mne.utils import logger, verbose, warn

from .._adapter.base.private_mne import validate_type
from .._adapter.base.running import running
from .._adapter.model.compartments import check_conductivity
from .._adapter.model.dicts import OPENING
from .._adapter.model.head_model import HeadModel, head_model
from .._adapter.model.soundness import require_sound, sound_conductor
from .._core.formulation.conductor import Conductor
from .._core.geometry.head import Head
from .._core.geometry.regions import find_skull
from .._core.openings.cone import Cone, aim_cone
from .._core.openings.opening import bone_in_the_way, cut_opening

# In metres. The finest drills for depth electrodes make a hole several times as wide.
_SMALLEST_RADIUS = 2e-4
# A share of the opening that may keep another filling without a warning.
_NEGLIGIBLE = 0.02


def _check_shape(center: Any, radius: float | None) -> np.ndarray:
    points = np.array(center, float, ndmin=2)
    if (
        points.shape[1:] != (3,)
        or len(points) in (0, 2)
        or not np.isfinite(points).all()
    ):
        raise ValueError(
            "center must be one point, or an outline of three or more, each of three "
            f"finite numbers; got an array of shape {np.shape(center)}"
        )
    if (radius is None) == (len(points) == 1):
        raise ValueError("Give one point and a radius, or an outline and radius=None")
    if radius is not None and not radius >= _SMALLEST_RADIUS:
        raise ValueError(f"radius must be {_SMALLEST_RADIUS} m or more, got {radius}")
    return points


def _warn_of_overlap(head: Head, bone: list[int], cone: Cone, is_new: bool) -> None:
    """Warn if part of the opening will hold something other than its own filling."""
    corners = head.mesh.corners
    if is_new:
        share = 1 - cone.covered_by(corners[bone_in_the_way(head, bone, cone)])
    else:
        plugs = [i for i, name in enumerate(head.names) if name.startswith(OPENING)]
        share = cone.covered_by(corners[np.isin(head.sides, plugs).any(axis=1)])
    if share > _NEGLIGIBLE:
        warn(
            f"{100 * share:.0f} % of the opening has no bone to replace, and keeps the "
            "tissue or filling that is there. To fill all of it, start from the head "
            "model that has no earlier opening there."
        )


@verbose
def add_skull_opening(
    model: Any,
    center: Any,
    radius: float | None = None,
    conductivity: float | None = None,
    *,
    verbose: Any = None,
) -> HeadModel:
    """Cut a hole through all layers of the skull, remeshing only near it.

    The wall is about at right angles to the bone. Call this again for more openings,
    which may overlap. Only bone is replaced, so an earlier opening keeps its filling.

    Parameters
    ----------
    model : list of dict | path-like | mne.bem.ConductorModel | SymmetricBEM
        The head model, as for :func:`make_bem_solution`. It is not modified.
    center : array-like of shape (3,) or (n_points, 3)
        The middle of a round hole, or the corners of an outline in their order. In
        metres and MRI coordinates, on the skull or on the scalp above it.
    radius : float | None
        The radius of a round hole halfway through the bone, in metres. ``None`` for an
        outline.
    conductivity : float | None
        By default the tissue outside the skull fills the hole. With a value in S/m, 0
        included, a new compartment does: ``"opening"``, then ``"opening 2"`` and so on.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    model : HeadModel
        The head model, for :func:`make_bem_solution`. The compartments keep their names,
        and sources lie in the same ones by default.

    Examples
    --------
    A burr hole of 14 mm diameter under the highest point of the scalp, filled with CSF:

    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> scalp = model[0]["rr"]
    >>> top = scalp[scalp[:, 2].argmax()]
    >>> model = mne_calderon.add_skull_opening(model, top, 0.007, conductivity=1.79)
    >>> "opening" in model.names
    True
    """
    validate_type(radius, ("numeric", None), "radius")
    validate_type(conductivity, ("numeric", None), "conductivity")
    points = _check_shape(center, radius)
    with running(None):
        given = sound_conductor(model)
        head, sigmas, fill = given.head, given.conductivity, None
        if not (bone := find_skull(head, sigmas)):
            raise ValueError(
                f"None of the compartments {list(head.names)} is a skull. Name one "
                "'skull', mark it as 'bone' with the argument roles of make_bem_model, "
                "or give it a conductivity under 0.1 S/m."
            )
        cone = aim_cone(head, bone, points, radius)
        _warn_of_overlap(head, bone, cone, conductivity is not None)
        if conductivity is not None:
            names = (f"{OPENING} {i}" if i > 1 else OPENING for i in count(1))
            name, fill = next(n for n in names if n not in head.names), len(head.names)
            head = replace(head, names=(*head.names, name), roles=(*head.roles, None))
            sigmas = check_conductivity(
                [*sigmas, conductivity], head.names, "conductivity"
            )
        sentence = f"An opening of {1e4 * cone.area:.2f} cm² was cut through the skull."
        head = replace(
            head,
            origin=f"{head.origin} {sentence}".strip(),
            openings=(*head.openings, cone.as_opening()),
        )
        inspection = cut_opening(head, bone, cone, fill)
    require_sound(
        inspection,
        "The opening could not be cut cleanly",
        "Move it a little, change its size, or give an outline with blunter corners.",
    )
    logger.info(
        f"Cut an opening of {1e4 * cone.area:.1f} cm² through "
        f"{[head.names[i] for i in bone]}. The head model now has "
        f"{inspection.head.n_triangles:,} triangles, and had {head.n_triangles:,}."
    )
    return head_model(Conductor(inspection.head, sigmas), inspection.faults)
