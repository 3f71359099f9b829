"""The scalp and the fiducials that sensors are fitted to, checked against each other."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from mne.utils import warn

from ..._adapter.base.files import PathLike, existing_file
from ..._adapter.model.frames import fiducials_from_dict
from ..._anatomy.folders.fiducials import (
    GIVE_FIDUCIALS,
    fiducials_file,
    fiducials_from_dig,
    fiducials_from_file,
    is_file_name,
    template_fiducials,
)
from ..._anatomy.folders.folder import (
    TEMPLATE,
    folder_of,
    template_scalp,
)
from ..._anatomy.folders.subject import is_template_head
from ..._core.geometry.frame import FIDUCIALS, IMAGE, Frame, head_frame
from ..._core.geometry.head import Head
from ..._core.geometry.mesh import Mesh
from ..._core.geometry.queries import nearest, project_onto
from ..._core.geometry.spheres import best_sphere
from ..._core.geometry.topology import orient
from ..._core.inspection.heads import outer_surface
from ..._core.scalp.fitting import Digitised, fit_scaled
from ..caps.placement import Target

# In metres, and our own estimates. Fiducials from a Talairach transform are off the
# skin by up to the first.
_DOUBTFUL, _WRONG = 0.015, 0.035
# A point that was marked on the skin lies this close to a model's scalp.
_ON_THE_SKIN = 0.005
# The top of a head is round down to about the brows, this far under the vertex.
_VAULT_HEIGHT = 0.09
_NOT_THE_TEMPLATE = (
    "The fiducials are the template's, but the head model is not the template, so the cap may "
    f"be misplaced by centimetres. {GIVE_FIDUCIALS}"
)


def _read(given: Any, subjects_dir: PathLike | None, frame: Frame) -> np.ndarray:
    if isinstance(given, Mapping):
        return fiducials_from_dict(given)
    if isinstance(given, str | os.PathLike):
        path = (
            given if is_file_name(given) else fiducials_file(str(given), subjects_dir)
        )
        return fiducials_from_file(existing_file(path, "fiducials"), frame)
    return fiducials_from_dig(given)


def _may_be_in_surface_ras(given: Any, frame: Frame) -> bool:
    """Tell MNE's fiducials that could not be converted into the frame of an image."""
    if frame.kind != IMAGE or given is None or isinstance(given, Mapping):
        return False
    if isinstance(given, str) and not is_file_name(given):
        return False
    return folder_of(given) is None


def _estimated_fiducials(scalp: Mesh) -> np.ndarray:
    """Fit the template's vault to a scalp whose axes point right, to the front and up."""
    template, marks = template_scalp().mesh.vertices, template_fiducials()
    vaults = [
        points[points[:, 2] > points[:, 2].max() - _VAULT_HEIGHT]
        for points in (template, scalp.centroids)
    ]
    theirs, own = map(best_sphere, vaults)
    rough = own.center + (marks - theirs.center) * own.radius / theirs.radius
    pose = fit_scaled(Digitised(marks, vaults[0][::4]), scalp, rough, own.radius)
    return project_onto(scalp, pose(marks))


def warn_of_estimated_fiducials(target: Target) -> None:
    """Warn where a cap is placed by the fiducials, and not by the shape of the scalp."""
    if target.is_estimated:
        warn(_NOT_THE_TEMPLATE)


def read_target(
    given: Any, subjects_dir: PathLike | None, head: Head, may_estimate: bool = False
) -> Target:
    """Read the argument ``fiducials``, which by default are the model's or the template's.

    A rigid fit needs only rough ones, so for that they may be estimated from the scalp.
    """
    scalp, points = orient(outer_surface(head)), head.fiducials
    is_own = not is_template_head(head)
    if may_estimate and is_own and given is None and points is None:
        return Target(scalp, _estimated_fiducials(scalp), is_own, is_estimated=True)
    if given is not None or points is None:
        given = TEMPLATE if given is None else given
        points = _read(given, subjects_dir, head.frame)
    gaps = nearest(scalp, points).distances
    worst = FIDUCIALS[gaps.argmax()]
    text = f"The fiducial {worst!r} is {1e3 * gaps.max():.0f} mm from the head model's scalp."
    if gaps.max() > _WRONG:
        raise ValueError(f"{text} {GIVE_FIDUCIALS}")
    sides = np.linalg.norm(points[:3] - np.roll(points[:3], 1, axis=0), axis=1)
    if sides.min() < scalp.radius / 2:
        raise ValueError(
            f"Two fiducials are only {1e3 * sides.min():.0f} mm apart. {GIVE_FIDUCIALS}"
        )
    # Every frame of a model has its third axis upwards.
    if head_frame(points)[2, 2] < 0:
        raise ValueError(
            "The fiducials have left and right swapped. Exchange lpa and rpa."
        )
    if isinstance(given, str) and given == TEMPLATE and is_own:
        warn(_NOT_THE_TEMPLATE)
    elif gaps.max() > _ON_THE_SKIN and _may_be_in_surface_ras(given, head.frame):
        warn(
            f"{text} The head model is in the frame of its image, but MNE marks fiducials in "
            "a subject's surface RAS. Give the subject's name, so that they are converted."
        )
    elif gaps.max() > _DOUBTFUL:
        warn(f"{text} {GIVE_FIDUCIALS}")
    return Target(scalp, points, is_own)
