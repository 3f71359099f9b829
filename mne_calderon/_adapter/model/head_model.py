"""The head model that users hold, and its one inspection."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.formulation.conductor import Conductor
from ..._core.geometry.head import Head
from ..._core.inspection.faults import Fault, Inspection
from ..._core.inspection.heads import inspect_head
from .dicts import read_model, to_dicts
from .frames import frame_to_dict


class _Verdict(NamedTuple):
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


class HeadModel(list[dict[str, Any]]):
    """A head model: surfaces, with their conductivities, frame and fiducials.

    Every function that builds a head model returns one. It is a list of dicts, like the
    result of :func:`mne.make_bem_model`, and may be edited: every edit takes effect, since
    the attributes are read from the dicts. The surfaces are checked again if they changed.

    Parameters
    ----------
    surfs : list of dict
        The surfaces, as for :func:`make_bem_solution`.

    Examples
    --------
    >>> import mne_calderon
    >>> model = mne_calderon.template_head(ico=3)
    >>> model.names
    ['outer_skin', 'outer_skull', 'inner_skull']
    >>> model[1]["sigma"] = 0.01
    >>> model.conductivity.tolist()
    [0.3, 0.01, 0.3]
    """

    def __init__(self, surfs: Iterable[dict[str, Any]] = ()) -> None:
        super().__init__(surfs)
        self._verdict: _Verdict | None = getattr(surfs, "_verdict", None)

    def __repr__(self) -> str:
        try:
            conductor = read_model(self)
        except (TypeError, ValueError) as error:
            return f"<HeadModel | {len(self)} surface(s) that cannot be read: {error}>"
        head = conductor.head
        layers = zip(head.names, conductor.conductivity)
        parts = [
            *[head.subject] * bool(head.subject),
            ", ".join(f"{name} {sigma:g}" for name, sigma in layers) + " S/m",
            f"{head.n_triangles:,} triangles in {head.frame}",
            "no fiducials" if head.fiducials is None else "with fiducials",
        ]
        return f"<HeadModel | {' | '.join(map(str, parts))}>"

    def copy(self) -> "HeadModel":
        """Return a shallow copy, which holds the same dicts, as a list's copy does.

        Returns
        -------
        model : HeadModel
            The copy. To edit its dicts alone, use :func:`copy.deepcopy`.

        Examples
        --------
        >>> import mne_calderon
        >>> model = mne_calderon.template_head(ico=3)
        >>> model.copy()[0] is model[0]
        True
        """
        return HeadModel(self)

    @property
    def names(self) -> list[str]:
        """The compartments, in the order in which the surfaces first name them."""
        return list(read_model(self).head.names)

    @property
    def conductivity(self) -> np.ndarray:
        """The conductivity of each compartment, in S/m."""
        return read_model(self).conductivity

    @property
    def frame(self) -> dict[str, Any]:
        """The coordinate frame: its ``kind``, and its transform ``to_scanner`` or None."""
        return frame_to_dict(read_model(self).head.frame)

    @property
    def subject(self) -> str | None:
        """The FreeSurfer subject that the model was built for, or None."""
        return self.frame["subject"]

    @property
    def fiducials(self) -> dict[str, np.ndarray] | None:
        """``"lpa"``, ``"nasion"`` and ``"rpa"`` in metres and the model's frame, or None."""
        points = self.frame["fiducials"]
        return points and {name: np.array(point) for name, point in points.items()}


def head_model(
    conductor: Conductor, faults: Sequence[Fault] | None = None
) -> HeadModel:
    """Hand a head to the user, with its ``faults`` if it comes from an inspection."""
    model, head = HeadModel(to_dicts(conductor)), conductor.head
    if faults is not None and not any(fault.fatal for fault in faults):
        parents = [patch.outside for patch in head.patches]
        model._verdict = _Verdict(_digest(head), parents, list(faults))
    return model


def inspected(head: Head, surfs: Any) -> Inspection:
    """Inspect the head that was read from ``surfs``, unless that was done as it was built."""
    verdict = surfs._verdict if isinstance(surfs, HeadModel) else None
    if verdict is None or verdict.digest != _digest(head):
        return inspect_head(head)
    if head.of_closed_surfaces:  # their dicts do not say which lies inside which
        patches = zip(head.patches, verdict.parents)
        head = replace(head, patches=tuple(p._replace(outside=i) for p, i in patches))
    return Inspection(head, list(verdict.faults))
