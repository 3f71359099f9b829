"""Put together a head from closed surfaces, or from patches."""

from collections.abc import Mapping, Sequence
from typing import Any

from mne.io.constants import FIFF
from mne.utils import logger, verbose, warn

from .._adapter.base.private_mne import check_option, on_missing, validate_type
from .._adapter.base.running import running
from .._adapter.model.compartments import check_conductivity, log_conductivity
from .._adapter.model.dicts import are_patches, closed_head, patched_head
from .._adapter.model.head_model import HeadModel, head_model
from .._adapter.model.mesh_files import METRES, load_surface
from .._adapter.model.roles import log_roles
from .._adapter.model.soundness import REPAIR_HINT, describe_fatal, require_sound
from .._adapter.model.surfaces import check_mesh, name_surfaces
from .._anatomy.mesher.decimation import decimate_patches, decimate_surfaces
from .._core.formulation.conductor import Conductor
from .._core.formulation.costs import require_room_for_meshes
from .._core.geometry.head import Head
from .._core.inspection.heads import inspect_head


def _in_order(head: Head, conductivity: Any) -> Any:
    """List conductivities that are given by name."""
    if not isinstance(conductivity, Mapping):
        if head.of_closed_surfaces:
            return conductivity
        raise TypeError(
            "For surfaces that name their 'inside' and 'outside', conductivity must be a "
            f"dict with a value in S/m for each of {list(head.names)}"
        )
    for i, patch in enumerate(head.patches):
        for name in (head.names[s] for s in (patch.inside, patch.outside) if s >= 0):
            if name not in conductivity:
                place = ", ".join(f"{x:.1f}" for x in 1e3 * patch.mesh.centroids[0])
                raise ValueError(
                    f"surfaces[{i}], at ({place}) mm, names {name!r}, but conductivity has "
                    f"only {list(conductivity)}. Add it, or correct the name."
                )
    for name in conductivity:
        if name not in head.names and (name != "air" or conductivity[name] != 0):
            raise ValueError(
                f"conductivity has {name!r}, but the compartments are {list(head.names)}, "
                "and 'air' always insulates. Leave it out, or correct the name."
            )
    return [conductivity[name] for name in head.names]


def _describe(
    surfaces: Sequence[Any], names: Sequence[str] | None, roles: Any, units: str
) -> Head:
    labels = [f"surfaces[{i}]" for i in range(len(surfaces))]
    surfs, cures = zip(
        *(load_surface(s, label, units) for s, label in zip(surfaces, labels))
    )
    patched = are_patches(surfs, "surfaces")
    meshes = list(map(check_mesh, surfs, labels, cures))
    if patched:
        if names is not None:
            raise ValueError(
                "These surfaces name their compartments with 'inside' and 'outside', so "
                "leave names out."
            )
        return patched_head(meshes, surfs, roles)
    names = name_surfaces(surfs) if names is None else [str(name) for name in names]
    if not len(set(names)) == len(names) == len(surfs):
        raise ValueError(f"names must be {len(surfs)} different names, got {names}")
    # Without ids, MNE's own solver refuses the list instead of misreading its order.
    ids = [FIFF.FIFFV_BEM_SURF_ID_UNKNOWN] * len(meshes)
    return closed_head(meshes, names, ids, surfs, roles)


def _decimated(head: Head, n_triangles: int) -> Head:
    if head.of_closed_surfaces:
        head = decimate_surfaces(head, n_triangles)
        most = max(patch.mesh.n_triangles for patch in head.patches)
    else:
        inspection = inspect_head(head)
        require_sound(
            inspection,
            "Surfaces that name their 'inside' and 'outside' cannot be decimated with "
            "these faults",
        )
        head = decimate_patches(inspection.head, n_triangles)
        most = head.n_triangles
    if most > n_triangles:
        warn(
            f"Decimation stopped at {most:,} triangles, not {n_triangles:,}: with fewer, "
            "the surfaces would cross, change their topology, or have badly shaped "
            "triangles."
        )
    return head


