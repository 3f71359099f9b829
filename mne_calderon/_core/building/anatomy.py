"""Which compartments of a head are the brain, and which the skull."""

import re
from collections.abc import Collection

import numpy as np

from ..geometry.head import Head

INNER_SKULL = "inner_skull"
#: Tissue below this conductivity, in S/m, is taken for bone.
BONE = 0.1
# Fat conducts poorly too, but better than this, and lies outside the bone.
_COMPACT_BONE = 0.02
_BRAIN_NAMES = re.compile(r"brain|gr[ae]y|white|cortex|cerebell|^[gw]m$", re.IGNORECASE)
_WHITE_NAMES = re.compile(r"white|^wm$", re.IGNORECASE)
_CSF_NAMES = re.compile(r"csf|cerebrospinal|ventric", re.IGNORECASE)
_BONE_NAMES = re.compile(r"skull|bone|spong|compact|diplo", re.IGNORECASE)


def is_brain(name: str) -> bool:
    """Tell grey or white matter by its name."""
    return bool(_BRAIN_NAMES.search(name))


def is_white(name: str) -> bool:
    """Tell white matter by its name."""
    return bool(_WHITE_NAMES.search(name))


def is_csf(name: str) -> bool:
    """Tell cerebrospinal fluid by its name."""
    return bool(_CSF_NAMES.search(name))


def is_bone(name: str) -> bool:
    """Tell bone by its name."""
    return bool(_BONE_NAMES.search(name)) and name != INNER_SKULL


def _children(head: Head, compartment: int) -> list[int]:
    return [patch.inside for patch in head.patches if patch.outside == compartment]


def _enclosed_by(head: Head, compartment: int) -> list[int]:
    inner = [_enclosed_by(head, child) for child in _children(head, compartment)]
    return sum(inner, [compartment])


def _layers(head: Head, conductivity: np.ndarray) -> tuple[list[int], int]:
    """Follow the largest closed surfaces inwards, and find the worst conductor."""
    chain = [head.outermost]
    while children := _children(head, chain[-1]):
        chain.append(max(children, key=lambda i: head.patches[i].mesh.volume))
    return chain, int(np.argmin(conductivity[chain[:-1] or chain]))


def _inner_skull(head: Head, conductivity: np.ndarray) -> list[int]:
    """Go by name, else by conductivity, else by depth."""
    if INNER_SKULL in head.names:
        return [head.names.index(INNER_SKULL)]
    # Fat conducts poorly too, so start from the layer that conducts worst.
    chain, skull = _layers(head, conductivity)
    for outer, inner in zip(chain[skull:], chain[skull + 1 :]):
        if conductivity[outer] < BONE <= conductivity[inner]:
            # Two hemispheres both count, but not the eyes next to them.
            volumes = [patch.mesh.volume for patch in head.patches]
            return [
                i for i in _children(head, outer) if volumes[i] >= volumes[inner] / 4
            ]
    return [chain[2] if len(chain) > 2 else chain[0]]


def inside_of(head: Head, surfaces: list[int]) -> tuple[int, ...]:
    """List the compartments that some closed surfaces enclose."""
    return tuple(i for top in surfaces for i in _enclosed_by(head, top))


def default_sources(head: Head, conductivity: np.ndarray) -> tuple[int, ...]:
    """Choose the compartments that hold sources unless the caller names others."""
    if head.layered:
        return inside_of(head, _inner_skull(head, conductivity))
    everything = range(len(head.names))
    exposed = head.sides[head.skin.triangles]
    named = [
        i for i, name in enumerate(head.names) if is_brain(name) or name == INNER_SKULL
    ]
    buried = [i for i in everything if conductivity[i] >= BONE and i not in exposed]
    return tuple(named or buried or everything)


def is_meshed_brain(head: Head, region: Collection[int]) -> bool:
    """Tell whether a region is the brain of a segmentation, with no exact outline."""
    return head.segmented and set(region) == set(head.sources)


def margin_region(head: Head, region: Collection[int]) -> list[int]:
    """List the compartments from whose outline sources keep their distance.

    Around a meshed brain that is the inner skull, and not every sulcus.
    """
    fluid = [i for i, name in enumerate(head.names) if is_csf(name)]
    return [*region, *fluid] if is_meshed_brain(head, region) else list(region)


def find_bone(head: Head, conductivity: np.ndarray) -> list[int]:
    """Go by name, else by conductivity."""
    others = [i for i in range(len(head.names)) if i not in head.sources]
    named = [i for i in others if is_bone(head.names[i])]
    if named:
        return named
    if head.layered:
        chain, worst = _layers(head, conductivity)
        first = min([worst, *np.flatnonzero(conductivity[chain] < _COMPACT_BONE)])
        return [i for i in chain[first:] if i in others and conductivity[i] < BONE]
    return [i for i in others if 0 < conductivity[i] < BONE]
