"""What is wrong with a head, its image, its Forward or its sources, and where."""

from collections.abc import Sequence
from typing import NamedTuple

import mne
import numpy as np

from .._adapter.base.running import caught_warnings
from .._adapter.outputs.provenance import Provenance
from .._adapter.sources.checks import check_sources
from .._adapter.sources.spaces import Sources
from .._anatomy.images.raster import rasterize_head
from .._anatomy.labels.checks import describe_air, describe_holes, describe_thick_csf
from .._anatomy.labels.exposure import find_air_on_brain, find_holes
from .._core.formulation.conductor import Conductor
from .._core.geometry.head import BRAIN, Head, Role
from .._core.geometry.queries import nearest
from .._core.geometry.regions import is_meshed_brain
from .._core.inspection.faults import Fault
from .._core.inspection.thickness import USUAL, Layers
from .image_fit import ImageFit

LAYER_NAMES = {Role.SCALP: "scalp", Role.BONE: "skull", Role.CSF: "CSF"}
_MOST_FAULTS = 6
# Pads, a removed face, fissures and a cut field of view spoil less of the upper head.
# This share and the next are our guesses.
_MISFIT = 1 / 3
# The ventricles and the wide spaces around the brain hold under this share of a grid.
_MANY_STRAYS = 0.1
_VOXEL = 1e-3
# A hole is found where it is narrowest, which may be at either face of the bone: up to half
# of the thickest usual skull from an opening's middle.
_HALF_SKULL = USUAL[Role.BONE][1] / 2


class Finding(NamedTuple):
    """A warning, the place to show, and whether the sensors are to be shown there."""

    text: str
    place: np.ndarray | None = None
    is_of_sensors: bool = False


def of_faults(faults: Sequence[Fault]) -> list[Finding]:
    """Word the first faults of the surfaces."""
    return [
        Finding(
            f"{fault}. It cannot be solved." if fault.fatal else f"{fault}.",
            np.array(fault.position_mm) / 1e3,
        )
        for fault in faults[:_MOST_FAULTS]
    ]


def of_layers(layers: Layers) -> list[Finding]:
    """Compare each layer with its usual range."""
    found = []
    for role, values in layers.thickness.items():
        median, (least, most) = np.median(values), USUAL[role]
        if not least <= median <= most:
            text = (
                f"The {LAYER_NAMES[role]} is {1e3 * median:.1f} mm thick (median) over the "
                f"upper head, outside the usual {1e3 * least:g} to {1e3 * most:g} mm. "
                "Compare the outlines with the MRI."
            )
            typical = np.argsort(abs(values - median))[: len(values) // 10]
            place = layers.dome.vertices[
                typical[layers.dome.vertices[typical, 2].argmax()]
            ]
            if role == Role.CSF:
                text = describe_thick_csf(layers) or text
            found.append(Finding(text, place))
    return found


def _is_in_opening(head: Head, place: np.ndarray) -> bool:
    return any(
        np.linalg.norm(place - center) < np.hypot(radius, _HALF_SKULL) + _VOXEL
        for center, radius in head.openings
    )


def of_exposure(head: Head) -> list[Finding]:
    """Look for holes in the skull that were not cut on purpose, and for air on the brain."""
    inner = np.isin(head.sides, head.with_role(*BRAIN, Role.CSF, Role.INTRACRANIAL))
    is_bone = np.isin(head.sides, head.with_role(Role.BONE))
    if (inner | is_bone)[inner.any(axis=1)].all():  # bone lies all round
        return []
    volume = rasterize_head(head, _VOXEL)
    # With no brain of its own, a model has it wherever it has nothing else in the skull.
    roles = [Role.BRAIN if role == Role.INTRACRANIAL else role for role in head.roles]
    found, bare = [], find_air_on_brain(volume, roles)
    if message := describe_air(bare):
        found.append(Finding(message, bare[0].position))
    holes, _ = find_holes(volume, roles)
    if holes := [hole for hole in holes if not _is_in_opening(head, hole.position)]:
        found.append(Finding(describe_holes(holes), holes[0].position))
    return found


def of_image(fit: ImageFit) -> list[Finding]:
    """Judge how an image fits the outlines."""
    if fit.share <= _MISFIT:
        return []
    text = (
        "The MRI does not match this head model: the edge of the head or brain in the "
        f"image is out of place over {100 * fit.share:.0f} % of the upper head, and in "
        f"places {1e3 * fit.gap:.0f} mm from the {fit.surface}. Check that both are of "
        "one person, and in one coordinate frame."
    )
    return [Finding(text, fit.place)]


def of_forward(
    made: Provenance, names: list[str] | None, conductor: Conductor
) -> list[Finding]:
    """Compare a Forward's record with the model, whose compartments have ``names`` in it."""
    cure = "Give the head model that it was made with, or make it again."
    if names is None:
        size = f" and {made.n_triangles:,} triangles" if made.n_triangles else ""
        text = (
            "The Forward was made with another head model, which had the compartments "
            f"{list(made.conductivity)}{size}. {cure}"
        )
        return [Finding(text)]
    changes = [
        f"{name} {made.conductivity[name]:g} S/m, where this model has {sigma:g}"
        for name, sigma in zip(names, conductor.conductivity)
        if not np.isclose(made.conductivity[name], sigma, rtol=1e-5, atol=0)
    ]
    text = (
        f"The Forward was made with other conductivities: {'; '.join(changes)}. {cure}"
    )
    return [Finding(text)] if changes else []


def of_sources(
    head: Head, sources: Sources, mri_head_t: mne.Transform
) -> list[Finding]:
    """Tell what a Forward would of misplaced sources, and of too many strays."""
    with caught_warnings() as messages:
        try:
            check_sources(head, sources, mri_head_t)
        except RuntimeError as error:
            messages.append(str(error))
    strays, place = sources.strays, None
    if len(strays):
        place = strays[nearest(head.outline(sources.region), strays).distances.argmax()]
    share = len(strays) / len(sources.given)
    if not messages and share > _MANY_STRAYS and is_meshed_brain(head, sources.region):
        messages.append(
            f"{100 * share:.0f} % of the sources are too far from the brain, and are "
            "dropped. Check that the source space belongs to this subject."
        )
    return [Finding(message, place) for message in messages]
