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
from ..base.read_only import read_only
from .dicts import read_model, to_dicts
from .frames import frame_to_dict

_COPY_HINT = "For a copy of your own to edit, call its copy()."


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
    result of :func:`mne.make_bem_model`, and every edit of those dicts takes effect. The
    surfaces are checked again if they changed. The attributes are read from the dicts, and
    are read-only.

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
            ", ".join(f"{name} {sigma:g}" for name, sigma in layers) + " S/m",
            f"{head.n_triangles:,} triangles in {head.frame}",
            "no fiducials" if head.fiducials is None else "with fiducials",
        ]
        if head.subject:
            parts.insert(0, str(head.subject))
        return f"<HeadModel | {' | '.join(parts)}>"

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
        cure = "To rename compartments, use mne_calderon.make_bem_model."
        return read_only(list(read_model(self).head.names), f"{cure} {_COPY_HINT}")

    @property
    def conductivity(self) -> np.ndarray:
        """The conductivity of each compartment, in S/m."""
        cure = (
            "Use mne_calderon.make_bem_model(model, {name: S/m, ...}), or for closed "
            "surfaces set model[i]['sigma']."
        )
        return read_only(read_model(self).conductivity, f"{cure} {_COPY_HINT}")

    @property
    def frame(self) -> dict[str, Any]:
        """The coordinate frame: its ``kind``, and its transform ``to_scanner`` or None."""
        cure = "Edit surf['frame'] for each surf in the model."
        frame = frame_to_dict(read_model(self).head.frame)
        return read_only(frame, f"{cure} {_COPY_HINT}")

    @property
    def subject(self) -> str | None:
        """The FreeSurfer subject that the model was built for, or None."""
        return self.frame["subject"]

    @property
    def fiducials(self) -> dict[str, np.ndarray] | None:
        """``"lpa"``, ``"nasion"`` and ``"rpa"`` in metres and the model's frame, or None."""
        if (points := self.frame["fiducials"]) is None:
            return None
        cure = (
            "Give fiducials to mne_calderon.fit_montage, or edit "
            "surf['frame']['fiducials'] for each surf in the model."
        )
        arrays = {name: np.array(point) for name, point in points.items()}
        return read_only(arrays, f"{cure} {_COPY_HINT}")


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
