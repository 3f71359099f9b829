"""Head models from segmentations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mne.utils import logger, verbose, warn

from .._adapter.jobs import running
from .._adapter.labels.aseg import read_brain
from .._adapter.labels.checks import check_labels, describe_thick_csf
from .._adapter.labels.tissues import Tissues, choose_conductivity, read_tissues
from .._adapter.model.dicts import read_model, to_dicts
from .._adapter.model.roles import check_roles, decide_roles, log_roles
from .._adapter.private_mne import validate_type
from .._core.formulation.conductor import Conductor
from .._core.geometry.head import AIR, BRAIN, Head, Role
from .._core.geometry.regions import default_sources
from .._core.images.volume import Volume
from .._core.inspection.heads import inspect_head
from .._core.inspection.thickness import measure_layers
from .._core.meshing.cranium import confine
from .._core.meshing.mesher import Bath, Budget, Meshed, count_faces, mesh_volume
from .._core.meshing.patches import split_patches
from .checks import require_sound, sound_conductor

# By default, a triangle replaces this area of voxel faces, in m², within these counts.
_AREA_PER_TRIANGLE, _DEFAULT_RANGE = 9e-6, (50_000, 160_000)
_FEWEST_TRIANGLES = 100
# A share of a tissue, of the head or of the brain whose loss draws a warning.
_NOTABLE = 0.05
# A brain with this share outside the skull belongs to another model.
_MISPLACED = 0.2
# Surfaces that simplifying moved this far, in metres, draw a warning.
_BLURRED = 7e-4
_USUAL_NAMES = {"outer_skin": "scalp", "outer_skull": "skull"}


def choose_budget(n_triangles: int | None, n_given: int, volume: Volume) -> Budget:
    """Share out the caller's triangles, or else follow the area between the tissues."""
    if n_triangles is None:
        n_faces = count_faces(volume)
        area = n_faces * abs(np.linalg.det(volume.affine)) ** (2 / 3)
        wanted = int(np.clip(area / _AREA_PER_TRIANGLE, *_DEFAULT_RANGE))
        # More than one for two faces would only describe the voxels' staircase.
        return Budget(min(wanted, max(n_faces // 2, 2000)), 2 * _DEFAULT_RANGE[1])
    if n_triangles < n_given + _FEWEST_TRIANGLES:
        given = f", since the model already has {n_given:,}" if n_given else ""
        raise ValueError(
            f"n_triangles must be at least {n_given + _FEWEST_TRIANGLES:,}{given}; got "
            f"{n_triangles}"
        )
    return Budget(int(n_triangles) - n_given, int(n_triangles) - n_given)


def _report(meshed: Meshed, volume: Volume, names: Sequence[str]) -> None:
    """Say how the mesh departs from the labels."""
    mesh, voxel = meshed.mesh, abs(np.linalg.det(volume.affine))
    wanted = voxel * np.bincount(
        volume.labels[volume.labels != AIR], minlength=len(names)
    )
    logger.info(
        f"Relabelled {1e9 * meshed.relabelled:,.0f} mm³, in pieces under "
        f"{1e9 * meshed.crumb:.3g} mm³ and leaks between diagonal voxels"
    )
    if meshed.loose:
        say = warn if meshed.loose > _NOTABLE * wanted.sum() else logger.info
        say(
            f"Left out {1e9 * meshed.loose:,.0f} mm³ of tissue that is apart from the head"
        )
    cones = (mesh.centroids * mesh.normals).sum(axis=1) * mesh.areas / 3
    for tissue, name in enumerate(names):
        if not wanted[tissue]:
            continue
        change = cones @ ((meshed.sides == tissue) @ [1, -1]) / wanted[tissue] - 1
        text = f"{name}: {1e6 * wanted[tissue]:.1f} ml of labels, {100 * change:+.1f} % meshed"
        if abs(change) > _NOTABLE:
            warn(
                f"{text}. It is in crumbs or diagonal sheets; check it, or use finer voxels."
            )
        else:
            logger.info(text)
    text = (
        f"Simplifying to {mesh.n_triangles:,} triangles moved the surfaces by "
        f"{1e3 * meshed.offset:.2f} mm (root mean square)"
    )
    if meshed.offset > max(_BLURRED, np.cbrt(voxel) / 4):
        warn(f"{text}, which blurs thin layers. Raise n_triangles.")
    else:
        logger.info(text)


def _finish(head: Head, conductivity: Sequence[float]) -> Conductor:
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
    logger.info(", ".join(f"{n} {s:g}" for n, s in zip(head.names, sigmas)) + " S/m")
    log_roles(head.names, head.roles)
    logger.info(f"Sources will lie in {[head.names[i] for i in sources]}")
    return Conductor(replace(inspection.head, sources=sources), sigmas)


def mesh_tissues(
    tissues: Tissues,
    roles: Sequence[Role | None],
    conductivity: np.ndarray,
    budget: Budget,
    origin: str,
) -> list[dict[str, Any]]:
    """Mesh the labels of a whole head."""
    volume, names, frame = tissues
    meshed = mesh_volume(volume, roles, conductivity, budget)
    _report(meshed, volume, names)
    patches = split_patches(meshed.mesh, meshed.sides, volume.voxel)
    head = Head(tuple(patches), tuple(names), tuple(roles), frame, origin=origin)
    return to_dicts(_finish(head, conductivity.tolist()))


@verbose
def mesh_segmentation(
    image: Any,
    tissues: Mapping[int, str] | str | None = None,
    conductivity: Mapping[str, float] | None = None,
    n_triangles: int | None = None,
    *,
    roles: Mapping[str, str | None] | None = None,
    t1: Any = None,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> list[dict[str, Any]]:
    """Mesh a segmentation of the whole head.

    The model is free of crossings, keeps each tissue's volume, and has no hole in the
    skull that the labels lack. Crumbs and tissue apart from the head are removed, and
    logged. Every run gives the same mesh.

    Parameters
    ----------
    image : path-like | nibabel.spatialimages.SpatialImage | dict
        A volume of labels, or a dict of probability maps by tissue name. An ``.mgz``
        gives a model in FreeSurfer's surface RAS, and any other image one in the frame
        of its affine, in metres.
    tissues : dict | 'simnibs' | 'head' | None
        The name of each label; several may share one. ``"air"`` insulates, and is the
        default for 0. ``'simnibs'`` is the table of charm, and ``'head'`` that of the
        labels that :func:`subject_head` saves. ``None`` for probability maps.
    conductivity : dict | None
        In S/m by name. There are defaults for brain, grey, white, csf, skull, bone,
        compact_bone, spongy_bone, scalp, eyes, blood, muscle, cartilage and fat, and for
        any tissue with a role.
    n_triangles : int | None
        The most triangles in the model. ``None`` follows the area between tissues, up
        to 160,000, or twice that where ragged layers need it.
    roles : dict | None
        What a tissue is, by its name: ``"brain"``, ``"white"``, ``"csf"``, ``"bone"``,
        ``"scalp"`` or ``None``. Usual names need no entry, and any other has no role.
    t1 : path-like | nibabel.MGHImage | None
        The FreeSurfer subject's ``T1.mgz``, to get the model in its surface RAS. The
        image must be in register with it, but may be on another grid.
    n_jobs : int | None
        The number of threads, as for :func:`make_bem_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    model : list of dict
        Patches, for :func:`make_bem_solution`. Sources lie in the tissues whose role is
        brain or white, and :func:`make_forward_solution` moves in those just outside.

    See Also
    --------
    subject_head : For a FreeSurfer subject, with no segmentation of the skull.
    """
    validate_type(n_triangles, ("int-like", None), "n_triangles")
    with running(n_jobs):
        found = read_tissues(image, tissues, t1)
        decided = decide_roles(found.names, check_roles(roles, found.names))
        sigmas = choose_conductivity(found.names, decided, conductivity)
        check_labels(found.volume, decided)
        origin = "The head was meshed from a segmentation."
        budget = choose_budget(n_triangles, 0, found.volume)
        return mesh_tissues(found, decided, sigmas, budget, origin)


def _cranial_cavity(head: Head) -> int:
    """Find the one compartment inside the skull."""
    if len({*head.sources, *head.with_role(*BRAIN, Role.CSF)}) > 1:
        raise ValueError(
            "add_csf needs a model with one compartment inside the skull, such as that of "
            f"mne.make_bem_model, but this one has {list(head.names)}"
        )
    return head.sources[0]


def _fit_into_skull(brain: Volume, head: Head, cavity: int) -> Volume:
    brain, outside, close = confine(brain, head.outline([cavity]))
    text = f"{100 * outside:.1f} % of the brain is outside the inner skull"
    cure = "Check that both are of one subject, and in its surface RAS (see t1)."
    if outside > _MISPLACED or (brain.labels == AIR).all():
        raise ValueError(f"{text}. {cure}")
    if outside > _NOTABLE:
        warn(f"{text}, and is cut off. {cure}")
    else:
        logger.info(f"{text}, and is cut off")
    logger.info(
        f"{100 * close:.1f} % is within about a voxel of the skull, and becomes CSF"
    )
    return brain


@verbose
def add_csf(
    model: Any,
    brain: Any,
    *,
    white: Any = False,
    conductivity: Mapping[str, float] | None = None,
    n_triangles: int | None = None,
    t1: Any = None,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> list[dict[str, Any]]:
    """Put a brain into a model's inner skull, and fill the rest of it with CSF.

    The model's own surfaces stay as they are. The brain is cut back to about one voxel
    inside the inner skull. That surface must be right, which those of ``mri_watershed``
    seldom are: use :func:`subject_head` in their place.

    Parameters
    ----------
    model : list of dict | path-like | mne.bem.ConductorModel | SymmetricBEM
        A head with one compartment inside the skull, such as the result of
        :func:`mne.make_bem_model`. It is not modified.
    brain : path-like | nibabel.spatialimages.SpatialImage | list
        FreeSurfer's ``aseg.mgz``, ``aparc+aseg.mgz`` or ``wmparc.mgz``. Or a list of
        closed surfaces, which may overlap and fold, as for :func:`make_bem_model` with
        files in mm. Pial surfaces alone lack the cerebellum and the ventricles.
    white : bool | list
        Whether to keep white matter apart from grey. With surfaces as ``brain``, give
        the list of white surfaces.
    conductivity : dict | None
        In S/m, for ``"csf"`` (1.79 by default), ``"brain"`` or with ``white`` ``"grey"``
        (the model's inner value), and ``"white"`` (0.14).
    n_triangles : int | None
        The most triangles in the whole model. ``None`` adds about 50,000, and more with
        ``white``.
    t1 : path-like | nibabel.MGHImage | None
        The subject's ``T1.mgz``, needed if ``brain`` was cropped or resampled, and
        the model does not record where the scanner was.
    n_jobs : int | None
        The number of threads, as for :func:`make_bem_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    model : list of dict
        Patches, for :func:`make_bem_solution`. MNE's outer layers are named ``"scalp"``
        and ``"skull"``. Sources lie in the brain, and :func:`make_forward_solution`
        moves in those just outside.
    """
    validate_type(n_triangles, ("int-like", None), "n_triangles")
    with running(n_jobs):
        given = sound_conductor(read_model(model))
        head, cavity = given.head, _cranial_cavity(given.head)
        walls = head.outline([cavity])
        volume, tissues, frame = read_brain(brain, white, t1, walls, head.frame)
        *inner_roles, fluid = roles = decide_roles([*tissues, "csf"], {})
        inner = {tissues[0]: given.conductivity[cavity]}
        *sigmas, csf = choose_conductivity(
            [*tissues, "csf"], roles, conductivity, inner
        )
        volume = _fit_into_skull(volume, head, cavity)
        budget = choose_budget(n_triangles, head.n_triangles, volume)
        meshed = mesh_volume(
            volume, inner_roles, np.array(sigmas), budget, Bath(csf, walls)
        )
        _report(meshed, volume, tissues)
        number = [*(len(head.names) + np.arange(len(tissues))).tolist(), cavity]
        patches = [
            patch._replace(inside=number[patch.inside], outside=number[patch.outside])
            for patch in split_patches(meshed.mesh, meshed.sides, volume.voxel)
        ]
        names = [_USUAL_NAMES.get(name, name) for name in head.names] + tissues
        sigmas = [*given.conductivity, *sigmas]
        all_roles = [*head.roles, *inner_roles]
        names[cavity], sigmas[cavity], all_roles[cavity] = "csf", csf, fluid
        patches = [patch._replace(closed=False) for patch in head.patches] + patches
        origin = f"{head.origin} A segmented brain and its CSF were put into the skull."
        head = Head(tuple(patches), tuple(names), tuple(all_roles), frame)
        conductor = _finish(replace(head, origin=origin.strip()), sigmas)
        if message := describe_thick_csf(measure_layers(conductor.head)):
            warn(message)
        return to_dicts(conductor)
