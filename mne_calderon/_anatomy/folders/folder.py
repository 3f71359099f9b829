"""The files of a FreeSurfer subject, and of the template that MNE ships."""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from ..._adapter.base.files import PathLike
from ..._adapter.base.private_mne import get_ico_surface
from ..._adapter.model.mesh_files import read_mesh_file
from ..._core.geometry import topology
from ..._core.geometry.frame import Frame
from ..._core.geometry.mesh import Mesh
from ..images.frames import surface_ras
from ..images.reading import open_image

#: MNE's defaults for brain, skull and scalp, in S/m.
SHELL_CONDUCTIVITY = (0.3, 0.006, 0.3)
TEMPLATE = "fsaverage"
#: About the centroid of its brain, in metres.
TEMPLATE_CENTER = np.array([0.0, -0.02, 0.005])
# What FreeSurfer, FastSurfer, SAMSEG and SynthSeg write into mri, the best first.
ASEGS = (
    "aseg.mgz",
    "aparc+aseg.mgz",
    "aparc.DKTatlas+aseg.deep.mgz",
    "aseg.auto_noCCseg.mgz",
    "samseg/seg.mgz",
    "synthseg.rca.mgz",
    "synthseg.mgz",
)
# FastSurfer's segmentation alone leaves only the second.
_T1S = "T1.mgz", "orig.mgz", "nu.mgz"
# Those of mkheadsurf follow the skin best, and watershed's lie inside it.
_SCALPS = (
    "bem/{}-head-dense.fif",
    "surf/lh.seghead",
    "surf/lh.smseghead",
    "bem/{}-head.fif",
    "bem/outer_skin.surf",
)


class Scalp(NamedTuple):
    """A closed surface, and a name for messages."""

    mesh: Mesh
    name: str


def subjects_folder(subjects_dir: PathLike | None) -> Path:
    """Return the folder of subjects, by default ``SUBJECTS_DIR``."""
    subjects_dir = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if not subjects_dir:
        raise ValueError(
            "Set SUBJECTS_DIR, or give the subjects directory (--subjects-dir)"
        )
    return Path(subjects_dir).expanduser()


def subject_folder(subject: str, subjects_dir: PathLike | None) -> Path:
    """Find a subject that exists."""
    if not (folder := (parent := subjects_folder(subjects_dir)) / subject).is_dir():
        raise FileNotFoundError(f"There is no subject {subject!r} in {parent}")
    return folder


def _first_image(folder: Path, names: Sequence[str]) -> Path:
    paths = [folder / "mri" / name for name in names]
    return next(filter(Path.is_file, paths), paths[0])


def subject_t1(folder: Path) -> Path:
    """Return a subject's T1, or where it belongs."""
    return _first_image(folder, _T1S)


def subject_aseg(folder: Path) -> Path:
    """Return a subject's segmentation, or where it belongs."""
    return _first_image(folder, ASEGS)


def folder_frame(folder: Path) -> Frame | None:
    """Return a subject's surface RAS, if one of its images defines it."""
    for path in subject_t1(folder), subject_aseg(folder):
        with suppress(OSError, ValueError):
            return surface_ras(open_image(path, "t1"))
    return None


def folder_of(path: Any) -> Path | None:
    """Return the subject's folder that a file lies in, if that defines a surface RAS."""
    if isinstance(path, str | os.PathLike):
        for parent in Path(path).expanduser().absolute().parents[:2]:
            if parent.name in ("mri", "bem") and folder_frame(parent.parent):
                return parent.parent
    return None


def template_file(name: str) -> Path:
    """Return one of the template's files that ship inside MNE."""
    return Path(mne.__file__).parent / "data" / TEMPLATE / f"{TEMPLATE}-{name}.fif"


def read_surface(path: Path) -> Mesh:
    """Read the outermost surface of a FIF file, or FreeSurfer's surface, in metres."""
    if path.suffix != ".fif":
        vertices, triangles = read_mesh_file(path)
        return Mesh(vertices / 1000, triangles)
    surf = mne.read_bem_surfaces(path, on_defects="ignore", verbose="error")[0]
    return Mesh(surf["rr"], surf["tris"])


def template_scalp() -> Scalp:
    """Return the template's scalp."""
    return Scalp(read_surface(template_file("head")), "The template's scalp")


def scalp_files(folder: Path) -> list[Path]:
    """Return where a subject may have a scalp, the best first."""
    return [folder / name.format(folder.name) for name in _SCALPS]


def subject_scalp(folder: Path) -> Scalp | None:
    """Return the best closed scalp that a subject has."""
    for path in scalp_files(folder):
        if path.is_file():
            mesh = topology.weld(read_surface(path))
            if not (topology.edge_counts(mesh) % 2).any():
                return Scalp(topology.orient(mesh), str(path))
    return None


@cache
def ico_sphere(grade: int) -> Mesh:
    """Return a sphere in MNE's order of vertices, on which its resampling relies."""
    surf = get_ico_surface(grade)
    return Mesh(surf["rr"] / np.linalg.norm(surf["rr"], axis=1)[:, None], surf["tris"])
