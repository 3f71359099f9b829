"""A subject's whole head, from its T1 and aseg."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from mne.utils import verbose

from .._adapter.files import PathLike, writable_file
from .._adapter.jobs import running
from .._adapter.labels.tissues import choose_conductivity, label_endings, write_labels
from .._adapter.labels.whole_head import label_subject, tissue_names
from .._adapter.meshing.shells import three_shells
from .._adapter.meshing.tissues import choose_budget, mesh_tissues
from .._adapter.model.head_model import HeadModel
from .._adapter.model.roles import decide_roles
from .._adapter.private_mne import check_option, validate_type
from .._adapter.subjects.folder import CONDUCTIVITY, ico_sphere
from .._adapter.subjects.inputs import find_subject
from .._core.geometry.head import AIR
from .._core.images.volume import Volume
from .._core.labels.layers import FIRST_OF_BRAIN
from .._core.meshing.mesher import Budget
from .._core.meshing.shells import nested_shells

# Scalp and skull are smooth, and add this share to the brain's triangles, as MNE's three
# shells do in add_csf.
_AROUND_THE_BRAIN = 0.3


def _budget(n_triangles: int | None, volume: Volume) -> Budget:
    brain = volume._replace(labels=np.maximum(volume.labels - FIRST_OF_BRAIN, AIR))
    budget = choose_budget(n_triangles, 0, brain)
    if n_triangles is None:
        target = min(round((1 + _AROUND_THE_BRAIN) * budget.target), budget.limit)
        return budget._replace(target=target)
    return budget


@verbose
def subject_head(
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    *,
    t1: Any = None,
    aseg: Any = None,
    white: bool = False,
    conductivity: Mapping[str, float] | None = None,
    n_triangles: int | None = None,
    shells: bool = False,
    ico: int = 4,
    save_labels: PathLike | None = None,
    overwrite: bool = False,
    n_jobs: int | None = None,
    verbose: Any = None,
) -> HeadModel:
    """Build scalp, skull, CSF and brain from a T1 image and its aseg.

    The scalp and the skull are read from the image, and cannot cross. Where the image
    does not show the skull, usual thicknesses stand in, and the log says where.

    Parameters
    ----------
    subject : str | None
        A subject of FreeSurfer, FastSurfer, SAMSEG or SynthSeg, with ``mri/T1.mgz`` and
        an aseg. ``"fsaverage"`` needs the aseg alone. ``None`` takes ``t1`` and ``aseg``.
    subjects_dir : path-like | None
        The folder of subjects. The default is ``SUBJECTS_DIR``.
    t1 : path-like | nibabel.spatialimages.SpatialImage | None
        A T1-weighted image of the whole head, in place of the subject's.
    aseg : path-like | nibabel.spatialimages.SpatialImage | None
        FreeSurfer's labels of the brain in that image, in place of the subject's.
    white : bool
        Whether to keep white matter apart from grey.
    conductivity : dict | None
        In S/m, for ``"scalp"`` (0.43), ``"skull"`` (0.01), ``"csf"`` (1.79), and
        ``"brain"`` (0.33) or with ``white`` ``"grey"`` (0.33) and ``"white"`` (0.14).
        Shells have no CSF, and MNE's defaults of 0.3, 0.006 and 0.3.
    n_triangles : int | None
        The most triangles in the model. ``None`` is about 65,000, and more with ``white``.
    shells : bool
        Whether to return MNE's three nested surfaces, which stock MNE accepts.
    ico : int
        With ``shells``, each surface gets ``20 * 4**ico`` triangles; from 2 to 5.
    save_labels : path-like | None
        A file for the labels, to edit and give to :func:`mesh_segmentation` with
        ``tissues="head"``. It is an ``.mgz`` for a model in surface RAS, else NIfTI.
    overwrite : bool
        Whether to replace that file.
    n_jobs : int | None
        The number of threads, as for :func:`make_bem_solution`.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Returns
    -------
    model : HeadModel
        For :func:`make_bem_solution`. It is in the subject's surface RAS. With no
        subject it is in that of an ``.mgz`` T1, or else in the frame of the T1's affine.

    See Also
    --------
    fit_montage : Puts a cap on this head.
    add_to_report : Shows whether it is right.
    """
    validate_type(white, bool, "white")
    validate_type(n_triangles, ("int-like", None), "n_triangles")
    check_option("ico", ico, (2, 3, 4, 5))
    if shells and (white or n_triangles is not None):
        raise ValueError("Shells have no white matter, and ico sets their triangles")
    files = find_subject(subject, subjects_dir, t1, aseg)
    endings = label_endings(files.frame)
    path = writable_file(save_labels, overwrite, endings) if save_labels else None
    usual = dict(zip(("scalp", "skull", "brain"), CONDUCTIVITY[::-1])) if shells else {}
    names = list(usual) or tissue_names(white)
    roles = decide_roles(names, {})
    sigmas = choose_conductivity(names, roles, conductivity, usual)
    with running(n_jobs):
        tissues, origin = label_subject(files, white)
        if path:
            write_labels(path, tissues)
        if shells:
            meshes = nested_shells(tissues.volume, ico_sphere(ico))
            return three_shells(meshes, sigmas, tissues.frame, origin)
        budget = _budget(n_triangles, tissues.volume)
        return mesh_tissues(tissues, roles, sigmas, budget, origin)
