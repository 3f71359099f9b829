"""A list of surface dictionaries to a head with conductivities, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mne.io.constants import FIFF

from ..._core.formulation.conductor import Conductor
from ..._core.geometry.frame import UNRECORDED, Frame
from ..._core.geometry.head import AIR, Head, Opening, Patch
from ..._core.geometry.mesh import Mesh
from .compartments import check_conductivity
from .frames import common_frame, frame_from_dict, frame_to_dict
from .roles import check_roles, decide_roles
from .surfaces import check_mesh, name_surfaces, surface_dicts

OPENING = "opening"
#: Taken for the voxels of a segmented model that an earlier release made, in metres.
USUAL_VOXEL = 1e-3
# The keys of a patch for each side's name and conductivity.
_SIDES = {"inside": "sigma", "outside": "sigma_outside"}
_Surfs = Sequence[Mapping[str, Any]]


def are_patches(surfs: _Surfs, argument: str) -> bool:
    """Tell patches, which name both their sides, from closed surfaces."""
    if not any(side in surf for surf in surfs for side in _SIDES):
        return False
    for i, surf in enumerate(surfs):
        names = [surf.get(side) for side in _SIDES]
        if not all(isinstance(name, str) and name for name in names):
            raise ValueError(
                f"{argument}[{i}] needs the names of the compartments 'inside' and "
                f"'outside' it, as every item does once one has them; got {names}. "
                "The outside of the head is 'air'."
            )
        if names[0] == names[1]:
            raise ValueError(
                f"{argument}[{i}] has {names[0]!r} on both sides. Leave it out, or name "
                "two compartments."
            )
    return True


def openings_to_dicts(openings: Sequence[Opening]) -> list[dict[str, Any]]:
    """Describe openings in plain types."""
    return [dict(center=list(one.center), radius=one.radius) for one in openings]


def openings_from_dicts(given: _Surfs) -> tuple[Opening, ...]:
    """Read what ``openings_to_dicts`` wrote, taking each opening once."""
    openings = (
        Opening(tuple(map(float, one["center"])), float(one["radius"])) for one in given
    )
    return tuple(dict.fromkeys(openings))


def _head(
    patches: Sequence[Patch], names: Sequence[str], surfs: _Surfs, roles: Any
) -> Head:
    """Add what the dictionaries record, and the roles that the caller states."""
    stated = {name: role for s in surfs for name, role in s.get("roles", {}).items()}
    stated.update(check_roles(roles, names))
    frames = [frame_from_dict(surf["frame"]) for surf in surfs if "frame" in surf]
    if not frames and any(surf.get("segmented") for surf in surfs):
        frames = [Frame(UNRECORDED)]
    decided = decide_roles(names, stated, patches[0].closed)
    origin = " ".join(dict.fromkeys(str(s["origin"]) for s in surfs if s.get("origin")))
    frame = common_frame(frames)
    openings = openings_from_dicts([o for s in surfs for o in s.get("openings", ())])
    return Head(
        tuple(patches), tuple(names), decided, frame, origin=origin, openings=openings
    )


def closed_head(
    meshes: Sequence[Mesh],
    names: Sequence[str],
    ids: Sequence[int],
    surfs: _Surfs = (),
    roles: Any = None,
) -> Head:
    """Describe closed surfaces, whose nesting an inspection will find."""
    patches = [Patch(m, i, AIR, int(ids[i]), closed=True) for i, m in enumerate(meshes)]
    return _head(patches, names, surfs, roles)


def _voxel(surf: Mapping[str, Any]) -> float:
    return float(surf.get("voxel", USUAL_VOXEL if surf.get("segmented") else 0))


def patched_head(meshes: Sequence[Mesh], surfs: _Surfs, roles: Any = None) -> Head:
    """Describe patches, numbering the compartments as they first appear."""
    sides = [[surf[side] for side in _SIDES] for surf in surfs]
    names = tuple(n for n in dict.fromkeys(sum(sides, [])) if n != "air")
    number = {name: i for i, name in enumerate(names)} | {"air": AIR}
    patches = [
        Patch(
            mesh,
            number[a],
            number[b],
            voxel=_voxel(surf),
            default_size=bool(surf.get("default_size")),
        )
        for mesh, (a, b), surf in zip(meshes, sides, surfs)
    ]
    if not any("air" in pair for pair in sides):
        raise ValueError(
            "No surface has 'air', the space around the head, as its 'inside' or "
            f"'outside'. The compartments named are {list(names)}; give the outer side "
            "of the scalp the name 'air'."
        )
    held = {name for surf in surfs for name in surf.get("sources", ())}
    sources = tuple(i for i, name in enumerate(names) if name in held)
    # New roles decide anew where sources lie.
    return replace(
        _head(patches, names, surfs, roles), sources=() if roles else sources
    )


def _stated_conductivity(surfs: _Surfs, name: str) -> Any:
    stated = {
        i: surf[key]
        for i, surf in enumerate(surfs)
        for side, key in _SIDES.items()
        if surf[side] == name and key in surf
    }
    if len(set(stated.values())) != 1:
        found = ", ".join(f"{sigma} in surfs[{i}]" for i, sigma in stated.items())
        raise ValueError(
            f"The surfaces around {name!r} must agree on one conductivity for it, but "
            f"give {found or 'none'}. Set it with make_bem_model(surfaces, "
            f"{{name: S/m, ...}})."
        )
    return next(iter(stated.values()))


def read_model(surfs: Any) -> Conductor:
    """Validate the arrays and conductivities of ``surfs``, but not yet the shapes."""
    surfs = surface_dicts(surfs)
    patched = are_patches(surfs, "surfs")
    meshes = [check_mesh(surf, f"surfs[{i}]") for i, surf in enumerate(surfs)]
    if patched:
        head = patched_head(meshes, surfs)
        sigmas = [_stated_conductivity(surfs, name) for name in head.names]
    else:
        ids = [surf.get("id", FIFF.FIFFV_BEM_SURF_ID_UNKNOWN) for surf in surfs]
        head = closed_head(meshes, name_surfaces(surfs), ids, surfs)
        for i, surf in enumerate(surfs):
            if "sigma" not in surf:
                raise ValueError(
                    f"surfs[{i}] has no 'sigma', the conductivity inside it in S/m"
                )
        sigmas = [surf["sigma"] for surf in surfs]
    argument = "The conductivity 'sigma' in surfs"
    return Conductor(head, check_conductivity(sigmas, head.names, argument))


def _vertex_normals(mesh: Mesh) -> np.ndarray:
    """Give zeros where a faulty mesh has no normal."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(mesh.vertex_normals)


