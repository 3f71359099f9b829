"""Find, name and validate MNE's surface dictionaries."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._core.geometry.mesh import Mesh
from ..base.files import existing_file

INNER_SKULL = "inner_skull"
#: MNE's three surfaces, from the outside in.
MNE_SURFACES = {
    FIFF.FIFFV_BEM_SURF_ID_HEAD: "outer_skin",
    FIFF.FIFFV_BEM_SURF_ID_SKULL: "outer_skull",
    FIFF.FIFFV_BEM_SURF_ID_BRAIN: INNER_SKULL,
}
# No head is larger than this, and no surface smaller, in metres.
_LARGEST, _SMALLEST = 4.0, 5e-4


def check_mesh(surf: Mapping[str, Any], label: str, units_cure: str = "") -> Mesh:
    """Return the mesh of one dictionary, if its arrays make sense."""
    arrays, is_patch = [], "inside" in surf
    for key in ("rr", "tris"):
        if key not in surf:
            raise ValueError(f"{label} has no {key!r}; a surface needs 'rr' and 'tris'")
        array = np.asarray(surf[key])
        if array.ndim != 2 or array.shape[1] != 3 or array.dtype.kind not in "iuf":
            raise ValueError(
                f"{label}[{key!r}] must be numbers of shape (n, 3), got {array.dtype} "
                f"of shape {array.shape}"
            )
        if len(array) < (1 if is_patch else 4):
            need = (
                "a surface needs at least one triangle"
                if is_patch
                else "a closed surface needs at least 4"
            )
            raise ValueError(f"{label}[{key!r}] has {len(array)} rows; {need}")
        if not (finite := np.isfinite(array).all(axis=1)).all():
            raise ValueError(
                f"{label}[{key!r}] has NaN or infinite values, first in row {finite.argmin()}"
            )
        arrays.append(array)
    vertices, triangles = arrays
    wrong = (triangles < 0) | (triangles >= len(vertices)) | (triangles % 1 != 0)
    if wrong.any():
        raise ValueError(
            f"{label}['tris'] must hold indices from 0 to {len(vertices) - 1}, but row "
            f"{wrong.any(axis=1).argmax()} has {triangles[wrong][0]}. Do they count from 1?"
        )
    if surf.get("coord_frame", FIFF.FIFFV_COORD_MRI) != FIFF.FIFFV_COORD_MRI:
        raise ValueError(
            f"{label} must be in MRI coordinates; move it with mne.transform_surface_to"
        )
    mesh = Mesh(vertices, triangles)
    extent = np.ptp(mesh.vertices[np.unique(mesh.triangles)], axis=0).max()
    if not (is_patch or extent > _SMALLEST) or extent >= _LARGEST:
        cause = "in millimetres; divide" if extent > 1 else "scaled twice; multiply"
        cure = (
            units_cure or f"'rr' must be in metres, and is probably {cause} it by 1000."
        )
        raise ValueError(f"{label} is {extent:.3g} m across. {cure}")
    return mesh


def name_surfaces(surfs: Sequence[Mapping[str, Any]]) -> list[str]:
    """Use each surface's name, else that of its MNE id, else its position."""
    ids = Counter(surf.get("id") for surf in surfs)
    known = {key: name for key, name in MNE_SURFACES.items() if ids[key] == 1}
    if ids[FIFF.FIFFV_BEM_SURF_ID_CSF] == 1:
        known[FIFF.FIFFV_BEM_SURF_ID_CSF] = INNER_SKULL
        known[FIFF.FIFFV_BEM_SURF_ID_BRAIN] = "brain"
    names = [
        str(surf.get("name") or known.get(surf.get("id"), f"surface {i}"))
        for i, surf in enumerate(surfs)
    ]
    return [
        name if names.count(name) == 1 else f"{name} {i}"
        for i, name in enumerate(names)
    ]


def surface_dicts(surfs: Any) -> Sequence[Mapping[str, Any]]:
    """Return the dictionaries behind any accepted form of ``surfs``."""
    if isinstance(surfs, str | os.PathLike):
        path = existing_file(surfs, "surfs")
        if not path.name.endswith((".fif", ".fif.gz", ".h5")):
            raise ValueError(
                f"surfs must be a -bem.fif or -bem-sol.fif file, got {path}. Read meshes "
                "with make_bem_model, and saved solutions with read_bem_solution."
            )
        surfs = mne.read_bem_surfaces(path, on_defects="ignore", verbose=False)
    if isinstance(surfs, mne.bem.ConductorModel):
        if surfs["is_sphere"]:
            raise ValueError(
                "A sphere model has no surfaces. Use mne.make_forward_solution for it, "
                "or mesh it with mne_calderon.analytic.sphere_surfaces."
            )
        surfs = surfs["surfs"]
    surfs = getattr(surfs, "surfs", surfs)
    if not isinstance(surfs, list | tuple) or not all(
        isinstance(s, Mapping) for s in surfs
    ):
        raise TypeError(
            "surfs must be a list of dicts, a ConductorModel, a SymmetricBEM or the "
            f"path of a BEM file, got {type(surfs).__name__}"
        )
    if not surfs:
        raise ValueError("surfs is empty; give at least one surface")
    return surfs
