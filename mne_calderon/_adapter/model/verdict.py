"""What a model's inspection found, so that unchanged surfaces are inspected only once."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..._core.geometry.head import Head
from ..._core.inspection.faults import Fault, Inspection
from ..._core.inspection.heads import inspect_head


class Verdict(NamedTuple):
    """What an inspection found, for as long as the geometry has this digest."""

    digest: bytes
    parents: list[int]
    faults: list[Fault]


def _digest(head: Head) -> bytes:
    digest = hashlib.sha256()
    for name, patch in zip(head.patch_names, head.patches):
        digest.update(repr((name, patch.closed, patch.mesh.n_vertices)).encode())
        digest.update(patch.mesh.vertices.data)
        digest.update(patch.mesh.triangles.data)
    return digest.digest()


def verdict_on(head: Head, faults: Sequence[Fault]) -> Verdict:
    """Record the inspection of a head that has no fatal fault."""
    return Verdict(_digest(head), [p.outside for p in head.patches], list(faults))


def inspected(head: Head, surfs: Any) -> Inspection:
    """Inspect the head that was read from ``surfs``, unless that was done as it was built."""
    verdict = getattr(surfs, "_verdict", None)
    if verdict is None or verdict.digest != _digest(head):
        return inspect_head(head)
    if head.of_closed_surfaces:  # their dicts do not say which lies inside which
        patches = zip(head.patches, verdict.parents)
        head = replace(head, patches=tuple(p._replace(outside=i) for p, i in patches))
    return Inspection(head, list(verdict.faults))
