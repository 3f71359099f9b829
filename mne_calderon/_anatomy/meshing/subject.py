"""Mesh a subject's labels, as a whole head or as MNE's three shells."""

from collections.abc import Mapping

import numpy as np
from mne.utils import logger

from ..._adapter.model.head_model import HeadModel
from ..._adapter.model.roles import LESION, decide_roles
from ..._core.geometry.head import AIR
from ..folders.folder import SHELL_CONDUCTIVITY, ico_sphere
from ..images.volume import Volume
from ..labels.tissues import HEAD_ROLES, choose_conductivity
from ..labels.whole_head import Labelled, tissue_names
from ..mesher.mesher import Budget
from ..mesher.shells import nested_shells
from ..segmentation.layers import FIRST_OF_BRAIN
from .shells import three_shells
from .tissues import choose_budget, mesh_tissues

# Scalp and skull are smooth, and add this share to the brain's triangles. It is a guess.
_AROUND_THE_BRAIN = 0.2


def _budget(n_triangles: int | None, volume: Volume) -> Budget:
    brain = volume._replace(labels=np.maximum(volume.labels - FIRST_OF_BRAIN, AIR))
    budget = choose_budget(n_triangles, 0, brain)
    if n_triangles is None:
        target = min(round((1 + _AROUND_THE_BRAIN) * budget.target), budget.limit)
        return budget._replace(target=target)
    return budget


def subject_conductivity(
    given: Mapping[str, float] | None, white: bool, shells: bool, may_have_lesion: bool
) -> dict[str, float]:
    """Complete the caller's conductivities. Shells have MNE's by default."""
    names, defaults = tissue_names(white), {}
    if shells:
        names = ["scalp", "skull", "brain"]
        defaults = dict(zip(names, SHELL_CONDUCTIVITY[::-1]))
    elif may_have_lesion:
        names.append(LESION)
    roles = decide_roles(names, HEAD_ROLES)
    return dict(zip(names, choose_conductivity(names, roles, given, defaults)))


def mesh_shells(
    labelled: Labelled, conductivity: Mapping[str, float], ico: int
) -> HeadModel:
    """Return scalp, outer skull and inner skull."""
    (volume, names, frame), origin = labelled
    if LESION in names:
        logger.info("Three shells have no lesion, so it conducts as the brain does.")
        origin += " The lesion has no compartment of its own."
    meshes = nested_shells(volume, ico_sphere(ico))
    return three_shells(meshes, np.array(list(conductivity.values())), frame, origin)


def mesh_subject(
    labelled: Labelled, conductivity: Mapping[str, float], n_triangles: int | None
) -> HeadModel:
    """Return scalp, skull, CSF, brain and any lesion."""
    tissues, origin = labelled
    roles = decide_roles(tissues.names, HEAD_ROLES)
    sigmas = np.array([conductivity[name] for name in tissues.names])
    return mesh_tissues(
        tissues, roles, sigmas, _budget(n_triangles, tissues.volume), origin
    )
