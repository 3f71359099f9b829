"""Mesh a subject's labels, as a whole head, as four smooth layers or as MNE's three shells."""

from collections.abc import Mapping

import numpy as np
from mne.utils import logger

from ..._adapter.model.growth import skull_factor
from ..._adapter.model.head_model import HeadModel
from ..._adapter.model.roles import LESION, decide_roles
from ..._core.geometry.head import AIR, Head, Patch
from ..folders.folder import SHELL_CONDUCTIVITY, ico_sphere
from ..images.volume import Volume
from ..labels.tissues import HEAD_ROLES, TISSUE_CONDUCTIVITY, choose_conductivity
from ..labels.whole_head import Labelled, tissue_names
from ..mesher.mesher import Budget
from ..mesher.shells import nested_shells
from ..segmentation.layers import BONE, CSF, FIRST_OF_BRAIN, SCALP
from .shells import three_shells
from .tissues import choose_budget, finished, mesh_tissues

# Scalp and skull are smooth, and add this share to the brain's triangles. It is a guess.
_AROUND_THE_BRAIN = 0.2
# Whoever asks for finer smooth layers also gets a more exact solve.
_USUAL_ICO = 4


def _budget(n_triangles: int | None, volume: Volume) -> Budget:
    brain = volume._replace(labels=np.maximum(volume.labels - FIRST_OF_BRAIN, AIR))
    budget = choose_budget(n_triangles, 0, brain)
    if n_triangles is None:
        target = min(round((1 + _AROUND_THE_BRAIN) * budget.target), budget.limit)
        return budget._replace(target=target)
    return budget


def subject_conductivity(
    given: Mapping[str, float] | None,
    white: bool,
    shells: bool,
    may_have_lesion: bool,
    age: float | None,
) -> dict[str, float]:
    """Complete the caller's conductivities. Shells have MNE's by default."""
    names, defaults = tissue_names(white), dict(skull=TISSUE_CONDUCTIVITY["skull"])
    if shells:
        names = ["scalp", "skull", "brain"]
        defaults = dict(zip(names, SHELL_CONDUCTIVITY[::-1]))
    elif may_have_lesion:
        names.append(LESION)
    defaults["skull"] *= skull_factor(age)
    roles = decide_roles(names, HEAD_ROLES)
    return dict(zip(names, choose_conductivity(names, roles, given, defaults)))


def mesh_shells(
    labelled: Labelled, conductivity: Mapping[str, float], ico: int
) -> HeadModel:
    """Return scalp, outer skull and inner skull."""
    (volume, names, frame), origin = labelled.tissues, labelled.origin
    if LESION in names:
        logger.info("Three shells have no lesion, so it conducts as the brain does.")
        origin += " The lesion has no compartment of its own."
    meshes = nested_shells(volume, ico_sphere(ico))
    return three_shells(meshes, np.array(list(conductivity.values())), frame, origin)


def mesh_smooth(
    labelled: Labelled, conductivity: Mapping[str, float], ico: int
) -> HeadModel:
    """Return scalp, skull, CSF, and a brain without sulci or ventricles."""
    volume, names, frame = labelled.tissues
    if LESION in names:
        raise ValueError(
            "This head has a lesion, for which smooth layers have no compartment. Leave "
            "smooth out."
        )
    meshes = nested_shells(volume, ico_sphere(ico), with_brain=True)
    patches = [
        Patch(mesh, inside, outside, voxel=volume.voxel, default_size=ico <= _USUAL_ICO)
        for inside, (mesh, outside) in enumerate(zip(meshes, [AIR, SCALP, BONE, CSF]))
    ]
    origin = f"{labelled.origin} The brain is its smooth envelope, with no sulci."
    roles = decide_roles(names, HEAD_ROLES)
    head = Head(tuple(patches), tuple(names), roles, frame, origin=origin)
    return finished(head, [conductivity[name] for name in names])


def mesh_subject(
    labelled: Labelled, conductivity: Mapping[str, float], n_triangles: int | None
) -> HeadModel:
    """Return scalp, skull, CSF, brain and any lesion."""
    tissues, origin = labelled.tissues, labelled.origin
    roles = decide_roles(tissues.names, HEAD_ROLES)
    sigmas = np.array([conductivity[name] for name in tissues.names])
    return mesh_tissues(
        tissues, roles, sigmas, _budget(n_triangles, tissues.volume), origin
    )