@verbose
def make_bem_model(
    surfaces: Sequence[Any],
    conductivity: Sequence[float] | Mapping[str, float],
    *,
    names: Sequence[str] | None = None,
    roles: Mapping[str, str | None] | None = None,
    units: str = "mm",
    n_triangles: int | None = None,
    on_defects: str = "raise",
    verbose: Any = None,
) -> HeadModel:
    """Make a head model from closed surfaces, or from surfaces that join each other.

    Closed surfaces come in any order, and which lies inside which is found from the
    geometry. One of them must enclose all others, and none may touch.

    Compartments that are not nested [1]_, as around a hole in the skull, are described by
    *patches*: surfaces that may be open and meet along shared edges. Each patch names the
    compartments on its two sides, ``"air"`` being the space around the head. Vertices at
    the same position are merged, and the triangles are oriented from the geometry.

    Parameters
    ----------
    surfaces : list
        Each is a dict with ``rr`` and ``tris``, a pair ``(rr, tris)``, or the path
        of a FreeSurfer, GIFTI, ``.tri``, OBJ, STL, PLY, OFF or single-surface FIF
        file, in MRI (FreeSurfer surface RAS) coordinates. OBJ, STL, PLY and OFF
        need the ``mesh`` extra. A patch is a dict that also has ``inside`` and
        ``outside``; then all must be.
    conductivity : dict | array-like of shape (n_surfaces,)
        In S/m, 0 for an insulator: by compartment name, or for closed surfaces also
        the value just inside each.
    names : list of str | None
        A name for each closed surface, which is also that of the compartment just
        inside it. The default is the dict's name, the file's name or the position.
    roles : dict | None
        The tissue type for each name that is not recognised, as in
        ``{"thalamus": "brain"}``: ``"brain"``, ``"white"``, ``"csf"``, ``"intracranial"``
        (brain and CSF undivided), ``"bone"``, ``"scalp"`` or ``None``. It decides where
        sources may lie, and which checks apply. Common names, such as ``"grey"`` and
        ``"outer_skull"``, need no entry.
    units : 'mm' | 'cm' | 'm'
        The unit of the mesh files. Arrays and FIF files are always in metres.
    n_triangles : int | None
        Decimate each closed surface, or all patches together, to this many triangles.
        Volumes are kept [2]_, and no crossing or other fault is introduced.
    on_defects : 'raise' | 'warn' | 'ignore'
        What to do if the surfaces cannot be solved. Use ``'ignore'`` to get faulty
        surfaces into :func:`check_surfaces` or :func:`repair_surfaces`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    surfs : HeadModel
        The surfaces in the given order, for :func:`make_bem_solution`.

    References
    ----------
    .. [1] Kybic J, Clerc M, Faugeras O, Keriven R, Papadopoulo T (2006). Generalized
       head models for MEG/EEG: boundary element method beyond nested volumes. Physics
       in Medicine and Biology 51(5):1333-1346.
    .. [2] Lindstrom P, Turk G (1998). Fast and memory efficient polygonal
       simplification. Proceedings of IEEE Visualization '98, 279-286.

    Examples
    --------
    From FreeSurfer surface files, which are in mm:

    >>> import mne_calderon
    >>> model = mne_calderon.make_bem_model(
    ...     ["outer_skin.surf", "outer_skull.surf", "inner_skull.surf"],
    ...     conductivity=[0.33, 0.01, 0.33],
    ... )
    >>> model.names
    ['outer_skin', 'outer_skull', 'inner_skull']
    """
    validate_type(surfaces, (list, tuple), "surfaces")
    validate_type(names, (list, tuple, None), "names")
    validate_type(n_triangles, ("int-like", None), "n_triangles")
    check_option("units", units, tuple(METRES))
    check_option("on_defects", on_defects, ("raise", "warn", "ignore"))
    if len(surfaces) == 0:
        raise ValueError("surfaces is empty; give at least one surface")
    if n_triangles is not None and n_triangles < 20:
        raise ValueError(f"n_triangles must be at least 20, got {n_triangles}")
    head = _describe(surfaces, names, roles, units)
    sigmas = check_conductivity(
        _in_order(head, conductivity), head.names, "conductivity"
    )
    faults = None
    with running(None):
        if n_triangles is not None:
            head = _decimated(head, int(n_triangles))
        if on_defects != "ignore":
            require_room_for_meshes(head.n_triangles)
            inspection = inspect_head(head)
            cure = f"Load them with on_defects='ignore'; then {REPAIR_HINT}"
            if message := describe_fatal(
                inspection, "The surfaces cannot be solved", cure
            ):
                on_missing(on_defects, message, name="on_defects")
            else:
                head, faults = inspection
    for name, patch in zip(head.patch_names, head.patches):
        logger.info(f"The surface {name!r} has {patch.mesh.n_triangles} triangles")
    log_conductivity(head.names, sigmas)
    log_roles(head.names, head.roles)
    return head_model(Conductor(head, sigmas), faults)
