"""Which surfaces of a head are the inner skull."""

import numpy as np

from .head import Head

INNER_SKULL = "inner_skull"
# Tissue below this conductivity, in S/m, is taken for bone.
_BONE = 0.1


def find_inner_skull(head: Head, conductivity: np.ndarray) -> list[int]:
    """Go by name, else by conductivity, else by depth."""
    if INNER_SKULL in head.names:
        return [head.names.index(INNER_SKULL)]
    chain = [head.outermost]
    while children := head.children(chain[-1]):
        chain.append(max(children, key=lambda i: head.meshes[i].volume))
    # Fat conducts poorly too, so start from the layer that conducts worst.
    skull = int(np.argmin(conductivity[chain[:-1] or chain]))
    for outer, inner in zip(chain[skull:], chain[skull + 1 :]):
        if conductivity[outer] < _BONE <= conductivity[inner]:
            # Two hemispheres both count, but not the eyes next to them.
            least = head.meshes[inner].volume / 4
            return [i for i in head.children(outer) if head.meshes[i].volume >= least]
    return [chain[2] if len(chain) > 2 else chain[0]]
