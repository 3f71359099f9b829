"""Put together a head from any closed surfaces."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import mne
from mne.io.constants import FIFF
from mne.utils import logger, verbose

from ._adapter.files import existing_file
from ._adapter.jobs import running
from ._adapter.mesh_files import decimate, read_mesh_file
from ._adapter.private_mne import check_option, on_missing, validate_type
from ._adapter.surfaces import Model, check_conductivity, check_mesh, name_surfaces
from ._checks import REPAIR_HINT, describe_fatal
from ._core.formulation.costs import require_room_for_meshes
from ._core.geometry.faults import inspect_surfaces

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}


def _load(surface: Any, label: str, units: str) -> tuple[Mapping[str, Any], str]:
    """Return a surface in metres, and the cure for an impossible size."""
    if isinstance(surface, str | os.PathLike):
        path = existing_file(surface, label)
        if path.name.endswith((".fif", ".fif.gz")):
            found = mne.read_bem_surfaces(path, on_defects="ignore", verbose=False)
            if len(found) != 1:
                raise ValueError(
                    f"{path} holds {len(found)} surfaces. Read them with "
                    "mne.read_bem_surfaces, and pass each on its own."
                )
            return found[0], ""
        vertices, triangles = read_mesh_file(path)
        name = path.name.removesuffix(".gz").rsplit(".", 1)[0].removesuffix(".surf")
        if name in ("lh", "rh"):
            name = path.name
        cure = f"{path} was read with units={units!r}; give its true units."
        return dict(rr=vertices * _METRES[units], tris=triangles, name=name), cure
    if isinstance(surface, tuple | list) and len(surface) == 2:
        return dict(rr=surface[0], tris=surface[1]), ""
    validate_type(
        surface, (Mapping, "path-like"), label, "a path, a dict or (rr, tris)"
    )
    return surface, ""


@verbose
def make_bem_model(
    surfaces: Sequence[Any],
    conductivity: Sequence[float],
    *,
    names: Sequence[str] | None = None,
    units: str = "mm",
    n_triangles: int | None = None,
    on_defects: str = "raise",
    verbose: Any = None,
) -> list[dict[str, Any]]:
    """Make a head model from any number of closed surfaces, in any order.

    Which surface lies inside which is found from the geometry. One of them must
    enclose all others, and none may touch.

    Parameters
    ----------
    surfaces : list
        Each is a dict with ``rr`` and ``tris``, a pair ``(rr, tris)``, or the path
        of a FreeSurfer, GIFTI, ``.tri``, OBJ, STL, PLY, OFF or single-surface FIF
        file, in MRI (FreeSurfer surface RAS) coordinates. OBJ, STL, PLY and OFF
        need the ``mesh`` extra.
    conductivity : array-like of shape (n_surfaces,)
        The conductivity just inside each surface, in S/m.
    names : list of str | None
        A name for each surface, which is also that of the compartment just inside
        it. The default is the dict's name, the file's name or the position.
    units : 'mm' | 'cm' | 'm'
        The unit of the mesh files. Arrays and FIF files are always in metres.
    n_triangles : int | None
        Decimate larger surfaces to about this size. Needs the ``mesh`` extra.
    on_defects : 'raise' | 'warn' | 'ignore'
        What to do if the surfaces cannot be solved. Use ``'ignore'`` to get faulty
        surfaces into :func:`check_surfaces` or :func:`repair_surfaces`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    surfs : list of dict
        The surfaces in the given order, for :func:`make_bem_solution`.
    """
    validate_type(surfaces, (list, tuple), "surfaces")
    validate_type(names, (list, tuple, None), "names")
    validate_type(n_triangles, ("int-like", None), "n_triangles")
    check_option("units", units, tuple(_METRES))
    check_option("on_defects", on_defects, ("raise", "warn", "ignore"))
    if len(surfaces) == 0:
        raise ValueError("surfaces is empty; give at least one surface")
    if n_triangles is not None and n_triangles < 20:
        raise ValueError(f"n_triangles must be at least 20, got {n_triangles}")
    labels = [f"surfaces[{i}]" for i in range(len(surfaces))]
    sigmas = check_conductivity(conductivity, labels, "conductivity")
    surfs, cures = zip(*(_load(s, label, units) for s, label in zip(surfaces, labels)))
    names = name_surfaces(surfs) if names is None else [str(name) for name in names]
    if not len(set(names)) == len(names) == len(surfs):
        raise ValueError(f"names must be {len(surfs)} different names, got {names}")
    meshes = list(map(check_mesh, surfs, labels, cures))
    with running(None):
        if n_triangles is not None:
            meshes = [decimate(mesh, int(n_triangles)) for mesh in meshes]
        if on_defects != "ignore":
            require_room_for_meshes(sum(mesh.n_triangles for mesh in meshes))
            inspection = inspect_surfaces(meshes, names)
            cure = f"Load them with on_defects='ignore'; then {REPAIR_HINT}"
            if message := describe_fatal(
                inspection, "The surfaces cannot be solved", cure
            ):
                on_missing(on_defects, message, name="on_defects")
            else:
                meshes = inspection.meshes
    for name, mesh, sigma in zip(names, meshes, sigmas):
        logger.info(f"{name}: {mesh.n_triangles} triangles, {sigma:g} S/m inside")
    # Without ids, MNE's own solver refuses the list instead of misreading its order.
    ids = [int(FIFF.FIFFV_BEM_SURF_ID_UNKNOWN)] * len(meshes)
    return Model(meshes, sigmas, names, ids).to_dicts()
