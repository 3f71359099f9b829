"""Mesh a subject's labels, as a whole head or as MNE's three shells."""

from collections.abc import Mapping

import numpy as np

from ..._adapter.model.head_model import HeadModel
from ..._adapter.model.roles import decide_roles
from ..._core.geometry.head import AIR
from ..folders.folder import SHELL_CONDUCTIVITY, ico_sphere
from ..images.volume import Volume
from ..labels.tissues import choose_conductivity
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
    given: Mapping[str, float] | None, white: bool, shells: bool
) -> np.ndarray:
    """Complete the caller's conductivities. Shells have MNE's by default."""
    usual = (
        dict(zip(("scalp", "skull", "brain"), SHELL_CONDUCTIVITY[::-1]))
        if shells
        else {}
    )
    names = list(usual) or tissue_names(white)
    return choose_conductivity(names, decide_roles(names, {}), given, usual)


def mesh_shells(labelled: Labelled, conductivity: np.ndarray, ico: int) -> HeadModel:
    """Return scalp, outer skull and inner skull."""
    (volume, _, frame), origin = labelled
    return three_shells(
        nested_shells(volume, ico_sphere(ico)), conductivity, frame, origin
    )


def mesh_subject(
    labelled: Labelled, conductivity: np.ndarray, n_triangles: int | None
) -> HeadModel:
    """Return scalp, skull, CSF and brain."""
    tissues, origin = labelled
    budget = _budget(n_triangles, tissues.volume)
    return mesh_tissues(
        tissues, decide_roles(tissues.names, {}), conductivity, budget, origin
    )
