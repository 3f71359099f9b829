"""Head models from segmentations."""

from collections.abc import Mapping
from typing import Any

from mne.utils import verbose

from .._adapter.base.private_mne import validate_type
from .._adapter.base.running import running
from .._adapter.model.head_model import HeadModel
from .._adapter.model.roles import check_roles, decide_roles
from .._adapter.model.soundness import sound_conductor
from .._anatomy.labels.checks import check_labels
from .._anatomy.labels.tissues import HEAD_ROLES, choose_conductivity, read_tissues
from .._anatomy.meshing.csf import with_csf
from .._anatomy.meshing.tissues import choose_budget, mesh_tissues
from .._core.sensors.rehearsal import compile_ahead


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
) -> HeadModel:
    """Mesh a segmentation of the whole head.

    The surfaces do not cross, and the skull has no hole that the labels lack. They are
    simplified by edge collapses that keep each tissue's volume [1]_. Small isolated pieces
    and tissue that is not connected to the head are removed, and the log gives their
    volume. Every run gives the same mesh.

    Parameters
    ----------
    image : path-like | nibabel.spatialimages.SpatialImage | dict
        A volume of labels, a dict of probability maps by tissue name, a subject's ``m2m``
        folder of SimNIBS, or FieldTrip's segmentation in a ``.mat`` file. An ``.mgz``
        gives a head model in FreeSurfer's surface RAS, and any other image one in the
        frame of its affine, in metres.
    tissues : dict | 'simnibs' | 'head' | None
        The name of each label; several may share one. ``"air"`` insulates, and is the
        default for 0. ``'simnibs'`` names the labels of SimNIBS's charm, and ``'head'``
        those that :func:`subject_head` saves. Use ``None`` for probability maps, and to
        take the names that an ``m2m`` folder or a ``.mat`` file gives.
    conductivity : dict | None
        In S/m by name. There are defaults for brain, grey, white, csf, skull, bone,
        compact_bone, spongy_bone, scalp, eyes, blood, muscle, cartilage, fat and lesion,
        and for any tissue that ``roles`` gives a type.
    n_triangles : int | None
        The largest number of triangles in the head model. ``None`` chooses it from the
        area of the tissue boundaries: up to 130,000, or 320,000 if they are very irregular.
    roles : dict | None
        The tissue type for each name that is not recognised, as in
        ``{"thalamus": "brain"}``: ``"brain"``, ``"white"``, ``"csf"``, ``"bone"``,
        ``"scalp"`` or ``None``. It decides where sources may lie, and which checks apply.
        Common names, such as ``"grey"`` and ``"skull"``, need no entry.
    t1 : path-like | nibabel.MGHImage | None
        The FreeSurfer subject's ``T1.mgz``, to get the model in its surface RAS. The
        image must be in register with it, but may be on another grid.
    n_jobs : int | None
        The number of threads, as for :func:`make_bem_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    model : HeadModel
        The head model, for :func:`make_bem_solution`. Sources lie in grey and white
        matter, and :func:`make_forward_solution` moves those just outside into the brain.

    See Also
    --------
    subject_head : For a FreeSurfer subject, with no segmentation of the skull.

    References
    ----------
    .. [1] Lindstrom P, Turk G (1998). Fast and memory efficient polygonal
       simplification. Proceedings of IEEE Visualization '98, 279-286.

    Examples
    --------
    >>> import mne_calderon
    >>> tissues = {1: "brain", 2: "csf", 3: "skull", 4: "scalp"}
    >>> model = mne_calderon.mesh_segmentation(
    ...     "labels.nii.gz", tissues, conductivity={"skull": 0.008}
    ... )
    >>> sorted(model.names)
    ['brain', 'csf', 'scalp', 'skull']
    """
    validate_type(n_triangles, ("int-like", None), "n_triangles")
    with running(n_jobs):
        compile_ahead()
        found = read_tissues(image, tissues, t1)
        preset = HEAD_ROLES if tissues == "head" else {}
        decided = decide_roles(
            found.names, {**preset, **check_roles(roles, found.names)}
        )
        sigmas = choose_conductivity(found.names, decided, conductivity)
        check_labels(found.volume, decided)
        origin = "The head model was meshed from a segmentation."
        budget = choose_budget(n_triangles, 0, found.volume)
        return mesh_tissues(found, decided, sigmas, budget, origin)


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
) -> HeadModel:
    """Put a brain inside a head model's inner skull, and fill the rest with CSF.

    The given surfaces stay as they are. The brain is trimmed to about one voxel inside
    the inner skull. An inner skull that lies within the bone, as that of ``mri_watershed``
    can, makes the CSF too thick; :func:`subject_head` finds the skull in the T1 instead.

    Parameters
    ----------
    model : list of dict | path-like | mne.bem.ConductorModel | SymmetricBEM
        A head model with one compartment inside the skull, such as the result of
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
        The largest number of triangles in the whole head model. ``None`` adds about
        35,000, and more with ``white``.
    t1 : path-like | nibabel.MGHImage | None
        The subject's ``T1.mgz``, needed if ``brain`` was cropped or resampled, and
        the head model does not record its transform to scanner RAS.
    n_jobs : int | None
        The number of threads, as for :func:`make_bem_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    model : HeadModel
        The head model, for :func:`make_bem_solution`. MNE's outer layers are named
        ``"scalp"`` and ``"skull"``. Sources lie in the brain, and
        :func:`make_forward_solution` moves those just outside into it.

    Examples
    --------
    >>> import mne_calderon
    >>> model = mne_calderon.add_csf("sub-01-bem.fif", "aseg.mgz")
    >>> sorted(model.names)
    ['brain', 'csf', 'scalp', 'skull']
    """
    validate_type(n_triangles, ("int-like", None), "n_triangles")
    with running(n_jobs):
        compile_ahead()
        given = sound_conductor(model)
        return with_csf(given, brain, white, t1, conductivity, n_triangles)
