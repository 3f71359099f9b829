"""Write a folder that MNE takes for a FreeSurfer subject."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import nibabel
import numpy as np
from mne.io.constants import FIFF
from mne.utils import warn

from ..._adapter.base.files import PathLike
from ..._adapter.base.running import caught_warnings
from ..._core.geometry.head import AIR, Role
from ..._core.geometry.mesh import Mesh, unit
from ..._core.geometry.queries import nearest
from ..._core.geometry.subdivision import split_in_four
from ..._core.runtime.threads import in_background
from ..folders.bem_surfaces import surface_files, surface_geometry
from ..folders.fiducials import template_fiducials
from ..folders.folder import ico_sphere, subjects_folder
from ..folders.inputs import SubjectFiles
from ..folders.subject import read_subject, write_subject_record
from ..folders.talairach import write_talairach
from ..images.frames import subject_frame
from ..images.reading import Header, Image, open_image
from ..images.volume import Volume
from ..images.voxels import dilated, filled, largest_piece, opened
from ..labels.findings import warn_of_missing_age
from ..labels.from_t1 import MM
from ..labels.head_file import as_read, write_labels
from ..labels.whole_head import Labelled, label_subject
from ..mesher.mesher import Budget, mesh_volume
from ..mesher.patches import split_patches
from ..mesher.shells import nested_shells
from ..regions.adding import write_regions
from ..regions.atlases import RegionGrid
from ..regions.licences import LICENCES
from ..registration.scan import mapped
from ..registration.template import CREDIT, template_cortex
from .brains import SIDES, TO_SURFACE, Brain

# FreeSurfer's name for each of fsaverage5's surfaces, and nilearn's.
_WARPED = "white", "pial"
_AS_THEY_ARE = {"inflated": "infl", "sphere": "sphere", "sphere.reg": "sphere"}
# The scalp for coregistration is drawn from every second voxel. That gives a head about
# 90,000 triangles, so few that no time need go into simplifying them.
_STRIDE, _DENSE = 2, Budget(200_000, 200_000)
# A fiducial that is farther from the skin lies where the face was removed. It is a guess.
_NEAR_SKIN_METRES = 0.012


def new_folder(
    subject: str, subjects_dir: PathLike | None, overwrite: bool, inputs: Sequence[Any]
) -> Path:
    """Check, ahead of any long work, that a subject may be written."""
    if subject in ("", ".", "..") or {"/", "\\"} & set(subject):
        raise ValueError(f"subject must be the name of a folder, got {subject!r}")
    folder = subjects_folder(subjects_dir) / subject
    is_empty = folder.is_dir() and not any(folder.iterdir())
    if folder.exists() and not is_empty:
        if not read_subject(folder).is_ours_alone:
            raise FileExistsError(
                f"{folder} exists, and was not made by make_subject, so it is never "
                "replaced. Use it as it is, or choose another name."
            )
        if not overwrite:
            raise FileExistsError(
                f"{folder} exists. Use overwrite=True (--overwrite) to replace all of it, "
                "with any file that you have added."
            )
        for path in (
            Path(x).expanduser() for x in inputs if isinstance(x, str | os.PathLike)
        ):
            if folder.resolve() in path.resolve().parents:
                raise ValueError(
                    f"{path} lies in the folder that would be replaced. Move it out first."
                )
    folder.parent.mkdir(parents=True, exist_ok=True)
    return folder


def _write_t1(mri: Path, brain: Brain) -> None:
    nibabel.MGHImage(brain.t1, brain.affine).to_filename(mri / "T1.mgz")
    in_metres = np.linalg.inv(MM) @ brain.talairach @ MM
    write_talairach(mri / "transforms" / "talairach.xfm", in_metres)


def _write_stripped(mri: Path, brain: Brain) -> None:
    stripped = brain.t1 * filled(dilated(brain.aseg > 0, 1.5))
    nibabel.MGHImage(stripped, brain.affine).to_filename(mri / "brain.mgz")


def _write_cortex(surf: Path, brain: Brain, geometry: dict[str, object]) -> None:
    for side in SIDES:
        for name in (*_WARPED, *_AS_THEY_ARE):
            vertices, triangles = template_cortex(side, _AS_THEY_ARE.get(name, name))
            if name in _WARPED:
                vertices = brain.from_template(vertices.astype(float))
            mne.write_surface(
                surf / f"{side}.{name}", vertices, triangles, volume_info=geometry
            )
        for name in ("curv", "sulc"):
            (values,) = template_cortex(side, name)
            nibabel.freesurfer.write_morph_data(
                surf / f"{side}.{name}", values, len(triangles)
            )


def _dense_scalp(volume: Volume, given: Mesh | None) -> Mesh:
    """Mesh the skin with its nose and ears, which the rays of the shells do not follow."""
    if given is not None:  # the labels were drawn from it
        return split_in_four(given, given.vertices[given.edges].mean(axis=1))
    head = opened(volume.labels != AIR, 1)[::_STRIDE, ::_STRIDE, ::_STRIDE]
    labels = np.where(filled(largest_piece(head)), np.int8(0), np.int8(AIR))
    whole = Volume(labels, volume.affine * [_STRIDE, _STRIDE, _STRIDE, 1])
    meshed = mesh_volume(whole, [Role.SCALP], np.ones(1), _DENSE)
    return split_patches(meshed.mesh, meshed.sides, whole.voxel)[0].mesh


def _write_head(path: Path, mesh: Mesh) -> None:
    surf = dict(
        rr=mesh.vertices, tris=mesh.triangles, nn=mesh.vertex_normals, sigma=1.0
    )
    surf.update(
        np=mesh.n_vertices, ntri=mesh.n_triangles, id=FIFF.FIFFV_BEM_SURF_ID_HEAD
    )
    mne.write_bem_surfaces(path, dict(surf, coord_frame=FIFF.FIFFV_COORD_MRI))


def _fiducials(brain: Brain, scalp: Mesh) -> np.ndarray:
    """Take the template's through the affine map, and then onto a person's own skin."""
    if brain.template is not None:
        return brain.template.on_skin(template_fiducials())
    from_mni = np.linalg.inv(brain.talairach)
    # One hemisphere often lies ahead of the other, but the ears mirror each other.
    across = unit(np.cross(from_mni[:3, 1], from_mni[:3, 2]))
    from_mni[:3, 0] = across * (across @ from_mni[:3, 0])
    to_surface = np.linalg.inv(brain.to_scanner) @ from_mni
    in_metres = mapped(to_surface, 1e3 * template_fiducials()) / 1e3
    found = nearest(scalp, in_metres)
    near = found.distances < _NEAR_SKIN_METRES
    in_metres[near] = scalp.points_at(found.triangles, found.weights)[near]
    return in_metres


def _write_fiducials(path: Path, in_metres: np.ndarray) -> None:
    kind, frame = FIFF.FIFFV_POINT_CARDINAL, FIFF.FIFFV_COORD_MRI
    dig = [
        dict(kind=kind, ident=i, r=r, coord_frame=frame)
        for i, r in enumerate(in_metres, 1)
    ]
    mne.io.write_fiducials(path, dig, frame, verbose="warning")


def _as_stored(data: np.ndarray, affine: np.ndarray, name: str) -> Header:
    """Describe an image as its file will, whose affine is in single precision."""
    header = nibabel.MGHImage(data, affine).header
    return open_image(nibabel.MGHImage(data, header.get_affine(), header), name)


def _label_head(
    made: Brain, t1: str | None, aseg: Header | None, lesion: Image | None
) -> tuple[Labelled, list[str]]:
    """Label the head as from the stored images. Return it and its warnings."""
    image = _as_stored(made.t1, made.affine, t1 or "T1")
    brain = _as_stored(made.aseg, made.affine, aseg.name if aseg else "The brain")
    frame = subject_frame(image.image)
    if t1 is None:
        files = SubjectFiles(None, brain, frame, template=made.template)
    else:
        files = SubjectFiles(image, brain, frame)
    if lesion is not None:
        assert frame.to_scanner is not None
        in_frame = np.linalg.inv(frame.to_scanner) @ lesion.affine
        files = files._replace(lesion=lesion._replace(affine=in_frame))
    with caught_warnings() as messages:
        labelled = label_subject(files, white=True, is_rough=made.is_rough)
    for message in messages:
        warn(message)
    # On the grid on which subject_head reads it, so that both give the same shells.
    return labelled._replace(tissues=as_read(labelled.tissues)), messages


def write_subject(
    folder: Path,
    brain: Brain,
    t1: str | None,
    aseg: Header | None,
    lesion: Image | None,
    age: float | None,
) -> None:
    """Fill a new folder, for the T1 of this name and any aseg, or for the template."""
    for name in ("mri/transforms", "surf", "bem", "label"):
        (folder / name).mkdir(parents=True)
    mri, bem = folder / "mri", folder / "bem"
    with in_background(lambda: _write_t1(mri, brain)):
        labelled, messages = _label_head(brain, t1, aseg, lesion)
    volume, size = labelled.tissues.volume, brain.template
    if brain.is_rough:
        brain = brain.trimmed_to(volume)
    if age is None:
        warn_of_missing_age(labelled.childlike)
    sphere, given_scalp = ico_sphere(4), size.scalp().mesh if size else None

    def finish_head() -> tuple[list[Mesh], Mesh]:
        write_labels(mri / "head.mgz", labelled.tissues)
        _write_stripped(mri, brain)
        return nested_shells(volume, sphere), _dense_scalp(volume, given_scalp)

    with in_background(finish_head) as surfaces:
        geometry = surface_geometry(mri / "T1.mgz")
        _write_cortex(folder / "surf", brain, geometry)
        write_regions(folder, brain.warp, RegionGrid(brain.aseg, TO_SURFACE), aseg)
    shells, dense = surfaces()
    for path, mesh in zip(surface_files(folder).values(), shells):
        mne.write_surface(
            path, 1e3 * mesh.vertices, mesh.triangles, volume_info=geometry
        )
    _write_head(bem / f"{folder.name}-head.fif", shells[0])
    _write_head(bem / f"{folder.name}-head-dense.fif", dense)
    _write_fiducials(bem / f"{folder.name}-fiducials.fif", _fiducials(brain, dense))
    write_subject_record(
        folder,
        t1,
        messages,
        brain=brain.origin,
        head=labelled.origin,
        childlike=labelled.childlike,
        age=age,
        **(dict(scale=size.scale.tolist(), fitted=size.is_fitted) if size else {}),
        cortex="The cortex is that of fsaverage5, and has the template's folds.",
        credit=CREDIT,
        licences=LICENCES,
    )
