"""Put a labelled brain into a given skull, with CSF around it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from mne.utils import logger, warn

from ..._adapter.model.dicts import read_model
from ..._adapter.model.head_model import HeadModel
from ..._adapter.model.roles import decide_roles
from ..._core.formulation.conductor import Conductor
from ..._core.geometry.head import AIR, BRAIN, Head, Role
from ..._core.inspection.thickness import measure_layers
from ..images.volume import Volume
from ..labels.aseg import read_brain
from ..labels.checks import describe_thick_csf
from ..labels.tissues import choose_conductivity
from ..mesher.cranium import confine
from ..mesher.mesher import Bath, mesh_volume
from ..mesher.patches import split_patches
from .tissues import NOTABLE, choose_budget, finished, report_mesh

# A brain with this share outside the skull belongs to another model. It is a guess.
_MISPLACED = 0.2
_USUAL_NAMES = {"outer_skin": "scalp", "outer_skull": "skull"}


def _cranial_cavity(head: Head) -> int:
    """Find the one compartment inside the skull."""
    if len({*head.sources, *head.with_role(*BRAIN, Role.CSF)}) > 1:
        raise ValueError(
            "add_csf needs a head model with one compartment inside the skull, such as "
            f"that of mne.make_bem_model, but this one has {list(head.names)}"
        )
    return head.sources[0]


def _fit_into_skull(brain: Volume, head: Head, cavity: int) -> Volume:
    brain, outside, close = confine(brain, head.outline([cavity]))
    text = f"{100 * outside:.1f} % of the brain is outside the inner skull"
    cure = (
        "Check that the brain and the head model are of one subject. If the image was "
        "cropped or resampled, give the subject's T1.mgz as t1."
    )
    if outside > _MISPLACED or (brain.labels == AIR).all():
        raise ValueError(f"{text}. {cure}")
    if outside > NOTABLE:
        warn(f"{text}, and is cut off. {cure}")
    else:
        logger.info(f"{text}, and is cut off")
    logger.info(
        f"{100 * close:.1f} % of the brain is within about a voxel of the inner skull, "
        "and becomes CSF"
    )
    return brain


def with_csf(
    given: Conductor,
    brain: Any,
    white: Any,
    t1: Any,
    conductivity: Mapping[str, float] | None,
    n_triangles: int | None,
) -> HeadModel:
    """Do the work of ``add_csf``, on a sound head."""
    head, cavity = given.head, _cranial_cavity(given.head)
    walls = head.outline([cavity])
    volume, tissues, frame = read_brain(brain, white, t1, walls, head.frame)
    *inner_roles, fluid = roles = decide_roles([*tissues, "csf"], {})
    inner = {tissues[0]: given.conductivity[cavity]}
    *sigmas, csf = choose_conductivity([*tissues, "csf"], roles, conductivity, inner)
    volume = _fit_into_skull(volume, head, cavity)
    budget = choose_budget(n_triangles, head.n_triangles, volume)
    meshed = mesh_volume(
        volume, inner_roles, np.array(sigmas), budget, Bath(csf, walls)
    )
    report_mesh(meshed, volume, tissues)
    number = [*(len(head.names) + np.arange(len(tissues))).tolist(), cavity]
    patches = [
        patch._replace(inside=number[patch.inside], outside=number[patch.outside])
        for patch in split_patches(
            meshed.mesh, meshed.sides, volume.voxel, budget.is_default
        )
    ]
    names = [_USUAL_NAMES.get(name, name) for name in head.names] + tissues
    sigmas = [*given.conductivity, *sigmas]
    all_roles = [*head.roles, *inner_roles]
    names[cavity], sigmas[cavity], all_roles[cavity] = "csf", csf, fluid
    patches = [patch._replace(closed=False) for patch in head.patches] + patches
    origin = (
        f"{head.origin} A segmented brain, surrounded by CSF, was added inside the inner "
        "skull."
    )
    head = Head(tuple(patches), tuple(names), tuple(all_roles), frame)
    model = finished(
        replace(head, origin=origin.strip(), openings=given.head.openings), sigmas
    )
    if message := describe_thick_csf(measure_layers(read_model(model).head)):
        warn(message)
    return model
