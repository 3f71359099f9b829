"""Sets of compartments: where sources lie, and what is the skull.

They follow the head's roles. The layers and their conductivities only stand in for roles
that no compartment has, as among surfaces with no names.
"""

from collections.abc import Collection

import numpy as np

from .head import BRAIN, Head, Role

#: Tissue below this conductivity, in S/m, is a barrier to current, as bone is. It lies
#: between the usual values of the skull, up to 0.04, and of white matter, 0.14.
BARRIER = 0.1
# Fat conducts poorly too, but better than this, and lies outside the bone.
_COMPACT_BONE = 0.02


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
    """Go by role, else by conductivity, else by depth."""
    if cavities := head.with_role(Role.INTRACRANIAL):
        return cavities
    # Fat conducts poorly too, so start from the layer that conducts worst.
    chain, skull = _layers(head, conductivity)
    for outer, inner in zip(chain[skull:], chain[skull + 1 :]):
        if conductivity[outer] < BARRIER <= conductivity[inner]:
            # Two hemispheres both count, but not the eyes next to them.
            volumes = [patch.mesh.volume for patch in head.patches]
            return [
                i for i in _children(head, outer) if volumes[i] >= volumes[inner] / 4
            ]
    return [chain[2] if len(chain) > 2 else chain[0]]


def inside_of(head: Head, surfaces: list[int]) -> tuple[int, ...]:
    """List the compartments that some closed surfaces enclose, each once."""
    return tuple(dict.fromkeys(i for top in surfaces for i in _enclosed_by(head, top)))


def default_sources(head: Head, conductivity: np.ndarray) -> tuple[int, ...]:
    """Choose the compartments that hold sources unless the caller names others."""
    if head.of_closed_surfaces:
        return inside_of(
            head, _inner_skull(head, conductivity) + head.with_role(*BRAIN)
        )
    everything = range(len(head.names))
    exposed = head.sides[head.skin.triangles]
    buried = [i for i in everything if conductivity[i] >= BARRIER and i not in exposed]
    return tuple(head.with_role(*BRAIN, Role.INTRACRANIAL) or buried or everything)


def has_scalp(head: Head) -> bool:
    """Tell whether a head goes on beyond its inner skull."""
    return head.roles[head.outermost] != Role.INTRACRANIAL


def is_meshed_brain(head: Head, region: Collection[int]) -> bool:
    """Tell whether a region is the brain, with an outline that comes from voxels."""
    return set(region) == set(head.sources) and any(
        patch.voxel and (patch.inside in region) != (patch.outside in region)
        for patch in head.patches
    )


def margin_region(head: Head, region: Collection[int]) -> list[int]:
    """List the compartments from whose outline sources keep their distance.

    Around a meshed brain that is the inner skull, and not every sulcus.
    """
    fluid = head.with_role(Role.CSF) if is_meshed_brain(head, region) else []
    return [*region, *fluid]


def find_skull(head: Head, conductivity: np.ndarray) -> list[int]:
    """Go by role, else by conductivity."""
    others = [i for i in range(len(head.names)) if i not in head.sources]
    if bone := [i for i in head.with_role(Role.BONE) if i in others]:
        return bone
    if head.of_closed_surfaces:
        chain, worst = _layers(head, conductivity)
        first = min([worst, *np.flatnonzero(conductivity[chain] < _COMPACT_BONE)])
        return [i for i in chain[first:] if i in others and conductivity[i] < BARRIER]
    return [i for i in others if 0 < conductivity[i] < BARRIER]
