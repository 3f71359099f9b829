"""Mesh labels within a budget of triangles, and say how the mesh departs from them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mne.utils import logger, warn

from ..._adapter.model.compartments import log_conductivity
from ..._adapter.model.head_model import HeadModel, head_model
from ..._adapter.model.roles import log_roles
from ..._adapter.model.soundness import require_sound
from ..._core.formulation.conductor import Conductor
from ..._core.geometry.head import AIR, Head, Role
from ..._core.geometry.regions import default_sources
from ..._core.inspection.heads import inspect_head
from ..images.volume import Volume
from ..images.voxels import count_labels
from ..labels.tissues import Tissues
from ..mesher.mesher import Budget, Meshed, count_faces, mesh_volume
from ..mesher.patches import split_patches

# By default, a triangle replaces this area of voxel faces, in m², within these counts.
# docs/benchmarks.md has the error that this leaves, on spheres and on real heads.
_AREA_PER_TRIANGLE, _DEFAULT_RANGE = 10.5e-6, (35_000, 130_000)
# Small pieces and tunnels may take more, up to this count. It is a guess at what an
# ordinary computer can solve.
_MOST_BY_DEFAULT = 320_000
_FEWEST_TRIANGLES = 100
# A share of a tissue, of the head or of the brain whose loss draws a warning. It is a guess.
NOTABLE = 0.05
# Surfaces that simplifying moved this far draw a warning. It is about half of the thinnest
# layer, the CSF over a gyrus.
_LARGE_OFFSET = 7e-4


def choose_budget(n_triangles: int | None, n_given: int, volume: Volume) -> Budget:
    """Share out the caller's triangles, or else follow the area between the tissues."""
    if n_triangles is None:
        n_faces = count_faces(volume)
        area = n_faces * abs(np.linalg.det(volume.affine)) ** (2 / 3)
        wanted = int(np.clip(area / _AREA_PER_TRIANGLE, *_DEFAULT_RANGE))
        # More than one for two faces would only describe the voxels' staircase.
        return Budget(min(wanted, max(n_faces // 2, 2000)), _MOST_BY_DEFAULT)
    if n_triangles < n_given + _FEWEST_TRIANGLES:
        given = f", since the head model already has {n_given:,}" if n_given else ""
        raise ValueError(
            f"n_triangles must be at least {n_given + _FEWEST_TRIANGLES:,}{given}; got "
            f"{n_triangles}"
        )
    return Budget(int(n_triangles) - n_given, int(n_triangles) - n_given)


def report_mesh(meshed: Meshed, volume: Volume, names: Sequence[str]) -> None:
    """Say how the mesh departs from the labels."""
    mesh, voxel_volume = meshed.mesh, abs(np.linalg.det(volume.affine))
    wanted = voxel_volume * count_labels(volume.labels, len(names))
    logger.info(
        f"Relabelled {1e9 * meshed.relabelled:,.0f} mm³ of voxels, to remove isolated "
        f"pieces under {1e9 * meshed.island:.3g} mm³ and to close leaks between diagonal "
        "voxels."
    )
    if meshed.loose:
        say = warn if meshed.loose > NOTABLE * wanted.sum() else logger.info
        say(
            f"Left out {1e9 * meshed.loose:,.0f} mm³ of tissue that is not connected to "
            "the rest of the head."
        )
    # By the divergence theorem, the cones from the origin add up to each tissue's volume.
    cones = (mesh.centroids * mesh.normals).sum(axis=1) * mesh.areas / 3
    for tissue, name in enumerate(names):
        if not wanted[tissue]:
            continue
        behind, ahead = (meshed.sides == tissue).T
        change = (cones[behind].sum() - cones[ahead].sum()) / wanted[tissue] - 1
        text = (
            f"The tissue {name!r} has {1e6 * wanted[tissue]:.1f} ml in the labels, and "
            f"meshing changed its volume by {100 * change:+.1f} %"
        )
        if abs(change) > NOTABLE:
            warn(
                f"{text}. It probably consists of small isolated pieces, or of sheets "
                "one voxel thick. Check its labels, or use smaller voxels."
            )
        else:
            logger.info(text)
    text = (
        f"Simplifying to {mesh.n_triangles:,} triangles moved the surfaces by "
        f"{1e3 * meshed.offset:.2f} mm (root mean square)"
    )
    if meshed.offset > max(_LARGE_OFFSET, volume.voxel / 4):
        warn(f"{text}, which distorts thin layers. Raise n_triangles.")
    else:
        logger.info(text)


def finished(head: Head, conductivity: Sequence[float]) -> HeadModel:
    """Check the head as the solver will, leaving out compartments with no surface."""
    used = sorted(
        {side for p in head.patches for side in (p.inside, p.outside)} - {AIR}
    )
    number = {old: new for new, old in enumerate(used)} | {AIR: AIR}
    patches = [
        p._replace(inside=number[p.inside], outside=number[p.outside])
        for p in head.patches
    ]
    names, roles = zip(*((head.names[i], head.roles[i]) for i in used))
    head = replace(head, patches=tuple(patches), names=names, roles=roles)
    inspection, sigmas = inspect_head(head), np.take(conductivity, used)
    require_sound(inspection, "Meshing failed", "Please report this, with the image.")
    sources = default_sources(inspection.head, sigmas)
    log_conductivity(head.names, sigmas)
    log_roles(head.names, head.roles)
    logger.info(
        f"Sources will lie in the compartments {[head.names[i] for i in sources]}"
    )
    conductor = Conductor(replace(inspection.head, sources=sources), sigmas)
    return head_model(conductor, inspection.faults)


def mesh_tissues(
    tissues: Tissues,
    roles: Sequence[Role | None],
    conductivity: np.ndarray,
    budget: Budget,
    origin: str,
) -> HeadModel:
    """Mesh the labels of a whole head."""
    volume, names, frame = tissues
    meshed = mesh_volume(volume, roles, conductivity, budget)
    report_mesh(meshed, volume, names)
    patches = split_patches(meshed.mesh, meshed.sides, volume.voxel, budget.is_default)
    head = Head(tuple(patches), tuple(names), tuple(roles), frame, origin=origin)
    return finished(head, conductivity.tolist())