def to_dicts(conductor: Conductor) -> list[dict[str, Any]]:
    """Return new dictionaries in MNE's layout, which ``read_model`` takes back."""
    head, sigmas = conductor.head, [*conductor.conductivity.tolist(), 0.0]
    # A closed surface may be called "air", but among patches that is the outside.
    names = [f"air {i}" if n == "air" else n for i, n in enumerate(head.names)]
    names.append("air")
    # What holds for the whole model is one object in all dicts, so one edit is enough.
    shared: dict[str, Any] = dict(
        coord_frame=FIFF.FIFFV_COORD_MRI,
        frame=frame_to_dict(head.frame),
        roles={
            name: role.value if role else None for name, role in zip(names, head.roles)
        },
    )
    if head.origin:
        shared.update(origin=head.origin)
    if head.openings:
        shared.update(openings=openings_to_dicts(head.openings))
    if head.sources and not head.of_closed_surfaces:
        shared.update(sources=[names[i] for i in head.sources])
    if any(patch.voxel for patch in head.patches):
        shared.update(segmented=True)
    surfs = []
    for patch, name in zip(head.patches, head.patch_names):
        mesh, inside, outside = patch[:3]
        surf = dict(
            shared,
            rr=mesh.vertices.copy(),
            tris=mesh.triangles.copy(),
            nn=_vertex_normals(mesh),
            np=mesh.n_vertices,
            ntri=mesh.n_triangles,
            sigma=sigmas[inside],
            name=name,
            id=patch.tag,
        )
        if not patch.closed:
            surf.update(inside=names[inside], outside=names[outside])
            surf.update(sigma_outside=sigmas[outside], voxel=patch.voxel)
        if patch.default_size:
            surf.update(default_size=True)
        surfs.append(surf)
    return surfs
