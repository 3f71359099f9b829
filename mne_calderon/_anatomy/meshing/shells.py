"""MNE's three nested surfaces, as a head model."""

from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np

from ..._adapter.model.dicts import closed_head
from ..._adapter.model.head_model import HeadModel, head_model
from ..._adapter.model.surfaces import MNE_SURFACES
from ..._core.formulation.conductor import Conductor
from ..._core.geometry.frame import Frame
from ..._core.geometry.mesh import Mesh


def three_shells(
    meshes: Sequence[Mesh], conductivity: np.ndarray, frame: Frame, origin: str
) -> HeadModel:
    """Return surfaces, from the outside in, as ``mne.make_bem_model`` does."""
    head = closed_head(meshes, list(MNE_SURFACES.values()), list(MNE_SURFACES))
    conductor = Conductor(replace(head, frame=frame, origin=origin), conductivity)
    return with_surface_info(head_model(conductor))


def with_surface_info(model: HeadModel) -> HeadModel:
    """Add the normals and the neighbours that MNE's own surfaces have."""
    for surf in model:
        mne.surface.complete_surface_info(surf, copy=False, verbose=False)
    return model
