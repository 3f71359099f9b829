"""The head model that users hold."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mne.utils import logger, verbose

from ..._core.formulation.conductor import Conductor
from ..._core.inspection.faults import Fault
from ..._core.sensors.sensor_solver import SensorSolver
from ..base.files import PathLike, writable_file
from ..base.private_mne import check_option, validate_type
from ..base.read_only import read_only
from ..base.running import running
from .dicts import read_model, to_dicts
from .frames import frame_to_dict
from .mesh_export import export_surfaces
from .soundness import sound_conductor
from .storage import write_solution
from .verdict import Verdict, verdict_on

_COPY_HINT = "For a copy of your own to edit, call its copy()."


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
        self._verdict: Verdict | None = getattr(surfs, "_verdict", None)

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

    @verbose
    def save(
        self,
        fname: PathLike,
        *,
        space: str = "model",
        overwrite: bool = False,
        verbose: Any = None,
    ) -> list[Path]:
        """Write the unsolved head model, or its surfaces for another program.

        Parameters
        ----------
        fname : path-like
            A ``-bem.npz`` file keeps the whole model, for :func:`read_bem_solution`.
            ``.stl``, ``.ply``, ``.obj`` and ``.off``, which need the ``mesh`` extra,
            ``.gii`` and FreeSurfer's ``.surf`` hold only the surfaces, in mm. With
            ``{name}`` in the file's name, each surface gets a file of its own.
        space : 'model' | 'scanner'
            The coordinates of the surfaces. ``'model'`` is the model's own :attr:`frame`,
            in which :func:`make_bem_model` reads them back. ``'scanner'`` is scanner RAS,
            in which 3D Slicer and other viewers show the MRI.
        overwrite : bool
            Whether to replace existing files.
        verbose : bool | str | int | None
            The log level, as in MNE.

        Returns
        -------
        paths : list of pathlib.Path
            The files that were written.

        Examples
        --------
        >>> import mne_calderon
        >>> model = mne_calderon.template_head(ico=2)
        >>> paths = model.save("template-bem.npz")
        >>> mne_calderon.read_bem_solution("template-bem.npz").surfs.names
        ['outer_skin', 'outer_skull', 'inner_skull']
        >>> [path.name for path in model.save("{name}.gii")]
        ['outer_skin.gii', 'outer_skull.gii', 'inner_skull.gii']
        """
        validate_type(fname, "path-like", "fname")
        check_option("space", space, ("model", "scanner"))
        if Path(fname).suffix.lower() != ".npz":
            return export_surfaces(Path(fname), read_model(self).head, space, overwrite)
        if space != "model":
            raise ValueError(
                "A -bem.npz file keeps the model's own frame and its map to scanner RAS. "
                "Leave space out, or write the surfaces to a mesh file."
            )
        path = writable_file(fname, overwrite)
        with running(None):
            write_solution(path, SensorSolver(sound_conductor(self), "auto", None))
        logger.info(f"Wrote {path}")
        return [path]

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
        model._verdict = verdict_on(head, faults)
    return model
